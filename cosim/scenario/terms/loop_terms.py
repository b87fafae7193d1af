"""Decide which timing, communication and protection apply in a run.

Not every scenario key applies to every run. A *local* controller, such as the droop, sits in the inverters and sends no
commands; a *central* one has `kind.is_central`. In a quasi-static time series (QSTS, `time.settle`) each row is an
equilibrium, so delays mean nothing. `LoopTerms.of` decides once what applies, and the rest of the scenario's code takes
plain values from it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:  # the schema is slow to load, and judging an archive needs none of it
    from cosim.scenario.schema import Settings

#: The controller's default period [s] while it iterates to an equilibrium. It is the paper's time step.
_SETTLING_PERIOD_S = 0.02


class LinkDirection(NamedTuple):
    """A direction of the link has a fixed delay [s], a largest added jitter [s] and a share of lost messages."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss_rate: float = 0.0

    @property
    def longest_s(self) -> float:
        """Return the longest time that a message can take [s]."""
        return self.delay_s + self.jitter_s


class LinkTerms(NamedTuple):
    """The link carries samples to the controller and commands to the units. By default it is perfect."""

    samples: LinkDirection = LinkDirection()
    commands: LinkDirection = LinkDirection()
    timeout_s: float | None = None  #: how long a unit goes without a command before it falls back; None for no limit
    can_fail: bool = False  #: whether the scenario's `link_outage` events have any effect


class LoopTerms(NamedTuple):
    """The terms are the timing, link and protection that a run really has, once keys that do not apply are dropped."""

    link: LinkTerms
    period_s: float  #: the time between the controller's steps, on its own clock
    ticks_per_step: int  #: the ticks that pass from one of its steps to the next
    setpoints_lag: bool  #: whether a setpoint acts only from the tick after it is sent
    samples_only: bool  #: whether the controller learns even of loads, switches and taps only from samples
    available_known: bool  #: whether it is told the units' available power
    can_trip: bool  #: whether the units' protection acts
    start_up_s: float | None  #: the time that is not judged; None to work it out from controller, link and inverters

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Return the terms that apply to a scenario.

        In a quasi-static run nothing takes time. So its link is perfect, no unit trips, and it needs no start-up.
        """
        time = settings.time
        sensors = settings.measurement
        stated_period_s = None if _acts_on_own_voltmeters(settings) else settings.controller.period_s
        if time.settle:
            return cls(
                link=LinkTerms(),
                period_s=stated_period_s or _SETTLING_PERIOD_S,
                ticks_per_step=1,
                setpoints_lag=False,
                samples_only=False,
                available_known=True,
                can_trip=False,
                start_up_s=0.0 if time.start_up_s is None else time.start_up_s,
            )
        period_s = stated_period_s or time.step_s
        return cls(
            link=_time_stepped_link(settings),
            period_s=period_s,
            ticks_per_step=round(period_s / time.step_s),
            setpoints_lag=True,
            samples_only=sensors.samples_only,
            available_known=sensors.available_power == "known" or not settings.controller.kind.is_central,
            can_trip=True,
            start_up_s=time.start_up_s,
        )


def _time_stepped_link(settings: Settings) -> LinkTerms:
    """Return the link of a run that is not quasi-static.

    A central controller gets all of it. A local one sends no commands, and so gets only `measurement.delay_s` and
    `measurement.loss_rate`, on its samples. With `measurement.samples_only` those two describe the way to a central
    controller, and a local one is spared them too.
    """
    sensors = settings.measurement
    link = settings.link
    if _acts_on_own_voltmeters(settings):
        return LinkTerms()
    if not settings.controller.kind.is_central:
        return LinkTerms(LinkDirection(sensors.delay_s, 0.0, sensors.loss_rate))
    samples = LinkDirection(sensors.delay_s, link.jitter_s, sensors.loss_rate)
    commands = LinkDirection(link.delay_s, link.jitter_s, link.loss_rate)
    return LinkTerms(samples, commands, link.timeout_s, can_fail=True)


def _acts_on_own_voltmeters(settings: Settings) -> bool:
    """Return whether a local controller acts at every tick on its own voltmeters, with no period, delay or loss.

    That takes `measurement.samples_only`. Without it, a local controller keeps `controller.period_s`.
    """
    return settings.measurement.samples_only and not settings.controller.kind.is_central

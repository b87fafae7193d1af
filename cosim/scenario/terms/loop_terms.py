"""Decide which timing, communication and protection apply in a run.

Not every key applies to every controller, nor to a quasi-static time series (QSTS, `time.settle`), in which each row is
an equilibrium. `LoopTerms.of` decides that once, and the rest of the scenario's code takes plain values from it.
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
    timeout_s: float | None = None
    can_fail: bool = False  #: whether a `link_outage` acts


class LoopTerms(NamedTuple):
    """These are the terms on which a scenario's control loop runs."""

    link: LinkTerms
    period_s: float  #: the time between the controller's steps, on its own clock
    ticks_per_step: int  #: the ticks that pass from one of its steps to the next
    setpoints_lag: bool  #: whether a setpoint acts only from the tick after it is sent
    samples_only: bool  #: whether the controller learns of the feeder only from samples
    available_known: bool  #: whether it is told the units' available power
    can_trip: bool  #: whether the units' protection acts
    start_up_s: float | None  #: None if it is to be worked out from the controller, the link and the inverters

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Return the terms that apply to a scenario.

        In a quasi-static run nothing takes time. So its link is perfect, no unit trips, and it needs no start-up.
        """
        time = settings.time
        sensors = settings.measurement
        stated_period_s = None if _is_local(settings) else settings.controller.period_s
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
            link=_link_in_time(settings),
            period_s=period_s,
            ticks_per_step=round(period_s / time.step_s),
            setpoints_lag=True,
            samples_only=sensors.samples_only,
            available_known=sensors.available_power == "known" or not settings.controller.kind.sees_flows,
            can_trip=True,
            start_up_s=time.start_up_s,
        )


def _link_in_time(settings: Settings) -> LinkTerms:
    """Return the link of a run that is not quasi-static.

    A local controller sends no commands. Its samples can still be delayed or lost, unless `samples_only` assigns those
    effects to the link.
    """
    sensors = settings.measurement
    link = settings.link
    if _is_local(settings):
        return LinkTerms()
    if not settings.controller.kind.sees_flows:
        return LinkTerms(LinkDirection(sensors.delay_s, 0.0, sensors.loss_rate))
    samples = LinkDirection(sensors.delay_s, link.jitter_s, sensors.loss_rate)
    commands = LinkDirection(link.delay_s, link.jitter_s, link.loss_rate)
    return LinkTerms(samples, commands, link.timeout_s, can_fail=True)


def _is_local(settings: Settings) -> bool:
    """Return whether the units act at every tick on their own voltmeters, unaffected by the link."""
    return settings.measurement.samples_only and not settings.controller.kind.sees_flows

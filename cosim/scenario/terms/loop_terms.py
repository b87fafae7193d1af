"""The delays, losses and timeout of communication that apply in a run.

The keys under `measurement` and `link` do not apply to every controller or mode. `LinkTerms.of` decides which do.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:  # the schema is slow to load, and judging an archive needs none of it
    from cosim.scenario.schema import Settings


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

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Return the link that applies to a scenario.

        A quasi-static (settled) run has a perfect link, since each row is an equilibrium. A local controller sends no
        commands. Its samples can still be delayed or lost, unless `samples_only` assigns those effects to the link.
        """
        sensors = settings.measurement
        link = settings.link
        if settings.time.settle or is_local(settings):
            return cls()
        if not settings.controller.kind.sees_flows:
            return cls(LinkDirection(sensors.delay_s, 0.0, sensors.loss_rate))
        samples = LinkDirection(sensors.delay_s, link.jitter_s, sensors.loss_rate)
        return cls(samples, LinkDirection(link.delay_s, link.jitter_s, link.loss_rate), link.timeout_s, can_fail=True)


def is_local(settings: Settings) -> bool:
    """Return whether the units act at every tick on their own voltmeters, unaffected by the link."""
    return settings.measurement.samples_only and not settings.controller.kind.sees_flows

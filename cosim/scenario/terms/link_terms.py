"""The link between a scenario's controller and its units, as far as that acts."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Self

if TYPE_CHECKING:  # the schema is slow to load, and judging an archive needs none of it
    from cosim.scenario.schema import Settings


class LinkDirection(NamedTuple):
    """Of the messages in one direction."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss_rate: float = 0.0

    @property
    def longest_s(self) -> float:
        return self.delay_s + self.jitter_s


class LinkTerms(NamedTuple):
    """The defaults are those of a perfect link."""

    samples: LinkDirection = LinkDirection()
    commands: LinkDirection = LinkDirection()
    timeout_s: float | None = None
    can_fail: bool = False  #: whether a `link_outage` acts

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """An equilibrium has no time for a link to act in. The droop is in the inverter, and `none` is nowhere.

        The droop's samples may still be made late or lost, unless `samples_only` says that they are the link's.
        """
        sensors, link = settings.measurement, settings.link
        if settings.time.settle or is_local(settings):
            return cls()
        if not settings.controller.kind.sees_flows:
            return cls(LinkDirection(sensors.delay_s, 0.0, sensors.loss_rate))
        samples = LinkDirection(sensors.delay_s, link.jitter_s, sensors.loss_rate)
        return cls(samples, LinkDirection(link.delay_s, link.jitter_s, link.loss_rate), link.timeout_s, can_fail=True)


def is_local(settings: Settings) -> bool:
    """Whether the units act by themselves at every tick, on their own voltmeters, past a link that others need."""
    return settings.measurement.samples_only and not settings.controller.kind.sees_flows

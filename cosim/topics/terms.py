"""The terms on which a run is judged, as read from its archive's attributes.

The accumulators in `sums.py` need them both while a run is recorded and when its archive is read.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from cosim.scenario.controller_schema import kind_of


@dataclass(frozen=True)
class Terms:
    """Hold the time step, the averaging of the limits, and how quickly the controller can respond."""

    step_s: float
    duration_s: float  #: as planned
    mean_s: float  #: the averaging time; 0 if each tick is judged by itself
    allowed_share: float  #: the share of a bus's means that may be outside the voltage limits
    outer_limits_pu: list[float] | None  #: the lower and upper voltage that even those may not pass
    has_dynamics: bool  #: a controller acts over time; in a settled run it has always come to rest
    answer_s: float  #: from a sample's arrival until the units have followed the answer to it
    lead_in_s: float = 0.0  #: the first part of a trial's replay, whose energy does not count

    @classmethod
    def of(cls, attributes: Mapping[str, Any], series: Collection[str]) -> Self:
        """Read the terms from an archive's `attributes` and the names of its `series`. Old archives get defaults."""
        return cls(
            step_s=attributes["step_s"],
            duration_s=attributes["duration_s"],
            mean_s=attributes.get("mean_s", 0.0),
            allowed_share=attributes.get("allowed_share", 0.0),
            outer_limits_pu=[float(pu) for pu in attributes.get("outer_limits_pu", ())] or None,
            has_dynamics=kind_of(attributes["controller"]).acts and "grid/settled" not in series,
            answer_s=attributes.get("answer_s", 0.0),
            lead_in_s=attributes.get("lead_in_s", 0.0),
        )

    @property
    def asks_for_means(self) -> bool:
        """Return whether the scenario asks for means, or allows a share of them outside the limits."""
        return bool(self.mean_s or self.allowed_share)

    @property
    def mean_ticks(self) -> int:
        """Return the number of ticks in one mean. It is rounded down, which is the stricter way.

        The count is capped, since a mean that is longer than the run needs no exact length.
        """
        return max(1, math.floor(min(self.mean_s / self.step_s, 1e15) + 1e-9))

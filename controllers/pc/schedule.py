"""The schedules s(t) and c(t) of the barrier (4)."""

import math
from dataclasses import dataclass

AT_REST = 1e-7  #: a step this share of the widest range of u is none
_NO_SLACK, _MOST_STEPS = 1e-9, 3000


@dataclass(frozen=True)
class Schedule:
    """s(t) = s0·e^(−s_rate·t) down to `s_min`, and c(t) = c0·e^(c_rate·t) up to `c_max`."""

    s0: float
    s_rate: float
    s_min: float
    c0: float
    c_rate: float
    c_max: float

    def s(self, time_s: float) -> float:
        return max(self.s0 * math.exp(-self.s_rate * time_s), self.s_min)

    def c(self, time_s: float) -> float:
        return self.c0 * math.exp(min(self.c_rate * time_s, math.log(self.c_max / self.c0)))

    def steps_to_end(self, period_s: float) -> int:
        """How many it takes until neither changes any more."""
        growing_s = math.log(self.c_max / self.c0) / self.c_rate if self.c_rate else 0.0
        shrinking_s = self.time_of_slack(max(self.s_min, _NO_SLACK))
        return min(math.ceil(max(growing_s, shrinking_s, period_s) / period_s), _MOST_STEPS)

    def time_of_slack(self, slack: float) -> float:
        """When s(t) has this value; before the start, if it is above s0."""
        return math.log(self.s0 / slack) / self.s_rate

"""The schedules s(t) and c(t) of the paper's barrier (4), by which the limits tighten and harden after the start."""

import math
from dataclasses import dataclass

from controllers import parameters


@dataclass(frozen=True)
class Schedule:
    """s(t) = s0·e^(−s_rate·t) down to `s_min` [p.u.], and c(t) = c0·e^(c_rate·t) up to `c_max`. Rates are in 1/s."""

    s0: float
    s_rate: float
    s_min: float
    c0: float
    c_rate: float
    c_max: float

    def s(self, time_s: float) -> float:
        """Return the slack by which every limit is relaxed at a time."""
        return max(self.s0 * math.exp(-self.s_rate * time_s), self.s_min)

    def c(self, time_s: float) -> float:
        """Return the barrier parameter at a time."""
        return self.c0 * math.exp(min(self.c_rate * time_s, math.log(self.c_max / self.c0)))

    def steps_to_end(self, period_s: float) -> int:
        """Return how many steps it takes until neither changes any more."""
        growing_s = math.log(self.c_max / self.c0) / self.c_rate if self.c_rate else 0.0
        shrinking_s = self.time_of_slack(max(self.s_min, parameters.NEGLIGIBLE))
        return math.ceil(max(growing_s, shrinking_s, period_s) / period_s)

    def time_of_slack(self, slack: float) -> float:
        """Return when s(t) has this value [s]; before the start, if it is above s0."""
        return math.log(self.s0 / slack) / self.s_rate

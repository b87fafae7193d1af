"""What every solver of the OPF problem takes and returns."""

from typing import NamedTuple, Protocol

from controllers.opf.problem import Problem
from grid_models.arrays import Floats


class SolverError(RuntimeError):
    """A solver gave no answer."""


class Solution(NamedTuple):
    """A solver's answer at one step."""

    u: Floats  #: each unit's P, then each unit's Q [p.u.]
    converged: bool  #: whether more work on the same problem would leave it as it is
    solves: int = 0  #: how many linear solves it took; 0 for a solver that does not count them
    may_cross_limits: bool = False  #: whether it is a Newton step, which does not see a limit that is still slack
    provisional: bool = False  #: whether the limits were still relaxed for the start-up, so that it is not yet meant


class Solver(Protocol):
    """The third stage of the pipeline."""

    def solve(self, now: Problem, ahead: Problem) -> Solution:
        """Answer the problem `ahead`, in which the setpoints will act. `now` is the same problem with present data."""

    def sent(self, u: Floats) -> None:
        """Take note that the safety filter has sent u in place of the last answer."""

    def multipliers(self) -> Floats:
        """Return each constraint's last multiplier, with that of its ceiling [cost per p.u. of margin]."""

"""This module finds a controller's delay margin: the longest delay of the link at which every case of a trial holds.

The search is made on the hardest case, and its answer is only checked on the others. If one of them breaks there, the
search goes on with that case.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from cosim.studies.search import Search

#: The share by which the shortest delay that breaks may exceed the longest that holds.
PRECISION = 0.1
#: The factor by which the delay grows until it breaks. Most controllers bear many times their link's own delay.
_STRIDE = 4

CaseT = TypeVar("CaseT")
JobT = TypeVar("JobT")
OutcomeT = TypeVar("OutcomeT")


class Delays(NamedTuple):
    """The delays bracket a controller's delay margin, in ticks each way."""

    longest: int | None  #: the longest that holds; None if it breaks with no delay too
    breaks_at: int | None  #: the next longer that was tried; None if no limit was found
    shorter_breaks: int | None = None  #: a delay below `longest` that breaks all the same, if one was found
    longer_holds: int | None = None  #: a delay above `breaks_at` that holds all the same, if one was found


@dataclass(frozen=True)
class _DelayProbe:
    """A probe is a replay at one delay, as a `SearchPoint`. It tells only whether it held, so the search bisects."""

    scale: int  #: the delay [ticks each way]
    holds: bool
    excess: float = 0.0
    excess_is_convex: bool = False
    gaps: Mapping[str, float] = field(default_factory=dict)


class DelayStudy(Generic[CaseT, JobT, OutcomeT]):
    """A delay study finds the longest delay at which all of some cases hold.

    Args:
        cases: the hardest first.
        holds: given a case and a delay [ticks], a task that yields its replay, and returns whether that held.
    """

    def __init__(self, cases: Sequence[CaseT], holds: Callable[[CaseT, int], Generator[JobT, OutcomeT, bool]]) -> None:
        self._cases = list(cases)
        self._holds = holds

    def longest(self, first: int, most: int) -> Generator[JobT, OutcomeT, Delays]:
        """Return the task that searches from the delay `first`, and gives up at `most` [ticks each way]."""
        search = Search[_DelayProbe](first, 0, most, precision=PRECISION, stride=_STRIDE, whole_numbers=True)
        while True:
            for scale in search.scales_to_try():
                ticks = round(scale)
                search.add(_DelayProbe(ticks, (yield from self._holds(self._cases[0], ticks))))
            held = search.largest_held
            breaks_at = search.limiting.scale if search.limiting else None
            if held is None:
                return Delays(None, breaks_at)
            if (yield from self._all_hold(held.scale)):
                return (yield from self._check_monotonic(Delays(held.scale, breaks_at), most))
            search.add(_DelayProbe(held.scale, holds=False))

    def _all_hold(self, ticks: int) -> Generator[JobT, OutcomeT, bool]:
        """Return whether every case holds at a delay. The first that does not becomes the hardest."""
        for index, case in enumerate(self._cases):
            if not (yield from self._holds(case, ticks)):
                self._cases.insert(0, self._cases.pop(index))
                return False
        return True

    def _check_monotonic(self, found: Delays, most: int) -> Generator[JobT, OutcomeT, Delays]:
        """Try half the answer, and twice the delay that broke, to see whether a longer delay is always worse."""
        if found.longest and not (yield from self._holds(self._cases[0], found.longest // 2)):
            found = found._replace(shorter_breaks=found.longest // 2)
        longer = min(2 * (found.breaks_at or 0), most)
        if found.breaks_at and longer > found.breaks_at and (yield from self._all_hold(longer)):
            found = found._replace(longer_holds=longer)
        return found

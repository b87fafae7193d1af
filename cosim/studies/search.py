"""This module searches for a limit: the largest size, or the longest delay, at which a scenario still holds.

All studies use this one search. It only chooses what to try next, and makes no run itself. It works in three phases:

1. Find a size that holds and a larger one that does not, in strides from the first guess.
2. Narrow that bracket to the precision. Where the runs tell how far they were from the limits, it takes secant steps,
   and otherwise it bisects on a logarithmic scale.
3. Try a few *side probes*, to either side of the answer, if asked, to see whether the limit is the only one.

A *gap* is one limit's signed excess in a run: negative while the limit holds, and positive once it is broken. The
secant steps look for the size at which the first gap reaches zero.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, Protocol, Self, TypeVar

#: The share by which the smallest size that breaks may exceed the largest that holds, unless a search has its own.
PRECISION = 0.01

#: A step to the next size is this share of the precision, so that it is still within the precision after rounding.
_SHORTEST_STEP = 0.9
#: A secant step aims short of the limit by this share of the precision, so that it holds and the next size does not.
_SHORT_OF_THE_LIMIT = 0.4
#: Outside a bracket, a secant step changes the size by this factor at most, since it extrapolates.
_LONGEST_SECANT_STRIDE = 4.0
#: Far from the first guess, a stride with no secant to go by grows up to this factor.
_LONGEST_STRIDE = 10.0
#: After so many probes the secant is no longer trusted: its least stride grows, and every other probe bisects.
_TRUSTED_PROBES = 3
#: A bracket whose ends differ by less than this factor is left to the secant, however many probes it has taken.
_NARROW_BRACKET = 1.04
#: A side probe is left out if a size within this share of it has been tried.
_NEAR_A_SIDE_PROBE = 0.1
#: Two excesses that differ by less than this are the same, since that is the power flow's own noise.
_SAME_EXCESS = 1e-7


class SearchPoint(Protocol):
    """A probe is a run at one size. A search needs to know only these properties of it."""

    @property
    def scale(self) -> float:
        """Return the size that was tried."""

    @property
    def holds(self) -> bool:
        """Return whether the run kept all its limits."""

    @property
    def excess(self) -> float:
        """Return how far the run went past its worst limit."""

    @property
    def excess_is_convex(self) -> bool:
        """Return whether the excess is close to a convex function of the size, as that of a voltage or a current is."""

    @property
    def gaps(self) -> Mapping[str, float]:
        """Return the excess of each limit by its name, which is negative while it holds.

        It is empty if none is known.
        """


Point = TypeVar("Point", bound=SearchPoint)


@dataclass
class Search(Generic[Point]):
    """A search finds the largest size that holds. Add a probe at `next_scale()` until that is None."""

    first: float  #: the first guess
    least: float  #: the search ends when a size at or below this does not hold
    most: float  #: the search ends when a size at or above this holds
    precision: float = field(default_factory=lambda: PRECISION)
    stride: float = 2.0  #: the factor between two sizes near the first guess, with no secant to go by
    whole_numbers: bool = False  #: whether the sizes are counts, as a delay's ticks are; 0 is then a size too
    #: Whether all sizes under the limit are taken to hold. They need not: PV can lift an undervoltage or relieve a
    #: line. If this is false and nothing holds, the search walks down the worst excess, in either direction.
    smaller_sizes_hold: bool = True
    side_probes: tuple[float, ...] = ()  #: the multiples of the answer that are tried last
    #: The name of a gap that only grows with the size. Larger side probes that would make it positive are left out.
    rising_gap: str | None = None
    slopes: dict[str, float] = field(default_factory=dict)  #: of the gaps against the size, for the first secant step
    zero: Point | None = None  #: a probe at size 0, which serves the first secant step if there are no `slopes`
    guide_rows: int | None = None  #: the number of rows on which the side probes were tried, if it was not on all
    probes: list[Point] = field(default_factory=list)  #: by rising size
    _latest: Point | None = None

    def add(self, probe: Point) -> None:
        """Take the outcome of a run. It replaces an earlier one at the same size."""
        others = [other for other in self.probes if other.scale != probe.scale]
        self.probes = sorted([*others, probe], key=lambda each: each.scale)
        self._latest = probe

    def scales_to_try(self) -> Iterator[float]:
        """Return the sizes to try, until the search ends. Add each one's probe before asking for the next."""
        return iter(self.next_scale, None)

    def finish(self, probe_at: Callable[[float], Point]) -> Self:
        """Search to the end with a function that makes the run at a size, and return this search."""
        for scale in self.scales_to_try():
            self.add(probe_at(scale))
        return self

    def start_at_answer_of(self, guide: "Search[Point]") -> bool:
        """Take another search's answer as the first guess, and its slopes. Return whether it had found a limit."""
        held = guide.largest_held
        broken = guide.limiting
        if held is None or broken is None:
            return False
        self.first = held.scale
        self.slopes = _slopes(held, broken)
        return True

    @property
    def largest_held(self) -> Point | None:
        """Return the largest size that held, if any did."""
        return next((probe for probe in reversed(self.probes) if probe.holds), None)

    @property
    def limiting(self) -> Point | None:
        """Return the next size above the largest that held.

        If none held, it is the one that came nearest to holding.
        """
        held = self.largest_held
        if held:
            return next((probe for probe in self.probes if probe.scale > held.scale), None)
        if self.smaller_sizes_hold:
            return next(iter(self.probes), None)
        return min(self.probes, key=lambda probe: probe.excess, default=None)

    def next_scale(self) -> float | None:
        """Return the size to try next, or None if the search is over."""
        if not self.probes:
            return self.first
        held = self.largest_held
        broken = self.limiting
        if broken is None:
            return self._larger(self._secant_aim())
        if held is None:
            return self._smaller(self._secant_aim()) if self.smaller_sizes_hold else self._downhill(broken)
        if self._is_narrow(held, broken):
            return self._side_probe(held)
        return self._inside_bracket(held, broken)

    def _larger(self, aim: float | None = None) -> float | None:
        """Return a size above all that were tried, as near to `aim` as is safe; or None at the end of the range."""
        scale = self.probes[-1].scale
        if scale >= self.most:
            return None
        if self.whole_numbers:
            return min(max(round(self.stride * scale), 1), self.most)
        if aim is None:
            return rounded(scale * self._blind_stride(scale / self.first))
        return _within(aim, scale * self._least_stride(), scale * _LONGEST_SECANT_STRIDE)

    def _smaller(self, aim: float | None = None) -> float | None:
        """Return a size below all that were tried, as near to `aim` as is safe; or None at the end of the range."""
        scale = self.probes[0].scale
        if scale <= self.least:
            return None
        if self.whole_numbers:
            return self.least
        if aim is None:
            return rounded(scale / self._blind_stride(self.first / scale))
        return _within(aim, scale / _LONGEST_SECANT_STRIDE, scale / self._least_stride())

    def _inside_bracket(self, held: Point, broken: Point) -> float:
        """Return the next size between one that holds and one that does not.

        It is the secant's aim, unless that is outside the bracket or the bracket closes too slowly. Then it is the
        bracket's middle. After the first few probes, `_aim_from_above` may overrule the secant of the latest probe.
        """
        low = held.scale
        high = broken.scale
        aim = self._secant_aim()
        extra_probes = len(self.probes) - _TRUSTED_PROBES
        is_stalled = extra_probes > 1 and extra_probes % 2 == 1 and high > low * _NARROW_BRACKET
        from_above = self._aim_from_above(broken) if extra_probes > 0 else None
        if from_above is not None and from_above < high:
            if low / self._shortest_step < from_above < low * self._shortest_step:
                # The limit seems to be right at the size that holds, so one short step may end the search.
                aim = from_above
                is_stalled = False
            elif aim is None or not from_above < aim < high:
                # A chord across a kink in the gap aims too low, and would only creep up on the limit.
                aim = from_above
        if aim is None or is_stalled or not low / self._shortest_step < aim < high:
            return self._middle(held, broken)
        scale = _within(aim, low * self._shortest_step, high / self._shortest_step)
        # In a very narrow bracket, rounding can give one of its ends, which would then be tried for ever.
        return scale if low < scale < high else self._middle(held, broken)

    def _downhill(self, best: Point) -> float | None:
        """Return the next size while none holds, on the way to the least excess; or None once that is found.

        Each limit's excess is close to convex in the size, so the worst of them has only one minimum.
        """
        level = [probe for probe in self.probes if abs(probe.excess - best.excess) < _SAME_EXCESS]
        if len(level) >= 3 and best.excess_is_convex:
            return None  # size makes no difference, as to PV at night; a convex excess is flat only at its lowest
        index = self.probes.index(best)
        if index == 0:
            aim = self._secant_aim() if best is self._latest else None
            return self._smaller(aim) or self._just_inside(best, self.probes[1])
        if index == len(self.probes) - 1:
            return self._larger() or self._just_inside(best, self.probes[-2])
        below = self.probes[index - 1]
        above = self.probes[index + 1]
        wider = (below, best) if best.scale / below.scale > above.scale / best.scale else (best, above)
        return None if self._is_narrow(*wider) else self._middle(*wider)

    def _side_probe(self, held: Point) -> float | None:
        """Return the size of the next side probe that is neither near a size already tried nor ruled out."""
        for factor in self.side_probes:
            scale = factor * held.scale
            is_new = all(abs(probe.scale / scale - 1) > _NEAR_A_SIDE_PROBE for probe in self.probes)
            if is_new and not (factor > 1 and self._is_ruled_out(scale)):
                return rounded(scale)
        return None

    def _is_ruled_out(self, scale: float) -> bool:
        """Tell whether the `rising_gap` would be positive at `scale`, by the secant of the next two smaller sizes."""
        name = self.rising_gap
        if name is None:
            return False
        below = [probe for probe in self.probes if probe.scale < scale and name in probe.gaps]
        if not below:
            return False
        last = below[-1]
        slope = _slopes(below[-2], last)[name] if len(below) > 1 else 0.0
        return last.gaps[name] + max(slope, 0.0) * (scale - last.scale) > 0

    def _secant_aim(self) -> float | None:
        """Return a size just under the least at which a gap reaches zero, or None if the gaps do not tell.

        Each gap g is taken to follow the line through the latest probe, at the size s, and its nearest neighbour:

            limit = s − g(s) / slope
        """
        latest = self._latest
        assert latest is not None
        others = [probe for probe in self.probes if probe is not latest and probe.gaps]
        neighbour = min(others, key=lambda probe: abs(probe.scale - latest.scale), default=self.zero)
        slopes = _slopes(latest, neighbour) if neighbour and (others or not self.slopes) else self.slopes
        return self._aim_along(latest, slopes)

    def _aim_along(self, probe: Point, slopes: Mapping[str, float]) -> float | None:
        """Return a size just under the least at which one of a probe's gaps reaches zero, if each keeps its slope.

        A limit that is known to hold at the `limiting` size is left out. The result is None if no gap gives a size.
        """
        broken = self.limiting
        limits = [
            probe.scale - gap / slopes[name]
            for name, gap in probe.gaps.items()
            if slopes.get(name, 0) > 0 and (broken is None or broken.gaps.get(name, 1) > 0)
        ]
        if not limits or min(limits) <= 0:
            return None
        return (1 - _SHORT_OF_THE_LIMIT * self.precision) * min(limits)

    def _aim_from_above(self, broken: Point) -> float | None:
        """Return the secant's aim by the two smallest sizes that break, or None if there are not two with gaps.

        A gap is that of the worst place. A place that stands near its limit at any size hides the one that will break,
        so the sizes that hold tell nothing of where that happens.
        """
        above = next((probe for probe in self.probes if probe.scale > broken.scale), None)
        if above is None:
            return None
        return self._aim_along(broken, _slopes(broken, above))

    def _is_narrow(self, low: Point, high: Point) -> bool:
        """Tell whether two sizes are within the precision of each other."""
        are_neighbours = self.whole_numbers and high.scale <= low.scale + 1
        return are_neighbours or high.scale <= low.scale * (1 + self.precision)

    def _middle(self, low: Point, high: Point) -> float:
        """Return the geometric mean of two sizes."""
        if not self.whole_numbers:
            return rounded(math.sqrt(low.scale * high.scale))
        mean = round(math.sqrt(max(low.scale, 1) * high.scale))
        return min(max(mean, low.scale + 1), high.scale - 1)

    def _just_inside(self, end: Point, neighbour: Point) -> float | None:
        """Return a size just inside an end of the range, to tell whether the last stride passed the least excess."""
        way = math.log(neighbour.scale / end.scale)
        if abs(way) <= self.precision:
            return None
        return rounded(end.scale * (1 + math.copysign(self.precision / 2, way)))

    @property
    def _shortest_step(self) -> float:
        """Return the factor between a size and the next one that would end the search."""
        return 1 + _SHORTEST_STEP * self.precision

    def _least_stride(self) -> float:
        """Return the least factor of a secant step outside a bracket. It grows, so that a poor secant cannot stall."""
        extra_probes = min(max(0, len(self.probes) - _TRUSTED_PROBES), 5)
        return min(self._shortest_step ** (3**extra_probes), _LONGEST_SECANT_STRIDE)

    def _blind_stride(self, travelled: float) -> float:
        """Return the factor of a stride with no secant, when the size is `travelled` times off the first guess."""
        return min(max(self.stride, math.sqrt(travelled)), _LONGEST_STRIDE)


def rounded(scale: float) -> float:
    """Return a size to the four figures that are printed, so that the answer is a size that was run."""
    return float(f"{scale:.4g}")


def _within(scale: float, least: float, most: float) -> float:
    """Return a size clipped to a range, and then `rounded`."""
    return rounded(min(max(scale, least), most))


def _slopes(one: SearchPoint, other: SearchPoint) -> dict[str, float]:
    """Return the slope of each gap against the size, between two probes."""
    shared = one.gaps.keys() & other.gaps.keys()
    return {name: (one.gaps[name] - other.gaps[name]) / (one.scale - other.scale) for name in shared}

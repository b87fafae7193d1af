"""Which size to try next.

The sizes that hold need not begin at zero: PV can lift an undervoltage or relieve a line. So the search first walks
down the worst excess until some size holds, then up to the edge, and last looks to both sides of its answer.
"""

import math
from dataclasses import dataclass, field

from cosim.studies.capacity.probe import Probe
from cosim.topics.figures import FEEDERS_LIMITS

PRECISION = 0.01

_SIDE_LOOKS = (1.25, 1.6, 0.75, 0.5)  # times the answer; they also give the charts their shape
_NEAR = 0.1  # a size within this share of a side look stands for it
_SAME_EXCESS = 1e-7  # the power flow's own noise


@dataclass
class Search:
    """Add a probe at `next_scale()` until that is None. It follows from the probes alone, whoever made them."""

    first: float
    least: float
    most: float
    probes: list[Probe] = field(default_factory=list)  #: by rising scale

    def add(self, probe: Probe) -> None:
        self.probes = sorted([*self.probes, probe], key=lambda one: one.scale)

    @property
    def largest_held(self) -> Probe | None:
        return next((probe for probe in reversed(self.probes) if probe.holds), None)

    @property
    def limiting(self) -> Probe | None:
        """The next size above the largest that held; or, if none held, the one that came nearest."""
        if (held := self.largest_held) is None:
            return min(self.probes, key=lambda probe: probe.excess)
        return next((probe for probe in self.probes if probe.scale > held.scale), None)

    def next_scale(self) -> float | None:
        if not self.probes:
            return self.first
        held, limiting = self.largest_held, self.limiting
        if limiting is None:
            return self._larger()
        if held is None:
            return self._downhill(limiting)
        return _between(held, limiting) or self._side_look(held)

    def _downhill(self, best: Probe) -> float | None:
        """Narrow in on the least excess. A single dip is found, since each limit's excess is close to convex."""
        level = [probe for probe in self.probes if abs(probe.excess - best.excess) < _SAME_EXCESS]
        if len(level) >= 3 and all(fault.limit in FEEDERS_LIMITS for fault in best.faults):
            return None  # size makes no difference, as to PV at night; a convex excess is flat only at its lowest
        index = self.probes.index(best)
        if index == 0:
            return self._smaller() or _beside(best, self.probes[1])
        if index == len(self.probes) - 1:
            return self._larger() or _beside(best, self.probes[-2])
        below, above = self.probes[index - 1], self.probes[index + 1]
        wider_below = best.scale / below.scale > above.scale / best.scale
        return _between(below, best) if wider_below else _between(best, above)

    def _larger(self) -> float | None:
        scale = self.probes[-1].scale
        return rounded(scale * _stride(scale / self.first)) if scale < self.most else None

    def _smaller(self) -> float | None:
        scale = self.probes[0].scale
        return rounded(scale / _stride(self.first / scale)) if scale > self.least else None

    def _side_look(self, held: Probe) -> float | None:
        for factor in _SIDE_LOOKS:
            scale = factor * held.scale
            if all(abs(probe.scale / scale - 1) > _NEAR for probe in self.probes):
                return rounded(scale)
        return None


def _stride(travelled: float) -> float:
    """Steps of 2 near the scenario's own size, and longer ones when that was far off."""
    return min(max(2.0, math.sqrt(travelled)), 10.0)


def _between(low: Probe, high: Probe) -> float | None:
    return rounded(math.sqrt(low.scale * high.scale)) if high.scale > low.scale * (1 + PRECISION) else None


def _beside(end: Probe, neighbour: Probe) -> float | None:
    """Just inside an end of the range, to tell whether the last stride went past the dip."""
    way = math.log(neighbour.scale / end.scale)
    return rounded(end.scale * (1 + math.copysign(PRECISION / 2, way))) if abs(way) > PRECISION else None


def rounded(scale: float) -> float:
    """To the four figures that are printed, so that the answer is a size that was run."""
    return float(f"{scale:.4g}")

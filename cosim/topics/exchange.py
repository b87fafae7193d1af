"""Compute the metric of the active power through the substations, against the limits on export and import.

If the limits are judged on means, `means/` does the checks, and this metric only reports the peaks of single ticks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from cosim.scenario.terms.tolerances import FLOW_MARGIN, Quantity, exchange_limit, export_and_import
from cosim.topics.loading.figures import FLOWS
from cosim.topics.means.figures import Means
from cosim.topics.run import RunFacts
from cosim.topics.sums import Peaks, Sums, Ticks
from cosim.topics.topic import START_UP, Check, Metric, Remark, Source, TableSection

#: The two directions of the exchange, in the order of their columns in the sums.
_DIRECTIONS: tuple[Quantity, ...] = ("export", "import")


@dataclass
class _ExchangeSums(Sums):
    """Accumulate the peaks of export and import [kW], in that order, and their ticks over the limit."""

    needs = ("grid/source_kw",)

    exchange_kw: Peaks = field(default_factory=lambda: Peaks.empty(2))

    def add(self, ticks: Ticks) -> None:
        self.exchange_kw.add(ticks, export_and_import(ticks["grid/source_kw"]), ticks.scope.feeder_limits.exchange_kw)


class PeakPower(NamedTuple):
    """Hold the highest power in one direction, and its time."""

    kw: float  #: negative for a direction that power never took
    time_s: float

    def words(self, run: RunFacts) -> str:
        """Return the power with its moment, in words."""
        return f"{self.kw:,.1f} kW ({run.when(self.time_s)})"


@dataclass(frozen=True)
class Direction:
    """Hold the export or the import, against its limit."""

    held: bool | None  #: None with no limit, or no tick to judge
    limit_kw: float | None
    tolerance_kw: float | None  #: how far past the limit still passes
    peak_ever: PeakPower  #: with the start-up
    peak: PeakPower  #: after the start-up
    over_s: float  #: the time over the limit, with the start-up
    over_after_start_s: float


@dataclass(frozen=True)
class Exchange(Metric):
    """Report the export (`outward`) and the import (`inward`). `held` is None if neither was judged."""

    sums = (_ExchangeSums,)

    held: bool | None
    outward: Direction
    inward: Direction

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(_ExchangeSums):
            return None
        peaks = source.sums(_ExchangeSums).exchange_kw
        judged_kw, judged_s = peaks.judged()
        directions = []
        means = source.metric(Means)
        for index, quantity in enumerate(_DIRECTIONS):
            limit = source.feeder_limits.limits.get(quantity)
            held = None
            if limit and source.run.judged:
                held = not (means.breaks(source.run, quantity) if means else limit.is_broken(judged_kw[index]))
            direction = Direction(
                held=held,
                limit_kw=limit.bound if limit else None,
                tolerance_kw=limit.tolerance if limit else None,
                peak_ever=PeakPower(float(peaks.peak[index]), round(float(peaks.peak_time_s[index]), 9)),
                peak=PeakPower(float(judged_kw[index]), round(float(judged_s[index]), 9)),
                over_s=source.length_s(peaks.ticks_over[index]),
                over_after_start_s=source.length_s(peaks.late_ticks_over[index]),
            )
            directions.append(direction)
        judged = [direction.held for direction in directions if direction.held is not None]
        return cls(all(judged) if judged else None, *directions)

    @property
    def _named(self) -> tuple[tuple[Quantity, Direction], ...]:
        return ("export", self.outward), ("import", self.inward)

    def checks(self, run: RunFacts) -> Iterator[Check]:
        for name, flow in self._named:
            if flow.held is not None and flow.limit_kw is not None and not run.on_means:
                limit = exchange_limit(name, flow.limit_kw, flow.tolerance_kw or 0.0)
                yield Check.of(limit, flow.peak.kw, "substations", flow.peak.time_s, run, flow.over_after_start_s)

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        for name, flow in self._named:
            if flow.held is False and not run.on_means:
                yield (
                    f"The {name} limit of {flow.limit_kw:,.6g} kW was broken for {run.part(flow.over_after_start_s)}: "
                    f"the {name} rose to {flow.peak.words(run)}."
                )

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        for name, flow in self._named:
            if run.on_means and flow.held is not None:
                yield "Exchange", f"Tick by tick, the highest {name} was {flow.peak.words(run)}."
            elif flow.held:
                yield "Exchange", f"The {name} stayed within its limit of {flow.limit_kw:,.6g} kW."
            if flow.held and flow.tolerance_kw and flow.tolerance_kw > FLOW_MARGIN * (flow.limit_kw or 0.0):
                yield "Exchange", f"A limit so near zero is held to within {flow.tolerance_kw:.3g} kW."
            early_s = round(flow.over_s - flow.over_after_start_s, 9)
            if early_s:
                yield START_UP, f"the {name} was over its limit for {run.duration(early_s)}"

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        for name, flow in self._named if run.judged else ():
            cells = {
                f"peak {name}": flow.peak.words(run) if flow.peak.kw > 0 else None,
                f"time over the {name} limit": None if flow.held is None else run.duration(flow.over_after_start_s),
            }
            yield TableSection(FLOWS, cells)

"""What a metric is. It gives whichever of these parts it has; verdict, table, report and studies ask all topics."""

from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum, auto
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart
from cosim.charts.view import RunView
from cosim.scenario.terms.tolerances import VOLTAGE_BAND_PU, FeederLimits, Limit
from cosim.topics.run import Extreme, RunFacts, TickCount
from cosim.topics.sums import Peak, Scope, Sums, Units
from cosim.topics.terms import Terms
from cosim.topics.totals import Totals
from cosim.topics.wording import against_limit

T = TypeVar("T", bound="Metric")
S = TypeVar("S", bound=Sums)

#: The headings with which a verdict ends. A remark under the first is a clause, to follow "During it,".
START_UP, CAVEATS, LINEAR_MODEL, COST = CLOSING_HEADINGS = "Start-up", "Caveats", "Linear model", "Cost"

#: A violation is a near miss up to this far past the limit: about the error of a utility's voltmeter [p.u.], and of its
#: measurement of a current or a power, as a share of the limit.
_NEAR_MISS_PU = 0.002
_NEAR_MISS_SHARE = 0.02

Remark = tuple[str, str]  #: a heading of the verdict, and a sentence for it


class Aside(NamedTuple):
    """A remark that cannot change the answer, and so is given only with the details."""

    heading: str
    text: str


class Check(NamedTuple):
    """One limit, against the worst value that the run gave it after the start-up."""

    kind: str  #: what `capacity` gives as `limited_by`
    name: str
    unit: str
    value: float
    limit: float
    excess: float  #: how far past the limit, on a scale that all limits share
    broken: bool  #: by more than its margin
    broken_s: float
    text: str  #: a clause that gives the value, with its place and moment
    place: str | None
    time_s: float | None

    @property
    def is_near_miss(self) -> bool:
        """Whether it is a limit on a voltage, a loading or an exchange that is broken only narrowly."""
        if self.kind == "voltage":
            return self.broken and self.unit == "p.u." and self.excess <= _NEAR_MISS_PU / VOLTAGE_BAND_PU
        return self.broken and self.kind in ("loading", "exchange") and self.excess <= _NEAR_MISS_SHARE

    @classmethod
    def of(cls, limit: Limit, value: float, place: str, time_s: float, run: RunFacts, broken_s: float) -> "Check":
        """Hold the worst value of a voltage, a loading or an exchange against its limit."""
        return cls(
            kind=limit.kind,
            name=limit.name,
            unit=limit.unit,
            value=value,
            limit=limit.bound,
            excess=limit.excess(value),
            broken=limit.is_broken(value),
            broken_s=broken_s,
            text=against_limit(limit, place, value, run.when(time_s)),
            place=place,
            time_s=time_s,
        )


class TableSection(NamedTuple):
    """A part of the table. In its title, {late} and {whole} become words on the start-up, if some run has one."""

    title: str
    cells: Mapping[str, str | None]  #: by their labels; None where one does not apply


class Measure(NamedTuple):
    """A figure by which a sweep compares its runs."""

    name: str
    unit: str
    scale: str = "linear"
    is_cost: bool = False  #: a run can lower it by breaking a limit

    @property
    def title(self) -> str:
        return f"{self.name} [{self.unit}]"

    @property
    def caption(self) -> str:
        return self.name[0].upper() + self.name[1:]


Score = tuple[Measure, float]


class Place(IntEnum):
    """Where a panel stands in the report, in this order."""

    FIRST_SHEET = auto()  #: with all runs on the same axes
    MODEL = auto()  #: a chart for each run
    SHARED = auto()  #: on the same axes again
    DETAIL = auto()  #: folded away


class Panel(NamedTuple):
    """A part of the report."""

    make: Callable[[RunView], Chart | list[Chart] | None]
    title: str
    text: str = ""  #: how to read it
    plot_title: str = ""  #: if `compare --plot` draws it
    place: Place = Place.DETAIL


class Metric:
    """A frozen dataclass of figures. docs/reference/figures.md defines each."""

    sums: ClassVar[tuple[type[Sums], ...]] = ()  #: what it gathers over ticks

    @classmethod
    def of(cls, source: "Source") -> Self | None:
        """None if the metric does not apply to the run."""
        raise NotImplementedError

    def checks(self, run: RunFacts) -> Iterable[Check]:
        """The limits held if none is broken."""
        return ()

    def violation_sentences(self, run: RunFacts) -> Iterable[str]:
        """The sentences with which the verdict must open."""
        return ()

    def remarks(self, run: RunFacts) -> Iterable[Remark]:
        return ()

    def rows(self, run: RunFacts) -> Iterable[TableSection]:
        return ()

    def measures(self, run: RunFacts) -> Iterable[Score]:
        return ()

    def panels(self, run: RunFacts) -> Iterable[Panel]:
        return ()


class Source:
    """What metrics are worked out from: an archive, their sums over its ticks, and each other."""

    def __init__(self, result: Archive, kinds: Iterable[type[Sums]], optimum_rows: int | None) -> None:
        self.result, self.optimum_rows = result, optimum_rows
        units, terms = (
            Units(result.unit_positions, result.array("der/rating_kw"), result.is_load),
            Terms.of(result.attrs, result.series),
        )
        self.marks = marks = FeederLimits(result.objective, result.feeder)
        self.scope = Scope(
            result.objective, marks, result.feeder.bus_id, result.storage, result.start_up_s, units, terms
        )
        self._sums = Totals.of(kinds, result, self.scope).sums
        self._metrics: dict[type[Metric], Any] = {}
        self.run = RunFacts.of(result, terms, self.sums(TickCount).ticks)

    def has(self, kind: type[Sums]) -> bool:
        return kind in self._sums

    def sums(self, kind: type[S]) -> S:
        return cast(S, self._sums[kind])

    def metric(self, kind: type[T]) -> T | None:
        if kind not in self._metrics:
            self._metrics[kind] = kind.of(self)
        return self._metrics[kind]

    @property
    def has_row_after_start_up(self) -> bool:
        """A thinned archive may have recorded no row after the start-up, and then has none to sample."""
        return float(self.result.array("time_s", -1)) >= self.run.start_up_s or not self.run.judged

    def length_s(self, ticks: Any) -> float:
        return round(float(ticks) * self.run.step_s, 9)

    def extreme(self, peak: Peak) -> Extreme:
        """A lowest voltage is gathered as the peak of its negative."""
        feeder = self.result.feeder
        return Extreme(abs(peak.value), feeder.labels[feeder.positions()[int(peak.bus)]], round(peak.time_s, 9))

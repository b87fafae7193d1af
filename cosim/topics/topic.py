"""This module defines the base class of all metrics, the parts that they supply, and the source of their data.

The verdict, the table, the report and the studies ask every metric for the same parts. So a new metric appears in all
of them once it is listed in `figures.py`.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum, auto
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart
from cosim.charts.view import RunView
from cosim.scenario.terms.tolerances import VOLTAGE_BAND_PU, FeederLimits, Limit
from cosim.topics.run import Extreme, RunFacts, TickCount
from cosim.topics.sums import Peak, Scope, Sums, Terms, Units
from cosim.topics.totals import Totals
from cosim.topics.wording import against_limit

T = TypeVar("T", bound="Metric")
S = TypeVar("S", bound=Sums)

#: The headings with which a verdict ends. A remark under the first is a clause, to follow "During it,".
START_UP = "Start-up"
CAVEATS = "Caveats"
LINEAR_MODEL = "Linear model"
COST = "Cost"
CLOSING_HEADINGS = (START_UP, CAVEATS, LINEAR_MODEL, COST)

#: A voltage violation up to this size is a near miss [p.u.]. It is about the error of a utility's voltmeter.
_NEAR_MISS_PU = 0.002
#: The same for a current or a power, as a share of the limit. It is about the error of measuring them.
_NEAR_MISS_SHARE = 0.02

Remark = tuple[str, str]  #: a heading of the verdict, and a sentence for it


class Aside(NamedTuple):
    """An aside is a remark that cannot change the answer, and so is given only with the details."""

    heading: str
    text: str


class Check(NamedTuple):
    """A check compares one limit with the worst value that the run reached after the start-up."""

    kind: str  #: what `capacity` gives as `limited_by`
    name: str
    unit: str
    value: float
    limit: float
    excess: float  #: how far past the limit, on a scale that all limits share
    broken: bool  #: whether the value is past the limit by more than the tolerance
    broken_s: float  #: the time for which the limit was broken
    text: str  #: a clause that gives the value, with its place and moment
    place: str | None
    time_s: float | None

    @property
    def is_near_miss(self) -> bool:
        """Return whether this is a limit on voltage, loading or exchange that is broken only narrowly."""
        if self.kind == "voltage":
            return self.broken and self.unit == "p.u." and self.excess <= _NEAR_MISS_PU / VOLTAGE_BAND_PU
        return self.broken and self.kind in ("loading", "exchange") and self.excess <= _NEAR_MISS_SHARE

    @classmethod
    def of(cls, limit: Limit, value: float, place: str, time_s: float, run: RunFacts, broken_s: float) -> "Check":
        """Compare the worst value of a voltage, a loading or an exchange with its limit.

        `value` is in the limit's unit, and was reached at `place` at `time_s`. `run` supplies the wording of that time,
        and `broken_s` is the total time past the limit.
        """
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
    """A section of the long table has a title and some labelled cells.

    If some run has a start-up, `{after}` in the title becomes "after the start-up" and `{whole}` becomes "over the
    whole run".
    """

    title: str
    cells: Mapping[str, str | None]  #: by their labels; None where one does not apply


class Measure(NamedTuple):
    """A measure is a figure by which a sweep compares its runs."""

    name: str
    unit: str
    scale: str = "linear"
    is_cost: bool = False  #: whether a run can lower it by breaking a limit

    @property
    def title(self) -> str:
        """Return the name with its unit, as for an axis."""
        return f"{self.name} [{self.unit}]"

    @property
    def caption(self) -> str:
        """Return the name with a capital first letter."""
        return self.name[0].upper() + self.name[1:]


Score = tuple[Measure, float]  #: a measure, and one run's value of it


class Place(IntEnum):
    """Name the parts of the report in which a panel can stand, in their order."""

    FIRST_SHEET = auto()  #: with all runs on the same axes
    MODEL = auto()  #: a chart for each run
    SHARED = auto()  #: on the same axes again
    DETAIL = auto()  #: folded away


class Panel(NamedTuple):
    """A panel of the report has a title, a text, and a function that makes its charts for one run."""

    make: Callable[[RunView], Chart | list[Chart] | None]
    title: str
    text: str = ""  #: how to read it
    plot_title: str = ""  #: its title in `compare --plot`; empty if it is not drawn there
    place: Place = Place.DETAIL


class Metric:
    """A metric is a frozen dataclass of figures on one subject, which docs/reference/figures.md defines.

    A subclass implements `of`, and whichever other methods apply to it. Each of those takes the run's `RunFacts`, which
    also put times and places into words.
    """

    sums: ClassVar[tuple[type[Sums], ...]] = ()  #: the accumulators that it needs to be fed with every tick

    @classmethod
    def of(cls, source: "Source") -> Self | None:
        """Compute the metric from `source`, or return None if it does not apply to the run."""
        raise NotImplementedError

    def checks(self, run: RunFacts) -> Iterable[Check]:
        """Return a check for each limit that this metric judges. The limits held if no check is broken."""
        return ()

    def violation_sentences(self, run: RunFacts) -> Iterable[str]:
        """Return the sentences that open the verdict: broken limits, and reasons to doubt a pass."""
        return ()

    def remarks(self, run: RunFacts) -> Iterable[Remark]:
        """Return the sentences for the verdict's later paragraphs, each with its heading."""
        return ()

    def rows(self, run: RunFacts) -> Iterable[TableSection]:
        """Return this metric's sections of the long table."""
        return ()

    def measures(self, run: RunFacts) -> Iterable[Score]:
        """Return the values by which a sweep compares this run with others."""
        return ()

    def panels(self, run: RunFacts) -> Iterable[Panel]:
        """Return this metric's panels of the report."""
        return ()


class Source:
    """The source gives each metric the archive, the sums over its ticks, and the other metrics."""

    def __init__(self, result: Archive, kinds: Iterable[type[Sums]], optimum_rows: int | None) -> None:
        """Accumulate the sums of the given `kinds` over the archive `result`, or read them from it.

        `optimum_rows` is the number of rows to compare with the AC optimum, or None for the default.
        """
        self.result = result
        self.optimum_rows = optimum_rows
        units = Units(result.unit_positions, result.array("der/rating_kw"), result.is_load)
        terms = Terms.of(result.attrs, result.series)
        self.feeder_limits = FeederLimits(result.objective, result.feeder)
        self.scope = Scope(
            result.objective, self.feeder_limits, result.feeder.bus_id, result.storage, result.start_up_s, units, terms
        )
        self._sums = Totals.of(kinds, result, self.scope).sums
        self._metrics: dict[type[Metric], Any] = {}
        self.run = RunFacts.of(result, terms, self.sums(TickCount).ticks)

    def has(self, kind: type[Sums]) -> bool:
        """Return whether sums of this kind apply to the run and could be had from its archive."""
        return kind in self._sums

    def sums(self, kind: type[S]) -> S:
        """Return the sums of this kind. Ask `has` first, unless every archive has them."""
        return cast(S, self._sums[kind])

    def metric(self, kind: type[T]) -> T | None:
        """Return another metric of the same run, which is computed only once."""
        if kind not in self._metrics:
            self._metrics[kind] = kind.of(self)
        return self._metrics[kind]

    @property
    def has_row_after_start_up(self) -> bool:
        """Return False if ticks followed the start-up but `record.every` kept none of them as a row."""
        return float(self.result.array("time_s", -1)) >= self.run.start_up_s or not self.run.judged

    def length_s(self, ticks: Any) -> float:
        """Return the duration of a number of ticks [s], rounded to a nanosecond."""
        return round(float(ticks) * self.run.step_s, 9)

    def extreme(self, peak: Peak) -> Extreme:
        """Return a peak with the label of its bus. The sign is dropped, since a minimum is kept negated."""
        feeder = self.result.feeder
        return Extreme(abs(peak.value), feeder.labels[feeder.positions()[int(peak.bus)]], round(peak.time_s, 9))

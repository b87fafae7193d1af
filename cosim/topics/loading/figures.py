"""Compute the metric of thermal loading: the most loaded lines and transformers, and their time overloaded.

Loading is 100·I/I_rated [%]. A branch with no rating cannot be checked, and the verdict says so. If the limits are
judged on means, `means/` does the check.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from cosim.scenario.terms.tolerances import loading_limit
from cosim.topics.loading.charts import highest_loading, loading_diagram
from cosim.topics.means.figures import Means
from cosim.topics.run import RunFacts
from cosim.topics.sums import Peaks, Scope, Sums, Ticks
from cosim.topics.topic import (
    CAVEATS,
    START_UP,
    Check,
    Measure,
    Metric,
    Panel,
    Place,
    Remark,
    Score,
    Source,
    TableSection,
)
from cosim.topics.wording import first_few, percent
from grid_models.arrays import Floats

#: The caveat on an archive that has no branch currents.
NOT_RECORDED = "Loading was not checked: the archive holds no currents."
#: The title of the table's section that loading shares with the exchange.
FLOWS = "Loading and exchange{after}"
#: Only this many overloaded branches, the worst, are listed by name, so that the summary stays short.
_MOST_LISTED = 5


def unchecked_branches(rated: int, unrated: int) -> str | None:
    """Return a caveat from the numbers of `rated` and `unrated` branches, or None if all have a rating."""
    if not rated:
        return "Loading was not checked: no branch has a rating (grid.ratings sets them)."
    if unrated:
        return f"Loading was not checked on {unrated:,} of the {unrated + rated:,} branches, for lack of a rating."
    return None


@dataclass
class Currents(Sums):
    """Accumulate each branch's peak current [A], and its ticks over the limit."""

    needs = ("line/current_a",)

    current_a: Peaks

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        return cls(Peaks.empty(len(scope.feeder_limits.rating_a)))

    def add(self, ticks: Ticks) -> None:
        self.current_a.add(ticks, ticks["line/current_a"], ticks.scope.feeder_limits.current_a)


@dataclass(frozen=True)
class Branch:
    """Describe one branch at its peak loading, with its time overloaded."""

    branch: str
    kind: str
    percent: float
    current_a: float
    time_s: float
    overload_s: float
    overload_after_start_s: float

    def words(self, run: RunFacts) -> str:
        """Return the loading with its branch and moment, in words."""
        return f"{percent(self.percent)} ({self.kind} {self.branch}, {run.when(self.time_s)})"


@dataclass(frozen=True)
class Loading(Metric):
    """Report the loading of the branches. Every run has this metric, since a verdict must say what was not checked."""

    sums = (Currents,)

    recorded: bool
    rated_branches: int
    unrated_branches: int
    limit_percent: float
    held: bool | None = None  #: None if no branch could be checked, or if the run ended within its start-up
    overload_s: float | None = None
    overload_after_start_s: float | None = None
    overloaded_branches: int | None = None
    worst_ever: Branch | None = None  #: with the start-up
    worst: Branch | None = None
    overloads: list[Branch] = field(default_factory=list)
    by_branch_percent: list[float] = field(default_factory=list, repr=False)  #: each one's peak; NaN if unrated

    @classmethod
    def of(cls, source: Source) -> Self:
        result = source.result
        feeder_limits = source.feeder_limits
        rated = np.isfinite(feeder_limits.rating_a)
        with_ratings = partial(
            cls,
            recorded=source.has(Currents),
            rated_branches=int(rated.sum()),
            unrated_branches=int((~rated & ~result.feeder.ideal).sum()),
            limit_percent=feeder_limits.loading.bound,
        )
        if not source.has(Currents) or not rated.any():
            return with_ratings()
        peaks = source.sums(Currents).current_a
        labels = result.labels("line")
        kinds = result.array("line/kind")

        def branch(index: int, peak_a: Floats, time_s: Floats) -> Branch:
            return Branch(
                branch=labels[index],
                kind=kinds[index],
                percent=float(100 * peak_a[index] / feeder_limits.rating_a[index]),
                current_a=float(peak_a[index]),
                time_s=round(float(time_s[index]), 9),
                overload_s=source.length_s(peaks.ticks_over[index]),
                overload_after_start_s=source.length_s(peaks.late_ticks_over[index]),
            )

        judged_a, judged_s = peaks.judged()
        ranked = np.argsort(-judged_a / feeder_limits.rating_a, kind="stable")  # the unrated ones come last
        overloaded = ranked[(judged_a > feeder_limits.current_a)[ranked]]
        means = source.metric(Means)
        held = not means.breaks(source.run, "highest loading") if means else len(overloaded) == 0
        return with_ratings(
            held=held if source.run.judged else None,
            overload_s=source.length_s(peaks.ticks_any_over),
            overload_after_start_s=source.length_s(peaks.late_ticks_any_over),
            overloaded_branches=len(overloaded),
            worst_ever=branch(int(np.nanargmax(peaks.peak / feeder_limits.rating_a)), peaks.peak, peaks.peak_time_s),
            worst=branch(ranked[0], judged_a, judged_s),
            overloads=[branch(index, judged_a, judged_s) for index in overloaded[:_MOST_LISTED]],
            by_branch_percent=(100 * judged_a / feeder_limits.rating_a).tolist(),
        )

    @property
    def _judged_overload_s(self) -> float:
        return self.overload_after_start_s or 0.0

    @property
    def _limit(self) -> str:
        return "its rating" if self.limit_percent == 100 else f"{self.limit_percent:.6g}% of the rating"

    def checks(self, run: RunFacts) -> Iterator[Check]:
        worst = self.worst
        if self.held is not None and not run.on_means and worst:
            place = f"{worst.kind} {worst.branch}"
            yield Check.of(
                loading_limit(self.limit_percent), worst.percent, place, worst.time_s, run, self._judged_overload_s
            )

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        if self.held is False and not run.on_means:
            clauses = [
                f"{each.kind} {each.branch} reached {percent(each.percent)} at {run.when(each.time_s)}"
                + f" (overloaded for {run.duration(each.overload_after_start_s)})" * (len(self.overloads) > 1)
                for each in self.overloads
            ]
            named = first_few(clauses, self.overloaded_branches or 0)
            against = "" if self.limit_percent == 100 else f", above {self._limit},"
            yield f"The feeder was overloaded{against} for {run.part(self._judged_overload_s)}: {named}."

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if run.on_means and self.worst:
            yield "Loading", f"Tick by tick, the highest was {self.worst.words(run)}."
        elif self.held and self.worst:
            which = "rated branch" if self.unrated_branches else "branch"
            yield "Loading", f"No {which} was above {self._limit}; the highest was at {self.worst.words(run)}."
        early_s = round((self.overload_s or 0.0) - self._judged_overload_s, 9)
        if self.worst_ever and early_s:
            peak = f", up to {self.worst_ever.words(run)}" if self.worst_ever.time_s < run.start_up_s else ""
            yield START_UP, f"a branch was above {self._limit} for {run.duration(early_s)}{peak}"
        if self.unchecked:
            yield CAVEATS, self.unchecked

    @property
    def unchecked(self) -> str | None:
        """Return a sentence on the branches that were not checked, or None if all were."""
        return unchecked_branches(self.rated_branches, self.unrated_branches) if self.recorded else NOT_RECORDED

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        if self.held is not None and self.worst:
            cells = {
                "highest loading": self.worst.words(run),
                "time overloaded": run.duration(self._judged_overload_s),
                "branches overloaded": f"{self.overloaded_branches:,} of {self.rated_branches:,} rated",
            }
            yield TableSection(FLOWS, cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        if self.worst:
            yield Measure("highest loading", "%"), self.worst.percent
            yield Measure("time overloaded", "s"), self._judged_overload_s

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        if self.worst:
            yield Panel(
                partial(highest_loading, self.limit_percent),
                "Highest loading",
                plot_title="Highest loading",
                place=Place.FIRST_SHEET,
            )
            yield Panel(
                partial(loading_diagram, self.limit_percent, np.array(self.by_branch_percent)),
                "The feeder by loading",
                "Each branch's highest loading after the start-up, over every tick. Point at its middle to read it.",
            )

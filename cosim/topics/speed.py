"""Compute the metrics of computing: the wall time of the controller and the loop, and the work of the solvers.

An audit compares the fast power-flow solver with the full engine at one tick of the run.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.charts.chart import Chart, level
from cosim.charts.palette import COLOURS
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.sums import Sums, Ticks
from cosim.topics.topic import Metric, Panel, Remark, Source, TableSection
from cosim.topics.wording import counted, seconds

#: Plotly's settings to draw the step times as dots with no line.
_DOTS = {"mode": "markers", "marker": {"size": 3, "color": COLOURS[0]}}


@dataclass(frozen=True)
class Speed(Metric):
    """Report the wall times of the controller's steps in the recorded rows, of the whole loop, and of a mean tick."""

    step_median_s: float
    step_p99_s: float
    step_worst_s: float
    loop_time_s: float
    tick_s: float
    missed_deadlines: int | None  #: of a run in real time
    worst_lateness_s: float | None

    @classmethod
    def of(cls, source: Source) -> Self:
        times = source.result.array("controller/step_time_s")
        attrs = source.result.attrs
        times = times[times > 0] if times.any() else times
        return cls(
            step_median_s=float(np.median(times)),
            step_p99_s=float(np.quantile(times, 0.99)),
            step_worst_s=float(times.max()),
            loop_time_s=attrs["loop_time_s"],
            tick_s=attrs["loop_time_s"] / source.run.ticks,
            missed_deadlines=attrs.get("missed_deadlines"),
            worst_lateness_s=attrs.get("worst_lateness_s"),
        )

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if self.missed_deadlines is not None and not run.kind.on_bus:  # the fieldbus tells of its own
            yield "Real time", f"Of {counted(run.ticks, 'tick')}, {self.missed_deadlines:,} missed deadlines."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        steps = f"{seconds(self.step_median_s)}, {seconds(self.step_p99_s)}"
        worst = f" (worst by {seconds(self.worst_lateness_s)})" if self.worst_lateness_s else ""
        cells = {
            "controller step: median, 99%": steps if run.kind.acts else None,
            "loop": f"{seconds(self.loop_time_s)} ({seconds(self.tick_s)} a tick)",
            "missed deadlines": None if self.missed_deadlines is None else f"{self.missed_deadlines}{worst}",
        }
        yield TableSection("Speed", cells)

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        if run.kind.acts:
            text = "The wall time of the controller's whole step. A dashed line is the length of a tick."
            yield Panel(_step_times, "Step times", text)


def _step_times(run: RunView) -> Chart:
    """Draw the wall time of each step [ms], with a line at its deadline if it has one."""
    time_ms = 1000 * run.result.array("controller/step_time_s")
    trace = run.line("step", run.thin.of(np.where(time_ms > 0, time_ms, np.nan)), COLOURS[0]) | _DOTS
    deadline_s = run.result.deadline_s
    tick_ms = [] if deadline_s is None else [1000 * deadline_s]
    levels = list(map(level, tick_ms))
    return run.over_time([("", [trace])], "controller step [ms]", levels=levels, reaching=tick_ms, type="log")


@dataclass
class _SolveCounts(Sums):
    """Accumulate the number of the controller's steps, and of the linear solves in them."""

    needs = ("controller/solves", "controller/step_time_s")
    table = "solves_"

    steps: float = 0
    solves: float = 0
    most_solves: float = 0

    def add(self, ticks: Ticks) -> None:
        solves = ticks["controller/solves"]
        self.steps += float(np.count_nonzero(ticks["controller/step_time_s"]))
        self.solves += float(solves.sum())
        self.most_solves = float(solves.max(initial=self.most_solves))


@dataclass(frozen=True)
class Solves(Metric):
    """Report the linear solves in a controller step, over the whole run. A settled row's rounds count as one step."""

    sums = (_SolveCounts,)

    mean: float
    most: int

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(_SolveCounts):
            return None
        counts = source.sums(_SolveCounts)
        return cls(counts.solves / counts.steps, int(counts.most_solves)) if counts.solves else None

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        yield TableSection("Speed", {"linear solves a step: mean, most": f"{self.mean:.2f}, {self.most:,}"})


@dataclass(frozen=True)
class Audit(Metric):
    """Report the number of audits, and the largest voltage difference that they found between the two solvers."""

    count: int
    worst_gap_pu: float

    @classmethod
    def of(cls, source: Source) -> Self | None:
        attrs = source.result.attrs
        return cls(attrs["audits"], attrs["audit_gap_pu"]) if attrs["audits"] else None

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        gap = f"{self.worst_gap_pu:.1e} in {self.count} audits"
        yield TableSection("Fast solver against the full one", {"largest gap [p.u.]": gap})

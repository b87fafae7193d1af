"""Compute the metric of state estimation: the voltages that the controller believed, against the true ones.

It applies with few or biased sensors, and covers the ticks after the start-up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cosim.charts.chart import TRUE_MARKER, Chart, axes, level, marks, plain
from cosim.charts.palette import COLOURS
from cosim.charts.scales import limits_near, span_of
from cosim.charts.thinning import SeriesBlock
from cosim.charts.view import RunView
from cosim.topics.run import Extreme, RunFacts
from cosim.topics.sums import Peak, Sums, Ticks, count
from cosim.topics.topic import Aside, Metric, Panel, Remark, Source, TableSection

#: The series of the controller's state estimate: the voltage that it believes each bus to have.
BELIEVED = "bus/v_believed_pu"
#: The label and marker of a believed voltage, by whether its bus has a voltmeter.
_MARKERS = {
    True: ("believed, voltmeter", {"size": 7, "color": COLOURS[0]}),
    False: ("believed, no voltmeter", {"symbol": "circle-open", "size": 8, "color": COLOURS[1], "line": {"width": 2}}),
}


@dataclass
class _BelievedVoltageSums(Sums):
    """Accumulate the largest estimation error [p.u.], and the violations that the estimate did not show."""

    needs = ("bus/v_ac_pu", BELIEVED)
    table = "control_"

    unseen_ticks: float = 0  #: with a bus outside its limits that was believed to be inside, or not known at all
    unseen: Peak = field(default_factory=lambda: Peak(0.0))
    unseen_true_pu: float = np.nan
    unseen_believed_pu: float = np.nan
    belief_gap: Peak = field(default_factory=lambda: Peak(0.0))

    def add(self, ticks: Ticks) -> None:
        judged = ticks.after_start_up
        objective = ticks.scope.objective
        true = judged["bus/v_ac_pu"]
        believed = judged[BELIEVED]
        unseen = judged.outside() & ~judged.outside(BELIEVED)
        self.unseen_ticks += count(unseen)
        excess = np.maximum(true - objective.v_max_pu, objective.v_min_pu - true)
        place = self.unseen.meet(judged, np.where(unseen, excess, 0.0))
        if place:
            self.unseen_true_pu = float(true[place])
            self.unseen_believed_pu = float(believed[place])
        self.belief_gap.meet(judged, np.nan_to_num(abs(believed - true)))


@dataclass(frozen=True)
class Unseen:
    """Hold the worst violation that the controller could not see. `believed_pu` is None if it had no estimate there."""

    bus: int | str
    time_s: float
    true_pu: float
    believed_pu: float | None


@dataclass(frozen=True)
class StateEstimateError(Metric):
    """Report the largest error of the believed voltages, and the time for which they hid a violation."""

    sums = (_BelievedVoltageSums,)

    worst: Extreme
    unseen_violation_s: float
    worst_unseen: Unseen | None

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(_BelievedVoltageSums):
            return None
        sums = source.sums(_BelievedVoltageSums)
        unseen = None
        if sums.unseen_ticks:
            worst = source.extreme(sums.unseen)
            believed = sums.unseen_believed_pu
            unseen = Unseen(worst.bus, worst.time_s, sums.unseen_true_pu, None if np.isnan(believed) else believed)
        return cls(source.extreme(sums.belief_gap), source.length_s(sums.unseen_ticks), unseen)

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        unseen = self.worst_unseen
        if run.kind.acts and unseen:
            believed = "did not know it" if unseen.believed_pu is None else f"believed {unseen.believed_pu:.4f}"
            sentence = (
                f"For {run.duration(self.unseen_violation_s)} the controller could not see a violation: at worst, bus "
                f"{unseen.bus} was at {unseen.true_pu:.4f} p.u. at {run.when(unseen.time_s)}, and it {believed}."
            )
            yield "Sensors", sentence
        if run.kind.acts and self.worst.pu > 0:
            off = f"{self.worst.pu:.2g} p.u. from the true ones ({run.where(self.worst)})"
            yield Aside("Sensors", f"The voltages that the controller believed were up to {off}.")

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        if run.judged and run.kind.acts:
            cells = {
                "worst error [p.u.]": f"{self.worst.pu:.2e} ({run.where(self.worst)})" if self.worst.pu else None,
                "violations that it could not see": run.duration(self.unseen_violation_s),
            }
            yield TableSection("The voltages that the controller believed", cells)

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        measured_series = "bus/v_linear_pu" if run.plant_model == "linear" else "bus/v_ac_pu"
        if run.kind.acts:
            yield Panel(
                lambda view: [
                    _along_feeder(view, measured_series, view.row_near(self.worst.time_s)),
                    _over_time(view, measured_series),
                ],
                "Believed against true voltages",
                "The first chart shows the controller's state estimate along the feeder, at the recorded row nearest "
                "its worst error; a dashed line is a limit. The second shows the largest error over time, among the "
                "buses with a voltmeter and among the rest.",
            )


def _over_time(run: RunView, true: str) -> Chart:
    """Draw the largest error against the series `true`, among the buses with a voltmeter and among the rest."""
    metered = run.result.array("bus/voltmeter")

    def largest(block: SeriesBlock) -> np.ndarray:
        error = abs(block[BELIEVED] - block[true])
        return np.column_stack([np.fmax.reduce(error[:, at], axis=1, initial=np.nan) for at in (metered, ~metered)])

    errors = run.thin.derived([BELIEVED, true], largest).T
    traces = [
        run.line(label, error, colour)
        for label, error, colour in zip(("with a voltmeter", "with none"), errors, COLOURS, strict=False)
        if np.isfinite(error).any()
    ]
    return run.over_time([("", traces)], "largest error [p.u.]", reaching=[0], legend=True)


def _along_feeder(run: RunView, series: str, row: int) -> Chart:
    """Draw the believed voltages and the true `series` in one row, at the buses where they differ most."""
    result = run.result
    true = result.array(series, row)
    believed = result.array(BELIEVED, row)
    buses = run.largest(np.nan_to_num(abs(believed - true)))
    names = np.array([plain(str(bus)) for bus in result.feeder.labels])
    metered = result.array("bus/voltmeter")
    traces = [marks("true", names[buses], true[buses], TRUE_MARKER)]
    for has_one, (label, marker) in _MARKERS.items():
        some = buses[metered[buses] == has_one]
        if len(some):
            traces.append(marks(label, names[some], believed[some], marker))
    frame = axes("bus" if len(buses) == len(true) else f"the {len(buses)} buses furthest off", "voltage [p.u.]")
    frame["xaxis"]["type"] = "category"
    frame["showlegend"] = True
    frame["shapes"] = [level(result.objective.v_min_pu), level(result.objective.v_max_pu)]
    span = span_of(true[buses], believed[buses], limits_near(result.objective, true[buses]))
    return Chart([("", traces)], frame, f"{run.title}: {run.moment(row)}", spans=[span])

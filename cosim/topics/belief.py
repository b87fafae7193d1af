"""With few or biased sensors: the voltages that the controller believed after the start-up, against the true ones."""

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

BELIEVED = "bus/v_believed_pu"
#: By whether the bus has a voltmeter.
_MARKERS = {
    True: ("believed, voltmeter", {"size": 7, "color": COLOURS[0]}),
    False: ("believed, no voltmeter", {"symbol": "circle-open", "size": 8, "color": COLOURS[1], "line": {"width": 2}}),
}


@dataclass
class _BelievedVoltageSums(Sums):
    needs, table = ("bus/v_ac_pu", BELIEVED), "control_"

    unseen_ticks: float = 0  #: with a bus outside its limits that was believed to be inside, or not known at all
    unseen: Peak = field(default_factory=lambda: Peak(0.0))
    unseen_true_pu: float = np.nan
    unseen_believed_pu: float = np.nan
    belief_gap: Peak = field(default_factory=lambda: Peak(0.0))

    def add(self, ticks: Ticks) -> None:
        judged, objective = ticks.after_start_up, ticks.scope.objective
        true, believed = judged["bus/v_ac_pu"], judged[BELIEVED]
        unseen = judged.outside() & ~judged.outside(BELIEVED)
        self.unseen_ticks += count(unseen)
        excess = np.maximum(true - objective.v_max_pu, objective.v_min_pu - true)
        if place := self.unseen.meet(judged, np.where(unseen, excess, 0.0)):
            self.unseen_true_pu, self.unseen_believed_pu = float(true[place]), float(believed[place])
        self.belief_gap.meet(judged, np.nan_to_num(abs(believed - true)))


@dataclass(frozen=True)
class Unseen:
    bus: int | str
    time_s: float
    true_pu: float
    believed_pu: float | None


@dataclass(frozen=True)
class Belief(Metric):
    sums = (_BelievedVoltageSums,)

    worst: Extreme
    unseen_violation_s: float
    worst_unseen: Unseen | None

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(_BelievedVoltageSums):
            return None
        sums, unseen = source.sums(_BelievedVoltageSums), None
        if sums.unseen_ticks:
            worst, believed = source.extreme(sums.unseen), sums.unseen_believed_pu
            unseen = Unseen(worst.bus, worst.time_s, sums.unseen_true_pu, None if np.isnan(believed) else believed)
        return cls(source.extreme(sums.belief_gap), source.length_s(sums.unseen_ticks), unseen)

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if run.kind.acts and (unseen := self.worst_unseen):
            believed = "did not know it" if unseen.believed_pu is None else f"believed {unseen.believed_pu:.4f}"
            sentence = (
                f"For {run.duration(self.unseen_violation_s)} the controller could not see a violation: at worst, bus "
                f"{unseen.bus} stood at {unseen.true_pu:.4f} p.u. at {run.when(unseen.time_s)}, and it {believed}."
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
        read = "bus/v_linear_pu" if run.plant_model == "linear" else "bus/v_ac_pu"  # by the voltmeters
        if run.kind.acts:
            yield Panel(
                lambda view: [_along_feeder(view, read, view.row_near(self.worst.time_s)), _over_time(view, read)],
                "Believed against true voltages",
                "First along the feeder, at the recorded row nearest the controller's worst error; a dashed line is a "
                "limit. Then the largest error over time, among the buses with a voltmeter and among the rest.",
            )


def _over_time(run: RunView, true: str) -> Chart:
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
    """At the buses where believed and true voltages differ most."""
    result = run.result
    true, believed = result.array(series, row), result.array(BELIEVED, row)
    buses = run.largest(np.nan_to_num(abs(believed - true)))
    names, metered = np.array([plain(str(bus)) for bus in result.feeder.labels]), result.array("bus/voltmeter")
    traces = [marks("true", names[buses], true[buses], TRUE_MARKER)]
    for has_one, (label, marker) in _MARKERS.items():
        if len(some := buses[metered[buses] == has_one]):
            traces.append(marks(label, names[some], believed[some], marker))
    frame = axes("bus" if len(buses) == len(true) else f"the {len(buses)} buses furthest off", "voltage [p.u.]")
    frame["xaxis"]["type"] = "category"
    frame["showlegend"] = True
    frame["shapes"] = [level(result.objective.v_min_pu), level(result.objective.v_max_pu)]
    span = span_of(true[buses], believed[buses], limits_near(result.objective, true[buses]))
    return Chart([("", traces)], frame, f"{run.title}: {run.moment(row)}", spans=[span])

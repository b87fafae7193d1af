"""What the controller believed, against the truth: its lines, and the voltages that it could not read."""

import numpy as np

from cosim.analysis.control import estimated_lines
from cosim.analysis.thinning import Block
from cosim.archive.reader import Archive
from cosim.report.charts import Chart, Trace, axes, level, plain
from cosim.report.control_words import has_belief
from cosim.report.model_words import distinct_models
from cosim.report.palette import COLOURS, MODEL_COLOURS
from cosim.report.run_view import RunView
from cosim.report.scales import limits_near, span_of

_BELIEVED = "bus/v_believed_pu"
_MOST_MARKS = 60  # buses or lines along an axis
_PARTS = {"r": "resistance", "x": "reactance"}
_TRUE_MARKER = {"symbol": "line-ew-open", "size": 14, "color": "#000", "line": {"width": 2}}
_RATED_MARKER = {"symbol": "circle-open", "size": 8, "color": MODEL_COLOURS["rated"]}
_ESTIMATED_MARKER = {"size": 6, "color": MODEL_COLOURS["estimated"]}
#: By whether the bus has a voltmeter.
_BELIEVED_MARKERS = {
    True: ("believed, voltmeter", {"size": 7, "color": COLOURS[0]}),
    False: ("believed, no voltmeter", {"symbol": "circle-open", "size": 8, "color": COLOURS[1], "line": {"width": 2}}),
}


def impedances(run: RunView) -> list[Chart]:
    """Of a run that estimated its lines."""
    if run.result.is_unbalanced or "estimated" not in distinct_models(run.summary["gap"]):
        return []
    return [_line_chart(run.result, part, _most_marks(run), run.title) for part in _PARTS]


def believed_voltages(run: RunView) -> list[Chart]:
    """Along the feeder when the belief was furthest off, and the error over time."""
    if not has_belief(run.summary):
        return []
    errors = run.thin.derived([_BELIEVED, _true_voltages(run.result)], lambda block: _errors(run.result, block))
    traces = [
        run.line(label, error, colour)
        for label, error, colour in zip(("with a voltmeter", "with none"), errors.T, COLOURS, strict=False)
        if np.isfinite(error).any()
    ]
    return [_believed_profile(run), run.over_time([("", traces)], "largest error [p.u.]", reaching=[0], legend=True)]


def _most_marks(run: RunView) -> int:
    return min(run.points // 4, _MOST_MARKS)


def _line_chart(result: Archive, part: str, most: int, caption: str) -> Chart:
    """The true, rated and estimated "r" or "x" in the last row, of the `most` lines whose estimate is furthest off."""
    true, estimate = result.array(f"line/{part}_ohm"), estimated_lines(result)[part]
    closed = np.flatnonzero(result.array("line/closed", -1) & (true != 0))
    lines = closed[_largest(abs(estimate - true)[closed], most)]
    names = np.array(result.labels("line"))[lines]
    traces = [
        _marks("true", names, true[lines], _TRUE_MARKER),
        _marks("rated", names, result.array(f"line/{part}_rated_ohm")[lines], _RATED_MARKER),
        _marks("estimated", names, estimate[lines], _ESTIMATED_MARKER),
    ]
    along = "line" if len(lines) == len(closed) else f"the {len(lines)} lines with the largest error"
    frame = axes(along, f"{_PARTS[part]} [Ω]")
    frame["xaxis"] |= {"type": "category", "tickangle": -90}
    frame["showlegend"] = True
    return Chart([("", traces)], frame, caption, spans=[span_of(0.0, *(trace["y"] for trace in traces))])


def _true_voltages(result: Archive) -> str:
    """The series that the voltmeters read."""
    return "bus/v_linear_pu" if result.attrs["plant_model"] == "linear" else "bus/v_ac_pu"


def _errors(result: Archive, block: Block) -> np.ndarray:
    """Each row's largest error of a believed voltage: among the buses with a voltmeter, and among the rest."""
    error, metered = abs(block[_BELIEVED] - block[_true_voltages(result)]), result.array("bus/voltmeter")
    return np.column_stack([np.fmax.reduce(error[:, buses], axis=1, initial=np.nan) for buses in (metered, ~metered)])


def _believed_profile(run: RunView) -> Chart:
    """Believed and true voltages, at the buses where they differ most."""
    result, row = run.result, run.row_near(run.summary["belief"]["worst_time_s"])
    true, believed = result.array(_true_voltages(result), row), result.array(_BELIEVED, row)
    buses = _largest(np.nan_to_num(abs(believed - true)), _most_marks(run))
    names, metered = np.array([plain(str(bus)) for bus in result.feeder.labels]), result.array("bus/voltmeter")
    traces = [_marks("true", names[buses], true[buses], _TRUE_MARKER)]
    for has_one, (label, marker) in _BELIEVED_MARKERS.items():
        if len(some := buses[metered[buses] == has_one]):
            traces.append(_marks(label, names[some], believed[some], marker))
    frame = axes("bus" if len(buses) == len(true) else f"the {len(buses)} buses furthest off", "voltage [p.u.]")
    frame["xaxis"]["type"] = "category"
    frame["showlegend"] = True
    frame["shapes"] = [level(result.objective.v_min_pu), level(result.objective.v_max_pu)]
    span = span_of(true[buses], believed[buses], limits_near(result.objective, true[buses]))
    return Chart([("", traces)], frame, f"{run.title}: {run.moment(row)}", spans=[span])


def _largest(values: np.ndarray, most: int) -> np.ndarray:
    """Their positions, in order."""
    return np.sort(np.argsort(-values, kind="stable")[:most])


def _marks(name: str, places: np.ndarray, values: np.ndarray, marker: Trace) -> Trace:
    return {"x": places.tolist(), "y": values, "name": name, "mode": "markers", "marker": marker}

"""What the controller believed, against the truth: its lines, and the voltages that it could not read."""

import numpy as np

from cosim.analysis.control import estimated_lines
from cosim.analysis.thinning import Block
from cosim.archive.reader import Archive
from cosim.report.charts import Chart, Trace, axes, level, plain
from cosim.report.palette import COLOURS, MODEL_COLOURS

BELIEVED = "bus/v_believed_pu"

_PARTS = {"r": "resistance", "x": "reactance"}
_TRUE_MARKER = {"symbol": "line-ew-open", "size": 14, "color": "#000", "line": {"width": 2}}
_RATED_MARKER = {"symbol": "circle-open", "size": 8, "color": MODEL_COLOURS["rated"]}
_ESTIMATED_MARKER = {"size": 6, "color": MODEL_COLOURS["estimated"]}
#: By whether the bus has a voltmeter.
_BELIEVED_MARKERS = {
    True: ("believed, voltmeter", {"size": 7, "color": COLOURS[0]}),
    False: ("believed, no voltmeter", {"symbol": "circle-open", "size": 8, "color": COLOURS[1], "line": {"width": 2}}),
}


def line_chart(result: Archive, part: str, most: int, caption: str) -> Chart:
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
    frame["xaxis"]["type"] = "category"
    return Chart([("", traces)], frame, caption)


def true_voltages(result: Archive) -> str:
    """The series that the voltmeters read."""
    return "bus/v_linear_pu" if result.attrs["plant_model"] == "linear" else "bus/v_ac_pu"


def belief_errors(result: Archive, block: Block) -> np.ndarray:
    """Each row's largest error of a believed voltage: among the buses with a voltmeter, and among the rest."""
    error, metered = abs(block[BELIEVED] - block[true_voltages(result)]), result.array("bus/voltmeter")
    return np.column_stack([np.fmax.reduce(error[:, buses], axis=1, initial=np.nan) for buses in (metered, ~metered)])


def believed_profile(result: Archive, time_s: float, most: int, caption: str) -> Chart:
    """Believed and true voltages in the row nearest to a time, at the `most` buses where they differ most."""
    times = result.array("time_s")
    row = int(abs(times - time_s).argmin())
    true, believed = result.array(true_voltages(result), row), result.array(BELIEVED, row)
    buses = _largest(np.nan_to_num(abs(believed - true)), most)
    names, metered = np.array([plain(str(bus)) for bus in result.feeder.labels]), result.array("bus/voltmeter")
    traces = [_marks("true", names[buses], true[buses], _TRUE_MARKER)]
    for has_one, (label, marker) in _BELIEVED_MARKERS.items():
        if len(some := buses[metered[buses] == has_one]):
            traces.append(_marks(label, names[some], believed[some], marker))
    frame = axes("bus" if len(buses) == len(true) else f"the {len(buses)} buses furthest off", "voltage [p.u.]")
    frame["xaxis"]["type"] = "category"
    reach = 0.01  # [p.u.] a limit further than this from every bus would only squeeze the marks
    limits = (result.objective.v_min_pu, result.objective.v_max_pu)
    frame["shapes"] = [level(limit) for limit in limits if (abs(true[buses] - limit) < reach).any()]
    return Chart([("", traces)], frame, f"{caption}: {result.calendar.moment(times[row])}")


def _largest(values: np.ndarray, most: int) -> np.ndarray:
    """Their positions, in order."""
    return np.sort(np.argsort(-values, kind="stable")[:most])


def _marks(name: str, places: np.ndarray, values: np.ndarray, marker: Trace) -> Trace:
    return {"x": places.tolist(), "y": values, "name": name, "mode": "markers", "marker": marker}

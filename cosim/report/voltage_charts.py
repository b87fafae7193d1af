"""A run's voltages over time: against the limits, and the linear model against AC."""

import numpy as np

from cosim.analysis.thinning import Block, Thinned
from cosim.archive.layout import LINEAR_VOLTAGES, UNBALANCE
from cosim.report.charts import Chart, Trace, colour_bar, level, plain
from cosim.report.model_words import MODEL_NAMES, distinct_models
from cosim.report.palette import AC_COLOUR, COLOURS, DIVERGING, MODEL_COLOURS
from cosim.report.run_view import RunView, spread

_AC = "bus/v_ac_pu"
_MOST_BUSES, _MOST_MAP_ROWS = 40, 100
_LEAST_GAP_PU = 1e-9  # a colour scale needs some width


def extremes(run: RunView) -> Chart:
    low, high = run.thin.voltage_range().T
    traces = [run.line("highest", high, COLOURS[1]), run.line("lowest", low, COLOURS[0])]
    limits = run.result.objective.v_min_pu, run.result.objective.v_max_pu
    return run.over_time([("", traces)], "AC voltage [p.u.]", levels=list(map(level, limits)), reaching=limits)


def unbalance(run: RunView) -> Chart | None:
    if UNBALANCE not in run.result.series:
        return None
    highest = run.thin.derived([UNBALANCE], lambda block: np.fmax.reduce(block[UNBALANCE], axis=1))
    return run.over_time([("", [run.line("highest", highest, COLOURS[3])])], "unbalance factor [%]", reaching=[0])


def bus_voltages(run: RunView) -> Chart:
    """AC and each linear model, with a menu of buses."""
    labels, objective = run.result.feeder.labels, run.result.objective
    first, *others = spread(len(labels), _MOST_BUSES, run.notable)
    buses = [first, *sorted(others)]
    ac = run.thin.columns(_AC, buses)
    linear = {model: run.thin.columns(LINEAR_VOLTAGES[model], buses) for model in distinct_models(run.summary["gap"])}

    def traces(at: int) -> list[Trace]:
        models = [_model_line(run, model, values[:, at], "linear, ") for model, values in linear.items()]
        return [run.line("AC", ac[:, at], AC_COLOUR, width=2.2), *models]

    choices = [(str(labels[bus]), traces(at)) for at, bus in enumerate(buses)]
    limits = [level(objective.v_min_pu), level(objective.v_max_pu)]
    return run.over_time(choices, "voltage [p.u.]", menu="Bus", levels=limits)


def largest_gaps(run: RunView) -> Chart:
    def largest(name: str) -> np.ndarray:
        return run.thin.derived([name, _AC], lambda block: np.fmax.reduce(abs(block[name] - block[_AC]), axis=1))

    models = distinct_models(run.summary["gap"])
    traces = [_model_line(run, model, largest(LINEAR_VOLTAGES[model])) for model in models]
    return run.over_time([("", traces)], "gap [p.u.]", reaching=[0], legend=True)


def _model_line(run: RunView, model: str, values: np.ndarray, prefix: str = "") -> Trace:
    dash = "dot" if model == "rated" else "solid"  # it often lies on the true lines' curve
    return run.line(prefix + MODEL_NAMES[model], values, MODEL_COLOURS[model], dash=dash)


def gap_map(run: RunView) -> Chart:
    """Each cell holds the gap of the largest size among its buses and times."""
    labels = run.result.feeder.labels
    starts = np.arange(0, len(labels), -(-len(labels) // _MOST_MAP_ROWS))

    def largest(block: Block) -> np.ndarray:
        gap = block["bus/v_linear_pu"] - block[_AC]
        high, low = np.fmax.reduceat(gap, starts, axis=1), np.fmin.reduceat(gap, starts, axis=1)
        return np.where(high >= -low, high, low)

    thin = Thinned(run.result, max(run.points // 2, 4))
    times, first = np.unique(run.clock.places(thin.time_s), return_index=True)
    gaps = thin.derived(["bus/v_linear_pu", _AC], largest)
    reach = float(np.fmax.reduce(abs(gaps[thin.first_point :]), axis=None, initial=_LEAST_GAP_PU))
    trace = {
        "type": "heatmap",
        "x": times,
        "y": [plain(str(labels[bus])) for bus in starts],
        "z": gaps[first].T,
        "colorscale": DIVERGING,
        "zmin": -reach,
        "zmax": reach,
        "colorbar": colour_bar("linear − AC [p.u.]"),
        "hovertemplate": "bus %{y}, %{x}: %{z:.5f} p.u.<extra></extra>",
    }
    title = "bus" if len(starts) == len(labels) else f"buses, in groups of {starts[1]}"
    frame = run.time_frame(title, type="category", nticks=12)
    for shape in frame["shapes"]:
        shape["layer"] = "above"
    return Chart([("", [trace])], frame, run.title, clock=run.clock.identity)

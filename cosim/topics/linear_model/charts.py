"""Draw the charts of the linear model (LinDistFlow) against the AC power flow, over time."""

from functools import partial

import numpy as np

from cosim.archive.layout import LINEAR_VOLTAGES
from cosim.charts.chart import Chart, Trace, colour_bar, level, plain
from cosim.charts.palette import AC_COLOUR, DIVERGING, MODEL_COLOURS
from cosim.charts.thinning import SeriesBlock, Thinned
from cosim.charts.view import RunView, spread
from cosim.topics.linear_model.profile_chart import voltage_profile
from cosim.topics.topic import Panel, Place

#: The linear model is evaluated with three sets of line impedances. These are their names for the reader.
MODEL_NAMES = {"linear": "true lines", "rated": "rated lines", "estimated": "estimated lines"}

#: The series of the AC voltages.
_AC = "bus/v_ac_pu"
#: The menu has at most this many buses, to keep the page small.
_MOST_BUSES = 40
#: The heat map has at most this many rows. On a larger feeder each row stands for a group of buses.
_MOST_MAP_ROWS = 100
#: The colour scale reaches at least this far from zero [p.u.], since it needs some width.
_LEAST_GAP_PU = 1e-9


def panels(models: list[str], place: Place) -> list[Panel]:
    """Return the report's panels for `models`, which are keys of `MODEL_NAMES`. The first stands at `place`."""
    return [
        Panel(
            partial(bus_voltages, models),
            "Linear against AC voltage",
            "It opens at the bus with the worst gap. With the true lines, the linear model differs from AC by "
            "linearisation alone. The rated lines are those that the controller was told, and the estimated ones those "
            "that it held before each measurement. A red dashed line is a limit.",
            plot_title="Linear against AC voltage at bus {choice}",
            place=place,
        ),
        Panel(
            voltage_profile,
            "Voltage along the feeder",
            "AC, and the linear model with the true lines, at the moment of the worst voltage after the start-up; of "
            "runs side by side, the worst of any. A dot is a bus at which the limits apply, and a red dashed line is a "
            "limit. Of a large feeder, the trunks are drawn.",
        ),
        Panel(
            gap_map,
            "Where and when the linear model is wrong",
            "With the true lines. Red reads too high; a blank is a dead bus.",
        ),
    ]


def bus_voltages(models: list[str], run: RunView) -> Chart:
    """Draw one bus's voltage over time, on AC and by each of the `models`, with a menu of buses."""
    labels = run.result.feeder.labels
    objective = run.result.objective
    first, *others = spread(len(labels), _MOST_BUSES, run.notable)
    buses = [first, *sorted(others)]
    ac = run.thin.columns(_AC, buses)
    linear = {model: run.thin.columns(LINEAR_VOLTAGES[model], buses) for model in models}

    def traces(at: int) -> list[Trace]:
        lines = [_model_line(run, model, values[:, at]) for model, values in linear.items()]
        return [run.line("AC", ac[:, at], AC_COLOUR, width=2.2), *lines]

    choices = [(str(labels[bus]), traces(at)) for at, bus in enumerate(buses)]
    limits = [level(objective.v_min_pu), level(objective.v_max_pu)]
    return run.over_time(choices, "voltage [p.u.]", menu="Bus", levels=limits)


def _model_line(run: RunView, model: str, values: np.ndarray) -> Trace:
    dash = "dot" if model == "rated" else "solid"  # it often lies on the true lines' curve
    return run.line(f"linear, {MODEL_NAMES[model]}", values, MODEL_COLOURS[model], dash=dash)


def gap_map(run: RunView) -> Chart:
    """Draw linear minus AC voltage as a heat map. Each cell shows the largest gap among its buses and times."""
    labels = run.result.feeder.labels
    starts = np.arange(0, len(labels), -(-len(labels) // _MOST_MAP_ROWS))

    def largest(block: SeriesBlock) -> np.ndarray:
        gap = block["bus/v_linear_pu"] - block[_AC]
        high = np.fmax.reduceat(gap, starts, axis=1)
        low = np.fmin.reduceat(gap, starts, axis=1)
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

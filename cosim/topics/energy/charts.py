"""Draw the charts of power and energy: the feeder's totals and each unit over time, and a map of who was curtailed."""

from functools import partial

import numpy as np

from cosim.archive.layout import UNCONTROLLED
from cosim.charts.chart import Chart, colour_bar, plain
from cosim.charts.palette import AVAILABLE_COLOUR, COLOURS, LIMIT_COLOUR, RISING
from cosim.charts.view import RunView, spread
from cosim.topics.run import RunFacts
from cosim.topics.topic import Panel
from grid_models.arrays import Floats

#: The menu of the setpoints' chart has at most this many units, to keep the page small.
_MOST_UNITS = 12
#: Up to this many of them are chosen because they had an outage.
_MOST_OUT = 3
#: This many of the units that lost most are drawn, however large the feeder is.
_MOST_KEPT = 20
#: With more units than this on the map, only the worst gets a label.
_MOST_LABELLED_UNITS = 12
#: What is drawn of each unit: a label, its series, its colour and its line.
_OF_A_UNIT = (
    ("available P", "der/available_kw", AVAILABLE_COLOUR, {"width": 3}),
    ("P reference", "reference/p_kw", COLOURS[5], {"width": 4}),
    ("P setpoint", "der/setpoint_kw", COLOURS[6], {"width": 1, "dash": "dot"}),
    ("P delivered", "der/p_kw", COLOURS[0], {"width": 1.2}),
    ("Q reference", "reference/q_kvar", COLOURS[4], {"width": 4}),
    ("Q delivered", "der/q_kvar", COLOURS[1], {"width": 1.2}),
)


def panels(run: RunFacts) -> list[Panel]:
    """Return the report's panels on power and stored energy."""
    return [
        Panel(
            total_power,
            "Total power",
            "Available and delivered are of PV and wind, so the gap between them is the curtailment. The exchange is "
            "through the substations, and positive for import.",
        ),
        Panel(
            partial(setpoints, central=run.kind.is_central),
            "Setpoints",
            "A reference is the best setpoints by the controller's own linear model, given the true voltages. On AC it "
            "shares that model's error; the verdict gives the distance from the true AC optimum.",
        ),
        Panel(batteries, "Battery energy"),
    ]


def total_power(run: RunView) -> Chart:
    """Draw the active powers of the whole feeder over time, with the reactive powers on a menu."""
    result = run.result
    objective = run.result.objective
    storage = run.result.storage

    def total(name: str, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        return run.thin.derived([name], lambda block: block[name][:, columns].sum(axis=1))

    active = []
    reactive = []
    if result.is_generator.any():
        active.append(run.line("available", total("der/available_kw", result.is_generator), AVAILABLE_COLOUR, width=3))
        active.append(run.line("delivered", total("der/p_kw", result.is_generator), COLOURS[0]))
    if storage.any():
        active.append(run.line("from storage", total("der/p_kw", storage), COLOURS[3]))
    if result.is_load.any():
        active.append(run.line("load units", -total("der/p_kw", result.is_load), COLOURS[1]))
    if UNCONTROLLED in result.series:
        active.append(run.line("uncontrolled", total(UNCONTROLLED), COLOURS[4]))
    elif result.feeder.fixed_p.sum():
        fixed_kw = result.feeder.fixed_p.sum() * result.feeder.base_kw
        active.append(run.line("uncontrolled", np.full(len(run.times), fixed_kw), COLOURS[4]))
    if len(storage):
        reactive.append(run.line("delivered", total("der/q_kvar"), COLOURS[0]))
    for traces, unit in ((active, "kw"), (reactive, "kvar")):
        traces.append(run.line("load", total(f"bus/load_{unit}"), COLOURS[6]))
        if f"grid/source_{unit}" in result.series:
            traces.append(run.line("exchange", run.thin.of(result.array(f"grid/source_{unit}")), COLOURS[2]))

    for name, sign, limit_kw in (("export", -1, objective.max_export_kw), ("import", 1, objective.max_import_kw)):
        if limit_kw is not None:  # as a curve, so that it goes with its choice of the menu
            limit = np.full(len(run.times), sign * limit_kw)
            active.append(run.line(f"{name} limit", limit, LIMIT_COLOUR, width=1, dash="dash"))
    choices = [("active [kW]", active), ("reactive [kvar]", reactive)]
    return run.over_time(choices, "power [kW, kvar]", menu="Power", reaching=[0])


def dimmed_power(run: RunView) -> Chart:
    """Draw what the units of `type: load` wanted together, what they drew, and the least that they could have."""

    def drawn(name: str) -> np.ndarray:
        return run.thin.derived([name], lambda block: -block[name][:, run.result.is_load].sum(axis=1))

    curves = [
        run.line("wanted", drawn("der/p_min_kw"), AVAILABLE_COLOUR, width=3),
        run.line("drawn", drawn("der/p_kw"), COLOURS[0]),
        run.line("at their floors", drawn("der/p_max_kw"), COLOURS[6], width=1, dash="dot"),
    ]
    return run.over_time([("loads", curves)], "power [kW]", reaching=[0])


def loss_diagram(percent: Floats, run: RunView, *, loss: str = "curtailed") -> Chart:
    """Draw the feeder with a mark for the share of its energy that each unit lost.

    `percent` has that share for each unit, or NaN for one that had nothing to lose. `loss` labels the colour bar.
    """
    result = run.result
    names = run.result.labels("der")
    point = run.drawing.point[run.result.unit_positions]
    ranked = np.argsort(-percent, kind="stable")[: np.isfinite(percent).sum()]
    diagram = run.diagram(point[ranked[:_MOST_KEPT]])
    branches = diagram.branches(result.array("line/closed", 0), {"color": "#999", "width": 1.2})
    worst_at_bus = np.sort(np.unique(point[ranked], return_index=True)[1])
    drawn = [unit for unit in ranked[worst_at_bus][::-1] if point[unit] in diagram.shown]  # the worst last: on top
    labelled = drawn if len(drawn) <= _MOST_LABELLED_UNITS else drawn[-1:]
    units = {
        "x": diagram.x[point[drawn]],
        "y": diagram.y[point[drawn]],
        "mode": "markers+text",
        "text": [f"{percent[unit]:.1f}%" if unit in labelled else "" for unit in drawn],
        "textposition": "bottom center",
        "hovertext": [f"{plain(names[unit])}: {percent[unit]:.2f}%" for unit in drawn],
        "hoverinfo": "text",
        "marker": {
            "symbol": "diamond",
            "size": 13 if diagram.few else 8,
            "color": percent[drawn],
            "colorscale": RISING,
            "cmin": 0,
            "cmax": percent[ranked[0]],
            "colorbar": colour_bar(f"{loss} [%]"),
            "line": {"color": "#444", "width": 1 if diagram.few else 0.4},
        },
    }
    return diagram.chart([branches, diagram.dots(6, "#777"), units], run.title)


def batteries(run: RunView) -> Chart | None:
    """Draw the batteries' stored energy over time, or return None if there is no battery."""
    units = np.flatnonzero(run.result.storage)
    return run.curves_of("der/energy_kwh", units, "stored energy [kWh]") if len(units) else None


def setpoints(run: RunView, *, central: bool) -> Chart | None:
    """Draw one unit's powers over time, with a menu of units that begins with those that had an outage.

    The reference is drawn too if the controller is `central`.
    """
    names = run.result.labels("der")
    if not names:
        return None
    events = {label for _, label in run.events}
    units = spread(
        len(names), _MOST_UNITS, [at for at, name in enumerate(names) if f"{name} out" in events][:_MOST_OUT]
    )
    aims = central and run.result.has_reference_in_each_row
    curves = [
        (label, run.thin.columns(series, units), colour, style)
        for label, series, colour, style in _OF_A_UNIT
        if not series.startswith("reference") or aims
    ]
    choices = [
        (names[unit], [run.line(label, values[:, at], colour, **style) for label, values, colour, style in curves])
        for at, unit in enumerate(units)
    ]
    return run.over_time(choices, "power [kW, kvar]", menu="Unit")

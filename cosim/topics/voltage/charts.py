"""Draw the charts of voltage: its extremes over time, and the feeder with each bus coloured by its voltage."""

from functools import partial

import numpy as np

from cosim.charts.chart import Chart, Trace, colour_bar, level
from cosim.charts.diagram import Diagram
from cosim.charts.palette import COLOURS, DIVERGING
from cosim.charts.view import RunView
from cosim.topics.topic import Panel, Place

#: At most this many switch states are drawn, to keep the page small.
_MOST_TOPOLOGIES = 3
# These are Plotly's numbers for its marker symbols.
_CIRCLE = 0
_SQUARE = 1
_DIAMOND = 2


def extremes(run: RunView) -> Chart:
    """Draw the highest and the lowest voltage over time, with both limits."""
    low, high = run.thin.voltage_range().T
    traces = [run.line("highest", high, COLOURS[1]), run.line("lowest", low, COLOURS[0])]
    limits = run.result.objective.v_min_pu, run.result.objective.v_max_pu
    return run.over_time([("", traces)], "AC voltage [p.u.]", levels=list(map(level, limits)), reaching=limits)


def _extreme(run: RunView, *, highest: bool) -> Chart:
    """Draw the highest or the lowest voltage over time, with its limit."""
    (low, high) = run.thin.voltage_range().T
    objective = run.result.objective
    name, values, limit = ("highest", high, objective.v_max_pu) if highest else ("lowest", low, objective.v_min_pu)
    traces = [run.line(name, values, COLOURS[0])]
    return run.over_time([("", traces)], "AC voltage [p.u.]", levels=[level(limit)], reaching=[limit])


def voltage_diagrams(run: RunView) -> list[Chart]:
    """Draw the feeder before the first switching and after each, or with no switching at its worst moment."""
    result = run.result
    switching_s = result.array("event/time_s")[result.array("event/type") == "reconfigure"]
    switched = np.unique(np.searchsorted(result.array("time_s"), switching_s - 1e-9)).tolist()
    moments = {run.worst_row: "at its worst"}
    starts = [row for row in switched if 0 < row < result.rows]
    if starts:
        first, *later = (row - 1 for row in [*starts, result.rows][:_MOST_TOPOLOGIES])
        moments = {first: "before switching"} | dict.fromkeys(later, "after switching")
    diagram = run.diagram(run.drawing.point[run.notable])
    captions = {row: f"{run.title}: {moment}, {run.moment(row)}" for row, moment in moments.items()}
    return [diagram.chart(_branches(run, row, diagram) + _buses(run, row, diagram), captions[row]) for row in moments]


def _branches(run: RunView, row: int, diagram: Diagram) -> list[Trace]:
    """Return the traces of the branches in one row: closed as at the start, newly closed, and newly opened."""
    closed = run.result.array("line/closed", row)
    at_first = run.result.array("line/closed", 0)
    return [
        diagram.branches(closed & at_first, {"color": "#777", "width": 1.2}),
        diagram.branches(closed & ~at_first, {"color": COLOURS[2], "width": 3}),
        diagram.branches(~closed & at_first, {"color": COLOURS[1], "dash": "dot"}),
    ]


def _buses(run: RunView, row: int, diagram: Diagram) -> list[Trace]:
    """Return the traces of the buses in one row: the energised ones by their voltage, and then the dead ones."""
    result = run.result
    feeder = run.drawing.feeder
    shown = diagram.shown
    voltage = run.drawing.voltages(result.array("bus/v_ac_pu", row))
    size = 13 if diagram.few else 5
    live = shown[np.isfinite(voltage[shown])]
    dead = shown[np.isnan(voltage[shown])]
    has_unit = np.isin(live, run.drawing.point[result.unit_positions])
    by_voltage = {
        "symbol": np.select([feeder.source[live], has_unit], [_SQUARE, _DIAMOND], _CIRCLE).tolist(),
        "color": voltage[live],
        "colorscale": DIVERGING,
        "cmin": result.objective.v_min_pu,
        "cmax": result.objective.v_max_pu,
        "colorbar": colour_bar("AC voltage [p.u.]"),
        "line": {"color": "#444", "width": 1 if diagram.few else 0.3},
        "size": size,
    }
    return [
        diagram.buses(live, by_voltage, ": %{marker.color:.4f} p.u."),
        diagram.buses(dead, {"color": "#000", "symbol": "x", "size": size}, ": dead"),
    ]


#: The report's panels on the voltage.
PANELS = [
    Panel(partial(_extreme, highest=True), "Highest voltage", plot_title="Highest voltage", place=Place.FIRST_SHEET),
    Panel(partial(_extreme, highest=False), "Lowest voltage", plot_title="Lowest voltage", place=Place.FIRST_SHEET),
    Panel(
        voltage_diagrams,
        "The feeder by voltage",
        "The colours end at the limits; point at a bus for its voltage. "
        "Of several phases, the one furthest from 1 p.u. is shown. "
        "A square is a substation and a diamond has a unit. A green line was closed by an event, a dotted one opened. "
        "Of a large feeder, the trunks are drawn, and the paths to its extremes.",
    ),
]

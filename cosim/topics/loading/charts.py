"""Draw the charts of loading: the highest over time, and the feeder with each branch coloured by its own peak."""

import numpy as np

from cosim.charts.chart import Chart, Trace, level, plain
from cosim.charts.palette import COLOURS, LIMIT_COLOUR
from cosim.charts.view import RunView
from cosim.scenario.terms.tolerances import FLOW_MARGIN
from cosim.topics.wording import percent
from grid_models.arrays import Flags, Floats

#: This many of the most loaded branches are drawn, however large the feeder is.
_MOST_KEPT = 20
#: Only this many overloads get a label, so that the labels stay legible.
_MOST_LABELLED_OVERLOADS = 5


def highest_loading(limit: float, run: RunView) -> Chart:
    """Draw the highest loading of any rated branch over time, with the `limit` [%]."""
    rating_a = run.result.array("line/rating_a")
    highest = run.thin.derived(["line/current_a"], lambda block: np.nanmax(block["line/current_a"] / rating_a, axis=1))
    traces = [run.line("highest", 100 * highest, COLOURS[0])]
    return run.over_time([("", traces)], "loading [%]", levels=[level(limit)], reaching=[0, limit])


def loading_diagram(limit: float, loading: Floats, run: RunView) -> Chart:
    """Draw the feeder by each branch's peak `loading` [%], in classes that follow from the `limit` [%]."""
    result = run.result
    ends = run.drawing.ends
    ranked = np.argsort(-loading, kind="stable")
    diagram = run.diagram(ends[ranked[:_MOST_KEPT]].ravel())
    drawn = diagram.drawn & (result.array("line/closed", 0) | result.array("line/closed", -1) | (loading > 100))
    overloaded = loading > limit * (1 + FLOW_MARGIN)
    buses = diagram.dots(7, "#444") | {"showlegend": False}
    lines = [
        diagram.branches(drawn & chosen, style) | {"name": name}
        for name, chosen, style in _classes(loading, overloaded, limit)
        if (drawn & chosen).any()
    ]
    rated = ranked[(drawn & np.isfinite(loading))[ranked]]
    labels = result.labels("line")
    kinds = result.array("line/kind")
    middles = {
        "x": diagram.x[ends[rated]].mean(axis=1),
        "y": diagram.y[ends[rated]].mean(axis=1),
        "hovertext": [f"{kinds[k]} {plain(labels[k])}: {percent(loading[k])}" for k in rated],
        "text": [
            percent(loading[k]) if overloaded[k] and rank < _MOST_LABELLED_OVERLOADS else ""
            for rank, k in enumerate(rated)
        ],
        "mode": "markers+text",
        "textposition": "bottom center",
        "textfont": {"color": LIMIT_COLOUR},
        # An overload gets a dot, since on a map a service with no coordinates has no length.
        "marker": {"size": 10, "color": LIMIT_COLOUR, "opacity": overloaded[rated].astype(float)},
        "hoverinfo": "text",
        "showlegend": False,
    }
    return diagram.chart([*lines, buses, middles], run.title, legend=True)


def _classes(loading: Floats, overloaded: Flags, limit: float) -> list[tuple[str, Flags, Trace]]:
    """Return each class's name, branches and line style. Lines thicken with loading, so colour is not the only sign."""
    low = 0.5 * limit
    high = 0.8 * limit
    return [
        ("no rating", np.isnan(loading), {"color": "#b0b0b0", "width": 1, "dash": "dot"}),
        (f"under {low:.4g}%", loading < low, {"color": COLOURS[5], "width": 1.5}),
        (f"{low:.4g} to {high:.4g}%", (loading >= low) & (loading < high), {"color": COLOURS[0], "width": 2.5}),
        (f"{high:.4g} to {limit:.4g}%", (loading >= high) & ~overloaded, {"color": COLOURS[4], "width": 3.5}),
        ("overloaded", overloaded, {"color": LIMIT_COLOUR, "width": 5}),
    ]

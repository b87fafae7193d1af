"""The feeder, with each branch coloured by its highest loading."""

import numpy as np

from cosim.analysis.diagram import segments
from cosim.analysis.loading import flow_totals, settled
from cosim.archive.flow_totals import loading_limit
from cosim.report.charts import Chart, Trace, bus_labels, plain
from cosim.report.loading_words import percent
from cosim.report.palette import COLOURS, LIMIT_COLOUR
from cosim.report.run_view import RunView
from grid_models.arrays import Flags, Floats, Ints

_MOST_KEPT = 20  # of the most loaded branches, which are drawn however large the feeder is
_MOST_LARGE_MARKS, _MOST_LABELLED_OVERLOADS = 80, 5


def loading_diagram(run: RunView) -> Chart | None:
    result, drawing = run.result, run.drawing
    if run.summary["loading"]["worst"] is None or (totals := flow_totals(result)) is None:
        return None
    feeder, closed = drawing.feeder, result.array("line/closed", 0)
    peak_a, _ = settled(totals.current)
    loading = 100 * peak_a / result.array("line/rating_a")
    ends, ranked = np.column_stack([feeder.from_bus, feeder.to_bus]), np.argsort(-loading, kind="stable")
    shown, x, y = drawing.layout(closed, run.points, ends[ranked[:_MOST_KEPT]].ravel())
    drawn = np.isin(ends, shown).all(axis=1) & (closed | result.array("line/closed", -1) | (loading > 100))
    overloaded = peak_a > totals.overload_a

    size = 7 if len(shown) <= _MOST_LARGE_MARKS else 2
    buses = bus_labels(feeder.labels, shown, shown, x, y) | {
        "marker": {"size": size, "color": "#444", "symbol": feeder.source[shown].astype(int).tolist()},
        "hovertemplate": "bus %{text}<extra></extra>",
        "showlegend": False,
    }
    lines = [
        _branches(ends[drawn & chosen], x, y) | {"name": name, "line": style}
        for name, chosen, style in _classes(loading, overloaded, 100 * loading_limit(result.objective))
        if (drawn & chosen).any()
    ]
    rated = ranked[(drawn & np.isfinite(loading))[ranked]]
    labels, kinds = result.labels("line"), result.array("line/kind")
    middles = {
        "x": x[ends[rated]].mean(axis=1),
        "y": y[ends[rated]].mean(axis=1),
        "hovertext": [f"{kinds[k]} {plain(labels[k])}: {percent(loading[k])}" for k in rated],
        "text": [
            percent(loading[k]) if overloaded[k] and rank < _MOST_LABELLED_OVERLOADS else ""
            for rank, k in enumerate(rated)
        ],
        "mode": "markers+text",
        "textposition": "bottom center",
        "textfont": {"color": LIMIT_COLOUR},
        "marker": {"size": 10, "opacity": 0},
        "hoverinfo": "text",
        "showlegend": False,
    }
    return Chart([("", [*lines, buses, middles])], drawing.frame(y[shown]) | {"showlegend": True}, run.title)


def _classes(loading: Floats, overloaded: Flags, limit: float) -> list[tuple[str, Flags, Trace]]:
    """Each class's name, branches and line. Lines thicken with the loading, so that colour is not the only sign."""
    low, high = 0.5 * limit, 0.8 * limit
    return [
        ("no rating", np.isnan(loading), {"color": "#b0b0b0", "width": 1, "dash": "dot"}),
        (f"under {low:.4g}%", loading < low, {"color": COLOURS[5], "width": 1.5}),
        (f"{low:.4g} to {high:.4g}%", (loading >= low) & (loading < high), {"color": COLOURS[0], "width": 2.5}),
        (f"{high:.4g} to {limit:.4g}%", (loading >= high) & ~overloaded, {"color": COLOURS[4], "width": 3.5}),
        ("overloaded", overloaded, {"color": LIMIT_COLOUR, "width": 5}),
    ]


def _branches(pairs: Ints, x: Floats, y: Floats) -> Trace:
    xs, ys = segments(pairs, x, y)
    return {"x": xs, "y": ys, "mode": "lines", "hoverinfo": "skip"}

"""The feeder, with each branch coloured by its highest loading."""

import numpy as np

from cosim.analysis.diagram import Drawing
from cosim.analysis.loading import settled
from cosim.archive.flow_totals import FlowTotals, loading_limit
from cosim.archive.reader import Archive
from cosim.report.charts import Trace, plain
from cosim.report.loading_words import percent
from cosim.report.palette import COLOURS
from grid_models.arrays import Flags, Floats, Ints

_MOST_KEPT = 20  # of the most loaded branches, which are drawn however large the feeder is
_MOST_LABELLED_BUSES, _MOST_LABELLED_OVERLOADS = 80, 5


def loading_diagram(result: Archive, totals: FlowTotals, drawing: Drawing, most_buses: int) -> list[Trace]:
    feeder, closed = drawing.feeder, result.array("line/closed", 0)
    peak_a, _ = settled(totals.current)
    loading = 100 * peak_a / result.array("line/rating_a")
    ends, ranked = np.column_stack([feeder.from_bus, feeder.to_bus]), np.argsort(-loading, kind="stable")
    shown, x, y = drawing.layout(closed, most_buses, ends[ranked[:_MOST_KEPT]].ravel())
    drawn = np.isin(ends, shown).all(axis=1) & (closed | result.array("line/closed", -1) | (loading > 100))
    overloaded = peak_a > totals.overload_a

    small = len(shown) <= _MOST_LABELLED_BUSES
    buses = {
        "x": x[shown],
        "y": y[shown],
        "text": [plain(str(feeder.labels[bus])) for bus in shown],
        "mode": "markers+text" if small else "markers",
        "textposition": "top center",
        "marker": {"size": 7 if small else 2, "color": "#444", "symbol": feeder.source[shown].astype(int).tolist()},
        "hovertemplate": "bus %{text}<extra></extra>",
        "showlegend": False,
    }
    lines = [
        _segments(ends[drawn & chosen], x, y) | {"name": name, "line": style}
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
        "textfont": {"color": "#b3261e"},
        "marker": {"size": 10, "opacity": 0},
        "hoverinfo": "text",
        "showlegend": False,
    }
    return [*lines, buses, middles]


def _classes(loading: Floats, overloaded: Flags, limit: float) -> list[tuple[str, Flags, Trace]]:
    """Each class's name, branches and line. Lines thicken with the loading, so that colour is not the only sign."""
    low, high = 0.5 * limit, 0.8 * limit
    return [
        ("no rating", np.isnan(loading), {"color": "#b0b0b0", "width": 1, "dash": "dot"}),
        (f"under {low:.4g}%", loading < low, {"color": COLOURS[5], "width": 1.5}),
        (f"{low:.4g} to {high:.4g}%", (loading >= low) & (loading < high), {"color": COLOURS[0], "width": 2.5}),
        (f"{high:.4g} to {limit:.4g}%", (loading >= high) & ~overloaded, {"color": COLOURS[4], "width": 3.5}),
        ("overloaded", overloaded, {"color": "#b3261e", "width": 5}),
    ]


def _segments(pairs: Ints, x: Floats, y: Floats) -> Trace:
    xs, ys = (np.column_stack([along[pairs], np.full(len(pairs), np.nan)]).ravel() for along in (x, y))
    return {"x": xs, "y": ys, "mode": "lines", "hoverinfo": "skip"}

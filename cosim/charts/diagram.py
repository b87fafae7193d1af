"""Draw a feeder as a one-line diagram: on a map if its buses have coordinates, and otherwise as a schematic.

A `Drawing` holds the whole feeder. A `Diagram` is the part of it that one chart has room for, and makes the traces.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.archive.unbalanced import Columns
from cosim.charts.chart import Chart, Trace, plain
from grid_models.arrays import Complexes, Flags, Floats, Ints
from grid_models.network.feeder import BY_BUS, Feeder
from grid_models.network.places import coordinates
from grid_models.network.topology import Topology

#: The height of a map, which is also the most that a schematic gets [px].
_MAP_HEIGHT_PX = 700
#: The least height of a schematic [px], so that a feeder with few laterals is not a thin strip.
_LEAST_HEIGHT_PX = 340
#: The height of one lane of a schematic [px], which holds a row of markers and their labels.
_LANE_PX = 34
#: The height of the margins above and below the lanes together [px].
_MARGINS_PX = 140
#: A map shows this many times as many buses as a schematic, since it has no lanes to become crowded.
_MAP_BUS_FACTOR = 4
#: A bus above this nominal voltage is on the primary network [kV].
_LOW_VOLTAGE_KV = 1.0
#: Fewer primary buses than this do not outline a feeder. They may be only the source of a low-voltage network.
_LEAST_PRIMARY_BUSES = 10
#: Up to this many buses, there is room for large markers and for labels.
_FEW_BUSES = 80
#: The width of one letter of a label [px].
_LETTER_PX = 7.5
#: The height of a label as a share of the diagram's. Labels that are closer than this vertically can collide.
_LABEL_HEIGHT_SHARE = 0.04


class Drawing:
    """A `Drawing` reduces a feeder to a one-line diagram, with one point for each bus however many phases it has."""

    def __init__(self, network: Feeder, places: Complexes | None = None) -> None:
        """Merge the phases of `network`. `places` gives its buses' coordinates as x + jy, if it holds none itself."""
        feeder = Columns(network).feeder()
        _, first, point = np.unique(network.site_of[: feeder.n_buses], return_index=True, return_inverse=True)
        arrays: dict[str, Any] = {name: getattr(feeder, name)[first] for name in BY_BUS}
        arrays |= {"from_bus": point[feeder.from_bus], "to_bus": point[feeder.to_bus]}
        self.feeder = replace(feeder, bus_name=tuple(str(feeder.site_label(bus)) for bus in first), **arrays)
        self.point = point  #: the point of each bus column of the archive
        self.ends = np.column_stack([self.feeder.from_bus, self.feeder.to_bus])  #: each branch's two points
        self._places = (coordinates(network) if places is None else places)[first]
        self.is_map = _has_map(np.isfinite(self._places), self.feeder.bus_kv)

    def layout(self, closed: Flags, most: int, keep: Ints) -> tuple[Ints, Floats, Floats]:
        """Return the points to draw, and the x and y of every point. The parameters are those of `layout`.

        On a map, a bus without coordinates is placed on a neighbour.
        """
        if not self.is_map:
            return layout(self.feeder, closed, most, keep)
        places = self._places.copy()
        tree = Topology(self.feeder, np.ones_like(closed))
        for bus in tree.order:
            if not np.isfinite(places[bus]):
                places[bus] = places[tree.parent[bus]]
        for bus in tree.order[::-1]:
            above = tree.parent[bus]
            if not np.isfinite(places[above]):
                places[above] = places[bus]
        # The page stores seven significant digits, which the offset of national grid coordinates would use up.
        places -= np.nanmean(places)
        shown, _, _ = layout(self.feeder, closed, _MAP_BUS_FACTOR * most, keep)
        return shown, places.real, places.imag

    def voltages(self, voltage: Floats) -> Floats:
        """Return one voltage [p.u.] for each point: that of its phase which is furthest from 1 p.u."""
        furthest = np.argsort(np.nan_to_num(abs(voltage - 1), nan=-1.0), kind="stable")
        at_points = np.empty(self.feeder.n_buses)
        at_points[self.point[furthest]] = voltage[furthest]
        return at_points


def _has_map(is_located: Flags, bus_kv: Floats) -> bool:
    """Return whether most buses have coordinates, or most primary ones: utilities seldom locate their services."""
    primary = is_located[bus_kv > _LOW_VOLTAGE_KV]
    return bool(is_located.mean() > 0.5 or (primary.sum() >= _LEAST_PRIMARY_BUSES and primary.mean() > 0.5))


class Diagram:
    """A `Diagram` places as many of a drawing's buses as one chart has room for, and makes their traces."""

    def __init__(self, drawing: Drawing, closed: Flags, most: int, keep: Ints) -> None:
        """Choose and place the buses of `drawing`. The other parameters are those of `layout`."""
        self._drawing = drawing
        self.shown, self.x, self.y = drawing.layout(closed, most, keep)
        self.drawn = np.isin(drawing.ends, self.shown).all(axis=1)  #: the branches with both ends shown
        self.few = len(self.shown) <= _FEW_BUSES  #: whether there is room for large markers and labels

    def branches(self, chosen: Flags, line: Trace) -> Trace:
        """Return one trace of the branches that are flagged in `chosen` and shown, in the Plotly style `line`."""
        x, y = segments(self._drawing.ends[self.drawn & chosen], self.x, self.y)
        return {"x": x, "y": y, "mode": "lines", "line": line, "hoverinfo": "skip"}

    def buses(self, buses: Ints, marker: Trace, hover: str = "") -> Trace:
        """Return a trace of markers, which are labelled if the diagram has few buses and the page has room.

        Parameters
        ----------
        buses
            The points to mark, from among those shown.
        marker
            Plotly's settings for the marker.
        hover
            A Plotly template that follows the bus's name when the pointer is over it.
        """
        texts = [plain(str(self._drawing.feeder.labels[bus])) for bus in buses]
        trace = {"x": self.x[buses], "y": self.y[buses], "text": texts, "mode": "markers", "marker": marker}
        trace["hovertemplate"] = f"bus %{{text}}{hover}<extra></extra>"
        if not (self.few and texts):
            return trace
        # Estimate the width that the chart needs for labels side by side not to overlap.
        x = self.x[self.shown]
        y = self.y[self.shown]
        apart = abs(x[:, None] - x)
        abreast = (abs(y[:, None] - y) <= _LABEL_HEIGHT_SHARE * np.ptp(y)) & (apart > 0)
        columns = np.ptp(x) / apart[abreast].min() + 1 if abreast.any() else 1
        labels_px = columns * _LETTER_PX * (np.quantile(list(map(len, texts)), 0.9) + 1)
        return trace | {"mode": "markers+text", "textposition": "top center", "meta": {"labelsPx": labels_px}}

    def dots(self, size: int, colour: str) -> Trace:
        """Return a trace of every bus shown, with a square for a substation. `size` [px] applies if they are few."""
        symbols = self._drawing.feeder.source[self.shown].astype(int).tolist()
        return self.buses(self.shown, {"size": size if self.few else 2, "color": colour, "symbol": symbols})

    def chart(self, traces: list[Trace], caption: str, *, legend: bool = False) -> Chart:
        """Return a chart of `traces` with no axes. A map has one scale for x and y, and a schematic fits its lanes."""
        hidden = {"visible": False}
        lanes = len(np.unique(self.y[self.shown]))
        height_px = int(np.clip(_MARGINS_PX + _LANE_PX * lanes, _LEAST_HEIGHT_PX, _MAP_HEIGHT_PX))
        frame = {"xaxis": hidden, "yaxis": hidden, "height": height_px, "showlegend": legend}
        if self._drawing.is_map:
            frame |= {"yaxis": hidden | {"scaleanchor": "x"}, "height": _MAP_HEIGHT_PX}
        return Chart([("", traces)], frame, caption)


def segments(pairs: Ints, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the x and y of one curve that joins each pair of buses, with a NaN between one pair and the next.

    Parameters
    ----------
    pairs
        The two buses of each segment, one pair to a row.
    x, y
        The coordinates of every bus.
    """
    xs, ys = (np.column_stack([along[pairs], np.full(len(pairs), np.nan)]).ravel() for along in (x, y))
    return xs, ys


def layout(feeder: Feeder, closed: Flags, most: int, keep: Ints) -> tuple[Ints, Floats, Floats]:
    """Lay a feeder out as a schematic, and return the buses to draw and the x and y of every bus.

    x counts the branches from the substation. Each lateral has a lane of its own, at y = 0, −1, −2 and so on.

    Parameters
    ----------
    feeder
        The feeder.
    closed
        Whether each branch is closed. A de-energised bus is placed as if every branch were closed.
    most
        How many buses to draw. Those with the most buses downstream are chosen.
    keep
        Further buses that are always drawn, with their paths to the substation.
    """
    present = Topology(feeder, closed)
    all_closed = Topology(feeder, np.ones_like(closed))
    parent = np.where(present.live, present.parent, all_closed.parent)
    de_energised = all_closed.order[~present.live[all_closed.order]]
    order = [*present.order, *de_energised]

    subtree_size = np.ones(feeder.n_buses)
    for bus in reversed(order):
        subtree_size[parent[bus]] += subtree_size[bus]
    shown = np.zeros(feeder.n_buses, dtype=bool)
    shown[np.argsort(-subtree_size, kind="stable")[:most]] = True
    shown[keep] = True
    children: list[list[int]] = [[] for _ in parent]
    for bus in reversed(order):
        if shown[bus]:
            shown[parent[bus]] = True
            children[parent[bus]].append(bus)

    x = np.zeros(feeder.n_buses)
    y = np.zeros(feeder.n_buses)
    lane = 0
    waiting = np.flatnonzero(shown & (parent < 0))[::-1].tolist()
    while waiting:  # depth first, the largest child first, so that it continues its parent's lane
        bus = waiting.pop()
        x[bus] = x[parent[bus]] + 1 if parent[bus] >= 0 else 0
        y[bus] = -lane
        if not children[bus]:
            lane += 1
        waiting += sorted(children[bus], key=lambda child: subtree_size[child])
    return np.flatnonzero(shown), x, y

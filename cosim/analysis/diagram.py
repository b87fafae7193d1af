"""Where to draw each bus of a feeder."""

import numpy as np

from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.feeder import Feeder
from grid_models.network.topology import Topology


def layout(feeder: Feeder, closed: Flags, most: int, keep: Ints) -> tuple[Ints, Floats, Floats]:
    """The buses to draw, and x and y for each: depth from the substation, and a lane for each lateral.

    Of a feeder with over `most` buses, those that feed the most are drawn, and the paths to `keep`.
    """
    now, ever = Topology(feeder, closed), Topology(feeder, np.ones_like(closed))
    parent = np.where(now.live, now.parent, ever.parent)
    order = [*now.order, *ever.order[~now.live[ever.order]]]
    size = np.ones(feeder.n_buses)
    for bus in reversed(order):
        size[parent[bus]] += size[bus]
    shown = np.zeros(feeder.n_buses, dtype=bool)
    shown[np.argsort(-size, kind="stable")[:most]] = shown[keep] = True
    children: list[list[int]] = [[] for _ in parent]
    for bus in reversed(order):
        if shown[bus]:
            shown[parent[bus]] = True
            children[parent[bus]].append(bus)

    x, y, lanes = np.zeros(feeder.n_buses), np.zeros(feeder.n_buses), 0
    waiting = np.flatnonzero(shown & (parent < 0))[::-1].tolist()
    while waiting:  # depth first, the largest child first, so that it continues its parent's lane
        bus = waiting.pop()
        x[bus], y[bus] = (x[parent[bus]] + 1 if parent[bus] >= 0 else 0), -lanes
        lanes += not children[bus]
        waiting += sorted(children[bus], key=lambda child: size[child])
    return np.flatnonzero(shown), x, y

"""A radial feeder as its voltmeters divide it. A *stretch* is the lines from one voltmeter up to the next."""

import numpy as np

from controllers import parameters
from grid_models.arrays import Flags, Floats, Index, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.tree import TreeModel
from grid_models.linear.tree_kernels import Edge


class Stretch(Row):
    """The lines from an edge's bus up to the next voltmeter, in the row of that edge."""

    measured: bool  #: whether the bus has a voltmeter, and so ends a stretch
    head: Index  #: the bus at which it begins
    sign: float  #: of the voltmeters' offset, which is the same whichever way the power flows
    per_r: float  #: one over the sum of the rated r, or zero
    per_x: float
    shortness: float  #: of the edge's own line: the median impedance over its own, squared
    load_dilution: float  #: the variance of the share by which the loads below are misstated, over that of one load
    identity: float  #: the same number for as long as a switching leaves the stretch as it is


def find_stretches(tree: TreeModel, measured: Flags | None, *, by_loads: bool) -> Table[Stretch]:
    """With `by_loads`, a stretch is no longer the same when the buses below it change."""
    feeder, edges = tree.topology.feeder, tree.edges
    stretches, bus = Stretch.table(len(edges)), edges["bus"]
    stretches["measured"] = True if measured is None else (measured | feeder.source)[bus]
    _find_heads(edges, stretches)
    stretches["sign"] = np.where(bus > stretches["head"], 1.0, -1.0)

    def along(values: Floats) -> Floats:
        return _sum_along(edges, stretches, values * edges["fed"])

    r, x = tree.lines["rated_r"], tree.lines["rated_x"]
    stretches["per_r"], stretches["per_x"] = _ratio(1.0, along(r)), _ratio(1.0, along(x))
    size = np.hypot(r, x)
    median = float(np.median(size[size > 0])) if size.any() else 0.0
    stretches["shortness"] = _ratio(median, np.maximum(size, median / parameters.WIDEST_SCALE)) ** 2

    load = np.hypot(feeder.load_p, feeder.load_q)
    spread, total = np.sqrt(_sum_below(edges, load**2)), _sum_below(edges, load)
    stretches["load_dilution"] = _ratio(along(size * spread), along(size * total)) ** 2

    marks = np.random.default_rng(0).random(feeder.n_branches + feeder.n_buses)  # so that sums of them differ
    stretches["identity"] = along(marks[edges["branch"]] + by_loads * _sum_below(edges, marks[feeder.n_branches :]))
    return stretches


def _ratio(part: Floats | float, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(len(whole)), where=whole != 0)


@kernel
def _find_heads(edges: Table[Edge], stretches: Table[Stretch]) -> None:
    next_up = np.zeros(len(edges), dtype=np.uint32)
    for k in range(len(edges)):
        stretches[k].head = next_up[edges[k].parent]
        next_up[edges[k].bus] = edges[k].bus if stretches[k].measured else stretches[k].head


@kernel
def _sum_along(edges: Table[Edge], stretches: Table[Stretch], values: Floats) -> Floats:
    """For each edge, the sum of the edges' values from its stretch's head."""
    sums, open_sums = np.empty(len(edges)), np.zeros(len(edges))
    for k in range(len(edges)):
        sums[k] = open_sums[edges[k].parent] + values[k]
        open_sums[edges[k].bus] = 0.0 if stretches[k].measured else sums[k]
    return sums


@kernel
def _sum_below(edges: Table[Edge], values: Floats) -> Floats:
    """For each edge, the sum of the buses' values in its subtree."""
    by_bus, sums = values.copy(), np.empty(len(edges))
    for k in range(len(edges) - 1, -1, -1):
        sums[k] = by_bus[edges[k].bus]
        by_bus[edges[k].parent] += sums[k] * edges[k].fed
    return sums

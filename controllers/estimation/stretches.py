"""This module divides a radial feeder into *stretches*: the lines on the path from one voltmeter up to the next.

Voltage readings reveal only the total impedance of a stretch, so branch_flow.py fits one regression to each. A
substation counts as a voltmeter. Where the feeder forks between voltmeters, a line belongs to several stretches.
"""

import numpy as np

from controllers import parameters
from grid_models.arrays import Flags, Floats, Index, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.lindistflow import LinDistFlow
from grid_models.linear.sweeps import TreeEdge


class Stretch(Row):
    """This describes the lines from a bus up to the next voltmeter. It is in the same row as the bus's `TreeEdge`."""

    measured: bool  #: whether the bus has a voltmeter, and so ends a stretch
    head: Index  #: the bus of the next voltmeter upstream, where the stretch begins
    sign: float  #: ±1, so that the voltmeters' offset keeps its meaning whichever end is upstream
    per_r: float  #: one over the sum of the stretch's rated r, or zero if that is zero
    per_x: float
    shortness: float  #: (the median line's impedance / this line's impedance)²
    load_dilution: float  #: the variance of the relative error of the total load below, over that of one load
    identity: float  #: a fingerprint, which is unchanged by a switching that leaves the stretch as it is


def find_stretches(tree: LinDistFlow, measured: Flags | None, *, by_loads: bool) -> Table[Stretch]:
    """Return a `Stretch` for each edge of a radial feeder.

    Args:
        tree: the feeder's LinDistFlow model.
        measured: which buses have a voltmeter, or None if all do.
        by_loads: whether a stretch's fingerprint also depends on which buses are below it.
    """
    feeder = tree.topology.feeder
    edges = tree.edges
    stretches = Stretch.table(len(edges))
    bus = edges["bus"]
    stretches["measured"] = True if measured is None else (measured | feeder.source)[bus]
    _find_heads(edges, stretches)
    stretches["sign"] = np.where(bus > stretches["head"], 1.0, -1.0)

    def along(values: Floats) -> Floats:
        """Return the sum of the edges' values along each stretch."""
        return _sum_along(edges, stretches, values * edges["fed"])

    r = tree.lines["rated_r"]
    x = tree.lines["rated_x"]
    stretches["per_r"] = _ratio(1.0, along(r))
    stretches["per_x"] = _ratio(1.0, along(x))
    size = np.hypot(r, x)
    median = float(np.median(size[size > 0])) if size.any() else 0.0
    stretches["shortness"] = _ratio(median, np.maximum(size, median / parameters.WIDEST_SCALE)) ** 2

    load = np.hypot(feeder.load_p, feeder.load_q)
    load_std = np.sqrt(_sum_below(edges, load**2))
    total = _sum_below(edges, load)
    stretches["load_dilution"] = _ratio(along(size * load_std), along(size * total)) ** 2

    # Each branch and bus gets a fixed random number, so that different sets of them have different sums.
    marks = np.random.default_rng(0).random(feeder.n_branches + feeder.n_buses)
    stretches["identity"] = along(marks[edges["branch"]] + by_loads * _sum_below(edges, marks[feeder.n_branches :]))
    return stretches


def _ratio(part: Floats | float, whole: Floats) -> Floats:
    """Return part / whole, or zero where `whole` is zero."""
    return np.divide(part, whole, out=np.zeros(len(whole)), where=whole != 0)


@kernel
def _find_heads(edges: Table[TreeEdge], stretches: Table[Stretch]) -> None:
    """Set each stretch's `head` to the next bus upstream that has a voltmeter."""
    next_up = np.zeros(len(edges), dtype=np.uint32)
    for k in range(len(edges)):
        stretches[k].head = next_up[edges[k].parent]
        next_up[edges[k].bus] = edges[k].bus if stretches[k].measured else stretches[k].head


@kernel
def _sum_along(edges: Table[TreeEdge], stretches: Table[Stretch], values: Floats) -> Floats:
    """Return, for each edge, the sum of the edges' `values` from its stretch's head down to it."""
    sums = np.empty(len(edges))
    open_sums = np.zeros(len(edges))
    for k in range(len(edges)):
        sums[k] = open_sums[edges[k].parent] + values[k]
        open_sums[edges[k].bus] = 0.0 if stretches[k].measured else sums[k]
    return sums


@kernel
def _sum_below(edges: Table[TreeEdge], values: Floats) -> Floats:
    """Return, for each edge, the sum of the buses' `values` in its subtree."""
    by_bus = values.copy()
    sums = np.empty(len(edges))
    for k in range(len(edges) - 1, -1, -1):
        sums[k] = by_bus[edges[k].bus]
        by_bus[edges[k].parent] += sums[k] * edges[k].fed
    return sums

"""Products with D on a tree, each by one sweep toward the substations and one away from them.

Every linear model of a radial feeder has this form. With (P, Q) the change of the power that a bus's subtree sends up,
and v the change of the bus's voltage:

    the parent's (P, Q) gains   pass·(P, Q),        v = follow·(the parent's v) + by_p·P + by_q·Q.

In equation (14) `pass` and `follow` are 1, and `by_p` and `by_q` are the line's r and x.
"""

import numpy as np

from grid_models.arrays import Floats, Index, Ints, Matrix, Row, Table
from grid_models.compiled import inlined, kernel


class Edge(Row):
    """A bus and the branch above it. Each bus has a row, after its parent's; a root or a dead bus is its own parent."""

    bus: Index
    parent: Index
    branch: Index
    fed: bool  #: whether there is such a branch
    source: bool
    lossy: bool  #: whether `pass` may differ from 1. Equation (14) is a tenth quicker for leaving it out
    follow: float
    by_p: float
    by_q: float
    pass_pp: float
    pass_pq: float  #: the parent's P for each unit of Q
    pass_qp: float
    pass_qq: float


class Meter(Row):
    """A branch's current, from its edge's P, Q and follow·(the parent's v). A model with no flows has no meters."""

    p_by_p: float
    p_by_q: float
    p_by_v: float
    q_by_p: float
    q_by_q: float
    q_by_v: float


@inlined
def _size(edges: Table[Edge], meters: Table[Meter]) -> int:
    return len(edges) + (1 + 2 * len(meters) if len(meters) else 0)


@kernel
def _sweep(edges: Table[Edge], meters: Table[Meter], p: Floats, q: Floats) -> Floats:
    """`change`, which turns p and q into the subtrees' powers."""
    for k in range(len(edges) - 1, -1, -1):
        edge = edges[np.uint64(k)]
        sent_p, sent_q = p[edge.bus], q[edge.bus]
        if edge.lossy:
            p[edge.parent] += edge.pass_pp * sent_p + edge.pass_pq * sent_q
            q[edge.parent] += edge.pass_qp * sent_p + edge.pass_qq * sent_q
        elif edge.fed:
            p[edge.parent] += sent_p
            q[edge.parent] += sent_q
    result = np.zeros(_size(edges, meters))
    for edge in edges:
        result[edge.bus] = edge.follow * result[edge.parent] + edge.by_p * p[edge.bus] + edge.by_q * q[edge.bus]
    if len(meters):
        source = len(edges)
        current_p, current_q = result[source + 1 :], result[source + 1 + len(meters) :]
        for edge in edges:
            if edge.source:
                result[source] -= p[edge.bus]
            elif edge.fed:
                meter, v = meters[edge.branch], edge.follow * result[edge.parent]
                current_p[edge.branch] = meter.p_by_p * p[edge.bus] + meter.p_by_q * q[edge.bus] + meter.p_by_v * v
                current_q[edge.branch] = meter.q_by_p * p[edge.bus] + meter.q_by_q * q[edge.bus] + meter.q_by_v * v
    return result


@kernel
def change(edges: Table[Edge], meters: Table[Meter], p: Floats, q: Floats) -> Floats:
    """`LinearModel.change`."""
    return _sweep(edges, meters, p.copy(), q.copy())


@kernel
def rise(edges: Table[Edge], meters: Table[Meter], buses: Ints, u: Floats) -> Floats:
    """`LinearModel.rise`."""
    p, q = np.zeros(len(edges)), np.zeros(len(edges))
    for i in range(len(buses)):
        p[buses[i]] += u[i]
        q[buses[i]] += u[len(buses) + i]
    return _sweep(edges, meters, p, q)


@kernel
def moved(
    edges: Table[Edge],
    meters: Table[Meter],
    values: Floats,
    p: Floats,
    q: Floats,
    to_p: Floats,
    to_q: Floats,
    sign: float,
) -> Floats:
    """`LinearModel.moved`."""
    dp, dq = np.empty(len(p)), np.empty(len(p))
    for j in range(len(p)):
        dp[j] = sign * to_p[j] - p[j]
        dq[j] = sign * to_q[j] - q[j]
    result = _sweep(edges, meters if len(values) > len(edges) else meters[:0], dp, dq)
    for j in range(len(result)):
        result[j] += values[j]
    return result


@kernel
def adjoint(edges: Table[Edge], meters: Table[Meter], weights: Floats) -> tuple[Floats, Floats]:
    """`LinearModel.adjoint`: the steps of `_sweep`, transposed and in reverse."""
    n = len(edges)
    below, a, b = weights[:n].copy(), np.zeros(n), np.zeros(n)
    for edge in edges[: n if len(meters) else 0]:
        if edge.source:
            a[edge.bus] = -weights[n]
        elif edge.fed:
            meter = meters[edge.branch]
            on_p, on_q = weights[n + 1 + edge.branch], weights[n + 1 + len(meters) + edge.branch]
            a[edge.bus] = meter.p_by_p * on_p + meter.q_by_p * on_q
            b[edge.bus] = meter.p_by_q * on_p + meter.q_by_q * on_q
            below[edge.parent] += edge.follow * (meter.p_by_v * on_p + meter.q_by_v * on_q)
    for edge in edges[::-1]:
        below[edge.parent] += edge.follow * below[edge.bus]
    for edge in edges:
        above_a, above_b = a[edge.parent], b[edge.parent]
        a[edge.bus] += edge.pass_pp * above_a + edge.pass_qp * above_b + edge.by_p * below[edge.bus]
        b[edge.bus] += edge.pass_pq * above_a + edge.pass_qq * above_b + edge.by_q * below[edge.bus]
    return a, b


@kernel
def columns(edges: Table[Edge], meters: Table[Meter], buses: Ints) -> Matrix:
    """`LinearModel.columns`."""
    count, n = len(buses), len(edges)
    result, p, q = np.empty((_size(edges, meters), 2 * count)), np.empty(n), np.empty(n)
    for k in range(2 * count):
        p[:], q[:] = 0.0, 0.0
        (p if k < count else q)[buses[k % count]] = 1.0
        column = _sweep(edges, meters, p, q)
        for j in range(len(column)):
            result[j, k] = column[j]
    return result


@kernel
def balance(edges: Table[Edge], buses: Ints, u: Floats, slopes: Floats) -> Floats:
    """`LinearModel.balance`. A subtree sends (p, q) + (p_by_v, q_by_v)·v, and its branch turns v into the parent's."""
    n, count = len(edges), len(buses)
    p, q, p_by_v, q_by_v, v = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for i in range(count):
        p[buses[i]] += u[i]
        q[buses[i]] += u[count + i]
        p_by_v[buses[i]] += slopes[i]
        q_by_v[buses[i]] += slopes[count + i]
    follow = np.zeros(n)
    for edge in edges[::-1]:
        j = edge.bus
        inverse = 1 / (1 - edge.by_p * p_by_v[j] - edge.by_q * q_by_v[j])
        v[j], follow[j] = (edge.by_p * p[j] + edge.by_q * q[j]) * inverse, edge.follow * inverse
        sent_p, sent_q = p[j] + p_by_v[j] * v[j], q[j] + q_by_v[j] * v[j]
        p[edge.parent] += edge.pass_pp * sent_p + edge.pass_pq * sent_q
        q[edge.parent] += edge.pass_qp * sent_p + edge.pass_qq * sent_q
        p_by_v[edge.parent] += (edge.pass_pp * p_by_v[j] + edge.pass_pq * q_by_v[j]) * follow[j]
        q_by_v[edge.parent] += (edge.pass_qp * p_by_v[j] + edge.pass_qq * q_by_v[j]) * follow[j]
    for edge in edges:
        v[edge.bus] += follow[edge.bus] * v[edge.parent]
    return v

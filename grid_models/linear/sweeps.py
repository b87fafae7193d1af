"""This module computes products with the sensitivity matrix D of a radial feeder, by backward/forward sweeps.

LinDistFlow and the radial Jacobian have the same form. Let (P, Q) be the change of the power that a bus's subtree sends
toward the substation, and v the change of the bus's voltage, all in p.u. Then

    backward sweep:   the parent's (P, Q) gains pass·(P, Q),
    forward sweep:    v = follow·(the parent's v) + by_p·P + by_q·Q.

In LinDistFlow with no transformer and a source at 1 p.u., `pass` is the identity, `follow` is 1, and `by_p` and `by_q`
are the line's r and x. Throughout the kernels, a name such as `p_by_v` means the derivative ∂P/∂v.
"""

import numpy as np

from grid_models.arrays import Floats, Index, Ints, Matrix, Row, Table
from grid_models.compiled import inlined, kernel


class TreeEdge(Row):
    """An edge is a bus together with the branch above it, and holds their coefficients in the sweeps.

    Each bus has one row, which comes after its parent's. A substation or a de-energised bus is its own parent.
    """

    bus: Index
    parent: Index
    branch: Index
    fed: bool  #: whether the bus has a branch above it
    source: bool  #: whether the bus is a substation
    lossy: bool  #: whether `pass` may differ from the identity; skipping it makes LinDistFlow a tenth quicker
    follow: float  #: ∂v/∂(the parent's v)
    by_p: float  #: ∂v/∂P
    by_q: float  #: ∂v/∂Q
    pass_pp: float  #: ∂(the parent's P)/∂P
    pass_pq: float  #: ∂(the parent's P)/∂Q
    pass_qp: float  #: ∂(the parent's Q)/∂P
    pass_qq: float  #: ∂(the parent's Q)/∂Q


class CurrentSensitivity(Row):
    """A row has the derivatives of one branch's active current (p) and reactive current (q).

    They are taken with respect to its edge's P, Q and follow·(the parent's v). A model without flows has an empty table
    of these.
    """

    p_by_p: float
    p_by_q: float
    p_by_v: float
    q_by_p: float
    q_by_q: float
    q_by_v: float


@inlined
def _size(edges: Table[TreeEdge], current_sensitivities: Table[CurrentSensitivity]) -> int:
    """Return the number of outputs."""
    return len(edges) + (1 + 2 * len(current_sensitivities) if len(current_sensitivities) else 0)


@kernel
def _sweep(edges: Table[TreeEdge], current_sensitivities: Table[CurrentSensitivity], p: Floats, q: Floats) -> Floats:
    """Return A·p + B·q, and overwrite `p` and `q` with the power that each bus's subtree sends up."""
    for k in range(len(edges) - 1, -1, -1):
        edge = edges[np.uint64(k)]
        sent_p = p[edge.bus]
        sent_q = q[edge.bus]
        if edge.lossy:
            p[edge.parent] += edge.pass_pp * sent_p + edge.pass_pq * sent_q
            q[edge.parent] += edge.pass_qp * sent_p + edge.pass_qq * sent_q
        elif edge.fed:
            p[edge.parent] += sent_p
            q[edge.parent] += sent_q
    result = np.zeros(_size(edges, current_sensitivities))
    for edge in edges:
        result[edge.bus] = edge.follow * result[edge.parent] + edge.by_p * p[edge.bus] + edge.by_q * q[edge.bus]
    if len(current_sensitivities):
        source = len(edges)
        current_p = result[source + 1 :]
        current_q = result[source + 1 + len(current_sensitivities) :]
        for edge in edges:
            if edge.source:
                result[source] -= p[edge.bus]
            elif edge.fed:
                current = current_sensitivities[edge.branch]
                v = edge.follow * result[edge.parent]
                current_p[edge.branch] = (
                    current.p_by_p * p[edge.bus] + current.p_by_q * q[edge.bus] + current.p_by_v * v
                )
                current_q[edge.branch] = (
                    current.q_by_p * p[edge.bus] + current.q_by_q * q[edge.bus] + current.q_by_v * v
                )
    return result


@kernel
def change(edges: Table[TreeEdge], current_sensitivities: Table[CurrentSensitivity], p: Floats, q: Floats) -> Floats:
    """Return A·p + B·q, as `LinearModel.change` describes."""
    return _sweep(edges, current_sensitivities, p.copy(), q.copy())


@kernel
def rise(edges: Table[TreeEdge], current_sensitivities: Table[CurrentSensitivity], buses: Ints, u: Floats) -> Floats:
    """Return D·u, as `LinearModel.rise` describes."""
    p = np.zeros(len(edges))
    q = np.zeros(len(edges))
    for i in range(len(buses)):
        p[buses[i]] += u[i]
        q[buses[i]] += u[len(buses) + i]
    return _sweep(edges, current_sensitivities, p, q)


@kernel
def moved(
    edges: Table[TreeEdge],
    current_sensitivities: Table[CurrentSensitivity],
    values: Floats,
    p: Floats,
    q: Floats,
    to_p: Floats,
    to_q: Floats,
    sign: float,
) -> Floats:
    """Return `values` after a change of the injections, as `LinearModel.moved` describes."""
    change_p = np.empty(len(p))
    change_q = np.empty(len(p))
    for j in range(len(p)):
        change_p[j] = sign * to_p[j] - p[j]
        change_q[j] = sign * to_q[j] - q[j]
    result = _sweep(
        edges, current_sensitivities if len(values) > len(edges) else current_sensitivities[:0], change_p, change_q
    )
    for j in range(len(result)):
        result[j] += values[j]
    return result


@kernel
def adjoint(
    edges: Table[TreeEdge], current_sensitivities: Table[CurrentSensitivity], weights: Floats
) -> tuple[Floats, Floats]:
    """Return Aᵀ·weights and Bᵀ·weights, by the steps of `_sweep` transposed and in reverse order."""
    n = len(edges)
    below = weights[:n].copy()
    a = np.zeros(n)
    b = np.zeros(n)
    for edge in edges[: n if len(current_sensitivities) else 0]:
        if edge.source:
            a[edge.bus] = -weights[n]
        elif edge.fed:
            current = current_sensitivities[edge.branch]
            on_p = weights[n + 1 + edge.branch]
            on_q = weights[n + 1 + len(current_sensitivities) + edge.branch]
            a[edge.bus] = current.p_by_p * on_p + current.q_by_p * on_q
            b[edge.bus] = current.p_by_q * on_p + current.q_by_q * on_q
            below[edge.parent] += edge.follow * (current.p_by_v * on_p + current.q_by_v * on_q)
    for edge in edges[::-1]:
        below[edge.parent] += edge.follow * below[edge.bus]
    for edge in edges:
        above_a = a[edge.parent]
        above_b = b[edge.parent]
        a[edge.bus] += edge.pass_pp * above_a + edge.pass_qp * above_b + edge.by_p * below[edge.bus]
        b[edge.bus] += edge.pass_pq * above_a + edge.pass_qq * above_b + edge.by_q * below[edge.bus]
    return a, b


@kernel
def columns(edges: Table[TreeEdge], current_sensitivities: Table[CurrentSensitivity], buses: Ints) -> Matrix:
    """Return the columns of D at `buses`, by one sweep for each, as `LinearModel.columns` describes."""
    count = len(buses)
    n = len(edges)
    result = np.empty((_size(edges, current_sensitivities), 2 * count))
    p = np.empty(n)
    q = np.empty(n)
    for k in range(2 * count):
        p[:] = 0.0
        q[:] = 0.0
        injection = p if k < count else q
        injection[buses[k % count]] = 1.0
        column = _sweep(edges, current_sensitivities, p, q)
        for j in range(len(column)):
            result[j, k] = column[j]
    return result


@kernel
def balance(edges: Table[TreeEdge], buses: Ints, u: Floats, slopes: Floats) -> Floats:
    """Return the voltage changes at the equilibrium of a linear droop, as `LinearModel.balance` describes.

    The backward sweep writes each subtree's power as (p, q) + (p_by_v, q_by_v)·v, and eliminates its v in favour of the
    parent's. The forward sweep then fills in the voltages.
    """
    n = len(edges)
    count = len(buses)
    p = np.zeros(n)
    q = np.zeros(n)
    p_by_v = np.zeros(n)
    q_by_v = np.zeros(n)
    v = np.zeros(n)
    for i in range(count):
        p[buses[i]] += u[i]
        q[buses[i]] += u[count + i]
        p_by_v[buses[i]] += slopes[i]
        q_by_v[buses[i]] += slopes[count + i]
    follow = np.zeros(n)
    for edge in edges[::-1]:
        j = edge.bus
        inverse = 1 / (1 - edge.by_p * p_by_v[j] - edge.by_q * q_by_v[j])
        v[j] = (edge.by_p * p[j] + edge.by_q * q[j]) * inverse
        follow[j] = edge.follow * inverse
        sent_p = p[j] + p_by_v[j] * v[j]
        sent_q = q[j] + q_by_v[j] * v[j]
        p[edge.parent] += edge.pass_pp * sent_p + edge.pass_pq * sent_q
        q[edge.parent] += edge.pass_qp * sent_p + edge.pass_qq * sent_q
        p_by_v[edge.parent] += (edge.pass_pp * p_by_v[j] + edge.pass_pq * q_by_v[j]) * follow[j]
        q_by_v[edge.parent] += (edge.pass_qp * p_by_v[j] + edge.pass_qq * q_by_v[j]) * follow[j]
    for edge in edges:
        v[edge.bus] += follow[edge.bus] * v[edge.parent]
    return v

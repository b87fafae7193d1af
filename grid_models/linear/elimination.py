"""This module solves the Newton (KKT) system of `LinearModel.minimise` on a radial feeder, exactly and in O(n).

The method is Gaussian elimination from the leaves, like the Riccati recursion of optimal control. Three quantities add
up toward the substation: the powers P and Q that a subtree sends up, and R, the marginal cost of raising its voltage.
Three come down from the substation: the prices (Lagrange multipliers) a and b of P and Q, and the voltage change v.
Each subtree is reduced to an affine relation between them,

    (P, Q, R) = M·(a, b, v) + m,   with M symmetric.

The backward sweep carries that relation across each branch and adds it to the parent's. At the substations a, b and v
are known, and the forward sweep carries them back down. sweeps.py defines the edges' coefficients.
"""

import numpy as np

from grid_models.arrays import Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.price_response import price_response, set_unit_steps
from grid_models.linear.sweeps import CurrentSensitivity, TreeEdge
from grid_models.linear.terms import Term


class Subtree(Row):
    """A subtree is reduced to the upper triangle of M and the vector m, which are kept with its bus's prices.

    `p_by_a` is ∂P/∂a, and so on. (`p`, `q`, `r`) is m. The forward sweep sets the prices `a` and `b`.
    """

    p_by_a: float
    p_by_b: float
    p_by_v: float
    q_by_b: float
    q_by_v: float
    r_by_v: float
    p: float
    q: float
    r: float
    a: float
    b: float


@inlined
def _cross_impedance(tree: Subtree, edge: TreeEdge) -> None:
    """Rewrite a subtree's relation in terms of the a, b and v at the upper end of its branch.

    Across the branch, v gains the rise t = by_p·P + by_q·Q, and (a, b) gain (by_p, by_q)·R. A 2×2 solve gives t and R
    in terms of the values above the branch, and with them the new M and m.
    """
    t_by_a = tree.p_by_a * edge.by_p + tree.p_by_b * edge.by_q
    t_by_b = tree.p_by_b * edge.by_p + tree.q_by_b * edge.by_q
    t_by_v = tree.p_by_v * edge.by_p + tree.q_by_v * edge.by_q
    t = tree.p * edge.by_p + tree.q * edge.by_q
    t_by_r = t_by_a * edge.by_p + t_by_b * edge.by_q
    inverse = 1.0 / ((1.0 - t_by_v) ** 2 - t_by_r * tree.r_by_v)
    own = (1.0 - t_by_v) * inverse
    t_from_r = t_by_r * inverse
    r_from_t = tree.r_by_v * inverse

    new_t_by_a = own * t_by_a + t_from_r * tree.p_by_v
    new_r_by_a = r_from_t * t_by_a + own * tree.p_by_v
    new_t_by_b = own * t_by_b + t_from_r * tree.q_by_v
    new_r_by_b = r_from_t * t_by_b + own * tree.q_by_v
    new_t = own * t + t_from_r * tree.r
    new_r = r_from_t * t + own * tree.r
    tree.p_by_a += t_by_a * new_r_by_a + tree.p_by_v * new_t_by_a
    tree.p_by_b += t_by_a * new_r_by_b + tree.p_by_v * new_t_by_b
    tree.q_by_b += t_by_b * new_r_by_b + tree.q_by_v * new_t_by_b
    tree.p += t_by_a * new_r + tree.p_by_v * new_t
    tree.q += t_by_b * new_r + tree.q_by_v * new_t
    tree.r_by_v = r_from_t * t_by_v + own * tree.r_by_v
    tree.p_by_v = new_r_by_a
    tree.q_by_v = new_r_by_b
    tree.r = new_r


@inlined
def _add_cost(tree: Subtree, by_p: float, by_q: float, by_v: float, weight: float, pull: float) -> None:
    """Add the cost ½·weight·y² + pull·y, for y = by_p·P + by_q·Q + by_v·v. This is a rank-one update of M."""
    y_by_a = tree.p_by_a * by_p + tree.p_by_b * by_q
    y_by_b = tree.p_by_b * by_p + tree.q_by_b * by_q
    y_by_v = tree.p_by_v * by_p + tree.q_by_v * by_q + by_v
    inverse = 1.0 / (1.0 - weight * (y_by_a * by_p + y_by_b * by_q))
    stiffness = weight * inverse
    price = (weight * (tree.p * by_p + tree.q * by_q) + pull) * inverse
    tree.p_by_a += stiffness * y_by_a * y_by_a
    tree.p_by_b += stiffness * y_by_a * y_by_b
    tree.p_by_v += stiffness * y_by_a * y_by_v
    tree.q_by_b += stiffness * y_by_b * y_by_b
    tree.q_by_v += stiffness * y_by_b * y_by_v
    tree.r_by_v += stiffness * y_by_v * y_by_v
    tree.p += price * y_by_a
    tree.q += price * y_by_b
    tree.r += price * y_by_v


@inlined
def _has_no_cost(term: Term) -> bool:
    """Return whether a term costs nothing, whatever its step."""
    return term.weight == 0 and term.pull == 0


@inlined
def _add_current(tree: Subtree, current: CurrentSensitivity, on_p: Term, on_q: Term) -> None:
    """Add the 2×2 cost on a branch's current, as two rank-one updates, by completing the square."""
    share = on_p.cross / on_p.weight if on_p.weight > 0 else 0.0
    by_p = current.p_by_p + share * current.q_by_p
    by_q = current.p_by_q + share * current.q_by_q
    by_v = current.p_by_v + share * current.q_by_v
    _add_cost(tree, by_p, by_q, by_v, on_p.weight, on_p.pull)
    weight = on_q.weight - share * on_p.cross
    pull = on_q.pull - share * on_p.pull
    _add_cost(tree, current.q_by_p, current.q_by_q, current.q_by_v, weight, pull)


@inlined
def _join(parent: Subtree, tree: Subtree, edge: TreeEdge) -> None:
    """Add a subtree's relation to its parent's, across a lossless branch."""
    parent.p_by_a += tree.p_by_a
    parent.p_by_b += tree.p_by_b
    parent.q_by_b += tree.q_by_b
    parent.p_by_v += tree.p_by_v * edge.follow
    parent.q_by_v += tree.q_by_v * edge.follow
    parent.r_by_v += tree.r_by_v * edge.follow**2
    parent.p += tree.p
    parent.q += tree.q
    parent.r += tree.r * edge.follow


@inlined
def _join_with_losses(parent: Subtree, tree: Subtree, edge: TreeEdge) -> None:
    """Add a subtree's relation to its parent's, with powers and prices passed through the edge's `pass`."""
    p_by_a = tree.p_by_a * edge.pass_pp + tree.p_by_b * edge.pass_pq
    q_by_a = tree.p_by_b * edge.pass_pp + tree.q_by_b * edge.pass_pq
    p_by_b = tree.p_by_a * edge.pass_qp + tree.p_by_b * edge.pass_qq
    q_by_b = tree.p_by_b * edge.pass_qp + tree.q_by_b * edge.pass_qq
    parent.p_by_a += edge.pass_pp * p_by_a + edge.pass_pq * q_by_a
    parent.p_by_b += edge.pass_pp * p_by_b + edge.pass_pq * q_by_b
    parent.q_by_b += edge.pass_qp * p_by_b + edge.pass_qq * q_by_b
    parent.p_by_v += (edge.pass_pp * tree.p_by_v + edge.pass_pq * tree.q_by_v) * edge.follow
    parent.q_by_v += (edge.pass_qp * tree.p_by_v + edge.pass_qq * tree.q_by_v) * edge.follow
    parent.r_by_v += tree.r_by_v * edge.follow**2
    parent.p += edge.pass_pp * tree.p + edge.pass_pq * tree.q
    parent.q += edge.pass_qp * tree.p + edge.pass_qq * tree.q
    parent.r += tree.r * edge.follow


@inlined
def _price_source(edges: Table[TreeEdge], trees: Table[Subtree], source: Term) -> None:
    """Set the price of P that all substations share, and the step of their total power, from its cost."""
    p_by_a = 0.0
    p = 0.0
    for edge in edges:
        if edge.source:
            p_by_a += trees[edge.bus].p_by_a
            p += trees[edge.bus].p
    price = (source.weight * p - source.pull) / (1.0 - source.weight * p_by_a)
    source.step = -(p + p_by_a * price)
    for edge in edges:
        if edge.source:
            trees[edge.bus].a = price


@kernel
def minimise(
    edges: Table[TreeEdge],
    current_sensitivities: Table[CurrentSensitivity],
    buses: Ints,
    terms: Table[Term],
    trees: Table[Subtree],
) -> None:
    """Set the `step` of every term, as `LinearModel.minimise` describes.

    `edges` and `current_sensitivities` are the model's coefficients. `trees` is working storage, a row for each bus.
    """
    count = len(buses)
    n = len(edges)
    flows = len(current_sensitivities) > 0
    unit_p = terms[:count]
    unit_q = terms[count : 2 * count]
    voltage = terms[2 * count :]
    currents = voltage[n + 1 :]
    current_p = currents[: len(current_sensitivities)]
    current_q = currents[len(current_sensitivities) :]

    # Start each bus with the cost on its own voltage, and the price responses of its own units.
    for j in range(n):
        tree = trees[j]
        tree.p_by_a = tree.p_by_b = tree.p_by_v = tree.q_by_b = tree.q_by_v = 0.0
        tree.p = tree.q = 0.0
        tree.a = tree.b = 0.0
        tree.r_by_v = voltage[j].weight
        tree.r = voltage[j].pull
        voltage[j].step = 0.0
    for i in range(count):
        tree = trees[buses[i]]
        unit = price_response(unit_p[i], unit_q[i])
        tree.p_by_a -= unit.inverse_pp
        tree.p_by_b -= unit.inverse_pq
        tree.q_by_b -= unit.inverse_qq
        tree.p += unit.free_p
        tree.q += unit.free_q

    # Backward sweep: eliminate each subtree into its parent.
    for k in range(n - 1, -1, -1):
        edge = edges[np.uint64(k)]
        if edge.fed:
            tree = trees[edge.bus]
            _cross_impedance(tree, edge)
            if flows and not (_has_no_cost(current_p[edge.branch]) and _has_no_cost(current_q[edge.branch])):
                _add_current(tree, current_sensitivities[edge.branch], current_p[edge.branch], current_q[edge.branch])
            if edge.lossy:
                _join_with_losses(trees[edge.parent], tree, edge)
            else:
                _join(trees[edge.parent], tree, edge)

    # Forward sweep: substitute the prices and voltages, from the substations down.
    if flows:
        _price_source(edges, trees, voltage[n])
        for term in currents:
            term.step = 0.0
    for edge in edges:
        if edge.fed:
            tree = trees[edge.bus]
            parent = trees[edge.parent]
            a = parent.a
            b = parent.b
            if edge.lossy:
                a = edge.pass_pp * parent.a + edge.pass_qp * parent.b
                b = edge.pass_pq * parent.a + edge.pass_qq * parent.b
            v = edge.follow * voltage[edge.parent].step
            p = tree.p_by_a * a + tree.p_by_b * b + tree.p_by_v * v + tree.p
            q = tree.p_by_b * a + tree.q_by_b * b + tree.q_by_v * v + tree.q
            r = tree.p_by_v * a + tree.q_by_v * b + tree.r_by_v * v + tree.r
            if flows:
                current = current_sensitivities[edge.branch]
                on_p = current_p[edge.branch]
                on_q = current_q[edge.branch]
                on_p.step = current.p_by_p * p + current.p_by_q * q + current.p_by_v * v
                on_q.step = current.q_by_p * p + current.q_by_q * q + current.q_by_v * v
                price_p = on_p.weight * on_p.step + on_p.cross * on_q.step + on_p.pull
                price_q = on_p.cross * on_p.step + on_q.weight * on_q.step + on_q.pull
                a += current.p_by_p * price_p + current.q_by_p * price_q
                b += current.p_by_q * price_p + current.q_by_q * price_q
                r -= current.p_by_v * price_p + current.q_by_v * price_q
            tree.a = a + edge.by_p * r
            tree.b = b + edge.by_q * r
            voltage[edge.bus].step = v + edge.by_p * p + edge.by_q * q

    for i in range(count):
        set_unit_steps(unit_p[i], unit_q[i], trees[buses[i]].a, trees[buses[i]].b)

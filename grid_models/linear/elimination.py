"""The Newton system of `LinearModel.minimise` on a tree, solved exactly in O(n) by elimination from the leaves.

Three quantities sum toward the substation: the powers P and Q that a subtree sends up, and R, what a rise of its
voltage would cost. Three come down from it: the prices a and b of P and Q, and the voltage v. A subtree is known by how
the first three answer the others, (P, Q, R) = M·(a, b, v) + m, with M symmetric. Each branch turns the answer of the
subtree below it into a share of its parent's. At the substations a, b and v are known, and go back down.
"""

import numpy as np

from grid_models.arrays import Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.supply import answer_price, supply
from grid_models.linear.terms import Term
from grid_models.linear.tree_kernels import Edge, Meter


class Subtree(Row):
    """M's upper triangle and m; and, on the way down, the prices."""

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
def _cross_impedance(tree: Subtree, edge: Edge) -> None:
    """Across the branch, v gains the rise t = by_p·P + by_q·Q, and (a, b) gain (by_p, by_q)·R.

    A 2×2 solve gives t and R in terms of the a, b and v above the branch, and with them the new M and m.
    """
    t_by_a = tree.p_by_a * edge.by_p + tree.p_by_b * edge.by_q
    t_by_b = tree.p_by_b * edge.by_p + tree.q_by_b * edge.by_q
    t_by_v = tree.p_by_v * edge.by_p + tree.q_by_v * edge.by_q
    t = tree.p * edge.by_p + tree.q * edge.by_q
    t_by_r = t_by_a * edge.by_p + t_by_b * edge.by_q
    inverse = 1.0 / ((1.0 - t_by_v) ** 2 - t_by_r * tree.r_by_v)
    own, t_from_r, r_from_t = (1.0 - t_by_v) * inverse, t_by_r * inverse, tree.r_by_v * inverse

    new_t_by_a, new_r_by_a = own * t_by_a + t_from_r * tree.p_by_v, r_from_t * t_by_a + own * tree.p_by_v
    new_t_by_b, new_r_by_b = own * t_by_b + t_from_r * tree.q_by_v, r_from_t * t_by_b + own * tree.q_by_v
    new_t, new_r = own * t + t_from_r * tree.r, r_from_t * t + own * tree.r
    tree.p_by_a += t_by_a * new_r_by_a + tree.p_by_v * new_t_by_a
    tree.p_by_b += t_by_a * new_r_by_b + tree.p_by_v * new_t_by_b
    tree.q_by_b += t_by_b * new_r_by_b + tree.q_by_v * new_t_by_b
    tree.p += t_by_a * new_r + tree.p_by_v * new_t
    tree.q += t_by_b * new_r + tree.q_by_v * new_t
    tree.r_by_v = r_from_t * t_by_v + own * tree.r_by_v
    tree.p_by_v, tree.q_by_v, tree.r = new_r_by_a, new_r_by_b, new_r


@inlined
def _add_cost(tree: Subtree, by_p: float, by_q: float, by_v: float, weight: float, pull: float) -> None:
    """Add ½·weight·y² + pull·y, for y = by_p·P + by_q·Q + by_v·v. It changes M by a matrix of rank one."""
    y_by_a = tree.p_by_a * by_p + tree.p_by_b * by_q
    y_by_b = tree.p_by_b * by_p + tree.q_by_b * by_q
    y_by_v = tree.p_by_v * by_p + tree.q_by_v * by_q + by_v
    inverse = 1.0 / (1.0 - weight * (y_by_a * by_p + y_by_b * by_q))
    stiffness, price = weight * inverse, (weight * (tree.p * by_p + tree.q * by_q) + pull) * inverse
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
def _is_free(term: Term) -> bool:
    return term.weight == 0 and term.pull == 0


@inlined
def _add_current(tree: Subtree, meter: Meter, on_p: Term, on_q: Term) -> None:
    """Add the cost on a current, as two squares: of the first part plus a share of the second, and of the second."""
    share = on_p.cross / on_p.weight if on_p.weight > 0 else 0.0
    by_p = meter.p_by_p + share * meter.q_by_p
    by_q = meter.p_by_q + share * meter.q_by_q
    by_v = meter.p_by_v + share * meter.q_by_v
    _add_cost(tree, by_p, by_q, by_v, on_p.weight, on_p.pull)
    weight, pull = on_q.weight - share * on_p.cross, on_q.pull - share * on_p.pull
    _add_cost(tree, meter.q_by_p, meter.q_by_q, meter.q_by_v, weight, pull)


@inlined
def _join(parent: Subtree, tree: Subtree, edge: Edge) -> None:
    """Add a subtree's answer to its parent's."""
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
def _join_with_losses(parent: Subtree, tree: Subtree, edge: Edge) -> None:
    """`_join`, where the powers and their prices go through the edge's `pass`."""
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
def _price_source(edges: Table[Edge], trees: Table[Subtree], source: Term) -> None:
    """The substations share one price of P, which follows from the cost on their sum."""
    p_by_a, p = 0.0, 0.0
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
def minimise(edges: Table[Edge], meters: Table[Meter], buses: Ints, terms: Table[Term], trees: Table[Subtree]) -> None:
    """`LinearModel.minimise`. `trees` is room to work in, with a row for each bus."""
    count, n, flows = len(buses), len(edges), len(meters) > 0
    unit_p, unit_q, voltage = terms[:count], terms[count : 2 * count], terms[2 * count :]
    currents = voltage[n + 1 :]
    current_p, current_q = currents[: len(meters)], currents[len(meters) :]

    for j in range(n):
        tree = trees[j]
        tree.p_by_a = tree.p_by_b = tree.p_by_v = tree.q_by_b = tree.q_by_v = tree.p = tree.q = tree.a = tree.b = 0.0
        tree.r_by_v, tree.r = voltage[j].weight, voltage[j].pull
        voltage[j].step = 0.0
    for i in range(count):
        tree, unit = trees[buses[i]], supply(unit_p[i], unit_q[i])
        tree.p_by_a -= unit.soft_pp
        tree.p_by_b -= unit.soft_pq
        tree.q_by_b -= unit.soft_qq
        tree.p += unit.push_p
        tree.q += unit.push_q

    for k in range(n - 1, -1, -1):
        edge = edges[np.uint64(k)]
        if edge.fed:
            tree = trees[edge.bus]
            _cross_impedance(tree, edge)
            if flows and not (_is_free(current_p[edge.branch]) and _is_free(current_q[edge.branch])):
                _add_current(tree, meters[edge.branch], current_p[edge.branch], current_q[edge.branch])
            if edge.lossy:
                _join_with_losses(trees[edge.parent], tree, edge)
            else:
                _join(trees[edge.parent], tree, edge)

    if flows:
        _price_source(edges, trees, voltage[n])
        for term in currents:
            term.step = 0.0
    for edge in edges:
        if edge.fed:
            tree, parent = trees[edge.bus], trees[edge.parent]
            a, b = parent.a, parent.b
            if edge.lossy:
                a, b = edge.pass_pp * a + edge.pass_qp * b, edge.pass_pq * a + edge.pass_qq * b
            v = edge.follow * voltage[edge.parent].step
            p = tree.p_by_a * a + tree.p_by_b * b + tree.p_by_v * v + tree.p
            q = tree.p_by_b * a + tree.q_by_b * b + tree.q_by_v * v + tree.q
            r = tree.p_by_v * a + tree.q_by_v * b + tree.r_by_v * v + tree.r
            if flows:
                meter, on_p, on_q = meters[edge.branch], current_p[edge.branch], current_q[edge.branch]
                on_p.step = meter.p_by_p * p + meter.p_by_q * q + meter.p_by_v * v
                on_q.step = meter.q_by_p * p + meter.q_by_q * q + meter.q_by_v * v
                price_p = on_p.weight * on_p.step + on_p.cross * on_q.step + on_p.pull
                price_q = on_p.cross * on_p.step + on_q.weight * on_q.step + on_q.pull
                a += meter.p_by_p * price_p + meter.q_by_p * price_q
                b += meter.p_by_q * price_p + meter.q_by_q * price_q
                r -= meter.p_by_v * price_p + meter.q_by_v * price_q
            tree.a, tree.b = a + edge.by_p * r, b + edge.by_q * r
            voltage[edge.bus].step = v + edge.by_p * p + edge.by_q * q

    for i in range(count):
        answer_price(unit_p[i], unit_q[i], trees[buses[i]].a, trees[buses[i]].b)

"""O(n) kernels on a tree. `order` lists the buses below the roots, each after its `parent`."""

import numpy as np

from grid_models.arrays import Floats, Ints, Matrix
from grid_models.compiled import kernel


@kernel
def product_from_root(order: Ints, parent: Ints, factors: Floats) -> Floats:
    """The product of the factors on the path to each bus."""
    result = factors.copy()
    for j in order:
        result[j] *= result[parent[j]]
    return result


@kernel
def _sum_flows(order: Ints, parent: Ints, r: Floats, x: Floats, p: Floats, q: Floats) -> Floats:
    """`rises`, which turns p and q into flows. Unsigned indices spare a check for negative ones at every access."""
    buses, above, rise = order.view(np.uint64), parent.view(np.uint64), np.zeros(len(p))
    for k in range(len(buses) - 1, -1, -1):
        j = buses[np.uint64(k)]
        i, p_flow, q_flow = above[j], p[j], q[j]
        p[i] += p_flow
        q[i] += q_flow
        rise[j] = r[j] * p_flow + x[j] * q_flow
    return rise


@kernel
def _sweep(order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, p: Floats, q: Floats) -> Floats:
    """`change`, which uses up p and q."""
    total, buses, above = _sum_flows(order, parent, r, x, p, q), order.view(np.uint64), parent.view(np.uint64)
    for k in range(len(buses)):
        total[buses[k]] += total[above[buses[k]]]
    for j in range(len(total)):
        total[j] *= level[j]
    return total


@kernel
def rises(order: Ints, parent: Ints, r: Floats, x: Floats, p: Floats, q: Floats) -> Floats:
    """The voltage rise over the branch above each bus: r and x times the injections below it."""
    return _sum_flows(order, parent, r, x, p.copy(), q.copy())


@kernel
def change(order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, p: Floats, q: Floats) -> Floats:
    """The rises summed from the root, times each bus's no-load voltage."""
    return _sweep(order, parent, r, x, level, p.copy(), q.copy())


@kernel
def rise(order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, buses: Ints, u: Floats) -> Floats:
    """`LinearModel.rise`."""
    p, q = np.zeros(len(r)), np.zeros(len(r))
    for i in range(len(buses)):
        p[buses[i]] += u[i]
        q[buses[i]] += u[len(buses) + i]
    return _sweep(order, parent, r, x, level, p, q)


@kernel
def moved(
    order: Ints,
    parent: Ints,
    r: Floats,
    x: Floats,
    level: Floats,
    voltage: Floats,
    p: Floats,
    q: Floats,
    to_p: Floats,
    to_q: Floats,
    sign: float,
) -> Floats:
    """`LinearModel.moved`."""
    dp, dq = np.empty(len(p)), np.empty(len(p))
    for j in range(len(p)):
        dp[j], dq[j] = sign * to_p[j] - p[j], sign * to_q[j] - q[j]
    total = _sweep(order, parent, r, x, level, dp, dq)
    for j in range(len(p)):
        total[j] += voltage[j]
    return total


@kernel
def rescale(branch: Ints, scale: Floats, rated_r: Floats, rated_x: Floats, r: Floats, x: Floats) -> None:
    """Set each bus's r and x to the rated ones times its branch's scale."""
    for j in range(len(branch)):
        r[j], x[j] = rated_r[j] * scale[branch[j]], rated_x[j] * scale[branch[j]]


@kernel
def changes(
    order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, branch: Ints, scales: Matrix, p: Matrix, q: Matrix
) -> Matrix:
    """`change` for each row, with that row's scale on each branch if there are scales."""
    result, row_r, row_x = np.empty(p.shape), r.copy(), x.copy()
    for row in range(len(p)):
        if len(scales):
            rescale(branch, scales[row], r, x, row_r, row_x)
        total = change(order, parent, row_r, row_x, level, p[row], q[row])
        for j in range(len(total)):
            result[row, j] = total[j]
    return result


@kernel
def adjoint(order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The transpose of `change`."""
    below = weights * level
    for j in order[::-1]:
        below[parent[j]] += below[j]
    a, b = np.zeros(len(weights)), np.zeros(len(weights))
    for j in order:
        a[j] = a[parent[j]] + r[j] * below[j]
        b[j] = b[parent[j]] + x[j] * below[j]
    return a, b


@kernel
def columns(order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, buses: Ints) -> Matrix:
    """`change` for a unit of P at each of the buses, then for a unit of Q."""
    count = len(buses)
    result = np.zeros((len(r), 2 * count))
    for k in range(count):
        j = buses[k]
        while parent[j] >= 0:
            result[j, k], result[j, count + k] = r[j], x[j]
            j = parent[j]
    for j in order:
        for k in range(2 * count):
            result[j, k] += result[parent[j], k]
    for j in order:
        for k in range(2 * count):
            result[j, k] *= level[j]
    return result


@kernel
def respond(order: Ints, parent: Ints, r: Floats, x: Floats, level: Floats, system: Matrix) -> Matrix:
    """`LinearModel.respond`, by elimination from the leaves.

    Three quantities sum toward the root: the flows P and Q, and the weighted voltage residual R. Three accumulate
    from it: the adjoints a and b, and the voltage v. At each bus, (P, Q, R) = M·(a, b, v) + m with M symmetric.
    Across a branch, a gains r·R, b gains x·R and v gains t = r·P + x·Q. So a 2×2 solve gives t and R in terms of
    the parent's (a, b, v), and with them the subtree's share of the parent's M and m.
    """
    n = len(r)
    work = np.empty((n, 9))  # M11 M12 M22 M13 M23 M33 m1 m2 m3; once eliminated, the coefficients of t and R
    for j in range(n):
        work[j, 0], work[j, 1], work[j, 2] = -system[j, 0], 0.0, -system[j, 1]
        work[j, 3], work[j, 4], work[j, 5] = 0.0, 0.0, system[j, 2] * level[j] ** 2
        work[j, 6], work[j, 7], work[j, 8] = system[j, 3], system[j, 4], system[j, 5] * level[j]

    for j in order[::-1]:
        own, up = work[j], work[parent[j]]
        m11, m12, m22, m13, m23, m33 = own[0], own[1], own[2], own[3], own[4], own[5]
        m1, m2, m3 = own[6], own[7], own[8]
        k1, k2, k3 = m11 * r[j] + m12 * x[j], m12 * r[j] + m22 * x[j], m13 * r[j] + m23 * x[j]
        k0, give = m1 * r[j] + m2 * x[j], k1 * r[j] + k2 * x[j]
        inverse = 1.0 / ((1.0 - k3) ** 2 - give * m33)
        same, t_of_r, r_of_t = (1.0 - k3) * inverse, give * inverse, m33 * inverse
        t1, t2 = same * k1 + t_of_r * m13, same * k2 + t_of_r * m23
        t3, t0 = same * k3 + t_of_r * m33, same * k0 + t_of_r * m3
        r1, r2 = r_of_t * k1 + same * m13, r_of_t * k2 + same * m23
        r3, r0 = r_of_t * k3 + same * m33, r_of_t * k0 + same * m3
        up[0] += m11 + k1 * r1 + m13 * t1
        up[1] += m12 + k1 * r2 + m13 * t2
        up[2] += m22 + k2 * r2 + m23 * t2
        up[3] += r1
        up[4] += r2
        up[5] += r3
        up[6] += m1 + k1 * r0 + m13 * t0
        up[7] += m2 + k2 * r0 + m23 * t0
        up[8] += r0
        own[0], own[1], own[2], own[3] = t1, t2, t3, t0
        own[4], own[5], own[6], own[7] = r1, r2, r3, r0

    result = np.zeros((n, 3))
    for j in order:
        own, i = work[j], parent[j]
        a, b, v = result[i, 0], result[i, 1], result[i, 2]
        residual = own[4] * a + own[5] * b + own[6] * v + own[7]
        result[j, 0], result[j, 1] = a + r[j] * residual, b + x[j] * residual
        result[j, 2] = v + own[0] * a + own[1] * b + own[2] * v + own[3]
    for j in order:
        result[j, 2] *= level[j]
    return result

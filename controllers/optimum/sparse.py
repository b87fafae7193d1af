"""Problem (3) in sparse form, for the interior-point solver Clarabel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from controllers.optimum.errors import SolverError
from controllers.problem import Problem
from grid_models.arrays import Floats

_ROOM = 1e-9  # p.u. of margin, so that limits which are only just met leave an interior
_REGULARISATIONS = 1e-8, 1e-7, 1e-6  # Clarabel's own; and for when that stalls, as it can on thousands of nodes


class SparseQP(NamedTuple):
    """The objective over the variables (u, the network's state)."""

    hessian: sparse.csc_array
    linear: Floats
    equations: sparse.csc_array  #: times the variables, zero
    outputs: sparse.csr_array  #: times the variables, D·u


def sparse_qp(problem: Problem) -> SparseQP:
    form, objective, voltages = problem.model.sparse_form(), problem.objective, problem.model.outputs.voltages
    size, count = form.matrix.shape[0], len(problem.cost)
    rows = np.concatenate([form.p_row[problem.bus], form.q_row[problem.bus]])
    injection = sparse.csr_array((np.ones(count), (rows, np.arange(count))), shape=(size + 1, count))[:size]
    outputs = sparse.hstack([sparse.csr_array((len(problem.idle), count)), form.outputs], format="csr")
    voltage = outputs[voltages]
    hessian = sparse.diags_array(np.append(problem.cost, np.zeros(size))) + objective.gamma * (voltage.T @ voltage)
    linear = objective.gamma * (voltage.T @ (problem.idle[voltages] - objective.v_nom_pu))
    linear[:count] -= problem.cost * problem.target
    return SparseQP(hessian.tocsc(), linear, sparse.hstack([-injection, form.matrix], format="csc"), outputs)


def solve(problem: Problem) -> Floats:
    """The optimum; with the network's limits elastic, if no u meets them."""
    qp, unit = sparse_qp(problem), problem.unit
    found = _constraints(problem, qp)
    hessian, linear = qp.hessian * unit**2, qp.linear * unit
    matrix, bounds = sparse.vstack(found.matrices) * unit, np.concatenate(found.bounds)
    x = _clarabel(hessian, linear, matrix, bounds, found.cones)
    if x is None:
        # Giving way costs some 1e10 times what the objective does, which is more than one solve resolves. So the first
        # is scaled to find by how much each limit gives way, and the second finds the optimum with that much allowed.
        rows, give = np.concatenate(found.yielding_rows), np.concatenate(found.gives)
        yielding = sparse.coo_array((-np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(bounds), len(rows)))
        weight = give.min()
        elastic = _clarabel(
            sparse.block_diag([hessian * weight, sparse.diags_array(weight / give)]),
            np.append(linear * weight, np.zeros(len(rows))),
            sparse.hstack([matrix, yielding]),
            bounds,
            found.cones,
        )
        if elastic is None:
            raise SolverError("Clarabel could not solve problem (3), with elastic limits either")
        bounds[rows] += np.maximum(elastic[len(linear) :], 0) + _ROOM
        x = _clarabel(hessian, linear, matrix, bounds, found.cones)
        x = elastic if x is None else x
    return np.clip(x[: len(problem.cost)] * unit, problem.lower, problem.upper)


class _Cones:
    """Clarabel's constraints, bound − matrix·variables in a cone, gathered a block at a time.

    `yielding_rows` are those that may give way, and `gives` their ε.
    """

    def __init__(self) -> None:
        self.cones: list[Any] = []
        self.matrices: list[sparse.csr_array] = []
        self.bounds: list[Floats] = []
        self.yielding_rows: list[np.ndarray] = []
        self.gives: list[Floats] = []

    def add(self, cones: list[Any], matrix: sparse.csr_array, bound: Floats, give: Floats | None = None) -> None:
        """With `give`, the first row of each constraint may give way."""
        if give is not None and len(give):
            first = sum(map(len, self.bounds))
            self.yielding_rows.append(first + np.arange(len(give)) * (len(bound) // len(give)))
            self.gives.append(give)
        self.cones += cones
        self.matrices.append(matrix)
        self.bounds.append(bound)


def _constraints(problem: Problem, qp: SparseQP) -> _Cones:
    """Each is in p.u. of its margin."""
    import clarabel

    count, found = len(problem.cost), _Cones()
    slopes = sparse.vstack([sparse.eye_array(count, len(qp.linear)), qp.outputs], format="csr")
    at_zero, fixed = np.append(np.zeros(count), problem.idle), problem.upper <= problem.lower
    units, lower, upper = slopes[:count] / problem.unit, problem.lower / problem.unit, problem.upper / problem.unit
    equal = sparse.vstack([qp.equations / problem.unit, units[fixed]], format="csr")
    found.add([clarabel.ZeroConeT(equal.shape[0])], equal, np.append(np.zeros(qp.equations.shape[0]), lower[fixed]))
    for sign, bound in ((1, upper), (-1, lower)):
        found.add([clarabel.NonnegativeConeT(int((~fixed).sum()))], sign * units[~fixed], sign * bound[~fixed])

    for band in problem.limits.bands:
        rows = sparse.diags_array(1 / band.size) @ slopes[band.at]
        for sign, bound in ((1, band.upper), (-1, band.lower)):
            held, room = np.isfinite(bound), sign * (bound - at_zero[band.at]) / band.size
            give = (band.give / band.size**2)[held]
            found.add([clarabel.NonnegativeConeT(int(held.sum()))], sign * rows[held], room[held], give)

    for disc in problem.limits.discs + problem.limits.circles:
        held = np.flatnonzero(np.isfinite(disc.radius))
        first, second = disc.at.start + held, disc.at.start + len(disc.radius) + held
        picked = np.column_stack([first, first, second]).ravel()  # each cone is (radius, first, second)
        scale = np.outer(1 / disc.size[held], [0.0, 1.0, 1.0]).ravel()
        bound = scale * at_zero[picked]
        bound[::3] = (disc.radius / disc.size)[held]
        own_give = (disc.give / disc.size**2)[held] if disc in problem.limits.discs else None
        cones = [clarabel.SecondOrderConeT(3)] * len(held)
        found.add(cones, -sparse.diags_array(scale) @ slopes[picked], bound, own_give)
    return found


def _clarabel(hessian: Any, linear: Floats, matrix: Any, bounds: Floats, cones: list[Any]) -> Floats | None:
    import clarabel  # slow to load, and only large feeders need it

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-13
    settings.tol_feas = 1e-11
    upper_triangle, status = sparse.triu(hessian, format="csc"), clarabel.SolverStatus
    for regularisation in _REGULARISATIONS:
        settings.static_regularization_constant = regularisation
        solution = clarabel.DefaultSolver(upper_triangle, linear, matrix.tocsc(), bounds, cones, settings).solve()
        if solution.status not in (status.InsufficientProgress, status.NumericalError):
            break
    return np.array(solution.x) if solution.status in (status.Solved, status.AlmostSolved) else None

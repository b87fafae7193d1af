"""The exact optimum of problem (3), from QP solvers that share no code with the PC step."""

import daqp
import numpy as np
from scipy import sparse

from controllers.problem import Problem
from controllers.protocol import Objective
from grid_models.arrays import Floats, Matrix

_DENSE_WORK = 5e6  # buses times variables squared; above it the sparse solver is the quicker
_MOST_ELASTIC_BUSES = 200  # the elastic form has a variable for each bus
_TOLERANCE = 1e-11
_VIOLATION_PU = 1e-6


class SolverError(RuntimeError):
    """A QP solver gave no answer."""


def solve(problem: Problem) -> tuple[Floats, bool]:
    """The optimal u, and whether it meets the voltage limits. If no u does, they are made elastic.

    DAQP solves small problems in dense form, and Clarabel large ones in sparse form.
    """
    u: Floats | None = problem.target if len(problem.cost) == 0 else None
    if u is None and is_small(len(problem.idle), len(problem.bus)):
        rows = (problem.model.columns(problem.bus), problem.target, problem.lower, problem.upper, problem.idle)
        stack = DenseStack(problem.objective, problem.cost, *(row[None] for row in rows))
        if (u := stack.solve(0)) is not None:
            return u, True
        u = stack.solve_elastic(0, problem.elasticity()) if len(problem.idle) <= _MOST_ELASTIC_BUSES else None
    u = _clarabel(problem) if u is None else u
    v, o = problem.idle + problem.rise(u), problem.objective
    return u, bool(v.min() > o.v_min_pu - _VIOLATION_PU and v.max() < o.v_max_pu + _VIOLATION_PU)


def is_small(n_buses: int, n_units: int) -> bool:
    """Whether the dense form is the one to use."""
    return 0 < n_buses * (2 * n_units) ** 2 <= _DENSE_WORK


class DenseStack:
    """Problems in DAQP's dense form, prepared together: each argument has one more axis in front than in `Problem`."""

    def __init__(
        self, objective: Objective, cost: Floats, d: Floats, target: Matrix, lower: Matrix, upper: Matrix, idle: Matrix
    ) -> None:
        self._d = d
        self._hessian = objective.gamma * (d.transpose(0, 2, 1) @ d) + np.diag(cost)
        self._linear = objective.gamma * ((idle - objective.v_nom_pu)[:, None] @ d)[:, 0] - cost * target
        self._upper = np.concatenate([upper, objective.v_max_pu - idle], axis=1)
        self._lower = np.concatenate([lower, objective.v_min_pu - idle], axis=1)

    def solve(self, k: int) -> Floats | None:
        """The optimum of the k-th, or None if its limits cannot be met."""
        return self._daqp(k, self._hessian[k], self._linear[k], self._d[k])

    def solve_elastic(self, k: int, elasticity: float) -> Floats | None:
        """The same with one more variable y for each bus, whose cost ½·y² buys √ε·y of voltage."""
        n, m = self._d[k].shape
        hessian = np.eye(m + n)
        hessian[:m, :m] = self._hessian[k]
        u = self._daqp(
            k,
            hessian,
            np.append(self._linear[k], np.zeros(n)),
            np.hstack([self._d[k], np.sqrt(elasticity) * np.eye(n)]),
        )
        return None if u is None else u[:m]

    def _daqp(self, k: int, hessian: Matrix, linear: Floats, d: Matrix) -> Floats | None:
        u, _, status, _ = daqp.solve(
            hessian, linear, d, self._upper[k], self._lower[k], primal_tol=_TOLERANCE, iter_limit=10_000
        )
        return u if status > 0 else None


def sparse_qp(problem: Problem) -> tuple[sparse.csc_array, Floats, sparse.csc_array, sparse.csc_array]:
    """Problem (3) over (u, the network's state): the Hessian, the linear term, the network's equations, and D's rows.

    The equations times the variables are zero, and D's rows times the variables are V − idle.
    """
    form, o = problem.model.sparse_form(), problem.objective
    size, m, n = form.matrix.shape[0], len(problem.cost), len(problem.idle)
    rows = np.concatenate([form.p_row[problem.bus], form.q_row[problem.bus]])
    injection = sparse.csr_array((np.ones(m), (rows, np.arange(m))), shape=(size + 1, m))[:size]
    voltage = sparse.csc_array((form.v_scale, (np.arange(n), m + form.v_column)), shape=(n, m + size + 1))[:, :-1]
    hessian = sparse.diags_array(np.append(problem.cost, np.zeros(size))) + o.gamma * (voltage.T @ voltage)
    linear = o.gamma * (voltage.T @ (problem.idle - o.v_nom_pu))
    linear[:m] -= problem.cost * problem.target
    return hessian.tocsc(), linear, sparse.hstack([-injection, form.matrix], format="csc"), voltage


def _clarabel(problem: Problem) -> Floats:
    import clarabel  # slow to load, and only large feeders need it

    hessian, linear, equations, voltage = sparse_qp(problem)
    o, m, n = problem.objective, len(problem.cost), len(problem.idle)
    units = sparse.eye_array(m, len(linear), format="csr")
    fixed = problem.upper <= problem.lower
    equal = sparse.vstack([equations, units[fixed]])
    bounds = [np.zeros(equations.shape[0]), problem.lower[fixed], problem.upper[~fixed], -problem.lower[~fixed]]
    bounds += [o.v_max_pu - problem.idle, problem.idle - o.v_min_pu]
    matrix = sparse.vstack([equal, units[~fixed], -units[~fixed], voltage, -voltage])
    cones = [clarabel.ZeroConeT(equal.shape[0]), clarabel.NonnegativeConeT(matrix.shape[0] - equal.shape[0])]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-13
    settings.tol_feas = _TOLERANCE

    for elastic in (False, True):
        if elastic:
            give = np.sqrt(problem.elasticity()) * sparse.eye_array(n)
            column = sparse.vstack([sparse.coo_array((matrix.shape[0] - 2 * n, n)), give, -give])
            matrix, hessian = sparse.hstack([matrix, column]), sparse.block_diag([hessian, sparse.eye_array(n)])
            linear = np.append(linear, np.zeros(n))
        upper_triangle = sparse.triu(hessian, format="csc")
        solution = clarabel.DefaultSolver(
            upper_triangle, linear, matrix.tocsc(), np.concatenate(bounds), cones, settings
        ).solve()
        if solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return np.clip(solution.x[:m], problem.lower, problem.upper)
    raise SolverError(f"Clarabel could not solve problem (3): {solution.status}")

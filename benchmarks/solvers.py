"""QP solvers set up once and kept warm, on a run of problems that share their D.

The vectors are prepared outside the time, D never changes, and the settings are chosen afterwards, by the true
errors. All three favour the solver.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import clarabel
import daqp
import numpy as np
import osqp
from scipy import sparse

from controllers.opf.problem import Problem
from controllers.solvers.sparse import sparse_qp
from grid_models.arrays import Floats

Solves = tuple[Floats, list[Floats]]  #: the time of every solve, and its u
#: One solver's settings by name, in rungs from the quickest to the most accurate.
Ladder = list[dict[str, Callable[[], Solves]]]

_PERCENT = 100.0  # with voltages in per cent, OSQP needs a fraction of the iterations
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
_OSQP_ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_OSQP_RHOS = (0.01, 0.03, 0.1)


class Vectors(NamedTuple):
    """What changes from one problem to the next."""

    linear: Floats
    lower: Floats
    upper: Floats


class Form:
    """Minimise ½·xᵀ·hessian·x + linear·x, with lower ≤ matrix·x ≤ upper.

    Dense, x is u. Sparse, the network's state follows u, and its equations are the matrix's first rows.
    """

    def __init__(self, problems: Sequence[Problem], *, dense: bool) -> None:
        first, objective = problems[0], problems[0].objective
        self.n_setpoints = m = len(first.cost)
        if dense:
            voltage, self.equalities = first.model.columns(first.bus), 0
            hessian = np.diag(first.cost) + objective.gamma * voltage.T @ voltage
            matrix = np.vstack([np.eye(m), voltage])
        else:
            hessian, _, equations, voltage = sparse_qp(first)
            matrix = sparse.vstack([equations, sparse.eye_array(m, hessian.shape[0]), voltage])
            self.equalities = equations.shape[0]
        rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
        rows[-len(first.idle) :] = _PERCENT
        if third := self.equalities // 3:  # the last third of a tree's equations and state are its voltages
            rows[2 * third : 3 * third], columns[-third:] = _PERCENT, 1 / _PERCENT
        by_row, by_column = sparse.diags_array(rows), sparse.diags_array(columns)
        self.hessian, self.matrix = by_column @ hessian @ by_column, by_row @ matrix @ by_column
        self.vectors, zeros = [], np.zeros(self.equalities)
        for problem in problems:
            linear = objective.gamma * (voltage.T @ (problem.idle - objective.v_nom_pu))
            linear[:m] -= problem.cost * problem.target
            lower = np.concatenate([zeros, problem.lower, objective.v_min_pu - problem.idle])
            upper = np.concatenate([zeros, problem.upper, objective.v_max_pu - problem.idle])
            self.vectors.append(Vectors(columns * linear, rows * lower, rows * upper))

    @cached_property
    def first_optimum(self) -> tuple[Floats, Floats]:
        """The first problem's x, and the multipliers of the matrix's rows."""
        solution = _clarabel_model(self, _TOLERANCES[-1]).solve()
        multipliers, of_lower = np.split(np.array(solution.z), [self.matrix.shape[0]])
        multipliers[self.equalities :] -= of_lower
        return np.array(solution.x), multipliers

    def one_sided(self, vectors: Vectors) -> Floats:
        """Clarabel's bounds: the upper ones, then the lower ones with the sign turned."""
        return np.concatenate([vectors.upper, -vectors.lower[self.equalities :]])


def _timed(form: Form, solve: Callable[..., Floats], arguments: Sequence[tuple[Floats, ...]]) -> Solves:
    times, answers = [], []
    for each in arguments:
        began = perf_counter()
        answer = solve(*each)
        times.append(perf_counter() - began)
        answers.append(np.array(answer[: form.n_setpoints], dtype=float))
    return np.array(times), answers


def with_daqp(form: Form, tolerance: float) -> Solves:
    model, (linear, lower, upper) = daqp.Model(), form.vectors[0]
    hessian, matrix = np.ascontiguousarray(form.hessian), np.ascontiguousarray(form.matrix[form.n_setpoints :])
    model.setup(hessian, linear, matrix, upper, lower)
    model.settings = {"primal_tol": tolerance, "iter_limit": 100_000}

    def solve(linear: Floats, lower: Floats, upper: Floats) -> Floats:
        model.update(f=linear, bupper=upper, blower=lower)
        return model.solve()[0]

    return _timed(form, solve, form.vectors)


def with_osqp(form: Form, iterations: int, rho: float) -> Solves:
    """From the first optimum, a fixed number of iterations a problem at a fixed step size.

    That is several times quicker than its own stopping rule and adaptive step size, for the same error.
    """
    model, (linear, lower, upper) = osqp.OSQP(), form.vectors[0]
    hessian, matrix = sparse.csc_matrix(sparse.triu(form.hessian)), sparse.csc_matrix(form.matrix)
    settings = {"max_iter": iterations, "check_termination": 0, "rho": rho, "adaptive_rho": False, "verbose": False}
    model.setup(hessian, linear, matrix, lower, upper, **settings)
    model.warm_start(*form.first_optimum)

    def solve(linear: Floats, lower: Floats, upper: Floats) -> Floats:
        model.update(q=linear, l=lower, u=upper)
        return model.solve(raise_error=False).x

    return _timed(form, solve, form.vectors)


def with_clarabel(form: Form, tolerance: float) -> Solves:
    """An interior-point solver takes no warm start, but it keeps its set-up."""
    model = _clarabel_model(form, tolerance)

    def solve(linear: Floats, bounds: Floats) -> Floats:
        model.update(q=linear, b=bounds)
        return model.solve().x

    return _timed(form, solve, [(each.linear, form.one_sided(each)) for each in form.vectors])


def _clarabel_model(form: Form, tolerance: float) -> Any:
    rows, first = sparse.csr_array(form.matrix), form.vectors[0]
    matrix = sparse.vstack([rows, -rows[form.equalities :]], format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(matrix.shape[0] - form.equalities)]
    hessian = sparse.csc_array(sparse.triu(form.hessian))
    return clarabel.DefaultSolver(hessian, first.linear, matrix, form.one_sided(first), cones, settings)


def _by_tolerance(solver: Callable[[Form, float], Solves], form: Form) -> Ladder:
    return [{f"tolerance {tolerance:g}": partial(solver, form, tolerance)} for tolerance in _TOLERANCES]


def _by_iterations(form: Form) -> Ladder:
    return [
        {f"{count} iterations, rho {rho}": partial(with_osqp, form, count, rho) for rho in _OSQP_RHOS}
        for count in _OSQP_ITERATIONS
    ]


def ladders(problems: Sequence[Problem]) -> dict[str, Ladder]:
    """Each solver in each form that suits the size. At 10,000 buses a dense D alone takes 480 MB."""
    n_buses, chosen = len(problems[0].idle), {}
    if n_buses <= 1000:
        dense = Form(problems, dense=True)
        chosen["DAQP dense"] = _by_tolerance(with_daqp, dense)
        if n_buses <= 100:
            chosen |= {"OSQP dense": _by_iterations(dense), "Clarabel dense": _by_tolerance(with_clarabel, dense)}
    tree = Form(problems, dense=False)
    return chosen | {"OSQP sparse": _by_iterations(tree), "Clarabel sparse": _by_tolerance(with_clarabel, tree)}

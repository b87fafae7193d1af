"""QP solvers set up once and kept warm, on a run of problems that share their D.

Each returns the time of every solve, and its u. The vectors are prepared outside the time, and D never changes,
both of which favour the solver.
"""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import clarabel
import daqp
import numpy as np
import osqp
from scipy import sparse

from controllers.optimum.sparse import sparse_qp
from controllers.problem import Problem
from grid_models.arrays import Floats

Solves = tuple[Floats, list[Floats]]
Vectors = tuple[Floats, Floats, Floats]

_PERCENT = 100.0  # with voltages in per cent, OSQP needs a fraction of the iterations


def _form(problems: Sequence[Problem], dense: bool) -> tuple[Any, Any, int, list[Vectors]]:
    """The Hessian, the constraint matrix, its number of equations, and each problem's (linear term, lower, upper)."""
    first, o = problems[0], problems[0].objective
    m = len(first.cost)
    if dense:
        voltage, equalities = first.model.columns(first.bus), 0
        hessian, matrix = np.diag(first.cost) + o.gamma * voltage.T @ voltage, np.vstack([np.eye(m), voltage])
    else:
        hessian, _, equations, voltage = sparse_qp(first)
        matrix = sparse.vstack([equations, sparse.eye_array(m, hessian.shape[0]), voltage])
        equalities = equations.shape[0]
    vectors = []
    for problem in problems:
        linear = o.gamma * (voltage.T @ (problem.idle - o.v_nom_pu))
        linear[:m] -= problem.cost * problem.target
        lower = np.concatenate([np.zeros(equalities), problem.lower, o.v_min_pu - problem.idle])
        vectors.append(
            (linear, lower, np.concatenate([np.zeros(equalities), problem.upper, o.v_max_pu - problem.idle]))
        )
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    rows[-len(first.idle) :] = _PERCENT
    if not dense:  # the last third of a tree's equations and state are its voltages
        rows[2 * equalities // 3 : equalities], columns[-equalities // 3 :] = _PERCENT, 1 / _PERCENT
    by_row, by_column = sparse.diags_array(rows), sparse.diags_array(columns)
    scaled = [(columns * linear, rows * lower, rows * upper) for linear, lower, upper in vectors]
    hessian, matrix = by_column @ hessian @ by_column, by_row @ matrix @ by_column
    return (
        (np.ascontiguousarray(hessian), np.ascontiguousarray(matrix), 0, scaled)
        if dense
        else (hessian, matrix, equalities, scaled)
    )


def _timed(solve: Callable[..., Floats], vectors: list[Vectors], m: int) -> Solves:
    times, answers = [], []
    for arguments in vectors:
        began = perf_counter()
        answer = solve(*arguments)
        times.append(perf_counter() - began)
        answers.append(np.array(answer[:m], dtype=float))
    return np.array(times), answers


def with_daqp(problems: Sequence[Problem], tolerance: float, dense: bool) -> Solves:
    hessian, matrix, _, vectors = _form(problems, dense)
    model, (linear, lower, upper) = daqp.Model(), vectors[0]
    model.setup(hessian, linear, matrix[len(hessian) :], upper, lower)
    model.settings = {"primal_tol": tolerance, "iter_limit": 100_000}

    def solve(linear: Floats, lower: Floats, upper: Floats) -> Floats:
        model.update(f=linear, bupper=upper, blower=lower)
        return model.solve()[0]

    return _timed(solve, vectors, len(hessian))


def with_osqp(problems: Sequence[Problem], tolerance: float, dense: bool) -> Solves:
    hessian, matrix, _, vectors = _form(problems, dense)
    model, (linear, lower, upper) = osqp.OSQP(), vectors[0]
    settings = {"eps_abs": tolerance, "eps_rel": tolerance, "check_termination": 5, "max_iter": 2000, "verbose": False}
    model.setup(sparse.csc_matrix(sparse.triu(hessian)), linear, sparse.csc_matrix(matrix), lower, upper, **settings)

    def solve(linear: Floats, lower: Floats, upper: Floats) -> Floats:
        model.update(q=linear, l=lower, u=upper)
        return model.solve(raise_error=False).x

    return _timed(solve, vectors, len(problems[0].cost))


def with_clarabel(problems: Sequence[Problem], tolerance: float, dense: bool) -> Solves:
    """An interior-point solver takes no warm start, but it keeps its set-up."""
    hessian, matrix, equalities, vectors = _form(problems, dense)
    matrix = sparse.csr_array(matrix)
    matrix = sparse.vstack([matrix, -matrix[equalities:]], format="csc")
    vectors = [(linear, np.concatenate([upper, -lower[equalities:]]), lower) for linear, lower, upper in vectors]
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(matrix.shape[0] - equalities)]
    model = clarabel.DefaultSolver(
        sparse.csc_array(sparse.triu(hessian)), vectors[0][0], matrix, vectors[0][1], cones, settings
    )

    def solve(linear: Floats, bounds: Floats, _: Floats) -> Floats:
        model.update(q=linear, b=bounds)
        return model.solve().x

    return _timed(solve, vectors, len(problems[0].cost))


def contenders(n_buses: int) -> dict[str, tuple[Callable[[Sequence[Problem], float, bool], Solves], bool]]:
    """Each solver in each form that suits the size. At 10,000 buses a dense D alone takes 480 MB."""
    chosen = {"OSQP sparse": (with_osqp, False), "Clarabel sparse": (with_clarabel, False)}
    if n_buses <= 1000:
        chosen |= {"DAQP dense": (with_daqp, True)}
    if n_buses <= 100:
        chosen |= {"OSQP dense": (with_osqp, True), "Clarabel dense": (with_clarabel, True)}
    return chosen

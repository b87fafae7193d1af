"""The OPF problem in sparse form, with the network's equations as constraints, for the conic solver Clarabel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from controllers.opf.constraints import Constraints
from controllers.opf.problem import Problem
from controllers.solvers.solution import SolverError
from grid_models.arrays import Flags, Floats


class SparseQP(NamedTuple):
    """The objective over the variables: u, and then the network's state."""

    hessian: sparse.csc_array
    linear: Floats
    equations: sparse.csc_array  #: times the variables, zero
    outputs: sparse.csr_array  #: times the variables, D·u


def sparse_qp(problem: Problem) -> SparseQP:
    """Return the objective and the network's equations of a problem."""
    form = problem.model.sparse_form()
    objective = problem.objective
    voltages = problem.model.outputs.voltages
    size = form.matrix.shape[0]
    count = len(problem.cost)
    rows = np.concatenate([form.p_row[problem.bus], form.q_row[problem.bus]])
    injection = sparse.csr_array((np.ones(count), (rows, np.arange(count))), shape=(size + 1, count))[:size]
    if problem.q_per_p is not None:  # a load's P brings its Q with it
        injection = injection + injection @ sparse.diags_array(
            problem.q_per_p, offsets=-len(problem.bus), shape=(count, count)
        )
    outputs = sparse.hstack([sparse.csr_array((len(problem.idle), count)), form.outputs], format="csr")
    voltage = outputs[voltages]
    hessian = sparse.diags_array(np.append(problem.cost, np.zeros(size))) + objective.gamma * (voltage.T @ voltage)
    linear = objective.gamma * (voltage.T @ (problem.idle[voltages] - objective.v_nom_pu))
    linear[:count] -= problem.cost * problem.target
    return SparseQP(hessian.tocsc(), linear, sparse.hstack([-injection, form.matrix], format="csc"), outputs)


def solve(problem: Problem, rows: Constraints) -> tuple[Floats, Floats]:
    """Return the optimum, and the multipliers of `rows`. Raises `SolverError` if Clarabel finds none.

    The price of harm is too high to be resolved well beside the objective. It is nearly never reached, so the rows
    that have it are first taken as hard.
    """
    form = _ConicForm(problem, rows)
    answer = form.solve(rows.price < problem.tariff.harm.min(initial=np.inf))
    if answer is None or (answer[1] > rows.price * 1.001).any():
        answer = form.solve(np.isfinite(rows.price)) or answer
    if answer is None:
        raise SolverError("Clarabel could not solve the optimal power flow")
    return answer


class _ConicForm:
    """Clarabel's constraints: bound − matrix·variables lies in a cone. The variables are in units of `problem.unit`."""

    def __init__(self, problem: Problem, rows: Constraints) -> None:
        import clarabel  # slow to load, and only large feeders need it

        self._problem = problem
        self._rows = rows
        self._qp = qp = sparse_qp(problem)
        unit = problem.unit
        count = len(problem.cost)
        setpoints = sparse.eye_array(count, len(qp.linear), format="csr")
        slopes = unit * sparse.vstack([setpoints, qp.outputs], format="csr")  # of the quantities
        at_zero = np.append(np.zeros(count), problem.idle)
        fixed = problem.upper <= problem.lower
        linear = rows.only(rows.sign != 0)
        discs = rows.only(rows.sign == 0)

        # Each disc is a cone of (radius, first, second).
        picked = np.column_stack([discs.first, discs.first, discs.second]).ravel()
        scale = np.outer(1 / discs.size, [0.0, 1.0, 1.0]).ravel()
        of_discs = scale * at_zero[picked]
        of_discs[::3] = discs.bound / discs.size
        blocks = [
            (qp.equations, np.zeros(qp.equations.shape[0])),
            (setpoints[fixed], problem.lower[fixed] / unit),
            (setpoints[~fixed], problem.upper[~fixed] / unit),
            (-setpoints[~fixed], -problem.lower[~fixed] / unit),
            (sparse.diags_array(linear.sign / linear.size) @ slopes[linear.first], -linear.excess(at_zero)),
            (-sparse.diags_array(scale) @ slopes[picked], of_discs),
        ]
        self._matrix = sparse.vstack([matrix for matrix, _ in blocks], format="csc")
        self._bounds = np.concatenate([bounds for _, bounds in blocks])
        ends = np.cumsum([len(bounds) for _, bounds in blocks]).tolist()
        self._cones = [clarabel.ZeroConeT(ends[1]), clarabel.NonnegativeConeT(ends[4] - ends[1])]
        self._cones += [clarabel.SecondOrderConeT(3)] * len(discs)
        self._place = np.zeros(len(rows), dtype=int)  # of each row's bound
        self._place[rows.sign != 0] = np.arange(ends[3], ends[4])
        self._place[rows.sign == 0] = np.arange(ends[4], ends[5], 3)

    def solve(self, yields: Flags) -> tuple[Floats, Floats] | None:
        """Return the optimum and the multipliers, where each row that `yields` has a variable for its violation."""
        import clarabel

        problem = self._problem
        count = int(yields.sum())
        root = np.sqrt(self._rows.price[yields])  # a price is shared between the cost and the row, to scale both well
        violations = sparse.coo_array((-1 / root, (self._place[yields], np.arange(count))), (len(self._bounds), count))
        answer = _clarabel(
            sparse.block_diag([self._qp.hessian * problem.unit**2, sparse.csc_array((count, count))]),
            np.append(self._qp.linear * problem.unit, root),
            sparse.block_array([[self._matrix, violations], [None, -sparse.eye_array(count)]]),
            np.append(self._bounds, np.zeros(count)),
            [*self._cones, clarabel.NonnegativeConeT(count)],
        )
        if answer is None:
            return None
        variables, duals = answer
        u = np.clip(variables[: len(problem.cost)] * problem.unit, problem.lower, problem.upper)
        return u, duals[self._place]


def _clarabel(
    hessian: Any, linear: Floats, matrix: Any, bounds: Floats, cones: list[Any]
) -> tuple[Floats, Floats] | None:
    """Return the primal and the dual solution, or None."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-13
    settings.tol_feas = 1e-11
    upper_triangle = sparse.triu(hessian, format="csc")
    status = clarabel.SolverStatus
    for _ in range(3):  # on thousands of nodes, Clarabel can stall with its own regularisation
        solution = clarabel.DefaultSolver(upper_triangle, linear, matrix.tocsc(), bounds, cones, settings).solve()
        if solution.status not in (status.InsufficientProgress, status.NumericalError):
            break
        settings.static_regularization_constant *= 10
    if solution.status not in (status.Solved, status.AlmostSolved):
        return None
    return np.array(solution.x), np.array(solution.z)

"""The exact optimum of the OPF problem, from quadratic programming (QP) solvers that share no code with the PC step.

It serves the controller `exact`, the reference, and the search for the AC optimum.
"""

import numpy as np

from controllers.opf.problem import Problem
from controllers.protocol import Objective
from controllers.solvers import dense, sparse
from controllers.solvers.solution import Solution
from grid_models.arrays import Floats

#: Limited buses times variables squared, up to which a dense QP solver was measured to beat a sparse one.
_MOST_DENSE_WORK = 5e6


def solve(problem: Problem) -> tuple[Floats, bool]:
    """Return the optimal u, and whether it meets every limit. Raises `SolverError` if no solver finds it."""
    u, _ = optimum(problem)
    return u, problem.is_met_by(u)


def optimum(problem: Problem) -> tuple[Floats, Floats]:
    """Return the optimal u, and each constraint's multiplier.

    DAQP solves small problems in dense form, and Clarabel large ones in sparse form.
    """
    rows, places = problem.rows()
    u = np.clip(problem.target, problem.lower, problem.upper)
    if len(u) == 0 or (problem.objective.gamma == 0 and (rows.excess(problem.quantities(u)) <= 0).all()):
        return u, np.zeros(len(problem.constraints))
    answer = None
    if is_small(problem.objective, problem.model.outputs.n_buses, len(problem.bus)):
        answer = dense.solve(problem, rows)
    u, multipliers = answer or sparse.solve(problem, rows)
    return u, np.bincount(places, multipliers, 2 * len(problem.constraints)).reshape(2, -1).sum(axis=0, dtype=float)


def is_small(objective: Objective, n_buses: int, n_units: int) -> bool:
    """Return whether the dense form is the quicker one, and D at all buses is small enough to form."""
    rows = int(objective.limited(n_buses).sum())
    variables = 2 * n_units
    return 0 < max(rows * variables**2, 2 * n_buses * variables) <= _MOST_DENSE_WORK


class ExactSolver:
    """Solves the forecast problem from cold at every step."""

    def solve(self, now: Problem, ahead: Problem) -> Solution:
        u, self._multipliers = optimum(ahead)
        return Solution(u, True)

    def sent(self, u: Floats) -> None:
        """It has no state to correct."""

    def multipliers(self) -> Floats:
        return self._multipliers

"""Driving the solvers on a problem of the tests' own, with no feeder around it."""

import numpy as np

from controllers.safety import share_within_limits
from controllers.solvers import sparse
from controllers.solvers.primal_dual import PrimalDualSolver
from controllers.solvers.schedule import Schedule

SCHEDULE = Schedule(2, 10, 0, 1, 10, 1e12)


class FastLoop:
    """The PC step at the paper's period with the safety filter's ratio test, locked on to a problem."""

    def __init__(self, problem, gain=0.86, steps=160):
        self._solver = PrimalDualSolver(SCHEDULE, gain, 0.02)
        self.u = np.zeros(len(problem.cost))
        for _ in range(steps):
            self.step(problem, problem)

    def step(self, now, ahead):
        solution = self._solver.solve(now, ahead)
        start, goal = ahead.possible(self.u), ahead.possible(solution.u)
        self.u = start + share_within_limits(ahead, start, goal, creeps=not solution.provisional) * (goal - start)
        self._solver.sent(self.u)
        return self.u


def converged(problem):
    """The PC step with further corrections, from cold."""
    solution = PrimalDualSolver(SCHEDULE, 1, 0.02, settles=True).solve(problem, problem)
    assert solution.converged
    return solution.u


def by_clarabel(problem):
    return sparse.solve(problem, problem.rows()[0])[0]

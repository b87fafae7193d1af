"""The default solver of `pc`: prediction and correction on the KKT conditions, with the multipliers as state.

Equation (8) of the paper works each multiplier out from its margin, λ = 1/(c·h). Here λ and h are carried from step to
step (complementarity.py), and a step is Newton's on all the conditions that the minimum of the barrier problem meets.
Its linear solve is the model's own, in O(n) on a radial feeder.

At the paper's period a step is one such solve. It removes the whole change that the forecast brings, which is the
prediction (6), and a share of the present residual, which is the correction (7).

With more time between samples, hundreds of limits can begin or cease to bind at once. Further corrections then follow,
until the step has converged.

Whole Newton steps can cycle, so there are two remedies. The first is a proximal term on the multipliers, which sets in
where it is needed and then fades. If that does not do, the steps become interior-point steps, which are shortened to
stay near the central path. An answer that has not converged within `MOST_SOLVES` goes through the ratio test.
"""

import numpy as np

from controllers import parameters
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem
from controllers.solvers.newton_system import NewtonSystem
from controllers.solvers.schedule import Schedule
from controllers.solvers.solution import Solution
from grid_models.arrays import Floats

#: A Newton step of so many times the widest range of a setpoint shows that the whole steps have run away.
_RUNAWAY = 10


class PrimalDualSolver:
    """Follows the optimum of the OPF problem from step to step.

    Args:
        schedule: s(t) and c(t).
        gain: the share of the present residual that a step removes, 1 − e^(−α·τ).
        period_s: the time τ between two steps.
        settles: whether only the equilibrium is wanted, so that the schedules are at their end from the start.
    """

    def __init__(self, schedule: Schedule, gain: float, period_s: float, *, settles: bool = False) -> None:
        self._schedule = schedule
        self._gain = 1.0 if settles else gain
        self._period_s = period_s
        self._corrects = settles or period_s >= parameters.CORRECTING_FROM_PERIOD_S
        self._tolerance = parameters.SOLVED if settles else parameters.LEEWAY  # p.u. of margin
        self._steps = schedule.steps_to_end(period_s) if settles else 0
        self._s = schedule.s(self._steps * period_s)
        self._mu = 1 / schedule.c(self._steps * period_s)
        self._system: NewtonSystem | None = None
        self._switched = False  # whether a limit began or ceased to bind in the last step
        self._damping = 0.0  # the weight of the proximal term
        self._restless_steps = 0  # those that left a constraint's conditions far from met, less the others
        self._search: _InteriorSearch | None = None  # while one is spread over several steps
        self._sent = np.zeros(0)

    def solve(self, now: Problem, ahead: Problem) -> Solution:
        if self._system is None:
            self._system = NewtonSystem(ahead)
            kinds = ahead.constraints.kind[np.isfinite(ahead.constraints.bound)]
            self._needs_damping = ahead.tiered or bool((kinds > LimitKind.UNDERVOLTAGE).any())
        system = self._system
        s_before = self._s
        mu_before = self._mu
        self._steps += 1
        self._s = self._schedule.s(self._steps * self._period_s)
        self._mu = 1 / self._schedule.c(self._steps * self._period_s)
        self._starting = 5 * parameters.LEEWAY < self._s < s_before  # the limits are still relaxed by a violation

        returning = system.take(now, ahead, s_before, mu_before, with_ceilings=not self._starting)
        if returning > parameters.LARGE_RETURN and system.solves and not self._search:
            system.restart(s_before, mu_before)  # multipliers from before the units came back would overshoot
            self._switched = True
        if self._corrects:
            return self._converge(system, ahead)
        if self._search or self._restless_steps > 2 * parameters.FEW_ITERATIONS:
            return self._search_on(system, ahead)
        return self._predict_and_correct(system, now, ahead, s_before)

    def sent(self, u: Floats) -> None:
        """The next step starts from u, unless the solver is on a path of its own that was never meant to be sent."""
        assert self._system is not None
        self._sent = u
        if not (self._starting or self._search):
            self._system.u[:] = u

    def multipliers(self) -> Floats:
        assert self._system is not None
        return self._system.multipliers()

    def _predict_and_correct(self, system: NewtonSystem, now: Problem, ahead: Problem, s_before: float) -> Solution:
        """Take one whole Newton step.

        Limits of different kinds can bind together and ask for more than the units can do. Their multipliers then
        leap, so they are damped after a switch. Voltage limits alone need none of that.
        """
        if self._switched and self._needs_damping:
            self._damping = parameters.DAMPING / 10
        else:
            self._damping /= 10
        # Just after a switch, the residual is that of the return to the central path, and all of it goes.
        keep = 0.0 if self._switched else 1 - self._gain
        system.solve(now, ahead, (s_before, self._s, self._mu, keep, self._damping, parameters.LEAST_DAMPING))
        self._switched, error, _ = system.take_full_step()
        is_restless = error > parameters.TRUSTED_PU / 10 and not self._starting
        self._restless_steps = self._restless_steps + 1 if is_restless else max(self._restless_steps - 1, 0)
        return Solution(system.u.copy(), False, 1, may_cross_limits=True, provisional=self._starting)

    def _search_on(self, system: NewtonSystem, problem: Problem) -> Solution:
        """Take one interior-point step. The setpoints stay as they are until the search has ended."""
        if self._search is None:
            self._search = _InteriorSearch(system, problem, self._mu, self._tolerance)
        if self._search.step(problem, self._s) or self._search.steps == parameters.MOST_SOLVES:
            system.leave_interior(self._mu)
            self._search = None
            self._restless_steps = 0
        return Solution(self._sent if self._search else system.u.copy(), False, 1, may_cross_limits=True)

    def _converge(self, system: NewtonSystem, problem: Problem) -> Solution:
        """Take Newton corrections until the KKT conditions are met, or `MOST_SOLVES` are used."""
        before = system.u.copy()
        solves_before = system.solves
        converged = self._take_full_steps(system, problem)
        if not converged:
            system.u[:] = before
            search = _InteriorSearch(system, problem, self._mu, self._tolerance)
            while not converged and system.solves < solves_before + parameters.MOST_SOLVES:
                converged = search.step(problem, self._s)
            system.leave_interior(self._mu)
        u = problem.possible(system.u + (1 - self._gain) * (before - system.u))
        is_unsafe = self._starting or not converged
        return Solution(u, converged, system.solves - solves_before, is_unsafe, provisional=self._starting)

    def _take_full_steps(self, system: NewtonSystem, problem: Problem) -> bool:
        """Return whether a few whole Newton steps converged.

        The proximal term sets in at the first switch, or at once if the last sample brought one, and then fades.
        """
        still = _still(problem, self._tolerance)
        damping = parameters.DAMPING * self._switched
        self._switched = False
        for _ in range(parameters.FEW_ITERATIONS):
            system.solve(problem, problem, (self._s, self._s, self._mu, 0.0, damping, _least_damping(self._tolerance)))
            switched, of_constraints, of_bounds = system.take_full_step()
            self._switched |= switched
            error = max(of_constraints, of_bounds / parameters.RATINGS_IN_A_PU)
            if error < self._tolerance and system.longest_step() <= still:
                return True
            if system.longest_step() > _RUNAWAY * (problem.upper - problem.lower).max(initial=0):
                break
            damping = parameters.DAMPING * (damping or switched)
        return False


class _InteriorSearch:
    """A primal-dual interior-point search from the system's present setpoints.

    Each step aims at a share of the present complementarity μ. The share is small after a long step, and large after a
    short one, which then mainly returns toward the central path (Wright, Primal-Dual Interior-Point Methods, 1997).
    """

    def __init__(self, system: NewtonSystem, problem: Problem, least_mu: float, tolerance: float) -> None:
        self._system = system
        self._still = _still(problem, tolerance)
        typical_cost = float(problem.cost.max() * np.mean(problem.upper - problem.lower) ** 2)
        self._last_mu = max(least_mu, typical_cost * (parameters.RATINGS_IN_A_PU * tolerance) ** 2)
        self._mu = max(30 * typical_cost, self._last_mu)
        self._least_damping = _least_damping(tolerance)
        self._share = 0.0  # of the last Newton step, that was taken
        self.steps = 0
        system.start_inside(problem, self._mu)

    def step(self, problem: Problem, s: float) -> bool:
        """Take one step, and return whether the search has converged."""
        aim = max(self._mu * np.clip((1 - self._share) ** 2, 0.05, 0.8), self._last_mu)
        self._system.solve(problem, problem, (s, s, aim, 0.0, 0.0, self._least_damping))
        self._share, self._mu = self._system.take_interior_step(aim)
        self.steps += 1
        return self._mu < 10 * self._last_mu and self._system.longest_step() <= self._still


def _least_damping(tolerance: float) -> float:
    """Return the proximal term that stays in every correction. With less, round-off swamps the unbalanced solve."""
    return tolerance / 20


def _still(problem: Problem, tolerance: float) -> float:
    """Return the length of a last Newton step [p.u.]. The error that it leaves is about its square."""
    return float(np.sqrt(tolerance) / 4 * (problem.upper - problem.lower).max(initial=0))

"""`form: barrier`: the PC step as the paper prints it, equation (8), with the least that makes it run.

It minimises Φ, equation (4): the objective, and a logarithmic barrier on the bounds of u and on the voltage limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from controllers import parameters
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem
from controllers.protocol import FLOW_LIMITS, Setup
from controllers.solvers.schedule import Schedule
from controllers.solvers.solution import Solution
from grid_models.arrays import Floats
from grid_models.linear.terms import Term


@dataclass(frozen=True, eq=False)
class UnitsAndBuses:
    """A vector `units + Dᵀ·buses`, or a matrix `diag(units) + Dᵀ·diag(buses)·D`."""

    units: Floats
    buses: Floats


class Barrier:
    """The derivatives (9) to (13) of Φ at the setpoints u, with the slack s and the barrier parameter c."""

    def __init__(self, problem: Problem, u: Floats, s: float, c: float) -> None:
        self._problem = problem
        self._u = u
        self._c = c
        self._unit = problem.unit
        self._voltage = problem.idle + problem.rise(u)
        # The margins, with the paper's names: h of the setpoints and g of the voltages; 1 below and 2 above.
        self._h1 = s * problem.unit + u - problem.lower
        self._h2 = s * problem.unit - u + problem.upper
        self._g1 = s + self._voltage + self._bounds(LimitKind.UNDERVOLTAGE)
        self._g2 = s - self._voltage + self._bounds(LimitKind.OVERVOLTAGE)

    def _bounds(self, kind: LimitKind) -> Floats:
        """Return the bound of this kind at each bus, which is infinite where the voltage is not limited."""
        constraints = self._problem.constraints
        of_kind = constraints.kind == kind
        bounds = np.full(len(self._voltage), np.inf)
        bounds[constraints.element[of_kind]] = constraints.bound[of_kind]
        return bounds

    def least_margin(self) -> float:
        """Return the smallest margin. Φ is defined while it is positive."""
        margins = (self._h1 / self._unit, self._h2 / self._unit, self._g1, self._g2)
        return min(part.min(initial=np.inf) for part in margins)

    def gradient(self) -> UnitsAndBuses:
        """Return ∇ᵤΦ, equation (9)."""
        problem = self._problem
        push = self.by_c()
        return UnitsAndBuses(
            problem.cost * (self._u - problem.target) - self._c * push.units,
            problem.objective.gamma * (self._voltage - problem.objective.v_nom_pu) - self._c * push.buses,
        )

    def hessian(self) -> UnitsAndBuses:
        """Return ∇ᵤᵤΦ, equation (10)."""
        return UnitsAndBuses(
            self._problem.cost + (self._h1**-2 + self._h2**-2) / self._c,
            self._problem.objective.gamma + (self._g1**-2 + self._g2**-2) / self._c,
        )

    def by_s(self) -> UnitsAndBuses:
        """Return ∇ᵤₛΦ, equation (11)."""
        return UnitsAndBuses(
            self._unit * (self._h1**-2 - self._h2**-2) / self._c, (self._g1**-2 - self._g2**-2) / self._c
        )

    def by_c(self) -> UnitsAndBuses:
        """Return ∇ᵤ꜀Φ, equation (12)."""
        return UnitsAndBuses((1 / self._h1 - 1 / self._h2) / self._c**2, (1 / self._g1 - 1 / self._g2) / self._c**2)

    def by_time(self, later: Problem) -> UnitsAndBuses:
        """Return ∇ᵤₜΦ, equation (13), times the interval in which the data become those of `later`."""
        problem = self._problem
        by_bounds = (later.lower - problem.lower) / self._h1**2 + (later.upper - problem.upper) / self._h2**2
        return UnitsAndBuses(
            -problem.cost * (later.target - problem.target) - by_bounds / self._c,
            self.hessian().buses * (later.idle - problem.idle),
        )


def newton_step(problem: Problem, matrix: UnitsAndBuses, vector: UnitsAndBuses) -> Floats:
    """Return −matrix⁻¹·vector, by the model's own linear solve."""
    terms = Term.table(len(matrix.units) + len(matrix.buses))
    terms["weight"] = np.append(matrix.units, matrix.buses)
    terms["pull"] = np.append(vector.units, vector.buses)
    problem.minimise(terms)
    return terms["step"][: len(matrix.units)].copy()


def limits_it_cannot_keep(setup: Setup) -> list[str]:
    """Return the keys of the limits asked for that equation (4) does not have."""
    flows = [key for key in FLOW_LIMITS if getattr(setup.objective, key) is not None]
    return flows + ["capability: circle"] * bool(np.isfinite(setup.fleet.circle).any())


class BarrierSolver:
    """Equation (8) over one period. When a step lands outside Φ's domain, s and c are wound back until it is inside.

    Its arguments are those of `PrimalDualSolver`.
    """

    def __init__(self, schedule: Schedule, gain: float, period_s: float, *, settles: bool = False) -> None:
        # With no slack at all, a unit whose bounds are equal would have no interior.
        self._schedule = replace(schedule, s_min=max(schedule.s_min, parameters.ROUND_OFF))
        self._gain = gain
        self._period_s = period_s
        self._settles = settles
        self._clock_s = 0.0
        self._u = np.zeros(0)

    def solve(self, now: Problem, ahead: Problem) -> Solution:
        self._problem = ahead
        if not self._settles:
            return Solution(self._step(now, ahead), False, 1)
        steps = min(self._schedule.steps_to_end(self._period_s), parameters.MOST_ITERATIONS)
        still = parameters.SOLVED / 10 * (now.upper - now.lower).max(initial=0)
        u = self._step(now, now)
        for solves in range(2, 2 * steps + 2):
            before = u
            u = self._step(now, now)
            if self._clock_s >= steps * self._period_s and abs(u - before).max(initial=0) <= still:
                return Solution(u, True, solves)
        return Solution(u, False, solves)

    def sent(self, u: Floats) -> None:
        self._u = u

    def multipliers(self) -> Floats:
        """Return 1/(c·margin), which is what the barrier puts in their place."""
        margin = self._schedule.s(self._clock_s) - self._problem.constraints.excess(self._problem.quantities(self._u))
        return 1 / (self._schedule.c(self._clock_s) * np.maximum(margin, parameters.ROUND_OFF))

    def _step(self, now: Problem, ahead: Problem) -> Floats:
        schedule = self._schedule
        if len(self._u) != len(now.cost):
            self._u = np.zeros(len(now.cost))
        s = schedule.s(self._clock_s)
        margin = Barrier(now, self._u, s, 1.0).least_margin()
        if margin <= 0:
            self._clock_s = schedule.time_of_slack(2 * (s - margin))  # twice the worst violation
        s = schedule.s(self._clock_s)
        c = schedule.c(self._clock_s)
        self._clock_s += self._period_s

        phi = Barrier(now, self._u, s, c)
        parts = [
            (self._gain, phi.gradient()),
            (schedule.s(self._clock_s) - s, phi.by_s()),
            (c * (1 - c / schedule.c(self._clock_s)), phi.by_c()),  # exact in 1/c, in which ∇ᵤΦ is linear
            (1.0, phi.by_time(ahead)),
        ]
        total = UnitsAndBuses(
            np.sum([weight * part.units for weight, part in parts], 0),
            np.sum([weight * part.buses for weight, part in parts], 0),
        )
        self._u = self._u + newton_step(now, phi.hessian(), total)
        return np.clip(self._u, ahead.lower, ahead.upper)

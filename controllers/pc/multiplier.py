"""The PC step with multipliers as state: the central path of (4), followed by one linear solve a step.

Equation (8) works out each limit's multiplier from its margin, λ = 1/(c·h). Here λ and h are state (see pairs.py), and
the step is Newton's on the conditions that the minimum of (4) meets:

    K·(u − target) + γ·Dᵀ(V − v_nom) − Σ λ·∇margin = 0,    margin + s + (what it gives way) − h = 0,    λ·h = 1/c.
"""

import numpy as np

from controllers.limits.shapes import Limits
from controllers.pc.backstop import backstop
from controllers.pc.caution import Caution
from controllers.pc.constraints import (
    BandConstraints,
    BoxConstraints,
    Constraints,
    DiscConstraints,
    Quantity,
    System,
)
from controllers.pc.damping import Damping
from controllers.pc.pairs import FIRM_PU, Path
from controllers.pc.schedule import AT_REST, Schedule
from controllers.problem import Problem, halves
from controllers.protocol import Setup
from grid_models.arrays import Floats, Table
from grid_models.compiled import kernel
from grid_models.linear.terms import Term

_LARGE_RETURN = 0.02  # of the whole range of u: when this much comes back at once, the multipliers are stale
_Q_INERTIA = 0.25  # times the price of P over a unit's most Q. More would follow the optimum too slowly
_STEPS_TO_REST = 80  # from a nearby state it takes about five


class MultiplierForm:
    """One Newton step on the optimality conditions of the forecast problem.

    The step removes the whole change that the forecast brings, which is the prediction (6), and the share `gain` of the
    present residual, which is the correction (7). Each pair (h, λ) then returns to λ·h = 1/c with its gap kept.

    Just after a limit has begun or ceased to bind, the residual is that return's own, and all of it goes.
    """

    _least_damping = 0.0

    def __init__(self, schedule: Schedule, gain: float, period_s: float) -> None:
        self._schedule, self._gain, self._period_s = schedule, gain, period_s
        self._damped = False
        self._sent: Floats | None = None
        self._path = Path.table(1)  # a table of one row is the quickest thing with names to fill and to pass
        self._begin()

    def _begin(self) -> None:
        self._steps, self._limits_switched = 0, False
        self._limits: Limits | None = None
        self._s, self._mu, self._damping = self._schedule.s(0.0), 1 / self._schedule.c(0.0), Damping()

    @staticmethod
    def cannot_keep(setup: Setup) -> list[str]:
        """It keeps every limit."""
        return []

    def step(self, now: Problem, ahead: Problem) -> Floats:
        self._newton_step(now, ahead, self._gain)
        self._sent = self._caution.move(ahead, self._u, patient=self._slack_shrinks)
        return self._sent

    def rest(self, problem: Problem) -> tuple[Floats, bool]:
        """Where the steps lead if the problem stays, and whether they got there.

        They go on from the last state. If that does not do, they follow the schedules from their beginning.
        """
        self._damped = True
        arrived = self._steps > 0 and self._come_to_rest(problem)
        if not arrived:
            self._begin()
            for _ in range(self._schedule.steps_to_end(self._period_s)):
                self._newton_step(problem, problem, 1.0)
            arrived = self._come_to_rest(problem)
        self._sent = np.clip(self._u, problem.lower, problem.upper)
        return self._sent, arrived

    def _come_to_rest(self, problem: Problem) -> bool:
        still = AT_REST * (problem.upper - problem.lower).max(initial=0)
        for _ in range(_STEPS_TO_REST):
            self._newton_step(problem, problem, 1.0)
            if not self._limits_switched and abs(self._units.terms["step"]).max(initial=0) <= still:
                return True
        return False

    def _newton_step(self, now: Problem, ahead: Problem, gain: float) -> None:
        if ahead.limits is not self._limits:
            self._take_limits(ahead)
        if self._steps and self._box.returning_share(ahead) > _LARGE_RETURN:
            self._release()
        keep = 0.0 if self._limits_switched else 1 - gain
        path = self._move_along_path(keep)

        # The Newton system: first the objective's terms, and then each limit's.
        objective, units, outputs = ahead.objective, self._units, self._outputs
        _start_units(units.quantities, units.terms, self._u, ahead.cost, now.target, ahead.target, keep)
        _start_outputs(
            outputs.quantities,
            outputs.terms,
            ahead.rise(self._u),
            now.idle,
            ahead.idle,
            self._n_buses,
            objective.gamma,
            objective.v_nom_pu,
            keep,
        )
        self._prepare(ahead)
        if self._sent is not None:
            for band in self._bands:
                band.add_bend(now, self._sent)
        self._box.add(now, ahead, path)
        for constraints in self._constraints:
            constraints.add(path)

        ahead.model.minimise(ahead.bus, self._system.terms)

        self._box.advance(self._u, ahead.unit)
        self._limits_switched = False
        for constraints in self._constraints:
            self._limits_switched |= constraints.advance()

    def _prepare(self, ahead: Problem) -> None:
        """Between the objective's terms and the limits'."""

    def _move_along_path(self, keep: float) -> Table[Path]:
        self._steps += 1
        s, mu, time_s = self._s, self._mu, self._steps * self._period_s
        self._s, self._mu = self._schedule.s(time_s), 1 / self._schedule.c(time_s)
        self._slack_shrinks = FIRM_PU < self._s < s
        damping = self._damping.next(self._limits_switched, self._slack_shrinks) if self._damped else 0.0
        self._path[0] = (s, self._s, mu, self._mu, keep, max(damping, self._least_damping))
        return self._path

    def _release(self) -> None:
        self._box.release()
        for constraints in self._constraints:
            constraints.release()
        self._limits_switched = True

    def _take_limits(self, problem: Problem) -> None:
        """Set up at the first step. After a switching, the limits are new and their multipliers stay."""
        limits, count = problem.limits, len(problem.cost)
        discs = limits.discs + limits.circles
        if self._limits is None:
            size = count + len(problem.idle)
            self._u, self._caution = np.zeros(count), Caution(count)
            self._system = system = System(Quantity.table(size), Term.table(size))
            self._units, self._outputs = system.part(slice(count)), system.part(slice(count, None))
            self._n_buses = problem.model.outputs.n_buses
            self._box = BoxConstraints(self._units, problem.cost)
            self._bands = [BandConstraints(system, band, self._schedule.s0) for band in limits.bands]
            self._discs = [DiscConstraints(system, disc, self._schedule.s0) for disc in discs]
            self._constraints: list[Constraints] = [*self._bands, *self._discs]
            self._damped |= len(self._constraints) > 1 or problem.tiered
        for band_constraints, band in zip(self._bands, limits.bands, strict=True):
            band_constraints.take(band)
        for disc_constraints, disc in zip(self._discs, discs, strict=True):
            disc_constraints.take(disc)
        self._limits = limits


class CappingForm(MultiplierForm):
    """For setpoints that are caps. The problem then moves far from step to step, and bounds on u switch at most steps.

    So the multipliers are always damped, and a limit that new data break binds at once. A move
    that waited for a limit would lose the sun of a whole period. The `backstop` takes the place of `Caution`.
    """

    _least_damping = 0.05

    def step(self, now: Problem, ahead: Problem) -> Floats:
        self._newton_step(now, ahead, self._gain)
        self._sent = backstop(ahead, self._u)
        self._u[:] = self._sent  # the next step linearises the discs where the units will be
        return self._sent

    def _prepare(self, ahead: Problem) -> None:
        if self._slack_shrinks:
            return
        self._box.meet_data(ahead)
        for constraints in self._constraints:
            constraints.meet_data()
        if any(rating.binds for rating in self._discs[: len(ahead.limits.discs)]):
            self._steady_q(ahead)

    def _steady_q(self, problem: Problem) -> None:
        """Make a step of Q dear while P is curtailed for a rating, which moves no equilibrium.

        Q that circles between units then burns power, and so lets them give more. That gain nearly cancels the cost of
        Q, which would wander, and one lost command would leave a large Q unbalanced.
        """
        price = halves(problem.cost * (np.minimum(problem.target, problem.upper) - self._u))[0].max(initial=0)
        most_q = halves(problem.upper)[1]
        halves(self._units.terms["weight"])[1][:] += _Q_INERTIA * price / np.where(most_q > 0, most_q, np.inf)


@kernel
def _start_units(
    quantities: Table[Quantity],
    terms: Table[Term],
    u: Floats,
    cost: Floats,
    target: Floats,
    target_ahead: Floats,
    keep: float,
) -> None:
    """K in (10); and Ku + d in (9), with ∇ₜd of (13)."""
    for i in range(len(u)):
        quantities[i].now = quantities[i].ahead = u[i]
        term = terms[i]
        term.weight, term.cross = cost[i], 0.0
        term.pull = cost[i] * (u[i] - target_ahead[i] - keep * (u[i] - target[i]))


@kernel
def _start_outputs(
    quantities: Table[Quantity],
    terms: Table[Term],
    rise: Floats,
    idle: Floats,
    idle_ahead: Floats,
    n_buses: int,
    gamma: float,
    v_nom: float,
    keep: float,
) -> None:
    """Equation (2). For the voltages, γ·DᵀD in (10); and γ·Dᵀ(V − v_nom) in (9), with its change over time in (13)."""
    for j in range(len(rise)):
        value, term = quantities[j], terms[j]
        value.now, value.ahead = idle[j] + rise[j], idle_ahead[j] + rise[j]
        term.weight, term.cross = gamma if j < n_buses else 0.0, 0.0
        term.pull = term.weight * (value.ahead - v_nom - keep * (value.now - v_nom))

"""The Newton system of the primal-dual step: the setpoints, every inequality's state, and the solve that moves them.

It holds the tables that the kernels of complementarity.py work on. primal_dual.py decides which steps to take.
"""

import numpy as np

from controllers import parameters
from controllers.opf.constraints import Constraints, LimitKind
from controllers.opf.problem import Problem
from controllers.solvers import complementarity as kkt
from grid_models.arrays import Floats, Table
from grid_models.compiled import kernel
from grid_models.linear.terms import Term


class NewtonSystem:
    """The inequalities are the bounds on u, then the constraints, and then their ceilings.

    For each step, call `take`; then `solve`, and one of the two ways to follow its result, as often as wanted.
    """

    def __init__(self, problem: Problem) -> None:
        n_setpoints = len(problem.cost)
        n_constraints = len(problem.constraints)
        self._now = np.zeros(n_setpoints + len(problem.idle))  # the quantities, with today's data
        self._ahead = np.zeros(len(self._now))  # and with the forecast
        self.u = self._ahead[:n_setpoints]
        self._terms = Term.table(len(self._now))
        self._setpoint_steps = self._terms["step"][:n_setpoints]
        self._path = kkt.PathPoint.table(1)
        self.solves = 0
        kinds = problem.constraints.kind
        self._import = 2 * n_setpoints + np.flatnonzero(kinds == LimitKind.IMPORT)

        self._n_bounds = 2 * n_setpoints
        self._limits = slice(self._n_bounds, self._n_bounds + n_constraints)
        self._ceilings = slice(self._limits.stop, None)
        self._all_rows = kkt.Inequality.table(self._n_bounds + 2 * n_constraints)
        self._all_duals = kkt.Duals.table(len(self._all_rows))
        self._taken: tuple[Constraints, Constraints, bool] | None = None
        self._compliance: Floats | None = None

        rows = self._all_rows[: self._n_bounds]
        duals = self._all_duals[: self._n_bounds]
        rows["first"] = rows["second"] = np.repeat(np.arange(n_setpoints), 2)
        rows["sign"] = np.tile([-1.0, 1.0], n_setpoints)
        rows["per_size"] = 1 / problem.unit
        duals["price"] = np.inf
        duals["neighbour"] = -1
        duals["compliance"] = 1 / (problem.cost.max(initial=0) * problem.unit**2) if n_setpoints else 0.0

    def take(self, now: Problem, ahead: Problem, s: float, mu: float, *, with_ceilings: bool) -> float:
        """Take a step's bounds and prices. Return the share of the range of u that has come back since the last."""
        limits = ahead.constraints
        ceiling = ahead.ceiling if with_ceilings else None
        if len(self._import):
            self._operating_point = self.u.copy()  # near which the model was linearised
        if self._taken != (now.constraints, limits, with_ceilings):
            self._taken = (now.constraints, limits, with_ceilings)
            if limits.compliance is not self._compliance:
                self._take_shapes(limits)
            rows = self._all_rows
            duals = self._all_duals
            gap = max(s, 1.0)  # far from binding
            at = self._limits
            kkt.take_bounds(rows[at], duals[at], now.constraints.bound, limits.bound, limits.price, gap, mu)
            if ceiling is None:
                rows[self._ceilings]["state"] = kkt.ABSENT
            else:
                at = self._ceilings
                before = ceiling if now.ceiling is None else now.ceiling
                kkt.take_bounds(rows[at], duals[at], before, ceiling, ahead.tariff.harm, gap, mu)
            self._rows = rows[: at.stop]
            self._duals = duals[: at.stop]
        return kkt.take_box(self._rows, self._duals, now.lower, now.upper, ahead.lower, ahead.upper, s, mu)

    def _take_shapes(self, constraints: Constraints) -> None:
        """After a switching, the constraints are new and their multipliers stay."""
        self._compliance = constraints.compliance
        for at in (self._limits, self._ceilings):
            rows = self._all_rows[at]
            duals = self._all_duals[at]
            rows["first"] = constraints.first
            rows["second"] = constraints.second
            rows["sign"] = constraints.sign
            rows["per_size"] = 1 / constraints.size
            duals["compliance"] = constraints.compliance
            duals["neighbour"] = np.where(constraints.neighbour < 0, -1, constraints.neighbour + at.start)

    def restart(self, s: float, mu: float) -> None:
        """Forget the multipliers."""
        kkt.restart(self._rows, self._duals, s + 1.0, mu)

    def solve(self, now: Problem, ahead: Problem, path: tuple[float, float, float, float, float, float]) -> None:
        """Build the Newton system at the present u, and solve it. `path` has the fields of `PathPoint` but the last."""
        self._path[0] = (*path, self._n_bounds)
        objective = ahead.objective
        _start_system(
            self._now,
            self._ahead,
            self._terms,
            self._rows,
            ahead.cost,
            now.target,
            ahead.target,
            ahead.rise(self.u),
            now.idle,
            ahead.idle,
            ahead.model.outputs.n_buses,
            objective.gamma,
            objective.v_nom_pu,
            self._path,
        )
        if len(self._import) and ahead.model.follows:
            self._add_curvature_of_losses(ahead)
        kkt.add_inequalities(self._rows, self._duals, self._now, self._ahead, self._terms, self._path)
        ahead.minimise(self._terms)
        self.solves += 1

    def _add_curvature_of_losses(self, problem: Problem) -> None:
        """The import holds the losses Σ r·|I|². On their tangent alone, Q would overshoot their minimum at every step.

        Twice their Hessian is added, since too much only shortens a step, and parallel lines have more than is counted.
        """
        (place,) = self._import
        row = self._rows[place]
        if row.state >= kkt.SLACK:
            currents = problem.model.outputs.currents
            resistance = np.tile(np.maximum(problem.model.topology.feeder.r, 0.0), 2)
            weight = 4 * resistance * self._duals[place].multiplier * row.per_size
            terms = self._terms[len(self.u) :][currents]
            terms["weight"] += weight
            terms["pull"] += weight * problem.rise(self.u - self._operating_point)[currents]

    def take_full_step(self) -> tuple[bool, float, float]:
        """Return whether any constraint changed its state, and the errors left in the constraints and in the bounds."""
        return kkt.take_full_step(self._rows, self._duals, self._ahead, self._terms, self._path)

    def longest_step(self) -> float:
        """Return the largest change of any setpoint in the last Newton step [p.u.]."""
        return float(abs(self._setpoint_steps).max(initial=0))

    def start_inside(self, problem: Problem, mu: float) -> None:
        """Prepare for interior-point steps from the present u."""
        self.u[:] = problem.possible(self.u)
        kkt.start_inside(self._rows, self._duals, problem.quantities(self.u), mu, parameters.TRUSTED_PU)

    def take_interior_step(self, mu: float) -> tuple[float, float]:
        """Return the share of the Newton step that was taken, and the mean complementarity product after it."""
        return kkt.take_interior_step(self._rows, self._duals, self._ahead, self._terms, mu)

    def leave_interior(self, mu: float) -> None:
        """Prepare for full steps again."""
        kkt.leave_interior(self._rows, self._duals, mu)

    def multipliers(self) -> Floats:
        """Return each constraint's multiplier, with that of its ceiling."""
        rows = self._all_rows[self._n_bounds :]
        own = np.where(rows["state"] >= kkt.BINDING, self._all_duals["multiplier"][self._n_bounds :], 0.0)
        return own.reshape(2, -1).sum(axis=0)


@kernel
def _start_system(
    now: Floats,
    ahead: Floats,
    terms: Table[Term],
    rows: Table[kkt.Inequality],
    cost: Floats,
    target: Floats,
    target_ahead: Floats,
    rise: Floats,
    idle: Floats,
    idle_ahead: Floats,
    n_buses: int,
    gamma: float,
    v_nom: float,
    at: Table[kkt.PathPoint],
) -> None:
    """Set the quantities at the present u, which `ahead` begins with, and the objective's terms.

    Those are K + γ·DᵀD in the Hessian (10), and K·(u − target) + γ·Dᵀ(V − v_nom) in (9), with its change in (13).
    """
    keep = at[0].keep
    count = len(cost)
    for i in range(count):
        u = now[i] = ahead[i]
        term = terms[i]
        term.weight = cost[i]
        term.cross = 0.0
        term.pull = cost[i] * (u - target_ahead[i] - keep * (u - target[i]))
        if rows[2 * i].state == kkt.ABSENT:  # its bounds are equal
            term.weight = np.inf
            term.step = -rows[2 * i].bound - u
    for j in range(len(rise)):
        place = np.uint64(count + j)
        now[place] = idle[j] + rise[j]
        ahead[place] = idle_ahead[j] + rise[j]
        term = terms[place]
        term.weight = gamma if j < n_buses else 0.0
        term.cross = 0.0
        term.pull = term.weight * (ahead[place] - v_nom - keep * (now[place] - v_nom))

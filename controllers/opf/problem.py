"""The optimal power flow (OPF) problem at one moment: problem (3) of the paper, with prices on its violations.

The setpoints u are each unit's P, and then each unit's Q. The network's outputs y are its voltages V and, where flows
are limited, the power from the substations and the branch currents. All are in p.u.

    minimise     ½·Σ K·(u − target)²  +  γ/2·‖V − v_nom‖²  +  Σ price·violation
    subject to   y = idle + D·u                             the linear model, through the measured point
                 lower ≤ u ≤ upper,   P² + Q² ≤ S²          what the units can do
                 g(y) ≤ bound + violation                   each limit of the network (constraints.py)
                 g(y) ≤ ceiling + violation                 no harm where a limit is broken with no DER (prices.py)
                 violation ≥ 0

A price is an exact penalty. A limit is met exactly while its multiplier is below its price, and given up beyond that.

A load's Q is no setpoint: it is P·tan φ. So its entry of u is held at zero, and its column of D for P includes that Q.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controllers import parameters
from controllers.opf.constraints import Constraints, all_constraints, joined
from controllers.opf.prices import Tariff, tariff_of
from controllers.protocol import Objective, has_tiers
from grid_models.arrays import Floats, Ints, Table
from grid_models.linear.model import LinearModel
from grid_models.linear.terms import Term
from grid_models.network.fleet import Fleet

# The weight that ties a load's Q to its P in a Newton system, over the weight on that P. At 1/√ε, the give that it
# leaves is as small as the round-off that it brings.
_RIGID = 1 / np.sqrt(np.finfo(float).eps)


class SetpointBox(NamedTuple):
    """What the units would like to give, and their bounds: each unit's P, then each unit's Q [p.u.]."""

    target: Floats
    lower: Floats
    upper: Floats


@dataclass(slots=True, eq=False)
class Problem:
    """One instance of the problem above. At buses that are dead or whose voltage is held, `idle` is v_nom."""

    model: LinearModel
    bus: Ints  #: each unit's bus
    objective: Objective
    cost: Floats  #: the diagonal of K
    unit: float  #: the power that counts as 1 in the margins of `lower` and `upper`
    constraints: Constraints
    tariff: Tariff
    target: Floats
    lower: Floats
    upper: Floats
    idle: Floats  #: the model's outputs at u = 0
    tiered: bool = False  #: whether some costs are next to nothing beside others
    ceiling: Floats | None = None  #: for each constraint, infinite if it has none; None if none has
    q_per_p: Floats | None = None  #: tan φ of each load, and zero for the other units; None if it is zero for all

    def powers(self, u: Floats) -> Floats:
        """Return the P and Q that the units give at the setpoints u."""
        if self.q_per_p is None:
            return u
        p, q = halves(u)
        return np.concatenate([p, q + p * self.q_per_p])

    def by_setpoints(self, by_powers: Floats) -> Floats:
        """Return derivatives by the setpoints, given those by the units' P and Q along the last axis."""
        if self.q_per_p is None:
            return by_powers
        by_p, by_q = np.split(by_powers, 2, axis=-1)
        return np.concatenate([by_p + by_q * self.q_per_p, by_q], axis=-1)

    def rise(self, u: Floats) -> Floats:
        """Return D·u."""
        return self.model.rise(self.bus, self.powers(u))

    def adjoint(self, weights: Floats) -> Floats:
        """Return Dᵀ·weights, for a weight on each output."""
        by_p, by_q = self.model.adjoint(weights)
        return self.by_setpoints(np.concatenate([by_p[self.bus], by_q[self.bus]]))

    def minimise(self, terms: Table[Term]) -> None:
        """Solve one Newton system, which has a term for each quantity, by the model's own linear solve.

        The model takes every Q as free. So each load gets the further cost ½·stiffness·(ΔQ − tan φ·ΔP)².
        """
        if self.q_per_p is None:
            self.model.minimise(self.bus, terms)
            return
        on_p = np.flatnonzero(self.q_per_p)
        on_q = on_p + len(self.bus)
        tan_phi = self.q_per_p[on_p]
        stiffness = _RIGID * terms["weight"][on_p]  # infinite where the step of P is given
        terms["weight"][on_p] += stiffness * tan_phi**2
        terms["cross"][on_p] = np.where(np.isinf(stiffness), 0.0, -stiffness * tan_phi)
        terms["weight"][on_q] = stiffness
        terms["pull"][on_q] = 0.0
        terms["step"][on_q] = terms["step"][on_p] * tan_phi
        self.model.minimise(self.bus, terms)
        terms["step"][on_q] = 0.0

    def quantities(self, u: Floats) -> Floats:
        """Return what the constraints hold: u, and then the outputs."""
        return np.concatenate([u, self.idle + self.rise(u)])

    def change(self, u: Floats) -> Floats:
        """Return the change of the quantities for a change u of the setpoints."""
        return np.concatenate([u, self.rise(u)])

    def is_met_by(self, u: Floats) -> bool:
        """Return whether u keeps every limit."""
        return bool(self.constraints.excess(self.quantities(u)).max(initial=0) < parameters.SOLVED)

    def possible(self, u: Floats) -> Floats:
        """Return setpoints near u that the units can follow."""
        u = np.minimum(np.maximum(u, self.lower), self.upper)
        constraints = self.constraints
        if (circles := self.tariff.circles) is not None:
            p = constraints.first[circles]
            q = constraints.second[circles]
            radius = constraints.bound[circles]
            shrink = radius / np.maximum(np.hypot(u[p], u[q]), radius)
            u[p] *= shrink
            u[q] *= shrink
        return u

    def with_bounded_prices(self) -> "Problem":
        """Return the problem with a lower price, and a ceiling, on each limit that is broken with no DER."""
        price, ceiling = self.tariff.prices_and_ceilings(self)
        if ceiling is None:
            return self
        return replace(self, constraints=replace(self.constraints, price=price), ceiling=ceiling)

    def harmless_bounds(self) -> Floats:
        """Return, for each constraint, where harm begins: at its ceiling if it has one, and else at its bound."""
        if self.ceiling is None:
            return self.constraints.bound
        return np.where(self.ceiling < np.inf, self.ceiling, self.constraints.bound)

    def rows(self) -> tuple[Constraints, Ints]:
        """Return the limits and the ceilings as one list, without those that hold nothing; and the place of each.

        A limit's place is its position in `constraints`, and that of its ceiling is `len(constraints)` further on.
        """
        limits = self.constraints
        kept = np.flatnonzero(np.isfinite(limits.bound) & (limits.price > 0))
        if self.ceiling is None:
            return limits.only(kept), kept
        capped = np.flatnonzero(np.isfinite(self.ceiling))
        ceilings = replace(limits, bound=self.ceiling, price=self.tariff.harm).only(capped)
        return joined([limits.only(kept), ceilings]), np.append(kept, len(limits) + capped)


class Formulation:
    """What the problems of one network share, whatever the load and the weather.

    With γ = 0 the objective has no scale of its own. Powers are then measured against the units' mean rating, so that
    no tolerance depends on the per-unit base.

    With a reserve battery, a load that can be dimmed, or fairness, costs come in tiers, each used up before the next:
    Q, the reserve, all other P. So no load is dimmed just to flatten the voltages.

    Args:
        model: the network's linear model, which must still be at no load.
        capacitor_buses: as for `all_constraints`.
    """

    def __init__(
        self, model: LinearModel, fleet: Fleet, objective: Objective, capacitor_buses: Ints | None = None
    ) -> None:
        self.model = model
        self._bus = fleet.bus
        self._q_per_p = fleet.q_per_p if fleet.q_per_p.any() else None
        self.objective = objective
        self._unit = float(fleet.rating.mean()) if objective.gamma == 0 and fleet.rating.any() else 1.0
        self._cost = cost_vector(objective, len(fleet)) / self._unit**2
        self._tiered = has_tiers(fleet, fairness=objective.fairness)
        untiered_cost = self._cost
        if self._tiered:  # flattening the voltages is then left to Q
            of_p = np.where(fleet.dispatched("reserve"), parameters.RESERVE_TIER, 1.0)
            self._cost = self._cost * np.append(of_p, np.full(len(fleet), parameters.Q_TIER))
            self.objective = replace(objective, gamma=objective.gamma * parameters.Q_TIER)
        constraints = all_constraints(model, fleet, objective, self._cost, capacitor_buses)
        self._tariff = tariff_of(
            constraints, fleet, self.objective, untiered_cost, model.topology.feeder.phases is None
        )
        self.constraints = replace(constraints, price=self._tariff.harm)

    def problem(
        self, box: SetpointBox, idle: Floats, model: LinearModel | None = None, weights: Floats | None = None
    ) -> Problem:
        """Return the problem at one moment, with every limit at its full price.

        Args:
            idle: the outputs at u = 0.
            model: where D comes from, if not from the model that the formulation was made with.
            weights: on each unit's cost of P, under `objective.fairness`.
        """
        cost = self._cost if weights is None else self._cost * np.append(weights, np.ones(len(weights)))
        return Problem(
            model or self.model,
            self._bus,
            self.objective,
            cost,
            self._unit,
            self.constraints,
            self._tariff,
            box.target,
            box.lower,
            box.upper,
            idle,
            self._tiered,
            q_per_p=self._q_per_p,
        )


def cost_vector(objective: Objective, count: int) -> Floats:
    """Return the diagonal of K for `count` units."""
    return np.repeat([2.0 * objective.cost_p, 2.0 * objective.cost_q], count)


def halves(u: Floats) -> tuple[Floats, Floats]:
    """Return u as P and Q."""
    return u[: len(u) // 2], u[len(u) // 2 :]

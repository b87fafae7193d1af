"""Problem (3) at one moment."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controllers.limits import all_limits
from controllers.limits.shapes import Limits, Site
from controllers.protocol import Objective, has_tiers
from grid_models.arrays import Floats, Ints
from grid_models.linear.model import LinearModel
from grid_models.network.fleet import Fleet

_VIOLATION_PU = 1e-6  # a solver's answer that is further past a limit has not met it
# With a reserve battery or fairness, costs come in tiers, each used up before the next: Q, the reserve, all other P.
# The first two are made cheap, and not the last one dear, since the solvers' tolerances suit multipliers near 1.
_Q_TIER, _RESERVE_TIER = 1e-6, 3e-5


class Box(NamedTuple):
    """What the units would like to give, and their bounds: each unit's P, then each unit's Q."""

    target: Floats
    lower: Floats
    upper: Floats


@dataclass(slots=True, eq=False)
class Problem:
    """Minimise ½·Σ cost·(u − target)² + γ/2·‖V − v_nom‖², with outputs = idle + D·u, within the box and the limits.

    u is each unit's P, then each unit's Q. At buses that are dead or whose voltage is held, `idle` is v_nom.
    """

    model: LinearModel
    bus: Ints  #: each unit's bus
    objective: Objective
    cost: Floats  #: the diagonal of K
    unit: float  #: the power that counts as 1 in the box's margins
    limits: Limits
    target: Floats
    lower: Floats
    upper: Floats
    idle: Floats  #: the model's outputs at u = 0
    tiered: bool = False  #: whether some costs are next to nothing beside others

    def rise(self, u: Floats) -> Floats:
        """D·u."""
        return self.model.rise(self.bus, u)

    def adjoint(self, weights: Floats) -> Floats:
        """Dᵀ·weights."""
        a, b = self.model.adjoint(weights)
        return np.concatenate([a[self.bus], b[self.bus]])

    def gradient(self, output: int) -> Floats:
        """A row of D."""
        weights = np.zeros(len(self.idle))
        weights[output] = 1.0
        return self.adjoint(weights)

    def quantities(self, u: Floats) -> Floats:
        """What the limits hold: u, and then the outputs."""
        return np.concatenate([u, self.idle + self.rise(u)])

    def is_met_by(self, u: Floats) -> bool:
        """Whether u keeps the network's limits."""
        values = self.quantities(u)
        return all(limit.excess(values[limit.at]).max() < _VIOLATION_PU for limit in self.limits.of_network)


class Formulation:
    """What the problems on one model share.

    With γ = 0 the objective has no scale of its own. Powers are then measured against the units' mean rating, so that
    no tolerance depends on the per-unit base.
    """

    def __init__(self, model: LinearModel, fleet: Fleet, objective: Objective) -> None:
        self.model, self._bus, self._objective = model, fleet.bus, objective
        self._unit = float(fleet.rating.mean()) if objective.gamma == 0 and fleet.rating.any() else 1.0
        self._cost = cost_vector(objective, len(fleet)) / self._unit**2
        self._tiered = has_tiers(fleet, fairness=objective.fairness)
        if self._tiered:  # flattening the voltages is then left to Q
            self._cost *= _tiers(fleet)
            self._objective = replace(objective, gamma=objective.gamma * _Q_TIER)
        self._even_cost = self._cost
        self._limits = all_limits(Site(model, fleet, objective, self._cost))

    def weigh(self, weights: Floats) -> None:
        """From now on, each unit's cost of P is so many times the objective's."""
        self._cost = self._even_cost * np.append(weights, np.ones(len(weights)))

    def problem(self, target: Floats, lower: Floats, upper: Floats, idle: Floats) -> Problem:
        return Problem(
            self.model,
            self._bus,
            self._objective,
            self._cost,
            self._unit,
            self._limits,
            target,
            lower,
            upper,
            idle,
            self._tiered,
        )


def cost_vector(objective: Objective, count: int) -> Floats:
    """The diagonal of K for `count` units."""
    return np.repeat([2.0 * objective.cost_p, 2.0 * objective.cost_q], count)


def _tiers(fleet: Fleet) -> Floats:
    return np.append(np.where(fleet.dispatched("reserve"), _RESERVE_TIER, 1.0), np.full(len(fleet), _Q_TIER))


def halves(u: Floats) -> tuple[Floats, Floats]:
    """u as P and Q."""
    return u[: len(u) // 2], u[len(u) // 2 :]

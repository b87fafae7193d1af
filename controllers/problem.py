"""Problem (3) at one moment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from controllers.protocol import Objective
from grid_models.arrays import Floats, Ints

if TYPE_CHECKING:
    from grid_models.linear.model import LinearModel

_GIVE = 1e-5


@dataclass(slots=True, eq=False)
class Problem:
    """Minimise ½·Σ cost·(u − target)² + γ/2·‖V − v_nom‖², with V = idle + D·u, within the limits on u and V.

    u is each unit's P, then each unit's Q. At buses that are dead or whose voltage is held, `idle` is v_nom.
    """

    model: LinearModel
    bus: Ints  #: each unit's bus
    objective: Objective
    cost: Floats  #: the diagonal of K
    target: Floats
    lower: Floats
    upper: Floats
    idle: Floats  #: the voltages at u = 0

    def rise(self, u: Floats) -> Floats:
        """D·u."""
        return self.model.rise(self.bus, u)

    def adjoint(self, weights: Floats) -> Floats:
        """Dᵀ·weights."""
        a, b = self.model.adjoint(weights)
        return np.concatenate([a[self.bus], b[self.bus]])

    def elasticity(self) -> float:
        """ε: the p.u. by which a voltage limit gives way for each unit of its multiplier, when no u can meet it.

        It is a small share of what such a multiplier would move the weakest bus, and so suits any per-unit base.
        """
        weakest = np.zeros(len(self.idle))
        weakest[abs(self.rise(np.ones(len(self.cost)))).argmax()] = 1.0
        return _GIVE * float(self.adjoint(weakest) ** 2 @ (1 / self.cost)) or _GIVE


def cost_vector(objective: Objective, count: int) -> Floats:
    """The diagonal of K for `count` units."""
    return np.repeat([2.0 * objective.cost_p, 2.0 * objective.cost_q], count)


def halves(u: Floats) -> tuple[Floats, Floats]:
    """u as P and Q."""
    return u[: len(u) // 2], u[len(u) // 2 :]

"""Estimate whether the voltage term of the objective, and not the limits, would decide what the DERs do.

The objective is in p.u., so the paper's `gamma: 1` weighs far more on a weaker or a larger feeder than on its own. The
estimate is used to warn a user who has not chosen `gamma` for the feeder.
"""

from typing import NamedTuple

import numpy as np

from controllers import Setup
from cosim.scenario.text.document import Document
from grid_models import Fleet
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations
from grid_models.network.topology import Topology

#: The load that is assumed, as a share of the scaled nominal load. A sunny noon is seldom the peak.
_LIGHT_LOAD = 0.5
#: The voltage term dominates if it curtails this share of the units' rating.
_MUCH_CURTAILED = 0.05
#: It also dominates if it makes the units absorb reactive power of this share of their rating.
_MUCH_ABSORBED = 0.3
#: The curtailed shares that are tried, in steps of 1%.
_SHARES = np.linspace(0, 1, 101)


class GammaEffect(NamedTuple):
    """The effect is what `gamma` alone causes at full sun and wind, as shares of the units' ratings."""

    curtailed: float
    absorbed: float  #: reactive power; negative if it is injected

    @property
    def dominates(self) -> bool:
        """Return whether the effect is large enough to warn of."""
        return self.curtailed >= _MUCH_CURTAILED or self.absorbed >= _MUCH_ABSORBED

    def __str__(self) -> str:
        if self.curtailed >= _MUCH_CURTAILED:
            return f"curtail about {self.curtailed:.0%} of the power"
        return f"absorb reactive power of about {self.absorbed:.0%} of the units' rating"


def gamma_is_chosen(document: Document) -> bool:
    """Return whether `gamma` was stated for this feeder. A bundled scenario's holds only for its own feeder."""
    if "gamma" not in (document.data.get("objective") or {}):
        return False
    return not document.origin(("objective", "gamma")).is_bundled or document.origin(("grid", "source")).is_bundled


class GammaEstimate:
    """The estimate shows what the objective alone would make the DERs do, if there were no network limits.

    It minimises the objective with all PV and wind units acting alike.

    It uses the AC equations linearised at no load.

    Args:
        setup: the feeder, the DERs and the objective.
        load_scale: the scenario's `grid.load_scale`.
    """

    def __init__(self, setup: Setup, load_scale: float) -> None:
        feeder = setup.feeder
        self._fleet = setup.fleet
        self._objective = setup.objective
        model = ac_equations(Topology(feeder, feeder.closed)).at_no_load()
        self._rating = np.minimum(self._fleet.rating, self._fleet.inverter) * self._fleet.is_generator
        load = _LIGHT_LOAD * load_scale
        idle = model.voltage(-load * feeder.load_p, -load * feeder.load_q)
        live = np.flatnonzero(np.isfinite(idle) & ~feeder.terminal)
        nothing = np.zeros_like(self._rating)
        self._idle = idle[live]
        self._by_p = model.rise(self._fleet.bus, np.concatenate([self._rating, nothing]))[live]
        self._by_q = model.rise(self._fleet.bus, np.concatenate([nothing, self._rating]))[live]

    def size_at_limit(self) -> float:
        """Return the factor on the units' size at which, uncontrolled, they raise a bus to its limit; else 1."""
        room = self._objective.v_max_pu - self._idle
        rises = (self._by_p > 0) & (room > 0)
        return float((room[rises] / self._by_p[rises]).min()) if rises.any() else 1.0

    def pull(self, size: float = 1.0) -> GammaEffect:
        """Return the curtailment and the reactive power that minimise the objective, with units `size` times as large.

        With the curtailed share c and the absorbed share a, the voltages are V = V₀ + (1 − c)·ΔV_P − a·ΔV_Q [p.u.],
        where ΔV is the rise at rated power. Twice the objective is 2·(cost_p·c² + cost_q·a²)·Σ rating² + gamma·Σ (V −
        v_nom)². For each c on a grid, the best a has a closed form, and is clipped to the inverters' capability.
        """
        if not self._rating.any():
            return GammaEffect(0.0, 0.0)
        objective = self._objective
        squares = size**2 * (self._rating @ self._rating)
        by_p = size * self._by_p
        by_q = size * self._by_q
        price_p = 2 * objective.cost_p * squares
        price_q = 2 * objective.cost_q * squares

        def best_with(curtailed: float) -> tuple[float, GammaEffect]:
            off = self._idle + (1 - curtailed) * by_p - objective.v_nom_pu
            wanted = objective.gamma * (by_q @ off) / (price_q + objective.gamma * (by_q @ by_q))
            most = _reactive_share(self._fleet, self._rating, curtailed)
            absorbed = float(np.clip(wanted, -most, most))
            off = off - absorbed * by_q
            cost = price_p * curtailed**2 + price_q * absorbed**2 + objective.gamma * (off @ off)
            return float(cost), GammaEffect(curtailed, absorbed)

        return min(map(best_with, _SHARES.tolist()))[1]


def _reactive_share(fleet: Fleet, rating: Floats, curtailed: float) -> float:
    """Return the units' total reactive capability as a share of their rating, at a curtailed share of P."""
    in_box = np.minimum(rating * fleet.tan_phi, np.sqrt(np.maximum(fleet.inverter**2 - rating**2, 0)))
    in_circle = np.sqrt(np.maximum(fleet.circle**2 - ((1 - curtailed) * rating) ** 2, 0))
    return float(np.where(np.isinf(fleet.circle), in_box, in_circle)[rating > 0].sum() / rating.sum())

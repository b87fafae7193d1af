"""Whether `gamma`, which nobody chose for this feeder, would decide what the units do in place of the limits.

The objective is in p.u., so the paper's `gamma: 1` weighs far more on a weaker or a larger feeder than on its own.
"""

from typing import NamedTuple

import numpy as np

from controllers import Setup
from cosim.scenario.text.document import Document
from grid_models import Fleet
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations
from grid_models.network.topology import Topology

_LIGHT_LOAD = 0.5  # of the scaled load: a sunny noon is seldom the peak
_MUCH_CURTAILED = 0.05
_MUCH_ABSORBED = 0.3
_SHARES = np.linspace(0, 1, 101)


class GammaEffect(NamedTuple):
    """What `gamma` alone makes of full sun and wind, as shares of the units' ratings."""

    curtailed: float
    absorbed: float  #: reactive power; negative if it is injected

    @property
    def dominates(self) -> bool:
        return self.curtailed >= _MUCH_CURTAILED or self.absorbed >= _MUCH_ABSORBED

    def __str__(self) -> str:
        if self.curtailed >= _MUCH_CURTAILED:
            return f"curtail about {self.curtailed:.0%} of the power"
        return f"absorb reactive power of about {self.absorbed:.0%} of the units' rating"


def gamma_is_chosen(document: Document) -> bool:
    """Whether the scenario states it. That of a bundled scenario was chosen for the bundled feeder alone."""
    if "gamma" not in (document.data.get("objective") or {}):
        return False
    return not document.origin(("objective", "gamma")).is_bundled or document.origin(("grid", "source")).is_bundled


class GammaEstimate:
    """The objective with no limit on the network, on the linear model, when all PV and wind units move alike."""

    def __init__(self, setup: Setup, load_scale: float) -> None:
        feeder, self._fleet, self._objective = setup.feeder, setup.fleet, setup.objective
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
        """The factor on the units at which, left alone, they lift a bus to its upper limit; 1 if there is none."""
        room = self._objective.v_max_pu - self._idle
        rises = (self._by_p > 0) & (room > 0)
        return float((room[rises] / self._by_p[rises]).min()) if rises.any() else 1.0

    def pull(self, size: float = 1.0) -> GammaEffect:
        """The least of the objective, with the units `size` times as large."""
        if not self._rating.any():
            return GammaEffect(0.0, 0.0)
        objective, squares = self._objective, size**2 * (self._rating @ self._rating)
        by_p, by_q = size * self._by_p, size * self._by_q
        price_p, price_q = 2 * objective.cost_p * squares, 2 * objective.cost_q * squares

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
    """The reactive power that the units have together, over their ratings."""
    in_box = np.minimum(rating * fleet.tan_phi, np.sqrt(np.maximum(fleet.inverter**2 - rating**2, 0)))
    in_circle = np.sqrt(np.maximum(fleet.circle**2 - ((1 - curtailed) * rating) ** 2, 0))
    return float(np.where(np.isinf(fleet.circle), in_box, in_circle)[rating > 0].sum() / rating.sum())

"""`objective.fairness`: curtailing a unit costs more, the more of its energy it has lost so far."""

import numpy as np

from controllers import parameters
from controllers.protocol import Observation, Setup, outward_s
from grid_models.arrays import Floats


class Fairness:
    """Keeps each unit's account, from the controller's own commands and what it knows of the sun."""

    def __init__(self, setup: Setup) -> None:
        fleet, self._setup = setup.fleet, setup
        self._generating = generating = ~fleet.storage & (fleet.rating > 0)
        self._alike = [generating & (np.array(fleet.type) == kind) for kind in ("pv", "wind")]
        self._by_size = fleet.rating[generating].sum() / np.where(generating, generating.sum() * fleet.rating, np.inf)
        self._lost, self._offered = np.zeros(len(fleet)), np.zeros(len(fleet))  # energies
        self._losing, self._offering = np.zeros(len(fleet)), np.zeros(len(fleet))  # powers
        self._time_s = 0.0
        self.caps: Floats = fleet.rating  #: the last setpoints for P
        self.weights: Floats = np.where(generating, self._by_size, 1.0)  #: on `cost_p`; never changed in place

    def update(self, observation: Observation) -> None:
        setup, sample = self._setup, observation.measurement
        if sample is None:
            return
        passed_s, self._time_s = observation.time_s - self._time_s, observation.time_s
        self._lost += self._losing * passed_s
        self._offered += self._offering * passed_s
        self._offering = self._on_offer(observation, sample.p)
        self._losing = np.maximum(self._offering - self.caps, 0.0) * self._generating
        if observation.round == 0 and self._lost.any():  # an equilibrium needs weights that stay
            trip_s = observation.time_s - sample.time_s + outward_s(setup)
            self._weigh(
                0.0 if setup.settle else max(parameters.FAIRNESS_HORIZON_S, parameters.FAIRNESS_HORIZON_TRIPS * trip_s)
            )

    def _on_offer(self, observation: Observation, given: Floats) -> Floats:
        """Where that is not known, a unit at its cap is taken to have as much sun as the one that gives most."""
        most = observation.now.p_max * self._generating
        if self._setup.available_known:
            return most
        rating, offered = self._setup.fleet.rating, given.copy()
        for alike in self._alike:
            capped = alike & (given > self.caps - 2 * parameters.AT_SETPOINT * rating)
            offered[capped] = (given[alike] / rating[alike]).max(initial=0.0) * rating[capped]
        return np.clip(offered, 0.0, most)

    def _weigh(self, horizon_s: float) -> None:
        offered = np.maximum(self._offered, np.finfo(float).tiny)
        share, soon = self._lost / offered, horizon_s * self._losing / np.maximum(offered, horizon_s * self._offering)
        behind = (share.max() - share) / (share.max() + soon.max())
        by_loss = np.maximum(np.exp(-parameters.FAIRNESS_STEEPNESS * behind), parameters.FAIRNESS_LEAST_WEIGHT)
        wanted, before = np.where(self._generating, self._by_size * by_loss, 1.0), self.weights
        self.weights = (
            np.clip(wanted, before / parameters.FAIRNESS_MOST_FACTOR, before * parameters.FAIRNESS_MOST_FACTOR)
            if horizon_s
            else wanted
        )

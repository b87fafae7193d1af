"""`objective.fairness`: curtailing a unit costs more, the more of its energy it has lost so far."""

import numpy as np

from controllers.protocol import Observation, Setup, outward_s
from grid_models.arrays import Floats

# A unit's weight falls by e for each 1/_STEEPNESS by which its share lags the worst unit's, down to _LEAST_WEIGHT. So
# those that relieve a limit lose nearly alike, and one that hardly does is not curtailed for the sake of equality.
_STEEPNESS, _LEAST_WEIGHT = 16.0, 0.08
_CALM_S, _CALM_ROUND_TRIPS = 30.0, 120  # weights that moved in less would swing, since their effect is seen late
_MOST_FACTOR = 1.02  # in a step. Moving power between units moves a voltage by the model's error, so it goes slowly
_AT_CAP = 0.02  # of the rating
_TINY = np.finfo(float).tiny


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
            self._weigh(0.0 if setup.settle else max(_CALM_S, _CALM_ROUND_TRIPS * trip_s))

    def _on_offer(self, observation: Observation, given: Floats) -> Floats:
        """Where that is not known, a unit at its cap is taken to have as much sun as the one that gives most."""
        most = observation.now.p_max * self._generating
        if self._setup.available_known:
            return most
        rating, offered = self._setup.fleet.rating, given.copy()
        for alike in self._alike:
            capped = alike & (given > self.caps - _AT_CAP * rating)
            offered[capped] = (given[alike] / rating[alike]).max(initial=0.0) * rating[capped]
        return np.clip(offered, 0.0, most)

    def _weigh(self, calm_s: float) -> None:
        offered = np.maximum(self._offered, _TINY)
        share, soon = self._lost / offered, calm_s * self._losing / np.maximum(offered, calm_s * self._offering)
        behind = (share.max() - share) / (share.max() + soon.max())
        by_loss = np.maximum(np.exp(-_STEEPNESS * behind), _LEAST_WEIGHT)
        wanted, before = np.where(self._generating, self._by_size * by_loss, 1.0), self.weights
        self.weights = np.clip(wanted, before / _MOST_FACTOR, before * _MOST_FACTOR) if calm_s else wanted

"""`objective.fairness`: curtailing or dimming a unit costs more, the more of its energy it has lost so far."""

import numpy as np

from controllers import parameters
from controllers.protocol import Observation, Setup, outward_s
from grid_models.arrays import Floats


class Fairness:
    """Keeps each unit's account, from the controller's own commands and what it knows of the sun."""

    def __init__(self, setup: Setup) -> None:
        fleet, self._setup = setup.fleet, setup
        self._generating = generating = fleet.is_generator & (fleet.rating > 0)
        self._groups = [group for group in (generating, fleet.dimmable) if group.any()]  # each is evened out by itself
        self._direction = 1.0 * generating - fleet.dimmable  # the sign of P, for the units that have an account
        self._alike = [generating & (np.array(fleet.type) == kind) for kind in ("pv", "wind")]
        self._by_size = np.ones(len(fleet))
        for group in self._groups:
            self._by_size[group] = fleet.rating[group].mean() / fleet.rating[group]
        self._lost, self._offered = np.zeros(len(fleet)), np.zeros(len(fleet))  # energies
        self._losing, self._offering = np.zeros(len(fleet)), np.zeros(len(fleet))  # powers
        self._time_s = 0.0
        self.caps: Floats = fleet.uncontrolled_p  #: the last setpoints for P
        self.weights: Floats = self._by_size  #: on `cost_p`; never changed in place

    def update(self, observation: Observation) -> None:
        setup, sample = self._setup, observation.measurement
        if sample is None:
            return
        passed_s, self._time_s = observation.time_s - self._time_s, observation.time_s
        self._lost += self._losing * passed_s
        self._offered += self._offering * passed_s
        self._offering = self._on_offer(observation, sample.p) + self._demanded(observation, sample.p)
        self._losing = np.maximum(self._offering - self.caps * self._direction, 0.0)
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

    def _demanded(self, observation: Observation, given: Floats) -> Floats:
        """Return what each dimmable load wants. Where that is not known, one at its limit wants its rating."""
        fleet = self._setup.fleet
        most = -observation.now.p_min * fleet.dimmable
        if self._setup.available_known:
            return most
        return np.where(given < self.caps + 2 * parameters.AT_SETPOINT * fleet.rating, most, np.clip(-given, 0.0, most))

    def _weigh(self, horizon_s: float) -> None:
        offered = np.maximum(self._offered, np.finfo(float).tiny)
        share, soon = self._lost / offered, horizon_s * self._losing / np.maximum(offered, horizon_s * self._offering)
        behind = np.zeros(len(share))
        for group in self._groups:
            if worst := share[group].max():
                behind[group] = (worst - share[group]) / (worst + soon[group].max())
        by_loss = np.maximum(np.exp(-parameters.FAIRNESS_STEEPNESS * behind), parameters.FAIRNESS_LEAST_WEIGHT)
        wanted = self._by_size * by_loss
        before = self.weights
        self.weights = (
            np.clip(wanted, before / parameters.FAIRNESS_MOST_FACTOR, before * parameters.FAIRNESS_MOST_FACTOR)
            if horizon_s
            else wanted
        )

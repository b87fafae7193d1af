"""Fair curtailment, for `objective.fairness`: a unit costs more to curtail or dim, the more energy it has lost.

The pipeline updates `Fairness` at each step, and the OPF problem multiplies each unit's cost of P by its weight.
"""

import numpy as np

from controllers import parameters
from controllers.protocol import Observation, Setup, outward_s
from grid_models.arrays import Floats


class Fairness:
    """Each unit's account of offered and lost energy, and the weights that follow from it.

    The account is kept from the controller's own commands and what it knows of the available power. Generators are
    evened out among themselves, and so are dimmable loads.
    """

    def __init__(self, setup: Setup) -> None:
        fleet = setup.fleet
        self._setup = setup
        generating = fleet.is_generator & (fleet.rating > 0)
        self._generating = generating
        self._groups = [group for group in (generating, fleet.dimmable) if group.any()]  # each is evened out by itself
        self._direction = 1.0 * generating - fleet.dimmable  # the sign of P, for the units that have an account
        self._alike = [generating & (np.array(fleet.type) == kind) for kind in ("pv", "wind")]
        self._by_size = np.ones(len(fleet))
        for group in self._groups:
            self._by_size[group] = fleet.rating[group].mean() / fleet.rating[group]
        self._lost = np.zeros(len(fleet))  # energy [p.u. times seconds]
        self._offered = np.zeros(len(fleet))
        self._losing = np.zeros(len(fleet))  # power [p.u.]
        self._offering = np.zeros(len(fleet))
        self._time_s = 0.0
        self.caps: Floats = fleet.uncontrolled_p  #: the last setpoints for P
        self.weights: Floats = self._by_size  #: on `cost_p`; never changed in place

    def update(self, observation: Observation) -> None:
        """Add the time since the last observation to the accounts, and set new `weights`."""
        setup = self._setup
        sample = observation.measurement
        if sample is None:
            return
        passed_s = observation.time_s - self._time_s
        self._time_s = observation.time_s
        self._lost += self._losing * passed_s
        self._offered += self._offering * passed_s
        self._offering = self._on_offer(observation, sample.p) + self._demanded(observation, sample.p)
        self._losing = np.maximum(self._offering - self.caps * self._direction, 0.0)
        if observation.round == 0 and self._lost.any():  # an equilibrium needs weights that stay
            trip_s = observation.time_s - sample.time_s + outward_s(setup)
            horizon_s = max(parameters.FAIRNESS_HORIZON_S, parameters.FAIRNESS_HORIZON_TRIPS * trip_s)
            self._weigh(0.0 if setup.settle else horizon_s)

    def _on_offer(self, observation: Observation, given: Floats) -> Floats:
        """Return each generator's available power [p.u.], given what each unit delivers.

        Where that is not known, a unit at its cap is taken to have the same share of its rating as the one of its type
        that gives most.
        """
        most = observation.now.p_max * self._generating
        if self._setup.available_known:
            return most
        rating = self._setup.fleet.rating
        offered = given.copy()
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
        """Set each weight to exp(−steepness·behind), times the mean rating over the unit's own, with a floor.

        `behind` is how far a unit's lost share lags the worst of its group, relative to that worst share as it may be
        after `horizon_s`. With a horizon of 0 the weights jump to their new values, and otherwise they move by a
        bounded factor.
        """
        offered = np.maximum(self._offered, np.finfo(float).tiny)
        share = self._lost / offered
        soon = horizon_s * self._losing / np.maximum(offered, horizon_s * self._offering)
        behind = np.zeros(len(share))
        for group in self._groups:
            if worst := share[group].max():
                behind[group] = (worst - share[group]) / (worst + soon[group].max())
        by_loss = np.maximum(np.exp(-parameters.FAIRNESS_STEEPNESS * behind), parameters.FAIRNESS_LEAST_WEIGHT)
        wanted = self._by_size * by_loss
        if horizon_s:
            factor = parameters.FAIRNESS_MOST_FACTOR
            wanted = np.clip(wanted, self.weights / factor, self.weights * factor)
        self.weights = wanted

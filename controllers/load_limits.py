"""Setpoints for loads while time passes, when a setpoint is a limit on what a load draws.

A load draws the lesser of its demand and its limit, but at least its floor if it wants that much. Its demand may have
grown by the time that a command acts, and a limit at the old demand would then shed energy for nothing. So:

Before the OPF problem is built, a demand that nothing reports is estimated from what the load draws.
After it is solved, the limits of the loads that it does not dim are raised, as far as the network has room.
"""

from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.estimation.available_power import ramp
from controllers.estimation.network import EstimatedNetwork
from controllers.opf.problem import Problem, halves
from controllers.protocol import Setup
from controllers.safety import share_within_limits
from grid_models.arrays import Floats
from grid_models.network.devices import Conditions


class LoadLimits:
    """At each step, call `learn` if there is a new sample, `with_demand` for each problem, and then `raised`."""

    def __init__(self, setup: Setup, network: EstimatedNetwork) -> None:
        fleet = setup.fleet
        self._setup = setup
        self._network = network
        self._dimmable = fleet.dimmable
        self._tolerance = (
            parameters.AT_SETPOINT + fleet.resolution
        ) * fleet.rating  # within it, a load is at its limit
        self._demand = fleet.rating  # the estimate

    def learn(self) -> None:
        """Estimate each load's demand from the sample that the network model has just learned from.

        A load below its limit shows its demand. It is given a little more, so that the next sample shows it again. A
        load at its limit hides its demand, and is given as much more as a generator at its cap would be.
        """
        fleet = self._setup.fleet
        trip = self._network.trip
        assert self._network.last is not None
        drawn = -self._network.last.sample.p
        limits = [-halves(u)[0] for u in trip.acting()]
        lowest_limit = np.maximum(np.min(limits, axis=0) if limits else 0.0, fleet.min_draw)
        is_hidden = drawn >= lowest_limit - self._tolerance
        near_floor = drawn >= fleet.min_draw - self._tolerance  # below that, no limit can hold it back
        headroom = np.maximum(2 * self._tolerance, ramp(trip.usual_s) * fleet.rating * is_hidden)
        self._demand = np.clip(drawn + headroom * near_floor, 0.0, fleet.rating)

    def with_demand(self, conditions: Conditions) -> Conditions:
        """Return the conditions with the estimated demand in the loads' bounds, if the true one is not known.

        Their targets stay at their ratings, so that an estimate has no say in how the dimming is shared.
        """
        if self._setup.available_known:
            return conditions
        is_load = self._setup.fleet.is_load
        return replace(
            conditions,
            p_min=np.where(is_load, np.maximum(conditions.p_min, -self._demand), conditions.p_min),
            p_max=np.where(is_load, np.maximum(conditions.p_max, -self._demand), conditions.p_max),
        )

    def raised(self, problem: Problem, u: Floats) -> Floats:
        """Return the setpoints u, with the limit of each load that they do not dim moved toward its rating."""
        p, q = halves(u)
        lowest_p, _ = halves(problem.lower)
        off_bound = np.sqrt(parameters.SOLVED) * self._setup.fleet.rating  # a barrier keeps u a little inside
        is_undimmed = self._dimmable & (p <= lowest_p + off_bound)
        if not is_undimmed.any():
            return u
        goal = np.append(np.where(is_undimmed, -self._setup.fleet.rating, p), q)
        return u + share_within_limits(problem, u, goal, creeps=False) * (goal - u)

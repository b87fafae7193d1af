"""Coordination of the DERs with on-load tap changers (OLTC) and regulators, which the controller does not command.

A tap comes down only while its relay sees a high voltage. Units that hold the voltage down keep the taps up, or drive
them higher, and then absorb and curtail for that. Three rules leave the regulators their work:

- The units pull no regulator's own voltage down by more than its dead band, and so cause no step up.
- In a fast loop, the taps go first if the feeder starts too high with no unit running.
- In a slow loop, the taps are counted on to take out what a command does at their own buses.
"""

from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.estimation.network import EstimatedNetwork
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem, halves
from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats, Ints
from grid_models.network.topology import Topology


class TapCoordination:
    """Applies those rules, for a controller that sends caps."""

    def __init__(self, setup: Setup, network: EstimatedNetwork) -> None:
        self._setup = setup
        self._network = network
        self._limited = setup.objective.limited(setup.feeder.n_buses)
        self._taps_first_until_s = np.inf
        self._relaxed_pu = 0.0
        self._sampled = np.zeros(2 * len(setup.fleet))
        self._topology: Topology | None = None

    @property
    def _is_slow(self) -> bool:
        """Whether the taps answer a command before the controller sees what it did."""
        return self._network.trip.usual_s > parameters.TAP_RESPONSE_S

    def learn(self, sample: Measurement) -> None:
        """If the feeder starts above its limit with no unit running, let the taps go first."""
        model = self._network.model
        self._sampled = np.append(sample.p, sample.q)
        self._taps_first_until_s = min(self._taps_first_until_s, sample.time_s + parameters.TAP_RESPONSE_S)
        if sample.taps is None or sample.time_s >= self._taps_first_until_s or self._is_slow:
            self._relaxed_pu = 0.0
            return
        no_der = self._network.outputs - model.rise(self._setup.fleet.bus, self._sampled)
        above = no_der[model.outputs.voltages] - self._setup.objective.v_max_pu
        if (above > 0)[self._limited & model.topology.free].any():
            self._relaxed_pu = parameters.LEFT_TO_TAPS_PU

    def applied(self, problem: Problem, expected: Floats) -> Problem:
        """Return the problem as the regulators will leave it, if the units go to the `expected` setpoints."""
        if self._relaxed_pu:
            constraints = problem.constraints
            bound = constraints.bound + self._relaxed_pu * (constraints.kind == LimitKind.OVERVOLTAGE)
            problem = replace(problem, constraints=replace(constraints, bound=bound))
        return self._with_tap_moves(problem, expected) if self._is_slow else problem

    def with_floors(self, problem: Problem, to_present: Floats) -> Problem:
        """Return the problem with a floor on each regulator's voltage, a dead band below its value with no DER.

        The problem's voltages are those at the caps, and `to_present` is their change to the power that there is.
        """
        constraints = problem.constraints
        is_floor = constraints.kind == LimitKind.REGULATOR
        no_der = problem.idle
        if (is_load := problem.tariff.is_load) is not None:  # a tap is meant to answer them, so none is dimmed for it
            no_der = no_der + problem.rise(problem.lower * np.tile(is_load, 2))
        floor = (no_der - to_present)[problem.model.outputs.voltages] - parameters.DEAD_BAND_PU
        bound = constraints.bound.copy()
        bound[is_floor] = -floor[constraints.element[is_floor]]
        return replace(problem, constraints=replace(constraints, bound=bound))

    def _with_tap_moves(self, problem: Problem, expected: Floats) -> Problem:
        """The regulators take out what a command does at their own buses, beyond their dead band.

        A controller that ignored this would absorb for a rise that they prevent. They would answer by stepping up, and
        the two would oscillate. They are also counted on for a part of the Q that is absorbed, so that a standoff ebbs.
        """
        if (topology := problem.model.topology) is not self._topology:
            self._topology = topology
            self._regulated_above = _regulated_above(topology)
        p, q = halves(self._sampled)
        move = expected - np.append(p, q + parameters.HANDED_OVER * np.minimum(q, 0.0))
        halves(move)[1][self._setup.fleet.is_load] = 0.0  # a load's Q is no setpoint, and moves with its P
        behind = np.flatnonzero(self._regulated_above >= 0)
        change = problem.rise(move)[self._regulated_above[behind]]
        idle = problem.idle.copy()
        idle[behind] -= change - np.clip(change, -parameters.DEAD_BAND_PU, parameters.DEAD_BAND_PU)
        return replace(problem, idle=idle)


def _regulated_above(topology: Topology) -> Ints:
    """Return, for each bus, the nearest at or above it that a tap changer feeds, or −1.

    A tap changer at its highest or lowest position is not counted on.
    """
    feeder = topology.feeder
    taps = feeder.taps
    can_move = [device for device, at in enumerate(taps.position) if at not in taps.settings(device)[[0, -1]]]
    regulated = (topology.branch >= 0) & np.isin(feeder.tap_changer[topology.branch], can_move)
    return np.where(regulated, np.arange(feeder.n_buses), topology.next_above(regulated))

"""Leaving to the regulators what is theirs.

Taps come down only while they see a high voltage. Units that hold it down keep the taps up, or drive them higher, and
absorb and curtail for that from then on.
"""

from dataclasses import replace

import numpy as np

from controllers.problem import Problem, halves
from controllers.protocol import TAPS_FIRST_S, Measurement, Setup
from grid_models.arrays import Floats, Ints
from grid_models.linear.model import LinearModel
from grid_models.network.topology import Topology

_LEFT_TO_TAPS_PU = 0.035  # from the usual limit, that stays below where inverters trip
_DEAD_BAND_PU = 0.008  # the usual 1 V in 120: a smaller change at a regulator is not counted on to move it
_HANDED_OVER = 0.1  # of the Q absorbed, which the taps are counted on to take over, so that a standoff ebbs


class TapsFirst:
    """Raises the upper limit at the start, if the feeder would break it with no unit running."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._limited = setup, setup.objective.limited(setup.feeder.n_buses)
        self._ends_s, self._raised_pu = np.inf, 0.0

    def learn(self, sample: Measurement, model: LinearModel, outputs: Floats, trip_s: float) -> None:
        self._ends_s = min(self._ends_s, sample.time_s + TAPS_FIRST_S)
        if sample.taps is None or sample.time_s >= self._ends_s:
            self._raised_pu = 0.0
            return
        unforced = outputs - model.rise(self._setup.fleet.bus, np.append(sample.p, sample.q))
        above = unforced[model.outputs.voltages] - self._setup.objective.v_max_pu
        if (too_high := np.max(above, where=self._limited & model.topology.free, initial=0.0)) > 0:
            gone_on_arrival = too_high if trip_s > TAPS_FIRST_S else 0.0
            self._raised_pu = _LEFT_TO_TAPS_PU + gone_on_arrival

    def relaxed(self, problem: Problem) -> Problem:
        if not self._raised_pu:
            return problem
        voltage, *others = problem.limits.bands
        bands = [replace(voltage, upper=voltage.upper + self._raised_pu), *others]
        return replace(problem, limits=replace(problem.limits, bands=bands))


class TapsFollow:
    """Where a round trip outlasts the regulators' delay, they take out what a command does at their own buses.

    A controller that ignored this would absorb for a rise that they prevent. They would answer that by stepping up, and
    the two would swing, with a round trip as the period.
    """

    def __init__(self) -> None:
        self._topology: Topology | None = None

    def allowed_for(self, problem: Problem, sampled: Floats, expected: Floats) -> Problem:
        """The units are `expected` to go there from where they were `sampled`."""
        if (topology := problem.model.topology) is not self._topology:
            self._topology, self._held = topology, _held_above(topology)
        p, q = halves(sampled)
        move = expected - np.append(p, q + _HANDED_OVER * np.minimum(q, 0.0))
        behind = np.flatnonzero(self._held >= 0)
        idle, change = problem.idle.copy(), problem.rise(move)[self._held[behind]]
        idle[behind] -= change - np.clip(change, -_DEAD_BAND_PU, _DEAD_BAND_PU)
        return replace(problem, idle=idle)


def _held_above(topology: Topology) -> Ints:
    """For each bus, the nearest at or above it that a tap changer feeds, or −1. One at its last position holds none."""
    feeder, taps = topology.feeder, topology.feeder.taps
    can_move = [device for device, at in enumerate(taps.position) if at not in taps.settings(device)[[0, -1]]]
    held = (topology.branch >= 0) & np.isin(feeder.tap_changer[topology.branch], can_move)
    return np.where(held, np.arange(feeder.n_buses), topology.next_above(held))

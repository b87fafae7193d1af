"""Bounds on the power that sun and wind will offer each unit a round trip from now.

A controller in the field sees only what the units give. A unit that is below its P limit, or *cap*, shows its available
power. One that is at its cap hides it. Under broken cloud the power then wanders like a random walk, so the bounds
widen with the square root of the round trip.
"""

import math

import numpy as np

from controllers import parameters
from controllers.protocol import Measurement
from grid_models.arrays import Floats
from grid_models.network.fleet import Fleet


class AvailablePower:
    """Estimates each unit's available power from the samples. All powers are in p.u."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._has_box = fleet.is_generator & np.isinf(fleet.circle) & (fleet.tan_phi > 0)
        self.tolerance = (parameters.AT_SETPOINT + fleet.resolution) * fleet.rating  #: within it, a unit is at its cap
        self.estimate = fleet.rating / 2  #: what a unit last showed, or more if it has given more since
        self.proven = np.zeros(len(fleet))  #: the least power that explains the last sample
        self.dark = np.zeros(len(fleet), dtype=bool)  #: units that have neither P nor Q to give
        self._given = np.zeros(len(fleet))
        self._trailing = np.zeros(len(fleet))  # what a unit gave about a round trip ago
        self._gained = np.zeros(len(fleet))  # the most that it has lately gained over that
        self._sampled_s = np.inf

    def learn(self, sample: Measurement, commands: list[Floats], trip_s: float) -> None:
        """Take in a sample, given the `commands` that the units may have been following, and the round trip."""
        fleet = self._fleet
        since_s = max(sample.time_s - self._sampled_s, 0.0)
        self._sampled_s = sample.time_s
        self._trailing += (self._given - self._trailing) * -math.expm1(-since_s / trip_s)
        self._given = np.maximum(sample.p, 0.0)
        lowest_cap = np.abs(commands).min(axis=0)[: len(fleet)] if commands else np.zeros(len(fleet))
        runs_alone = not commands and self._given.any()  # on the local fallback, before the first command
        below_cap = runs_alone | (self._given < lowest_cap - self.tolerance)

        # In a box, Q is limited in proportion to the available power. So Q, too, can prove it.
        by_q = np.divide(abs(sample.q), fleet.tan_phi, np.zeros(len(fleet)), where=self._has_box)
        self.proven = np.maximum(self._given, by_q)
        kept = math.exp(-since_s / (parameters.MEMORY_TRIPS * trip_s))
        self._gained = np.maximum(self._given - self._trailing, kept * self._gained)
        hidden = self.estimate + fleet.rating * since_s / parameters.HIDDEN_RISE_S
        self.estimate = np.where(below_cap, self.proven, np.clip(hidden, self.proven, fleet.rating))
        self.dark = below_cap & (self.proven <= parameters.SOLVED * fleet.rating) & (sample.q == 0) & ~fleet.q_at_night

    def headroom(self, trip_s: float) -> Floats:
        """Return how far above its estimate each unit's cap may stand.

        Room that the sun does not use is taken from other units. So a unit gets only a part of the
        bound on its rise, and more as far as it has lately gained. No parting cloud makes noon of dusk.
        """
        bound = np.minimum(ramp(trip_s) * self._fleet.rating, 2 * self.estimate)
        return np.maximum(np.minimum(parameters.STEADY_HEADROOM * bound + 2 * self._gained, bound), self.tolerance * 2)

    def lowest(self, trip_s: float) -> Floats:
        """Return the power that each unit can be counted on to have."""
        return self.proven * (1 - min(ramp(trip_s), parameters.MOST_FALL))


def ramp(trip_s: float) -> float:
    """Return the share by which the available power can change in a round trip."""
    return min(parameters.PV_RAMP * math.sqrt(trip_s), parameters.MOST_RISE)

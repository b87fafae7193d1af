"""What sun and wind may do within a round trip, for a controller that sees only what the units give."""

import math

import numpy as np

from controllers.precautions.shortfall import Shortfalls
from controllers.problem import Box, Problem, halves
from controllers.protocol import Measurement
from grid_models.arrays import Floats
from grid_models.network.fleet import Fleet

# Under broken cloud, a unit's power wanders about as the root of time. For each root of a second:
_RISE, _MOST_RISE = 0.08, 0.45  # the headroom, as a share of the rating;
_FALL, _MOST_FALL = 0.07, 0.25  # and the share of their power that all units may lose together.
_LEAST_RISE = 0.02
_MOST_GAIN = 2.0  # times the sun that a unit has, which at dusk no parting cloud makes into that of noon

# Room that the sun does not use is taken from other units. So a unit keeps only the share `_CALM` of the headroom, and
# beyond that a multiple of what it has lately gained in a round trip. Over minutes, the past says nothing.
_CALM, _TREND, _TREND_LASTS_S = 0.3, 2.0, 120.0

_HOPE = 0.25  # of the rating: a unit's target is so far above the sun that it is known to have had
_FIRST_GUESS = 0.5  # of the rating, for a sun that has yet to show
_STALE_TRIPS = 4.0  # behind a cap, what is counted on of the last sun fades in so many round trips
_HOPE_GROWS_S = 2400.0  # behind a cap, that sun is taken to grow by the rating in this time
# Behind a cap, only a box's Q shows its sun. It may be asked for this share of the headroom more than it has shown,
# and is not counted on for that, nor for this share of the fall.
_PROBE, _Q_FALL = 0.3, 0.5

_AT_SETPOINT = 0.01  # of the rating
_DARK = 1e-6


class Sun:
    """A setpoint for P is a cap, which stands at most a headroom above the sun that the unit last showed."""

    def __init__(self, fleet: Fleet, is_told: bool) -> None:
        """`is_told` says whether a sample brings the power that was available."""
        self._fleet, self._generates, self._is_told = fleet, ~fleet.storage, is_told
        self._nameplate = np.minimum.reduce([fleet.rating, fleet.max_p, fleet.inverter, fleet.circle])
        self._boxed = self._generates & np.isinf(fleet.circle)
        self._tolerance = (_AT_SETPOINT + fleet.resolution) * fleet.rating
        self._given = np.zeros(len(fleet))
        self._proven = np.zeros(len(fleet))  # the least sun that explains the sample
        self._remembered = _FIRST_GUESS * fleet.rating  # the last that showed, before a cap hid it
        self._lately = np.zeros(len(fleet))  # and that which can still be counted on
        self._dark = np.zeros(len(fleet), dtype=bool)
        self._trailing = np.zeros(len(fleet))  # what it gave about a round trip ago
        self._gained = np.zeros(len(fleet))  # the most that it has lately gained over that
        self._sampled_s = np.inf

    def learn(self, sample: Measurement, commands: list[Floats], trip_s: float) -> None:
        """`commands` are those that the units may have been following."""
        fleet, since_s = self._fleet, max(sample.time_s - self._sampled_s, 0.0)
        self._trailing += (self._given - self._trailing) * -math.expm1(-since_s / trip_s)
        self._given = np.maximum(sample.p, 0.0)
        by_q = np.divide(abs(sample.q), fleet.tan_phi, np.zeros(len(fleet)), where=self._boxed & (fleet.tan_phi > 0))
        lowest_cap, least_q = halves(np.abs(commands).min(axis=0) if commands else np.zeros(2 * len(fleet)))
        shows = self._given < lowest_cap - self._tolerance
        is_hidden = ~shows & (abs(sample.q) >= least_q - self._tolerance)  # a box that lacks sun for its Q shows it too
        # Behind a cap, gain and proof follow our own commands. From one sample, they would echo those each round trip.
        kept = math.exp(-since_s / (_STALE_TRIPS * trip_s))
        self._gained = np.maximum(self._given - self._trailing, kept * self._gained)
        self._proven = np.maximum.reduce([self._given, by_q, kept * self._proven * is_hidden])
        hidden = self._remembered + fleet.rating * since_s / _HOPE_GROWS_S
        self._remembered = np.where(shows, self._proven, np.clip(hidden, self._proven, fleet.rating))
        lately = np.maximum(self._given, kept * self._lately)
        self._lately = np.where(shows, self._given, lately)
        self._dark = shows & (self._proven <= _DARK * fleet.rating) & (sample.q == 0) & ~fleet.q_at_night
        self._sampled_s = sample.time_s

    def box(self, told: Box, caps: Floats, trip_s: float) -> Box:
        """The box for the sun that may come. `caps` are the last ones."""
        fleet, generates, headroom = self._fleet, self._generates, self._headroom(trip_s)
        box = Box(*(row.copy() for row in told))
        (target, _), (_, q_min), (p_max, q_max) = map(halves, box)
        if self._is_told:
            np.copyto(p_max, self._nameplate, where=generates & (p_max == target) & (p_max > 0))
            np.minimum(target + headroom, fleet.rating, out=target, where=generates & (target > 0))
        else:
            hope = np.maximum(_HOPE * fleet.rating, headroom)
            np.minimum(target, self._remembered + hope, out=target, where=generates)
        np.minimum(p_max, self._remembered + headroom, out=p_max, where=generates)
        # A unit that reaches its cap has at least that much sun, and a box has Q in proportion.
        sun = fleet.rating if self._is_told else np.maximum(self._proven + _PROBE * headroom, np.minimum(caps, p_max))
        most_q = np.where(self._boxed, sun * fleet.tan_phi, np.where(self._dark & generates, 0.0, np.inf))
        np.maximum(q_min, -most_q, out=q_min)
        np.minimum(q_max, most_q, out=q_max)
        return box

    def unused(self, problem: Problem, u: Floats) -> Floats:
        """From its cap to the most that it can give, for each unit that only its headroom holds back."""
        (caps, q), wanted = halves(u), halves(np.minimum(problem.target, problem.upper))[0]
        is_free = self._generates & (wanted > 0) & (caps > wanted - self._tolerance)
        most = np.minimum(self._nameplate, np.sqrt(np.maximum(self._fleet.circle**2 - q**2, 0.0)))
        return np.maximum(most - caps, 0.0) * is_free

    def shortfall(self, u: Floats, trip_s: float) -> Shortfalls:
        fleet, (caps, q) = self._fleet, halves(u)
        unproven = (_PROBE * self._headroom(trip_s) + _Q_FALL * _fall(trip_s) * self._proven) * fleet.tan_phi
        behind_cap = np.maximum(-q - caps * fleet.tan_phi, 0.0)
        return Shortfalls(
            p=np.maximum(caps - self._lately * (1 - _fall(trip_s)), 0.0) * self._generates,
            absorbed=np.minimum(unproven, behind_cap) * self._boxed,
        )

    def _headroom(self, trip_s: float) -> Floats:
        rating, calm = self._fleet.rating, min(_CALM + trip_s / _TREND_LASTS_S, 1.0)
        most = np.minimum(min(_RISE * math.sqrt(trip_s), _MOST_RISE) * rating, _MOST_GAIN * self._remembered)
        wanted = calm * most + _TREND * self._gained
        return np.maximum(np.minimum(wanted, most), np.maximum(_LEAST_RISE, 2 * self._fleet.resolution) * rating)


def _fall(trip_s: float) -> float:
    return min(_FALL * math.sqrt(trip_s), _MOST_FALL)

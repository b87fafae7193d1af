"""Noticing that late feedback swings."""

import numpy as np

from controllers.protocol import Measurement, Setup, outward_s

_LEAST_PU, _NOISES = 1e-3, 5.0  # an excursion goes beyond a limit by this, and by so many deviations of the noise
_MOST_ROUND_TRIPS = 8  # from one to the next: delay alone makes it two to four
_APART, _KEPT = 1.35, 0.7  # the longer interval over the shorter, and a peak over the one before it


class SlowSwing:
    """Where the feeder answers much more strongly than D says, late samples make the voltage cross a limit in cycles.

    It is a swing when three excursions come at a steady beat of a few round trips, and do not die away.
    """

    def __init__(self, setup: Setup) -> None:
        self._objective, self._limited = setup.objective, setup.objective.limited(setup.feeder.n_buses)
        self._answer_s = outward_s(setup)
        self._period_s = setup.period_s
        self._sides = _Excursions(), _Excursions()

    def calming_gain(self, sample: Measurement, age_s: float, noise: float) -> float | None:
        """If this sample completes a swing, the feedback's gain that spreads a correction over two round trips."""
        voltage, trip_s = sample.voltage[self._limited], age_s + self._answer_s
        below = self._objective.v_min_pu - np.fmin.reduce(voltage)
        above = np.fmax.reduce(voltage) - self._objective.v_max_pu
        swings = [
            side.swings(sample.time_s, excess, _LEAST_PU + _NOISES * noise, _MOST_ROUND_TRIPS * trip_s)
            for side, excess in zip(self._sides, (below, above), strict=True)
        ]
        return self._period_s / (2 * trip_s) if any(swings) else None


class _Excursions:
    """The last ones beyond one limit."""

    def __init__(self) -> None:
        self._ends_s: list[float] = []
        self._peak = self._last_peak = 0.0

    def swings(self, time_s: float, excess: float, least: float, longest_s: float) -> bool:
        if excess > least:
            self._peak = max(self._peak, excess)
        if not (self._peak and excess < 0):
            return False
        lasting = self._ends_s[-2:] if self._peak > _KEPT * self._last_peak else []
        self._ends_s, self._last_peak, self._peak = [*lasting, time_s], self._peak, 0.0
        intervals_s = np.diff(self._ends_s)
        if len(intervals_s) < 2 or intervals_s.max() > min(longest_s, _APART * intervals_s.min()):
            return False
        self._ends_s = []
        return True

"""Samples as smooth functions of time, through shape-preserving Hermite interpolation (PCHIP).

A trajectory is called with times [s from the run's start] and, optionally, the order of a derivative. It returns a
row for each time.
"""

from typing import Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator

from cosim.profiles.stochastic import ProfileModel
from grid_models.arrays import Floats, Ints, Matrix

#: From one sample to the next, PCHIP depends on these alone, so a curve through them is that of the whole series.
_NEIGHBOURS = np.arange(-1, 3)
_SKIPPED_AT_ONCE = 50_000  # values of noise that no tick needs; so few stay in the processor's cache


class Trajectory(Protocol):
    def __call__(self, times: Floats, derivative: int = 0) -> Matrix: ...


class Interpolated:
    """A given series, or several as columns. Past its end, the last value holds.

    Only the samples around the times asked for become a curve, so a long series takes no more memory than its own.
    """

    def __init__(self, time_s: Floats, values: Floats | Matrix) -> None:
        self._time_s, self._values = time_s, values.reshape(len(time_s), -1)

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        held = np.clip(times, self._time_s[0], self._time_s[-1])
        before = np.minimum(np.searchsorted(self._time_s, held, side="right") - 1, len(self._time_s) - 2)
        near = np.unique(np.clip(before[:, None] + _NEIGHBOURS, 0, len(self._time_s) - 1))
        curve = PchipInterpolator(self._time_s[near], self._values[near])
        return curve(held, derivative) * ((held == times) | (derivative == 0))[:, None]


class Streamed:
    """A sampler's output, of which only a window is kept, so no call may start before the one before it."""

    def __init__(self, sampler: ProfileModel, start_s: float) -> None:
        self._sampler, self._start_s = sampler, start_s
        self._first = -1  # the second of the window's first row
        self._noise = sampler.noise(3)

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        before = np.floor(times).astype(np.int64)
        self._advance(before.min() + _NEIGHBOURS[0], before.max() + _NEIGHBOURS[-1] + 1)
        if derivative == 0 and (before == times).all():
            return self._samples(before)
        near = np.unique(before[:, None] + _NEIGHBOURS)
        return PchipInterpolator(near, self._samples(near))(times, derivative)

    def _advance(self, first: int, stop: int) -> None:
        drawn = self._first + len(self._noise)
        kept = self._noise[first - self._first :]
        while drawn < first:
            drawn += len(self._sampler.noise(min(first - drawn, 1 + _SKIPPED_AT_ONCE // self._noise.shape[1])))
        if stop > drawn:
            kept = np.vstack([kept, self._sampler.noise(stop - drawn)])
        self._noise, self._first = kept, first

    def _samples(self, seconds: Ints) -> Matrix:
        return self._sampler.shape((self._start_s + seconds) / 3600 % 24, self._noise[seconds - self._first])

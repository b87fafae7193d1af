"""Samples as smooth functions of time, through shape-preserving Hermite interpolation (PCHIP).

A trajectory is called with times [s from the run's start] and, optionally, the order of a derivative. It returns a
row for each time.
"""

import math
from typing import Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator

from cosim.profiles.stochastic import Sampler
from grid_models.arrays import Floats, Matrix


class Trajectory(Protocol):
    def __call__(self, times: Floats, derivative: int = 0) -> Matrix: ...


class Measured:
    """A given series. Past its end, the last value holds."""

    def __init__(self, time_s: Floats, values: Floats) -> None:
        self._curve = PchipInterpolator(time_s, values)

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        held = np.clip(times, self._curve.x[0], self._curve.x[-1])
        return (self._curve(held, derivative) * ((held == times) | (derivative == 0)))[:, None]


class Streamed:
    """A sampler's output, of which only a window is kept, so no call may start before the one before it.

    PCHIP looks one sample to each side, so the window's curve is that of the whole series.
    """

    def __init__(self, sampler: Sampler, start_s: float) -> None:
        self._sampler, self._start_s = sampler, start_s
        self._first = -1  # the second of the window's first sample
        self._window = self._draw(-1, 2)

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        first, stop = math.floor(times.min()) - 1, math.floor(times.max()) + 3
        drawn = self._first + len(self._window)
        if stop > drawn:
            self._window = np.vstack([self._window, self._draw(drawn, stop)])
        self._window, self._first = self._window[first - self._first :], first
        return PchipInterpolator(first + np.arange(len(self._window)), self._window)(times, derivative)

    def _draw(self, first: int, stop: int) -> Matrix:
        return self._sampler((self._start_s + np.arange(first, stop)) / 3600 % 24)

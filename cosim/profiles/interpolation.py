"""This module interpolates a profile smoothly, so that a run's time step need not be that of its data.

The curves are piecewise cubic Hermite interpolants (SciPy's PCHIP). They never overshoot their samples, so available
power stays between zero and the rating, and their slope is continuous, which a predicting controller needs.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator

from cosim.profiles.stochastic import ProfileModel
from cosim.scenario.inputs.schedules import PowerSchedule, Quantity
from grid_models.arrays import Floats, Ints, Matrix
from grid_models.network.fleet import SECONDS_PER_HOUR

#: Between sample k and the next, PCHIP depends only on the samples k − 1 to k + 2. So a curve through just those is
#: the same there as the curve through the whole series.
_NEIGHBOURS = np.arange(-1, 3)
#: Noise that no tick needs is drawn and dropped in pieces of so many values, which stay in the processor's cache.
_SKIPPED_AT_ONCE = 50_000
#: The length of a day [h].
_HOURS_PER_DAY = 24
#: The most values of one profile that are remembered, which take 50 MB: a year of hours for 700 sites.
_MOST_REMEMBERED = 6.2e6


class ProfileCurve(Protocol):
    """A curve is called with some times, and gives a profile's value at each of them for one or more sites."""

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        """Return a row for each time, with a column for each site.

        Args:
            times: since the run's start [s].
            derivative: the order of the derivative by time, of which 0 is the profile itself.
        """


class SeriesCurve:
    """The curve passes through given samples. Before the first and after the last, the nearest value holds.

    Only the samples around the times asked for are interpolated, so a long series takes no more memory than its own.

    Args:
        time_s: the samples' times since the run's start [s], rising.
        values: a sample for each time, or a row of them.
    """

    def __init__(self, time_s: Floats, values: Floats | Matrix) -> None:
        self._time_s = time_s
        self._values = values.reshape(len(time_s), -1)

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        last = len(self._time_s) - 1
        within = np.clip(times, self._time_s[0], self._time_s[last])
        before = np.minimum(np.searchsorted(self._time_s, within, side="right") - 1, last - 1)
        near = np.unique(np.clip(before[:, None] + _NEIGHBOURS, 0, last))
        curve = PchipInterpolator(self._time_s[near], self._values[near])
        counts = (within == times) | (derivative == 0)  # a value that holds has no slope
        return curve(within, derivative) * counts[:, None]


class SyntheticCurve:
    """The curve passes through a synthetic model's samples, which are drawn as the run comes to them.

    Only a window of the noise is kept, so no call may begin at an earlier time than the call before it.

    Args:
        model: gives a sample each second.
        start_s: the time of day at the run's start [s after midnight].
        skipped_s: how far the model has gone when the run starts [s]. `start_s` is then the time of day before that.
    """

    def __init__(self, model: ProfileModel, start_s: float, skipped_s: float = 0.0) -> None:
        self._model = model
        self._skipped_s = skipped_s
        self._start_s = start_s
        self._first_second = -1  # of the window's first row; the curve from 0 s on needs the sample before that
        self._noise = model.noise(3)

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        times = times + self._skipped_s
        before = np.floor(times).astype(np.int64)
        self._move_window(before.min() + _NEIGHBOURS[0], before.max() + _NEIGHBOURS[-1] + 1)
        if derivative == 0 and (before == times).all():
            return self._samples(before)
        near = np.unique(before[:, None] + _NEIGHBOURS)
        return PchipInterpolator(near, self._samples(near))(times, derivative)

    def _move_window(self, first: int, stop: int) -> None:
        """Drop the noise before the second `first`, and draw it up to the second before `stop`."""
        next_to_draw = self._first_second + len(self._noise)
        kept = self._noise[first - self._first_second :]
        seconds_at_once = 1 + _SKIPPED_AT_ONCE // self._noise.shape[1]
        while next_to_draw < first:
            next_to_draw += len(self._model.noise(min(first - next_to_draw, seconds_at_once)))
        if stop > next_to_draw:
            kept = np.vstack([kept, self._model.noise(stop - next_to_draw)])
        self._noise = kept
        self._first_second = first

    def _samples(self, seconds: Ints) -> Matrix:
        hours: np.ndarray = (self._start_s + seconds) / SECONDS_PER_HOUR % _HOURS_PER_DAY
        return self._model.shape(hours, self._noise[seconds - self._first_second])


class RememberedCurve:
    """The curve reuses the values that an earlier run has left, and is evaluated only at new times.

    A synthetic model's noise must be drawn for every second, however long the ticks are. A study that runs the same
    weather at many sizes thus draws it once.

    Args:
        new_curve: makes the curve, which is not done until a value is missing.
        known: the values at each time [s] that any run has asked for. They are added to up to `_MOST_REMEMBERED`.
    """

    def __init__(self, new_curve: Callable[[], ProfileCurve], known: dict[float, Floats]) -> None:
        self._new_curve = new_curve
        self._known = known

    @cached_property
    def _curve(self) -> ProfileCurve:
        return self._new_curve()

    def __call__(self, times: Floats, derivative: int = 0) -> Matrix:
        if derivative == 0 and all(time_s in self._known for time_s in times.tolist()):
            return np.array([self._known[time_s] for time_s in times.tolist()])
        values = self._curve(times, derivative)
        if derivative == 0 and len(self._known) * values.shape[1] < _MOST_REMEMBERED:
            self._known.update((time_s, row.copy()) for time_s, row in zip(times.tolist(), values, strict=True))
        return values


class ScheduledPowers:
    """Scheduled powers are those that meter tables and a feeder's own load shapes give each bus and DER.

    Each is a weighted sum of curves. A curve is interpolated by itself before the sums are taken, since PCHIP is not
    linear in its samples.

    Args:
        schedules: the scenario's curves, with their weights.
        n_buses: the number of buses.
        n_units: the number of DERs.
    """

    def __init__(self, schedules: Sequence[PowerSchedule], n_buses: int, n_units: int) -> None:
        self._weighted_curves = []
        for schedule in schedules:
            quantities = dict.fromkeys(term.quantity for term in schedule.terms)
            weights = {name: schedule.weights(name, n_units if name == "offered" else n_buses) for name in quantities}
            if weights:
                self._weighted_curves.append((SeriesCurve(schedule.time_s, schedule.curves), weights))

    def add_to(self, totals: Mapping[Quantity, Matrix], times: Floats, load_factor: Floats | float) -> None:
        """Add the scheduled powers to some totals, in place.

        Args:
            totals: each quantity, with a row for each time: p.u. at each bus, or a share of each DER's rating.
            times: since the run's start [s].
            load_factor: scales the load, at each bus or at all. It does not scale generation.
        """
        for curve, weights in self._weighted_curves:
            values = curve(times).T
            for quantity, matrix in weights.items():
                factor = load_factor if quantity in ("load_p", "load_q") else 1.0
                totals[quantity][...] += factor * (matrix @ values).T

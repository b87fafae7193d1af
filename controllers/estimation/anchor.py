"""Feedback: the measured operating point through which the linear model is made to pass."""

import math

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiled import kernel
from grid_models.linear.model import LinearModel

_LEAST_GAIN = 0.05  # so the point is never older than about 20 samples
_NOISE_BUSES = 64  # enough for a median, whatever the feeder's size
_MEDIAN_OF_DIFFERENCE = 0.6745 * math.sqrt(2)  # of |a − b|, for independent standard normal a and b
_LEAST_NOISE = 1e-15  # a geometric mean cannot take a zero


class Anchor:
    """Outputs and injections, low-pass filtered together, so that outputs = values + D·(injection − (p, q)).

    The filter acts on the model's error alone, so it adds no lag to what the model predicts, and a change of D leaves
    it valid. Its gain follows the sensor noise, which it measures from the disagreement of neighbouring voltmeters:
    with clean data, or after a jump that noise cannot explain, the gain is 1.
    """

    def __init__(self) -> None:
        self.noise = 0.0  #: the estimated standard deviation of a voltage reading [p.u.]
        self._noise_samples = self._samples = 0

    @property
    def known(self) -> bool:
        return self._samples > 0

    def switch(self, metered: Ints, above: Ints) -> None:
        """Drop the operating point. What is known of the noise stays.

        `metered` are the buses with a voltmeter but the substations, and `above` the next voltmeter upstream of each.
        """
        self._samples, self._metered = 0, metered
        probes = np.flatnonzero(above >= 0)[:: 1 + len(metered) // _NOISE_BUSES]
        self._probes, self._above = metered[probes], above[probes]

    def update(
        self, model: LinearModel, readings: Floats, values: Floats, p: Floats, q: Floats, gain: float | None = None
    ) -> None:
        """Take in the outputs as they were read, and as they are believed to be: one array, if all are read.

        A `gain` takes the place of the one that follows the noise.
        """
        self._samples += 1
        if self._samples == 1:
            self.values, self.p, self.q = np.array(values, dtype=float), p.copy(), q.copy()
            self._readings = self.values if readings is values else np.array(readings, dtype=float)
            return
        if gain is None:
            gain = (
                self._gain(readings, model.moved(self._readings, self.p, self.q, p, q)) if len(self._metered) else 1.0
            )
        _blend_point(self.values, self.p, self.q, values, p, q, gain)
        if readings is not values:
            _blend(self._readings, readings, gain)

    def _gain(self, readings: Floats, expected: Floats) -> float:
        """The share of the surprise that noise does not explain. The noise is a running geometric mean."""
        disagreement, mean_square = _surprise(readings, expected, self._metered, self._probes, self._above)
        seen = max(disagreement / _MEDIAN_OF_DIFFERENCE, _LEAST_NOISE)
        self._noise_samples += 1
        weight = max(1 / self._noise_samples, _LEAST_GAIN)
        self.noise = seen if weight == 1 else self.noise * (seen / self.noise) ** weight
        return max(1 - 2 * self.noise**2 / mean_square, 1 / self._samples, _LEAST_GAIN)


@kernel
def _surprise(readings: Floats, expected: Floats, metered: Ints, probes: Ints, above: Ints) -> tuple[float, float]:
    """Of reading less expectation: the median difference between neighbours, and the mean square."""
    differences = np.empty(len(probes))
    for k in range(len(probes)):  # sorted by insertion, which is quickest for so few
        difference = abs(readings[probes[k]] - expected[probes[k]] - (readings[above[k]] - expected[above[k]]))
        place = k
        while place > 0 and differences[place - 1] > difference:
            differences[place] = differences[place - 1]
            place -= 1
        differences[place] = difference
    median = (differences[(len(probes) - 1) // 2] + differences[len(probes) // 2]) / 2 if len(probes) else 0.0
    square = 1e-300
    for j in metered:
        square += (readings[j] - expected[j]) ** 2
    return median, square / len(metered)


@kernel
def _blend(held: Floats, new: Floats, gain: float) -> None:
    for j in range(len(held)):
        held[j] += gain * (new[j] - held[j])


@kernel
def _blend_point(
    values: Floats, p: Floats, q: Floats, new_values: Floats, new_p: Floats, new_q: Floats, gain: float
) -> None:
    _blend(values, new_values, gain)
    _blend(p, new_p, gain)
    _blend(q, new_q, gain)

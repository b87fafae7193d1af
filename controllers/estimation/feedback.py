"""Output feedback: the filter that makes the linear model pass through the measured outputs.

The model predicts  outputs = values + D·(injection − (p, q)),  where `values`, `p` and `q` are the measured outputs and
injections, low-pass filtered together. So the filter acts on the model's error alone. It adds no lag to what the model
predicts, and a change of D leaves it valid.

An *innovation* is a voltage reading less what the model expected. The filter has one gain, the share of an innovation
that it takes in. The gain is 1 unless the innovations are noise, or echoes of the controller's own moves.
"""

import math

import numpy as np

from controllers import parameters
from grid_models.arrays import Floats, Ints, Matrix
from grid_models.compiled import kernel
from grid_models.linear.model import LinearModel

_MEDIAN_OF_DIFFERENCE = 0.6745 * math.sqrt(2)  # of |a − b|, for independent standard normal a and b


class BiasFilter:
    """Keeps the filtered operating point, and adapts the gain to two things that it measures.

    The noise is measured from the disagreement of neighbouring voltmeters. The gain is at most the share of the
    innovations' mean square that the noise does not explain, as in a Kalman filter.

    The mismatch m is how much more strongly the feeder answers than D says. It is the least-squares slope of the
    model's new errors on its predicted changes. Each correction comes back m times as large a round trip later, so
    the loop oscillates once m reaches 1. From half of that, the gain spreads a correction over more round trips.
    The evidence fades within a few round trips, so the gain recovers as soon as D fits again.
    """

    def __init__(self) -> None:
        self.noise = 0.0  #: the estimated standard deviation of a voltage reading [p.u.]
        self.gain = 1.0
        self._samples = 0
        self._noise_samples = 0
        self._error_by_change = 0.0  # the two running means of the regression for the mismatch
        self._change_squared = 0.0

    @property
    def known(self) -> bool:
        """Whether there is an operating point."""
        return self._samples > 0

    @property
    def is_noisy(self) -> bool:
        """Whether the noise has been seen for long enough to be no passing error of the model, and matters."""
        return self.noise > 2.5 * parameters.LEEWAY and self._noise_samples > parameters.NOISE_MEMORY

    def switch(self, metered: Ints, above: Ints) -> None:
        """Drop the operating point, after a switching or a tap move. What is known of noise and mismatch stays.

        `metered` are the buses with a voltmeter but the substations, and `above` the next voltmeter upstream of each.
        """
        self._samples = 0
        self._metered = metered
        self._history = np.zeros((2, len(metered)))  # the last readings, and what the filter left of their innovations
        pairs = np.flatnonzero(above >= 0)[:: 1 + len(metered) // 64]  # enough for a median, on a feeder of any size
        self._probes = metered[pairs]
        self._above = above[pairs]

    def update(
        self,
        model: LinearModel,
        readings: Floats,
        values: Floats,
        p: Floats,
        q: Floats,
        trip_samples: float,
        *,
        noisy: bool = True,
    ) -> None:
        """Take in a sample.

        Args:
            readings: the outputs as they were read, with NaN for a voltage that was not.
            values: the outputs as they are estimated to be; the same array, if all are read.
            p, q: the net injections at each bus.
            trip_samples: how many samples a round trip lasts.
            noisy: whether the readings can have noise.
        """
        self._samples += 1
        if self._samples == 1:
            self.values = np.array(values, dtype=float)
            self.p = p.copy()
            self.q = q.copy()
            self._readings = self.values if readings is values else np.array(readings, dtype=float)
            self._history[0] = readings[self._metered]
            return
        if len(self._metered):
            expected = model.moved(self._readings[model.outputs.voltages], self.p, self.q, p, q)
            self._adapt_gain(readings, expected, trip_samples, noisy)
        _blend_point(self.values, self.p, self.q, values, p, q, self.gain)
        if readings is not values:
            _blend(self._readings, readings, self.gain)

    def take_flows(self, model: LinearModel, values: Floats, p: Floats, q: Floats) -> None:
        """Pass through a sample's flows unfiltered, since only voltmeters have noise."""
        flows = slice(model.outputs.n_buses, None)
        self.values[flows] = model.moved(values, p, q, self.p, self.q)[flows]

    def _adapt_gain(self, readings: Floats, expected: Floats, trip_samples: float, noisy: bool) -> None:
        disagreement, mean_square, error_by_change, change_squared = _innovations(
            readings, expected, self._metered, self._probes, self._above, self._history, 1 - self.gain
        )
        for_noise = 1.0
        if noisy:  # the noise is a running geometric mean, which one bad sample hardly moves
            seen = max(disagreement / _MEDIAN_OF_DIFFERENCE, parameters.ROUND_OFF / 1000)
            self._noise_samples += 1
            weight = 1 / min(self._noise_samples, parameters.NOISE_MEMORY)
            self.noise = seen if weight == 1 else self.noise * (seen / self.noise) ** weight
            for_noise = max(1 - 2 * self.noise**2 / mean_square, 1 / min(self._samples, parameters.NOISE_MEMORY))

        weight = 1 / (parameters.MEMORY_TRIPS * trip_samples)
        self._error_by_change += weight * (error_by_change - self._error_by_change)
        self._change_squared += weight * (change_squared - self._change_squared)
        mismatch = self._error_by_change / (self._change_squared + self.noise**2 + parameters.SOLVED**2)
        self.gain = min(for_noise, 1 / (1 + max(2 * mismatch - 1, 0.0) * trip_samples))


@kernel
def _innovations(
    readings: Floats, expected: Floats, metered: Ints, probes: Ints, above: Ints, history: Matrix, left: float
) -> tuple[float, float, float, float]:
    """Return four statistics of the innovations, and bring `history` up to date.

    They are the median difference between neighbours, and the mean square. Then, of what is new since the last
    sample, the mean of the model's error times its predicted change, and the mean square of that change. The filter
    has `left` that share of the last innovations standing.
    """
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
    error_by_change = change_squared = 0.0
    for k in range(len(metered)):
        bus = np.uint64(metered[k])
        innovation = readings[bus] - expected[bus]
        new_error = innovation - left * history[1, k]
        predicted_change = readings[bus] - history[0, k] - new_error
        square += innovation**2
        error_by_change += new_error * predicted_change
        change_squared += predicted_change**2
        history[0, k] = readings[bus]
        history[1, k] = innovation
    return median, square / len(metered), error_by_change / len(metered), change_squared / len(metered)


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

"""Voltage feedback: the measured operating point through which the linear model is made to pass."""

import math

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.compiled import kernel
from grid_models.linear.model import LinearModel

_LEAST_GAIN = 0.05
_NOISE_BUSES = 64  # enough for a median, whatever the feeder's size
_MEDIAN_OF_DIFFERENCE = 0.6745 * math.sqrt(2)  # of |a − b|, for independent standard normal a and b


class Anchor:
    """Voltages and injections, low-pass filtered together, so that V = voltage + D·(injection − anchor's injection).

    The filter acts on the model's error alone, so it adds no lag to what the model predicts, and a change of D leaves
    it valid. Its gain follows the sensor noise, which it measures from the disagreement of neighbouring buses: with
    clean data, or after a jump that noise cannot explain, the gain is 1.
    """

    def __init__(self) -> None:
        self.noise = 0.0  #: the estimated standard deviation of a voltage reading [p.u.]
        self._noise_samples = self._samples = 0

    @property
    def known(self) -> bool:
        return self._samples > 0

    def forget(self) -> None:
        """Drop the operating point, as after switching. What is known of the sensors stays."""
        self._samples = 0

    def update(self, model: LinearModel, voltage: Floats, p: Floats, q: Floats) -> None:
        self._samples += 1
        if self._samples == 1:
            self.voltage, self.p, self.q = np.array(voltage, dtype=float), p.copy(), q.copy()
            return
        self._noise_samples += 1
        expected = model.moved(self.voltage, self.p, self.q, p, q)
        tree, counts = model.topology, (self._samples, self._noise_samples)
        self.noise = _filter(
            tree.order, tree.parent, expected, voltage, p, q, self.voltage, self.p, self.q, self.noise, *counts
        )


@kernel
def _filter(
    order: Ints,
    parent: Ints,
    expected: Floats,
    voltage: Floats,
    p: Floats,
    q: Floats,
    held_voltage: Floats,
    held_p: Floats,
    held_q: Floats,
    noise: float,
    samples: int,
    noise_samples: int,
) -> float:
    """Move the held point toward the measured one, and return the new noise level, a running geometric mean."""
    if len(order) == 0:
        return noise
    surprise = voltage - expected
    probes = order[:: 1 + len(order) // _NOISE_BUSES]
    seen = max(np.median(np.abs(surprise[probes] - surprise[parent[probes]])) / _MEDIAN_OF_DIFFERENCE, 1e-15)
    noise = seen if noise_samples == 1 else noise * (seen / noise) ** max(1 / noise_samples, _LEAST_GAIN)
    square = 1e-300
    for j in order:
        square += surprise[j] ** 2
    gain = max(1 - 2 * noise**2 * len(order) / square, 1 / samples, _LEAST_GAIN)
    for j in range(len(voltage)):
        held_voltage[j] += gain * (voltage[j] - held_voltage[j])
        held_p[j] += gain * (p[j] - held_p[j])
        held_q[j] += gain * (q[j] - held_q[j])
    return noise

"""This module forecasts a signal from its own past, by linear extrapolation with a minmod slope limiter."""

import numpy as np

from grid_models.arrays import Floats


class Extrapolator:
    """An extrapolator estimates the slope with which each entry of a signal will continue.

    The slope is the smaller of the last two changes, or zero if they differ in sign. So a step, such as a load that
    switches on, is not taken for a trend.
    """

    def __init__(self) -> None:
        self._last: Floats | None = None

    def slope(self, value: Floats) -> Floats:
        """Take in the next sample `value`, and return the expected change per sample, in the same unit."""
        if self._last is None:
            self._last = value
            self._change = np.zeros_like(value)
        before = self._change
        self._change = value - self._last
        self._last = value
        return np.clip(self._change, np.minimum(before, 0), np.maximum(before, 0))

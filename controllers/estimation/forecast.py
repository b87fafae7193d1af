"""A forecast from the past alone."""

import numpy as np

from grid_models.arrays import Floats


class Extrapolator:
    """Continues a signal in a straight line.

    The slope is the smaller of the last two changes, or zero if they differ in sign, so that a step such as a load
    switching on is not taken for a trend.
    """

    def __init__(self) -> None:
        self._last: Floats | None = None

    def slope(self, value: Floats) -> Floats:
        """Take the next sample, and return the expected change from one sample to the next."""
        if self._last is None:
            self._last, self._change = value, np.zeros_like(value)
        before, self._change, self._last = self._change, value - self._last, value
        return np.clip(self._change, np.minimum(before, 0), np.maximum(before, 0))

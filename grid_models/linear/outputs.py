"""What a linear model predicts, as one vector."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grid_models.arrays import Floats


@dataclass(frozen=True)
class Outputs:
    """Where each quantity stands in the vector [p.u.]: the bus voltages and, with `flows`, the source and the currents.

    The source is the active power from all substations into the feeder. A current is the pair (P/V, Q/V), on the base
    of its branch's to side. First come all the branches' P/V, and then their Q/V.
    """

    n_buses: int
    n_branches: int
    flows: bool

    @cached_property
    def size(self) -> int:
        return self.n_buses + self.flows * (1 + 2 * self.n_branches)

    @cached_property
    def voltages(self) -> slice:
        return slice(0, self.n_buses)

    @cached_property
    def source(self) -> slice:
        return slice(self.n_buses, self.n_buses + self.flows)

    @cached_property
    def currents(self) -> slice:
        return slice(self.source.stop, self.size)

    def magnitudes(self, values: Floats) -> Floats:
        """The size of each branch's current."""
        return lengths(values[self.currents])

    def corrected(self, values: Floats, voltage: Floats | None, source_p: float, current: Floats | None) -> Floats:
        """A model's values, with measured ones in their place. A flow that is NaN was not measured, and stays.

        An ammeter gives no angle, so a current keeps the model's.
        """
        result = values.copy()
        if voltage is not None:
            result[self.voltages] = voltage
        if self.flows and math.isfinite(source_p):
            result[self.source] = source_p
        if self.flows and current is not None:
            modelled = self.magnitudes(values)
            known = (modelled > 0) & (current >= 0)
            result[self.currents].reshape(2, -1)[:] *= np.divide(current, modelled, np.ones(len(current)), where=known)
        return result


def lengths(pairs: Floats) -> Floats:
    """Of some pairs, given as all their firsts and then all their seconds."""
    first, second = pairs.reshape(2, -1)
    return np.sqrt(first * first + second * second)  # five times as quick as hypot

"""A fixed power factor, or a cos φ(P) curve: a local setting that reads no voltage and needs no link."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from controllers.protocol import Observation, Setup, signed
from grid_models.arrays import Floats
from grid_models.network.devices import Conditions

#: Bisection steps in the search for the most P that fits an inverter. After so many, only round-off is left.
_BISECTIONS = 55


class FixedController:
    """Each PV and wind unit absorbs reactive power in step with its own active power: Q = −P·tan φ.

    Where the inverter's rating S is too small for both, the power factor is kept and P gives way, so that
    P = S·cos φ. Storage is left to itself, and loads draw all that they want.

    Args:
        power_factor: cos φ, absorbing. It is either one number, or the points of a curve. Each point is P as a share
            of the unit's rating, and cos φ at that P. The curve is straight between its points, and level beyond them.
    """

    def __init__(self, setup: Setup, *, power_factor: float | Sequence[Sequence[float]] = 1.0) -> None:
        points = [[0.0, power_factor]] if isinstance(power_factor, Real) else power_factor
        self._shares, self._power_factors = np.array(points, dtype=float).T
        self._rating = setup.fleet.rating
        self._cap = np.where(setup.fleet.is_generator, self._most_p(setup.fleet.circle), setup.fleet.uncontrolled_p)

    @signed
    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        """Return each unit's P and Q setpoints [p.u.] for the next period."""
        return self.setpoints(observation.ahead)

    def setpoints(self, conditions: Conditions) -> tuple[Floats, Floats]:
        """Return each unit's cap on P, and the Q that goes with the P that it gives under these conditions [p.u.]."""
        p = np.maximum(np.minimum(conditions.p_max, self._cap), 0.0)
        return self._cap, -p * np.tan(np.arccos(self._power_factor(p)))

    def _power_factor(self, p: Floats) -> Floats:
        """Return each unit's cos φ at an active power [p.u.]."""
        share = np.divide(p, self._rating, out=np.zeros(len(p)), where=self._rating > 0)
        return np.asarray(np.interp(share, self._shares, self._power_factors))

    def _most_p(self, apparent_power: Floats) -> Floats:
        """Return the highest P, up to the rating, at which P / cos φ(P) is within each unit's apparent power [p.u.]."""
        low = np.zeros(len(self._rating))
        high = self._rating
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = middle <= apparent_power * self._power_factor(middle)
            low = np.where(fits, middle, low)
            high = np.where(fits, high, middle)
        return high

"""What an inverter makes of a setpoint before it follows it: it rounds it, and ramps toward it."""

import numpy as np

from grid_models.arrays import Floats
from grid_models.network.fleet import Fleet


class Shaper:
    def __init__(self, fleet: Fleet, step_s: float) -> None:
        self._grain, self._fastest = fleet.resolution * fleet.size, fleet.ramp_per_s * step_s * fleet.size
        self._fastest[np.isinf(fleet.ramp_per_s)] = np.inf
        most_q = np.where(np.isfinite(fleet.circle), fleet.circle, fleet.rating * fleet.tan_phi)
        self._lower = np.array([np.where(fleet.is_load, -fleet.rating, -fleet.charge), -most_q])
        self._upper = np.array([np.where(fleet.is_load, 0.0, fleet.rating), most_q])
        self._held = np.zeros((2, len(fleet)))

    def shaped(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Call once a tick. A setpoint beyond the nameplate counts as the nameplate, so that no ramp winds up."""
        asked = np.array([p, q])
        rounded = np.rint(np.divide(asked, self._grain, np.zeros_like(asked), where=self._grain > 0)) * self._grain
        exact = (self._grain == 0) | (asked >= self._upper) | (asked <= self._lower)
        goal = np.clip(np.where(exact, asked, rounded), self._lower, self._upper)
        self._held = np.clip(goal, self._held - self._fastest, self._held + self._fastest)
        return self._held[0], self._held[1]

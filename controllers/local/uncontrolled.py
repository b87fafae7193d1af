"""No control at all."""

import numpy as np

from controllers.protocol import Observation, Setup, signed
from grid_models.arrays import Floats


class NoControl:
    """All available power at unity power factor. Loads draw all that they want, and storage is left to itself."""

    def __init__(self, setup: Setup) -> None:
        self._p, self._q = setup.fleet.uncontrolled_p, np.zeros(len(setup.fleet))

    @signed
    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        return self._p, self._q

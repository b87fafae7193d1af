"""The baseline with no control at all, which a scenario chooses with `controller.type: none`."""

import numpy as np

from controllers.protocol import Observation, Setup, signed
from grid_models.arrays import Floats


class NoControl:
    """Each generator gives all that is available at unity power factor.

    Loads draw all that they want, and storage is left to itself.
    """

    def __init__(self, setup: Setup) -> None:
        self._p = setup.fleet.uncontrolled_p
        self._q = np.zeros(len(setup.fleet))

    @signed
    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        """Return each unit's P and Q setpoints [p.u.], which never change."""
        return self._p, self._q

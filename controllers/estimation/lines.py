"""This module defines the interface of the estimators of line impedances, and the data that they are given.

The estimated network model (network.py) holds one estimator, and applies its `scales` to the linear model. There are
three: the paper's least squares (window.py), a regularised form of it (guarded.py), and one on the exact AC equations
(branch_flow.py).
"""

from dataclasses import dataclass

import numpy as np

from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats
from grid_models.linear.lindistflow import LinDistFlow
from grid_models.linear.model import Scales
from grid_models.network.topology import Topology


@dataclass(slots=True, eq=False)
class Evidence:
    """This is one measurement, together with the quantities that have been derived from it [p.u.]."""

    sample: Measurement
    voltage: Floats  #: at every live bus: as read, or as estimated
    p: Floats  #: the net injection at each bus
    q: Floats
    noise: float  #: the estimated standard deviation of a voltage reading


class LineEstimator:
    """A line estimator keeps `scales`, the ratio of each branch's impedance to its rated one.

    This base class learns nothing, and so stands for the rated data. A subclass overrides `_take_tree` and `_learn`.
    Estimation needs a balanced radial network, and pauses while there is none. A line keeps its estimate through a
    switching.
    """

    def __init__(self, setup: Setup) -> None:
        scale = np.ones(setup.feeder.n_branches)
        self.scales = Scales(r=scale, x=scale)  # one array, unless an estimator tells r from x
        self._radial = False

    def switch(self, topology: Topology) -> None:
        """Take in new switch states or tap positions, as `topology`."""
        self._radial = topology.radial
        if topology.radial:
            self._take_tree(LinDistFlow(topology))

    def update(self, evidence: Evidence) -> bool:
        """Take in a sample of the present topology, and return whether the scales may have changed."""
        return self._radial and self._learn(evidence)

    def _take_tree(self, tree: LinDistFlow) -> None:
        """Prepare for a new radial topology. `tree` is its LinDistFlow model, with rated impedances."""

    def _learn(self, evidence: Evidence) -> bool:
        """Update `scales` in place from one sample, and return whether they may have changed."""
        return False

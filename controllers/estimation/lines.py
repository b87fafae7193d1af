"""The interface of an estimator of the lines' impedances."""

from dataclasses import dataclass

import numpy as np

from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats
from grid_models.linear.model import Scales
from grid_models.linear.tree import TreeModel
from grid_models.network.topology import Topology


@dataclass(slots=True, eq=False)
class Evidence:
    """One sample, with what has been worked out from it."""

    sample: Measurement
    voltage: Floats  #: at every live bus: as read, or as estimated
    p: Floats  #: the net injection at each bus
    q: Floats
    noise: float  #: the estimated standard deviation of a voltage reading


class LineEstimator:
    """Keeps `scales`, each branch's impedance over its rated one. This one learns nothing, and so keeps the rated data.

    An estimator needs a radial network, and rests while there is none. Lines keep their estimates through a switching.
    """

    def __init__(self, setup: Setup) -> None:
        scale = np.ones(setup.feeder.n_branches)
        self.scales = Scales(r=scale, x=scale)  # one array, unless an estimator tells r from x
        self._radial = False

    def switch(self, topology: Topology) -> None:
        self._radial = topology.radial
        if topology.radial:
            self._take_tree(TreeModel(topology))

    def update(self, evidence: Evidence) -> bool:
        """Take in a sample of the present topology, and tell whether the scales may have changed."""
        return self._radial and self._learn(evidence)

    def _take_tree(self, tree: TreeModel) -> None:
        """Prepare for a topology, whose rated data `tree` has."""

    def _learn(self, evidence: Evidence) -> bool:
        return False

"""The paper's estimator, equations (14) to (20)."""

from collections import deque
from typing import NamedTuple

import numpy as np

from controllers.estimation.lines import Evidence, LineEstimator
from controllers.protocol import Setup
from grid_models.arrays import Floats
from grid_models.linear.tree import TreeModel


class _Sample(NamedTuple):
    rated_rise: Floats  #: over each line, were its impedance the rated one
    voltage_change: Floats  #: at each bus, from no load


class WindowEstimator(LineEstimator):
    """Least squares (18) over the last m + 1 samples, forgetting by η. It is dense, and unguarded.

    Each line keeps its rated r/x ratio. Where (19) is singular, as for a line with no flow, the estimate stays.
    """

    def __init__(self, setup: Setup, window: int, forgetting: float) -> None:
        super().__init__(setup)
        self._samples: deque[_Sample] = deque(maxlen=window + 1)
        self._forgetting = forgetting

    def _take_tree(self, tree: TreeModel) -> None:
        order, parent = tree.topology.order, tree.topology.parent
        self._tree = tree
        self._samples.clear()  # those of another topology do not fit this M
        paths = np.eye(len(parent))  # M⁻ᵀ of equation (14): the lines between each bus and its substation
        for j in order:
            paths[j] += paths[parent[j]]
        self._paths = (paths * tree.level[:, None])[np.ix_(order, order)]

    def _learn(self, evidence: Evidence) -> bool:
        tree, scale, samples = self._tree, self.scales.x, self._samples
        order = tree.topology.order
        samples.append(_Sample(tree.rated_rises(evidence.p, evidence.q)[order], (evidence.voltage - tree.level)[order]))
        weights = self._forgetting ** (np.arange(len(samples))[::-1] / 2)
        weighted = list(zip(weights, samples, strict=True))
        z = np.vstack([weight * self._paths * sample.rated_rise for weight, sample in weighted])  # (16)
        phi = np.concatenate([weight * sample.voltage_change for weight, sample in weighted])  # (17)
        branch = tree.topology.branch[order]
        scale[branch] += np.linalg.lstsq(z, phi - z @ scale[branch], rcond=1e-10)[0]  # (19)
        return True

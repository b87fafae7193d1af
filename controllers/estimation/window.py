"""This module holds the paper's estimator of line impedances, equations (14) to (20): the `window` estimator.

It is a least-squares fit of LinDistFlow to all bus voltages, over a sliding window of samples. It uses dense matrices,
and has no protection against noise. guarded.py has the estimator that is used by default.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from controllers.estimation.lines import Evidence, LineEstimator
from controllers.protocol import Setup
from grid_models.arrays import Floats
from grid_models.linear.lindistflow import LinDistFlow


class _WindowSample(NamedTuple):
    """This is what the window keeps of one measurement [p.u.]."""

    rated_rise: Floats  #: the voltage rise over each line, with its rated impedance
    voltage_change: Floats  #: each bus's voltage minus its no-load voltage


class WindowEstimator(LineEstimator):
    """This estimator solves the least-squares problem (18) over the last m + 1 samples.

    Each line keeps its rated r/x ratio. Where (19) is singular, as for a line with no flow, the estimate is unchanged.

    Args:
        setup: the rated feeder.
        window: the paper's m, the number of earlier samples that are kept.
        forgetting: the paper's η, the factor by which a sample's weight falls with each newer one.
    """

    def __init__(self, setup: Setup, window: int, forgetting: float) -> None:
        super().__init__(setup)
        self._samples: deque[_WindowSample] = deque(maxlen=window + 1)
        self._forgetting = forgetting

    def _take_tree(self, tree: LinDistFlow) -> None:
        order = tree.topology.order
        parent = tree.topology.parent
        self._tree = tree
        self._samples.clear()  # those of another topology do not fit this M
        paths = np.eye(len(parent))  # M⁻ᵀ of equation (14): the lines between each bus and its substation
        for j in order:
            paths[j] += paths[parent[j]]
        self._paths = (paths * tree.level[:, None])[np.ix_(order, order)]

    def _learn(self, evidence: Evidence) -> bool:
        tree = self._tree
        scale = self.scales.x
        samples = self._samples
        order = tree.topology.order
        rated_rise = tree.rated_rises(evidence.p, evidence.q)
        voltage_change = evidence.voltage - tree.level
        samples.append(_WindowSample(rated_rise[order], voltage_change[order]))
        weights = self._forgetting ** (np.arange(len(samples))[::-1] / 2)
        weighted = list(zip(weights, samples, strict=True))
        z = np.vstack([weight * self._paths * sample.rated_rise for weight, sample in weighted])  # (16)
        phi = np.concatenate([weight * sample.voltage_change for weight, sample in weighted])  # (17)
        branch = tree.topology.branch[order]
        scale[branch] += np.linalg.lstsq(z, phi - z @ scale[branch], rcond=1e-10)[0]  # (19)
        return True

"""Online estimation of a radial feeder's impedances, equations (14) to (20).

Both estimators keep each line's rated r/x ratio, and so estimate one number for it: its `scale`, the impedance over
the rated one. They write it into the array that they are given.
"""

from collections import deque

import numpy as np

from grid_models.arrays import Floats, Ints, Matrix
from grid_models.compiled import kernel
from grid_models.linear.tree import TreeModel

_PRIOR_SPREAD = 0.3  # how far a line is believed to be from its rated impedance, as a share of it
_LOWEST, _HIGHEST = 0.02, 50.0  # bounds on the scale of a line that the linear model explains exactly
_LOWEST_INEXACT, _HIGHEST_INEXACT = 0.5, 2.0  # and of one that it does not
_EXACT_PU = 1e-11
_RECENT_SAMPLES, _MISFIT_MEMORIES = 25, 10
_NO_FLOW = 1e-20  # a squared rise below which a line says nothing of its impedance


class WindowEstimator:
    """The paper's: least squares (18) over the last m + 1 samples, forgetting by η. It is dense, and unguarded.

    Where (19) is singular, as for a line with no flow, the estimate stays as it was.
    """

    def __init__(self, window: int, forgetting: float) -> None:
        self._samples: deque[tuple[Floats, Floats]] = deque(maxlen=window + 1)
        self._forgetting = forgetting
        self._model: TreeModel | None = None

    def update(self, model: TreeModel, scale: Floats, voltage: Floats, p: Floats, q: Floats, noise: float) -> None:
        order, parent = model.topology.order, model.topology.parent
        if model is not self._model:  # samples from another topology do not fit this M
            self._model = model
            self._samples.clear()
            paths = np.eye(len(parent))
            for j in order:
                paths[j] += paths[parent[j]]
            self._paths = (paths * model.level[:, None])[np.ix_(order, order)]
        self._samples.append((model.rated_rises(p, q)[order], (voltage - model.level)[order]))
        weights = self._forgetting ** (np.arange(len(self._samples))[::-1] / 2)
        z = np.vstack([weight * self._paths * rise for weight, (rise, _) in zip(weights, self._samples, strict=True)])
        phi = np.concatenate([weight * v for weight, (_, v) in zip(weights, self._samples, strict=True)])
        branch = model.topology.branch[order]
        scale[branch] += np.linalg.lstsq(z, phi - z @ scale[branch], rcond=1e-10)[0]


class GuardedEstimator:
    """One scalar regression for each line, in O(n), pulled toward the rated value as far as the data are in doubt.

    Multiplying (2) by Mᵀ gives, for each line, measured rise = scale × rated rise. The doubt is the sensor noise
    that averaging has left, plus the part of the rise that the fit has persistently failed to predict. Both vanish
    on a noise-free linear plant, where the estimate is exact.
    """

    def __init__(self, n_branches: int, memory: float) -> None:
        self._memory = max(memory, 2.0)
        self._moments = np.zeros((n_branches, 5))

    def update(self, model: TreeModel, scale: Floats, voltage: Floats, p: Floats, q: Floats, noise: float) -> None:
        tree = model.topology
        rated = model.rated_rises(p, q)
        _regress(
            tree.order, tree.parent, tree.branch, model.level, voltage, rated, noise, self._memory, self._moments, scale
        )


@kernel
def _regress(
    order: Ints,
    parent: Ints,
    branch: Ints,
    level: Floats,
    voltage: Floats,
    rated: Floats,
    noise: float,
    memory: float,
    moments: Matrix,
    scale: Floats,
) -> None:
    relative = voltage / level
    for j in order:
        k, f = branch[j], rated[j]
        if f * f < _NO_FLOW:
            continue
        rise = relative[j] - relative[parent[j]]
        count, ff, fr, recent, misfit = moments[k, 0] + 1, moments[k, 1], moments[k, 2], moments[k, 3], moments[k, 4]
        if count > 1:
            surprise = (rise * ff - fr * f) / max(ff, 0.01 * f * f)  # a fit to small flows is not held to large ones
            recent += (surprise - recent) / _RECENT_SAMPLES
            misfit += (recent * recent - misfit) / min(count, _MISFIT_MEMORIES * memory)
        samples = min(count, memory)
        ff += (f * f - ff) / samples
        fr += (f * rise - fr) / samples
        moments[k, 0], moments[k, 1], moments[k, 2], moments[k, 3], moments[k, 4] = count, ff, fr, recent, misfit
        if count > 1:
            pull = (2 * noise * noise / samples + misfit) / _PRIOR_SPREAD**2
            exact = misfit < _EXACT_PU**2
            low, high = (_LOWEST, _HIGHEST) if exact else (_LOWEST_INEXACT, _HIGHEST_INEXACT)
            scale[k] = min(max((fr + pull) / (ff + pull), low), high)

"""This module estimates line impedances by one regularised least-squares fit for each line, in O(n).

It is the `guarded` estimator. The paper's regression (15) couples all lines, but LinDistFlow holds for each alone:

    measured voltage rise = scale × rated rise,   where rated rise = r·P + x·Q.

Each line keeps its rated r/x ratio. With ⟨·⟩ a running mean, the estimate is a ridge regression toward a scale of 1:

    scale = (⟨rated·measured⟩ + ridge) / (⟨rated²⟩ + ridge).

The ridge is the variance of the data's error over the prior variance of the scale. That error is the sensor noise that
averaging has left, plus the part of the rise that the fit persistently fails to predict. Both vanish on a noise-free
linear plant, where the estimate is exact.
"""

from controllers import parameters
from controllers.estimation.lines import Evidence, LineEstimator
from controllers.protocol import Setup
from grid_models.arrays import Floats, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.lindistflow import EdgeData, LinDistFlow, rated_rises
from grid_models.linear.sweeps import TreeEdge


class _LineFit(Row):
    """This holds the running means of one line's regression."""

    count: float  #: the number of samples so far
    rated_squared: float  #: the mean of the rated rise squared
    product: float  #: the mean of the rated rise times the measured one
    innovation: float  #: the recent mean of the measured rise minus the predicted one
    misfit: float  #: the long-term mean of the innovation squared


class GuardedEstimator(LineEstimator):
    """This estimator fits each line on its own, and stays near the rated value where the data are poor.

    Args:
        setup: the rated feeder and the controller's period.
        memory_s: the time constant of the running means [s].
    """

    def __init__(self, setup: Setup, memory_s: float) -> None:
        super().__init__(setup)
        self._memory = max(memory_s / setup.period_s, 2.0)
        self._settled = setup.settle
        self._fits = _LineFit.table(setup.feeder.n_branches)

    def _take_tree(self, tree: LinDistFlow) -> None:
        self._tree = tree

    def _learn(self, evidence: Evidence) -> bool:
        tree = self._tree
        data = (evidence.voltage, evidence.p, evidence.q)
        if self._settled:
            _match(tree.edges, tree.lines, *data, self.scales.x)
        else:
            _regress(tree.edges, tree.lines, self._fits, *data, evidence.noise, self._memory, self.scales.x)
        return True


@kernel
def _regress(
    edges: Table[TreeEdge],
    lines: Table[EdgeData],
    fits: Table[_LineFit],
    voltage: Floats,
    p: Floats,
    q: Floats,
    noise: float,
    memory: float,
    scale: Floats,
) -> None:
    """Add one sample to each line's running means, and update `scale`.

    `noise` is the standard deviation of a voltage reading [p.u.], and `memory` is counted in samples.
    """
    rises = rated_rises(edges, lines, p, q)
    for k in range(len(edges)):
        edge = edges[k]
        rated = rises[edges[k].bus]
        if abs(rated) < parameters.NEGLIGIBLE / 10:  # a line with no flow says nothing of its impedance
            continue
        fit = fits[edge.branch]
        measured = (voltage[edge.bus] - edge.follow * voltage[edge.parent]) / lines[k].level
        fit.count += 1
        if fit.count > 1:
            support = max(fit.rated_squared, 0.01 * rated * rated)  # a fit to small flows is not held to large ones
            innovation = (measured * fit.rated_squared - fit.product * rated) / support
            fit.innovation += (innovation - fit.innovation) * (1 / parameters.RECENT_SAMPLES)
            fit.misfit += (fit.innovation**2 - fit.misfit) / min(fit.count, parameters.MISFIT_MEMORIES * memory)
        weight = 1 / min(fit.count, memory)
        fit.rated_squared += (rated * rated - fit.rated_squared) * weight
        fit.product += (rated * measured - fit.product) * weight
        if fit.count > 1:
            ridge = (2 * noise * noise * weight + fit.misfit) * (1 / parameters.LINE_ERROR**2)
            exact = fit.misfit < (10 * parameters.ROUND_OFF) ** 2
            widest = parameters.WIDEST_SCALE if exact else parameters.WIDEST_INEXACT_SCALE
            scale[edge.branch] = min(max((fit.product + ridge) / (fit.rated_squared + ridge), 1 / widest), widest)


@kernel
def _match(
    edges: Table[TreeEdge], lines: Table[EdgeData], voltage: Floats, p: Floats, q: Floats, scale: Floats
) -> None:
    """Set `scale` to the ratio of the measured rise to the rated one, within bounds.

    That is where `_regress` converges if it is given the same noise-free sample again and again, as in a QSTS run.
    """
    rises = rated_rises(edges, lines, p, q)
    for k in range(len(edges)):
        edge = edges[k]
        rated = rises[edges[k].bus]
        if abs(rated) >= parameters.NEGLIGIBLE / 10:
            measured = (voltage[edge.bus] - edge.follow * voltage[edge.parent]) / lines[k].level
            widest = parameters.WIDEST_INEXACT_SCALE
            scale[edge.branch] = min(max(measured / rated, 1 / widest), widest)

"""The paper's regression (15), taken apart into one for each line, and guarded against bad data."""

from controllers import parameters
from controllers.estimation.lines import Evidence, LineEstimator
from controllers.protocol import Setup
from grid_models.arrays import Floats, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.tree import Line, TreeModel, rated_rises
from grid_models.linear.tree_kernels import Edge


class _Fit(Row):
    """One line's running means."""

    count: float
    rated_squared: float  #: of the rated rise
    product: float  #: of the rated rise times the measured one
    surprise: float  #: of the measured rise less the fitted one, of late
    misfit: float  #: of that mean's square


class GuardedEstimator(LineEstimator):
    """One scalar regression for each line, in O(n), pulled toward the rated value as far as the data are in doubt.

    Multiplying (2) by Mᵀ gives, for each line, measured rise = scale × rated rise, with r/x as rated. The doubt is the
    sensor noise that averaging has left, plus the part of the rise that the fit has persistently failed to predict.
    Both vanish on a noise-free linear plant, where the estimate is exact.
    """

    def __init__(self, setup: Setup, memory_s: float) -> None:
        super().__init__(setup)
        self._memory = max(memory_s / setup.period_s, 2.0)
        self._settled = setup.settle
        self._fits = _Fit.table(setup.feeder.n_branches)

    def _take_tree(self, tree: TreeModel) -> None:
        self._tree = tree

    def _learn(self, evidence: Evidence) -> bool:
        tree, e = self._tree, evidence
        if self._settled:
            _match(tree.edges, tree.lines, e.voltage, e.p, e.q, self.scales.x)
            return True
        _regress(tree.edges, tree.lines, self._fits, e.voltage, e.p, e.q, e.noise, self._memory, self.scales.x)
        return True


@kernel
def _regress(
    edges: Table[Edge],
    lines: Table[Line],
    fits: Table[_Fit],
    voltage: Floats,
    p: Floats,
    q: Floats,
    noise: float,
    memory: float,
    scale: Floats,
) -> None:
    rises = rated_rises(edges, lines, p, q)
    for k in range(len(edges)):
        edge, rated = edges[k], rises[edges[k].bus]
        if abs(rated) < parameters.NEGLIGIBLE / 10:  # a line with no flow says nothing of its impedance
            continue
        fit = fits[edge.branch]
        measured = (voltage[edge.bus] - edge.follow * voltage[edge.parent]) / lines[k].level
        fit.count += 1
        if fit.count > 1:
            support = max(fit.rated_squared, 0.01 * rated * rated)  # a fit to small flows is not held to large ones
            surprise = (measured * fit.rated_squared - fit.product * rated) / support
            fit.surprise += (surprise - fit.surprise) * (1 / parameters.RECENT_SAMPLES)
            fit.misfit += (fit.surprise**2 - fit.misfit) / min(fit.count, parameters.MISFIT_MEMORIES * memory)
        weight = 1 / min(fit.count, memory)
        fit.rated_squared += (rated * rated - fit.rated_squared) * weight
        fit.product += (rated * measured - fit.product) * weight
        if fit.count > 1:
            pull = (2 * noise * noise * weight + fit.misfit) * (1 / parameters.LINE_ERROR**2)
            exact = fit.misfit < (10 * parameters.ROUND_OFF) ** 2
            widest = parameters.WIDEST_SCALE if exact else parameters.WIDEST_INEXACT_SCALE
            scale[edge.branch] = min(max((fit.product + pull) / (fit.rated_squared + pull), 1 / widest), widest)


@kernel
def _match(edges: Table[Edge], lines: Table[Line], voltage: Floats, p: Floats, q: Floats, scale: Floats) -> None:
    """Where `_regress` comes to rest if it is given one clean sample over and over."""
    rises = rated_rises(edges, lines, p, q)
    for k in range(len(edges)):
        edge, rated = edges[k], rises[edges[k].bus]
        if abs(rated) >= parameters.NEGLIGIBLE / 10:
            measured = (voltage[edge.bus] - edge.follow * voltage[edge.parent]) / lines[k].level
            widest = parameters.WIDEST_INEXACT_SCALE
            scale[edge.branch] = min(max(measured / rated, 1 / widest), widest)

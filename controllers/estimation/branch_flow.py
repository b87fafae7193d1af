"""This module estimates each line's r and x separately, on the exact branch-flow (DistFlow) equations.

It serves `sensitivities: ac`. For a line z = r + jx from bus i down to bus j, with S = P + jQ the power that j's
subtree sends into it, all in p.u.,

    V_j² − V_i² + |z|²·|S|² / V_j² = 2·(r·P + x·Q).

With the losses taken at the last estimate, this is linear in r and x. Summed over a stretch (stretches.py), it is a
regression (regression.py) for the errors of the stretch's total r and x. Two more unknowns take up the voltmeters' bias
and the errors of the stated loads. With a voltmeter at every bus, each line is a stretch. Otherwise the lines of a
stretch share its errors in proportion to their prior variances.

The prior of a line's error has three independent parts: a relative error common to r and x, a common error that does
not grow with the line's length, and a relative error of r alone. Their variances are learned from all the lines
together, by maximising the marginal likelihood (empirical Bayes).
"""

import math

import numpy as np

from controllers import parameters
from controllers.estimation.lines import Evidence, LineEstimator
from controllers.estimation.regression import Prior, Regression, RegressionSample, add_sample, residual, solve
from controllers.estimation.state import next_voltmeters
from controllers.estimation.stretches import Stretch, find_stretches
from controllers.protocol import Setup
from grid_models.arrays import Floats, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.jacobian import BusDemands, ZipDemand
from grid_models.linear.lindistflow import EdgeData, LinDistFlow
from grid_models.linear.sweeps import TreeEdge

#: The variance of V_j² − V_i² over that of one reading. There are two readings, and squaring doubles each one's error.
_VARIANCE_OF_SQUARES = 8
#: The difference up to which two fingerprints of a stretch are equal. They are sums, and so differ by round-off.
_FINGERPRINT_TOLERANCE = 1e-9
#: How many times more samples the first rounds of a QSTS run count as, so that the first row has learned lines too.
_EARLY_ROUND_FACTOR = 5


class _PriorVariances(Row):
    """This holds the prior variances. The first three are learned, and the last two come from the setup."""

    share: float  #: of the relative error common to r and x
    length: float  #: of the error that does not grow with length, relative to a line of the median impedance
    ratio: float  #: of the relative error of r alone
    load: float  #: of one load's relative error
    offset: float  #: of the bias in the difference of two squared voltage readings


class _SubtreeFlow(Row):
    """This is the power that a bus's subtree sends toward the substation [p.u.]."""

    p: float
    q: float
    load_p: float  #: the subtree's total stated load
    load_q: float
    current_squared: float
    loss_std: float  #: the standard deviation of the subtree's losses, with the lines' errors added in full


class _StretchSums(Row):
    """This holds sums over the lines from the head of a stretch down to a bus. Rises are those of V² / level²."""

    rise_by_r: float  #: the sum of 2·r·P, with the rated r
    rise_by_x: float
    rise_by_load: float  #: the part of the rise that the stated loads cause
    loss_term: float  #: the sum of |z|²·|S|² / V²
    rr: float  #: the prior covariance of the errors of r and x
    rx: float
    xx: float
    loss_std: float  #: the standard deviation of the equation's error that comes from wrong losses
    unevenness: float  #: the variance of its error from treating lines with different flows as one
    first_p: float  #: the flow in the first line
    first_q: float


class _UpdateSums(Row):
    """This is the sum of the `PosteriorUpdate` of each stretch that passes through the branch above a bus."""

    count: float
    score_r: float
    score_x: float
    rr: float
    rx: float
    xx: float


class BranchFlowEstimator(LineEstimator):
    """This estimator takes three sweeps of the feeder, and a small solve for each stretch, per sample.

    `setup` gives the rated feeder, the buses with voltmeters, and the accuracy of the voltmeters and the stated loads.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        feeder = setup.feeder
        self._setup = setup
        self._rounds = 0
        self.scales = self.scales._replace(r=self.scales.x.copy())
        self._forgetting = 1 - 1 / max(parameters.LINE_MEMORY_S / setup.period_s, 2 * parameters.LASTING_SAMPLES)
        priors = _PriorVariances.table(1)[0]
        self._priors = priors
        priors.share = parameters.FIRST_SPREAD**2
        priors.length = parameters.FIRST_LENGTH_SPREAD**2
        priors.ratio = parameters.FIRST_RATIO_SPREAD**2
        priors.load = setup.load_error**2
        priors.offset = _VARIANCE_OF_SQUARES * setup.bias_pu**2
        self._line_std = np.full(feeder.n_branches, parameters.LINE_ERROR)
        self._flows = _SubtreeFlow.table(feeder.n_buses)
        self._sums = _StretchSums.table(feeder.n_buses)
        self._updates = _UpdateSums.table(feeder.n_buses)
        # A stretch is known by its last branch, and keeps its data through a switching that leaves it as it is.
        self._regressions = Regression.table(feeder.n_branches)
        self._identities = np.zeros(feeder.n_branches)

    def _take_tree(self, tree: LinDistFlow) -> None:
        self._tree = tree
        self._demands = BusDemands(tree.topology)
        stretches = find_stretches(tree, self._setup.measured, by_loads=self._setup.load_error > 0)
        self._stretches = stretches
        _, upstream = next_voltmeters(tree.topology, self._setup.measured)
        self._noise_is_known = bool((upstream >= 0).any())
        self._per_level = np.divide(1, tree.level, out=np.zeros(len(tree.level)), where=tree.level > 0)
        ends = stretches["measured"] & tree.edges["fed"]
        branch = tree.edges["branch"][ends]
        identity = stretches["identity"][ends]
        changed = branch[abs(self._identities[branch] - identity) > _FINGERPRINT_TOLERANCE]
        self._regressions[changed] = Regression.table(len(changed))
        self._identities[branch] = identity
        tree.rescale(self.scales)

    def _learn(self, evidence: Evidence) -> bool:
        self._rounds += 1
        in_a_round = parameters.SAMPLES_IN_A_ROUND
        if self._rounds <= parameters.NOISE_MEMORY:
            in_a_round *= _EARLY_ROUND_FACTOR
        for _ in range(in_a_round if self._setup.settle else 1):
            self._take_sample(evidence)
        return True

    def _take_sample(self, evidence: Evidence) -> None:
        """Update the flows, the regressions and the scales from one sample."""
        tree = self._tree
        sample = evidence.sample
        flows = self._flows
        sums = self._sums
        priors = self._priors
        edges = tree.edges
        lines = tree.lines
        stretches = self._stretches
        regressions = self._regressions
        demands = self._demands.at((sample.load_p, sample.load_q))
        readings = np.where(tree.topology.feeder.source, evidence.voltage, sample.voltage) * self._per_level
        _start_flows(flows, demands, evidence.voltage, evidence.p, evidence.q, sample.load_p, sample.load_q)
        _sum_flows(edges, lines, stretches, flows, priors, evidence.voltage, self._line_std)
        _sum_stretches(edges, lines, stretches, flows, sums, priors, self._line_std)
        updates = self._updates
        noise = evidence.noise
        most_misfit = parameters.MOST_MISFIT * noise**2 if self._noise_is_known else np.inf
        _regress(edges, stretches, sums, regressions, updates, priors, readings, noise, most_misfit, self._forgetting)
        _share_out(edges, lines, stretches, updates, priors, self.scales.r, self.scales.x, self._line_std)
        tree.rescale(self.scales)


@kernel
def _start_flows(
    flows: Table[_SubtreeFlow],
    demands: Table[ZipDemand],
    voltage: Floats,
    p: Floats,
    q: Floats,
    load_p: Floats,
    load_q: Floats,
) -> None:
    """Set each bus's flow to its own injection at `voltage`, before the subtrees are added to it."""
    for j in range(len(flows)):
        flow = flows[j]
        demand = demands[j]
        v = voltage[j]
        flow.p = p[j] - demand.fixed_p - v * (demand.p_by_v + v * demand.p_by_square)
        flow.q = q[j] - demand.fixed_q - v * (demand.q_by_v + v * demand.q_by_square)
        flow.load_p = load_p[j]
        flow.load_q = load_q[j]
        flow.loss_std = 0.0


@kernel
def _sum_flows(
    edges: Table[TreeEdge],
    lines: Table[EdgeData],
    stretches: Table[Stretch],
    flows: Table[_SubtreeFlow],
    priors: _PriorVariances,
    voltage: Floats,
    line_std: Floats,
) -> None:
    """Add up the flows from the leaves, less the estimated losses, and the standard deviation of those losses.

    The losses are uncertain because the impedances are, with the relative standard deviations `line_std`, and because
    the stated loads are.
    """
    for k in range(len(edges) - 1, -1, -1):
        edge = edges[k]
        line = lines[k]
        if edge.fed:
            flow = flows[edge.bus]
            parent = flows[edge.parent]
            flow.current_squared = (flow.p**2 + flow.q**2) * (line.level / voltage[edge.bus]) ** 2
            parent.p += flow.p - line.r * flow.current_squared
            parent.q += flow.q - line.x * flow.current_squared
            parent.load_p += flow.load_p
            parent.load_q += flow.load_q
            misstated = priors.load * stretches[k].load_dilution * (flow.load_p**2 + flow.load_q**2)
            loss_variance = flow.current_squared * (line_std[edge.branch] ** 2 * flow.current_squared + 4 * misstated)
            parent.loss_std += flow.loss_std + math.sqrt((line.r**2 + line.x**2) * loss_variance)


@kernel
def _sum_stretches(
    edges: Table[TreeEdge],
    lines: Table[EdgeData],
    stretches: Table[Stretch],
    flows: Table[_SubtreeFlow],
    sums: Table[_StretchSums],
    priors: _PriorVariances,
    line_std: Floats,
) -> None:
    """Add up each line's terms of the regression along its stretch, from the substations down."""
    for k in range(len(edges)):
        edge = edges[k]
        line = lines[k]
        if not edge.fed:
            continue
        flow = flows[edge.bus]
        own = sums[edge.bus]
        z_squared = line.r**2 + line.x**2
        variance = priors.share + priors.length * stretches[k].shortness
        own.rise_by_r = 2 * line.rated_r * flow.p
        own.rise_by_x = 2 * line.rated_x * flow.q
        own.rise_by_load = -2 * (line.r * flow.load_p + line.x * flow.load_q)
        own.loss_term = z_squared * flow.current_squared
        own.loss_std = 2 * (math.sqrt(z_squared) * flow.loss_std + line_std[edge.branch] * own.loss_term)
        own.rr = (variance + priors.ratio) * line.rated_r**2
        own.rx = variance * line.rated_r * line.rated_x
        own.xx = variance * line.rated_x**2
        own.first_p = flow.p
        own.first_q = flow.q
        own.unevenness = 0.0
        if edge.parent != stretches[k].head:
            above = sums[edge.parent]
            own.first_p = above.first_p
            own.first_q = above.first_q
            tapped = (flow.p - above.first_p) ** 2 + (flow.q - above.first_q) ** 2
            own.unevenness = above.unevenness + min(own.rr + own.xx, above.rr + above.xx) * tapped
            own.rise_by_r += above.rise_by_r
            own.rise_by_x += above.rise_by_x
            own.rise_by_load += above.rise_by_load
            own.loss_term += above.loss_term
            own.loss_std += above.loss_std
            own.rr += above.rr
            own.rx += above.rx
            own.xx += above.xx


@kernel
def _regress(
    edges: Table[TreeEdge],
    stretches: Table[Stretch],
    sums: Table[_StretchSums],
    regressions: Table[Regression],
    updates: Table[_UpdateSums],
    priors: _PriorVariances,
    readings: Floats,
    noise: float,
    most_misfit: float,
    keep: float,
) -> None:
    """Add a sample to each stretch's regression, solve it, and write the result into `updates`.

    Args:
        readings: each bus's measured voltage over its no-load voltage.
        noise: the standard deviation of a voltage reading [p.u.].
        most_misfit: the most variance that recent residuals may give a sample.
        keep: the forgetting factor.
    """
    for k in range(len(edges)):
        edge = edges[k]
        stretch = stretches[k]
        own = sums[edge.bus]
        found = updates[edge.bus]
        found.count = found.score_r = found.score_x = found.rr = found.rx = found.xx = 0.0
        if not (edge.fed and stretch.measured):
            continue
        fit = regressions[edge.branch]
        load_variance = priors.load * stretch.load_dilution
        measured = readings[edge.bus] ** 2 - readings[stretch.head] ** 2 + own.loss_term
        sample = RegressionSample(
            by_offset=stretch.sign,
            by_load=own.rise_by_load,
            by_r=own.rise_by_r * stretch.per_r,
            by_x=own.rise_by_x * stretch.per_x,
            value=measured - own.rise_by_r - own.rise_by_x,
        )
        fit.count += 1
        fit.misfit += (residual(fit, sample) ** 2 - fit.misfit) / min(fit.count, parameters.RECENT_SAMPLES)
        # Errors of the equation itself do not average out, so their variance is multiplied by the number of samples.
        lasting = parameters.BY_LOSSES * own.loss_std**2 + parameters.BY_UNEVEN_FLOWS * own.unevenness
        lasting += parameters.BY_MISSTATED_LOADS * load_variance * own.rise_by_load**2
        misfit = min(fit.misfit, most_misfit)
        variance = max(misfit, _VARIANCE_OF_SQUARES * noise * noise, parameters.SOLVED**2)
        variance += lasting * min(fit.count, parameters.LASTING_SAMPLES)
        if fit.count > 2:  # until then neither the noise nor the misfit is known
            add_sample(fit, sample, variance, keep)
        prior = Prior(priors.offset, load_variance, own.rr, own.rx, own.xx)
        update = solve(fit, prior)
        found.score_r = update.score_r
        found.score_x = update.score_x
        found.rr = update.rr
        found.rx = update.rx
        found.xx = update.xx
        found.count = fit.count > 2


@kernel
def _share_out(
    edges: Table[TreeEdge],
    lines: Table[EdgeData],
    stretches: Table[Stretch],
    updates: Table[_UpdateSums],
    priors: _PriorVariances,
    scale_r: Floats,
    scale_x: Floats,
    line_std: Floats,
) -> None:
    """Set each line's scales and standard deviation, from the mean update of the stretches through it.

    Each prior variance then becomes the sum of its squared estimates over the effective number of parameters that the
    data determine. This is the fixed-point step of MacKay, "Bayesian interpolation" (1992).
    """
    squares_share = parameters.FIRST_LINES * parameters.FIRST_SPREAD**2
    squares_length = parameters.FIRST_LINES * parameters.FIRST_LENGTH_SPREAD**2
    squares_ratio = parameters.FIRST_RATIO_SPREAD**2
    resolved_share = parameters.FIRST_LINES
    resolved_length = parameters.FIRST_LINES
    resolved_ratio = 1.0
    for k in range(len(edges) - 1, -1, -1):
        edge = edges[k]
        found = updates[edges[k].bus]
        if not edge.fed or found.count == 0:
            continue
        r = lines[k].rated_r
        x = lines[k].rated_x
        mean = 1 / found.count
        score = (r * found.score_r + x * found.score_x) * mean
        information = (r * r * found.rr + 2 * r * x * found.rx + x * x * found.xx) * mean
        ratio_score = r * found.score_r * mean
        ratio_information = r * r * found.rr * mean
        by_length = priors.length * stretches[k].shortness
        variance = priors.share + by_length
        scale = 1 + variance * score
        ratio = priors.ratio * ratio_score
        scale_x[edge.branch] = min(max(scale, 1 / parameters.WIDEST_SCALE), parameters.WIDEST_SCALE)
        scale_r[edge.branch] = min(max(scale + ratio, 1 / parameters.WIDEST_SCALE), parameters.WIDEST_SCALE)
        posterior_common = variance * (1 - variance * information)
        posterior_ratio = priors.ratio * (1 - priors.ratio * ratio_information)
        line_std[edge.branch] = math.sqrt(abs(posterior_common + posterior_ratio))

        squares_share += (priors.share * score) ** 2
        squares_length += priors.length * by_length * score**2
        squares_ratio += ratio**2
        resolved_share += priors.share * information
        resolved_length += by_length * information
        resolved_ratio += priors.ratio * ratio_information
        if edge.parent != stretches[k].head:
            above = updates[edge.parent]
            above.count += found.count
            above.score_r += found.score_r
            above.score_x += found.score_x
            above.rr += found.rr
            above.rx += found.rx
            above.xx += found.xx
    priors.share = squares_share / resolved_share
    priors.length = squares_length / resolved_length
    priors.ratio = squares_ratio / resolved_ratio

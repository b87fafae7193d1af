"""The lines estimated on the exact branch-flow equations, r and x apart.

For a line z = r + jx from i down to j, with S = P + jQ the power that j's subtree sends into it,

    V_j² − V_i² + |z|²·|S|² / V_j² = 2·(r·P + x·Q).

With the losses taken at the last estimate, this is linear in r and x. Summed from one voltmeter up to the next, it is
a regression for the errors of that stretch's whole r and x. It has two more unknowns, for the voltmeters' bias and for
the misstated loads. With a voltmeter at every bus each line is a stretch. Otherwise the lines of a stretch share its
errors, each as far as it was in doubt.

A line's prior has three parts: a share of error in r and x together, the same for an error that does not grow with the
line's length, and a further share in r alone. Their spreads are learned from all the lines, by maximum likelihood.
"""

import math

import numpy as np

from controllers import parameters
from controllers.estimation.lines import Evidence, LineEstimator
from controllers.estimation.regression import Prior, Regression, Sample, add_sample, miss, solve
from controllers.estimation.state import next_voltmeters
from controllers.estimation.stretches import Stretch, find_stretches
from controllers.protocol import Setup
from grid_models.arrays import Floats, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.tangent import BusDraws, Draw
from grid_models.linear.tree import Line, TreeModel
from grid_models.linear.tree_kernels import Edge


class _Spreads(Row):
    """The variances of the priors."""

    share: float
    length: float  #: as it is on a line of the median impedance
    ratio: float
    load: float
    offset: float


class _Flow(Row):
    """What a bus's subtree sends up."""

    p: float
    q: float
    load_p: float  #: as stated
    load_q: float
    current_squared: float
    loss_doubt: float  #: how far the subtree's losses may be off


class _Sums(Row):
    """Over the lines from the head of a bus's stretch. Rises are of V² / level²."""

    rise_by_r: float  #: at rated values
    rise_by_x: float
    rise_by_load: float
    loss_term: float
    rr: float  #: the prior covariance of the errors of r and x
    rx: float
    xx: float
    loss_doubt: float  #: how far the equation may be off because the losses are
    unevenness: float  #: and its variance because the lines carry different flows, which the regression takes as one
    first_p: float  #: the flow in the first line
    first_q: float


class _Findings(Row):
    """The sum of the `Finding`s of the stretches that pass through the branch above a bus."""

    count: float
    pull_r: float
    pull_x: float
    rr: float
    rx: float
    xx: float


class BranchFlowEstimator(LineEstimator):
    """Three sweeps, and one small solve for each stretch, at every sample."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        feeder, self._setup, self._rounds = setup.feeder, setup, 0
        self.scales = self.scales._replace(r=self.scales.x.copy())
        self._keep = 1 - 1 / max(parameters.LINE_MEMORY_S / setup.period_s, 2 * parameters.LASTING_SAMPLES)
        self._spreads = spreads = _Spreads.table(1)[0]
        spreads.share, spreads.length = parameters.FIRST_SPREAD**2, parameters.FIRST_LENGTH_SPREAD**2
        spreads.ratio = parameters.FIRST_RATIO_SPREAD**2
        spreads.load, spreads.offset = setup.load_error**2, 8 * setup.bias_pu**2  # two readings, each squared
        self._doubts = np.full(feeder.n_branches, parameters.LINE_ERROR)
        self._flows, self._sums = _Flow.table(feeder.n_buses), _Sums.table(feeder.n_buses)
        self._findings = _Findings.table(feeder.n_buses)
        # A stretch is known by its last branch, and keeps its data through a switching that leaves it as it is.
        self._regressions, self._identities = Regression.table(feeder.n_branches), np.zeros(feeder.n_branches)

    def _take_tree(self, tree: TreeModel) -> None:
        self._tree, self._draws = tree, BusDraws(tree.topology)
        self._stretches = stretches = find_stretches(tree, self._setup.measured, by_loads=self._setup.load_error > 0)
        self._noise_is_known = bool((next_voltmeters(tree.topology, self._setup.measured)[1] >= 0).any())
        self._per_level = np.divide(1, tree.level, out=np.zeros(len(tree.level)), where=tree.level > 0)
        ends = stretches["measured"] & tree.edges["fed"]
        branch, identity = tree.edges["branch"][ends], stretches["identity"][ends]
        changed = branch[abs(self._identities[branch] - identity) > 1e-9]
        self._regressions[changed], self._identities[branch] = Regression.table(len(changed)), identity
        tree.rescale(self.scales)

    def _learn(self, evidence: Evidence) -> bool:
        # In a settled run, the first rounds stand for more samples, so that the first row has learned lines too.
        self._rounds += 1
        in_a_round = parameters.SAMPLES_IN_A_ROUND * (5 if self._rounds <= parameters.NOISE_MEMORY else 1)
        for _ in range(in_a_round if self._setup.settle else 1):
            self._take_sample(evidence)
        return True

    def _take_sample(self, evidence: Evidence) -> None:
        tree, sample, flows, sums, spreads = self._tree, evidence.sample, self._flows, self._sums, self._spreads
        edges, lines, stretches, regressions = tree.edges, tree.lines, self._stretches, self._regressions
        draws = self._draws.at((sample.load_p, sample.load_q))
        readings = np.where(tree.topology.feeder.source, evidence.voltage, sample.voltage) * self._per_level
        _start_flows(flows, draws, evidence.voltage, evidence.p, evidence.q, sample.load_p, sample.load_q)
        _sum_flows(edges, lines, stretches, flows, spreads, evidence.voltage, self._doubts)
        _sum_stretches(edges, lines, stretches, flows, sums, spreads, self._doubts)
        findings, noise = self._findings, evidence.noise
        most_misfit = parameters.MOST_MISFIT * noise**2 if self._noise_is_known else np.inf
        _regress(edges, stretches, sums, regressions, findings, spreads, readings, noise, most_misfit, self._keep)
        _share_out(edges, lines, stretches, findings, spreads, self.scales.r, self.scales.x, self._doubts)
        tree.rescale(self.scales)


@kernel
def _start_flows(
    flows: Table[_Flow], draws: Table[Draw], voltage: Floats, p: Floats, q: Floats, load_p: Floats, load_q: Floats
) -> None:
    for j in range(len(flows)):
        flow, draw, v = flows[j], draws[j], voltage[j]
        flow.p = p[j] - draw.fixed_p - v * (draw.p_by_v + v * draw.p_by_square)
        flow.q = q[j] - draw.fixed_q - v * (draw.q_by_v + v * draw.q_by_square)
        flow.load_p, flow.load_q, flow.loss_doubt = load_p[j], load_q[j], 0.0


@kernel
def _sum_flows(
    edges: Table[Edge],
    lines: Table[Line],
    stretches: Table[Stretch],
    flows: Table[_Flow],
    spreads: _Spreads,
    voltage: Floats,
    doubts: Floats,
) -> None:
    """From the leaves, with the estimated losses. Those are off if a line is, or if its flow is misstated."""
    for k in range(len(edges) - 1, -1, -1):
        edge, line = edges[k], lines[k]
        if edge.fed:
            flow, parent = flows[edge.bus], flows[edge.parent]
            flow.current_squared = (flow.p**2 + flow.q**2) * (line.level / voltage[edge.bus]) ** 2
            parent.p += flow.p - line.r * flow.current_squared
            parent.q += flow.q - line.x * flow.current_squared
            parent.load_p += flow.load_p
            parent.load_q += flow.load_q
            misstated = spreads.load * stretches[k].load_dilution * (flow.load_p**2 + flow.load_q**2)
            square_doubt = flow.current_squared * (doubts[edge.branch] ** 2 * flow.current_squared + 4 * misstated)
            parent.loss_doubt += flow.loss_doubt + math.sqrt((line.r**2 + line.x**2) * square_doubt)


@kernel
def _sum_stretches(
    edges: Table[Edge],
    lines: Table[Line],
    stretches: Table[Stretch],
    flows: Table[_Flow],
    sums: Table[_Sums],
    spreads: _Spreads,
    doubts: Floats,
) -> None:
    """From the substations."""
    for k in range(len(edges)):
        edge, line = edges[k], lines[k]
        if not edge.fed:
            continue
        flow, own, z_squared = flows[edge.bus], sums[edge.bus], line.r**2 + line.x**2
        variance = spreads.share + spreads.length * stretches[k].shortness
        own.rise_by_r, own.rise_by_x = 2 * line.rated_r * flow.p, 2 * line.rated_x * flow.q
        own.rise_by_load = -2 * (line.r * flow.load_p + line.x * flow.load_q)
        own.loss_term = z_squared * flow.current_squared
        own.loss_doubt = 2 * (math.sqrt(z_squared) * flow.loss_doubt + doubts[edge.branch] * own.loss_term)
        own.rr = (variance + spreads.ratio) * line.rated_r**2
        own.rx, own.xx = variance * line.rated_r * line.rated_x, variance * line.rated_x**2
        own.first_p, own.first_q, own.unevenness = flow.p, flow.q, 0.0
        if edge.parent != stretches[k].head:
            above = sums[edge.parent]
            own.first_p, own.first_q = above.first_p, above.first_q
            tapped = (flow.p - above.first_p) ** 2 + (flow.q - above.first_q) ** 2
            own.unevenness = above.unevenness + min(own.rr + own.xx, above.rr + above.xx) * tapped
            own.rise_by_r += above.rise_by_r
            own.rise_by_x += above.rise_by_x
            own.rise_by_load += above.rise_by_load
            own.loss_term += above.loss_term
            own.loss_doubt += above.loss_doubt
            own.rr += above.rr
            own.rx += above.rx
            own.xx += above.xx


@kernel
def _regress(
    edges: Table[Edge],
    stretches: Table[Stretch],
    sums: Table[_Sums],
    regressions: Table[Regression],
    findings: Table[_Findings],
    spreads: _Spreads,
    readings: Floats,
    noise: float,
    most_misfit: float,
    keep: float,
) -> None:
    """Add a sample to each stretch, and solve it."""
    for k in range(len(edges)):
        edge, stretch = edges[k], stretches[k]
        own, found = sums[edge.bus], findings[edge.bus]
        found.count = found.pull_r = found.pull_x = found.rr = found.rx = found.xx = 0.0
        if not (edge.fed and stretch.measured):
            continue
        fit, load_variance = regressions[edge.branch], spreads.load * stretch.load_dilution
        measured = readings[edge.bus] ** 2 - readings[stretch.head] ** 2 + own.loss_term
        sample = Sample(
            by_offset=stretch.sign,
            by_load=own.rise_by_load,
            by_r=own.rise_by_r * stretch.per_r,
            by_x=own.rise_by_x * stretch.per_x,
            value=measured - own.rise_by_r - own.rise_by_x,
        )
        fit.count += 1
        fit.misfit += (miss(fit, sample) ** 2 - fit.misfit) / min(fit.count, parameters.RECENT_SAMPLES)
        lasting = parameters.BY_LOSSES * own.loss_doubt**2 + parameters.BY_UNEVEN_FLOWS * own.unevenness
        lasting += parameters.BY_MISSTATED_LOADS * load_variance * own.rise_by_load**2
        misfit = min(fit.misfit, most_misfit)
        variance = max(misfit, 8 * noise * noise, parameters.SOLVED**2)
        variance += lasting * min(fit.count, parameters.LASTING_SAMPLES)
        if fit.count > 2:  # until then neither the noise nor the misfit is known
            add_sample(fit, sample, variance, keep)
        prior = Prior(spreads.offset, load_variance, own.rr, own.rx, own.xx)
        found.pull_r, found.pull_x, found.rr, found.rx, found.xx = solve(fit, prior)
        found.count = fit.count > 2


@kernel
def _share_out(
    edges: Table[Edge],
    lines: Table[Line],
    stretches: Table[Stretch],
    findings: Table[_Findings],
    spreads: _Spreads,
    scale_r: Floats,
    scale_x: Floats,
    doubts: Floats,
) -> None:
    """From the leaves: give each line its share of the mean finding of the stretches that pass through it.

    Each spread then moves to the mean square of its estimates, over the share of their prior that the data have
    resolved. That is MacKay's step toward the greatest likelihood.
    """
    seen_share = parameters.FIRST_LINES * parameters.FIRST_SPREAD**2
    seen_length = parameters.FIRST_LINES * parameters.FIRST_LENGTH_SPREAD**2
    seen_ratio = parameters.FIRST_RATIO_SPREAD**2
    resolved_share, resolved_length, resolved_ratio = parameters.FIRST_LINES, parameters.FIRST_LINES, 1.0
    for k in range(len(edges) - 1, -1, -1):
        edge, found = edges[k], findings[edges[k].bus]
        if not edge.fed or found.count == 0:
            continue
        r, x, mean = lines[k].rated_r, lines[k].rated_x, 1 / found.count
        pull = (r * found.pull_r + x * found.pull_x) * mean
        information = (r * r * found.rr + 2 * r * x * found.rx + x * x * found.xx) * mean
        ratio_pull, ratio_information = r * found.pull_r * mean, r * r * found.rr * mean
        by_length = spreads.length * stretches[k].shortness
        variance = spreads.share + by_length
        scale, ratio = 1 + variance * pull, spreads.ratio * ratio_pull
        scale_x[edge.branch] = min(max(scale, 1 / parameters.WIDEST_SCALE), parameters.WIDEST_SCALE)
        scale_r[edge.branch] = min(max(scale + ratio, 1 / parameters.WIDEST_SCALE), parameters.WIDEST_SCALE)
        left = variance * (1 - variance * information) + spreads.ratio * (1 - spreads.ratio * ratio_information)
        doubts[edge.branch] = math.sqrt(abs(left))

        seen_share += (spreads.share * pull) ** 2
        seen_length += spreads.length * by_length * pull**2
        seen_ratio += ratio**2
        resolved_share += spreads.share * information
        resolved_length += by_length * information
        resolved_ratio += spreads.ratio * ratio_information
        if edge.parent != stretches[k].head:
            above = findings[edge.parent]
            above.count += found.count
            above.pull_r += found.pull_r
            above.pull_x += found.pull_x
            above.rr += found.rr
            above.rx += found.rx
            above.xx += found.xx
    spreads.share, spreads.length = seen_share / resolved_share, seen_length / resolved_length
    spreads.ratio = seen_ratio / resolved_ratio

"""A controller's picture of the grid, from rated data, switch states and measurements."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from controllers.estimation.anchor import Anchor
from controllers.estimation.branch_flow import BranchFlowEstimator
from controllers.estimation.guarded import GuardedEstimator
from controllers.estimation.lines import Evidence, LineEstimator
from controllers.estimation.state import StateEstimator, next_voltmeters
from controllers.estimation.swing import SlowSwing
from controllers.estimation.window import WindowEstimator
from controllers.fairness import Fairness
from controllers.precautions.guard import Guard
from controllers.precautions.stride import Stride
from controllers.problem import Formulation, Problem, halves
from controllers.protocol import Measurement, Observation, Setpoints, Setup
from grid_models.arrays import Complexes, Flags, Floats, Matrix
from grid_models.compiled import kernel
from grid_models.linear.choice import linear_model, tangent_model
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.topology import Topology, state_key

T = TypeVar("T")

# On the way to an equilibrium, the lines are learned for so many rounds and then held. An estimate that is fitted to
# equation (2) on AC can swing for ever where a line's P and Q nearly cancel. A row that takes longer
# has a D that overshoots, so after each so many rounds the feedback is halved, which moves no equilibrium.
_LEARNING_ROUNDS = 12


class GridBelief:
    """Turns observations into instances of problem (3). Every optimising controller shares it.

    At each step: `update`, `problem`, and then `command` with the answer. Where conditions or margins call for it, the
    problems are those of a `guard`.

    Args:
        sensitivities: where D comes from. The linear model with `estimated` lines, as in the paper, or `rated` ones;
            the AC `jacobian` of the rated network; or, with `ac`, that of lines estimated on the AC equations. While
            the network is not radial, lines are taken as rated.
        feedback: make the model pass through the measured voltages.
        estimator: `guarded`, with a memory of `memory_s`, or the paper's `window` of `window` + 1 samples with
            the forgetting factor `forgetting`.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        sensitivities: str = "estimated",
        feedback: bool = True,
        estimator: str = "guarded",
        window: int = 1,
        forgetting: float = 1.0,
        memory_s: float = 5.0,
    ) -> None:
        estimators: dict[str, Callable[[Setup], LineEstimator]] = {
            "guarded": lambda setup: GuardedEstimator(setup, memory_s),
            "window": lambda setup: WindowEstimator(setup, window, forgetting),
        }
        # How each choice learns the lines, and whether its D follows the operating point.
        choices: dict[str, tuple[Callable[[Setup], LineEstimator], bool]] = {
            "estimated": (_chosen("estimator", estimator, estimators), False),
            "rated": (LineEstimator, False),
            "jacobian": (LineEstimator, True),
            "ac": (BranchFlowEstimator, True),
        }
        new_estimator, self._follows = _chosen("sensitivities", sensitivities, choices)
        self._setup, self._feedback, self._estimator = setup, feedback, new_estimator(setup)
        self._anchor, self._latest_s = Anchor(), -np.inf
        self.scales = self._estimator.scales  #: each branch's estimated impedance over its rated one
        self._state = None if setup.reads_all else StateEstimator(setup)
        self._formulation: Formulation | None = None
        self.fairness = Fairness(setup) if setup.objective.fairness else None
        self._swing, self._acts_late = SlowSwing(setup), setup.command_delay_s > 0
        self._stride = None if setup.settle else Stride(setup)  # a settled run has its own way back from a collapse
        self.guard = Guard(setup) if Guard.is_needed(setup) else None
        self._awaits_errors = (
            setup.objective.learns_margins and len(setup.fleet) > 0 and not (self.guard or setup.settle)
        )
        self._switch(setup.feeder.closed, setup.feeder.taps.position)

    @property
    def scale(self) -> Floats:
        """That of the reactances."""
        return self.scales.x

    @property
    def point(self) -> Complexes | None:
        """The net injections at which D is taken, as P + jQ; None for no load."""
        return self._last.p + 1j * self._last.q if self._follows and self._last else None

    @property
    def voltage(self) -> Floats | None:
        """Each bus's voltage at the last sample, as it is believed to have been; None until there is one."""
        anchor, last = self._anchor, self._last
        if last is None:
            return None
        return self.model.moved(anchor.values, anchor.p, anchor.q, last.p, last.q)[self.model.outputs.voltages]

    def update(self, observation: Observation) -> None:
        """Take in the switch states and tap positions, and the measurement if it is new and was taken under them."""
        if not self.is_current(observation.closed, observation.taps):
            self._switch(observation.closed, observation.taps)
        if self.fairness:
            self.fairness.update(observation)
        sample, self._now = observation.measurement, observation.ahead
        if self._awaits_errors and (sample is None or sample.time_s < observation.time_s or self._anchor.is_noisy):
            self.guard, self._awaits_errors = Guard(self._setup), False
        if self.guard:
            self.guard.trip.tick(observation.time_s)
        if sample is not None and sample.time_s > self._latest_s and self.is_current(sample.closed, sample.taps):
            self._latest_s = sample.time_s
            self._learn(sample, observation.round)
            age_s = observation.time_s - sample.time_s
            if (age_s > 0 or self._acts_late) and (gain := self._swing.calming_gain(sample, age_s, self._anchor.noise)):
                self._anchor.calm(gain)

    def problem(self, conditions: Conditions, *, afresh: bool = False) -> Problem:
        """Problem (3) under present or forecast conditions.

        Its limits are those worked out after the last switching, unless they are asked for `afresh`, on today's D.
        """
        c, model, anchor, setup = conditions, self.model, self._anchor, self._setup
        if self._feedback and anchor.known:
            idle = model.moved(anchor.values, anchor.p, anchor.q, c.load_p, c.load_q, -1.0)
        else:
            idle = model.predict(-c.load_p, -c.load_q)
        limits = c.p_min, c.p_max, c.q_min, c.q_max
        box = _finish(idle, model.topology.free, setup.objective.v_nom_pu, c.target, *limits)
        if self._formulation is None or afresh:
            self._formulation = Formulation(model, setup.fleet, setup.objective)
        if self.fairness:
            self._formulation.weigh(self.fairness.weights)
        problem = self._formulation.problem(target=box[0], lower=box[1], upper=box[2], idle=idle)
        return self.guard.guarded(problem) if self.guard else problem

    def command(self, u: Floats) -> Setpoints:
        """What to send, for an answer to the last problem."""
        if self._stride:
            u = self._stride.shortened(u, self.model, self._now)
        if self.guard:
            u = self.guard.send(u)
        if self.fairness:
            self.fairness.caps = halves(u)[0]
        return halves(u)

    def is_current(self, closed: Flags, taps: Floats | None = None) -> bool:
        return state_key(closed, taps) == self._switch_states

    def _switch(self, closed: Flags, taps: Floats | None) -> None:
        topology = Topology(self._setup.feeder.at_taps(taps), np.array(closed, dtype=bool))
        self._switch_states = state_key(closed, taps)
        self.model = (tangent_model if self._follows else linear_model)(topology, self._setup.objective.limits_flows)
        self.model.rescale(self.scales)
        self._estimator.switch(topology)
        self._anchor.switch(*next_voltmeters(topology, self._setup.measured))
        if self._state is not None:
            self._state.switch(topology)
        self._last: Evidence | None = None
        self._formulation = None

    def _learn(self, sample: Measurement, round_: int) -> None:
        p, q = net_injection(self._setup.fleet.bus, sample.p, sample.q, sample.load_p, sample.load_q)
        readings, values = self._outputs(sample, p, q)
        gain = 0.5 ** (round_ // _LEARNING_ROUNDS) if self._setup.settle else None
        self._anchor.update(self.model, readings, values, p, q, gain)
        voltage = sample.voltage if self._state is None else values[self.model.outputs.voltages]
        self._last = evidence = Evidence(sample, voltage, p, q, self._anchor.noise)
        if round_ < _LEARNING_ROUNDS and self._estimator.update(evidence):
            self.model.rescale(self.scales)
        if self._follows:
            self.model.follow(p, q, (sample.load_p, sample.load_q))
        if self.guard:
            if self.model.outputs.flows and not self._setup.settle:
                self._anchor.take_flows(self.model, values, p, q)
            doubt = self._state.doubt(sample, values) if self._state else 0.0
            self.guard.learn(sample, self.model, values, self._anchor.noise, doubt)

    def _outputs(self, sample: Measurement, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """The outputs as they were read, with NaN for a voltage that was not, and as they are believed to be."""
        outputs = self.model.outputs
        if self._state is None:
            read = sample.voltage
            if outputs.flows:
                read = outputs.corrected(self.model.predict(p, q), sample.voltage, sample.source_p, sample.current)
            return read, read
        if self._follows:  # lines that were fitted to equation (2) do not belong in the AC equations
            self._state.rescale(self.scales)
        values = self._state.estimate(sample, p, q, self._anchor.noise)[: outputs.size]
        values = outputs.corrected(values, None, sample.source_p, sample.current)
        readings = values.copy()
        readings[outputs.voltages] = sample.voltage
        return readings, values


def _chosen(name: str, word: str, choices: dict[str, T]) -> T:
    if word not in choices:
        *others, last = choices
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {word!r}")
    return choices[word]


@kernel
def _finish(
    idle: Floats,
    free: Flags,
    v_nom: float,
    wanted: Floats,
    p_min: Floats,
    p_max: Floats,
    q_min: Floats,
    q_max: Floats,
) -> Matrix:
    """Put buses that nothing can move at v_nom, and return u's target and bounds as three rows."""
    for j in range(len(free)):
        if not free[j]:
            idle[j] = v_nom
    count = len(wanted)
    box = np.zeros((3, 2 * count))
    target, lower, upper = box[0], box[1], box[2]
    for i in range(count):
        target[i], lower[i], upper[i] = wanted[i], p_min[i], p_max[i]
        lower[count + i], upper[count + i] = q_min[i], q_max[i]
    return box

"""The first stage of the pipeline: the estimated network model, from rated data, switch states and measurements.

It joins three estimators. The state estimator (state.py) fills in the voltages and flows that are not measured. A line
estimator (lines.py) corrects the impedances, and so the sensitivities D. The bias filter (feedback.py) makes the model
pass through the measured point.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from controllers import parameters
from controllers.estimation.branch_flow import BranchFlowEstimator
from controllers.estimation.feedback import BiasFilter
from controllers.estimation.guarded import GuardedEstimator
from controllers.estimation.lines import Evidence, LineEstimator
from controllers.estimation.round_trip import RoundTrip
from controllers.estimation.state import StateEstimator, next_voltmeters
from controllers.estimation.window import WindowEstimator
from controllers.protocol import Measurement, Observation, Setup
from grid_models.arrays import Complexes, Flags, Floats
from grid_models.linear.choice import linear_model, tangent_model
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.topology import Topology, state_key

T = TypeVar("T")


class EstimatedNetwork:
    """What an optimising controller takes the feeder to be. At each step, call `switch` and then `learn`.

    Args:
        sensitivities: where D comes from. LinDistFlow with `estimated` lines, as in the paper, or `rated` ones;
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
        self._setup = setup
        self._has_feedback = feedback
        self._lines = new_estimator(setup)
        self._state = None if setup.reads_all else StateEstimator(setup)
        self._latest_s = -np.inf
        self._switch_states = b""
        self.is_back_in_touch = False  #: whether the last sample was the first, or came after a long silence
        self.bias = BiasFilter()
        self.trip = RoundTrip(setup)
        self.scales = self._lines.scales  #: each branch's estimated impedance over its rated one
        self.last: Evidence | None = None  #: the newest sample under the present switches and taps
        self.outputs = np.zeros(0)  #: the outputs that it is estimated to show
        self.point: Complexes | None = None  #: the net injections at which D is taken, as P + jQ; None for no load
        self.switch(setup.feeder.closed, setup.feeder.taps.position)

    @property
    def voltage(self) -> Floats | None:
        """Each bus's voltage at the last sample, as it is estimated to have been; None until there is one."""
        if self.last is None:
            return None
        moved = self.model.moved(self.bias.values, self.bias.p, self.bias.q, self.last.p, self.last.q)
        return moved[self.model.outputs.voltages]

    def voltage_deviation(self) -> Floats | float:
        """Return the standard deviation of each voltage's error in the state estimate [p.u.]."""
        if self._state is None or self.last is None:
            return 0.0
        return self._state.deviation(self.last.sample, self.outputs)

    def is_current(self, closed: Flags, taps: Floats | None = None) -> bool:
        """Return whether the model is that of these switch states and tap positions."""
        return state_key(closed, taps) == self._switch_states

    def switch(self, closed: Flags, taps: Floats | None) -> bool:
        """Take in the switch states and tap positions. Return whether they changed; the model is then at no load."""
        if self.is_current(closed, taps):
            return False
        topology = Topology(self._setup.feeder.at_taps(taps), np.array(closed, dtype=bool))
        self._switch_states = state_key(closed, taps)
        self.model = (tangent_model if self._follows else linear_model)(topology, self._setup.objective.limits_flows)
        self.model.rescale(self.scales)
        self._lines.switch(topology)
        self.bias.switch(*next_voltmeters(topology, self._setup.measured))
        if self._state is not None:
            self._state.switch(topology)
        self.last = None
        self.point = None
        return True

    def learn(self, observation: Observation) -> bool:
        """Take in the measurement, if it is new and was taken under the present switches. Return whether it was."""
        sample = observation.measurement
        self.trip.now_s = observation.time_s
        if sample is None or sample.time_s <= self._latest_s or not self.is_current(sample.closed, sample.taps):
            return False
        setup = self._setup
        model = self.model
        self._latest_s = sample.time_s
        self.is_back_in_touch = self.trip.arrived(sample.time_s)
        p, q = net_injection(setup.fleet.bus, sample.p, sample.q, sample.load_p, sample.load_q)
        readings, self.outputs = self._estimate_outputs(sample, p, q)
        trip_samples = 1.0 if setup.settle else self.trip.usual_s / setup.period_s
        self.bias.update(model, readings, self.outputs, p, q, trip_samples, noisy=not setup.settle)
        voltage = sample.voltage if self._state is None else self.outputs[model.outputs.voltages]
        self.last = Evidence(sample, voltage, p, q, self.bias.noise)

        # On the way to an equilibrium, D is held after some rounds. A D that keeps moving can make the answers circle
        # or creep for ever, and feedback holds the limits without it.
        if observation.round < parameters.LEARNING_ROUNDS:
            if self._lines.update(self.last):
                model.rescale(self.scales)
            if self._follows:
                model.follow(p, q, (sample.load_p, sample.load_q))
                self.point = p + 1j * q
        if model.outputs.flows and self.bias.gain < 1 and not setup.settle:
            self.bias.take_flows(model, self.outputs, p, q)
        return True

    def at_zero(self, conditions: Conditions) -> Floats:
        """Return the outputs under some loads, with every unit at zero."""
        bias = self.bias
        if self._has_feedback and bias.known:
            return self.model.moved(bias.values, bias.p, bias.q, conditions.load_p, conditions.load_q, -1.0)
        return self.model.predict(-conditions.load_p, -conditions.load_q)

    def _estimate_outputs(self, sample: Measurement, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Return the outputs as they were read, with NaN for a voltage that was not, and as they are estimated."""
        outputs = self.model.outputs
        if self._state is None:
            read = sample.voltage
            if outputs.flows:
                read = outputs.corrected(self.model.predict(p, q), sample.voltage, sample.source_p, sample.current)
            return read, read
        if self._follows:  # lines that were fitted to LinDistFlow do not belong in the AC equations
            self._state.rescale(self.scales)
        values = self._state.estimate(sample, p, q, self.bias.noise)[: outputs.size]
        values = outputs.corrected(values, None, sample.source_p, sample.current)
        readings = values.copy()
        readings[outputs.voltages] = sample.voltage
        return readings, values


def _chosen(name: str, word: str, choices: dict[str, T]) -> T:
    if word not in choices:
        *others, last = choices
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {word!r}")
    return choices[word]

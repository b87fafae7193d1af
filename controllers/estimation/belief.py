"""A controller's picture of the grid, from rated data, switch states and measurements."""

import numpy as np

from controllers.estimation.anchor import Anchor
from controllers.estimation.estimators import GuardedEstimator, WindowEstimator
from controllers.problem import Problem, cost_vector
from controllers.protocol import Measurement, Observation, Setup
from grid_models.arrays import Complexes, Flags, Floats
from grid_models.compiled import kernel
from grid_models.errors import PowerFlowError
from grid_models.linear.choice import linear_model
from grid_models.linear.equations import JacobianModel, PowerEquations
from grid_models.linear.tree import TreeModel
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.topology import Topology

_FAR_PU = 0.02  # a Newton step this long has not landed on the power flow's solution


class GridBelief:
    """Turns observations into instances of problem (3). Every optimising controller shares it.

    Args:
        sensitivities: `estimated` from measurements (rated while the network is not radial), `rated`, or the
            rated network's AC `jacobian` at the measured injections.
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
        if sensitivities not in ("estimated", "rated", "jacobian"):
            raise ValueError(f"sensitivities must be estimated, rated or jacobian, not {sensitivities!r}")
        if estimator not in ("guarded", "window"):
            raise ValueError(f"estimator must be guarded or window, not {estimator!r}")
        self._setup, self._sensitivities, self._feedback = setup, sensitivities, feedback
        self._estimator = (
            GuardedEstimator(setup.feeder.n_branches, memory_s / setup.period_s)
            if estimator == "guarded"
            else WindowEstimator(window, forgetting)
        )
        self._cost = cost_vector(setup.objective, len(setup.fleet))
        self._anchor, self._latest_s = Anchor(), -np.inf
        self.scale = np.ones(setup.feeder.n_branches)  #: each branch's estimated impedance over its rated one
        self.point: Complexes | None = None  #: where the Jacobian is taken, if one is
        self._switch(setup.feeder.closed)

    def update(self, observation: Observation) -> None:
        """Take in the switch states, and the measurement if it is new and of this topology."""
        if not self.is_current(observation.closed):
            self._switch(observation.closed)
        sample = observation.measurement
        if sample is not None and sample.time_s > self._latest_s and self.is_current(sample.closed):
            self._latest_s = sample.time_s
            self._learn(sample)

    def problem(self, conditions: Conditions) -> Problem:
        """Problem (3) under present or forecast conditions."""
        c, model, anchor, objective = conditions, self.model, self._anchor, self._setup.objective
        if self._feedback and anchor.known:
            idle = model.moved(anchor.voltage, anchor.p, anchor.q, c.load_p, c.load_q, -1.0)
        else:
            idle = model.voltage(-c.load_p, -c.load_q)
        box = _finish(idle, model.topology.free, objective.v_nom_pu, c.available, c.p_min, c.p_max, c.q_max)
        return Problem(model, self._setup.fleet.bus, objective, self._cost, *box, idle)

    def is_current(self, closed: Flags) -> bool:
        return np.asarray(closed, dtype=bool).tobytes() == self._switch_states

    def _switch(self, closed: Flags) -> None:
        topology = Topology(self._setup.feeder, np.array(closed, dtype=bool))
        self._switch_states = topology.closed.tobytes()
        self.model, self.point = linear_model(topology), None
        if isinstance(self.model, TreeModel):
            self.model.rescale(self.scale)
        if self._sensitivities == "jacobian":
            self._equations = PowerEquations(topology)
        self._anchor.forget()

    def _learn(self, sample: Measurement) -> None:
        p, q = net_injection(self._setup.fleet.bus, sample.p, sample.q, sample.load_p, sample.load_q)
        self._anchor.update(self.model, sample.voltage, p, q)
        if self._sensitivities == "jacobian":
            self._relinearise(p, q)
        elif self._sensitivities == "estimated" and isinstance(self.model, TreeModel):
            self._estimator.update(self.model, self.scale, sample.voltage, p, q, self._anchor.noise)
            self.model.rescale(self.scale)

    def _relinearise(self, p: Floats, q: Floats) -> None:
        """Follow the rated network's power flow by one Newton step, or solve it anew after a jump."""
        equations, near = self._equations, False
        try:
            if self.point is not None and isinstance(self.model, JacobianModel):
                point = equations.improve(self.point, self.model, p, q)
                near = abs(point - self.point).max() < _FAR_PU
            if not near:
                point = equations.solve(p, q)
            self.model, self.point = equations.at(point), point
        except PowerFlowError:
            pass  # the rated network cannot carry what the true one does, so the last Jacobian is the best there is


@kernel
def _finish(
    idle: Floats, free: Flags, v_nom: float, available: Floats, p_min: Floats, p_max: Floats, q_max: Floats
) -> tuple[Floats, Floats, Floats]:
    """Put buses that nothing can move at v_nom, and return u's target and bounds."""
    for j in range(len(idle)):
        if not free[j]:
            idle[j] = v_nom
    count = len(available)
    target, lower, upper = np.zeros(2 * count), np.empty(2 * count), np.empty(2 * count)
    for i in range(count):
        target[i], lower[i], upper[i] = available[i], p_min[i], p_max[i]
        lower[count + i], upper[count + i] = -q_max[i], q_max[i]
    return target, lower, upper

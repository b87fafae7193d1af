"""The reference: each row's exact optimum of problem (3), from a QP solver."""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from controllers.opf.problem import Formulation, SetpointBox
from controllers.solvers import qp
from controllers.solvers.dense import solve_together
from controllers.solvers.solution import SolverError
from cosim.loop.messages import Decision, GridState
from cosim.scenario.load import Scenario
from grid_models.arrays import Flags, Floats, Matrix
from grid_models.linear.choice import linear_model, tangent_model
from grid_models.linear.model import LinearModel, Scales
from grid_models.network.topology import Topology

Tick = tuple[GridState, Decision]

_STACK_ENTRIES = 50_000  # of D, over the rows that are prepared together


class Reference:
    """Solves the rows of one topology. Each problem passes through its row's true voltages and flows.

    On the linear plant its D has the true lines. On AC it is the controller's.
    """

    def __init__(self, scenario: Scenario, rated: Topology, true: Topology) -> None:
        self._scenario, self._rated, self._objective = scenario, rated, scenario.setup.objective
        self._on_linear_plant = scenario.settings.plant.model == "linear"
        self._at_no_load = linear_model(true if self._on_linear_plant else rated, self._objective.limits_flows)
        self._commanded = np.tile(scenario.fleet.commanded, 2)  # of P and then Q; the rest stay as they were delivered
        self._formulation = Formulation(self._at_no_load, scenario.fleet, self._objective)

    def solve(self, ticks: Sequence[Tick], voltage: Matrix, wanted: Flags) -> tuple[Matrix, Flags]:
        """Each row's best P and Q, and whether its limits can be met. `voltage` is the plant's own.

        A row that is not wanted, or that no solver can answer, is NaN.
        """
        count = len(self._scenario.fleet)
        best, feasible = np.full((len(ticks), 2 * count), np.nan), np.ones(len(ticks), dtype=bool)
        voltage, rows = np.where(self._rated.free, voltage, self._objective.v_nom_pu), np.flatnonzero(wanted)
        if qp.is_small(self._objective, voltage.shape[1], count) and not self._objective.fairness:
            size = max(1, _STACK_ENTRIES // (self._at_no_load.outputs.size * 2 * count))
            for part in (rows[first : first + size] for first in range(0, len(rows), size)):
                best[part] = self._together([ticks[row] for row in part.tolist()], voltage[part])
        for row in rows[np.isnan(best[rows]).any(axis=1) | (count == 0)].tolist():
            with contextlib.suppress(SolverError):
                best[row], feasible[row] = self._alone(ticks[row], voltage[row])
        best[:, count:] += best[:, :count] * self._scenario.fleet.q_per_p
        if not self._commanded.all():
            delivered = np.array([np.append(state.p, state.q) for state, _ in ticks])
            best += delivered * ~self._commanded
        return best, feasible

    def _together(self, ticks: Sequence[Tick], voltage: Matrix) -> Matrix:
        """The quick way, for small problems. It leaves NaN where the limits cannot be met, or a disc binds."""
        bus, states, columns, outputs = self._scenario.fleet.bus, [state for state, _ in ticks], [], []
        for tick, row in zip(ticks, voltage, strict=True):
            model = self._model(tick)
            columns.append(model.columns(bus))
            outputs.append(self._outputs(model, tick[0], row))
        d, box = np.array(columns), _boxes(states, self._commanded)
        delivered = np.hstack([[state.p for state in states], [state.q for state in states]]) * self._commanded
        idle = np.array(outputs) - (d @ delivered[:, :, None])[:, :, 0]
        like = self._formulation.problem(SetpointBox(*(rows[-1] for rows in box)), idle[-1])
        return solve_together(like, like.by_setpoints(d), box, idle)

    def _alone(self, tick: Tick, voltage: Floats) -> tuple[Floats, bool]:
        model, (state, decision) = self._model(tick), tick
        delivered = np.append(state.p, state.q) * self._commanded
        idle = self._outputs(model, state, voltage) - model.rise(self._scenario.fleet.bus, delivered)
        box = SetpointBox(*(rows[0] for rows in _boxes([state], self._commanded)))
        return qp.solve(self._formulation.problem(box, idle, model, decision.weights).with_bounded_prices())

    def _outputs(self, model: LinearModel, state: GridState, voltage: Floats) -> Floats:
        if not model.outputs.flows:
            return voltage
        source_p, current = (np.nan, None) if self._on_linear_plant else (state.source_p, state.current)
        return model.outputs.corrected(model.predict(state.net_p, state.net_q), voltage, source_p, current)

    def _model(self, tick: Tick) -> LinearModel:
        """Valid until the next call."""
        state, decision = tick
        if self._on_linear_plant or decision.scale is None or decision.r_scale is None:
            return self._at_no_load
        model = self._at_no_load if decision.point is None else self._tangent
        model.rescale(Scales(decision.r_scale, decision.scale))
        if decision.point is not None:
            model.follow(decision.point.real.copy(), decision.point.imag.copy(), (state.now.load_p, state.now.load_q))
        return model

    @cached_property
    def _tangent(self) -> LinearModel:
        return tangent_model(self._rated, self._objective.limits_flows)


def _boxes(states: Sequence[GridState], commanded: Flags) -> SetpointBox:
    """Return the setpoints' targets and bounds, with a row for each state. Those that are not `commanded` are zero."""
    q_max = np.array([state.now.q_max for state in states])
    return SetpointBox(
        target=np.hstack([[state.now.target for state in states], 0 * q_max]) * commanded,
        lower=np.hstack([[state.now.p_min for state in states], [state.now.q_min for state in states]]) * commanded,
        upper=np.hstack([[state.now.p_max for state in states], q_max]) * commanded,
    )

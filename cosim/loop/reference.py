"""This module finds the reference: each row's exact optimum of the OPF problem, the paper's (3), by a QP solver.

`rows.py` stores it in the archive, and the tracking figures measure the controller against it.
"""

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

#: What the recording keeps of a tick.
Tick = tuple[GridState, Decision]

#: The most entries of the sensitivity matrices D that are stacked at once. It bounds the memory.
_STACK_ENTRIES = 50_000


class Reference:
    """A `Reference` finds the optimal setpoints of rows that have the same topology.

    Each row's linear model passes through its true voltages and flows.

    On the linear plant, the sensitivity matrix D has the `true` lines. On AC it is the controller's own, which starts
    from the `rated` ones.
    """

    def __init__(self, scenario: Scenario, rated: Topology, true: Topology) -> None:
        self._scenario = scenario
        self._rated = rated
        self._objective = scenario.setup.objective
        self._on_linear_plant = scenario.settings.plant.model == "linear"
        self._at_no_load = linear_model(true if self._on_linear_plant else rated, self._objective.limits_flows)
        self._commanded = np.tile(scenario.fleet.commanded, 2)  # of P and then Q; the rest stay as they were delivered
        self._formulation = Formulation(self._at_no_load, scenario.fleet, self._objective)

    def solve(self, ticks: Sequence[Tick], voltage: Matrix, wanted: Flags) -> tuple[Matrix, Flags]:
        """Return each row's optimal P and then Q [p.u.], and whether its limits can be met.

        Args:
            ticks: the state and the decision in each row.
            voltage: the plant's own bus voltages in each row [p.u.].
            wanted: the rows to solve. The others are NaN, as are those that no solver can answer.
        """
        count = len(self._scenario.fleet)
        best = np.full((len(ticks), 2 * count), np.nan)
        feasible = np.ones(len(ticks), dtype=bool)
        voltage = np.where(self._rated.free, voltage, self._objective.v_nom_pu)
        rows = np.flatnonzero(wanted)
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
        """Solve many small problems at once. A row is NaN if its limits cannot be met, or a circle binds."""
        bus = self._scenario.fleet.bus
        states = [state for state, _ in ticks]
        columns = []
        outputs = []
        for tick, row in zip(ticks, voltage, strict=True):
            model = self._model(tick)
            columns.append(model.columns(bus))
            outputs.append(self._outputs(model, tick[0], row))
        d = np.array(columns)
        box = _boxes(states, self._commanded)
        delivered = np.hstack([[state.p for state in states], [state.q for state in states]]) * self._commanded
        at_zero_power = np.array(outputs) - (d @ delivered[:, :, None])[:, :, 0]
        like = self._formulation.problem(SetpointBox(*(rows[-1] for rows in box)), at_zero_power[-1])
        return solve_together(like, like.by_setpoints(d), box, at_zero_power)

    def _alone(self, tick: Tick, voltage: Floats) -> tuple[Floats, bool]:
        """Solve one row with the general QP solver, and return its optimum and whether its limits can be met."""
        model = self._model(tick)
        (state, decision) = tick
        delivered = np.append(state.p, state.q) * self._commanded
        at_zero_power = self._outputs(model, state, voltage) - model.rise(self._scenario.fleet.bus, delivered)
        box = SetpointBox(*(rows[0] for rows in _boxes([state], self._commanded)))
        return qp.solve(self._formulation.problem(box, at_zero_power, model, decision.weights).with_bounded_prices())

    def _outputs(self, model: LinearModel, state: GridState, voltage: Floats) -> Floats:
        """Return the true values of a model's outputs: the voltages, and the flows if any are limited."""
        if not model.outputs.flows:
            return voltage
        source_p, current = (np.nan, None) if self._on_linear_plant else (state.source_p, state.current)
        return model.outputs.corrected(model.predict(state.net_p, state.net_q), voltage, source_p, current)

    def _model(self, tick: Tick) -> LinearModel:
        """Return the linear model for a tick. It is valid until the next call."""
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

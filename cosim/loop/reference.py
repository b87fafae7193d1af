"""The reference: each row's exact optimum of problem (3), from a QP solver."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from controllers.optimum import qp
from controllers.optimum.dense import DenseStack
from controllers.problem import Box, Formulation, Problem
from cosim.loop.messages import Decision, GridState
from cosim.scenario.load import Scenario
from grid_models.arrays import Matrix
from grid_models.linear.choice import linear_model, tangent_model
from grid_models.linear.model import LinearModel, Scales
from grid_models.network.topology import Topology

Tick = tuple[GridState, Decision]

_STACK_ENTRIES = 50_000  # of D, over the rows that are prepared together


class Reference:
    """Solves the rows of one topology. Each problem passes through its row's true voltage.

    On the linear plant its D has the true lines. On AC it is the controller's.
    """

    def __init__(self, scenario: Scenario, rated: Topology, true: Topology) -> None:
        self._scenario, self._rated, self._objective = scenario, rated, scenario.setup.objective
        self._on_linear_plant = scenario.settings.plant.model == "linear"
        self._at_no_load = linear_model(true if self._on_linear_plant else rated)

    def rows(self, ticks: Sequence[Tick], voltage: Matrix) -> dict[str, np.ndarray]:
        """`voltage` is the plant's own. A row that no solver can answer is NaN."""
        fleet, states = self._scenario.fleet, [state for state, _ in ticks]
        best, feasible = np.full((len(ticks), 2 * len(fleet)), np.nan), np.ones(len(ticks), dtype=bool)
        if ticks:
            q_max = np.array([state.now.q_max for state in states])
            box = Box(
                target=np.hstack([[state.now.available for state in states], 0 * q_max]),
                lower=np.hstack([[state.now.p_min for state in states], -q_max]),
                upper=np.hstack([[state.now.p_max for state in states], q_max]),
            )
            delivered = np.hstack([[state.p for state in states], [state.q for state in states]])
            outputs = np.where(self._rated.free, voltage, self._objective.v_nom_pu)
            if qp.is_small(voltage.shape[1], len(fleet)):
                size = max(1, _STACK_ENTRIES // (outputs.shape[1] * best.shape[1]))
                for part in (slice(first, first + size) for first in range(0, len(ticks), size)):
                    best[part] = self._together(ticks[part], _rows_of(box, part), delivered[part], outputs[part])
            for row in np.flatnonzero(np.isnan(best).any(axis=1) | (len(fleet) == 0)).tolist():
                model = self._model(ticks[row])
                problem = self._problem(model, _rows_of(box, row), outputs[row] - model.rise(fleet.bus, delivered[row]))
                try:
                    best[row], feasible[row] = qp.solve(problem)
                except qp.SolverError:
                    continue
        p_kw, q_kvar = np.hsplit(best * self._rated.feeder.base_kw, 2)
        return {"reference/p_kw": p_kw, "reference/q_kvar": q_kvar, "reference/infeasible": ~feasible}

    def _together(self, ticks: Sequence[Tick], box: Box, delivered: Matrix, outputs: Matrix) -> Matrix:
        """The quick way, for small problems. It leaves NaN where the limits cannot be met."""
        bus = self._scenario.fleet.bus
        d = np.array([self._model(tick).columns(bus) for tick in ticks])
        idle = outputs - (d @ delivered[:, :, None])[:, :, 0]
        like = self._problem(self._model(ticks[-1]), _rows_of(box, -1), idle[-1])
        return DenseStack(like, d, box, idle).solve()

    def _problem(self, model: LinearModel, box: Box, idle: np.ndarray) -> Problem:
        return Formulation(model, self._scenario.fleet, self._objective).problem(box.target, box.lower, box.upper, idle)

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
        return tangent_model(self._rated)


def _rows_of(box: Box, rows: slice | int) -> Box:
    return Box(box.target[rows], box.lower[rows], box.upper[rows])

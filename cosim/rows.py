"""From the simulators' messages to the archive's rows, with the linear voltages and the reference optimum."""

from collections.abc import Sequence

import numpy as np

from controllers import qp
from controllers.problem import Problem, cost_vector
from cosim.analysis.totals import outside_limits
from cosim.messages import Decision, GridState
from cosim.scenario.load import Scenario
from grid_models.arrays import Flags, Floats, Matrix
from grid_models.devices import net_injection
from grid_models.fleet import SECONDS_PER_HOUR
from grid_models.linear import LinearModel, linear_model
from grid_models.power_flow import PowerEquations
from grid_models.topology import Topology
from grid_models.tree import TreeModel

Rows = dict[str, np.ndarray]
Tick = tuple[GridState, Decision]


class _Models:
    """Equation (2) on one topology: with the true lines, the rated ones, and the controller's."""

    def __init__(self, scenario: Scenario, closed: Flags) -> None:
        self.closed = closed
        self.topology = Topology(scenario.grid.rated, closed)
        self.true, self.rated = linear_model(Topology(scenario.grid.true, closed)), linear_model(self.topology)
        self._adjustable = TreeModel(self.topology) if self.topology.radial else None
        self._equations: PowerEquations | None = None

    def estimated(self, decision: Decision) -> LinearModel:
        if decision.scale is None or self._adjustable is None:
            return self.rated
        self._adjustable.rescale(decision.scale)
        return self._adjustable

    def controllers(self, decision: Decision) -> LinearModel:
        if decision.point is None:
            return self.estimated(decision)
        self._equations = self._equations or PowerEquations(self.topology)
        return self._equations.at(decision.point)


class RowBuilder:
    """Works on a block of ticks at a time, which keeps the loop itself short. Here p.u. become kW and Ω."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._objective = scenario, scenario.setup.objective
        self._cost = cost_vector(self._objective, len(scenario.fleet))
        self._models = _Models(scenario, scenario.timeline.states[0].closed)

    def build(self, first: int, ticks: Sequence[Tick]) -> tuple[Rows, Rows]:
        """Every tick of a block that has one topology, and the rows of it that are to be recorded."""
        settings = self._scenario.settings
        if ticks[0][0].closed is not self._models.closed:
            self._models = _Models(self._scenario, ticks[0][0].closed)
        every = self._measured(first, ticks) | self._linear_voltages(ticks)
        kept = slice(-first % settings.record.every, None, settings.record.every)
        rows = {name: values[kept] for name, values in every.items()}
        rows |= self._lines(ticks[kept])
        rows["grid/violation"] = np.asarray(outside_limits(rows["bus/v_ac_pu"], self._objective).any(axis=1))
        if settings.record.reference:
            rows |= self._reference(ticks[kept], rows)
        return every, rows

    def _measured(self, first: int, ticks: Sequence[Tick]) -> Rows:
        fleet, kw = self._scenario.fleet, self._scenario.grid.true.base_kw
        states = [state for state, _ in ticks]
        powers = {
            "bus/load_kw": [state.now.load_p for state in states],
            "bus/load_kvar": [state.now.load_q for state in states],
            "der/available_kw": [state.now.available for state in states],
            "der/p_min_kw": [state.now.p_min for state in states],
            "der/p_max_kw": [state.now.p_max for state in states],
            "der/q_max_kvar": [state.now.q_max for state in states],
            "der/setpoint_kw": [state.set_p for state in states],
            "der/setpoint_kvar": [state.set_q for state in states],
            "der/p_kw": [state.p for state in states],
            "der/q_kvar": [state.q for state in states],
        }
        energy = np.array([state.energy for state in states]) * kw / SECONDS_PER_HOUR
        return {name: np.array(values) * kw for name, values in powers.items()} | {
            "time_s": (first + np.arange(len(ticks))) * self._scenario.settings.time.step_s,
            "bus/v_ac_pu": np.array([state.v_ac for state in states]),
            "der/energy_kwh": np.where(fleet.storage, energy, np.nan),
            "grid/loss_kw": np.array([state.loss for state in states]) * kw,
            "controller/step_time_s": np.array([decision.step_time_s for _, decision in ticks]),
        }

    def _linear_voltages(self, ticks: Sequence[Tick]) -> Rows:
        models, bus = self._models, self._scenario.fleet.bus
        true, rated, estimated = np.empty((3, len(ticks), self._scenario.grid.true.n_buses))
        for row, (state, decision) in enumerate(ticks):
            p, q = net_injection(bus, state.p, state.q, state.now.load_p, state.now.load_q)
            true[row], rated[row] = models.true.voltage(p, q), models.rated.voltage(p, q)
            estimated[row] = models.estimated(decision).voltage(p, q)
        return {"bus/v_linear_pu": true, "bus/v_rated_pu": rated, "bus/v_estimated_pu": estimated}

    def _lines(self, ticks: Sequence[Tick]) -> Rows:
        rated, topology = self._scenario.grid.rated, self._models.topology
        scale = np.ones((len(ticks), rated.n_branches))
        if ticks and ticks[0][1].scale is not None and topology.radial:
            scale = np.array([decision.scale for _, decision in ticks])[:, topology.leader]
        return {
            "line/closed": np.tile(topology.closed, (len(ticks), 1)),
            "line/x_estimate_ohm": scale * (rated.x * rated.base_ohm),
        }

    def _reference(self, ticks: Sequence[Tick], rows: Rows) -> Rows:
        """Problem (3) through the row's true voltage: with true lines on the linear plant, else the controller's D."""
        models, kw, objective = self._models, self._scenario.grid.true.base_kw, self._objective
        linear, bus = self._scenario.settings.plant.model == "linear", self._scenario.fleet.bus

        def side_by_side(p: Matrix, q: Matrix) -> Matrix:
            return np.hstack([p, q]) / kw

        q_max = rows["der/q_max_kvar"]
        target, delivered = (
            side_by_side(rows["der/available_kw"], 0 * q_max),
            side_by_side(rows["der/p_kw"], rows["der/q_kvar"]),
        )
        lower, upper = side_by_side(rows["der/p_min_kw"], -q_max), side_by_side(rows["der/p_max_kw"], q_max)
        voltage: Floats = np.where(
            models.topology.free, rows["bus/v_linear_pu" if linear else "bus/v_ac_pu"], objective.v_nom_pu
        )
        best, feasible = np.empty_like(target), np.empty(len(ticks), dtype=bool)
        for row, (_, decision) in enumerate(ticks):
            model = models.true if linear else models.controllers(decision)
            problem = Problem(model, bus, objective, self._cost, target[row], lower[row], upper[row], voltage[row])
            problem.idle = problem.idle - problem.rise(delivered[row])
            best[row], feasible[row] = qp.solve(problem)
        p_kw, q_kvar = np.hsplit(best * kw, 2)
        return {"reference/p_kw": p_kw, "reference/q_kvar": q_kvar, "reference/infeasible": ~feasible}

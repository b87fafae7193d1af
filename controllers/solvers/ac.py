"""The true AC optimum, problem (1) of the paper: the OPF problem with the nonlinear power flow in place of D."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controllers import parameters
from controllers.opf.problem import Formulation, Problem, SetpointBox, cost_vector, halves
from controllers.protocol import Objective
from controllers.solvers import qp
from controllers.solvers.solution import SolverError
from grid_models.arrays import Floats
from grid_models.linear.choice import AcEquations
from grid_models.network.fleet import Fleet
from grid_models.network.loads import Load


@dataclass(frozen=True, eq=False)
class AcOptimum:
    """The best setpoints on the AC equations, and the voltages that they give [p.u.]."""

    u: Floats
    voltage: Floats
    feasible: bool  #: whether it meets the network's limits


class PlantOutputs(NamedTuple):
    """The plant's own state at some u [p.u.]. The flows are given if, and only if, the objective limits any."""

    voltage: Floats
    source_p: float = 0.0
    current: Floats = np.zeros(0)


def objective_value(objective: Objective, u: Floats, target: Floats, voltage: Floats) -> float:
    """Return f of equation (1a). `voltage` holds the buses that count: those that are live, and not held."""
    devices = cost_vector(objective, len(u) // 2) @ (u - target) ** 2
    return float(devices + objective.gamma * np.sum((voltage - objective.v_nom_pu) ** 2)) / 2


def ac_optimum(
    equations: AcEquations,
    fleet: Fleet,
    objective: Objective,
    load: Load,
    box: SetpointBox,
    start: Floats,
    measured: PlantOutputs,
) -> AcOptimum:
    """Find the optimum by sequential quadratic programming: solve the power flow, then the OPF on its Jacobian.

    A fixed point meets the optimality conditions of (1). The power flow is offset to give what was `measured` at the
    setpoints `start`, which stands in for elements that `equations` lacks. Raises `SolverError` if it finds none.
    """
    n_buses = len(measured.voltage)
    formulation = Formulation(equations.at_no_load(objective.limits_flows), fleet, objective)
    control = _StepControl()
    u = start
    point = offset = None
    for _ in range(2 * parameters.MOST_SOLVES):
        p, q = (np.bincount(fleet.bus, part, n_buses) - taken for part, taken in zip(halves(u), load, strict=True))
        point = equations.solve(p, q, point if offset else equations.start_near(p, q, load, measured.voltage), load)
        model = equations.at(point, load, objective.limits_flows)
        outputs = model.outputs
        values = model.predict(p, q)
        modelled = PlantOutputs(values[outputs.voltages], values[outputs.source].sum(), outputs.magnitudes(values))
        offset = offset or PlantOutputs(
            measured.voltage - modelled.voltage,
            measured.source_p - modelled.source_p,
            measured.current - modelled.current,
        )
        voltage = modelled.voltage + offset.voltage
        source_p = modelled.source_p + offset.source_p
        current = modelled.current + offset.current
        idle = outputs.corrected(values, voltage, source_p, current) - model.rise(fleet.bus, u)
        idle[outputs.voltages][~equations.topology.free] = objective.v_nom_pu
        problem = formulation.problem(box, idle, model).with_bounded_prices()
        best, feasible = qp.solve(control.restrained(problem, u))
        if control.has_arrived(u, best, problem):
            return AcOptimum(u, voltage, feasible)
        u = u + control.shortened(best - u, problem)
    raise SolverError("the search for the AC optimum did not converge")


class _StepControl:
    """What keeps the iterations from oscillating, since each leaves out the power flow's curvature.

    Under an import limit that curvature is the losses', and can be far above the cost of Q. A proximal term then
    stands in for it. Any other oscillation halves the steps.
    """

    def __init__(self) -> None:
        self._share = 1.0
        self._proximal = 0.0
        self._last: Floats | None = None

    def restrained(self, problem: Problem, u: Floats) -> Problem:
        """Return the problem with ½·proximal·‖its u − this u‖² added."""
        cost = problem.cost + self._proximal
        return replace(problem, cost=cost, target=problem.target + self._proximal / cost * (u - problem.target))

    def has_arrived(self, u: Floats, best: Floats, problem: Problem) -> bool:
        """With a proximal term, u creeps on along directions that hardly change the objective, so less is asked."""
        creeping = 20 * np.linalg.norm(u) if self._proximal else 0.0
        return bool(self._share * abs(best - u).max(initial=0) < parameters.SOLVED * max(problem.unit / 10, creeping))

    def shortened(self, step: Floats, problem: Problem) -> Floats:
        """Return the share of a step to take. One that undoes most of the last is an oscillation."""
        last = self._last
        self._last = step
        if last is not None and step @ last < 0 and abs(step).max() > 0.7 * abs(last).max():
            if problem.objective.max_import_kw is None:
                self._share /= 2
            else:
                self._proximal = max(10 * self._proximal, float(problem.cost.min()))
        return self._share * step

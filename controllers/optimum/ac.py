"""The optimum of problem (1): problem (3) with the nonlinear power flow in place of equation (2)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controllers.optimum import qp
from controllers.problem import Box, Formulation, Problem, cost_vector, halves
from controllers.protocol import Objective
from grid_models.arrays import Floats
from grid_models.linear.choice import AcEquations
from grid_models.network.fleet import Fleet
from grid_models.network.loads import Load

_CONVERGED, _CONVERGED_SHARE, _MOST_ITERATIONS = 1e-7, 2e-5, 100
_SHRINKING = 0.7  # a step back that is longer than this share of the last one is a swing
_HIGHEST_PRICE = 1e6  # times the highest cost; the multiplier of a limit that cannot be met is of this order


@dataclass(frozen=True, eq=False)
class Optimum:
    u: Floats
    voltage: Floats
    feasible: bool  #: whether it meets the network's limits


class Measured(NamedTuple):
    """The plant's own state at some u. The flows are given if, and only if, the objective limits any."""

    voltage: Floats
    source_p: float = 0.0
    current: Floats = np.zeros(0)


def objective_value(objective: Objective, u: Floats, target: Floats, voltage: Floats) -> float:
    """f of equation (1a). `voltage` holds the buses that count: those that are live, and not held."""
    devices = cost_vector(objective, len(u) // 2) @ (u - target) ** 2
    return float(devices + objective.gamma * np.sum((voltage - objective.v_nom_pu) ** 2)) / 2


def ac_optimum(
    equations: AcEquations,
    fleet: Fleet,
    objective: Objective,
    load: Load,
    box: Box,
    start: Floats,
    measured: Measured,
) -> Optimum:
    """Sequential quadratic programming: solve the power flow, then problem (3) on its Jacobian, and repeat.

    A fixed point meets the optimality conditions of (1). The power flow is offset to give what was `measured` at
    `start`, which stands in for elements that `equations` lacks.
    """
    topology, n = equations.topology, len(measured.voltage)
    u, point, offset, search = start, None, None, _Search()
    for _ in range(_MOST_ITERATIONS):
        p, q = (np.bincount(fleet.bus, part, n) - taken for part, taken in zip(halves(u), load, strict=True))
        point = equations.solve(p, q, point if offset else equations.start_near(p, q, load, measured.voltage), load)
        model = equations.at(point, load, objective.limits_flows)
        outputs, values = model.outputs, model.predict(p, q)
        voltage, source_p, current = values[outputs.voltages], values[outputs.source].sum(), outputs.magnitudes(values)
        offset = offset or Measured(
            measured.voltage - voltage, measured.source_p - source_p, measured.current - current
        )
        voltage = voltage + offset.voltage
        values = outputs.corrected(values, voltage, source_p + offset.source_p, current + offset.current)
        idle = values - model.rise(fleet.bus, u)
        idle[outputs.voltages][~topology.free] = objective.v_nom_pu
        problem = Formulation(model, fleet, objective).problem(*box, idle)
        best, feasible = qp.solve(search.restrained(problem, u))
        if search.has_arrived(u, best, problem):
            return Optimum(u, voltage, feasible)
        u = u + search.shortened(best - u, problem)
    raise qp.SolverError("the search for the AC optimum did not converge")


class _Search:
    """What keeps the iterations from swinging, since each leaves out the power flow's curvature.

    Under an import limit that curvature is the losses', and can be far above the cost of Q. A price on moving then
    stands in for it. Any other swing shortens the steps.
    """

    def __init__(self) -> None:
        self._share, self._price = 1.0, 0.0
        self._last: Floats | None = None

    def restrained(self, problem: Problem, u: Floats) -> Problem:
        """The problem with ½·price·‖its u − this u‖² added."""
        cost = problem.cost + self._price
        return replace(problem, cost=cost, target=problem.target + self._price / cost * (u - problem.target))

    def has_arrived(self, u: Floats, best: Floats, problem: Problem) -> bool:
        """Under a price, u creeps on along directions that hardly change the objective, so less is asked."""
        tolerance = max(_CONVERGED * problem.unit, _CONVERGED_SHARE * np.linalg.norm(u) if self._price else 0.0)
        return bool(self._share * abs(best - u).max(initial=0) < tolerance)

    def shortened(self, step: Floats, problem: Problem) -> Floats:
        last, self._last = self._last, step
        if last is not None and step @ last < 0 and abs(step).max() > _SHRINKING * abs(last).max():
            if problem.objective.max_import_kw is not None and self._price < _HIGHEST_PRICE * problem.cost.max():
                self._price = max(10 * self._price, float(problem.cost.min()))
            else:
                self._share /= 2
        return self._share * step

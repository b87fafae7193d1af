"""The optimum of problem (1): problem (3) with the nonlinear power flow in place of equation (2)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers.optimum import qp
from controllers.problem import Box, Formulation, cost_vector, halves
from controllers.protocol import Objective
from grid_models.arrays import Floats
from grid_models.linear.choice import AcEquations
from grid_models.network.fleet import Fleet
from grid_models.network.loads import Load

_CONVERGED, _MOST_ITERATIONS = 1e-7, 60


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
    u, point, offset, damping, last = start, None, None, 1.0, np.inf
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
        best, feasible = qp.solve(problem)
        distance = abs(best - u).max(initial=0) / problem.unit
        if distance * damping < _CONVERGED:
            return Optimum(u, voltage, feasible)
        damping, last = (damping / 2 if distance > 0.9 * last else damping), distance
        u = u + damping * (best - u)
    raise qp.SolverError("the search for the AC optimum did not converge")

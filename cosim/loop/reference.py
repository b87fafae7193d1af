"""The reference: each row's exact optimum of problem (3), from a QP solver."""

from collections.abc import Sequence

import numpy as np

from controllers.optimum import qp
from controllers.problem import Problem, cost_vector
from cosim.loop.messages import Decision
from cosim.scenario.load import Scenario
from grid_models.arrays import Flags
from grid_models.linear.choice import linear_model
from grid_models.linear.equations import PowerEquations
from grid_models.linear.model import LinearModel
from grid_models.linear.tree import TreeModel
from grid_models.network.topology import Topology

_STACK_ENTRIES = 50_000  # of D, over the rows that are prepared together


class Models:
    """Equation (2) on one topology: with the true lines, with the rated ones, and as the controller has it."""

    def __init__(self, scenario: Scenario, closed: Flags) -> None:
        self.closed = closed
        self.topology = Topology(scenario.grid.rated, closed)
        self.true, self.rated = linear_model(Topology(scenario.grid.true, closed)), linear_model(self.topology)
        self._adjustable = TreeModel(self.topology) if self.topology.radial else None
        self._equations: PowerEquations | None = None

    def controllers(self, decision: Decision) -> LinearModel:
        """Valid until the next call."""
        if decision.point is not None:
            self._equations = self._equations or PowerEquations(self.topology)
            return self._equations.at(decision.point)
        if decision.scale is None or self._adjustable is None:
            return self.rated
        self._adjustable.rescale(decision.scale)
        return self._adjustable


def reference_rows(
    scenario: Scenario, models: Models, decisions: Sequence[Decision], rows: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each problem passes through its row's true voltage.

    On the linear plant its D has the true lines. On AC it is the controller's.
    """
    kw, bus, objective = scenario.grid.true.base_kw, scenario.fleet.bus, scenario.setup.objective
    linear, cost, q_max = (
        scenario.settings.plant.model == "linear",
        cost_vector(objective, len(bus)),
        rows["der/q_max_kvar"],
    )
    delivered = np.hstack([rows["der/p_kw"], rows["der/q_kvar"]]) / kw
    box = [
        np.hstack([rows[f"der/{name}_kw"], sign * q_max]) / kw
        for name, sign in (("available", 0), ("p_min", -1), ("p_max", 1))
    ]
    voltage = np.where(models.topology.free, rows["bus/v_linear_pu" if linear else "bus/v_ac_pu"], objective.v_nom_pu)

    def model(row: int) -> LinearModel:
        return models.true if linear else models.controllers(decisions[row])

    best, feasible = np.full_like(delivered, np.nan), np.zeros(len(decisions), dtype=bool)
    if qp.is_small(voltage.shape[1], len(bus)):
        size = max(1, _STACK_ENTRIES // (voltage.shape[1] * len(cost)))
        for first in range(0, len(decisions), size):
            part = np.arange(first, min(first + size, len(decisions)))
            d = np.array([model(row).columns(bus) for row in part.tolist()])
            idle = voltage[part] - (d @ delivered[part, :, None])[:, :, 0]
            stack = qp.DenseStack(objective, cost, d, box[0][part], box[1][part], box[2][part], idle)
            for k in range(len(part)):
                if (u := stack.solve(k)) is not None:
                    best[first + k], feasible[first + k] = u, True
    for row in np.flatnonzero(~feasible).tolist():  # large, or with limits that cannot be met
        idle = voltage[row] - (sensitivities := model(row)).rise(bus, delivered[row])
        best[row], feasible[row] = qp.solve(
            Problem(sensitivities, bus, objective, cost, box[0][row], box[1][row], box[2][row], idle)
        )
    p_kw, q_kvar = np.hsplit(best * kw, 2)
    return {"reference/p_kw": p_kw, "reference/q_kvar": q_kvar, "reference/infeasible": ~feasible}

"""This module implements the default reward of the Gymnasium environment.

It is minus the cost of the optimal power flow (OPF) problem that the built-in controllers solve, with a penalty in
place of that problem's constraints. So an agent's return can be compared with theirs.
"""

import numpy as np

from controllers import Setup
from controllers.parameters import RATINGS_IN_A_PU
from cosim.stepping.truth import Truth
from grid_models.arrays import Flags, Floats
from grid_models.compiled import kernel

#: The penalty for each p.u. of violation. It is far above the cost of curtailing, so that a violation does not pay.
VIOLATION_PENALTY = 1000.0
#: The violation that each tripped DER counts as [p.u.]. It is as much as an overload of 10%.
_TRIP_VIOLATION_PU = 0.01


class DefaultReward:
    """The reward of one tick is, with all quantities in p.u.:

        reward = −(cost_p·Σ(P − target)² + cost_q·ΣQ² + γ/2·Σ(V − V_nom)² + 1000·violation)

    The violation is the sum of four parts: how far the worst voltage is past its limit, the worst overload, the excess
    of import or export at the substations, and the tripped DERs. An overload or an excess of 10% counts as 0.01 p.u.

    Args:
        setup: gives the objective's weights and limits, and the feeder.
    """

    def __init__(self, setup: Setup) -> None:
        objective = setup.objective
        feeder = setup.feeder
        self._objective = objective
        self._limited_buses = objective.limited(feeder.n_buses) & ~feeder.terminal
        self._costed_buses = np.isnan(feeder.held_pu) & ~feeder.terminal  # no source or generator holds their voltage
        self._sets_q = ~setup.fleet.is_load  # a load's Q follows its P, and costs nothing of its own
        self._max_export = _limit_pu(objective.max_export_kw, feeder.base_kw)
        self._max_import = _limit_pu(objective.max_import_kw, feeder.base_kw)
        # An excess is a share of the tighter limit, or of the DERs' total rating if that is more: a limit may be 0.
        tighter_limit = min(self._max_export, self._max_import)
        self._exchange_base = max(tighter_limit, float(setup.fleet.rating.sum())) or 1.0

    def __call__(self, truth: Truth) -> float:
        """Return the reward of a tick's true state."""
        objective = self._objective
        lowest, highest, squared_deviations = _voltage_statistics(
            truth.voltage, self._limited_buses, self._costed_buses, objective.v_nom_pu
        )
        curtailed = truth.p - truth.target
        set_q = truth.q * self._sets_q
        power_cost = objective.cost_p * curtailed.dot(curtailed) + objective.cost_q * set_q.dot(set_q)
        voltage_cost = objective.gamma / 2 * squared_deviations

        overload = max(_highest_loading(truth.loading) / (objective.max_loading or 1.0) - 1, 0.0)
        excess_exchange = max(truth.source_p - self._max_import, -truth.source_p - self._max_export, 0.0)
        flow_violation = (overload + excess_exchange / self._exchange_base) / RATINGS_IN_A_PU
        trip_violation = _TRIP_VIOLATION_PU * np.count_nonzero(truth.tripped)
        voltage_violation = max(highest - objective.v_max_pu, objective.v_min_pu - lowest, 0.0)
        violation = voltage_violation + (flow_violation + trip_violation)
        return -float(power_cost + voltage_cost + VIOLATION_PENALTY * violation)


def _limit_pu(limit_kw: float | None, base_kw: float) -> float:
    return np.inf if limit_kw is None else limit_kw / base_kw


@kernel
def _voltage_statistics(voltage: Floats, limited: Flags, costed: Flags, nominal: float) -> tuple[float, float, float]:
    """Return the lowest and highest voltage of the `limited` buses, and Σ(V − nominal)² of the `costed` ones [p.u.].

    Dead buses are left out.
    """
    lowest = nominal
    highest = nominal
    squared_deviations = 0.0
    for bus in range(len(voltage)):
        if not np.isfinite(voltage[bus]):
            continue
        if limited[bus]:
            lowest = min(lowest, voltage[bus])
            highest = max(highest, voltage[bus])
        if costed[bus]:
            squared_deviations += (voltage[bus] - nominal) ** 2
    return lowest, highest, squared_deviations


@kernel
def _highest_loading(loading: Floats) -> float:
    """Return the highest loading that is not NaN, or 0 if no branch has a rating."""
    highest = 0.0
    for value in loading:
        if value > highest:
            highest = value
    return highest

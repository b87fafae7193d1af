"""What the units can do at a moment, and what they deliver when asked."""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Flags, Floats, Ints, Matrix
from grid_models.compiled import kernel
from grid_models.network.fleet import Fleet


@dataclass(slots=True, eq=False)
class Conditions:
    """The data of problem (3) at one moment [p.u.]: each bus's load, and each unit's available power and limits."""

    load_p: Floats
    load_q: Floats
    available: Floats  #: the unit's target; 0 for storage
    p_min: Floats
    p_max: Floats
    q_max: Floats  #: the limit on |Q|


class Capability:
    """The sets ϖ of the paper, from rated data.

    PV and wind: 0 ≤ P ≤ available, |Q| ≤ available·tan θ. An inverter rating S caps P, and leaves Q what remains
    at that P. Storage has no Q, and no more P than would empty or fill it within its horizon.
    """

    def __init__(self, fleet: Fleet, step_s: float) -> None:
        horizon = np.maximum(fleet.horizon_s, step_s)
        charging, discharging = 1 / (fleet.charge_efficiency * horizon), fleet.discharge_efficiency / horizon
        self._storage = fleet.storage
        ratings = (fleet.rating, fleet.charge, fleet.inverter, fleet.tan_phi)
        self._rated = np.column_stack([*ratings, fleet.min_energy, fleet.max_energy, charging, discharging])

    def conditions(self, load_p: Floats, load_q: Floats, resource: Floats, energy: Floats, online: Flags) -> Conditions:
        """The limits, given the power that sun and wind offer, the stored energy and which units run."""
        return Conditions(load_p, load_q, *_limits(self._rated, self._storage, resource, energy, online))


class Devices:
    """The units in the field: they clip their setpoints, lag behind them, and fill and empty their batteries."""

    def __init__(self, fleet: Fleet, step_s: float) -> None:
        self.energy = fleet.initial_energy
        self.p, self.q = np.zeros(len(fleet)), np.zeros(len(fleet))
        with np.errstate(divide="ignore"):
            lag = np.exp(-step_s / fleet.response_s)
        charging, discharging = fleet.charge_efficiency * step_s, step_s / fleet.discharge_efficiency
        self._rated = np.column_stack([lag, charging * fleet.storage, discharging * fleet.storage])

    def deliver(self, p: Floats, q: Floats, now: Conditions) -> None:
        """Follow setpoints for one step. `p`, `q` and `energy` become new arrays, so earlier ones stay as they were."""
        self.p, self.q, self.energy = _deliver(
            self._rated, p, q, now.p_min, now.p_max, now.q_max, self.p, self.q, self.energy
        )


@kernel
def net_injection(bus: Ints, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> tuple[Floats, Floats]:
    """The units' power less the load, at each bus."""
    net_p, net_q = -load_p, -load_q
    for i in range(len(bus)):
        net_p[bus[i]] += p[i]
        net_q[bus[i]] += q[i]
    return net_p, net_q


@kernel
def _limits(
    rated: Matrix, storage: Flags, resource: Floats, energy: Floats, online: Flags
) -> tuple[Floats, Floats, Floats, Floats]:
    count = len(storage)
    available, p_min, p_max, q_max = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        rating, charge, inverter, tan_phi, empty, full, charging, discharging = rated[i]
        if online[i] and storage[i]:
            p_min[i] = -min(charge, inverter, max(full - energy[i], 0.0) * charging)
            p_max[i] = min(rating, inverter, max(energy[i] - empty, 0.0) * discharging)
        elif online[i]:
            available[i] = min(max(resource[i], 0.0), rating)
            p_max[i] = min(available[i], inverter)
            q_max[i] = min(available[i] * tan_phi, np.sqrt(inverter**2 - p_max[i] ** 2))
    return available, p_min, p_max, q_max


@kernel
def _deliver(
    rated: Matrix,
    p_set: Floats,
    q_set: Floats,
    p_min: Floats,
    p_max: Floats,
    q_max: Floats,
    p_before: Floats,
    q_before: Floats,
    energy: Floats,
) -> tuple[Floats, Floats, Floats]:
    p, q, left = np.empty(len(energy)), np.empty(len(energy)), np.empty(len(energy))
    for i in range(len(energy)):
        lag, charging, discharging = rated[i]
        p_goal, q_goal = min(max(p_set[i], p_min[i]), p_max[i]), min(max(q_set[i], -q_max[i]), q_max[i])
        p[i] = min(max(p_goal + lag * (p_before[i] - p_goal), p_min[i]), p_max[i])
        q[i] = min(max(q_goal + lag * (q_before[i] - q_goal), -q_max[i]), q_max[i])
        left[i] = energy[i] - p[i] * (discharging if p[i] > 0 else charging)
    return p, q, left

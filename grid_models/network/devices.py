"""What the units can do at a moment, and what they deliver when asked."""

from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Flags, Floats, Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.network.fleet import Fleet


@dataclass(slots=True, eq=False)
class Conditions:
    """The data of problem (3) at one moment [p.u.]: each bus's load, and each unit's available power and limits."""

    load_p: Floats
    load_q: Floats
    available: Floats  #: the unit's target; 0 for storage
    p_min: Floats
    p_max: Floats
    q_max: Floats  #: the limit on |Q|; a unit may have a circle too (`Fleet.circle`)


class _Rated(Row):
    """A unit's data, with those that depend on the step."""

    storage: bool
    q_at_night: bool
    rating: float
    charge: float
    inverter: float
    circle: float
    tan_phi: float
    empty: float
    full: float
    charge_by_room: float  #: the charging power that would fill one unit of room within the horizon
    discharge_by_energy: float
    stored_by_charge: float  #: the energy that a unit of charging power stores in one step
    spent_by_discharge: float
    lag: float  #: the share of the way to its setpoint that is left after one step


def _rated(fleet: Fleet, step_s: float) -> Table[_Rated]:
    table, horizon_s = _Rated.table(len(fleet)), np.maximum(fleet.horizon_s, step_s)
    for name in ("storage", "q_at_night", "rating", "charge", "circle", "tan_phi"):
        table[name] = getattr(fleet, name)
    table["inverter"] = np.minimum(fleet.inverter, fleet.circle)
    table["empty"], table["full"] = fleet.min_energy, fleet.max_energy
    table["charge_by_room"] = 1 / (fleet.charge_efficiency * horizon_s)
    table["discharge_by_energy"] = fleet.discharge_efficiency / horizon_s
    table["stored_by_charge"] = fleet.storage * fleet.charge_efficiency * step_s
    table["spent_by_discharge"] = fleet.storage * step_s / fleet.discharge_efficiency
    with np.errstate(divide="ignore"):
        table["lag"] = np.exp(-step_s / fleet.response_s)
    return table


class Capability:
    """The sets ϖ of the paper, from rated data.

    PV and wind have 0 ≤ P ≤ available, and storage no more P than would empty or fill it within its horizon.

    In a box, |Q| ≤ available·tan θ, so storage has none. An inverter rating S caps P, and leaves Q what remains at
    that P. In a circle, |Q| ≤ S while the unit runs, and P has what Q leaves: P² + Q² ≤ S².
    """

    def __init__(self, fleet: Fleet, step_s: float) -> None:
        self._rated = _rated(fleet, step_s)

    def conditions(self, load_p: Floats, load_q: Floats, resource: Floats, energy: Floats, online: Flags) -> Conditions:
        """The limits, given the power that sun and wind offer, the stored energy and which units run."""
        available, p_min, p_max, q_max = _limits(self._rated, resource, energy, online)
        return Conditions(load_p, load_q, available, p_min, p_max, q_max)


class Devices:
    """The units in the field: they clip their setpoints, lag behind them, and fill and empty their batteries."""

    def __init__(self, fleet: Fleet, step_s: float, *, lags: bool = True) -> None:
        self.energy = fleet.initial_energy
        self.p, self.q = np.zeros(len(fleet)), np.zeros(len(fleet))
        self._rated = _rated(fleet, step_s)
        self._rated["lag"] *= lags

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
    rated: Table[_Rated], resource: Floats, energy: Floats, online: Flags
) -> tuple[Floats, Floats, Floats, Floats]:
    count = len(rated)
    available, p_min, p_max, q_max = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        unit = rated[i]
        if not online[i]:
            continue
        if unit.storage:
            p_min[i] = -min(unit.charge, unit.inverter, max(unit.full - energy[i], 0.0) * unit.charge_by_room)
            p_max[i] = min(unit.rating, unit.inverter, max(energy[i] - unit.empty, 0.0) * unit.discharge_by_energy)
        else:
            available[i] = min(max(resource[i], 0.0), unit.rating)
            p_max[i] = min(available[i], unit.inverter)
        if unit.circle == np.inf:
            q_max[i] = min(available[i] * unit.tan_phi, np.sqrt(unit.inverter**2 - p_max[i] ** 2))
        elif unit.storage or unit.q_at_night or available[i] > 0:
            q_max[i] = unit.circle
    return available, p_min, p_max, q_max


@inlined
def _within(p: float, q: float, p_min: float, p_max: float, q_max: float, circle: float) -> tuple[float, float]:
    """Q comes first."""
    q = min(max(q, -q_max), q_max)
    left = np.sqrt((circle - q) * (circle + q))
    return min(max(p, p_min, -left), p_max, left), q


@kernel
def _deliver(
    rated: Table[_Rated],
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
        unit = rated[i]
        p_goal, q_goal = _within(p_set[i], q_set[i], p_min[i], p_max[i], q_max[i], unit.circle)
        p_lagging, q_lagging = p_goal + unit.lag * (p_before[i] - p_goal), q_goal + unit.lag * (q_before[i] - q_goal)
        p[i], q[i] = _within(p_lagging, q_lagging, p_min[i], p_max[i], q_max[i], unit.circle)
        left[i] = energy[i] - p[i] * (unit.spent_by_discharge if p[i] > 0 else unit.stored_by_charge)
    return p, q, left

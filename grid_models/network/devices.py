"""This module models the DERs: what each unit can do at a moment, and what it delivers for a given setpoint.

`Capability` gives the limits, to the plant and to the controller's forecast. In the plant, a setpoint passes through
`SetpointShaper` and then `Devices`. Powers are in p.u., and energies in p.u. times seconds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grid_models.arrays import Flags, Floats, Ints, Matrix, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.network.fleet import Fleet

#: The default of `Conditions.q_min`, which then becomes −`q_max`.
_MIRRORED: Any = None


@dataclass(slots=True, eq=False)
class Conditions:
    """The conditions are the OPF's data at one moment [p.u.]: the loads, and the units' available power and limits."""

    load_p: Floats
    load_q: Floats
    available: Floats  #: from sun or wind; 0 for storage and loads
    p_min: Floats
    p_max: Floats
    q_max: Floats  #: a unit may have a circle too (`Fleet.circle`)
    q_min: Floats = _MIRRORED  #: −`q_max`, unless a unit's own limits differ
    #: The P of each battery and load while no limit binds, and 0 for the rest. None if it is 0 for all.
    dispatch: Floats | None = None

    def __post_init__(self) -> None:
        if self.q_min is None:
            self.q_min = -self.q_max

    @property
    def target(self) -> Floats:
        """Return the P from which a unit departs only at a cost."""
        return self.available if self.dispatch is None else self.available + self.dispatch


class _Rated(Row):
    """A row has one unit's ratings for the kernels, with the factors that follow from the length of a tick."""

    storage: bool
    is_load: bool
    q_at_night: bool
    rating: float
    charge: float
    min_draw: float
    inverter: float
    circle: float
    tan_phi: float
    max_p: float  #: of the inverter too
    inject: float
    absorb: float
    q_from: float
    full_q_from: float
    empty: float
    full: float
    charge_by_room: float  #: the charging power that would fill one unit of room within the horizon
    discharge_by_energy: float
    stored_by_charge: float  #: the energy that a unit of charging power stores in one step
    spent_by_discharge: float
    lag: float  #: the share of the way to its setpoint that is left after one step


def _rated(fleet: Fleet, step_s: float) -> Table[_Rated]:
    """Return the fleet's data as a table that the compiled kernels can read."""
    table = _Rated.table(len(fleet))
    horizon_s = np.maximum(fleet.horizon_s, step_s)
    for name in ("storage", "is_load", "q_at_night", "rating", "charge", "min_draw", "circle", "tan_phi"):
        table[name] = getattr(fleet, name)
    table["inverter"] = np.minimum(fleet.inverter, fleet.circle)
    table["max_p"] = np.minimum(table["inverter"], fleet.max_p)
    table["inject"] = fleet.inject
    table["absorb"] = fleet.absorb
    table["q_from"] = fleet.q_from
    table["full_q_from"] = fleet.full_q_from
    table["empty"] = fleet.min_energy
    table["full"] = fleet.max_energy
    table["charge_by_room"] = 1 / (fleet.charge_efficiency * horizon_s)
    table["discharge_by_energy"] = fleet.discharge_efficiency / horizon_s
    table["stored_by_charge"] = fleet.storage * fleet.charge_efficiency * step_s
    table["spent_by_discharge"] = fleet.storage * step_s / fleet.discharge_efficiency
    with np.errstate(divide="ignore"):
        table["lag"] = np.exp(-step_s / fleet.response_s)
    return table


class Capability:
    """`Capability` works out the P and Q that each unit can give at a moment: its capability set, the paper's ϖ.

    It goes by the rated data of a `fleet` and the length of a tick.

    PV and wind have 0 ≤ P ≤ available, and storage no more P than would empty or fill it within its horizon.

    In a box, |Q| ≤ available·tan θ, so storage has none. An inverter rating S caps P, and leaves Q what remains at
    that P. In a circle, |Q| ≤ S while the unit runs, and P has what Q leaves: P² + Q² ≤ S².

    A unit's own caps on P and Q hold beside these.

    A load has −demand ≤ P ≤ −min(demand, floor). It has no Q to set, since its Q follows its P by its power factor.
    """

    def __init__(self, fleet: Fleet, step_s: float) -> None:
        self._rated = _rated(fleet, step_s)
        self._is_load = fleet.is_load if fleet.is_load.any() else None

    def conditions(self, load_p: Floats, load_q: Floats, resource: Floats, energy: Floats, online: Flags) -> Conditions:
        """Return the units' limits at a moment, together with the loads.

        Args:
            load_p, load_q: each bus's load [p.u.].
            resource: what sun or wind offers each generator, and what each load unit demands [p.u.].
            energy: what each battery holds [p.u. times seconds].
            online: the units that run. The others can do nothing.
        """
        rows = _limits(self._rated, resource, energy, online)
        dispatch = None if self._is_load is None else np.where(self._is_load, rows[1], 0.0)
        return Conditions(load_p, load_q, rows[0], rows[1], rows[2], rows[3], rows[4], dispatch)


def nameplate_limits(fleet: Fleet) -> Conditions:
    """Return the limits in full sun and wind, with batteries half full and load units at their ratings."""
    halfway = (fleet.min_energy + fleet.max_energy) / 2
    no_load = np.zeros(0)
    return Capability(fleet, 1.0).conditions(no_load, no_load, fleet.rating, halfway, np.ones(len(fleet), dtype=bool))


class Devices:
    """In the plant, the units clip their setpoints, lag behind them, and fill and empty their batteries.

    The lag is of first order: in a tick, the gap to the clipped setpoint shrinks by the factor exp(−step_s /
    response_s).

    Args:
        fleet: the units.
        step_s: the length of a tick.
        lags: if False, the units reach their setpoints at once.
    """

    def __init__(self, fleet: Fleet, step_s: float, *, lags: bool = True) -> None:
        self.energy = fleet.initial_energy
        self.p = np.zeros(len(fleet))
        self.q = np.zeros(len(fleet))
        self._rated = _rated(fleet, step_s)
        self._rated["lag"] *= lags

    def deliver(self, p: Floats, q: Floats, now: Conditions) -> None:
        """Follow the setpoints `p` and `q` [p.u.] for one tick, within the limits of `now`.

        The attributes `p`, `q` and `energy` become new arrays, so earlier ones stay as they were.
        """
        self.p, self.q, self.energy = _deliver(
            self._rated, p, q, now.p_min, now.p_max, now.q_min, now.q_max, self.p, self.q, self.energy
        )

    def cut_back(self, p: Floats) -> None:
        """Give only `p` in the step that was just delivered. A battery keeps the energy that it then does not give."""
        self.energy = self.energy + (self.p - p) * self._rated["spent_by_discharge"]
        self.p = p


@kernel
def net_injection(bus: Ints, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> tuple[Floats, Floats]:
    """Return each bus's net P and Q [p.u.]: the power of the units, each at its `bus`, less the load."""
    net_p = -load_p
    net_q = -load_q
    for i in range(len(bus)):
        net_p[bus[i]] += p[i]
        net_q[bus[i]] += q[i]
    return net_p, net_q


@inlined
def _own_q(unit: _Rated, p: float) -> tuple[float, float]:
    """Return the least and the most Q that a unit's own caps allow at a P."""
    if abs(p) < unit.q_from or (p == 0 and unit.full_q_from > 0):
        return 0.0, 0.0
    share = abs(p) / unit.full_q_from if abs(p) < unit.full_q_from else 1.0
    return -share * unit.absorb, share * unit.inject


@kernel
def _limits(rated: Table[_Rated], resource: Floats, energy: Floats, online: Flags) -> Matrix:
    """Return a row for each of the units' fields of `Conditions`. A kernel returns one array much sooner than five."""
    rows = np.zeros((5, len(rated)))
    available = rows[0]
    p_min = rows[1]
    p_max = rows[2]
    q_max = rows[3]
    q_min = rows[4]
    for i in range(len(rated)):
        unit = rated[i]
        if not online[i]:
            continue
        if unit.is_load:
            demand = min(max(resource[i], 0.0), unit.rating)
            p_min[i] -= demand
            p_max[i] -= min(demand, unit.min_draw)
            continue
        if unit.storage:
            p_min[i] = -min(unit.charge, unit.max_p, max(unit.full - energy[i], 0.0) * unit.charge_by_room)
            p_max[i] = min(unit.rating, unit.max_p, max(energy[i] - unit.empty, 0.0) * unit.discharge_by_energy)
        else:
            available[i] = min(max(resource[i], 0.0), unit.rating)
            p_max[i] = min(available[i], unit.max_p)
        if unit.circle == np.inf:
            q_max[i] = min(available[i] * unit.tan_phi, np.sqrt(unit.inverter**2 - p_max[i] ** 2))
        elif unit.storage or unit.q_at_night or available[i] > 0:
            q_max[i] = unit.circle
        least_q, most_q = _own_q(unit, max(p_max[i], -p_min[i]))
        q_min[i] = max(-q_max[i], least_q)
        q_max[i] = min(q_max[i], most_q)
    return rows


@inlined
def _within(
    unit: _Rated, p: float, q: float, p_min: float, p_max: float, q_min: float, q_max: float
) -> tuple[float, float]:
    """Return P and Q clipped to a unit's limits. On the circle, reactive power has priority."""
    p = min(max(p, p_min), p_max)
    least_q, most_q = _own_q(unit, p)
    q = min(max(q, q_min, least_q), q_max, most_q)
    left = np.sqrt((unit.circle - q) * (unit.circle + q))
    return min(max(p, -left), left), q


@kernel
def _deliver(
    rated: Table[_Rated],
    p_set: Floats,
    q_set: Floats,
    p_min: Floats,
    p_max: Floats,
    q_min: Floats,
    q_max: Floats,
    p_before: Floats,
    q_before: Floats,
    energy: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's P and Q in this tick, and the energy that it holds afterwards."""
    p = np.empty(len(energy))
    q = np.empty(len(energy))
    left = np.empty(len(energy))
    for i in range(len(energy)):
        unit = rated[i]
        p_goal, q_goal = _within(unit, p_set[i], q_set[i], p_min[i], p_max[i], q_min[i], q_max[i])
        p_lagging = p_goal + unit.lag * (p_before[i] - p_goal)
        q_lagging = q_goal + unit.lag * (q_before[i] - q_goal)
        p[i], q[i] = _within(unit, p_lagging, q_lagging, p_min[i], p_max[i], q_min[i], q_max[i])
        if unit.is_load:  # it lags behind a dimming, but never behind its own demand
            p[i] = min(p[i], p_goal)
            q[i] = p[i] * unit.tan_phi
        left[i] = energy[i] - p[i] * (unit.spent_by_discharge if p[i] > 0 else unit.stored_by_charge)
    return p, q, left


class SetpointShaper:
    """Before an inverter follows a setpoint, it rounds it to its resolution and limits its ramp rate.

    Args:
        fleet: the units, with their `resolution` and `ramp_per_s`.
        step_s: the length of a tick.
    """

    def __init__(self, fleet: Fleet, step_s: float) -> None:
        self._resolution = fleet.resolution * fleet.size
        self._fastest = fleet.ramp_per_s * step_s * fleet.size
        self._fastest[np.isinf(fleet.ramp_per_s)] = np.inf
        most_q = np.where(np.isfinite(fleet.circle), fleet.circle, fleet.rating * fleet.tan_phi)
        self._lower = np.array([np.where(fleet.is_load, -fleet.rating, -fleet.charge), -most_q])
        self._upper = np.array([np.where(fleet.is_load, 0.0, fleet.rating), most_q])
        self._held = np.zeros((2, len(fleet)))

    def shaped(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Return the P and Q [p.u.] that the units follow when they are asked for `p` and `q`. Call it once a tick.

        A setpoint beyond the nameplate counts as the nameplate, so that no ramp winds up.
        """
        asked = np.array([p, q])
        rounded = (
            np.rint(np.divide(asked, self._resolution, np.zeros_like(asked), where=self._resolution > 0))
            * self._resolution
        )
        exact = (self._resolution == 0) | (asked >= self._upper) | (asked <= self._lower)
        goal = np.clip(np.where(exact, asked, rounded), self._lower, self._upper)
        self._held = np.clip(goal, self._held - self._fastest, self._held + self._fastest)
        return self._held[0], self._held[1]

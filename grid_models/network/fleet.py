"""This module describes the DERs by their nameplates. They are called *units* here, and include flexible loads.

A `Unit` is one nameplate, in kW and kWh. A `Fleet` has all of them as arrays in p.u., for the plant and the
controllers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.feeder import Feeder

#: This converts between kWh and the energies here, which are powers times seconds.
SECONDS_PER_HOUR = 3600.0
_NONE: Any = None  # the default of an array that is filled in later
#: The fields of a `Unit` that grow with its size.
_SIZES = ("rating_kw", "inverter_kva", "max_kw", "inject_kvar", "absorb_kvar", "q_from_kw", "full_q_from_kw", "min_kw")


@dataclass(frozen=True)
class Unit:
    """A `Unit` is the nameplate of one PV system, wind turbine, battery or flexible load.

    For storage, `rating_kw` is the discharging power; for a load, the most it draws. The `capability` is the shape of
    the unit's P–Q chart. In a *box*, |Q| ≤ available power·tan θ, with cos θ the `power_factor`, however far P is
    curtailed. In a *circle*, P and Q share the inverter's rating. `devices.Capability` works out both.
    """

    name: str
    type: str  #: pv, wind, storage or load
    bus: int  #: the bus's number
    rating_kw: float
    power_factor: float = 0.85  #: limits a generator's Q in a box; a load always draws at it
    inverter_kva: float = math.inf
    response_s: float = 0.0  #: the time constant with which it follows a setpoint
    charge_kw: float = 0.0
    min_kwh: float = 0.0
    max_kwh: float = 0.0
    initial_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    horizon_s: float = SECONDS_PER_HOUR  #: a battery's P is limited to what would fill or empty it in this time
    capability: str = "box"  #: or circle: P² + Q² ≤ S², where S is `inverter_kva` or else the rating
    q_at_night: bool = False  #: whether a unit with a circle can give Q while it has no sun or wind
    phases: tuple[int, ...] = ()  #: on an unbalanced feeder; by default, all that its bus has
    connection: str | None = None  #: wye or delta; by default wye, unless nothing earths the bus
    max_kw: float = math.inf  #: a cap on |P| beside the ratings
    inject_kvar: float = math.inf  #: a cap on Q beside the box or the circle
    absorb_kvar: float = math.inf  #: a cap on −Q, likewise
    q_from_kw: float = 0.0  #: below this |P| it has no Q
    full_q_from_kw: float = 0.0  #: below this |P|, the two caps on Q shrink in proportion to it
    ramp_per_s: float = math.inf  #: the fastest change of a setpoint, as a share of the rating
    resolution: float = 0.0  #: a setpoint's smallest step, likewise
    protection: str = "none"  #: or ieee1547, vde4105 or as4777
    dispatch: str = "idle"  #: what storage does while no limit binds; or reserve, self_consumption or schedule
    reserve_kwh: float | None = None  #: the energy to which a reserve returns, if not the initial one
    export_limit_kw: float = math.inf  #: the most that its site may export, net of the bus's load
    export_limit_share: float = math.inf  #: the same, as a share of the rating of the site's units
    min_kw: float = math.inf  #: the floor to which a load may be dimmed; infinite if it may not
    commanded: bool = True  #: whether it has a link; without one it ignores its setpoints

    def scaled(self, by: float) -> "Unit":
        """Return a PV unit, wind unit or load that is `by` times as large."""
        return replace(self, **{name: getattr(self, name) * by for name in _SIZES})


@dataclass(frozen=True, eq=False)
class Fleet:
    """A `Fleet` has the data of all units as arrays, with an entry for each. `Unit` describes the fields.

    Powers are in p.u., and energies in p.u. times seconds. A bus is given by its position in the feeder's arrays, and
    not by its number.
    """

    name: tuple[str, ...]
    type: tuple[str, ...]
    bus: Ints
    storage: Flags
    rating: Floats
    tan_phi: Floats  #: of `Unit.power_factor`
    inverter: Floats  #: the inverter's rated apparent power; infinite if none is stated
    response_s: Floats
    charge: Floats  #: a battery's highest charging power, and not its state of charge
    min_energy: Floats
    max_energy: Floats
    initial_energy: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    horizon_s: Floats
    circle: Floats = _NONE  #: the radius S of each unit that keeps P² + Q² ≤ S²; infinite for one that keeps a box
    q_at_night: Flags = _NONE
    max_p: Floats = _NONE
    inject: Floats = _NONE
    absorb: Floats = _NONE
    q_from: Floats = _NONE
    full_q_from: Floats = _NONE
    ramp_per_s: Floats = _NONE  #: the fastest change of a setpoint, as a share of `size`
    resolution: Floats = _NONE  #: a setpoint's smallest step, as a share of `size`
    protection: tuple[str, ...] = ()
    dispatch: tuple[str, ...] = ()
    reserve_energy: Floats = _NONE
    export_limit: Floats = _NONE  #: the limit that each unit states for its site; infinite for none
    export_limit_share: Floats = _NONE  #: the same, as a share of the rating of the site's units
    min_draw: Floats = _NONE  #: the floor to which each load may be dimmed; infinite if it may not
    commanded: Flags = _NONE  #: the units that have a link. The others ignore their setpoints

    def __post_init__(self) -> None:
        unlimited = dict.fromkeys(("circle", "max_p", "inject", "absorb", "ramp_per_s", "min_draw"), np.inf)
        unlimited |= dict.fromkeys(("export_limit", "export_limit_share"), np.inf)
        zero = dict.fromkeys(("q_from", "full_q_from", "resolution"), 0.0)
        object.__setattr__(self, "protection", self.protection or ("none",) * len(self))
        object.__setattr__(self, "dispatch", self.dispatch or ("idle",) * len(self))
        if self.reserve_energy is None:
            object.__setattr__(self, "reserve_energy", self.initial_energy)
        for name, default in (unlimited | zero | {"q_at_night": False, "commanded": True}).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self), default))

    @classmethod
    def of(cls, units: Sequence[Unit], feeder: Feeder) -> "Fleet":
        """Return the fleet of some `units` on a `feeder`, in its per-unit system."""

        def column(field: str, base: float = 1.0) -> Floats:
            return np.array([getattr(unit, field) for unit in units], dtype=float) / base

        position = feeder.positions()
        kw = feeder.base_kw
        kwh = feeder.base_kw / SECONDS_PER_HOUR
        return cls(
            name=tuple(unit.name for unit in units),
            type=tuple(unit.type for unit in units),
            bus=np.array([position[unit.bus] for unit in units], dtype=np.int64),
            storage=np.array([unit.type == "storage" for unit in units], dtype=bool),
            rating=column("rating_kw", kw),
            tan_phi=np.tan(np.arccos(column("power_factor"))),
            inverter=column("inverter_kva", kw),
            response_s=column("response_s"),
            charge=column("charge_kw", kw),
            min_energy=column("min_kwh", kwh),
            max_energy=column("max_kwh", kwh),
            initial_energy=column("initial_kwh", kwh),
            charge_efficiency=column("charge_efficiency"),
            discharge_efficiency=column("discharge_efficiency"),
            horizon_s=column("horizon_s"),
            circle=np.array([_radius_kva(unit) for unit in units], dtype=float) / kw,
            q_at_night=np.array([unit.q_at_night for unit in units], dtype=bool),
            max_p=column("max_kw", kw),
            inject=column("inject_kvar", kw),
            absorb=column("absorb_kvar", kw),
            q_from=column("q_from_kw", kw),
            full_q_from=column("full_q_from_kw", kw),
            ramp_per_s=column("ramp_per_s"),
            resolution=column("resolution"),
            protection=tuple(unit.protection for unit in units),
            dispatch=tuple(unit.dispatch for unit in units),
            reserve_energy=np.array([_reserve_kwh(unit) for unit in units], dtype=float) / kwh,
            export_limit=column("export_limit_kw", kw),
            export_limit_share=column("export_limit_share"),
            min_draw=column("min_kw", kw),
            commanded=np.array([unit.commanded for unit in units], dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.name)

    @property
    def size(self) -> Floats:
        """Return each unit's rating [p.u.].

        For a battery it is the larger of the charging and the discharging power.
        """
        return np.maximum(self.rating, self.charge)

    @cached_property
    def is_load(self) -> Flags:
        """Return which units are loads, such as chargers and heat pumps. Their P is negative."""
        return np.array([kind == "load" for kind in self.type], dtype=bool)

    @cached_property
    def is_generator(self) -> Flags:
        """Return which units are PV or wind."""
        return ~self.storage & ~self.is_load

    @property
    def dimmable(self) -> Flags:
        """Return which units are loads that a controller may dim."""
        return self.is_load & self.commanded & (self.min_draw < self.rating)

    @property
    def controllable_p(self) -> Floats:
        """Return the most that a controller can move each unit's P: its size, or what a load draws above its floor."""
        return np.where(self.is_load, np.maximum(self.rating - self.min_draw, 0.0), self.size) * self.commanded

    @property
    def q_per_p(self) -> Floats:
        """Return each load's ratio of Q to P, tan φ. It is zero for the units whose Q is a setpoint."""
        return self.tan_phi * self.is_load

    @property
    def uncontrolled_p(self) -> Floats:
        """Return the P setpoints that hold nothing back: a generator's rating, minus a load's, and 0 for a battery."""
        return np.where(self.is_load, -self.rating, self.rating * self.is_generator)

    def dispatched(self, *kinds: str) -> Flags:
        """Flag the batteries whose `dispatch` is one of these."""
        return self.storage & np.array([kind in kinds for kind in self.dispatch], dtype=bool)

    @property
    def self_acting(self) -> Flags:
        """Return the units that need no controller to move: loads, and batteries that follow a home or a schedule."""
        return self.is_load | self.dispatched("self_consumption", "schedule")

    @property
    def cycles(self) -> bool:
        """Return whether any battery charges and discharges by a rule of its own: its `dispatch` is not `idle`."""
        return bool((self.storage & ~self.dispatched("idle")).any())

    @property
    def limits_export(self) -> bool:
        """Return whether any site has an export limit."""
        return bool(np.isfinite(self.export_limit).any() or np.isfinite(self.export_limit_share).any())

    @property
    def protected(self) -> bool:
        """Return whether any unit can trip."""
        return any(standard != "none" for standard in self.protection)


def kept_energy(gained: Floats, last_given: Floats, charge_efficiency: Floats, discharge_efficiency: Floats) -> Floats:
    """Return the energy that each battery took from the feeder and still holds when a run ends.

    It is counted at the feeder's side, and so includes the loss in charging. It is 0 if the battery gained nothing.

    Args:
        gained: how much more it held when the last step began than at the start.
        last_given: the energy that it gave in that step, in the same unit; negative if it charged.
        charge_efficiency, discharge_efficiency: as shares.
    """
    spent = np.where(last_given < 0, last_given * charge_efficiency, last_given / discharge_efficiency)
    return np.maximum(gained - spent, 0.0) / charge_efficiency


def _reserve_kwh(unit: Unit) -> float:
    return unit.initial_kwh if unit.reserve_kwh is None else unit.reserve_kwh


def _radius_kva(unit: Unit) -> float:
    """Return the radius of a unit's capability circle, which is infinite if it keeps a box."""
    if unit.capability not in ("box", "circle"):
        raise ValueError(f"{unit.name}: capability must be box or circle, not {unit.capability!r}")
    if unit.capability == "box":
        return math.inf
    return unit.inverter_kva if math.isfinite(unit.inverter_kva) else max(unit.rating_kw, unit.charge_kw)

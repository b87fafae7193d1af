"""The rated data of the controlled units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.feeder import Feeder

SECONDS_PER_HOUR = 3600.0


@dataclass(frozen=True)
class Unit:
    """One unit's nameplate. For storage, `rating_kw` is the discharging power."""

    name: str
    type: str  #: pv, wind or storage
    bus: int  #: the bus's number
    rating_kw: float
    power_factor: float = 0.85
    inverter_kva: float = math.inf
    response_s: float = 0.0
    charge_kw: float = 0.0
    min_kwh: float = 0.0
    max_kwh: float = 0.0
    initial_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    horizon_s: float = SECONDS_PER_HOUR


@dataclass(frozen=True, eq=False)
class Fleet:
    """G units as arrays: powers in p.u., energies in p.u. times seconds, buses by position."""

    name: tuple[str, ...]
    type: tuple[str, ...]
    bus: Ints
    storage: Flags
    rating: Floats
    tan_phi: Floats
    inverter: Floats
    response_s: Floats
    charge: Floats
    min_energy: Floats
    max_energy: Floats
    initial_energy: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    horizon_s: Floats

    @classmethod
    def of(cls, units: Sequence[Unit], feeder: Feeder) -> "Fleet":
        """Place units on a feeder, in its per-unit system."""

        def column(field: str, base: float = 1.0) -> Floats:
            return np.array([getattr(unit, field) for unit in units], dtype=float) / base

        position, kw, kwh = feeder.positions(), feeder.base_kw, feeder.base_kw / SECONDS_PER_HOUR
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
        )

    def __len__(self) -> int:
        return len(self.name)

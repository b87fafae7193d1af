"""This module dispatches batteries while no limit binds: each idles, keeps a reserve, or follows a home or schedule.

The plant puts the result in `Conditions.dispatch`, and a controller departs from it only at a cost.
"""

import numpy as np
from scipy import sparse

from grid_models.arrays import Flags, Floats
from grid_models.network.devices import Conditions
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet
from grid_models.network.terminals import nodes_behind

#: The shortest time constant [s] with which a battery returns to its reserve.
_QUICKEST_RETURN_S = 60.0
#: The same in round trips. A battery that returned in fewer would overshoot, since its energy is known late.
_ROUND_TRIPS = 4


class BatteryDispatch:
    """`BatteryDispatch` works out the P that each battery's own rule asks for at a tick.

    Args:
        fleet: the units.
        feeder: the feeder that they are on.
        step_s: the length of a tick.
        round_trip_s: the time from a sample to the command that answers it.
    """

    def __init__(self, fleet: Fleet, feeder: Feeder, step_s: float, round_trip_s: float) -> None:
        self._fleet = fleet
        self._return_s = max(step_s, _QUICKEST_RETURN_S, _ROUND_TRIPS * round_trip_s)
        self._reserve = fleet.dispatched("reserve")
        self._scheduled = fleet.dispatched("schedule")
        self._homes = fleet.dispatched("self_consumption")
        if self._homes.any():
            # A row for each home battery, and a column for each bus or unit that is behind its meter.
            nodes = sparse.vstack([sparse.csr_array(_nodes_of(feeder, bus)[None]) for bus in fleet.bus.tolist()])
            self._buses = sparse.csr_array(nodes)[np.flatnonzero(self._homes)].astype(float)
            self._units = (self._buses @ nodes.T > 0).astype(float)
            home_size = fleet.size * self._homes
            self._part = home_size[self._homes] / np.maximum(self._units @ home_size, np.finfo(float).tiny)
            self._fixed_p = feeder.fixed_p

    def wanted(self, now: Conditions, energy: Floats, schedule: Floats, generated: Floats) -> Floats:
        """Return `Conditions.dispatch` [p.u.], with each battery's power within its limits.

        Args:
            now: the loads, and the units' limits.
            energy: what each battery holds [p.u. times seconds].
            schedule: each scheduled battery's power [p.u.].
            generated: each PV and wind unit's power [p.u.].
        """
        fleet = self._fleet
        above = energy - self._fleet.reserve_energy
        to_return = np.where(above > 0, above * fleet.discharge_efficiency, above / fleet.charge_efficiency)
        power = self._reserve * to_return / self._return_s + self._scheduled * schedule
        of_loads = now.p_min * fleet.is_load
        if self._homes.any():
            from_units = self._units @ (generated * fleet.is_generator + of_loads)
            demand = self._buses @ (now.load_p - self._fixed_p) - from_units
            power[self._homes] = self._part * demand
        return np.clip(power, now.p_min, now.p_max) * fleet.storage + of_loads


def _nodes_of(feeder: Feeder, bus: int) -> Flags:
    """Flag a unit's bus or, on an unbalanced feeder, the nodes that it is on."""
    itself = np.arange(feeder.n_buses) == bus
    return nodes_behind(feeder, itself) if feeder.terminal[bus] else itself

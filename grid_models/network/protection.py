"""This module models each inverter's over- and undervoltage protection, by IEEE 1547, VDE-AR-N 4105 or AS/NZS 4777.2.

It trips the unit, waits for a normal voltage, and ramps the unit back up. The plant calls it at each tick of a timed
run.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grid_models.arrays import Flags, Floats
from grid_models.network.devices import Conditions
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet
from grid_models.network.terminals import nodes_behind

#: The length of the moving mean [s]: the standards' ten minutes.
_MEAN_S = 600.0
#: The moving mean is kept in at most about so many parts, so that short steps take no more memory.
_MEAN_PARTS = 200
#: Times closer than this [s] count as the same. It is above the round-off in a sum of steps.
_SAME_TIME_S = 1e-7

#: The voltage to neutral [V] of low-voltage networks in Europe and Australia.
NOMINAL_V = 230.0
#: The standards whose settings are in volts. They are kept here in p.u. of `NOMINAL_V`.
IN_VOLTS = ("vde4105", "as4777")
#: The share by which a base voltage may differ from that. Such networks are modelled at 380 to 440 V between phases.
_SAME_SYSTEM = 0.12


class Stage(NamedTuple):
    """A relay's stage trips once the voltage has been past `pu` for `after_s`."""

    pu: float
    after_s: float


class Standard(NamedTuple):
    """An interconnection standard sets the voltages and times at which a unit trips and reconnects."""

    over: tuple[Stage, Stage]
    under: tuple[Stage, Stage]
    mean_pu: float  #: it also trips when the mean over ten minutes is above this
    back_from_pu: float
    back_to_pu: float
    back_after_s: float  #: how long the voltage must stay between those two before the unit reconnects
    ramp_s: float  #: from no power to the rating, once it is back


#: These stages never trip. They fill the places that a standard leaves unused.
_NEVER_OVER = Stage(math.inf, 0.0)
_NEVER_UNDER = Stage(-math.inf, 0.0)

#: docs/field.md gives the source of each.
STANDARDS = {
    "none": Standard((_NEVER_OVER, _NEVER_OVER), (_NEVER_UNDER, _NEVER_UNDER), math.inf, 0.0, 0.0, 0.0, 1.0),
    "ieee1547": Standard(
        over=(Stage(1.10, 13.0), Stage(1.20, 0.16)),
        under=(Stage(0.88, 21.0), Stage(0.50, 2.0)),
        mean_pu=math.inf,
        back_from_pu=0.917,
        back_to_pu=1.05,
        back_after_s=300.0,
        ramp_s=300.0,
    ),
    "vde4105": Standard(
        over=(Stage(1.25, 0.1), _NEVER_OVER),
        under=(Stage(0.80, 3.0), Stage(0.45, 0.3)),
        mean_pu=1.10,
        back_from_pu=0.85,
        back_to_pu=1.10,
        back_after_s=60.0,
        ramp_s=600.0,
    ),
    "as4777": Standard(
        over=(Stage(265 / 230, 1.0), Stage(275 / 230, 0.2)),
        under=(Stage(180 / 230, 10.0), Stage(70 / 230, 1.0)),
        mean_pu=258 / 230,
        back_from_pu=205 / 230,
        back_to_pu=253 / 230,
        back_after_s=60.0,
        ramp_s=360.0,
    ),
}


def base_volts(feeder: Feeder) -> Floats:
    """Return each bus's base voltage to neutral [V]."""
    return 1000 * feeder.bus_kv / math.sqrt(3)


def is_nominally_230_v(volts: Floats) -> Flags:
    """Flag the base voltages to neutral [V] that stand for a 230 V network."""
    return abs(volts / NOMINAL_V - 1) < _SAME_SYSTEM


class Protection:
    """`Protection` runs the voltage relays of all the units of a `fleet` on a `feeder`, in ticks of `step_s`.

    A voltage lasts for its tick, and the relay acts from the next. Of several phases, the worst counts.

    A standard in volts reads volts, whatever base the feeder's model has. On another voltage level, the inverter is
    taken to be behind a transformer of its own that gives it 230 V at 1 p.u.
    """

    def __init__(self, fleet: Fleet, feeder: Feeder, step_s: float) -> None:
        standards = [STANDARDS[name] for name in fleet.protection]
        self._set = Standard._make(np.array(column) for column in zip(*standards, strict=True))
        self._over_pu, self._over_s = np.transpose(self._set.over)  # each with a row for a stage
        self._under_pu, self._under_s = np.transpose(self._set.under)
        self._size = fleet.size
        self._step_s = step_s
        nodes = [_nodes(feeder, bus) for bus in fleet.bus.tolist()]
        self._nodes = np.concatenate(nodes)
        self._starts = np.cumsum([0, *map(len, nodes[:-1])])
        volts = base_volts(feeder)[self._nodes]
        in_volts = np.repeat(np.isin(fleet.protection, IN_VOLTS), list(map(len, nodes))) & is_nominally_230_v(volts)
        self._to_own_pu = np.where(in_volts, volts / NOMINAL_V, 1.0)
        self._above_s, self._below_s = np.zeros((2, 2, len(fleet)))
        self._normal_s = np.zeros(len(fleet))
        self._back_for_s = np.full(len(fleet), np.inf)
        self._mean = _MovingMean(len(self._nodes), step_s) if np.isfinite(self._set.mean_pu).any() else None
        self.tripped: Flags = np.zeros(len(fleet), dtype=bool)  #: replaced at each tick, and never changed

    def restricted(self, now: Conditions) -> Conditions:
        """Return the units' limits under trips and ramps. The available power stays, so that it counts as lost."""
        ramping = self._back_for_s < self._set.ramp_s
        if not (self.tripped.any() or ramping.any()):
            return now
        on = ~self.tripped
        most = np.where(on, np.where(ramping, self._size * self._back_for_s / self._set.ramp_s, np.inf), 0.0)
        p_min = np.maximum(now.p_min, -most)
        p_max = np.minimum(now.p_max, most)
        return replace(now, p_min=p_min, p_max=p_max, q_min=now.q_min * on, q_max=now.q_max * on)

    def watch(self, voltage: Floats, running: Flags) -> None:
        """Take a tick's bus voltages [p.u.], and trip or reconnect units. One that is not `running` cannot trip."""
        own = voltage[self._nodes] * self._to_own_pu
        limits = self._set
        step_s = self._step_s
        highest = np.maximum.reduceat(own, self._starts)
        lowest = np.minimum.reduceat(own, self._starts)
        above = (highest > self._over_pu) & running
        below = (lowest < self._under_pu) & running
        self._above_s = (self._above_s + step_s) * above
        self._below_s = (self._below_s + step_s) * below
        due = above & (self._above_s > self._over_s - _SAME_TIME_S)
        due |= below & (self._below_s > self._under_s - _SAME_TIME_S)
        trips = due.any(axis=0)
        normal = (lowest >= limits.back_from_pu) & (highest <= limits.back_to_pu)
        if self._mean:
            high_mean = np.maximum.reduceat(self._mean.after(np.nan_to_num(own)), self._starts) > limits.mean_pu
            trips = trips | high_mean & running
            normal = normal & ~high_mean
        self._normal_s = (self._normal_s + step_s) * (normal & self.tripped)
        returns = self.tripped & (self._normal_s > limits.back_after_s - _SAME_TIME_S)
        self._back_for_s = np.where(returns, 0.0, self._back_for_s) + step_s
        self.tripped = self.tripped & ~returns | trips


def _nodes(feeder: Feeder, bus: int) -> np.ndarray:
    """Return the buses whose voltages the relay of a unit at this bus reads."""
    if not feeder.terminal[bus]:
        return np.array([bus])
    nodes = np.flatnonzero(nodes_behind(feeder, np.arange(feeder.n_buses) == bus))
    return nodes if len(nodes) else np.array([bus])


class _MovingMean:
    """The relays average some voltages over the last ten minutes. Before the run, those count as nominal."""

    def __init__(self, count: int, step_s: float) -> None:
        self._ticks_a_part = max(1, round(_MEAN_S / _MEAN_PARTS / step_s))
        self._parts = np.ones((max(1, round(_MEAN_S / (self._ticks_a_part * step_s))), count))
        self._ticks = 0
        self._sum = np.zeros(count)
        self._mean = np.ones(count)

    def after(self, voltage: Floats) -> Floats:
        """Take a tick's voltages [p.u.], and return the means."""
        self._ticks = self._ticks + 1
        self._sum = self._sum + voltage
        part, within = divmod(self._ticks, self._ticks_a_part)
        if within == 0:
            self._parts[part % len(self._parts)] = self._sum / self._ticks_a_part
            self._sum = np.zeros(len(voltage))
            self._mean = self._parts.mean(axis=0)
        return self._mean

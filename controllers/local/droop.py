"""The local droop of IEEE 1547: each inverter follows volt-var and volt-watt curves at its own voltage.

It is a baseline for the optimising controllers, and the fallback of units that have lost their link. Each output
follows its curve through a first-order filter, which covers the share 1 − 0.1^(period / response time) of the way in a
period.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controllers import parameters
from controllers.protocol import Measurement, Observation, Setup, signed
from grid_models.arrays import Flags, Floats, Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.choice import tangent_model
from grid_models.linear.model import LinearModel
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.topology import Topology, state_key

#: The longest period [s] over which holding one voltage reading can be as good as reading it all the time.
_SHORT_S = 1.0
#: The loop gain must then be below this too: the share of a voltage change that the units' answer undoes in a period.
_GENTLE = 0.5

#: The most Newton steps in the search for the voltages at a period's end. It only bounds a search that fails.
_MOST_STEPS = 50
#: The line search gives up at this share of a Newton step, which is ten halvings.
_LEAST_SHARE = 1e-3
#: The width [p.u.] that a vertical piece of a curve is given, so that its slope is finite.
_NARROWEST = 1e-6
#: A settled row that begins with each unit this close to its curves, as a share of its size, is solved already.
_ON_THE_CURVES = 1e-6


class DroopCurves(NamedTuple):
    """The corners of volt-var and of volt-watt [p.u.], and the share of the way to them that a period covers."""

    var_full_below: float
    var_zero_from: float
    var_zero_to: float
    var_full_above: float
    watt_full_to: float
    watt_zero_from: float
    p_gain: float
    q_gain: float


class DroopInverter(Row):
    """A unit's data, and its filters' outputs: the cap on P, and Q."""

    rating: float
    p_range: float  #: how far volt-watt can lower the cap on P
    most_supplied: float  #: the heights of volt-var, at low and at high voltage
    most_absorbed: float
    circle: float
    p: float
    q: float
    held: bool  #: under someone else's command, so that its outputs stay


class DroopController:
    """Volt-var and volt-watt from each unit's own voltage, with the category B defaults of IEEE 1547-2018.

    A real inverter follows its curves all the time. Over a long period its answer changes the voltage that it answers,
    so the step is then taken at the voltage that the period will end with. The rated network serves to find that
    voltage. It is a means of integration: the steady state is that of the curves on the measured voltages.

    Args:
        volt_var_pu: Q falls from `volt_var_share` of the nameplate at the first voltage to 0 at the second, and from
            0 at the third to minus that share at the fourth.
        volt_var_share: one share for both sides, or a pair: the share that is supplied, and the one that is absorbed.
        volt_watt_pu: the cap on P falls from the rating, or the inverter's if that is less, at the first voltage
            to the share `volt_watt_floor` of that at the second.
        volt_var_response_s, volt_watt_response_s: open-loop times to 90% of a step.

    Storage is left to itself, and loads draw all that they want.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        volt_var_pu: Sequence[float] = (0.92, 0.98, 1.02, 1.08),
        volt_var_share: float | Sequence[float] = 0.44,
        volt_var_response_s: float = 5.0,
        volt_watt_pu: Sequence[float] = (1.06, 1.10),
        volt_watt_response_s: float = 10.0,
        volt_watt_floor: float = 0.0,
    ) -> None:
        fleet = setup.fleet
        self._setup = setup
        self.bus = setup.fleet.bus
        self._period_s = np.inf if setup.settle else setup.period_s
        p_gain = 1 - 0.1 ** (self._period_s / volt_watt_response_s)
        q_gain = 1 - 0.1 ** (self._period_s / volt_var_response_s)
        self.curves = DroopCurves._make(map(float, (*volt_var_pu, *volt_watt_pu, p_gain, q_gain)))
        units = DroopInverter.table(len(fleet))
        self.units = units
        nameplate = np.where(np.isfinite(fleet.inverter), fleet.inverter, fleet.rating)
        units["rating"] = np.minimum(fleet.rating, nameplate) * fleet.is_generator
        units["p"] = units["rating"] * (not fleet.protected)  # or the leap to full power at the start could trip it
        units["p_range"] = (1 - volt_watt_floor) * units["rating"]
        supplied, absorbed = np.broadcast_to(volt_var_share, 2)
        units["most_supplied"] = supplied * nameplate * fleet.is_generator
        units["most_absorbed"] = absorbed * nameplate * fleet.is_generator
        units["circle"] = fleet.circle
        self._uncontrolled_p = fleet.uncontrolled_p
        self._switch_states = b""
        self._left_alone = np.append(fleet.self_acting, fleet.is_load)  # for each P, and then each Q
        self._solved_within = np.tile(_ON_THE_CURVES * fleet.size, 2) if setup.settle else 0.0

    @signed
    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        """Advance each inverter's filters by one period, and return the P and Q setpoints [p.u.]."""
        if (sample := observation.measurement) is not None:
            if state_key(observation.closed, observation.taps) != self._switch_states:
                self._switch(observation.closed, observation.taps)
            if not self._reading_holds:
                negligible = self._solved_within if observation.round == 0 else 0.0
                return self.follow(self._end_voltage(sample, observation.ahead, negligible))
            return self.follow(sample.voltage)
        return self._setpoints()

    def follow(self, voltage: Floats) -> tuple[Floats, Floats]:
        """Advance the filters by one period at these bus voltages, and return the P and Q setpoints [p.u.]."""
        _follow(self.curves, self.units, self.bus, voltage)
        return self._setpoints()

    def _setpoints(self) -> tuple[Floats, Floats]:
        return np.where(self._setup.fleet.is_load, self._uncontrolled_p, self.units["p"]), self.units["q"].copy()

    def take_over(self, units: Flags, running_on: Flags, p: Floats, q: Floats) -> None:
        """Act for some units only from now on, as their fallback.

        Args:
            units: the units to act for. The others stand at `p` and `q`.
            running_on: those of them whose filters keep their state. The rest start from `p` and `q`.
            p, q: what each unit last delivered [p.u.].
        """
        self.units["held"] = ~units
        self._left_alone = np.append(self._setup.fleet.self_acting & units, self._setup.fleet.is_load)
        self.units["p"] = np.where(running_on, self.units["p"], p)
        self.units["q"] = np.where(running_on, self.units["q"], q)

    def _switch(self, closed: Flags, taps: Floats | None) -> None:
        """Take on new switch states or taps, and decide whether a step may need the linear model."""
        self._closed = np.array(closed, dtype=bool)
        self._taps = taps
        self._switch_states = state_key(closed, taps)
        vars(self).pop("model", None)
        self._reading_holds = self._period_s <= _SHORT_S and self._loop_gain() < _GENTLE

    @cached_property
    def model(self) -> LinearModel:
        """The linear model at the present switch states and taps. It is built when a step first needs it."""
        return tangent_model(Topology(self._setup.feeder.at_taps(self._taps), self._closed)).with_terminals()

    def _loop_gain(self) -> float:
        """Return the most that the units' answer in one period moves a voltage, per p.u. of change that they read."""
        curves = self.curves
        units = self.units
        var_width = min(curves.var_zero_from - curves.var_full_below, curves.var_full_above - curves.var_zero_to)
        steepest_p = curves.p_gain * units["p_range"] / max(curves.watt_zero_from - curves.watt_full_to, _NARROWEST)
        highest_q = np.maximum(units["most_supplied"], units["most_absorbed"])
        steepest_q = curves.q_gain * highest_q / max(var_width, _NARROWEST)
        return float(abs(self.model.rise(self.bus, np.append(steepest_p, steepest_q))).max())

    def _end_voltage(self, sample: Measurement, ahead: Conditions, negligible: Floats | float) -> Floats:
        """Return the bus voltages [p.u.] at the period's end, as an implicit integration step needs them.

        It solves V = V₀ + D·Δu(V) by Newton's method with a line search. V₀ is the voltage if no unit moved, D is the
        sensitivity matrix, and Δu(V) is how far the units' P and Q move in a period at V. If no such move at the
        measured voltages is more than `negligible` [p.u.], those are returned.
        """
        bus = self.bus
        limits = (ahead.p_max, ahead.q_min, ahead.q_max)
        voltage = np.where(np.isnan(sample.voltage), 1.0, sample.voltage)
        unmoved = voltage
        delivered = np.concatenate([sample.p, sample.q])

        def moves(voltage: Floats) -> tuple[Floats, Floats]:
            u, slopes = deliveries(self.curves, self.units, bus, voltage, *limits)
            return (u - delivered) * ~self._left_alone, slopes

        def answer(voltage: Floats) -> tuple[Floats, Floats, float]:
            u, slopes = moves(voltage)
            gap = (unmoved + model.rise(bus, u) - voltage)[bus]
            return u, slopes, math.sqrt(gap.dot(gap))

        loads_stay = _same(sample.load_p, ahead.load_p) and _same(sample.load_q, ahead.load_q)
        if loads_stay and not np.count_nonzero(abs(moves(voltage)[0]) > negligible):
            return voltage
        model = self.model
        twice = np.concatenate([bus, bus])
        p, q = net_injection(bus, sample.p, sample.q, sample.load_p, sample.load_q)
        model.follow(p, q, (sample.load_p, sample.load_q))
        if not loads_stay:
            unmoved = model.moved(voltage, ahead.load_p, ahead.load_q, sample.load_p, sample.load_q)

        u, slopes, mismatch = answer(voltage)
        for _ in range(_MOST_STEPS):
            if mismatch < parameters.NEGLIGIBLE:
                break
            if_unmoved = u + slopes * (unmoved - voltage)[twice]
            step = unmoved + model.balance(bus, if_unmoved, slopes) - voltage
            share = 1.0
            before = mismatch
            u, slopes, mismatch = answer(voltage + step)
            while mismatch >= before and share > _LEAST_SHARE:
                share /= 2
                u, slopes, mismatch = answer(voltage + share * step)
            voltage = voltage + share * step
        return voltage


def _same(one: Floats, other: Floats) -> bool:
    return one is other or np.array_equal(one, other)


@inlined
def _ramp(voltage: float, start: float, stop: float) -> tuple[float, float]:
    """Return a ramp that rises from 0 at `start` to 1 at `stop`, and its slope, at a voltage."""
    width = max(stop - start, _NARROWEST)
    share = (voltage - start) / width
    return (share, 1 / width) if 0 < share < 1 else (min(max(share, 0.0), 1.0), 0.0)


@inlined
def _after_period(curves: DroopCurves, unit: DroopInverter, voltage: float) -> tuple[float, float, float, float]:
    """Return the filters' P and Q after a period at this voltage, and their derivatives by it."""
    if unit.held:
        return unit.p, unit.q, 0.0, 0.0
    watt, watt_slope = _ramp(voltage, curves.watt_full_to, curves.watt_zero_from)
    low, low_slope = _ramp(voltage, curves.var_full_below, curves.var_zero_from)
    high, high_slope = _ramp(voltage, curves.var_zero_to, curves.var_full_above)
    p = unit.p + curves.p_gain * (unit.rating - unit.p_range * watt - unit.p)
    q = unit.q + curves.q_gain * (unit.most_supplied * (1 - low) - unit.most_absorbed * high - unit.q)
    p_slope = -curves.p_gain * unit.p_range * watt_slope
    q_slope = -curves.q_gain * (unit.most_supplied * low_slope + unit.most_absorbed * high_slope)
    return p, q, p_slope, q_slope


@kernel
def _follow(curves: DroopCurves, units: Table[DroopInverter], bus: Ints, voltage: Floats) -> None:
    """Advance each unit's filters by a period at its bus's voltage. No reading counts as 1 p.u."""
    for i in range(len(units)):
        own = 1.0 if np.isnan(voltage[bus[i]]) else voltage[bus[i]]
        units[i].p, units[i].q, _, _ = _after_period(curves, units[i], own)


@kernel
def deliveries(
    curves: DroopCurves,
    units: Table[DroopInverter],
    bus: Ints,
    voltage: Floats,
    p_max: Floats,
    q_min: Floats,
    q_max: Floats,
) -> tuple[Floats, Floats]:
    """Return the P and then Q that the units would deliver after a period at these voltages, and their slopes."""
    count = len(units)
    u = np.empty(2 * count)
    slopes = np.empty(2 * count)
    for i in range(count):
        p, q, p_slope, q_slope = _after_period(curves, units[i], voltage[bus[i]])
        if not q_min[i] <= q <= q_max[i]:
            q = min(max(q, q_min[i]), q_max[i])
            q_slope = 0.0
        if p > p_max[i]:
            p = p_max[i]
            p_slope = 0.0
        if p * p + q * q > units[i].circle ** 2:  # Q comes first
            p = np.sqrt(units[i].circle ** 2 - q * q)
            p_slope = -q * q_slope / p if p > 0 else 0.0
        u[i] = p
        u[count + i] = q
        slopes[i] = p_slope
        slopes[count + i] = q_slope
    return u, slopes

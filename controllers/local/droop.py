"""The local droop of IEEE 1547: each inverter answers its own voltage, with no model and no link."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controllers.protocol import Measurement, Observation, Setup, signed
from grid_models.arrays import Flags, Floats, Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.choice import tangent_model
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.topology import Topology, state_key

# Holding a voltage reading for a whole period is as good as reading it all the time, if the period is this short
_SHORT_S = 1.0
_GENTLE = 0.5  # and a unit's answer moves the voltage by less than this share of what it answered.

_BALANCED_PU, _MOST_STEPS, _LEAST_SHARE = 1e-9, 50, 1e-3  # the search for the voltages at a period's end
_NARROWEST = 1e-6  # the width [p.u.] that a vertical piece of a curve is given


class _Curves(NamedTuple):
    """The corners of volt-var and of volt-watt [p.u.], and the share of the way to them that a period covers."""

    var_full_below: float
    var_zero_from: float
    var_zero_to: float
    var_full_above: float
    watt_full_to: float
    watt_zero_from: float
    p_gain: float
    q_gain: float


class _Inverter(Row):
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
        fleet, self._setup, self._bus = setup.fleet, setup, setup.fleet.bus
        self._period_s = np.inf if setup.settle else setup.period_s
        p_gain, q_gain = (
            1 - 0.1 ** (self._period_s / time_s) for time_s in (volt_watt_response_s, volt_var_response_s)
        )
        self._curves = _Curves._make(map(float, (*volt_var_pu, *volt_watt_pu, p_gain, q_gain)))
        self._units = units = _Inverter.table(len(fleet))
        nameplate = np.where(np.isfinite(fleet.inverter), fleet.inverter, fleet.rating)
        units["rating"] = np.minimum(fleet.rating, nameplate) * fleet.is_generator
        units["p"] = units["rating"] * (not fleet.protected)  # or the leap to full power at the start could trip it
        units["p_range"] = (1 - volt_watt_floor) * units["rating"]
        supplied, absorbed = np.broadcast_to(volt_var_share, 2)
        units["most_supplied"] = supplied * nameplate * fleet.is_generator
        units["most_absorbed"] = absorbed * nameplate * fleet.is_generator
        units["circle"] = fleet.circle
        self._uncontrolled_p = fleet.uncontrolled_p
        self._switch_states, self._self_acting = b"", fleet.self_acting

    @signed
    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        if (sample := observation.measurement) is not None:
            if state_key(observation.closed, observation.taps) != self._switch_states:
                self._switch(observation.closed, observation.taps)
            voltage = sample.voltage if self._reading_holds else self._end_voltage(sample, observation.ahead)
            _follow(self._curves, self._units, self._bus, voltage)
        return np.where(self._setup.fleet.is_load, self._uncontrolled_p, self._units["p"]), self._units["q"].copy()

    def take_over(self, units: Flags, running_on: Flags, p: Floats, q: Floats) -> None:
        """From now on, act for these units alone. Those not `running_on` stand at `p` and `q`, or start from there."""
        self._units["held"] = ~units
        self._units["p"] = np.where(running_on, self._units["p"], p)
        self._units["q"] = np.where(running_on, self._units["q"], q)

    def _switch(self, closed: Flags, taps: Floats | None) -> None:
        topology = Topology(self._setup.feeder.at_taps(taps), np.array(closed, dtype=bool))
        self._switch_states, self.model = state_key(closed, taps), tangent_model(topology).with_terminals()
        self._reading_holds = self._period_s <= _SHORT_S and self._loop_gain() < _GENTLE

    def _loop_gain(self) -> float:
        curves, units = self._curves, self._units
        var_width = min(curves.var_zero_from - curves.var_full_below, curves.var_full_above - curves.var_zero_to)
        steepest_p = curves.p_gain * units["p_range"] / max(curves.watt_zero_from - curves.watt_full_to, _NARROWEST)
        highest_q = np.maximum(units["most_supplied"], units["most_absorbed"])
        steepest_q = curves.q_gain * highest_q / max(var_width, _NARROWEST)
        return float(abs(self.model.rise(self._bus, np.append(steepest_p, steepest_q))).max())

    def _end_voltage(self, sample: Measurement, ahead: Conditions) -> Floats:
        """Solve V = unmoved + D·(how far the units move at V), by Newton's method with a line search."""
        model, bus, limits = self.model, self._bus, (ahead.p_max, ahead.q_min, ahead.q_max)
        unmoved = voltage = np.where(np.isnan(sample.voltage), 1.0, sample.voltage)
        delivered, twice = np.concatenate([sample.p, sample.q]), np.concatenate([bus, bus])
        left_alone = np.append(self._self_acting & ~self._units["held"], self._setup.fleet.is_load)

        def moves(voltage: Floats) -> tuple[Floats, Floats]:
            u, slopes = _deliveries(self._curves, self._units, bus, voltage, *limits)
            return (u - delivered) * ~left_alone, slopes

        def answer(voltage: Floats) -> tuple[Floats, Floats, float]:
            u, slopes = moves(voltage)
            gap = (unmoved + model.rise(bus, u) - voltage)[bus]
            return u, slopes, math.sqrt(gap.dot(gap))

        loads_stay = _same(sample.load_p, ahead.load_p) and _same(sample.load_q, ahead.load_q)
        if loads_stay and not np.count_nonzero(moves(voltage)[0]):
            return voltage
        p, q = net_injection(bus, sample.p, sample.q, sample.load_p, sample.load_q)
        model.follow(p, q, (sample.load_p, sample.load_q))
        if not loads_stay:
            unmoved = model.moved(voltage, ahead.load_p, ahead.load_q, sample.load_p, sample.load_q)

        u, slopes, mismatch = answer(voltage)
        for _ in range(_MOST_STEPS):
            if mismatch < _BALANCED_PU:
                break
            if_unmoved = u + slopes * (unmoved - voltage)[twice]
            step, share, before = unmoved + model.balance(bus, if_unmoved, slopes) - voltage, 1.0, mismatch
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
    """From 0 at `start` to 1 at `stop`; and its slope."""
    width = max(stop - start, _NARROWEST)
    share = (voltage - start) / width
    return (share, 1 / width) if 0 < share < 1 else (min(max(share, 0.0), 1.0), 0.0)


@inlined
def _after_period(curves: _Curves, unit: _Inverter, voltage: float) -> tuple[float, float, float, float]:
    """The filters' P and Q after a period at this voltage, and their slopes by it."""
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
def _follow(curves: _Curves, units: Table[_Inverter], bus: Ints, voltage: Floats) -> None:
    for i in range(len(units)):
        own = 1.0 if np.isnan(voltage[bus[i]]) else voltage[bus[i]]
        units[i].p, units[i].q, _, _ = _after_period(curves, units[i], own)


@kernel
def _deliveries(
    curves: _Curves, units: Table[_Inverter], bus: Ints, voltage: Floats, p_max: Floats, q_min: Floats, q_max: Floats
) -> tuple[Floats, Floats]:
    """The u that the devices would deliver after a period at these voltages, and its slopes by them."""
    count = len(units)
    u, slopes = np.empty(2 * count), np.empty(2 * count)
    for i in range(count):
        p, q, p_slope, q_slope = _after_period(curves, units[i], voltage[bus[i]])
        if not q_min[i] <= q <= q_max[i]:
            q, q_slope = min(max(q, q_min[i]), q_max[i]), 0.0
        if p > p_max[i]:
            p, p_slope = p_max[i], 0.0
        if p * p + q * q > units[i].circle ** 2:  # Q comes first
            p = np.sqrt(units[i].circle ** 2 - q * q)
            p_slope = -q * q_slope / p if p > 0 else 0.0
        u[i], u[count + i], slopes[i], slopes[count + i] = p, q, p_slope, q_slope
    return u, slopes

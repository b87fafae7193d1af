"""This module says which values an inverter's control points accept, and turns them into P and Q setpoints.

Clients command through SunSpec's models 123 (immediate controls), 124 (storage) and 704 (IEEE 1547 controls). Their
points come in groups, here called *functions*, such as the limit on active power. A function has a switch that enables
it, a revert timer that acts when the client falls silent, and in the two older models a ramp time.

`SunSpecInverter` passes each write to `InverterControls`, and asks it for the setpoints once a control period.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple

from cosim.fieldbus.registers import RegisterMap

# The least and the most that a kind of point accepts.
_ON_OFF = (0, 1)
_PERCENT = (0, 100)
_SIGNED_PERCENT = (-100, 100)
_NEGATIVE_PERCENT = (-100, 0)
_SECONDS = (0, math.inf)

# The bits of 124.StorCtl_Mod.
_LIMITS_CHARGING = 1
_LIMITS_DISCHARGING = 2
# Values of model 704's enumerations.
_REACTIVE_PRIORITY = 1  # of VarSetPri: on the capability circle, P gives way to Q
_SET_IN_VARS = 4  # of VarSetMod; the modes before it are percentages
_UNDER_EXCITED = 1  # of a power factor's Ext: the inverter absorbs reactive power

#: The point of model 123 that holds the percentage, in the modes 1 to 3 of VArPct_Mod.
_VAR_PERCENT_POINTS = ("123.VArWMaxPct", "123.VArMaxPct", "123.VArAvalPct")

Axis = Literal["p", "q"]


class InverterRatings(NamedTuple):
    """An inverter's nameplate is given in W, var and VA. No rating is negative."""

    w: float  #: for a battery, when discharging; for a load, the most that it draws
    charge_w: float
    va: float
    inject_var: float
    absorb_var: float
    storage: bool
    is_load: bool


class OperatingRange(NamedTuple):
    """The range is the P [W] and Q [var] that an inverter can give at present, as far as the run has told it."""

    least_w: float
    most_w: float
    least_var: float
    most_var: float


class _ControlFunction(NamedTuple):
    """A function is a group of points that are commanded together. A write to any restarts its revert timer."""

    switch: str  #: the point that is 0 while the function is disabled
    ranges: Mapping[str, tuple[float, float]]  #: each point that a client may change, with what it accepts
    timer: str  #: the point that holds the revert time [s], of which 0 is never
    reverts_to: Mapping[str, str | float]  #: the value that each point then takes, or the point that holds that value
    remaining: str | None = None  #: the point that shows the time that is left [s]
    ramp: tuple[Axis, str] | None = None  #: the setpoint that it ramps, and the point that holds the ramp time [s]


class _SetpointRamp(NamedTuple):
    """A ramp takes a setpoint in a straight line to its target, which may itself move meanwhile."""

    start: float  #: [W or var]
    began_s: float
    duration_s: float

    def value(self, target: float, now_s: float) -> float:
        """Return the setpoint [W or var] at a time, given its present target."""
        elapsed_s = now_s - self.began_s
        if elapsed_s >= self.duration_s:
            return target
        return self.start + (target - self.start) * elapsed_s / self.duration_s


def _older_function(
    prefix: str, switch: str, values: Mapping[str, tuple[float, float]], axis: Axis
) -> _ControlFunction:
    """Return a function of model 123 or 124. When its timer runs out, it is disabled.

    `WinTms` lets a device wait for a random time up to that long before it acts. These inverters never wait.
    """
    ranges = {switch: _ON_OFF, **values, f"{prefix}_WinTms": _SECONDS, f"{prefix}_RmpTms": _SECONDS}
    return _ControlFunction(switch, ranges, f"{prefix}_RvrtTms", {switch: 0}, ramp=(axis, f"{prefix}_RmpTms"))


def _function_of_704(name: str, values: Mapping[str, tuple[float, float]], modes: int = 0) -> _ControlFunction:
    """Return a function of model 704. When its timer runs out, each point takes the value of its `Rvrt` twin."""
    ranges = {}
    reverts_to = {}
    for point, accepted in {f"{name}Ena": _ON_OFF, **values}.items():
        group, dot, member = point.partition(".")  # the twin of PFWInj.PF is PFWInjRvrt.PF
        twin = f"704.{group}Rvrt{dot}{member}"
        ranges[f"704.{point}"] = accepted
        ranges[twin] = accepted
        reverts_to[f"704.{point}"] = twin
    if modes:
        ranges[f"704.{name}Mod"] = (0, modes - 1)
    return _ControlFunction(f"704.{name}Ena", ranges, f"704.{name}RvrtTms", reverts_to, f"704.{name}RvrtRem")


def _control_functions(ratings: InverterRatings, points: RegisterMap) -> list[_ControlFunction]:
    """Return all that an inverter has. `points` must hold its ratings already."""

    def accepted(rating: float, published: str) -> int:
        """A published rating may have been rounded up, and a client that clips to it must not be refused."""
        return math.ceil(max(rating, points[published]))

    watts = (-accepted(ratings.charge_w, "702.WChaRteMaxRtg"), accepted(ratings.w, "702.WMaxRtg"))
    set_percent = _SIGNED_PERCENT if ratings.storage else _PERCENT
    if ratings.is_load:
        watts = (watts[0], 0)
        set_percent = _NEGATIVE_PERCENT
    reactive = (-accepted(ratings.absorb_var, "702.VarMaxAbsRtg"), accepted(ratings.inject_var, "702.VarMaxInjRtg"))
    var_percent = {**dict.fromkeys(_VAR_PERCENT_POINTS, _SIGNED_PERCENT), "123.VArPct_Mod": (0, 3)}
    connection = {"123.Conn": _ON_OFF, "123.Conn_WinTms": _SECONDS}
    functions = [
        _ControlFunction("123.Conn_RvrtTms", connection, "123.Conn_RvrtTms", {"123.Conn": 1}),  # it has no switch
        _older_function("123.WMaxLimPct", "123.WMaxLim_Ena", {"123.WMaxLimPct": _PERCENT}, "p"),
        _older_function("123.OutPFSet", "123.OutPFSet_Ena", {"123.OutPFSet": (-1, 1)}, "q"),
        _older_function("123.VArPct", "123.VArPct_Ena", var_percent, "q"),
        _function_of_704("PFWInj", {"PFWInj.PF": (0, 1), "PFWInj.Ext": _ON_OFF}),
        _function_of_704("PFWAbs", {"PFWAbs.PF": (0, 1), "PFWAbs.Ext": _ON_OFF}),
        _function_of_704("WMaxLimPct", {"WMaxLimPct": _PERCENT}),
        _function_of_704("WSet", {"WSet": watts, "WSetPct": set_percent}, modes=2),
        _function_of_704("VarSet", {"VarSet": reactive, "VarSetPct": _SIGNED_PERCENT}, modes=5),
    ]
    if ratings.storage:
        rates = {"124.StorCtl_Mod": (0, 3), "124.OutWRte": _SIGNED_PERCENT, "124.InWRte": _SIGNED_PERCENT}
        functions.append(_older_function("124.InOutWRte", "124.StorCtl_Mod", rates | {"124.ChaGriSet": _ON_OFF}, "p"))
    return functions


class InverterControls:
    """The controls take a client's writes to one inverter, run its revert timers, and give its setpoints.

    Args:
        points: its registers, with the ratings filled in.
        ratings: its nameplate.
        clock: gives the time [s] for the revert timers and the ramps.
    """

    def __init__(self, points: RegisterMap, ratings: InverterRatings, clock: Callable[[], float]) -> None:
        self._points = points
        self._ratings = ratings
        self._clock = clock
        self._functions = _control_functions(ratings, points)
        self._ranges: dict[str, tuple[float, float]] = {}
        for function in self._functions:
            self._ranges |= {**function.ranges, function.timer: _SECONDS}
        self._reverts_at_s: dict[str, float] = {}  # by the name of each timer that is running
        self._ramps: dict[Axis, _SetpointRamp] = {}
        self._range = OperatingRange(0.0, 0.0, 0.0, 0.0)
        self._set_defaults()

    def _set_defaults(self) -> None:
        """Leave the inverter connected, with every function disabled and at a value that would restrict nothing."""
        points = self._points
        points.update(123, WMaxLimPct_SF=-2, VArPct_SF=-2, OutPFSet_SF=-3)
        points.update(704, WMaxLimPct_SF=-2, WSetPct_SF=-2, VarSetPct_SF=-2, WSet_SF=0, VarSet_SF=0, PF_SF=-3)
        if self._ratings.storage:
            points.update(124, InOutWRte_SF=-2)
        for name in self._ranges:
            points[name] = 1 if name.endswith(".PF") else 0
        for function in self._functions:
            if function.remaining:
                points[function.remaining] = 0
        points.update(123, Conn=1, WMaxLimPct=100, OutPFSet=1)
        points.update(704, WMaxLimPct=100, WMaxLimPctRvrt=100, VarSetPri=_REACTIVE_PRIORITY)
        if self._ratings.storage:
            points.update(124, InWRte=100, OutWRte=100, ChaGriSet=1)

    def write(self, offset: int, words: Sequence[int]) -> None:
        """Take a client's write, or raise as `RegisterMap.check_write` does and change nothing."""
        self.run_timers()
        points = self._points
        reached = set(points.check_write(offset, words, self._ranges))
        written = [function for function in self._functions if reached & {function.timer, *function.ranges}]
        with self._ramping(written, self._clock()):
            points.words[offset : offset + len(words)] = words
        for function in written:
            revert_s = points[function.timer] if points[function.switch] else 0  # it stands still while disabled
            self._reverts_at_s.pop(function.timer, None)
            if revert_s:
                self._reverts_at_s[function.timer] = self._clock() + revert_s
            if function.remaining:
                points[function.remaining] = revert_s

    def run_timers(self) -> None:
        """Count the revert timers down to the present, and revert each function whose time is up."""
        points = self._points
        for function in self._functions:
            if function.timer not in self._reverts_at_s:
                continue
            left_s = self._reverts_at_s[function.timer] - self._clock()
            if function.remaining:
                points[function.remaining] = math.ceil(max(left_s, 0))
            if left_s <= 0:
                with self._ramping([function], self._reverts_at_s.pop(function.timer)):
                    for name, source in function.reverts_to.items():
                        points[name] = points[source] if isinstance(source, str) else source

    def setpoints(self, present: OperatingRange) -> tuple[float, float]:
        """Return the P [W] and Q [var] that the commands ask for now. The DER clips them to what it can do."""
        self._range = present
        self.run_timers()
        if not self._points["123.Conn"]:
            return 0.0, 0.0
        now_s = self._clock()
        w = self._ramped("p", self._active_target(), now_s)
        return w, self._ramped("q", self._reactive_target(w), now_s)

    @contextmanager
    def _ramping(self, functions: Sequence[_ControlFunction], now_s: float) -> Iterator[None]:
        """Start a ramp for each setpoint whose target the `with` block changes, with these functions' ramp time.

        A client that repeats its command leaves the target as it is, and so does not disturb a ramp.
        """
        before = self._targets()
        yield
        for axis, target in self._targets().items():
            if target != before[axis]:
                times_s = [self._points[each.ramp[1]] for each in functions if each.ramp and each.ramp[0] == axis]
                start = self._ramped(axis, before[axis], now_s)
                self._ramps[axis] = _SetpointRamp(start, now_s, max(times_s, default=0.0))

    def _ramped(self, axis: Axis, target: float, now_s: float) -> float:
        return self._ramps[axis].value(target, now_s) if axis in self._ramps else target

    def _targets(self) -> dict[Axis, float]:
        w = self._active_target()
        return {"p": w, "q": self._reactive_target(w)}

    def _active_target(self) -> float:
        """Return P [W]: that of `WSet` if it is enabled, and within all limits.

        Without `WSet`, a generator gives all that it has, a battery rests, and a load draws all that it wants. The
        limit on active power is, for a load, one on what it draws.
        """
        points = self._points
        ratings = self._ratings
        w = 0.0 if ratings.storage else ratings.w
        if ratings.is_load:
            w = -ratings.w
        if points["704.WSetEna"]:
            w = points["704.WSet"] if points["704.WSetMod"] else ratings.w * points["704.WSetPct"] / 100
        if ratings.storage:
            limits = int(points["124.StorCtl_Mod"])
            if limits & _LIMITS_CHARGING:
                w = max(w, -ratings.charge_w * points["124.InWRte"] / 100)
            if limits & _LIMITS_DISCHARGING:
                w = min(w, ratings.w * points["124.OutWRte"] / 100)
            if not points["124.ChaGriSet"]:  # it may charge only from PV behind its own inverter, and has none
                w = max(w, 0.0)
        for switch, limit in (("123.WMaxLim_Ena", "123.WMaxLimPct"), ("704.WMaxLimPctEna", "704.WMaxLimPct")):
            if points[switch]:
                most_w = ratings.w * points[limit] / 100
                w = max(w, -most_w) if ratings.is_load else min(w, most_w)
        return w

    def _reactive_target(self, set_w: float) -> float:
        """Return Q [var] at a P setpoint [W]. Model 704 comes before 123, and in each a set Q before a power factor."""
        points = self._points
        w = min(max(set_w, self._range.least_w), self._range.most_w)
        if points["704.VarSetEna"]:
            mode = int(points["704.VarSetMod"])
            return points["704.VarSet"] if mode == _SET_IN_VARS else self._var_of_percent(mode, points["704.VarSetPct"])
        group = "704.PFWInj" if w >= 0 else "704.PFWAbs"
        if points[f"{group}Ena"]:
            var = self._var_at_power_factor(w, points[f"{group}.PF"])
            return -var if points[f"{group}.Ext"] == _UNDER_EXCITED else var
        mode = int(points["123.VArPct_Mod"]) if points["123.VArPct_Ena"] else 0
        if mode:
            return self._var_of_percent(mode - 1, points[_VAR_PERCENT_POINTS[mode - 1]])
        if points["123.OutPFSet_Ena"]:  # in EEI's convention, a positive power factor has Q against P
            power_factor = points["123.OutPFSet"]
            return math.copysign(self._var_at_power_factor(w, abs(power_factor)), -w * power_factor)
        return 0.0

    def _var_of_percent(self, mode: int, percent: float) -> float:
        """Return Q [var] for a percentage of the rated P, the rated Q, the available Q or the rated S, by `mode`."""
        ratings = self._ratings
        if percent > 0:
            bases = (ratings.w, ratings.inject_var, self._range.most_var, ratings.va)
        else:
            bases = (ratings.w, ratings.absorb_var, -self._range.least_var, ratings.va)
        return bases[mode] * percent / 100

    def _var_at_power_factor(self, w: float, power_factor: float) -> float:
        """Return |Q| = |P|·tan φ [var], but at most S·sin φ, where the power factor meets the rated apparent power."""
        angle = math.acos(power_factor)
        return min(abs(w) * math.tan(angle), self._ratings.va * math.sin(angle))

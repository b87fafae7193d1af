"""A CapControl."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.relays import DEAD_V, ControlRelay, QueuedAction, RelayDelays, RelayReading, is_on, power_va

_OF_PHASES: dict[str, Callable[[list[float]], float]] = {"max": max, "min": min, "avg": statistics.fmean}
_ON_POWER_FACTOR, _OFF_POWER_FACTOR = 0.95, -0.95  # the engine's defaults; negative is leading
_DAY_S, _HOUR_S = 86_400.0, 3600.0


class _SwitchRequest(NamedTuple):
    on: bool
    off: bool


class CapControlRelay(ControlRelay):
    """Switches a bank's steps on and off at two values of what it measures. The position is the steps that are on."""

    KINDS = ("voltage", "current", "kvar", "powerfactor", "time")
    NEED_CURRENT = ("current", "kvar", "powerfactor")

    def __init__(self, engine: Engine, name: str, capacitor: str) -> None:
        bank = engine.circuit.Capacitors
        bank.Name = capacitor.partition(".")[2]
        self.delta, self._bank_phases, self._kvar = bool(bank.IsDelta), engine.element.NumPhases, bank.kvar
        self._steps, self._steps_on = bank.NumSteps, bank.NumSteps - bank.AvailableSteps
        self._closed = not engine.element.IsOpen(1, 0)
        self.position = self._steps_on * self._closed
        self._pending_steps, self._opened_s = 0, -math.inf  # 1 for a step on, −1 for one off

        engine.select(name)
        number = engine.number
        self.delays = RelayDelays(number("delay"), number("delayoff"), rest_s=number("deadtime"))
        self.kind, self._on, self._off = engine.value("type").lower(), number("onsetting"), number("offsetting")
        if self.kind == "powerfactor":
            self._on, self._off = _power_factors(engine)
        self._pt, self._ct, self._least_share = number("ptratio"), number("ctratio"), number("pctminkvar") / 100
        self._pt_phase, self._ct_phase = engine.value("ptphase").lower(), engine.value("ctphase").lower()
        self._overrides = is_on(engine, "voltoverride") and self.kind != "voltage"
        self._least_v, self._most_v, remote = number("vmin"), number("vmax"), engine.value("vbus").lower()
        self.band_v = (self._on * self._pt, self._off * self._pt) if self.kind == "voltage" else (math.nan, math.nan)

        super().__init__(engine, engine.value("element").lower() or capacitor, int(number("terminal")) - 1)
        self._phases = engine.select(self.element).NumPhases
        if remote and self._overrides:
            nodes = (node.lower().partition(".") for node in engine.circuit.AllNodeNames)
            self.remote_nodes = [(site, int(number)) for site, _, number in nodes if site == remote]

    def place(self, position: int) -> None:
        if position != self.position:
            self.position, self._steps_on, self._closed = position, position, position > 0

    def sample(self, reading: RelayReading, now_s: float) -> None:
        if self.kind != "time" and max(map(abs, reading.volts)) < DEAD_V:
            self._disarm()
            return
        has_room = self._steps_on < self._steps
        if not (step := self._override(reading)):
            call = self._call(reading, now_s)
            step = -1 if self._closed and call.off else int(call.on and (has_room or not self._closed))
        # A bank that is partly on goes through with a step that it has begun to wait for, unless it goes by voltage.
        if step or not (self._closed and has_room) or self.kind == "voltage":
            self._pending_steps = step
        if step > 0 and not self._armed:
            self._arm(max(now_s, self._opened_s + self.delays.rest_s) + self.delays.first_s)
        elif step < 0 and not self._armed:
            self._arm(now_s + self.delays.down_s)
        elif not self._pending_steps:
            self._disarm()

    def act(self, action: QueuedAction, now_s: float, static: bool) -> None:
        if self._pending_steps > 0:
            self._closed, self._steps_on = True, min(self._steps_on + 1, self._steps)
        elif self._pending_steps < 0 and self._closed:
            self._steps_on = max(self._steps_on - 1, 0)
            self._closed = self._steps_on > 0
            if self._steps == 1:  # a bank of several steps has no dead time
                self._opened_s = now_s
        self.position, self._armed = self._steps_on * self._closed, False

    def _override(self, reading: RelayReading) -> int:
        if not self._overrides:
            return 0
        voltage = self._voltage(reading.remote_volts or reading.volts)
        return -int(voltage > self._most_v) if self._closed else int(voltage < self._least_v)

    def _call(self, reading: RelayReading, now_s: float) -> _SwitchRequest:
        if self.kind == "time":
            return self._by_time(now_s)
        if self.kind == "voltage":
            voltage = self._voltage(reading.volts)
            return _SwitchRequest(voltage < self._on, voltage > self._off)
        if self.kind == "current":
            current = self._current(reading.amps)
            return _SwitchRequest(current > self._on, current < self._off)
        kva = power_va(reading.volts, reading.amps[self.end]) / 1000
        return (
            _SwitchRequest(kva.imag > self._on, kva.imag < self._off)
            if self.kind == "kvar"
            else self._by_power_factor(kva)
        )

    def _by_time(self, now_s: float) -> _SwitchRequest:
        hour = (now_s % _DAY_S or min(now_s, _DAY_S)) / _HOUR_S  # every midnight but the first is 24:00
        if self._off > self._on:
            return _SwitchRequest(self._on <= hour < self._off, not self._on <= hour < self._off)
        return _SwitchRequest(self._on <= hour < 24, self._off <= hour < self._on)

    def _by_power_factor(self, kva: complex) -> _SwitchRequest:
        factor = abs(kva.real) / abs(kva) if kva else 1.0
        factor = 2 - factor if kva.imag < 0 else factor
        least_kvar = self._kvar * (0.5 / self._steps if self._closed else self._least_share)
        return _SwitchRequest(factor < self._on and kva.imag > least_kvar, factor > self._off)

    def _voltage(self, volts: list[complex]) -> float:
        if not self._pt_phase.isdecimal():
            return _OF_PHASES[self._pt_phase]([abs(each) for each in volts[: self._phases]]) / self._pt
        phase = min(int(self._pt_phase), len(volts)) - 1
        following = volts[(phase + 1) % min(self._bank_phases, len(volts))]
        return abs(volts[phase] - following if self.delta else volts[phase]) / self._pt

    def _current(self, amps: list[list[complex]]) -> float:
        if not self._ct_phase.isdecimal():
            return _OF_PHASES[self._ct_phase]([abs(each) for each in amps[self.end][: self._bank_phases]]) / self._ct
        first = amps[0]  # the engine reads a single phase at the first terminal, whichever is named
        return abs(first[min(int(self._ct_phase), len(first)) - 1]) / self._ct


def _power_factors(engine: Engine) -> tuple[float, float]:
    """To switch on and off, from 0 to 2, where over 1 is leading. A setting counts only if it follows the type."""
    stated = engine.stated()
    counted = stated[stated.index("type") :]
    on = engine.number("onsetting") if "onsetting" in counted else _ON_POWER_FACTOR
    off = engine.number("offsetting") if "offsetting" in counted else _OFF_POWER_FACTOR
    return on + 2 * (on < 0), off + 2 * (off < 0)

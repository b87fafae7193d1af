"""This module models OpenDSS's CapControl: the relay of a switched capacitor bank.

It switches by voltage, current, reactive power, power factor or time of day, and may have a voltage override.
"""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.relays import DEAD_V, ControlRelay, QueuedAction, RelayDelays, RelayReading, is_on, power_va

#: How the values of several phases are combined, by the setting of `ptphase` or `ctphase`.
_OF_PHASES: dict[str, Callable[[list[float]], float]] = {"max": max, "min": min, "avg": statistics.fmean}
#: The engine's default power factor for switching on.
_ON_POWER_FACTOR = 0.95
#: The engine's default power factor for switching off. A negative one is leading.
_OFF_POWER_FACTOR = -0.95
#: The lengths of a day and an hour [s].
_DAY_S = 86_400.0
_HOUR_S = 3600.0


class _SwitchRequest(NamedTuple):
    """A measurement may call for switching a capacitor step on, or for switching one off."""

    on: bool
    off: bool


class CapControlRelay(ControlRelay):
    """The relay switches a bank's steps on and off at two thresholds.

    Its position is the number that are on.

    Parameters
    ----------
    engine
        An engine with the circuit loaded.
    name, capacitor
        The names of the CapControl and of its bank, each with its class.
    """

    KINDS = ("voltage", "current", "kvar", "powerfactor", "time")
    NEED_CURRENT = ("current", "kvar", "powerfactor")

    def __init__(self, engine: Engine, name: str, capacitor: str) -> None:
        bank = engine.circuit.Capacitors
        bank.Name = capacitor.partition(".")[2]
        self.delta = bool(bank.IsDelta)
        self._bank_phases = engine.element.NumPhases
        self._kvar = bank.kvar
        self._steps = bank.NumSteps
        self._steps_on = bank.NumSteps - bank.AvailableSteps
        self._closed = not engine.element.IsOpen(1, 0)
        self.position = self._steps_on * self._closed
        self._pending_steps = 0  # 1 for a step on, −1 for one off
        self._opened_s = -math.inf

        engine.select(name)
        number = engine.number
        self.delays = RelayDelays(number("delay"), number("delayoff"), rest_s=number("deadtime"))
        self.kind = engine.value("type").lower()
        self._on = number("onsetting")
        self._off = number("offsetting")
        if self.kind == "powerfactor":
            self._on, self._off = _power_factors(engine)
        self._pt = number("ptratio")
        self._ct = number("ctratio")
        self._least_share = number("pctminkvar") / 100
        self._pt_phase = engine.value("ptphase").lower()
        self._ct_phase = engine.value("ctphase").lower()
        self._overrides = is_on(engine, "voltoverride") and self.kind != "voltage"
        self._least_v = number("vmin")
        self._most_v = number("vmax")
        remote = engine.value("vbus").lower()
        self.band_v = (self._on * self._pt, self._off * self._pt) if self.kind == "voltage" else (math.nan, math.nan)

        super().__init__(engine, engine.value("element").lower() or capacitor, int(number("terminal")) - 1)
        self._phases = engine.select(self.element).NumPhases
        if remote and self._overrides:
            nodes = (node.lower().partition(".") for node in engine.circuit.AllNodeNames)
            self.remote_nodes = [(site, int(number)) for site, _, number in nodes if site == remote]

    def place(self, position: int) -> None:
        if position != self.position:
            self.position = position
            self._steps_on = position
            self._closed = position > 0

    def sample(self, reading: RelayReading, now_s: float) -> None:
        if self.kind != "time" and max(map(abs, reading.volts)) < DEAD_V:
            self._disarm()
            return
        has_room = self._steps_on < self._steps
        step = self._override(reading)
        if not step:
            call = self._call(reading, now_s)
            can_switch_on = has_room or not self._closed
            step = -1 if self._closed and call.off else int(call.on and can_switch_on)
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
            self._closed = True
            self._steps_on = min(self._steps_on + 1, self._steps)
        elif self._pending_steps < 0 and self._closed:
            self._steps_on = max(self._steps_on - 1, 0)
            self._closed = self._steps_on > 0
            if self._steps == 1:  # a bank of several steps has no dead time
                self._opened_s = now_s
        self.position = self._steps_on * self._closed
        self._armed = False

    def _override(self, reading: RelayReading) -> int:
        """Return the step that the voltage override calls for: 1 for on, −1 for off, or 0."""
        if not self._overrides:
            return 0
        voltage = self._voltage(reading.remote_volts or reading.volts)
        if self._closed:
            return -1 if voltage > self._most_v else 0
        return 1 if voltage < self._least_v else 0

    def _call(self, reading: RelayReading, now_s: float) -> _SwitchRequest:
        """Return what the controlled quantity calls for."""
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
        """Return what the time of day calls for. The two settings are hours."""
        hour = (now_s % _DAY_S or min(now_s, _DAY_S)) / _HOUR_S  # every midnight but the first is 24:00
        if self._off > self._on:
            return _SwitchRequest(self._on <= hour < self._off, not self._on <= hour < self._off)
        return _SwitchRequest(self._on <= hour < 24, self._off <= hour < self._on)

    def _by_power_factor(self, kva: complex) -> _SwitchRequest:
        """Return what the measured P + jQ [kW, kvar] calls for. A leading power factor counts from 1 up to 2."""
        factor = abs(kva.real) / abs(kva) if kva else 1.0
        factor = 2 - factor if kva.imag < 0 else factor
        least_kvar = self._kvar * (0.5 / self._steps if self._closed else self._least_share)
        return _SwitchRequest(factor < self._on and kva.imag > least_kvar, factor > self._off)

    def _voltage(self, volts: list[complex]) -> float:
        """Return the voltage on the PT's secondary [V]."""
        if not self._pt_phase.isdecimal():
            return _OF_PHASES[self._pt_phase]([abs(each) for each in volts[: self._phases]]) / self._pt
        phase = min(int(self._pt_phase), len(volts)) - 1
        following = volts[(phase + 1) % min(self._bank_phases, len(volts))]
        return abs(volts[phase] - following if self.delta else volts[phase]) / self._pt

    def _current(self, amps: list[list[complex]]) -> float:
        """Return the current on the CT's secondary [A]."""
        if not self._ct_phase.isdecimal():
            return _OF_PHASES[self._ct_phase]([abs(each) for each in amps[self.end][: self._bank_phases]]) / self._ct
        first = amps[0]  # the engine reads a single phase at the first terminal, whichever is named
        return abs(first[min(int(self._ct_phase), len(first)) - 1]) / self._ct


def _power_factors(engine: Engine) -> tuple[float, float]:
    """Return the selected CapControl's power factors for switching on and off, from 0 to 2; over 1 is leading.

    A setting counts only if the script gives it after the `type`.
    """
    stated = engine.stated()
    counted = stated[stated.index("type") :]
    on = engine.number("onsetting") if "onsetting" in counted else _ON_POWER_FACTOR
    off = engine.number("offsetting") if "offsetting" in counted else _OFF_POWER_FACTOR
    return (on + 2 if on < 0 else on), (off + 2 if off < 0 else off)

"""What a script's RegControl and CapControl elements measure, and which way they then want to move.

The clock that makes them wait is the one that all feeders share, in `grid_models.network.regulators`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.engine import Engine
from grid_models.arrays import Complexes, Floats

_OF_PHASES: dict[str, Callable[[Floats], float]] = {"max": np.max, "min": np.min, "avg": np.mean}
_DEAD_V = 1.0


class Delays(NamedTuple):
    first_s: float
    down_s: float
    again_s: float | None = None
    rest_s: float = 0.0


class Relay(ABC):
    """It watches one end of one element."""

    element: str
    end: int
    delays: Delays
    delta: bool  #: whether it measures between phases
    band_v: tuple[float, float]  #: across a phase of that end; NaN if it goes by something else
    raises = 1  #: the step in position that raises the voltage
    lacks: tuple[str, ...] = ()  #: the settings that the script makes, and that are not followed

    @abstractmethod
    def call(self, volts: Complexes, amps: Complexes, position: int) -> int:
        """1 for more voltage, −1 for less, or 0; given each conductor's voltage, and its current into the element."""


class TapRelay(Relay):
    """Keeps the winding's voltage, less the drop in its compensator, within a band."""

    def __init__(self, engine: Engine, name: str, transformer: str) -> None:
        engine.select(name)
        number = engine.number
        self.element, self.end = transformer, int(number("winding")) - 1
        self.delays = Delays(number("delay"), number("delay"), number("tapdelay"))
        self.raises = 1 if number("tapwinding") == number("winding") else -1
        self._pt, self._ct, self._phase = number("ptratio"), number("ctprim"), engine.value("ptphase").lower()
        self._drop, self._beckwith = complex(number("r"), number("x")), number("ldc_z")
        self._low, self._high = (number("vreg") + side * number("band") / 2 for side in (-1, 1))
        self._most = number("vlimit") or math.inf
        self.band_v = self._low * self._pt, self._high * self._pt
        self.lacks = tuple(key for key in ("reversible", "cogen", "inversetime") if _is_on(engine, key))
        self.lacks += ("bus",) * bool(engine.value("bus"))
        windings = engine.circuit.Transformers
        windings.Name, windings.Wdg = transformer.partition(".")[2], self.end + 1
        self.delta, self._phases = bool(windings.IsDelta), engine.element.NumPhases

    def call(self, volts: Complexes, amps: Complexes, position: int) -> int:
        across = _across(volts, self._phases) if self.delta else volts[: self._phases] - volts[-1]
        sizes = abs(across)
        phase = int(self._phase) - 1 if self._phase.isdecimal() else abs(sizes - _pick(sizes, self._phase)).argmin()
        if sizes[phase] < _DEAD_V:
            return 0
        local, current = across[phase] / self._pt, amps[phase] / self._ct
        sensed = abs(local) - abs(current) * self._beckwith if self._beckwith else abs(local + self._drop * current)
        return -1 if sensed > self._high or abs(local) > self._most else int(sensed < self._low)


class CapacitorRelay(Relay):
    """Switches on and off at two values of a voltage, a current or a reactive power."""

    KINDS = ("voltage", "current", "kvar")

    def __init__(self, engine: Engine, name: str, capacitor: str) -> None:
        bank = engine.circuit.Capacitors
        bank.Name = capacitor.partition(".")[2]
        self.delta = bool(bank.IsDelta)
        engine.select(name)
        number = engine.number
        self.element, self.end = engine.value("element").lower(), int(number("terminal")) - 1
        self.delays = Delays(number("delay"), number("delayoff"), rest_s=number("deadtime"))
        self.kind, self._on, self._off = engine.value("type").lower(), number("onsetting"), number("offsetting")
        self._pt, self._ct = number("ptratio"), number("ctratio")
        self._pt_phase, self._ct_phase = engine.value("ptphase").lower(), engine.value("ctphase").lower()
        self._override = (number("vmin"), number("vmax")) if _is_on(engine, "voltoverride") else (0.0, math.inf)
        self.band_v = (self._on * self._pt, self._off * self._pt) if self.kind == "voltage" else (math.nan, math.nan)
        self.lacks = ("vbus",) * bool(engine.value("vbus"))
        self._phases = engine.select(self.element).NumPhases

    def call(self, volts: Complexes, amps: Complexes, position: int) -> int:
        across = _across(volts, self._phases) if self.delta and self._pt_phase.isdecimal() else volts[: self._phases]
        if abs(across).max() < _DEAD_V:
            return 0
        voltage = _pick(np.abs(across), self._pt_phase) / self._pt
        if self.kind == "voltage":
            return int(voltage < self._on) - int(voltage > self._off)
        if position == 0 and voltage < self._override[0]:
            return 1
        if position > 0 and voltage > self._override[1]:
            return -1
        current = _pick(np.abs(amps[: self._phases]), self._ct_phase) / self._ct
        sensed = current if self.kind == "current" else np.vdot(amps, volts).imag / 1000
        return int(sensed > self._on) - int(sensed < self._off)


def _is_on(engine: Engine, name: str) -> bool:
    return engine.value(name).lower().startswith(("y", "t"))


def _across(volts: Complexes, phases: int) -> Complexes:
    """From each phase to the next."""
    return volts[:phases] - np.roll(volts[: max(phases, 2)], -1)[:phases]


def _pick(values: Floats, phase: str) -> float:
    return float(values[min(int(phase), len(values)) - 1] if phase.isdecimal() else _OF_PHASES[phase](values))

"""A script's regulators and switched capacitors, each as a whole number: its position."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from grid_models.ac.opendss.base_case import BaseCase
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.relays import CapacitorRelay, Relay, TapRelay


@dataclass(frozen=True)
class Control(ABC):
    name: str  #: of the RegControl or CapControl, with its class
    element: str  #: the transformer or capacitor that it moves
    start: int
    lowest: int
    highest: int
    relay: Relay

    @abstractmethod
    def move(self, engine: Engine, position: int) -> None: ...


@dataclass(frozen=True)
class Regulator(Control):
    """The position is the tap's number, which is 0 in the middle of its range."""

    winding: int
    start_tap: float
    step: float
    least_tap: float
    most_tap: float

    def move(self, engine: Engine, position: int) -> None:
        tap = self.start_tap + (position - self.start) * self.step
        transformers = engine.circuit.Transformers
        transformers.Name, transformers.Wdg = _name(self.element), self.winding
        transformers.Tap = min(max(tap, self.least_tap), self.most_tap)


@dataclass(frozen=True)
class SwitchedCapacitor(Control):
    """The position is the number of its steps that are on."""

    def move(self, engine: Engine, position: int) -> None:
        engine.select(self.element).Close(1, 0)
        engine.run(f'edit "{self.element}" states={[int(step < position) for step in range(self.highest)]}')


def read_controls(case: BaseCase) -> list[Control]:
    """Those that are enabled, and whose element is."""
    controls: dict[str, Control] = {}
    for name in case.elements["regcontrol"] + case.elements["capcontrol"]:
        case.engine.select(name)
        kind = "transformer" if name.startswith("reg") else "capacitor"
        element = f"{kind}.{case.engine.value(kind).lower()}"
        if element in controls:
            case.refuse(name, f"{controls[element].name} moves {element} too; disable one of them")
        elif kind == "capacitor" and case.engine.value("type").lower() not in CapacitorRelay.KINDS:
            case.notices.append(
                f"{name} acts in the base case only, as its type, {case.engine.value('type')}, is not followed"
            )
        elif element in case.elements[kind]:
            controls[element] = (_regulator if kind == "transformer" else _capacitor)(case.engine, name, element)
        elif f"autotrans.{_name(element)}" in case.elements["autotrans"]:
            case.notices.append(f"{name} acts in the base case only, as an autotransformer's taps are not followed")
    return list(controls.values())


def _regulator(engine: Engine, name: str, element: str) -> Regulator:
    winding, taps = int(engine.value("tapwinding")), engine.circuit.Transformers
    relay = TapRelay(engine, name, element)
    taps.Name, taps.Wdg = _name(element), winding
    step = (taps.MaxTap - taps.MinTap) / max(taps.NumTaps, 1) or 1.0
    start = round((taps.Tap - (taps.MaxTap + taps.MinTap) / 2) / step)
    lowest, highest = (start + round((end - taps.Tap) / step) for end in (taps.MinTap, taps.MaxTap))
    span = min(lowest, start), max(highest, start)
    return Regulator(name, element, start, *span, relay, winding, taps.Tap, step, taps.MinTap, taps.MaxTap)


def _capacitor(engine: Engine, name: str, element: str) -> SwitchedCapacitor:
    relay, bank = CapacitorRelay(engine, name, element), engine.circuit.Capacitors
    bank.Name = _name(element)
    start = 0 if engine.element.IsOpen(1, 0) else int(np.sum(bank.States))
    return SwitchedCapacitor(name, element, start, 0, bank.NumSteps, relay)


def _name(element: str) -> str:
    return element.partition(".")[2]

"""A script's regulators and switched capacitors, each as a whole number: its position."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from grid_models.ac.opendss.base_case import BRANCH_CLASSES, BaseCase
from grid_models.ac.opendss.cap_control import CapControlRelay
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.reg_control import RegControlRelay
from grid_models.ac.opendss.relays import ControlRelay
from grid_models.ac.opendss.script_qsts import ScriptQsts


@dataclass(frozen=True)
class ScriptControl(ABC):
    name: str  #: of the RegControl or CapControl, with its class
    element: str  #: the transformer or capacitor that it moves
    start: int
    lowest: int
    highest: int
    relay: ControlRelay  #: as a run finds it; the run works on a copy
    mode: str  #: the script's ControlMode, in lower case
    caveat: str  #: where a run may part from the engine, if anywhere

    @abstractmethod
    def move(self, engine: Engine, position: int) -> None: ...

    @abstractmethod
    def position_in(self, engine: Engine) -> int:
        """Return where it stands in an engine that has run the same script."""

    @abstractmethod
    def relay_in(self, engine: Engine, was_solved: bool) -> ControlRelay:
        """Return its relay as it is in such an engine, which has just been set to a time mode.

        `was_solved` tells whether that engine has solved a snapshot, so that the relay has seen a power flow.
        """


@dataclass(frozen=True)
class StepRegulator(ScriptControl):
    relay: RegControlRelay

    def move(self, engine: Engine, position: int) -> None:
        transformers = engine.circuit.Transformers
        transformers.Name, transformers.Wdg = _name(self.element), self.relay.tap_winding
        transformers.Tap = self.relay.scale.tap(position)

    def position_in(self, engine: Engine) -> int:
        transformers = engine.circuit.Transformers
        transformers.Name = _name(self.element)
        transformers.Wdg = self.relay.tap_winding
        return self.relay.scale.position(transformers.Tap)

    def relay_in(self, engine: Engine, was_solved: bool) -> ControlRelay:
        relay = copy.deepcopy(self.relay)
        relay.place(self.position_in(engine))
        if not was_solved:
            relay.look_forward()
        return relay


@dataclass(frozen=True)
class SwitchedCapacitor(ScriptControl):
    def move(self, engine: Engine, position: int) -> None:
        engine.select(self.element).Close(1, 0)
        engine.run(f'edit "{self.element}" states={[int(step < position) for step in range(self.highest)]}')

    def position_in(self, engine: Engine) -> int:
        bank = engine.circuit.Capacitors
        bank.Name = _name(self.element)
        return 0 if engine.element.IsOpen(1, 0) else int(np.sum(bank.States))

    def relay_in(self, engine: Engine, was_solved: bool) -> ControlRelay:
        return CapControlRelay(engine, self.name, self.element)


def read_controls(case: BaseCase) -> list[ScriptControl]:
    """Those that are enabled, and whose element is."""
    engine = case.engine
    controls: dict[str, ScriptControl] = {}
    for name in case.elements["regcontrol"] + case.elements["capcontrol"]:
        engine.select(name)
        kind = "transformer" if name.startswith("reg") else "capacitor"
        element = f"{kind}.{engine.value(kind).lower()}"
        if element in controls:
            case.refuse(name, f"{controls[element].name} moves {element} too; disable one of them")
        elif kind == "capacitor" and (obstacle := _obstacle(case)):
            case.notices.append(f"{name} acts in the base case only, as {obstacle} is not followed")
        elif element in case.elements[kind]:
            controls[element] = (_regulator if kind == "transformer" else _capacitor)(engine, name, element)
        elif f"autotrans.{_name(element)}" in case.elements["autotrans"]:
            case.notices.append(f"{name} acts in the base case only, as an autotransformer's taps are not followed")
    return list(controls.values())


def _obstacle(case: BaseCase) -> str:
    """What keeps the selected CapControl from being followed, if anything."""
    kind, watched = case.engine.value("type"), case.engine.value("element").lower()
    watched_class = watched.partition(".")[0]
    if kind.lower() not in CapControlRelay.KINDS:
        return f"its type, {kind},"
    if watched_class in ("generator", "pvsystem", "storage"):  # which may be adopted
        return f"a measurement at {watched}"
    if watched and watched not in case.elements[watched_class]:
        return f"the disabled {watched}"
    if kind.lower() in CapControlRelay.NEED_CURRENT and watched_class not in BRANCH_CLASSES:
        return f"the current of {watched}"
    return ""


def _regulator(engine: Engine, name: str, element: str) -> StepRegulator:
    relay = RegControlRelay(engine, name, element)
    scale = relay.scale
    caveat = "start between two taps, and keep that offset after they have reached an end of their range"
    caveat *= scale.is_between_steps
    return StepRegulator(name, element, scale.start, scale.lowest, scale.highest, relay, engine.control_mode(), caveat)


def _capacitor(engine: Engine, name: str, element: str) -> SwitchedCapacitor:
    is_open, bank = engine.select(element).IsOpen(1, 0), engine.circuit.Capacitors
    engine.circuit.CapControls.Name = _name(name)
    engine.circuit.CapControls.Reset()  # as the engine does when a time series begins; it may turn the bank's switch
    relay = CapControlRelay(engine, name, element)
    bank.Name = _name(element)
    if engine.element.IsOpen(1, 0) != is_open:
        (engine.element.Open if is_open else engine.element.Close)(1, 0)
    start, has_gap = 0 if is_open else int(np.sum(bank.States)), bool((np.diff(bank.States) > 0).any())
    caveat = "start with a step off below one that is on; a run takes the steps in order"
    return SwitchedCapacitor(name, element, start, 0, bank.NumSteps, relay, engine.control_mode(), caveat * has_gap)


def control_notices(controls: list[ScriptControl], own: ScriptQsts | None) -> list[str]:
    """For a run in which they may move."""
    notices = []
    if (mode := controls[0].mode) == "off":
        unless = " outside its own time series" if own and own.control_mode != "off" else ""
        notices.append(f"the script sets ControlMode=off, so no tap or capacitor moves{unless}; remove that option")
    elif mode not in ("static", "time"):
        notices.append(f"the script's ControlMode={mode} is not followed; the controls act as they do without it")
    for caveat in dict.fromkeys(control.caveat for control in controls if control.caveat):
        elements = [control.element for control in controls if control.caveat == caveat]
        notices.append(f"{len(elements)} element(s), such as {elements[0]}, {caveat}")
    return notices


def _name(element: str) -> str:
    return element.partition(".")[2]

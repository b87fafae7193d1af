"""This module models a script's voltage regulators and switched capacitors.

The state of each is a whole number, its position: a tap's number, or the number of a bank's steps that are on. A
`ScriptControl` pairs a device with its relay, and reads and sets that position in an engine.
"""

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
    """A `ScriptControl` is a RegControl or a CapControl, with the element that it moves and its range of positions."""

    name: str  #: of the RegControl or CapControl, with its class
    element: str  #: the transformer or capacitor that it moves
    start: int  #: its position in the base case
    lowest: int
    highest: int
    relay: ControlRelay  #: as a run finds it; the run works on a copy
    mode: str  #: the script's ControlMode, in lower case
    caveat: str  #: how a run may differ from the engine, as the end of a notice; empty if it cannot

    @abstractmethod
    def move(self, engine: Engine, position: int) -> None:
        """Put the device at a position, in an engine that has run the same script."""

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
    """A step regulator is a transformer whose tap a RegControl moves."""

    relay: RegControlRelay

    def move(self, engine: Engine, position: int) -> None:
        transformers = engine.circuit.Transformers
        transformers.Name = _name(self.element)
        transformers.Wdg = self.relay.tap_winding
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
    """A switched capacitor is a bank whose steps a CapControl switches."""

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
    """Return the controls that a run can follow. Both they and their elements must be enabled."""
    engine = case.engine
    controls: dict[str, ScriptControl] = {}
    for name in case.elements["regcontrol"] + case.elements["capcontrol"]:
        engine.select(name)
        kind = "transformer" if name.startswith("reg") else "capacitor"
        element = f"{kind}.{engine.value(kind).lower()}"
        obstacle = _obstacle(case) if kind == "capacitor" and element not in controls else None
        if element in controls:
            case.refuse(name, f"{controls[element].name} moves {element} too; disable one of them")
        elif obstacle:
            case.notices.append(f"{name} acts in the base case only, as {obstacle} is not followed")
        elif element in case.elements[kind]:
            read = _regulator if kind == "transformer" else _capacitor
            controls[element] = read(engine, name, element)
        elif f"autotrans.{_name(element)}" in case.elements["autotrans"]:
            case.notices.append(f"{name} acts in the base case only, as an autotransformer's taps are not followed")
    return list(controls.values())


def _obstacle(case: BaseCase) -> str:
    """Return what keeps the selected CapControl from being followed, if anything."""
    kind = case.engine.value("type")
    watched = case.engine.value("element").lower()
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
    """Read the RegControl `name` and its transformer."""
    relay = RegControlRelay(engine, name, element)
    scale = relay.scale
    caveat = ""
    if scale.is_between_steps:
        caveat = "start between two taps, and keep that offset after they have reached an end of their range"
    return StepRegulator(name, element, scale.start, scale.lowest, scale.highest, relay, engine.control_mode(), caveat)


def _capacitor(engine: Engine, name: str, element: str) -> SwitchedCapacitor:
    """Read the CapControl `name` and its bank."""
    is_open = engine.select(element).IsOpen(1, 0)
    bank = engine.circuit.Capacitors
    engine.circuit.CapControls.Name = _name(name)
    engine.circuit.CapControls.Reset()  # as the engine does when a time series begins; it may turn the bank's switch
    relay = CapControlRelay(engine, name, element)
    bank.Name = _name(element)
    if engine.element.IsOpen(1, 0) != is_open:
        restore_switch = engine.element.Open if is_open else engine.element.Close
        restore_switch(1, 0)
    start = 0 if is_open else int(np.sum(bank.States))
    has_gap = bool((np.diff(bank.States) > 0).any())
    caveat = "start with a step off below one that is on; a run takes the steps in order" if has_gap else ""
    return SwitchedCapacitor(name, element, start, 0, bank.NumSteps, relay, engine.control_mode(), caveat)


def control_notices(controls: list[ScriptControl], own: ScriptQsts | None) -> list[str]:
    """Return the notices for a run in which the `controls` may move. `own` is the script's time series, if any."""
    notices = []
    mode = controls[0].mode
    if mode == "off":
        unless = " outside its own time series" if own and own.control_mode != "off" else ""
        notices.append(f"the script sets ControlMode=off, so no tap or capacitor moves{unless}; remove that option")
    elif mode not in ("static", "time"):
        notices.append(f"the script's ControlMode={mode} is not followed; the controls act as they do without it")
    for caveat in dict.fromkeys(control.caveat for control in controls if control.caveat):
        elements = [control.element for control in controls if control.caveat == caveat]
        notices.append(f"{len(elements)} element(s), such as {elements[0]}, {caveat}")
    return notices


def _name(element: str) -> str:
    """Return an element's name without its class."""
    return element.partition(".")[2]

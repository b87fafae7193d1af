"""The engine at a script's base case: solved, with its controls at rest, and checked for what cannot be modelled."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from grid_models.ac.opendss.engine import Engine, Script
from grid_models.ac.opendss.script_qsts import script_qsts
from grid_models.errors import FeederError, PowerFlowError

BRANCH_CLASSES = ("line", "transformer", "autotrans", "reactor", "capacitor")
POWER_CLASSES = ("load", "generator", "pvsystem", "storage")
ZIPV_MODEL = 8  #: of a Load
PROTECTION = ("fuse", "relay", "recloser")
DISPATCH = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
METERS = ("monitor", "energymeter", "sensor")
_KNOWN = {*BRANCH_CLASSES, *POWER_CLASSES, *PROTECTION, *DISPATCH, *METERS}
_KNOWN |= {"vsource", "regcontrol", "capcontrol", "swtcontrol"}
_MOVERS = ("regcontrol", "capcontrol", "swtcontrol", *DISPATCH)
CONTROLS = (*_MOVERS, *PROTECTION)  #: the classes that act on other elements
_SAME_HZ = 1e-3
_MOST_REFUSALS = 10
_USERS_MODEL = 6  # of a Generator
_HOLDS_VOLTAGE, _FIXED_Q = 3, 4  # models of a Generator


class BaseCase:
    """`edits` are commands that run once the controls have settled, so they move no tap."""

    def __init__(self, script: Script, edits: Sequence[str]) -> None:
        self.script, self.engine = script, Engine()
        self.notices: list[str] = []
        self._refusals: list[str] = []
        self.script_qsts = own = script_qsts(script)
        # A `Solve` that ends the script with a series never meets the nominal load, at which a fuse might blow.
        if again := self.engine.load(own.start if own and own.is_last else script):
            self.notices.append(f"{len(again)} element(s) are defined twice, as at {again[0]}; the later values count")
        self._check_options()
        self._list_elements()
        for kind in self.elements.keys() - _KNOWN:
            for element in self.elements[kind]:
                self.refuse(element, "elements of this class are not modelled; disable it")
        for generator in self.elements["generator"]:
            if self._model(generator) == _USERS_MODEL:
                self.refuse(generator, "a user-written model is a native library, which is not loaded; use model=1")
        self._check_sources()
        self.raise_refusals()

        self._disable(PROTECTION, "never trip")
        self._disable(METERS)
        #: The voltage [p.u.] below which the engine drops a load, by the names of those that have one.
        self.cutoffs_pu = self._read_cutoffs()
        self._hold_reactive_power()
        self.solved = self._settle()
        if not (self.solved and np.isfinite(self.engine.voltages()).all()):
            self._check_admittances()
        #: Each node's voltage [V], by name, before anything is edited.
        self.voltages = self.engine.voltages_by_node()
        self._ties_as_open_lines()
        for edit in edits:
            self.engine.run(edit)
        self._list_elements()

    def refuse(self, element: str, cause: str) -> None:
        self._refusals.append(f"{self.script.place_of(element)}: {element}: {cause}")

    def raise_refusals(self) -> None:
        if self._refusals:
            hidden = len(self._refusals) - _MOST_REFUSALS
            more = [f"{self.script.file}: and {hidden} more"] * (hidden > 0)
            raise FeederError("\n".join(self._refusals[:_MOST_REFUSALS] + more))

    def hold_dispatch(self) -> None:
        """Stop all controls but those of taps and capacitors."""
        self._disable(DISPATCH, "act in the base case only; what they set there is then held")
        self._disable(("swtcontrol",))

    def open_element(self, element: str, ends: Sequence[int] | None = None) -> None:
        """At some ends, or else at all of them, so that it draws no charging current."""
        if ends is None:
            self._switch(element, self.engine.element.Open)
        for end in ends or ():
            self.engine.select(element).Open(end + 1, 0)

    def close_element(self, element: str) -> None:
        self._switch(element, self.engine.element.Close)

    def _switch(self, element: str, action: Callable[[int, int], None]) -> None:
        selected = self.engine.select(element)
        for terminal in range(selected.NumTerminals):
            for conductor in range(selected.NumConductors):
                action(terminal + 1, conductor + 1)

    def _list_elements(self) -> None:
        self.elements: dict[str, list[str]] = defaultdict(list)  #: those that are enabled, by class
        self._disabled: list[str] = []
        circuit = self.engine.circuit
        for index, name in enumerate(circuit.AllElementNames):
            enabled = circuit.CktElements(index).Enabled
            (self.elements[name.partition(".")[0].lower()] if enabled else self._disabled).append(name.lower())

    def _check_options(self) -> None:
        for option, usual, what in (
            ("cktmodel", "m", "a positive-sequence circuit"),
            ("loadmodel", "p", "a circuit whose loads are all admittances"),
        ):
            given = [each for each in self.script.commands if each.text.startswith(f"set {option}=")]
            if given and not given[-1].text.partition("=")[2].lower().lstrip("\"'([{").startswith(usual):
                raise FeederError(f"{given[-1].place}: {what} (Set {option}) is not modelled; remove that option")

    def _check_sources(self) -> None:
        engine, solved_hz = self.engine, self.engine.solution.Frequency
        for source in self.elements["vsource"]:
            engine.select(source)
            if not abs(engine.number("frequency") - solved_hz) < _SAME_HZ:
                self.refuse(
                    source,
                    f"it runs at {engine.number('frequency'):g} Hz and the circuit is solved at {solved_hz:g} Hz, "
                    "so it gives no voltage; put Set DefaultBaseFrequency before New Circuit, and set no other",
                )
            elif not engine.number("pu") * engine.number("basekv") > 0:
                self.refuse(source, "it gives no voltage; its pu and basekv must be above 0")
        if all(engine.select(source).IsOpen(1, 0) for source in self.elements["vsource"]):
            raise FeederError(f"{self.script.file}: no Vsource is enabled and closed, so nothing feeds the circuit")

    def _check_admittances(self) -> None:
        """One that is not a number makes every voltage so."""
        for element in (element for kind in (*BRANCH_CLASSES, *POWER_CLASSES) for element in self.elements[kind]):
            if not np.isfinite(self.engine.select(element).Yprim).all():
                self.refuse(element, "its admittance is no finite number; look for a kv, kva, pf or impedance of 0")
        self.raise_refusals()

    def _disable(self, kinds: Sequence[str], consequence: str = "") -> None:
        for kind in kinds:
            for element in self.elements[kind]:
                self.engine.select(element).Enabled = False
        if consequence and (counts := [f"{len(self.elements[k])} {k}" for k in kinds if self.elements[k]]):
            self.notices.append(f"the script's {' and '.join(counts)} element(s) {consequence}")

    def _hold_reactive_power(self) -> None:
        """Make constant powers of the generators that choose their own Q, at what they choose in the base case."""
        engine, solution = self.engine, self.engine.solution
        held = [name for name in self.elements["generator"] if self._model(name) == _HOLDS_VOLTAGE]
        if not held:
            return
        if not (self._comes_to_rest() or engine.solve() or solution.Converged):  # the last, if only roughly
            self.refuse(held[0], "the engine finds no Q for it in the base case; give it model=1 and its kvar")
            self.raise_refusals()
        given_kvar = [-engine.select(name).Powers.view(complex).sum().imag for name in held]
        for name, kvar in zip(held, given_kvar, strict=True):
            engine.run(f'edit "{name}" model={_FIXED_Q} kvar={kvar} vminpu=0.5 vmaxpu=2')
        self.notices.append(
            f"{len(held)} generator(s) of model 3, such as {held[0]}, keep their Q of the base case; "
            "it neither holds the voltage nor follows it"
        )

    def _read_cutoffs(self) -> dict[str, float]:
        """Return the loads' ZIPV cut-offs, which get a notice since a run does not model them."""
        loads = self.engine.circuit.Loads
        cutoffs_pu = {
            f"load.{load.Name.lower()}": float(load.ZIPV[-1])
            for load in loads
            if int(load.Model) == ZIPV_MODEL and load.ZIPV[-1] > 0
        }
        if cutoffs_pu:
            highest = max(cutoffs_pu, key=cutoffs_pu.__getitem__)
            self.notices.append(
                f"the cut-off of {len(cutoffs_pu)} load(s) of model 8, their seventh ZIPV value, is not modelled: "
                f"{highest} stays on below {cutoffs_pu[highest]:g} p.u., where OpenDSS drops it"
            )
        return cutoffs_pu

    def _remove_cutoffs(self) -> None:
        for name in self.cutoffs_pu:
            loads = self.engine.circuit.Loads
            loads.Name = name.partition(".")[2]
            self.engine.run(f'edit "{name}" zipv={[*loads.ZIPV.tolist()[:6], 0]}')

    def _model(self, element: str) -> int:
        self.engine.select(element)
        return int(self.engine.value("model"))

    def _comes_to_rest(self) -> bool:
        try:
            return self.engine.settle()
        except PowerFlowError as error:
            raise FeederError(f"{self.script.file}: the engine cannot solve the circuit: {error}") from None

    def _settle(self) -> bool:
        if self._comes_to_rest():
            return True
        if self.cutoffs_pu:  # near one, the engine's iteration turns the load on and off for ever
            self._remove_cutoffs()
            if self._comes_to_rest():
                return True
        if self.engine.solve():
            self._report_hunting()
            return True
        self.notices.append(
            "the power flow does not converge at the script's own load, so check the units of its loads and impedances"
        )
        return False

    def _report_hunting(self) -> None:
        """A script whose own `Solve` fails so is refused, as OpenDSS stops there too."""
        names = self.engine.hunting_controls()
        hunting = [each for kind in _MOVERS for each in self.elements[kind] if each.partition(".")[2] in names]
        cause = "the script's controls do not settle"
        if hunting:
            cause += f", as {', '.join(hunting[:_MOST_REFUSALS])} cannot come to rest"
        if self.engine.hunted_at:
            place = self.script.place_of(hunting[0]) if hunting else self.engine.hunted_at
            raise FeederError(f"{place}: {cause}; make each band wider than the step that it switches, or disable it")
        self.engine.solve()
        self.notices.append(f"{cause}; they start where the engine left them")

    def _ties_as_open_lines(self) -> None:
        """A disabled line between nodes that exist is a switch for an event to close."""
        for element in self._disabled:
            if element.startswith("line."):
                line = self.engine.select(element)
                if all(self._has_nodes(bus.lower(), line.NumPhases) for bus in line.BusNames):
                    line.Enabled = True
                    self.open_element(element)

    def _has_nodes(self, terminal: str, count: int) -> bool:
        bus, *numbers = terminal.split(".")
        numbers += map(str, range(len(numbers) + 1, count + 1))
        return all(f"{bus}.{number}" in self.voltages for number in numbers[:count])

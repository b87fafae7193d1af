"""This module defines a script's base case: the circuit loaded into an engine, and solved with its controls at rest.

Everything that reads or solves a script starts from a `BaseCase`. It refuses what cannot be modelled, and gives a
notice for what it has to simplify.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from grid_models.ac.opendss.engine import Engine, Script
from grid_models.ac.opendss.script_qsts import script_qsts
from grid_models.errors import FeederError, PowerFlowError

#: The classes of power delivery elements, which make up the admittance matrix.
BRANCH_CLASSES = ("line", "transformer", "autotrans", "reactor", "capacitor")
#: The classes of power conversion elements, which consume or generate.
POWER_CLASSES = ("load", "generator", "pvsystem", "storage")
#: The `model` of a Load that has ZIP coefficients and a cut-off voltage.
ZIPV_MODEL = 8
#: The classes of protective devices. They are disabled once the script has run.
PROTECTION = ("fuse", "relay", "recloser")
#: The classes that set the power of other elements. They act in the base case only.
DISPATCH = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
#: The classes that only measure.
METERS = ("monitor", "energymeter", "sensor")
#: The classes that a script may use. An element of any other is refused.
_KNOWN = {*BRANCH_CLASSES, *POWER_CLASSES, *PROTECTION, *DISPATCH, *METERS}
_KNOWN |= {"vsource", "regcontrol", "capcontrol", "swtcontrol"}
#: The classes of controls that may hunt.
_MOVERS = ("regcontrol", "capcontrol", "swtcontrol", *DISPATCH)
#: All the classes that act on other elements.
CONTROLS = (*_MOVERS, *PROTECTION)
#: Two frequencies that are closer than this are the same [Hz].
_SAME_HZ = 1e-3
#: The most elements that one error message lists.
_MOST_REFUSALS = 10
#: The `model` of a Generator that is a user-written library.
_USERS_MODEL = 6
#: The `model` of a Generator that adjusts its Q to hold a voltage.
_HOLDS_VOLTAGE = 3
#: The `model` of a Generator with constant P and fixed Q.
_FIXED_Q = 4


class BaseCase:
    """The base case is a script, loaded and solved in an engine. What cannot be modelled raises `FeederError`.

    Parameters
    ----------
    script
        The script to load.
    edits
        Commands to run once the controls have settled, so that they move no tap.
    """

    def __init__(self, script: Script, edits: Sequence[str]) -> None:
        self.script = script
        self.engine = Engine()
        self.notices: list[str] = []
        self._refusals: list[str] = []
        own = script_qsts(script)
        self.script_qsts = own
        # A `Solve` that ends the script with a series never meets the nominal load, at which a fuse might blow.
        again = self.engine.load(own.start if own and own.is_last else script)
        if again:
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
        """Note that an element cannot be modelled, and why. `raise_refusals` reports all of them together."""
        self._refusals.append(f"{self.script.place_of(element)}: {element}: {cause}")

    def raise_refusals(self) -> None:
        """Raise `FeederError` if any element has been refused."""
        if self._refusals:
            hidden = len(self._refusals) - _MOST_REFUSALS
            more = [f"{self.script.file}: and {hidden} more"] if hidden > 0 else []
            raise FeederError("\n".join(self._refusals[:_MOST_REFUSALS] + more))

    def hold_dispatch(self) -> None:
        """Disable all controls but those of taps and capacitors."""
        self._disable(DISPATCH, "act in the base case only; what they set there is then held")
        self._disable(("swtcontrol",))

    def open_element(self, element: str, ends: Sequence[int] | None = None) -> None:
        """Open an element at the terminals `ends`, counted from 0.

        By default all are opened, so that it draws no charging current.
        """
        if ends is None:
            self._switch(element, self.engine.element.Open)
        for end in ends or ():
            self.engine.select(element).Open(end + 1, 0)

    def close_element(self, element: str) -> None:
        """Close every conductor of an element."""
        self._switch(element, self.engine.element.Close)

    def _switch(self, element: str, action: Callable[[int, int], None]) -> None:
        """Apply the engine's Open or Close to every conductor at every terminal of an element."""
        selected = self.engine.select(element)
        for terminal in range(selected.NumTerminals):
            for conductor in range(selected.NumConductors):
                action(terminal + 1, conductor + 1)

    def _list_elements(self) -> None:
        """List the enabled elements by class, and the disabled ones."""
        self.elements: dict[str, list[str]] = defaultdict(list)  #: those that are enabled, by class
        self._disabled: list[str] = []
        circuit = self.engine.circuit
        for index, name in enumerate(circuit.AllElementNames):
            enabled = circuit.CktElements(index).Enabled
            if enabled:
                kind = name.partition(".")[0].lower()
                self.elements[kind].append(name.lower())
            else:
                self._disabled.append(name.lower())

    def _check_options(self) -> None:
        """Raise `FeederError` if the script asks for a positive-sequence circuit, or for loads as admittances."""
        for option, usual, what in (
            ("cktmodel", "m", "a positive-sequence circuit"),
            ("loadmodel", "p", "a circuit whose loads are all admittances"),
        ):
            given = [each for each in self.script.commands if each.text.startswith(f"set {option}=")]
            if given and not given[-1].text.partition("=")[2].lower().lstrip("\"'([{").startswith(usual):
                raise FeederError(f"{given[-1].place}: {what} (Set {option}) is not modelled; remove that option")

    def _check_sources(self) -> None:
        """Refuse the sources that give no voltage, and a circuit that has no source connected."""
        engine = self.engine
        solved_hz = self.engine.solution.Frequency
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
        """Refuse the elements whose admittance is not finite, since one of them spoils every voltage."""
        for element in (element for kind in (*BRANCH_CLASSES, *POWER_CLASSES) for element in self.elements[kind]):
            if not np.isfinite(self.engine.select(element).Yprim).all():
                self.refuse(element, "its admittance is no finite number; look for a kv, kva, pf or impedance of 0")
        self.raise_refusals()

    def _disable(self, kinds: Sequence[str], consequence: str = "") -> None:
        """Disable all elements of some classes, with a notice that ends in `consequence` if that is given."""
        for kind in kinds:
            for element in self.elements[kind]:
                self.engine.select(element).Enabled = False
        counts = [f"{len(self.elements[kind])} {kind}" for kind in kinds if self.elements[kind]]
        if consequence and counts:
            self.notices.append(f"the script's {' and '.join(counts)} element(s) {consequence}")

    def _hold_reactive_power(self) -> None:
        """Fix the Q of each voltage-regulating generator at its value in the base case."""
        engine = self.engine
        solution = self.engine.solution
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
        """Set the cut-off voltage of each ZIPV load to zero."""
        for name in self.cutoffs_pu:
            loads = self.engine.circuit.Loads
            loads.Name = name.partition(".")[2]
            self.engine.run(f'edit "{name}" zipv={[*loads.ZIPV.tolist()[:6], 0]}')

    def _model(self, element: str) -> int:
        self.engine.select(element)
        return int(self.engine.value("model"))

    def _comes_to_rest(self) -> bool:
        """Solve with the controls active, and return whether they settle at a converged solution."""
        try:
            return self.engine.settle()
        except PowerFlowError as error:
            raise FeederError(f"{self.script.file}: the engine cannot solve the circuit: {error}") from None

    def _settle(self) -> bool:
        """Solve the base case, and return whether there is a solution, even if the controls hunt."""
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
        """Give a notice that the controls hunt, or raise `FeederError` if the script's own `Solve` failed for that.

        OpenDSS stops at such a `Solve` too.
        """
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
        """Turn each disabled line between existing nodes into an open tie switch, for an event to close."""
        for element in self._disabled:
            if element.startswith("line."):
                line = self.engine.select(element)
                if all(self._has_nodes(bus.lower(), line.NumPhases) for bus in line.BusNames):
                    line.Enabled = True
                    self.open_element(element)

    def _has_nodes(self, terminal: str, count: int) -> bool:
        """Return whether the circuit has the first `count` nodes of a terminal such as `632.1.2`."""
        bus, *numbers = terminal.split(".")
        numbers += map(str, range(len(numbers) + 1, count + 1))
        return all(f"{bus}.{number}" in self.voltages for number in numbers[:count])

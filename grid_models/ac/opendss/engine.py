"""This module wraps one instance of the OpenDSS engine. Other modules get their engines from here.

It runs a `Script`, which `grid_models.readers.opendss` has transcribed from the user's files, with the engine's shell
commands, editor and changes of directory turned off. It also solves more tightly than the engine does by default, and
copes with circuits that have unearthed or isolated nodes.
"""

import contextlib
import itertools
import json
import re
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from grid_models.ac.opendss.dry_run import DEFINED_TWICE, TOO_MANY_CONTROL_ITERATIONS, run_in_subprocess
from grid_models.arrays import Complexes
from grid_models.errors import FeederError, PowerFlowError

#: The convergence tolerance [p.u.]. The engine's default of 1e-4 leaves errors as large as a violation.
_TOLERANCE = 1e-8
#: The most iterations of one power flow. The engine's default of 15 is too few for that tolerance.
_ITERATIONS = 200
#: The engine's tolerance [p.u.] for a circuit with an unearthed bus, which cannot meet the tight one.
_ROUGH_TOLERANCE = 1e-4
#: The iterations between two of our own convergence tests on such a circuit.
_ROUND = 10
#: The iterations that take such a circuit to round-off, in a time step that cannot be solved again.
_FLOATING_ITERATIONS = 30
#: The most rounds of control actions in one solution.
_CONTROL_ITERATIONS = 200
#: The option of the engine's `BuildYMatrix` for a rebuild of the system's matrix.
_WHOLE_MATRIX = 2
#: The rounds of control actions in which to see which controls are hunting.
_HUNTING_ROUNDS = 6

#: Properties that take a line's or a line code's default of 400 A away. The engine hands a rating on from wires,
#: cables, geometries, codes and `like`, so whatever rating a line then has is one that the script states.
UNRATED = "normamps=0 ratings=[0]"
#: The start of a command that defines a line or a line code.
_RATED_BY_DEFAULT = re.compile(r'^new "line(code)?\.[^"]*"')
#: The resistance from an isolated node to earth [Ω]. It draws 0.05 W at 7.2 kV, should a switch energise the node.
_LEAK_OHM = 1e9


class ScriptCommand(NamedTuple):
    """Each OpenDSS command is kept with the place where the user wrote it, so that an error can name that."""

    text: str
    place: str  #: the file and line that it comes from


@dataclass(eq=False)
class Script:
    """A `Script` is a user's OpenDSS model as commands that are safe to run, with all the data that they read."""

    file: str
    commands: list[ScriptCommand] = field(default_factory=list)
    data: dict[str, bytes] = field(default_factory=dict)  #: files, by the names that the commands use
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    line_amps: dict[str, float] = field(default_factory=dict)  #: the `normamps` that lines state themselves [A]
    #: `set mode` and `set stepsize`, which are not run with the others, by the index of the command that follows them.
    #: The mode is yearly, daily, duty or snapshot.
    clock_commands: dict[int, list[ScriptCommand]] = field(default_factory=dict)
    time_mode: str = ""  #: yearly, daily or duty: the last of these that it sets

    def place_of(self, element: str) -> str:
        """Return the file and line that define an element, given its name with its class."""
        start = 'new "circuit.' if element.lower() == "vsource.source" else f'new "{element.lower()}"'
        return next((each.place for each in reversed(self.commands) if each.text.startswith(start)), self.file)

    def has(self, start: str) -> bool:
        """Return whether some command begins with the text `start`."""
        return any(each.text.startswith(start) for each in self.commands)

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[Path]:
        """Provide a temporary folder that holds the data files."""
        with tempfile.TemporaryDirectory(prefix="cosim-opendss-") as folder:
            for name, content in self.data.items():
                (Path(folder) / name).write_bytes(content)
            yield Path(folder)

    def dry_run(self) -> None:
        """Run the script in a subprocess, and raise `FeederError` if it crashes or hangs the engine."""
        with self.unpacked() as folder:
            failure = run_in_subprocess([each.text for each in self.commands], folder)
        if failure is None:
            return
        if failure.command >= len(self.commands):
            raise FeederError(f"{self.file}: {failure.cause} on this circuit; check that OpenDSS can solve it")
        text, place = self.commands[failure.command]
        raise FeederError(f"{place}: {failure.cause} here ({text[:60]}); check its counts, terminals and names")


class Language(NamedTuple):
    """The engine's keywords are listed in lower case, in the order in which it completes an abbreviation."""

    commands: list[str]
    options: list[str]
    properties: dict[str, list[str]]  #: by class


@cache
def _library() -> Any:
    """Import and return dss-python, which is an optional extra."""
    import dss

    dss.DSS.AllowChangeDir = False  # before the first context, which would change the working directory
    return dss


class Engine:
    """An `Engine` is one instance of OpenDSS, which loads and solves one circuit.

    An instance is never reused, since the engine's `Clear` keeps settings such as the frequency. `element` always
    stands for the selected circuit element, and `select` changes which that is.
    """

    def __init__(self) -> None:
        self.error: type[Exception] = _library().DSSException
        context = _library().DSS.NewContext()
        self.context = context
        context.AllowChangeDir = False
        context.AllowDOScmd = False
        context.AllowEditor = False
        context.AllowForms = False
        self.circuit = context.ActiveCircuit
        self.element = context.ActiveCircuit.ActiveCktElement
        self.solution = self.circuit.Solution
        self.tolerance = _TOLERANCE
        self.floats = False  #: whether an unearthed bus keeps the engine's own convergence test from passing
        self.stranded: list[str] = []  #: the nodes that have been given a leak to earth
        self.hunted_at = ""  #: the place of a script's last `Solve` that ran out of control iterations
        weakref.finalize(self, context.ClearAll).atexit = False  # a context that is dropped keeps its memory

    def run(self, command: str) -> None:
        """Run one command. Raises `self.error` if the engine rejects it."""
        self.context.Text.Command = command

    def load(self, script: Script) -> list[str]:
        """Run a script, and return the places at which it defines an element for the second time.

        Raises `FeederError` if the engine rejects a command, or if the script defines no circuit.
        """
        redefinitions = []
        with script.unpacked() as folder:
            self.context.DataPath = str(folder)
            for command in script.commands:
                unrated = _RATED_BY_DEFAULT.sub(rf"\g<0> {UNRATED}", command.text)
                error = self._error_in(command._replace(text=unrated))
                if error == DEFINED_TWICE:  # on Windows a warning, after which the script goes on
                    self._error_in(command._replace(text=command.text.replace("new", "edit", 1)))
                    redefinitions.append(command.place)
                elif error == TOO_MANY_CONTROL_ITERATIONS:
                    self.hunted_at = command.place
        if self.context.NumCircuits == 0:
            raise FeederError(f"{script.file}: the script has no New Circuit; open the master file, which has one")
        self.solution.MaxIterations = _ITERATIONS
        self.solution.MaxControlIterations = _CONTROL_ITERATIONS
        return redefinitions

    def _error_in(self, command: ScriptCommand) -> int | None:
        """Run a script's command, and return the number of a tolerated error, or None if there is no error.

        A second definition is tolerated, and so are too many control iterations, since `settle` allows more of them.
        Any other error raises `FeederError`.
        """
        try:
            self.run(command.text)
        except self.error as error:
            if error.args[0] not in (DEFINED_TWICE, TOO_MANY_CONTROL_ITERATIONS):
                raise FeederError(f"{command.place}: {_in_one_line(error)}") from None
            self._resume()
            return int(error.args[0])
        return None

    def settle(self) -> bool:
        """Solve with the script's controls active, and return whether they came to rest at a converged solution."""
        try:
            if self._converges(self.solution.Solve, self.tolerance):
                return True
            return self._converges(self.solution.Solve, _ROUGH_TOLERANCE, _ROUND) and self._iterate_floating()
        except self.error as error:
            if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                raise PowerFlowError(_in_one_line(error)) from None
            self._resume()
            return False

    def _resume(self) -> None:
        """Send an empty command. After too many control iterations, the engine solves nothing until it gets one."""
        self.run("//")

    def hunting_controls(self) -> set[str]:
        """Run a few more rounds of control, and return the names, without class, of the controls that act."""
        names: set[str] = set()
        with contextlib.suppress(self.error):
            for _ in range(_HUNTING_ROUNDS):
                self.solution.SolveNoControl()
                self.solution.SampleControlDevices()
                _heading, *actions = self.circuit.CtrlQueue.Queue
                names |= {action.rpartition(",")[2].strip().lower() for action in actions}
                self.solution.DoControlActions()
        return names

    def solve(self, most_iterations: int = _ITERATIONS) -> bool:
        """Solve with the controls frozen, and return whether that converged. The engine raises nothing if not."""
        self.solution.MaxIterations = most_iterations
        try:
            if not self.floats and self._converges(self.solution.SolveNoControl, self.tolerance):
                return True
            return self._iterate_floating(most_iterations)
        except self.error:
            return False
        finally:
            self.solution.MaxIterations = _ITERATIONS

    def solve_step(self) -> bool:
        """Solve the next step of a time series, with the controls, and tell whether that converged."""
        self.solution.Tolerance = _ROUGH_TOLERANCE if self.floats else self.tolerance
        self.solution.MinIterations = _FLOATING_ITERATIONS if self.floats else 2
        try:
            self.run("solve")  # as a command, which also revives an engine whose controls did not settle
        except self.error:
            return False
        return bool(self.solution.Converged) or self.solve()

    def iterations(self) -> int:
        """Return how many iterations the last solution took, over all the rounds of its controls."""
        return int(max(self.solution.Iterations, 2 * self.solution.ControlIterations))

    def control_mode(self) -> str:
        """Return the present control mode, in lower case."""
        self.run("get controlmode")
        return str(self.context.Text.Result).lower()

    def _converges(self, solve: Callable[[], None], tolerance: float, least_iterations: int = 2) -> bool:
        """Call one of the engine's solve methods, earth any isolated nodes, and return whether it converged."""
        self.solution.Tolerance = tolerance
        self.solution.MinIterations = least_iterations
        solve()
        stranded = self._newly_stranded()
        if stranded:
            self.earth(stranded)
            solve()
        return bool(self.solution.Converged)

    def _newly_stranded(self) -> list[str]:
        """Return the isolated nodes that are not yet earthed: their voltage is not finite, though the sources' is."""
        is_lost = ~np.isfinite(self.voltages())
        if not is_lost.any():
            return []
        if not all(np.isfinite(self.element.Voltages).all() for _source in self.circuit.Vsources):
            return []
        lost = itertools.compress(self.node_names(), is_lost)
        return [node for node in lost if node not in self.stranded]

    def earth(self, nodes: Sequence[str]) -> None:
        """Give a leak to earth to some nodes that have no path to it, such as those of a delta load with no line.

        Without one they make the engine's matrix singular, and it finds no convergence although the rest is solved.
        The leak is an OpenDSS Fault element, which is no part of the feeder that is read.
        """
        for node in nodes:
            self.run(f'new fault.cosim_leak_{len(self.stranded)} phases=1 bus1="{node}" r={_LEAK_OHM}')
            self.stranded.append(node)
        if nodes:
            self.run("init")

    def _iterate_floating(self, most_iterations: int = _ITERATIONS) -> bool:
        """Iterate until the voltages between each bus's nodes stop changing, and return whether they did.

        Where nothing earths a bus, round-off can keep moving all its nodes together by 1e-5 p.u. The engine tests their
        voltages to earth, and so never finds that it has converged.
        """
        bus = np.unique([name.partition(".")[0] for name in self.node_names()], return_inverse=True)[1]
        first_node = np.unique(bus, return_index=True)[1][bus]
        for _ in range(most_iterations // _ROUND):
            before = self.voltages().copy()
            if not self._converges(self.solution.SolveNoControl, _ROUGH_TOLERANCE, _ROUND):
                return False
            change = self.voltages() - before
            size = np.bincount(bus, abs(before))[bus] + 1.0
            if (abs(change - change[first_node]) < self.tolerance * size).all():
                self.floats = True
                return True
        return False

    def select(self, element: str) -> Any:
        """Select an element by its name with its class, and return the engine's interface to it."""
        self.circuit.SetActiveElement(element)
        return self.element

    def value(self, name: str) -> str:
        """Return a property of the selected element, as text."""
        return str(self.element.Properties(name).Val)

    def value_of(self, kind: str, name: str, key: str) -> str:
        """Return a property of any object, such as a shape. The engine's `?` command would cut a name at a dot."""
        self.circuit.SetActiveClass(kind)
        self.context.ActiveClass.Name = name
        return str(self.circuit.ActiveDSSElement.Properties(key).Val)

    def number(self, name: str) -> float:
        """Return a numerical property of the selected element."""
        return float(self.value(name))

    def stated(self) -> list[str]:
        """Return the names of the selected element's properties that have been set, in that order and in lower case."""
        return [name.lower() for name in json.loads(self.circuit.ActiveDSSElement.ToJSON())]

    def rebuild_matrix(self) -> None:
        """Rebuild the system's admittance matrix from the elements as they are now."""
        self.solution.BuildYMatrix(_WHOLE_MATRIX, False)

    def voltages_by_node(self) -> dict[str, complex]:
        """Return each node's voltage to earth [V], by its name."""
        return dict(zip(self.node_names(), self.voltages().tolist(), strict=True))

    def node_names(self) -> list[str]:
        """Return the nodes' names in the order of `voltages`, which is not that of the engine's `AllNodeNames`."""
        return [name.lower() for name in self.circuit.YNodeOrder]

    def voltages(self) -> Complexes:
        """Return the engine's own array of the nodes' voltages [V]. It is valid until the circuit next changes."""
        pointer = self.context.YMatrix.GetVPointer()
        count = self.circuit.NumNodes + 1
        memory = self.context._api_util.ffi.buffer(pointer, count * np.dtype(complex).itemsize)
        return np.frombuffer(memory, dtype=complex)[1:]  # earth comes first


class Calculator:
    """The calculator has the engine evaluate a script's in-line maths, such as `(1 3 /)`.

    It assigns the expression to a load's power, because the engine's bare parser ends the process at a mistake.
    """

    def __init__(self) -> None:
        self._engine = Engine()
        self._engine.run("new circuit.probe")
        self._engine.run("new load.probe")

    def value(self, written: str, place: str) -> float:
        """Return the value of the expression `written`. An error names its `place` in the script."""
        try:
            self._engine.run(f"edit load.probe kw={written}")
        except self._engine.error as error:
            raise FeederError(f"{place}: {_in_one_line(error)}") from None
        return float(self._engine.circuit.Loads.kW)


@cache
def language() -> Language:
    """Ask the engine for its commands, its options, and the properties of each class."""
    engine = Engine()
    context = engine.context
    words = engine.context.Executive
    engine.run("new circuit.probe")
    properties = {}
    for kind in context.Classes:
        with contextlib.suppress(engine.error):  # a control with nothing to control complains, and exists
            engine.run(f"new {kind}.probe")
        engine.circuit.SetActiveClass(kind)
        context.ActiveClass.Name = "probe"
        properties[kind.lower()] = [name.lower() for name in engine.circuit.ActiveDSSElement.AllPropertyNames]
    return Language(
        commands=[words.Command(number + 1).lower() for number in range(words.NumCommands)],
        options=[words.Option(number + 1).lower() for number in range(words.NumOptions)],
        properties=properties,
    )


def _in_one_line(error: Exception) -> str:
    """Return an engine error's message on one line, without the standard text that surrounds it."""
    text = " ".join(str(error.args[-1]).split())
    return text.rpartition("Error Description: ")[2].partition(" Probable Cause:")[0]

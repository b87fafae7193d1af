"""One instance of the OpenDSS engine, with its traps disarmed. All others reach dss-python through this module."""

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

# The engine's own 1e-4 and 15 iterations leave errors that are as large as a violation.
_TOLERANCE, _ITERATIONS = 1e-8, 200
_ROUGH_TOLERANCE, _ROUND = 1e-4, 10  # for a circuit that cannot meet that; and the iterations between our own tests
_FLOATING_ITERATIONS = 30  # which take such a circuit to round-off, in a step that cannot be solved again
_CONTROL_ITERATIONS = 200
_WHOLE_MATRIX = 2
_HUNTING_ROUNDS = 6  # of the controls, in which to see which of them still act

#: Properties that take a line's or a line code's default of 400 A away. The engine hands a rating on from wires,
#: cables, geometries, codes and `like`, so whatever rating a line then has is one that the script states.
UNRATED = "normamps=0 ratings=[0]"
_RATED_BY_DEFAULT = re.compile(r'^new "line(code)?\.[^"]*"')
#: From a stranded node to earth [Ω]. It draws 0.05 W at 7.2 kV, should a switch bring the node to life.
_LEAK_OHM = 1e9


class ScriptCommand(NamedTuple):
    text: str
    place: str  #: the file and line that it comes from


@dataclass(eq=False)
class Script:
    """Commands that are safe to run, and all that they read."""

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
        """The file and line that define an element."""
        start = 'new "circuit.' if element.lower() == "vsource.source" else f'new "{element.lower()}"'
        return next((each.place for each in reversed(self.commands) if each.text.startswith(start)), self.file)

    def has(self, start: str) -> bool:
        """Whether some command starts so."""
        return any(each.text.startswith(start) for each in self.commands)

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[Path]:
        """A temporary folder that holds the data."""
        with tempfile.TemporaryDirectory(prefix="cosim-opendss-") as folder:
            for name, content in self.data.items():
                (Path(folder) / name).write_bytes(content)
            yield Path(folder)

    def dry_run(self) -> None:
        """Raise `FeederError` if the script would take the process down."""
        with self.unpacked() as folder:
            failure = run_in_subprocess([each.text for each in self.commands], folder)
        if failure is None:
            return
        if failure.command >= len(self.commands):
            raise FeederError(f"{self.file}: {failure.cause} on this circuit; check that OpenDSS can solve it")
        text, place = self.commands[failure.command]
        raise FeederError(f"{place}: {failure.cause} here ({text[:60]}); check its counts, terminals and names")


class Language(NamedTuple):
    """The engine's words, in lower case, and in the order in which it completes an abbreviation."""

    commands: list[str]
    options: list[str]
    properties: dict[str, list[str]]  #: by class


@cache
def _library() -> Any:
    import dss

    dss.DSS.AllowChangeDir = False  # before the first context, which would change the working directory
    return dss


class Engine:
    """A context of its own for each circuit, since `Clear` keeps settings such as the frequency."""

    def __init__(self) -> None:
        self.error: type[Exception] = _library().DSSException
        self.context = context = _library().DSS.NewContext()
        context.AllowChangeDir = context.AllowDOScmd = context.AllowEditor = context.AllowForms = False
        self.circuit, self.element = context.ActiveCircuit, context.ActiveCircuit.ActiveCktElement
        self.solution = self.circuit.Solution
        self.tolerance = _TOLERANCE
        self.floats = False  #: whether the engine's own test of convergence has been found wanting
        self.stranded: list[str] = []  #: the nodes that have been given a leak to earth
        self.hunted_at = ""  #: the place of a script's last `Solve` that ran out of control iterations
        weakref.finalize(self, context.ClearAll).atexit = False  # a context that is dropped keeps its memory

    def run(self, command: str) -> None:
        self.context.Text.Command = command

    def load(self, script: Script) -> list[str]:
        """Run a script, in a temporary folder that holds its data. Returns the places that define an element again."""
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
        """Run a command of a script. Only two errors are borne: `settle` allows more control iterations."""
        try:
            self.run(command.text)
        except self.error as error:
            if error.args[0] not in (DEFINED_TWICE, TOO_MANY_CONTROL_ITERATIONS):
                raise FeederError(f"{command.place}: {_in_one_line(error)}") from None
            self._resume()
            return int(error.args[0])
        return None

    def settle(self) -> bool:
        """Solve with the controls as the script has them, and tell whether they came to rest at a solution."""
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
        """After too many control iterations the engine solves nothing until it is given a command."""
        self.run("//")

    def hunting_controls(self) -> set[str]:
        """The names, without their class, of the controls that still act. They are left to."""
        names: set[str] = set()
        with contextlib.suppress(self.error):
            for _ in range(_HUNTING_ROUNDS):
                self.solution.SolveNoControl()
                self.solution.SampleControlDevices()
                _heading, *actions = self.circuit.CtrlQueue.Queue
                names |= {action.rpartition(",")[2].strip().lower() for action in actions}
                self.solution.DoControlActions()
        return names

    def solve(self) -> bool:
        """Solve with every control at rest, and tell whether that converged. The engine raises nothing if not."""
        try:
            if not self.floats and self._converges(self.solution.SolveNoControl, self.tolerance):
                return True
            return self._iterate_floating()
        except self.error:
            return False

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
        self.solution.Tolerance, self.solution.MinIterations = tolerance, least_iterations
        solve()
        if stranded := self._newly_stranded():
            self.earth(stranded)
            solve()
        return bool(self.solution.Converged)

    def _newly_stranded(self) -> list[str]:
        """Return the nodes whose voltage is no number although the sources' are, but for those already earthed."""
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
        The leak is a Fault, which is no part of the feeder that is read.
        """
        for node in nodes:
            self.run(f'new fault.cosim_leak_{len(self.stranded)} phases=1 bus1="{node}" r={_LEAK_OHM}')
            self.stranded.append(node)
        if nodes:
            self.run("init")

    def _iterate_floating(self) -> bool:
        """Iterate until the voltages between each bus's nodes are at rest.

        Where nothing earths a bus, round-off can move all its nodes together by 1e-5 p.u., for ever. The engine tests
        their voltages to earth, and so never finds that it has converged.
        """
        bus = np.unique([name.partition(".")[0] for name in self.node_names()], return_inverse=True)[1]
        first_node = np.unique(bus, return_index=True)[1][bus]
        for _ in range(_ITERATIONS // _ROUND):
            before = self.voltages().copy()
            if not self._converges(self.solution.SolveNoControl, _ROUGH_TOLERANCE, _ROUND):
                return False
            change, size = self.voltages() - before, np.bincount(bus, abs(before))[bus] + 1.0
            if (abs(change - change[first_node]) < self.tolerance * size).all():
                self.floats = True
                return True
        return False

    def select(self, element: str) -> Any:
        self.circuit.SetActiveElement(element)
        return self.element

    def value(self, name: str) -> str:
        """A property of the selected element."""
        return str(self.element.Properties(name).Val)

    def value_of(self, kind: str, name: str, key: str) -> str:
        """Return a property of any object, such as a shape. The engine's `?` command would cut a name at a dot."""
        self.circuit.SetActiveClass(kind)
        self.context.ActiveClass.Name = name
        return str(self.circuit.ActiveDSSElement.Properties(key).Val)

    def number(self, name: str) -> float:
        return float(self.value(name))

    def stated(self) -> list[str]:
        """The selected element's properties that have been set, in that order and in lower case."""
        return [name.lower() for name in json.loads(self.circuit.ActiveDSSElement.ToJSON())]

    def rebuild_matrix(self) -> None:
        self.solution.BuildYMatrix(_WHOLE_MATRIX, False)

    def voltages_by_node(self) -> dict[str, complex]:
        return dict(zip(self.node_names(), self.voltages().tolist(), strict=True))

    def node_names(self) -> list[str]:
        """In the order of `voltages`, which is not that of the engine's `AllNodeNames`."""
        return [name.lower() for name in self.circuit.YNodeOrder]

    def voltages(self) -> Complexes:
        """The engine's own array of the nodes' voltages [V]. It is valid until the circuit next changes."""
        pointer, count = self.context.YMatrix.GetVPointer(), self.circuit.NumNodes + 1
        memory = self.context._api_util.ffi.buffer(pointer, count * np.dtype(complex).itemsize)
        return np.frombuffer(memory, dtype=complex)[1:]  # earth comes first


class Calculator:
    """The engine's in-line maths, by way of a load's power. Its parser alone ends the process at a mistake."""

    def __init__(self) -> None:
        self._engine = Engine()
        self._engine.run("new circuit.probe")
        self._engine.run("new load.probe")

    def value(self, written: str, place: str) -> float:
        try:
            self._engine.run(f"edit load.probe kw={written}")
        except self._engine.error as error:
            raise FeederError(f"{place}: {_in_one_line(error)}") from None
        return float(self._engine.circuit.Loads.kW)


@cache
def language() -> Language:
    engine = Engine()
    context, words = engine.context, engine.context.Executive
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
    """Without the frame that the engine puts around an error in a value."""
    text = " ".join(str(error.args[-1]).split())
    return text.rpartition("Error Description: ")[2].partition(" Probable Cause:")[0]

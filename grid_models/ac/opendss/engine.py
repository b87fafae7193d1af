"""One instance of the OpenDSS engine, with its traps disarmed. This is the one module that imports dss-python."""

import contextlib
import tempfile
import weakref
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from grid_models.arrays import Complexes
from grid_models.errors import FeederError, PowerFlowError

#: The engine's own 1e-4 and 15 iterations leave errors that are as large as a violation.
TOLERANCE, _ITERATIONS = 1e-8, 200
_CONTROL_ITERATIONS = 200
_TOO_MANY_CONTROL_ITERATIONS = 485  # the engine's number for that error


class Command(NamedTuple):
    text: str
    place: str  #: the file and line that it comes from


@dataclass(eq=False)
class Script:
    """Commands that are safe to run, and all that they read."""

    file: str
    commands: list[Command] = field(default_factory=list)
    data: dict[str, bytes] = field(default_factory=dict)  #: files, by the names that the commands use
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    rated: set[str] = field(default_factory=set)  #: the objects whose rating is stated

    def place_of(self, element: str) -> str:
        """The file and line that define an element."""
        start = f'new "{element.lower()}"'
        return next((each.place for each in reversed(self.commands) if each.text.startswith(start)), self.file)


class Language(NamedTuple):
    """The engine's words, in lower case, and in the order in which it completes an abbreviation."""

    commands: list[str]
    options: list[str]
    properties: dict[str, list[str]]  #: by class


@cache
def _library() -> Any:
    try:
        import dss
    except ImportError:
        raise FeederError('an OpenDSS feeder needs the extra "opendss": pip install "pc-cosim[opendss]"') from None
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
        weakref.finalize(self, context.ClearAll).atexit = False  # a context that is dropped keeps its memory

    def run(self, command: str) -> None:
        self.context.Text.Command = command

    def load(self, script: Script) -> None:
        """Run a script, in a temporary folder that holds its data."""
        with tempfile.TemporaryDirectory(prefix="cosim-opendss-") as folder:
            for name, content in script.data.items():
                (Path(folder) / name).write_bytes(content)
            self.context.DataPath = folder
            for command in script.commands:
                try:
                    self.run(command.text)
                except self.error as error:
                    if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:  # `settle` allows more, and then judges
                        raise FeederError(f"{command.place}: {_in_one_line(error)}") from None
        if self.context.NumCircuits == 0:
            raise FeederError(f"{script.file}: the script has no New Circuit; open the master file, which has one")
        self.solution.Tolerance, self.solution.MaxIterations = TOLERANCE, _ITERATIONS
        self.solution.MaxControlIterations = _CONTROL_ITERATIONS

    def settle(self) -> bool:
        """Solve with the controls as the script has them, and tell whether they came to rest at a solution."""
        try:
            self.solution.Solve()
        except self.error as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise PowerFlowError(_in_one_line(error)) from None
            return False
        return bool(self.solution.Converged)

    def solve(self) -> bool:
        """Solve with every control at rest, and tell whether that converged. The engine raises nothing if not."""
        try:
            self.solution.SolveNoControl()
        except self.error:
            return False
        return bool(self.solution.Converged)

    def select(self, element: str) -> Any:
        self.circuit.SetActiveElement(element)
        return self.element

    def value(self, name: str) -> str:
        """A property of the selected element."""
        return str(self.element.Properties(name).Val)

    def node_names(self) -> list[str]:
        """In the order of `voltages`, which is not that of the engine's `AllNodeNames`."""
        return [name.lower() for name in self.circuit.YNodeOrder]

    def voltages(self) -> Complexes:
        """The engine's own array of the nodes' voltages [V]. It is valid until the circuit next changes."""
        pointer, count = self.context.YMatrix.GetVPointer(), self.circuit.NumNodes + 1
        memory = self.context._api_util.ffi.buffer(pointer, count * np.dtype(complex).itemsize)
        return np.frombuffer(memory, dtype=complex)[1:]  # earth comes first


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
    return " ".join(str(error.args[-1]).split())

"""This module takes in the two objects from Python that YAML cannot hold: a network and a controller's class.

Each stands in the scenario as a name that starts with `python:`. The archive keeps its text, and the name alone is
refused, so that no scenario passes for one that can run without the object.
"""

import ast
import inspect
import linecache
import textwrap
from dataclasses import dataclass
from typing import Any, Self

from cosim.errors import spelled

#: In a scenario's text, this begins the name that stands for an object given in Python.
PREFIX = "python:"
#: The two keys that can take such an object.
NETWORK_KEY = ("grid", "source")
CONTROLLER_KEY = ("controller", "type")
#: The datasets in which an archive keeps the network and the class's source.
NETWORK_DATASET = "python/network_json"
SOURCE_DATASET = "python/controller_source"


class StandIn(str):
    """A stand-in is an object's name in a scenario's data. The schema sees the name, and it carries the object."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


class GivenNetwork(StandIn):
    """This stand-in carries a pandapower network."""

    json: str  #: as `pandapower.to_json` writes it, taken when the network was given

    @classmethod
    def of(cls, json: str) -> Self:
        """Return the stand-in for a network's JSON text."""
        given = cls(f"{PREFIX}network")
        given.json = json
        return given


class GivenClass(StandIn):
    """This stand-in carries a controller's class, and its source code if that can be found."""

    controller: type
    source: str | None

    @classmethod
    def of(cls, controller: type) -> Self:
        """Return the stand-in for a class."""
        given = cls(PREFIX + controller.__name__)
        given.controller = controller
        given.source = _source_with_bases(controller)
        return given


@dataclass(frozen=True)
class Given:
    """`Given` keeps the network and the controller class that a scenario got as Python objects, if it got any."""

    network: GivenNetwork | None = None
    controller: GivenClass | None = None

    @classmethod
    def among(cls, data: dict[str, Any]) -> Self:
        """Return the objects that a scenario's data holds."""

        def value_at(section: str, key: str) -> Any:
            return data[section].get(key) if isinstance(data.get(section), dict) else None

        network = value_at(*NETWORK_KEY)
        controller = value_at(*CONTROLLER_KEY)
        return cls(
            network if isinstance(network, GivenNetwork) else None,
            controller if isinstance(controller, GivenClass) else None,
        )

    @property
    def controller_class(self) -> type | None:
        """Return the class that was given, or None."""
        return self.controller.controller if self.controller else None

    def datasets(self) -> dict[str, tuple[str, str]]:
        """Return the texts for the archive by their dataset's path, each with its unit."""
        texts = {
            NETWORK_DATASET: self.network and self.network.json,
            SOURCE_DATASET: self.controller and self.controller.source,
        }
        return {name: (text, "text") for name, text in texts.items() if text}

    def preface(self) -> str:
        """Return the comments above the scenario's YAML that say what is needed to run it again."""
        lines = []
        if self.network:
            lines += [
                "grid.source was a pandapower network, given in Python. To run this again, give the network again, or",
                f"save the archive's text {NETWORK_DATASET} as a .json file and name that.",
            ]
        if self.controller:
            lines += ["controller.type was a class, given in Python. To run this again, give the class again."]
            lines += [
                f"The archive's text {SOURCE_DATASET} has its source, without the imports and other names that it uses."
                if self.controller.source
                else "Its source could not be found, so the archive has only its name."
            ]
        return "".join(f"# {line}\n" for line in lines)


def missing_network() -> str:
    """Return the message for a scenario that has a network's stand-in name, but not the network."""
    again = spelled('pass overrides={"grid.source": net}', "name a file with --set grid.source=FILE.json")
    return f"this stands for a network that was given in Python; {again}. The run's archive has it as {NETWORK_DATASET}"


def missing_class(kind: str) -> str:
    """Return the message for a scenario that has a class's stand-in name `kind`, but not the class."""
    name = kind.removeprefix(PREFIX)
    again = spelled(f'pass overrides={{"controller.type": {name}}}', f"put it in a file, and name FILE.py:{name}")
    return f"{kind} stands for a class that was given in Python, and is never run from an archive; {again}"


def _source_with_bases(controller: type) -> str | None:
    """Return a class's source code, after that of its base classes from the same module."""
    family = [each for each in reversed(controller.__mro__) if each.__module__ == controller.__module__]
    sources = [_source(each) for each in family]
    return "\n\n".join(filter(None, sources)) if sources[-1] else None


def _source(defined: type) -> str | None:
    """Return a class's source code. It is looked up through a method, since `inspect` fails in a notebook."""
    for member in vars(defined).values():
        code = getattr(inspect.unwrap(member), "__code__", None) if inspect.isfunction(member) else None
        source = _class_around(code.co_filename, code.co_firstlineno, defined.__name__) if code else None
        if source:
            return source
    try:
        return textwrap.dedent(inspect.getsource(defined))
    except (OSError, TypeError, SyntaxError):
        return None


def _class_around(file: str, line: int, name: str) -> str | None:
    """Return the source code of the class `name` that contains a line of a file."""
    lines = linecache.getlines(file)
    try:
        tree = ast.parse("".join(lines))
    except (SyntaxError, ValueError):
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef) and node.name == name and node.lineno <= line <= (node.end_lineno or 0):
            first = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
            return textwrap.dedent("".join(lines[first - 1 : node.end_lineno]))
    return None

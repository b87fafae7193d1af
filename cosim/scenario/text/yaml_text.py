"""Parse YAML text into plain data with line numbers, and write data back as YAML.

Scalars follow YAML 1.2, so `NO` and `12:30` are text. ruamel.yaml parses; nothing is ever constructed from a tag.
"""

import io
import math
import re
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.emitter import Emitter
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.representer import SafeRepresenter

from cosim.errors import InputError

#: The keys and list indices that lead to a value, such as `("ders", 2, "bus")`.
KeyPath = tuple[str | int, ...]

#: The most values in a file once its aliases are expanded, so that a small file cannot fill the memory.
MOST_VALUES = 1_000_000
#: The deepest nesting that is read. It also stops an alias that refers to itself.
MOST_LEVELS = 50
#: The unquoted text that is read as a number.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
#: The unquoted words that are not read as text.
_WORDS: dict[str, Any] = {"true": True, "false": False, "null": None, "~": None, "": None}
_WORDS |= {".nan": float("nan"), ".inf": float("inf"), "+.inf": float("inf"), "-.inf": -float("inf")}


class Numeral(str):
    """A numeral is an unquoted number, such as `007` or `1e-3`, kept as text since it may be meant as a name."""

    def number(self) -> int | float:
        """Return the number that the text spells."""
        return int(self) if self.lstrip("+-").isdigit() else float(self)


def with_numbers(value: Any) -> Any:
    """Return the data with every `Numeral` turned into its number, for places that have no schema."""
    if isinstance(value, dict):
        return {key: with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_numbers(item) for item in value]
    return value.number() if isinstance(value, Numeral) else value


def spell(path: KeyPath) -> str:
    """Return a key path as text, as in `ders[2].bus`."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).removeprefix(".")


def parse(text: str, name: str) -> tuple[Any, dict[KeyPath, int], list[str]]:
    """Return the data, the line of each key and item, and the mistakes that leave the rest readable.

    Messages call the text `name`. Raises `InputError` if it is not valid YAML.
    """
    try:
        root = YAML(typ="safe", pure=True).compose(text)
        if root is not None and _size(root, {}, 0) > MOST_VALUES:
            raise InputError(f"{name}: with its aliases expanded, the file has over {MOST_VALUES:,} values")
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = " (indent with spaces, not tabs)" if "\\t" in str(error.problem) else ""
        at = text.find("\xa0")
        if 0 <= at <= mark.index:
            hint += f" (line {text.count(chr(10), 0, at) + 1} has a no-break space, as pasted text often does)"
        context = f", {error.context} at line {error.context_mark.line + 1}" if error.context_mark else ""
        raise InputError(f"{name}:{mark.line + 1}: not valid YAML: {error.problem}{context}{hint}") from None
    except YAMLError as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{name}: nested over {MOST_LEVELS} levels deep, or an alias refers to itself") from None
    reader = _Reader(name)
    return None if root is None else reader.read(root, ()), reader.lines, reader.problems


def _size(node: Node, known: dict[int, int], depth: int) -> int:
    """Return the number of values under a node, with aliases expanded. `known` caches it for each node."""
    if depth > MOST_LEVELS:
        raise RecursionError
    if isinstance(node, ScalarNode):
        return 1
    if id(node) not in known:
        children = node.value if isinstance(node, SequenceNode) else [value for _, value in node.value]
        known[id(node)] = 1 + sum(_size(child, known, depth + 1) for child in children)
    return known[id(node)]


class _Reader:
    """The reader turns YAML nodes into plain data, and records their lines and mistakes."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.lines: dict[KeyPath, int] = {}
        self.problems: list[str] = []

    def read(self, node: Node, path: KeyPath) -> Any:
        self.lines.setdefault(path, node.start_mark.line + 1)
        tag = str(node.tag)
        if not tag.startswith("tag:yaml.org,2002:") or "python" in tag:
            self._refuse(node, path, f"the tag {tag} is not understood")
        if isinstance(node, SequenceNode):
            return [self.read(item, (*path, index)) for index, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            return self._mapping(node, path)
        quoted = isinstance(node, ScalarNode) and node.style
        return str(node.value) if quoted else _plain(node.value)

    def _mapping(self, node: MappingNode, path: KeyPath) -> dict[str, Any]:
        data: dict[str, Any] = {}
        merged: list[Node] = []
        for key, value in _with_commas_joined(node):
            if not isinstance(key, ScalarNode):
                self._refuse(key, path, "a key must be a plain word")
            elif key.value == "<<" and not key.style:
                merged += value.value if isinstance(value, SequenceNode) else [value]
            elif key.value in data:
                first = self.lines[(*path, key.value)]
                self._refuse(key, (*path, key.value), f"repeated key, first at line {first}; keep one")
            else:
                self.lines.setdefault((*path, key.value), key.start_mark.line + 1)
                data[key.value] = self.read(value, (*path, key.value))
        for base in merged:
            if isinstance(base, MappingNode):
                data = self._mapping(base, path) | data
            else:
                self._refuse(base, path, "<< merges maps only")
        return data

    def _refuse(self, node: Node, path: KeyPath, cause: str) -> None:
        self.problems.append(f"{self._name}:{node.start_mark.line + 1}: {spell(path) or 'top level'}: {cause}")


def _with_commas_joined(node: MappingNode) -> list[tuple[Node, Node]]:
    """Return a map's keys and values, with numbers that a comma has split joined again.

    YAML reads `{rating_kw: 1,500}` as 1, and a key 500 with no value. Here it is "1,500", which gets a clear error.
    """
    pairs: list[tuple[Node, Node]] = []
    for key, value in node.value:
        is_lone = node.flow_style and _starts_as_number(key) and isinstance(value, ScalarNode) and not value.value
        if is_lone and pairs and _starts_as_number(pairs[-1][1]):
            before = pairs[-1][1]
            joined = ScalarNode(before.tag, f"{before.value},{key.value}", before.start_mark, key.end_mark)
            pairs[-1] = pairs[-1][0], joined
        else:
            pairs.append((key, value))
    return pairs


def _starts_as_number(node: Node) -> bool:
    return isinstance(node, ScalarNode) and not node.style and bool(_NUMBER.match(node.value))


def _plain(text: str) -> Any:
    """Return the value of an unquoted scalar."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if len(text) > 100 or not _NUMBER.fullmatch(text):
        return text
    number = Numeral(text).number()
    return number if str(number) == text else Numeral(text)


class _Portable(SafeRepresenter):
    """This representer writes scalars that YAML 1.1 readers take the same way."""

    def text(self, value: str) -> ScalarNode:
        bare = re.fullmatch(r"[a-z_]\w*", value, re.I | re.ASCII) and not re.fullmatch(
            r"y|n|yes|no|on|off|true|false|null", value, re.I
        )
        return self.represent_scalar("tag:yaml.org,2002:str", value, style=None if bare else '"')

    def number(self, value: float) -> ScalarNode:
        if not math.isfinite(value):
            return self.represent_float(value)
        return self.represent_scalar("tag:yaml.org,2002:float", re.sub(r"^(-?\d+)e", r"\1.0e", repr(value)))

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Portable.add_representer(str, _Portable.text)
_Portable.add_representer(float, _Portable.number)


class _Unfolded(Emitter):
    """This emitter keeps each text on one line: one folded after a backslash would read back with a space added."""

    MAX_SIMPLE_KEY_LENGTH = 100  # YAML allows a key 1,024 characters as written, and an escape takes up to ten

    def write_double_quoted(self, text: Any, split: bool = True) -> None:
        super().write_double_quoted(text, split=False)


def dump(data: Any) -> str:
    """Return plain data as YAML text, with the keys in their order."""
    yaml = YAML(typ="safe", pure=True)
    stream = io.StringIO()
    yaml.Representer = _Portable
    yaml.Emitter = _Unfolded
    yaml.width = 120
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(data, stream)
    return stream.getvalue()

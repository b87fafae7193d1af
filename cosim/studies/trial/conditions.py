"""Field conditions are scenario keys for the sensors, the link and the inverters, such as those of a SCADA system.

This module lays them over a scenario for `plan.py`. Bundled conditions leave alone what the scenario itself states,
while a user's own file of conditions overrules it.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cosim.errors import InputError
from cosim.scenario.text.bundle import description, parts
from cosim.scenario.text.document import Document, locate, read_scenario

#: The name of the conditions that add nothing to the scenario.
PERFECT = "perfect"
#: The conditions that are tried without `--conditions`.
USUAL_CONDITIONS = (PERFECT, "lab", "scada", "meters")

#: The path of a scenario key, such as ("link", "delay_s").
Key = tuple[str, ...]

#: These bundled conditions have every key that the others have.
_FULLEST_CONDITIONS = "scada"
#: The keys, and the section, that describe the link to a central controller.
_LINK_KEYS = (("link",), ("measurement", "delay_s"), ("measurement", "loss_rate"), ("controller", "period_s"))


@dataclass(frozen=True)
class FieldConditions:
    """Field conditions have a name, and the scenario keys that they set."""

    name: str
    document: Document | None  #: None for perfect ones, which add nothing

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the conditions that a `name` stands for: `perfect`, a bundled part, or a file of scenario keys."""
        if name.strip().lower() == PERFECT and not Path(name).is_file():
            return cls(PERFECT, None)
        try:
            path = locate(name, Path(), as_base=True)
        except InputError:
            known = ", ".join(USUAL_CONDITIONS)
            raise InputError(f"--conditions {name}: no such file or bundled part; the usual ones are {known}") from None
        document = read_scenario(path)
        for key in {"grid", "ders", "vary", "replay", "seed"}.intersection(document.data):
            document.refuse((key,), "conditions cannot change this; it belongs in the scenario")
        document.raise_problems()
        return cls(name, document)

    @property
    def meaning(self) -> str:
        """Return a description of the conditions, for the report."""
        if self.document is None:
            return "The scenario's own keys alone; by default, exact measurements and instant commands."
        return description(parts()[self.name]) if self.document.origin(()).is_part else "As that file states."

    def over(self, scenario: Document, *, linked: bool) -> tuple[Document, dict[str, Any]]:
        """Return a copy of a scenario under these conditions, and the dotted keys that they set.

        Args:
            scenario: the document to lay them over.
            linked: whether the controller uses the link. If it does not, the keys of a link that would have no effect
                are left out, so that runs which would be alike are made only once.
        """
        whole = copy.deepcopy(scenario)
        if self.document is None:
            return whole, {}
        layer = copy.deepcopy(self.document)
        kept = self.kept(scenario)
        is_local = not linked and ("measurement", "samples_only") not in kept
        is_local = is_local and dict(leaves(layer.data)).get(("measurement", "samples_only")) is True
        for key, _ in list(leaves(layer.data)):
            if key in kept or (is_local and any(key[: len(start)] == start for start in _LINK_KEYS)):
                _delete(layer.data, key)
        layer.name = whole.name
        layer.origins[()] = whole.origins[()]
        whole.take(layer)
        return whole, {".".join(key): value for key, value in leaves(layer.data)}

    def kept(self, scenario: Document) -> list[Key]:
        """Return the keys of bundled conditions that the `scenario` states itself, and so keeps.

        A user's own file overrules the scenario, so none of its keys is returned. For perfect conditions, the keys of
        `_FULLEST_CONDITIONS` are looked for.
        """
        layer = self.document or read_scenario(parts()[_FULLEST_CONDITIONS])
        return [key for key, _ in leaves(layer.data) if layer.origin(key).is_part and is_stated(scenario, key)]


def leaves(data: dict[str, Any], above: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Yield the path and the value of each key in nested `data` that is not a map. Paths begin with `above`."""
    for name, value in data.items():
        if isinstance(value, dict):
            yield from leaves(value, (*above, name))
        else:
            yield (*above, name), value


def is_stated(document: Document, key: Key) -> bool:
    """Return whether a `document` states a `key` itself, and not through a bundled part that it extends."""
    return key in dict(leaves(document.data)) and not document.origin(key).is_part


def without(document: Document, keys: list[Key]) -> Document:
    """Return a copy of a `document` with some `keys` removed."""
    bare = copy.deepcopy(document)
    for key in dict(leaves(document.data)).keys() & keys:
        _delete(bare.data, key)
    return bare


def without_conditions(document: Document) -> Document:
    """Return a copy of a `document` without the bundled conditions that it extends, since a trial adds its own."""
    files = [parts()[name] for name in USUAL_CONDITIONS if name != PERFECT]
    return without(document, [key for key, _ in leaves(document.data) if document.origin(key).file in files])


def _delete(data: dict[str, Any], key: Key) -> None:
    """Remove a key from nested maps, in place."""
    for name in key[:-1]:
        data = data[name]
    del data[key[-1]]

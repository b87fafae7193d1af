"""Convert a Python caller's values, such as NumPy numbers, paths and dates, to the plain data that YAML gives.

A scenario that is given as a map then goes through the same checks as a file.
"""

import datetime as dt
import os
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BaseModel

from cosim.files.arguments import describe_value
from cosim.scenario.text.given import CONTROLLER_KEY, NETWORK_KEY, GivenClass, GivenNetwork
from cosim.scenario.text.yaml_text import MOST_LEVELS, KeyPath, Numeral
from grid_models import FeederError

#: What a message says was expected: at the two keys that take an object, and at any other.
_ADVICE: dict[KeyPath, str] = {
    NETWORK_KEY: "expected a feeder's name, a path or a pandapower network",
    CONTROLLER_KEY: "expected a controller's name, or a class that the run builds as Class(setup, **options)",
}
_PLAIN = "expected a number, text, true or false, a list or a map"


def is_network(value: Any) -> bool:
    """Return whether a value is a pandapower network, without importing pandapower."""
    return any(base.__name__ == "pandapowerNet" for base in type(value).__mro__)


@dataclass
class Translator:
    """A translator turns values into plain data, and notes each that has no such form. It changes no input."""

    takes_objects: bool
    refusals: list[tuple[KeyPath, str]] = field(default_factory=list)

    def plain(self, value: Any, path: KeyPath) -> Any:
        """Return the value at the key `path` as plain data, with None for each part that is refused."""
        try:
            return self._plain(value, path)
        except RecursionError:
            self.refusals.append((path, f"nested over {MOST_LEVELS} levels deep, or it holds itself"))
            return None

    def _plain(self, value: Any, path: KeyPath) -> Any:
        if len(path) > MOST_LEVELS:
            raise RecursionError
        if is_network(value) or isinstance(value, type):
            return self._object(value, path)
        value = _built_in(value)
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Mapping):
            return {str(key): self._plain(item, (*path, str(key))) for key, item in value.items()}
        if isinstance(value, Sequence) and not isinstance(value, bytes | bytearray):
            return [self._plain(item, (*path, index)) for index, item in enumerate(value)]
        return self._refuse(value, path)

    def _object(self, value: Any, path: KeyPath) -> GivenClass | GivenNetwork | None:
        """Return the stand-in for a network or a class, or None after noting why it is not allowed here."""
        is_class = isinstance(value, type)
        if path != (CONTROLLER_KEY if is_class else NETWORK_KEY):
            return self._refuse(value, path)
        if not self.takes_objects:
            advice = "put it in a file, and name FILE.py:CLASS" if is_class else "save it with pandapower.to_json"
            self.refusals.append(
                (path, f"a study's runs go to other processes, where {describe_value(value)} cannot; {advice}")
            )
            return None
        if is_class:
            return GivenClass.of(value)
        from grid_models.readers.in_memory import to_text  # pandapower is slow to load, and a map alone needs none

        try:
            return GivenNetwork.of(to_text(value))
        except FeederError as error:
            self.refusals.append((path, str(error)))
            return None

    def _refuse(self, value: Any, path: KeyPath) -> Any:
        """Note why a value cannot be used. None takes its place."""
        hint = ""
        if is_network(value):
            hint = "; only grid.source takes one"
        elif isinstance(value, type):
            hint = "; only controller.type takes one"
        self.refusals.append((path, f"{_ADVICE.get(path, _PLAIN)}, not {describe_value(value)}{hint}"))


def _built_in(value: Any) -> Any:
    """Return the built-in value that means the same, or else the value itself."""
    if isinstance(value, Enum):
        return _built_in(value.value)
    if isinstance(value, Numeral | int | np.timedelta64):  # NumPy would give a time span as a number, less its unit
        return value
    if isinstance(value, np.floating):
        return float(str(value))  # a float32 of 0.02 means 0.02, and not 0.0199999996
    if isinstance(value, np.datetime64):
        return _built_in(value.astype("datetime64[us]").item())
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return list(np.asarray(value)) if value.ndim else _built_in(np.asarray(value)[()])
    if isinstance(value, Real | Decimal):
        return float(value)
    if isinstance(value, str | ZoneInfo):
        return str(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Set):
        return sorted(value, key=str)
    if getattr(value, "ndim", None) == 1 and hasattr(value, "to_numpy"):  # a pandas column or index
        return list(value.to_numpy())
    return value

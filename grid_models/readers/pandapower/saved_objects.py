"""Take plain data from the Python objects that a pandapower file holds, such as controllers and curves.

The classes that the file names are never imported, so that opening a file cannot run code.
"""

import json
from typing import Any, NamedTuple


class SavedObject(NamedTuple):
    """An object's class name and attributes."""

    kind: str
    attributes: dict[str, Any]


def saved_object(cell: Any) -> SavedObject:
    """Decode the object in a table's cell, which is JSON text in a workbook. Any other cell gives an empty ``kind``."""
    try:
        wrapper = json.loads(cell) if isinstance(cell, str) else cell
        inner = wrapper["_object"]
        kind = str(wrapper["_class"])
        if isinstance(inner, str):
            inner = json.loads(inner)
        return SavedObject(kind, dict(unwrap(inner)))
    except (ValueError, TypeError, KeyError):
        return SavedObject("", {})


def unwrap(value: Any) -> Any:
    """Strip the ``_module`` and ``_class`` wrappers from a value, but leave them on the tables in it."""
    if isinstance(value, list):
        return [unwrap(item) for item in value]
    if not isinstance(value, dict) or is_table(value):
        return value
    if "_object" not in value:
        return {key: unwrap(item) for key, item in value.items()}
    kind = str(value.get("_class"))
    inner = value["_object"]
    if isinstance(inner, str):
        if kind.startswith("bool"):
            return inner.lower() == "true"
        if kind.startswith(("int", "uint", "float")):
            return float(inner)
        if kind == "Series":
            return json.loads(inner).get("data")
    return unwrap(inner)


def is_table(value: Any) -> bool:
    """Tell whether a value is a wrapped data frame."""
    return isinstance(value, dict) and str(value.get("_class")).endswith("DataFrame")

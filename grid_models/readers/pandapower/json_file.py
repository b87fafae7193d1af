"""Decode pandapower's JSON as plain data.

``pandapower.from_json`` imports the modules that a file names, and casts cells before anyone can check them.
"""

import json
from collections import Counter
from typing import Any

import pandas as pd

from grid_models.readers.findings import Findings
from grid_models.readers.pandapower.schema import SETTINGS, TABLES, UNUSED_OBJECTS


def read_json(text: str, findings: Findings) -> dict[str, Any]:
    """Return the file's settings and its tables, with their cells as written."""
    try:
        content = _loads(text, findings)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        message = f"not valid JSON ({cause} at column {error.colno}); save the network again with pandapower.to_json"
        raise findings.fatal(message, error.lineno) from None
    content = _plain(content)
    if isinstance(content, str) and content.startswith("{"):  # pandapower 2.0 wrapped the network in a string
        content = _plain(_loads(content, findings))
    if not isinstance(content, dict) or "bus" not in content:
        raise findings.fatal("this is not a pandapower network (it has no bus table); save one with pandapower.to_json")
    if isinstance(content.get("parameters"), dict):  # pandapower 1
        content |= content["parameters"].get("parameter", {})
    items = {name: _plain(content[name]) for name in SETTINGS if name in content}
    for name in (*TABLES, *UNUSED_OBJECTS):
        if name in content:
            try:
                items[name] = _table(content[name], findings)
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                message = f'table "{name}" is damaged ({error}); save the network again with pandapower.to_json'
                raise findings.fatal(message) from None
    return items


def _loads(text: str, findings: Findings) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise findings.fatal(f'the key "{key}" is repeated; remove one of them')
        return content

    return json.loads(text, object_pairs_hook=unique)


def _plain(value: Any) -> Any:
    """Strip the ``_module`` and ``_class`` wrappers from a value, ignoring what they name."""
    if not isinstance(value, dict):
        return value
    if "_object" not in value:
        return {key: item if _is_table(item) else _plain(item) for key, item in value.items()}
    inner = value["_object"]
    if str(value.get("_class")).startswith("bool") and isinstance(inner, str):
        return inner.lower() == "true"
    if str(value.get("_class")).startswith(("int", "uint", "float")) and isinstance(inner, str):
        return float(inner)
    return _plain(inner)


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and str(value.get("_class")).endswith("DataFrame")


def _table(value: Any, findings: Findings) -> pd.DataFrame:
    body = value["_object"] if _is_table(value) else value
    if isinstance(body, str):
        body = _loads(body, findings)
    if isinstance(body.get("columns"), list):  # "split" layout
        if any(len(row) != len(body["columns"]) for row in body["data"]):
            raise ValueError("its rows and its header differ in length")
        return pd.DataFrame(body["data"], index=body["index"], columns=body["columns"], dtype=object)
    return pd.DataFrame(body, dtype=object)  # {column: {index: cell}}

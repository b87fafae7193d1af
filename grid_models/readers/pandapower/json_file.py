"""Decode pandapower's JSON as plain data.

``pandapower.from_json`` imports the modules that a file names, and casts cells before anyone can check them.
"""

import json
from collections import Counter
from typing import Any

import pandas as pd

from grid_models.errors import FeederError
from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.pandapower.saved_objects import is_table, unwrap
from grid_models.readers.pandapower.schema import SETTINGS, TABLES, is_inert

#: The exceptions that a table of the wrong shape can raise while it is decoded.
_DAMAGE = (ValueError, TypeError, KeyError, AttributeError)
#: The present name of a table that pandapower renamed after version 3.0.
_RENAMED = {"q_capability_curve_characteristic": "q_capability_characteristic"}


def read_json(text: str, diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the settings and tables in the JSON ``text`` by name, with the tables' cells as written."""
    try:
        content = _loads(text, diagnostics)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        message = f"not valid JSON ({cause} at column {error.colno}); save the network again with pandapower.to_json"
        raise diagnostics.fatal(message, error.lineno) from None
    content = unwrap(content)
    if isinstance(content, str) and content.startswith("{"):  # pandapower 2.0 wrapped the network in a string
        content = unwrap(_loads(content, diagnostics))
    if not isinstance(content, dict) or "bus" not in content:
        raise diagnostics.fatal(
            "this is not a pandapower network (it has no bus table); save one with pandapower.to_json"
        )
    if isinstance(content.get("parameters"), dict):
        content |= _settings_of_pandapower_1(content)
    items = {name: content[name] for name in SETTINGS if name in content}
    for saved_name, value in content.items():
        name = _RENAMED.get(saved_name) or saved_name
        try:
            if name in (*TABLES, "controller"):
                items[name] = _table(value, diagnostics)
            elif name == "profiles" and isinstance(value, dict):
                items[name] = {kind: _table(table, diagnostics) for kind, table in value.items() if is_table(table)}
            elif is_table(value) and not is_inert(name) and _has_rows(value, diagnostics):
                diagnostics.notice(f'table "{name}" is not a pandapower table and was left out')
        except _DAMAGE as error:
            message = f'table "{name}" is damaged ({error}); save the network again with pandapower.to_json'
            raise diagnostics.fatal(message) from None
    return items


def _settings_of_pandapower_1(content: dict[str, Any]) -> dict[str, Any]:
    """Unpack the settings and options that pandapower 1.4 to 1.6 saved as tables of one column or one row."""
    options = content.get("user_pf_options") or {}
    unpacked = {key: value.get("0") if isinstance(value, dict) else value for key, value in options.items()}
    return content["parameters"].get("parameter", {}) | {"user_pf_options": unpacked}


def _has_rows(value: Any, diagnostics: Diagnostics) -> bool:
    """Tell whether a saved table holds any rows. One that cannot be decoded is assumed to."""
    try:
        return not _table(value, diagnostics).empty
    except (*_DAMAGE, FeederError):  # a table that is left out need not be readable
        return True


def _loads(text: str, diagnostics: Diagnostics) -> Any:
    """Parse JSON, and refuse a repeated key, of which Python would silently keep the last value."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = dict(pairs)
        if len(content) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise diagnostics.fatal(f'the key "{key}" is repeated; remove one of them')
        return content

    return json.loads(text, object_pairs_hook=unique)


def _table(value: Any, diagnostics: Diagnostics) -> pd.DataFrame:
    """Decode a table in either of the two layouts that pandapower has saved, without converting its cells."""
    body = value["_object"] if is_table(value) else value
    if isinstance(body, str):
        body = _loads(body, diagnostics)
    if isinstance(body.get("columns"), list):  # "split" layout
        if any(len(row) != len(body["columns"]) for row in body["data"]):
            raise ValueError("its rows and its header differ in length")
        return pd.DataFrame(body["data"], index=body["index"], columns=body["columns"], dtype=object)
    return pd.DataFrame(body, dtype=object)  # {column: {index: cell}}

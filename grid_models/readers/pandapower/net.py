"""Assemble tables read from JSON or Excel into a network of the installed pandapower's format."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.pandapower.cells import complete, parse_cells
from grid_models.readers.pandapower.checks import check_network
from grid_models.readers.pandapower.old_formats import upgrade
from grid_models.readers.pandapower.saved_objects import keep_controller_settings, rebuild_capability_curves
from grid_models.readers.pandapower.schema import MODEL_OPTIONS, TABLES, column_types, empty_network
from grid_models.readers.pandapower.taps import complete_tap_changers

#: The words that stand for true and false in an option that was typed into a workbook.
_TYPED_FLAGS = {"true": True, "yes": True, "false": False, "no": False}


def tables_to_net(items: dict[str, Any], diagnostics: Diagnostics) -> pp.pandapowerNet:
    """Return the network that a file's tables and settings make, checked, converted and completed.

    Parameters
    ----------
    items
        The settings and tables by name, as `read_json` or `read_excel` returns them.
    diagnostics
        Collects the notices and the errors. Errors are raised after each stage, as the next one needs sound data.
    """
    net = copy.deepcopy(empty_network())
    filled = [name for name in TABLES if name in items and len(items[name])]
    if "bus" not in filled:
        raise diagnostics.fatal('"bus" has no rows; add the buses of the network')
    for name in filled:
        net[name] = parse_cells(name, items[name], diagnostics)
    diagnostics.raise_errors()

    _apply_settings(net, items, diagnostics)
    _apply_options(net, items.get("user_pf_options") or {}, diagnostics)
    upgrade(net, items, diagnostics)
    for name in filled:
        std_types = empty_network().std_types.get(name, {}) | net.std_types.get(name, {})
        net[name] = complete(name, net[name], std_types, diagnostics)
    diagnostics.raise_errors()
    for name in filled:
        net[name] = net[name].astype(column_types(name))
    rebuild_capability_curves(net, diagnostics)
    check_network(net, diagnostics)
    net.shunt["vn_kv"] = net.shunt.vn_kv.fillna(net.shunt.bus.map(net.bus.vn_kv))
    for name in filled:
        net[name] = net[name].sort_index()
    complete_tap_changers(net, diagnostics)
    if "controller" in items:
        keep_controller_settings(net, items["controller"], diagnostics)
    if items.get("profiles"):
        net["profiles"] = {name: table.infer_objects() for name, table in items["profiles"].items()}
    return net


def _apply_settings(net: pp.pandapowerNet, items: dict[str, Any], diagnostics: Diagnostics) -> None:
    """Set the network's name, frequency [Hz], base power [MVA] and standard types."""
    net.name = str(items.get("name") or "")
    for name in ("f_hz", "sn_mva", "sn_kva"):
        if items.get(name) is not None:
            value = pd.to_numeric(str(items[name]), errors="coerce")
            if not 0 < value < np.inf:
                raise diagnostics.fatal(f"the network's {name} is {items[name]!r}; it must be a number above 0")
            net[name] = float(value)
    if "sn_kva" in net:
        net.sn_mva = net.pop("sn_kva") / 1e3
    if items.get("f_hz") is None:
        diagnostics.notice("no frequency is stated, so 50 Hz was assumed")
    net.std_types |= items.get("std_types") or {}


def _apply_options(net: pp.pandapowerNet, options: dict[str, Any], diagnostics: Diagnostics) -> None:
    """Keep the saved power flow options that change the model, and name every option in a notice, kept or not."""
    saved = {key: _TYPED_FLAGS.get(str(value).lower(), value) for key, value in options.items()}
    kept = {key: value for key, value in saved.items() if key in MODEL_OPTIONS}
    others = {key: value for key, value in saved.items() if key not in MODEL_OPTIONS}
    net.user_pf_options = kept
    for group, outcome in ((kept, "were kept"), (others, "that are not part of the AC model were left out")):
        if group:
            named = ", ".join(f"{key} = {value}" for key, value in group.items())
            diagnostics.notice(f"the saved power flow options {outcome} ({named})")

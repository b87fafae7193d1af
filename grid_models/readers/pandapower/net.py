"""Assemble tables read from JSON or Excel into a network of the installed pandapower's format."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.readers.findings import Findings
from grid_models.readers.pandapower.capability import rebuild_capability_curves
from grid_models.readers.pandapower.cells import complete, parse_cells
from grid_models.readers.pandapower.checks import check_network
from grid_models.readers.pandapower.controllers import keep_controller_settings
from grid_models.readers.pandapower.old_formats import upgrade
from grid_models.readers.pandapower.schema import MODEL_OPTIONS, TABLES, column_types, empty_network
from grid_models.readers.pandapower.taps import complete_tap_changers

_TYPED_FLAGS = {"true": True, "yes": True, "false": False, "no": False}


def tables_to_net(items: dict[str, Any], findings: Findings) -> pp.pandapowerNet:
    """Check, convert and complete a file's tables and settings."""
    net = copy.deepcopy(empty_network())
    filled = [name for name in TABLES if name in items and len(items[name])]
    if "bus" not in filled:
        raise findings.fatal('"bus" has no rows; add the buses of the network')
    for name in filled:
        net[name] = parse_cells(name, items[name], findings)
    findings.raise_errors()

    _apply_settings(net, items, findings)
    _apply_options(net, items.get("user_pf_options") or {}, findings)
    upgrade(net, items, findings)
    for name in filled:
        std_types = empty_network().std_types.get(name, {}) | net.std_types.get(name, {})
        net[name] = complete(name, net[name], std_types, findings)
    findings.raise_errors()
    for name in filled:
        net[name] = net[name].astype(column_types(name))
    rebuild_capability_curves(net, findings)
    check_network(net, findings)
    net.shunt["vn_kv"] = net.shunt.vn_kv.fillna(net.shunt.bus.map(net.bus.vn_kv))
    for name in filled:
        net[name] = net[name].sort_index()
    complete_tap_changers(net, findings)
    if "controller" in items:
        keep_controller_settings(net, items["controller"], findings)
    if items.get("profiles"):
        net["profiles"] = {name: table.infer_objects() for name, table in items["profiles"].items()}
    return net


def _apply_settings(net: pp.pandapowerNet, items: dict[str, Any], findings: Findings) -> None:
    net.name = str(items.get("name") or "")
    for name in ("f_hz", "sn_mva", "sn_kva"):
        if items.get(name) is not None:
            value = pd.to_numeric(str(items[name]), errors="coerce")
            if not 0 < value < np.inf:
                raise findings.fatal(f"the network's {name} is {items[name]!r}; it must be a number above 0")
            net[name] = float(value)
    if "sn_kva" in net:
        net.sn_mva = net.pop("sn_kva") / 1e3
    if items.get("f_hz") is None:
        findings.notice("no frequency is stated, so 50 Hz was assumed")
    net.std_types |= items.get("std_types") or {}


def _apply_options(net: pp.pandapowerNet, options: dict[str, Any], findings: Findings) -> None:
    """Keep the saved options that change the model, and name every option, kept or not."""
    saved = {key: _TYPED_FLAGS.get(str(value).lower(), value) for key, value in options.items()}
    kept = {key: value for key, value in saved.items() if key in MODEL_OPTIONS}
    others = {key: value for key, value in saved.items() if key not in MODEL_OPTIONS}
    net.user_pf_options = kept
    for group, fate in ((kept, "were kept"), (others, "that are no part of the AC model were left out")):
        if group:
            named = ", ".join(f"{key} = {value}" for key, value in group.items())
            findings.notice(f"the saved power flow options {fate} ({named})")

"""Assemble tables read from JSON or Excel into a network of the installed pandapower's format."""

import copy
import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format

from grid_models.readers.findings import Findings, listing
from grid_models.readers.pandapower.cells import complete, parse_cells
from grid_models.readers.pandapower.checks import check_network
from grid_models.readers.pandapower.schema import TABLES, UNUSED_OBJECTS, column_types, empty_network

# Saved options that choose how to solve, not what: some refer to results, which are not read.
_SOLVER_OPTIONS = re.compile(r"init.*|algorithm|max_iteration|tolerance_.*|numba|lightsim2grid|recycle|run_control")


def tables_to_net(items: dict[str, Any], findings: Findings) -> pp.pandapowerNet:
    """Check, convert and complete a file's tables and settings."""
    net = copy.deepcopy(empty_network())
    filled = [name for name in TABLES if name in items and len(items[name])]
    if "bus" not in filled:
        raise findings.fatal('"bus" has no rows; add the buses of the network')
    for name in filled:
        net[name] = parse_cells(name, items[name], findings)
    findings.raise_errors()
    for name in UNUSED_OBJECTS:
        if count := len(items.get(name, ())):
            findings.notice(f'the {count} object(s) in "{name}" were left out, so taps and setpoints stay as saved')

    _apply_settings(net, items, findings)
    _upgrade(net, items, findings)
    for name in filled:
        std_types = empty_network().std_types.get(name, {}) | net.std_types.get(name, {})
        net[name] = complete(name, net[name], std_types, findings)
    findings.raise_errors()
    for name in filled:
        net[name] = net[name].astype(column_types(name))
    check_network(net, findings)
    net.shunt["vn_kv"] = net.shunt.vn_kv.fillna(net.shunt.bus.map(net.bus.vn_kv))
    for name in filled:
        net[name] = net[name].sort_index()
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
    options = items.get("user_pf_options") or {}
    net.user_pf_options = {key: value for key, value in options.items() if not _SOLVER_OPTIONS.fullmatch(key)}
    if net.user_pf_options:
        saved = listing(f"{key} = {value}" for key, value in net.user_pf_options.items())
        findings.notice(f"the saved power flow options were kept ({saved})")


def _upgrade(net: pp.pandapowerNet, items: dict[str, Any], findings: Findings) -> None:
    """Bring the tables to the current format, by the file's version or, where it states none, by their columns."""
    for kind in "zi":  # all four columns, since the converter zeroes them all if one is missing
        shares = net.load.get(f"const_{kind}_percent", 0.0)
        for column in (f"const_{kind}_p_percent", f"const_{kind}_q_percent"):
            net.load[column] = net.load.get(column, shares)
        net.load = net.load.drop(columns=f"const_{kind}_percent", errors="ignore")
    changers = {name: _tap_changers(net[name]) for name in ("trafo", "trafo3w")}

    stated = [_version(items[key], findings) for key in ("version", "format_version") if items.get(key) is not None]
    current = _version(net.format_version, findings)
    if (
        stated
        and min(stated) > current
        and (items.get("format_version") or stated[0] > _version(net.version, findings))
    ):
        raise findings.fatal(
            f"saved by pandapower {items.get('version')} in a format newer than pandapower {net.version} reads; "
            "save it with that version"
        )
    if stated and min(stated) < current:
        net.version = net.format_version = ".".join(map(str, min(stated)))
        _convert(net)
        if min(stated) < (3, 0, 0):
            findings.notice(f"the format of pandapower {items.get('version')} was converted to the current one")
    for name, changer in changers.items():
        if changer is not None:
            net[name]["tap_changer_type"] = changer
            net[name] = net[name].drop(columns="tap_phase_shifter", errors="ignore")


def _convert(net: pp.pandapowerNet) -> None:
    """Run pandapower's converter, which takes some optional columns for granted."""
    for name, column in (("trafo", "step_degree"), ("trafo", "step_percent"), ("trafo3w", "step_percent")):
        if not {f"tap_{column}", f"tp_{column.replace('step', 'st')}"} & set(net[name]):
            net[name][f"tap_{column}"] = np.nan
    net.sgen["type"] = net.sgen.get("type")
    if net.version.startswith(("0.", "1.")):
        for name in ("gen", "sgen"):
            if net[name].empty:
                net[name] = pd.DataFrame(columns=["type", "p_kw", "q_kvar"])
    for name in TABLES:  # drawings play no part, and the converter refuses invalid ones
        if name in net and "geo" in net[name]:
            net[name]["geo"] = None
    convert_format(net)
    for name in ("gen", "sgen"):
        if net[name].empty:
            net[name] = empty_network()[name].copy()


def _tap_changers(table: pd.DataFrame) -> pd.Series | None:
    """Return the tap changer types that pandapower 2's columns imply, if the table has none of its own."""
    if "tap_changer_type" in table or table.empty:
        return None
    tapped = table.filter(("tap_side", "tp_side")).notna().any(axis=1)
    ideal = table.filter(("tap_phase_shifter", "tp_phase_shifter")).eq(True).any(axis=1)
    return ideal.map({True: "Ideal", False: "Ratio"}).where(tapped, None)


def _version(value: Any, findings: Findings) -> tuple[int, ...]:
    match = re.match(r"(\d+)(?:\.(\d+))?(?:\.(\d+))?", str(value))
    if not match:
        raise findings.fatal(f"the version is {value!r}; give that of the pandapower that wrote the file, as in 2.14.0")
    return tuple(int(part or 0) for part in match.groups())

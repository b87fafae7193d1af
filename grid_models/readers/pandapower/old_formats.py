"""Bring the tables of an older pandapower to the installed one's format, through its own converter."""

import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format

from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.pandapower.schema import TABLES, TAP_CHANGERS, empty_network


def upgrade(net: pp.pandapowerNet, items: dict[str, Any], diagnostics: Diagnostics) -> None:
    """Convert ``net`` in place to the format of the installed pandapower.

    Old columns that have only one meaning are converted whatever version the file states.

    Parameters
    ----------
    net
        The network, with its cells already parsed.
    items
        The file's settings and tables, from which the version is taken.
    diagnostics
        Receives a notice if the file is older than pandapower 3.
    """
    _split_load_shares(net)
    # Taken first, because the converter drops the phase shifter flag and guesses from the steps.
    changers = {(name, tap): _flagged_changer_types(net[name], tap) for name, tap in TAP_CHANGERS}
    version = _format_version(items, diagnostics)
    if version < _version(net.format_version, diagnostics):
        _convert(net, version)
        if version < (3, 0, 0):
            units = ": kW became MW, and generation became positive" if version < (2, 0, 0) else ""
            diagnostics.notice(
                f"the format of pandapower {items.get('version')} was converted to the current one{units}"
            )
    for (name, tap), types in changers.items():
        if types is not None:
            net[name][f"{tap}_changer_type"] = types
            net[name] = net[name].drop(columns=f"{tap}_phase_shifter", errors="ignore")


def _format_version(items: dict[str, Any], diagnostics: Diagnostics) -> tuple[int, ...]:
    """Return the file's format, which is the current one if it states none."""
    installed = empty_network()
    current = _version(installed.format_version, diagnostics)
    stated = [_version(items[key], diagnostics) for key in ("version", "format_version") if items.get(key) is not None]
    version = min(stated, default=current)
    # With no format_version, the number is that of a release, which may run ahead of its format's.
    newest = current if items.get("format_version") else _version(installed.version, diagnostics)
    if version > newest:
        raise diagnostics.fatal(
            f"saved by pandapower {items.get('version')} in a format newer than pandapower {installed.version} reads; "
            "save it with that version"
        )
    return version


def _version(value: Any, diagnostics: Diagnostics) -> tuple[int, ...]:
    """Return the major, minor and patch numbers of a version."""
    match = re.match(r"(\d+)(?:\.(\d+))?(?:\.(\d+))?", str(value))
    if not match:
        raise diagnostics.fatal(
            f"the version is {value!r}; give that of the pandapower that wrote the file, as in 2.14.0"
        )
    return tuple(int(part or 0) for part in match.groups())


def _split_load_shares(net: pp.pandapowerNet) -> None:
    """Give each ZIP load its constant-impedance and constant-current shares for both P and Q.

    pandapower's converter sets all four to zero if one is missing.
    """
    for kind in "zi":
        shares = net.load.get(f"const_{kind}_percent", 0.0)
        for column in (f"const_{kind}_p_percent", f"const_{kind}_q_percent"):
            net.load[column] = net.load.get(column, shares)
        net.load = net.load.drop(columns=f"const_{kind}_percent", errors="ignore")


def _flagged_changer_types(table: pd.DataFrame, tap: str) -> pd.Series | None:
    """Return the tap changer types that an old phase shifter flag implies, or None if the table needs none."""
    old = tap.replace("tap", "tp")  # pandapower 1
    flags = table.filter((f"{tap}_phase_shifter", f"{old}_phase_shifter"))
    if flags.empty or f"{tap}_changer_type" in table:
        return None
    tapped = table.filter((f"{tap}_side", f"{old}_side")).notna().any(axis=1)
    return flags.eq(True).any(axis=1).map({True: "Ideal", False: "Ratio"}).where(tapped, None)


def _convert(net: pp.pandapowerNet, version: tuple[int, ...]) -> None:
    """Run pandapower's converter, after adding the optional columns that it takes for granted."""
    net.version = net.format_version = ".".join(map(str, version))
    for name in ("trafo", "trafo3w"):
        for unit in ("percent", "degree"):
            if net[name].columns.intersection([f"tap_step_{unit}", f"tp_st_{unit}"]).empty:
                net[name][f"tap_step_{unit}"] = np.nan
            if "tap2_pos" in net[name]:
                net[name][f"tap2_step_{unit}"] = net[name].get(f"tap2_step_{unit}", np.nan)
    net.sgen["type"] = net.sgen.get("type")
    if version < (2, 0, 0):
        for name in ("gen", "sgen"):
            if net[name].empty:
                net[name] = pd.DataFrame(columns=["type", "p_kw", "q_kvar"])
        net.sgen["q_kvar"] = net.sgen.get("q_kvar", np.nan)
    for name in TABLES:  # drawings play no part, and the converter refuses invalid ones
        if name in net and "geo" in net[name]:
            net[name]["geo"] = None
    convert_format(net)
    for name in ("gen", "sgen"):
        if net[name].empty:
            net[name] = empty_network()[name].copy()

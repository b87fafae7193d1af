"""Keep the settings of saved tap and shunt controllers as plain data. No controller is ever built or run."""

from collections import Counter
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.readers.findings import Findings
from grid_models.readers.pandapower.saved_objects import SavedObject, saved_object

# The columns of ``net.saved_controls``, which has a row for each controlled transformer or shunt.
_COLUMNS = {
    "kind": object,  # the controller's class
    "element": object,  # trafo, trafo3w or shunt
    "element_index": int,
    "side": object,  # the winding whose voltage is held; None for a shunt
    "bus": int,  # where that voltage is measured
    "vm_set_pu": float,
    "vm_lower_pu": float,  # the band in which the controller rests
    "vm_upper_pu": float,
    "in_service": bool,
}
_KEPT = ("DiscreteTapControl", "ContinuousTapControl", "DiscreteShuntController")
# Attributes that pandapower 2 named otherwise, or that hide behind a property.
_ALIASES = {
    "tid": "element_index",
    "transformer_index": "element_index",
    "trafotable": "element",
    "u_set": "vm_set_pu",
    "_vm_set_pu": "vm_set_pu",
    "u_lower": "vm_lower_pu",
    "u_upper": "vm_upper_pu",
}
_DEFAULT_TOLERANCE_PU = 1e-3  # that of pandapower's controllers


def keep_controller_settings(net: pp.pandapowerNet, controllers: pd.DataFrame, findings: Findings) -> None:
    """Fill ``net.saved_controls`` from a file's ``controller`` table, and say that none of it runs."""
    rows: list[dict[str, Any]] = []
    kinds: Counter[str] = Counter()
    for index, row in controllers.iterrows():
        saved = saved_object(row.get("object", row.get("controller")))
        kinds[saved.kind or "of unknown kind"] += 1
        if saved.kind in _KEPT:
            in_service = str(row.get("in_service")).lower() not in ("false", "no", "0", "0.0")
            try:
                rows += [settings | {"in_service": in_service} for settings in _settings(net, saved)]
            except (KeyError, ValueError, TypeError):
                findings.notice(f"controller {index} lacks a setting or its element, so its settings were left out")
    if rows:
        net["saved_controls"] = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    if kinds:
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        findings.notice(f"the saved controllers ({counts}) are never run; only tap and shunt settings are kept")


def _settings(net: pp.pandapowerNet, saved: SavedObject) -> list[dict[str, Any]]:
    """Return a row for each element, since one controller may hold several, each with a band of its own."""
    given = {_ALIASES.get(name, name): value for name, value in saved.attributes.items() if value is not None}
    if saved.kind == "DiscreteShuntController":
        element, side = "shunt", None
        indices = np.array(given["shunt_index"], dtype=int, ndmin=1)
        buses = given.get("controlled_bus", net.shunt.bus.loc[indices])
    else:
        three_windings = given.get("element", given.get("trafotype")) in ("trafo3w", "3W")
        element, side = "trafo3w" if three_windings else "trafo", given["side"]
        indices = np.array(given["element_index"], dtype=int, ndmin=1)
        buses = net[element].loc[indices, f"{side}_bus"]

    if saved.kind == "DiscreteTapControl":
        lower, upper = np.array(given["vm_lower_pu"], dtype=float), np.array(given["vm_upper_pu"], dtype=float)
    else:
        target, tolerance = np.array(given["vm_set_pu"], dtype=float), given.get("tol", _DEFAULT_TOLERANCE_PU)
        lower, upper = target - tolerance, target + tolerance
    band = {"vm_set_pu": (lower + upper) / 2, "vm_lower_pu": lower, "vm_upper_pu": upper}
    place = {"element": element, "element_index": indices, "side": side, "bus": np.array(buses, dtype=int)}
    return pd.DataFrame({"kind": saved.kind} | place | band).to_dict("records")

"""Keep the settings of saved tap changer (OLTC) and shunt controllers, in the table ``net.saved_controls``.

The settings are plain data. No pandapower controller is ever built or run.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.pandapower.saved_objects import SavedObject, saved_object

# The columns of ``net.saved_controls``, which has a row for each controlled transformer or shunt.
_COLUMNS = {
    "kind": object,  # the controller's class
    "element": object,  # trafo, trafo3w or shunt
    "element_index": int,
    "side": object,  # the winding whose voltage is held; None for a shunt
    "bus": int,  # where that voltage is measured
    "vm_set_pu": float,
    "vm_lower_pu": float,  # the dead band, inside which the controller does not act
    "vm_upper_pu": float,
    "in_service": bool,
}
#: The controller classes whose settings are kept.
_KEPT = ("DiscreteTapControl", "ContinuousTapControl", "DiscreteShuntController")
#: The present names of attributes that older pandapower named otherwise, or that are saved under a private name.
_ALIASES = {
    "tid": "element_index",
    "transformer_index": "element_index",
    "trafotable": "element",
    "u_set": "vm_set_pu",
    "_vm_set_pu": "vm_set_pu",
    "u_lower": "vm_lower_pu",
    "u_upper": "vm_upper_pu",
}
#: Half the dead band [p.u.] of a controller that states no ``tol``. It is pandapower's default.
_DEFAULT_TOLERANCE_PU = 1e-3


def keep_controller_settings(net: pp.pandapowerNet, controllers: pd.DataFrame, diagnostics: Diagnostics) -> None:
    """Fill ``net.saved_controls`` from ``controllers``, the file's ``controller`` table.

    A notice in ``diagnostics`` tells the user that the controllers themselves are not run.
    """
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
                diagnostics.notice(f"controller {index} lacks a setting or its element, so its settings were left out")
    if rows:
        net["saved_controls"] = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    if kinds:
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        diagnostics.notice(f"the saved controllers ({counts}) are never run; only tap and shunt settings are kept")


def _settings(net: pp.pandapowerNet, saved: SavedObject) -> list[dict[str, Any]]:
    """Return one row of settings for each element of a controller, which may have several with different bands."""
    given = {_ALIASES.get(name, name): value for name, value in saved.attributes.items() if value is not None}
    if saved.kind == "DiscreteShuntController":
        element = "shunt"
        side = None
        indices = np.array(given["shunt_index"], dtype=int, ndmin=1)
        buses = given.get("controlled_bus", net.shunt.bus.loc[indices])
    else:
        three_windings = given.get("element", given.get("trafotype")) in ("trafo3w", "3W")
        element = "trafo3w" if three_windings else "trafo"
        side = given["side"]
        indices = np.array(given["element_index"], dtype=int, ndmin=1)
        buses = net[element].loc[indices, f"{side}_bus"]

    if saved.kind == "DiscreteTapControl":
        lower = np.array(given["vm_lower_pu"], dtype=float)
        upper = np.array(given["vm_upper_pu"], dtype=float)
    else:
        target = np.array(given["vm_set_pu"], dtype=float)
        tolerance = given.get("tol", _DEFAULT_TOLERANCE_PU)
        lower = target - tolerance
        upper = target + tolerance
    band = {"vm_set_pu": (lower + upper) / 2, "vm_lower_pu": lower, "vm_upper_pu": upper}
    place = {"element": element, "element_index": indices, "side": side, "bus": np.array(buses, dtype=int)}
    return pd.DataFrame({"kind": saved.kind} | place | band).to_dict("records")

"""Read the Python objects that a pandapower file holds: Q capability curves, and tap changer (OLTC) and shunt controls.

Only plain data are taken from them. The classes that the file names are never imported, so that opening a file cannot
run code. No pandapower controller is ever built or run; their settings go into the table ``net.saved_controls``.
"""

import json
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import Characteristic

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.pandapower.cells import refuse

#: The columns that hold the lowest and the highest reactive power [Mvar] as curves over active power [MW].
_LIMITS = ["q_min_characteristic", "q_max_characteristic"]
#: The remedy that the messages give.
_REBUILD = "call pandapower's create_q_capability_characteristics_object and save the network again"
#: The columns of ``net.saved_controls``, which has a row for each controlled transformer or shunt.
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


class SavedObject(NamedTuple):
    """A Python object in a pandapower file, such as a tap controller, is read as just a class name and attributes."""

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


def rebuild_capability_curves(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Replace the saved cells of ``net.q_capability_characteristic`` by curves, in place.

    A generator whose curve is missing or not piecewise linear is an error. If the whole table is missing,
    ``diagnostics`` gets only a notice, because pandapower then ignores the curves too.
    """
    curves = net.get("q_capability_characteristic")
    if curves is not None:
        curves[_LIMITS] = curves.reindex(columns=_LIMITS).map(_curve)
    for name in ("gen", "sgen"):
        table = net[name]
        limited = table.reactive_capability_curve.astype(bool)
        if curves is not None:
            usable = table.id_q_capability_characteristic.isin(curves.dropna(subset=_LIMITS).index)
            message = (
                f"capability curve {{id_q_capability_characteristic}} is missing or not piecewise linear; {_REBUILD}"
            )
            refuse(name, table, limited & ~usable, message, diagnostics)
        elif limited.any():
            diagnostics.notice(
                f"the capability curve of {name} {listing(table.index[limited])} has no effect, as in pandapower, "
                f"because there is no q_capability_characteristic; {_REBUILD}"
            )


def _curve(cell: Any) -> Characteristic | None:
    """Return the piecewise linear curve in a cell, or None if it holds anything else."""
    saved = saved_object(cell)
    try:
        p_mw, q_mvar = np.array([saved.attributes["x_vals"], saved.attributes["y_vals"]], dtype=float)
    except (KeyError, ValueError, TypeError):
        return None
    return Characteristic.from_dict({"x_vals": p_mw, "y_vals": q_mvar}) if saved.kind == "Characteristic" else None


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

"""Rebuild generators' reactive power capability curves from their saved points."""

from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import Characteristic

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.pandapower.cells import refuse
from grid_models.readers.pandapower.saved_objects import saved_object

#: The columns that hold the lowest and the highest reactive power [Mvar] as curves over active power [MW].
_LIMITS = ["q_min_characteristic", "q_max_characteristic"]
#: The remedy that the messages give.
_REBUILD = "call pandapower's create_q_capability_characteristics_object and save the network again"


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

"""This module adopts a pandapower network's PV and wind generators as controllable DERs, or units.

A generator's source of energy is read from its type, or else from its name. Its limits come from its own columns.
"""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from grid_models.ac.plant import Adoption
from grid_models.arrays import Floats
from grid_models.network.fleet import Unit

# Patterns for lower-case labels. SimBench's "lv_RES" sums a low-voltage network's generators, which are all PV.
_WIND = re.compile(r"wind|(?<![a-z])(wp|wt|wka|wea)")
_PV = re.compile(r"pv|solar|photovolt|^lv_res$")
_OTHER = re.compile(r"diesel|bio|hydro|river|chp|bhkw|fuel|coal|lignite|nuclear|batter|(?<![a-z])(gas|oil|waste)\b")
#: Types that say nothing of the source of energy. "wye" is pandapower's default.
_UNSTATED = ("", "none", "nan", "<na>", "wye", "delta", "sgen", "gen", "res", "der", "dg")


def adopt_generators(net: Any) -> Adoption:
    """Take the running PV and wind generators out of the network, and return them as units.

    A unit is rated at the generator's scaled power, or at its `sn_mva` if that power is zero. Slack generators, those
    that consume and those of other types stay.
    """
    units = []
    left = Counter[str]()
    assumed = 0
    with_curve = 0
    for name in ("sgen", "gen"):
        table = net[name]
        power = _scaled_power(net, table)
        rating = power.where(power != 0, table.sn_mva.astype(float))
        running = table.in_service.astype(bool) & (rating > 0)
        if name == "gen":
            running &= ~table.slack.astype(bool)
        taken = []
        for index, row in table[running].iterrows():
            label = _label(row)
            kind = _unit_type(label)
            if kind:
                unit = Unit(f"{name}{index}", kind, int(row["bus"]), 1000 * float(rating[index]))
                units.append(_with_limits(unit, net, row, 1000 * float(power[index])))
                with_curve += _has_curve(net, row)
                taken.append(index)
                assumed += not label
            else:
                left[label] += 1
        table.loc[taken, "in_service"] = False

    notices = []
    if left:
        types = ", ".join(f'{count} "{label}"' for label, count in left.most_common(8)) + ", …" * (len(left) > 8)
        notices.append(f"{left.total()} generator(s) are neither PV nor wind, and stay uncontrolled ({types})")
    if assumed:
        notices.append(f"{assumed} generator(s) state no type, and were taken to be PV")
    if with_curve:
        notices.append(f"{with_curve} generator(s) keep, at every P, the narrowest Q limits of their capability curve")
    return Adoption(units, notices)


def _with_limits(unit: Unit, net: Any, row: Any, power_kw: float) -> Unit:
    """Return the unit with the kVA, kW and kvar limits that its `row` states.

    No kVA or kW limit is set below `power_kw`, the power that pandapower gives it. An `sn_mva` that only repeats `p_mw`
    is no limit.
    """
    stated = 1000 * row.reindex(["p_mw", "sn_mva", "max_p_mw", "min_q_mvar", "max_q_mvar"]).dropna().astype(float)
    least_kvar = stated.get("min_q_mvar", -np.inf)
    most_kvar = stated.get("max_q_mvar", np.inf)
    if _has_curve(net, row):
        curves = net.q_capability_characteristic.loc[row["id_q_capability_characteristic"]]
        least_kvar = _corners_kvar(curves.q_min_characteristic, unit.rating_kw).max()
        most_kvar = _corners_kvar(curves.q_max_characteristic, unit.rating_kw).min()
    if stated.get("sn_mva", 0.0) > stated["p_mw"]:
        unit = replace(unit, inverter_kva=max(float(stated["sn_mva"]), power_kw))
    if stated.get("max_p_mw", 0.0) > 0:
        unit = replace(unit, max_kw=max(float(stated["max_p_mw"]), power_kw))
    return replace(unit, inject_kvar=max(float(most_kvar), 0.0), absorb_kvar=max(-float(least_kvar), 0.0))


def _has_curve(net: Any, row: Any) -> bool:
    """Return whether a generator has a reactive capability curve that is switched on."""
    return "q_capability_characteristic" in net and bool(row.dropna().get("reactive_capability_curve"))


def _corners_kvar(curve: Any, rating_kw: float) -> Floats:
    """Return a piecewise linear Q limit [kvar] at zero power, at `rating_kw`, and at its corners between them."""
    p_mw = np.clip([0.0, *curve.x_vals, np.inf], 0.0, rating_kw / 1000)
    return 1000 * np.interp(p_mw, curve.x_vals, curve.y_vals)


def _scaled_power(net: Any, table: Any) -> Any:
    """Return each generator's active power as runpp takes it [MW]."""
    power = table.p_mw.astype(float)
    if net.user_pf_options.get("enforce_p_lims"):
        power = power.clip(table.get("min_p_mw", -np.inf), table.get("max_p_mw", np.inf))
    return (power * table.scaling).astype(float)


def _label(row: Any) -> str:
    """Return the text that names a generator's source of energy: its type, or else its name, or else ""."""
    stated = str(row.get("type")).strip()
    name = str(row.get("name"))
    if stated.lower() not in _UNSTATED:
        return stated
    return name if type_by_name(name) != "" else ""


def type_by_name(name: str) -> str | None:
    """Return "pv" or "wind" if a name says so, None if it names another source of energy, and "" if it names none."""
    return _unit_type(name) if any(pattern.search(name.lower()) for pattern in (_WIND, _PV, _OTHER)) else ""


def _unit_type(label: str) -> str | None:
    """Return "wind" or "pv" for a label, or None for any other source. An empty label is taken to mean PV."""
    if _WIND.search(label.lower()):
        return "wind"
    return "pv" if not label or _PV.search(label.lower()) else None

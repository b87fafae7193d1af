"""Which of a pandapower network's generators become units."""

import re
from collections import Counter
from typing import Any

import numpy as np

from grid_models.ac.plant import Adoption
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
    units, left, assumed = [], Counter[str](), 0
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
            if kind := _unit_type(label):
                units.append(Unit(f"{name}{index}", kind, int(row["bus"]), 1000 * float(rating[index])))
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
    return Adoption(units, notices)


def _scaled_power(net: Any, table: Any) -> Any:
    power = table.p_mw.astype(float)
    if net.user_pf_options.get("enforce_p_lims"):
        power = power.clip(table.get("min_p_mw", -np.inf), table.get("max_p_mw", np.inf))
    return (power * table.scaling).astype(float)


def _label(row: Any) -> str:
    """What says where a generator's energy comes from: its type, or else its name. Empty if neither does."""
    stated, name = str(row.get("type")).strip(), str(row.get("name"))
    if stated.lower() not in _UNSTATED:
        return stated
    return name if type_by_name(name) != "" else ""


def type_by_name(name: str) -> str | None:
    """pv or wind; None if the name tells of another source of energy, and empty if it tells of none."""
    return _unit_type(name) if any(pattern.search(name.lower()) for pattern in (_WIND, _PV, _OTHER)) else ""


def _unit_type(label: str) -> str | None:
    if _WIND.search(label.lower()):
        return "wind"
    return "pv" if not label or _PV.search(label.lower()) else None

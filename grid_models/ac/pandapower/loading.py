"""This module gives the thermal ratings of a pandapower network's branches, and the currents to compare with them.

A `Feeder` has one rating and one current for each branch, both referred to its to side. The current is that of the more
heavily loaded end.
"""

from typing import Any

import numpy as np

from grid_models.ac.pandapower.internals import SIDES, MeteredEnds
from grid_models.ac.pandapower.windings import winding_pairs
from grid_models.arrays import Floats

#: A rating from here up means "no limit" [kA]. It is several times what any one circuit carries, and pandapower files
#: write 99,999 kA.
_MOST_KA = 20.0
#: The same for a rating of power [MVA]. MATPOWER files write 9,900 MVA and more.
_MOST_MVA = 9_899.0


def branch_ends(net: Any) -> list[MeteredEnds]:
    """Return the ends of all branches, in the feeder's order.

    Ideal switches are left out, since no power flow gives their current.
    """
    ends = []
    first = 0
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")), ("impedance", ("from", "to"))):
        row = np.arange(len(net[table]))
        for side in sides:
            weight = (net.trafo.vn_hv_kv / net.trafo.vn_lv_kv).to_numpy(float) if side == "hv" else np.ones(len(row))
            ends.append(MeteredEnds(first + row, table, row, side, weight))
        first += len(row)

    switches = np.flatnonzero(net.switch.et == "b")
    resistive = np.flatnonzero(net.switch.z_ohm.iloc[switches] > 0)
    for side in ("from", "to"):
        ends.append(MeteredEnds(first + resistive, "switch", switches[resistive], side, np.ones(len(resistive))))

    # A branch between two windings is as loaded as the more loaded of them.
    for branch, (unit, start, end) in enumerate(winding_pairs(net), first + len(switches)):
        for winding in (start, end):
            weight = _winding_ka(net, unit, end) / _winding_ka(net, unit, winding)
            ends.append(
                MeteredEnds(np.array([branch]), "trafo3w", np.array([unit]), SIDES[winding], np.array([weight]))
            )
    if net.user_pf_options.get("trafo_loading") == "power":
        ends = [_by_power(net, each) if each.table.startswith("trafo") else each for each in ends]
    return [each for each in ends if len(each.branch)]


def _by_power(net: Any, ends: MeteredEnds) -> MeteredEnds:
    """Return transformer ends that are loaded by apparent power, as the current that carries it at rated voltage."""
    rows = net[ends.table].iloc[ends.row]
    bus_kv = net.bus.vn_kv.loc[rows[f"{ends.side}_bus"]]
    winding_kv = rows[f"vn_{ends.side}_kv"]
    return ends._replace(weight=ends.weight * bus_kv.to_numpy(float) / winding_kv.to_numpy(float), by_power=True)


def solved_currents_ka(net: Any, ends: list[MeteredEnds], count: int) -> Floats:
    """Return each branch's current in the last runpp [kA].

    Parameters
    ----------
    net
        The network that was solved.
    ends
        The result of `branch_ends`. A branch with no end in it gets NaN.
    count
        The number of branches in the feeder.
    """
    current = np.full(count, np.nan)
    for each in ends:
        column = "i_ka" if each.table == "switch" else f"i_{each.side}_ka"
        results = net[f"res_{each.table}"]
        found = results[column] * results[f"vm_{each.side}_pu"] if each.by_power else results[column]
        found = np.nan_to_num(found.to_numpy(float)[each.row])
        current[each.branch] = np.fmax(current[each.branch], each.weight * found)
    return current


def ratings_ka(net: Any) -> Floats:
    """Return each branch's rated current on its to side [kA], in the feeder's order, or NaN if none is stated."""
    line = net.line
    trafo = net.trafo
    switch = net.switch[net.switch.et == "b"]
    line_ka = _stated_ka(line.max_i_ka, net.bus.vn_kv.loc[line.to_bus])
    trafo_ka = _stated_mva(trafo.sn_mva) / (np.sqrt(3) * trafo.vn_lv_kv.to_numpy(float))
    switch_ka = _stated_ka(switch.reindex(columns=["in_ka"]).in_ka, net.bus.vn_kv.loc[switch.bus])
    windings = [
        _winding_ka(net, row, end) if np.isfinite(_stated_mva(_winding_mva(net, row, end))) else np.nan
        for row, _, end in winding_pairs(net)
    ]
    rating = np.concatenate(
        [
            line_ka * (line.df * line.parallel).to_numpy(float),
            trafo_ka * (trafo.df * trafo.parallel).to_numpy(float),
            np.full(len(net.impedance), np.nan),  # its sn_mva is the base of its values, and no rating
            np.where(switch.z_ohm > 0, switch_ka, np.nan),
            windings,
        ]
    )
    return np.where(np.isfinite(rating) & (rating > 0), rating, np.nan)


def _stated_mva(given: Any) -> Floats:
    """Return ratings [MVA], with NaN for those that mean "no limit"."""
    mva = np.asarray(given, dtype=float)
    return np.where(mva < _MOST_MVA, mva, np.nan)


def _stated_ka(given: Any, kv: Any) -> Floats:
    """Return ratings [kA] at the line-to-line voltages `kv`, with NaN for those that mean "no limit"."""
    ka = given.to_numpy(float, na_value=np.nan)
    return np.where((ka < _MOST_KA) & (np.sqrt(3) * ka * kv.to_numpy(float) < _MOST_MVA), ka, np.nan)


def _winding_mva(net: Any, row: int, winding: int) -> float:
    """Return the rated power of one winding of the three-winding transformer at position `row` [MVA]."""
    return float(net.trafo3w[f"sn_{SIDES[winding]}_mva"].iloc[row])


def _winding_ka(net: Any, row: int, winding: int) -> float:
    """Return the rated current of that winding, S / (√3·V) [kA]."""
    return float(_winding_mva(net, row, winding) / (np.sqrt(3) * net.trafo3w[f"vn_{SIDES[winding]}_kv"].iloc[row]))

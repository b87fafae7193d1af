"""Each branch's rating, and which of pandapower's currents are held against it."""

from typing import Any

import numpy as np

from grid_models.ac.pandapower.internals import SIDES, MeteredEnds
from grid_models.ac.pandapower.windings import winding_pairs
from grid_models.arrays import Floats

# What files write for "no limit": 99,999 kA in pandapower, and 9,900 MVA and more in MATPOWER.
_MOST_KA = 20.0  # several times what any one circuit carries
_MOST_MVA = 9_899.0


def branch_ends(net: Any) -> list[MeteredEnds]:
    """The ends of all branches, in the feeder's order, but for ideal switches, whose current no power flow gives."""
    ends, first = [], 0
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
    """A winding's apparent power, as the current that would carry it at the winding's rated voltage."""
    rows = net[ends.table].iloc[ends.row]
    bus_kv, winding_kv = net.bus.vn_kv.loc[rows[f"{ends.side}_bus"]], rows[f"vn_{ends.side}_kv"]
    return ends._replace(weight=ends.weight * bus_kv.to_numpy(float) / winding_kv.to_numpy(float), by_power=True)


def solved_currents_ka(net: Any, ends: list[MeteredEnds], count: int) -> Floats:
    """Each branch's current in the last runpp; NaN for those without `ends`."""
    current = np.full(count, np.nan)
    for each in ends:
        column = "i_ka" if each.table == "switch" else f"i_{each.side}_ka"
        results = net[f"res_{each.table}"]
        found = results[column] * results[f"vm_{each.side}_pu"] if each.by_power else results[column]
        found = np.nan_to_num(found.to_numpy(float)[each.row])
        current[each.branch] = np.fmax(current[each.branch], each.weight * found)
    return current


def ratings_ka(net: Any) -> Floats:
    """Each branch's rated current on its to side, in the feeder's order. NaN where the network states none."""
    line, trafo, switch = net.line, net.trafo, net.switch[net.switch.et == "b"]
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
    mva = np.asarray(given, dtype=float)
    return np.where(mva < _MOST_MVA, mva, np.nan)


def _stated_ka(given: Any, kv: Any) -> Floats:
    ka = given.to_numpy(float, na_value=np.nan)
    return np.where((ka < _MOST_KA) & (np.sqrt(3) * ka * kv.to_numpy(float) < _MOST_MVA), ka, np.nan)


def _winding_mva(net: Any, row: int, winding: int) -> float:
    return float(net.trafo3w[f"sn_{SIDES[winding]}_mva"].iloc[row])


def _winding_ka(net: Any, row: int, winding: int) -> float:
    return float(_winding_mva(net, row, winding) / (np.sqrt(3) * net.trafo3w[f"vn_{SIDES[winding]}_kv"].iloc[row]))

"""This module converts a pandapower network to a `Feeder`.

The branch parameters come from the matrices that runpp itself would solve, so that the linear models and the plant
cannot disagree about what an element means.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from grid_models.ac.pandapower.demand import bus_demand, remove_demand
from grid_models.ac.pandapower.internals import PerUnitCase, build_case
from grid_models.ac.pandapower.loading import ratings_ka
from grid_models.ac.pandapower.windings import delta_equivalents
from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.feeder import BranchKind, Feeder


class BranchTable(NamedTuple):
    """A `BranchTable` says how one of pandapower's tables of branches names their ends and their switches."""

    table: str
    from_column: str
    to_column: str
    switch_code: str | None  #: the value in the switch table's column `et` for the switches at its ends


#: The tables of two-ended branches. A feeder has them in this order, then the bus switches, then the windings.
TWO_ENDED = {
    BranchKind.LINE: BranchTable("line", "from_bus", "to_bus", "l"),
    BranchKind.TRANSFORMER: BranchTable("trafo", "hv_bus", "lv_bus", "t"),
    BranchKind.IMPEDANCE: BranchTable("impedance", "from_bus", "to_bus", None),
}


class _Branch(NamedTuple):
    """A `_Branch` has the data of one branch [p.u.], or of all if each field is an array. Its ends are bus numbers."""

    kind: Any
    from_bus: Any
    to_bus: Any
    closed: Any
    impedance: Any
    turns: Any = 1 + 0j
    shunt: Any = 0j
    impedance_asym: Any = 0j
    shunt_asym: Any = 0j
    hangs_on: Any = -1  #: the position of the bus that still feeds a branch which is open at its other end; else -1


def to_feeder(net: Any, base_mva: float) -> Feeder:
    """Return the network as a `Feeder`, open branches included, per unit of `base_mva` [MVA]."""
    case = build_case(_unswitched(net), base_mva)
    windings, winding_shunt = delta_equivalents(net, case)
    rows = [
        *(row for kind in TWO_ENDED for row in _two_ended(net, case, kind)),
        *_bus_switches(net, case),
        *(_Branch(BranchKind.WINDING, **winding._asdict()) for winding in windings),
    ]
    branches = _Branch(*(np.array(column) for column in zip(*rows, strict=True)))
    active, reactive = bus_demand(net)
    source, held_pu = _held_voltages(net)
    feeder = Feeder(
        base_mva=float(base_mva),
        bus_id=np.array(net.bus.index, dtype=np.int64),
        bus_kv=np.array(net.bus.vn_kv, dtype=float),
        in_service=np.array(net.bus.in_service, dtype=bool),
        load_p=active.total / base_mva,
        load_q=reactive.total / base_mva,
        load_z_p=active.impedance_share,
        load_i_p=active.current_share,
        load_z_q=reactive.impedance_share,
        load_i_q=reactive.current_share,
        fixed_p=case.injection.real.copy(),
        fixed_q=case.injection.imag.copy(),
        shunt_g=case.shunt.real + winding_shunt.real,
        shunt_b=case.shunt.imag + winding_shunt.imag,
        source=source,
        held_pu=held_pu,
        source_rad=np.where(source, case.angle_rad, 0.0),
        from_bus=_positions(net, branches.from_bus),
        to_bus=_positions(net, branches.to_bus),
        kind=branches.kind.astype(np.int64),
        r=branches.impedance.real.copy(),
        x=branches.impedance.imag.copy(),
        g=branches.shunt.real.copy(),
        b=branches.shunt.imag.copy(),
        r_asym=branches.impedance_asym.real.copy(),
        x_asym=branches.impedance_asym.imag.copy(),
        g_asym=branches.shunt_asym.real.copy(),
        b_asym=branches.shunt_asym.imag.copy(),
        ratio=abs(branches.turns),
        shift_rad=np.angle(branches.turns),
        closed=branches.closed,
        hangs_on=branches.hangs_on.astype(np.int64),
    )
    return replace(feeder, rating=1000 * ratings_ka(net) / feeder.base_a)


def _unswitched(net: Any) -> Any:
    """Return a copy with no load, with every branch in service, and with no two buses fused by a switch."""
    bare = copy.deepcopy(net)
    remove_demand(bare)
    for name in ("bus", "line", "trafo", "trafo3w", "impedance"):
        bare[name]["in_service"] = True
    switches = bare.switch[bare.switch.et == "b"]
    bare.switch = switches.assign(closed=True, z_ohm=switches.z_ohm.where(switches.z_ohm > 0, 1.0))  # or they fuse
    dead = net.bus.index[~net.bus.in_service.astype(bool)]
    for name in ("ext_grid", "gen"):
        bare[name].loc[bare[name].bus.isin(dead), "in_service"] = False
    bare.gen.loc[bare.gen.slack.astype(bool), "scaling"] = 0.0  # a slack generator's power is a result
    return bare


def _positions(net: Any, buses: Any) -> Ints:
    """Return the positions in the bus table of some bus numbers."""
    return net.bus.index.get_indexer(buses).astype(np.int64)


def _two_ended(net: Any, case: PerUnitCase, kind: BranchKind) -> list[_Branch]:
    """Return the lines, the two-winding transformers or the series impedances, as `kind` says."""
    element = TWO_ENDED[kind]
    table = net[element.table]
    values = case.branches[element.table]
    opened = net.switch[(net.switch.et == element.switch_code) & ~net.switch.closed.astype(bool)]
    columns = _Branch(
        kind=np.full(len(table), kind),
        from_bus=table[element.from_column],
        to_bus=table[element.to_column],
        closed=table.in_service.to_numpy(bool) & ~table.index.isin(opened.element),
        impedance=values.impedance,
        turns=values.turns,
        shunt=values.shunt,
        impedance_asym=values.impedance_asym,
        shunt_asym=values.shunt_asym,
        hangs_on=_hanging_ends(net, element, opened),
    )
    return [_Branch(*row) for row in zip(*columns, strict=True)]


def _hanging_ends(net: Any, element: BranchTable, opened: Any) -> Ints:
    """Return the position of the bus that still feeds each branch whose other end is `opened`; else -1."""
    table = net[element.table]
    ends = np.full(len(table), -1)
    if net.user_pf_options.get("neglect_open_switch_branches"):
        return ends
    for index, buses in opened.groupby("element").bus:
        connected = list({table.at[index, element.from_column], table.at[index, element.to_column]} - set(buses))
        if table.at[index, "in_service"] and connected:
            ends[table.index.get_loc(index)] = _positions(net, connected)[0]
    return ends


def _bus_switches(net: Any, case: PerUnitCase) -> list[_Branch]:
    """Return the switches between two buses. An ideal one has zero impedance."""
    table = net.switch[net.switch.et == "b"]
    impedance = np.where(table.z_ohm > 0, case.branches["switch"].impedance, 0j)
    rows = zip(table.bus, table.element, table.closed.astype(bool), impedance, strict=True)
    return [_Branch(BranchKind.SWITCH, *row) for row in rows]


def _held_voltages(net: Any) -> tuple[Flags, Floats]:
    """Return which buses are substations, and the voltage setpoint at each bus [p.u.], or NaN for none."""
    source = np.zeros(len(net.bus), dtype=bool)
    held_pu = np.full(len(net.bus), np.nan)
    alive = net.bus.index[net.bus.in_service.astype(bool)]
    generators = net.gen[net.gen.in_service.astype(bool) & net.gen.bus.isin(alive)]
    grids = net.ext_grid[net.ext_grid.in_service.astype(bool) & net.ext_grid.bus.isin(alive)]
    held_pu[_positions(net, generators.bus)] = generators.vm_pu
    held_pu[_positions(net, grids.bus)] = grids.vm_pu
    source[_positions(net, generators.bus[generators.slack.astype(bool)])] = True
    source[_positions(net, grids.bus)] = True
    return source, held_pu

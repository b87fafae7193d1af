"""From a pandapower network to a `Feeder`. pandapower itself works out the per-unit impedances and tap ratios."""

import copy
from itertools import combinations
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_B, BR_G, BR_R, BR_X, SHIFT, TAP
from pandapower.pypower.idx_bus import BS, GS, PD, QD

from grid_models.arrays import Complexes, Flags, Floats, Ints
from grid_models.network.feeder import BranchKind, Feeder

#: The table, end columns and switch code of each two-ended element. Branches come in this order.
TWO_ENDED = {
    BranchKind.LINE: ("line", "from_bus", "to_bus", "l"),
    BranchKind.TRANSFORMER: ("trafo", "hv_bus", "lv_bus", "t"),
    BranchKind.IMPEDANCE: ("impedance", "from_bus", "to_bus", None),
}
_SWITCH_RX_RATIO = 2.0  # what runpp assumes of a switch with an impedance

# Rows of: kind, from bus number, to bus number, series impedance, shunt admittance, complex ratio, closed.
_Branches = list[tuple[int, int, int, complex, complex, complex, bool]]


def to_feeder(net: Any, base_mva: float) -> Feeder:
    """The network's buses and branches, open ones included."""
    bus, branch, spans = _unswitched_case(net)
    rebase = base_mva / net.sn_mva
    impedance = (branch[:, BR_R] + 1j * branch[:, BR_X]) * rebase
    shunt = (branch[:, BR_G] + 1j * branch[:, BR_B]) / rebase
    turns = np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP]) * np.exp(1j * np.radians(branch[:, SHIFT]))

    rows: _Branches = []
    for kind, (name, start, end, code) in TWO_ENDED.items():
        table, span = net[name], slice(*spans.get(name, (0, 0)))
        closed = table.in_service.to_numpy(bool) & ~table.index.isin(_open_switches(net, code).element)
        values = (table[start], table[end], impedance[span], shunt[span], turns[span], closed)
        rows += [(kind, *row) for row in zip(*values, strict=True)]
    rows += _switches(net, base_mva)
    span = slice(*spans.get("trafo3w", (0, 0)))
    windings, cores = _windings(net, *(values[span].reshape(3, -1).T for values in (impedance, shunt, turns)))
    rows += windings
    kinds, starts, ends, impedance, shunt, turns, closed = (np.array(column) for column in zip(*rows, strict=True))

    source, held_pu, source_rad = _held_voltages(net)
    generators = net.gen[~net.gen.slack.astype(bool)]
    return Feeder(
        base_mva=float(base_mva),
        bus_id=np.array(net.bus.index, dtype=np.int64),
        bus_kv=np.array(net.bus.vn_kv, dtype=float),
        in_service=np.array(net.bus.in_service, dtype=bool),
        load_p=_sum_at_buses(net, net.load, "p_mw") / base_mva,
        load_q=_sum_at_buses(net, net.load, "q_mvar") / base_mva,
        fixed_p=(_sum_at_buses(net, generators, "p_mw") - bus[:, PD]) / base_mva,
        fixed_q=-bus[:, QD] / base_mva,
        shunt_g=bus[:, GS] / base_mva + cores.real,
        shunt_b=bus[:, BS] / base_mva + cores.imag,
        source=source,
        held_pu=held_pu,
        source_rad=source_rad,
        from_bus=_positions(net, starts),
        to_bus=_positions(net, ends),
        kind=kinds.astype(np.int64),
        r=impedance.real.copy(),
        x=impedance.imag.copy(),
        g=shunt.real.copy(),
        b=shunt.imag.copy(),
        ratio=abs(turns),
        shift_rad=np.angle(turns),
        closed=closed,
        hangs_on=_hanging_ends(net, len(kinds)),
    )


def _unswitched_case(net: Any) -> tuple[np.ndarray, np.ndarray, dict[str, tuple[int, int]]]:
    """pandapower's bus and branch matrices with no loads, every branch present and no two buses fused."""
    bare = copy.deepcopy(net)
    bare.switch, bare.load = bare.switch.iloc[:0], bare.load.iloc[:0]
    for name in ("bus", "line", "trafo", "trafo3w", "impedance"):
        bare[name]["in_service"] = True
    dead = net.bus.index[~net.bus.in_service.astype(bool)]
    for name in ("ext_grid", "gen"):
        bare[name].loc[bare[name].bus.isin(dead), "in_service"] = False
    _init_runpp_options(
        bare,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_model="t",
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=False,
        voltage_depend_loads=False,
        passed_parameters={"check_connectivity": False, "init": "flat"},  # the network's own options set the rest
        numba=False,
        lightsim2grid=False,
    )
    case, _ = _pd2ppc(bare)
    lookups = bare._pd2ppc_lookups
    return case["bus"][lookups["bus"][net.bus.index]], case["branch"].real, lookups["branch"]


def _positions(net: Any, buses: Any) -> Ints:
    return net.bus.index.get_indexer(buses).astype(np.int64)


def _sum_at_buses(net: Any, table: Any, column: str) -> Floats:
    values = (table[column] * table.scaling).to_numpy(float) * table.in_service.to_numpy(bool)
    return np.bincount(_positions(net, table.bus), values, len(net.bus)).astype(float)


def _open_switches(net: Any, code: str | None) -> Any:
    return net.switch[(net.switch.et == code) & ~net.switch.closed.astype(bool)]


def _hanging_ends(net: Any, n_branches: int) -> Ints:
    ends = np.full(n_branches, -1)
    for index, buses in _open_switches(net, "l").groupby("element").bus:
        line = net.line.loc[index]
        connected = list({line.from_bus, line.to_bus} - set(buses))
        if line.in_service and connected:
            ends[net.line.index.get_loc(index)] = _positions(net, connected)[0]
    return ends


def _held_voltages(net: Any) -> tuple[Flags, Floats, Floats]:
    n = len(net.bus)
    source, held_pu, source_rad = np.zeros(n, dtype=bool), np.full(n, np.nan), np.zeros(n)
    alive = net.bus.index[net.bus.in_service.astype(bool)]
    generators, grids = (t[t.in_service.astype(bool) & t.bus.isin(alive)] for t in (net.gen, net.ext_grid))
    held_pu[_positions(net, generators.bus)] = generators.vm_pu
    source[_positions(net, generators.bus[generators.slack.astype(bool)])] = True
    at = _positions(net, grids.bus)
    source[at], held_pu[at], source_rad[at] = True, grids.vm_pu, np.radians(grids.va_degree.to_numpy(float))
    return source, held_pu, source_rad


def _switches(net: Any, base_mva: float) -> _Branches:
    table = net.switch[net.switch.et == "b"]
    size = np.nan_to_num(table.z_ohm.to_numpy(float)) * base_mva / net.bus.vn_kv[table.bus].to_numpy(float) ** 2
    impedance = size * (_SWITCH_RX_RATIO + 1j) / np.hypot(_SWITCH_RX_RATIO, 1)
    rows = zip(table.bus, table.element, impedance, table.closed, strict=True)
    return [(BranchKind.SWITCH, start, end, z, 0j, 1 + 0j, bool(closed)) for start, end, z, closed in rows]


def _windings(net: Any, impedance: np.ndarray, shunt: np.ndarray, turns: np.ndarray) -> tuple[_Branches, Complexes]:
    """Each three-winding transformer's star as the equivalent delta, which needs no inner bus; and its shunts."""
    opened = set(_open_switches(net, "t3")[["element", "bus"]].itertuples(index=False, name=None))
    rows: _Branches = []
    to_earth = np.zeros(len(net.bus), dtype=complex)
    for unit, z, y, t in zip(net.trafo3w.itertuples(), impedance, shunt, turns, strict=True):
        buses = (unit.hv_bus, unit.mv_bus, unit.lv_bus)
        to_star = np.array([1 / t[0], t[1], t[2]])  # star voltage over bus voltage, at no load
        referral, arm = abs(to_star) ** 2, z * np.array([1, abs(t[1]) ** 2, abs(t[2]) ** 2])
        used = [k for k in range(3) if (unit.Index, buses[k]) not in opened and net.bus.in_service[buses[k]]]
        at_star = np.sum(1 / arm[used]) + y.sum() / 2
        for k in used if unit.in_service else ():
            to_earth[_positions(net, [buses[k]])] += referral[k] * (y[k] + y.sum() / (arm[k] * at_star)) / 2
        for i, j in combinations(used, 2):
            values = (arm[i] * arm[j] * at_star / referral[j], 0j, to_star[j] / to_star[i], bool(unit.in_service))
            rows.append((BranchKind.WINDING, buses[i], buses[j], *values))
    return rows, to_earth

"""This module holds every use of pandapower's private parts: its matrices, before and after a power flow.

`build_case` reads them for the conversion to a `Feeder`, and `last_solved` for the fast solver. This is why pandapower
is pinned to one minor version. The tests of this module fail when those parts change.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from grid_models.ac.newton import Ammeter, NodalNetwork
from grid_models.ac.plant import PowerFlowResult
from grid_models.arrays import Complexes, Flags, Floats, Ints, Table
from grid_models.network.admittance import TwoPorts
from grid_models.network.feeder import Feeder

#: The windings of a three-winding transformer, in the order of its branches.
SIDES = ("hv", "mv", "lv")
#: The tables of the elements that pandapower turns into branches.
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")


@dataclass(frozen=True, eq=False)
class BranchParameters:
    """runpp models each branch of a table as an ideal transformer at its from end and then a π section [p.u.]."""

    impedance: Complexes
    impedance_asym: Complexes  #: what the to end sees on top of `impedance`
    shunt: Complexes  #: twice the shunt admittance at the from end
    shunt_asym: Complexes  #: what the to end has on top of `shunt`
    turns: Complexes  #: the off-nominal turns ratio, with its phase shift


@dataclass(frozen=True, eq=False)
class PerUnitCase:
    """The case is a network as runpp sees it [p.u.]. Arrays by bus are in the order of the bus table."""

    injection: Complexes  #: the P + jQ of the elements with a set power
    shunt: Complexes  #: the admittance to earth at each bus
    angle_rad: Floats  #: as set at the substations
    star_shunt: Complexes  #: the admittance to earth at the star point of each three-winding transformer
    star_arms: TwoPorts  #: the branches of "trafo3w"
    branches: dict[
        str, BranchParameters
    ]  #: by table. "trafo3w" has all the high-voltage windings, then the middle, then low


class MeteredEnds(NamedTuple):
    """Some branches are metered at these ends, one each. A branch's current is the largest of its weighted ends'."""

    branch: Ints  #: positions in the feeder
    table: str
    row: Ints  #: positions in the table
    side: str  #: as in the result's column `i_{side}_ka`
    weight: Floats  #: refers the current to the branch's to side
    by_power: bool = False  #: whether the current counts times its bus's voltage [p.u.]


def build_case(net: Any, base_mva: float) -> PerUnitCase:
    """Return what runpp would solve under the network's saved options. This overwrites the network's private entries.

    Parameters
    ----------
    net
        The network. Pass a copy.
    base_mva
        The base power of the result [MVA].
    """
    _init_runpp_options(
        net,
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
    case, _ = _pd2ppc(net)
    bus = case["bus"].real
    gen = case["gen"].real
    lookups = net._pd2ppc_lookups
    generation = np.bincount(gen[:, idx_gen.GEN_BUS].astype(int), gen[:, idx_gen.PG], len(bus))
    injection = (generation - bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD]) / base_mva
    shunt = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva
    own = lookups["bus"][net.bus.index]
    stars = lookups["bus"][lookups["aux"]["trafo3w"]] if len(net.trafo3w) else []
    rows = {name: case["branch"].real[slice(*lookups["branch"].get(name, (0, 0)))] for name in _BRANCH_TABLES}
    rebase = base_mva / net.sn_mva
    tt, ff, ft, tf = (admittance / rebase for admittance in branch_vectors(rows["trafo3w"], len(rows["trafo3w"])))
    return PerUnitCase(
        injection=injection[own],
        shunt=shunt[own],
        angle_rad=np.radians(bus[own, idx_bus.VA]),
        star_shunt=shunt[stars],
        star_arms=TwoPorts(ff, ft, tf, tt),
        branches={name: _branches(table, rebase) for name, table in rows.items()},
    )


def _branches(rows: np.ndarray, rebase: float) -> BranchParameters:
    """Read rows of pandapower's branch matrix. `rebase` is the new base power over the network's own."""

    def column(real: int, imaginary: int) -> Any:
        return rows[:, real] + 1j * rows[:, imaginary]

    ratio = np.where(rows[:, idx_brch.TAP] == 0, 1.0, rows[:, idx_brch.TAP])
    return BranchParameters(
        impedance=column(idx_brch.BR_R, idx_brch.BR_X) * rebase,
        impedance_asym=column(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM) * rebase,
        shunt=column(idx_brch.BR_G, idx_brch.BR_B) / rebase,
        shunt_asym=column(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) / rebase,
        turns=ratio * np.exp(1j * np.radians(rows[:, idx_brch.SHIFT])),
    )


def last_solved(
    net: Any, injected: Complexes, flow: PowerFlowResult, feeder: Feeder, ends: list[MeteredEnds]
) -> NodalNetwork | None:
    """Return the nodal equations of the last runpp, or None if only substations are live.

    Parameters
    ----------
    net
        The network that was solved.
    injected
        The net P + jQ of DERs and load at each bus in that power flow [p.u.]. It is left out of the fixed injections.
    flow
        The result of that power flow, which tells which buses are live.
    feeder
        The network's conversion, which gives the per-unit bases.
    ends
        The branch ends whose currents are wanted.
    """
    case = net._ppc["internal"]
    if "V" not in case or len(case["pv"]) + len(case["pq"]) == 0:
        return None
    base = feeder.base_mva / net.sn_mva
    live = np.isfinite(flow.voltage)
    node = np.where(live, net._pd2ppc_lookups["bus"][net.bus.index], -1).astype(np.int64)
    power = case["Sbus"].astype(complex)
    power[case["ref"]] = _set_injections(case)[case["ref"]] / net.sn_mva  # Sbus has a DC estimate of the slack there
    np.subtract.at(power, node[live], base * injected[live])
    shunt_g = np.zeros(len(power))  # at a transformer's inner bus it is a loss, and stays zero
    shunt_g[node[live]] = case["bus"][node[live], idx_bus.GS].real / net.sn_mva
    admittance = sparse.coo_array(case["Ybus"])
    return NodalNetwork(
        admittance=admittance,
        pv=case["pv"],
        pq=case["pq"],
        point=case["V"].copy(),
        power=power,
        shunt_g=shunt_g,
        node=node,
        base=base,
        ammeters=_ammeters(net, feeder, ends),
        unmetered=np.where(np.isnan(flow.current), np.nan, 0.0),
    )


def _set_injections(case: Any) -> Complexes:
    """Return what each node injects [MVA] apart from the slack's power and the generators' Q, which are results."""
    bus = case["bus"].real
    gen = np.delete(case["gen"].real, case["ref_gens"], axis=0)
    generation = np.bincount(gen[:, idx_gen.GEN_BUS].astype(int), gen[:, idx_gen.PG], len(bus))
    return generation - bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD]


def at_slack(net: Any, buses: Any) -> Flags:
    """Return which of these bus numbers the last runpp took as slack nodes."""
    return net._ppc["bus"][net._pd2ppc_lookups["bus"][buses], idx_bus.BUS_TYPE] == idx_bus.REF


def _ammeters(net: Any, feeder: Feeder, ends: list[MeteredEnds]) -> Table[Ammeter]:
    """Return an ammeter for each of the `ends` whose branch was part of the last runpp."""
    case = net._ppc["internal"]
    solved = case["branch"]
    place = np.where(case["branch_is"], np.cumsum(case["branch_is"]) - 1, -1)
    start, end = solved[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T
    tt, ff, ft, tf = branch_vectors(solved, len(solved))
    base_a = 1000 * net.sn_mva / (np.sqrt(3) * case["bus"][:, idx_bus.BASE_KV].real)
    parts: list[Any] = [Ammeter.table(0)]
    for each in ends:
        rows = _case_rows(net, each)
        used = (rows >= 0) & (place[rows] >= 0)
        at = place[rows[used]]
        branch = each.branch[used]
        near, far, own, mutual = (start, end, ff, ft) if each.side in ("from", "hv") else (end, start, tt, tf)
        scale = each.weight[used] * base_a[near[at]] / feeder.base_a[branch]
        meters = Ammeter.table(len(at))
        meters["branch"] = branch
        meters["near"] = near[at]
        meters["far"] = far[at]
        meters["own_g"] = scale * own[at].real
        meters["own_b"] = scale * own[at].imag
        meters["mutual_g"] = scale * mutual[at].real
        meters["mutual_b"] = scale * mutual[at].imag
        meters["by_power"] = each.by_power
        parts.append(meters)
    table = Ammeter.table(sum(map(len, parts)))
    table[:] = np.concatenate(parts)
    return table


def _case_rows(net: Any, ends: MeteredEnds) -> Ints:
    """Return the rows of pandapower's branch matrix that these ends belong to; -1 for a switch that is open."""
    first, _ = net._pd2ppc_lookups["branch"].get(ends.table, (0, 0))
    if ends.table == "switch":
        present = np.asarray(net._impedance_bb_switches)
        return np.where(present, first + np.cumsum(present) - 1, -1)[ends.row]
    arm = SIDES.index(ends.side) if ends.table == "trafo3w" else 0
    return first + arm * len(net.trafo3w) + ends.row

"""All that is taken from pandapower's private parts: its matrices, before and after a power flow.

This is why pandapower is pinned to one minor version. tests/grid_models/ac/test_internals.py says when they change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from grid_models.ac.newton import NodalNetwork
from grid_models.arrays import Complexes, Flags, Floats
from grid_models.network.admittance import TwoPorts

_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")


@dataclass(frozen=True, eq=False)
class Branches:
    """The branches of one table, each an ideal transformer at its from end and then a π section [p.u.]."""

    impedance: Complexes
    impedance_asym: Complexes  #: what the to end sees on top of `impedance`
    shunt: Complexes  #: twice the half at the from end
    shunt_asym: Complexes
    turns: Complexes


@dataclass(frozen=True, eq=False)
class Case:
    """A network as runpp sees it [p.u.]. Arrays by bus are in the order of the bus table."""

    injection: Complexes  #: of the elements with a set power
    shunt: Complexes
    angle_rad: Floats  #: as set at the substations
    star_shunt: Complexes  #: at the inner bus of each three-winding transformer
    star_arms: TwoPorts  #: the branches of "trafo3w"
    branches: dict[str, Branches]  #: by table. "trafo3w" has all the high-voltage windings, then the middle, then low


def build_case(net: Any, base_mva: float) -> Case:
    """What runpp would solve under the network's saved options. This overwrites the network's private entries."""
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
    bus, gen, lookups = case["bus"].real, case["gen"].real, net._pd2ppc_lookups
    generation = np.bincount(gen[:, idx_gen.GEN_BUS].astype(int), gen[:, idx_gen.PG], len(bus))
    injection = (generation - bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD]) / base_mva
    shunt = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva
    own = lookups["bus"][net.bus.index]
    stars = lookups["bus"][lookups["aux"]["trafo3w"]] if len(net.trafo3w) else []
    rows = {name: case["branch"].real[slice(*lookups["branch"].get(name, (0, 0)))] for name in _BRANCH_TABLES}
    rebase = base_mva / net.sn_mva
    tt, ff, ft, tf = (admittance / rebase for admittance in branch_vectors(rows["trafo3w"], len(rows["trafo3w"])))
    return Case(
        injection=injection[own],
        shunt=shunt[own],
        angle_rad=np.radians(bus[own, idx_bus.VA]),
        star_shunt=shunt[stars],
        star_arms=TwoPorts(ff, ft, tf, tt),
        branches={name: _branches(table, rebase) for name, table in rows.items()},
    )


def _branches(rows: np.ndarray, rebase: float) -> Branches:
    def column(real: int, imaginary: int) -> Any:
        return rows[:, real] + 1j * rows[:, imaginary]

    ratio = np.where(rows[:, idx_brch.TAP] == 0, 1.0, rows[:, idx_brch.TAP])
    return Branches(
        impedance=column(idx_brch.BR_R, idx_brch.BR_X) * rebase,
        impedance_asym=column(idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM) * rebase,
        shunt=column(idx_brch.BR_G, idx_brch.BR_B) / rebase,
        shunt_asym=column(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) / rebase,
        turns=ratio * np.exp(1j * np.radians(rows[:, idx_brch.SHIFT])),
    )


def last_solved(net: Any, injected: Complexes, live: Flags, base_mva: float) -> NodalNetwork | None:
    """The equations of the last runpp, less what was `injected` at each bus. None if only substations are live."""
    case = net._ppc["internal"]
    if "V" not in case or len(case["pv"]) + len(case["pq"]) == 0:
        return None
    base = base_mva / net.sn_mva
    node = np.where(live, net._pd2ppc_lookups["bus"][net.bus.index], -1).astype(np.int64)
    power = case["Sbus"].astype(complex)
    np.subtract.at(power, node[live], base * injected[live])
    shunt_g = np.zeros(len(power))  # at a transformer's inner bus it is a loss, and stays zero
    shunt_g[node[live]] = case["bus"][node[live], idx_bus.GS].real / net.sn_mva
    admittance = sparse.coo_array(case["Ybus"])
    return NodalNetwork(admittance, case["pv"], case["pq"], case["V"].copy(), power, shunt_g, node, base)

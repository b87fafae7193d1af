"""Build the pandapower network that has a MATPOWER case's power flow equations.

pandapower's own converter is not used: it turns negative loads into generators, and we keep them as loads.
Buses keep their numbers, loads take their bus's, and branches and generators take their row's, counted from 1.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.matpower.case import ISOLATED, PQ, PV, REF, MatpowerCase

#: The current rating [kA] of a line that has none, as in pandapower's own cases.
_UNRATED_KA = 99_999.0
#: The smallest branch impedance [p.u.]. Below it, rounding exceeds the tolerance of pandapower's power flow.
_LEAST_IMPEDANCE_PU = 1e-7


def case_to_net(case: MatpowerCase, diagnostics: Diagnostics) -> pp.pandapowerNet:
    """Return the pandapower network of a checked ``case``, and record each repair in ``diagnostics``.

    A branch becomes a line if its ends have the same base voltage and it has no tap ratio or phase shift. Any other
    branch becomes a transformer. MATPOWER's branch model is in section 3.2 of its User's Manual.
    """
    net = pp.create_empty_network(sn_mva=case.base_mva)
    bus = case.bus.set_index(case.bus.BUS_I.to_numpy(int))
    pp.create_buses(net, len(bus), bus.BASE_KV.to_numpy(), bus.index, in_service=(bus.BUS_TYPE != ISOLATED).to_numpy())
    loaded = bus[(bus.PD != 0) | (bus.QD != 0)]
    if len(loaded):
        pp.create_loads(net, loaded.index, loaded.PD.to_numpy(), loaded.QD.to_numpy(), index=loaded.index)
    shunted = bus[(bus.GS != 0) | (bus.BS != 0)]
    if len(shunted):
        _add_shunts(net, shunted.index.to_numpy(), shunted.GS.to_numpy() - 1j * shunted.BS.to_numpy())
    _add_generators(net, case.gen.astype({"GEN_BUS": int}), bus, diagnostics)

    branch = case.branch.astype({"F_BUS": int, "T_BUS": int})
    _raise_tiny_impedances(branch, diagnostics)
    branch["from_kv"] = branch.F_BUS.map(bus.BASE_KV)
    branch["to_kv"] = branch.T_BUS.map(bus.BASE_KV)
    branch["ratio"] = branch.TAP.mask(branch.TAP == 0, 1.0)
    branch["rating"] = branch.RATE_A.where(branch.RATE_A.between(0, np.inf, inclusive="neither"))
    live = bus.index[bus.BUS_TYPE != ISOLATED]
    branch["closed"] = (branch.BR_STATUS == 1) & branch.F_BUS.isin(live) & branch.T_BUS.isin(live)
    is_line = np.isclose(branch.from_kv, branch.to_kv, rtol=1e-9) & (branch.ratio == 1) & (branch.SHIFT == 0)
    if is_line.any():
        _add_lines(net, branch[is_line])
    if not is_line.all():
        _add_transformers(net, branch[~is_line])
        _add_charging(net, branch[~is_line & (branch.BR_B != 0) & branch.closed], diagnostics)
    return net


def _raise_tiny_impedances(branch: pd.DataFrame, diagnostics: Diagnostics) -> None:
    """Scale each impedance below ``_LEAST_IMPEDANCE_PU`` up to that size in place, keeping its X/R ratio."""
    factor = _LEAST_IMPEDANCE_PU / np.hypot(branch.BR_R, branch.BR_X)
    tiny = factor > 1
    if tiny.any():
        branch[["BR_R", "BR_X"]] = branch[["BR_R", "BR_X"]].mul(factor.clip(lower=1), axis=0)
        diagnostics.notice(
            f"the impedance of branch row {listing(branch.index[tiny])} was raised to {_LEAST_IMPEDANCE_PU:g} p.u., "
            "so that the power flow can converge"
        )


def _add_shunts(net: pp.pandapowerNet, buses: np.ndarray, consumed_mva: np.ndarray) -> None:
    """Add a shunt at each bus. ``consumed_mva`` is the P + jQ [MVA] that it draws at 1 p.u."""
    pp.create_shunts(net, buses, consumed_mva.imag, consumed_mva.real, vn_kv=net.bus.vn_kv.loc[buses].to_numpy())


def _add_generators(net: pp.pandapowerNet, gen: pd.DataFrame, bus: pd.DataFrame, diagnostics: Diagnostics) -> None:
    """Add an external grid at a reference bus, a ``gen`` at a PV bus and an ``sgen`` at a PQ bus."""
    kind = gen.GEN_BUS.map(bus.BUS_TYPE)
    in_service = gen.GEN_STATUS > 0
    regulating = gen[in_service & kind.isin((PV, REF))].groupby("GEN_BUS").VG
    setpoint = regulating.last()
    conflict = regulating.nunique() > 1
    if conflict.any():
        buses = listing(setpoint.index[conflict])
        diagnostics.notice(f"the generators at bus {buses} differ in voltage, so the last one's setpoint is used")
    for number in bus.index[bus.BUS_TYPE == REF]:
        if number in setpoint:
            pp.create_ext_grid(net, number, vm_pu=setpoint[number], va_degree=bus.VA[number])
        else:
            diagnostics.notice(f"reference bus {number} has no generator in service and was read as a load bus")

    limits = {"QMIN": "min_q_mvar", "QMAX": "max_q_mvar", "PMIN": "min_p_mw", "PMAX": "max_p_mw"}
    pv = gen[kind == PV]
    if len(pv):
        vm_pu = pv.GEN_BUS.map(setpoint).fillna(pv.VG).to_numpy()
        pp.create_gens(net, pv.GEN_BUS.to_numpy(), pv.PG.to_numpy(), vm_pu, index=pv.index)
    pq = gen[kind == PQ]
    if len(pq):
        pp.create_sgens(net, pq.GEN_BUS.to_numpy(), pq.PG.to_numpy(), pq.QG.to_numpy(), index=pq.index)
    for table, rows in ((net.gen, pv), (net.sgen, pq)):
        if len(rows):
            table["in_service"] = in_service
            for column, name in limits.items():
                table[name] = rows[column].where(np.isfinite(rows[column]))


def _add_lines(net: pp.pandapowerNet, branch: pd.DataFrame) -> None:
    """Add lines of 1 km, so that their values per km are their totals.

    With the base impedance Zb = kV² / MVA [Ω], R + jX = (r + jx) Zb [Ω] and C = b / (2πf Zb) [F].
    """
    base_ohm = branch.from_kv**2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        branch.F_BUS.to_numpy(),
        branch.T_BUS.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=(branch.BR_R * base_ohm).to_numpy(),
        x_ohm_per_km=(branch.BR_X * base_ohm).to_numpy(),
        c_nf_per_km=(1e9 * branch.BR_B / base_ohm / (2 * np.pi * net.f_hz)).to_numpy(),
        max_i_ka=(branch.rating / branch.from_kv / np.sqrt(3)).fillna(_UNRATED_KA).to_numpy(),
        in_service=branch.closed.to_numpy(),
        index=branch.index,
    )


def _add_transformers(net: pp.pandapowerNet, branch: pd.DataFrame) -> None:
    """Add transformers whose rated voltage at the branch's from end carries the tap ratio.

    The short-circuit voltage is the impedance on the transformer's own rating: 100 (r + jx) Sn / Sbase [%].
    """
    steps_down = (branch.from_kv >= branch.to_kv).to_numpy()
    tapped_kv = branch.from_kv * branch.ratio
    sn_mva = branch.rating.fillna(net.sn_mva).to_numpy()
    percent = 100 * sn_mva / net.sn_mva * (branch.BR_R + 1j * branch.BR_X).to_numpy()
    pp.create_transformers_from_parameters(
        net,
        np.where(steps_down, branch.F_BUS, branch.T_BUS),
        np.where(steps_down, branch.T_BUS, branch.F_BUS),
        sn_mva=sn_mva,
        vn_hv_kv=np.where(steps_down, tapped_kv, branch.to_kv),
        vn_lv_kv=np.where(steps_down, branch.to_kv, tapped_kv),
        vkr_percent=percent.real,
        vk_percent=np.copysign(np.abs(percent), percent.imag),
        pfe_kw=0.0,
        i0_percent=0.0,
        df=np.where(branch.rating.isna(), np.nan, 1.0),  # without a rating, sn_mva is only the impedance's base
        shift_degree=np.where(steps_down, branch.SHIFT, -branch.SHIFT),
        in_service=branch.closed.to_numpy(),
        index=branch.index,
    )


def _add_charging(net: pp.pandapowerNet, branch: pd.DataFrame, diagnostics: Diagnostics) -> None:
    """Put the transformers' charging susceptance b, which pandapower's model lacks, into shunts at their ends.

    With the tap ratio τ, the from end gets b / (2τ²) and the to end gets b / 2.
    """
    if len(branch):
        half = -0.5j * branch.BR_B * net.sn_mva
        _add_shunts(net, np.r_[branch.F_BUS, branch.T_BUS], np.r_[half / branch.ratio**2, half])
        diagnostics.notice(f"the charging of the transformer in branch row {listing(branch.index)} became bus shunts")

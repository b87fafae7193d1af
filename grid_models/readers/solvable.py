"""Make sure that a plain ``runpp`` can work on a network."""

import copy

import pandapower as pp

from grid_models.readers.findings import Findings, listing

_LEAST_X_OVER_R = 1e-6


def ensure_reactance(net: pp.pandapowerNet, findings: Findings) -> None:
    """Give purely resistive branches a trace of reactance, which pandapower's first guess divides by."""
    lines = net.line.x_ohm_per_km == 0
    net.line.loc[lines, "x_ohm_per_km"] = _LEAST_X_OVER_R * net.line.r_ohm_per_km[lines]
    trafos = net.trafo.vk_percent.abs() == net.trafo.vkr_percent.abs()
    net.trafo.loc[trafos, "vk_percent"] *= (1 + _LEAST_X_OVER_R**2) ** 0.5
    for name, resistive in (("line", lines), ("trafo", trafos)):
        if resistive.any():
            findings.notice(
                f"{name} {listing(net[name].index[resistive])} has no reactance, which pandapower cannot solve, "
                f"and was given {_LEAST_X_OVER_R:g} times its resistance"
            )


def try_power_flow(net: pp.pandapowerNet, findings: Findings) -> None:
    """Solve a copy, so that data that pandapower rejects fails here and not in the middle of a run.

    Divergence is only a notice, since a scenario may scale the loads down.
    """
    try:
        pp.runpp(copy.deepcopy(net), numba=False, lightsim2grid=False)
    except pp.LoadflowNotConverged:
        load = net.load[net.load.in_service]
        scaled = f", with scaling factors of up to {load.scaling.max():g}" if (load.scaling > 1).any() else ""
        findings.notice(
            f"the power flow does not converge at the file's own load of {(load.p_mw * load.scaling).sum():.4g} MW"
            f"{scaled}, so check the units of its loads and impedances"
        )

"""The AC power flow of the plant: a plain pandapower run, and a fast solver that is audited against it."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import GS
from scipy import sparse

from grid_models.ac.newton import WarmNewton
from grid_models.ac.pandapower.conversion import TWO_ENDED
from grid_models.arrays import Flags, Floats
from grid_models.errors import PowerFlowError
from grid_models.network.feeder import BranchKind, Feeder

AUDIT_LIMIT_PU = 1e-6
_ITERATIONS = 30
_ZIP_COLUMNS = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
_CONTROLLED_ELEMENTS = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline", "xward")


class AuditError(PowerFlowError):
    """The fast solver disagrees with a plain runpp."""


@dataclass(slots=True, eq=False)
class Flow:
    """A solved power flow [p.u.]. Dead buses have NaN voltages."""

    voltage: Floats
    loss: float

    def gap_to(self, other: "Flow") -> float:
        """The largest difference in voltage. A bus that is dead in one flow only counts in full."""
        return float(abs(np.nan_to_num(self.voltage) - np.nan_to_num(other.voltage)).max())


def controlled_elements(net: Any) -> list[str]:
    """The network's elements with controls of their own, which only a plain runpp models."""
    return [name for name in _CONTROLLED_ELEMENTS if name in net and net[name].in_service.any()]


def beyond_fast_solver(net: Any) -> list[str]:
    """What the fast solver cannot model in this network."""
    dependent = net.load.loc[net.load.in_service.astype(bool), _ZIP_COLUMNS].to_numpy(float).any()
    options = sorted(name for name in ("enforce_q_lims", "distributed_slack", "tdpf") if net.user_pf_options.get(name))
    return ["voltage-dependent loads"] * bool(dependent) + controlled_elements(net) + options


class PandapowerPlant:
    """A plain `runpp` at every step, on a copy of the network with one load and one generator for each bus."""

    audits = 0
    audit_gap_pu = 0.0

    def __init__(self, net: Any, feeder: Feeder, **options: Any) -> None:
        self._original, self._feeder, self._options = net, feeder, options
        self.net = net = copy.deepcopy(net)
        shares = net.load[net.load.in_service.astype(bool)].groupby("bus")[_ZIP_COLUMNS].mean()
        net.load = net.load.iloc[:0]
        self._loaded = net.bus.index.get_indexer(shares.index)
        if len(shares):
            pp.create_loads(net, shares.index, 0.0, **{name: shares[name].to_numpy() for name in shares})
        self._generators = pp.create_sgens(net, net.bus.index, 0.0)

    def switch(self, closed: Flags) -> None:
        """Set the branches' states. Those in their first state keep the network's own flags."""
        net, original, feeder = self.net, self._original, self._feeder
        net.switch["closed"] = original.switch.closed.copy()
        for kind, (name, _, _, code) in TWO_ENDED.items():
            now, changed = closed[feeder.kind == kind], (closed != feeder.closed)[feeder.kind == kind]
            net[name]["in_service"] = np.where(changed, now, original[name].in_service.to_numpy(bool))
            net.switch.loc[(net.switch.et == code) & net.switch.element.isin(net[name].index[changed]), "closed"] = True
        net.switch.loc[net.switch.et == "b", "closed"] = closed[feeder.kind == BranchKind.SWITCH]

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> Flow:
        """The power flow at each bus's net injection, of which the load is the part that may depend on voltage."""
        net, base = self.net, self._feeder.base_mva
        for column, injection, load in (("p_mw", p, load_p), ("q_mvar", q, load_q)):
            generation = injection.copy()
            generation[self._loaded] += load[self._loaded]
            net.load[column] = load[self._loaded] * base
            net.sgen.loc[self._generators, column] = generation * base
        return self.run()

    def run(self, **options: Any) -> Flow:
        """The power flow at the powers last set. If pandapower's own start fails, a flat one is tried."""
        for retry in ({}, {"init": "flat", "max_iteration": _ITERATIONS}, {"max_iteration": _ITERATIONS}):
            try:
                with warnings.catch_warnings(action="ignore"):
                    pp.runpp(self.net, **self._options, **options, **retry)
            except (pp.LoadflowNotConverged, FloatingPointError):
                continue
            return self._result()
        raise PowerFlowError("the AC power flow did not converge, from a flat start either")

    def _result(self) -> Flow:
        net, base = self.net, self._feeder.base_mva
        loss = sum(np.nansum(net[f"res_{name}"].pl_mw) for name in ("line", "trafo", "trafo3w", "impedance"))
        if "p_from_mw" in net.res_switch:
            loss += np.nansum((net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"])
        return Flow(np.array(net.res_bus.vm_pu.loc[net.bus.index], dtype=float), float(loss) / base)


class FastPlant:
    """pandapower's admittance matrix, and a Newton solver that starts from the previous step's voltages.

    A plain runpp checks the first two steps after each switching and every
    `audit_every`-th step. It also takes over any step at which the warm start fails.
    """

    def __init__(self, net: Any, feeder: Feeder, audit_every: int) -> None:
        self._plain = PandapowerPlant(net, feeder, numba=False, lightsim2grid=False)
        self._base = feeder.base_mva / net.sn_mva
        self._audit_every, self._until_audit = audit_every, 0
        self._newton: WarmNewton | None = None
        self.audits, self.audit_gap_pu = 0, 0.0

    def switch(self, closed: Flags) -> None:
        self._plain.switch(closed)
        self._newton = None

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> Flow:
        solution = self._newton and self._newton.solve(p, q)
        self._until_audit -= 1
        if solution and self._until_audit > 0:
            return Flow(*solution)
        plain, self._until_audit = self._plain.solve(p, q, load_p, load_q), self._audit_every
        if not solution:
            self._newton, self._until_audit = self._take_over(p, q, np.isfinite(plain.voltage)), 1
            solution = self._newton and self._newton.solve(p, q)
        if self._newton is None or not solution:
            self._newton = None
            return plain
        self._audit(Flow(*solution), plain, self._newton.tolerance)
        return Flow(*solution)

    def _take_over(self, p: Floats, q: Floats, live: Flags) -> WarmNewton | None:
        """Keep the matrices of the plain run just made, but not its voltage magnitudes, which the audit compares."""
        net = self._plain.net
        case = net._ppc["internal"]
        if "V" not in case or len(case["pv"]) + len(case["pq"]) == 0:  # nothing is live but substations
            return None
        node = np.where(live, net._pd2ppc_lookups["bus"][net.bus.index], -1).astype(np.int64)
        others, point = case["Sbus"].astype(complex), case["V"].copy()
        np.subtract.at(others, node[live], self._base * (p + 1j * q)[live])
        point[case["pq"]] /= abs(point[case["pq"]])
        shunt_g = case["bus"][:, GS].real / net.sn_mva
        return WarmNewton(
            sparse.coo_array(case["Ybus"]), case["pv"], case["pq"], point, others, shunt_g, node, self._base
        )

    def _audit(self, fast: Flow, plain: Flow, tolerance: float) -> None:
        gap = fast.gap_to(plain)
        if gap > AUDIT_LIMIT_PU:  # on a weak low-voltage network, runpp's default tolerance alone can leave this much
            gap = fast.gap_to(self._plain.run(tolerance_mva=tolerance))
        self.audits += 1
        self.audit_gap_pu = max(self.audit_gap_pu, gap)
        if gap > AUDIT_LIMIT_PU:
            raise AuditError(
                f"the fast solver is {gap:.1e} p.u. from a plain runpp, over the limit of {AUDIT_LIMIT_PU:g} "
                "(plant.solver: pandapower does without it)"
            )

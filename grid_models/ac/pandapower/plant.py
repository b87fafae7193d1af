"""The AC power flow of the plant: a plain pandapower run, and a fast solver that is audited against it."""

import contextlib
import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from grid_models.ac.newton import NodalNetwork, WarmNewton
from grid_models.ac.pandapower.conversion import TWO_ENDED
from grid_models.ac.pandapower.demand import remove_demand
from grid_models.ac.pandapower.internals import at_slack, last_solved
from grid_models.ac.pandapower.loading import branch_ends, solved_currents_ka
from grid_models.ac.pandapower.taps import set_positions
from grid_models.ac.plant import AGREEMENT_PU, AcPlant, AuditedPlant, PowerFlowResult, TapDevice, voltage_gaps
from grid_models.arrays import Complexes, Flags, Floats
from grid_models.compiled import kernel
from grid_models.errors import PowerFlowError
from grid_models.linear.equations import PowerEquations
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.loads import Load, dependent_buses, extra_load
from grid_models.network.topology import Topology

RUNPP_TOLERANCE = 1e-8  #: its default, which the last try falls back on if a tighter one is out of reach
_ITERATIONS = 30  # three times runpp's default
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"init": "flat", "max_iteration": _ITERATIONS},
    {"max_iteration": _ITERATIONS, "tolerance_mva": RUNPP_TOLERANCE},
)
#: Saved options under which runpp fails on a dead bus, or gives no losses.
_OVERRULED_OPTIONS = ("check_connectivity", "only_v_results")
_LOADS_SETTLED_PU = AGREEMENT_PU / 100
_FLOW_AGREEMENT = 10 * AGREEMENT_PU  # of currents and powers, as a share of the largest one
_MOST_CACHED_BUSES = 50_000  # over all the solvers that are kept; each bus takes under a kilobyte
_LOAD_ROUNDS = 50  # each cuts the error by about twice the voltage drop
_LOW_PU, _HIGH_PU = 0.85, 1.25  # where the power flow has a second solution nearby, some bus is outside these
_LEAP_PU, _APART_PU = 0.05, 0.01  # a step that may have landed on it, and a gap that is no inaccuracy


class PandapowerPlant(AcPlant):
    """A plain `runpp` at every step, on a copy of the network with one constant-power load for each bus.

    runpp's own voltage-dependent loads are not used: it applies their shares, unweighted, to all that is on the bus,
    generation included. Here each load is set to its power at the bus's voltage, until runpp gives that voltage back.
    """

    def __init__(self, net: Any, feeder: Feeder, moving: Sequence[TapDevice] = (), **options: Any) -> None:
        self._moving, self._positions = moving, feeder.taps.position
        self._original, self._feeder, self._options = net, feeder, options
        self._net = net = copy.deepcopy(net)
        for name in _OVERRULED_OPTIONS:
            net.user_pf_options.pop(name, None)
        remove_demand(net)
        pp.create_loads(net, net.bus.index, 0.0)
        self._ends = branch_ends(net)
        self._dependent = dependent_buses(feeder)
        self._closed = feeder.closed
        self._equations: PowerEquations | None = None

    def switch(self, closed: Flags) -> None:
        """Branches in their first state keep the network's own flags, and so may hang on one end."""
        net, original, feeder = self._net, self._original, self._feeder
        self._closed, self._equations = closed, None
        net.switch["closed"] = original.switch.closed.copy()
        for kind, element in TWO_ENDED.items():
            table, of_kind = net[element.table], feeder.kind == kind
            changed = (closed != feeder.closed)[of_kind]
            table["in_service"] = np.where(changed, closed[of_kind], original[element.table].in_service.to_numpy(bool))
            at_changed = (net.switch.et == element.switch_code) & net.switch.element.isin(table.index[changed])
            net.switch.loc[at_changed, "closed"] = True
        net.switch.loc[net.switch.et == "b", "closed"] = closed[feeder.kind == BranchKind.SWITCH]

    def move_taps(self, positions: Floats) -> None:
        set_positions(self._net, self._moving, positions)
        self._positions, self._equations = positions, None

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats, **options: Any) -> PowerFlowResult:
        if len(self._dependent) == 0:
            return self._run(p + 1j * q, options)
        load = load_p, load_q
        assumed = self._first_guess(p, q, load)
        for _ in range(_LOAD_ROUNDS):
            flow = self._run(p + 1j * q - extra_load(self._feeder, load, assumed), options)
            found = np.nan_to_num(flow.voltage, nan=1.0)
            gap, assumed = abs(found - assumed)[self._dependent].max(), found
            if gap < _LOADS_SETTLED_PU:
                return flow
        if gap < AGREEMENT_PU:  # runpp's own tolerance can keep it from settling further
            return flow
        raise PowerFlowError("the AC power flow did not converge with the voltage-dependent loads")

    def last_solved(self, flow: PowerFlowResult) -> NodalNetwork | None:
        """The equations behind the flow that `solve` last gave."""
        loads, base = self._net.load, self._feeder.base_mva
        injected = -(loads.p_mw.to_numpy() + 1j * loads.q_mvar.to_numpy()) / base
        return last_solved(self._net, injected, flow, self._feeder, self._ends)

    def _first_guess(self, p: Floats, q: Floats, load: Load) -> Floats:
        """The feeder's own solution. Where that is right, one runpp confirms it."""
        if self._equations is None:
            self._equations = PowerEquations(Topology(self._feeder.at_taps(self._positions), self._closed))
        equations = self._equations
        with contextlib.suppress(PowerFlowError), np.errstate(all="ignore"):
            return np.nan_to_num(equations.magnitudes(equations.solve(p, q, load=load)), nan=1.0)
        return np.ones(len(p))

    def _run(self, injection: Complexes, options: dict[str, Any]) -> PowerFlowResult:
        """The power flow at constant powers. If pandapower's own start fails, a flat one is tried."""
        net, base = self._net, self._feeder.base_mva
        net.load["p_mw"], net.load["q_mvar"] = -base * injection.real, -base * injection.imag
        for retry in _RETRIES:
            try:
                with warnings.catch_warnings(action="ignore"):
                    pp.runpp(net, **self._options | options | retry)
            except (pp.LoadflowNotConverged, FloatingPointError):
                continue
            return self._result()
        raise PowerFlowError("the AC power flow did not converge, from a flat start either")

    def _result(self) -> PowerFlowResult:
        net, base = self._net, self._feeder.base_mva
        loss = sum(np.nansum(net[f"res_{name}"].pl_mw) for name in ("line", "trafo", "trafo3w", "impedance"))
        if "p_from_mw" in net.res_switch:
            loss += np.nansum((net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"])
        voltage, source = np.array(net.res_bus.vm_pu.loc[net.bus.index], dtype=float), self._source_mva() / base
        return PowerFlowResult(voltage, float(loss) / base, self._currents(voltage), source.real, source.imag)

    def _currents(self, voltage: Floats) -> Floats:
        feeder, live = self._feeder, np.isfinite(voltage)
        current = 1000 * solved_currents_ka(self._net, self._ends, feeder.n_branches) / feeder.base_a
        active = self._closed & live[feeder.from_bus] & live[feeder.to_bus]
        return np.where(active, current, np.nan_to_num(current))

    def _source_mva(self) -> complex:
        """A generator on a substation's bus shares its Q with it arbitrarily, so all of that counts."""
        net = self._net
        p, q = np.nansum(net.res_ext_grid.p_mw), np.nansum(net.res_ext_grid.q_mvar)
        if len(net.gen):
            p += np.nansum(net.res_gen.p_mw[net.gen.slack.astype(bool)])
            q += np.nansum(net.res_gen.q_mvar[at_slack(net, net.gen.bus)])
        return complex(p, q)


class FastPandapowerPlant(AuditedPlant):
    """pandapower's admittance matrix, and a Newton solver that starts from the previous step's voltages.

    The audits begin again after each switching, and at new tap positions. A plain runpp also takes over any step at
    which the warm start fails, or leaps to a low voltage.
    """

    engine_name, engine_solver = "a plain runpp", "pandapower"

    def __init__(self, net: Any, feeder: Feeder, audit_every: int, moving: Sequence[TapDevice] = ()) -> None:
        super().__init__(audit_every)
        self._plain = PandapowerPlant(net, feeder, moving, numba=False, lightsim2grid=False)
        self._feeder = feeder
        self._newton: WarmNewton | None = None
        self._last = np.ones(feeder.n_buses)  # the voltages of the last warm start
        self._positions = tuple(feeder.taps.position)
        self._cached_solvers: dict[
            tuple[float, ...], WarmNewton | None
        ] = {}  # for other tap positions, the oldest first
        # runpp may leave its tolerance at every node, in P and in Q, and all of that can add up in one branch.
        self._flow_slack = 2 * feeder.n_buses * RUNPP_TOLERANCE * net.sn_mva / feeder.base_mva

    def switch(self, closed: Flags) -> None:
        self._plain.switch(closed)
        self._newton, self._cached_solvers = None, {}

    def move_taps(self, positions: Floats) -> None:
        """Taps come back to the same few positions, so the solvers for those are kept."""
        self._plain.move_taps(positions)
        self._cached_solvers[self._positions] = self._newton
        self._positions = tuple(positions)
        self._newton = self._cached_solvers.pop(self._positions, None)
        if len(self._cached_solvers) * self._feeder.n_buses > _MOST_CACHED_BUSES:
            del self._cached_solvers[next(iter(self._cached_solvers))]

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        fast = self._newton.solve(p, q, load_p, load_q) if self._newton else None
        if fast and self._may_be_lower_solution(fast):
            fast = None
        if not self._audit_is_due() and fast:
            return fast
        plain = self._plain.solve(p, q, load_p, load_q)
        self._plan_audit(after_first=fast is None)
        if fast is None:
            self._newton = self._newton_from(plain)
            fast = self._newton.solve(p, q, load_p, load_q) if self._newton else None
        if self._newton is None or fast is None or _are_two_solutions(fast, plain):
            self._newton = None
            return plain
        if voltage_gaps(fast.voltage, plain.voltage).max() > AGREEMENT_PU:
            # On a weak low-voltage network, runpp's default tolerance alone can leave this much.
            plain = self._plain.solve(p, q, load_p, load_q, tolerance_mva=self._newton.tolerance)
        self._audit(fast, plain)
        return fast

    def _may_be_lower_solution(self, fast: PowerFlowResult) -> bool:
        """The equations have a second solution at low voltage, where a warm start can land after a large step."""
        last, self._last = self._last, fast.voltage
        return _is_low(fast.voltage) and bool(voltage_gaps(fast.voltage, last).max() > _LEAP_PU)

    def _newton_from(self, plain: PowerFlowResult) -> WarmNewton | None:
        """Keep the matrices of the plain run just made, but not its voltage magnitudes, which the audit compares."""
        if (network := self._plain.last_solved(plain)) is None:
            return None
        point = network.point.copy()
        point[network.pq] /= abs(point[network.pq])
        return WarmNewton(replace(network, point=point), self._feeder)

    def _audit(self, fast: PowerFlowResult, plain: PowerFlowResult) -> None:
        self._audit_voltages(fast, plain)
        ours, theirs = (np.nan_to_num([*flow.current, flow.source_p, flow.source_q]) for flow in (fast, plain))
        limit = _FLOW_AGREEMENT * abs(theirs).max() + self._flow_slack
        self._require_within("currents or substation power", abs(ours - theirs).max(), limit)


@kernel
def _is_low(voltage: Floats) -> bool:
    return bool((voltage < _LOW_PU).any())


def _are_two_solutions(fast: PowerFlowResult, plain: PowerFlowResult) -> bool:
    """Near collapse, two right solvers can end on different solutions. runpp's then counts."""
    extreme = _is_low(fast.voltage) or _is_low(plain.voltage) or np.fmax.reduce(plain.voltage) > _HIGH_PU
    return bool(extreme and voltage_gaps(fast.voltage, plain.voltage).max() > _APART_PU)

"""This module implements the two AC power flow solvers for a pandapower network.

`PandapowerPlant` calls pandapower's `runpp` at every step. `FastPandapowerPlant`, the default, solves the same
equations with `WarmNewton`, and is audited against `runpp`.
"""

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

#: runpp's default `tolerance_mva`. The last retry falls back on it if a tighter one is out of reach.
RUNPP_TOLERANCE = 1e-8
#: The iteration limit of a retry, which is three times runpp's default.
_ITERATIONS = 30
#: The options of each attempt at a power flow, in turn.
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"init": "flat", "max_iteration": _ITERATIONS},
    {"max_iteration": _ITERATIONS, "tolerance_mva": RUNPP_TOLERANCE},
)
#: Saved options under which runpp fails on a dead bus, or gives no losses.
_OVERRULED_OPTIONS = ("check_connectivity", "only_v_results")
#: The voltage change [p.u.] at which the iteration on ZIP loads ends, well within what an audit allows.
_LOADS_SETTLED_PU = AGREEMENT_PU / 100
#: The difference in currents and powers that an audit allows, as a share of the largest of them.
_FLOW_AGREEMENT = 10 * AGREEMENT_PU
#: The most buses in all the solvers that are kept for other tap positions. Each takes under a kilobyte.
_MOST_CACHED_BUSES = 50_000
#: The most iterations on ZIP loads. Each multiplies the error by about twice the per-unit voltage drop.
_LOAD_ROUNDS = 50
#: Where the power flow has a second solution nearby, some bus is below this voltage [p.u.], or above `_HIGH_PU`.
_LOW_PU = 0.85
#: The upper end of that range of ordinary voltages [p.u.].
_HIGH_PU = 1.25
#: A voltage change in one step [p.u.] that is large enough to have landed on the second solution.
_LEAP_PU = 0.05
#: A difference between two solvers [p.u.] that is too large to be inaccuracy, and so means two solutions.
_APART_PU = 0.01


class PandapowerPlant(AcPlant):
    """This plant calls `runpp` at every step, on a copy of the network with one constant-power load for each bus.

    runpp's own voltage-dependent loads are not used, because it applies their shares, unweighted, to all that is on the
    bus, generation included. Instead, each load is set to its power at an assumed voltage, until runpp returns that
    voltage.

    Parameters
    ----------
    net, feeder
        The network, and its conversion.
    moving
        The devices behind the feeder's `taps`.
    options
        Keyword arguments for every call of `runpp`.
    """

    def __init__(self, net: Any, feeder: Feeder, moving: Sequence[TapDevice] = (), **options: Any) -> None:
        self._moving = moving
        self._positions = feeder.taps.position
        self._original = net
        self._feeder = feeder
        self._options = options
        net = copy.deepcopy(net)
        self._net = net
        for name in _OVERRULED_OPTIONS:
            net.user_pf_options.pop(name, None)
        remove_demand(net)
        pp.create_loads(net, net.bus.index, 0.0)
        self._ends = branch_ends(net)
        self._dependent = dependent_buses(feeder)
        self._closed = feeder.closed
        self._equations: PowerEquations | None = None

    def switch(self, closed: Flags) -> None:
        """Open and close branches.

        A branch in its initial state keeps the network's own switch flags, and so may be open at one end only.
        """
        net = self._net
        original = self._original
        feeder = self._feeder
        self._closed = closed
        self._equations = None
        net.switch["closed"] = original.switch.closed.copy()
        for kind, element in TWO_ENDED.items():
            table = net[element.table]
            of_kind = feeder.kind == kind
            changed = (closed != feeder.closed)[of_kind]
            table["in_service"] = np.where(changed, closed[of_kind], original[element.table].in_service.to_numpy(bool))
            at_changed = (net.switch.et == element.switch_code) & net.switch.element.isin(table.index[changed])
            net.switch.loc[at_changed, "closed"] = True
        net.switch.loc[net.switch.et == "b", "closed"] = closed[feeder.kind == BranchKind.SWITCH]

    def move_taps(self, positions: Floats) -> None:
        set_positions(self._net, self._moving, positions)
        self._positions = positions
        self._equations = None

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats, **options: Any) -> PowerFlowResult:
        """Solve the power flow as `AcPlant.solve` describes, with extra `options` for `runpp`."""
        if len(self._dependent) == 0:
            return self._run(p + 1j * q, options)
        load = load_p, load_q
        assumed = self._first_guess(p, q, load)
        for _ in range(_LOAD_ROUNDS):
            flow = self._run(p + 1j * q - extra_load(self._feeder, load, assumed), options)
            found = np.nan_to_num(flow.voltage, nan=1.0)
            gap = abs(found - assumed)[self._dependent].max()
            assumed = found
            if gap < _LOADS_SETTLED_PU:
                return flow
        if gap < AGREEMENT_PU:  # runpp's own tolerance can keep it from settling further
            return flow
        raise PowerFlowError("the AC power flow did not converge with the voltage-dependent loads")

    def last_solved(self, flow: PowerFlowResult) -> NodalNetwork | None:
        """Return the nodal equations behind `flow`, which must be the last result of `solve`."""
        loads = self._net.load
        base = self._feeder.base_mva
        injected = -(loads.p_mw.to_numpy() + 1j * loads.q_mvar.to_numpy()) / base
        return last_solved(self._net, injected, flow, self._feeder, self._ends)

    def _first_guess(self, p: Floats, q: Floats, load: Load) -> Floats:
        """Return the voltages of the feeder's own equations, or 1 p.u. If they are right, one runpp confirms them."""
        if self._equations is None:
            self._equations = PowerEquations(Topology(self._feeder.at_taps(self._positions), self._closed))
        equations = self._equations
        with contextlib.suppress(PowerFlowError), np.errstate(all="ignore"):
            return np.nan_to_num(equations.magnitudes(equations.solve(p, q, load=load)), nan=1.0)
        return np.ones(len(p))

    def _run(self, injection: Complexes, options: dict[str, Any]) -> PowerFlowResult:
        """Solve at a constant P + jQ for each bus [p.u.]. If pandapower's own start fails, a flat start is tried."""
        net = self._net
        base = self._feeder.base_mva
        net.load["p_mw"] = -base * injection.real
        net.load["q_mvar"] = -base * injection.imag
        for retry in _RETRIES:
            try:
                with warnings.catch_warnings(action="ignore"):
                    pp.runpp(net, **self._options | options | retry)
            except (pp.LoadflowNotConverged, FloatingPointError):
                continue
            return self._result()
        raise PowerFlowError("the AC power flow did not converge, from a flat start either")

    def _result(self) -> PowerFlowResult:
        """Return the result of the last runpp, in the feeder's order and per unit."""
        net = self._net
        base = self._feeder.base_mva
        loss = sum(np.nansum(net[f"res_{name}"].pl_mw) for name in ("line", "trafo", "trafo3w", "impedance"))
        if "p_from_mw" in net.res_switch:
            loss += np.nansum((net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"])
        voltage = np.array(net.res_bus.vm_pu.loc[net.bus.index], dtype=float)
        source = self._source_mva() / base
        return PowerFlowResult(voltage, float(loss) / base, self._currents(voltage), source.real, source.imag)

    def _currents(self, voltage: Floats) -> Floats:
        """Return the branch currents of the last runpp, as `PowerFlowResult.current` defines them."""
        feeder = self._feeder
        live = np.isfinite(voltage)
        current = 1000 * solved_currents_ka(self._net, self._ends, feeder.n_branches) / feeder.base_a
        active = self._closed & live[feeder.from_bus] & live[feeder.to_bus]
        return np.where(active, current, np.nan_to_num(current))

    def _source_mva(self) -> complex:
        """Return the P + jQ from all substations [MW, Mvar].

        pandapower splits Q arbitrarily between a substation and a generator on the same bus, so that generator's Q
        counts too.
        """
        net = self._net
        p = np.nansum(net.res_ext_grid.p_mw)
        q = np.nansum(net.res_ext_grid.q_mvar)
        if len(net.gen):
            p += np.nansum(net.res_gen.p_mw[net.gen.slack.astype(bool)])
            q += np.nansum(net.res_gen.q_mvar[at_slack(net, net.gen.bus)])
        return complex(p, q)


class FastPandapowerPlant(AuditedPlant):
    """This plant solves pandapower's equations by Newton's method, starting from the previous step's voltages.

    The audits begin again after each switching, and at new tap positions. A plain runpp also takes over any step at
    which the warm start fails, or jumps to a low voltage.

    Parameters
    ----------
    net, feeder, moving
        As for `PandapowerPlant`.
    audit_every
        The number of steps between two audits.
    """

    engine_name = "a plain runpp"
    engine_solver = "pandapower"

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
        self._newton = None
        self._cached_solvers = {}

    def move_taps(self, positions: Floats) -> None:
        """Move the taps.

        Taps come back to the same few positions, so the solvers for those are kept.
        """
        self._plain.move_taps(positions)
        self._cached_solvers[self._positions] = self._newton
        self._positions = tuple(positions)
        self._newton = self._cached_solvers.pop(self._positions, None)
        if len(self._cached_solvers) * self._feeder.n_buses > _MOST_CACHED_BUSES:
            del self._cached_solvers[next(iter(self._cached_solvers))]

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        """Solve with the fast solver, and with runpp too if an audit is due or the fast solver fails."""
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
        """Return whether some voltage is low and the voltages have jumped since the last warm start.

        The equations have a second solution at low voltage, where a warm start can land after a large step.
        """
        last = self._last
        self._last = fast.voltage
        return _is_low(fast.voltage) and bool(voltage_gaps(fast.voltage, last).max() > _LEAP_PU)

    def _newton_from(self, plain: PowerFlowResult) -> WarmNewton | None:
        """Return a fast solver on the matrices of the runpp just made, or None if only substations are live.

        Its PQ nodes start at 1 p.u., so that the audit does not compare runpp's voltages with themselves.
        """
        network = self._plain.last_solved(plain)
        if network is None:
            return None
        point = network.point.copy()
        point[network.pq] /= abs(point[network.pq])
        return WarmNewton(replace(network, point=point), self._feeder)

    def _audit(self, fast: PowerFlowResult, plain: PowerFlowResult) -> None:
        """Raise `AuditError` if the voltages, currents or substation power differ from runpp's."""
        self._audit_voltages(fast, plain)
        ours = np.nan_to_num([*fast.current, fast.source_p, fast.source_q])
        theirs = np.nan_to_num([*plain.current, plain.source_p, plain.source_q])
        limit = _FLOW_AGREEMENT * abs(theirs).max() + self._flow_slack
        self._require_within("currents or substation power", abs(ours - theirs).max(), limit)


@kernel
def _is_low(voltage: Floats) -> bool:
    return bool((voltage < _LOW_PU).any())


def _are_two_solutions(fast: PowerFlowResult, plain: PowerFlowResult) -> bool:
    """Return whether the two solvers found different solutions, as they can near voltage collapse.

    runpp's solution is then the one that counts.
    """
    extreme = _is_low(fast.voltage) or _is_low(plain.voltage) or np.fmax.reduce(plain.voltage) > _HIGH_PU
    return bool(extreme and voltage_gaps(fast.voltage, plain.voltage).max() > _APART_PU)

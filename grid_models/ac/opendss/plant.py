"""The two AC power flow solvers for an unbalanced feeder.

`OpenDssPlant` has the engine solve every step. `FastOpenDssPlant`, the default, solves the same equations with
`PhaseEquations`, and is audited against the engine. Powers are per unit and by bus, as in `AcPlant.solve`.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from grid_models.ac.opendss.base_case import POWER_CLASSES, BaseCase
from grid_models.ac.opendss.consumers import CONSTANT_POWER, VoltageModel
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.injections import StepInjections, TimeVaryingInjections
from grid_models.ac.opendss.load_shapes import SampledShapes
from grid_models.ac.plant import AGREEMENT_PU, AcPlant, AuditedPlant, PowerFlowResult, voltage_gaps
from grid_models.arrays import Complexes, Flags, Floats, Ints
from grid_models.errors import PowerFlowError
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.network.feeder import Feeder
from grid_models.network.loads import Load
from grid_models.network.phases import EARTH
from grid_models.network.topology import Topology

#: The engine's code for its usual algorithm, a fixed-point iteration on current injections.
_FIXED_POINT = 0
#: The engine's code for its Newton algorithm.
_NEWTON = 1
#: The power of a de-energised leg [kW]. It is not zero, so that its nodes keep an admittance.
_DEAD_KW = 1e-9
#: The difference in losses and source power that an audit allows, as a share of all the power that flows.
_POWER_AGREEMENT = 10 * AGREEMENT_PU
#: A difference in power that an audit allows even where nothing flows [kW].
_NO_KW = 1e-3


class OpenDssPlant(AcPlant):
    """A plant in which the engine solves every step.

    Each leg of the script's loads and generators is replaced by a single-phase load with the same dependence on
    voltage, so that it can have a power of its own. A leg that DERs feed gets one more load, of constant power.

    Parameters
    ----------
    conversion, feeder
        The circuit's numbering, and the feeder that was made from it.
    edits
        The commands that have changed the circuit since its script.
    series
        The sampled load shapes, if the run follows them.
    """

    def __init__(
        self, conversion: Conversion, edits: Sequence[str], feeder: Feeder, series: SampledShapes | None = None
    ) -> None:
        assert feeder.phases is not None
        self._arguments = (conversion, edits, feeder, series)
        self._time_s = 0.0
        self._conversion = conversion
        self.feeder = feeder
        self._phases = feeder.phases
        case = BaseCase(conversion.snapshot.script, edits)
        self._case = case
        self.engine = case.engine
        case.hold_dispatch()
        for element in (element for kind in POWER_CLASSES for element in case.elements[kind]):
            self.engine.select(element).Enabled = False
        self.engine.solution.LoadMult = 1.0
        self.engine.solution.Year = 0
        self._closed = feeder.closed
        self._engine_taps = feeder.taps.position
        self.equations = PhaseEquations(Topology(feeder, feeder.closed))
        self._order: Ints | None = None
        self._first_load = self.engine.circuit.Loads.Count + 1
        self._kva = np.zeros(0, dtype=complex)
        self._fed_legs = np.zeros(0, dtype=np.int64)
        for leg, each in enumerate(conversion.consumer_legs):
            self._add_load(leg, each.consumer.leg_kv, each.consumer.model)
        injections = TimeVaryingInjections(conversion, feeder, series) if series else None
        self._injections = injections if injections and injections.is_needed else None
        self._step_injections: StepInjections | None = None
        self._source_pu = {source.Name.lower(): source.pu for source in self.engine.circuit.Vsources}

    def __getstate__(self) -> tuple[Any, ...]:
        """Return what brings a new engine to the same switches, taps and time, since an engine cannot be pickled."""
        return self._arguments, self._closed, self.feeder.taps.position, self._time_s, self.equations

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        arguments, closed, tap_positions, time_s, equations = state
        OpenDssPlant.__init__(self, *arguments)
        self.switch(closed)
        self.move_taps(tap_positions)
        self.begin_step(time_s)
        self.equations = equations

    def __deepcopy__(self, memo: object) -> "OpenDssPlant":
        """Return a copy that has an engine of its own, and shares everything else."""
        return copy.copy(self)

    def begin_step(self, time_s: float) -> None:
        self._time_s = time_s
        if self._injections is None or (
            self._step_injections and self._step_injections.row == self._injections.row_at(time_s)
        ):
            return
        self._step_injections = self._injections.at(self._injections.row_at(time_s))
        self._phases = self._step_injections.phases
        self.equations = self.equations.under(self._phases)
        sources = self.engine.circuit.Vsources
        for source, share in self._step_injections.source_share.items():
            name = source.partition(".")[2]
            sources.Name = name
            sources.pu = share * self._source_pu[name]

    def less_surplus(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Return the injections less the change in the script's generation, which its own legs already carry."""
        if self._step_injections is None:
            return p, q
        surplus = self._step_injections.surplus * self.equations.topology.live
        return p - surplus.real, q - surplus.imag

    def switch(self, closed: Flags) -> None:
        """Open and close branches. One that the script leaves open at one end only is opened there again."""
        self._move_engine_taps()
        first = self._phases.first_branches
        for element, was, now in zip(self._conversion.elements, self._closed[first], closed[first], strict=True):
            if now and not was:
                self._case.close_element(element.name)
            elif was and not now:
                self._case.open_element(element.name, element.open_ends if element.when_open is not None else None)
        self._closed = closed
        self._renew_equations()

    def move_taps(self, positions: Floats) -> None:
        """Move the taps. The engine's follow at its next solution, which is seldom beside the fast solver."""
        self.feeder = self.feeder.at_taps(positions)
        self._renew_equations()

    def _renew_equations(self) -> None:
        """Rebuild the equations for the present switches, taps and step."""
        equations = PhaseEquations(Topology(self.feeder, self._closed))
        self.equations = equations.under(self._phases) if self._step_injections else equations

    def _move_engine_taps(self) -> None:
        """Bring the engine's taps and capacitors to the feeder's positions."""
        controls = self._conversion.snapshot.controls
        positions = self.feeder.taps.position
        for device in np.flatnonzero(positions != self._engine_taps).tolist():
            controls[device].move(self.engine, int(positions[device]))
        self._engine_taps = positions

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        return self.flow(self.solved_point(*self.less_surplus(p, q), (load_p, load_q)))

    def solved_point(self, p: Floats, q: Floats, load: Load, start: Point | None = None) -> Point:
        """Return the engine's solution, which it finds from its last one or from `start`.

        Raises `PowerFlowError` if it does not converge. `p` and `q` are those that `less_surplus` returns.
        """
        self._move_engine_taps()
        self._set_powers(p, q, load)
        if start is not None:
            self.engine.voltages()[:] = self._to_volts(self.equations.phasors(start))
        if not (self.engine.solve() or self._solve_from_no_load()):
            raise PowerFlowError("the AC power flow did not converge, with either of the engine's algorithms")
        volts = np.append(self.engine.voltages(), 0.0)[self._node_order()]
        return Point(np.append((volts / self._conversion.nodes.base_v)[self.equations.nodes], 0.0), p, q)

    def flow(self, point: Point) -> PowerFlowResult:
        """Return the result at `point`, with the losses and the sources' power of the engine's last solution."""
        circuit = self.engine.circuit
        base_kw = self.feeder.base_kw
        return self.flow_with(point, float(circuit.Losses[0]) / 1000 / base_kw, -complex(*circuit.TotalPower) / base_kw)

    def flow_with(self, point: Point, loss: float, source: complex) -> PowerFlowResult:
        """Return the result at `point`, with the given losses and P + jQ from the sources [p.u.]."""
        equations = self.equations
        voltage = equations.magnitudes(point)
        current = equations.currents(point)
        unbalance = equations.unbalance(point)
        phasors = equations.phasors(point) if self.feeder.taps else None
        return PowerFlowResult(voltage, loss, current, source.real, source.imag, unbalance, phasors)

    def _add_load(self, leg: int, kv: float, model: VoltageModel) -> None:
        """Add a single-phase load to the engine, across a leg and rated at `kv`."""
        phases = self._phases
        ends = int(phases.legs.one[leg]), int(phases.legs.other[leg])
        numbers = [0 if node == EARTH else phases.node_number[node] for node in ends]
        bus = f"{phases.site_name[phases.node_site[max(ends)]]}.{numbers[0]}.{numbers[1]}"
        # In delta, a single-phase load is just what lies between its two nodes: in wye the second gets a leak to earth.
        connection = "wye" if ends[1] == EARTH else "delta"
        name = f"load.cosim_leg_{len(self._kva)}"
        self.engine.run(
            f'new {name} phases=1 bus1="{bus}" conn={connection} kv={kv} kw={_DEAD_KW} {model.properties()}'
        )
        self._kva = np.append(self._kva, np.nan)
        self._order = None

    def _set_powers(self, p: Floats, q: Floats, load: Load) -> None:
        """Share each bus's load and DER power among its legs, and set the engine's loads that have changed."""
        legs = self._phases.legs
        count = len(self._conversion.consumer_legs)
        load_p, load_q = load
        loads = legs.share_p * load_p[legs.bus] + 1j * legs.share_q * load_q[legs.bus]
        units = legs.share_p * (p + load_p)[legs.bus] + 1j * legs.share_q * (q + load_q)[legs.bus]
        units[count:] -= loads[count:]  # where the script has no load, any load is a constant power

        # A leg gets its constant-power load when DERs first feed it.
        if np.count_nonzero(units) > np.count_nonzero(units[self._fed_legs]):
            for leg in np.setdiff1d(np.flatnonzero(units), self._fed_legs).tolist():
                self._add_load(leg, self._rated_kv(leg), CONSTANT_POWER)
                self._fed_legs = np.append(self._fed_legs, leg)

        live = self.equations.layout.live_legs
        kva = np.append((loads - legs.fixed)[:count], -units[self._fed_legs]) * self.feeder.base_kw
        kva[~np.append(live[:count], live[self._fed_legs])] = _DEAD_KW
        engine_loads = self.engine.circuit.Loads
        changed = np.flatnonzero(kva != self._kva)
        for index, power in zip((self._first_load + changed).tolist(), kva[changed].tolist(), strict=True):
            engine_loads.idx = index
            engine_loads.kW = power.real  # first, since it rescales kvar
            engine_loads.kvar = power.imag
        self._kva = kva

    def _rated_kv(self, leg: int) -> float:
        return float(self.feeder.bus_kv[self._phases.legs.bus[leg]])

    def _solve_from_no_load(self) -> bool:
        """Solve again from no load, with each of the engine's algorithms in turn, and return whether one converged.

        The engine's matrix is first rebuilt with the present loads in it.
        """
        for algorithm in (_FIXED_POINT, _NEWTON):
            self.engine.solution.Algorithm = algorithm
            self.engine.rebuild_matrix()
            self.engine.run("init")
            converged = self.engine.solve()
            if converged:
                break
        self.engine.solution.Algorithm = _FIXED_POINT
        return converged

    def _node_order(self) -> Ints:
        """Return the engine's position of each of the feeder's nodes, or -1 if it has dropped an unconnected one."""
        if self._order is None:
            place = {name: index for index, name in enumerate(self.engine.node_names())}
            self._order = np.array([place.get(name, -1) for name in self._conversion.nodes.names])
        return self._order

    def _to_volts(self, phasors: Complexes) -> Complexes:
        """Return per-unit node voltages as the engine's array [V]."""
        volts = np.append(self.engine.voltages(), 0.0)
        volts[self._node_order()] = phasors * self._conversion.nodes.base_v
        return volts[:-1]


class FastOpenDssPlant(AuditedPlant):
    """A Newton solver on the engine's admittances, which reuses the previous step's voltages and Jacobian.

    The audits begin again after each switching. One also follows when a tap or a capacitor first comes to a position;
    other combinations need none, since each device adds its own part to the admittances. The engine takes over any step
    at which this solver fails.

    Parameters
    ----------
    plain
        The engine's plant for the same feeder.
    audit_every
        The number of steps between two audits.
    """

    engine_name = "the engine"
    engine_solver = "opendss"
    _flow: PowerFlowResult

    def __init__(self, plain: OpenDssPlant, audit_every: int) -> None:
        super().__init__(audit_every)
        self._plain = plain
        self._point: Point | None = None
        self._factors: Floats | None = None
        self._positions = set(enumerate(plain.feeder.taps.position.tolist()))  # each device, with its own
        self._audited: set[tuple[int, float]] = set()
        self._asked = b""  # the powers that `_flow` answers, while nothing else has changed

    def switch(self, closed: Flags) -> None:
        self._plain.switch(closed)
        self._point = None
        self._factors = None
        self._until_audit = 0
        self._audited = set()
        self._asked = b""

    def move_taps(self, positions: Floats) -> None:
        self._plain.move_taps(positions)
        self._factors = None
        self._asked = b""
        self._positions = set(enumerate(positions.tolist()))
        if not self._positions <= self._audited:
            self._until_audit = 0

    def begin_step(self, time_s: float) -> None:
        self._plain.begin_step(time_s)
        self._asked = b""

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        asked = b"".join([each.tobytes() for each in (p, q, load_p, load_q)])
        audit_is_due = self._audit_is_due()
        if audit_is_due or asked != self._asked:  # a settled row often ends with a round in which nothing moves
            self._flow = self._solve(p, q, (load_p, load_q), audited=audit_is_due)
            self._asked = asked
        return self._flow

    def _solve(self, p: Floats, q: Floats, load: Load, *, audited: bool) -> PowerFlowResult:
        """Solve one power flow, and audit it if `audited` is true."""
        equations = self._plain.equations
        p, q = self._plain.less_surplus(p, q)
        try:
            start = Point((self._point or equations.no_load_point).voltage, p, q)
            point, self._factors = equations.converge(start, load, self._factors)
        except PowerFlowError:
            self._point = self._plain.solved_point(p, q, load)
            self._factors = None
            return self._plain.flow(self._point)
        source = equations.source_power(point)
        flow = self._plain.flow_with(point, source.real - equations.consumed(point, load), source)
        if audited:
            self._audit(flow, point, load)
            self._audited |= self._positions
            self._plan_audit(after_first=self._point is None)
        self._point = point
        return flow

    def _audit(self, fast: PowerFlowResult, point: Point, load: Load) -> None:
        """Raise `AuditError` if the voltages, losses or source power differ from the engine's.

        Some of the engine's load models jump at the edge of their voltage band, and there the equations have two
        solutions. So if the engine finds another solution, or none, it is started from this one to see whether it stays
        there.
        """
        plain = None
        for start in (None, point):
            try:
                plain = self._plain.flow(self._plain.solved_point(point.p, point.q, load, start))
            except PowerFlowError:
                continue
            if voltage_gaps(fast.voltage, plain.voltage).max() <= AGREEMENT_PU:
                break
        if plain is None:
            raise PowerFlowError("the engine's power flow did not converge, so it cannot confirm the fast solver's")
        self._audit_voltages(fast, plain)
        gap = max(abs(fast.loss - plain.loss), abs(fast.source_p - plain.source_p), abs(fast.source_q - plain.source_q))
        flowing = np.hypot(point.p, point.q).sum() + abs(plain.loss) + np.hypot(plain.source_p, plain.source_q)
        slack = self._plain.equations.round_off + _NO_KW / self._plain.feeder.base_kw
        self._require_within("losses or source power", gap, _POWER_AGREEMENT * flowing + slack)

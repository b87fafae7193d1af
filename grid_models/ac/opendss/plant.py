"""This module implements the two AC power flow solvers for an unbalanced feeder.

`OpenDssPlant` has the engine solve every step. `FastOpenDssPlant`, the default, solves the same equations with
`PhaseEquations`, and is audited against the engine. Powers are per unit and by bus, as in `AcPlant.solve`.
"""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from grid_models.ac.opendss.compiled_circuit import CompiledCircuit
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.injections import StepInjections, TimeVaryingInjections
from grid_models.ac.opendss.load_shapes import SampledShapes
from grid_models.ac.plant import AGREEMENT_PU, AcPlant, AuditedPlant, FlowSearch, PowerFlowResult, voltage_gaps
from grid_models.arrays import Flags, Floats
from grid_models.errors import PowerFlowError
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.network.feeder import Feeder
from grid_models.network.loads import Load
from grid_models.network.topology import Topology
from grid_models.reuse import is_reusing, reused

#: The difference in losses and source power that an audit allows, as a share of all the power that flows.
_POWER_AGREEMENT = 10 * AGREEMENT_PU
#: A difference in power that an audit allows even where nothing flows [kW].
_NO_KW = 1e-3
#: A study remembers the audits of so many states of the switches.
_MOST_SWITCHINGS_KEPT = 32
#: Among the devices and positions that have been audited, this stands for everything that has no taps.
_REST_OF_THE_NETWORK = (-1, 0.0)


class OpenDssPlant(AcPlant):
    """This is a plant in which the engine solves every step.

    With `shares_engine`, all plants of the same circuit in a study use one engine. Its solutions then depend on those
    of other runs, within its tolerance, so that is only for the audits of a fast solver and for checks.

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
        self,
        conversion: Conversion,
        edits: Sequence[str],
        feeder: Feeder,
        series: SampledShapes | None = None,
        shares_engine: bool = False,
    ) -> None:
        assert feeder.phases is not None
        self._arguments = (conversion, edits, feeder, series, shares_engine)
        self._time_s = 0.0
        self._conversion = conversion
        self.feeder = feeder
        self._phases = feeder.phases
        self.is_shared = shares_engine and is_reusing()
        #: Names the circuit together with the legs that the units' terminals add to it.
        self.circuit_key = (conversion, self._phases.legs.one.tobytes(), self._phases.legs.other.tobytes())
        compile_circuit = partial(CompiledCircuit, conversion, edits, feeder)
        self._circuit = reused("circuit", self.circuit_key, compile_circuit) if self.is_shared else compile_circuit()
        self.closed = feeder.closed
        self.equations = PhaseEquations(Topology(feeder, feeder.closed))
        injections = TimeVaryingInjections(conversion, feeder, series) if series else None
        self._injections = injections if injections and injections.is_needed else None
        self._step_injections: StepInjections | None = None

    @property
    def engine(self) -> Engine:
        """Return the engine, as its last solution left it."""
        return self._circuit.engine

    def __getstate__(self) -> tuple[Any, ...]:
        """Return what brings a new engine to the same switches, taps and time, since an engine cannot be pickled."""
        return self._arguments, self.closed, self.feeder.taps.position, self._time_s, self.equations

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        arguments, closed, tap_positions, time_s, equations = state
        OpenDssPlant.__init__(self, *arguments)
        self.switch(closed)
        self.move_taps(tap_positions)
        self.begin_step(time_s)
        self.equations = equations

    def __deepcopy__(self, memo: object) -> "OpenDssPlant":
        """Return a copy that has an engine of its own, unless that is a study's, and shares everything else."""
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

    def less_surplus(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Return the injections less the change in the script's generation, which its own legs already carry."""
        if self._step_injections is None:
            return p, q
        surplus = self._step_injections.surplus * self.equations.topology.live
        return p - surplus.real, q - surplus.imag

    def switch(self, closed: Flags) -> None:
        """Open and close branches. The engine's follow at its next solution, as its taps do."""
        self.closed = closed
        self._renew_equations()

    def move_taps(self, positions: Floats) -> None:
        """Move the taps. The engine's follow at its next solution, which is seldom beside the fast solver."""
        self.feeder = self.feeder.at_taps(positions)
        self._renew_equations()

    def _renew_equations(self) -> None:
        """Rebuild the equations for the present switches, taps and step."""
        equations = PhaseEquations(Topology(self.feeder, self.closed))
        self.equations = equations.under(self._phases) if self._step_injections else equations

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        return self.flow(self.solved_point(*self.less_surplus(p, q), (load_p, load_q)))

    def solved_point(
        self, p: Floats, q: Floats, load: Load, start: Point | None = None, *, is_near: bool = False
    ) -> Point:
        """Return the engine's solution, which it finds from its last one or from `start`.

        Raises `PowerFlowError` if it does not converge. `p` and `q` are those that `less_surplus` returns, and
        `is_near` is as in `CompiledCircuit.solve`.
        """
        source_share = self._step_injections.source_share if self._step_injections else {}
        self._circuit.set_network(self.closed, self.feeder.taps.position, source_share)
        self._set_powers(p, q, load)
        phasors = self._circuit.solve(None if start is None else self.equations.phasors(start), is_near=is_near)
        return Point(np.append(phasors[self.equations.nodes], 0.0), p, q)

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

    def _set_powers(self, p: Floats, q: Floats, load: Load) -> None:
        """Share each bus's load and DER power among its legs, and give those to the engine."""
        legs = self._phases.legs
        count = len(self._conversion.consumer_legs)
        load_p, load_q = load
        loads = legs.share_p * load_p[legs.bus] + 1j * legs.share_q * load_q[legs.bus]
        units = legs.share_p * (p + load_p)[legs.bus] + 1j * legs.share_q * (q + load_q)[legs.bus]
        units[count:] -= loads[count:]  # where the script has no load, any load is a constant power
        consumed_kva = (loads - legs.fixed)[:count] * self.feeder.base_kw
        fed_kva = np.asarray(units * self.feeder.base_kw, dtype=complex)
        self._circuit.set_powers(consumed_kva, fed_kva, self.equations.layout.live_legs)


def _audited_parts(positions: Floats) -> set[tuple[int, float]]:
    """Return what an audit at these tap positions vouches for: each device with its position, and all the rest."""
    return {*enumerate(positions.tolist()), _REST_OF_THE_NETWORK}


class FastOpenDssPlant(AuditedPlant):
    """This is a Newton solver on the engine's admittances, which reuses the previous step's voltages and Jacobian.

    The audits begin again after each switching. One also follows when a tap or a capacitor first comes to a position;
    other combinations need none, since each device adds its own part to the admittances. The engine takes over any step
    at which this solver fails.

    In a study, a position that one run has had audited is not audited again by the next. Each run still begins with an
    audit, and has one after each switching and at its interval.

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
        self._positions = _audited_parts(plain.feeder.taps.position)
        self._audited = self._audited_before()
        self._relies_on_study = False
        self._asked = b""  # the powers that `_flow` answers, while nothing else has changed

    def rely_on_earlier_audits(self) -> None:
        self._relies_on_study = self._plain.is_shared

    def switch(self, closed: Flags) -> None:
        self._plain.switch(closed)
        self._point = None
        self._factors = None
        self._until_audit = 0
        self._audited = self._audited_before()
        self._asked = b""

    def _audited_before(self) -> set[tuple[int, float]]:
        """Return the set of each device and position that has been audited with the present switches."""
        plain = self._plain
        if not plain.is_shared:
            return set()
        return reused("audits", (plain.circuit_key, plain.closed.tobytes()), set, most=_MOST_SWITCHINGS_KEPT)

    def move_taps(self, positions: Floats) -> None:
        self._plain.move_taps(positions)
        self._factors = None
        self._asked = b""
        self._positions = _audited_parts(positions)
        if not self._positions <= self._audited:
            self._until_audit = 0

    def begin_step(self, time_s: float) -> None:
        self._plain.begin_step(time_s)
        self._asked = b""

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        asked = b"".join([each.tobytes() for each in (p, q, load_p, load_q)])
        audit_is_due = self._audit_is_due() and not (self._relies_on_study and self._positions <= self._audited)
        if audit_is_due or asked != self._asked:  # a settled row often ends with a round in which nothing moves
            self._flow = self._solve(p, q, (load_p, load_q), audited=audit_is_due)
            self._asked = asked
        return self._flow

    def search_with(self, search: FlowSearch, p: Floats, q: Floats, load: Load) -> Floats | None:
        if self._point is None:
            return None
        equations = self._plain.equations
        found = search(equations, Point(self._point.voltage, *self._plain.less_surplus(p, q)), load, self._factors)
        if found is None:
            return None
        self._point, self._factors = found
        return equations.magnitudes(self._point)

    def _solve(self, p: Floats, q: Floats, load: Load, *, audited: bool) -> PowerFlowResult:
        """Solve one power flow, and audit it if `audited` is true."""
        equations = self._plain.equations
        p, q = self._plain.less_surplus(p, q)
        start = Point((self._point or equations.no_load_point).voltage, p, q)
        try:
            point, self._factors = equations.converge(start, load, self._factors)
        except PowerFlowError:
            self._factors = None
            return self._solve_otherwise(start, load)
        flow = self._flow_at(point, load)
        if audited:
            self._audit(flow, point, load)
            self._audited |= self._positions
            self._plan_audit(after_first=self._point is None)
        self._point = point
        return flow

    def _solved_by_engine(self, p: Floats, q: Floats, load: Load) -> Point:
        """Return the engine's solution of a power flow at which this solver has failed, or raise `PowerFlowError`.

        The usual cause is a load at the edge of its voltage band, where its power jumps. If the power flow has a
        solution with such loads held, any true solution is near that one. A long search for it, which takes seconds on
        a utility's feeder, would then be in vain.
        """
        plain = self._plain
        if self._point is not None:
            try:
                near = plain.equations.start_near(p, q, load, plain.equations.magnitudes(self._point))
            except PowerFlowError:
                near = None
            if near is not None:
                return plain.solved_point(p, q, load, near, is_near=True)
        # A shared engine's last solution may be another run's, which must not decide where this one goes.
        own_start = (self._point or plain.equations.no_load_point) if plain.is_shared else None
        return plain.solved_point(p, q, load, own_start)

    def _solve_otherwise(self, start: Point, load: Load) -> PowerFlowResult:
        """Return the engine's solution. If it has none either, return the state at a load's small jump, or raise."""
        plain = self._plain
        try:
            self._point = self._solved_by_engine(start.p, start.q, load)
        except PowerFlowError:
            point = plain.equations.solve_at_a_jump(start, load)
            if point is None:
                raise
            self._point = point
            return self._flow_at(point, load)
        return plain.flow(self._point)

    def _flow_at(self, point: Point, load: Load) -> PowerFlowResult:
        """Return the result at a point that the engine has not solved."""
        equations = self._plain.equations
        source = equations.source_power(point)
        return self._plain.flow_with(point, source.real - equations.consumed(point, load), source)

    def _audit(self, fast: PowerFlowResult, point: Point, load: Load) -> None:
        """Raise `AuditError` if the voltages, losses or source power differ from the engine's.

        The engine is started from this solution, and iterates away from it if it is wrong. That takes few iterations,
        and keeps the engine on the same side of a jump in a load's model, where the equations have two solutions. If
        they still differ, it goes on from where it came to.
        """
        plain = None
        for start in (point, None):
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

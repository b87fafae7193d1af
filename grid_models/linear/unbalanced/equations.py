"""This module solves the AC power flow of an unbalanced feeder, by the current-injection Newton method.

The equations are the balance of current at each node, in p.u.:

    Y·V + C·conj(S/U) = I,   with U = Cᵀ·V.

Y is the nodal admittance matrix, and I the sources' Norton current. C is the incidence matrix of the legs, which are
the loads and units between two nodes. U is the voltage across each leg, and S the power that it draws. The *state* is
the real and the imaginary part of each node's voltage, in the order of the tree of blocks.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grid_models.arrays import Complexes, Floats, Ints, Table
from grid_models.compiled import kernel
from grid_models.errors import PowerFlowError
from grid_models.linear.unbalanced import legs as kernels
from grid_models.linear.unbalanced.blocks import Block, solve_blocks
from grid_models.linear.unbalanced.csr import ComplexCsr, complex_times, larger_magnitudes
from grid_models.linear.unbalanced.layout import layout_of
from grid_models.linear.unbalanced.legs import Gauge, Leg
from grid_models.network.jumps import jumps
from grid_models.network.loads import Load
from grid_models.network.phases import Curve, Phases
from grid_models.network.topology import Topology

#: A power flow ends when a step is this short [p.u.], or the next one would be. With a switch of 1e-7 Ω, round-off
#: alone is a tenth of this.
SOLVED_PU = 1e-8
#: The most steps in a power flow. It is generous, since steps that reuse a Jacobian converge only linearly.
_MOST_STEPS = 60
#: A factorised Jacobian is reused for as long as each step is this many times shorter than the one before.
_LEAST_PROGRESS = 5.0
#: The safety factor on the next step's length, as it is predicted from the ratio of the last two.
_SAFETY_FACTOR = 10.0
#: The longest step [p.u.]. It keeps a cold start from jumping to the low-voltage solution.
_LONGEST_STEP_PU = 0.3
#: An iteration is in a cycle once so many of its steps have had the same length, to four figures. It then goes back and
#: forth across a jump in a load's model, with no solution on either side.
_STEPS_IN_A_CYCLE = 3
#: The most [p.u.] by which a voltage at a load's jump may differ from the one that its power belongs to. Where there is
#: a solution on each side of a jump, the two were found to be up to this far apart.
_WIDEST_GAP_PU = 0.002
#: Power flows in which the held loads follow their voltages. The last takes a tenth of the gap that it finds.
_HOLDING_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Point:
    """An operating point has the complex node voltages, and the buses' net injections that go with them [p.u.].

    The last entry of `voltage` is earth, and is zero.
    """

    voltage: Complexes
    p: Floats
    q: Floats


class PhaseEquations:
    """The per-phase AC equations describe a feeder in one state of its switches and taps.

    The injections `p` and `q` are given for each bus [p.u.], and count each load at its rated voltage. `load` is the
    loads' own P and Q at rated voltage, which lets them depend on voltage.
    """

    def __init__(self, topology: Topology) -> None:
        phases = topology.feeder.phases
        assert phases is not None
        self.topology = topology
        self._phases = phases
        self._curves = phases.curves
        layout = layout_of(topology)
        self.layout = layout
        self.tree = layout.tree
        self.nodes = layout.nodes
        self.legs = layout.legs
        self._y = layout.admittance.at(phases.position)
        self._source_current = layout.source_current
        self._shunts = layout.lossy_shunts.at(phases.position) if layout.lossy_shunts else None

    def under(self, phases: Phases) -> "PhaseEquations":
        """Return the same network's equations, with the legs' powers and the source currents of `phases`."""
        changed = copy.copy(self)
        if phases.source_current is not self._phases.source_current:
            changed._source_current = np.append(phases.source_current[self.nodes], 0.0)
        changed._phases = phases
        changed.legs = self.layout.legs_with(phases.legs)
        return changed

    @property
    def network(self) -> tuple[Table[Block], Ints, Ints, Complexes, Complexes, Table[Leg], Table[Curve], Table[Gauge]]:
        """Return the arrays that describe the network to a kernel. They are the first arguments of `newton_steps`."""
        return self.tree.blocks, *self._y, self._source_current, self.legs, self._curves, self.layout.gauges

    @property
    def round_off(self) -> float:
        """Return the round-off to expect in a power [p.u.]: machine precision times the sum of |Y|."""
        return float(np.finfo(float).eps * abs(self._y.value).sum())

    @cached_property
    def no_load_point(self) -> Point:
        """Return the point with no injection. It includes capacitors and the lines' charging."""
        voltage = np.zeros(len(self.nodes) + 1, dtype=complex)
        for _ in range(2):  # the second round takes out round-off, which is large where nothing is earthed
            mismatch = self._source_current - self._y @ voltage
            voltage.view(float)[:-2] += self.tree.solve(self.at_no_load_factors, mismatch.view(float)[:-2])
        if not np.isfinite(voltage).all():
            raise PowerFlowError("the network's admittance matrix is singular")
        return Point(voltage, self.layout.nothing, self.layout.nothing)

    @cached_property
    def at_no_load_jacobian(self) -> Floats:
        """Return the Jacobian at no load, which is Y as a real matrix of the `BlockTree`."""
        matrix = np.zeros(self.tree.length)
        kernels.scatter(matrix, self._y.value.view(float), *self.layout.admittance_slots)
        return matrix

    @cached_property
    def at_no_load_factors(self) -> Floats:
        """Return the factors of the Jacobian at no load."""
        return self.tree.factorise(self.at_no_load_jacobian)

    def jacobian(self, point: Point, load: Load | None) -> Floats:
        """Return the derivative of the currents that leave the nodes, with respect to the state."""
        slopes = kernels.slopes(self.legs, self._curves, point.voltage, point.p, point.q, *self._load_or_zeros(load))
        matrix = self.at_no_load_jacobian.copy()
        kernels.scatter(matrix, slopes.view(float), *self.layout.leg_slots)
        return matrix

    def mismatch(self, point: Point, load: Load | None) -> Complexes:
        """Return the current mismatch at each node [p.u.], which is zero at a power-flow solution."""
        currents = self._source_current - self._y @ point.voltage
        kernels.draw(self.legs, self._curves, point.voltage, point.p, point.q, *self._load_or_zeros(load), currents)
        return currents

    def converge(
        self, start: Point, load: Load | None, factors: Floats | None, tolerance_pu: float = SOLVED_PU
    ) -> tuple[Point, Floats]:
        """Return the power-flow solution, and the factors of the Jacobian that was last used.

        Args:
            start: the injections to solve for, and the voltages to start from.
            load: the loads' P and Q at rated voltage [p.u.], or None.
            factors: an earlier Jacobian's factors, to be used for as long as they converge well; or None.
            tolerance_pu: the change of a bus's voltage at which the iteration ends.

        Raises:
            PowerFlowError: if the iteration does not converge.
        """
        point = Point(start.voltage.copy(), start.p, start.q)
        last_pu = np.inf
        steps_left = _MOST_STEPS
        lengths: list[str] = []
        powers = point.p, point.q, *self._load_or_zeros(load)
        while steps_left:
            fresh = factors is None
            if factors is None:
                factors = self.tree.factorise(self.jacobian(point, load))
            solved, last_pu, steps_left = newton_steps(
                *self.network, *powers, point.voltage, factors, fresh, tolerance_pu, last_pu, steps_left
            )
            if solved:
                return point, factors
            lengths.append(f"{last_pu:.3e}")
            if lengths.count(lengths[-1]) >= _STEPS_IN_A_CYCLE:
                break
            factors = None
        raise PowerFlowError("the AC equations have no solution at these injections")

    def solve(self, p: Floats, q: Floats, start: Point | None = None, load: Load | None = None) -> Point:
        """Return the power-flow solution for `p` and `q`, searching from `start` or else from no load."""
        voltage = (start or self.no_load_point).voltage
        point, _ = self.converge(Point(voltage, p, q), load, None)
        return point

    def start_near(self, p: Floats, q: Floats, load: Load, voltage: Floats) -> Point | None:
        """Return a start that leads to the solution near the bus voltages `voltage` [p.u.], or None.

        A load whose power jumps at some voltage can give the power flow a solution on each side of the jump. The start
        is the solution with each such load held at the power that it draws at `voltage`. It is None if no load jumps.
        """
        found = jumps(self._phases)
        known = self.layout.live_legs[found.leg] & np.isfinite(voltage[found.bus])
        if not known.any():
            return None
        held = copy.copy(self)
        rows = np.cumsum(self.layout.live_legs)[found.leg[known]] - 1
        held.legs = self.legs.copy()
        kernels.hold(held.legs, self._curves, rows, (voltage[found.bus] / found.per_volt)[known], *load)
        return held.solve(p, q, load=load)

    def solve_at_a_jump(self, start: Point, load: Load) -> Point | None:
        """Return a point that stands in for the solution where a load's jump leaves none, or else None.

        Such a load pushes its voltage back across the edge from either side, so a real one would stay at the edge. Here
        the jumping loads are held at the power that they draw at some assumed voltages. Those follow the result in ever
        shorter steps, and the point at which the two agree best is returned if they agree well.

        Args:
            start: the injections to solve for, with the voltages of the last solution.
            load: the loads' P and Q at rated voltage [p.u.].
        """
        assumed = self.magnitudes(start)
        best = None
        least_gap_pu = _WIDEST_GAP_PU
        for number in range(_HOLDING_ROUNDS):
            try:
                point = self.start_near(start.p, start.q, load, assumed)
            except PowerFlowError:
                break
            if point is None:
                break
            gap = self.magnitudes(point) - assumed
            gap_pu = np.nanmax(abs(gap))
            if gap_pu < least_gap_pu:
                best = point
                least_gap_pu = gap_pu
            assumed = assumed + gap * 2 / (2 + number)
        return best

    def magnitudes(self, point: Point) -> Floats:
        """Return each bus's voltage magnitude at `point` [p.u.], or NaN where it is de-energised."""
        return kernels.read(self.layout.gauges, point.voltage, len(self.layout.dead)) + self.layout.dead

    def phasors(self, point: Point) -> Complexes:
        """Return the complex voltage of each node at `point` [p.u.], in the feeder's own order."""
        return point.voltage[self.layout.place[:-1]]

    def source_power(self, point: Point) -> complex:
        """Return the complex power from the sources into the feeder at `point` [p.u.]."""
        nodes = self.layout.source_nodes
        voltage = point.voltage[nodes]
        return complex(np.vdot(self._source_current[nodes] - self.layout.source_admittance.dot(voltage), voltage))

    def source_gradient(self, point: Point) -> Complexes:
        """Return the gradient of the sources' active power with respect to their nodes' voltages.

        Its real and imaginary parts are the derivatives by the real and imaginary parts of each voltage.
        """
        nodes = self.layout.source_nodes
        admittance = self.layout.source_admittance
        return self._source_current[nodes] - (admittance + admittance.conj().T) @ point.voltage[nodes]

    def consumed(self, point: Point, load: Load) -> float:
        """Return the net active power that the legs and the shunts draw at `point` [p.u.].

        The rest of the sources' power is lost in the branches.
        """
        spare = np.zeros(len(point.voltage), dtype=complex)
        voltage = point.voltage
        by_legs = kernels.draw(self.legs, self._curves, voltage, point.p, point.q, *load, spare)
        return by_legs + (0.0 if self._shunts is None else float(np.vdot(self._shunts @ voltage, voltage).real))

    def currents(self, point: Point) -> Floats:
        """Return each branch's current magnitude at `point` [p.u.], at its more heavily loaded end."""
        at_to_end, at_from_end = self.ammeters
        return larger_magnitudes(at_to_end @ point.voltage, at_from_end @ point.voltage)

    def unbalance(self, point: Point) -> Floats:
        """Return the voltage unbalance factor at each bus's site, or NaN without three live phases."""
        return kernels.unbalance(self.layout.three_phases, point.voltage, len(self.layout.dead))

    @cached_property
    def ammeters(self) -> list[ComplexCsr]:
        """Return the two matrices of `Layout.ammeters`, at the present tap positions."""
        assert self.topology.feeder.phases is not None
        return [rows.at(self.topology.feeder.phases.position) for rows in self.layout.ammeters]

    def _load_or_zeros(self, load: Load | None) -> Load:
        """Return `load`, or zeros in the place of None, since a kernel needs arrays."""
        return (self.layout.nothing, self.layout.nothing) if load is None else load


@kernel
def newton_steps(
    blocks: Table[Block],
    y_start: Ints,
    y_column: Ints,
    y_value: Complexes,
    source_current: Complexes,
    legs: Table[Leg],
    curves: Table[Curve],
    gauges: Table[Gauge],
    p: Floats,
    q: Floats,
    load_p: Floats,
    load_q: Floats,
    voltage: Complexes,
    factors: Floats,
    fresh: bool,
    tolerance_pu: float,
    last_pu: float,
    steps_left: int,
) -> tuple[bool, float, int]:
    """Update `voltage` by Newton steps with one factorised Jacobian, for as long as they converge well.

    `fresh` says whether the Jacobian was taken at this very voltage. `last_pu` is the length of the step before.

    Returns:
        Whether the power flow is solved, the length of the last step [p.u.], and the number of steps left.
    """
    change = np.zeros(len(voltage), dtype=np.complex128)
    while steps_left:
        steps_left -= 1
        mismatch = complex_times(y_start, y_column, y_value, voltage)
        for node in range(len(voltage)):
            mismatch[node] = source_current[node] - mismatch[node]
        kernels.draw(legs, curves, voltage, p, q, load_p, load_q, mismatch)
        state = solve_blocks(blocks, factors, mismatch.view(np.float64)[:-2])
        for node in range(len(voltage) - 1):
            change[node] = complex(state[2 * node], state[2 * node + 1])
        step_pu = 0.0
        for size_pu in kernels.read(gauges, change, len(p)):
            step_pu = max(step_pu, size_pu) if np.isfinite(size_pu) else np.inf
        if step_pu < last_pu or (fresh and step_pu < np.inf):
            share = 1.0 if step_pu < _LONGEST_STEP_PU else _LONGEST_STEP_PU / step_pu
            for node in range(len(voltage)):
                voltage[node] += share * change[node]
        elif fresh:
            return False, step_pu, 0
        remaining_pu = step_pu * min(1.0, _SAFETY_FACTOR * step_pu / last_pu) if last_pu < np.inf else step_pu
        if remaining_pu < tolerance_pu:
            return True, step_pu, steps_left
        if not step_pu < min(last_pu, _LONGEST_STEP_PU) / _LEAST_PROGRESS:
            return False, step_pu, steps_left
        fresh = False
        last_pu = step_pu
    return False, last_pu, 0

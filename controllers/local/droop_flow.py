"""The power flow of an unbalanced feeder with the droop's curves inside it, for the rows of a settled run.

At rest, each unit's P and Q are a function u(|V|) of its own voltage, much as a load's are. So the equilibrium is the
solution of one power flow, and Newton's method finds it with the Jacobian

    J − B·diag(du/d|V|)·C,

in which J, B and C are those of grid_models/linear/unbalanced/model.py. That takes the place of several rounds between
the plant and the controller, each with a power flow and a linear model of its own.
"""

import numpy as np

from controllers.local.droop import DroopController, DroopCurves, DroopInverter, deliveries
from grid_models.arrays import Complexes, Floats, Ints, Table
from grid_models.compiled import kernel
from grid_models.linear.unbalanced import legs as leg_kernels
from grid_models.linear.unbalanced.blocks import Block
from grid_models.linear.unbalanced.csr import RealCsr
from grid_models.linear.unbalanced.equations import SOLVED_PU, PhaseEquations, Point, newton_steps
from grid_models.linear.unbalanced.legs import Gauge, Leg
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.loads import Load
from grid_models.network.phases import Curve

#: The most Jacobians in one search. Steep curves can send Newton's method round in a circle, and it then gives up.
_MOST_JACOBIANS = 8
#: A factorised Jacobian is reused for as long as each step is this many times shorter than the one before.
_LEAST_PROGRESS = 4.0


class DroopFlow:
    """A solver of the power flow in which all units follow the curves of a `droop`, whose setup is a settled run's."""

    def __init__(self, droop: DroopController) -> None:
        self._droop = droop
        self._bus_twice = np.concatenate([droop.bus, droop.bus])  # for each P, and then each Q

    def solve(
        self, now: Conditions, equations: PhaseEquations, start: Point, load: Load, factors: Floats | None
    ) -> tuple[Point, Floats] | None:
        """Return the equilibrium and the factors of the last Jacobian, or None if the search does not converge.

        Args:
            now: the units' limits.
            equations: those of the feeder.
            start: the voltages to start from, and the injections without the units [p.u.].
            load: the loads' P and Q at rated voltage [p.u.].
            factors: an earlier Jacobian's, to be used for as long as they converge well; or None.
        """
        droop = self._droop
        voltage = start.voltage.copy()
        units = droop.curves, droop.units, droop.bus, now.p_max, now.q_min, now.q_max
        last_pu = np.inf
        for _ in range(_MOST_JACOBIANS):
            fresh = factors is None
            if factors is None:
                factors = self._factorise(now, equations, Point(voltage, start.p, start.q), load)
            solved, last_pu = _steps_on_curves(
                *equations.network, *units, start.p, start.q, *load, voltage, factors, fresh, last_pu
            )
            if solved:
                return Point(voltage, start.p, start.q), factors
            factors = None
        return None

    def setpoints_at(self, voltage: Floats) -> tuple[Floats, Floats]:
        """Return the P and Q setpoints that the curves give at these bus voltages [p.u.]."""
        return self._droop.follow(voltage)

    def _factorise(self, now: Conditions, equations: PhaseEquations, without_units: Point, load: Load) -> Floats:
        """Return the factors of the Jacobian with the curves' slopes in it, at the voltages of `without_units`."""
        droop = self._droop
        layout = equations.layout
        voltage = without_units.voltage
        magnitudes = leg_kernels.read(layout.gauges, voltage, len(without_units.p))
        powers, slopes = deliveries(droop.curves, droop.units, droop.bus, magnitudes, now.p_max, now.q_min, now.q_max)
        count = len(droop.bus)
        p, q = net_injection(droop.bus, powers[:count], powers[count:], -without_units.p, -without_units.q)
        matrix = equations.jacobian(Point(voltage, p, q), load)
        if np.count_nonzero(slopes):
            leg_ends, b_pattern = layout.inputs
            gauge_ends, c_pattern = layout.outputs(flows=False, terminals=True)
            b = RealCsr(*b_pattern, leg_kernels.currents_by_power(equations.legs, leg_ends, voltage).view(float))
            c = RealCsr(*c_pattern, leg_kernels.gradients(layout.gauges, gauge_ends, voltage).view(float))
            rows_of_b = np.concatenate([droop.bus, len(p) + droop.bus])
            equations.tree.add_products(matrix, b, c, rows_of_b, self._bus_twice, -slopes)
        return equations.tree.factorise(matrix)


@kernel
def _steps_on_curves(
    blocks: Table[Block],
    y_start: Ints,
    y_column: Ints,
    y_value: Complexes,
    source_current: Complexes,
    legs: Table[Leg],
    load_curves: Table[Curve],
    gauges: Table[Gauge],
    curves: DroopCurves,
    units: Table[DroopInverter],
    bus: Ints,
    p_max: Floats,
    q_min: Floats,
    q_max: Floats,
    other_p: Floats,
    other_q: Floats,
    load_p: Floats,
    load_q: Floats,
    voltage: Complexes,
    factors: Floats,
    fresh: bool,
    last_pu: float,
) -> tuple[bool, float]:
    """Update `voltage` as `newton_steps` does, but put the units on their curves before each step.

    `other_p` and `other_q` are the buses' net injections without the units. It returns whether the power flow is
    solved, and the length of the last step [p.u.].
    """
    network = blocks, y_start, y_column, y_value, source_current, legs, load_curves, gauges
    while True:
        magnitudes = leg_kernels.read(gauges, voltage, len(other_p))
        powers, _ = deliveries(curves, units, bus, magnitudes, p_max, q_min, q_max)
        p = other_p.copy()
        q = other_q.copy()
        for unit in range(len(bus)):
            p[bus[unit]] += powers[unit]
            q[bus[unit]] += powers[len(bus) + unit]
        solved, step_pu, _ = newton_steps(
            *network, p, q, load_p, load_q, voltage, factors, fresh, SOLVED_PU, last_pu, 1
        )
        if solved or not step_pu < last_pu / _LEAST_PROGRESS:
            return solved, step_pu
        fresh = False
        last_pu = step_pu

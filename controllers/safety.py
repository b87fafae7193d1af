"""The last stage of the pipeline: the safety filter, which is the only thing that holds a solver's answer back.

It shortens the move from the last command to the answer until that passes two tests.

The ratio test. A single Newton step does not see a limit that is still slack. So a move may add next to nothing to
    the worst violation, as far as the linear model can be trusted. A converged answer needs no such test.
The AC test. A linear model lets P and Q cancel in any amount. On AC they also turn the angle, and the voltage sags with
    its square. So a long move is tried on the AC equations, and halved while it sags.
"""

import math

import numpy as np

from controllers import parameters
from controllers.opf.problem import Problem, halves
from controllers.protocol import Setup
from controllers.solvers.solution import Solution
from grid_models.arrays import Floats, Ints
from grid_models.compiled import inlined, kernel
from grid_models.errors import PowerFlowError
from grid_models.linear.choice import ac_equations
from grid_models.network.devices import Conditions, net_injection


class SafetyFilter:
    """Remembers the last command, and the last one that was tried on the AC equations."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._noticed = np.tile(5 * parameters.AT_SETPOINT * setup.fleet.size, 2)
        self._sent = np.zeros(2 * len(setup.fleet))
        self._measured = self._sent  # the last command whose move's length was measured
        self._tried = self._sent
        self._was_halved = False

    def filtered(self, problem: Problem, solution: Solution, conditions: Conditions) -> Floats:
        """Return the setpoints to send for a solution of a problem, under the loads of `conditions`."""
        u = solution.u
        if solution.may_cross_limits:
            start = problem.possible(self._sent)
            u = problem.possible(u)
            if (share := share_within_limits(problem, start, u, creeps=not solution.provisional)) < 1:
                u = start + share * (u - start)
        # A settled run has its own way back from a collapse.
        if not self._setup.settle and (self._was_halved or _has_moved(u, self._measured, self._noticed)):
            u = self._shortened_for_ac(problem, u, conditions)
        self._sent = u
        return u

    def _shortened_for_ac(self, problem: Problem, u: Floats, conditions: Conditions) -> Floats:
        """Return u, or a point on the way to it that does not sag.

        Near a collapse the sag grows fast. So after a move has been halved, short moves are tried too.
        """
        start = np.clip(self._sent, problem.lower, problem.upper)
        if self._was_halved or _length_pu(problem, u - self._tried) >= parameters.LONG_MOVE_PU:
            halvings = 0
            while halvings < parameters.FEW_ITERATIONS and self._sags(problem, u, conditions):
                u = (u + start) / 2
                halvings += 1
            self._was_halved = halvings > 0
            self._tried = u
        self._measured = u
        return u

    def _sags(self, problem: Problem, u: Floats, conditions: Conditions) -> bool:
        """Return whether the AC voltage is far under both the lower limit and what the linear model expects."""
        model = problem.model
        p, q = net_injection(problem.bus, *halves(problem.powers(u)), conditions.load_p, conditions.load_q)
        equations = ac_equations(model.topology)
        try:
            voltage = equations.magnitudes(equations.solve(p, q, load=(conditions.load_p, conditions.load_q)))
        except PowerFlowError:
            return True
        least = np.minimum(problem.objective.v_min_pu, model.voltage(p, q)) - parameters.MOST_SAG_PU
        return bool((voltage < least)[model.topology.free].any())


def _length_pu(problem: Problem, move: Floats) -> float:
    """Return the most that a move's P and its Q do to any voltage, added by size."""
    p, q = halves(move)
    by_p = problem.rise(np.append(p, 0 * q))
    by_q = problem.rise(np.append(0 * p, q))
    return float((abs(by_p) + abs(by_q))[problem.model.outputs.voltages].max())


def share_within_limits(problem: Problem, start: Floats, goal: Floats, *, creeps: bool = True) -> float:
    """Return the share of the move from `start` to `goal` that the ratio test allows.

    A limit with a ceiling is tested at that. If the move `creeps`, it may pass a limit by a little more at each step,
    so that a goal beyond it is reached in the end.
    """
    constraints = problem.constraints
    return _ratio_test(
        constraints.first,
        constraints.second,
        constraints.sign,
        problem.harmless_bounds(),
        constraints.size,
        len(start),
        problem.idle,
        problem.rise(start),
        problem.rise(goal),
        parameters.LEEWAY / 4 if creeps else parameters.ROUND_OFF,
    )


@kernel
def _has_moved(u: Floats, last: Floats, by: Floats) -> bool:
    for i in range(len(u)):  # noqa: SIM110, as Numba compiles no generator
        if abs(u[i] - last[i]) > by[i]:
            return True
    return False


@inlined
def _trusted(room: float) -> float:
    """Return the predicted change that surely stays within some room [p.u. of margin]."""
    return min(room, parameters.TRUSTED_PU + (room - parameters.TRUSTED_PU) / parameters.MODEL_ERROR)


@kernel
def _ratio_test(
    first: Ints,
    second: Ints,
    sign: Floats,
    bound: Floats,
    size: Floats,
    skip: int,
    idle: Floats,
    rise: Floats,
    rise_goal: Floats,
    creep: float,
) -> float:
    """The first `skip` quantities are the setpoints, whose constraints both ends of the move keep."""
    excess = np.full(len(first), -np.inf)
    allowed = parameters.LEEWAY
    for k in range(len(first)):
        if first[k] >= skip:
            one = np.uint64(first[k] - skip)
            other = np.uint64(second[k] - skip)
            value = idle[one] + rise[one]
            held = sign[k] * value if sign[k] else math.sqrt(value**2 + (idle[other] + rise[other]) ** 2)
            excess[k] = (held - bound[k]) / size[k]
            allowed = max(allowed, excess[k] + creep)
    share = 1.0
    for k in range(len(first)):
        if excess[k] == -np.inf:
            continue
        one = np.uint64(first[k] - skip)
        other = np.uint64(second[k] - skip)
        move = rise_goal[one] - rise[one]
        room = (allowed - excess[k]) * size[k]
        if sign[k]:
            if sign[k] * move * parameters.MODEL_ERROR > room:
                share = min(share, _trusted(room / size[k]) * size[k] / abs(move))
            continue
        other_move = rise_goal[other] - rise[other]
        move_squared = move**2 + other_move**2
        if move_squared * parameters.MODEL_ERROR**2 > room**2:  # where does the line leave the circle that is allowed?
            length = bound[k] + excess[k] * size[k]
            reach = length + _trusted(room / size[k]) * size[k]
            outward = (idle[one] + rise[one]) * move + (idle[other] + rise[other]) * other_move
            root = math.sqrt(outward**2 + move_squared * (reach - length) * (reach + length))
            share = min(share, (root - outward) / move_squared)
    return share

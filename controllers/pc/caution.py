"""Keeping a move of the setpoints from crossing a voltage limit.

A Newton step does not see a limit that is still slack. The controller's state takes the full step, and so meets that
limit; the setpoints that it sends wait inside.
"""

import numpy as np

from controllers.problem import Problem
from grid_models.arrays import Floats
from grid_models.compiled import kernel

_LEEWAY_PU = 2e-5  # how far past a limit a move may go
_CREEP_PU = 5e-6  # and how much further each step, so that a goal beyond it is reached in the end
_TRADE_PU = 5e-4  # or this much, while the opposite limit is broken
_TRUSTED_PU = 2e-3  # the model is believed for a change of voltage up to this
_DOUBT = 1.5  # and may fall short of a larger one by this factor


def cautious_move(problem: Problem, start: Floats, goal: Floats, *, patient: bool = False) -> Floats:
    """The point nearest the goal on the line from the start, both clipped to the units' limits, that is safe.

    Safe means that by the model no voltage passes its limit, or the worst voltage at the start if that is further.
    While the slack s(t) is still shrinking the goal is not meant, and a `patient` move does not creep toward it.
    """
    start, goal = _clip(start, problem.lower, problem.upper), _clip(goal, problem.lower, problem.upper)
    o, creep = problem.objective, 1e-12 if patient else _CREEP_PU
    share = _safe_share(problem.idle, problem.rise(start), problem.rise(goal), o.v_min_pu, o.v_max_pu, creep)
    return goal if share == 1 else start + share * (goal - start)


@kernel
def _clip(u: Floats, lower: Floats, upper: Floats) -> Floats:
    clipped = np.empty(len(u))
    for i in range(len(u)):
        clipped[i] = min(max(u[i], lower[i]), upper[i])
    return clipped


@kernel
def _safe_share(idle: Floats, rise: Floats, rise_goal: Floats, v_min: float, v_max: float, creep: float) -> float:
    lowest, highest, share = np.inf, -np.inf, 1.0
    for j in range(len(idle)):
        lowest, highest = min(lowest, idle[j] + rise[j]), max(highest, idle[j] + rise[j])
    low = min(lowest - creep, v_min - _LEEWAY_PU) - _TRADE_PU * (highest > v_max + 2 * _LEEWAY_PU)
    high = max(highest + creep, v_max + _LEEWAY_PU) + _TRADE_PU * (lowest < v_min - 2 * _LEEWAY_PU)
    for j in range(len(idle)):
        v, move = idle[j] + rise[j], rise_goal[j] - rise[j]
        room = high - v if move > 0 else v - low
        room = min(room, _TRUSTED_PU + (room - _TRUSTED_PU) / _DOUBT)
        if abs(move) > room:
            share = min(share, room / abs(move))
    return share

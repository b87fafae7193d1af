"""The two things that the pipeline does to the OPF problem at every step, compiled for speed.

They stand apart from problem.py, so that a program which only analyses an archive does not wait for Numba to load.
"""

import numpy as np

from controllers.opf.problem import Formulation, Problem, SetpointBox
from grid_models.arrays import Flags, Floats, Ints, Matrix
from grid_models.compiled import kernel
from grid_models.network.devices import Conditions


def problem_under(formulation: Formulation, conditions: Conditions, idle: Floats, weights: Floats | None) -> Problem:
    """Return the problem for what the units can do under some conditions.

    Args:
        idle: the model's outputs at u = 0. The problem takes this array over.
        weights: on each unit's cost of P, under `objective.fairness`.
    """
    limits = (conditions.p_min, conditions.p_max, conditions.q_min, conditions.q_max)
    free = formulation.model.topology.free
    box = _box_and_held_buses(idle, free, formulation.objective.v_nom_pu, conditions.target, *limits)
    return formulation.problem(SetpointBox(box[0], box[1], box[2]), idle, weights=weights)


def priced(problem: Problem) -> Problem:
    """Return `problem.with_bounded_prices()`, sooner in the usual case that no limit is near with no DER."""
    limits = problem.constraints
    tariff = problem.tariff
    columns = (limits.first, limits.second, limits.sign, limits.bound, limits.size, tariff.watched_from)
    if tariff.is_load is None and not _any_watched(*columns, problem.idle, len(problem.target)):
        return problem
    return problem.with_bounded_prices()


@kernel
def _box_and_held_buses(
    idle: Floats,
    free: Flags,
    v_nom: float,
    wanted: Floats,
    p_min: Floats,
    p_max: Floats,
    q_min: Floats,
    q_max: Floats,
) -> Matrix:
    """Put the buses that nothing can move at v_nom, and return u's target and bounds as three rows."""
    for j in range(len(free)):
        if not free[j]:
            idle[j] = v_nom
    count = len(wanted)
    box = np.zeros((3, 2 * count))
    for i in range(count):
        box[0, i] = wanted[i]
        box[1, i] = p_min[i]
        box[2, i] = p_max[i]
        box[1, count + i] = q_min[i]
        box[2, count + i] = q_max[i]
    return box


@kernel
def _any_watched(
    first: Ints, second: Ints, sign: Floats, bound: Floats, size: Floats, watched_from: Floats, idle: Floats, skip: int
) -> bool:
    """Return whether any excess at `idle` is above `watched_from`. The first `skip` quantities are the setpoints."""
    for k in range(len(first)):
        if first[k] >= skip:
            value = idle[np.uint64(first[k] - skip)]
            held = sign[k] * value if sign[k] else np.sqrt(value**2 + idle[np.uint64(second[k] - skip)] ** 2)
            if held - bound[k] > watched_from[k] * size[k]:
                return True
    return False

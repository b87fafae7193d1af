"""Why an optimising controller acts as it does: which limits hold it back, and which it has given up.

Nothing here changes a setpoint. The loop reads it for the archive, and the verdict names the limits.
"""

from typing import NamedTuple

import numpy as np

from controllers import parameters
from controllers.opf.constraints import LimitKind
from controllers.pipeline import Pipeline
from grid_models.arrays import Flags, Floats, Ints


class LimitStates(NamedTuple):
    """The network's limits at a controller's last step, with an entry for each in every array."""

    kind: Ints  #: a `LimitKind`
    element: Ints  #: the position of its bus or branch; 0 for the export and the import
    effort_share: Floats  #: its share in what the units were asked to depart from no control; all zero if none binds
    given_up: Flags  #: whether it is broken with no DER too, and the controller leaves it broken
    immovable: Flags  #: whether the DERs can hardly move it


def is_held_back(pipeline: Pipeline) -> bool:
    """Return whether any limit of the network, with its margin, has a price at the last step."""
    problem = pipeline.problem
    if problem is None:
        return False
    priced = pipeline.solver.multipliers() > parameters.SOLVED
    return bool((priced & (problem.constraints.kind != LimitKind.INVERTER)).any())


def limit_states(pipeline: Pipeline) -> LimitStates | None:
    """Return the state of each limit at the last step, or None before the first.

    At the optimum, the cost of the setpoints is the sum over the limits of multiplier × relief, where the relief is
    how far the limit would be passed with no control. Each limit's part of that sum is its `effort_share`.
    """
    problem = pipeline.problem
    if problem is None:
        return None
    limits = problem.constraints
    u = problem.possible(pipeline.solution.u)
    quantities = problem.quantities(u)
    no_control = np.clip(problem.target, problem.lower, problem.upper)
    relief = np.maximum(limits.slope(quantities, problem.change(no_control - u)), 0.0)
    of_network = limits.kind != LimitKind.INVERTER
    multipliers = pipeline.solver.multipliers()
    effort = np.where(multipliers > parameters.SOLVED, multipliers * relief, 0.0)[of_network]

    # A limit counts as given up only if the limit itself is broken, and not just its margin.
    given_up = np.zeros(len(limits), dtype=bool)
    if problem.ceiling is not None and pipeline.network.last is not None:
        estimated = np.append(u, pipeline.network.outputs)
        is_broken = pipeline.formulation.constraints.excess(estimated) > parameters.LEEWAY
        given_up = is_broken & np.isfinite(problem.ceiling) & (limits.excess(quantities) > parameters.LEEWAY)
    return LimitStates(
        kind=limits.kind[of_network],
        element=limits.element[of_network],
        effort_share=effort / (effort.sum() or 1.0),
        given_up=given_up[of_network],
        immovable=problem.tariff.immovable[of_network],
    )

"""Why an optimising controller acts as it does: which limits hold it back, and which it has given up.

Nothing here changes a setpoint. The loop reads it for the archive, and the verdict names the limits.
"""

from typing import NamedTuple

import numpy as np

from controllers import parameters
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem, halves
from controllers.pipeline import Pipeline
from grid_models.arrays import Flags, Floats, Ints


class LimitStates(NamedTuple):
    """The network's limits at a controller's last step, with an entry for each in every array."""

    kind: Ints  #: a `LimitKind`
    element: Ints  #: the position of its bus or branch; 0 for the export and the import
    curtailment_share: Floats  #: the share of the curtailed PV and wind power that it causes
    excess: Floats  #: how far past it the setpoints are [p.u. of margin]; negative inside
    given_up: Flags  #: whether it is broken with no DER too, and the controller leaves it broken
    immovable: Flags  #: whether the DERs can hardly move it


def is_held_back(pipeline: Pipeline) -> bool:
    """Return whether any limit of the network, with its margin, has a price at the last step."""
    problem = pipeline.problem
    if problem is None:
        return False
    priced = pipeline.solver.multipliers() > parameters.SOLVED
    return bool((priced & (problem.constraints.kind <= LimitKind.LOADING)).any())


def limit_states(pipeline: Pipeline) -> LimitStates | None:
    """Return the state of each limit at the last step, or None before the first."""
    problem = pipeline.problem
    if problem is None:
        return None
    limits = problem.constraints
    u = problem.possible(pipeline.solution.u)
    quantities = problem.quantities(u)
    excess = limits.excess(quantities)
    of_network = limits.kind <= LimitKind.LOADING
    multipliers = pipeline.solver.multipliers()
    multipliers = np.where(of_network & (multipliers > parameters.SOLVED), multipliers, 0.0)
    shares = _curtailment_shares(problem, u, quantities, multipliers, pipeline.setup.fleet.is_generator)

    # A limit counts as given up only if the limit itself is broken, and not just its margin.
    given_up = np.zeros(len(limits), dtype=bool)
    if problem.ceiling is not None and pipeline.network.last is not None:
        estimated = np.append(u, pipeline.network.outputs)
        is_broken = pipeline.formulation.constraints.excess(estimated) > parameters.LEEWAY
        given_up = is_broken & np.isfinite(problem.ceiling) & (excess > parameters.LEEWAY)
    return LimitStates(
        kind=limits.kind[of_network],
        element=limits.element[of_network],
        curtailment_share=shares[of_network],
        excess=excess[of_network],
        given_up=given_up[of_network],
        immovable=problem.tariff.immovable[of_network],
    )


def _curtailment_shares(
    problem: Problem, u: Floats, quantities: Floats, multipliers: Floats, generates: Flags
) -> Floats:
    """Return each constraint's share of the curtailed power. The rest, up to 1, is curtailed for no limit.

    By the KKT conditions, the limits put the price π = Σ λᵢ·∂gᵢ/∂P on a unit's P, and it curtails π/K for them, or all
    that it has. That power is shared among the limits as their terms in π are. A unit on its inverter's circle gives
    up Q for P, so there the derivative is taken along the circle. A limit that only Q answers gets no share.
    """
    limits = problem.constraints
    p, q = halves(u)
    curtailed = np.maximum(halves(problem.possible(problem.target))[0] - p, 0.0) * generates
    if not (curtailed.any() and multipliers.any()):
        return np.zeros(len(limits))

    by_first, by_second = limits.normals(quantities)
    weights = np.zeros(len(quantities))
    np.add.at(weights, limits.first, by_first * multipliers / limits.size)
    np.add.at(weights, limits.second, by_second * multipliers / limits.size)
    price_of_p, price_of_q = halves(problem.adjoint(weights[len(u) :]))
    on_circle = (np.hypot(p, q) > (1 - parameters.AT_SETPOINT) * problem.tariff.apparent_power) & (q != 0)
    q_per_p = np.divide(-p, q, out=np.zeros(len(p)), where=on_circle)
    price = price_of_p + q_per_p * price_of_q

    for_limits = np.clip(price / halves(problem.cost)[0], 0.0, curtailed)
    per_price = np.divide(for_limits, price, out=np.zeros(len(p)), where=price > 0)
    terms = multipliers * limits.slope(quantities, problem.change(np.append(per_price, q_per_p * per_price)))
    terms = np.maximum(terms, 0.0)  # a limit that asks for more P causes no curtailment
    return terms / (terms.sum() or 1.0) * (for_limits.sum() / curtailed.sum())

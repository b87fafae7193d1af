"""What a limit is worth: the price that bounds its multiplier, so that no limit is bought at any cost.

A real feeder breaks some limits with no DER at all. An optimiser that must meet them uses every unit's tiny effect on
them, and gives up one limit for another. So a violation has two parts, with two prices.

Harm is the part that the DERs add. It has a price far above all others. Setpoints of zero do no harm, so the optimum
    does none either. Where a limit is broken with no DER, harm begins at a *ceiling* just above that no-DER value.
Support is bringing such a limit back from its ceiling. Its price depends on what the DERs can do for it:
    - nothing, if they can hardly move it;
    - for a flow, enough to use the units that it flows through, and too little for the rest;
    - for a voltage within their reach, enough to use them all;
    - for voltages out of their reach, a small price that they share.
Raising a voltage can cost energy only through an inverter's circle, a limit on a flow, the coupling of the phases, or
    a dimmed load. The paper's own problem has none of these, so there an undervoltage gets all the support there is.

A controllable load cannot go below its floor, so here *no DER* means setpoints of zero, with each load at its floor.
    On a branch that is overloaded even then, what loads draw above their floors is reduced at the price of support,
    and not at that of harm. Otherwise all loads would be cut for the little current that they add to other branches
    by lowering the voltage.

Prices are costs for each p.u. of margin. Both prices of a voltage are above those of a flow.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controllers import parameters
from controllers.opf.constraints import Constraints, LimitKind
from controllers.protocol import Objective
from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.fleet import Fleet


class _Priceable(Protocol):
    """What the prices take from a `Problem`."""

    constraints: Constraints
    target: Floats
    lower: Floats
    upper: Floats
    idle: Floats

    def rise(self, u: Floats) -> Floats: ...

    def change(self, u: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Tariff:
    """The prices that follow from the network and the fleet alone, with an entry for each constraint."""

    harm: Floats
    support: Floats
    immovable: Flags  #: whether the DERs can hardly move it
    costs_energy: Flags  #: whether it is a voltage whose support can take curtailment
    watched_from: Floats  #: the excess with no DER from which it may need a ceiling [p.u. of margin]
    circles: Ints | None  #: the places of the inverters' own constraints, which have no price; None if there are none
    apparent_power: Floats  #: not for each constraint but for each unit: the radius of its circle, or infinite
    is_load: Flags | None  #: likewise, whether it is a load; None if none is

    def prices_and_ceilings(self, problem: _Priceable) -> tuple[Floats, Floats | None]:
        """Return each constraint's price and ceiling at one moment. The ceilings are None if no limit needs one."""
        limits = problem.constraints
        least = np.minimum(problem.upper, 0.0)
        outputs = problem.idle if self.is_load is None else problem.idle + problem.rise(least)
        no_der = np.append(least, outputs)
        no_control = no_der + problem.change(np.clip(problem.target, problem.lower, problem.upper) - least)
        excess = limits.excess(no_der)
        excess = np.where(self.immovable, np.maximum(excess, limits.excess(no_control)), excess)
        broken = excess > 0
        if not broken.any():
            return self.harm, None
        excess = np.where(broken, excess, 0.0)
        allowed = excess + np.minimum(excess, parameters.HARM_TOLERATED)
        if self.is_load is not None:
            allowed += _added_by_loads(problem, no_der, self.is_load)
        ceiling = np.where(broken, limits.bound + allowed * limits.size, np.inf)
        price = np.where(broken, self.support, self.harm)
        voltages = broken & ~self.immovable & self.costs_energy
        if voltages.any():
            left = excess + self._best_relief(problem, no_der)
            out_of_reach = np.clip(left / parameters.LEAST_LEVERAGE, 0.0, 1.0) * voltages
            price *= (parameters.OUT_OF_REACH_SHARE / max(out_of_reach.sum(), 1.0)) ** out_of_reach
        return price, ceiling

    def _best_relief(self, problem: _Priceable, no_der: Floats) -> Floats:
        """Return the change of each excess when all units do their best for it, without giving up P to supply Q."""
        is_p = np.arange(len(problem.target)) < len(self.apparent_power)
        spare_q = np.sqrt(np.maximum(self.apparent_power**2 - problem.upper[is_p] ** 2, 0.0))
        upper = np.minimum(problem.upper, np.append(problem.upper[is_p], spare_q))
        relief = np.zeros(len(problem.constraints))
        for part in (is_p, ~is_p):
            moves = ((end - no_der[: len(end)]) * part for end in (upper, problem.lower))
            up, down = (problem.constraints.slope(no_der, problem.change(move)) for move in moves)
            relief += np.minimum(np.minimum(up, down), 0.0)
        return relief


def _added_by_loads(problem: _Priceable, no_der: Floats, is_load: Flags) -> Floats:
    """Return what the loads add to the excess of each flow by drawing all that they want; zero for a voltage."""
    limits = problem.constraints
    above_floors = (problem.lower - problem.upper) * np.append(is_load, 0 * is_load)
    added = (limits.held(no_der + problem.change(above_floors)) - limits.held(no_der)) / limits.size
    return np.where((limits.kind > LimitKind.UNDERVOLTAGE) & (added > 0), added, 0.0)


def tariff_of(constraints: Constraints, fleet: Fleet, objective: Objective, cost: Floats, balanced: bool) -> Tariff:
    """Return the prices for some constraints. `cost` is the diagonal of K, and `balanced` says that the feeder is."""
    is_voltage = constraints.kind <= LimitKind.UNDERVOLTAGE
    is_circle = constraints.kind == LimitKind.INVERTER
    is_papers = balanced and not objective.limits_flows and not is_circle.any()
    is_papers = is_papers and not fleet.dimmable.any()
    is_free = is_papers & (constraints.kind == LimitKind.UNDERVOLTAGE) & (constraints.leverage > 0)
    immovable = (constraints.leverage < parameters.LEAST_LEVERAGE) & ~is_free
    dearest = cost.max(initial=0.0)

    # The marginal cost of using up the whole fleet, and the most that flattening the voltages can set against a limit.
    flattening = objective.gamma * is_voltage.sum() * (objective.v_max_pu - objective.v_min_pu) ** 2
    whole_fleet = (dearest * (fleet.size @ fleet.size) + flattening) or 1.0
    for_voltage = whole_fleet / parameters.LEAST_LEVERAGE

    # A multiplier of K·P on a flow uses up a unit of size P that it flows through.
    largest_unit = np.minimum(constraints.leverage * constraints.size, fleet.size.max(initial=0.0))
    for_flow = parameters.FLOW_SUPPORT * dearest * largest_unit * constraints.size + flattening
    support = np.where(is_voltage, for_voltage, np.minimum(for_flow, for_voltage / parameters.PRICE_STEP))

    harm = for_voltage * parameters.PRICE_STEP ** np.where(is_voltage, 2, 1)
    # The DERs can move a voltage by 10%, and so any load's current. Such a flow is watched from 90% of its rating.
    reach = np.where(is_voltage, parameters.LEAST_LEVERAGE, parameters.RATINGS_IN_A_PU**-2)
    return Tariff(
        harm=np.where(is_circle, np.inf, harm),
        support=support * ~immovable,
        immovable=immovable,
        costs_energy=is_voltage & ~is_free,
        watched_from=-reach * immovable,
        circles=np.flatnonzero(is_circle) if is_circle.any() else None,
        apparent_power=fleet.circle,
        is_load=fleet.is_load if fleet.is_load.any() else None,
    )

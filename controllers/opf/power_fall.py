"""The part of constraint tightening that keeps the limits when the units give less than their caps.

The OPF problem holds the limits with every unit at its cap. Less power lowers most voltages and raises the import, and
on an unbalanced feeder it can raise another phase's voltage. Each limit is backed off by what the fall would do to it.
"""

from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem, halves
from grid_models.arrays import Flags, Floats, Matrix
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet


class PowerFall:
    """What a fall of the units' power does to a problem's quantities.

    Args:
        expected: the setpoints that the problem's answer is expected to be near, with caps for P.
        generates: which units follow sun or wind.
        phases: as `units_by_phase` gives them.
        present, lowest: the power that each unit has now, and that which it can be counted on to keep [p.u.].
    """

    def __init__(
        self, problem: Problem, expected: Floats, generates: Flags, phases: list[Flags], present: Floats, lowest: Floats
    ) -> None:
        caps, _ = halves(expected)
        self._expected = expected
        self._by_phase = changes_by_phase(problem, np.minimum(lowest - caps, 0.0) * generates, phases)
        self._by_units = problem.rise(expected)
        self.at_caps = np.append(expected, problem.idle + self._by_units)  #: the quantities
        self.to_lowest = self._by_phase.sum(axis=0)  #: their change from the caps to the lowest power
        #: The change of the outputs from the caps to the present power.
        self.to_present = problem.rise(np.append(np.minimum(present - caps, 0.0) * generates, 0 * caps))

    def backed_off(self, problem: Problem, size: Floats, certain_q: Floats, one_phase_share: float) -> Problem:
        """Return the problem with its limits and ceilings backed off for the fall.

        Args:
            size: each unit's rating [p.u.].
            certain_q: the Q that each unit surely has at its cap. A box may be asked for more, and not have it.
            one_phase_share: the share of the fall that can come on one phase alone.
        """
        constraints = problem.constraints
        effects = constraints.sign * self._by_phase[:, constraints.first]
        together = effects.sum(axis=0)
        on_one_phase = one_phase_share * (abs(effects).sum(axis=0) - abs(together)) / 2
        backoff = np.maximum(together, 0.0) + on_one_phase
        _, q = halves(self._expected)
        lacking_q = np.clip(q, -certain_q, certain_q) - q
        if lacking_q.any():
            by_lacking_q = problem.change(np.append(0 * q, lacking_q))[constraints.first]
            backoff += np.maximum(constraints.sign * by_lacking_q, 0.0)

        # If the sun falls while the units still absorb Q, the voltage goes under. Raising the lower limit would only
        # make the solver raise the caps, which brings no sun. So the absorbing itself is bounded, and the lower limit
        # is raised only at buses that would go under with no absorbing at all.
        absorbs = problem.lower < 0
        if problem.tariff.is_load is not None:  # a load does not draw for the sun
            absorbs &= ~np.tile(problem.tariff.is_load, 2)
        is_under = constraints.kind == LimitKind.UNDERVOLTAGE
        unaided = constraints.held(problem.quantities(np.where(absorbs, 0.0, self._expected))) + backoff
        aided = constraints.held(problem.quantities(np.where(absorbs & (self._expected < 0), 0.0, self._expected)))
        aided += backoff
        room = np.full(problem.model.outputs.n_buses, np.inf)
        room[constraints.element[is_under]] = np.maximum(problem.harmless_bounds()[is_under] - aided[is_under], 0.0)
        lower = np.where(absorbs, -self._most_absorbed(problem, absorbs, room, size), problem.lower)
        backoff *= ~is_under | (unaided > constraints.bound)
        band = problem.objective.v_max_pu - problem.objective.v_min_pu
        is_voltage = constraints.kind <= LimitKind.UNDERVOLTAGE
        np.minimum(backoff, parameters.MOST_NARROWING * band, out=backoff, where=is_voltage)

        idle, of_currents = self._for_currents(problem)
        backoff += of_currents
        ceiling = None if problem.ceiling is None else problem.ceiling - backoff
        constraints = replace(constraints, bound=constraints.bound - backoff)
        return replace(problem, constraints=constraints, ceiling=ceiling, lower=lower, idle=idle)

    def _for_currents(self, problem: Problem) -> tuple[Floats, Floats]:
        """Return the outputs at u = 0, and each constraint's back-off, that keep the ratings at any power.

        A current that is larger at the lowest power is taken there. One that is larger at the caps is S/V, and so
        grows while its own units are at their caps and the others are not, which leaves the voltage lower.
        """
        constraints = problem.constraints
        is_rated = (constraints.kind == LimitKind.LOADING) & np.isfinite(constraints.bound)
        quantities = np.append(self._expected, problem.idle + self._by_units)
        at_caps = constraints.held(quantities)
        worse_when_low = is_rated & (constraints.held(quantities + self.to_lowest) > at_caps)
        shifted = np.append(constraints.first[worse_when_low], constraints.second[worse_when_low])
        idle = problem.idle.copy()
        idle[shifted - len(self._expected)] += self.to_lowest[shifted]

        exports = is_rated & ~problem.tariff.immovable & (constraints.held(self._no_der(problem)) < at_caps)
        sag = np.maximum(-self.to_present[problem.model.topology.feeder.to_bus[constraints.element[exports]]], 0.0)
        backoff = np.zeros(len(constraints))
        backoff[exports] = np.minimum(sag, parameters.MOST_NARROWING) * constraints.bound[exports]
        return idle, backoff * ~worse_when_low

    def _no_der(self, problem: Problem) -> Floats:
        return np.append(0 * self._expected, problem.idle)

    def _most_absorbed(self, problem: Problem, absorbs: Flags, room: Floats, size: Floats) -> Floats:
        """Return how much Q each unit, and P each battery, may absorb, so that no voltage falls by more than its room.

        The room goes to the units that have been using it. Then, for one worst bus after another, each unit gives
        way in proportion to its effect on that bus.
        """
        most = np.where(absorbs, -problem.lower, 0.0)
        if (problem.rise(most)[: len(room)] <= room).all():
            return most
        most = np.minimum(most, np.maximum(-self._expected, 0.0) + parameters.ABSORBING_STEP * np.tile(size, 2))
        for _ in range(parameters.FEW_ITERATIONS):
            lack = problem.rise(most)[: len(room)] - room
            worst = lack.argmax()
            if lack[worst] < parameters.TRUSTED_PU / 10:
                break
            at_worst = np.zeros(len(problem.idle))
            at_worst[worst] = 1.0
            effect = np.maximum(problem.adjoint(at_worst), 0.0) * (most > 0)
            part = most * effect / effect.max()
            most = most - part * min(lack[worst] / (effect @ part), 1.0)
        return most


def changes_by_phase(problem: Problem, p: Floats, phases: list[Flags]) -> Matrix:
    """Return what a change of the units' P does to the network's quantities, with a row for each phase's units."""
    rises = np.array([problem.rise(np.append(p * on_phase, 0 * p)) for on_phase in phases])
    return np.hstack([np.zeros((len(rises), 2 * len(p))), rises])


def units_by_phase(feeder: Feeder, fleet: Fleet) -> list[Flags]:
    """Return the groups of units that move the voltages alike: those on each phase, and those on all three."""
    if (phases := feeder.phases) is None:
        return [np.ones(len(fleet), dtype=bool)]
    number = np.zeros(feeder.n_buses + 1, dtype=int)
    number[phases.node_bus] = phases.node_number
    legs = np.bincount(phases.legs.bus, minlength=feeder.n_buses)[fleet.bus]
    group = np.where(feeder.terminal[fleet.bus] & (legs > 2), 0, number[phases.bus_anchor[fleet.bus]])
    return [group == each for each in np.unique(group)]

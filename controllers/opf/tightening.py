"""The second stage of the pipeline: constraint tightening, for what the controller cannot know.

A command acts a round trip after the sample that it answers. The limits must hold then, in spite of two things.

The model's error. Each limit is backed off by some standard deviations of its estimate (`Backoff`).
The sun. Where the available power is not known in advance, a setpoint for P is a limit, or *cap*, and the unit gives
    anything from the lowest power that the ramp bound allows, up to that cap. The OPF problem holds the limits at the
    caps, and each limit is backed off by what a fall to the lowest power would do to it.

Under perfect conditions there is nothing to tighten, and this stage is left out.
"""

from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.estimation.available_power import AvailablePower, ramp
from controllers.estimation.network import EstimatedNetwork
from controllers.opf.backoff import Backoff
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem, halves
from controllers.opf.regulators import TapCoordination
from controllers.protocol import Setup
from grid_models.arrays import Flags, Floats, Matrix
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet


class Tightening:
    """At each step, call `learn` if there is a new sample, `tightened` for each problem, and `sent`."""

    def __init__(self, setup: Setup, network: EstimatedNetwork) -> None:
        fleet = setup.fleet
        self._setup = setup
        self._network = network
        self._backoff = Backoff(setup, network)
        self._sun = AvailablePower(fleet) if setup.sends_caps else None
        self._taps = TapCoordination(setup, network) if setup.sends_caps and setup.feeder.taps else None
        self._phases = _units_by_phase(setup.feeder, fleet)
        self._nameplate = np.minimum.reduce([fleet.rating, fleet.max_p, fleet.inverter, fleet.circle])
        self._last = np.zeros(2 * len(fleet))  # the last command
        self._curtailed = np.zeros(len(fleet), dtype=bool)  # whether it held each unit below its upper bound
        self._upper = self._last

    @staticmethod
    def is_needed(setup: Setup) -> bool:
        """Return whether it is needed from the start. `auto` margins also need it once samples prove late or noisy."""
        objective = setup.objective
        fleet = setup.fleet
        states_margin = any(margin not in (0, "auto") for margin in (objective.margin_pu, objective.margin_share))
        inexact = fleet.resolution.any() or fleet.response_s.any() or np.isfinite(fleet.ramp_per_s).any()
        has_errors = not setup.reads_all or (bool(inexact or setup.command_delay_s) and not setup.settle)
        return len(fleet) > 0 and (setup.sends_caps or states_margin or (objective.learns_margins and has_errors))

    def learn(self) -> None:
        """Take in the sample that the network model has just learned from."""
        network = self._network
        assert network.last is not None
        sample = network.last.sample
        self._backoff.learn(sample)
        if network.returns:  # the controller takes the units over where they stand
            self._last = np.append(sample.p, sample.q)
        if self._sun:
            self._sun.learn(sample, network.trip.acting(), network.trip.usual_s)
        if self._taps:
            self._taps.learn(sample)

    def tightened(self, problem: Problem) -> Problem:
        """Return the problem with tighter limits, and with bounded prices."""
        problem = self._backoff.applied(problem)
        if self._sun is None:
            return self._backoff.for_loads(problem, problem.quantities(self._last)).with_bounded_prices()
        problem = self._with_caps(problem, self._sun)
        self._upper = problem.upper
        last = np.clip(self._last, problem.lower, problem.upper)
        is_free = ~self._curtailed & ~self._setup.fleet.storage
        expected = np.append(np.where(is_free, halves(problem.upper)[0], halves(last)[0]), halves(last)[1])
        if self._taps:
            problem = self._taps.applied(problem, expected)
        return self._with_fall(problem, self._sun, expected)

    def sent(self, u: Floats) -> None:
        """Note the command that answers the last problem."""
        self._last = u
        if self._sun:
            self._curtailed = halves(u)[0] < halves(self._upper)[0] - self._sun.tolerance
            self._network.trip.send(u)

    def _with_caps(self, problem: Problem, sun: AvailablePower) -> Problem:
        """Return the problem with bounds for the sun that may come: the estimate, and a headroom above it."""
        fleet = self._setup.fleet
        generates = ~fleet.storage
        headroom = sun.headroom(self._network.trip.usual_s)
        problem = replace(problem, target=problem.target.copy(), lower=problem.lower.copy(), upper=problem.upper.copy())
        target, _ = halves(problem.target)
        _, q_min = halves(problem.lower)
        p_max, q_max = halves(problem.upper)
        if self._setup.available_known:
            np.copyto(p_max, self._nameplate, where=generates & (p_max == target) & (p_max > 0))
            np.minimum(target + headroom, fleet.rating, out=target, where=generates & (target > 0))
        else:  # the target lies above the cap, so that reactive power is spent before the headroom is given up
            hope = np.maximum(parameters.HOPE * fleet.rating, headroom)
            np.minimum(target, sun.estimate + hope, out=target, where=generates)
        running = p_max.copy()
        np.minimum(p_max, sun.estimate + headroom, out=p_max, where=generates)

        # A unit that reaches its cap has at least that much sun, and a box has Q in proportion.
        caps = np.minimum(halves(self._last)[0], p_max)
        for_q = (
            fleet.rating if self._setup.available_known else np.maximum(sun.proven + parameters.PROBE * headroom, caps)
        )
        has_box = generates & np.isinf(fleet.circle)
        most_q = np.where(has_box, for_q * fleet.tan_phi, np.where(sun.dark & generates, 0.0, np.inf))
        np.maximum(q_min, -most_q, out=q_min)
        np.minimum(q_max, most_q, out=q_max)

        # While the feeder can take more with no help at all, the caps rise further, toward the nameplate.
        more = np.maximum(np.minimum(running, self._nameplate) - p_max, 0.0) * (generates & (target > 0))
        p_max += more * self._share_that_fits(problem, np.append(np.minimum(target, p_max), 0 * more), more)
        np.maximum(target, p_max, out=target, where=more > 0)
        return problem

    def _share_that_fits(self, problem: Problem, u: Floats, more_p: Floats) -> float:
        """Return the share of some more power that every limit has room for at u, on whichever phases it comes."""
        constraints = problem.constraints
        quantities = problem.quantities(u)
        before = constraints.held(quantities)
        need = np.zeros(len(constraints))
        for change in self._changes(problem, more_p):
            need += np.maximum(constraints.held(quantities + change) - before, 0.0)
        room = np.maximum(constraints.bound - before, 0.0)
        lacking = (need > room) & ~problem.tariff.immovable & (constraints.kind != LimitKind.INVERTER)
        return float(np.min(room[lacking] / need[lacking], initial=1.0))

    def _with_fall(self, problem: Problem, sun: AvailablePower, expected: Floats) -> Problem:
        """Return the problem backed off for a fall of the units' power from the `expected` caps to the lowest."""
        fleet = self._setup.fleet
        caps, q = halves(expected)
        shortfall = np.maximum(caps - sun.lowest(self._network.trip.present_s), 0.0) * ~fleet.storage
        changes = self._changes(problem, -shortfall)
        together = changes.sum(axis=0)
        quantities = problem.quantities(expected)
        problem = self._backoff.for_loads(problem, quantities, together).with_bounded_prices()

        # One sky is over all phases, so only a part of the fall can come on one of them alone.
        constraints = problem.constraints
        is_linear = constraints.sign != 0
        effects = constraints.sign * changes[:, constraints.first]
        on_all = effects.sum(axis=0)
        backoff = np.maximum(on_all, 0.0) + parameters.APART * (abs(effects).sum(axis=0) - abs(on_all)) / 2

        # A box that is behind its cap may lack the sun for the Q that it is asked to absorb.
        has_box = ~fleet.storage & np.isinf(fleet.circle)
        if has_box.any():
            certain = (
                np.maximum(
                    caps,
                    sun.proven
                    * (1 - parameters.Q_FALL * min(ramp(self._network.trip.present_s), parameters.MOST_FALL)),
                )
                * fleet.tan_phi
            )
            lost_q = np.maximum(-q - certain, 0.0) * has_box
            backoff += np.maximum(constraints.sign * problem.change(np.append(0 * q, lost_q))[constraints.first], 0.0)

        # Absorbing for a sun that does not come pulls the voltage under. No higher cap mends that, as a narrower band
        # would suggest, so there the absorbing itself is bounded.
        under = constraints.kind == LimitKind.UNDERVOLTAGE
        absorbs = problem.lower < 0
        unaided = constraints.excess(problem.quantities(np.where(absorbs, 0.0, expected))) + backoff
        supplied = (
            constraints.sign * problem.change(np.where(absorbs, np.maximum(expected, 0.0), 0.0))[constraints.first]
        )
        limit = (
            0.0
            if problem.ceiling is None
            else np.where(np.isfinite(problem.ceiling), problem.ceiling - np.where(under, constraints.bound, 0.0), 0.0)
        )
        room = np.full(problem.model.outputs.n_buses, np.inf)
        room[constraints.element[under]] = np.maximum(limit - unaided - supplied, 0.0)[under]
        if parameters.BOUND_ABSORBING:
            lower = np.where(absorbs, -self._most_absorbed(problem, expected, room), problem.lower)
            backoff *= ~under | (unaided > 0)
        else:
            lower = problem.lower
        width = problem.objective.v_max_pu - problem.objective.v_min_pu
        backoff = (
            np.where(
                constraints.kind <= LimitKind.UNDERVOLTAGE,
                np.minimum(backoff, parameters.MOST_NARROWING * width),
                backoff,
            )
            * is_linear
        )

        # A current that is worst at the lowest power is held there.
        worse = ~is_linear & (constraints.held(quantities + together) > constraints.held(quantities))
        shifted = np.append(constraints.first[worse], constraints.second[worse])
        idle = problem.idle.copy()
        idle[shifted - len(expected)] += together[shifted]
        return replace(
            problem,
            constraints=replace(constraints, bound=constraints.bound - backoff),
            ceiling=None if problem.ceiling is None else problem.ceiling - backoff,
            lower=lower,
            idle=idle,
        )

    def _changes(self, problem: Problem, p: Floats) -> Matrix:
        """Return what a change of P does to the network's quantities, with a row for the units on each phase."""
        rises = np.array([problem.rise(np.append(p * on_phase, 0 * p)) for on_phase in self._phases])
        return np.hstack([np.zeros((len(rises), 2 * len(p))), rises])

    def _most_absorbed(self, problem: Problem, u: Floats, room: Floats) -> Floats:
        """Return how much Q each unit, and P each battery, may absorb, so that each voltage stays in its room."""
        most = np.maximum(-problem.lower, 0.0)
        n_buses = len(room)
        if (problem.rise(most)[:n_buses] <= room).all():
            return most
        most = np.minimum(most, 3 * (np.maximum(-u, 0.0) + 0.07 * np.tile(self._setup.fleet.size, 2)))
        for _ in range(5):
            lack = problem.rise(most)[:n_buses] - room
            if lack[worst := lack.argmax()] < 1e-4:
                break
            weights = np.zeros(len(problem.idle))
            weights[worst] = 1.0
            effect = np.maximum(problem.adjoint(weights), 0.0) * (most > 0)
            part = most * np.minimum(effect / (0.2 * effect.max()), 1.0)
            most = most - part * min(lack[worst] / (effect @ part), 1.0)
        return most


def _units_by_phase(feeder: Feeder, fleet: Fleet) -> list[Flags]:
    """Return the groups of units that move the voltages alike. Power on one phase can lower another's voltage."""
    if (phases := feeder.phases) is None:
        return [np.ones(len(fleet), dtype=bool)]
    number = np.zeros(feeder.n_buses + 1, dtype=int)
    number[phases.node_bus] = phases.node_number
    legs = np.bincount(phases.legs.bus, minlength=feeder.n_buses)[fleet.bus]
    kind = np.where(feeder.terminal[fleet.bus] & (legs > 2), 0, number[phases.bus_anchor[fleet.bus]])
    return [kind == each for each in np.unique(kind)]

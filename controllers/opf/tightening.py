"""The second stage of the pipeline: constraint tightening, for what the controller cannot know.

A command acts a round trip after the sample that it answers. The limits must hold then, in spite of two things.

The model's error. Each limit is backed off by some standard deviations of its estimate (backoff.py).
The sun. Where the available power is not known in advance, a setpoint for P is a limit, or *cap*. A unit then gives
    anything from the lowest power that the bound on its ramp allows, up to its cap. The OPF problem holds the limits
    at the caps, which this module bounds, and each limit is backed off for a fall to the lowest power (power_fall.py).

Tap changers answer such commands too (regulators.py). Under perfect conditions this whole stage is left out.
"""

from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.estimation.available_power import AvailablePower, ramp
from controllers.estimation.network import EstimatedNetwork
from controllers.opf.backoff import Backoff
from controllers.opf.constraints import LimitKind
from controllers.opf.power_fall import PowerFall, changes_by_phase, units_by_phase
from controllers.opf.problem import Problem, halves
from controllers.opf.regulators import TapCoordination
from controllers.protocol import Setup
from grid_models.arrays import Floats


class Tightening:
    """At each step, call `learn` if there is a new sample, `tightened` for each problem, and `sent`."""

    def __init__(self, setup: Setup, network: EstimatedNetwork) -> None:
        fleet = setup.fleet
        self._setup = setup
        self._network = network
        self._backoff = Backoff(setup, network)
        self._sun = AvailablePower(fleet) if setup.sends_caps else None
        self._taps = TapCoordination(setup, network) if setup.sends_caps and setup.feeder.taps else None
        self._phases = units_by_phase(setup.feeder, fleet)
        self._generates = fleet.is_generator
        self._nameplate = np.minimum.reduce([fleet.rating, fleet.max_p, fleet.inverter, fleet.circle])
        self._last = np.zeros(2 * len(fleet))  # the last command
        self._has_sent = False
        self._last_guess: Floats | None = None  # the setpoints that the last command's back-offs were worked out for
        self._highest_caps = np.zeros(len(fleet))  # the upper bounds on P that it was chosen under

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
        if network.is_back_in_touch or not self._has_sent:  # the controller takes the units over where they stand
            self._last = np.append(sample.p, sample.q)
            self._last_guess = None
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
        self._offered_caps = halves(problem.upper)[0]
        latest = self._expected_setpoints(problem, self._sun)
        expected = self._smoothed(latest, problem)
        self._offered_guess = expected
        lowest = self._sun.lowest(self._network.trip.present_s)
        fall = PowerFall(problem, expected, self._generates, self._phases, self._sun.proven, lowest)
        if self._taps:
            problem = self._taps.applied(problem, latest)
        problem = self._backoff.for_loads(problem, fall.at_caps, fall.to_lowest).with_bounded_prices()
        fleet = self._setup.fleet
        # The sun behind a box's cap may fall too, and take Q with it. Not every unit's does, so half the fall counts.
        in_box = np.maximum(halves(expected)[0], (self._sun.proven + lowest) / 2) * fleet.tan_phi
        is_unsure = self._generates & np.isinf(fleet.circle) & (not self._setup.available_known)
        # The phases drift apart by no more than they do in the largest fall, however long the round trip is.
        one_phase_share = parameters.ONE_PHASE_SHARE * min(parameters.MOST_FALL / ramp(self._network.trip.usual_s), 1.0)
        problem = fall.backed_off(problem, fleet.size, np.where(is_unsure, in_box, np.inf), one_phase_share)
        if self._taps is None:
            return problem
        problem = self._taps.with_floors(problem, fall.to_present, latest)
        return self._taps.with_ceilings(problem, fall.to_present, self._sun.proven)

    def sent(self, u: Floats) -> None:
        """Note the command that answers the last problem."""
        self._last = u
        self._has_sent = True
        if self._sun:
            self._highest_caps = self._offered_caps
            self._last_guess = self._offered_guess
            self._network.trip.send(u)

    def _expected_setpoints(self, problem: Problem, sun: AvailablePower) -> Floats:
        """Return a guess at the answer: the last command, with each cap that no limit held back at its new bound."""
        p, q = halves(np.clip(self._last, problem.lower, problem.upper))
        was_free = self._generates & (halves(self._last)[0] >= self._highest_caps - sun.tolerance)
        return np.append(np.where(was_free, halves(problem.upper)[0], p), q)

    def _smoothed(self, guess: Floats, problem: Problem) -> Floats:
        """Return the guess at the answer, low-pass filtered over a round trip.

        The back-offs are worked out for this guess, and they shape the next answer. Unfiltered, high caps would bring
        wide back-offs and then low caps, by turns.
        """
        if self._last_guess is None:
            return guess
        kept = np.exp(-self._setup.period_s / self._network.trip.usual_s)
        return guess + kept * (np.clip(self._last_guess, problem.lower, problem.upper) - guess)

    def _with_caps(self, problem: Problem, sun: AvailablePower) -> Problem:
        """Return the problem with bounds for the sun that may come: the estimate, and a headroom above it."""
        fleet = self._setup.fleet
        generates = self._generates
        trip_s = self._network.trip.usual_s
        headroom = sun.headroom(trip_s)
        problem = replace(problem, target=problem.target.copy(), lower=problem.lower.copy(), upper=problem.upper.copy())
        target, _ = halves(problem.target)
        _, q_min = halves(problem.lower)
        p_max, q_max = halves(problem.upper)
        if self._setup.available_known:
            np.copyto(p_max, self._nameplate, where=generates & (p_max == target) & (p_max > 0))
            np.minimum(target + headroom, fleet.rating, out=target, where=generates & (target > 0))
        else:  # the target is the most sun that can come, so that reactive power is spent to keep the headroom
            most_rise = np.maximum(ramp(trip_s) * fleet.rating, headroom)
            np.minimum(target, sun.estimate + most_rise, out=target, where=generates)
        in_full_sun = np.minimum(p_max, self._nameplate)
        np.minimum(p_max, sun.estimate + headroom, out=p_max, where=generates)

        # A box has Q in proportion to its sun. A unit that reaches its cap has at least that much. It may be asked
        # for a little more than it has shown, since behind a cap only its Q can show that the sun has grown.
        shown = np.maximum(sun.proven + 2 * sun.tolerance, np.minimum(halves(self._last)[0], p_max))
        in_box = (fleet.rating if self._setup.available_known else shown) * fleet.tan_phi
        most_q = np.where(np.isinf(fleet.circle), in_box, np.where(sun.dark, 0.0, np.inf))
        np.maximum(q_min, -most_q, out=q_min, where=generates)
        np.minimum(q_max, most_q, out=q_max, where=generates)

        # While the feeder can take more with no help at all, the caps may go further, toward the nameplate.
        more = np.maximum(in_full_sun - p_max, 0.0) * (generates & (target > 0))
        p_max += more * self._share_that_fits(problem, np.minimum(target, p_max), more)
        np.maximum(target, p_max, out=target, where=more > 0)
        return problem

    def _share_that_fits(self, problem: Problem, p: Floats, more_p: Floats) -> float:
        """Return the share of some more power that every limit has room for, at the powers p with no Q."""
        constraints = problem.constraints
        quantities = problem.quantities(np.append(p, 0 * p))
        before = constraints.held(quantities)
        need = np.zeros(len(constraints))
        for change in changes_by_phase(problem, more_p, self._phases):
            need += np.maximum(constraints.held(quantities + change) - before, 0.0)
        room = np.maximum(constraints.bound - before, 0.0)
        lacking = (need > room) & ~problem.tariff.immovable & (constraints.kind <= LimitKind.LOADING)
        return float(np.min(room[lacking] / need[lacking], initial=1.0))

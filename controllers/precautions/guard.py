"""Problem (3) with caps and margins."""

from dataclasses import replace

import numpy as np

from controllers.precautions.margins import Margins, excess
from controllers.precautions.regulators import TapsFirst, TapsFollow
from controllers.precautions.round_trip import RoundTrip
from controllers.precautions.shortfall import Reserve
from controllers.precautions.sun import Sun
from controllers.problem import Box, Problem, halves
from controllers.protocol import TAPS_FIRST_S, Measurement, Setup
from grid_models.arrays import Floats
from grid_models.linear.model import LinearModel

_AT_AIM = 1e-3  # p.u. of margin


class Guard:
    """At each step: `trip.tick`; `learn`, if there is a new sample; `guarded` for each problem; and `send`."""

    def __init__(self, setup: Setup) -> None:
        self._settles = setup.settle
        self.trip, self.margins = RoundTrip(setup), Margins(setup)
        self._sun = Sun(setup.fleet, setup.available_known) if setup.sends_caps else None
        self._reserve, self._taps = Reserve(setup.feeder, setup.fleet), TapsFirst(setup)
        self._follow = TapsFollow() if setup.feeder.taps else None
        self._last = self._sampled = np.zeros(2 * len(setup.fleet))
        self._model: LinearModel | None = None
        self._problem: Problem | None = None
        self._changed_s = self._aimed_s = -np.inf
        self.at_limit = False  #: whether a command that may still act was held back by a limit, at its cap and margin

    @staticmethod
    def is_needed(setup: Setup) -> bool:
        """From the start. `auto` margins also need one once samples turn out to be late or noisy."""
        objective, fleet = setup.objective, setup.fleet
        states_margin = any(margin not in (0, "auto") for margin in (objective.margin_pu, objective.margin_share))
        inexact = fleet.resolution.any() or fleet.response_s.any() or np.isfinite(fleet.ramp_per_s).any()
        has_errors = not setup.reads_all or (bool(inexact or setup.command_delay_s) and not setup.settle)
        return len(fleet) > 0 and (setup.sends_caps or states_margin or (objective.learns_margins and has_errors))

    def learn(
        self, sample: Measurement, model: LinearModel, outputs: Floats, noise: float, doubt: Floats | float
    ) -> None:
        """`outputs` are those that the sample is believed to show, and `doubt` how far each voltage may be off."""
        trip, margins, given = self.trip, self.margins, np.append(sample.p, sample.q)
        margins.size_up(model, sample, noise, doubt)
        if self._settles:
            return
        self._sampled = given
        if trip.arrived(sample.time_s):
            self._last = given  # it takes the units over where they stand
        if model is not self._model:  # a switching or a tap, which no command on its way could allow for
            self._model, self._changed_s = model, sample.time_s
        acting = trip.acting()
        if self._sun:
            self._taps.learn(sample, model, outputs, trip.usual_s)
            self._sun.learn(sample, [command.u for command in acting], trip.usual_s)
        if trip.in_command and acting and acting[0].time_s > self._changed_s + trip.sample_delay_s and self._problem:
            seen = excess(self._problem, margins.inside(self._limits, known=True), np.append(given, outputs))
            margins.learn(seen, np.max([command.planned for command in acting], axis=0), noise)

    def guarded(self, problem: Problem) -> Problem:
        self._limits = problem.limits
        problem = replace(problem, limits=self.margins.inside(problem.limits))
        if sun := self._sun:
            told = Box(problem.target, problem.lower, problem.upper)
            box = sun.box(told, halves(self._last)[0], self.trip.usual_s)
            u = np.clip(self._last, box.lower, box.upper)
            problem = replace(problem, target=box.target, lower=box.lower, upper=box.upper)
            if self._follow and self.trip.usual_s > TAPS_FIRST_S:
                problem = self._follow.allowed_for(problem, self._sampled, u)
            problem = self._reserve.allowed_for(problem, u, sun.shortfall(u, self.trip.present_s))
        self._problem = problem
        return self._taps.relaxed(problem)

    def send(self, u: Floats) -> Floats:
        """Note the answer to the last problem, and return it with its caps raised into the room that is left."""
        if (problem := self._problem) is None:
            return u
        values = problem.quantities(u)
        beyond = excess(problem, problem.limits, values)
        self.at_limit = bool(beyond.max() > -_AT_AIM)
        if self._settles:
            return u
        self._last = u
        if self.at_limit:
            self._aimed_s = self.trip.now_s
        elif self._sun:
            unused = self._sun.unused(problem, u)
            u = u + np.append(unused, 0 * unused) * self._reserve.share_that_fits(problem, values, unused)
        self.at_limit = self.trip.now_s - self._aimed_s <= self.trip.usual_s
        self.trip.send(u, np.maximum(beyond, 0.0) - self.margins.learned)
        return u

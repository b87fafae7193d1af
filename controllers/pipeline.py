"""What every optimising controller does at each step: estimate → tighten → solve → filter.

    observation ──► estimate ──► tighten ──► solve ──► filter ──► setpoints
                    the network   the OPF     the OPF   the move
                        model     problem        ▲         │
                                                 └─────────┘  what was sent

Dimmable loads add one thing at the end: their limits rise as far as the ratio test allows (load_limits.py).
The controllers differ only in their solver. docs/method.md explains each stage.
"""

from typing import Any

import numpy as np

from controllers.estimation.network import EstimatedNetwork
from controllers.estimation.relays import capacitor_relays
from controllers.estimation.uncommanded import as_negative_load
from controllers.load_limits import LoadLimits
from controllers.opf.assembly import priced, problem_under
from controllers.opf.fairness import Fairness
from controllers.opf.problem import Formulation, Problem, halves
from controllers.opf.tightening import Tightening
from controllers.protocol import Observation, Setpoints, Setup
from controllers.safety import SafetyFilter
from controllers.solvers.solution import Solution, Solver
from grid_models.network.devices import Conditions


class Pipeline:
    """The four stages around one solver. `estimation` are the arguments of `EstimatedNetwork`."""

    def __init__(self, setup: Setup, solver: Solver, **estimation: Any) -> None:
        self.setup = setup
        self.network = EstimatedNetwork(setup, **estimation)
        self.fairness = Fairness(setup) if setup.objective.fairness else None
        self.tightening = Tightening(setup, self.network) if Tightening.is_needed(setup) else None
        self._loads = LoadLimits(setup, self.network) if setup.fleet.is_load.any() and not setup.settle else None
        self.solver = solver
        self._has_uncommanded = not setup.fleet.commanded.all()
        self._safety = SafetyFilter(setup)
        self._capacitor_buses = capacitor_relays(setup)[1] if setup.sends_caps else None
        self.formulation = Formulation(self.network.model, setup.fleet, setup.objective, self._capacitor_buses)
        self._awaits_errors = setup.objective.learns_margins and len(setup.fleet) > 0 and not setup.settle
        #: Whether it knows enough to take the units over. Until then its setpoints are not meant to be sent.
        self.is_ready = not setup.samples_only
        self._samples = 0
        self.problem: Problem | None = None  #: the last one that was solved
        self.solution = Solution(np.zeros(2 * len(setup.fleet)), converged=True)  #: and its solution

    def step(self, observation: Observation) -> Setpoints:
        """Return each unit's P and Q setpoints [p.u.] for the next period."""
        if self._has_uncommanded:
            observation = as_negative_load(observation, self.setup, self.network.trip.usual_s)
        self.estimate(observation)

        now = self.tightened_problem(observation.now)
        ahead = now if observation.ahead is observation.now else self.tightened_problem(observation.ahead)

        self.problem = ahead
        self.solution = self.solver.solve(now, ahead)

        u = self._safety.filtered(ahead, self.solution, observation.ahead)
        if u is not self.solution.u:
            self.solver.sent(u)
        if self._loads:
            u = self._loads.raised(ahead, u)
        if self.tightening and self.is_ready:
            self.tightening.sent(u)
        if self.fairness:
            self.fairness.caps = halves(u)[0]
        return halves(u)

    def estimate(self, observation: Observation) -> None:
        """Bring the network model, and all that depends on it, up to date."""
        network = self.network
        if network.switch(observation.closed, observation.taps):
            self.formulation = Formulation(network.model, self.setup.fleet, self.setup.objective, self._capacitor_buses)
        if self.fairness:
            self.fairness.update(observation)
        if self._awaits_errors and not self.tightening:
            sample = observation.measurement
            if sample is None or sample.time_s < observation.time_s or network.bias.is_noisy:
                self.tightening = Tightening(self.setup, network)
        if network.learn(observation):
            self._samples += 1
            self.is_ready = self.is_ready or self._samples > 1 or self._shows_the_sun(observation)
            if self.tightening:
                self.tightening.learn()
            if self._loads:
                self._loads.learn()

    def _shows_the_sun(self, observation: Observation) -> bool:
        """A run starts with every unit at zero, so its first sample says nothing of the power that they could give."""
        assert observation.measurement is not None
        return self.setup.available_known or bool(observation.measurement.p.any())

    def tightened_problem(self, conditions: Conditions) -> Problem:
        """Return the OPF problem under present or forecast conditions."""
        if self._loads:
            conditions = self._loads.with_demand(conditions)
        weights = self.fairness.weights if self.fairness else None
        problem = problem_under(self.formulation, conditions, self.network.at_zero(conditions), weights)
        return self.tightening.tightened(problem) if self.tightening else priced(problem)

"""The paper's iterative rivals, and the exact solver. All see the grid as the PC controller does."""

from typing import Any

import numpy as np

from controllers.estimation.belief import GridBelief
from controllers.optimum import qp
from controllers.problem import Problem, halves
from controllers.protocol import Observation, Setup
from grid_models.arrays import Floats

_CONVERGED, _MOST_ITERATIONS = 1e-9, 3000


class ExactController:
    """Solves the forecast problem (3) with a QP solver at every step."""

    def __init__(self, setup: Setup, **belief: Any) -> None:
        self.belief = GridBelief(setup, **belief)

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        self.belief.update(observation)
        return halves(qp.solve(self.belief.problem(observation.ahead))[0])


class PrimalDualIteration:
    """Projected gradient descent on u, and ascent on the voltage multipliers, each call resuming from the last.

    Step sizes are set for each variable from the row sums of its curvature: the largest that are safe by
    Gershgorin's theorem, whatever the feeder and base. `primal_step` and `dual_step` multiply them.
    """

    def __init__(self, setup: Setup, primal_step: float, dual_step: float) -> None:
        self._primal_step, self._dual_step = primal_step, dual_step
        self._u = np.zeros(2 * len(setup.fleet))
        self._price = np.zeros(setup.feeder.n_buses)  # the upper limit's multiplier less the lower one's

    def run(self, problem: Problem, iterations: int | None) -> Floats:
        """Iterate a number of times, or to convergence."""
        o, u, price = problem.objective, np.clip(self._u, problem.lower, problem.upper), self._price
        movable = (problem.upper > problem.lower).astype(float)
        step = self._primal_step / (problem.cost + o.gamma * np.abs(problem.adjoint(problem.rise(movable))))
        v = problem.idle + problem.rise(u)
        elasticity = problem.elasticity()
        for _ in range(iterations or _MOST_ITERATIONS):
            engaged = (price != 0) | (v > o.v_max_pu) | (v < o.v_min_pu)
            before = u, price
            if engaged.any():
                rate = self._dual_step / (
                    abs(problem.rise(step * movable * problem.adjoint(1.0 * engaged))) + elasticity
                )
                relaxed = v - elasticity * price
                above, below = price + rate * (relaxed - o.v_max_pu), price + rate * (relaxed - o.v_min_pu)
                price = np.maximum(above, 0) + np.minimum(below, 0)
            gradient = problem.cost * (u - problem.target) + problem.adjoint(o.gamma * (v - o.v_nom_pu) + price)
            u = np.clip(u - step * gradient, problem.lower, problem.upper)
            v = problem.idle + problem.rise(u)
            if iterations is None and max(abs(u - before[0]).max(initial=0), abs(price - before[1]).max()) < _CONVERGED:
                break
        self._u, self._price = u, price
        return u


class _Sampling:
    """What the two sampled controllers share."""

    def __init__(
        self, setup: Setup, sample_s: float, primal_step: float, dual_step: float, belief: dict[str, Any]
    ) -> None:
        self.belief = GridBelief(setup, **belief)
        self._iteration = PrimalDualIteration(setup, primal_step, dual_step)
        self._steps_per_sample, self._steps = max(1, round(sample_s / setup.period_s)), 0

    def _phase(self, observation: Observation) -> int:
        """Take in the observation, and return the number of steps since the problem was last due to be sampled."""
        self.belief.update(observation)
        self._steps += 1
        return (self._steps - 1) % self._steps_per_sample


class PrimalDualController(_Sampling):
    """The paper's reference [12]: no prediction.

    By default it samples the problem every second, converges, and holds the result. With `iterations`, it makes that
    many at every step, as online feedback optimisation does.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        iterations: int | None = None,
        sample_s: float | None = None,
        primal_step: float = 1.0,
        dual_step: float = 1.5,
        **belief: Any,
    ) -> None:
        super().__init__(setup, sample_s or (setup.period_s if iterations else 1.0), primal_step, dual_step, belief)
        self._iterations = iterations

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        if self._phase(observation) == 0:
            self._u = self._iteration.run(self.belief.problem(observation.now), self._iterations)
        return halves(self._u)


class DiscretePCController(_Sampling):
    """The paper's reference [19]: at each sample it corrects its last prediction, and predicts the next optimum.

    Its forecast reaches one sample ahead. In between, the setpoints move along the straight line to the prediction.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        iterations: int | None = None,
        sample_s: float = 1.0,
        primal_step: float = 1.0,
        dual_step: float = 1.5,
        **belief: Any,
    ) -> None:
        super().__init__(setup, sample_s, primal_step, dual_step, belief)
        self._iterations = iterations

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        phase = self._phase(observation)
        if phase == 0:
            self._corrected = self._iteration.run(self.belief.problem(observation.now), self._iterations)
            self._predicted = self._iteration.run(self.belief.problem(observation.ahead), self._iterations)
        return halves(self._corrected + (phase + 1) / self._steps_per_sample * (self._predicted - self._corrected))

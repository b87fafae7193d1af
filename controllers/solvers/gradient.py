"""The paper's two baselines, which iterate a projected primal-dual gradient method on the OPF problem."""

import numpy as np

from controllers import parameters
from controllers.opf.constraints import Constraints, LimitKind, compliance_of_weakest_bus
from controllers.opf.problem import Problem
from controllers.solvers.solution import Solution
from grid_models.arrays import Flags, Floats


class _AbsoluteSensitivities:
    """Products with |D|, which bound those with D. Where D's entries share their sign, D itself serves."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        sizes = problem.model.sizes(problem.bus)
        self._sizes = None if sizes is None else problem.by_setpoints(sizes)

    def rise(self, u: Floats) -> Floats:
        return self._problem.rise(u) if self._sizes is None else self._sizes @ u

    def adjoint(self, weights: Floats) -> Floats:
        return self._problem.adjoint(weights) if self._sizes is None else weights @ self._sizes


class GradientIteration:
    """Projected gradient descent on u, and ascent on the constraints' multipliers. Each call resumes from the last.

    Step sizes are set for each variable from the row sums of its curvature: the largest that are safe by
    Gershgorin's theorem, whatever the feeder and base. `primal_step` and `dual_step` multiply them.

    A disc's multiplier is a pair, one on each of its quantities, whose length is bounded by the price.
    """

    def __init__(self, n_units: int, primal_step: float, dual_step: float) -> None:
        self._primal_step = primal_step
        self._dual_step = dual_step
        self.u = np.zeros(2 * n_units)
        self._unbounded = self.u  # the last step's result before it was put within the bounds
        self.converged = False
        self._pairs: Floats | None = None  # the multipliers on the first and second quantity of limits and ceilings

    def run(self, problem: Problem, iterations: int | None) -> Floats:
        """Iterate a number of times, or with None to convergence, and return u."""
        objective = problem.objective
        count = len(problem.cost)
        rows, places = problem.rows()
        weakest = compliance_of_weakest_bus(problem.model, problem.bus, problem.cost)  # on today's D, as the steps are
        rows.compliance = np.where(rows.kind <= LimitKind.UNDERVOLTAGE, weakest, rows.compliance)
        self._size = np.tile(problem.constraints.size, 2)
        kept = np.zeros((2, len(self._size))) if self._pairs is None else self._pairs
        pairs = kept[:, places]

        u = np.clip(self.u, problem.lower, problem.upper)
        values = problem.quantities(u)
        flatness = np.zeros(len(problem.idle))
        flatness[problem.model.outputs.voltages] = objective.gamma
        movable = (problem.upper > problem.lower).astype(float)
        bounding = _AbsoluteSensitivities(problem)
        step = self._primal_step / (problem.cost + np.abs(bounding.adjoint(flatness * bounding.rise(movable))))
        for _ in range(iterations or parameters.MOST_ITERATIONS):
            u_before = u
            pairs_before = pairs
            answering = self._answering(problem) if problem.tiered else movable
            pairs = self._ascend(rows, bounding, values, pairs, step * answering)
            prices = np.bincount(rows.first, pairs[0], len(values)) + np.bincount(rows.second, pairs[1], len(values))
            on_outputs = flatness * (values[count:] - objective.v_nom_pu) + prices[count:]
            gradient = problem.cost * (u - problem.target) + prices[:count] + problem.adjoint(on_outputs)
            self._unbounded = u - step * gradient
            u = np.clip(self._unbounded, problem.lower, problem.upper)
            values = problem.quantities(u)
            moved = max(abs(u - u_before).max(initial=0) / problem.unit, abs(pairs - pairs_before).max(initial=0))
            self.converged = iterations is None and moved < parameters.NEGLIGIBLE
            if self.converged:
                break
        self.u = u
        self._pairs = np.zeros(kept.shape)
        self._pairs[:, places] = pairs
        return u

    def multipliers(self) -> Floats:
        """Return each constraint's multiplier, with that of its ceiling."""
        assert self._pairs is not None
        return (np.hypot(*self._pairs) * self._size).reshape(2, -1).sum(axis=0)

    def _answering(self, problem: Problem) -> Floats:
        """Return the share of its step by which each setpoint can still answer a price.

        One that is nearly free lies far beyond its bound once a dearer one is in use. Counted in full, it would keep
        the multipliers' step a million times too short.
        """
        width = problem.upper - problem.lower
        beyond = abs(self._unbounded - np.clip(self._unbounded, problem.lower, problem.upper))
        return np.divide(width, width + beyond, np.zeros(len(width)), where=width > 0)

    def _ascend(
        self, rows: Constraints, bounding: _AbsoluteSensitivities, values: Floats, pairs: Floats, step: Floats
    ) -> Floats:
        """Take a step on the multipliers of the rows that are broken or priced. Their kinds share the safe step."""
        engaged = pairs.any(axis=0) | (rows.excess(values) > 0)
        kinds = np.unique(rows.kind[engaged])
        new_pairs = np.zeros(pairs.shape)
        for kind in kinds:
            of_kind: Flags = engaged & (rows.kind == kind)
            first = rows.first[of_kind]
            second = rows.second[of_kind]
            sign = rows.sign[of_kind]
            size = rows.size[of_kind]
            probe = np.zeros(len(values))
            probe[first] = probe[second] = 1.0
            du = step * (probe[: len(step)] + bounding.adjoint(probe[len(step) :]))
            response = abs(np.append(du, bounding.rise(du)))
            least = parameters.LEAST_DAMPING * rows.compliance[of_kind] * size**2
            rate = self._dual_step / (len(kinds) * np.maximum(response[first], response[second]) + least)

            wanted = np.array([values[first], values[second] * (sign == 0)]) + pairs[:, of_kind] * (1 / rate - least)
            length = np.hypot(*wanted)
            direction = np.where(sign == 0, wanted / np.maximum(length, parameters.ROUND_OFF), [sign, 0 * sign])
            beyond = (direction * wanted).sum(axis=0) - rows.bound[of_kind]
            new_pairs[:, of_kind] = direction * np.clip(rate * beyond, 0.0, rows.price[of_kind] / size)
        return new_pairs


class SampledSolver:
    """The paper's reference [12], with no prediction: it solves the present problem at each sample, and holds that.

    Args:
        iterations: how many to make at each sample; None to converge.
        steps_per_sample: the controller's steps from one sample to the next.
    """

    def __init__(self, iteration: GradientIteration, iterations: int | None, steps_per_sample: int) -> None:
        self._iteration = iteration
        self._iterations = iterations
        self._steps_per_sample = steps_per_sample
        self._steps = 0

    def solve(self, now: Problem, ahead: Problem) -> Solution:
        since_sample = self._steps % self._steps_per_sample
        self._steps += 1
        if since_sample == 0:
            self._sample(now, ahead)
        share = (since_sample + 1) / self._steps_per_sample
        return Solution(self._start + share * (self._end - self._start), self._iteration.converged)

    def _sample(self, now: Problem, ahead: Problem) -> None:
        self._start = self._end = self._iteration.run(now, self._iterations)

    def sent(self, u: Floats) -> None:
        self._iteration.u = u

    def multipliers(self) -> Floats:
        return self._iteration.multipliers()


class DiscretePCSolver(SampledSolver):
    """The paper's reference [19]: at each sample it corrects its last prediction, and predicts the next optimum.

    Its forecast reaches one sample ahead. In between, the setpoints move along the straight line to the prediction.
    """

    def _sample(self, now: Problem, ahead: Problem) -> None:
        self._start = self._iteration.run(now, self._iterations)
        self._end = self._iteration.run(ahead, self._iterations)

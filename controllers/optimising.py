"""The controllers that optimise. Each is the pipeline (pipeline.py) around one solver (solvers/).

All take `sensitivities`, `feedback`, `estimator`, `window`, `forgetting` and `memory_s`, as a scenario has them.
"""

import math
from typing import Any

from controllers.pipeline import Pipeline
from controllers.protocol import Observation, Setup, signed
from controllers.solvers.barrier import BarrierSolver, limits_it_cannot_keep
from controllers.solvers.gradient import DiscretePCSolver, GradientIteration, SampledSolver
from controllers.solvers.primal_dual import PrimalDualSolver
from controllers.solvers.schedule import Schedule
from grid_models.arrays import Floats

#: Each form's solver, with the defaults of the keys `s_min` and `c_max`.
_FORMS: dict[str, tuple[type[PrimalDualSolver | BarrierSolver], float, float]] = {
    "multiplier": (PrimalDualSolver, 0.0, 1e12),
    "barrier": (BarrierSolver, 1e-5, 1e8),
}


class OptimisingController:
    """What they share."""

    pipeline: Pipeline

    @property
    def at_rest(self) -> bool:
        """With `setup.settle`, whether the last answer is final for what was measured."""
        return self.pipeline.solution.converged

    @signed
    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        """Return each unit's P and Q setpoints [p.u.] for the next period."""
        return self.pipeline.step(observation)


class PCController(OptimisingController):
    """Tracks the optimal power flow by prediction and correction, with linear solves in O(n) on a radial feeder.

    At the paper's period of 20 ms a step is one solve. From a period of 0.2 s on, and in a settled run, further
    corrections follow until the step has converged.

    From Wu, Liu, Lu, Xie and Xie, "Non-iterative Optimization Algorithm for Active Distribution Grids Considering
    Uncertainty of Feeder Parameters".

    Args:
        form: `multiplier`, or `barrier` for equation (8), which fails when a voltage limit binds on AC physics.
        alpha: the correction's rate [1/s]; a step removes the share 1 − e^(−α·τ) of the residual.
        s0, s_rate, s_min: the slack s(t) = s0·e^(−s_rate·t) [p.u.], and its floor.
        c0, c_rate, c_max: the barrier parameter c(t) = c0·e^(c_rate·t), and its cap.
        belief: `sensitivities`, `feedback`, `estimator`, `window`, `forgetting` and `memory_s`, as in a scenario.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        form: str = "multiplier",
        alpha: float = 100.0,
        s0: float = 2.0,
        s_rate: float = 10.0,
        s_min: float | None = None,
        c0: float = 1.0,
        c_rate: float = 10.0,
        c_max: float | None = None,
        **belief: Any,
    ) -> None:
        if form not in _FORMS:
            raise ValueError(f"form must be multiplier or barrier, not {form!r}")
        if form == "barrier" and (refused := limits_it_cannot_keep(setup)):
            raise ValueError(f"form {form} cannot keep {', '.join(refused)}; use the multiplier form")
        solver, floor, cap = _FORMS[form]
        schedule = Schedule(s0, s_rate, floor if s_min is None else s_min, c0, c_rate, cap if c_max is None else c_max)
        gain = 1 - math.exp(-alpha * setup.period_s)
        self.pipeline = Pipeline(setup, solver(schedule, gain, setup.period_s, settles=setup.settle), **belief)

    step = OptimisingController.step  # named here too, as a part of the public interface


class ExactController(OptimisingController):
    """Solves the forecast problem with a quadratic programming solver at every step."""

    def __init__(self, setup: Setup, **estimation: Any) -> None:
        from controllers.solvers.qp import ExactSolver  # its libraries are slow to load

        self.pipeline = Pipeline(setup, ExactSolver(), **estimation)


class PrimalDualController(OptimisingController):
    """The paper's reference [12]: a primal-dual gradient method, with no prediction.

    By default it samples the problem every second, converges, and holds the result. With `iterations`, it makes that
    many at every step, as online feedback optimisation does. In a settled run it converges at every step.
    """

    _solver = SampledSolver

    def __init__(
        self,
        setup: Setup,
        *,
        iterations: int | None = None,
        sample_s: float | None = None,
        primal_step: float = 1.0,
        dual_step: float = 1.5,
        **estimation: Any,
    ) -> None:
        iteration = GradientIteration(len(setup.fleet), primal_step, dual_step)
        if setup.settle:
            solver = self._solver(iteration, None, 1)
        else:
            at_every_step = iterations and self._solver is SampledSolver
            sample_s = sample_s or (setup.period_s if at_every_step else 1.0)
            solver = self._solver(iteration, iterations, max(1, round(sample_s / setup.period_s)))
        self.pipeline = Pipeline(setup, solver, **estimation)


class DiscretePCController(PrimalDualController):
    """The paper's reference [19]: the same method, which at each sample also predicts the next sample's optimum."""

    _solver = DiscretePCSolver

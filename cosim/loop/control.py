"""This module is the controller's side of the loop, which is steps 6 and 7 of a tick in docs/architecture.md.

`ControllerHost` builds the scenario's controller, calls it and checks what it returns. `ControllerLogger` adds the
controller's internal state to each answer, for the recording.
"""

import copy
import logging
import math
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from controllers import Observation, Setup
from controllers.explanation import is_held_back, limit_states
from controllers.pipeline import Pipeline
from cosim.errors import RunError
from cosim.loop.messages import Decision, LimitReport, Telemetry
from cosim.scenario import plugins
from cosim.scenario.controller_schema import BUILT_IN, ControllerSettings
from grid_models.arrays import Floats

#: The least time between two reports on the limits [s]. One costs about as much as a step, and at the paper's period
#: of 20 ms this keeps that to a tenth. In a settled run, each row has a report.
_LIMIT_REPORT_EVERY_S = 0.2
#: The report with no entry.
_NO_LIMITS = LimitReport(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, bool))


class ControllerAnswer(NamedTuple):
    """A controller answers with each unit's P and Q setpoints [p.u.]. The wall time that it took goes with them."""

    p: Floats
    q: Floats
    step_time_s: float


class ControllerLogger:
    """The logger reads a controller's internal state into each tick's `Decision`. It never steps the controller.

    Args:
        setup: what the controller was told before the run.
        controller: the controller to read, if there is one in this process.
        at_rest: what to assume of a controller that has no attribute `at_rest`.
    """

    def __init__(self, setup: Setup, controller: object = None, at_rest: bool | None = None) -> None:
        self._settles = setup.settle
        self._reads_all = setup.reads_all
        self._aims_inside = setup.aims_inside
        self._held_back_s = -math.inf  # when a limit last held the controller back
        self._steps_per_report = 1 if self._settles else max(1, round(_LIMIT_REPORT_EVERY_S / setup.period_s))
        self._steps = 0
        self._tick = -1
        self._solves_in_tick = 0
        self.watch(controller, at_rest)

    def watch(self, controller: object, at_rest: bool | None) -> None:
        """Read this controller from now on. Until its first decision, its line impedances count as the rated ones."""
        self.controller = controller
        self._at_rest = at_rest
        pipeline = getattr(controller, "pipeline", None)
        self._pipeline = pipeline if isinstance(pipeline, Pipeline) else None
        self._estimate = self._pipeline.network if self._pipeline else None
        self._has_reported = False
        self._r_scale = self._x_scale = np.ones_like(self._estimate.scales.x) if self._estimate else None

    def decision(self, tick: int, telemetry: Telemetry, answer: ControllerAnswer | None) -> Decision:
        """Return a tick's setpoints together with the controller's state, but without its `limit_report`.

        Args:
            tick: the number of the tick.
            telemetry: what had reached the controller by then.
            answer: what it returned. It is None between its steps, when the last setpoints hold.
        """
        estimate = self._estimate
        took_s = 0.0
        if answer:
            self._p, self._q, took_s = answer
        decision = Decision(self._p, self._q, took_s, scale=self._x_scale, r_scale=self._r_scale)
        self._note_scales()
        decision.sent = answer is not None and (self._pipeline is None or self._pipeline.is_ready)
        if telemetry.measurement:
            decision.sample_time_s = telemetry.measurement.time_s
        if estimate and estimate.point is not None and estimate.is_current(telemetry.closed, telemetry.taps):
            decision.point = estimate.point
        if tick != self._tick:
            self._tick = tick
            self._solves_in_tick = 0
        pipeline = self._pipeline
        if pipeline:
            self._solves_in_tick += pipeline.solution.solves if answer else 0
            decision.solves = self._solves_in_tick
            if answer and self._aims_inside and is_held_back(pipeline):
                self._held_back_s = pipeline.network.trip.now_s
            trip = pipeline.network.trip
            memory_s = 0.0 if self._settles else trip.usual_s
            decision.at_limit = trip.now_s - self._held_back_s <= memory_s
            decision.weights = pipeline.fairness.weights if pipeline.fairness else None
        if not self._reads_all:
            decision.believed = self._believed(telemetry)
        at_rest = getattr(self.controller, "at_rest", self._at_rest) if self._settles else None
        if at_rest is not None:
            decision.at_rest = bool(at_rest)
        return decision

    def limit_report(self) -> LimitReport | None:
        """Return a report on the step that the controller has just made, or None if the last one is to stand.

        It is costly, so a loop that knows which rounds will be recorded asks only after those.
        """
        self._steps += 1
        pipeline = self._pipeline
        if pipeline is None or pipeline.problem is None or len(pipeline.setup.fleet) == 0:
            return _NO_LIMITS
        if self._has_reported and self._steps % self._steps_per_report:
            return None
        self._has_reported = True
        states = limit_states(pipeline) if pipeline.problem.ceiling is not None or is_held_back(pipeline) else None
        if states is None:
            return _NO_LIMITS
        named = (states.curtailment_share > 0) | states.given_up
        return LimitReport(
            kind=states.kind[named],
            element=states.element[named],
            curtailment_share=states.curtailment_share[named],
            given_up_by=np.where(states.given_up, states.excess, 0.0)[named],
            immovable=states.immovable[named],
        )

    def _note_scales(self) -> None:
        """Keep the estimated impedances for the next decision, which records those from before its own sample."""
        estimate = self._estimate
        self._r_scale = estimate.scales.r.copy() if estimate else None
        self._x_scale = estimate.scales.x.copy() if estimate else None

    def _believed(self, telemetry: Telemetry) -> Floats | None:
        """Return the voltages [p.u.] as the controller knows them: its estimate, or else what its voltmeters read."""
        if self._estimate is not None:
            return self._estimate.voltage
        return None if telemetry.measurement is None else telemetry.measurement.voltage


class ControllerHost:
    """The host builds a controller, calls it and checks its answers. It knows only what a real controller would.

    Args:
        setup: what the controller is told before the run.
        settings: the scenario's section `controller`.
        step_s: the length of a tick.
        given: the controller's class, if the scenario holds that and not just its name.
    """

    def __init__(self, setup: Setup, settings: ControllerSettings, step_s: float, given: type | None = None) -> None:
        self._kind = settings.type
        self._file = plugins.code_file(settings.type, given)
        self._own = settings.type in BUILT_IN
        self._count = len(setup.fleet)
        self._step_s = step_s
        try:
            told = setup if self._own else copy.deepcopy(setup)
            controller_class = given or plugins.controller_class(settings.type)
            self.settings = settings.for_class(controller_class)
            notice = settings.keys_lost_on(controller_class)
            if notice:  # only in a server; a scenario has dropped them
                logging.getLogger(__name__).warning(notice)
            self._controller = controller_class(told, **self.settings.arguments())
        except (Exception, SystemExit) as error:
            raise self._failure("failed to start", error) from error
        self.logger = ControllerLogger(setup, self._controller, at_rest=True if self._own else None)

    def answer(self, tick: int, observation: Observation) -> ControllerAnswer:
        """Call the controller with a tick's observation, and return its setpoints.

        Raises:
            RunError: if the controller raises, or returns anything but a finite P and Q for each unit.
        """
        if not self._own:  # a user's code cannot then change what the recorder stores
            observation = copy.deepcopy(observation)
        try:
            began = perf_counter()
            returned = self._controller.step(observation)
            took_s = perf_counter() - began
        except (Exception, SystemExit) as error:
            raise self._failure(f"raised at {self._when(tick)}", error) from error
        return ControllerAnswer(*self._checked(returned, tick), took_s)

    def _checked(self, answer: Any, tick: int) -> tuple[Floats, Floats]:
        if self._own and math.isfinite(answer[0].dot(answer[1])):  # the quick way, for arrays that we know
            return answer
        flaw = flaw_in_setpoints(answer, self._count)
        if flaw:
            raise RunError(
                f"controller {plugins.short_name(self._kind)} returned {flaw} at {self._when(tick)}; "
                f"step must return (p, q), each {self._count} finite numbers"
            )
        p, q = np.array(answer, dtype=float)
        return p, q

    def _when(self, tick: int) -> str:
        return f"tick {tick} ({tick * self._step_s:g} s)"

    def _failure(self, what: str, error: BaseException) -> RunError:
        cause = plugins.describe(error, self._file)
        return RunError(f"controller {plugins.short_name(self._kind)} {what}: {cause}")


def flaw_in_setpoints(answer: Any, count: int) -> str | None:
    """Return, in words, what keeps `answer` from being a (p, q) for `count` units; or None if nothing does."""
    try:
        setpoints = np.array(answer)
    except (TypeError, ValueError):
        return "arrays of unequal length"
    if setpoints.dtype.kind not in "fiu":
        return "something other than real numbers"
    if setpoints.shape != (2, count):
        return f"the shape {setpoints.shape}"
    return None if np.isfinite(setpoints).all() else "NaN or infinity"

"""This module provides `Simulation`, a run in which the user's own loop is the controller.

It wraps the loop's `Core` and a `Recording`. It checks the caller's setpoints, hands out copies so that the caller
cannot change what is recorded, and finishes the archive however the run ends.
"""

import copy
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from time import perf_counter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from controllers import Controller, Observation, Setup
from cosim.errors import InputError, RunError
from cosim.files.arguments import as_flag, as_path, as_seed
from cosim.loop.control import ControllerLogger, flaw_in_setpoints
from cosim.loop.core import Core
from cosim.loop.recording import Recording
from cosim.result import Result, ResultInMemory
from cosim.scenario import plugins
from cosim.scenario.controller_schema import BUILT_IN, base_of
from cosim.scenario.load import Scenario, as_scenario, reseeded
from cosim.stepping.truth import Truth, truth_of
from grid_models.arrays import Floats

#: The `controller.type` of each built-in controller, by its `module:Class`.
_TYPE_BY_CLASS = {kind.path: name for name, kind in BUILT_IN.items()}
#: The least computing time that a step is recorded with [s]. In an archive, 0 marks a tick between two steps.
_SHORTEST_STEP_TIME_S = 1e-9


class Simulation:
    """A `Simulation` is a run whose controller is the caller. Call `reset`, and then `step` until it is `done`.

    Args:
        scenario: anything that `run` takes. Its `controller` keys give the control period and the forecast.
        output: where to keep the archive of the last run. Without it, no file is written.
        force: replace a file that was there before.
    """

    def __init__(
        self,
        scenario: Scenario | Mapping[str, Any] | str | Path,
        output: str | Path | None = None,
        *,
        force: bool = False,
    ) -> None:
        self._output = None if output is None else as_path("output", output, "the archive's path")
        self._force = as_flag("force", force)
        self._given_scenario = as_scenario(scenario)
        self._scenario = self._given_scenario  # with the seed of the present run
        self._core: Core | None = None
        self._recording: Recording | None = None  # None unless a run is under way
        self._result: Result | None = None
        self._archive: Path | io.BytesIO = io.BytesIO()  # in a file, or in memory

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def setup(self) -> Setup:
        """Return the rated feeder, the DERs and the objective, from which a controller is built. It is a copy."""
        return copy.deepcopy(self._scenario.setup)

    @property
    def done(self) -> bool:
        """Return whether the run has reached its end, or failed."""
        return self._core is not None and self._recording is None

    @property
    def truth(self) -> Truth:
        """Return the feeder's true state at the last observation's tick, or at the last tick once the run is done."""
        core = self._started()
        time = self._scenario.settings.time
        return truth_of(core.truth, min(core.tick, time.ticks - 1) * time.step_s, self._scenario.grid.true)

    @property
    def result(self) -> Result:
        """Return the archive of a run that is done, with its `summary()` and `plot()`.

        A notebook shows it as the verdict.
        """
        if not self.done:
            raise InputError("the run is not done; step it to its end, or close it")
        if self._result is None:
            self._result = Result(self._archive) if isinstance(self._archive, Path) else ResultInMemory(self._archive)
        return self._result

    @property
    def verdict(self) -> str:
        """Return the verdict on a run that is done, as `cosim run --details` prints it."""
        from cosim.report.verdict import verdict

        words = verdict(self.result.figures())
        return "\n".join([words.limits, *(f"{heading}: {text}" for heading, text in words.details.items())])

    def controller(self) -> Controller:
        """Return a new controller of the scenario's `controller.type`, built with the scenario's keys.

        A controller remembers its run, so take a new one for each `reset`.
        """
        settings = self._scenario.settings.controller
        if settings.kind.on_bus:
            raise InputError("controller.type: sunspec stands for a Modbus client, so there is no controller to build")
        controller_class = self._scenario.given.controller_class or plugins.controller_class(settings.type)
        arguments = settings.for_class(controller_class).arguments()
        return controller_class(self.setup, **arguments)

    def reset(self, seed: int | None = None) -> Observation:
        """Begin a run, and return its first observation. A run that is under way is dropped, with its archive.

        Args:
            seed: takes the place of the scenario's `seed`.
        """
        scenario = self._given_scenario
        if seed is not None:
            scenario = reseeded(scenario, as_seed("seed", seed))
        if self._recording:
            self._finish()
            if isinstance(self._archive, Path):
                self._archive.unlink()
        self._scenario = scenario
        self._core = None
        self._result = None
        self._archive = self._output or io.BytesIO()
        self._recording = Recording(scenario, self._archive, force=self._force)
        self._logger = ControllerLogger(scenario.setup)
        self._core = Core(scenario, self._recording, self._logger)
        return self._observe_after(self._core.start)

    def step(self, p: ArrayLike, q: ArrayLike) -> Observation:
        """Send setpoints, run to the controller's next step, and return the observation there.

        That is one control period later. With `time.settle` it is one iteration towards the row's equilibrium.

        Args:
            p: each DER's active power [p.u.], with generation positive.
            q: each DER's reactive power [p.u.].

        Raises:
            RunError: if the run fails, as when the power flow has no solution. It is then done.
        """
        core = self._started()
        n_units = len(self._scenario.fleet)
        if self.done:
            raise InputError("the run is done; reset begins another")
        mistake = flaw_in_setpoints((p, q), n_units)
        if mistake:
            raise InputError(f"step takes p and q, each {n_units} finite numbers, and was given {mistake}")
        step_time_s = max(perf_counter() - self._handed_out_at, _SHORTEST_STEP_TIME_S)
        setpoints = np.array([p, q], dtype=float)
        self._follow_built_in_controller(setpoints[0])
        return self._observe_after(lambda: core.advance(setpoints[0], setpoints[1], step_time_s))

    def close(self) -> None:
        """End a run that is under way. Its archive has the rows so far."""
        if self._recording:
            self._finish()

    def _follow_built_in_controller(self, p: Floats) -> None:
        """If a built-in controller gave these setpoints, record its estimates too, as `cosim run` would.

        Such a controller signs the observation that it answers. If the caller has changed the answer, it is theirs.
        """
        signature = self._observation.answered
        built_in = signature.controller() if signature and np.array_equal(signature.p, p) else None
        if built_in is not self._logger.controller:
            self._logger.watch(built_in, at_rest=True if built_in else None)

    def _started(self) -> Core:
        """Return the core of the present run."""
        if self._core is None:
            raise InputError("call reset first")
        return self._core

    def _observe_after(self, move: Callable[[], None]) -> Observation:
        """Start or advance the core by calling `move`, finish the archive if the run ends, and observe."""
        core = self._started()
        try:
            move()
        except RunError as error:
            self._finish(str(error))
            error.archive = self._archive if isinstance(self._archive, Path) else None
            raise
        if core.done:
            self._finish()
        self._observation = copy.deepcopy(core.observation)  # the caller cannot then change what is recorded
        self._handed_out_at = perf_counter()
        return self._observation

    def _finish(self, failure: str | None = None) -> None:
        """Close the archive of the run that is under way. `failure` is the message of the error that ended it."""
        recording = self._recording
        assert recording is not None
        self._recording = None
        controller_class = type(self._logger.controller)
        class_path = f"{controller_class.__module__}:{controller_class.__name__}"
        name = _TYPE_BY_CLASS.get(class_path, "own loop")
        base = base_of(controller_class) if class_path not in _TYPE_BY_CLASS else None
        recording.finish(failure, controller=name, controller_base=base or "")
        if self._output:
            self._archive = recording.path
            self._force |= self._archive == self._output  # a later run may replace what this one wrote

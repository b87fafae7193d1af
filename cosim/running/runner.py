"""This module provides `run`, which runs a scenario and returns its archive.

There are three loops, which step the same parts: a mosaik world (`world.py`); the core alone, which is quicker and
serves the studies and settled runs with local settings; and the Modbus server (`cosim.fieldbus`). This module puts the
same things around each. It opens the recording, paces the ticks in real time if asked, lets Ctrl-C act between two
ticks, and finishes the archive whatever ends the run.
"""

import asyncio
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from cosim.errors import InputError, Interrupted, RunError
from cosim.files.arguments import argument_error, as_flag, as_path
from cosim.loop.core import step_through
from cosim.loop.recording import Recording
from cosim.result import Result
from cosim.running.world import simulate
from cosim.scenario.load import Scenario, as_scenario


def run(
    scenario: Scenario | Mapping[str, Any] | str | Path,
    output: str | Path | None = None,
    *,
    force: bool = False,
    real_time: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Run a scenario, and return its archive.

    Args:
        scenario: from `load_scenario`, or anything that it takes: a map, a path or a bundled name.
        output: the archive's path; by default a new name under `results/`.
        force: replace an existing file, once the run has finished.
        real_time: pace the ticks by the wall clock.
        progress: called after each tick with the number done.

    Raises:
        InputError: for a mistake in the scenario or the arguments, before anything runs.
        RunError: if the run fails. Its `archive` is the path of the rows up to then.
        Interrupted: after Ctrl-C or SIGTERM, with an `archive` likewise.
    """
    hint = "; overrides go to load_scenario" if isinstance(output, Mapping | list) else ""
    path = None if output is None else as_path("output", output, "the archive's path", hint)
    force = as_flag("force", force)
    real_time = as_flag("real_time", real_time)
    if not (callable(progress) or progress is None or progress is False):
        raise argument_error("progress", "a function that takes the number of ticks done", progress)
    loaded = as_scenario(scenario)
    return _run(loop_for(loaded), loaded, path, force=force, real_time=real_time, progress=progress)


def loop_for(scenario: Scenario) -> Callable[[Scenario, Recording], None]:
    """Return the loop in which `run` steps a scenario.

    That is a mosaik world, unless there is nothing to couple: in a settled run with no control or with a local setting,
    the rounds of a row take place within the inverters.
    """
    controller = scenario.settings.controller
    is_local = not controller.kind.is_central and not controller.connect
    return step_through if scenario.settings.time.settle and is_local else simulate


def run_directly(scenario: Scenario, output: Path) -> Result:
    """Run a scenario for a study. It gives the same archive as `run` does, sooner.

    It uses mosaik only if the controller is in another process.

    Args:
        scenario: the one to run.
        output: the archive's path, at which no file may be yet.
    """
    if scenario.settings.controller.kind.on_bus:
        raise InputError("controller.type: sunspec runs in real time with your Modbus client, so a study cannot use it")
    return _run(simulate if scenario.settings.controller.connect else step_through, scenario, output)


def _run(
    loop: Callable[[Scenario, Recording], None],
    scenario: Scenario,
    path: Path | None,
    *,
    force: bool = False,
    real_time: bool = False,
    progress: Callable[[int], None] | None = None,
) -> Result:
    """Call `loop` with a new recording, and finish that however the loop ends. The other arguments are `run`'s."""
    on_bus = scenario.settings.controller.kind.on_bus
    attributes: dict[str, Any] = {}  # for the archive; the pacer and the Modbus loop fill them in
    pacer = _RealTimePacer(scenario.settings.time.step_s, attributes) if real_time or on_bus else None
    with _deferred_signals() as stop:
        recording = Recording(scenario, path, force=force)

        def after_tick(ticks: int) -> None:
            if progress:
                progress(ticks)
            if pacer:
                pacer.wait(ticks, stop)
            if stop.is_set() and ticks < scenario.settings.time.ticks:
                raise _StopRequested

        recording.after_tick = after_tick
        if on_bus:
            from cosim.fieldbus.adapter import serve_sunspec  # it needs an extra

            loop = partial(serve_sunspec, attributes=attributes, stopped=stop.is_set)
        try:
            _outside_event_loop(lambda: loop(scenario, recording))
        except BaseException as error:
            stopped = isinstance(error, _StopRequested | KeyboardInterrupt)
            recording.finish(None if stopped else str(error) or type(error).__name__, **attributes)
            outcome = _error_for_caller(error, stopped, recording.ticks * scenario.settings.time.step_s)
            outcome.archive = recording.path
            if outcome is error:
                raise
            raise outcome from error
        recording.finish(None, **attributes)
    return Result(recording.path)


class _StopRequested(Exception):
    """The user has asked to stop. Raising this ends the loop between two ticks."""


def _error_for_caller(error: BaseException, stopped: bool, time_s: float) -> RunError | Interrupted:
    """Return what `run` raises for an error that ended the loop `time_s` seconds into the run."""
    if stopped:
        return Interrupted(f"interrupted at {time_s:g} s")
    return error if isinstance(error, RunError) else RunError(f"at {time_s:g} s: {type(error).__name__}: {error}")


@contextlib.contextmanager
def _deferred_signals() -> Iterator[threading.Event]:
    """Within the `with` block, let Ctrl-C and SIGTERM only set an event, so that no write is cut short.

    A second signal acts at once. Python handles signals on the main thread alone, so on any other this does nothing.
    """
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    on_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM) if on_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _outside_event_loop(work: Callable[[], None]) -> None:
    """Call `work`, on another thread if this one has an event loop running, as in a notebook. mosaik needs its own."""
    if not _in_event_loop():
        return work()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class _RealTimePacer:
    """The pacer holds each tick back until the wall clock reaches it, and counts those that end late.

    Args:
        step_s: the length of a tick [s].
        attributes: the archive's, in which it keeps `missed_deadlines` and `worst_lateness_s`.
    """

    def __init__(self, step_s: float, attributes: dict[str, Any]) -> None:
        self._step_s = step_s
        self._attributes = attributes
        attributes.update(missed_deadlines=0, worst_lateness_s=0.0)

    def wait(self, ticks: int, stop: threading.Event) -> None:
        """Return when the time of `ticks` ticks has passed, or sooner if `stop` is set."""
        if (
            ticks == 1
        ):  # the clock starts after the first tick, whose check of the fast solver is far slower than a tick
            self._started_at = time.perf_counter() - self._step_s
            return
        late_s = time.perf_counter() - self._started_at - ticks * self._step_s
        if late_s > 0:
            self._attributes["missed_deadlines"] += 1
            self._attributes["worst_lateness_s"] = max(self._attributes["worst_lateness_s"], late_s)
        else:
            stop.wait(-late_s)

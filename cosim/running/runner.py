"""Running a scenario: pacing, signals, and an archive whatever happens."""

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
from cosim.files.arguments import as_flag, as_path, wrong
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

    Raises `InputError` before anything runs, and `RunError` or `Interrupted` later. Their `archive` has the rows.
    """
    hint = "; overrides go to load_scenario" if isinstance(output, Mapping | list) else ""
    path = None if output is None else as_path("output", output, "the archive's path", hint)
    force, real_time = as_flag("force", force), as_flag("real_time", real_time)
    if not (callable(progress) or progress is None or progress is False):
        raise wrong("progress", "a function that takes the number of ticks done", progress)
    return _run(simulate, as_scenario(scenario), path, force=force, real_time=real_time, progress=progress)


def run_directly(scenario: Scenario, output: Path) -> Result:
    """The same archive as from `run`, sooner. Only a controller in another process needs mosaik."""
    if scenario.settings.controller.kind.on_bus:
        raise InputError("controller.type: sunspec runs in real time, with your client, and so not in a study")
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
    on_bus, attributes = scenario.settings.controller.kind.on_bus, dict[str, Any]()
    pacer = _Pacer(scenario.settings.time.step_s, attributes) if real_time or on_bus else None
    with _deferred_signals() as stop:
        recording = Recording(scenario, path, force=force)

        def after_tick(ticks: int) -> None:
            if progress:
                progress(ticks)
            if pacer:
                pacer.wait(ticks, stop)
            if stop.is_set() and ticks < scenario.settings.time.ticks:
                raise _Stop

        recording.after_tick = after_tick
        if on_bus:
            from cosim.fieldbus.adapter import serve_sunspec  # it needs an extra

            loop = partial(serve_sunspec, attributes=attributes, stopped=stop.is_set)
        try:
            _outside_event_loop(lambda: loop(scenario, recording))
        except BaseException as error:
            stopped = isinstance(error, _Stop | KeyboardInterrupt)
            recording.finish(None if stopped else str(error) or type(error).__name__, **attributes)
            outcome = _outcome(error, stopped, recording.ticks * scenario.settings.time.step_s)
            outcome.archive = recording.path
            if outcome is error:
                raise
            raise outcome from error
        recording.finish(None, **attributes)
    return Result(recording.path)


class _Stop(Exception):
    """Ends the loop between two ticks."""


def _outcome(error: BaseException, stopped: bool, time_s: float) -> RunError | Interrupted:
    if stopped:
        return Interrupted(f"interrupted at {time_s:g} s")
    return error if isinstance(error, RunError) else RunError(f"at {time_s:g} s: {type(error).__name__}: {error}")


@contextlib.contextmanager
def _deferred_signals() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that no write is cut short. A second one acts at once."""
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
    """mosaik runs an event loop of its own, which needs another thread where one is running, as in a notebook."""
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


class _Pacer:
    """Holds each tick until its time is up, and counts in `attributes` those that were not done by then."""

    def __init__(self, step_s: float, attributes: dict[str, Any]) -> None:
        self._step_s, self._attributes = step_s, attributes
        attributes.update(missed_deadlines=0, worst_lateness_s=0.0)

    def wait(self, ticks: int, stop: threading.Event) -> None:
        if ticks == 1:  # the clock starts after the first tick, whose audit takes longer than any other work
            self._origin = time.perf_counter() - ticks * self._step_s
            return
        late_s = time.perf_counter() - self._origin - ticks * self._step_s
        if late_s > 0:
            self._attributes["missed_deadlines"] += 1
            self._attributes["worst_lateness_s"] = max(self._attributes["worst_lateness_s"], late_s)
        else:
            stop.wait(-late_s)

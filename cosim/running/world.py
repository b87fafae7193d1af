"""This module runs one scenario in a mosaik world of its own, as `cosim run` does.

Most of the module is for when that goes wrong. It turns the failure of a controller in another process into a plain
message, gives up on one that is silent, and shuts the world down in whatever state it was left.
"""

import asyncio
import contextlib
from typing import Any

import mosaik
from mosaik_api_v3.connection import RemoteException

from cosim.errors import RunError
from cosim.loop.recording import Recording
from cosim.scenario.load import Scenario
from cosim.simulators import SIM_CONFIG, add_loop
from cosim.simulators.mosaik_internals import is_simulator_task, simulator_tasks, stop_simulators

#: How often the watchdog looks for progress [s]. It is the accuracy of `controller.timeout_s`.
_POLL_S = 0.25
#: How long the simulators get to stop [s]. Only a controller whose process has frozen needs more.
_STOP_TIMEOUT_S = 1.0


def new_world(sim_config: dict[str, Any], step_s: float, loop: asyncio.AbstractEventLoop | None = None) -> mosaik.World:
    """Return a world that prints nothing.

    Args:
        sim_config: mosaik's configuration of the simulators.
        step_s: the world's time resolution [s].
        loop: the event loop to run on, by default a new one.
    """
    return mosaik.World(
        sim_config,
        time_resolution=step_s,
        skip_greetings=True,
        configure_logging=False,
        cache=False,
        asyncio_loop=loop,
    )


def simulate(scenario: Scenario, recording: Recording) -> None:
    """Run a scenario to its end, or raise the error that ended it.

    Args:
        scenario: the one to run.
        recording: takes each tick. The caller finishes it.
    """
    settings = scenario.settings
    address = settings.controller.connect
    sim_config = SIM_CONFIG | ({"cosim.Controller": {"connect": address}} if address else {})
    loop = asyncio.new_event_loop()
    world = new_world(sim_config, settings.time.step_s, loop)
    loop.set_exception_handler(lambda loop, context: None)  # the first failure is raised here; the rest follow from it
    watchdog = _Watchdog(loop, recording, settings.controller.timeout_s) if address else None
    try:
        add_loop(world, scenario, recording)
        world.run(settings.time.ticks, print_progress=False, shutdown=False)
        if recording.ticks < settings.time.ticks:  # mosaik can swallow what ended the run
            raise _swallowed_error(world)
    except (Exception, asyncio.CancelledError) as error:
        if watchdog is None or not _is_remote_failure(error):
            raise
        what_happened = _describe_remote_failure(error, watchdog, recording.ticks)
        raise RunError(f"the controller at {address} {what_happened}") from error
    finally:
        _shut_down(world, loop)


class _Watchdog:
    """The watchdog cancels the world's tasks when a controller in another process is silent for `timeout_s` seconds.

    It counts its own polls, and not the wall clock. A slow power flow blocks the polls too, and so does not count.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, recording: Recording, timeout_s: float) -> None:
        self._loop = loop
        self._recording = recording
        self._messages_sent = 0
        self._waited_s = 0.0
        self.timeout_s = timeout_s
        self.fired = False
        loop.call_later(_POLL_S, self._poll)

    def _poll(self) -> None:
        if self._recording.messages_sent == self._messages_sent:
            self._waited_s += _POLL_S
        else:
            self._waited_s = 0.0
        self._messages_sent = self._recording.messages_sent
        self.fired = self._waited_s >= self.timeout_s
        if self.fired:
            for task in asyncio.all_tasks(self._loop):
                task.cancel()
        else:
            self._loop.call_later(_POLL_S, self._poll)


def _swallowed_error(world: mosaik.World) -> BaseException:
    """Return the error of a simulator that failed. If none did, mosaik has caught a Ctrl-C."""
    for task in simulator_tasks(world):
        error = task.exception() if task.done() else None
        if error:
            return error
    return KeyboardInterrupt()


def _is_remote_failure(error: BaseException) -> bool:
    """Return whether an error comes from the controller's process or the connection to it, and not from the plant."""
    connection = ConnectionError | asyncio.IncompleteReadError | asyncio.CancelledError | RemoteException | SystemExit
    return isinstance(error, connection) or type(error).__module__.startswith("mosaik")


def _describe_remote_failure(error: BaseException, watchdog: _Watchdog, tick: int) -> str:
    """Return the end of a sentence that begins "the controller at HOST:PORT"."""
    if isinstance(error, RemoteException):
        return f"failed: {error.remote_msg}"
    if watchdog.fired:
        return f"gave no answer for {watchdog.timeout_s:g} s at tick {tick}; if it is slow, raise controller.timeout_s"
    if "connect to" in str(error):
        return "cannot be reached; start it with cosim serve"
    return f"closed the connection at tick {tick}"


def _shut_down(world: mosaik.World, loop: asyncio.AbstractEventLoop) -> None:
    """Stop the simulators, and leave no task behind, whatever state a failure left them in."""

    async def stop() -> None:
        for task in asyncio.all_tasks():
            if is_simulator_task(task):
                task.cancel()
        with contextlib.suppress(Exception, asyncio.CancelledError):
            await asyncio.wait_for(stop_simulators(world), _STOP_TIMEOUT_S)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    loop.run_until_complete(stop())
    loop.close()

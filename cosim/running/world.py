"""One scenario in a mosaik world of its own."""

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

_POLL_S = 0.25


def new_world(sim_config: dict[str, Any], step_s: float, loop: asyncio.AbstractEventLoop | None = None) -> mosaik.World:
    """A quiet world in which one time step is one tick."""
    return mosaik.World(
        sim_config,
        time_resolution=step_s,
        skip_greetings=True,
        configure_logging=False,
        cache=False,
        asyncio_loop=loop,
    )


def simulate(scenario: Scenario, recording: Recording) -> None:
    """Run the loop to its end, or raise what ended it."""
    settings, loop = scenario.settings, asyncio.new_event_loop()
    address = settings.controller.connect
    world = new_world(
        SIM_CONFIG | ({"cosim.Controller": {"connect": address}} if address else {}), settings.time.step_s, loop
    )
    loop.set_exception_handler(lambda loop, context: None)  # the first failure is raised here; the rest follow from it
    watchdog = _Watchdog(loop, recording, settings.controller.timeout_s) if address else None
    try:
        add_loop(world, scenario, recording)
        world.run(settings.time.ticks, print_progress=False, shutdown=False)
        if recording.ticks < settings.time.ticks:  # mosaik can swallow what ended the run
            raise _swallowed(world)
    except (Exception, asyncio.CancelledError) as error:
        if watchdog is None or not _is_the_peers(error):
            raise
        raise RunError(f"the controller at {address} {_what_happened(error, watchdog, recording.ticks)}") from error
    finally:
        _shut_down(world, loop)


class _Watchdog:
    """Cancels the world's tasks when the loop has sat waiting for a peer too long. Our own slow steps do not count."""

    def __init__(self, loop: asyncio.AbstractEventLoop, recording: Recording, timeout_s: float) -> None:
        self._loop, self._recording, self.timeout_s = loop, recording, timeout_s
        self._sent, self._waited_s, self.fired = 0, 0.0, False
        loop.call_later(_POLL_S, self._poll)

    def _poll(self) -> None:
        self._waited_s = self._waited_s + _POLL_S if self._recording.messages_sent == self._sent else 0.0
        self._sent = self._recording.messages_sent
        self.fired = self._waited_s >= self.timeout_s
        if self.fired:
            for task in asyncio.all_tasks(self._loop):
                task.cancel()
        else:
            self._loop.call_later(_POLL_S, self._poll)


def _swallowed(world: mosaik.World) -> BaseException:
    tasks = simulator_tasks(world)
    return next((error for task in tasks if task.done() and (error := task.exception())), KeyboardInterrupt())


def _is_the_peers(error: BaseException) -> bool:
    connection = ConnectionError | asyncio.IncompleteReadError | asyncio.CancelledError | RemoteException | SystemExit
    return isinstance(error, connection) or type(error).__module__.startswith("mosaik")


def _what_happened(error: BaseException, watchdog: _Watchdog, tick: int) -> str:
    if isinstance(error, RemoteException):
        return f"failed: {error.remote_msg}"
    if watchdog.fired:
        return f"gave no answer for {watchdog.timeout_s:g} s at tick {tick}: dead, or over controller.timeout_s"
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
            await asyncio.wait_for(stop_simulators(world), 1.0)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    loop.run_until_complete(stop())
    loop.close()

"""This module holds every use of mosaik's private attributes, in one place.

mosaik has no public way to stop a world that has failed, or to run many iterations at one time step. setup.cfg pins its
minor version for that reason, and this module's test fails when another version changes what is used here.
"""

import asyncio
import sys

import mosaik
from mosaik_api_v3.connection import Channel


def simulator_tasks(world: mosaik.World) -> list[asyncio.Task[None]]:
    """Return the asyncio task that steps each simulator of a world that has been run."""
    return [runner.task for runner in world._async_world._get_sim_runners().values()]


def is_simulator_task(task: asyncio.Task[object]) -> bool:
    """Return whether a task steps a simulator. Unlike `simulator_tasks`, it works if the world failed before it ran."""
    return task.get_name().startswith("Runner")


async def stop_simulators(world: mosaik.World) -> None:
    """Do what `World.shutdown` does, as a coroutine that can be timed out. The world counts as shut down even then."""
    try:
        await world._async_world.shutdown()
    finally:
        world._async_world._shutdown_performed = True


def allow_long_loops(world: mosaik.World) -> None:
    """Lift mosaik's limit on iterations at one time step. With `time.settle`, the plant has a limit of its own."""
    world._async_world.max_loop_iterations = sys.maxsize


def forget_cancelled_waits(world: mosaik.World) -> None:
    """Drop the waits for a later time that triggered simulators leave behind.

    mosaik looks through them all at every step, which makes a run's time grow with the square of its length.
    """
    for runner in world._async_world._get_sim_runners().values():
        waits = runner.progress._futures
        waits[:] = [(trigger, future) for trigger, future in waits if not future.cancelled()]


def receiver_task(channel: Channel) -> asyncio.Task[None]:
    """Return the task that reads a channel. It ends when the peer disconnects or sends an invalid message."""
    return channel._receiver_task

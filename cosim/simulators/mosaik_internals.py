"""All that we use of mosaik's private parts. Its test fails when a release of mosaik changes them."""

import asyncio
import sys

import mosaik
from mosaik_api_v3.connection import Channel


def simulator_tasks(world: mosaik.World) -> list[asyncio.Task[None]]:
    """The task that steps each simulator of a world that has been run."""
    return [runner.task for runner in world._async_world._get_sim_runners().values()]


def is_simulator_task(task: asyncio.Task[object]) -> bool:
    """Unlike `simulator_tasks`, this also serves a world that failed before it ran."""
    return task.get_name().startswith("Runner")


async def stop_simulators(world: mosaik.World) -> None:
    """`World.shutdown` as a coroutine, which can be given a time limit. The world counts as shut down even so."""
    try:
        await world._async_world.shutdown()
    finally:
        world._async_world._shutdown_performed = True


def allow_long_loops(world: mosaik.World) -> None:
    """Lift the limit on rounds at one time. The grid ends each row's rounds itself."""
    world._async_world.max_loop_iterations = sys.maxsize


def forget_cancelled_waits(world: mosaik.World) -> None:
    """Drop the waits for a later time that triggered simulators leave behind.

    mosaik looks through them all at every step, which makes a run's time grow with the square of its length.
    """
    for runner in world._async_world._get_sim_runners().values():
        waits = runner.progress._futures
        waits[:] = [(trigger, future) for trigger, future in waits if not future.cancelled()]


def receiver_task(channel: Channel) -> asyncio.Task[None]:
    """The task that reads a channel. It ends when the peer is gone or sends nonsense."""
    return channel._receiver_task

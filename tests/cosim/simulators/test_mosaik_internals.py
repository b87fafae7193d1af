"""When one of these fails, mosaik has changed a private part, and cosim/simulators/mosaik_internals.py must follow."""

import asyncio
import socket

import mosaik_api_v3
import pytest
from mosaik.progress import Progress
from mosaik_api_v3.connection import Channel

from cosim.running.world import new_world
from cosim.simulators import mosaik_internals


def test_a_worlds_tasks_are_found_and_its_simulators_stopped_once(monkeypatch):
    tasks, stops = [], []

    class Clock(mosaik_api_v3.Simulator):
        def __init__(self):
            super().__init__({"type": "time-based", "models": {}})

        def create(self, num, model):
            return []

        def step(self, time, inputs, max_advance):
            tasks.append(asyncio.current_task())
            return time + 1

        def get_data(self, outputs):
            return {}

        def finalize(self):
            stops.append(self)

    monkeypatch.setattr(mosaik_api_v3, "Clock", Clock, raising=False)
    loop = asyncio.new_event_loop()
    world = new_world({"clock": {"python": "mosaik_api_v3:Clock"}}, 1.0, loop)
    world.start("clock")
    world.run(1, print_progress=False, shutdown=False)
    assert mosaik_internals.simulator_tasks(world) == tasks
    assert mosaik_internals.is_simulator_task(tasks[0])
    loop.run_until_complete(mosaik_internals.stop_simulators(world))
    assert len(stops) == 1
    world.shutdown()
    assert len(stops) == 1
    loop.close()


@pytest.mark.parametrize("last_words", [b"", b"\0\0\0\3bad"])
def test_a_channels_receiver_ends_with_its_peer(last_words):
    async def converse():
        ours, theirs = socket.socketpair()
        channel = Channel(*await asyncio.open_connection(sock=ours))
        receiver = mosaik_internals.receiver_task(channel)
        await asyncio.sleep(0)
        assert not receiver.done()
        with theirs:
            theirs.sendall(last_words)
        await asyncio.wait_for(asyncio.gather(receiver, return_exceptions=True), 30)
        await channel.close()

    asyncio.run(converse())


def test_waits_do_not_pile_up_in_a_settled_run(run, monkeypatch):
    waits, advance = [], Progress.set
    monkeypatch.setattr(Progress, "set", lambda self, time: (waits.append(len(self._futures)), advance(self, time)))
    result = run("normal", 1800, {"time.settle": True, "time.step_s": 60})
    assert result.array("grid/rounds").sum() > 60
    assert max(waits) < 10

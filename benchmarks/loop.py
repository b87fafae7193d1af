"""The co-simulation loop, against plain pandapower and against mosaik's own floor."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import cosim
from benchmarks.harness import Finding, interleave
from cosim.running.world import new_world
from cosim.simulators.base import TickSimulator, model_description
from cosim.simulators.wiring import connect
from cosim.topics.wording import seconds

_ATTRIBUTES = ["weather", "outlook", "telemetry", "decision", "state"]
_TICKS = 3000


class Idle(TickSimulator):
    """Does nothing, and sends nothing but None."""

    def __init__(self) -> None:
        super().__init__({"Idle": model_description([], _ATTRIBUTES)})
        self.set_clock(1.0, 1.0)

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        return [{"eid": "idle", "type": model}]

    def tick(self, tick: int, inputs: Any) -> None:
        pass

    def get_data(self, outputs: Any) -> Any:
        return {"idle": dict.fromkeys(outputs["idle"])}


def empty_tick() -> float:
    world = new_world({"Idle": {"python": "benchmarks.loop:Idle"}}, 1.0)
    connect(world, *(world.start("Idle").Idle() for _ in range(4)))
    began = perf_counter()
    world.run(_TICKS, print_progress=False)
    return (perf_counter() - began) / _TICKS


def _tick(overrides: dict[str, Any]) -> float:
    with (
        tempfile.TemporaryDirectory() as scratch,
        cosim.run(cosim.load_scenario("pv_outage", overrides), Path(scratch) / "run.h5") as result,
    ):
        return result.attrs["loop_time_s"] / result.rows


def measure() -> Iterator[Finding]:
    plain = partial(_tick, {"plant.solver": "pandapower", "time.duration_s": 2})
    plain()  # pandapower compiles its kernels in the first run
    times = interleave({"fast": partial(_tick, {}), "empty": empty_tick, "plain": plain}, 11)
    fast, empty, slow = (seconds(np.median(rounds)) for rounds in times.values())
    yield Finding(
        "a tick: times faster than with solver: pandapower",
        times["plain"] / times["fast"],
        f"{fast} against {slow}",
        at_least=30,
    )
    yield Finding(
        "a tick over that of an empty mosaik world",
        times["fast"] / times["empty"],
        f"{fast} against {empty}",
        at_most=1.6,
    )

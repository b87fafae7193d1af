"""This module starts the four simulators in a mosaik world, and connects them into the closed control loop.

    profiles ──► grid ──► controller ──► grid, at the next tick

mosaik derives the order of a tick from these connections. `cosim.running.world` calls `add_loop` for every `cosim run`,
and users call it in their own mosaik scripts.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.files.arguments import as_path
from cosim.loop.link import looks_ahead
from cosim.loop.messages import to_json
from cosim.loop.recording import Recording
from cosim.scenario.load import Scenario, as_scenario
from cosim.simulators.controller import controller_description
from cosim.simulators.mosaik_internals import allow_long_loops, forget_cancelled_waits

#: Entries for a world's `sim_config`.
SIM_CONFIG: dict[str, Any] = {
    "cosim.Profiles": {"python": "cosim.simulators:ProfileSimulator"},
    "cosim.Grid": {"python": "cosim.simulators:GridSimulator"},
    "cosim.Controller": {"python": "cosim.simulators:ControllerSimulator"},
    "cosim.Recorder": {"python": "cosim.simulators:RecorderSimulator"},
}


@dataclass(frozen=True)
class Loop:
    """`add_loop` returns these places at which users' own simulators can join the loop."""

    profiles: Any  #: mosaik's model factory of the profiles, which creates `Unit` and `Bus` entities
    grid: Any  #: that of the plant, likewise
    grid_entity: Any  #: the plant's `Grid` entity, which gives `loss_kw`


def add_loop(world: Any, scenario: Scenario | str | Path, output: str | Path | Recording | None = None) -> Loop:
    """Start and connect a scenario's simulators.

    Args:
        world: a `mosaik.World` whose configuration includes `SIM_CONFIG`.
        scenario: from `load_scenario`, or a path or a bundled name. Its step must be a multiple of the world's.
        output: the path of a new archive, or a recording that the caller finishes. Without it nothing is recorded.
    """
    if output is not None and not isinstance(output, Recording):
        output = as_path("output", output, "the archive's path")
    scenario = as_scenario(scenario)
    if scenario.settings.controller.kind.on_bus:
        raise InputError("controller.type: sunspec needs no mosaik world; run it with cosim.run")
    settles = scenario.settings.time.settle
    with world.group() if settles else contextlib.nullcontext():
        controller = world.start("cosim.Controller", **_controller_parameters(world, scenario)).Controller()
        grid = world.start("cosim.Grid", scenario=scenario)
    profiles = world.start("cosim.Profiles", scenario=scenario)
    recorder = None if output is None else world.start("cosim.Recorder", scenario=scenario, output=output).Recorder()
    loop = Loop(profiles, grid, grid.Grid())
    encoding = {"transform": _json_encoder(output)} if scenario.settings.controller.connect else {}
    entities = profiles.Profiles(), loop.grid_entity, controller, recorder
    if settles:
        connect_settling(world, *entities, **encoding)
    else:
        connect(world, *entities, outlook=looks_ahead(scenario.setup), **encoding)
    return loop


def _controller_parameters(world: Any, scenario: Scenario) -> dict[str, Any]:
    """Return the parameters that the controller's simulator is started with.

    They are plain data that can go to another process, unless the controller was given as a Python class.
    """
    if scenario.given.controller is None:
        return {"briefing": controller_description(scenario)}
    if "python" not in world.sim_config["cosim.Controller"]:
        raise InputError(
            "controller.type: a class cannot go to another process; put it in a file, and name FILE.py:CLASS"
        )
    return {"scenario": scenario}


def connect(
    world: Any, profiles: Any, grid: Any, controller: Any, recorder: Any, outlook: bool = True, **encoding: Any
) -> None:
    """Connect the entities of a run in time, in which a decision reaches the plant one tick later.

    Args:
        world: the one that has the entities.
        profiles: the entity that sends the exogenous inputs.
        grid: the plant's entity.
        controller: the controller's entity.
        recorder: the recorder's entity, or None.
        outlook: whether the controller gets the forecast.
        encoding: further arguments of `world.connect` for what goes to the controller, if that is in another process.
    """
    world.connect(profiles, grid, "weather")
    if outlook:
        world.connect(profiles, controller, "outlook", **encoding)
    world.connect(grid, controller, "telemetry", **encoding)
    world.connect(controller, grid, "decision", time_shifted=True, initial_data={"decision": 0})  # 0: none yet
    if recorder is not None:
        world.connect(grid, recorder, "state")
        world.connect(controller, recorder, "decision")


def connect_settling(world: Any, profiles: Any, grid: Any, controller: Any, recorder: Any, **encoding: Any) -> None:
    """Connect the entities of a quasi-static time series (`time.settle`), with the arguments of `connect`.

    A weak connection lets plant and controller iterate within one time step until they are at equilibrium. The recorder
    is outside their group, and so sees only the last iteration.
    """

    def tidy(decision: Any) -> Any:
        """Pass a decision on unchanged. It is the one place where mosaik calls us at every iteration."""
        forget_cancelled_waits(world)
        return decision

    allow_long_loops(world)
    world.connect(profiles, grid, "weather")
    world.connect(grid, controller, "telemetry", **encoding)
    world.connect(controller, grid, "decision", weak=True, transform=tidy)
    if recorder is not None:
        world.connect(grid, recorder, "state", ("last_decision", "decision"))


def _json_encoder(output: str | Path | Recording | None) -> Callable[[Any], Any]:
    """Return a function that turns a message into JSON, for a controller in another process.

    It counts the messages in the recording, so that the watchdog does not take a row of many iterations for silence.
    """

    def encode(message: Any) -> Any:
        if isinstance(output, Recording):
            output.messages_sent += 1
        return to_json(message)

    return encode

"""This module holds what the four simulators share: stepping once a tick, reading mosaik's inputs, and naming entities.

In mosaik's terms, a *simulator* offers *models*, whose instances are *entities* with *attributes*. At each step it gets
its inputs as `inputs[entity][attribute][sender]`.
"""

import math
from numbers import Real
from typing import Any

import mosaik_api_v3

from cosim.errors import InputError, RunError
from cosim.scenario.load import Scenario
from cosim.scenario.text.document import suggest


def model_description(params: list[str], attrs: list[str]) -> dict[str, Any]:
    """Return a model's entry in a simulator's metadata, from the names of its parameters and of its attributes."""
    return {"public": True, "params": params, "attrs": attrs}


def received(inputs: Any, entity: str, attribute: str) -> Any:
    """Return the message at an entity's attribute that has only one sender, or None if there is none at this step."""
    by_sender = inputs.get(entity, {}).get(attribute, {})
    return next(iter(by_sender.values()), None)


def received_sum(inputs: Any, entity: str, attribute: str) -> float | None:
    """Return the sum of the numbers that other components sent to an entity's attribute, or None if they sent none.

    Raises:
        RunError: if one of them is not a finite number.
    """
    values = [value for value in inputs.get(entity, {}).get(attribute, {}).values() if value is not None]
    if not all(isinstance(value, Real) and math.isfinite(value) for value in values):
        raise RunError(f"{entity}.{attribute} was sent {values}, and takes finite numbers only")
    return float(sum(values)) if values else None


def add_entity(scenario: Scenario, model: str, params: dict[str, Any], positions: dict[str, int]) -> str:
    """Find the DER or the bus that a user's script asks for, and return the ID of its entity.

    Args:
        scenario: has the DERs and the buses.
        model: `Unit` or `Bus`.
        params: the script's arguments, with the `name` of a DER or the number or name of a `bus`.
        positions: each entity's position in the scenario's arrays, by its ID. The new one is added.

    Raises:
        InputError: if the scenario has no such DER or bus.
    """
    if model == "Unit":
        wanted = params.get("name")
        names: list[Any] = list(scenario.fleet.name)
    else:
        wanted = params.get("bus")
        names = scenario.grid.true.labels
    known = {name: position for position, name in enumerate(names)}
    if wanted not in known:
        raise InputError(f"the scenario has no {model.lower()} {wanted}{suggest(str(wanted), map(str, known))}")
    entity = f"{model}-{wanted}"
    positions[entity] = known[wanted]
    return entity


class TickSimulator(mosaik_api_v3.Simulator):
    """A `TickSimulator` is a time-based mosaik simulator that steps once a tick, whatever the world's resolution.

    A subclass calls `set_clock` before its first step, and implements `tick`.

    Args:
        models: the description of each of its models, by name.
    """

    def __init__(self, models: dict[str, Any]) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": models})

    def set_clock(self, time_resolution: float, step_s: float) -> None:
        """Take the length of the world's time step and that of a tick [s], which must be a whole number of those."""
        self._steps_per_tick = round(step_s / time_resolution)
        if self._steps_per_tick < 1 or not math.isclose(self._steps_per_tick * time_resolution, step_s, rel_tol=1e-9):
            raise InputError(
                f"time.step_s ({step_s:g}) is not a multiple of the world's time_resolution ({time_resolution:g})"
            )

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        """Carry out the tick at the world's `time`, and return the world's time of the next. mosaik calls it."""
        self.tick(time // self._steps_per_tick, inputs)
        return time + self._steps_per_tick

    def tick(self, tick: int, inputs: Any) -> None:
        """Carry out one tick, given its number and mosaik's inputs."""
        raise NotImplementedError

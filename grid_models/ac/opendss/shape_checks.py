"""This module checks that a script's shapes have all their values and times, before they are sampled.

In a time mode the engine would crash on an incomplete shape, or return arbitrary values.
"""

from collections.abc import Iterator

import numpy as np

from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.snapshot import CircuitSnapshot
from grid_models.arrays import Floats
from grid_models.errors import FeederError

#: The property that holds a shape's values, by its class.
_VALUES = {"loadshape": "mult", "tshape": "temp", "priceshape": "price"}
#: The most intervals of a shape from hour 0 to the end of a run. The engine counts them in 32 bits.
_MOST_INTERVALS = 2**31 - 1


def check_shapes(engine: Engine, snapshot: CircuitSnapshot, mode: str, last_s: float) -> None:
    """Raise `FeederError` if a shape that the engine may read is incomplete.

    Parameters
    ----------
    engine, snapshot
        An engine that has loaded the script, and what was read of the same circuit.
    mode
        The time mode: yearly, daily or duty.
    last_s
        The latest time that will be solved [s].
    """
    for shape in dict.fromkeys(_followed(engine, snapshot, mode)):
        kind, _, name = shape.partition(".")
        defect = _defect(engine, kind, name, last_s) if name else None
        if defect:
            raise FeederError(f"{snapshot.script.place_of(shape)}: {shape} {defect}")


def _followed(engine: Engine, snapshot: CircuitSnapshot, mode: str) -> Iterator[str]:
    """Yield the shapes that a mode may read, as `class.name`. The name is empty where an element has none.

    A daily shape stands in where there is none for the mode.
    """
    for consumer in snapshot.consumers:
        if consumer.is_load:
            yield f"loadshape.{getattr(consumer.shapes, mode) or consumer.shapes.daily}"
    for element in [*(each.name for each in snapshot.consumers if not each.is_load), *snapshot.source_shapes]:
        engine.select(element)
        yield f"loadshape.{engine.value(mode) or engine.value('daily')}"
        if element.startswith("pvsystem."):
            yield f"tshape.{engine.value(f't{mode}') or engine.value('tdaily')}"
    for kind, option in (("loadshape", "defaultdaily"), ("loadshape", "defaultyearly"), ("priceshape", "pricecurve")):
        engine.run(f"get {option}")
        yield f"{kind}.{engine.context.Text.Result.strip()}"


def _defect(engine: Engine, kind: str, name: str, last_s: float) -> str | None:
    """Return what is wrong with a shape, as the rest of a sentence that begins with its name, or None."""

    def numbers(key: str) -> Floats:
        return np.array(engine.value_of(kind, name, key).strip("[] ").replace(",", " ").split(), dtype=float)

    count = numbers("npts").item()
    interval_s = numbers("sinterval").item()
    if kind == "loadshape" and count > 1:  # as text, a long one would take seconds
        engine.circuit.LoadShapes.Name = name
        values = engine.circuit.LoadShapes.Pmult
    else:
        values = numbers(_VALUES[kind])
    if len(values) != count:
        return f"needs a value for each of its points; give it {_VALUES[kind]}=[...]"
    if interval_s > 0:
        return "has too short an interval for a run this late" if last_s / interval_s > _MOST_INTERVALS else None
    hours = numbers("hour")
    if len(hours) != count or (np.diff(hours) <= 0).any() or (hours[-1:] <= 0).any():
        return "needs an interval, or an hour for each of its points, and hours that rise"
    return None

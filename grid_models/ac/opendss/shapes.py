"""A script's load shapes, as the feeder's own profiles.

An element follows its yearly shape, or else its daily or its duty one. As in the engine, a shape's first point is at
the end of its first interval, and the shape starts again after its last.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.consumers import Consumer, shape_of
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.survey import Element
from grid_models.ac.profiles import Follower, OwnProfiles, Span
from grid_models.arrays import Floats
from grid_models.errors import FeederError

_HOUR_S = 3600.0
_MARGIN = 3  # samples on each side of the run, which shape the curve within it
_MOST_VALUES = 2e8


class _Shape(NamedTuple):
    time_s: Floats
    p: Floats
    q: Floats | None
    actual: bool  #: whether it is in kW, and no multiple of an element's own power

    def times_in(self, span: Span) -> Floats:
        period_s, count = self.time_s[-1], len(self.time_s)
        first, last = (int(s // period_s) * count + int(np.searchsorted(self.time_s, s % period_s)) for s in span)
        if last - first > _MOST_VALUES:
            raise FeederError("the load shapes have too many points for a run this long")
        rounds, point = np.divmod(np.arange(first - _MARGIN, last + _MARGIN + 1), count)
        return rounds * period_s + self.time_s[point]

    def at(self, time_s: Floats, values: Floats) -> Floats:
        return np.interp(time_s, self.time_s, values, period=self.time_s[-1])


def read_shapes(engine: Engine, whole: Conversion, adopted: Collection[str], span: Span) -> OwnProfiles:
    """`whole` is the circuit before any generator was adopted."""
    followers = [each for each in whole.survey.consumers if each.shape and not each.name.startswith("storage.")]
    shapes = {name: _read(engine, name) for name in dict.fromkeys(each.shape for each in followers)}
    time_s = np.unique(np.concatenate([shape.times_in(span) for shape in shapes.values()]).round(6))
    if len(time_s) * len(shapes) > _MOST_VALUES:
        raise FeederError("the load shapes have too many points for a run this long")

    columns: dict[tuple[str, bool, float], int] = {}

    def column(consumer: Consumer, reactive: bool = False, factor: float = 1.0) -> int:
        key = consumer.shape, reactive and shapes[consumer.shape].q is not None, factor
        return columns.setdefault(key, len(columns))

    load_p, load_q, generation, units = [], [], [], {}
    for leg in (leg for leg in whole.consumer_legs if leg.consumer.shape in shapes):
        consumer, shape = leg.consumer, shapes[leg.consumer.shape]
        if consumer.is_load:
            to_p, to_q = _factors(consumer, shape)
            load_p.append(Follower(column(consumer, False, to_p), leg.bus, leg.kva.real))
            if consumer.model.model not in (6, 7):  # whose Q is fixed
                load_q.append(Follower(column(consumer, True, to_q), leg.bus, leg.kva.imag))
        elif consumer.name in adopted:
            units[consumer.name] = column(consumer, factor=_share_of_rating(engine, consumer, shape))
        elif not consumer.name.startswith("storage."):
            generation.append(
                Follower(column(consumer, factor=abs(_factors(consumer, shape)[0])), leg.bus, -leg.kva.real)
            )

    def values(name: str, reactive: bool, factor: float) -> Floats:
        shape = shapes[name]
        return factor * shape.at(time_s, shape.q if reactive and shape.q is not None else shape.p)

    curves = np.column_stack([values(*key) for key in columns])
    named = {name: place for (name, _, _), place in columns.items() if place in units.values()}
    notices = _notices(whole, adopted)
    notices += [f"{each.name} keeps its voltage, and follows no shape" for each in _shaped_sources(engine, whole)]
    return OwnProfiles(None, time_s - span.first_s, curves, named, load_p, load_q, generation, units, notices)


def _read(engine: Engine, name: str) -> _Shape:
    shapes = engine.circuit.LoadShapes
    shapes.Name = name
    p, q, count = shapes.Pmult, shapes.Qmult, shapes.Npts
    time_s = shapes.sInterval * np.arange(1, count + 1) if shapes.sInterval > 0 else _HOUR_S * shapes.TimeArray
    if count == 0 or len(p) != count or len(time_s) != count or time_s[-1] <= 0 or (np.diff(time_s) <= 0).any():
        raise FeederError(f"loadshape.{name} needs a value for each of its points, at times that rise")
    return _Shape(time_s, p, q if len(q) == count and (count > 1 or q.any()) else None, bool(shapes.UseActual))


def _factors(consumer: Consumer, shape: _Shape) -> tuple[float, float]:
    """What turns the shape's values into multiples of the element's P, and of its Q."""
    if not shape.actual:
        return 1.0, 1.0
    p, q = consumer.kva.real, consumer.kva.imag if shape.q is not None else consumer.kva.real
    if p == 0 or (q == 0 and shape.q is not None and shape.q.any()):
        raise FeederError(f"{consumer.name} follows loadshape.{consumer.shape} in kW, so its own power cannot be 0")
    return 1 / p, 1 / (q or 1.0)


def _share_of_rating(engine: Engine, generator: Consumer, shape: _Shape) -> float:
    engine.select(generator.name)
    if generator.name.startswith("pvsystem."):
        return engine.number("irradiance")
    return 1 / engine.number("kw") if shape.actual else 1.0


def _shaped_sources(engine: Engine, whole: Conversion) -> Iterator[Element]:
    for source in whole.survey.sources:
        engine.select(source.name)
        if shape_of(engine):
            yield source


def _notices(whole: Conversion, adopted: Collection[str]) -> list[str]:
    notices, kinds = [], defaultdict[int, set[tuple[object, ...]]](set)
    shapes = defaultdict[int, set[str]](set)
    for leg in whole.consumer_legs:
        if leg.consumer.name not in adopted and (leg.consumer.is_load or leg.consumer.shape):
            kinds[leg.bus].add((frozenset((leg.one, leg.other)), leg.consumer.model if leg.consumer.is_load else None))
            shapes[leg.bus].add(leg.consumer.shape)
    if mixed := [bus for bus in kinds if len(kinds[bus]) > 1 and len(shapes[bus]) > 1]:
        notices.append(
            f"at {len(mixed)} node(s), such as {whole.nodes.buses[mixed[0]].name}, elements of different models or "
            "connections follow different shapes; their sum is right, and is shared among the loads as at nominal power"
        )
    fixed = [each for each in whole.survey.consumers if each.shape and not each.is_load and each.name not in adopted]
    if batteries := sum(each.name.startswith("storage.") for each in fixed):
        notices.append(f"{batteries} storage element(s) keep the power of the base case, and follow no shape")
    if len(fixed) > batteries:
        notices.append(
            f"{len(fixed) - batteries} generator(s) give their P of the base case times their shape, and keep their Q"
        )
    return notices

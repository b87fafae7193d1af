"""`replay.clouds`: seeded clouds and load noise on data that are too coarse to have any. They keep the data's means."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cosim.profiles import stochastic
from cosim.scenario import seeds
from cosim.scenario.inputs.schedules import Quantity
from cosim.scenario.load import Scenario
from cosim.scenario.schema import StochasticProfile
from grid_models.arrays import Floats, Ints, Matrix

#: Data with a shorter step have their own clouds. Means are kept over the data's step, or over the longest span.
FINEST_STEP_S, LONGEST_SPAN_S = 10, 300

_MODEL = StochasticProfile()
_MEAN_LIGHT = 1 - _MODEL.cloud_cover * _MODEL.cloud_depth  # of a clear sky's
_TINY = 1e-12


class Ripple:
    """A process less its slow part: zero at both ends of each span, and on average over it.

    No call may start before the one before it.
    """

    def __init__(self, draw: Callable[[int], Matrix], span_s: int) -> None:
        self._draw, self._span_s, self._last = draw, span_s, draw(1)
        self._spans: dict[int, Matrix] = {}
        self._drawn = 0

    def on(self, level: Matrix, times: Floats, ceiling: float = np.inf) -> Matrix:
        """`level` times one plus the ripple, which is made smaller wherever it would pass zero or the ceiling."""
        numbers, rippled = (times // self._span_s).astype(int), level.copy()
        self._spans = {number: span for number, span in self._spans.items() if number >= numbers.min()}
        while self._drawn <= numbers.max():
            self._spans[self._drawn] = self._next_span()
            self._drawn += 1
        for number in np.unique(numbers).tolist():
            rows, span = numbers == number, self._spans[number]
            second, fraction = np.divmod(times[rows] - number * self._span_s, 1)
            before, after = span[second.astype(int)], span[second.astype(int) + 1]
            size = level[rows] / np.maximum(-span.min(axis=0), 1)
            room = np.maximum(ceiling - level[rows], 0) / np.maximum(span.max(axis=0), _TINY)
            rippled[rows] += np.minimum(size, room) * (before + fraction[:, None] * (after - before))
        return rippled

    def _next_span(self) -> Matrix:
        values = np.vstack([self._last, self._draw(self._span_s)])
        self._last, along = values[-1:], np.linspace(0, 1, self._span_s + 1)[:, None]
        values = values - (1 - along) * values[0] - along * values[-1]
        arch = along * (1 - along)
        return values - arch * values.sum(axis=0) / arch.sum()


class Detail:
    """The ripples of a scenario's PV units and loads. Wind, and generation that is no unit, get none."""

    def __init__(self, scenario: Scenario, *, of_loads: bool) -> None:
        seed, names = seeds.of_weather(scenario.settings.seed, scenario.settings.timing.from_s), scenario.fleet.name
        self._clouds, self._noise = list[tuple[Ints, Ripple]](), list[tuple[Ints, Ripple]]()
        for span_s, units in coarse_units(scenario).items():
            sun = stochastic.SolarModel(_MODEL, seed, [names[unit] for unit in units])
            self._clouds.append((units, Ripple(partial(_light, sun), span_s)))
        for span_s, buses in coarse_loads(scenario).items() if of_loads else ():
            load = stochastic.DemandModel(_MODEL, seed, "replay", len(buses))
            self._noise.append((buses, Ripple(partial(_demand, load), span_s)))

    def add_to(self, block: dict[Quantity, Matrix], times: Floats) -> None:
        for units, ripple in self._clouds:
            block["offered"][:, units] = ripple.on(block["offered"][:, units], times, ceiling=1.0)
        for buses, ripple in self._noise:
            factor = ripple.on(np.ones((len(times), len(buses))), times)
            block["load_p"][:, buses] *= factor
            block["load_q"][:, buses] *= factor


def _light(sun: stochastic.SolarModel, count: int) -> Matrix:
    """Draw `count` seconds of the light that the clouds let through at noon, over its mean."""
    return sun(np.full(count, (_MODEL.sunrise_h + _MODEL.sunset_h) / 2)) / _MEAN_LIGHT


def _demand(load: stochastic.DemandModel, count: int) -> Matrix:
    """Draw `count` seconds of each bus's load noise, as a share of its load."""
    return _MODEL.noise * load.noise(count)


def coarse_units(scenario: Scenario) -> dict[int, Ints]:
    """The PV units that follow coarse data, by the span over which their means are kept."""
    steps_s = _data_steps_s(scenario, "pv", "offered", len(scenario.fleet))
    return _by_span(steps_s * (np.array(scenario.fleet.type) == "pv"))


def coarse_loads(scenario: Scenario) -> dict[int, Ints]:
    return _by_span(_data_steps_s(scenario, "load", "load_p", scenario.grid.true.n_buses))


def _data_steps_s(scenario: Scenario, use: str, quantity: Quantity, width: int) -> Floats:
    """Of each unit or bus; zero for one that follows no data."""
    steps_s = np.zeros(width)
    for source in scenario.sources:
        if source.use == use and source.series is not None:
            steps_s[source.members] = _step_s(source.series.time_s)
    for schedule in scenario.schedules:
        places = [term.place for term in schedule.terms if term.quantity == quantity]
        steps_s[places] = np.maximum(steps_s[places], _step_s(schedule.time_s))
    return steps_s


def _step_s(time_s: Floats) -> float:
    """Not the median: a script's shapes are stairs, with a sample on each side of a step."""
    return float(np.quantile(np.diff(time_s), 0.75, method="higher"))


def _by_span(steps_s: Floats) -> dict[int, Ints]:
    spans_s = np.minimum(np.rint(steps_s), LONGEST_SPAN_S).astype(int)
    return {span: np.flatnonzero(spans_s == span) for span in np.unique(spans_s).tolist() if span >= FINEST_STEP_S}

"""This module models fast clouds and load noise for data that are too coarse to have any (`replay.clouds`).

Meter data have steps of 15 minutes or more, and interpolating them gives a smooth day that no controller finds hard.
When `cosim trial` replays a part of that day second by second, this module multiplies PV and load by seeded
fluctuations from the models of `stochastic.py`. The fluctuations average to zero, so the data keep their means.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cosim.profiles.stochastic import DemandModel, SolarModel
from cosim.scenario import seeds
from cosim.scenario.inputs.schedules import Quantity
from cosim.scenario.load import Scenario
from cosim.scenario.schema import StochasticProfile
from grid_models.arrays import Floats, Ints, Matrix

#: Data with a shorter step than this show the clouds' edges themselves, and get nothing added [s].
FINEST_STEP_S = 10
#: A mean is kept over each step of the data, or over this span if that is shorter [s]. It is the clouds' slow time
#: constant, so what is slower is left to the data.
LONGEST_SPAN_S = 300

#: The added clouds and noise are those of the default stochastic profile.
_DEFAULT_PROFILE = StochasticProfile()
#: The mean of the light that the default clouds let through, as a share of a clear sky's.
_MEAN_LIGHT = 1 - _DEFAULT_PROFILE.cloud_cover * _DEFAULT_PROFILE.cloud_depth
#: Keeps a span with no fluctuation from dividing by zero.
_LEAST_PEAK = 1e-12


class ZeroMeanFluctuation:
    """The fluctuation has no slow part: it is zero at both ends of each span of time, and on average over it.

    The spans are drawn in order, so no call may begin at an earlier time than the call before it.

    Args:
        draw: returns so many next seconds of the process, with a column for each site.
        span_s: the length of a span [s].
    """

    def __init__(self, draw: Callable[[int], Matrix], span_s: int) -> None:
        self._draw = draw
        self._span_s = span_s
        self._last_row = draw(1)
        self._spans: dict[int, Matrix] = {}  # by their numbers, with a row for each second and both ends
        self._spans_drawn = 0

    def applied_to(self, level: Matrix, times: Floats, ceiling: float = np.inf) -> Matrix:
        """Return level·(1 + fluctuation). Where that would pass 0 or the ceiling, the fluctuation is scaled down.

        Args:
            level: a smooth profile, with a row for each time and a column for each site.
            times: since the run's start [s].
            ceiling: the most that the result may be, in the unit of `level`.
        """
        span_numbers = (times // self._span_s).astype(int)
        self._keep_spans(span_numbers.min(), span_numbers.max())
        result = level.copy()
        for number in np.unique(span_numbers).tolist():
            rows = span_numbers == number
            span = self._spans[number]
            second, fraction = np.divmod(times[rows] - number * self._span_s, 1)
            before = span[second.astype(int)]
            after = span[second.astype(int) + 1]
            fluctuation = before + fraction[:, None] * (after - before)
            scale_to_zero = level[rows] / np.maximum(-span.min(axis=0), 1)
            scale_to_ceiling = np.maximum(ceiling - level[rows], 0) / np.maximum(span.max(axis=0), _LEAST_PEAK)
            result[rows] += np.minimum(scale_to_zero, scale_to_ceiling) * fluctuation
        return result

    def _keep_spans(self, first: int, last: int) -> None:
        """Drop the spans before the one numbered `first`, and draw them up to `last`."""
        self._spans = {number: span for number, span in self._spans.items() if number >= first}
        while self._spans_drawn <= last:
            self._spans[self._spans_drawn] = self._next_span()
            self._spans_drawn += 1

    def _next_span(self) -> Matrix:
        """Draw a span. Subtracting a straight line brings its ends to zero, and subtracting a parabola its mean."""
        values = np.vstack([self._last_row, self._draw(self._span_s)])
        self._last_row = values[-1:]
        position = np.linspace(0, 1, self._span_s + 1)[:, None]
        values = values - (1 - position) * values[0] - position * values[-1]
        parabola = position * (1 - position)
        return values - parabola * values.sum(axis=0) / parabola.sum()


class AddedVariability:
    """The variability puts fast clouds on a scenario's PV, and noise on its loads.

    Wind and uncontrolled generation get none.

    Args:
        scenario: gives the seed, and the data that each DER and load follows.
        of_loads: whether the loads fluctuate too. They do not in the estimate of them that a controller is given.
    """

    def __init__(self, scenario: Scenario, *, of_loads: bool) -> None:
        seed = seeds.of_weather(scenario.settings.seed, scenario.settings.timing.from_s)
        self._clouds: list[tuple[Ints, ZeroMeanFluctuation]] = []
        self._load_noise: list[tuple[Ints, ZeroMeanFluctuation]] = []
        for span_s, units in coarse_units(scenario).items():
            sun = SolarModel(_DEFAULT_PROFILE, seed, [scenario.fleet.name[unit] for unit in units])
            self._clouds.append((units, ZeroMeanFluctuation(partial(_draw_light, sun), span_s)))
        if of_loads:
            for span_s, buses in coarse_loads(scenario).items():
                demand = DemandModel(_DEFAULT_PROFILE, seed, "replay", len(buses))
                self._load_noise.append((buses, ZeroMeanFluctuation(partial(_draw_load_noise, demand), span_s)))

    def add_to(self, block: dict[Quantity, Matrix], times: Floats) -> None:
        """Add the fluctuations to a block of ticks, in place. A load keeps its power factor.

        Args:
            block: each quantity, with a row for each time: p.u. at each bus, or a share of each DER's rating.
            times: since the run's start [s].
        """
        for units, fluctuation in self._clouds:
            block["offered"][:, units] = fluctuation.applied_to(block["offered"][:, units], times, ceiling=1.0)
        for buses, fluctuation in self._load_noise:
            factor = fluctuation.applied_to(np.ones((len(times), len(buses))), times)
            block["load_p"][:, buses] *= factor
            block["load_q"][:, buses] *= factor


def _draw_light(sun: SolarModel, count: int) -> Matrix:
    """Draw `count` seconds of the light that the clouds let through at noon, over its mean."""
    noon_h = (_DEFAULT_PROFILE.sunrise_h + _DEFAULT_PROFILE.sunset_h) / 2
    return sun(np.full(count, noon_h)) / _MEAN_LIGHT


def _draw_load_noise(demand: DemandModel, count: int) -> Matrix:
    """Draw `count` seconds of each bus's load noise, as a share of its load."""
    return _DEFAULT_PROFILE.noise * demand.noise(count)


def coarse_units(scenario: Scenario) -> dict[int, Ints]:
    """Return the positions of the PV units that follow coarse data, by the span [s] over which their means are kept."""
    steps_s = _data_steps_s(scenario, "pv", "offered", len(scenario.fleet))
    is_pv = np.array(scenario.fleet.type) == "pv"
    return _grouped_by_span(steps_s * is_pv)


def coarse_loads(scenario: Scenario) -> dict[int, Ints]:
    """Return the positions of the buses whose loads follow coarse data, by the span [s] likewise."""
    return _grouped_by_span(_data_steps_s(scenario, "load", "load_p", scenario.grid.true.n_buses))


def _data_steps_s(scenario: Scenario, use: str, quantity: Quantity, count: int) -> Floats:
    """Return the time step [s] of the data that each of `count` DERs or buses follows, or 0 where it follows none."""
    steps_s = np.zeros(count)
    for source in scenario.sources:
        if source.use == use and source.series is not None:
            steps_s[source.members] = _typical_step_s(source.series.time_s)
    for schedule in scenario.schedules:
        places = [term.place for term in schedule.terms if term.quantity == quantity]
        steps_s[places] = np.maximum(steps_s[places], _typical_step_s(schedule.time_s))
    return steps_s


def _typical_step_s(time_s: Floats) -> float:
    """Return the upper quartile of a series' steps.

    The median would not do. An OpenDSS load shape is a staircase with a sample on each side of every riser, so half of
    its steps are next to nothing.
    """
    return float(np.quantile(np.diff(time_s), 0.75, method="higher"))


def _grouped_by_span(steps_s: Floats) -> dict[int, Ints]:
    spans_s = np.minimum(np.rint(steps_s), LONGEST_SPAN_S).astype(int)
    return {span: np.flatnonzero(spans_s == span) for span in np.unique(spans_s).tolist() if span >= FINEST_STEP_S}

"""This module finds the time of a long run's steepest ramp, and whether a replay can have the same clouds.

A long run only shows that the net power changed from one row to the next, which may be an hour later. A window of five
minutes has to be put on the moment of the change. And a replay usually draws new clouds, which would not have the ramp.
"""

import math
from dataclasses import replace

import numpy as np

from cosim.loop.weather import WeatherSource
from cosim.scenario.load import Scenario
from cosim.scenario.schema import StochasticProfile

#: The time between the samples in which the ramp is sought [s]. A cloud's edge passes in about this time.
_SAMPLE_S = 10.0
#: The most samples between two rows, so that rows a day apart take no longer than those an hour apart.
_MOST_SAMPLES = 360
#: To have the long run's clouds, a replay draws a random number for each unit and second before its window. This many
#: take about two seconds, and each replay of the window spends them.
_MOST_SKIPPED_DRAWS = 1e8
#: The uses of a profile that `replay.same_weather` keeps.
_WEATHER_USES = ("pv", "wind")


def units_with_invented_weather(scenario: Scenario) -> int:
    """Return the number of PV and wind units that follow a stochastic profile."""
    invented = [source for source in scenario.sources if isinstance(source.profile, StochasticProfile)]
    return sum(len(source.members) for source in invented if source.use in _WEATHER_USES)


def can_keep_weather(scenario: Scenario, time_s: float) -> bool:
    """Return whether a replay at a time [s] can draw the long run's sun and wind again in a moment."""
    return units_with_invented_weather(scenario) * time_s <= _MOST_SKIPPED_DRAWS


def steepest_moment_s(scenario: Scenario, from_s: float, to_s: float) -> float:
    """Return the time [s] between two rows at which the available power less the load changes fastest.

    Stochastic load is left out, since a replay draws its noise anew, and its daily shape has no steep part. With
    nothing else to go by, the result is the middle of the two times.
    """
    middle_s = (from_s + to_s) / 2
    if to_s - from_s <= _SAMPLE_S or not can_keep_weather(scenario, to_s):
        return middle_s
    step_s = scenario.settings.time.step_s
    samples_a_step = math.ceil(step_s / max(_SAMPLE_S, (to_s - from_s) / _MOST_SAMPLES))
    sample_s = step_s / samples_a_step
    weather = WeatherSource(_in_shorter_steps(scenario, samples_a_step))
    ticks = range(round(from_s / sample_s), round(to_s / sample_s) + 1)
    weather.skip_to(ticks[0])
    samples = [weather.at(tick)[0] for tick in ticks]
    generates = scenario.fleet.is_generator
    net_power = [sample.resource[generates].sum() - sample.net_load_p.sum() for sample in samples]
    change = abs(np.diff(net_power))
    return (ticks[int(change.argmax())] + 0.5) * sample_s if change.any() else middle_s


def _in_shorter_steps(scenario: Scenario, parts: int) -> Scenario:
    """Return the scenario with each step divided into some parts and no stochastic load, for its weather alone."""
    settings = scenario.settings
    time = settings.time.model_copy(update={"step_s": settings.time.step_s / parts})
    controller = settings.controller.model_copy(update={"forecast": "none"})
    states = {tick * parts: state for tick, state in scenario.timeline.states.items()}
    sources = [
        each
        for each in scenario.sources
        if each.use in _WEATHER_USES or not isinstance(each.profile, StochasticProfile)
    ]
    return replace(
        scenario,
        settings=settings.model_copy(update={"time": time, "controller": controller}),
        timeline=replace(scenario.timeline, states=states),
        sources=sources,
    )

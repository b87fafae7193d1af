"""A scenario's available power and load at each tick, and a little ahead of it."""

import numpy as np

from cosim.loop.messages import Weather
from cosim.profiles import stochastic
from cosim.profiles.trajectories import Measured, Streamed, Trajectory
from cosim.scenario.clock import Start
from cosim.scenario.load import Scenario
from cosim.scenario.schema import ConstantProfile, StochasticProfile
from cosim.scenario.sources import Source

_BLOCK_TICKS, _BLOCK_VALUES = 500, 200_000


class WeatherSource:
    """Evaluates the profiles a block of ticks at a time. Ticks must be asked for in order."""

    def __init__(self, scenario: Scenario, horizon_s: float) -> None:
        self._scenario, self._step_s = scenario, scenario.settings.time.step_s
        self._ahead_ticks = horizon_s / self._step_s
        self._trajectories = [
            (source, _trajectory(scenario, source)) for source in scenario.sources if len(source.members)
        ]
        width = (scenario.grid.true.n_buses + len(scenario.fleet)) * max(1.0, self._step_s)
        self._block_ticks = int(np.clip(_BLOCK_VALUES / width, 1, _BLOCK_TICKS))
        self._first = self._stop = 0

    def at(self, tick: int) -> tuple[Weather, Weather]:
        """The weather at a tick, and at the horizon after it. The second knows of no event that has yet to happen."""
        if tick >= self._stop:
            self._fill(tick)
        now, ahead = tick - self._first, tick + self._stop - 2 * self._first
        resource, p, q = self._block
        return Weather(resource[now], p[now], q[now]), Weather(resource[ahead], p[ahead], q[ahead])

    def _fill(self, first: int) -> None:
        """A block ends at the next event, so one load factor holds throughout it."""
        scenario, states = self._scenario, self._scenario.timeline.states
        self._first, self._stop = first, min([first + self._block_ticks, *(tick for tick in states if tick > first)])
        ticks = np.arange(first, self._stop)
        times = np.concatenate([ticks, ticks + self._ahead_ticks]) * self._step_s
        feeder, fleet = scenario.grid.true, scenario.fleet
        resource, load = np.zeros((len(times), len(fleet))), np.zeros((len(times), feeder.n_buses))
        for source, trajectory in self._trajectories:
            (load if source.use == "load" else resource)[:, source.members] = trajectory(times)
        load *= scenario.settings.grid.load_scale * states[max(tick for tick in states if tick <= first)].load_factor
        self._block = np.clip(resource, 0, 1) * fleet.rating, load * feeder.load_p, load * feeder.load_q


def _trajectory(scenario: Scenario, source: Source) -> Trajectory:
    profile, settings = source.profile, scenario.settings
    if isinstance(profile, ConstantProfile):
        return Measured(np.array([0.0, 1.0]), np.full(2, profile.value))
    if not isinstance(profile, StochasticProfile):
        assert source.series is not None
        return Measured(source.series.time_s, source.series.values)
    if source.use == "load":
        sampler = stochastic.load(profile, settings.seed, source.name, len(source.members))
    else:
        model = stochastic.sun if source.use == "pv" else stochastic.wind
        sampler = model(profile, settings.seed, [scenario.fleet.name[unit] for unit in source.members])
    return Streamed(sampler, Start.parse(settings.time.start).seconds)

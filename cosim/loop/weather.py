"""This module models the exogenous inputs: each unit's available power and each bus's load. This is step 1 of a tick.

`WeatherSource` evaluates a scenario's profiles, both at each tick and at the forecast's horizon after it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cosim.loop.messages import Weather
from cosim.profiles import stochastic
from cosim.profiles.interpolation import ProfileCurve, RememberedCurve, ScheduledPowers, SeriesCurve, SyntheticCurve
from cosim.profiles.variability import AddedVariability
from cosim.scenario import seeds
from cosim.scenario.clock import Start
from cosim.scenario.inputs.schedules import Quantity, generation_varies
from cosim.scenario.inputs.sources import LOAD_UNITS, ProfileUse
from cosim.scenario.load import Scenario
from cosim.scenario.schema import ConstantProfile, StochasticProfile
from cosim.scenario.terms.controller_setup import load_factors
from cosim.tables.spec import TableProfile
from grid_models.arrays import Floats, Matrix
from grid_models.reuse import is_reusing, reused

#: The most ticks for which the profiles are evaluated at once.
_BLOCK_TICKS = 500
#: The most values in such a block, which bounds the memory on a large feeder.
_BLOCK_VALUES = 200_000
#: From this step on [s], drawing a stochastic profile takes long enough for a study to remember its values.
_REMEMBERED_FROM_S = 10.0
#: A study remembers so many profiles: enough for sun, wind and load, as they are and as they were planned.
_MOST_PROFILES_KEPT = 6


class WeatherSource:
    """The source gives each tick's load and available power [p.u.]. It can skip ticks, but cannot go back.

    Args:
        scenario: the scenario whose profiles are evaluated, a block of ticks at a time.
        load_noise: whether variability that is added to the profiles reaches the loads too.
    """

    def __init__(self, scenario: Scenario, *, load_noise: bool = True) -> None:
        self._scenario = scenario
        self._step_s = scenario.settings.time.step_s
        controller = scenario.settings.controller
        horizon_s = controller.horizon_s(self._step_s) if controller.forecast == "lookahead" else 0.0
        self._ahead_ticks = horizon_s / self._step_s
        self._trajectories = [
            (source, _trajectory(scenario, source))
            for source in scenario.sources
            if len(source.members) and not isinstance(source.profile, TableProfile)
        ]
        self._scheduled = ScheduledPowers(scenario.schedules, scenario.grid.true.n_buses, len(scenario.fleet))
        self._generation_varies = generation_varies(scenario.schedules)
        drawn = sum(len(source.members) for source, curve in self._trajectories if _is_drawn(curve))
        width = max(scenario.grid.true.n_buses + len(scenario.fleet), drawn * self._step_s)  # noise comes each second
        self._block_ticks = int(np.clip(_BLOCK_VALUES / width, 1, _BLOCK_TICKS))
        self._first = self._stop = 0
        self._detail = AddedVariability(scenario, of_loads=load_noise) if scenario.settings.timing.clouds else None
        unmetered = scenario.settings.measurement.load_error
        self._stated = WeatherSource(_as_planned(scenario), load_noise=False) if unmetered else None
        self._factors = load_factors(scenario.settings, scenario.grid.true.n_buses)

    def at(self, tick: int) -> tuple[Weather, Weather]:
        """Return the inputs at a tick, and at the horizon after it. The second knows of no coming event."""
        while tick >= self._stop:
            self._fill(self._stop)
        now = tick - self._first
        ahead = tick + self._stop - 2 * self._first
        if self._stated is None:
            return self._row(now), self._row(ahead)
        stated, outlook = (
            replace(plan, load_p=plan.load_p / self._factors, load_q=plan.load_q / self._factors)
            for plan in self._stated.at(tick)
        )
        return replace(self._row(now), stated=stated), outlook

    def skip_to(self, tick: int) -> None:
        """Go on from a later tick, without evaluating the profiles at those before it."""
        self._first = self._stop = tick
        if self._stated:
            self._stated.skip_to(tick)

    def _row(self, row: int) -> Weather:
        weather = Weather(self._resource[row], self._block["load_p"][row], self._block["load_q"][row])
        if self._generation_varies:
            weather.surplus = self._block["surplus"][row]
            weather.surplus_q = self._block["surplus_q"][row]
        return weather

    def _fill(self, first: int) -> None:
        """Evaluate the block from tick `first` on. It ends at the next event, so one load factor holds throughout."""
        scenario = self._scenario
        states = self._scenario.timeline.states
        self._first = first
        self._stop = min([first + self._block_ticks, *(tick for tick in states if tick > first)])
        ticks = np.arange(first, self._stop)
        times = np.concatenate([ticks, ticks + self._ahead_ticks]) * self._step_s
        times = np.maximum(times - scenario.settings.timing.lead_in_s, 0)
        feeder = scenario.grid.true
        fleet = scenario.fleet
        resource = np.zeros((len(times), len(fleet)))
        load = np.zeros((len(times), feeder.n_buses))
        for source, trajectory in self._trajectories:
            filled = load if source.use == "load" else resource
            filled[:, source.members] = trajectory(times)
        factor = scenario.settings.grid.load_scale * states[max(tick for tick in states if tick <= first)].load_factor
        load *= factor
        self._block: dict[Quantity, Matrix] = {
            "offered": resource,
            "load_p": load * feeder.load_p,
            "load_q": load * feeder.load_q,
            "surplus": np.zeros_like(load),
            "surplus_q": np.zeros_like(load),
        }
        self._scheduled.add_to(self._block, times, factor)
        if self._detail:
            self._detail.add_to(self._block, times)
        self._resource = np.clip(resource, -1.0 * fleet.storage, 1) * np.where(resource < 0, fleet.charge, fleet.rating)


def _as_planned(scenario: Scenario) -> Scenario:
    """Return a scenario without what nobody could know of unmetered loads: their noise, and the events' load steps."""
    settings = scenario.settings
    timeline = scenario.timeline
    sources = [
        replace(source, profile=source.profile.model_copy(update={"noise": 0.0}))
        if isinstance(source.profile, StochasticProfile)
        else source
        for source in scenario.sources
    ]
    timeline = replace(timeline, states={0: replace(timeline.states[0], load_factor=1.0)})
    metered = settings.measurement.model_copy(update={"load_error": 0.0})
    return replace(
        scenario, settings=settings.model_copy(update={"measurement": metered}), sources=sources, timeline=timeline
    )


def _trajectory(scenario: Scenario, source: ProfileUse) -> ProfileCurve:
    """Return the curve over time of one use of a profile."""
    profile = source.profile
    settings = scenario.settings
    if isinstance(profile, ConstantProfile):
        return SeriesCurve(np.array([0.0, 1.0]), np.full(2, profile.value))
    if not isinstance(profile, StochasticProfile):
        assert source.series is not None
        return SeriesCurve(source.series.time_s, source.series.values)
    from_s = settings.timing.from_s
    skipped_s = from_s if settings.timing.same_weather and source.use in ("pv", "wind") else 0.0
    seed = settings.seed if skipped_s else seeds.of_weather(settings.seed, from_s)
    start_s = Start.parse(settings.time.start).seconds + (from_s - skipped_s)
    # A load's noise follows from its profile's name and its number of sites, and a generator's from its own name.
    name = f"{source.name}, {LOAD_UNITS}" if source.use == LOAD_UNITS else source.name
    is_load = source.use in ("load", LOAD_UNITS)
    sites = len(source.members) if is_load else tuple(scenario.fleet.name[unit] for unit in source.members)
    arguments = (source.use, profile, seed, name, sites, start_s, skipped_s)
    if not is_reusing() or settings.time.step_s < _REMEMBERED_FROM_S:
        return _synthetic_curve(*arguments)
    key = (source.use, profile.model_dump_json(), seed, name, sites, start_s, skipped_s)
    known = reused("weather", key, dict[float, Floats], most=_MOST_PROFILES_KEPT)
    return RememberedCurve(partial(_synthetic_curve, *arguments), known)


def _synthetic_curve(
    use: str,
    profile: StochasticProfile,
    seed: int,
    name: str,
    sites: int | tuple[str, ...],
    start_s: float,
    skipped_s: float,
) -> SyntheticCurve:
    """Return a stochastic profile's curve. `sites` is the number of loads, or the names of the generators."""
    if isinstance(sites, int):
        return SyntheticCurve(stochastic.DemandModel(profile, seed, name, sites), start_s)
    model = stochastic.SolarModel if use == "pv" else stochastic.WindModel
    return SyntheticCurve(model(profile, seed, sites), start_s, skipped_s)


def _is_drawn(curve: ProfileCurve) -> bool:
    return isinstance(curve, SyntheticCurve | RememberedCurve)

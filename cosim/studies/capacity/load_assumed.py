"""This module describes the load that a capacity study assumes, since less load leaves less room for PV."""

import math

import numpy as np

from cosim.loop.weather import WeatherSource
from cosim.scenario.load import Scenario
from cosim.scenario.schema import StochasticProfile
from cosim.studies.capacity.growth import Growth
from cosim.topics.wording import amount
from grid_models.reuse import reusing

#: Of a run with more rows than this, an evenly spaced sample is looked at.
_MOST_ROWS = 2000
#: Only the first week is looked at [s], since the weather of a year takes long to work out.
_WEEK_S = 7 * 86_400
#: The hours in which the units offer at least this share of their highest power are taken to decide a capacity.
_SUNNY_SHARE = 0.7


@reusing()
def load_assumed(scenario: Scenario, growth: Growth) -> str:
    """Return sentences on where the load comes from, its peak, and for PV how low it is while the units give most."""
    time = scenario.settings.time
    ticks = min(time.ticks, math.ceil(_WEEK_S / time.step_s))
    feeder = scenario.grid.true
    source = WeatherSource(scenario)
    rows = (source.at(tick)[0] for tick in range(0, ticks, math.ceil(ticks / _MOST_ROWS)))
    load, offered = np.array([(row.load_p.sum(), row.resource @ scenario.fleet.is_generator) for row in rows]).T
    if not load.any():
        return "The feeder has no load."
    lowest = load[offered >= _SUNNY_SHARE * offered.max()].min()
    nominal = feeder.load_p.sum()
    share = f", or {100 * lowest / nominal:.0f}% of the nominal load," if nominal > 0 else ""
    subject = "It" if ticks == time.ticks else "In the first week, it"
    if growth.of_load:
        peak = amount(load.max() * feeder.base_kw)
        return f"The load that is there already {_origin(scenario)}. {subject} peaks at {peak} kW."
    if np.allclose(load, lowest):
        return (
            f"The load {_origin(scenario)}. {subject} stays at {amount(lowest * feeder.base_kw)} kW{share} all the "
            "time. A real feeder has less load at noon than at its peak, and then hosts less."
        )
    return (
        f"The load {_origin(scenario)}. {subject} is as low as {amount(lowest * feeder.base_kw)} kW{share} while the "
        f"units give most, and peaks at {amount(load.max() * feeder.base_kw)} kW."
    )


def _origin(scenario: Scenario) -> str:
    """Return a clause on which profiles the load follows, and on how it is scaled."""
    grid = scenario.settings.grid
    origins = ["the feeder's own profiles"] if grid.adopt_profiles else []
    for source in scenario.sources:
        if source.use == "load":
            invented = isinstance(source.profile, StochasticProfile)
            origins.append(f"{'an invented day' if invented else 'the scenario'} (profiles.{source.name})")
    scaled = f", times {grid.load_scale:g} (grid.load_scale)" if grid.load_scale != 1 else ""
    return f"follows {' and '.join(origins)}{scaled}"

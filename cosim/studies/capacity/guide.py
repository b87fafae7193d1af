"""This module searches for a long run's capacity on a few of its rows, which only says which sizes to run in full."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.scenario.load import Scenario
from cosim.studies.capacity.growth import Growth
from cosim.studies.capacity.probe import Probe
from cosim.studies.capacity.rows import Sample, resized, sample_of, solve_rows
from cosim.studies.capacity.weather import WeatherTable
from cosim.studies.search import Search


class Guide(NamedTuple):
    """A guide is what a search on a few rows found. The search on whole runs starts from it."""

    search: Search[Probe]  #: a finished search, with a size that holds and a larger one that does not
    rows: int  #: the number of rows on which the sizes far from its answer were tried
    broken_below: float | None  #: a smaller size that did not hold on them


def guide_for(
    rough: Search[Probe], scenario: Scenario, weather: WeatherTable, max_curtailment: float, growth: Growth
) -> Guide | None:
    """Search on a sample of the rows, and return the result; or None if no limit was found on them.

    Which rows matter depends on the size, so they are chosen again at the answer that the first choice gives.

    Args:
        rough: a new search over the whole range, which is used up here.
        scenario: under the controller whose capacity is sought.
        weather: of all the scenario's rows.
        max_curtailment: the share of the available energy that may be lost.
        growth: the kind of unit that grows.
    """

    def at(scale: float) -> Scenario:
        return resized(scenario, np.where(growth.units(scenario.fleet), scale / growth.scale(scenario.settings), 1.0))

    def probe(sample: Sample, scale: float) -> Probe:
        return solve_rows(at(scale), weather, sample, growth).as_probe(scale, max_curtailment)

    sample = sample_of(at(rough.first), weather, growth, coarse=True)
    rough.finish(partial(probe, sample))
    closer = Search[Probe](rough.first, rough.least, rough.most)
    if not closer.start_at_answer_of(rough):
        return None
    closer.finish(partial(probe, sample_of(at(closer.first), weather, growth)))
    if closer.largest_held is None or closer.limiting is None:
        return None
    broken_below = [each.scale for each in rough.probes if each.scale < closer.first and not each.holds]
    return Guide(closer, len(sample.ticks), max(broken_below, default=None))

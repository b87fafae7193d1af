"""This module chooses the power factor and the export limit that host the most, for the row `best fixed`.

A whole search for each pair of settings would take many times as long as the rest of the study. Two things keep it
short:

1. What a fixed setting curtails does not depend on the network, so it takes no power flow. At any size and power
   factor, the export limit to try is the lowest that stays within the allowed curtailment.
2. The limits are checked on the few time steps that come nearest to them, unless the run is short and has regulators.

This only chooses the settings. The row's answer comes from whole runs with them, as that of any other row does.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.load import Scenario
from cosim.studies.capacity.plan import CapacityCase
from cosim.studies.capacity.probe import CURTAILMENT, Probe, Violation
from cosim.studies.capacity.rows import Sample, hardest_rows, resized, solve_rows
from cosim.studies.capacity.weather import WeatherTable
from cosim.studies.search import Search
from grid_models.arrays import Floats, Matrix

#: The lowest power factor that is tried. Few inverters can be set to less.
LOWEST_POWER_FACTOR = 0.8
#: The power factor that is tried first. It is a usual one, and the best is seldom far from it.
_FIRST_POWER_FACTOR = 0.95
#: The steps by which the power factor is changed, each for as long as more is hosted.
_POWER_FACTOR_STEPS = (0.05, 0.02)
#: Another setting is taken only if it hosts this many times as much, since the sizes are found to 1%.
_WORTH_A_CHANGE = 1.01
#: The export limit is found to one part in so many of the rating.
_SHARE_STEPS = 1000
#: The export limit aims at this part of the allowed curtailment, so that whole runs do not just exceed that.
_AIMED_CURTAILMENT = 0.99
#: The curtailment of a longer run is worked out on so many of its rows, evenly spread from dull to sunny.
_MOST_ENERGY_ROWS = 1500
#: Where a regulator rests within its band depends on the rows before, so a few rows alone can mislead. A run with
#: regulators and at most so many rows is solved whole, which costs less than the further runs after a poor choice.
_MOST_ROWS_SOLVED_WHOLE = 48


class FixedChoice(NamedTuple):
    """A choice holds the case with its chosen settings, and the search that led to them."""

    case: CapacityCase  #: with the settings
    search: Search[Probe]  #: on a few time steps, with those settings; it says where the whole runs should start
    rows: int  #: the number of those time steps


def choose_fixed(case: CapacityCase, weather: WeatherTable, max_curtailment: float) -> FixedChoice:
    """Choose the settings that host the most, by a pattern search on the power factor.

    Args:
        case: one with `controller.type: fixed`, whose runs are settled.
        weather: of all its scenario's rows.
        max_curtailment: the share of the available energy that may be lost.
    """
    chooser = _Chooser(case, weather, max_curtailment)
    power_factor = _FIRST_POWER_FACTOR
    best = chooser.first_search(power_factor)
    tried = {power_factor}
    for step in _POWER_FACTOR_STEPS:
        for change in (step, -step):
            while True:
                other = round(power_factor + change, 2)
                if other in tried or not LOWEST_POWER_FACTOR <= other <= 1:
                    break
                tried.add(other)
                better = chooser.search_above(best, other)
                if better is None:
                    break
                best = better
                power_factor = other
    keys: dict[str, Any] = {"controller.type": "fixed", "controller.power_factor": power_factor}
    held = best.largest_held
    share = chooser.export_share(held.scale, power_factor) if held and best.limiting else None
    if share is not None:
        keys["plant.export_limit_share"] = share
    return FixedChoice(case.with_chosen(keys), best, len(chooser.rows.ticks))


class _Chooser:
    """A chooser searches for the size at one power factor, with the lowest export limit that each size allows."""

    def __init__(self, case: CapacityCase, weather: WeatherTable, max_curtailment: float) -> None:
        self._case = case
        self._weather = weather
        self._max_curtailment = max_curtailment
        self._scenario = case.applied_to(case.base)
        self._energy = _FixedCurtailment(self._scenario, weather)
        self.rows = self._rows_at(case.own_scale, _FIRST_POWER_FACTOR)

    def first_search(self, power_factor: float) -> Search[Probe]:
        """Search the whole range. The hardest rows depend on the size, so they are chosen again at the answer."""
        rough = replace(self._case.new_search(), side_probes=())
        rough.finish(lambda scale: self._probe(scale, power_factor))
        search = Search[Probe](rough.first, rough.least, rough.most)
        if not search.start_at_answer_of(rough):
            return rough
        rows = self._rows_at(search.first, power_factor)
        if np.isin(rows.ticks, self.rows.ticks).all():
            return rough
        self.rows = rows
        return search.finish(lambda scale: self._probe(scale, power_factor))

    def search_above(self, best: Search[Probe], power_factor: float) -> Search[Probe] | None:
        """Return the search at another power factor, or None if that hosts no more. It takes one probe to tell."""
        if best.limiting is None:
            return None
        search = Search[Probe](best.first, best.least, best.most)
        if search.start_at_answer_of(best):
            search.add(self._probe(search.first * _WORTH_A_CHANGE, power_factor))
            if search.largest_held is None:
                return None
        search.finish(lambda scale: self._probe(scale, power_factor))
        return search if search.largest_held else None

    def export_share(self, scale: float, power_factor: float) -> float | None:
        """Return the lowest export limit that curtails no more than is allowed; or None if it would never act."""
        return self._energy.lowest_share(self._factor(scale), power_factor, _AIMED_CURTAILMENT * self._max_curtailment)

    def _factor(self, scale: float) -> float:
        """Return a scale as a multiple of the sizes that the units have in the scenario."""
        return scale / self._case.own_scale

    def _sized(self, scale: float) -> Scenario:
        return resized(self._scenario, np.where(self._scenario.fleet.is_generator, self._factor(scale), 1.0))

    def _rows_at(self, scale: float, power_factor: float) -> Sample:
        """Return the rows to try settings on, which are all of them in a short run with regulators.

        Otherwise they are those that come nearest to the limits when the settings cap the units' power.
        """
        every_row = self._weather.ticks
        if self._scenario.grid.regulators and len(every_row) <= _MOST_ROWS_SOLVED_WHOLE:
            return Sample(every_row, np.zeros(len(every_row)))
        share = self.export_share(scale, power_factor)
        factor = self._factor(scale)
        ticks = hardest_rows(
            self._sized(scale), self._weather, lambda rows: self._energy.given(rows, factor, power_factor, share)
        )
        return Sample(ticks, np.zeros(len(self._weather.ticks)))

    def _probe(self, scale: float, power_factor: float) -> Probe:
        """Return the verdict on a size at a power factor, under the lowest export limit that is allowed there."""
        share = self.export_share(scale, power_factor)
        scenario = self._sized(scale)
        controller = scenario.settings.controller.model_copy(update={"power_factor": power_factor})
        scenario = replace(
            scenario,
            settings=scenario.settings.model_copy(update={"controller": controller}),
            fleet=replace(scenario.fleet, export_limit_share=self._energy.units_shares(share)),
        )
        probe = solve_rows(scenario, self._weather, self.rows).as_probe(scale)
        excess = self._energy.curtailed(self._factor(scale), power_factor, share) - self._max_curtailment
        if share is not None or excess <= 0:
            return probe
        # With no export limit left to give up, the inverters' size or the scenario's own limits curtail too much.
        violation = Violation("curtailment", excess, "too much is curtailed")
        return replace(probe, violations=[*probe.violations, violation], gaps=probe.gaps | {CURTAILMENT: excess})


class _FixedCurtailment:
    """Under fixed settings, the power [p.u.] of the PV and wind units can be worked out with no power flow.

    A unit offers min(available, S·cos φ), and the units of a site give at most its load plus its export limit. This is
    what `FixedController` and `ExportLimits` do, but for many rows at once, and with the batteries idle. `factor`
    multiplies the sizes that the PV and wind units have in the scenario.
    """

    def __init__(self, scenario: Scenario, weather: WeatherTable) -> None:
        fleet = scenario.fleet
        phases = scenario.grid.true.phases
        site_of_bus = np.arange(scenario.grid.true.n_buses) if phases is None else phases.bus_site
        sites, self._site = np.unique(site_of_bus[fleet.bus], return_inverse=True)
        self._units_of_sites = np.equal.outer(self._site, np.arange(len(sites))).astype(float)
        self._buses = np.flatnonzero(np.isin(site_of_bus, sites))
        self._buses_of_sites = np.equal.outer(site_of_bus[self._buses], sites).astype(float)
        self._fleet = fleet
        self._weather = weather
        self._rating = fleet.rating * fleet.is_generator
        plants_share = scenario.settings.plant.export_limit_share
        self._plants_share = math.inf if plants_share is None else plants_share
        sun = weather.shares @ self._rating
        sunny = np.argsort(sun)[np.count_nonzero(sun == 0) :]
        stride = math.ceil(len(sunny) / _MOST_ENERGY_ROWS) or 1
        self._rows = sunny[stride // 2 :: stride]
        self._available = float(sun[self._rows].sum())
        self._sites_load = self._load(self._rows)

    def units_shares(self, share: float | None) -> Floats:
        """Return each unit's export limit if `plant.export_limit_share` is `share`. One with its own keeps that."""
        own = self._fleet.export_limit_share
        return own if share is None else np.where(own == self._plants_share, share, own)

    def given(self, rows: np.ndarray, factor: float, power_factor: float, share: float | None) -> Matrix:
        """Return the power of each PV and wind unit in some rows, and zero for the other units."""
        offered = self._offered(rows, factor, power_factor)
        by_site = offered @ self._units_of_sites
        room = np.clip(self._load(rows) + self._limits(factor, share), 0.0, by_site)
        return offered * np.divide(room, by_site, out=np.ones_like(room), where=by_site > 0)[:, self._site]

    def curtailed(self, factor: float, power_factor: float, share: float | None) -> float:
        """Return the share of the available energy that is lost."""
        return self._lost(self._offered(self._rows, factor, power_factor) @ self._units_of_sites, factor, share)

    def lowest_share(self, factor: float, power_factor: float, most_curtailed: float) -> float | None:
        """Return the lowest export limit that loses at most `most_curtailed`; or None if it would change nothing."""
        offered = self._offered(self._rows, factor, power_factor) @ self._units_of_sites
        low = -1
        high = math.floor(min(self._plants_share, 1.0) * _SHARE_STEPS)
        while high - low > 1:
            middle = (low + high) // 2
            if self._lost(offered, factor, middle / _SHARE_STEPS) <= most_curtailed:
                high = middle
            else:
                low = middle
        share = high / _SHARE_STEPS
        return share if self._lost(offered, factor, share) > self._lost(offered, factor, None) else None

    def _offered(self, rows: np.ndarray, factor: float, power_factor: float) -> Matrix:
        """Return what each PV and wind unit would give in some rows with no export limit [p.u.]."""
        fleet = self._fleet
        most = np.minimum.reduce([fleet.inverter, fleet.max_p, fleet.circle * power_factor, self._rating])
        return factor * np.minimum(self._weather.shares[rows] * self._rating, most)

    def _load(self, rows: np.ndarray) -> Matrix:
        """Return each site's load in some rows, with that of its load units."""
        of_units = self._weather.shares[rows] * self._fleet.rating * self._fleet.is_load
        return (
            self._weather.by_bus[0][np.ix_(rows, self._buses)] @ self._buses_of_sites + of_units @ self._units_of_sites
        )

    def _limits(self, factor: float, share: float | None) -> Floats:
        """Return each site's export limit, which is the lowest that any of its units has."""
        site_rating = (factor * self._rating @ self._units_of_sites)[self._site]
        by_share = np.multiply(
            self.units_shares(share), site_rating, out=np.zeros_like(site_rating), where=site_rating > 0
        )
        limits = np.full(self._units_of_sites.shape[1], np.inf)
        np.minimum.at(limits, self._site, np.minimum(self._fleet.export_limit, by_share))
        return limits

    def _lost(self, offered: Matrix, factor: float, share: float | None) -> float:
        """Return the share that is curtailed, from what each site offers in the rows that stand for the run."""
        given = np.clip(self._sites_load + self._limits(factor, share), 0.0, offered).sum()
        return round(float(1 - given / (factor * self._available)), 9) if self._available else 0.0

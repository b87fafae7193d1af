"""This module searches for the capacity of one bus under one controller, on single power flows or on whole runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from cosim import __version__
from cosim.studies.capacity.by_bus.flows import PlainFlows
from cosim.studies.capacity.by_bus.plan import NOTHING_KW, BusPlan, Site
from cosim.studies.capacity.limits import Limits
from cosim.studies.capacity.plan import CapacityCase
from cosim.studies.capacity.probe import CURTAILMENT, Probe, Violation
from cosim.studies.capacity.rows import Sample, can_leave_rows_out, is_worth_a_guide, sample_of, solve_rows
from cosim.studies.capacity.solved import Solved
from cosim.studies.capacity.weather import WeatherTable
from cosim.studies.search import Search, rounded
from cosim.studies.worker import work
from cosim.topics.figures import FEEDERS_LIMITS
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations
from grid_models.network.topology import Topology

#: The smallest size that is tried [kW]. A bus at which it does not hold can take nothing.
_LEAST_KW = 0.1
#: The search ends at this many times the sum of the feeder's nominal load and its units' ratings.
_REACH = 1000
#: The first size that is tried raises the voltage by no more than about this [p.u.], by the linear model.
_FIRST_RISE_PU = 0.03
#: A search on single power flows is so cheap that it goes on to this share, and not only to 1%.
_FLOWS_PRECISION = 0.002
#: A search on single power flows keeps this many of the rows that last broke a limit, so that it stays quick.
_MOST_DECIDING_ROWS = 24
#: This many rows are solved before one that is solved again, so that the tap changers can come to rest.
_ROWS_FOR_TAPS = 4


@dataclass(frozen=True)
class Answer:
    """An answer has the probes on both sides of one site's capacity."""

    site: Site
    held: Probe | None  #: the largest size that held on every row; its `scale` is in kW
    limiting: Probe | None  #: None if no limit was reached
    by_controller: bool = False  #: whether the limit that it broke holds with no control

    @property
    def violation(self) -> Violation | None:
        """Return the violation that limits the site, or None if no limit was reached."""
        return self.limiting.violations[0] if self.limiting else None


def finder_for(shared: "Shared", case: CapacityCase) -> "ByFlows | ByRuns":
    """Return the search that suits a `case`: on single power flows if they are enough, or else on whole runs.

    They are enough if no controller, tap changer or export limit acts, and the runs need no archive.
    """
    is_plain = not case.settings.controller.kind.acts and not shared.plan.wide.grid.regulators
    is_plain = is_plain and not shared.plan.wide.fleet.limits_export
    return ByFlows(shared, case) if is_plain and _needs_no_archive(case) else ByRuns(shared, case)


def _needs_no_archive(case: CapacityCase) -> bool:
    """Return whether a case's runs can be judged row by row from a weather table, with no archive.

    They cannot if the limits apply to means, which an archive's metrics give, or if the controller is told wrong loads,
    since the table has only the true ones.
    """
    settings = case.settings
    objective = case.settings.objective
    on_means = objective.mean_s or objective.allowed_share or objective.outer_limits_pu
    return can_leave_rows_out(settings) and not on_means and not settings.measurement.load_error


def first_sizes(plan: BusPlan, most_kw: float) -> Iterator[float]:
    """Yield the size to try first at each site [kW], from the sensitivities at no load.

    It is the size at which the unit alone would load a branch to its rating, or raise a voltage by `_FIRST_RISE_PU`.

    Args:
        plan: gives the sites.
        most_kw: the size at which the search ends [kW]. No first size is above this divided by `_REACH`.
    """
    feeder = plan.wide.grid.true
    model = ac_equations(Topology(feeder, feeder.closed)).at_no_load(flows=True)
    for bus in plan.entries.values():
        change = model.rise(np.array([bus]), np.array([1 / feeder.base_kw, 0.0]))
        loading = np.nan_to_num(model.outputs.magnitudes(change) / feeder.rating)
        per_kw = max(loading.max(initial=0), change[model.outputs.voltages].max() / _FIRST_RISE_PU, _REACH / most_kw)
        yield rounded(1 / per_kw)


class Clipping(NamedTuple):
    """Clipping estimates a central controller's capacity at a bus, as if it only capped the added unit's power.

    The estimate gives the search its first size and slope, and is no part of the answer. With the cap at a share L of
    the rating, and s the unit's profile, the lost share of the energy is Σ max(s − L, 0) / Σ s. L is chosen so that
    this equals the curtailment that is allowed.
    """

    gain: float = 1.0  #: the capacity as a multiple of that with no control, which is max(s) / L
    slope: float = 0.0  #: the rise of the lost share there, per relative change of the size

    @classmethod
    def of(cls, shares: Floats, max_curtailment: float) -> Self:
        """Return the estimate for one unit.

        Args:
            shares: its available power in each row of the run, as a share of its rating.
            max_curtailment: the share of its energy that may be lost.
        """
        if not shares.max() > 0:
            return cls()
        falling = np.append(np.sort(shares)[::-1], 0.0)
        lost = (np.cumsum(falling) - falling * np.arange(1, len(falling) + 1)) / falling.sum()  # with the cap at each
        cap = float(np.interp(max_curtailment, lost, falling))
        return cls(float(falling[0] / cap), float(cap * np.count_nonzero(falling >= cap) / falling.sum()))


class Shared:
    """All searches of a study share the plan, the largest size to try [kW], and the weather."""

    def __init__(self, plan: BusPlan) -> None:
        self.plan = plan
        feeder = plan.wide.grid.true
        self.most_kw = _REACH * max(float(abs(feeder.load_p).sum() + plan.wide.fleet.rating.sum()) * feeder.base_kw, 1)

    @cached_property
    def weather(self) -> WeatherTable:
        """Return the weather of all rows, with no load at the terminals that were added for the sites."""
        scenario = self.plan.plan.scenario
        return WeatherTable.of(scenario, terminals=self.plan.wide.grid.true.n_buses - scenario.grid.true.n_buses)

    def clipping(self, case: CapacityCase) -> Clipping:
        """Return the estimate for a `case`. It is a gain of 1 under local control, or if the runs need an archive."""
        if not (case.needs_link and _needs_no_archive(case)):
            return Clipping()
        return Clipping.of(self.weather.shares[:, self.plan.added], self.plan.plan.max_curtailment)


class ByFlows:
    """The search on single power flows tries sizes on the few rows that have limited earlier answers.

    It then checks its answer on all rows. Any that break a limit join the few, and the search goes on below that size.
    """

    def __init__(self, shared: Shared, case: CapacityCase) -> None:
        self._shared = shared
        self._case = case
        scenario = shared.plan.scenario_at(case, None, NOTHING_KW)
        self._flows = PlainFlows(scenario, shared.weather, shared.plan.added)
        self._limited = Limits(scenario).buses
        self.nothing_added = self._flows.nothing_added.as_probe(0.0)
        active = self._flows.active if self.nothing_added.holds else np.zeros(0, dtype=np.int64)
        self._active = np.sort(active)
        self._deciding = active[:1].tolist()

    def answer(self, site: Site, first_kw: float) -> Answer:
        """Return the capacity of a `site`, by a search that starts at `first_kw` [kW]."""
        if not self.nothing_added.holds:
            return Answer(site, None, self.nothing_added)
        plan = self._shared.plan
        bus = self._shared.plan.entries[site]
        limits = Limits(plan.scenario_at(self._case, site, first_kw))
        same_limits = np.array_equal(limits.buses, self._limited)
        # Where the unit brings further nodes under the limits, even the rows in which it has no power may break them.
        rows_to_check = self._active if same_limits else self._shared.weather.ticks

        def on_few_rows(kw: float) -> Probe:
            return self._flows.solve(limits, bus, kw, np.unique(self._deciding).astype(np.int64))[0].as_probe(kw)

        search = Search(first_kw, _LEAST_KW, self._shared.most_kw, _FLOWS_PRECISION, zero=self.nothing_added)
        while True:
            held = search.finish(on_few_rows).largest_held
            if not held:
                break
            checked, broken_ticks = self._flows.solve(limits, bus, held.scale, rows_to_check)
            if not checked.violations:
                break
            self._deciding = [*broken_ticks, *self._deciding][:_MOST_DECIDING_ROWS]
            search = Search(held.scale, _LEAST_KW, held.scale, _FLOWS_PRECISION, zero=self.nothing_added)
            search.add(checked.as_probe(held.scale))
        held = held and replace(held, existing=self.nothing_added.existing)  # it was searched on a few rows only
        return Answer(site, held, search.limiting)


class ByRuns:
    """The search on whole runs serves any controller. In a long run, a sample of the rows first says where to try.

    A run's curtailment is counted beyond that of the run with nothing added, which is called its `base`.
    """

    def __init__(self, shared: Shared, case: CapacityCase) -> None:
        self._shared = shared
        self._plan = shared.plan
        self._case = case
        self._lost_slope = shared.clipping(case).slope
        self._base = self._solved(None, 0.0)
        self.nothing_added = self._base.as_probe(0.0)
        self._base_by_controller = self._by_controller(None, self.nothing_added)

    def answer(self, site: Site, first_kw: float) -> Answer:
        """Return the capacity of a `site`, by a search that starts at `first_kw` [kW]."""
        if not self.nothing_added.holds:
            return Answer(site, None, self.nothing_added, self._base_by_controller)
        search = self._new_search(first_kw, self._base)
        if is_worth_a_guide(self._case.settings):
            search.start_at_answer_of(self._guide(site, first_kw))
        search.finish(partial(self._probe, site, self._base, None))
        return Answer(site, search.largest_held, search.limiting, self._by_controller(site, search.limiting))

    def _new_search(self, first_kw: float, base: Solved) -> Search[Probe]:
        slopes = {CURTAILMENT: self._lost_slope / first_kw} if self._lost_slope else {}
        return Search(first_kw, _LEAST_KW, self._shared.most_kw, slopes=slopes, zero=base.as_probe(0.0))

    def _guide(self, site: Site, first_kw: float) -> Search[Probe]:
        """Return a finished search on a sample of the rows."""
        sample = sample_of(self._plan.scenario_at(self._case, site, first_kw), self._shared.weather, self._case.growth)
        base = self._solved(None, 0.0, sample)
        return self._new_search(first_kw, base).finish(partial(self._probe, site, base, sample))

    def _probe(self, site: Site, base: Solved, sample: Sample | None, kw: float) -> Probe:
        solved = self._solved(site, kw, sample).beyond(base)
        return solved.as_probe(kw, self._plan.plan.max_curtailment, of="the added energy")

    def _solved(self, site: Site | None, kw: float, sample: Sample | None = None) -> Solved:
        """Run the scenario with `kw` added [kW], on a `sample` of its rows or on all."""
        if sample or _needs_no_archive(self._case):
            return solve_rows(
                self._plan.scenario_at(self._case, site, kw), self._shared.weather, sample, self._case.growth
            )
        return Solved.of(
            work(self._plan.run_at(self._case, site, kw), __version__),
            self._case.settings,
            self._case.growth,
        )

    def _by_controller(self, site: Site | None, limiting: Probe | None) -> bool:
        """Return whether the controller caused the violation, by solving its row again with no control if possible."""
        if limiting is None or limiting.holds or not self._case.settings.controller.kind.acts:
            return False
        violation = limiting.violations[0]
        if violation.limit not in FEEDERS_LIMITS or violation.time_s is None or not _needs_no_archive(self._case):
            return violation.by_controller
        weather = self._shared.weather
        tick = round(violation.time_s / self._case.settings.time.step_s)
        rows = Sample(np.arange(max(tick - _ROWS_FOR_TAPS, 0), tick + 1), np.zeros(len(weather.ticks)))
        uncontrolled = self._plan.scenario_at(self._plan.plan.uncontrolled, site, limiting.scale or NOTHING_KW)
        alone = solve_rows(uncontrolled, weather, rows)
        return all(other.name not in (violation.name, None) for other in alone.violations)

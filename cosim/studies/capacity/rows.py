"""Runs that keep no archive, on all of a settled scenario's rows or on the few that decide its limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.errors import Diverged, RunError
from cosim.loop.core import step_through
from cosim.loop.messages import Decision, GridState
from cosim.loop.no_der_flows import NoDerFlows, flows_of
from cosim.scenario.load import Scenario
from cosim.scenario.schema import Settings
from cosim.scenario.terms.tolerances import Flows
from cosim.studies.capacity.growth import GENERATION, Growth
from cosim.studies.capacity.limits import Limits, Worst
from cosim.studies.capacity.probe import Violation, collapse, failure
from cosim.studies.capacity.solved import Solved
from cosim.studies.capacity.weather import WeatherTable
from grid_models.arrays import Floats, Ints, Matrix
from grid_models.linear.choice import linear_model
from grid_models.network.devices import net_injection
from grid_models.network.fleet import SECONDS_PER_HOUR, kept_energy
from grid_models.network.topology import Topology

BLOCK_ROWS = 256

_FEWEST_TO_CHOOSE_FROM = 600  # rows; a shorter run costs little more than setting one up
_ROWS_PER_SAMPLED, _LEAST_SAMPLED, _MOST_SAMPLED = 60, 40, 240
_WORST_OF_EACH_LIMIT = 6
_HARDEST_OF_EACH_LIMIT = 3  # where many settings are tried on them, and whole runs check the one that is chosen
_RELIEVED_BY_CURTAILING = ("highest voltage", "highest loading", "export")
_RELIEVED_BY_SHEDDING = ("lowest voltage", "highest loading", "import")
_SIZES = ("rating", "inverter", "circle", "max_p", "inject", "absorb", "q_from", "full_q_from", "min_draw")


def can_leave_rows_out(settings: Settings) -> bool:
    return settings.time.settle and not (settings.controller.connect or settings.controller.kind.on_bus)


def is_worth_a_guide(settings: Settings) -> bool:
    return can_leave_rows_out(settings) and settings.time.ticks >= _FEWEST_TO_CHOOSE_FROM


def resized(scenario: Scenario, factors: Floats) -> Scenario:
    """With each unit so many times as large. Its settings do not follow, so it cannot be archived."""
    fleet = scenario.fleet
    return replace(scenario, fleet=replace(fleet, **{name: getattr(fleet, name) * factors for name in _SIZES}))


class Sample(NamedTuple):
    ticks: Ints
    weights: Floats  #: for each of the run's rows, how many it stands for in a sum of energy


def sample_of(
    scenario: Scenario, weather: WeatherTable, growth: Growth = GENERATION, *, coarse: bool = False
) -> Sample:
    """The rows that come nearest to each limit with no control, by the linear model, and a sample for the lost energy.

    That is drawn at even steps through the rows in the order of their stress, and most densely where there is most
    power to lose.
    """
    fleet = scenario.fleet
    excess = _predicted_excess(
        scenario, weather, lambda ticks: weather.shares[ticks] * fleet.rating * fleet.is_generator
    )
    relieved = _RELIEVED_BY_SHEDDING if growth.of_load else _RELIEVED_BY_CURTAILING
    order = np.argsort(excess[:, [quantity in relieved for quantity in Limits(scenario).limits]].max(axis=1))
    count = _LEAST_SAMPLED if coarse else int(np.clip(len(order) // _ROWS_PER_SAMPLED, _LEAST_SAMPLED, _MOST_SAMPLED))
    at_stake = weather.shares @ (fleet.rating * growth.units(fleet))
    chance = at_stake[order] * np.linspace(1 / len(order), 1, len(order)) ** 3
    weights = np.zeros(len(order))
    if stride := chance.sum() / count:
        drawn = np.cumsum(chance).searchsorted(stride * (np.arange(count) + 0.5))
        np.add.at(weights, order[drawn], stride / chance[drawn])
    return Sample(np.union1d(_worst_rows(excess, _WORST_OF_EACH_LIMIT), np.flatnonzero(weights)), weights)


def hardest_rows(scenario: Scenario, weather: WeatherTable, generated: Callable[[Ints], Matrix]) -> Ints:
    """Return the very few rows that come nearest to each limit, by the linear model.

    `generated` gives each PV and wind unit's power in some rows [p.u.], and zero for the other units.
    """
    return _worst_rows(_predicted_excess(scenario, weather, generated), _HARDEST_OF_EACH_LIMIT)


def _worst_rows(excess: Matrix, count: int) -> Ints:
    return np.unique(np.argsort(-excess, axis=0)[:count, np.isfinite(excess).any(axis=0)])


def _predicted_excess(scenario: Scenario, weather: WeatherTable, generated: Callable[[Ints], Matrix]) -> Matrix:
    """Return how far the DERs take each row past each limit by the linear model, with no load dimmed."""
    feeder = scenario.grid.true
    fleet = scenario.fleet
    limits = Limits(scenario)
    model = linear_model(Topology(feeder, feeder.closed), flows=True)
    outputs = model.outputs

    def predicted(ticks: Ints, injections: list[tuple[Floats, Floats]]) -> Flows:
        values = np.array([model.predict(p, q) for p, q in injections])
        current = np.hypot(*np.hsplit(values[:, outputs.currents], 2))
        return Flows(ticks, values[:, outputs.voltages], current, values[:, outputs.source.start])

    blocks = []
    for ticks in np.array_split(weather.ticks, -(-len(weather.ticks) // BLOCK_ROWS)):
        rows = [weather.at(tick)[0] for tick in ticks.tolist()]
        powers = generated(ticks) - weather.shares[ticks] * fleet.rating * fleet.is_load
        injections = [
            net_injection(fleet.bus, p, p * fleet.q_per_p, now.net_load_p, now.net_load_q)
            for now, p in zip(rows, powers, strict=True)
        ]
        with_no_der = predicted(ticks, [(-now.net_load_p, -now.net_load_q) for now in rows])
        compared = limits.compare(predicted(ticks, injections), with_no_der)
        by_ders = [limit.excess_by_ders(compared[quantity]) for quantity, limit in limits.limits.items()]
        blocks.append(np.column_stack([excess.max(axis=1) for excess in by_ders]))
    return np.vstack(blocks)


def solve_rows(
    scenario: Scenario, weather: WeatherTable, sample: Sample | None = None, growth: Growth = GENERATION
) -> Solved:
    """Under its own controller. A sample's lost energy is an estimate of the whole run's."""
    weather = replace(weather.only(sample.ticks) if sample else weather, rating=scenario.fleet.size)
    return Tally(scenario, weather, sample.weights if sample else None, growth).run()


class _Unsettled(Exception):
    """Ends a run that can no longer hold, as such rows are by far the slowest."""


class Tally:
    """A core's `Recorder`."""

    def __init__(
        self, scenario: Scenario, weather: WeatherTable, weights: Floats | None = None, growth: Growth = GENERATION
    ) -> None:
        self.ticks = 0
        self._scenario = scenario
        self._weather = weather
        limits = Limits(scenario)
        self._worst = Worst(limits)
        self._no_der = NoDerFlows(scenario, limits, exact=limits.exact)
        self._weights = weights
        self._growth = growth
        self._grown_rating = scenario.fleet.rating * growth.units(scenario.fleet)
        self._states: list[GridState] = []
        self._available = self._curtailed = 0.0

    def run(self) -> Solved:
        settings = self._scenario.settings
        try:
            step_through(self._scenario, self, self._weather)
        except Diverged as error:
            return Solved([collapse(error.time_s, settings.moment(error.time_s), error.by_controller)], {})
        except RunError as error:
            return Solved([failure(str(error))], {})
        except _Unsettled:
            time_s = float(self._weather.ticks[self.ticks] * settings.time.step_s)
            text = f"the loop does not settle at {settings.moment(time_s)}"
            return Solved([Violation("settling", 1.0, text, time_s=time_s)], {})
        kwh = self._scenario.grid.true.base_kw * settings.time.step_s / SECONDS_PER_HOUR
        available = self._available if self._weights is None else self._weather.share_sums @ self._grown_rating
        worst = self._worst
        return Solved(
            worst.violations, worst.gaps, float(available * kwh), self._curtailed * kwh, worst.existing, self._growth
        )

    def start_clock(self) -> None:
        pass

    def add(self, state: GridState, decision: Decision) -> None:
        if not state.settled:
            raise _Unsettled
        self._states.append(state)
        self.ticks += 1
        if len(self._states) == BLOCK_ROWS or self.ticks == len(self._weather.ticks):
            self._judge(self._weather.ticks[self.ticks - len(self._states) : self.ticks], self._states)
            self._states = []

    def _with_no_der(self, flows: Flows, states: list[GridState]) -> Flows | None:
        return self._no_der.behind(flows, states)

    def _judge(self, ticks: Ints, states: list[GridState]) -> None:
        flows = flows_of(ticks, states)
        self._worst.add(flows, self._with_no_der(flows, states))
        of_load = self._growth.of_load
        counted = (self._grown_rating > 0) * (-1.0 if of_load else 1.0)  # a load's P is negative
        wanted = np.array([state.now.p_min if of_load else state.now.available for state in states]) @ counted
        held_back = wanted - np.array([state.p for state in states]) @ counted
        self._available += float(wanted.sum())
        self._curtailed += float(held_back.sum() if self._weights is None else self._weights[ticks] @ held_back)
        if self._weights is None and not of_load and self.ticks == len(self._weather.ticks):
            self._curtailed += self._kept(states[-1])

    def _kept(self, last: GridState) -> float:
        """What the batteries still hold, as a power for one step. It is not hosted for good."""
        fleet, step_s = self._scenario.fleet, self._scenario.settings.time.step_s
        gained = (last.energy - fleet.initial_energy) / step_s
        return float(kept_energy(gained, last.p, fleet.charge_efficiency, fleet.discharge_efficiency) @ fleet.storage)

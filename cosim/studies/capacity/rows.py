"""This module makes settled (QSTS) runs with no archive, on all rows or on the few that decide the limits."""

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

#: Rows are checked against the limits this many at a time, which is quicker than singly and takes little memory.
BLOCK_ROWS = 256

#: A run of fewer rows gets no guide, since it costs little more than setting one up.
_FEWEST_TO_CHOOSE_FROM = 600
#: The sample for the lost energy draws one row in this many, within the two bounds below.
_ROWS_PER_SAMPLED = 60
#: The fewest draws for the lost energy, which is also the number in a coarse sample.
_LEAST_SAMPLED = 40
#: The most draws for the lost energy, which bounds the cost of a guide.
_MOST_SAMPLED = 240
#: A sample also has this many of the rows that come nearest to each limit.
_WORST_OF_EACH_LIMIT = 6
#: `hardest_rows` takes fewer, since many settings are tried on them and whole runs check the one that is chosen.
_HARDEST_OF_EACH_LIMIT = 3
#: The limits that curtailing generation can relieve, and those that shedding load can.
_RELIEVED_BY_CURTAILING = ("highest voltage", "highest loading", "export")
_RELIEVED_BY_SHEDDING = ("lowest voltage", "highest loading", "import")
#: The fields of a `Fleet` that grow with a unit's size.
_SIZES = ("rating", "inverter", "circle", "max_p", "inject", "absorb", "q_from", "full_q_from", "min_draw")


def can_leave_rows_out(settings: Settings) -> bool:
    """Return whether a run's rows can be solved selectively: it is settled, and its controller is in this process."""
    return settings.time.settle and not (settings.controller.connect or settings.controller.kind.on_bus)


def is_worth_a_guide(settings: Settings) -> bool:
    """Return whether a run with these `settings` can leave rows out, and is long enough for that to save time."""
    return can_leave_rows_out(settings) and settings.time.ticks >= _FEWEST_TO_CHOOSE_FROM


def resized(scenario: Scenario, factors: Floats) -> Scenario:
    """Return a `scenario` with each unit's size multiplied by its entry in `factors`.

    The settings are not changed to match, so the result cannot be archived.
    """
    fleet = scenario.fleet
    sizes = {name: getattr(fleet, name) for name in _SIZES}
    scaled = {name: size * np.where(np.isinf(size), 1.0, factors) for name, size in sizes.items()}  # a factor may be 0
    return replace(scenario, fleet=replace(fleet, **scaled))


class Sample(NamedTuple):
    """A sample is the ticks to solve, and the weights with which their energies stand for the whole run."""

    ticks: Ints
    weights: Floats  #: for each of the run's rows, how many it stands for in a sum of energy


def sample_of(
    scenario: Scenario, weather: WeatherTable, growth: Growth = GENERATION, *, coarse: bool = False
) -> Sample:
    """Return the rows that come nearest to each limit with no control, and further rows to estimate the lost energy.

    The linear model predicts each row's excess, and ranks the rows by it. The further rows are a systematic importance
    sample: a row's chance is its available power times the cube of its rank, and its weight is the inverse of the
    number of times that it is expected to be drawn.

    Args:
        scenario: at the size for which the rows are chosen.
        weather: of all its rows.
        growth: the kind of unit that grows.
        coarse: whether to draw only `_LEAST_SAMPLED` rows for the energy.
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
    stride = chance.sum() / count
    if stride:
        drawn = np.cumsum(chance).searchsorted(stride * (np.arange(count) + 0.5))
        np.add.at(weights, order[drawn], stride / chance[drawn])
    return Sample(np.union1d(_worst_rows(excess, _WORST_OF_EACH_LIMIT), np.flatnonzero(weights)), weights)


def hardest_rows(scenario: Scenario, weather: WeatherTable, generated: Callable[[Ints], Matrix]) -> Ints:
    """Return the very few rows that come nearest to each limit, by the linear model.

    `generated` gives each PV and wind unit's power in some rows [p.u.], and zero for the other units.
    """
    return _worst_rows(_predicted_excess(scenario, weather, generated), _HARDEST_OF_EACH_LIMIT)


def _worst_rows(excess: Matrix, count: int) -> Ints:
    """Return the `count` rows with the largest excess in each column, for the limits that apply."""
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
    """Run a scenario under its own controller with no archive, and return its violations and energies.

    Args:
        scenario: a settled one.
        weather: of all its rows.
        sample: the rows to solve, or None for all. With a sample, the lost energy is an estimate of the whole run's.
        growth: the kind of unit whose energy counts.
    """
    weather = replace(weather.only(sample.ticks) if sample else weather, rating=scenario.fleet.size)
    return Tally(scenario, weather, sample.weights if sample else None, growth).run()


class _RowNotSettled(Exception):
    """A row that does not settle ends the run, since the size can no longer hold and such rows are the slowest."""


class Tally:
    """A tally is a core's `Recorder` that keeps only the worst violations and the sums of energy."""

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
        """Solve the rows, and return the result. A collapse, a failure or an unsettled row is its one violation."""
        settings = self._scenario.settings
        try:
            step_through(self._scenario, self, self._weather)
        except Diverged as error:
            moment = settings.moment(error.time_s)
            return Solved([collapse(error.time_s, moment, error.by_controller, error.at_load_jump)], {})
        except RunError as error:
            return Solved([failure(str(error))], {})
        except _RowNotSettled:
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
        """Do nothing, since a tally does not time the run."""

    def add(self, state: GridState, decision: Decision) -> None:
        """Take the `state` of a solved row, and judge the rows so far once they fill a block or the run ends."""
        if not state.settled:
            raise _RowNotSettled
        self._states.append(state)
        self.ticks += 1
        if len(self._states) == BLOCK_ROWS or self.ticks == len(self._weather.ticks):
            self._judge(self._weather.ticks[self.ticks - len(self._states) : self.ticks], self._states)
            self._states = []

    def _with_no_der(self, flows: Flows, states: list[GridState]) -> Flows | None:
        return self._no_der.behind(flows, states)

    def _judge(self, ticks: Ints, states: list[GridState]) -> None:
        """Check a block of rows against the limits, and add their available and lost power to the sums."""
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
        """Return the energy that the batteries have kept, as a power for one step [p.u.]. It counts as curtailed."""
        fleet = self._scenario.fleet
        step_s = self._scenario.settings.time.step_s
        gained = (last.energy - fleet.initial_energy) / step_s
        return float(kept_energy(gained, last.p, fleet.charge_efficiency, fleet.discharge_efficiency) @ fleet.storage)

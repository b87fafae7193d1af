"""This module converts the loop's messages to the archive's rows, a block at a time, for the recording.

Here p.u. become kW, A and Ω. The linear models' voltages and the reference optimum are worked out here too, so that
they do not slow the loop itself.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from cosim.archive.layout import SERIES, UNCONTROLLED
from cosim.archive.unbalanced import Columns
from cosim.loop.messages import Decision, GridState
from cosim.loop.reference import Reference, Tick
from cosim.scenario.inputs.schedules import generation_varies
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import FeederLimits, outside_limits
from grid_models.arrays import Flags, Floats, Matrix
from grid_models.linear.choice import linear_model
from grid_models.linear.model import Scales
from grid_models.network.fleet import SECONDS_PER_HOUR
from grid_models.network.topology import Topology

#: A settled run solves the reference in one of so many rows. It is a prime, so that it keeps to no time of day.
_SETTLED_REFERENCE_EVERY = 97

#: Series by their paths in the archive, each with a row for a tick.
SeriesBlock = dict[str, np.ndarray]


def series_of(scenario: Scenario) -> list[str]:
    """Return the paths of the series that a scenario's archive has."""
    settings = scenario.settings
    present = {
        UNCONTROLLED: generation_varies(scenario.schedules),
        "bus/uncontrolled_kvar": generation_varies(scenario.schedules, "surplus_q"),
        "bus/v_believed_pu": not scenario.setup.reads_all,
        "controller/at_limit": settings.controller.kind.optimises and scenario.setup.aims_inside,
        "controller/solves": settings.controller.kind.counts_solves,
        "line/r_estimate_ohm": settings.controller.arguments().get("sensitivities") == "ac",
        "bus/unbalance_percent": scenario.grid.true.phases is not None,
        "der/q_min_kvar": bool((scenario.fleet.inject != scenario.fleet.absorb).any()),
        "der/dispatch_kw": scenario.fleet.cycles,
        "grid/settled": settings.time.settle,
        "grid/rounds": settings.time.settle,
        "tap/position": bool(scenario.grid.regulators),
        **{name: settings.record.reference for name in SERIES if name.startswith("reference")},
    }
    return [name for name in SERIES if present.get(name, True)]


class RowBuilder:
    """The builder turns ticks into the archive's rows. Give it the run's ticks in order, a block at a time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._objective = scenario.setup.objective
        self._series = series_of(scenario)
        self._columns = Columns(scenario.grid.true)
        self.unsolved_s: list[float] = []  #: the times of the rows whose reference no solver found
        self._models = _LinearModels(scenario, scenario.timeline.states[0].closed, None)

    def build(self, first: int, ticks: Sequence[Tick]) -> tuple[SeriesBlock, SeriesBlock]:
        """Return the series at every tick of a block, and those at the ticks that are recorded.

        Args:
            first: the number of the block's first tick.
            ticks: the state and the decision at each tick. All have the same switch states.
        """
        self._enter(ticks[0][0])
        kept = self._kept(first)
        every = self._measured(first, ticks) | self._of_control(ticks)
        rows = {name: values[kept] for name, values in every.items()}
        broken = outside_limits(rows["bus/v_ac_pu"], self._objective) & ~self._scenario.grid.rated.terminal
        rows["grid/violation"] = np.asarray(broken.any(axis=1))
        wanted = np.zeros(len(ticks), dtype=bool)
        if self._scenario.settings.record.reference:
            wanted[kept] = self._wants_reference(rows, ticks[0][1])
        parts = [self._of_models(first + at.start, ticks[at], wanted[at]) for at in _at_same_taps(ticks)]
        voltages, estimates = (_joined(each) for each in zip(*parts, strict=True))
        every |= voltages
        rows |= {name: values[kept] for name, values in voltages.items()} | self._in_units(estimates)
        if wanted.any():
            self.unsolved_s += rows["time_s"][wanted[kept] & np.isnan(rows["reference/p_kw"]).any(axis=1)].tolist()
        return self._columns.rows(every), self._columns.rows(rows)

    def _kept(self, first: int) -> slice:
        """Return which of the ticks from `first` on are recorded."""
        every = self._scenario.settings.record.every
        return slice(-first % every, None, every)

    def _enter(self, state: GridState) -> None:
        if not self._models.holds_for(state):
            self._models = _LinearModels(self._scenario, state.closed, state.taps)

    def _of_models(self, first: int, ticks: Sequence[Tick], wanted: Flags) -> tuple[SeriesBlock, SeriesBlock]:
        """Return, for ticks at the same taps, the linear voltages of all, and the estimates and optima to record."""
        self._enter(ticks[0][0])
        models = self._models
        kept = self._kept(first)
        scales = models.scales(ticks)
        voltages = models.voltages(ticks, scales)
        leader = models.topology.leader
        ones = np.ones((len(ticks[kept]), len(leader)))
        r_scale, x_scale = (ones, ones) if scales is None else (scale[kept][:, leader] for scale in scales)
        if self._scenario.settings.plant.model == "linear":
            voltage = voltages["bus/v_linear_pu"][kept]
        else:
            voltage = np.array([state.v_ac for state, _ in ticks[kept]])
        best, feasible = models.optimum(ticks[kept], voltage, wanted[kept])
        return voltages, {"r_scale": r_scale, "x_scale": x_scale, "best": best, "feasible": feasible}

    def _in_units(self, found: SeriesBlock) -> SeriesBlock:
        """Return the estimated impedances in Ω, and the reference in kW and kvar."""
        rated = self._scenario.grid.rated
        p_kw, q_kvar = np.hsplit(found["best"] * rated.base_kw, 2)
        rows = {
            "line/closed": np.tile(self._models.topology.closed, (len(p_kw), 1)),
            "line/x_estimate_ohm": found["x_scale"] * (rated.x * rated.base_ohm),
        }
        if "line/r_estimate_ohm" in self._series:
            rows["line/r_estimate_ohm"] = found["r_scale"] * (rated.r * rated.base_ohm)
        if self._scenario.settings.record.reference:
            rows |= {"reference/p_kw": p_kw, "reference/q_kvar": q_kvar, "reference/infeasible": ~found["feasible"]}
        return rows

    def _wants_reference(self, rows: SeriesBlock, decision: Decision) -> Flags:
        """Flag the rows whose reference is to be solved. In a timed run that is all of them.

        An equilibrium has no lag to measure, so a settled run solves only a sample. It adds the rows in which an
        optimising controller violated a limit, to tell whether that could have been met.
        """
        settings = self._scenario.settings
        objective = self._objective
        if not settings.time.settle:
            return np.ones(len(rows["time_s"]), dtype=bool)
        row = np.rint(rows["time_s"] / settings.time.step_s) // settings.record.every
        broken = rows["grid/violation"] | FeederLimits(objective, self._scenario.grid.rated).flow_is_broken(rows)
        return (row % _SETTLED_REFERENCE_EVERY == 0) | broken & (decision.scale is not None)

    def _of_control(self, ticks: Sequence[Tick]) -> SeriesBlock:
        """Return the optional series on the controller, the taps and the unbalance."""
        rows = {}
        if "bus/v_believed_pu" in self._series:
            unknown = np.full(self._scenario.grid.rated.n_buses, np.nan)
            rows["bus/v_believed_pu"] = np.array([unknown if d.believed is None else d.believed for _, d in ticks])
        if "controller/at_limit" in self._series:
            rows["controller/at_limit"] = np.array([decision.at_limit for _, decision in ticks])
        if "controller/solves" in self._series:
            rows["controller/solves"] = np.array([decision.solves for _, decision in ticks], dtype=float)
        if "bus/unbalance_percent" in self._series:
            rows["bus/unbalance_percent"] = 100 * np.array([state.unbalance for state, _ in ticks])
        if "tap/position" in self._series:
            rows["tap/position"] = np.array([state.taps for state, _ in ticks])
        if "grid/settled" in self._series:
            rows["grid/settled"] = np.array([state.settled for state, _ in ticks])
            rows["grid/rounds"] = np.array([state.rounds for state, _ in ticks], dtype=float)
        return rows

    def _measured(self, first: int, ticks: Sequence[Tick]) -> SeriesBlock:
        """Return the series that come straight from the plant's states, in the archive's units."""
        fleet = self._scenario.fleet
        kw = self._scenario.grid.true.base_kw
        states = [state for state, _ in ticks]
        powers = {
            "bus/load_kw": [state.load_p for state in states],
            "bus/load_kvar": [state.load_q for state in states],
            "der/available_kw": [state.now.available for state in states],
            "der/p_min_kw": [state.now.p_min for state in states],
            "der/p_max_kw": [state.now.p_max for state in states],
            "der/q_min_kvar": [state.now.q_min for state in states],
            "der/q_max_kvar": [state.now.q_max for state in states],
            "der/setpoint_kw": [state.set_p for state in states],
            "der/setpoint_kvar": [state.set_q for state in states],
            "der/p_kw": [state.p for state in states],
            "der/q_kvar": [state.q for state in states],
        }
        if "der/dispatch_kw" in self._series:
            powers["der/dispatch_kw"] = [np.where(fleet.storage, state.now.target, 0.0) for state in states]
        if UNCONTROLLED in self._series:
            weathers = [state.weather for state in states]
            feeder = self._scenario.grid.true
            live = self._models.topology.live
            surplus_p = [each.surplus for each in weathers]
            surplus_q = [each.surplus_q for each in weathers]
            powers[UNCONTROLLED] = list(np.array(surplus_p) + feeder.fixed_p * live)
            powers["bus/uncontrolled_kvar"] = list(np.array(surplus_q) + feeder.fixed_q * live)
        energy = np.array([state.energy for state in states]) * kw / SECONDS_PER_HOUR
        time_s = (first + np.arange(len(ticks))) * self._scenario.settings.time.step_s
        none = np.zeros((len(ticks), len(fleet)), dtype=bool)
        sampled_s = np.array([decision.sample_time_s for _, decision in ticks], dtype=float)  # None becomes NaN
        return {name: np.array(values) * kw for name, values in powers.items()} | {
            "time_s": time_s,
            "der/tripped": none if states[0].tripped is None else np.array([state.tripped for state in states]),
            "der/fallback": none if states[0].timed_out is None else np.array([state.timed_out for state in states]),
            "controller/sample_age_s": np.maximum(time_s - sampled_s, 0.0),  # a settled row's clock runs ahead
            "bus/v_ac_pu": np.array([state.v_ac for state in states]),
            "der/energy_kwh": np.where(fleet.storage, energy, np.nan),
            "grid/loss_kw": np.array([state.loss for state in states]) * kw,
            "line/current_a": np.array([state.current for state in states]) * self._scenario.grid.true.base_a,
            "grid/source_kw": np.array([state.source_p for state in states]) * kw,
            "grid/source_kvar": np.array([state.source_q for state in states]) * kw,
            "controller/step_time_s": np.array([decision.step_time_s for _, decision in ticks]),
        }


def _at_same_taps(ticks: Sequence[Tick]) -> Iterator[slice]:
    """Yield the stretches of ticks between tap moves."""
    start = 0
    for _, stretch in groupby(id(state.taps) for state, _ in ticks):
        stop = start + len(list(stretch))
        yield slice(start, stop)
        start = stop


def _joined(parts: Sequence[SeriesBlock]) -> SeriesBlock:
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _LinearModels:
    """The rated and the true linear model fill their columns for as long as no switch or tap moves."""

    def __init__(self, scenario: Scenario, closed: Flags, taps: Floats | None) -> None:
        self._scenario = scenario
        self._taps = taps
        grid = scenario.grid
        self.topology = Topology(grid.rated.at_taps(taps), closed)
        self._rated = linear_model(self.topology)
        self._true = self._rated if grid.true is grid.rated else linear_model(Topology(grid.true.at_taps(taps), closed))

    def holds_for(self, state: GridState) -> bool:
        """Return whether a state has these switch states and tap positions."""
        return state.closed is self.topology.closed and state.taps is self._taps

    def scales(self, ticks: Sequence[Tick]) -> Scales | None:
        """Return the controller's estimated impedances over the rated ones at each tick, or None if none apply."""
        decisions = [decision for _, decision in ticks]
        if decisions[0].scale is None or not self.topology.radial:
            return None
        return Scales(r=np.array([each.r_scale for each in decisions]), x=np.array([each.scale for each in decisions]))

    def voltages(self, ticks: Sequence[Tick], scales: Scales | None) -> SeriesBlock:
        """Return the linear voltages [p.u.] at each tick, with the true, the rated and the estimated lines."""
        p = np.array([state.net_p for state, _ in ticks])
        q = np.array([state.net_q for state, _ in ticks])
        rated = self._rated.voltages(p, q)
        return {
            "bus/v_linear_pu": rated if self._true is self._rated else self._true.voltages(p, q),
            "bus/v_rated_pu": rated,
            "bus/v_estimated_pu": rated if scales is None else self._rated.voltages(p, q, scales),
        }

    def optimum(self, ticks: Sequence[Tick], voltage: Matrix, wanted: Flags) -> tuple[Matrix, Flags]:
        """Return what `Reference.solve` does. The reference is set up only once a row is wanted."""
        if wanted.any():
            return self._reference.solve(ticks, voltage, wanted)
        return np.full((len(ticks), 2 * len(self._scenario.fleet)), np.nan), np.ones(len(ticks), dtype=bool)

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self._scenario, self.topology, self._true.topology)

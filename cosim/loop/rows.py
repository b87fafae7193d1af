"""From the simulators' messages to the archive's rows, with the linear voltages and the reference optimum."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from cosim.archive.layout import SERIES, UNCONTROLLED
from cosim.archive.unbalanced import Columns
from cosim.loop.messages import Decision, GridState
from cosim.loop.modelled import Modelled, Rows
from cosim.loop.reference import Tick
from cosim.scenario.inputs.schedules import generation_varies
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import FeederLimits, outside_limits
from grid_models.arrays import Flags
from grid_models.network.fleet import SECONDS_PER_HOUR

_SETTLED_REFERENCE_EVERY = 97  # rows; a prime, so that it does not keep to one time of day


def series_of(scenario: Scenario) -> list[str]:
    """Those that a scenario's archive has."""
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
    """Works on a block of ticks at a time, which keeps the loop itself short. Here p.u. become kW and Ω."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._objective = scenario, scenario.setup.objective
        self._series, self._columns = series_of(scenario), Columns(scenario.grid.true)
        self.unsolved_s: list[float] = []  #: the times of the rows whose reference no solver found
        self._modelled = Modelled(scenario, scenario.timeline.states[0].closed, None)

    def build(self, first: int, ticks: Sequence[Tick]) -> tuple[Rows, Rows]:
        """Every tick of a block that has one state of the switches, and the rows of it to be recorded."""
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
        """Those that are recorded, of the ticks from `first` on."""
        every = self._scenario.settings.record.every
        return slice(-first % every, None, every)

    def _enter(self, state: GridState) -> None:
        if not self._modelled.holds_for(state):
            self._modelled = Modelled(self._scenario, state.closed, state.taps)

    def _of_models(self, first: int, ticks: Sequence[Tick], wanted: Flags) -> tuple[Rows, Rows]:
        """For ticks at the same taps: the linear voltages of each; and the scales and optimum of those recorded."""
        self._enter(ticks[0][0])
        modelled, kept = self._modelled, self._kept(first)
        scales = modelled.scales(ticks)
        voltages, leader = modelled.voltages(ticks, scales), modelled.topology.leader
        ones = np.ones((len(ticks[kept]), len(leader)))
        r_scale, x_scale = (ones, ones) if scales is None else (scale[kept][:, leader] for scale in scales)
        if self._scenario.settings.plant.model == "linear":
            voltage = voltages["bus/v_linear_pu"][kept]
        else:
            voltage = np.array([state.v_ac for state, _ in ticks[kept]])
        best, feasible = modelled.optimum(ticks[kept], voltage, wanted[kept])
        return voltages, {"r_scale": r_scale, "x_scale": x_scale, "best": best, "feasible": feasible}

    def _in_units(self, found: Rows) -> Rows:
        rated = self._scenario.grid.rated
        p_kw, q_kvar = np.hsplit(found["best"] * rated.base_kw, 2)
        rows = {
            "line/closed": np.tile(self._modelled.topology.closed, (len(p_kw), 1)),
            "line/x_estimate_ohm": found["x_scale"] * (rated.x * rated.base_ohm),
        }
        if "line/r_estimate_ohm" in self._series:
            rows["line/r_estimate_ohm"] = found["r_scale"] * (rated.r * rated.base_ohm)
        if self._scenario.settings.record.reference:
            rows |= {"reference/p_kw": p_kw, "reference/q_kvar": q_kvar, "reference/infeasible": ~found["feasible"]}
        return rows

    def _wants_reference(self, rows: Rows, decision: Decision) -> Flags:
        """An equilibrium has no lag to measure, so a settled run solves a sample of its rows.

        It adds those in which an optimising controller broke a limit, to tell whether that could have been met.
        """
        settings, objective = self._scenario.settings, self._objective
        if not settings.time.settle:
            return np.ones(len(rows["time_s"]), dtype=bool)
        row = np.rint(rows["time_s"] / settings.time.step_s) // settings.record.every
        broken = rows["grid/violation"] | FeederLimits(objective, self._scenario.grid.rated).flow_is_broken(rows)
        return (row % _SETTLED_REFERENCE_EVERY == 0) | broken & (decision.scale is not None)

    def _of_control(self, ticks: Sequence[Tick]) -> Rows:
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

    def _measured(self, first: int, ticks: Sequence[Tick]) -> Rows:
        fleet, kw = self._scenario.fleet, self._scenario.grid.true.base_kw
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
            feeder, live = self._scenario.grid.true, self._modelled.topology.live
            surplus_p, surplus_q = [each.surplus for each in weathers], [each.surplus_q for each in weathers]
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
    """The stretches between moves."""
    start = 0
    for _, stretch in groupby(id(state.taps) for state, _ in ticks):
        stop = start + len(list(stretch))
        yield slice(start, stop)
        start = stop


def _joined(parts: Sequence[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

"""Unbalanced feeders: accuracy against the plain engine, the closed loop on 20 seeds, and speed."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import cosim
from benchmarks.feeders import FEEDERS, drawn_outlets, rated_kv, script, with_pv
from benchmarks.harness import SEEDS, Finding, interleave
from benchmarks.loop import empty_tick
from benchmarks.step import Case
from cosim.topics.wording import seconds
from grid_models.linear.choice import tangent_model
from grid_models.network.feeder import BranchKind
from grid_models.network.topology import Topology
from tests.opendss_support import PlainEngine

_SMALL = FEEDERS[:3]
_CLOUDS = {"profiles": {"pv": {"cloud_cover": 0.3}}}
_SEED, _UNITS = SEEDS[0], 20
_NUDGE_KW = {"European LV": 0.05, "8500-node": 0.05}  # elsewhere 1; small, so that no load crosses its band's edge
_ENGINE_TICKS = 500
_LINE_ERROR_OHM = {"IEEE 13": 0.02, "IEEE 37": 0.005, "IEEE 123": 0.01}  # about a fifth of a line's reactance


@contextmanager
def _run(scenario: dict[str, Any] | cosim.Scenario) -> Iterator[cosim.Result]:
    with tempfile.TemporaryDirectory() as scratch, cosim.run(scenario, Path(scratch) / "run.h5") as result:
        yield result


def _base_case(feeder: str) -> Iterator[Finding]:
    engine = PlainEngine(script(feeder))
    with _run(with_pv(feeder, _SEED) | {"ders": [], "time": {"duration_s": 0.02}}) as result:
        voltage, loss_kw = result.array("bus/v_ac_pu", 0), float(result.array("grid/loss_kw", 0))
        gap = abs(voltage - engine.voltages(result.array("bus/name"))).max()
        linear_gap = abs(voltage - result.array("bus/v_linear_pu", 0)).max()
    detail = f"{voltage.min():.5f} to {voltage.max():.5f} p.u.; the model at no load is {linear_gap:.2g} off"
    yield Finding(f"{feeder}, base case: voltages [p.u.]", np.array([gap]), detail, at_most=1e-5)
    error = 100 * abs(1000 * loss_kw / engine.circuit.Losses[0] - 1)
    yield Finding(f"{feeder}, base case: losses [%]", np.array([error]), f"{loss_kw:.3f} kW", at_most=0.01)


def engine_with_units(feeder: str, kw: np.ndarray, kvar: np.ndarray) -> PlainEngine:
    engine = PlainEngine(script(feeder))
    for k, outlet in enumerate(drawn_outlets(feeder, _SEED, len(kw))):
        engine.run(outlet.generator(f"pv{k}", kw[k], kvar[k], rated_kv(feeder, outlet)))
    return engine


def _sensitivities(feeder: str) -> Finding:
    """At nominal load, with PV of a fifth of it."""
    scenario = cosim.load_scenario(with_pv(feeder, _SEED, times_load=0.2))
    network, fleet, nudge = scenario.grid.true, scenario.fleet, _NUDGE_KW.get(feeder, 1.0)
    model, load = tangent_model(Topology(network, network.closed)), (network.load_p, network.load_q)
    for _ in range(2):  # as a controller's next tick would, the second takes the last digits
        model.follow(np.bincount(fleet.bus, fleet.rating, network.n_buses) - load[0], -load[1], load)
    names = np.array(network.bus_name)[~network.terminal]
    columns, powers = model.columns(fleet.bus)[: len(names)] / network.base_kw, np.zeros((2, len(fleet)))
    powers[0] = fleet.rating * network.base_kw
    engine, errors = engine_with_units(feeder, *powers), []

    def voltages(unit: int, kw: float, kvar: float) -> np.ndarray:
        engine.run(f"edit generator.pv{unit} kw={kw} kvar={kvar}")
        engine.solve()
        return engine.voltages(names)

    for unit in range(4):
        for part, step in enumerate(nudge * np.eye(2)):
            slope = (voltages(unit, *powers[:, unit] + step) - voltages(unit, *powers[:, unit] - step)) / (2 * nudge)
            errors.append(abs(columns[:, part * len(fleet) + unit] - slope).max() / abs(slope).max())
        voltages(unit, *powers[:, unit])
    return Finding(f"{feeder}: sensitivities, of a column's largest", np.array(errors), at_most=1e-4, every_round=True)


def _across_events() -> Finding:
    tie = "new line.tie bus1=151 bus2=300 rmatrix=[.1|0 .1|0 0 .1] xmatrix=[.2|0 .2|0 0 .2] cmatrix=[0|0 0|0 0 0]"
    closing = {"buses": ["151", "300"], "r_ohm": 0.1, "x_ohm": 0.2}
    events: list[tuple[dict[str, Any], list[str]]] = [
        ({"type": "der_outage", "der": "pv0", "duration_s": 0.5}, []),
        ({"type": "reconfigure", "open": [["97", "197"]], "close": [closing]}, ["disable line.sw5", tie]),
        ({"type": "load_step", "factor": 1.3}, ["set loadmult=1.3"]),
    ]
    timed = [event | {"at_s": 2 + number} for number, (event, _) in enumerate(events)]
    with _run(with_pv("IEEE 123", _SEED) | {"events": timed}) as result:
        gaps = []
        for row, time_s in list(enumerate(result.array("time_s")))[::10]:
            engine = engine_with_units("IEEE 123", result.array("der/p_kw", row), result.array("der/q_kvar", row))
            engine.run(*(command for k, (_, commands) in enumerate(events) if time_s >= 2 + k for command in commands))
            engine.solve()
            gaps.append(abs(result.array("bus/v_ac_pu", row) - engine.voltages(result.array("bus/name"))).max())
    what = "IEEE 123 across events: from a fresh engine [p.u.]"
    return Finding(what, np.array(gaps), at_most=1e-6, every_round=True)


def _loop_figures(scenario: dict[str, Any] | cosim.Scenario) -> tuple[float, float, float]:
    """The least and the most that the highest customer's voltage is after 3 s, and the objective gap [%]."""
    with _run(scenario) as result:
        highest = result["bus/v_ac_pu"].loc[3:, result.array("bus/limited")].max(axis=1)
        return highest.min(), highest.max(), result.summary(3)["ac_optimum"]["objective_gap_percent"]


def _closed_loop(feeder: str) -> Iterator[Finding]:
    least, most, gap = np.array([_loop_figures(with_pv(feeder, seed)) for seed in SEEDS], dtype=float).T
    every = partial(Finding, every_round=True)
    yield every(f"{feeder}: highest customer, most above 1.05 [p.u.]", most - 1.05, at_most=5e-4)
    yield every(f"{feeder}: highest customer, most below 1.05 [p.u.]", 1.05 - least, at_most=1e-3)
    yield every(f"{feeder}: objective gap [%]", abs(gap), at_most=0.05)


def _worth_of_lines(feeder: str, sensitivities: str) -> Iterator[Finding]:
    """What no estimator can better: the objective gap of a controller that is told the true lines."""
    changes = {"grid.reactance_sigma_ohm": _LINE_ERROR_OHM[feeder], "controller.sensitivities": sensitivities}
    figures = []
    for seed in SEEDS[:10]:
        scenario = cosim.load_scenario(with_pv(feeder, seed), changes)
        true, rated = scenario.grid.true, scenario.grid.rated
        told_the_truth = replace(scenario, grid=replace(scenario.grid, rated=true))
        moved = ~np.isclose(true.x, rated.x) & (rated.kind == BranchKind.LINE)
        error = 100 * np.sqrt(np.mean((true.x[moved] / rated.x[moved] - 1) ** 2))
        figures.append((error, _loop_figures(scenario)[2], _loop_figures(told_the_truth)[2]))
    errors, on_rated, on_true = np.array(figures).T
    yield Finding(f"{feeder}, {sensitivities}: gap on rated lines [%]", on_rated, f"{np.median(errors):.0f}% off")
    yield Finding(f"{feeder}, {sensitivities}: gap on true lines [%]", on_true)


def _tick(scenario: dict[str, Any]) -> float:
    with _run(scenario) as result:
        return result.attrs["loop_time_s"] / result.rows


def _engine_tick(engine: PlainEngine) -> float:
    """Set every load and unit, solve from the last solution, and read the voltages."""
    circuit, random = engine.circuit, np.random.default_rng(0)
    circuit.Solution.Tolerance = 1e-8
    groups = [(group, [(each.kW, each.kvar) for each in group]) for group in (circuit.Loads, circuit.Generators)]
    began = perf_counter()
    for factor in 1 + 1e-3 * random.standard_normal(_ENGINE_TICKS):
        for group, powers in groups:
            for index, (kw, kvar) in enumerate(powers, start=1):
                group.idx, group.kW, group.kvar = index, factor * kw, factor * kvar
        circuit.Solution.SolveNoControl()
        assert circuit.AllBusVmagPu.any()
    return (perf_counter() - began) / _ENGINE_TICKS


def _speed() -> Iterator[Finding]:
    scenario = with_pv("IEEE 123", _SEED) | _CLOUDS | {"time": {"start": "12:00:00", "duration_s": 20}, "record": {}}
    engine = engine_with_units("IEEE 123", np.full(_UNITS, 200.0), np.zeros(_UNITS))
    contenders = {
        "rated": partial(_tick, scenario | {"controller": {"sensitivities": "rated"}}),
        "jacobian": partial(_tick, scenario),
        "empty": empty_tick,
        "engine": partial(_engine_tick, engine),
    }
    times = interleave(contenders, 7)
    floor = f"{seconds(np.median(times['empty']))} + {seconds(np.median(times['engine']))}"
    for kind in ("rated", "jacobian"):
        ratio, detail = times[kind] / (times["empty"] + times["engine"]), f"{seconds(np.median(times[kind]))}; {floor}"
        yield Finding(f"IEEE 123, {kind}: a tick over mosaik's and the engine's", ratio, detail, at_most=2.5)

    for sensitivities in ("rated", "jacobian"):
        large = with_pv("8500-node", _SEED, count=500, times_load=0.5) | _CLOUDS
        case = Case(large, {"controller.sensitivities": sensitivities, "time.duration_s": 10})
        detail = f"median {seconds(np.median([case.median_step() for _ in range(3)]))}"
        what = f"8500-node, 500 units, {sensitivities}: 99% of steps [ms]"
        yield Finding(what, 1000 * np.array(case.tails), detail, at_most=20)


def measure() -> Iterator[Finding]:
    for feeder in FEEDERS:
        yield from _base_case(feeder)
        yield _sensitivities(feeder)
    yield _across_events()
    for feeder in _SMALL:
        yield from _closed_loop(feeder)
        for sensitivities in ("rated", "jacobian"):
            yield from _worth_of_lines(feeder, sensitivities)
    yield from _speed()

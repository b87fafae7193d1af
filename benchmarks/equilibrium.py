"""Settled rows on 20 random scenarios. Every one must meet each target.

Each feeder keeps its limits with no unit, so every limit can be met.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from benchmarks.harness import SEEDS, Finding, worst_seed

Keys = dict[str, Any]

_ROWS, _FAST_RUN_S = 40, 30
_CONTROLLERS: dict[str, Keys] = {
    "pc": {},
    "pc, sensitivities: rated": {"sensitivities": "rated"},
    "pc, sensitivities: ac": {"sensitivities": "ac"},
    "droop": {"type": "droop"},
}


def random_scenario(seed: int) -> Keys:
    """Two to eight units of 6 to 14 MW in all, on the 33-bus feeder with wrong lines, under broken cloud."""
    random = np.random.default_rng(seed)
    buses = random.choice(np.arange(4, 33), random.integers(2, 9), replace=False)
    ratings_kw = random.uniform(6000, 14_000) * random.dirichlet(np.full(len(buses), 4))
    units = [
        {"name": f"unit{bus}", "type": random.choice(["pv", "pv", "wind"]), "bus": bus, "rating_kw": kw}
        | ({"inverter_kva": 1.1 * kw, "capability": "circle"} if random.random() < 0.3 else {})
        for bus, kw in zip(buses, ratings_kw, strict=True)
    ]
    step_s = random.choice([60, 900])
    return {
        "seed": seed,
        "time": {"start": "10:00", "step_s": step_s, "duration_s": _ROWS * step_s, "settle": True},
        "grid": {
            "base_mva": random.choice([1, 1, 10]),
            "load_scale": random.uniform(0.1, 0.45),
            "reactance_sigma_ohm": random.choice([0, 0.03, 0.1]),
        },
        "ders": units,
        "profiles": {"pv": {"cloud_cover": random.uniform(0.1, 0.7)}},
        "objective": {"gamma": random.choice([0, 1]), "cost_q": random.choice([0.1, 1])},
        "record": {"reference": False},
    }


def _run(keys: Keys, overrides: Keys, archive: Path) -> cosim.Result:
    return cosim.run(cosim.load_scenario(keys, overrides), archive, force=True)


def _through_the_day(keys: Keys, archive: Path) -> Iterator[tuple[str, float, float]]:
    """What is measured, its value, and the most that it may be."""
    with _run(keys, {"controller.type": "exact"}, archive) as result:
        exact_kwh = result.summary(0)["energy"]["curtailed_kwh"]
    with _run(keys, {}, archive) as result:
        summary, voltage = result.summary(0), result.array("bus/v_ac_pu")
    yield "pc: rows that do not settle", summary["settling"]["unsettled_rows"], 0.5
    yield "pc: furthest past a voltage limit [p.u.]", abs(voltage - 1).max() - 0.05, 1e-4
    difference_kwh = abs(summary["energy"]["curtailed_kwh"] - exact_kwh)
    yield "pc: curtailment's difference from exact's [%]", 100 * difference_kwh / max(exact_kwh, 1), 5


def _against_a_fast_run(keys: Keys, archive: Path) -> Iterator[tuple[str, float, float]]:
    shares = {"pv": 0.8, "wind": 0.7, "load": 0.8}
    steady = {f"profiles.{name}": {"type": "constant", "value": share} for name, share in shares.items()}
    fast = {"time": {"step_s": 0.02, "duration_s": _FAST_RUN_S, "settle": False}, "record.every": 50}
    for name, controller in _CONTROLLERS.items():
        ends = []
        for time in (fast, {"time.duration_s": keys["time"]["step_s"]}):
            with _run(keys, steady | time | {"controller": controller}, archive) as result:
                ends.append(result.array("bus/v_ac_pu", -1))
        yield f"{name}: from a run at 0.02 s [p.u.]", abs(ends[0] - ends[1]).max(), 1e-4


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch) / "run.h5"
        by_seed = [
            [*_through_the_day(keys, archive), *_against_a_fast_run(keys, archive)]
            for keys in map(random_scenario, SEEDS)
        ]
    for figures in zip(*by_seed, strict=True):
        what, _, at_most = figures[0]
        yield worst_seed(what, [value for _, value, _ in figures], at_most)

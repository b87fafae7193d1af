"""A branch's rating and a voltage limit that bind together under broken cloud, on 20 seeds."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cosim
from benchmarks.harness import SEEDS, Finding, worst_seed
from cosim.scenario.terms.tolerances import VIOLATION_MARGIN_PU

_JUDGED_FROM_S, _SWITCHING_S, _RECOVERY_S = 3.0, 12.0, 0.2
_WITHIN = 0.005  # of a rating
_KEYS = {
    "time.duration_s": 15,
    "grid.ratings": [{"buses": [0, 1], "max_a": 330}, {"buses": [2, 22], "max_a": 60}, {"buses": [5, 25], "max_a": 60}],
    "objective.max_loading": 1,
    "profiles.pv": {"peak": 1, "cloud_cover": 0.72, "cloud_depth": 0.57},
    "events": [{"at_s": _SWITCHING_S, "type": "reconfigure", "open": [[5, 25]], "close": [[24, 28]]}],
    "record.reference": False,
}


class _Outcome(NamedTuple):
    overload_percent: float
    overvoltage_pu: float
    both_bind_share: float
    recovery_s: float
    objective_gap_percent: float


def _outcome(sensitivities: str, seed: int, archive: Path) -> _Outcome:
    scenario = cosim.load_scenario("overvoltage", _KEYS | {"controller.sensitivities": sensitivities, "seed": seed})
    with cosim.run(scenario, archive, force=True) as result:
        time_s = result.array("time_s")
        overload = np.nanmax(result.array("line/current_a") / result.array("line/rating_a"), axis=1) - 1
        overvoltage = result.array("bus/v_ac_pu").max(axis=1) - scenario.setup.objective.v_max_pu
        gap_percent = result.summary(6)["ac_optimum"]["objective_gap_percent"]
    since_s = time_s - _SWITCHING_S + 1e-9
    between_events = (time_s >= _JUDGED_FROM_S) & ((since_s < 0) | (since_s >= _RECOVERY_S))
    both_bind = (overload > -_WITHIN) & (overvoltage > -VIOLATION_MARGIN_PU)
    overloaded_s = since_s[(since_s >= 0) & (overload > _WITHIN)]
    return _Outcome(
        overload_percent=100 * overload[between_events].max(),
        overvoltage_pu=overvoltage[between_events].max(),
        both_bind_share=both_bind[between_events].mean(),
        recovery_s=overloaded_s.max() + scenario.settings.time.step_s if len(overloaded_s) else 0.0,
        objective_gap_percent=abs(gap_percent),
    )


def measure() -> Iterator[Finding]:
    for sensitivities in ("estimated", "ac"):
        with tempfile.TemporaryDirectory() as scratch:
            outcomes = [_outcome(sensitivities, seed, Path(scratch) / "run.h5") for seed in SEEDS]
        seeds = _Outcome(*np.transpose(outcomes))
        yield Finding(f"{sensitivities}: share of the time in which both limits bind", seeds.both_bind_share)
        yield worst_seed(f"{sensitivities}: furthest above a rating [%]", seeds.overload_percent, 100 * _WITHIN)
        yield Finding(f"{sensitivities}: furthest above the voltage limit [p.u.]", seeds.overvoltage_pu)
        yield worst_seed(f"{sensitivities}: overload after a reconfiguration [s]", seeds.recovery_s, _RECOVERY_S)
        target = 0.1 if sensitivities == "ac" else None
        gaps = seeds.objective_gap_percent
        yield Finding(f"{sensitivities}: objective from the AC optimum [%]", gaps, at_most=target, every_round=True)

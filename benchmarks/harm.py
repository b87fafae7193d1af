"""Does `pc` do harm? Each feeder's starter at its own load, with 1, 2 and 4 times its PV, under three conditions.

Every bus and every branch is compared with itself under `none` and with no DER at all, at its worst moment of the run.
HARM_FEEDERS may name some of the feeders, with commas between them.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.feeders import DATA_FEEDERS, script
from benchmarks.harness import Finding
from cosim.scenario.terms.tolerances import FLOW_MARGIN, VIOLATION_MARGIN_PU
from tests.harm import MOST_HARM_PU, MOST_HARM_SHARE, NO_DER, Run, starter_keys, under
from tests.suburb import suburb

Keys = dict[str, Any]

_BUILT_IN = (
    "ieee33",
    "pandapower:create_kerber_dorfnetz",
    "pandapower:create_cigre_network_lv",
    "pandapower:mv_oberrhein",
    "simbench:1-LV-rural3--0-sw",
    "simbench:1-LV-semiurb4--2-sw",
    "simbench:1-MV-rural--2-sw",
)
#: Each suburb's seed, its service transformers, and whether its substation has a tap changer.
_SUBURBS = {"suburb 36": (0, 36, False), "suburb 200": (1, 200, True), "suburb 300": (2, 300, False)}
_CONDITIONS = ("settled", "scada", "meters")
_SCALES = (1, 2, 4)
#: On a larger feeder `exact` takes seconds a step, so it runs only settled and at twice the PV.
_MOST_BUSES_FOR_EXACT = 300
_NOTHING = 0.5  # as a bound on a count


class Outcome(NamedTuple):
    """Of one run of `pc`. The last two figures are NaN where `exact` was not run."""

    name: str
    lost: float
    unsettled_rows: float
    new_trips: float
    harm_pu: float
    harm_percent: float
    curtailed_percent: float
    broken_where_exact_holds: float
    above_exact_points: float


def _source(feeder: str, folder: Path) -> str | Path:
    if feeder in _SUBURBS:
        path = folder / f"{feeder.replace(' ', '_')}.dss"
        path.write_text(suburb(*_SUBURBS[feeder]))
        return path
    return feeder if feeder in _BUILT_IN else script(feeder)


def _run(keys: Keys, controller: str, scale: float) -> Run:
    return Run(keys, {"controller.type": controller, "grid.der_scale": scale})


def outcomes(feeder: str, folder: Path) -> Iterator[Outcome]:
    starter = starter_keys(_source(feeder, folder), folder)
    for conditions in _CONDITIONS:
        keys = under(conditions, starter)
        no_der = _run(keys, "none", NO_DER)
        for scale in _SCALES:
            pc = _run(keys, "pc", scale)
            is_small = pc.scenario.setup.feeder.n_buses <= _MOST_BUSES_FOR_EXACT
            exact = _run(keys, "exact", scale) if is_small or (conditions, scale) == ("settled", 2) else None
            name = f"{feeder}, {conditions}, {scale}×"
            yield _outcome(name, pc, _run(keys, "none", scale), no_der, exact, means=conditions == "meters")


def _outcome(name: str, pc: Run, none: Run, no_der: Run, exact: Run | None, *, means: bool) -> Outcome:
    if pc.lost:
        return Outcome(name, float(not none.lost), *[np.nan] * 7)
    first = pc.first_judged
    worst = pc.worst(first, means)
    harm_pu, harm_share = worst.beyond(*(run.worst(first, means) for run in (none, no_der) if not run.lost))
    curtailed = pc.curtailed_percent(first)
    against_exact = (np.nan, np.nan)
    if exact and not exact.lost:
        marks = (VIOLATION_MARGIN_PU, VIOLATION_MARGIN_PU, FLOW_MARGIN)
        pairs = zip(worst, exact.worst(first, means), marks, strict=True)
        broken = sum(own.max() > mark >= theirs.max() for own, theirs, mark in pairs)
        against_exact = (broken, curtailed - exact.curtailed_percent(first))
    trips = (pc.tripped & ~none.tripped).sum() if not none.lost else 0
    unsettled = max(pc.unsettled_rows - none.unsettled_rows, 0)
    return Outcome(name, 0, unsettled, trips, harm_pu, 100 * harm_share, curtailed, *against_exact)


def _every_run(what: str, found: list[Outcome], field: str, at_most: float) -> Finding:
    figures = {each.name: getattr(each, field) for each in found if np.isfinite(getattr(each, field))}
    missed = "; ".join(f"{name}: {figure:.3g}" for name, figure in figures.items() if figure > at_most)
    detail = f"{len(figures)} runs" + (f"; missed by {missed}" if missed else "")
    return Finding(what, np.array(list(figures.values()) or [np.nan]), detail, at_most=at_most, every_round=True)


def _row_with_a_limit_out_of_reach(folder: Path) -> Finding:
    """The same suburb's day, with its overloads and with ratings so wide that there are none."""
    keys = under("settled", starter_keys(_source("suburb 300", folder), folder))
    times_s = []
    for max_loading in (1, 3) * 3:
        began = process_time()
        Run(keys, {"objective.max_loading": max_loading})
        times_s.append(process_time() - began)
    ratios = np.divide(times_s[::2], times_s[1::2])
    return Finding("settled rows with limits out of reach, over those without", ratios, at_most=3)


def measure() -> Iterator[Finding]:
    named = os.environ.get("HARM_FEEDERS")
    found: list[Outcome] = []
    with tempfile.TemporaryDirectory() as scratch:
        for feeder in named.split(",") if named else (*_BUILT_IN, *_SUBURBS, *DATA_FEEDERS):
            own = list(outcomes(feeder, Path(scratch)))
            found += own
            worst = Outcome(feeder, *np.fmax.reduce([each[1:] for each in own]))
            harm = "at worst: " + ", ".join(f"{key} {getattr(worst, key):.2g}" for key in Outcome._fields[1:])
            yield Finding(f"{feeder}: curtailed [%]", np.array([each.curtailed_percent for each in own]), harm)
        yield _row_with_a_limit_out_of_reach(Path(scratch))
    yield _every_run("lost power flows", found, "lost", _NOTHING)
    yield _every_run("rows that do not settle", found, "unsettled_rows", _NOTHING)
    yield _every_run("trips that none does not have", found, "new_trips", _NOTHING)
    yield _every_run("harm to a voltage [p.u.]", found, "harm_pu", MOST_HARM_PU)
    yield _every_run("harm to a branch [% of its rating]", found, "harm_percent", 100 * MOST_HARM_SHARE)
    yield _every_run("limits that exact holds and pc does not", found, "broken_where_exact_holds", _NOTHING)
    yield _every_run("curtailment above that of exact [points]", found, "above_exact_points", 1)
    if twice := [each for each in found if each.name in ("EPRI ckt7, scada, 2×", "EPRI M1, scada, 2×")]:
        yield _every_run("curtailment on ckt7 and M1 under scada [%]", twice, "curtailed_percent", 10)

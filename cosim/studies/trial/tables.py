"""A trial's answers as tables, and as plain data."""

from statistics import median
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.clock import duration
from cosim.studies.trial import findings
from cosim.studies.trial.replays import Replayed, all_held, existing_in, worst_of
from cosim.studies.trial.study import Cell, Trial

_MOST_FAULTS = 2  # named in a table's cell


class SeedFigures(NamedTuple):
    """Of all the windows on one seed."""

    excursion_pu: float
    trips: float
    curtailed_percent: float
    tap_moves: float
    worst_unit_percent: float
    highest_pu: float
    lowest_pu: float


class Spread(NamedTuple):
    worst: float
    median: float


_COLUMNS = {  # title and format
    "excursion_pu": ("excursion", ".4f"),
    "trips": ("trips", "g"),
    "curtailed_percent": ("curtailed %", ".1f"),
    "tap_moves": ("taps", "g"),
    "worst_unit_percent": ("worst unit %", ".1f"),
}


def _of_seed(replays: list[Replayed]) -> SeedFigures:
    runs = [each.figures for each in replays if each.figures]
    losses = [run.sharing.by_unit for run in runs if run.sharing]
    available_kwh = np.sum([[unit.available_kwh for unit in units] for units in losses], axis=0)
    curtailed_kwh = np.sum([[unit.curtailed_kwh for unit in units] for units in losses], axis=0)
    return SeedFigures(
        excursion_pu=max(each.excursion_pu for each in replays),
        trips=sum(each.trips for each in replays),
        curtailed_percent=float(100 * curtailed_kwh.sum() / (available_kwh.sum() or np.inf)),
        tap_moves=sum(run.taps.moves for run in runs if run.taps),
        worst_unit_percent=float(np.max(100 * curtailed_kwh / np.where(available_kwh > 0, available_kwh, np.inf))),
        highest_pu=max(run.voltage.highest.pu for run in runs),
        lowest_pu=min(run.voltage.lowest.pu for run in runs),
    )


def over_seeds(cell: Cell) -> dict[str, Spread]:
    """Of the seeds on which every run reached its end; empty if there is none."""
    seeds = {each.case.seed for each in cell.replays} - {each.case.seed for each in cell.replays if not each.figures}
    by_seed = [_of_seed([each for each in cell.replays if each.case.seed == seed]) for seed in seeds]
    return {
        name: Spread((min if name == "lowest_pu" else max)(values), median(values))
        for name, values in zip(SeedFigures._fields, zip(*by_seed, strict=True), strict=False)
    }


def _held(replays: list[Replayed]) -> str:
    if (held := all_held(replays)) is not False:
        return "not judged" if held is None else "as with no DER" if existing_in(replays) else "yes"
    faults = findings.faults_of(replays)
    return f"no: {', '.join(faults[:_MOST_FAULTS])}{', …' * (len(faults) > _MOST_FAULTS)}"


def main_table(trial: Trial) -> list[list[str]]:
    columns = {
        name: column for name, column in _COLUMNS.items() if name != "tap_moves" or trial.plan.scenario.grid.regulators
    }
    rows = [["controller", "conditions", "held", *(title for title, _ in columns.values())]]
    for cell in trial.cells:
        spreads, shown = over_seeds(cell), 1 if len(trial.plan.seeds) == 1 else 2
        figures = [
            "/".join(format(value, form) for value in spreads[name][:shown]) if spreads else "–"
            for name, (_, form) in columns.items()
        ]
        rows.append([cell.pairing.controller, cell.pairing.conditions, _held(cell.replays), *figures])
    return rows


def link_table(trial: Trial) -> list[list[str]]:
    """Empty if no controller uses a link."""
    rows = [
        [
            cell.pairing.controller,
            cell.pairing.conditions,
            duration(cell.pairing.round_trip_s),
            _longest(cell),
            *_down(cell),
        ]
        for cell in trial.cells
        if cell.outages is not None
    ]
    header = ["controller", "conditions", "round trip", "longest", "link down", "held then", "excursion"]
    return [header, *rows] if rows else []


def _longest(cell: Cell) -> str:
    if cell.delays is None:
        return "not searched"
    if (longest_s := findings.round_trip_s(cell, cell.delays.longest)) is None:
        return "breaks at 0"
    irregular = cell.delays.shorter_breaks is not None or cell.delays.longer_holds is not None
    return "≥ " * (cell.delays.breaks_at is None) + duration(longest_s) + " (?)" * irregular


def _down(cell: Cell) -> list[str]:
    if not cell.outages or (outage := (worst := worst_of(cell.outages)).case.outage) is None:
        return ["not tried", "", ""]
    excursion = f"{max(each.excursion_pu for each in cell.outages):.4f}"
    excursion = excursion if worst.figures else "–"
    return [f"{duration(outage.length_s)}, {findings.while_down(worst)}", _held(cell.outages), excursion]


def records(trial: Trial) -> list[dict[str, Any]]:
    """What `--json` prints. docs/reference/studies.md defines each key."""
    return [_record(trial, cell) for cell in trial.cells]


def _record(trial: Trial, cell: Cell) -> dict[str, Any]:
    delays = cell.delays
    return {
        "controller": cell.pairing.controller,
        "conditions": cell.pairing.conditions,
        **_of_worst(cell.replays),
        "over_seeds": {name: spread._asdict() for name, spread in over_seeds(cell).items()},
        "longest_delay_s": delays and findings.round_trip_s(cell, delays.longest),
        "breaking_delay_s": delays and findings.round_trip_s(cell, delays.breaks_at),
        "link_down": _of_worst(cell.outages) if cell.outages else None,
        "verdict": " ".join([findings.of_cell(cell), *findings.of_delays(cell)]),
        "cautions": findings.cautions(trial),
        "not_tried": findings.not_tried(trial),
        "set": cell.pairing.changes,
    }


def _of_worst(replays: list[Replayed]) -> dict[str, Any]:
    worst = worst_of(replays)
    figures = worst.figures
    return {
        "held": all_held(replays),
        "holds_with_no_unit": existing_in(replays) is None,
        "faults": findings.faults_of(replays),
        "window": worst.case.window.name,
        "highest_pu": figures and figures.voltage.highest.pu,
        "lowest_pu": figures and figures.voltage.lowest.pu,
        "curtailed_percent": figures and figures.energy.curtailed_percent,
        "trips": figures and worst.trips,
        "scenario": worst.pairing.scenario(worst.case),
    }

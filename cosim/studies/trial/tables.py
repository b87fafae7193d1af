"""This module puts a trial's results into tables for the terminal and the page, and into records for `--json`."""

from statistics import median
from typing import Any, NamedTuple

import numpy as np

from cosim.scenario.clock import duration
from cosim.studies.trial import findings
from cosim.studies.trial.replays import Replayed, all_held, existing_in, only_near_misses, worst_of
from cosim.studies.trial.study import PairingResult, Trial
from cosim.topics.figures import RunMetrics

#: A table names at most this many kinds of violation in a row, to stay narrow.
_MOST_VIOLATIONS = 2
#: A table's cell has this where there is no figure.
_NO_FIGURE = "–"


class SeedMetrics(NamedTuple):
    """A seed's metrics cover all the windows that were replayed on it. The fields' names are keys of the JSON."""

    excursion_pu: float
    loading_percent: float | None  #: None if no branch has a rating
    exchange_excess_kw: float | None  #: None if neither export nor import is limited
    trips: float
    curtailed_percent: float
    shed_percent: float | None  #: None if there is no load unit
    tap_moves: float
    worst_unit_percent: float
    highest_pu: float
    lowest_pu: float


class Spread(NamedTuple):
    """A spread is the worst and the median value of one metric over the seeds."""

    worst: float
    median: float


#: The title and the format of each column that holds the worst value against one kind of limit.
_LIMIT_COLUMNS = {
    "excursion_pu": ("excursion", ".4f"),
    "loading_percent": ("loading %", ".1f"),
    "exchange_excess_kw": ("excess kW", ".1f"),
}
#: The title and the format of every column of numbers, by its field in `SeedMetrics`.
_COLUMNS = _LIMIT_COLUMNS | {
    "trips": ("trips", "g"),
    "curtailed_percent": ("curtailed %", ".1f"),
    "shed_percent": ("shed %", ".1f"),
    "tap_moves": ("taps", "g"),
    "worst_unit_percent": ("worst unit %", ".1f"),
}


def _highest(replays: list[Replayed], name: str) -> float | None:
    """Return the highest value of one of `_LIMIT_COLUMNS`, or None if no run that reached its end has one."""
    values = [getattr(each, name) for each in replays if each.figures]
    return max((value for value in values if value is not None), default=None)


def _shed_percent(runs: list[RunMetrics]) -> float | None:
    """Return the share of their demand that the load units lost in some runs together; None if there are none."""
    if not any(run.shedding for run in runs):
        return None
    return 100 * sum(run.energy.shed_kwh for run in runs) / (sum(run.energy.demand_kwh for run in runs) or np.inf)


def _metrics_of_seed(replays: list[Replayed]) -> SeedMetrics:
    """Return the metrics of one seed's replays together: the extremes, the summed counts and the shares of energy."""
    runs = [each.figures for each in replays if each.figures]
    losses = [run.sharing.by_unit for run in runs if run.sharing]
    available_kwh = np.sum([[unit.available_kwh for unit in units] for units in losses], axis=0)
    curtailed_kwh = np.sum([[unit.curtailed_kwh for unit in units] for units in losses], axis=0)
    return SeedMetrics(
        excursion_pu=max(each.excursion_pu for each in replays),
        loading_percent=_highest(replays, "loading_percent"),
        exchange_excess_kw=_highest(replays, "exchange_excess_kw"),
        trips=sum(each.trips for each in replays),
        curtailed_percent=float(100 * curtailed_kwh.sum() / (available_kwh.sum() or np.inf)),
        shed_percent=_shed_percent(runs),
        tap_moves=sum(run.taps.moves for run in runs if run.taps),
        worst_unit_percent=float(np.max(100 * curtailed_kwh / np.where(available_kwh > 0, available_kwh, np.inf))),
        highest_pu=max(run.voltage.highest.pu for run in runs),
        lowest_pu=min(run.voltage.lowest.pu for run in runs),
    )


def over_seeds(cell: PairingResult) -> dict[str, Spread]:
    """Return the spread of each metric of a `cell`, over the seeds on which every run reached its end.

    The result is empty if there is no such seed.
    """
    seeds = {each.case.seed for each in cell.replays} - {each.case.seed for each in cell.replays if not each.figures}
    by_seed = [_metrics_of_seed([each for each in cell.replays if each.case.seed == seed]) for seed in seeds]
    spreads = {}
    for name in SeedMetrics._fields:
        values = [getattr(each, name) for each in by_seed if getattr(each, name) is not None]
        if values:
            spreads[name] = Spread(min(values) if name == "lowest_pu" else max(values), median(values))
    return spreads


def _held_text(replays: list[Replayed]) -> str:
    """Return the entry in the column "held" for some replays."""
    held = all_held(replays)
    if held is None:
        return "not judged"
    if held:
        return "as with no DER" if existing_in(replays) else "yes"
    violations = findings.violations_of(replays)
    narrowly = " (narrowly)" if only_near_misses(replays) else ""
    return f"no: {', '.join(violations[:_MOST_VIOLATIONS])}{', …' * (len(violations) > _MOST_VIOLATIONS)}{narrowly}"


def _columns_of(trial: Trial) -> dict[str, tuple[str, str]]:
    """Return those of `_COLUMNS` that apply to the trial's scenario."""
    scenario = trial.plan.scenario
    applies = {
        "loading_percent": findings.has_ratings(trial),
        "exchange_excess_kw": findings.limits_exchange(trial),
        "curtailed_percent": not findings.has_only_loads(trial),
        "worst_unit_percent": not findings.has_only_loads(trial),
        "trips": not findings.has_only_loads(trial),
        "shed_percent": bool(scenario.fleet.is_load.any()),
        "tap_moves": bool(scenario.grid.regulators),
    }
    return {name: column for name, column in _COLUMNS.items() if applies.get(name, True)}


def main_table(trial: Trial) -> list[list[str]]:
    """Return the header, and a row for each controller under each of the conditions of a `trial`."""
    columns = _columns_of(trial)
    rows = [["controller", "conditions", "held", *(title for title, _ in columns.values())]]
    for cell in trial.cells:
        spreads = over_seeds(cell)
        all_ended = all(each.figures for each in cell.replays)
        row = [cell.pairing.controller, cell.pairing.conditions, _held_text(cell.replays)]
        for name, (_, form) in columns.items():
            if name not in spreads:
                row.append(_NO_FIGURE)
                continue
            # The worst of the seeds that survived must not pass for the worst, where another collapsed.
            worst = format(spreads[name].worst, form) if all_ended else _NO_FIGURE
            row.append(worst if len(trial.plan.seeds) == 1 else f"{worst}/{spreads[name].median:{form}}")
        rows.append(row)
    return rows


def link_table(trial: Trial) -> list[list[str]]:
    """Return the table of a `trial`'s longest delays and link outages. It is empty if no link was tested."""
    columns = {name: column for name, column in _columns_of(trial).items() if name in _LIMIT_COLUMNS}
    rows = [
        [
            cell.pairing.controller,
            cell.pairing.conditions,
            duration(cell.pairing.round_trip_s),
            _longest_delay_text(cell),
            *_outage_texts(cell, columns),
        ]
        for cell in trial.cells
        if cell.outages is not None
    ]
    header = ["controller", "conditions", "round trip", "longest", "link down", "held then"]
    header += [title for title, _ in columns.values()]
    return [header, *rows] if rows else []


def _longest_delay_text(cell: PairingResult) -> str:
    """Return the longest round trip that holds. "≥" marks that no limit was found, and "(?)" an irregular result."""
    if cell.delays is None:
        return "not searched"
    longest_s = findings.round_trip_s(cell, cell.delays.longest)
    if longest_s is None:
        return "breaks at 0"
    irregular = cell.delays.shorter_breaks is not None or cell.delays.longer_holds is not None
    return "≥ " * (cell.delays.breaks_at is None) + duration(longest_s) + " (?)" * irregular


def _outage_texts(cell: PairingResult, columns: dict[str, tuple[str, str]]) -> list[str]:
    """Return the cells on the outages of the link: the worst one, whether all held, and a figure for each column."""
    not_tried = ["not tried", "", *[""] * len(columns)]
    if not cell.outages:
        return not_tried
    worst = worst_of(cell.outages)
    outage = worst.case.outage
    if outage is None:
        return not_tried
    cells = [f"{duration(outage.length_s)}, {findings.while_down(worst)}", _held_text(cell.outages)]
    for name, (_, form) in columns.items():
        value = _highest(cell.outages, name) if worst.figures else None
        cells.append(_NO_FIGURE if value is None else format(value, form))
    return cells


def records(trial: Trial) -> list[dict[str, Any]]:
    """Return what `--json` prints, with a record for each cell. docs/reference/studies.md defines each key."""
    return [_record(trial, cell) for cell in trial.cells]


def _record(trial: Trial, cell: PairingResult) -> dict[str, Any]:
    """Return the JSON record of one cell."""
    delays = cell.delays
    variant = trial.plan.variants[cell.pairing.controller]
    return {
        "controller": variant.controller if variant.option else variant.name,
        "option": variant.option,
        "conditions": cell.pairing.conditions,
        **_worst_record(cell.replays),
        "over_seeds": {name: spread._asdict() for name, spread in over_seeds(cell).items()},
        "longest_delay_s": delays and findings.round_trip_s(cell, delays.longest),
        "breaking_delay_s": delays and findings.round_trip_s(cell, delays.breaks_at),
        "link_down": _worst_record(cell.outages) if cell.outages else None,
        "verdict": " ".join(
            [
                findings.of_cell(cell),
                *findings.of_outages([cell]),
                *findings.of_loads([cell]),
                *findings.of_delays(cell),
            ]
        ),
        "cautions": findings.cautions(trial),
        "not_tried": findings.not_tried(trial),
        "set": cell.pairing.changes,
    }


def _worst_record(replays: list[Replayed]) -> dict[str, Any]:
    """Return the JSON keys for the verdict on some replays, and for the worst of them."""
    worst = worst_of(replays)
    metrics = worst.figures
    return {
        "held": all_held(replays),
        "holds_with_no_unit": existing_in(replays) is None,
        "faults": findings.violations_of(replays),
        "window": worst.case.window.name,
        "highest_pu": metrics and metrics.voltage.highest.pu,
        "lowest_pu": metrics and metrics.voltage.lowest.pu,
        "curtailed_percent": metrics and metrics.energy.curtailed_percent,
        "shed_percent": metrics and metrics.energy.shed_percent,
        "trips": metrics and worst.trips,
        "scenario": worst.pairing.scenario(worst.case),
    }

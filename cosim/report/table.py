"""This module gives a run's figures as labelled rows of text, with a column for each run.

The terminal and the report show the same.

The short table follows the verdict. The long one, which `--details` adds, has the rows that each metric gives.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from cosim.report.verdict import verdict
from cosim.topics.figures import METRICS, RunMetrics
from cosim.topics.run import RunFacts
from cosim.topics.topic import TableSection
from cosim.topics.wording import amount

#: A row of a table: its label, and a cell for each run.
TableRow = tuple[str, list[str]]

#: The cell of a run to which a row does not apply.
_NOT_APPLICABLE = "–"


def short_table(runs: Sequence[RunMetrics]) -> list[TableRow]:
    """Return the few figures by which runs are compared first. A row that applies to no run is left out."""
    columns = [_headline_cells(figures) for figures in runs]
    rows = _rows_that_apply({label: [column[label] for column in columns] for label in columns[0]})
    if any(figures.energy.withheld for figures in runs):
        rows.append(("dispatch withheld", [_withheld_cell(figures) for figures in runs]))
    load_columns = [figures.shedding.headlines(figures.run) if figures.shedding else {} for figures in runs]
    for label in max(load_columns, key=len):
        rows.append((label, [column.get(label, _NOT_APPLICABLE) for column in load_columns]))
    return rows


def _rows_that_apply(cells_by_label: Mapping[str, list[str | None]]) -> list[TableRow]:
    """Return the rows that have a cell for some run, with a dash for each run that has none."""
    rows = []
    for label, cells in cells_by_label.items():
        if any(cells):
            rows.append((label, [cell or _NOT_APPLICABLE for cell in cells]))
    return rows


def _headline_cells(figures: RunMetrics) -> dict[str, str | None]:
    """Return one run's column of the short table, by the rows' labels. A cell is None if its row does not apply."""
    energy = figures.energy
    sharing = figures.sharing
    curtailment = f"{energy.curtailed_percent:.2f}% ({amount(energy.curtailed_kwh)} kWh)"
    worst_unit = "none" if sharing else "not recorded"
    if energy.nothing_curtailed and figures.run.judged:
        curtailment = "none after the start-up" if figures.run.start_up_s else "none"
    elif sharing and sharing.worst:
        worst_unit = f"{sharing.worst.curtailed_percent:.2f}% ({sharing.worst.name})"
    return {
        "limits": _limits_cell(figures) + _partial_mark(figures.run),
        "worst voltage": _worst_value_cell(figures, "voltage"),
        "highest loading": _worst_value_cell(figures, "loading"),
        "worst exchange": _worst_value_cell(figures, "exchange"),
        "trips": f"{figures.protection.count:,}" if figures.protection else None,
        "curtailment": curtailment,
        "worst unit's loss": worst_unit,
        "losses": f"{amount(energy.loss_kwh)} kWh",
        "tap moves": f"{figures.taps.moves:,}" if figures.taps else None,
    }


def _limits_cell(figures: RunMetrics) -> str:
    """Return in a few words whether the limits held, or which kinds of them broke."""
    if figures.limits_held is False:
        kinds = ", ".join(dict.fromkeys(check.kind for check in figures.checks if check.broken))
        narrowly = " (narrowly)" if figures.is_near_miss else ""
        as_with_no_der = ", as with no DER" if figures.ders_held else ""
        return f"broken: {kinds}{narrowly}{as_with_no_der}"
    if not verdict(figures).held:
        return "in doubt" if figures.limits_held else "not judged"
    on_means = " on means" if figures.run.on_means else ""
    where_checked = ", where checked" if figures.loading.unchecked else ""
    return f"held{on_means}{where_checked}"


def _worst_value_cell(figures: RunMetrics, kind: str) -> str | None:
    """Return the value that went furthest past a limit of one kind, or came nearest to one, with its place."""
    checks = [check for check in figures.checks if check.kind == kind]
    if not (checks and figures.run.judged):
        return None
    worst = max(checks, key=lambda check: (check.broken, check.excess))
    if kind == "exchange":
        return f"{worst.value:,.1f} kW ({worst.name.split()[-1]})"
    if kind == "loading":
        return f"{worst.value:,.1f}% ({worst.place})"
    if worst.unit == "p.u.":
        return f"{worst.value:.4f} p.u. ({worst.place})"
    return f"{worst.value:.1f}% of means outside ({worst.place})"


def _withheld_cell(figures: RunMetrics) -> str:
    """Return how much of the batteries' dispatch was withheld."""
    if figures.energy.withheld_kwh is None:
        return "not recorded"
    return figures.energy.withheld or "none"


def _partial_mark(run: RunFacts) -> str:
    return "" if run.status == "complete" else " (partial)"


def sections(runs: Sequence[RunMetrics]) -> list[tuple[str, list[TableRow]]]:
    """Return the long table: groups of rows, each with its title. A row that applies to no run is left out."""
    cells_by_title = defaultdict[str, dict[str, list[str | None]]](dict)
    for column, rows in _rows_of_metrics(runs):
        for label, cell in rows.cells.items():
            cells = cells_by_title[rows.title].setdefault(label, [None] * len(runs))
            cells[column] = cell

    has_start_up = any(figures.run.start_up_s for figures in runs)
    after = " after the start-up" if has_start_up else ""
    whole = " over the whole run" if has_start_up else ""
    groups = []
    for title, cells_by_label in cells_by_title.items():
        group = _rows_that_apply(cells_by_label)
        if group:
            groups.append((title.format(after=after, whole=whole), group))
    return groups


def _rows_of_metrics(runs: Sequence[RunMetrics]) -> Iterator[tuple[int, TableSection]]:
    """Yield each part of the long table with its run's column. Going metric by metric keeps their order."""
    for column, figures in enumerate(runs):
        yield column, _run_description(figures.run)
    for name in METRICS:
        for column, figures in enumerate(runs):
            metric = getattr(figures, name)
            if metric:
                for rows in metric.rows(figures.run):
                    yield column, rows


def _run_description(run: RunFacts) -> TableSection:
    """Return the rows that say what was run."""
    start_up = f", start-up {run.duration(run.start_up_s)}" if run.start_up_s else ""
    cells = {
        "scenario, seed": f"{run.name}, {run.seed}",
        "controller, plant": f"{run.controller}, {run.plant_model}",
        "size": f"{run.buses:,} {run.buses_noun}, {run.units:,} units",
        "start": run.when(0) if run.start else None,
        "length": run.duration(run.simulated_s) + _partial_mark(run) + start_up,
    }
    return TableSection("Run", cells)

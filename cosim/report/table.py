"""Figures as labelled rows, for the terminal and the report alike."""

from collections import defaultdict
from collections.abc import Sequence

from cosim.report.verdict import verdict
from cosim.topics.figures import TOPICS, Figures
from cosim.topics.run import RunFacts
from cosim.topics.topic import Rows
from cosim.topics.wording import amount

Row = tuple[str, list[str]]

_NOT_APPLICABLE, _NOT_MODELLED = "–", "not modelled"
_NO_EXCURSION = {"trip", "settling"}  # kinds of check


def short_table(runs: Sequence[Figures]) -> list[Row]:
    """The few figures by which runs are compared first."""
    columns = list(map(_headlines, runs))
    rows = [(label, [column[label] for column in columns]) for label in columns[0]]
    if any(figures.energy.withheld for figures in runs):
        unknown = ["not recorded" if figures.energy.withheld_kwh is None else "none" for figures in runs]
        cells = [figures.energy.withheld or other for figures, other in zip(runs, unknown, strict=True)]
        rows.append(("dispatch withheld", cells))
    of_loads = [figures.shedding.headlines(figures.run) if figures.shedding else {} for figures in runs]
    for label in max(of_loads, key=len):
        rows.append((label, [column.get(label, _NOT_APPLICABLE) for column in of_loads]))
    return rows


def _headlines(figures: Figures) -> dict[str, str]:
    energy, sharing = figures.energy, figures.sharing
    spared = energy.nothing_curtailed and figures.run.judged
    curtailed = f"{energy.curtailed_percent:.2f}% ({amount(energy.curtailed_kwh)} kWh)"
    worst = sharing.worst if sharing and not spared else None
    no_worst = "none" if sharing else "not recorded"
    return {
        "limits": _limits(figures) + ("" if figures.run.status == "complete" else " (partial)"),
        "worst excursion": _worst_excursion(figures) if figures.run.judged else _NOT_APPLICABLE,
        "trips": f"{figures.protection.count:,}" if figures.protection else _NOT_MODELLED,
        "curtailment": "none" + " after the start-up" * bool(figures.run.start_up_s) if spared else curtailed,
        "worst unit's loss": f"{worst.curtailed_percent:.2f}% ({worst.name})" if worst else no_worst,
        "losses": f"{amount(energy.loss_kwh)} kWh",
        "tap moves": f"{figures.taps.moves:,}" if figures.taps else _NOT_MODELLED,
    }


def _limits(figures: Figures) -> str:
    if broken := [check.kind for check in figures.checks if check.broken and figures.limits_held is False]:
        as_with_no_der = ", as with no DER" if figures.ders_held else ""
        return "broken: " + ", ".join(dict.fromkeys(broken)) + as_with_no_der
    if not verdict(figures).held:
        return "in doubt" if figures.limits_held else "not judged"
    return "held" + " on means" * figures.run.on_means + ", where checked" * bool(figures.loading.unchecked)


def _worst_excursion(figures: Figures) -> str:
    """What went furthest past its limit, on the scale that all limits share."""
    broken = [check for check in figures.checks if check.broken and check.kind not in _NO_EXCURSION]
    if not broken:
        return "none that counts" if figures.run.on_means else "none"
    worst = max(broken, key=lambda check: check.excess)
    value = f"{worst.value:.4f}" if worst.unit == "p.u." else f"{worst.value:,.1f}"
    unit = "%" + " of means" * (worst.kind == "voltage") if worst.unit.startswith("%") else f" {worst.unit}"
    return f"{value}{unit} ({worst.place})"


def sections(runs: Sequence[Figures]) -> list[tuple[str, list[Row]]]:
    """Titled groups of rows, each with a cell for each run. A row that applies to no run is left out."""
    parts = [(column, _about(figures.run)) for column, figures in enumerate(runs)]
    for name in TOPICS:
        for column, figures in enumerate(runs):
            if topic := getattr(figures, name):
                parts += [(column, rows) for rows in topic.rows(figures.run)]
    table: dict[str, dict[str, list[str | None]]] = defaultdict(lambda: defaultdict(lambda: [None] * len(runs)))
    for column, rows in parts:
        for label, cell in rows.cells.items():
            table[rows.title][label][column] = cell

    start_up = any(figures.run.start_up_s for figures in runs)
    spans = {"late": " after the start-up" * start_up, "whole": " over the whole run" * start_up}
    filled = {
        title: [(label, [cell or _NOT_APPLICABLE for cell in cells]) for label, cells in group.items() if any(cells)]
        for title, group in table.items()
    }
    return [(title.format(**spans), group) for title, group in filled.items() if group]


def _about(run: RunFacts) -> Rows:
    start_up = f", start-up {run.duration(run.start_up_s)}" if run.start_up_s else ""
    partial = "" if run.status == "complete" else " (partial)"
    cells = {
        "scenario, seed": f"{run.name}, {run.seed}",
        "controller, plant": f"{run.controller}, {run.plant_model}",
        "size": f"{run.buses:,} {run.buses_noun}, {run.units:,} units",
        "start": run.when(0) if run.start else None,
        "length": run.duration(run.simulated_s) + partial + start_up,
    }
    return Rows("Run", cells)

"""This module lists the overloaded branches and the most curtailed DERs, for a report's first sheet.

A run's main picture is its linear model (LinDistFlow) against AC, but only if its controller relies on that model. For
any other run, what a planner asks first is which assets and which customers suffered, so these lists come before it.
"""

from collections.abc import Sequence

from cosim.archive.reader import Archive
from cosim.scenario.text.yaml_text import parse
from cosim.topics.figures import RunMetrics
from cosim.topics.wording import amount, percent

#: A table: its header, and then its rows.
TextTable = list[list[str]]

# How many rows a list has for a single run, and for each of several, so that it fits on the first printed sheet.
_ROWS_OF_ONE_RUN = 5
_ROWS_OF_EACH_RUN = 3
#: A smaller loss would read as 0.0% of a DER's energy [%].
_LEAST_LOSS_PERCENT = 0.05
#: The values of `controller.sensitivities` that take the AC equations in place of the linear model.
_ON_AC_EQUATIONS = ("jacobian", "ac")


def first_sheet_lists(
    results: Sequence[Archive], runs: Sequence[RunMetrics], names: Sequence[str]
) -> dict[str, TextTable]:
    """Return each list that has a row, by its title. There is none if every controller uses the linear model.

    Args:
        results: the runs' archives.
        runs: their figures.
        names: their titles, which go in a first column if there are several.
    """
    if all(_uses_linear_model(result, figures) for result, figures in zip(results, runs, strict=True)):
        return {}
    is_single = len(runs) == 1
    most_rows = _ROWS_OF_ONE_RUN if is_single else _ROWS_OF_EACH_RUN
    lists = {
        "The most overloaded branches": (["branch", "peak", "at", "overloaded for"], _overloaded_branches),
        "The units that lose most": (["unit", "curtailed", "of its energy"], _curtailed_units),
    }
    tables = {}
    for title, (header, rows_of) in lists.items():
        table = [["run", *header]]
        for name, figures in zip(names, runs, strict=True):
            table += [[name, *row] for row in rows_of(figures)[:most_rows]]
        if len(table) > 1:
            tables[title] = [row[1:] for row in table] if is_single else table
    return tables


def _uses_linear_model(result: Archive, figures: RunMetrics) -> bool:
    """Return whether the run's controller is known to take its sensitivities from the linear model."""
    if not figures.run.kind.optimises:
        return False
    keys, _, _ = parse(result.scenario, f"{result.path}: its scenario")
    return keys["controller"].get("sensitivities") not in _ON_AC_EQUATIONS


def _overloaded_branches(figures: RunMetrics) -> list[list[str]]:
    """Return a row for each of the worst branches after the start-up, and say if one is overloaded with no DER too."""
    run = figures.run
    with_no_der = {each.place for each in figures.no_der.violations} if figures.no_der else set()
    rows = []
    for branch in figures.loading.overloads if run.judged else ():
        place = f"{branch.kind} {branch.branch}"
        name = f"{place} (also with no DER)" if place in with_no_der else place
        rows.append(
            [name, percent(branch.percent), run.when(branch.time_s), run.duration(branch.overload_after_start_s)]
        )
    return rows


def _curtailed_units(figures: RunMetrics) -> list[list[str]]:
    """Return a row for each DER that was curtailed, beginning with the one that lost the largest share."""
    if figures.sharing is None or figures.energy.nothing_curtailed:
        return []
    ranked = sorted(figures.sharing.by_unit, key=lambda unit: -unit.curtailed_percent)
    return [
        [unit.name, f"{amount(unit.curtailed_kwh)} kWh", f"{unit.curtailed_percent:.1f}%"]
        for unit in ranked
        if unit.curtailed_percent >= _LEAST_LOSS_PERCENT
    ]

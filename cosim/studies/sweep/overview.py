"""This module writes the results of a sweep: its CSV tables, and its report page with the cautions."""

from pathlib import Path

from cosim.files.output import write_csv, write_records
from cosim.report.html import write_page
from cosim.report.summary import flatten, summary_of
from cosim.scenario.clock import duration
from cosim.studies.runs import Run, label
from cosim.studies.sweep.figures import Finished, figure_sections
from cosim.studies.sweep.plan import SweepPlan
from cosim.studies.sweep.table import table_of
from cosim.studies.sweep.validity import validity_map
from cosim.topics.energy.by_unit import LOSS_COLUMNS
from cosim.topics.figures import RunMetrics

#: The cautions name at most this many runs with overloads, and count the rest, so that they stay short.
_MOST_OVERLOADED_RUNS = 5
#: The page names at most this many runs that failed, and counts the rest.
_MOST_FAILED_RUNS = 20


def start_up_note(finished: Finished) -> str:
    """Return a note on the start-up that the `finished` runs leave out, and on any means that they are judged by."""
    means_s = sorted({each.means.length_s for each in finished if each and each.means})
    on_means = f"The limits were judged on means over {' or '.join(map(duration, means_s))}." if means_s else ""
    return f"{_start_up_sentence(finished)} {on_means}".strip()


def _start_up_sentence(finished: Finished) -> str:
    """Return a sentence on the length of the runs' start-ups, or an empty text if none has one."""
    lengths = sorted({each.run.start_up_s for each in finished if each and each.run.judged})
    if not any(lengths):
        return ""
    if len(lengths) == 1:
        return f"The limits were judged after a start-up of {duration(lengths[0])}."
    return f"The limits were judged after unequal start-ups, of {duration(lengths[0])} to {duration(lengths[-1])}."


def cautions(plan: SweepPlan, finished: Finished) -> list[str]:
    """Return warnings of what the table does not show: overloads, runs that were not judged, and oscillation.

    Args:
        plan: the sweep.
        finished: the metrics of its runs.
    """
    runs = zip(plan.runs, finished, strict=True)
    found = _loading_cautions({run.name: each for run, each in runs if each and each.run.judged})
    unjudged = sum(not each.run.judged for each in finished if each)
    if unjudged:
        found.append(
            f"{unjudged} of the {len(finished)} runs end within their start-up, and are left out; "
            "raise time.duration_s, or lower time.start_up_s."
        )
    judged = [each for each in finished if each and each.run.judged]
    too_short = sum(each.limits_held is None for each in judged)
    if too_short:
        found.append(f"{too_short} of the {len(finished)} runs are too short for objective.mean_s, and are left out.")
    oscillating = sum(bool(each.stability and each.stability.oscillation) for each in judged)
    if oscillating:
        found.append(f"The loop oscillates in {oscillating} of the {len(finished)} runs; summary.csv has each.")
    return found


def _loading_cautions(judged: dict[str, RunMetrics]) -> list[str]:
    """Return warnings of the runs that broke a loading or exchange limit, and of those that lack ratings.

    The run with the highest loading comes first.
    """
    violations = []
    for name, each in sorted(judged.items(), key=lambda run: -_highest_loading(run[1])):
        found = [
            *each.loading.violation_sentences(each.run),
            *(each.exchange.violation_sentences(each.run) if each.exchange else ()),
        ]
        found = each.means.flow_violations(each.run) if each.means else found
        if found:
            violations.append(f"{name}: {' '.join(found)}")
    cautions = violations[:_MOST_OVERLOADED_RUNS]
    more = len(violations) - len(cautions)
    if more:
        cautions.append(f"{more} more run(s) broke a limit of loading or exchange; summary.csv has each")
    loadings = [each.loading for each in judged.values()]
    unchecked = sum(loading.held is None for loading in loadings)
    if unchecked:
        cautions.append(f"Loading was not checked in {unchecked} of {len(judged)} runs, for lack of ratings.")
    partly = sum(loading.held is not None and loading.unrated_branches > 0 for loading in loadings)
    if partly:
        cautions.append(f"Loading was not checked on some unrated branches in {partly} of {len(judged)} runs.")
    return cautions


def _highest_loading(metrics: RunMetrics) -> float:
    """Return the highest loading of any branch [%], or 0 if none is known."""
    return metrics.loading.worst.percent if metrics.loading.worst else 0.0


def _varied_columns(run: Run) -> dict[str, float | str]:
    """Return a run's value of each varied key, as a number or a label for a CSV table."""
    return {key: value if isinstance(value, int | float) else label(value) for key, value in run.values.items()}


def write_overview(plan: SweepPlan, finished: Finished, failures: dict[str, str], folder: Path) -> tuple[Path, Path]:
    """Write `summary.csv`, `by_unit.csv` and `report.html`, and return the paths of the first and the last.

    Args:
        plan: the sweep.
        finished: the metrics of its runs.
        failures: the cause of each failure, by the run's name.
        folder: where the files go.
    """
    table = folder / "summary.csv"
    page = folder / "report.html"
    records = [
        _varied_columns(run)
        | (flatten(summary_of(metrics)) if metrics else {"status": "failed", "failure": failures[run.name]})
        for run, metrics in zip(plan.runs, finished, strict=True)
    ]
    write_records(table, records)
    losses = (
        [*_varied_columns(run).values(), unit.name, *(getattr(unit, name) for name in LOSS_COLUMNS)]
        for run, metrics in zip(plan.runs, finished, strict=True)
        if metrics and metrics.sharing
        for unit in metrics.sharing.by_unit
    )
    write_csv(folder / "by_unit.csv", [*plan.runs[0].values, "der", *LOSS_COLUMNS], losses)

    failed = [f"{run.name} failed: {failures[run.name]}" for run in plan.runs if run.name in failures]
    if len(failed) > _MOST_FAILED_RUNS:
        failed[_MOST_FAILED_RUNS:] = [f"{len(failed) - _MOST_FAILED_RUNS} more failed"]
    varied = ", ".join(f"{key} ({len(values)} values)" for key, values in plan.axes.items())
    scenarios = ", ".join(dict.fromkeys(run.scenario_name for run in plan.runs))
    medians = table_of(plan, finished)
    write_page(
        page,
        "sweep.html.j2",
        [*validity_map(plan, finished), *figure_sections(plan, finished)],
        title=plan.name,
        lead=f"{len(plan.runs)} runs of {scenarios}, varying {varied}; {table.name} has each run. "
        f"{medians.key} {start_up_note(finished)}",
        cautions=failed + cautions(plan, finished),
        table=medians.rows,
    )
    return table, page

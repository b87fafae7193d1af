"""A sweep's summary table and report page."""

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

_MOST_OVERLOADED_RUNS, _MOST_FAILED_RUNS = 5, 20


def start_up_note(finished: Finished) -> str:
    """After what the limits were judged, and on what."""
    means_s = sorted({each.means.length_s for each in finished if each and each.means})
    on_means = f"The limits went by means over {' or '.join(map(duration, means_s))}." if means_s else ""
    return f"{_start_ups(finished)} {on_means}".strip()


def _start_ups(finished: Finished) -> str:
    lengths = sorted({each.run.start_up_s for each in finished if each and each.run.judged})
    if not any(lengths):
        return ""
    if len(lengths) == 1:
        return f"The limits were judged after a start-up of {duration(lengths[0])}."
    return f"The limits were judged after unequal start-ups, of {duration(lengths[0])} to {duration(lengths[-1])}."


def cautions(plan: SweepPlan, finished: Finished) -> list[str]:
    """What the table does not show."""
    runs = zip(plan.runs, finished, strict=True)
    found = _loading_cautions({run.name: each for run, each in runs if each and each.run.judged})
    if unjudged := sum(not each.run.judged for each in finished if each):
        found.append(
            f"{unjudged} of the {len(finished)} runs end within their start-up, and are left out; "
            "raise time.duration_s, or lower time.start_up_s."
        )
    judged = [each for each in finished if each and each.run.judged]
    if too_short := sum(each.limits_held is None for each in judged):
        found.append(f"{too_short} of the {len(finished)} runs are too short for objective.mean_s, and are left out.")
    if swinging := sum(bool(each.stability and each.stability.oscillation) for each in judged):
        found.append(f"The loop oscillates in {swinging} of the {len(finished)} runs; summary.csv has each.")
    return found


def _loading_cautions(judged: dict[str, RunMetrics]) -> list[str]:
    """The runs with overloads, the worst first, and how many could not be checked for them."""
    violations = []
    for name, each in sorted(judged.items(), key=lambda run: -_highest_loading(run[1])):
        found = [
            *each.loading.violation_sentences(each.run),
            *(each.exchange.violation_sentences(each.run) if each.exchange else ()),
        ]
        if found := each.means.flow_violations(each.run) if each.means else found:
            violations.append(f"{name}: {' '.join(found)}")
    cautions = violations[:_MOST_OVERLOADED_RUNS]
    if more := len(violations) - len(cautions):
        cautions.append(f"{more} more run(s) broke a limit of loading or exchange; summary.csv has each")
    loadings = [each.loading for each in judged.values()]
    if unchecked := sum(loading.held is None for loading in loadings):
        cautions.append(f"Loading was not checked in {unchecked} of {len(judged)} runs, for lack of ratings.")
    if partly := sum(loading.held is not None and loading.unrated_branches > 0 for loading in loadings):
        cautions.append(f"Loading was not checked on some unrated branches in {partly} of {len(judged)} runs.")
    return cautions


def _highest_loading(figures: RunMetrics) -> float:
    return figures.loading.worst.percent if figures.loading.worst else 0.0


def _varied(run: Run) -> dict[str, float | str]:
    return {key: value if isinstance(value, int | float) else label(value) for key, value in run.values.items()}


def write_overview(plan: SweepPlan, finished: Finished, failures: dict[str, str], folder: Path) -> tuple[Path, Path]:
    """Write `summary.csv`, `by_unit.csv` and `report.html`."""
    table, page = folder / "summary.csv", folder / "report.html"
    records = [
        _varied(run)
        | (flatten(summary_of(figures)) if figures else {"status": "failed", "failure": failures[run.name]})
        for run, figures in zip(plan.runs, finished, strict=True)
    ]
    write_records(table, records)
    losses = (
        [*_varied(run).values(), unit.name, *(getattr(unit, name) for name in LOSS_COLUMNS)]
        for run, figures in zip(plan.runs, finished, strict=True)
        if figures and figures.sharing
        for unit in figures.sharing.by_unit
    )
    write_csv(folder / "by_unit.csv", [*plan.runs[0].values, "der", *LOSS_COLUMNS], losses)

    failed = [f"{run.name} failed: {failures[run.name]}" for run in plan.runs if run.name in failures]
    if len(failed) > _MOST_FAILED_RUNS:
        failed[_MOST_FAILED_RUNS:] = [f"{len(failed) - _MOST_FAILED_RUNS} more failed"]
    varied = ", ".join(f"{key} ({len(values)} values)" for key, values in plan.axes.items())
    scenarios, medians = ", ".join(dict.fromkeys(run.scenario_name for run in plan.runs)), table_of(plan, finished)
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

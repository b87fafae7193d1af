"""A sweep's summary table and report page."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.analysis.summary import Summary, flatten
from cosim.files.output import write_records
from cosim.report.charts import write_page
from cosim.report.loading_words import flow_faults
from cosim.report.wording import amount
from cosim.scenario.clock import duration
from cosim.studies.sweep.figures import Figure, by_controller, figure_sections, figures_of
from cosim.studies.sweep.plan import Plan, label
from cosim.studies.sweep.validity import validity_map

_MOST_OVERLOADED_RUNS = 5


def overview(plan: Plan, summaries: list[Summary]) -> list[list[str]]:
    """A header, then a row of medians for each controller."""
    figures = figures_of(summaries)
    rows = [["medians", "limits held", *(figure.title for figure in figures)]]
    for name, runs in by_controller(plan, summaries).items():
        judged = [run["limits_held"] for run in runs if run["judged"]]
        held = f"{sum(judged)} of {len(judged)}" if judged or not runs else "not judged"
        rows.append([name, held, *(_median(figure, runs) for figure in figures)])
    return rows


def start_up_note(summaries: list[Summary]) -> str:
    """After what the limits were judged."""
    lengths = sorted({summary["start_up_s"] for summary in summaries if summary.get("judged")})
    if not any(lengths):
        return ""
    if len(lengths) == 1:
        return f"The limits were judged after a start-up of {duration(lengths[0])}."
    return f"The limits were judged after unequal start-ups, of {duration(lengths[0])} to {duration(lengths[-1])}."


def cautions(plan: Plan, summaries: list[Summary]) -> list[str]:
    """What the table does not show."""
    found = _loading_cautions(plan, summaries)
    if unjudged := sum(summary.get("judged") is False for summary in summaries):
        found.append(
            f"{unjudged} of the {len(summaries)} runs end within their start-up, and are left out; "
            "raise time.duration_s, or lower time.start_up_s."
        )
    return found


def _loading_cautions(plan: Plan, summaries: list[Summary]) -> list[str]:
    """The runs with overloads, the worst first, and how many could not be checked for them."""
    finished = [(run, each) for run, each in zip(plan.runs, summaries, strict=True) if each.get("judged")]
    finished.sort(key=lambda pair: -flatten(pair[1]).get("loading.settled_worst.percent", 0))
    faults = [f"{run.name}: {' '.join(found)}" for run, each in finished if (found := flow_faults(each))]
    cautions = faults[:_MOST_OVERLOADED_RUNS]
    if more := len(faults) - len(cautions):
        cautions.append(f"{more} more run(s) broke a limit of loading or exchange; summary.csv has each")
    loadings = [each.get("loading") or {} for _, each in finished]
    if unchecked := sum(loading.get("held") is None for loading in loadings):
        cautions.append(f"Loading was not checked in {unchecked} of {len(finished)} runs, for lack of ratings.")
    if partly := sum(loading.get("held") is not None and loading["unrated_branches"] > 0 for loading in loadings):
        cautions.append(f"Loading was not checked on some unrated branches in {partly} of {len(finished)} runs.")
    return cautions


def _median(figure: Figure, summaries: list[Summary]) -> str:
    if not (values := figure.values(summaries)):
        return "–"
    median = float(np.median(values))
    return f"{median:.1e}" if figure.scale == "log" else amount(median)


def write_overview(plan: Plan, summaries: list[Summary], folder: Path) -> tuple[Path, Path]:
    """Write `summary.csv` and `report.html`."""
    table, page = folder / "summary.csv", folder / "report.html"
    records: list[dict[str, Any]] = [
        {key: value if isinstance(value, int | float) else label(value) for key, value in run.values.items()}
        | flatten(summary)
        for run, summary in zip(plan.runs, summaries, strict=True)
    ]
    write_records(table, records)

    failed = [
        f"{run.name} failed: {s['failure']}"
        for run, s in zip(plan.runs, summaries, strict=True)
        if s["status"] != "complete"
    ]
    varied = ", ".join(f"{key} ({len(values)} values)" for key, values in plan.axes.items())
    write_page(
        page,
        "sweep.html.j2",
        [*validity_map(plan, summaries), *figure_sections(plan, summaries)],
        title=plan.name,
        lead=f"{len(plan.runs)} runs of {plan.runs[0].scenario_name}, varying {varied}. The table has medians of a "
        f"controller's finished runs on the same sensors; {table.name} has each run. " + start_up_note(summaries),
        cautions=failed[:20]
        + ([f"{len(failed) - 20} more failed"] if len(failed) > 20 else [])
        + cautions(plan, summaries),
        table=overview(plan, summaries),
    )
    return table, page

"""A sweep's summary table and report page."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.analysis.summary import Summary, flatten
from cosim.files.output import write_records
from cosim.report.charts import write_page
from cosim.report.wording import amount, limits_held
from cosim.studies.sweep.figures import FIGURES, Figure, by_controller, figure_sections
from cosim.studies.sweep.plan import Plan, label
from cosim.studies.sweep.validity import validity_map


def overview(plan: Plan, summaries: list[Summary]) -> list[list[str]]:
    """A header, then a row of medians for each controller."""
    rows = [["medians", "limits held", *(figure.title for figure in FIGURES)]]
    for name, runs in by_controller(plan, summaries).items():
        held = f"{sum(map(limits_held, runs))} of {len(runs)}"
        rows.append([name, held, *(_median(figure, runs) for figure in FIGURES)])
    return rows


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
        lead=f"{len(plan.runs)} runs of {plan.runs[0].scenario_name}, varying {varied}. The table takes all of a "
        f"controller's finished runs together; {table.name} has each run.",
        cautions=failed[:20] + ([f"{len(failed) - 20} more failed"] if len(failed) > 20 else []),
        table=overview(plan, summaries),
    )
    return table, page

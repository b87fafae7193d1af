"""A sweep's summary table and report page."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.analysis.summary import Summary, flatten
from cosim.files.output import write_records
from cosim.report.charts import Chart, Section, axes, plain, write_page
from cosim.report.palette import COLOURS
from cosim.report.wording import amount, limits_held
from cosim.scenario import plugins
from cosim.studies.sweep.plan import Plan, label
from cosim.studies.sweep.validity import validity_map

#: Each figure's key in a flat summary, its name, its unit, and the kind of its axis.
_FIGURES = (
    ("voltage.violation_after_start_s", "time outside limits", "s", "linear"),
    ("energy.curtailed_percent", "curtailment", "%", "linear"),
    ("tracking.median_pu", "tracking error", "p.u.", "log"),
    ("gap.linear.worst_pu", "linear-to-AC gap", "p.u.", "linear"),
    ("ac_optimum.objective_gap_percent", "objective gap", "%", "linear"),
)
_EXPLANATION = (
    "A dot is a run; a box holds the middle half. The time outside limits leaves out the start-up. The tracking error "
    "is each run's median, and the linear-to-AC gap its worst. The objective gap is to the true AC optimum, and can be "
    "negative only by breaking a limit."
)


def _by_controller(plan: Plan, summaries: list[Summary]) -> dict[str, list[Summary]]:
    """The finished runs, grouped by the controller's type and by those of its keys that vary."""
    groups: dict[str, list[Summary]] = {}
    for run, summary in zip(plan.runs, summaries, strict=True):
        varied = {
            key.removeprefix("controller."): value for key, value in run.values.items() if key.startswith("controller.")
        }
        name = label(
            {"type": ""}
            | run.values.get("controller", {})
            | varied
            | {"type": plugins.short_name(run.data["controller"]["type"])}
        )
        groups.setdefault(name, []).extend([summary] if summary["status"] == "complete" else [])
    return groups


def _values(summaries: list[Summary], key: str) -> list[float]:
    return [value for summary in summaries if (value := flatten(summary).get(key)) is not None]


def overview(plan: Plan, summaries: list[Summary]) -> list[list[str]]:
    """A header, then a row of medians for each controller."""
    rows = [["medians", "limits held", *(f"{name} [{unit}]" for _, name, unit, _ in _FIGURES)]]
    for name, runs in _by_controller(plan, summaries).items():
        medians = [
            (np.median(values), scale) if (values := _values(runs, key)) else None for key, _, _, scale in _FIGURES
        ]
        cells = ["–" if m is None else f"{m[0]:.1e}" if m[1] == "log" else amount(float(m[0])) for m in medians]
        rows.append([name, f"{sum(map(limits_held, runs))} of {len(runs)}", *cells])
    return rows


def write_overview(plan: Plan, summaries: list[Summary], folder: Path) -> tuple[Path, Path]:
    """Write `summary.csv` and `report.html`."""
    table, page = folder / "summary.csv", folder / "report.html"
    records: list[dict[str, Any]] = [
        {key: value if isinstance(value, int | float) else label(value) for key, value in run.values.items()}
        | flatten(summary)
        for run, summary in zip(plan.runs, summaries, strict=True)
    ]
    write_records(table, records)

    groups, charts = _by_controller(plan, summaries), []
    for key, name, unit, scale in _FIGURES:
        style = {"type": "box", "boxpoints": "all", "jitter": 0.5, "pointpos": 0, "showlegend": False}
        traces = [
            {
                "y": np.maximum(_values(runs, key), 1e-12 if scale == "log" else -np.inf),
                "name": plain(group).replace(" ", "<br>"),
                "marker": {"size": 4, "color": COLOURS[index % len(COLOURS)]},
                **style,
            }
            for index, (group, runs) in enumerate(groups.items())
        ]
        charts.append(Chart([("", traces)], axes("", f"{name} [{unit}]", type=scale), name[0].upper() + name[1:]))
    failed = [
        f"{run.name} failed: {s['failure']}"
        for run, s in zip(plan.runs, summaries, strict=True)
        if s["status"] != "complete"
    ]
    varied = ", ".join(f"{key} ({len(values)} values)" for key, values in plan.axes.items())
    write_page(
        page,
        "sweep.html.j2",
        [*validity_map(plan, summaries), Section("Distributions for each controller", _EXPLANATION, charts)],
        title=plan.name,
        lead=f"{len(plan.runs)} runs of {plan.runs[0].scenario_name}, varying {varied}. {table.name} has the rest.",
        cautions=failed[:20] + ([f"{len(failed) - 20} more failed"] if len(failed) > 20 else []),
        table=overview(plan, summaries),
    )
    return table, page

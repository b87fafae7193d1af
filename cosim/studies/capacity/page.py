"""The study as one page: its answers, and every run against the installed power."""

from collections.abc import Callable
from pathlib import Path

from cosim.analysis.summary import Summary
from cosim.report.charts import Chart, Section, Trace, axes, level, plain, write_page
from cosim.report.palette import COLOURS
from cosim.studies.capacity import findings
from cosim.studies.capacity.search import Search
from cosim.studies.capacity.study import Study

Figure = Callable[[Summary], float]

_SHOWN_PAST_ANSWER = 2.05  # a run at twice the answer still shows; a wild first guess would flatten all else


def write_capacity_page(study: Study, path: Path) -> None:
    write_page(
        path,
        "capacity.html.j2",
        _sections(study),
        title=f"Hosting capacity of {study.plan.scenario.name}",
        cautions=findings.cautions(study),
        question=findings.question(study),
        table=findings.table(study),
        verdicts={controller: findings.verdict(search) for controller, search in study.searches.items()},
        notes=[*findings.assumptions(study), *study.plan.notices],
        scenario=study.plan.scenario.to_yaml(),
    )


def _sections(study: Study) -> list[Section]:
    summaries = [trial.summary for search in study.searches.values() for trial in search.trials if trial.summary]
    if not summaries:
        return []
    voltage, loading, exchange = (summaries[0][part] for part in ("voltage", "loading", "exchange"))

    def chart(caption: str, unit: str, limit: float | None, *keys: str) -> Chart:
        return _chart(study, caption, unit, limit, lambda summary: _figure(summary, keys))

    curtailment = chart("Curtailed energy", "%", 100 * study.plan.max_curtailment, "energy", "curtailed_percent")
    violations = _chart(study, "Time past a limit, for the limit that is broken longest", "% of the run", None, _past)
    limits = [
        chart("Highest voltage", "p.u.", voltage["v_max_pu"], "voltage", "settled_highest_pu"),
        chart("Lowest voltage", "p.u.", voltage["v_min_pu"], "voltage", "settled_lowest_pu"),
    ]
    if loading["held"] is not None:
        keys = ("loading", "settled_worst", "percent")
        limits.append(chart("Most loaded branch", "% of its rating", loading["limit_percent"], *keys))
    for direction in ("export", "import"):
        if (limit_kw := exchange[direction]["limit_kw"]) is not None:
            limits.append(chart(f"Highest {direction}", "kW", limit_kw, "exchange", direction, "settled_peak_kw"))
    key = (
        "Each mark is a run: a dot holds, a cross does not, and the star is the largest that holds. A dashed line is "
        "a limit. Runs far above the answer, and those that did not reach their end, are left out."
    )
    return [
        Section("Curtailment and violations", key, [curtailment, violations]),
        Section("The limits", "The worst value of each run, after any start-up.", limits),
    ]


def _figure(summary: Summary, keys: tuple[str, ...]) -> float:
    return _figure(summary[keys[0]], keys[1:]) if len(keys) > 1 else summary[keys[0]]


def _past(summary: Summary) -> float:
    times_s = [
        summary["voltage"]["violation_after_start_s"],
        summary["loading"]["overload_after_start_s"] or 0.0,
        *(summary["exchange"][direction]["over_after_start_s"] for direction in ("export", "import")),
    ]
    return 100 * max(times_s) / summary["simulated_s"]


def _chart(study: Study, caption: str, unit: str, limit: float | None, figure: Figure) -> Chart:
    traces = [
        _trace(controller, search, figure, COLOURS[index % len(COLOURS)])
        for index, (controller, search) in enumerate(study.searches.items())
    ]
    layout = axes("installed PV and wind [kW]", unit) | {"showlegend": True, "shapes": []}
    layout["xaxis"] |= {"rangemode": "tozero", "exponentformat": "none", "separatethousands": True}
    if limit is not None:
        layout["shapes"].append(level(limit))
    return Chart([("", traces)], layout, caption, clock="installed")


def _trace(controller: str, search: Search, figure: Figure, colour: str) -> Trace:
    held = search.largest_held
    most = _SHOWN_PAST_ANSWER * held.scale if held else float("inf")
    shown = [trial for trial in search.trials if trial.summary and trial.scale <= most]
    return {
        "name": plain(controller),
        "x": [trial.installed_kw for trial in shown],
        "y": [round(figure(trial.summary), 6) for trial in shown if trial.summary],
        "text": [findings.outcome(trial) for trial in shown],
        "hovertemplate": "%{y:.5~g}<br>%{text}",
        "mode": "lines+markers",
        "line": {"color": colour, "width": 1.5},
        "marker": {
            "symbol": ["star" if trial is held else "circle" if trial.holds else "x-thin" for trial in shown],
            "size": [15 if trial is held else 6 for trial in shown],
            "opacity": 1,
            "line": {"color": colour, "width": 1.5},
        },
    }

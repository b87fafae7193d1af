"""This module writes a capacity study's page: its answers, and charts of every run against the installed power."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from cosim.charts.chart import Chart, Trace, axes, level, plain
from cosim.charts.palette import COLOURS
from cosim.report.html import Chapter, write_page
from cosim.studies.capacity import comparison, findings
from cosim.studies.capacity.probe import Probe
from cosim.studies.capacity.study import Study
from cosim.studies.search import Search
from cosim.topics.figures import RunMetrics

#: A function that picks the value to draw from a run's metrics.
Figure = Callable[[RunMetrics], float | None]

#: Runs are drawn up to this multiple of the answer. A first guess far above it would flatten the rest of a chart.
_SHOWN_PAST_ANSWER = 2.05


def write_capacity_page(study: Study, path: Path) -> None:
    """Write the HTML page of a `study` to the file at `path`."""
    write_page(
        path,
        "capacity.html.j2",
        _sections(study),
        title=f"Hosting capacity of {study.plan.scenario.name}",
        cautions=findings.cautions(study),
        headline=comparison.headline(study),
        placements_key=comparison.placements_key(study),
        placements_table=comparison.placements_table(study),
        question=findings.question(study),
        table=findings.table(study),
        verdicts=findings.verdicts(study),
        notes=[*findings.assumptions(study), *study.plan.notices],
        scenario=study.plan.scenario.to_yaml(),
    )


def _sections(study: Study) -> list[Chapter]:
    """Return the page's chapters of charts, or none if no run reached its end."""
    runs = [probe.figures for search in study.searches.values() for probe in search.probes if probe.figures]
    if not runs:
        return []
    most_percent = 100 * study.plan.max_curtailment
    growth = study.plan.growth
    curtailment = _chart(study, f"{growth.lost.capitalize()} energy", "%", most_percent, growth.lost_percent)
    violations = _chart(
        study, "Time past a limit, for the limit that is broken longest", "% of the run", None, _percent_past_limit
    )
    checks = {check.name: check for run in runs for check in run.der_checks}
    limits = [
        _chart(study, name, check.unit, check.limit, partial(_value_of_check, name)) for name, check in checks.items()
    ]
    key = (
        "Each mark is a run: a dot holds, a cross does not, and the star is the largest that holds. A dashed line is "
        "a limit. Runs far above the answer, and those that did not reach their end, are left out."
    )
    left_out = ", but for the violations that exist with no DER" * any(run.no_der for run in runs)
    return [
        *([_placements_chapter(study)] if study.placements else []),
        Chapter(f"{'Shedding' if growth.of_load else 'Curtailment'} and violations", key, [curtailment, violations]),
        Chapter("The limits", f"The worst value of each run, after any start-up{left_out}.", limits),
    ]


def _size_title(study: Study) -> str:
    return f"installed {study.plan.growth.noun} [kW]"


def _placements_chapter(study: Study) -> Chapter:
    """Return a chart of the share of the placements that host each size, with a falling curve for each row."""
    traces: list[Trace] = []
    for index, name in enumerate(study.searches):
        answers = enumerate(comparison.placements_kw(study, name), study.plan.scenario.settings.grid.placement)
        ranked = sorted((kw, placement) for placement, kw in answers if kw is not None)
        traces.append(
            {
                "name": plain(name),
                "x": [kw for kw, _ in ranked],
                "y": [100 * (1 - rank / len(ranked)) for rank in range(len(ranked))],
                "text": [f"grid.placement: {placement}" for _, placement in ranked],
                "hovertemplate": "%{x:,.4~r} kW<br>%{text}",
                "mode": "lines+markers",
                "line": {"color": COLOURS[index % len(COLOURS)], "width": 1.5, "shape": "vh"},
                "marker": {"size": 5},
            }
        )
    layout = axes(_size_title(study), "% of the placements", range=[0, 105]) | {"showlegend": True}
    layout["xaxis"] |= {"rangemode": "tozero", "exponentformat": "none", "separatethousands": True}
    chart = Chart([("", traces)], layout, "The placements that host at least this much", clock="placements")
    return Chapter("Placement", "Each dot is a placement. Point at it for the key that repeats it.", [chart])


def _value_of_check(name: str, metrics: RunMetrics) -> float | None:
    """Return a run's worst value against the limit with this name, or None if it has no such limit."""
    return next((check.value for check in metrics.der_checks if check.name == name), None)


def _percent_past_limit(metrics: RunMetrics) -> float:
    """Return the time past the limit that is broken longest [% of the run]."""
    return 100 * max((check.broken_s for check in metrics.der_checks), default=0) / metrics.run.simulated_s


def _chart(study: Study, caption: str, unit: str, limit: float | None, figure: Figure) -> Chart:
    """Return a chart of one metric against the installed power, with a curve for each row and a line at any limit."""
    traces = [
        _trace(controller, search, figure, COLOURS[index % len(COLOURS)])
        for index, (controller, search) in enumerate(study.searches.items())
    ]
    layout = axes(_size_title(study), unit) | {"showlegend": True, "shapes": []}
    layout["xaxis"] |= {"rangemode": "tozero", "exponentformat": "none", "separatethousands": True}
    if limit is not None:
        layout["shapes"].append(level(limit))
    return Chart([("", traces)], layout, caption, clock="installed")


def _symbol(probe: Probe) -> str:
    """Return Plotly's marker for a run: a dot if it held, and otherwise a cross."""
    return "circle" if probe.holds else "x-thin"


def _trace(controller: str, search: Search[Probe], figure: Figure, colour: str) -> Trace:
    """Return one row's curve, with a mark for each run that shows whether it held."""
    held = search.largest_held
    most = _SHOWN_PAST_ANSWER * held.scale if held else float("inf")
    shown = [probe for probe in search.probes if probe.figures and probe.scale <= most]
    values = [figure(probe.figures) for probe in shown if probe.figures]
    return {
        "name": plain(controller),
        "x": [probe.installed_kw for probe in shown],
        "y": [None if value is None else round(value, 6) for value in values],
        "text": [findings.outcome(probe) for probe in shown],
        "hovertemplate": "%{y:.5~g}<br>%{text}",
        "mode": "lines+markers",
        "line": {"color": colour, "width": 1.5},
        "marker": {
            "symbol": ["star" if probe is held else _symbol(probe) for probe in shown],
            "size": [15 if probe is held else 6 for probe in shown],
            "opacity": 1,
            "line": {"color": colour, "width": 1.5},
        },
    }

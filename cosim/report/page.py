"""The report on one run, or on several side by side."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path

from cosim.analysis.summary import Summary, cautions, titles
from cosim.archive.reader import Archive
from cosim.errors import InputError
from cosim.report import belief_charts, control_charts, power_charts, voltage_charts
from cosim.report.charts import Chart, Section, write_page
from cosim.report.loading_diagram import loading_diagram
from cosim.report.profile_chart import voltage_profile
from cosim.report.run_view import RunView, views_of
from cosim.report.scales import share_scales
from cosim.report.table import sections
from cosim.report.verdict import verdict
from cosim.report.voltage_diagram import voltage_diagrams

MOST_RUNS = 24
_POINTS_IN_ALL, _MOST_POINTS = 2200, 1500  # of each series; this keeps the page, with Plotly's 5 MB, under 10 MB
_LONGEST_SCENARIO = 20_000

#: What makes a run's charts, if it has any to show; their title; and how to read them.
_SECTIONS: Sequence[tuple[Callable[[RunView], Chart | list[Chart] | None], str, str]] = (
    (
        voltage_charts.extremes,
        "Were the voltage limits held?",
        "The highest and lowest AC voltage of the buses that are limited. The dashed lines are the limits.",
    ),
    (
        voltage_charts.bus_voltages,
        "Linear against AC voltage",
        "It opens at the bus with the worst gap. With the true lines, the linear model differs from AC by "
        "linearisation alone. The rated lines are those that the controller was told, and the estimated ones those "
        "that it held before each measurement. A red dashed line is a limit.",
    ),
    (
        voltage_profile,
        "Voltage along the feeder",
        "AC, and the linear model with the true lines, at the moment of the worst voltage after the start-up; of runs "
        "side by side, the worst of any. A dot is a bus at which the limits apply, and a red dashed line is a limit. "
        "Of a large feeder, the trunks are drawn.",
    ),
    (
        voltage_charts.gap_map,
        "Where and when the linear model is wrong",
        "With the true lines. Red reads too high; a blank is a dead bus.",
    ),
    (
        voltage_charts.unbalance,
        "Voltage unbalance",
        "The negative-sequence voltage over the positive-sequence one, at the three-phase bus where that is highest.",
    ),
    (
        power_charts.total_power,
        "Total power",
        "Available and delivered are of PV and wind, so the gap between them is the curtailment. The exchange is "
        "through the substations, and positive for import.",
    ),
    (
        power_charts.loading,
        "Loading",
        "The most loaded of the rated branches at each recorded row. The dashed line is the limit.",
    ),
    (
        loading_diagram,
        "The feeder by loading",
        "Each branch's highest loading after the start-up, over every tick; point at its middle for the figure.",
    ),
    (power_charts.taps, "Tap positions", "Of the tap changers and capacitors that moved most, at each recorded row."),
    (
        voltage_diagrams,
        "The feeder by voltage",
        "The colours end at the limits; point at a bus for its voltage. "
        "Of several phases, the one furthest from 1 p.u. is shown. "
        "A square is a substation and a diamond has a unit. A green line was closed by an event, a dotted one opened. "
        "Of a large feeder, the trunks are drawn, and the paths to its extremes.",
    ),
    (
        power_charts.setpoints,
        "Setpoints",
        "A reference is the best setpoints by the controller's own linear model, given the true voltages. On AC it "
        "shares that model's error; the verdict gives the distance from the true AC optimum.",
    ),
    (power_charts.batteries, "Battery energy", ""),
    (
        control_charts.tracking,
        "Tracking error",
        "The distance (2-norm) of the delivered powers from the controller's reference. "
        "Below the dashed line it has locked on.",
    ),
    (
        belief_charts.believed_voltages,
        "Believed against true voltages",
        "First along the feeder, at the recorded row nearest the controller's worst error; a dashed line is a limit. "
        "Then the largest error over time, among the buses with a voltmeter and among the rest.",
    ),
    (
        belief_charts.impedances,
        "Estimated against true lines",
        "At the end of the run. Only sensitivities: ac estimates resistance and reactance apart, on the AC equations. "
        "The paper's estimate scales both alike and soaks up the losses that the linear model leaves out, so on AC it "
        "can predict voltages better than the rated values and yet be further from the truth.",
    ),
    (
        control_charts.step_times,
        "Step times",
        "The wall time of the controller's whole step. A dashed line is the length of a tick.",
    ),
)


def write_report(results: Sequence[Archive], summaries: Sequence[Summary], path: Path) -> None:
    if len(results) > MOST_RUNS:
        raise InputError(
            f"a report holds at most {MOST_RUNS} runs, not {len(results)}; cosim compare --csv takes any number"
        )
    names, points = titles(summaries), min(_MOST_POINTS, _POINTS_IN_ALL // len(results))
    runs, parts = views_of(results, summaries, points), []
    for make, title, text in _SECTIONS:
        if charts := _side_by_side([make(run) for run in runs]):
            share_scales(charts)
            parts.append(Section(title, text, charts))
    write_page(
        path,
        "run.html.j2",
        parts,
        title=" · ".join(names),
        names=names,
        cautions=cautions(summaries),
        runs=[
            {"name": name, "summary": summary, "verdict": verdict(summary), "scenario": _shortened(result.scenario)}
            for name, summary, result in zip(names, summaries, results, strict=True)
        ],
        table=sections(summaries),
    )


def _side_by_side(made: list[Chart | list[Chart] | None]) -> list[Chart]:
    """Each run's first chart, then each one's second, and so on."""
    by_run = [each if isinstance(each, list) else [each] for each in made]
    return [chart for charts in zip_longest(*by_run) for chart in charts if chart]


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SCENARIO else text[:_LONGEST_SCENARIO] + "\n… (the archive has the rest)"

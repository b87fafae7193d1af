"""The report on one run, or on several side by side."""

from collections.abc import Sequence
from pathlib import Path

from cosim.analysis.summary import Summary, cautions, titles
from cosim.archive.reader import Archive
from cosim.errors import InputError
from cosim.report.charts import Section, write_page
from cosim.report.run_charts import RunCharts
from cosim.report.table import sections
from cosim.report.verdict import verdict

MOST_RUNS = 24
_POINTS_IN_ALL, _MOST_POINTS = 2200, 1500  # of each series; this keeps the page, with Plotly's 5 MB, under 10 MB
_LONGEST_SCENARIO = 20_000

_SECTIONS = (
    (
        "extremes",
        "Were the voltage limits held?",
        "The highest and lowest AC voltage of the buses that are limited. The dashed lines are the limits.",
    ),
    (
        "profile",
        "Voltage along the feeder",
        "A dot is a node at which the limits apply. Both halves of a split-phase service have the colour of the phase "
        "that feeds them. The menu shows the linear model's error at each node.",
    ),
    (
        "unbalance",
        "Voltage unbalance",
        "The negative-sequence voltage over the positive-sequence one, at the three-phase bus where that is highest.",
    ),
    (
        "loading",
        "Loading",
        "The most loaded of the rated branches at each recorded row. The dashed line is the limit.",
    ),
    (
        "loaded_feeder",
        "The feeder by loading",
        "Each branch's highest loading after the start-up, over every tick; point at its middle for the figure.",
    ),
    ("exchange", "Power through the substations", "Positive into the feeder. A dashed line is a limit."),
    ("taps", "Tap positions", "Of the tap changers and capacitors that moved most, at each recorded row."),
    (
        "voltages",
        "Linear against AC voltage",
        "With the true lines, equation (2) differs from AC by linearisation alone. The estimated lines are those that "
        "the controller held before each measurement.",
    ),
    (
        "gap_map",
        "Where and when the linear model is wrong",
        "With the true lines. Red reads too high; a blank is a dead bus.",
    ),
    (
        "diagrams",
        "The feeder by voltage",
        "The colours end at the limits; point at a bus for its voltage. "
        "Of several phases, the one furthest from 1 p.u. is shown. "
        "A square is a substation and a diamond has a unit. A green line was closed by an event, a dotted one opened. "
        "Of a large feeder, the trunks are drawn, and the paths to its extremes.",
    ),
    ("setpoints", "Setpoints", "The reference is the exact optimum of problem (3), from a QP solver."),
    ("batteries", "Battery energy", ""),
    (
        "tracking",
        "Tracking error",
        "The 2-norm of delivered power less the reference. The dashed line is the paper's bound.",
    ),
    (
        "believed_voltages",
        "Believed against true voltages",
        "First along the feeder, at the recorded row nearest the controller's worst error; a dashed line is a limit. "
        "Then the largest error over time, among the buses with a voltmeter and among the rest.",
    ),
    (
        "impedances",
        "Estimated against true lines",
        "At the end of the run. Only sensitivities: ac estimates resistance and reactance apart, on the AC equations. "
        "The paper's estimate scales both alike and soaks up the losses that the linear model leaves out, so on AC it "
        "can predict voltages better than the rated values and yet be further from the truth.",
    ),
    (
        "step_times",
        "Step times",
        "The wall time of the controller's whole step, and as a dashed line the length of a tick.",
    ),
)


def write_report(results: Sequence[Archive], summaries: Sequence[Summary], path: Path) -> None:
    if len(results) > MOST_RUNS:
        raise InputError(
            f"a report holds at most {MOST_RUNS} runs, not {len(results)}; cosim compare --csv takes any number"
        )
    names, points = titles(summaries), min(_MOST_POINTS, _POINTS_IN_ALL // len(results))
    runs = [RunCharts(*run, points) for run in zip(results, summaries, names, strict=True)]
    parts = []
    for method, title, text in _SECTIONS:
        made = [getattr(run, method)() for run in runs]
        charts = [chart for one in made for chart in (one if isinstance(one, list) else [one]) if chart]
        parts += [Section(title, text, charts)] if charts else []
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


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SCENARIO else text[:_LONGEST_SCENARIO] + "\n… (the archive has the rest)"

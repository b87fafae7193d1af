"""The validity map shows where a controller can trust the linear model without feedback, over two varied keys.

It is the first chapter on the page of a sweep that has runs both with and without `controller.feedback`.
"""

from typing import Any

import numpy as np

from cosim.charts.chart import Chart, axes, plain
from cosim.report.html import Chapter
from cosim.studies.runs import label
from cosim.studies.sweep.figures import Finished
from cosim.studies.sweep.plan import SweepPlan
from cosim.topics.wording import percent

#: The key that a sweep must vary to get a map.
_FEEDBACK = "controller.feedback"
#: A cell is called wasteful if its objective is more than this above the AC optimum [%].
_WASTEFUL_PERCENT = 5.0
#: The height of a row of the map [pixels], which has room for two lines of text.
_ROW_PX = 45
#: The height that is added for the axis and the legend [pixels].
_MARGINS_PX = 200
#: Plotly's marker for an entry of the legend.
_SWATCH: dict[str, Any] = {"symbol": "square", "size": 14}

#: The label and the colour of each class of cell, from the best to the worst.
CLASSES = (
    ("the linear model is safe", "#9fd8c0"),
    ("safe, but wasteful", "#a9d3f0"),
    ("only feedback saves it", "#f7d488"),
    ("limits break anyway", "#e8917a"),
)
#: The note on how to read the map.
_EXPLANATION = (
    "Safe: without feedback, the limits held on AC in every run of the cell. Wasteful: they held, but the objective "
    f"was over {_WASTEFUL_PERCENT:g}% above the true AC optimum. The numbers in a safe cell are that gap without "
    "feedback, then with it. Those in the others are the furthest voltage without feedback, once started [p.u.], "
    "and the worst overload, if there was one."
)


def classify(without: Finished, with_feedback: Finished) -> tuple[int, str]:
    """Return a cell's index in `CLASSES`, and its text. A run that failed counts as not holding the limits.

    Args:
        without: the metrics of the cell's runs without feedback.
        with_feedback: those of its runs with feedback.
    """

    def held(runs: Finished) -> bool:
        return all(run and run.limits_held for run in runs)

    def gap(runs: Finished) -> float:
        return max((run.ac_optimum.objective_gap_percent or 0.0 for run in runs if run and run.ac_optimum), default=0.0)

    if held(without):
        return int(gap(without) > _WASTEFUL_PERCENT), f"{gap(without):z.1f}% → {gap(with_feedback):z.1f}%"
    voltages = [run.voltage for run in without if run]
    furthest = max(voltages, key=lambda voltage: voltage.excess_pu(voltage.worst), default=None)
    text = f"{furthest.worst.pu:.4f}" if furthest else "failed"
    overloads = [each.percent for run in without if run for each in run.loading.overloads]
    if overloads:
        text += f", {percent(max(overloads))}"
    return 2 if held(with_feedback) else 3, text


def validity_map(plan: SweepPlan, finished: Finished) -> list[Chapter]:
    """Return the map as a list of one chapter, or an empty list if the sweep does not suit it.

    The sweep must vary `controller.feedback` and exactly two other keys besides the seed. Every cell needs runs with
    and without feedback, and no run may end within its start-up.

    Args:
        plan: the sweep.
        finished: the metrics of its runs.
    """
    keys = [key for key in plan.axes if key not in (_FEEDBACK, "seed")]
    if (
        len(keys) != 2
        or {run.data["controller"].get("feedback") for run in plan.runs} != {False, True}
        or _FEEDBACK not in plan.axes
    ):
        return []
    xs, ys = ([label(value) for value in plan.axes[key]] for key in keys)
    cells: dict[tuple[str, str], tuple[Finished, Finished]] = {(x, y): ([], []) for x in xs for y in ys}
    for run, metrics in zip(plan.runs, finished, strict=True):
        without, with_feedback = cells[label(run.values[keys[0]]), label(run.values[keys[1]])]
        (with_feedback if run.data["controller"].get("feedback") else without).append(metrics)
    if not all(all(cell) for cell in cells.values()) or any(each and not each.run.judged for each in finished):
        return []
    grid = [[classify(*cells[x, y]) for x in xs] for y in ys]
    heatmap = {
        "type": "heatmap",
        "x": [plain(x) for x in xs],
        "y": [plain(y) for y in ys],
        "z": np.array([[kind for kind, _ in row] for row in grid]),
        "text": [[text.replace(" ", "<br>", 1) for _, text in row] for row in grid],
        "texttemplate": "%{text}",
        "hoverinfo": "x+y+text",
        "colorscale": [
            [(index + side) / len(CLASSES), colour] for index, (_, colour) in enumerate(CLASSES) for side in (0, 1)
        ],
        "zmin": -0.5,
        "zmax": len(CLASSES) - 0.5,
        "xgap": 2,
        "ygap": 2,
        "showscale": False,
    }
    legend = [
        {"x": [None], "y": [None], "name": name, "mode": "markers", "marker": _SWATCH | {"color": colour}}
        for name, colour in CLASSES
    ]
    frame: dict[str, Any] = axes(plain(keys[0]), plain(keys[1]), type="category", showgrid=False)
    frame["xaxis"] |= {"type": "category", "showgrid": False}
    frame |= {"showlegend": True, "height": _MARGINS_PX + _ROW_PX * len(ys)}
    return [Chapter("Validity map", _EXPLANATION, [Chart([("", [heatmap, *legend])], frame)])]

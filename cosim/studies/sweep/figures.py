"""This module draws a sweep's metrics, for the page that `overview.py` writes.

Each metric is drawn against each numeric key that varies. If there is no such key, each controller gets a box plot.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from cosim.charts.chart import Chart, Trace, axes, plain
from cosim.charts.palette import COLOURS
from cosim.report.html import Chapter
from cosim.report.summary import flatten
from cosim.scenario import plugins
from cosim.studies.runs import Run, label
from cosim.studies.sweep.plan import SCENARIO, SweepPlan
from cosim.topics.figures import RunMetrics
from cosim.topics.topic import Measure

#: On a logarithmic axis, which has no zero, smaller values are drawn at this one [the metric's unit].
_LOG_FLOOR = 1e-12
#: Values that span this ratio get a logarithmic axis, since they would crowd one end of a linear one.
_LOG_SPAN = 100
#: The lines take these styles in turn, so that a line shows through another that lies on it.
_DASHES = ("solid", "dash", "dot")
#: The note on what the charts' figures mean.
_MEANINGS = (
    "All but curtailment and tap moves leave out the start-up. The tracking error is each run's median, and the "
    "linear-to-AC gap its worst. The objective gap is to the true AC optimum, and can be negative only by breaking a "
    "limit."
)


#: The metrics of each run, in the order of the plan. A run that failed has None.
Finished = list[RunMetrics | None]


class _VariedQuantity(NamedTuple):
    """A varied quantity is a key of `vary`, or one entry of the maps that are that key's values."""

    key: str
    entry: str | None = None

    @property
    def name(self) -> str:
        """Return the quantity's dotted key."""
        return f"{self.key}.{self.entry}" if self.entry else self.key

    def within(self, value: Any) -> Any:
        """Return the quantity's value, given one of the values that `vary` lists for its key."""
        return flatten(value).get(self.entry) if self.entry else value


class _RunPoint(NamedTuple):
    """A point stands for one run in a chart. It has the run's name, and says whether the limits held."""

    x: Any
    y: float
    held: bool
    run: str


def measured(metrics: RunMetrics | None) -> dict[Measure, float]:
    """Return the value of each measure in a run's `metrics`. A run that failed or was not judged has none."""
    if metrics is None or metrics.limits_held is None:
        return {}
    return {measure: value for metric in metrics.metrics for measure, value in metric.measures(metrics.run)}


def measures_of(finished: Finished) -> list[Measure]:
    """Return the measures that at least one of the `finished` runs has, in the order in which they appear."""
    return list(dict.fromkeys(measure for metrics in finished for measure in measured(metrics)))


def values_of(measure: Measure, runs: list[RunMetrics]) -> list[float]:
    """Return the value of a `measure`, in its own unit, for each of the `runs` that has it."""
    return [values[measure] for values in map(measured, runs) if measure in values]


def _plotted_value(measure: Measure, value: float) -> float:
    """Return a value as it is drawn, which on a logarithmic axis is at least `_LOG_FLOOR`."""
    return max(value, _LOG_FLOOR) if measure.scale == "log" else value


def figure_sections(plan: SweepPlan, finished: Finished) -> list[Chapter]:
    """Return a chapter of charts for each numeric quantity that varies, or else one chapter of box plots.

    Args:
        plan: the sweep.
        finished: the metrics of its runs.
    """
    return [_chapter_against(quantity, plan, finished) for quantity in _quantities(plan)] or [
        _box_plots(plan, finished)
    ]


def by_controller(plan: SweepPlan, finished: Finished) -> dict[str, list[RunMetrics]]:
    """Return the metrics of the `finished` runs of a `plan` by `group_name`, without the runs that failed."""
    groups: dict[str, list[RunMetrics]] = {}
    for run, metrics in zip(plan.runs, finished, strict=True):
        groups.setdefault(group_name(run), []).extend([metrics] if metrics else [])
    return groups


def group_name(run: Run) -> str:
    """Return the name of a run's group, which shares a box in the box plots.

    It gives the scenario if that varies, the controller's type, and the varied keys of the controller and its sensors.
    """
    return f"{run.values.get(SCENARIO, '')} {_controller_label(run)} {_sensor_label(run)}".strip()


def _controller_label(run: Run, leave_out: str = "") -> str:
    """Return the type of a run's controller and its varied keys, other than the key `leave_out`."""
    varied = {
        key.removeprefix("controller."): value
        for key, value in flatten(run.values).items()
        if key.startswith("controller.") and key not in ("controller.type", leave_out)
    }
    return label({"type": plugins.short_name(run.data["controller"]["type"])} | varied)


def _sensor_label(run: Run) -> str:
    """Return a label of the keys of `measurement` that vary, whether as a map or one by one."""
    dotted = {
        key.removeprefix("measurement."): value for key, value in run.values.items() if key.startswith("measurement.")
    }
    return label((run.values.get("measurement") or {}) | dotted)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _quantities(plan: SweepPlan) -> list[_VariedQuantity]:
    """Return the quantities that take at least two numeric values. A seed is left out, since its size means nothing."""
    found = []
    for key, values in plan.axes.items():
        candidates = [_VariedQuantity(key)]
        if all(isinstance(value, dict) for value in values):
            shared = [entry for entry in flatten(values[0]) if all(entry in flatten(value) for value in values)]
            candidates = [_VariedQuantity(key, entry) for entry in shared]
        for quantity in candidates:
            numbers = set(filter(_is_number, map(quantity.within, values)))
            if len(numbers) > 1 and quantity.name.split(".")[-1] != "seed":
                found.append(quantity)
    return found


def _chapter_against(quantity: _VariedQuantity, plan: SweepPlan, finished: Finished) -> Chapter:
    """Return a chart of each measure against one quantity, with a line for each controller.

    A menu picks the values of the other keys, so that a median is not taken across them.
    """
    others = [
        key
        for key, values in plan.axes.items()
        if len(values) > 1 and key not in (quantity.key, "seed") and key.split(".")[0] != "controller"
    ]
    controllers = list(dict.fromkeys(_controller_label(run, quantity.name) for run in plan.runs))
    xs, x_axis = _x_axis([quantity.within(value) for value in plan.axes[quantity.key]])

    dots: dict[Measure, dict[str, dict[str, list[_RunPoint]]]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(list))
    )
    for run, metrics in zip(plan.runs, finished, strict=True):
        x = quantity.within(run.values[quantity.key])
        held = bool(metrics and metrics.limits_held)
        x = plain(label(x)) if x_axis["type"] == "category" else x
        choice = ", ".join(label(run.values[key]) for key in others)
        controller = _controller_label(run, quantity.name)
        for measure, y in measured(metrics).items():
            dots[measure][choice][controller].append(_RunPoint(x, _plotted_value(measure, y), held, run.name))

    charts = []
    for measure in dots:
        choices = [
            (choice, [trace for name in lines for trace in _curve(name, controllers.index(name), xs, lines[name])])
            for choice, lines in dots[measure].items()
        ]
        frame = axes(plain(quantity.name), measure.title, type=measure.scale) | {"showlegend": True}
        frame["xaxis"] |= x_axis
        charts.append(Chart(choices, frame, measure.caption, menu=", ".join(others)))
    guide = "A dot is a run that held the limits, and a cross one that broke them. A line joins the medians."
    return Chapter(f"Against {quantity.name}", f"{guide} {_MEANINGS}", charts)


def _x_axis(values: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """Return the positions along the x axis, in order, and its layout.

    If any value is not a number, such as `null`, all of them become labels.
    """
    if not all(map(_is_number, values)):
        labels = list(dict.fromkeys(plain(label(value)) for value in values))
        return labels, {"type": "category", "categoryarray": labels}
    xs = sorted(set(values))
    if xs[0] > 0 and xs[-1] >= _LOG_SPAN * xs[0]:
        return xs, {"type": "log", "exponentformat": "e", "minorloglabels": "complete"}
    return xs, {"type": "linear", "exponentformat": "e"}


def _curve(name: str, index: int, xs: list[Any], dots: list[_RunPoint]) -> list[Trace]:
    """Return two traces for one controller: the line through its medians, and a marker for each run.

    The line has a gap where no run has a value.
    """
    colour = COLOURS[index % len(COLOURS)]
    dash = _DASHES[index % len(_DASHES)]
    values_at = defaultdict(list)
    for dot in dots:
        values_at[dot.x].append(dot.y)
    shared = {"type": "scatter", "name": plain(name), "legendgroup": str(index)}
    medians = {
        "mode": "lines",
        "x": xs,
        "y": [np.median(values_at[x]) if x in values_at else None for x in xs],
        "line": {"color": colour, "dash": dash},
    }
    symbols = ["circle" if dot.held else "x-thin" for dot in dots]
    runs = {
        "mode": "markers",
        "x": [dot.x for dot in dots],
        "y": [dot.y for dot in dots],
        "text": [plain(dot.run) for dot in dots],
        "marker": {"color": colour, "size": 8, "symbol": symbols, "line": {"color": colour, "width": 1.5}},
        "showlegend": False,
    }
    return [shared | medians, shared | runs]


def _box_plots(plan: SweepPlan, finished: Finished) -> Chapter:
    """Return a chart of each measure, with a box for each group of runs."""
    groups = by_controller(plan, finished)
    charts = []
    style = {"type": "box", "boxpoints": "all", "jitter": 0.5, "pointpos": 0, "showlegend": False}
    for measure in measures_of(finished):
        traces = [
            {
                "y": np.array([_plotted_value(measure, value) for value in values_of(measure, runs)]),
                "name": plain(group).replace(" ", "<br>"),
                "marker": {"size": 4, "color": COLOURS[index % len(COLOURS)]},
                **style,
            }
            for index, (group, runs) in enumerate(groups.items())
        ]
        charts.append(Chart([("", traces)], axes("", measure.title, type=measure.scale), measure.caption))
    guide = "A dot is a run; a box holds the middle half."
    return Chapter("Distributions for each controller", f"{guide} {_MEANINGS}", charts)

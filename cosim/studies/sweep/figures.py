"""A sweep's figures in charts: against each numeric key that varies, or else as a box for each controller."""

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

_LOG_FLOOR = 1e-12  # where a zero is drawn on a logarithmic axis
_LOG_SPAN = 100  # values that span this ratio would crowd one end of a linear axis
_DASHES = ("solid", "dash", "dot")  # so that a line shows through one that lies on it
_MEANINGS = (
    "All but curtailment and tap moves leave out the start-up. The tracking error is each run's median, and the "
    "linear-to-AC gap its worst. The objective gap is to the true AC optimum, and can be negative only by breaking a "
    "limit."
)


#: Each of a plan's runs' figures; None for one that failed.
Finished = list[RunMetrics | None]


class _Quantity(NamedTuple):
    """A number that varies: a key of `vary`, or an entry of the maps that are its values."""

    key: str
    entry: str | None = None

    @property
    def name(self) -> str:
        return f"{self.key}.{self.entry}" if self.entry else self.key

    def within(self, value: Any) -> Any:
        return flatten(value).get(self.entry) if self.entry else value


class _Dot(NamedTuple):
    x: Any
    y: float
    held: bool
    run: str


def measured(figures: RunMetrics | None) -> dict[Measure, float]:
    """Empty for a run that failed, or is too short to be judged."""
    if figures is None or figures.limits_held is None:
        return {}
    return {measure: value for metric in figures.metrics for measure, value in metric.measures(figures.run)}


def measures_of(finished: Finished) -> list[Measure]:
    """Those that some run has."""
    return list(dict.fromkeys(measure for figures in finished for measure in measured(figures)))


def values_of(measure: Measure, runs: list[RunMetrics]) -> list[float]:
    return [values[measure] for values in map(measured, runs) if measure in values]


def _drawn(measure: Measure, value: float) -> float:
    return max(value, _LOG_FLOOR) if measure.scale == "log" else value


def figure_sections(plan: SweepPlan, finished: Finished) -> list[Chapter]:
    return [_against(quantity, plan, finished) for quantity in _quantities(plan)] or [_boxes(plan, finished)]


def by_controller(plan: SweepPlan, finished: Finished) -> dict[str, list[RunMetrics]]:
    """The finished runs, by their `group_name`."""
    groups: dict[str, list[RunMetrics]] = {}
    for run, figures in zip(plan.runs, finished, strict=True):
        groups.setdefault(group_name(run), []).extend([figures] if figures else [])
    return groups


def group_name(run: Run) -> str:
    """The scenario if that varies, the controller's type, and those of its keys and of its sensors' that vary."""
    return f"{run.values.get(SCENARIO, '')} {_controller(run)} {_sensors(run)}".strip()


def _controller(run: Run, leave_out: str = "") -> str:
    varied = {
        key.removeprefix("controller."): value
        for key, value in flatten(run.values).items()
        if key.startswith("controller.") and key not in ("controller.type", leave_out)
    }
    return label({"type": plugins.short_name(run.data["controller"]["type"])} | varied)


def _sensors(run: Run) -> str:
    """The keys of `measurement` that vary, whether as a map or one by one."""
    dotted = {
        key.removeprefix("measurement."): value for key, value in run.values.items() if key.startswith("measurement.")
    }
    return label((run.values.get("measurement") or {}) | dotted)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _quantities(plan: SweepPlan) -> list[_Quantity]:
    """Those with at least two numeric values. A seed is a number, but not a size."""
    found = []
    for key, values in plan.axes.items():
        candidates = [_Quantity(key)]
        if all(isinstance(value, dict) for value in values):
            shared = [entry for entry in flatten(values[0]) if all(entry in flatten(value) for value in values)]
            candidates = [_Quantity(key, entry) for entry in shared]
        for quantity in candidates:
            numbers = set(filter(_is_number, map(quantity.within, values)))
            if len(numbers) > 1 and quantity.name.split(".")[-1] != "seed":
                found.append(quantity)
    return found


def _against(quantity: _Quantity, plan: SweepPlan, finished: Finished) -> Chapter:
    """A line for each controller. A menu picks the values of the other keys, so that only seeds share a median."""
    others = [
        key
        for key, values in plan.axes.items()
        if len(values) > 1 and key not in (quantity.key, "seed") and key.split(".")[0] != "controller"
    ]
    controllers = list(dict.fromkeys(_controller(run, quantity.name) for run in plan.runs))
    xs, x_axis = _x_axis([quantity.within(value) for value in plan.axes[quantity.key]])

    dots: dict[Measure, dict[str, dict[str, list[_Dot]]]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for run, figures in zip(plan.runs, finished, strict=True):
        x, held = quantity.within(run.values[quantity.key]), bool(figures and figures.limits_held)
        x = plain(label(x)) if x_axis["type"] == "category" else x
        choice, controller = ", ".join(label(run.values[key]) for key in others), _controller(run, quantity.name)
        for measure, y in measured(figures).items():
            dots[measure][choice][controller].append(_Dot(x, _drawn(measure, y), held, run.name))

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
    """The places along the axis, in order, and its layout. With a word such as `null` among them, they are labels."""
    if not all(map(_is_number, values)):
        labels = list(dict.fromkeys(plain(label(value)) for value in values))
        return labels, {"type": "category", "categoryarray": labels}
    xs = sorted(set(values))
    if xs[0] > 0 and xs[-1] >= _LOG_SPAN * xs[0]:
        return xs, {"type": "log", "exponentformat": "e", "minorloglabels": "complete"}
    return xs, {"type": "linear", "exponentformat": "e"}


def _curve(name: str, index: int, xs: list[Any], dots: list[_Dot]) -> list[Trace]:
    """One controller's medians, with a break where no run finished, and its runs."""
    colour, dash = COLOURS[index % len(COLOURS)], _DASHES[index % len(_DASHES)]
    at = defaultdict(list)
    for dot in dots:
        at[dot.x].append(dot.y)
    shared = {"type": "scatter", "name": plain(name), "legendgroup": str(index)}
    medians = {
        "mode": "lines",
        "x": xs,
        "y": [np.median(at[x]) if x in at else None for x in xs],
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


def _boxes(plan: SweepPlan, finished: Finished) -> Chapter:
    groups, charts = by_controller(plan, finished), []
    style = {"type": "box", "boxpoints": "all", "jitter": 0.5, "pointpos": 0, "showlegend": False}
    for measure in measures_of(finished):
        traces = [
            {
                "y": np.array([_drawn(measure, value) for value in values_of(measure, runs)]),
                "name": plain(group).replace(" ", "<br>"),
                "marker": {"size": 4, "color": COLOURS[index % len(COLOURS)]},
                **style,
            }
            for index, (group, runs) in enumerate(groups.items())
        ]
        charts.append(Chart([("", traces)], axes("", measure.title, type=measure.scale), measure.caption))
    guide = "A dot is a run; a box holds the middle half."
    return Chapter("Distributions for each controller", f"{guide} {_MEANINGS}", charts)

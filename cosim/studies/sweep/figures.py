"""A sweep's figures in charts: against each numeric key that varies, or else as a box for each controller."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from cosim.analysis.summary import Summary, flatten
from cosim.report.charts import Chart, Section, Trace, axes, plain
from cosim.report.control_words import follows_reference
from cosim.report.palette import COLOURS
from cosim.scenario import plugins
from cosim.studies.sweep.plan import Plan, Run, label

_LOG_FLOOR = 1e-12  # where a zero is drawn on a logarithmic axis
_LOG_SPAN = 100  # values that span this ratio would crowd one end of a linear axis
_DASHES = ("solid", "dash", "dot")  # so that a line shows through one that lies on it
_MEANINGS = (
    "All but curtailment and tap moves leave out the start-up. The tracking error is each run's median, and the "
    "linear-to-AC gap its worst. The objective gap is to the true AC optimum, and can be negative only by breaking a "
    "limit."
)


class Figure(NamedTuple):
    key: str  #: in a flat summary
    name: str
    unit: str
    scale: str = "linear"

    @property
    def title(self) -> str:
        return f"{self.name} [{self.unit}]"

    @property
    def caption(self) -> str:
        return self.name[0].upper() + self.name[1:]

    def values(self, summaries: list[Summary]) -> list[float]:
        return [value for summary in summaries if (value := _flat(summary).get(self.key)) is not None]

    def drawn(self, value: float) -> float:
        return max(value, _LOG_FLOOR) if self.scale == "log" else value


FIGURES = (
    Figure("voltage.violation_after_start_s", "time outside voltage limits", "s"),
    Figure("voltage.excess_pu", "worst voltage violation", "p.u."),
    Figure("loading.settled_worst.percent", "highest loading", "%"),
    Figure("loading.overload_after_start_s", "time overloaded", "s"),
    Figure("taps.moves", "tap moves", "count"),
    Figure("energy.curtailed_percent", "curtailment", "%"),
    Figure("tracking.median_pu", "tracking error", "p.u.", "log"),
    Figure("gap.linear.after_start.worst_pu", "linear-to-AC gap", "p.u."),
    Figure("ac_optimum.objective_gap_percent", "objective gap", "%"),
)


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


def _flat(summary: Summary) -> dict[str, Any]:
    """A summary as one row, with how far a voltage went past a limit after the start-up. Empty if all is start-up."""
    if summary.get("judged") is False:
        return {}
    flat = flatten(summary)
    if summary.get("tracking") and not follows_reference(summary):
        del flat["tracking.median_pu"]
    if voltage := summary.get("voltage"):
        over, under = (
            voltage["settled_highest_pu"] - voltage["v_max_pu"],
            voltage["v_min_pu"] - voltage["settled_lowest_pu"],
        )
        flat["voltage.excess_pu"] = max(over, under, 0.0)
    return flat


def figures_of(summaries: list[Summary]) -> list[Figure]:
    """Those that some run has."""
    return [figure for figure in FIGURES if figure.values(summaries)]


def figure_sections(plan: Plan, summaries: list[Summary]) -> list[Section]:
    return [_against(quantity, plan, summaries) for quantity in _quantities(plan)] or [_boxes(plan, summaries)]


def by_controller(plan: Plan, summaries: list[Summary]) -> dict[str, list[Summary]]:
    """The finished runs, grouped by the controller's type, and by those of its keys and of its sensors' that vary."""
    groups: dict[str, list[Summary]] = {}
    for run, summary in zip(plan.runs, summaries, strict=True):
        name = f"{_controller(run)} {_sensors(run)}".strip()
        groups.setdefault(name, []).extend([summary] if summary["status"] == "complete" else [])
    return groups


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


def _quantities(plan: Plan) -> list[_Quantity]:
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


def _against(quantity: _Quantity, plan: Plan, summaries: list[Summary]) -> Section:
    """A line for each controller. A menu picks the values of the other keys, so that only seeds share a median."""
    others = [
        key
        for key, values in plan.axes.items()
        if len(values) > 1 and key not in (quantity.key, "seed") and key.split(".")[0] != "controller"
    ]
    controllers = list(dict.fromkeys(_controller(run, quantity.name) for run in plan.runs))
    xs, x_axis = _x_axis([quantity.within(value) for value in plan.axes[quantity.key]])

    dots: dict[Figure, dict[str, dict[str, list[_Dot]]]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for run, summary in zip(plan.runs, summaries, strict=True):
        x, flat = quantity.within(run.values[quantity.key]), _flat(summary)
        x = plain(label(x)) if x_axis["type"] == "category" else x
        choice, controller = ", ".join(label(run.values[key]) for key in others), _controller(run, quantity.name)
        for figure in FIGURES:
            if (y := flat.get(figure.key)) is not None:
                dots[figure][choice][controller].append(_Dot(x, figure.drawn(y), summary["limits_held"], run.name))

    charts = []
    for figure in filter(dots.__contains__, FIGURES):
        choices = [
            (choice, [trace for name in lines for trace in _curve(name, controllers.index(name), xs, lines[name])])
            for choice, lines in dots[figure].items()
        ]
        frame = axes(plain(quantity.name), figure.title, type=figure.scale) | {"showlegend": True}
        frame["xaxis"] |= x_axis
        charts.append(Chart(choices, frame, figure.caption, menu=", ".join(others)))
    guide = "A dot is a run that held the limits, and a cross one that broke them. A line joins the medians."
    return Section(f"Against {quantity.name}", f"{guide} {_MEANINGS}", charts)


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


def _boxes(plan: Plan, summaries: list[Summary]) -> Section:
    groups, charts = by_controller(plan, summaries), []
    style = {"type": "box", "boxpoints": "all", "jitter": 0.5, "pointpos": 0, "showlegend": False}
    for figure in figures_of(summaries):
        traces = [
            {
                "y": np.array([figure.drawn(value) for value in figure.values(runs)]),
                "name": plain(group).replace(" ", "<br>"),
                "marker": {"size": 4, "color": COLOURS[index % len(COLOURS)]},
                **style,
            }
            for index, (group, runs) in enumerate(groups.items())
        ]
        charts.append(Chart([("", traces)], axes("", figure.title, type=figure.scale), figure.caption))
    guide = "A dot is a run; a box holds the middle half."
    return Section("Distributions for each controller", f"{guide} {_MEANINGS}", charts)

"""What all the charts of one run share: its thinned series, its clock, and the buses and moments worth showing."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosim.analysis.diagram import Drawing
from cosim.analysis.summary import Summary, titles
from cosim.analysis.thinning import Thinned
from cosim.archive.reader import Archive
from cosim.report.charts import Chart, Choice, Trace, axes, plain
from cosim.report.model_words import judged_gap
from cosim.report.scales import span_of
from cosim.report.time_axis import TimeAxis

_MOST_EVENTS = 30
_LABEL_ROOM = 0.045  # of the time axis, for an event's label on a narrow page
_EVENT_LINE = {"color": "#555", "width": 1, "dash": "dot"}
_EVENT_LABEL = {
    "yref": "paper",
    "y": 0,
    "textangle": -90,
    "xanchor": "left",
    "yanchor": "bottom",
    "showarrow": False,
    "bgcolor": "rgba(255,255,255,0.7)",
    "font": {"size": 10},
}
_START_UP_SHADE = {"type": "rect", "fillcolor": "rgba(220,220,220,0.6)", "line": {"width": 0}, "layer": "below"}
_FULL_HEIGHT = {"yref": "paper", "y0": 0, "y1": 1}


class _Moment(NamedTuple):
    room_pu: float  #: to the limit; negative past it
    time_s: float


def _worst_moment(summary: Summary) -> _Moment:
    """When the voltage came closest to a limit, or went furthest past it, after the start-up."""
    voltage = summary["voltage"]
    return min(
        _Moment(voltage["settled_lowest_pu"] - voltage["v_min_pu"], voltage["settled_lowest_time_s"]),
        _Moment(voltage["v_max_pu"] - voltage["settled_highest_pu"], voltage["settled_highest_time_s"]),
    )


class RunView:
    def __init__(self, result: Archive, summary: Summary, title: str, points: int, first_bus: Any = None) -> None:
        """Series are thinned to about `points`. Menus open at the bus labelled `first_bus`, if the feeder has one."""
        self.result, self.summary, self.title, self.points = result, summary, title, points
        self.thin, self.clock = Thinned(result, points), TimeAxis(result.calendar, summary["simulated_s"])
        self.times = self.clock.places(self.thin.time_s)
        voltage, positions = summary["voltage"], {label: at for at, label in enumerate(result.feeder.labels)}
        extremes = (voltage["settled_highest_bus"], voltage["settled_lowest_bus"])
        labels = dict.fromkeys((first_bus, judged_gap(summary["gap"])["worst_bus"], *extremes))
        self.notable = [positions[label] for label in labels if label in positions]  #: the buses never to leave out
        self.worst_row = self.row_near(_worst_moment(summary).time_s)
        self.compared_row = self.worst_row  #: in which the voltage along the feeder is shown

    @cached_property
    def drawing(self) -> Drawing:
        return Drawing(self.result)

    @cached_property
    def events(self) -> list[tuple[float, str]]:
        """The times and labels of the first few that the rows reach."""
        events = zip(self.result.array("event/time_s").tolist(), self.result.array("event/label"), strict=True)
        return [(at, label) for at, label in events if at <= self.thin.time_s[-1]][:_MOST_EVENTS]

    @property
    def start_up(self) -> np.ndarray:
        """Its two ends on the clock."""
        return self.clock.places([0.0, min(self.result.start_up_s, self.thin.time_s[-1])])

    def row_near(self, time_s: float) -> int:
        """Among those after the start-up."""
        first = self.thin.first_row
        return first + int(abs(self.result.array("time_s", slice(first, None)) - time_s).argmin())

    def moment(self, row: int) -> str:
        return self.result.calendar.moment(float(self.result.array("time_s", row)))

    def line(self, name: str, values: np.ndarray, colour: str, **style: Any) -> Trace:
        """A thinned series over time."""
        line = {"color": colour, "width": 1.5, **style}
        return {"x": self.times, "y": values, "name": plain(name), "mode": "lines", "line": line}

    def over_time(
        self,
        choices: list[Choice],
        y_title: str,
        *,
        menu: str = "",
        levels: Sequence[dict[str, Any]] = (),
        reaching: Sequence[float] = (),
        legend: bool = False,
        **y_axis: Any,
    ) -> Chart:
        """A chart that is scaled to what follows the start-up, and to the values `reaching`.

        It has a legend if it has several curves, or if `legend`.
        """
        frame = self.time_frame(y_title, **y_axis) | {"showlegend": legend or len(choices[0][1]) > 1}
        frame["shapes"] += levels
        first = self.thin.first_point
        spans = [span_of(reaching, *(trace["y"][first:] for trace in traces)) for _, traces in choices]
        return Chart(choices, frame, self.title, menu, self.clock.identity, spans)

    def time_frame(self, y_title: str, **y_axis: Any) -> dict[str, Any]:
        """The layout of a chart over time, with the start-up shaded and the events marked."""
        frame = axes(self.clock.title, y_title, **y_axis)
        frame["xaxis"] |= {"type": "date"} if self.clock.dated else {"hoverformat": ".2f"}
        if len(self.times) > 1:
            frame["xaxis"]["range"] = [self.times[0], self.times[-1]]
        places = self.clock.places([at for at, _ in self.events])
        frame["shapes"] = [{"type": "line", "x0": at, "x1": at, "line": _EVENT_LINE, **_FULL_HEIGHT} for at in places]
        if self.result.start_up_s:
            begin, end = self.start_up
            frame["shapes"].append({"x0": begin, "x1": end, **_START_UP_SHADE, **_FULL_HEIGHT})
        frame["annotations"] = [{"x": at, "text": plain(text), **_EVENT_LABEL} for at, text in self.event_labels()]
        return frame

    def event_labels(self) -> list[tuple[Any, str]]:
        """Places on the clock, each with a text. Events too close to tell apart share the first one's."""
        groups: list[tuple[float, list[str]]] = []
        for at, label in self.events:
            if not groups or at - groups[-1][0] > _LABEL_ROOM * self.thin.time_s[-1]:
                groups.append((at, []))
            groups[-1][1].append(label)
        return [(self.clock.places([at])[0], labels[0][:40] + " …" * (len(labels) > 1)) for at, labels in groups]


def views_of(results: Sequence[Archive], summaries: Sequence[Summary], points: int) -> list[RunView]:
    """Of runs side by side. All open at the bus with the worst gap of any, and those on one clock share a moment."""
    worst = max((judged_gap(summary["gap"]) for summary in summaries), key=lambda gap: gap["worst_pu"])
    runs = zip(results, summaries, titles(summaries), strict=True)
    views = [RunView(*run, points, worst["worst_bus"]) for run in runs]
    for view in views:
        alike = [other.summary for other in views if other.clock.identity == view.clock.identity]
        started_s = max(summary["start_up_s"] for summary in alike)
        if moments := [moment for moment in map(_worst_moment, alike) if moment.time_s >= started_s]:
            view.compared_row = view.row_near(min(moments).time_s)
    return views


def spread(count: int, most: int, first: list[int]) -> list[int]:
    """For a menu: some chosen positions, then others evenly spaced."""
    return list(dict.fromkeys([*first, *np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()]))

"""Hold what the charts of one run share: its downsampled series, its time axis, and the buses and times to show.

Each topic in `cosim.topics` gets a `RunView`, and makes its charts with it.
"""

import datetime as dt
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cosim.archive.layout import SERIES
from cosim.archive.reader import Archive
from cosim.charts.chart import Chart, MenuEntry, Trace, axes, plain
from cosim.charts.diagram import Diagram, Drawing
from cosim.charts.palette import COLOURS
from cosim.charts.scales import span_of
from cosim.charts.thinning import Thinned
from cosim.scenario.clock import Calendar

#: The longest run whose time axis is in seconds [s]. Beyond two hours, hours are easier to read.
_LONGEST_IN_SECONDS = 7200
#: The most events that are marked on a chart, beyond which the marks would hide the curves.
_MOST_EVENTS = 30
#: The most buses or lines that there is room to name along an axis.
_MOST_MARKS = 60
#: The share of the time axis that an event's label takes up on a narrow page.
_LABEL_ROOM = 0.045
#: Plotly's settings for an event's line and label, and for the shading of the start-up.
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


class TimeAxis:
    """A run's charts share one time axis.

    It shows dates if the run has them, and otherwise seconds or hours.
    """

    def __init__(self, calendar: Calendar, length_s: float) -> None:
        """Make the axis for a run on `calendar` that lasts `length_s` [s]."""
        self._calendar = calendar
        self.dated = calendar.start is not None
        in_hours = length_s > _LONGEST_IN_SECONDS
        self._unit_s = 3600 if in_hours else 1
        self.title = "time [h]" if in_hours else "time [s]"
        if calendar.start:
            self.title = "date and time" + (f" ({calendar.start.tzinfo})" if calendar.start.tzinfo else "")
        self.identity = f"{self.title} {calendar.start} {length_s}"  #: equal for axes that can zoom together

    def places(self, time_s: Iterable[float]) -> np.ndarray:
        """Return the positions on the axis of the increasing times `time_s` [s].

        When daylight saving time ends and an hour repeats, the positions stand still, so that no curve runs backwards.
        """
        if not self.dated:
            return np.fromiter(time_s, float) / self._unit_s
        wall: list[dt.datetime] = [self._calendar.at(at).replace(tzinfo=None) for at in time_s]
        return np.maximum.accumulate(np.array(wall, dtype="datetime64[us]"))


class RunView:
    """A `RunView` gives the metrics what their charts of one run share: thinned series, time axis and diagram."""

    def __init__(
        self, result: Archive, title: str, points: int, clock: TimeAxis, buses: Sequence[int | str], worst_s: float
    ) -> None:
        """Prepare the archive's series, and choose what the charts open at.

        Parameters
        ----------
        result
            The run's archive.
        title
            The run's name in captions.
        points
            About how many times a series is downsampled to, and how many buses a schematic shows.
        clock
            The time axis, which runs that are compared share.
        buses
            The labels of the buses that charts must show. Menus open at the first one that the feeder has.
        worst_s
            The time [s] that charts of a single moment show.
        """
        self.result = result
        self.title = title
        self.points = points
        self.thin = Thinned(result, points)
        self.clock = clock
        self.times = self.clock.places(self.thin.time_s)
        positions = {label: at for at, label in enumerate(result.feeder.labels)}
        #: The positions of the buses that no chart leaves out.
        self.notable = [positions[bus] for bus in dict.fromkeys(buses) if bus in positions]
        self.worst_row = self.row_near(worst_s)
        self.compared_row = self.worst_row  #: the row whose voltage profile is shown

    @cached_property
    def drawing(self) -> Drawing:
        """Return the feeder as a one-line drawing."""
        result = self.result
        places = result.array("bus/x") + 1j * result.array("bus/y") if result.has("bus/x") else None
        return Drawing(result.network, places)

    def diagram(self, keep: np.ndarray) -> Diagram:
        """Return the diagram of the feeder in the first row. The points `keep` are shown however large it is."""
        return Diagram(self.drawing, self.result.array("line/closed", 0), self.points, keep)

    @cached_property
    def events(self) -> list[tuple[float, str]]:
        """Return the time [s] and the label of the first few events that occur within the recorded rows."""
        events = zip(self.result.array("event/time_s").tolist(), self.result.array("event/label"), strict=True)
        return [(at, label) for at, label in events if at <= self.thin.time_s[-1]][:_MOST_EVENTS]

    @property
    def start_up(self) -> np.ndarray:
        """Return the positions on the time axis at which the start-up begins and ends."""
        return self.clock.places([0.0, min(self.result.start_up_s, self.thin.time_s[-1])])

    def row_near(self, time_s: float) -> int:
        """Return the row after the start-up whose time is nearest to `time_s` [s]."""
        first = self.thin.first_row
        return first + int(abs(self.result.array("time_s", slice(first, None)) - time_s).argmin())

    def moment(self, row: int) -> str:
        """Return the time of a row as text for a caption."""
        return self.result.calendar.moment(float(self.result.array("time_s", row)))

    def line(self, name: str, values: np.ndarray, colour: str, **style: Any) -> Trace:
        """Return the trace of a downsampled series over time.

        Parameters
        ----------
        name
            The curve's name in the legend.
        values
            The series, as `thin` returns it.
        colour, style
            The line's colour, and further Plotly settings for it.
        """
        line = {"color": colour, "width": 1.5, **style}
        return {"x": self.times, "y": values, "name": plain(name), "mode": "lines", "line": line}

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return the positions of the largest `values`, in ascending order and as many as an axis has room for."""
        return np.sort(np.argsort(-values, kind="stable")[: min(self.points // 4, _MOST_MARKS)])

    def curves_of(self, series: str, columns: np.ndarray, y_title: str, **style: str) -> Chart:
        """Return a chart over time with one curve for each of some DERs or tap changers.

        Parameters
        ----------
        series
            The name of the series in the archive.
        columns
            The columns to draw. Only as many are drawn as there are colours.
        y_title
            The title of the vertical axis, with its unit.
        style
            Further Plotly settings for the lines.
        """
        names = self.result.labels(str(SERIES[series][0]))
        columns = columns[: len(COLOURS)]
        traces = [
            self.line(names[column], values, colour, **style)
            for column, values, colour in zip(columns, self.thin.columns(series, columns).T, COLOURS, strict=False)
        ]
        return self.over_time([("", traces)], y_title, legend=True)

    def over_time(
        self,
        choices: list[MenuEntry],
        y_title: str,
        *,
        menu: str = "",
        levels: Sequence[dict[str, Any]] = (),
        reaching: Sequence[float] = (),
        legend: bool = False,
        **y_axis: Any,
    ) -> Chart:
        """Return a chart over time, whose vertical range fits the values after the start-up.

        Parameters
        ----------
        choices
            The entries of the chart's menu, each with its traces.
        y_title
            The title of the vertical axis, with its unit.
        menu
            The menu's label.
        levels
            Horizontal lines, as `level` makes them.
        reaching
            Values that the vertical range must include, such as limits.
        legend
            Whether to show a legend even for a single curve.
        y_axis
            Further Plotly settings for the vertical axis.
        """
        frame = self.time_frame(y_title, **y_axis) | {"showlegend": legend or len(choices[0][1]) > 1}
        frame["shapes"] += levels
        first = self.thin.first_point
        spans = [span_of(reaching, *(trace["y"][first:] for trace in traces)) for _, traces in choices]
        return Chart(choices, frame, self.title, menu, self.clock.identity, spans)

    def time_frame(self, y_title: str, **y_axis: Any) -> dict[str, Any]:
        """Return the layout of a chart over time, with the start-up shaded and the events marked.

        `y_title` and `y_axis` describe the vertical axis, as in `axes`.
        """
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
        """Return the position and text of each event's label. Events too close to tell apart share the first's."""
        groups: list[tuple[float, list[str]]] = []
        for at, label in self.events:
            if not groups or at - groups[-1][0] > _LABEL_ROOM * self.thin.time_s[-1]:
                groups.append((at, []))
            groups[-1][1].append(label)
        labelled = []
        for at, labels in groups:
            text = labels[0][:40]
            if len(labels) > 1:
                text += " …"
            labelled.append((self.clock.places([at])[0], text))
        return labelled


def spread(count: int, most: int, first: list[int]) -> list[int]:
    """Return the positions for a menu: those in `first`, then up to `most` spaced evenly over all `count`."""
    evenly_spaced = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
    return list(dict.fromkeys([*first, *evenly_spaced]))

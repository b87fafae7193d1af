"""Describe a chart as plain data, in the dictionaries that Plotly uses for traces and layouts."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.charts.palette import LIMIT_COLOUR

#: One curve, set of markers or heat map, as a Plotly trace.
Trace = dict[str, Any]
#: One entry of a chart's menu: its label, and the traces that it shows.
MenuEntry = tuple[str, list[Trace]]
#: The lowest and the highest value of an axis.
AxisRange = tuple[float, float]

#: The marker of a true value, a black dash, against which estimates are shown.
TRUE_MARKER = {"symbol": "line-ew-open", "size": 14, "color": "#000", "line": {"width": 2}}


@dataclass
class Chart:
    """A `Chart` describes one plot as plain data. If it has several `choices`, a menu picks the traces to show."""

    choices: list[MenuEntry]
    layout: dict[str, Any]
    caption: str = ""
    menu: str = ""  #: the menu's label
    clock: str = ""  #: the identity of the time axis; charts that share it zoom together
    spans: list[AxisRange | None] = field(default_factory=list)  #: the vertical axis's range, for each choice


def plain(text: str) -> str:
    """Escape text for a label, so that Plotly does not read HTML tags or templates in it."""
    return html.escape(text, quote=False).replace("%{", "%\u200b{")


def axes(x_title: str, y_title: str, **y_axis: Any) -> dict[str, Any]:
    """Return the layout of a chart's two axes.

    Parameters
    ----------
    x_title, y_title
        The titles of the axes, with their units.
    y_axis
        Further Plotly settings for the vertical axis, such as `type="log"`.
    """
    y_axis |= {"minorloglabels": "complete"} if y_axis.get("type") == "log" else {"minexponent": 5}
    return {
        "xaxis": {"title": {"text": x_title, "standoff": 8}},
        "yaxis": {"title": {"text": y_title, "standoff": 12}, "exponentformat": "e", **y_axis},
    }


def level(value: float, colour: str = LIMIT_COLOUR) -> dict[str, Any]:
    """Return a dashed horizontal line across the whole chart, at `value` on its vertical axis."""
    line = {"color": colour, "width": 1, "dash": "dash"}
    return {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value, "line": line}


def colour_bar(title: str) -> dict[str, Any]:
    """Return the settings of a slim colour bar with `title` beside it."""
    return {"title": {"text": title, "side": "right"}, "thickness": 12, "exponentformat": "none"}


def marks(name: str, places: np.ndarray, values: np.ndarray, marker: Trace) -> Trace:
    """Return a trace of markers with no line between them.

    Parameters
    ----------
    name
        The trace's name in the legend.
    places, values
        The horizontal and the vertical coordinate of each marker.
    marker
        Plotly's settings for the marker.
    """
    return {"x": places.tolist(), "y": values, "name": name, "mode": "markers", "marker": marker}

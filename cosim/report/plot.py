"""This module makes the figure of `cosim compare --plot` and `Result.plot`, with all runs on the same axes.

It draws in Matplotlib those of the report's charts whose panel has a `plot_title`. A chart is described in Plotly's
terms, so this module translates its curves, limits and axes.
"""

import html
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart, Trace
from cosim.charts.scales import share_scales
from cosim.charts.view import RunView
from cosim.report.figure_style import drawing, literal, mark_event
from cosim.report.side_by_side import overlaid, panels, views_of
from cosim.topics.figures import RunMetrics
from cosim.topics.topic import Place

#: About how many points a curve is thinned to, which is more than a panel is wide in pixels.
_CURVE_POINTS = 3000
# The size of one panel [inches].
_PANEL_WIDTH_IN = 5.8
_PANEL_HEIGHT_IN = 2.7
#: Matplotlib's line style for each of Plotly's.
_LINE_STYLES = {"solid": "-", "dash": "--", "dot": ":"}
#: Plotly gives a line's width in pixels, and Matplotlib in points [pt/px].
_POINTS_PER_PIXEL = 0.8
# How many letters fit in a row of a legend, and how many letters' room an entry's sample of its line takes.
_LEGEND_ROW_LETTERS = 95
_LEGEND_SAMPLE_LETTERS = 6
# The height of a row of a legend, and the space under a title that has no legend [pt].
_LEGEND_ROW_PT = 13
_TITLE_PAD_PT = 6
#: The arguments of `annotate` that put a label just to the right of an event's line.
_BESIDE_EVENT: Any = {"xycoords": ("data", "axes fraction"), "xytext": (2, 0), "textcoords": "offset points"}
#: The arguments of `legend` that make it compact, in units of the font's size.
_LEGEND_SPACING: Any = {"borderaxespad": 0, "borderpad": 0.2, "columnspacing": 1, "handlelength": 1.4}


def plot_comparison(results: Sequence[Archive], figures: Sequence[RunMetrics], path: Path | None = None) -> Figure:
    """Draw the runs, and return the figure.

    The panels stand two abreast. For one run of a central controller, linear against AC leads, across both columns.

    Args:
        results: the runs' archives.
        figures: their figures, in the same order.
        path: a file to save the figure to, if any.
    """
    views = views_of(results, figures, _CURVE_POINTS)
    made = list(panels(views, figures, lambda panel: panel.plot_title))
    wide = [each for each in made if each.places == [Place.MODEL]]
    narrow = [each for each in made if each.places != [Place.MODEL]]
    rows = len(wide) + math.ceil(len(narrow) / 2)
    paths = [path] if path else []
    with drawing(*paths, size=(2 * _PANEL_WIDTH_IN, rows * _PANEL_HEIGHT_IN)) as figure:
        grid = figure.add_gridspec(rows, 2)
        cells = [grid[row, :] for row in range(len(wide))]
        cells += [grid[2 * len(wide) + index] for index in range(len(narrow))]
        for index, (cell, each) in enumerate(zip(cells, wide + narrow, strict=True)):
            chart = overlaid(each.by_run)
            share_scales([chart])
            first_choice, _ = chart.choices[0]
            axes = figure.add_subplot(cell)
            _draw_chart(axes, chart, literal(each.panel.plot_title.format(choice=first_choice)))
            _mark_start_up_and_events(axes, views, labelled=index == 0)
        title = ", ".join(view.title for view in views)
        if any(result.start_up_s for result in results):
            title += " (the start-up is shaded, and may be off the scale)"
        figure.suptitle(literal(title), wrap=True)
    return figure


def _draw_chart(axes: Axes, chart: Chart, title: str) -> None:
    """Draw the curves of the first entry in a chart's menu, with its limits, axes and legend."""
    _, traces = chart.choices[0]
    for trace in traces:
        _draw_trace(axes, trace)
    for shape in chart.layout["shapes"]:
        if shape.get("xref") == "paper":  # a limit, which spans the chart's whole width
            axes.axhline(shape["y0"], color=shape["line"]["color"], linestyle="--", linewidth=0.9)
    x_axis = chart.layout["xaxis"]
    y_axis = chart.layout["yaxis"]
    axes.set(xlabel=x_axis["title"]["text"], ylabel=y_axis["title"]["text"], yscale=y_axis.get("type", "linear"))
    axes.set(xlim=x_axis.get("range"), ylim=chart.spans[0])
    legend_rows = _add_legend(axes) if chart.layout["showlegend"] else 0
    axes.set_title(title, pad=_TITLE_PAD_PT + _LEGEND_ROW_PT * legend_rows)


def _add_legend(axes: Axes) -> int:
    """Put a legend above the axes, where it covers no curve, and return its number of rows."""
    _, labels = axes.get_legend_handles_labels()
    if not labels:
        return 0
    widths = [len(label) + _LEGEND_SAMPLE_LETTERS for label in labels]
    fits_one_row = sum(widths) <= _LEGEND_ROW_LETTERS
    most_abreast = len(labels) if fits_one_row else max(1, _LEGEND_ROW_LETTERS // max(widths))
    rows = math.ceil(len(labels) / most_abreast)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=math.ceil(len(labels) / rows), **_LEGEND_SPACING)
    return rows


def _draw_trace(axes: Axes, trace: Trace) -> None:
    """Draw one of Plotly's curves. Its name was escaped for HTML, which is undone here."""
    line = trace["line"]
    axes.plot(
        trace["x"],
        trace["y"],
        label=literal(html.unescape(trace["name"])),
        color=line["color"],
        linestyle=_LINE_STYLES[line.get("dash", "solid")],
        linewidth=_POINTS_PER_PIXEL * line["width"],
        drawstyle="steps-post" if line.get("shape") == "hv" else "default",
    )


def _mark_start_up_and_events(axes: Axes, views: Sequence[RunView], *, labelled: bool) -> None:
    """Shade the longest start-up, and draw a line at every run's events. The labels are those of the run with most."""
    slowest = max(views, key=lambda view: view.result.start_up_s)
    if slowest.result.start_up_s:
        axes.axvspan(*slowest.start_up, color="black", alpha=0.08, linewidth=0)
    event_times_s = sorted({time_s for view in views for time_s, _ in view.events})
    for at in slowest.clock.places(event_times_s):
        mark_event(axes, at)
    if labelled:
        most_eventful = max(views, key=lambda view: len(view.events))
        for at, text in most_eventful.event_labels():
            axes.annotate(literal(text), (at, 0.02), rotation=90, va="bottom", fontsize=7, color="0.3", **_BESIDE_EVENT)

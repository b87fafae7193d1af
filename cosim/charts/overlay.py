"""Combine the time-series charts of several runs into one chart, so that the runs can be compared."""

from collections.abc import Sequence
from dataclasses import replace

from cosim.charts.chart import Chart, plain
from cosim.charts.palette import COLOURS
from cosim.charts.scales import span_of

#: The line styles of a run's first and second curve. Further curves are left out.
_DASHES = ("solid", "dot")
#: The line widths of the first run and of the last [px]. They differ so that equal curves both show.
_THICKEST_PX = 2.6
_THINNEST_PX = 1.2


def overlaid(by_run: Sequence[Sequence[Chart]]) -> Chart:
    """Return one chart with the first two curves of each run's first chart. A run has the same colour on all.

    Parameters
    ----------
    by_run
        The charts of one quantity for each run. A run may have none, but at least one run must have one.
    """
    charts = {run: own[0] for run, own in enumerate(by_run) if own}
    first = next(iter(charts.values()))
    if len(by_run) == 1:
        return replace(first, caption="")
    traces = []
    for run, chart in charts.items():
        _, curves = chart.choices[0]
        colour = COLOURS[run % len(COLOURS)]
        width = _THICKEST_PX - (_THICKEST_PX - _THINNEST_PX) * run / (len(by_run) - 1)
        for curve, dash in zip(curves, _DASHES, strict=False):
            name = plain(chart.caption)
            if chart.layout["showlegend"]:
                name += f": {curve['name']}"
            line = curve["line"] | {"color": colour, "width": width, "dash": dash}
            traces.append(curve | {"name": name, "line": line})
    # A limit or an event that several runs share is drawn once.
    shapes = {repr(shape): shape for chart in charts.values() for shape in chart.layout["shapes"]}
    longest = max(charts.values(), key=lambda chart: chart.choices[0][1][0]["x"][-1])
    layout = longest.layout | {"shapes": list(shapes.values()), "showlegend": True}
    span = span_of(*(chart.spans[0] or () for chart in charts.values()))
    choice = " and ".join(dict.fromkeys(chart.choices[0][0] for chart in charts.values()))
    return Chart([(choice, traces)], layout, clock=first.clock, spans=[span])

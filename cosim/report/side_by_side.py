"""This module shows several runs together: their titles, how they differ, and their charts on common axes.

The report, the figure of `cosim compare --plot` and the terminal all use it. A single run is the simplest case.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart, plain
from cosim.charts.palette import COLOURS
from cosim.charts.scales import span_of
from cosim.charts.view import RunView, TimeAxis
from cosim.scenario.clock import Calendar, duration
from cosim.topics.figures import METRICS, RunMetrics
from cosim.topics.run import RunFacts
from cosim.topics.topic import Panel, Place

#: The fields of `RunFacts` that are equal in runs which are like for like, and what a difference in each means.
_LIKE_FOR_LIKE = {"weather_id": "weather or load", "grid_id": "grid, units or events", "simulated_s": "length"}
#: The line styles of a run's first and second curve. Further curves are left out.
_DASHES = ("solid", "dot")
#: The line widths of the first run and of the last [px]. They differ so that equal curves both show.
_THICKEST_PX = 2.6
_THINNEST_PX = 1.2


def titles(runs: Sequence[RunMetrics]) -> list[str]:
    """Return a name for each run: its file's stem, or if two of those are the same, its number and whole path."""
    files = [figures.run.file for figures in runs]
    stems = [Path(file).stem for file in files]
    if len(set(stems)) == len(stems):
        return stems
    return [f"{number}: {file}" for number, file in enumerate(files, 1)]


def cautions(runs: Sequence[RunMetrics]) -> Iterator[str]:
    """Yield what a reader must know before trusting these runs' figures, or comparing them."""
    facts = [figures.run for figures in runs]
    for run in facts:
        if run.status != "complete":
            extent = f"it holds {run.duration(run.simulated_s)} of {run.duration(run.planned_s)}"
            cause = f"; {run.failure}" if run.failure else ""
            yield f"{run.file} is partial ({run.status}): {extent}{cause}"
    first = facts[0]
    for run in facts[1:]:
        differing = [words for name, words in _LIKE_FOR_LIKE.items() if getattr(run, name) != getattr(first, name)]
        if differing:
            yield f"not like for like: {run.file} and {first.file} differ in {'; '.join(differing)}"
    yield from _unequal_start_ups(runs)


def _unequal_start_ups(runs: Sequence[RunMetrics]) -> Iterator[str]:
    """Yield a caution for each run that could not be given the longest start-up. A quasi-static run needs none."""
    in_time = [figures.run for figures in runs if figures.run.judged and not figures.settling]
    longest_s = max((run.start_up_s for run in in_time), default=0.0)
    for run in in_time:
        if run.start_up_s >= longest_s:
            continue
        reason = "is too short"
        if run.simulated_s > longest_s:
            reason = f"does not hold every tick; to judge them alike, run it with time.start_up_s: {longest_s:.10g}"
        yield (
            f"{run.file} is judged after a start-up of {duration(run.start_up_s)}, not {duration(longest_s)} "
            f"like the run beside it, since it {reason}"
        )


def views_of(results: Sequence[Archive], runs: Sequence[RunMetrics], points: int) -> list[RunView]:
    """Return a view of each run to draw charts from, all on one time axis.

    Every view opens at the bus where the linear model was furthest from AC in any of the runs.

    Args:
        results: the runs' archives.
        runs: their figures.
        points: about how many points a curve is thinned to.
    """
    calendars = {result.calendar for result in results}
    calendar = calendars.pop() if len(calendars) == 1 else Calendar()
    time_axis = TimeAxis(calendar, max(figures.run.simulated_s for figures in runs))
    worst_gaps = [figures.gap.linear.judged.worst for figures in runs]
    opening_bus = max(worst_gaps, key=lambda gap: gap.pu).bus
    views = []
    for result, figures, title, gap in zip(results, runs, titles(runs), worst_gaps, strict=True):
        voltage = figures.voltage
        notable_buses = (opening_bus, gap.bus, voltage.highest.bus, voltage.lowest.bus)
        view = RunView(result, title, points, time_axis, notable_buses, voltage.worst.time_s)
        compared_s = _common_worst_time_s(figures.run, runs)
        if compared_s is not None:
            view.compared_row = view.row_near(compared_s)
        views.append(view)
    return views


def _common_worst_time_s(run: RunFacts, runs: Sequence[RunMetrics]) -> float | None:
    """Return the time [s] of the worst voltage among the runs that cover the same span of time as one of them.

    Their voltage profiles are all shown at that moment. It is None if each worst voltage lies within a start-up.
    """
    same_span = [each for each in runs if each.run.start == run.start and each.run.simulated_s == run.simulated_s]
    start_up_s = max(each.run.start_up_s for each in same_span)
    voltages = [each.voltage for each in same_span if each.voltage.worst.time_s >= start_up_s]
    if not voltages:
        return None
    # Of equal excesses, the earliest is taken.
    worst = max(voltages, key=lambda voltage: (voltage.excess_pu(voltage.worst), -voltage.worst.time_s))
    return worst.worst.time_s


class PanelCharts(NamedTuple):
    """A panel of the report shows the same charts for each run, side by side."""

    panel: Panel
    by_run: list[list[Chart]]  #: empty for a run to which the panel does not apply
    places: list[Place]  #: where on the page each run would have its charts


def panels(
    views: Sequence[RunView], runs: Sequence[RunMetrics], title_of: Callable[[Panel], str]
) -> Iterator[PanelCharts]:
    """Yield each panel for which some run has a chart, in the order of their places on the page.

    Args:
        views: from `views_of`.
        runs: the same runs' figures.
        title_of: gives the title by which the runs' panels are matched. A panel with an empty one is left out.
    """
    for panel_by_run in _panels_by_title(runs, title_of):
        by_run = []
        places = []
        for column, view in enumerate(views):
            panel = panel_by_run.get(column)
            made = panel.make(view) if panel else None
            by_run.append([made] if isinstance(made, Chart) else made or [])
            places.append(panel.place if panel else Place.DETAIL)
        if any(by_run):
            yield PanelCharts(next(iter(panel_by_run.values())), by_run, places)


def _panels_by_title(runs: Sequence[RunMetrics], title_of: Callable[[Panel], str]) -> list[dict[int, Panel]]:
    """Return, for each title, the panel of each run that has it, by the run's position. The foremost come first."""
    by_title: dict[str, dict[int, Panel]] = {}
    for name in METRICS:
        for column, figures in enumerate(runs):
            metric = getattr(figures, name)
            for panel in metric.panels(figures.run) if metric else ():
                title = title_of(panel)
                if title:
                    by_title.setdefault(title, {})[column] = panel
    return sorted(by_title.values(), key=lambda panel_by_run: min(panel.place for panel in panel_by_run.values()))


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

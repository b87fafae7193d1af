"""Several runs together: their titles, what makes them unlike, and the charts that they share."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart
from cosim.charts.view import RunView, TimeAxis
from cosim.scenario.clock import Calendar, duration
from cosim.topics.figures import TOPICS, Figures
from cosim.topics.topic import Panel, Place


def titles(runs: Sequence[Figures]) -> list[str]:
    """A short name for each run that tells it from the others."""
    files = [figures.run.file for figures in runs]
    stems = [Path(file).stem for file in files]
    return stems if len(set(stems)) == len(stems) else [f"{number}: {file}" for number, file in enumerate(files, 1)]


def cautions(runs: Sequence[Figures]) -> Iterator[str]:
    """What a reader must know before trusting these figures, or comparing them."""
    first, *others = (figures.run for figures in runs)
    for run in (first, *others):
        if run.status != "complete":
            held = f"it holds {run.duration(run.simulated_s)} of {run.duration(run.planned_s)}"
            yield f"{run.file} is partial ({run.status}): {held}" + (f"; {run.failure}" if run.failure else "")
    aspects = {"weather_id": "weather or load", "grid_id": "grid, units or events", "simulated_s": "length"}
    for run in others:
        if differing := [aspect for name, aspect in aspects.items() if getattr(run, name) != getattr(first, name)]:
            yield f"not like for like: {run.file} and {first.file} differ in {'; '.join(differing)}"

    timed = [figures.run for figures in runs if figures.run.judged and not figures.settling]
    longest_s = max((run.start_up_s for run in timed), default=0.0)
    remedy = f"does not hold every tick; to judge them alike, run it with time.start_up_s: {longest_s:.10g}"
    for run in timed:
        if run.start_up_s < longest_s:
            yield (
                f"{run.file} is judged after a start-up of {duration(run.start_up_s)}, not {duration(longest_s)} "
                f"like the run beside it, since it {'is too short' if run.simulated_s <= longest_s else remedy}"
            )


def views_of(results: Sequence[Archive], runs: Sequence[Figures], points: int) -> list[RunView]:
    """On one time axis. All open at the bus with the worst gap of any, and those of one span share a moment."""
    gaps, calendars = [figures.gap.linear.judged.worst for figures in runs], {result.calendar for result in results}
    clock = TimeAxis(calendars.pop() if len(calendars) == 1 else Calendar(), max(each.run.simulated_s for each in runs))
    first_bus, views = max(gaps, key=lambda gap: gap.pu).bus, []
    for result, figures, title, gap in zip(results, runs, titles(runs), gaps, strict=True):
        run, voltage = figures.run, figures.voltage
        buses = first_bus, gap.bus, voltage.highest.bus, voltage.lowest.bus
        views.append(view := RunView(result, title, points, clock, buses, voltage.worst.time_s))
        alike = [each for each in runs if (each.run.start, each.run.simulated_s) == (run.start, run.simulated_s)]
        started_s = max(each.run.start_up_s for each in alike)
        if judged := [each.voltage for each in alike if each.voltage.worst.time_s >= started_s]:
            worst = max(judged, key=lambda voltage: (voltage.excess_pu(voltage.worst), -voltage.worst.time_s)).worst
            view.compared_row = view.row_near(worst.time_s)
    return views


class Drawn(NamedTuple):
    """A panel, with each run's charts for it, and where that run would have them."""

    panel: Panel
    by_run: list[list[Chart]]
    places: list[Place]


def panels(views: Sequence[RunView], runs: Sequence[Figures], title_of: Callable[[Panel], str]) -> Iterator[Drawn]:
    """Each panel that has a title and that some run draws, in the order of their places."""
    by_title: dict[str, dict[int, Panel]] = {}
    for name in TOPICS:
        for column, figures in enumerate(runs):
            for panel in topic.panels(figures.run) if (topic := getattr(figures, name)) else ():
                by_title.setdefault(title_of(panel), {})[column] = panel
    by_title.pop("", None)
    for of_runs in sorted(by_title.values(), key=lambda of_runs: min(each.place for each in of_runs.values())):
        made = [of_runs[column].make(view) if column in of_runs else None for column, view in enumerate(views)]
        if any(made):
            by_run = [[each] if isinstance(each, Chart) else each or [] for each in made]
            places = [of_runs[column].place if column in of_runs else Place.DETAIL for column in range(len(views))]
            yield Drawn(next(iter(of_runs.values())), by_run, places)

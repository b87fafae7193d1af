"""This module makes the HTML page of `cosim report`, on one run or on several side by side.

It gathers the verdicts, the tables and every topic's charts, and hands them to the template `run.html.j2`.
"""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart
from cosim.charts.scales import share_scales
from cosim.errors import InputError
from cosim.report.first_sheet import first_sheet_lists
from cosim.report.html import Chapter, write_page
from cosim.report.side_by_side import PanelCharts, cautions, overlaid, panels, titles, views_of
from cosim.report.table import sections, short_table
from cosim.report.verdict import in_brief
from cosim.topics.figures import RunMetrics
from cosim.topics.topic import Place

#: The most runs on one page. Each adds its own charts, and thins those of the others.
MOST_RUNS = 24
# The points of each curve: at most so many for one run, and so many for all runs together. This keeps the page, with
# Plotly's own 5 MB, under 10 MB.
_MOST_POINTS_OF_A_RUN = 1500
_MOST_POINTS_OF_ALL_RUNS = 2200
#: How much of a scenario's YAML the page quotes [characters]. One that lists thousands of DERs is longer.
_LONGEST_SCENARIO = 20_000


def write_report(results: Sequence[Archive], runs: Sequence[RunMetrics], path: Path) -> None:
    """Write the report.

    Args:
        results: the runs' archives.
        runs: their figures, in the same order.
        path: the HTML file, which is replaced if it exists.
    """
    if len(results) > MOST_RUNS:
        raise InputError(
            f"a report holds at most {MOST_RUNS} runs, not {len(results)}; cosim compare --csv takes any number"
        )
    names = titles(runs)
    verdicts, shared_notes = in_brief(runs)
    chapters = _chapters_by_place(results, runs)
    write_page(
        path,
        "run.html.j2",
        [chapter for place in Place for chapter in chapters[place]],
        title=" · ".join(names),
        names=names,
        cautions=list(cautions(runs)),
        runs=[
            {
                "name": name,
                "facts": figures.run,
                "verdict": words,
                "is_near_miss": figures.is_near_miss,
                "scenario": _shortened(result.scenario),
            }
            for name, figures, words, result in zip(names, runs, verdicts, results, strict=True)
        ],
        shared=shared_notes,
        short_table=short_table(runs),
        lists=first_sheet_lists(results, runs, names),
        first_sheet=chapters[Place.FIRST_SHEET],
        in_view=chapters[Place.MODEL] + chapters[Place.SHARED],
        folded=chapters[Place.DETAIL],
        table=sections(runs),
    )


def _chapters_by_place(results: Sequence[Archive], runs: Sequence[RunMetrics]) -> dict[Place, list[Chapter]]:
    """Return the chapters of charts that stand at each place on the page."""
    points = min(_MOST_POINTS_OF_A_RUN, _MOST_POINTS_OF_ALL_RUNS // len(results))
    views = views_of(results, runs, points)
    chapters: dict[Place, list[Chapter]] = {place: [] for place in Place}
    for made in panels(views, runs, lambda panel: panel.title):
        for place in Place:
            charts = _charts_at(place, made)
            if charts:
                chapters[place].append(Chapter(made.panel.title, made.panel.text, charts))
    return chapters


def _charts_at(place: Place, made: PanelCharts) -> list[Chart]:
    """Return those of a panel's charts that stand at one place, on common scales.

    A panel can be at two places. The linear model's is in view for a central controller, and folded away for a droop.
    """
    by_run = [charts if own == place else [] for charts, own in zip(made.by_run, made.places, strict=True)]
    if not any(by_run):
        return []
    if place in (Place.FIRST_SHEET, Place.SHARED):
        charts = [overlaid(by_run)]
    else:  # the runs' first charts stand abreast, then their second ones, and so on
        charts = [chart for abreast in zip_longest(*by_run) for chart in abreast if chart]
    share_scales(charts)
    return charts


def _shortened(scenario: str) -> str:
    if len(scenario) <= _LONGEST_SCENARIO:
        return scenario
    return scenario[:_LONGEST_SCENARIO] + "\n… (the archive has the rest)"

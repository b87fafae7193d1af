"""The report on one run, or on several side by side."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart
from cosim.charts.overlay import overlaid
from cosim.charts.scales import share_scales
from cosim.errors import InputError
from cosim.report.first_sheet import first_sheet_lists
from cosim.report.html import Chapter, write_page
from cosim.report.side_by_side import Drawn, cautions, panels, titles, views_of
from cosim.report.table import sections, short_table
from cosim.report.verdict import in_brief
from cosim.topics.figures import Figures
from cosim.topics.topic import Place

MOST_RUNS = 24
_POINTS_IN_ALL, _MOST_POINTS = 2200, 1500  # of each series; this keeps the page, with Plotly's 5 MB, under 10 MB
_LONGEST_SCENARIO = 20_000


def write_report(results: Sequence[Archive], runs: Sequence[Figures], path: Path) -> None:
    if len(results) > MOST_RUNS:
        raise InputError(
            f"a report holds at most {MOST_RUNS} runs, not {len(results)}; cosim compare --csv takes any number"
        )
    names, (verdicts, shared) = titles(runs), in_brief(runs)
    views = views_of(results, runs, min(_MOST_POINTS, _POINTS_IN_ALL // len(results)))
    chapters = defaultdict[Place, list[Chapter]](list)
    for drawn in panels(views, runs, lambda panel: panel.title):
        for place, charts in _placed(drawn):
            chapters[place].append(Chapter(drawn.panel.title, drawn.panel.text, charts))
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
        shared=shared,
        short_table=short_table(runs),
        lists=first_sheet_lists(results, runs, names),
        first_sheet=chapters[Place.FIRST_SHEET],
        in_view=chapters[Place.MODEL] + chapters[Place.SHARED],
        folded=chapters[Place.DETAIL],
        table=sections(runs),
    )


def _placed(drawn: Drawn) -> Iterator[tuple[Place, list[Chart]]]:
    for place in set(drawn.places):
        by_run = [charts if own == place else [] for charts, own in zip(drawn.by_run, drawn.places, strict=True)]
        if any(by_run):
            abreast = [chart for charts in zip_longest(*by_run) for chart in charts if chart]
            charts = [overlaid(by_run)] if place in (Place.FIRST_SHEET, Place.SHARED) else abreast
            share_scales(charts)
            yield place, charts


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SCENARIO else text[:_LONGEST_SCENARIO] + "\n… (the archive has the rest)"

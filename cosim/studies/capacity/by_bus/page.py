"""This module writes the page of the capacities by bus: a diagram of the feeder in colour, and a sortable table."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.archive.unbalanced import Columns
from cosim.charts.chart import Chart, Trace, colour_bar, plain
from cosim.charts.diagram import Diagram, Drawing
from cosim.charts.palette import LIMIT_COLOUR
from cosim.report.html import Chapter, write_page
from cosim.studies.capacity.by_bus import findings
from cosim.studies.capacity.by_bus.plan import BusPlan
from cosim.studies.capacity.by_bus.search import Answer
from cosim.studies.capacity.by_bus.study import Answers
from grid_models.arrays import Ints

#: The diagram of a larger feeder is reduced to about this many buses, to keep the page small.
_MOST_DRAWN = 1500
#: With more sites than this, the marks are drawn smaller so that they overlap less.
_MOST_LARGE_MARKS = 150
#: The colour scale extends by this factor to each side, so that answers within the search's precision look alike.
_LEAST_SPAN = 1.2
#: The note on how to read the map.
_KEY = (
    "Each bus that was tried has the colour of its answer, on one scale for all controllers. A red cross is a bus that "
    "can take nothing, a ring one with no answer, and a square a substation."
)


class SortableCell(NamedTuple):
    """A cell of the page's table has a text, a value to sort by, and a hint that shows under the pointer."""

    text: str
    order: float | None = None  #: by which it is sorted, if not by its text
    hint: str = ""


def write_bus_page(plan: BusPlan, found: list[Answers], path: Path) -> None:
    """Write the HTML page of the capacities by bus.

    Args:
        plan, found: as `run_by_bus` returns them.
        path: the file to write.
    """
    scenario = plan.plan.scenario
    header, *rows = findings.table(plan, found)
    by_row = zip(*(answers.by_site for answers in found), strict=True)
    write_page(
        path,
        "by_bus.html.j2",
        [Chapter("The feeder", _KEY, _charts(plan, found))],
        title=f"Hosting capacity by bus of {scenario.name}",
        cautions=findings.cautions(plan, found),
        question=findings.question(plan),
        summaries={answers.case.controller: findings.summary(answers) for answers in found},
        header=header,
        rows=[_cells(row, answers) for row, answers in zip(rows, by_row, strict=True)],
        notes=[*findings.assumptions(plan), *plan.plan.notices],
        scenario=scenario.to_yaml(),
    )


def _cells(texts: list[str], answers: tuple[Answer, ...]) -> list[SortableCell]:
    """Return the cells of one bus's row, whose `texts` end with a size and a limit for each controller."""
    cells = [SortableCell(text) for text in texts[: -2 * len(answers)]]
    for answer in answers:
        size, limit = texts[len(cells) : len(cells) + 2]
        cells += [
            SortableCell(size, answer.held.scale if answer.held else 0.0),
            SortableCell(limit, hint=findings.verdict(answer)),
        ]
    return cells


def _charts(plan: BusPlan, found: list[Answers]) -> list[Chart]:
    """Return a diagram of the feeder for each controller, all on one colour scale."""
    grid = plan.plan.scenario.grid
    drawing = Drawing(grid.true, grid.network.coordinates())
    closed = Columns(grid.true).feeder().closed
    points = drawing.point[[site.position for site in plan.sites]]
    diagram = Diagram(drawing, closed, _MOST_DRAWN, points)
    added = [findings.added_kw(answer) for answers in found for answer in answers.by_site]
    sizes = [kw for kw in added if kw]
    colours = _colours(min(sizes, default=1.0), max(sizes, default=1.0))
    substations = diagram.buses(
        np.flatnonzero(drawing.feeder.source), {"size": 10, "color": "#444", "symbol": "square"}
    )
    feeder = [diagram.branches(closed, {"color": "#888", "width": 1.2}), substations]
    return [
        diagram.chart(feeder + _marks(diagram, points, answers, colours), answers.case.controller) for answers in found
    ]


def _colours(least_kw: float, most_kw: float) -> Trace:
    """Return a logarithmic colour scale, since a bus near the substation can take many times what one at an end can."""
    low = least_kw / _LEAST_SPAN
    high = most_kw * _LEAST_SPAN
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
    steps = (1, 2, 5) if high > 5 * low else (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    round_kw = [step * 10.0**decade for decade in decades for step in steps]
    ticks = [kw for kw in round_kw if low <= kw <= high]
    bar = colour_bar("can be added [kW]") | {
        "tickvals": np.log10(ticks).tolist(),
        "ticktext": list(map(findings.kilowatts, ticks)),
    }
    return {"colorscale": "Viridis", "cmin": math.log10(low), "cmax": math.log10(high), "colorbar": bar}


def _marks(diagram: Diagram, points: Ints, found: Answers, colours: Trace) -> list[Trace]:
    """Return the marks of the buses that can take something, of those that can take nothing, and of the unknown."""
    answers = found.by_site
    growth = found.case.growth
    kw = np.array([findings.added_kw(answer) for answer in answers], dtype=float)
    large = len(points) <= _MOST_LARGE_MARKS
    outline = {"color": "#444", "width": 1 if large else 0.3}
    kinds = [
        (kw > 0, colours | {"color": np.log10(kw[kw > 0]), "line": outline}),
        (kw == 0, {"symbol": "x", "color": LIMIT_COLOUR}),
        (np.isnan(kw), {"symbol": "circle-open", "color": "#444"}),
    ]
    hints = np.array(
        [plain(f"{findings.size_words(each)} kW ({findings.limit_words(each, growth)})") for each in answers]
    )
    return [
        diagram.buses(points[chosen], marker | {"size": 12 if large else 6}, ": %{customdata}")
        | {"customdata": hints[chosen].tolist()}
        for chosen, marker in kinds
        if chosen.any()
    ]

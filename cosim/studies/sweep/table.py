"""This module makes a sweep's table, for the terminal and the page.

Runs that differ only in their seed share a row, which gives the median and the range of each metric.
"""

import textwrap
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from cosim.studies.runs import Run, label
from cosim.studies.sweep.figures import Finished, group_name, measures_of, values_of
from cosim.studies.sweep.plan import SCENARIO, SweepPlan
from cosim.topics.topic import Measure
from cosim.topics.wording import amount

#: A table that would have more rows gets one for each `group_name` instead, so that it stays readable.
_MOST_ROWS = 40
#: A table that is wider than this [characters] is printed in parts, to fit a terminal.
_LINE_WIDTH = 110
#: The space that the terminal's tables have between columns [characters].
_COLUMN_GAP = 3
#: The width at which a row's name wraps [characters].
_NAME_WIDTH = 36
#: The width at which a column's title wraps [characters].
_TITLE_WIDTH = 11

#: The sections whose varied keys `group_name` already shows.
_IN_GROUP_NAME = (SCENARIO, "controller", "measurement")
#: Runs that differ only in these keys share a row.
_SEEDS = ("seed", "grid.seed")


class Entry(NamedTuple):
    """An entry is one cell of the table. Its `spread` is a range or a count of failures, shown with the text."""

    text: str
    spread: str = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.spread})" if self.spread else self.text


class SweepTable(NamedTuple):
    """A sweep's table has its rows, and a note on how to read them."""

    rows: list[list[Entry]]  #: the header first
    key: str  #: how to read it

    def for_terminal(self) -> list[list[list[str]]]:
        """Return the table in as many parts as it takes to fit a terminal, each as rows of texts.

        Every part repeats the first two columns, which are the names and the limits held.
        """
        header, *body = self.rows
        cells = [[_wrapped(title.text, _TITLE_WIDTH) for title in header]]
        cells += [
            [_wrapped(name.text, _NAME_WIDTH), *(list(filter(None, each)) for each in rest)] for name, *rest in body
        ]
        widths = [
            _COLUMN_GAP + max(len(line) for cell in column for line in cell) for column in zip(*cells, strict=True)
        ]
        parts = [[0, 1]]
        for column in range(2, len(header)):
            if sum(widths[at] for at in [*parts[-1], column]) - _COLUMN_GAP > _LINE_WIDTH:
                parts.append([0, 1])
            parts[-1].append(column)
        return [
            [list(line) for row in cells for line in zip_longest(*(row[at] for at in part), fillvalue="")]
            for part in parts
        ]


def _wrapped(text: str, width: int) -> list[str]:
    """Return a text in lines of `width` characters. Only a row's name has a hanging indent and broken words."""
    is_name = width == _NAME_WIDTH
    indent = "  " * is_name
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=is_name, break_on_hyphens=False)


def table_of(plan: SweepPlan, finished: Finished) -> SweepTable:
    """Return the table of a sweep.

    Args:
        plan: the sweep.
        finished: the metrics of its runs.
    """
    names = [_row_name(run) for run in plan.runs]
    over = "the seeds"
    if len(set(names)) > _MOST_ROWS:
        names = [group_name(run) for run in plan.runs]
        over = "all else that varies"
    groups: dict[str, Finished] = {}
    for name, metrics in zip(names, finished, strict=True):
        groups.setdefault(name, []).append(metrics)
    measures = measures_of(finished)
    rows = [[Entry("runs"), Entry("limits held"), *(Entry(measure.title) for measure in measures)]]
    rows += [
        [Entry(name), _held_entry(runs), *(_median_entry(each, runs) for each in measures)]
        for name, runs in groups.items()
    ]
    key = [f"Each figure is the median over {over}, with their range."] * (len(groups) < len(plan.runs))
    if any(metrics and metrics.limits_held is False for metrics in finished):
        key.append(
            "Curtailment and the objective gap are only of runs that held the limits, since a violation can lower both."
        )
    return SweepTable(rows, " ".join(key))


def _row_name(run: Run) -> str:
    """Return the name of a run's row, which shows all that varies except the seeds."""
    others = {
        key: value for key, value in run.values.items() if key not in _SEEDS and key.split(".")[0] not in _IN_GROUP_NAME
    }
    return f"{group_name(run)} {label(others)}".strip()


def _held_entry(runs: Finished) -> Entry:
    """Return how many of the judged runs held the limits. A run that failed counts as not holding them."""
    verdicts = [metrics.limits_held if metrics else False for metrics in runs]
    judged = [verdict for verdict in verdicts if verdict is not None]
    failed = f"{runs.count(None)} failed" if None in runs else ""
    return Entry(f"{judged.count(True)} of {len(judged)}" if judged else "not judged", failed)


def _median_entry(measure: Measure, runs: Finished) -> Entry:
    """Return the median and the range of a measure. A cost counts only in the runs that held the limits."""
    ended = [metrics for metrics in runs if metrics]
    values = values_of(measure, [metrics for metrics in ended if metrics.limits_held or not measure.is_cost])
    if not values:
        return Entry("broke" if values_of(measure, ended) else "–")
    least, median, most = (
        f"{value:.1e}" if measure.scale == "log" else amount(value)
        for value in np.quantile(values, [0, 0.5, 1]).tolist()
    )
    return Entry(median, f"{least} to {most}" if least != most else "")

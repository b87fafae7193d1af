"""A sweep's table: a row for the runs that differ only in their seed, with their median and range."""

import textwrap
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from cosim.studies.runs import Run, label
from cosim.studies.sweep.figures import Finished, group_name, measures_of, values_of
from cosim.studies.sweep.plan import SCENARIO, SweepPlan
from cosim.topics.topic import Measure
from cosim.topics.wording import amount

_MOST_ROWS = 40
_WIDTH, _GAP = 110, 3  # of a terminal's line, and between its columns
_NAME_WIDTH, _TITLE_WIDTH = 36, 11  # at which they wrap

_IN_GROUP_NAME = (SCENARIO, "controller", "measurement")
_SEEDS = ("seed", "grid.seed")


class Entry(NamedTuple):
    text: str
    spread: str = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.spread})" if self.spread else self.text


class Table(NamedTuple):
    rows: list[list[Entry]]  #: the header first
    key: str  #: how to read it

    def for_terminal(self) -> list[list[list[str]]]:
        """In as many parts as it takes to fit. Each repeats the names and the limits held."""
        header, *body = self.rows
        cells = [[_wrapped(title.text, _TITLE_WIDTH) for title in header]]
        cells += [
            [_wrapped(name.text, _NAME_WIDTH), *(list(filter(None, each)) for each in rest)] for name, *rest in body
        ]
        widths = [_GAP + max(len(line) for cell in column for line in cell) for column in zip(*cells, strict=True)]
        parts = [[0, 1]]
        for column in range(2, len(header)):
            if sum(widths[at] for at in [*parts[-1], column]) - _GAP > _WIDTH:
                parts.append([0, 1])
            parts[-1].append(column)
        return [
            [list(line) for row in cells for line in zip_longest(*(row[at] for at in part), fillvalue="")]
            for part in parts
        ]


def _wrapped(text: str, width: int) -> list[str]:
    """The lines after the first of a name are indented. Only a name's words may be broken."""
    is_name = width == _NAME_WIDTH
    indent = "  " * is_name
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=is_name, break_on_hyphens=False)


def table_of(plan: SweepPlan, finished: Finished) -> Table:
    names = [_row_name(run) for run in plan.runs]
    over = "the seeds"
    if len(set(names)) > _MOST_ROWS:
        names, over = [group_name(run) for run in plan.runs], "all else that varies"
    groups: dict[str, Finished] = {}
    for name, figures in zip(names, finished, strict=True):
        groups.setdefault(name, []).append(figures)
    measures = measures_of(finished)
    rows = [[Entry("runs"), Entry("limits held"), *(Entry(measure.title) for measure in measures)]]
    rows += [[Entry(name), _held(runs), *(_entry(each, runs) for each in measures)] for name, runs in groups.items()]
    key = [f"Each figure is the median over {over}, with their range."] * (len(groups) < len(plan.runs))
    if any(figures and figures.limits_held is False for figures in finished):
        key.append("Curtailment and the objective gap are only of runs that held the limits, since breaking one pays.")
    return Table(rows, " ".join(key))


def _row_name(run: Run) -> str:
    others = {
        key: value for key, value in run.values.items() if key not in _SEEDS and key.split(".")[0] not in _IN_GROUP_NAME
    }
    return f"{group_name(run)} {label(others)}".strip()


def _held(runs: Finished) -> Entry:
    """A run that failed did not hold them."""
    verdicts = [figures.limits_held if figures else False for figures in runs]
    judged = [verdict for verdict in verdicts if verdict is not None]
    failed = f"{runs.count(None)} failed" if None in runs else ""
    return Entry(f"{judged.count(True)} of {len(judged)}" if judged else "not judged", failed)


def _entry(measure: Measure, runs: Finished) -> Entry:
    ended = [figures for figures in runs if figures]
    values = values_of(measure, [figures for figures in ended if figures.limits_held or not measure.is_cost])
    if not values:
        return Entry("broke" if values_of(measure, ended) else "–")
    least, median, most = (
        f"{value:.1e}" if measure.scale == "log" else amount(value)
        for value in np.quantile(values, [0, 0.5, 1]).tolist()
    )
    return Entry(median, f"{least} to {most}" if least != most else "")

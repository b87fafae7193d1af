"""Find the columns of a day's metering intervals, in a table with a row for each day.

Their headings are clock times (00:30), the intervals' numbers (1 to 48, or HE01 for "hour ending"), or the time since
midnight (0.5). `values.readings` later gives each interval a row of its own.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cosim.tables.cells import DAY_S, HOUR_S, clock_times, match_stamp
from cosim.tables.layout.table import TableColumn, TableLayout
from cosim.tables.messages import listed
from grid_models.arrays import Floats

#: The lengths of metering intervals that are in use [s].
_STEPS_S = (3600, 1800, 900, 600, 300, 60)
#: Fewer evenly spaced numbers than this could be anything, such as the heights of a mast's sensors.
_MIN_ELAPSED_COLUMNS = 12
#: How far a heading may be off its time, as a share of the step: 0.08 h stands for 5 minutes.
_ROUNDING_SHARE = 0.1
#: This many of a column's stamps are enough to show whether they have clock times.
_SAMPLE_STAMPS = 50
#: A remark in brackets, such as a unit.
_BRACKETS = re.compile(r"[(\[][^:]*?[)\]]")
#: A clock time or a number, with the words before and after it, such as HE or kWh.
_HEADING = re.compile(r"(?P<before>\D*)(?P<time>\d(?:.*\d)?(?: ?[ap]\.?m\b\.?)?)(?P<after>\D*)", re.I)


@dataclass(frozen=True, eq=False)
class IntervalColumns:
    """In a table with a row for each day, these columns have the day's metering intervals."""

    columns: list[TableColumn]
    seconds: Floats  #: the time of each, after the midnight at which the row's date begins [s]
    step_s: int | None = None  #: the intervals' length if they are numbered; there may be enough for 25 hours
    are_numbers: bool = False  #: whether the headings are plain numbers, which could also name buses or meters

    @property
    def usual_count(self) -> int:
        """Return the number of intervals in a day of 24 hours."""
        return DAY_S // self.step_s if self.step_s else len(self.columns)

    def as_column(self) -> TableColumn:
        """Return one column that stands for them all in messages."""
        first = self.columns[0]
        last = self.columns[-1]
        return replace(first, labels=(f"{first.labels[0]} to {last.labels[0]}", *first.labels))


def find_interval_columns(table: TableLayout) -> IntervalColumns | None:
    """Return the columns whose headings are the intervals of a day, or None if there is not exactly one such set."""
    # Headings belong together if they are in the same row, and have the same words around their time.
    families: dict[tuple[int, str, str], dict[int, str]] = defaultdict(dict)
    for column in table.columns:
        for row, label in enumerate(column.labels):
            match = None if column.kind == "word" else _HEADING.fullmatch(_BRACKETS.sub("", label).strip())
            if match:
                families[row, match["before"], match["after"]][column.index] = match["time"]
    found = []
    for family in families.values():
        columns = [table.columns[index] for index in family]
        texts = list(family.values())
        intervals = _by_number(columns, texts) or _by_clock_time(columns, texts) or _by_elapsed_time(columns, texts)
        if intervals and any(column.sample for column in columns):
            found.append(intervals)
    if len({each.columns[0].index for each in found}) != 1:
        return None
    intervals = min(found, key=lambda each: each.step_s or 0)  # clock times say more than numbers
    stamps = [cell for column in table.columns if column.kind == "stamp" for cell in column.sample[:_SAMPLE_STAMPS]]
    if intervals.are_numbers and any(clock_times(stamps)):
        return None  # the rows have clock times of their own, so the numbers are names
    return intervals


def note_interval_columns(intervals: IntervalColumns, table: TableLayout, taken: list[TableColumn]) -> None:
    """Tell the user how the headings were read, and which numbers were left out. Those `taken` have other uses."""
    ends = [
        f"{intervals.columns[at]} at {_format_time(intervals.seconds[at])}" for at in (0, intervals.usual_count - 1)
    ]
    table.messages.note(f"each row was read as a day, from column {ends[0]} to {ends[1]}")
    used = {column.index for column in (*intervals.columns, *taken)}
    unused = [column for column in table.columns if column.kind == "number" and column.index not in used]
    others = [column for column in unused if "NMI" not in column.labels]
    if others:  # a NEM12 file's name for its meter
        table.messages.note(f"column {listed(others)} was left out, since its heading is not a time of day")


def _by_number(columns: list[TableColumn], texts: list[str]) -> IntervalColumns | None:
    """Read headings that number the intervals from 0 or 1. Hour 12 is 12:00, and a shorter interval is its start."""
    texts = [re.sub(r"[.,]0$", "", text) for text in texts]  # pandas writes whole floats so
    if not all(map(str.isdecimal, texts)):
        return None
    numbers = [int(text) for text in texts]
    first = min(numbers)
    if first > 1 or sorted(numbers) != list(range(first, first + len(numbers))):
        return None
    for step_s in _STEPS_S:
        if len(numbers) * step_s in (DAY_S, DAY_S + HOUR_S):
            in_order = [columns[at] for at in np.argsort(numbers)]
            seconds = step_s * (np.arange(len(numbers)) + (first if step_s == HOUR_S else 0))
            return IntervalColumns(in_order, seconds.astype(float), step_s, are_numbers=True)
    return None


def _by_clock_time(columns: list[TableColumn], texts: list[str]) -> IntervalColumns | None:
    """Read headings that are clock times. Those that pass midnight once, as from 0:30 to 0:00, go into the next day."""
    if len(texts) >= 24 and all(re.fullmatch(r"\d{4}|\d\d?\.\d\d", text) for text in texts):  # 0030 or 0.30
        minutes = [60 * int(text[:-2].rstrip(".")) + int(text[-2:]) for text in texts]
        steps_s = {60 * (later - earlier) % DAY_S for earlier, later in pairwise(minutes)}
        if steps_s != {DAY_S / len(texts)}:  # meters may have such numbers too
            return None
        texts = [f"{text[:-2].rstrip('.')}:{text[-2:]}" for text in texts]
    if len(texts) < 3 or not all(match and not match["date"] for match in map(match_stamp, texts)):
        return None
    clocks = clock_times(texts)
    if None in clocks:
        return None
    seconds = np.array(clocks, dtype=float)
    falls = np.flatnonzero(np.diff(seconds) < -HOUR_S)  # an hour may come twice, for the end of summer time
    if falls.size == 1 and seconds[-1] <= seconds[0] and seconds[falls[0]] - seconds[falls[0] + 1] > DAY_S / 2:
        seconds[falls[0] + 1 :] += DAY_S
    return IntervalColumns(columns, seconds)


def _by_elapsed_time(columns: list[TableColumn], texts: list[str]) -> IntervalColumns | None:
    """Read headings that count the time since midnight in even steps, such as the hours 0.0, 0.5 … 23.5.

    Minutes, seconds and a spreadsheet's fractions of a day count only if they cover the whole day.
    """
    if len(texts) < _MIN_ELAPSED_COLUMNS or not all(re.fullmatch(r"[0-9]+([.,][0-9]+)?", text) for text in texts):
        return None
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    order = np.argsort(numbers)  # as text, 10.0 is sorted before 2.0
    for unit_s in (DAY_S, HOUR_S, 60, 1):
        written_s = numbers[order] * unit_s
        for step_s in _STEPS_S:
            seconds = step_s * (np.round(written_s[0] / step_s) + np.arange(len(texts)))
            is_even = np.abs(written_s - seconds).max() <= _ROUNDING_SHARE * step_s
            is_whole_day = seconds[0] <= step_s and len(texts) * step_s in (DAY_S, DAY_S + step_s)
            has_decimal_hours = unit_s == HOUR_S and step_s < HOUR_S
            if is_even and step_s != unit_s and seconds[-1] <= DAY_S and (is_whole_day or has_decimal_hours):
                return IntervalColumns([columns[at] for at in order], seconds, are_numbers=True)
    return None


def _format_time(seconds: float) -> str:
    days, minutes = divmod(round(seconds / 60), 24 * 60)
    return f"{minutes // 60:02}:{minutes % 60:02}{' of the next day' if days else ''}"

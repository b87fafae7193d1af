"""Find the columns for the times of the day, in a table with a row for each day."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cosim.tables.cells import DAY_S, clocks_in, match_stamp
from cosim.tables.layout.table import Column, Table
from cosim.tables.messages import listed
from grid_models.arrays import Floats

_HOUR_S = 3600
_STEPS_S = (3600, 1800, 900, 600, 300, 60)
#: Fewer evenly spaced numbers than this could be anything, such as the heights of a mast's sensors.
_MIN_ELAPSED_COLUMNS = 12
#: How far a heading may be off its time, as a share of the step: 0.08 h stands for 5 minutes.
_ROUNDING_SHARE = 0.1
_BRACKETS = re.compile(r"[(\[][^:]*?[)\]]")
#: A time of day or a number, between words such as HE or kWh.
_HEADING = re.compile(r"(\D*)(\d(?:.*\d)?(?: ?[ap]\.?m\b\.?)?)(\D*)", re.I)


@dataclass(frozen=True, eq=False)
class Slots:
    """The columns of a day's values."""

    columns: list[Column]
    seconds: Floats  #: after the midnight at which the row's date begins
    step_s: int | None = None  #: if the columns are numbered. An hour's worth more may serve the longest day.
    are_numbers: bool = False  #: whether the headings are plain numbers, which could also name buses or meters

    def as_column(self) -> Column:
        """All of them as one, for messages."""
        first, last = self.columns[0], self.columns[-1]
        return replace(first, labels=(f"{first.labels[0]} to {last.labels[0]}", *first.labels))


def find_slots(table: Table) -> Slots | None:
    """The columns that are headed by clock times or count a day's intervals, if no row has a clock time itself."""
    families: dict[tuple[int, str, str], dict[int, str]] = defaultdict(dict)  # by the words around the time
    for column in table.columns:
        for row, label in enumerate(column.labels):
            if column.kind != "word" and (match := _HEADING.fullmatch(_BRACKETS.sub("", label).strip())):
                families[row, match[1], match[3]][column.index] = match[2]
    found = []
    for headings in families.values():
        columns, texts = [table.columns[index] for index in headings], list(headings.values())
        slots = _numbered(columns, texts) or _clocked(columns, texts) or _elapsed(columns, texts)
        if slots and any(column.sample for column in columns):
            found.append(slots)
    if len({slots.columns[0].index for slots in found}) != 1:
        return None
    stamps = [cell for column in table.columns if column.kind == "stamp" for cell in column.sample[:50]]
    slots = min(found, key=lambda slots: slots.step_s or 0)
    return None if slots.are_numbers and any(clocks_in(stamps)) else slots


def note_slots(slots: Slots, table: Table, taken: list[Column]) -> None:
    """Say how the headings were read. The columns `taken` have other uses."""
    ends = [f"{slots.columns[at]} at {_shown(slots.seconds[at])}" for at in (0, usual_count(slots) - 1)]
    table.messages.note(f"each row was read as a day, from column {ends[0]} to {ends[1]}")
    used = {column.index for column in (*slots.columns, *taken)}
    unused = [column for column in table.columns if column.kind == "number" and column.index not in used]
    if others := [column for column in unused if "NMI" not in column.labels]:  # a NEM12 file's name for its meter
        table.messages.note(f"column {listed(others)} was left out, since it is no time of the day")


def usual_count(slots: Slots) -> int:
    """How many of them a day of 24 hours has."""
    return DAY_S // slots.step_s if slots.step_s else len(slots.columns)


def _numbered(columns: list[Column], texts: list[str]) -> Slots | None:
    """As elsewhere, hour 12 is 12:00, and any other interval stands at its start."""
    texts = [re.sub(r"[.,]0$", "", text) for text in texts]  # pandas writes whole floats so
    if not all(map(str.isdecimal, texts)):
        return None
    numbers = sorted(map(int, texts))
    if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return None
    for step_s in _STEPS_S:
        if len(numbers) * step_s in (DAY_S, DAY_S + _HOUR_S):
            order = np.argsort([int(text) for text in texts])
            seconds = step_s * (np.arange(len(numbers)) + (numbers[0] if step_s == _HOUR_S else 0))
            return Slots([columns[at] for at in order], seconds.astype(float), step_s, are_numbers=True)
    return None


def _clocked(columns: list[Column], texts: list[str]) -> Slots | None:
    """Times that pass midnight once, as from 0:30 to 0:00, run on into the next day."""
    if len(texts) >= 24 and all(re.fullmatch(r"\d{4}|\d\d?\.\d\d", text) for text in texts):  # 0030 or 0.30
        minutes = [60 * int(text[:-2].rstrip(".")) + int(text[-2:]) for text in texts]
        steps_s = {60 * (later - earlier) % DAY_S for earlier, later in pairwise(minutes)}
        if steps_s != {DAY_S / len(texts)}:  # meters may have such numbers too
            return None
        texts = [f"{text[:-2].rstrip('.')}:{text[-2:]}" for text in texts]
    if len(texts) < 3 or not all((match := match_stamp(text)) and not match["date"] for text in texts):
        return None
    clocks = clocks_in(texts)
    if None in clocks:
        return None
    seconds = np.array(clocks, dtype=float)
    falls = np.flatnonzero(np.diff(seconds) < -_HOUR_S)  # an hour may come twice, for the longest day
    if falls.size == 1 and seconds[-1] <= seconds[0] and seconds[falls[0]] - seconds[falls[0] + 1] > DAY_S / 2:
        seconds[falls[0] + 1 :] += DAY_S
    return Slots(columns, seconds)


def _elapsed(columns: list[Column], texts: list[str]) -> Slots | None:
    """Read headings that count the time since midnight in even steps, such as the hours 0.0, 0.5 … 23.5.

    Minutes, seconds and a spreadsheet's fractions of a day count only if they cover the whole day.
    """
    if len(texts) < _MIN_ELAPSED_COLUMNS or not all(re.fullmatch(r"[0-9]+([.,][0-9]+)?", text) for text in texts):
        return None
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    order = np.argsort(numbers)  # as text, 10.0 is sorted before 2.0
    for unit_s in (DAY_S, _HOUR_S, 60, 1):
        written_s = numbers[order] * unit_s
        for step_s in _STEPS_S:
            seconds = step_s * (np.round(written_s[0] / step_s) + np.arange(len(texts)))
            is_even = np.abs(written_s - seconds).max() <= _ROUNDING_SHARE * step_s
            is_whole_day = seconds[0] <= step_s and len(texts) * step_s in (DAY_S, DAY_S + step_s)
            has_decimal_hours = unit_s == _HOUR_S > step_s
            if is_even and step_s != unit_s and seconds[-1] <= DAY_S and (is_whole_day or has_decimal_hours):
                return Slots([columns[at] for at in order], seconds, are_numbers=True)
    return None


def _shown(seconds: float) -> str:
    days, minutes = divmod(round(seconds / 60), 24 * 60)
    return f"{minutes // 60:02}:{minutes % 60:02}{' of the next day' if days else ''}"

"""Cells into numbers, under the decimal mark that the file shows."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from cosim.tables.cells import MISSING_WORDS, NUMBER, Stored
from cosim.tables.layout.table import Column, Table
from cosim.tables.messages import Hint, as_yaml, quote
from cosim.tables.spec import FileProfile
from grid_models.arrays import Flags, Floats, Ints

_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '%"), ",": str.maketrans("dD,", "ee.", ". '%")}
_MARK_NAMES = {".": "point", ",": "comma"}
#: Loggers' markers. The second kind could be measurements, and count only when far from all other values.
_MARKERS = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_POSSIBLE_MARKERS = (-99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_MAX_STATUS_WORDS = 10  # a historian has a few, such as Bad and I/O Timeout


def read_numbers(cells: list[str], lines: Ints, column: Column, table: Table) -> Floats:
    """The column's numbers, with NaN where a word says that one is missing."""
    missing = MISSING_WORDS | {word.strip().lower() for word in table.spec.missing if not NUMBER["."].fullmatch(word)}
    typed = [cell for cell in cells if not isinstance(cell, Stored) and cell.lower() not in missing]
    mark = table.spec.decimal or decimal_mark(typed, table)
    if mark is None:
        if doubtful := next((cell for cell in typed if re.search("[.,]", cell) and _marks(cell)), None):
            cause = f"the mark in {quote(doubtful)} in column {column} is a decimal mark or groups thousands"
            hints = [Hint.DECIMAL.format(mark, f"{float(doubtful.translate(_TO_PYTHON[mark])):g}") for mark in NUMBER]
            raise table.messages.error(cause, *hints, line=lines[cells.index(doubtful)])
        mark = "."
    numbers = np.full(len(cells), np.nan)
    pattern, to_python = NUMBER[mark], _TO_PYTHON[mark]
    percent, grouped = [], []
    for index, cell in enumerate(cells):
        if isinstance(cell, Stored):
            numbers[index] = float(cell)
        elif cell.lower() in missing:
            continue
        elif pattern.fullmatch(cell):
            numbers[index] = float(cell.translate(to_python))
            if cell[-1] == "%":
                numbers[index] /= 100
                percent.append(lines[index])
            if ("," if mark == "." else ".") in cell:
                grouped.append(lines[index])
        else:
            raise _not_a_number(cell, typed, mark, column, int(lines[index]), table)
    table.messages.repaired(percent, "percentage(s) divided by 100")
    table.messages.repaired(
        grouped, f"number(s) read with grouped thousands, since the decimal mark is a {_MARK_NAMES[mark]}"
    )
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def without_markers(numbers: Floats, spec: FileProfile) -> Floats:
    """Put NaN for the numbers that mark a missing value."""
    own = [float(word.translate(_TO_PYTHON["."])) for word in spec.missing if NUMBER["."].fullmatch(word)]
    numbers = np.where(_is_among(numbers, [*_MARKERS, *own]), np.nan, numbers)
    possible = _is_among(numbers, _POSSIBLE_MARKERS)
    others = numbers[~possible & ~np.isnan(numbers)]
    if others.any():
        outlying = np.where(numbers < 0, numbers / 5 < min(others.min(), 0), numbers / 5 > np.abs(others).max())
        numbers[possible & outlying] = np.nan
    return numbers


def _is_among(numbers: Floats, markers: Sequence[float]) -> Flags:
    """Return which numbers are markers, also where a Parquet file holds them in single precision."""
    return np.isin(numbers, np.union1d(markers, np.array(markers, dtype=np.float32)))


def _marks(cell: str) -> list[str]:
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]


def _shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    return next((marks[0] for marks in map(_marks, cells) if len(marks) == 1), None)


def decimal_mark(cells: list[str], table: Table) -> str | None:
    """The mark that the cells prove, or else the delimiter or the other columns."""
    if mark := _shown_mark(cell for cell in cells if "." in cell or "," in cell):
        return mark
    if table.delimiter == "," and not any("," in cell for cell in cells):
        return "."
    shown = {
        _shown_mark(cell for cell in column.sample if not isinstance(cell, Stored))
        for column in table.columns
        if column.kind == "number"
    } - {None}
    return shown.pop() if len(shown) == 1 else None


def _not_a_number(cell: str, typed: list[str], mark: str, column: Column, line: int, table: Table) -> Exception:
    what = f"{quote(cell)} in column {column}"
    if other_marks := _marks(cell):
        all_fit = all(NUMBER[other_marks[0]].fullmatch(other) for other in typed)
        hint = Hint.DECIMAL.format(other_marks[0], "this column") if all_fit else Hint.CORRECT
        return table.messages.error(f"{what} does not fit the column's decimal {_MARK_NAMES[mark]}", hint, line=line)
    hints: list[str] = [Hint.CORRECT]
    unknown = [other for other in dict.fromkeys(typed) if not _marks(other)]
    if len(unknown) <= _MAX_STATUS_WORDS:
        hints.append(Hint.MISSING.format(as_yaml([*table.spec.missing, *unknown])))
    if len(table.columns) == 1 and typed.count(cell) == 1 and cell in column.sample[:_MAX_STATUS_WORDS]:
        hints.append(Hint.HEADER_HERE.format(line))
    return table.messages.error(f"{what} is not a number", *hints, line=line)

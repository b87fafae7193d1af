"""Turn a column's cells into numbers, and recognise the markers that loggers write for a missing value.

The decimal mark is never taken from the computer's locale. It must be stated in the scenario or proved by the file,
because 1.234 differs by a factor of a thousand between the two readings.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from cosim.errors import InputError
from cosim.tables.cells import MISSING_WORDS, NUMBER_PATTERNS, StoredNumber
from cosim.tables.layout.table import TableColumn, TableLayout
from cosim.tables.messages import Hint, as_yaml, quote
from cosim.tables.spec import FileProfile
from grid_models.arrays import Flags, Floats, Ints

#: For each decimal mark, turns a number into what `float` reads. Fortran writes its exponent with a D.
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '%"), ",": str.maketrans("dD,", "ee.", ". '%")}
#: How a message names each decimal mark.
_MARK_NAMES = {".": "point", ",": "comma"}
#: The numbers that loggers write for a missing value.
_MARKERS = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
#: These could also be measurements. They count as markers only if they are `_OUTLIER_FACTOR` times beyond all others.
_POSSIBLE_MARKERS = (-99, -99.9, -99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_OUTLIER_FACTOR = 5
#: Up to this many different words among numbers may be statuses. A SCADA historian has a few, such as Bad.
_MAX_STATUS_WORDS = 10
#: A single word within this many of a column's first cells may be its name, below a title.
_MAX_ROWS_ABOVE_NAME = 10


def read_numbers(cells: list[str], lines: Ints, column: TableColumn, table: TableLayout) -> Floats:
    """Return the numbers in a column, in the file's unit, with NaN where a word says that one is missing.

    Args:
        cells: The column's cells.
        lines: The line of each cell, for messages.
        column: The column, for messages.
        table: The file's layout, whose keys `decimal` and `missing` apply here.
    """
    spec = table.spec
    missing = MISSING_WORDS | {word.strip().lower() for word in spec.missing if not _is_number(word)}
    written = [cell for cell in cells if not isinstance(cell, StoredNumber) and cell.lower() not in missing]
    mark = spec.decimal or find_decimal_mark(written, table)
    if mark is None:
        ambiguous = next((cell for cell in written if re.search("[.,]", cell) and _possible_marks(cell)), None)
        if ambiguous:
            cause = f"the mark in {quote(ambiguous)} in column {column} could be a decimal mark or group thousands"
            hints = [Hint.DECIMAL.format(each, f"{_as_float(ambiguous, each):g}") for each in NUMBER_PATTERNS]
            raise table.messages.error(cause, *hints, line=lines[cells.index(ambiguous)])
        mark = "."

    numbers = np.full(len(cells), np.nan)
    pattern = NUMBER_PATTERNS[mark]
    thousands_separator = "," if mark == "." else "."
    percent_lines = []
    grouped_lines = []
    for index, cell in enumerate(cells):
        if isinstance(cell, StoredNumber):
            numbers[index] = float(cell)
        elif cell.lower() in missing:
            continue
        elif pattern.fullmatch(cell):
            numbers[index] = _as_float(cell, mark)
            if cell[-1] == "%":
                numbers[index] /= 100
                percent_lines.append(lines[index])
            if thousands_separator in cell:
                grouped_lines.append(lines[index])
        else:
            raise _not_a_number_error(cell, written, mark, column, int(lines[index]), table)
    table.messages.note_repair(percent_lines, "percentage(s) divided by 100")
    table.messages.note_repair(
        grouped_lines, f"number(s) read with grouped thousands, since the decimal mark is a {_MARK_NAMES[mark]}"
    )
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def without_markers(numbers: Floats, spec: FileProfile) -> Floats:
    """Return the `numbers` with NaN for those that mark a missing value: the usual ones, and any in `spec.missing`."""
    stated = [_as_float(word, ".") for word in spec.missing if _is_number(word)]
    numbers = np.where(_is_among(numbers, [*_MARKERS, *stated]), np.nan, numbers)
    possible = _is_among(numbers, _POSSIBLE_MARKERS)
    others = numbers[~possible & ~np.isnan(numbers)]
    if others.any():
        far_below = numbers / _OUTLIER_FACTOR < min(others.min(), 0)
        far_above = numbers / _OUTLIER_FACTOR > np.abs(others).max()
        numbers[possible & (far_below | far_above)] = np.nan
    return numbers


def find_decimal_mark(cells: list[str], table: TableLayout) -> str | None:
    """Return the decimal mark that the `cells` prove, or else the `table`'s delimiter or other columns; or None."""
    mark = _proved_mark(cell for cell in cells if "." in cell or "," in cell)
    if mark:
        return mark
    if table.delimiter == "," and not any("," in cell for cell in cells):
        return "."
    marks = {
        _proved_mark(cell for cell in column.sample if not isinstance(cell, StoredNumber))
        for column in table.columns
        if column.kind == "number"
    } - {None}
    return marks.pop() if len(marks) == 1 else None


def _is_number(word: str) -> bool:
    """Return whether a word of the scenario is a number. A scenario always has decimal points."""
    return bool(NUMBER_PATTERNS["."].fullmatch(word))


def _as_float(cell: str, mark: str) -> float:
    return float(cell.translate(_TO_PYTHON[mark]))


def _is_among(numbers: Floats, markers: Sequence[float]) -> Flags:
    """Return which numbers are markers, also where a Parquet file holds them in single precision."""
    return np.isin(numbers, np.union1d(markers, np.array(markers, dtype=np.float32)))


def _possible_marks(cell: str) -> list[str]:
    """Return the decimal marks under which the cell is a number."""
    return [mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]


def _proved_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    return next((marks[0] for marks in map(_possible_marks, cells) if len(marks) == 1), None)


def _not_a_number_error(
    cell: str, written: list[str], mark: str, column: TableColumn, line: int, table: TableLayout
) -> InputError:
    """Word the error for a `cell` that is no number under `mark`. `written` has all the column's cells of text."""
    place = f"{quote(cell)} in column {column}"
    other_marks = _possible_marks(cell)
    if other_marks:
        all_fit = all(map(NUMBER_PATTERNS[other_marks[0]].fullmatch, written))
        hint = Hint.DECIMAL.format(other_marks[0], "this column") if all_fit else Hint.CORRECT
        return table.messages.error(f"{place} does not fit the column's decimal {_MARK_NAMES[mark]}", hint, line=line)
    hints: list[str] = [Hint.CORRECT]
    words = [other for other in dict.fromkeys(written) if not _possible_marks(other)]
    if len(words) <= _MAX_STATUS_WORDS:
        hints.append(Hint.MISSING.format(as_yaml([*table.spec.missing, *words])))
    if len(table.columns) == 1 and written.count(cell) == 1 and cell in column.sample[:_MAX_ROWS_ABOVE_NAME]:
        hints.append(Hint.HEADER_HERE.format(line))
    return table.messages.error(f"{place} is not a number", *hints, line=line)

"""Go through a table row by row, and collect the cells of the columns that have a role.

Rows that are not data, such as comments, repeated headers and totals, are skipped with a notice.

One file may hold several series with the same times, such as two buildings or a meter's import and export. The columns
that could tell them apart are called *identifier columns*. They are collected too, so that the refusal can name them.
"""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cosim.tables.cells import MISSING_WORDS, FileRow, cell_kind, matching_cells, normalise
from cosim.tables.layout.roles import ColumnRoles, RowFilter, unique_name
from cosim.tables.layout.table import TableColumn, TableLayout, is_comment, label_words
from cosim.tables.messages import FileMessages, Hint, as_yaml, listed, quote
from grid_models.arrays import Floats, Ints

#: The first cell of a row of totals or statistics.
SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|minimum|max|maximum)\b.*", re.I)
#: Up to this many last rows with no data are closing text, such as a legend. More are an error in the data.
_MAX_FOOTER_ROWS = 30

#: All identifier columns are kept up to this many cells, which bounds the memory spent on them.
_MAX_IDENTIFIER_CELLS = 3_000_000
#: Beyond that, only this many of the likeliest are.
MIN_IDENTIFIER_COLUMNS = 8
#: The end of a heading whose column is likely to tell several series apart.
_IDENTIFIER_HEADING = re.compile(
    r"(id|\b(no|nr|number|name|code|meter|building|house|site|customer|channel|register|unit))$"
)
#: pandas writes 17 as 17.0 in a column that has a gap.
_WHOLE_NUMBER = re.compile(r"\d+(\.0)?")
#: A column helps to tell series apart if one of its values leaves less than this share of the rows for each time.
_THINNING_SHARE = 0.9
#: Rows make a single series if there are fewer than this many for each time. That allows for some repeats.
_SINGLE_SERIES_ROWS_PER_TIME = 1.5


@dataclass(frozen=True, eq=False)
class DataRows:
    """The data rows are what is left of a table without headers, comments and totals. Their cells are still text."""

    lines: Ints  #: the line of each row
    cells: dict[int, list[str]]  #: the cells of each column, by its index
    identifiers: list[TableColumn]  #: the identifier columns among them, likeliest first


def read_data_rows(table: TableLayout, roles: ColumnRoles) -> DataRows:
    """Read the rows of the `table` that `where` selects, in one pass however many columns have `roles`."""
    messages = table.messages
    time = roles.time
    used = roles.used
    identifiers = identifier_columns(table, roles)
    width = len(table.columns)
    header_cells = [row.cells for row in table.header]
    empty_rows_count = not time and "" in table.spec.missing

    lines: list[int] = []
    cells: dict[int, list[str]] = {column.index: [] for column in used + identifiers}
    empty_lines = []
    comment_lines = []
    summary_lines = []
    other_header_lines = []
    misfits = []
    for row in table.body:
        found = row.cells
        if not any(found):
            if not empty_rows_count:
                empty_lines.append(row.line)
                continue
        elif time and MISSING_WORDS.issuperset(found):
            empty_lines.append(row.line)
            continue
        elif found in header_cells or is_comment(row):
            comment_lines.append(row.line)
            continue
        elif table.columns[0].kind != "word" and SUMMARY_LABEL.fullmatch(found[0]):
            summary_lines.append(row.line)
            continue
        elif time and _is_other_header(row, time[0]):
            other_header_lines.append(row.line)
        elif len(found) != width and (any(found[width:]) or table.delimiter == " "):
            misfits.append(row)
        if len(found) < width:
            found = found + [""] * (width - len(found))
        lines.append(row.line)
        for index, column in cells.items():
            column.append(normalise(found[index]))
        if len(identifiers) > MIN_IDENTIFIER_COLUMNS and len(identifiers) > identifier_limit(len(lines)):
            for dropped in identifiers[MIN_IDENTIFIER_COLUMNS:]:
                if dropped not in used:
                    del cells[dropped.index]
            identifiers = identifiers[:MIN_IDENTIFIER_COLUMNS]

    # Another header or a row of the wrong width does no harm in the closing text.
    count = _count_before_footer(cells[used[0].index], bool(time))
    if not count:
        raise messages.error("the table has no rows of data")
    last_line = lines[count - 1]
    if other_header_lines and other_header_lines[0] < last_line:
        line = other_header_lines[0]
        cause = "this row holds words, between rows of data"
        raise messages.error(cause, Hint.HEADER_HERE.format(line), Hint.CORRECT, line=line)
    if misfits and misfits[0].line <= last_line:
        row = misfits[0]
        cause = f"this row has {len(row.cells)} cells and the table has {width} columns, so its values cannot be placed"
        raise messages.error(cause, Hint.CORRECT, line=row.line)

    empty_lines = [line for line in empty_lines if line < last_line]
    if time:
        messages.note_repair(empty_lines, "empty row(s) skipped")
    else:
        messages.note_repair(empty_lines, "empty row(s) skipped without counting as time steps", Hint.EMPTY_STEPS)
    messages.note_repair(comment_lines, "row(s) of comments or repeated names skipped")
    messages.note_repair(summary_lines + lines[count:], "row(s) of totals or closing text skipped")

    kept = _select_rows(cells, count, roles.where, messages)
    cells = {index: list(compress(column, kept)) for index, column in cells.items()}
    return DataRows(np.array(list(compress(lines, kept)), dtype=np.int64), cells, identifiers)


def _is_other_header(row: FileRow, time: TableColumn) -> bool:
    """Return whether the row holds only names, as where a second table begins."""
    if len(row.cells) <= time.index or not row.cells[time.index][:1].isalpha():
        return False
    kinds = [cell_kind(cell) for cell in row.cells]
    return kinds.count("word") >= 2 and not {"number", "stamp"} & set(kinds)


def _count_before_footer(cells: list[str], is_time: bool) -> int:
    """Return the number of rows before the closing text, judging by the cells of the time or else of the values."""
    for count in range(len(cells), max(len(cells) - _MAX_FOOTER_ROWS, 0), -1):
        cell = cells[count - 1]
        kind = cell_kind(cell)
        if kind in ("number", "stamp") or (kind == "missing" and cell and not is_time):
            return count
    return len(cells)


def _select_rows(cells: dict[int, list[str]], count: int, where: list[RowFilter], messages: FileMessages) -> list[bool]:
    """Return, for each of the first `count` rows, whether `where` selects it."""
    kept = [True] * count
    for column, wanted in where:
        found = cells[column.index][:count]
        selected = selected_cells(dict.fromkeys(compress(found, kept)), wanted, column, messages)
        kept = [is_kept and cell in selected for is_kept, cell in zip(kept, found, strict=True)]
    return kept


def selected_cells(
    present: Collection[str], wanted: tuple[str, ...], column: TableColumn, messages: FileMessages
) -> set[str]:
    """Return the cells `present` in a `column` that match those `wanted` by `where`. Each must have a match."""
    matches = {each: matching_cells(present, each) for each in wanted}
    absent = [each for each in wanted if not matches[each]]
    if absent:
        hint = Hint.ONE_OF.format("the value in where", listed([as_yaml(cell) for cell in present]))
        raise messages.error(f"where: no row has {quote(normalise(absent[0].strip()))} in column {column}", hint)
    return set().union(*matches.values())


def identifier_columns(table: TableLayout, roles: ColumnRoles) -> list[TableColumn]:
    """Return the columns that may say which series a row belongs to, beyond what `where` settles, likeliest first."""
    used = {column.index for column in roles.used}
    unsettled = [column for column, wanted in roles.where if len(wanted) > 1 and column not in roles.meters]
    candidates = [column for column in table.columns if column.index not in used and _holds_names(column)]

    def rank(column: TableColumn) -> tuple[bool, bool, bool]:
        is_named = any(_IDENTIFIER_HEADING.search(label_words(label)) for label in column.labels)
        is_all_zero = not any(cell.strip("0.") for cell in column.sample)  # such as an appliance that nobody has
        return not is_named, column.kind != "word", is_all_zero

    return unsettled + sorted(candidates, key=rank)


def identifier_limit(row_count: int) -> int:
    """Return how many identifier columns are kept for a table of `row_count` rows."""
    return max(MIN_IDENTIFIER_COLUMNS, _MAX_IDENTIFIER_CELLS // max(row_count, 1))


def _holds_names(column: TableColumn) -> bool:
    """Return whether the column holds words or whole numbers."""
    are_names = (_WHOLE_NUMBER.fullmatch(cell) or cell_kind(cell) == "word" for cell in column.sample)
    return column.kind == "word" or (column.kind == "number" and all(are_names))


def refuse_mixed_series(rows: DataRows, instants: Floats, values: Floats, table: TableLayout) -> None:
    """Refuse rows that hold several series with the same times, with the `where` that selects the first of them.

    Args:
        rows: The rows, with their identifier columns.
        instants: Each row's time [s], or any number that is equal for equal times.
        values: Each row's value, or NaN. Rows with the same time and value are mere repeats.
        table: The file's layout.
    """
    times, counts = np.unique(instants, return_counts=True)
    if 2 * np.count_nonzero(counts > 1) <= times.size:
        return
    known = ~np.isnan(values)
    if len(set(zip(instants[known], values[known], strict=True))) == np.unique(instants[known]).size:
        return
    where = dict(table.spec.where or {})
    findings = []
    remaining = np.arange(instants.size)
    for column in rows.identifiers:
        cells = np.array(rows.cells[column.index], dtype=object)[remaining]
        names = Counter(cells)
        first_series = remaining[cells == cells[0]]
        has_few_names = 1 < len(names) <= 2 * counts.max()  # about one for each row of a time
        thins_out = _rows_per_time(instants[first_series]) < _THINNING_SHARE * _rows_per_time(instants[remaining])
        if has_few_names and thins_out and np.ptp(instants[first_series]) > 0:
            where[str(unique_name(column, table))] = cells[0]
            remaining = first_series
            findings.append(f"column {column} has {listed([quote(name) for name in names])}")
    if findings and _rows_per_time(instants[remaining]) < _SINGLE_SERIES_ROWS_PER_TIME:
        cause = f"the rows hold several series with the same times: {' and '.join(findings)}"
        raise table.messages.error(cause, Hint.WHERE.format(as_yaml(where)), line=rows.lines[0])


def _rows_per_time(instants: Floats) -> float:
    return instants.size / np.unique(instants).size

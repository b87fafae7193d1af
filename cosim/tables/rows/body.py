"""Collect the cells of the chosen columns, from the chosen rows."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cosim.tables.cells import MISSING_WORDS, Row, kind_of, same_cells, tidy
from cosim.tables.layout.choice import Choice, key_of
from cosim.tables.layout.table import Column, Table, is_comment, words
from cosim.tables.messages import Hint, Messages, as_yaml, listed, quote
from grid_models.arrays import Floats, Ints

SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|minimum|max|maximum)\b.*", re.I)
_WHOLE_NUMBER = re.compile(r"\d+(\.0)?")  # pandas writes 17.0 in a column that has a gap
_MAX_FOOTER_ROWS = 30
#: All columns that may tell series apart are kept up to this many cells, which bounds the memory spent on them.
_MAX_TAG_CELLS = 3_000_000
#: Beyond that, only this many of the likeliest are.
MIN_TAG_COLUMNS = 8
_ID_HEADING = re.compile(r"(id|\b(no|nr|number|name|code|meter|building|house|site|customer|channel|register|unit))$")


@dataclass(frozen=True, eq=False)
class Body:
    """The rows of data."""

    lines: Ints
    cells: dict[int, list[str]]  #: by the column's index
    tags: list[Column]  #: further columns in `cells`, which may say what series a row belongs to


def read_body(table: Table, choice: Choice) -> Body:
    """Go through the rows once, however many columns are wanted."""
    spec, messages = table.spec, table.messages
    time, used, tags = choice.time, choice.used, tags_of(table, choice)
    width = len(table.columns)
    names = [row.cells for row in table.header]
    keep_empty = not time and "" in spec.missing
    lines: list[int] = []
    cells: dict[int, list[str]] = {column.index: [] for column in used + tags}
    empty, skipped, summaries, misfits, other_names = [], [], [], [], []
    for row in table.body:
        found = row.cells
        if not any(found):
            if not keep_empty:
                empty.append(row.line)
                continue
        elif time and MISSING_WORDS.issuperset(found):
            empty.append(row.line)
            continue
        elif found in names or is_comment(row):
            skipped.append(row.line)
            continue
        elif table.columns[0].kind != "word" and SUMMARY.fullmatch(found[0]):
            summaries.append(row.line)
            continue
        elif time and len(found) > time[0].index and found[time[0].index][:1].isalpha() and _is_names(found):
            other_names.append(row.line)
        elif len(found) != width and (any(found[width:]) or table.delimiter == " "):
            misfits.append(row)
        if len(found) < width:
            found = found + [""] * (width - len(found))
        lines.append(row.line)
        for index, column in cells.items():
            column.append(tidy(found[index]))
        if len(tags) > MIN_TAG_COLUMNS and len(tags) > tag_limit(len(lines)):
            for tag in tags[MIN_TAG_COLUMNS:]:
                if tag not in used:
                    del cells[tag.index]
            tags = tags[:MIN_TAG_COLUMNS]

    end = _end_of_data(cells[used[0].index], bool(time))
    if not end:
        raise messages.error("the table has no rows of data")
    if other_names and other_names[0] < lines[end - 1]:
        hints = Hint.HEADER_HERE.format(other_names[0]), Hint.CORRECT
        raise messages.error("this row holds words, between rows of data", *hints, line=other_names[0])
    if misfits and misfits[0].line <= lines[end - 1]:
        raise _misfit(misfits[0], width, messages)
    empty = [line for line in empty if line < lines[end - 1]]
    if time:
        messages.repaired(empty, "empty row(s) skipped")
    else:
        messages.repaired(empty, "empty row(s) skipped without counting as time steps", Hint.EMPTY_STEPS)
    messages.repaired(skipped, "row(s) of comments or repeated names skipped")
    messages.repaired(summaries + lines[end:], "row(s) of totals or closing text skipped")
    kept = [True] * end
    for selecting, wanted in choice.where:
        column = cells[selecting.index][:end]
        matching = selected_cells(dict.fromkeys(compress(column, kept)), wanted, selecting, messages)
        kept = [keep and cell in matching for keep, cell in zip(kept, column, strict=True)]
    cells = {index: list(compress(column, kept)) for index, column in cells.items()}
    return Body(np.array(list(compress(lines, kept)), dtype=np.int64), cells, tags)


def tags_of(table: Table, choice: Choice) -> list[Column]:
    """The columns that may say what series a row belongs to, beyond what `where` has settled, likeliest first."""
    used = {column.index for column in choice.used}
    unsettled = [column for column, wanted in choice.where if len(wanted) > 1 and column not in choice.meters]
    candidates = [column for column in table.columns if column.index not in used and _could_be_tag(column)]

    def rank(column: Column) -> tuple[bool, bool, bool]:
        is_named = any(_ID_HEADING.search(words(label)) for label in column.labels)
        is_all_zero = not any(cell.strip("0.") for cell in column.sample)  # such as an appliance that nobody has
        return not is_named, column.kind != "word", is_all_zero

    return unsettled + sorted(candidates, key=rank)


def tag_limit(row_count: int) -> int:
    """Return how many of the columns of `tags_of` are kept for a table of so many rows."""
    return max(MIN_TAG_COLUMNS, _MAX_TAG_CELLS // max(row_count, 1))


def selected_cells(present: Collection[str], wanted: tuple[str, ...], column: Column, messages: Messages) -> set[str]:
    """The cells that `where` asks for, each of which must be present."""
    matching = {each: same_cells(present, each) for each in wanted}
    if absent := [each for each in wanted if not matching[each]]:
        hint = Hint.ONE_OF.format("the value in where", listed([as_yaml(cell) for cell in present]))
        raise messages.error(f"where: no row has {quote(tidy(absent[0].strip()))} in column {column}", hint)
    return set().union(*matching.values())


def refuse_mixed_series(body: Body, instants: Floats, values: Floats, table: Table) -> None:
    """Refuse rows that share their times and differ in a tag, such as a meter's two registers."""
    times, counts = np.unique(instants, return_counts=True)
    if 2 * np.count_nonzero(counts > 1) <= times.size:
        return
    known = ~np.isnan(values)
    if len(set(zip(instants[known], values[known], strict=True))) == np.unique(instants[known]).size:
        return  # mere repeats
    where, found = dict(table.spec.where or {}), []
    rows = np.arange(instants.size)
    for column in body.tags:
        cells = np.array(body.cells[column.index], dtype=object)[rows]
        tally = Counter(cells)
        chosen = rows[cells == cells[0]]
        few_values = 1 < len(tally) <= 2 * counts.max()  # about one for each row of a time
        thins_out = _rows_per_time(instants[chosen]) < 0.9 * _rows_per_time(instants[rows])
        if few_values and thins_out and np.ptp(instants[chosen]) > 0:
            where[str(key_of(column, table))], rows = cells[0], chosen
            found.append(f"column {column} has {listed([quote(cell) for cell in tally])}")
    if found and _rows_per_time(instants[rows]) < 1.5:
        cause = f"the rows hold several series with the same times: {' and '.join(found)}"
        raise table.messages.error(cause, Hint.WHERE.format(as_yaml(where)), line=body.lines[0])


def _rows_per_time(instants: Floats) -> float:
    return instants.size / np.unique(instants).size


def _could_be_tag(column: Column) -> bool:
    are_names = (_WHOLE_NUMBER.fullmatch(cell) or kind_of(cell) == "word" for cell in column.sample)
    return column.kind == "word" or (column.kind == "number" and all(are_names))


def _is_names(cells: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in cells]
    return kinds.count("word") >= 2 and not {"number", "stamp"} & set(kinds)


def _end_of_data(cells: list[str], is_time: bool) -> int:
    """Where closing text begins: the last rows that have no time or, failing a time, no number."""
    for end in range(len(cells), max(len(cells) - _MAX_FOOTER_ROWS, 0), -1):
        kind = kind_of(cells[end - 1])
        if kind in ("number", "stamp") or (kind == "missing" and cells[end - 1] and not is_time):
            return end
    return len(cells)


def _misfit(row: Row, width: int, messages: Messages) -> Exception:
    cause = f"this row has {len(row.cells)} cells and the table has {width} columns, so its values cannot be placed"
    return messages.error(cause, Hint.CORRECT, line=row.line)

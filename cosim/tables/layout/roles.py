"""Say which columns give the time, the values and the meter, and which select rows.

The scenario's keys come first, and the headings and cells settle the rest. This module also finds the column that a key
names, and words the hint that lists the columns to choose from.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from cosim.tables.layout.interval_columns import IntervalColumns, note_interval_columns
from cosim.tables.layout.table import TableColumn, TableLayout, label_words
from cosim.tables.layout.time_columns import counts_up, find_time_columns
from cosim.tables.messages import Hint, as_yaml, listed, quote

#: The usual names of a column that numbers the rows.
_ROW_NUMBER_NAMES = ("index", "row", "no", "nr", "n", "id", "record", "sample", "step")
#: The kinds of column that each key can name. Any other key can name words too.
_KINDS_FOR_KEY = {"column": ["number"], "columns": ["number"], "time_column": ["number", "stamp"]}

#: A column of the key `where`, and the cells of which a row must have one.
RowFilter = tuple[TableColumn, tuple[str, ...]]


@dataclass(frozen=True)
class ColumnRoles:
    """The roles say which columns give the time, which give the values, and which select or name the rows."""

    time: list[TableColumn]  #: empty if `step_s` gives the time
    values: list[TableColumn]
    where: list[RowFilter]
    meters: list[TableColumn]  #: those that name each row's meter, if the table has rows for each meter
    intervals: IntervalColumns | None  #: set if each row is a day; `values` are then these columns

    @property
    def used(self) -> list[TableColumn]:
        """Return all the columns that have a role, with those of the time first."""
        return [*self.time, *self.values, *self.meters, *(column for column, _ in self.where)]


def assign_roles(
    table: TableLayout,
    values: list[TableColumn],
    meters: Sequence[TableColumn] = (),
    intervals: IntervalColumns | None = None,
) -> ColumnRoles:
    """Find the columns of the time and of `where`, and check that all the roles fit together.

    Args:
        table: The file's layout.
        values: The columns to read. With none, and no `intervals`, just one column may hold numbers.
        meters: The columns that name each row's meter, if there are any.
        intervals: The columns of a day's intervals, if each row is a day. They take the place of `values`.
    """
    spec = table.spec
    messages = table.messages
    values = intervals.columns if intervals else values
    where = find_row_filters(table)
    if spec.time_column and spec.step_s:
        raise messages.error("time_column and step_s both give the time", Hint.REMOVE.format("step_s"))
    time = [find_column(table, name, "time_column") for name in spec.time_column]
    both = [column for column in values if column in time]
    if both:
        raise messages.error(f"column and time_column both name column {both[0]}", Hint.REMOVE.format("time_column"))
    selecting = [*meters, *(column for column, _ in where)]
    time = time or find_time_columns(table, [*values, *meters])
    values = values or [_only_numeric_column(table, time + selecting)]

    for column in values:
        if column.kind == "stamp":
            cause = f"column: column {column} holds time stamps, not values"
            raise messages.error(cause, *choice_hints(table, "column"))
    if spec.step_s and intervals:
        raise messages.error("step_s: the columns are times of the day", Hint.REMOVE.format("step_s"))
    if spec.step_s and time:
        messages.note(f"the time in column {time[0]} was ignored, since step_s is set")
    elif not spec.step_s and not time:
        others = [column for column in table.columns if column not in values + selecting and column.sample]
        hints = [Hint.STEP_AND_START if others else Hint.STEP]
        if any(column.kind == "number" for column in others):
            hints.append(Hint.TIME_COLUMN)
        raise messages.error("no column holds a time in a known form", *hints)
    if intervals:
        note_interval_columns(intervals, table, time + selecting)
    return ColumnRoles([] if spec.step_s else time, values, where, list(meters), intervals)


def find_row_filters(table: TableLayout) -> list[RowFilter]:
    """Return the columns that the key `where` names, each with the cells that it allows."""
    return [
        (find_column(table, name, "where"), (cells,) if isinstance(cells, str) else cells)
        for name, cells in (table.spec.where or {}).items()
    ]


def find_column(table: TableLayout, name: int | str, key: str) -> TableColumn:
    """Return the column with this `name`, or this number from 1. Errors name the scenario's `key` that gave it."""
    messages = table.messages
    found = columns_named(table, name) if isinstance(name, str) else []
    if len(found) == 1:
        return found[0]
    if found:
        raise messages.error(f"{key}: several columns are named {quote(str(name))}", *choice_hints(table, key, found))
    if re.fullmatch(r"[0-9]{1,9}", str(name)) and 1 <= int(name) <= len(table.columns):
        column = table.columns[int(name) - 1]
        if any(str(name) in other.labels for other in table.columns if other is not column):
            hint = Hint.QUOTE_NAME.format(key, name)
            messages.note(f"{key}: {name} counts from the left and is column {column}", hint)
        return column
    cause = f"{key}: there is no column {quote(str(name))}"
    if table.header:
        raise messages.error(cause, *choice_hints(table, key), line=table.header[0].line)
    raise messages.error(f"{cause}, and no header was found", *choice_hints(table, key))


def columns_named(table: TableLayout, name: str) -> list[TableColumn]:
    """Return the columns that have the label `name`.

    It is compared as written, then in any letter case, then without a label's last brackets, and then without any.
    """
    found = [column for column in table.columns if name in column.labels]
    if found:
        return found
    wanted = _fold_case(name)
    spellings = [(column, _shortenings(label)) for column in table.columns for label in column.labels]
    for depth in (1, 2, None):
        by_index = {column.index: column for column, shortenings in spellings if wanted in shortenings[:depth]}
        if by_index:
            return list(by_index.values())
    return []


def _fold_case(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().replace("_", " ").split())


def _shortenings(label: str) -> list[str]:
    """Return the label, and then what stands before each of its brackets, from the last to the first."""
    label = _fold_case(label)
    brackets = list(re.finditer(r" ?[(\[]", label))
    return [label, *(label[: bracket.start()] for bracket in reversed(brackets))]


def unique_name(column: TableColumn, table: TableLayout) -> int | str:
    """Return how a scenario can name this column and no other: by its name, or else by its number from 1."""
    if column.labels and columns_named(table, column.labels[0]) == [column]:
        return column.labels[0]
    return column.index + 1


def choice_hints(table: TableLayout, key: str, columns: list[TableColumn] | None = None) -> list[str]:
    """Return the hint to set `key` to one of `columns`, by default all that suit it. With none, there is no hint."""
    kinds = _KINDS_FOR_KEY.get(key, ["number", "stamp", "word"])
    columns = columns or [column for column in table.columns if column.kind in kinds]
    if not columns:
        return []
    target = f"the name in {key}" if key in ("where", "columns", "ignore") else key
    return [Hint.ONE_OF.format(target, listed([as_yaml(unique_name(column, table)) for column in columns]))]


def _only_numeric_column(table: TableLayout, taken: list[TableColumn]) -> TableColumn:
    """Return the one column that can hold the values, apart from those `taken`."""
    free = [column for column in table.columns if column not in taken and column.kind != "stamp"]
    numeric = [column for column in free if column.kind == "number" or (column.kind == "missing" and column.labels)]
    if len(numeric) > 1:
        numeric = [column for column in numeric if not numbers_the_rows(column, table)] or numeric
    if len(numeric) > 1:
        raise table.messages.error("several columns hold numbers", *choice_hints(table, "column", numeric))
    if not numeric and len(free) != 1:
        raise table.messages.error(f"no column holds plain numbers (found: {listed(table.columns)})")
    return (numeric or free)[0]


def is_pandas_index(column: TableColumn, table: TableLayout) -> bool:
    """Return whether the column is headed like the index that pandas writes, in whatever order the rows are."""
    if column.labels:
        return label_words(column.labels[0]) in ("unnamed 0", "index level 0")
    return bool(table.header) and column.index == 0


def numbers_the_rows(column: TableColumn, table: TableLayout) -> bool:
    """Return whether the column holds a running number."""
    if not column.labels:
        return is_pandas_index(column, table) and counts_up(column)
    return is_pandas_index(column, table) or (label_words(column.labels[0]) in _ROW_NUMBER_NAMES and counts_up(column))

"""Choose the columns of time and of values."""

import re
import unicodedata
from itertools import pairwise

from cosim.tables.cells import ZONE, match_stamp
from cosim.tables.layout import Column, Table
from cosim.tables.report import Report, quote
from cosim.tables.spec import FileProfile

_TIME_NAME = re.compile(
    r"(t|time|times|time ?stamp|date ?time|date|datum|zeit|zeitstempel|temps|tiempo|tempo|elapsed|epoch|unix|unix ?time"
    r"|s|secs?|seconds?|ms|milliseconds|minutes?|hours?)( .*)?"
)
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_COUNTERS = ("index", "row", "no", "nr", "n", "id", "record", "sample", "step", "unnamed 0")


def words(label: str) -> str:
    """A label in lower case, with blanks for its punctuation."""
    return " ".join(re.findall(r"[^\W_]+", label.casefold()))


def choose_columns(table: Table, spec: FileProfile, report: Report) -> tuple[list[Column], Column]:
    """The time's columns, which are none if `step_s` gives the time, and the column of values."""
    value = None if spec.column is None else _find(table, spec.column, "column", report)
    if spec.time_column and spec.step_s:
        raise report.error("time_column and step_s both give the time; remove one")
    time = [_find(table, key, "time_column", report) for key in spec.time_column]
    if value in time:
        raise report.error(f"column and time_column both name column {value}")
    others = [column for column in table.columns if column is not value]
    time = time or _stamp_columns(others, report) or _numeric_time(others, value, spec)
    value = value or _only_values(table, time, report)
    if value.kind == "stamp":
        raise report.error(f"column: column {value} holds time stamps, not values; the columns are {_listed(table)}")
    if spec.step_s and time:
        report.note(f"the time in column {time[0]} was ignored, since step_s is set")
    elif not spec.step_s and not time:
        fix = "set step_s to the seconds between rows" + (", or time_column" if len(table.columns) > 1 else "")
        raise report.error(f"no column holds a time in a known form; {fix}")
    return ([] if spec.step_s else time), value


def _find(table: Table, key: int | str, option: str, report: Report) -> Column:
    if isinstance(key, str):
        for form in (str, _folded, _without_unit):
            wanted = key if form is str else _folded(key)
            found = [column for column in table.columns if wanted in map(form, column.labels)]
            if len(found) == 1:
                return found[0]
            if found:
                numbers = " or ".join(str(column.index + 1) for column in found)
                raise report.error(f"{option}: several columns are named {quote(key)}; give its number, {numbers}")
    if re.fullmatch(r"[0-9]{1,9}", str(key)) and 1 <= int(key) <= len(table.columns):
        column = table.columns[int(key) - 1]
        if any(str(key) in other.labels for other in table.columns if other is not column):
            report.note(f'{option}: {key} counts from the left and is column {column}; quote it, "{key}", for the name')
        return column
    if table.header:
        cause = f"{option}: there is no column {quote(str(key))}; the columns are {_listed(table)}"
        raise report.error(cause, table.header[0].line)
    raise report.error(
        f"{option}: there is no column {quote(str(key))}, and no header was found; "
        f"give a number from 1 to {len(table.columns)}, or set header or delimiter"
    )


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().replace("_", " ").split())


def _without_unit(label: str) -> str:
    return re.split(r" ?[(\[]", _folded(label))[0]


def _listed(table: Table, columns: list[Column] | None = None) -> str:
    columns = columns or table.columns
    return ", ".join(map(str, columns[:20])) + (f" and {len(columns) - 20} more" if len(columns) > 20 else "")


def _stamp_columns(columns: list[Column], report: Report) -> list[Column]:
    """The first stamp, joined with its other half and with a following AM, PM or UTC offset."""
    stamps = [column for column in columns if column.kind == "stamp"]
    if not stamps:
        return []
    parts = {column.index: [m for m in map(match_stamp, column.sample) if m] for column in stamps}
    dated = [column for column in stamps if any(m[1] for m in parts[column.index])]
    timed = [column for column in stamps if any(m[2] for m in parts[column.index])]
    complete = [column for column in dated if column in timed]
    chosen = complete[:1] or dated[:1] + timed[:1]
    if unused := [column for column in stamps if column not in chosen]:
        report.note(f"the time is from column {chosen[-1]}, not {unused[0]}; set time_column to change that")
    for column in columns:
        follows = column.index == chosen[-1].index + 1 and column.sample
        if follows and all(_is_suffix(cell) for cell in column.sample):
            chosen.append(column)
    return chosen


def _is_suffix(cell: str) -> bool:
    return bool(re.fullmatch(rf"[ap]\.?m\.?|{ZONE}", cell, re.I)) and not re.fullmatch(r"-\d+|\+\d{1,3}", cell)


def _numeric_time(columns: list[Column], value: Column | None, spec: FileProfile) -> list[Column]:
    """Calendar columns, a column with the name of a time, or an unnamed first column that counts up."""
    numeric = [column for column in columns if column.kind == "number"]
    by_name = {words(label): column for column in numeric for label in column.labels}
    if all(name in by_name for name in _CALENDAR[:4]):
        return [by_name[name] for name in _CALENDAR if name in by_name]
    if len(numeric) < (1 if value else 2):
        return []
    named = [column for column in numeric if any(_TIME_NAME.fullmatch(words(label)) for label in column.labels)]
    if len(named) == 1 or spec.step_s:
        return named
    first = numeric[0]
    unnamed = not any(column.labels for column in columns) and (value is None or first.index < value.index)
    return [first] if (unnamed or spec.time_unit) and not named and _rises(first) else []


def _rises(column: Column) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in column.sample]
    except ValueError:
        return False
    return sum(a < b for a, b in pairwise(numbers)) > 0.9 * (len(numbers) - 1)


def _only_values(table: Table, time: list[Column], report: Report) -> Column:
    free = [column for column in table.columns if column not in time and column.kind != "stamp"]
    numeric = [column for column in free if column.kind == "number" or (column.kind == "missing" and column.labels)]
    if len(numeric) > 1:
        numeric = [column for column in numeric if not _is_counter(column, bool(table.header))] or numeric
    if len(numeric) > 1:
        raise report.error(f"several columns hold numbers; set column to one of {_listed(table, numeric)}")
    if not numeric and len(free) != 1:
        raise report.error(f"no column holds plain numbers; set column or delimiter (found: {_listed(table)})")
    return (numeric or free)[0]


def _is_counter(column: Column, has_header: bool) -> bool:
    named = words(column.labels[0]) in _COUNTERS if column.labels else has_header and column.index == 0
    return named and _rises(column)

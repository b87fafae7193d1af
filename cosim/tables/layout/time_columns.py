"""Find the columns that give each row's time. `times.row_times` then reads them.

A time comes in one of three forms:

- *Stamps*, such as 2024-03-14 10:00, in one column or with the date and the clock time apart.
- *Parts*: numeric columns such as Year, Month, Day and Hour, perhaps beside a written date or clock time.
- A *count*, such as elapsed seconds, Unix time or Excel's days.
"""

import re
from itertools import pairwise

from cosim.tables.cells import ZONE_OFFSETS_H, ZONE_PATTERN, match_stamp
from cosim.tables.layout.table import TableColumn, TableLayout, label_words
from cosim.tables.messages import FileMessages, Hint, listed
from cosim.tables.spec import FileProfile

#: The column of each part of a time. A part is a key of `_PART_HEADINGS`; "clock" for written clock times; or "date 1"
#: to "date 3" for a date whose order is still open. A "date" is either written, or a number such as 20240314.
TimeParts = dict[str, TableColumn]

#: The parts of a time of day, from the largest down.
CLOCK_PARTS = ("hour", "minute", "second")
#: A date such as 20240314.
COMPACT_DATE = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")

#: The headings of a count, as `label_words` writes them.
_COUNT_HEADING = re.compile(
    r"(t|time|times|time ?stamp|date ?time|date|datum|zeit|zeitstempel|temps|tiempo|tempo|elapsed|epoch|unix|unix ?time"
    r"|s|secs?|seconds?|ms|milliseconds|minutes?|hours?)( .*)?"
)
#: Headings of a time of day that leave its unit open. Weather stations head it by their zone, such as MST.
_CLOCK_HEADINGS = "|".join(["time", "hhmm", "cst", *ZONE_OFFSETS_H])
#: The headings that name each part of a date or a time.
_PART_HEADINGS = {
    "date": "date|datum|yyyymmdd",
    "year": "year|yr|yy|yyyy|jahr|année|annee|año|anno",
    "month": "month|mon?|mm|monat|mois|mes|mese",
    "day": "day|dy|dd|day of month|tag|jour|día|dia|giorno",
    "day of year": "doy|day ?of ?(the )?year|[jy]day|julian ?day|day number",
    "hour": f"hours?|hr|hh|he|(hour|hr) ?(ending|end|beginning|of day)|stunde|heure|hora|ora|{_CLOCK_HEADINGS}",
    "minute": "minutes?|min|mi|mn|mm|minuto",
    "second": "seconds?|sec|ss|sekunde",
}
#: A column counts up if more than this share of its steps rise. That allows for a few rows out of order.
_RISING_SHARE = 0.9
#: A count is preferred to the parts of a time only if it never starts again.
_ALWAYS_RISING_SHARE = 0.999
#: A part of a time that is above this is a year.
_MIN_YEAR = 1000


def find_time_columns(table: TableLayout, values: list[TableColumn]) -> list[TableColumn]:
    """Return the columns of the time, in whichever form, or none. The columns `values` are not considered."""
    spec = table.spec
    columns = [column for column in table.columns if column not in values]
    stamps = _stamp_columns(columns, table.messages)
    count = [] if stamps else _count_column(columns, values, spec)
    if count and (spec.start or spec.time_unit) and counts_up(count[0], _ALWAYS_RISING_SHARE):
        return count
    if any("max" in map(label_words, column.labels) for column in table.columns):  # then Min is not the minute
        columns = [column for column in columns if "min" not in map(label_words, column.labels)]
    parts = _find_parts(stamps, columns)
    if count and "hour" not in parts and count[0] not in parts.values():
        return count  # a date alone is coarser
    return list(parts.values()) or stamps or count


def counts_up(column: TableColumn, share: float = _RISING_SHARE) -> bool:
    """Return whether the column holds numbers, and more than this `share` of its first steps rise."""
    try:
        numbers = [float(cell.replace(",", ".")) for cell in column.sample]
    except ValueError:
        return False
    return sum(earlier < later for earlier, later in pairwise(numbers)) > share * (len(numbers) - 1)


def _stamp_columns(columns: list[TableColumn], messages: FileMessages) -> list[TableColumn]:
    """Return the first column of full stamps, or the first of dates and of clock times, and any suffix after them."""
    stamps = [column for column in columns if column.kind == "stamp" and not _holds_ranges(column)]
    if not stamps:
        return []
    with_dates = [column for column in stamps if _stamps_have(column, "date")]
    with_clocks = [column for column in stamps if _stamps_have(column, "hour")]
    complete = [column for column in with_dates if column in with_clocks]
    chosen = complete[:1] or with_dates[:1] + with_clocks[:1]
    unused = [column for column in stamps if column not in chosen]
    if unused:
        messages.note(f"the time is from column {chosen[-1]}, not {unused[0]}", Hint.TIME_COLUMN)
    for column in columns:
        if column.index == chosen[-1].index + 1 and column.sample and all(map(_is_stamp_suffix, column.sample)):
            chosen.append(column)
    return chosen


def _stamps_have(column: TableColumn, group: str) -> bool:
    """Return whether any of the column's first stamps has this group of `match_stamp`, such as "date" or "hour"."""
    return any(match and match[group] for match in map(match_stamp, column.sample))


def _holds_ranges(column: TableColumn) -> bool:
    """Return whether cells such as 2-3 are ranges of a quantity, such as wind speed. Hours would come in order."""
    cells = list(filter(match_stamp, dict.fromkeys(column.sample)))
    if not all(re.fullmatch(r"[\d.]{1,5} ?- ?[\d.]{1,5}", cell) for cell in cells):
        return False
    starts = [float(re.split("[ -]", cell)[0].replace(".", "") or 0) for cell in cells]
    rises = sum(earlier < later for earlier, later in pairwise(starts))
    falls = sum(earlier > later for earlier, later in pairwise(starts))
    return max(rises, falls) < max(len(starts) - 2, 1)  # midnight may break the order once


def _is_stamp_suffix(cell: str) -> bool:
    """Return whether the cell is AM, PM or a UTC offset. One that could be a signed value does not count."""
    return bool(re.fullmatch(rf"[ap]\.?m\.?|{ZONE_PATTERN}", cell, re.I)) and not re.fullmatch(r"-\d+|\+\d{1,3}", cell)


def _count_column(columns: list[TableColumn], values: list[TableColumn], spec: FileProfile) -> list[TableColumn]:
    """Return a numeric column that is named like a time, or an unnamed first column that counts up, or none."""
    numeric = [column for column in columns if column.kind == "number"]
    if len(numeric) < (1 if values else 2):  # one must be left for the values
        return []
    named = [column for column in numeric if any(map(_COUNT_HEADING.fullmatch, map(label_words, column.labels)))]
    if len(named) == 1 or spec.step_s:
        return named
    first = numeric[0]
    is_unnamed = not any(column.labels for column in columns) and all(first.index < value.index for value in values)
    return [first] if (is_unnamed or spec.time_unit) and not named and counts_up(first) else []


def _find_parts(stamps: list[TableColumn], columns: list[TableColumn]) -> TimeParts:
    """Return the named numeric columns that make a time, alone or with the `stamps`. Empty if there are none."""
    written = _written_parts(stamps)
    if len(stamps) > 1 or (stamps and not written):
        return {}
    parts = _named_parts([column for column in columns if column.kind == "number" and column.sample])
    date = _date_parts(parts)
    clock = _clock_parts(parts)
    if "clock" in written:
        return date | written if date and list(date) != ["day"] else {}
    if "date" in written:
        dates_repeat = len(set(stamps[0].sample)) < len(stamps[0].sample)
        return written | clock if clock and dates_repeat else {}
    if list(date) == ["day"] and not (clock and _is_named_hours(clock["hour"])):
        return {}
    is_enough = len(date | clock) > 1 or "day of year" in date
    return date | clock if is_enough else {}


def identify_parts(columns: list[TableColumn], has_order: bool, messages: FileMessages) -> TimeParts:
    """Say which part of the time each column holds: by its name, or else by its place, from the year down.

    Args:
        columns: The time's columns, as they were found or as `time_column` lists them.
        has_order: Whether the scenario sets `date_order`.
        messages: Takes the notices, and words the errors.
    """
    numeric = [column for column in columns if column.kind == "number"]
    written = _written_parts([column for column in columns if column.kind != "number"])
    named = _named_parts(numeric)
    if len(named) + len(written) == len(columns) and len(_date_parts(named)) == len(named.keys() - CLOCK_PARTS):
        return written | named
    numbers = [[_as_number(cell) for cell in column.sample] or [0] for column in numeric]
    if "date" in written:
        names: tuple[str, ...] = CLOCK_PARTS
    elif _holds_compact_dates(numeric[0]):
        names = ("date", *CLOCK_PARTS)
    elif _begin_with_year_and_day(numbers):
        names = ("year", "day of year", *CLOCK_PARTS)
    elif len(numbers) > 2 and (has_order or max(numbers[0]) > 12 or min(numbers[2]) > _MIN_YEAR):
        names = ("date 1", "date 2", "date 3", *CLOCK_PARTS)  # their order is found like that of a written date
    else:
        names = ("month", "day", *CLOCK_PARTS) if len(columns) > 2 else ()
    parts = written | dict(zip(names, numeric, strict=False))
    if len(parts) < len(columns):
        cause = f"time_column: it is not clear which part of the time each of the columns {listed(columns)} holds"
        raise messages.error(cause, Hint.NAME_PARTS)
    if "date 1" not in parts:
        messages.note(f"columns {listed(list(parts.values()))} were read as {listed(list(parts))}")
    return parts


def _begin_with_year_and_day(numbers: list[list[float]]) -> bool:
    """Return whether the first column's numbers are years, and the next two cannot be a month and a day."""
    if len(numbers) < 2 or min(numbers[0]) <= _MIN_YEAR:
        return False
    return len(numbers) == 2 or max(numbers[1]) > 12 or 0 in numbers[2]


def is_day_of_year(column: TableColumn) -> bool:
    """Return whether the column is named for the day of the year. With a fraction, that is a whole time by itself."""
    return column.kind == "number" and "day of year" in _named_parts([column])


def _written_parts(stamps: list[TableColumn]) -> TimeParts:
    """Return the columns that hold only dates, or only clock times."""
    parts = {}
    for column in stamps:
        has_dates = _stamps_have(column, "date")
        if has_dates != _stamps_have(column, "hour"):
            parts["date" if has_dates else "clock"] = column
    return parts


def _named_parts(columns: list[TableColumn]) -> TimeParts:
    """Return the first column with each part's name. MM is the minute where it follows the hour, and else the month."""
    hour_indices = [column.index for column in columns if _is_named_hours(column)]
    parts: TimeParts = {}
    for part, heading in _PART_HEADINGS.items():
        found = [
            column
            for column in columns
            if column not in parts.values()
            and any(re.fullmatch(heading, label_words(re.split(r"[(\[]", label)[0])) for label in column.labels)
            and (part != "date" or _holds_compact_dates(column))
            and not (part == "month" and "mm" in map(label_words, column.labels) and column.index - 1 in hour_indices)
        ]
        if part == "hour":
            found = list(filter(_is_named_hours, found)) or found
        if found:
            parts[part] = found[0]
    return parts


def _date_parts(parts: TimeParts) -> TimeParts:
    """Return those of the parts that make a date together, with the year first if there is one."""
    for names in (["month", "day"], ["day of year"], ["date"], ["day"]):
        if all(name in parts for name in names):
            with_year = names if names == ["date"] else ["year", *names]
            return {name: parts[name] for name in with_year if name in parts}
    return {}


def _clock_parts(parts: TimeParts) -> TimeParts:
    """Return those of the parts that make a time of day together."""
    if "hour" not in parts or not (_is_named_hours(parts["hour"]) or _holds_time_of_day(parts["hour"])):
        return {}
    clock = {"hour": parts["hour"]}
    for larger, part in pairwise(CLOCK_PARTS):
        if part not in parts:
            break
        # Min and mm are also a statistic and a unit, so a short name counts only beside the larger part.
        is_beside = abs(parts[part].index - parts[larger].index) == 1
        if not is_beside and part not in map(label_words, parts[part].labels):
            break
        clock[part] = parts[part]
    return clock


def _holds_time_of_day(column: TableColumn) -> bool:
    """Return whether a column named "time" or "MST" holds the time of day, and not an elapsed time."""
    numbers = [_as_number(cell) for cell in column.sample]
    heading = label_words(" ".join(column.labels))
    if re.search(r"\b(m?s|secs?|seconds|min|minutes)\b", heading) or max(numbers) > 2400:
        return False
    starts_again = numbers != sorted(numbers)
    is_hhmm = max(numbers) >= 100 and all(number % 100 < 60 for number in numbers)
    return starts_again or is_hhmm or "time" not in heading


def _is_named_hours(column: TableColumn) -> bool:
    """Return whether the name says hours, where "time" or "MST" would leave the unit open."""
    return any(re.match(r"h(?!hmm)|stunde|ora", label_words(label)) for label in column.labels)


def _holds_compact_dates(column: TableColumn) -> bool:
    return all(map(COMPACT_DATE.fullmatch, column.sample))


def _as_number(cell: str) -> float:
    """Return the cell's number under either decimal mark, or 0 if it has none."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0

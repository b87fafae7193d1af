"""Read the time of each row of a user's profile file, such as a CSV of measured load or PV.

`layout.time_columns` has already found the columns. They give the time as *stamps* (2024-03-14 10:00), which the module
`stamps` reads; as *parts* (columns such as Year, Month, Day and Hour); or as a *count* (elapsed time, Unix time or
Excel's days). A file with no such column needs `step_s`. That and the other *keys* named here are those of the profile
in the scenario, which the code calls `spec`.

The result is in seconds since the origin that `RowTimes.since` names: "run" for elapsed time, "midnight" for clock
times with no date, and "1970" for dated times.
"""

import datetime as dt
import re
from calendar import isleap
from dataclasses import replace

import numpy as np

from cosim.tables.cells import DAY_S, HOUR_S, ZONE_OFFSETS_H, match_stamp
from cosim.tables.layout.table import TableColumn, TableLayout, label_words
from cosim.tables.layout.time_columns import CLOCK_PARTS, COMPACT_DATE, TimeParts, identify_parts, is_day_of_year
from cosim.tables.messages import FileMessages, Hint, quote
from cosim.tables.rows.data_rows import DataRows
from cosim.tables.rows.numbers import read_numbers
from cosim.tables.spec import FileProfile
from cosim.tables.times.clocks import RowTimes, RunPeriod
from cosim.tables.times.stamps import read_stamps, unwrap_midnights
from cosim.tables.times.typical_years import COMMON_YEAR, LEAP_YEAR
from grid_models.arrays import Flags, Floats

#: A stamp that is written as one number, such as 202403141030.
_COMPACT_STAMP = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?")
#: A time further than this from its origin is an error [s]. It is about a thousand years.
_MAX_TIME_S = 3e10
#: A count in this range is Unix time [s]. It spans the years 1979 to 2128.
_MIN_UNIX_TIME_S = 3e8
_MAX_UNIX_TIME_S = 5e9
#: Excel's number for 1970-01-01, in each of its date systems [days].
_EXCEL_1970 = {"excel": 25_569, "excel_1904": 24_107}
#: Excel's days are written with few digits. Times that are all this near to whole seconds are rounded to them [s].
_EXCEL_ROUNDING_S = 0.05
#: Steps below this, which is a little over an hour in days, suggest Excel's days and not seconds.
_MAX_EXCEL_STEP = 0.05
#: The length of each unit of a count [s].
_UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": HOUR_S}
#: How headings name the units of an elapsed time.
_UNIT_HEADINGS = {
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}
#: How notices name the units.
_UNIT_NAMES = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "excel": "Excel's count of days"}


def read_times(columns: list[TableColumn], rows: DataRows, table: TableLayout, run: RunPeriod) -> RowTimes:
    """Return the rows' times on the file's clock. The key `start` is applied here, and `time_zone` later.

    Args:
        columns: The time's columns, or none if `step_s` gives the time.
        rows: The rows, with the cells of those columns.
        table: The file's layout.
        run: The run's period, whose date may settle the order of day and month.
    """
    spec = table.spec
    messages = table.messages
    if spec.step_s:
        times = RowTimes(np.arange(len(rows.lines), dtype=np.float64) * spec.step_s, "run")
    else:
        times = _read_columns(columns, rows, table, run)
    if spec.time_unit and columns and (len(columns) > 1 or columns[0].kind != "number"):
        cause = f"time_unit: column {columns[0]} holds time stamps, which need no unit"
        raise messages.error(cause, Hint.REMOVE.format("time_unit"))
    if spec.start is not None:
        times = _count_from_start(times, spec.start, run, spec, messages)
    absurd = np.flatnonzero(~(np.abs(times.seconds) < _MAX_TIME_S))
    if absurd.size:
        hint = Hint.CORRECT if absurd[0] else Hint.TIME_UNIT  # if even the first row is off, the unit is wrong
        cause = "this row's time is centuries away"
        raise messages.error(cause, Hint.STEP if spec.step_s else hint, line=rows.lines[absurd[0]])
    if spec.time_zone and times.since == "run":
        raise messages.error("time_zone: the file has no clock time", Hint.START, Hint.REMOVE.format("time_zone"))
    return times


def joined_heading(columns: list[TableColumn]) -> str:
    """Return all that stands above the time's `columns`, which may state an order of dates or a zone."""
    return " ".join(label for column in columns for label in column.labels)


def _read_columns(columns: list[TableColumn], rows: DataRows, table: TableLayout, run: RunPeriod) -> RowTimes:
    """Read the time's columns in the form that they have."""
    spec = table.spec
    messages = table.messages
    if _are_parts(columns) or (is_day_of_year(columns[0]) and not spec.time_unit):
        parts = identify_parts(columns, spec.date_order is not None, messages)
        return _TimePartsReader(parts, rows, table).read(run.date)
    stamps = _as_stamps(columns, rows, spec)
    if stamps is not None:
        return read_stamps(stamps, rows.lines, spec.date_order, joined_heading(columns), run.date, messages)
    counts = _time_numbers(columns[0], rows, table)
    if _could_be_hour_of_day(columns[0], table) and np.diff(counts).min(initial=0) < -12:  # the hours start again
        return RowTimes(unwrap_midnights(HOUR_S * counts, rows.lines, messages), "run" if spec.start else "midnight")
    return _read_counts(counts, columns[0], int(rows.lines[0]), table)


def _time_numbers(column: TableColumn, rows: DataRows, table: TableLayout) -> Floats:
    """Return the numbers in one of the time's columns, of which none may be missing."""
    numbers = read_numbers(rows.cells[column.index], rows.lines, column, table)
    is_missing = np.isnan(numbers)
    if is_missing.any():
        line = rows.lines[is_missing.argmax()]
        raise table.messages.error(f"this row has no time in column {column}", Hint.CORRECT, line=line)
    return numbers


def _could_be_hour_of_day(column: TableColumn, table: TableLayout) -> bool:
    """Return whether the column is headed "hour" and holds 0 to 24, which may start again each day.

    A table with a column "month" does not count: there, each round of hours is another series and not the next day.
    """
    all_labels = {label_words(label) for other in table.columns for label in other.labels}
    are_hours = all(re.fullmatch(r"([01]?\d|2[0-4])([.,]\d*)?", cell) for cell in column.sample)
    return are_hours and "hour" in map(label_words, column.labels) and "month" not in all_labels


def _are_parts(columns: list[TableColumn]) -> bool:
    """Return whether the time is in parts: several columns, of which at least one holds numbers.

    A column of signed numbers, such as +0100, is a stamp's UTC offset and not a part.
    """
    numeric = [column for column in columns if column.kind == "number"]
    return len(columns) > 1 and any(not cell.startswith(("+", "-")) for column in numeric for cell in column.sample)


def _as_stamps(columns: list[TableColumn], rows: DataRows, spec: FileProfile) -> list[str] | None:
    """Return a stamp for each row, or None if the time is a count."""
    cells = [rows.cells[column.index] for column in columns]
    if len(columns) > 1:
        first = match_stamp(cells[0][0])
        second = match_stamp(cells[1][0])
        if first and not first["date"] and second and second["date"]:  # the clock time stands before the date
            cells = [cells[1], cells[0], *cells[2:]]
        return [" ".join(row).strip() for row in zip(*cells, strict=True)]
    if columns[0].kind != "number":
        return cells[0]
    if spec.time_unit or not all(map(_COMPACT_STAMP.fullmatch, cells[0])):
        return None
    matches = map(_COMPACT_STAMP.fullmatch, cells[0])
    return ["{}-{}-{} {}:{}:{}".format(*match.groups("00")) for match in matches if match]


def _count_from_start(
    times: RowTimes, start: str, run: RunPeriod, spec: FileProfile, messages: FileMessages
) -> RowTimes:
    """Turn elapsed times into clock times, with the stamp `start` as elapsed time 0."""
    if times.since != "run":
        cause = "start: the file has its own clock time, and time.start picks the part to use"
        raise messages.error(cause, Hint.REMOVE.format("start"))
    try:
        origin = read_stamps([start.strip()], np.ones(1, np.int64), spec.date_order, "", run.date, FileMessages(""))
    except ValueError:
        raise messages.error(f'start: {quote(start)} is not a time such as "00:00" or "2013-09-08 09:15:00"') from None
    offsets = None if origin.offsets is None else np.full(len(times.seconds), origin.offsets[0])
    return replace(origin, seconds=times.seconds + origin.seconds[0], offsets=offsets, days=None)


def _read_counts(counts: Floats, column: TableColumn, first_line: int, table: TableLayout) -> RowTimes:
    """Read a time that is one number: an elapsed time, Unix time or Excel's days."""
    spec = table.spec
    messages = table.messages
    unit = spec.time_unit or _find_count_unit(counts, column, first_line, spec, messages)
    if not spec.time_unit:
        meaning = _UNIT_NAMES.get(unit, "Unix time, in UTC")
        origin = f" from {spec.start or 'the start of the run'}" if unit in _UNIT_HEADINGS else ""
        messages.note(f"column {column} was read as {meaning}{origin}", Hint.TIME_UNIT)
    if unit in _EXCEL_1970:
        has_dates = counts.min() > 366  # a clock time alone lies in Excel's first year
        date_system = "excel_1904" if table.dates_1904 else unit
        days = counts - _EXCEL_1970[date_system] if has_dates else counts
        seconds = days * DAY_S
        are_whole = np.abs(seconds - np.round(seconds)).max() < _EXCEL_ROUNDING_S
        return RowTimes(np.round(seconds, 0 if are_whole else 3), "1970" if has_dates else "midnight")
    if unit.startswith("epoch"):
        return RowTimes(counts * _UNITS_S[unit.removeprefix("epoch_")], "1970", np.zeros(len(counts)))
    return RowTimes(counts * _UNITS_S[unit], "run")


def _find_count_unit(counts: Floats, column: TableColumn, line: int, spec: FileProfile, messages: FileMessages) -> str:
    """Return the `time_unit` that the counts' size or their heading shows. Where it is ambiguous, refuse the file."""
    heading = label_words(" ".join(column.labels))
    lowest = counts.min()
    for unit in ("s", "ms", "us", "ns"):
        if _MIN_UNIX_TIME_S < lowest * _UNITS_S[unit] < _MAX_UNIX_TIME_S:
            return f"epoch_{unit}"
    named = next((unit for unit, names in _UNIT_HEADINGS.items() if re.search(rf"\b({names})\b", heading)), None)
    if heading in ("hour", "minute") and not spec.start:
        hints = [Hint.FROM_MIDNIGHT.format(f"{heading}s"), Hint.UNIT.format(named, "time from the start of the run")]
        raise messages.error(f"column {column} could be a time of day or an elapsed time", *hints, line=line)
    if named:
        return named
    if re.search(r"\b(us|µs|μs|ns|d|days?|hhmm|hhmmss)\b", heading) or _steps_like_hhmm(counts):
        raise messages.error(f"column {column} does not seem to count seconds", Hint.STEP_AND_START, line=line)
    if lowest > _EXCEL_1970["excel"] and counts.max() < DAY_S and not spec.start:
        are_round = np.allclose(counts, np.round(counts, 3), rtol=0, atol=1e-7)  # seconds have at most three decimals
        is_named_date = re.search("date|datum|serial|excel", heading)
        if is_named_date or (not are_round and np.median(np.diff(counts)) < _MAX_EXCEL_STEP):
            return "excel"
        cause = f"{lowest:.10g} in column {column} could be an Excel date or a time of day"
        raise messages.error(cause, Hint.UNIT.format("excel", "dates"), Hint.FROM_MIDNIGHT.format("seconds"), line=line)
    return "s"


def _steps_like_hhmm(counts: Floats) -> bool:
    """Return whether the counts look like 0030, 0100, 0130: evenly spaced as clock times, but not as numbers."""
    minutes = counts // 100 * 60 + counts % 100
    is_even_as_hhmm = np.unique(np.diff(minutes)).size == 1
    return is_even_as_hhmm and np.unique(np.diff(counts)).size > 1 and bool(counts.max() >= 100)


class _TimePartsReader:
    """The reader joins a time's parts from their columns: year, month, day or day of the year, hour, minute, second."""

    def __init__(self, parts: TimeParts, rows: DataRows, table: TableLayout) -> None:
        self._parts = parts
        self._lines = rows.lines
        self._date_order = table.spec.date_order
        self._messages = table.messages
        self._cells = {part: rows.cells[column.index] for part, column in parts.items()}
        numeric = {part: column for part, column in parts.items() if column.kind == "number"}
        self._numbers = {part: _time_numbers(column, rows, table) for part, column in numeric.items()}

    def read(self, run_date: dt.date | None) -> RowTimes:
        """Return the rows' times. The date's parts are written out as a stamp, and read and checked as one."""
        parts = self._parts
        numbers = self._numbers
        clock_s = self._clock_times()
        date_parts = parts.keys() - CLOCK_PARTS
        if not date_parts:
            return RowTimes(unwrap_midnights(clock_s, self._lines, self._messages), "midnight")
        if date_parts == {"day"} and numbers["day"].max() <= 31:  # the days of an unknown month
            return RowTimes(DAY_S * (numbers["day"] - numbers["day"].min()) + clock_s, "midnight")

        lacks_year = not {"year", "date", "date 1"} & parts.keys()
        ones = np.ones(len(self._lines))
        years = numbers.get("year", LEAP_YEAR * ones)
        days_later = np.zeros(len(self._lines))  # than the date that is written out
        order = self._date_order
        if "date" in numbers:
            stamps = [COMPACT_DATE.sub(r"\1-\2-\3", cell) for cell in self._cells["date"]]
        elif "date" in parts:
            stamps = self._cells["date"]
        elif "date 1" in parts:
            stamps = _write_dates(numbers["date 1"], numbers["date 2"], numbers["date 3"])
        elif "month" in parts:
            stamps = _write_dates(years, numbers["month"], numbers["day"])
            order = "ymd"
        else:
            part = "day of year" if "day of year" in parts else "day"
            days_later, fraction = divmod(numbers[part] - 1, 1)
            if "hour" not in parts and "clock" not in parts:
                clock_s = np.round(DAY_S * fraction)  # a day's fraction is written with few digits
            if lacks_year:
                years = (LEAP_YEAR if _counts_a_leap_day(numbers[part], run_date) else COMMON_YEAR) * ones
            self._refuse(part, (days_later < 0) | (days_later >= 365 + (years % 4 == 0)))
            stamps = _write_dates(years, ones, ones)
            order = "ymd"
        if "clock" in parts:
            stamps = [f"{date} {clock}" for date, clock in zip(stamps, self._cells["clock"], strict=True)]

        heading = " ".join(parts["date"].labels) if "date" in parts else ""
        times = read_stamps(stamps, self._lines, order, heading, run_date, self._messages)
        if times.days is None:
            raise self._messages.error("this row has no date", Hint.CORRECT, line=self._lines[0])
        return replace(
            times,
            seconds=times.seconds + DAY_S * days_later + clock_s,
            # A stored date's offset is that of its midnight, which does not hold all day if the clock changes.
            offsets=None if times.stored_zone else times.offsets,
            days=times.days + days_later.astype(np.int64),
            lacks_year=lacks_year or times.lacks_year,
        )

    def _clock_times(self) -> Floats:
        """Return each row's time of day [s] from its hour, minute and second. A part that is absent is 0."""
        zeros = np.zeros(len(self._lines))
        hours = self._numbers.get("hour", zeros)
        minutes = self._numbers.get("minute", zeros)
        seconds = self._numbers.get("second", zeros)
        if "hour" in self._parts and "minute" not in self._parts and _is_hhmm(self._parts["hour"], hours):
            self._messages.note(f"column {self._parts['hour']} was read as hours and minutes, such as 1230 for 12:30")
            hours, minutes = divmod(hours, 100)
            self._refuse("hour", minutes >= 60)
        self._refuse("hour", (hours < 0) | (hours > 24))
        self._refuse("minute", (minutes < 0) | (minutes >= 60))
        self._refuse("second", (seconds < 0) | (seconds >= 61))
        return HOUR_S * hours + 60 * minutes + seconds

    def _refuse(self, part: str, is_invalid: Flags) -> None:
        """Raise an error for the first row in which this part is invalid, if there is one."""
        if is_invalid.any():
            row = is_invalid.argmax()
            cause = f"{self._cells[part][row]} in column {self._parts[part]} is not a possible {part}"
            raise self._messages.error(cause, Hint.CORRECT, Hint.STEP_AND_START, line=self._lines[row])


def _is_hhmm(column: TableColumn, numbers: Floats) -> bool:
    """Return whether a column of hours holds the minutes too, as in 1230."""
    names = set(map(label_words, column.labels))
    # Up to 99, a column may count a day's half or quarter hours, unless it is named for a zone.
    threshold = 25 if names & {"cst", *ZONE_OFFSETS_H} else 100
    return "hhmm" in names or bool(numbers.max() >= threshold)


def _counts_a_leap_day(days_of_year: Floats, run_date: dt.date | None) -> bool:
    """Return whether day 60 is 29 February, in a file with no year. Its last day shows that, or else the run's year."""
    last = int(days_of_year.max())
    if last >= 365:
        return last == 366
    return run_date is not None and isleap(run_date.year)


def _write_dates(*parts: Floats) -> list[str]:
    """Return each row's three parts of a date, joined by dashes."""
    return ["{:02g}-{:02g}-{:02g}".format(*row) for row in zip(*(part.tolist() for part in parts), strict=True)]

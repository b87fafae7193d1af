"""Time that is spread over columns: year, month, day or day of the year, hour, minute and second."""

import datetime as dt
import re
from calendar import isleap
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cosim.tables.cells import ZONES, match_stamp
from cosim.tables.clocks import DAY_S, Times
from cosim.tables.hints import Hint
from cosim.tables.layout import Column, words
from cosim.tables.report import Flags, Floats, Ints, Report, listed
from cosim.tables.stamps import across_midnight, read_stamps
from cosim.tables.years import COMMON_YEAR, LEAP_YEAR

#: The columns by their part: one of `_NAMES`, or "clock" for written clock times. A "date" may be written too.
Parts = dict[str, Column]

_CLOCK_NAMES = ("time", "hhmm", "cst", *ZONES)  # these leave the unit open
_NAMES = {
    "date": "date|datum|yyyymmdd",
    "year": "year|yr|yy|yyyy|jahr|année|annee|año|anno",
    "month": "month|mon?|mm|monat|mois|mes|mese",
    "day": "day|dy|dd|day of month|tag|jour|día|dia|giorno",
    "day of year": "doy|day ?of ?(the )?year|[jy]day|julian ?day|day number",
    "hour": "|".join(["hours?|hr|hh|he|(hour|hr) ?(ending|end|beginning|of day)|stunde|heure|hora|ora", *_CLOCK_NAMES]),
    "minute": "minutes?|min|mi|mn|mm|minuto",
    "second": "seconds?|sec|ss|sekunde",
}
_CLOCK_PARTS = ("hour", "minute", "second")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")


def find_parts(stamps: list[Column], columns: list[Column]) -> Parts:
    """The named numeric columns that make a time, alone or with the `stamps` found. Empty if there are none."""
    written = _written_parts(stamps)
    if len(stamps) > 1 or (stamps and not written):
        return {}
    parts = _named_parts([column for column in columns if column.kind == "number" and column.sample])
    date, clock = _date_parts(parts), _clock_parts(parts)
    if "clock" in written:
        return date | written if date and list(date) != ["day"] else {}
    if "date" in written:
        dates_repeat = len(set(stamps[0].sample)) < len(stamps[0].sample)
        return written | clock if clock and dates_repeat else {}
    if list(date) == ["day"] and not (clock and _is_hour(clock["hour"])):
        return {}
    enough = len(date | clock) > 1 or "day of year" in date
    return date | clock if enough else {}


def name_parts(columns: list[Column], has_order: bool, report: Report) -> Parts:
    """The part of each of the time's columns: by its name, else by its place, from the year down."""
    numeric = [column for column in columns if column.kind == "number"]
    written = _written_parts([column for column in columns if column.kind != "number"])
    named = _named_parts(numeric)
    if len(named) + len(written) == len(columns) and len(_date_parts(named)) == len(named.keys() - _CLOCK_PARTS):
        return written | named
    sizes = [[_size(cell) for cell in column.sample] or [0] for column in numeric]
    if "date" in written:
        names: tuple[str, ...] = _CLOCK_PARTS
    elif _is_compact(numeric[0]):
        names = ("date", *_CLOCK_PARTS)
    elif min(sizes[0]) > 1000 and len(sizes) > 1 and (len(sizes) == 2 or max(sizes[1]) > 12 or 0 in sizes[2]):
        names = ("year", "day of year", *_CLOCK_PARTS)
    elif len(sizes) > 2 and (has_order or max(sizes[0]) > 12 or min(sizes[2]) > 1000):
        names = ("date 1", "date 2", "date 3", *_CLOCK_PARTS)  # ordered like a written date
    else:
        names = ("month", "day", *_CLOCK_PARTS) if len(columns) > 2 else ()
    parts = written | dict(zip(names, numeric, strict=False))
    if len(parts) < len(columns):
        raise report.error(
            f"time_column: the parts of a time in columns {listed(columns)} are unknown", Hint.NAME_PARTS
        )
    if "date 1" not in parts:
        report.note(f"columns {listed(list(parts.values()))} were read as {listed(list(parts))}")
    return parts


def read_parts(
    parts: Parts,
    cells: dict[str, list[str]],
    numbers: dict[str, Floats],
    lines: Ints,
    order: str | None,
    run_date: dt.date | None,
    report: Report,
) -> Times:
    """The rows' times. `numbers` has the numeric parts, and `cells` the text of all."""

    def refuse(name: str, wrong: Flags) -> None:
        if wrong.any():
            cause = f"{cells[name][wrong.argmax()]} in column {parts[name]} is no possible {name}"
            raise report.error(cause, Hint.CORRECT, Hint.STEP_AND_START, line=lines[wrong.argmax()])

    zeros = np.zeros(len(lines))
    hours, minutes, seconds = (numbers.get(name, zeros) for name in _CLOCK_PARTS)
    if "hour" in parts and "minute" not in parts and _is_hhmm(parts["hour"], hours):
        report.note(f"column {parts['hour']} was read as hours and minutes, such as 1230 for 12:30")
        hours, minutes = divmod(hours, 100)
        refuse("hour", minutes >= 60)
    refuse("hour", (hours < 0) | (hours > 24))
    refuse("minute", (minutes < 0) | (minutes >= 60))
    refuse("second", (seconds < 0) | (seconds >= 61))
    clock_s = 3600 * hours + 60 * minutes + seconds
    if parts.keys() <= set(_CLOCK_PARTS):
        return Times(across_midnight(clock_s, lines, report), "midnight")
    if parts.keys() - _CLOCK_PARTS == {"day"} and numbers["day"].max() <= 31:  # days of no known month
        return Times(DAY_S * (numbers["day"] - numbers["day"].min()) + clock_s, "midnight")

    any_year = not {"year", "date", "date 1"} & parts.keys()
    years = numbers.get("year", zeros + LEAP_YEAR)
    days_on = zeros  # after the date that is read as text
    if "date" in parts:
        dates = [_COMPACT_DATE.sub(r"\1-\2-\3", cell) for cell in cells["date"]] if "date" in numbers else cells["date"]
    elif "date 1" in parts:
        dates = _dashed(numbers["date 1"], numbers["date 2"], numbers["date 3"])
    elif "month" in parts:
        dates, order = _dashed(years, numbers["month"], numbers["day"]), "ymd"
    else:
        name = "day of year" if "day of year" in parts else "day"
        days_on, fraction = divmod(numbers[name] - 1, 1)
        if "hour" not in parts and "clock" not in parts:
            clock_s = np.round(DAY_S * fraction)  # a day's fraction is written with few digits
        if any_year:
            years = zeros + (LEAP_YEAR if _counts_a_leap_day(numbers[name], run_date) else COMMON_YEAR)
        refuse(name, (days_on < 0) | (days_on >= 365 + (years % 4 == 0)))
        dates, order = _dashed(years, zeros + 1, zeros + 1), "ymd"
    if "clock" in parts:
        dates = [f"{date} {clock}" for date, clock in zip(dates, cells["clock"], strict=True)]
    label = " ".join(parts["date"].labels) if "date" in parts else ""
    times = read_stamps(dates, lines, order, label, run_date, report)
    if times.days is None:
        raise report.error("this row has no date", Hint.CORRECT, line=lines[0])
    days = times.days + days_on.astype(np.int64)
    return replace(
        times, seconds=times.seconds + DAY_S * days_on + clock_s, days=days, any_year=any_year or times.any_year
    )


def is_day_of_year(column: Column) -> bool:
    """Whether the column is named so. With a fraction, it needs no other."""
    return column.kind == "number" and "day of year" in _named_parts([column])


def _written_parts(stamps: list[Column]) -> Parts:
    """Columns of dates alone, or of clock times alone."""
    parts = {}
    for column in stamps:
        matches = [match for match in map(match_stamp, column.sample) if match]
        dated, timed = (any(match[group] for match in matches) for group in ("date", "hour"))
        if dated != timed:
            parts["date" if dated else "clock"] = column
    return parts


def _named_parts(columns: list[Column]) -> Parts:
    """The first column with each part's name. MM is the minute where it follows the hour, else the month."""
    hours = [column.index for column in columns if _is_hour(column)]
    parts: Parts = {}
    for name, pattern in _NAMES.items():
        found = [
            column
            for column in columns
            if column not in parts.values()
            and any(re.fullmatch(pattern, words(re.split(r"[(\[]", label)[0])) for label in column.labels)
            and (name != "date" or _is_compact(column))
            and not (name == "month" and "mm" in map(words, column.labels) and column.index - 1 in hours)
        ]
        if found:
            parts[name] = min(found, key=lambda column: name == "hour" and not _is_hour(column))
    return parts


def _date_parts(parts: Parts) -> Parts:
    for names in (["month", "day"], ["day of year"], ["date"], ["day"]):
        if all(name in parts for name in names):
            return {name: parts[name] for name in ([] if names == ["date"] else ["year"]) + names if name in parts}
    return {}


def _clock_parts(parts: Parts) -> Parts:
    if "hour" not in parts or not (_is_hour(parts["hour"]) or _shows_a_clock(parts["hour"])):
        return {}
    clock = {"hour": parts["hour"]}
    for larger, name in pairwise(_CLOCK_PARTS):
        if name not in parts:
            break
        # Min and mm are also units and statistics, so a short name counts only beside the larger part.
        beside = abs(parts[name].index - parts[larger].index) == 1
        if not beside and name not in map(words, parts[name].labels):
            break
        clock[name] = parts[name]
    return clock


def _shows_a_clock(column: Column) -> bool:
    """Whether a column named "time" or "MST" holds the time of day, not an elapsed time."""
    sizes = [_size(cell) for cell in column.sample]
    if re.search(r"\b(m?s|secs?|seconds|min|minutes)\b", words(" ".join(column.labels))) or max(sizes) > 2400:
        return False
    starts_again = sizes != sorted(sizes)
    hhmm = max(sizes) >= 100 and all(size % 100 < 60 for size in sizes)
    return starts_again or hhmm or "time" not in words(" ".join(column.labels))


def _is_hour(column: Column) -> bool:
    """Whether the name says hours, where "time" or "MST" leaves the unit open."""
    return any(re.match(r"h(?!hmm)|stunde|ora", words(label)) for label in column.labels)


def _is_hhmm(column: Column, numbers: Floats) -> bool:
    names = set(map(words, column.labels))
    # Up to 99, a column may count a day's half or quarter hours, unless it is named for a clock.
    return "hhmm" in names or bool(numbers.max() >= (25 if names & {"cst", *ZONES} else 100))


def _is_compact(column: Column) -> bool:
    return all(map(_COMPACT_DATE.fullmatch, column.sample))


def _counts_a_leap_day(days: Floats, run_date: dt.date | None) -> bool:
    """With no year in the file, its last day shows the year's length. Failing that, the run's year holds."""
    last = int(days.max())
    return last == 366 if last >= 365 else run_date is not None and isleap(run_date.year)


def _size(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0


def _dashed(*parts: Floats) -> list[str]:
    return ["{:02g}-{:02g}-{:02g}".format(*row) for row in zip(*(part.tolist() for part in parts), strict=True)]

"""Read written dates and clock times.

A date such as 03/06/2012 is read in the order that the whole file, its heading or the run's date proves. If none does,
the file is refused. pandas and dateutil are not used, because they would pick an order without saying so.
"""

import datetime as dt
import re
from itertools import pairwise

import numpy as np

from cosim.tables.cells import DAY_S, HOUR_S, StoredTime, clock_time, match_instant, match_interval, start_clock_time
from cosim.tables.messages import FileMessages, Hint, quote
from cosim.tables.times.clocks import UNIX_EPOCH, RowTimes, parse_utc_offset
from cosim.tables.times.typical_years import LEAP_YEAR
from grid_models.arrays import Floats, Ints

#: The first letters of each month's name in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "jan ene gen",
    "feb fév",
    "mar mär mrz",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
#: The number of each of those names, from 1.
_MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
#: A word in a date, which may be a month's name.
_MONTH_NAME = re.compile(r"[^\W\d_]{3,}")
#: The orders of day, month and year, each with the pattern of a heading that states it, such as "MM/DD/YYYY".
_DATE_ORDERS = {"dmy": r"\b(dd|tt|jj)\Wmm\W", "mdy": r"\bmm\Wdd\W(yy)", "ymd": r"\b(yy)+\Wmm\Wdd\b"}
#: Years of two digits from this one on are in the 1900s, as in POSIX.
_FIRST_TWO_DIGIT_YEAR = 69

#: The end of 06:00-06:15, which could be a UTC offset or the end of an interval.
_OFFSET_OR_END = re.compile(r"-\d\d?:?\d\d")
#: This many different stamps are enough to show which of the two it is.
_SAMPLE_STAMPS = 100


def read_stamps(
    cells: list[str], lines: Ints, order: str | None, heading: str, run_date: dt.date | None, messages: FileMessages
) -> RowTimes:
    """Read cells with a date, a clock time or both. A date alone is its midnight, and an interval is its start.

    Args:
        cells: A stamp for each row.
        lines: The line of each row, for messages.
        order: The scenario's `date_order`, if it is set.
        heading: What stands above the stamps, which may state the order.
        run_date: The run's date, if it has one, which may settle the order.
        messages: Takes the notices, and words the errors.
    """
    moments = [cell.moment for cell in cells if isinstance(cell, StoredTime)]
    if moments and len(moments) == len(cells):
        return _stored_times(moments)
    offsets_are_ends = _offsets_are_interval_ends(cells)
    clock_s = np.zeros(len(cells))
    dates: list[str] = []
    offsets: list[float] = []
    remarks: set[str] = set()
    interval_lines = []
    first_lines: dict[str, int] = {}
    for index, cell in enumerate(cells):
        line = lines[index]
        start = match_instant(cell)
        end = None
        interval = match_interval(cell) if start is None or offsets_are_ends else None
        if interval:
            start, end = interval
            interval_lines.append(line)
        clock = start_clock_time(start, end) if start else None
        if start is None or clock is None:
            cause = f"{quote(cell)} is not a time such as 2013-09-08 09:15:00" if cell else "this row has no time"
            raise messages.error(cause, Hint.CORRECT, *([] if index else [Hint.STEP_AND_START]), line=line)
        clock_s[index] = clock
        date = start["date"]
        if date:
            dates.append(date)
            first_lines.setdefault(date, line)
        zone = start["zone"] or (end and end["zone"])
        if zone:
            offsets.append(parse_utc_offset(zone))
        remark = start["remark"] or (end and end["remark"])
        if remark:
            remarks.add(remark)
        # Either all the rows have a date or none has, and likewise a UTC offset.
        if len(dates) not in (0, index + 1) or len(offsets) not in (0, index + 1):
            part = "date" if len(dates) not in (0, index + 1) else "UTC offset"
            raise messages.error(f"only one of {quote(cells[index - 1])} and {quote(cell)} has a {part}", line=line)
    messages.note_repair(interval_lines, "interval(s) placed at their start times")

    known_offsets = np.array(offsets) if offsets else None
    all_remarks = " ".join(sorted(remarks))
    if not dates:
        return RowTimes(unwrap_midnights(clock_s, lines, messages), "midnight", known_offsets, remarks=all_remarks)
    day_of_date = _read_dates(first_lines, order, heading, run_date, messages)
    days = np.array([day_of_date[date] for date in dates])
    return RowTimes(clock_s + DAY_S * days, "1970", known_offsets, days, not _has_year(dates[0]), all_remarks)


def unwrap_midnights(clock_s: Floats, lines: Ints, messages: FileMessages) -> Floats:
    """Return the time since the first midnight [s], for clock times with no date, which start again each day.

    Args:
        clock_s: Each row's time of day [s]. The rows are in order of time, oldest or newest first.
        lines: The line of each row, for messages.
        messages: Takes the notices, and words the errors.
    """
    steps = np.diff(clock_s)
    # A 12-hour clock goes back by 11 to 12 hours, to before 2 o'clock.
    half_days = np.flatnonzero((steps >= -DAY_S / 2) & (steps <= -11 * HOUR_S) & (clock_s[1:] < 2 * HOUR_S))
    if half_days.size:
        cause = "the time falls back by half a day, as on a 12-hour clock"
        raise messages.error(cause, Hint.AM_PM, Hint.STEP_AND_START, line=lines[half_days[0] + 1])
    is_newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    passes_midnight = steps > DAY_S / 2 if is_newest_first else steps < -DAY_S / 2
    messages.note_repair(lines[1:][passes_midnight], "jump(s) of the clock read as passing midnight")
    days = np.concatenate([[0], np.cumsum(passes_midnight)])
    return clock_s + DAY_S * (days[-1] - days if is_newest_first else days)


def _stored_times(moments: list[dt.datetime]) -> RowTimes:
    """Take over the times of a column that the file holds as time stamps. All have a zone, or none has."""
    days = np.array([moment.toordinal() for moment in moments]) - UNIX_EPOCH.toordinal()
    clock_s = np.array([HOUR_S * at.hour + 60 * at.minute + at.second + at.microsecond / 1e6 for at in moments])
    zone = moments[0].tzinfo
    if zone is None:
        return RowTimes(DAY_S * days + clock_s, "1970", days=days)
    offsets = np.array([(moment.utcoffset() or dt.timedelta()).total_seconds() for moment in moments])
    return RowTimes(DAY_S * days + clock_s, "1970", offsets, days, stored_zone=str(zone))


def _offsets_are_interval_ends(cells: list[str]) -> bool:
    """Return whether cells such as 06:00-06:15 are intervals. An end moves with the clock, and a UTC offset stays."""
    intervals = []
    for cell in list(dict.fromkeys(cells))[:_SAMPLE_STAMPS]:
        match = match_instant(cell)
        if match and _OFFSET_OR_END.fullmatch(match["zone"] or ""):
            intervals.append((clock_time(match) or 0, -parse_utc_offset(match["zone"])))

    def end_moves(interval: tuple[float, float], following: tuple[float, float]) -> bool:
        start, end = interval
        next_start, next_end = following
        has_same_length = (end - start) % DAY_S == (next_end - next_start) % DAY_S
        touches = min((next_start - end) % DAY_S, (start - next_end) % DAY_S) <= 60  # an end may be written 06:14
        return end != next_end and (has_same_length or touches)

    moving = sum(end_moves(*pair) for pair in pairwise(intervals))
    return len(intervals) > 1 and 2 * moving >= len(intervals)


def _read_dates(
    first_lines: dict[str, int], order: str | None, heading: str, run_date: dt.date | None, messages: FileMessages
) -> dict[str, int]:
    """Return the day since 1970 of each written date. `first_lines` has each date, with the line where it first is."""
    days_by_order = _possible_orders(first_lines, order, messages)
    stated = [name for name, pattern in _DATE_ORDERS.items() if re.search(pattern, heading, re.I)]
    if len(stated) == 1 and stated[0] in days_by_order:
        return days_by_order[stated[0]]
    for text, line in first_lines.items():
        meanings = {name: days[text] for name, days in days_by_order.items()}
        if len(set(meanings.values())) > 1:
            settled = _order_with_run_date(days_by_order, run_date) if run_date else None
            if settled is None:
                raise messages.error(f"the date {quote(text)} is ambiguous", *_order_hints(meanings), line=line)
            date = UNIX_EPOCH + dt.timedelta(meanings[settled])
            messages.note(f"{quote(text)} was read as {date}, since the order {settled} gives the file the run's date")
            return days_by_order[settled]
    return next(iter(days_by_order.values()))


def _possible_orders(
    first_lines: dict[str, int], order: str | None, messages: FileMessages
) -> dict[str, dict[str, int]]:
    """Return the orders in which all the dates are valid, each with the day since 1970 that it gives each date."""
    days_by_order: dict[str, dict[str, int]] = {name: {} for name in ([order] if order else _DATE_ORDERS)}
    for text, line in first_lines.items():
        meanings = {name: _parse_date(text, name) for name in days_by_order}
        if all(day is None for day in meanings.values()):
            tried = f" in the order {' or '.join(meanings)}" if len(meanings) < len(_DATE_ORDERS) else ""
            others = [name for name in _DATE_ORDERS if None not in (_parse_date(date, name) for date in first_lines)]
            hints = _order_hints({name: _parse_date(text, name) or 0 for name in others}) or [Hint.CORRECT]
            raise messages.error(f"{quote(text)} is not a date{tried}", *hints, line=line)
        for name, day in meanings.items():
            if day is None:
                del days_by_order[name]
            else:
                days_by_order[name][text] = day
    return days_by_order


def _order_hints(meanings: dict[str, int]) -> list[str]:
    return [Hint.DATE_ORDER.format(order, UNIX_EPOCH + dt.timedelta(day)) for order, day in meanings.items()]


def _order_with_run_date(days_by_order: dict[str, dict[str, int]], run_date: dt.date) -> str | None:
    """Return the order under which the file has the run's date, unless two orders find it in different rows."""
    found = {}
    for order, days in days_by_order.items():
        for text, day in days.items():
            wanted = run_date if _has_year(text) else run_date.replace(year=LEAP_YEAR)
            if UNIX_EPOCH + dt.timedelta(day) == wanted:
                found[order] = text
    if len(set(found.values())) != 1:
        return None
    # 03/03 is the same in both orders, but the days around it follow each other in only one.
    return min(found, key=lambda order: max(days_by_order[order].values()) - min(days_by_order[order].values()))


def _has_year(date: str) -> bool:
    """Return whether a written date has all three parts."""
    return len(re.findall(r"\d+", date)) + bool(_MONTH_NAME.search(date)) >= 3


def _parse_date(text: str, order: str) -> int | None:
    """Return the day since 1970 of a date in this `order`, or None if there is no such day.

    A leading year of four digits, or a month's name, overrules the order.
    """
    numbers = re.findall(r"\d+", text)
    if not _has_year(text):
        numbers.append(str(LEAP_YEAR))
        order = order.replace("y", "") + "y"
    if len(numbers) == 2:
        name = _MONTH_NAME.findall(text.lower())[-1]
        numbers.insert(1, str(_MONTH_NUMBERS.get(name[:4]) or _MONTH_NUMBERS.get(name[:3], 0)))
        order = "dmy"
    if len(numbers[0]) == 4:
        order = "ymd"
    year = numbers[order.index("y")]
    month = numbers[order.index("m")]
    day = numbers[order.index("d")]
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < _FIRST_TWO_DIGIT_YEAR else 1900
    try:
        return (dt.date(century + int(year), int(month), int(day)) - UNIX_EPOCH).days
    except ValueError:
        return None

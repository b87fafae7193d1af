"""Written dates and clock times into seconds."""

import datetime as dt
import re
from itertools import pairwise

import numpy as np

from cosim.tables.cells import DAY_S, StoredTime, clock_of, match_instant, match_interval, start_clock
from cosim.tables.messages import Hint, Messages, quote
from cosim.tables.times.clocks import EPOCH, Times, offset_of
from cosim.tables.times.dates import has_year, read_dates
from grid_models.arrays import Floats, Ints

_DASH_AND_CLOCK = re.compile(r"-\d\d?:?\d\d")


def read_stamps(
    cells: list[str], lines: Ints, order: str | None, label: str, run_date: dt.date | None, messages: Messages
) -> Times:
    """Read cells with a date, a clock time or both. A date alone is midnight, and an interval is its start."""
    moments = [cell.moment for cell in cells if isinstance(cell, StoredTime)]
    if moments and len(moments) == len(cells):
        return _stored_times(moments)
    ends_like_offsets = _offsets_are_ends(cells)
    seconds = np.zeros(len(cells))
    dates: list[str] = []
    offsets: list[float] = []
    remarks: list[str] = []
    intervals = []
    first_lines: dict[str, int] = {}
    for index, cell in enumerate(cells):
        match, end = match_instant(cell), None
        if (match is None or ends_like_offsets) and (interval := match_interval(cell)):
            match, end = interval
            intervals.append(lines[index])
        clock = start_clock(match, end) if match else None
        if match is None or clock is None:
            cause = f"{quote(cell)} is not a time such as 2013-09-08 09:15:00" if cell else "this row has no time"
            raise messages.error(cause, Hint.CORRECT, *([] if index else [Hint.STEP_AND_START]), line=lines[index])
        seconds[index] = clock
        if date := match["date"]:
            dates.append(date)
            first_lines.setdefault(date, lines[index])
        if zone := match["zone"] or (end and end["zone"]):
            offsets.append(offset_of(zone))
        if remark := match["remark"] or (end and end["remark"]):
            remarks.append(remark)
        if len(dates) not in (0, index + 1) or len(offsets) not in (0, index + 1):
            part = "date" if len(dates) not in (0, index + 1) else "UTC offset"
            cause = f"only one of {quote(cells[index - 1])} and {quote(cell)} has a {part}"
            raise messages.error(cause, line=lines[index])
    messages.repaired(intervals, "interval(s) placed at the time when each starts")
    known_offsets, remarked = np.array(offsets) if offsets else None, " ".join(sorted(set(remarks)))
    if not dates:
        return Times(across_midnight(seconds, lines, messages), "midnight", known_offsets, remarks=remarked)
    day_of = read_dates(first_lines, order, label, run_date, messages)
    days = np.array([day_of[date] for date in dates])
    return Times(seconds + DAY_S * days, "1970", known_offsets, days, not has_year(dates[0]), remarked)


def _stored_times(moments: list[dt.datetime]) -> Times:
    """Take over the times of a column that the file holds as time stamps. All have a zone, or none has."""
    days = np.array([moment.toordinal() for moment in moments]) - EPOCH.toordinal()
    clock_s = np.array([3600 * each.hour + 60 * each.minute + each.second + each.microsecond / 1e6 for each in moments])
    zone = moments[0].tzinfo
    if zone is None:
        return Times(DAY_S * days + clock_s, "1970", days=days)
    offsets = np.array([(moment.utcoffset() or dt.timedelta()).total_seconds() for moment in moments])
    return Times(DAY_S * days + clock_s, "1970", offsets, days, stored_zone=str(zone))


def _offsets_are_ends(cells: list[str]) -> bool:
    """Whether 06:00-06:15 is an interval. A UTC offset stays as the clock moves on, and an end moves with it."""
    spans = []
    for cell in list(dict.fromkeys(cells))[:100]:
        match = match_instant(cell)
        if match and _DASH_AND_CLOCK.fullmatch(zone := match["zone"] or ""):
            spans.append((clock_of(match) or 0, -offset_of(zone)))

    def moves_along(one: tuple[float, float], other: tuple[float, float]) -> bool:
        (start, end), (next_start, next_end) = one, other
        same_length = (end - start) % DAY_S == (next_end - next_start) % DAY_S
        touching = min((next_start - end) % DAY_S, (start - next_end) % DAY_S) <= 60  # an end may be 06:14
        return end != next_end and (same_length or touching)

    return 2 * sum(moves_along(*pair) for pair in pairwise(spans)) >= len(spans) > 1


def across_midnight(seconds: Floats, lines: Ints, messages: Messages) -> Floats:
    """Clock times with no date start again each day."""
    steps = np.diff(seconds)
    if (half_days := np.flatnonzero((steps >= -DAY_S / 2) & (steps <= -11 * 3600) & (seconds[1:] < 7200))).size:
        cause = "the time falls back by half a day, as on a 12-hour clock"
        raise messages.error(cause, Hint.AM_PM, Hint.STEP_AND_START, line=lines[half_days[0] + 1])
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    wraps = steps > DAY_S / 2 if newest_first else steps < -DAY_S / 2
    messages.repaired(lines[1:][wraps], "jump(s) of the clock read as passing midnight")
    days = np.concatenate([[0], np.cumsum(wraps)])
    return seconds + DAY_S * (days[-1] - days if newest_first else days)

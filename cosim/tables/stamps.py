"""Written dates and clock times into seconds."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from cosim.tables.cells import ZONES, match_stamp
from cosim.tables.dates import read_dates
from cosim.tables.report import Floats, Ints, Report, quote

DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row, as the file's clock shows it."""

    seconds: Floats
    since: Literal["run", "midnight", "1970"]
    offsets: Floats | None = None  #: seconds east of UTC, if known


@lru_cache(maxsize=64)
def offset_of(zone: str) -> float:
    """Seconds east of UTC for a text that matches `cells.ZONE`."""
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600.0 * ZONES[zone.lower()]


def read_stamps(cells: list[str], lines: Ints, order: str | None, label: str, report: Report) -> Times:
    """Read cells with a date, a clock time or both. A date alone is midnight, and 24:00 is the day's end."""
    seconds = np.zeros(len(cells))
    dates: list[str] = []
    offsets: list[float] = []
    first_lines: dict[str, int] = {}
    for index, cell in enumerate(cells):
        match = match_stamp(cell)
        clock = _clock(match) if match else None
        if match is None or clock is None:
            cause = f"{quote(cell)} is not a time such as 2013-09-08 09:15:00" if cell else "this row has no time"
            raise report.error(f"{cause}; correct it, or set time_column or step_s", lines[index])
        seconds[index] = clock
        if date := match[1]:
            dates.append(date)
            if date not in first_lines:
                first_lines[date] = int(lines[index])
        if match[6]:
            offsets.append(offset_of(match[6]))
        if len(dates) not in (0, index + 1) or len(offsets) not in (0, index + 1):
            part = "date" if len(dates) not in (0, index + 1) else "UTC offset"
            raise report.error(f"only one of {quote(cells[index - 1])} and {quote(cell)} has a {part}", lines[index])
    if dates:
        days = read_dates(first_lines, order, label, report)
        seconds += DAY_S * np.array([days[date] for date in dates])
    else:
        seconds = _across_midnight(seconds, lines, report)
    return Times(seconds, "1970" if dates else "midnight", np.array(offsets) if offsets else None)


def _clock(match: re.Match[str]) -> float | None:
    date, hours, minutes, seconds, half, _ = match.groups()
    if hours is None:
        return 0.0
    hour, minute, second = int(hours), int(minutes), float(seconds.replace(",", ".")) if seconds else 0.0
    if minute > 59 or second >= 61 or (half and hour > 12) or (date and hour > 24):
        return None
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    return 3600 * hour + 60 * minute + second


def _across_midnight(seconds: Floats, lines: Ints, report: Report) -> Floats:
    """Clock times with no date start again each day."""
    steps = np.diff(seconds)
    if (half_days := np.flatnonzero((steps >= -DAY_S / 2) & (steps <= -11 * 3600) & (seconds[1:] < 7200))).size:
        cause = "the time falls back by half a day, as on a 12-hour clock; add AM and PM or dates, or set step_s"
        raise report.error(cause, lines[half_days[0] + 1])
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    wraps = steps > DAY_S / 2 if newest_first else steps < -DAY_S / 2
    report.repaired(lines[1:][wraps], "jump(s) of the clock read as passing midnight")
    days = np.concatenate([[0], np.cumsum(wraps)])
    return seconds + DAY_S * (days[-1] - days if newest_first else days)

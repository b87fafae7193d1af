"""Move a typical meteorological year (TMY), or dates with no year, into the year of the run.

A typical year takes each month from a different measured year, so its dates cannot be used as they stand. Here a day is
known by its *calendar day*: the place of its month and day in a leap year, from 0 to 365.
"""

from dataclasses import replace

import numpy as np

from cosim.tables.cells import DAY_S
from cosim.tables.messages import FileMessages
from cosim.tables.times.clocks import UNIX_EPOCH, RowTimes, RunPeriod
from grid_models.arrays import Floats, Ints

#: The years that stand in where neither the file nor the run has one.
LEAP_YEAR = 2000
COMMON_YEAR = 2001

#: Calendar days.
_FEBRUARY_28 = 58
_FEBRUARY_29 = 59
_MARCH_1 = 60
_DECEMBER_31 = 365
#: The dates of a typical year jump by at least a month somewhere [days].
_SHORTEST_MONTH_DAYS = 28
#: So many days on each side of the run hold the samples just outside it, whatever its UTC offset.
_SPARE_DAYS = 2


def place_in_year(times: RowTimes, run: RunPeriod, lines: Ints, messages: FileMessages) -> tuple[RowTimes, Ints]:
    """Move the times into the run's year if they are of a typical year or have none. Others stay as they are.

    Args:
        times: The rows' times.
        run: The run's period.
        lines: The line of each row, for messages.
        messages: Takes the notices, and words the errors.

    Returns:
        The new times, and the place of the row behind each. 29 February may be left out, and other days repeated.
    """
    if times.since != "1970":
        return times, np.arange(len(lines))
    days = (times.seconds // DAY_S).astype(np.int64) if times.days is None else times.days
    calendar_days = _calendar_days(days)
    clock_s = times.seconds - DAY_S * days
    if not times.lacks_year and not _is_typical_year(days, calendar_days, clock_s):
        return times, np.arange(len(lines))

    has_leap_day = _FEBRUARY_29 in calendar_days
    stand_in_year = LEAP_YEAR if has_leap_day else COMMON_YEAR
    year = run.date.year if run.date else stand_in_year
    why = "the file has no year" if times.lacks_year else "the months come from different years, as in a typical year"
    messages.note(f"{why}, so its days were placed in {year}")

    new_days = _days_to_fill(calendar_days, year, run)
    wanted = _calendar_days(new_days)
    if not has_leap_day and {_FEBRUARY_28, _MARCH_1} <= set(calendar_days):
        first_run_day = (run.date - UNIX_EPOCH).days if run.date else new_days[0]
        near_run = np.abs(new_days - first_run_day) <= run.duration_s // DAY_S + 1
        if _FEBRUARY_29 in wanted[near_run]:
            messages.note("the file has no 29 February, so 28 February was repeated")
        wanted[wanted == _FEBRUARY_29] = _FEBRUARY_28
    elif _FEBRUARY_29 not in wanted:
        leap_lines = lines[calendar_days == _FEBRUARY_29]
        messages.note_repair(leap_lines, f"row(s) of 29 February left out, since {year} has none")

    rows_of_day = {day: np.flatnonzero(calendar_days == day) for day in set(wanted)}
    rows = np.concatenate([rows_of_day[day] for day in wanted])
    if not rows.size:
        raise messages.error(f"the file holds only 29 February, and {year} has none")
    days = np.repeat(new_days, [rows_of_day[day].size for day in wanted])
    return replace(times.of_rows(rows), seconds=DAY_S * days + clock_s[rows], days=days), rows


def _days_to_fill(calendar_days: Ints, year: int, run: RunPeriod) -> Ints:
    """Return the days since 1970 that get the file's rows. A whole year repeats, so a run may pass New Year."""
    if calendar_days.min() > 0 or calendar_days.max() < _DECEMBER_31:
        return np.arange(_first_day(year), _first_day(year + 1))
    first = (run.date - UNIX_EPOCH).days - _SPARE_DAYS if run.date else _first_day(year) + int(calendar_days[0])
    return first + np.arange(365 + 2 * _SPARE_DAYS + int(run.duration_s // DAY_S))


def _first_day(year: int) -> int:
    """Return 1 January of a year, in days since 1970."""
    return int(np.datetime64(year - 1970, "Y").astype("datetime64[D]").astype(np.int64))


def _calendar_days(days: Ints) -> Ints:
    """Return the calendar day of each day since 1970."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    months_in_leap_year = np.datetime64(f"{LEAP_YEAR}-01") + months.astype(np.int64) % 12
    return (months_in_leap_year + (dates - months)).astype(np.int64) - _first_day(LEAP_YEAR)


def _is_typical_year(days: Ints, calendar_days: Ints, clock_s: Floats) -> bool:
    """Return whether a month of one year runs on into the next month of another, and no time of year comes twice."""
    dates, first_rows = np.unique(days, return_index=True)
    if np.diff(dates).max(initial=0) < _SHORTEST_MONTH_DAYS:
        return False
    times_of_year = np.unique(DAY_S * calendar_days + clock_s).size
    if times_of_year < np.unique(DAY_S * days + clock_s).size - 1:  # the year may both begin and end at 00:00
        return False
    order = np.argsort(calendar_days[first_rows], kind="stable")
    months = dates[order].astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    steps = np.diff(calendar_days[first_rows][order])
    are_neighbours = steps <= 2  # 29 February may be absent
    year_changes = np.diff(months // 12) != 0
    month_ends = (np.diff(months % 12) == 1) | (steps == 0)
    return bool((are_neighbours & year_changes & month_ends).any())

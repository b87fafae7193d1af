"""Read a time that is spread over columns: year, month, day or day of the year, hour, minute and second."""

import datetime as dt
from calendar import isleap
from dataclasses import replace

import numpy as np

from cosim.tables.cells import DAY_S, ZONES
from cosim.tables.layout.table import Column, Table, words
from cosim.tables.layout.time_parts import CLOCK_PARTS, COMPACT_DATE, Parts
from cosim.tables.messages import Hint
from cosim.tables.rows.body import Body
from cosim.tables.times.clocks import Times
from cosim.tables.times.stamps import across_midnight, read_stamps
from cosim.tables.times.years import COMMON_YEAR, LEAP_YEAR
from grid_models.arrays import Flags, Floats


def read_parts(parts: Parts, numbers: dict[str, Floats], body: Body, table: Table, run_date: dt.date | None) -> Times:
    """The rows' times. `numbers` has the numeric parts."""
    lines, order, messages = body.lines, table.spec.date_order, table.messages
    cells = {name: body.cells[column.index] for name, column in parts.items()}

    def refuse(name: str, wrong: Flags) -> None:
        if wrong.any():
            cause = f"{cells[name][wrong.argmax()]} in column {parts[name]} is no possible {name}"
            raise messages.error(cause, Hint.CORRECT, Hint.STEP_AND_START, line=lines[wrong.argmax()])

    zeros = np.zeros(len(lines))
    hours, minutes, seconds = (numbers.get(name, zeros) for name in CLOCK_PARTS)
    if "hour" in parts and "minute" not in parts and _is_hhmm(parts["hour"], hours):
        messages.note(f"column {parts['hour']} was read as hours and minutes, such as 1230 for 12:30")
        hours, minutes = divmod(hours, 100)
        refuse("hour", minutes >= 60)
    refuse("hour", (hours < 0) | (hours > 24))
    refuse("minute", (minutes < 0) | (minutes >= 60))
    refuse("second", (seconds < 0) | (seconds >= 61))
    clock_s = 3600 * hours + 60 * minutes + seconds
    if parts.keys() <= set(CLOCK_PARTS):
        return Times(across_midnight(clock_s, lines, messages), "midnight")
    if parts.keys() - CLOCK_PARTS == {"day"} and numbers["day"].max() <= 31:  # days of no known month
        return Times(DAY_S * (numbers["day"] - numbers["day"].min()) + clock_s, "midnight")

    any_year = not {"year", "date", "date 1"} & parts.keys()
    years = numbers.get("year", zeros + LEAP_YEAR)
    days_on = zeros  # after the date that is read as text
    if "date" in parts:
        dates = [COMPACT_DATE.sub(r"\1-\2-\3", cell) for cell in cells["date"]] if "date" in numbers else cells["date"]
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
    times = read_stamps(dates, lines, order, label, run_date, messages)
    if times.days is None:
        raise messages.error("this row has no date", Hint.CORRECT, line=lines[0])
    days = times.days + days_on.astype(np.int64)
    if times.stored_zone:  # the offset at midnight does not hold all through a day on which the clock changes
        times = replace(times, offsets=None)
    return replace(
        times, seconds=times.seconds + DAY_S * days_on + clock_s, days=days, any_year=any_year or times.any_year
    )


def _is_hhmm(column: Column, numbers: Floats) -> bool:
    names = set(map(words, column.labels))
    # Up to 99, a column may count a day's half or quarter hours, unless it is named for a clock.
    return "hhmm" in names or bool(numbers.max() >= (25 if names & {"cst", *ZONES} else 100))


def _counts_a_leap_day(days: Floats, run_date: dt.date | None) -> bool:
    """With no year in the file, its last day shows the year's length. Failing that, the run's year holds."""
    last = int(days.max())
    return last == 366 if last >= 365 else run_date is not None and isleap(run_date.year)


def _dashed(*parts: Floats) -> list[str]:
    return ["{:02g}-{:02g}-{:02g}".format(*row) for row in zip(*(part.tolist() for part in parts), strict=True)]

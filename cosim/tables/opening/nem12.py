"""Read an Australian NEM12 meter file as a table with a row for each meter, channel and day.

NEM12 is the interval data part of AEMO's Meter Data File Format. The first cell of each line is its record type:

    100  the file's header, which some retailers leave out
    200  a channel: the connection point (NMI), its suffix such as E1 or B1, the unit and the interval's length
    300  a day of that channel: the date, the energy of each interval, and a quality flag
    400  the quality of some intervals of that day
    500  a note on how the meter was read
    900  the end
"""

import re
from dataclasses import dataclass

from cosim.tables.cells import FileRow, StoredNumber
from cosim.tables.messages import FileMessages, Hint, as_yaml, listed, quote
from cosim.tables.opening.delimited import split_rows
from cosim.tables.spec import FileProfile

#: The market's clock, which has no summer time.
MARKET_TIME_ZONE = "+10:00"

#: A file is recognised by its 100 record, or else by a 200 record that a 300 record follows.
_HEADER_RECORD = re.compile(r'^"?100"? *([,;\t|]) *"?NEM1[23]\b', re.I | re.M)
_CHANNEL_AND_DAY = re.compile(r'^"?200"? *([,;\t|]).*[a-z].*\n"?300"? *\1 *"?\d{8}\b', re.I | re.M)
#: The date of a 300 record, as in 20240314.
_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)")
#: The number of the first or the last interval that a 400 record is about.
_INTERVAL_NUMBER = re.compile("[0-9]{1,4}")
#: The flag that follows a day's values, with the number of its method if it has one.
_QUALITY_FLAG = re.compile(r"[AEFNSV](\d\d)?", re.I)
#: The quality flag of intervals that have no data. Their values are written as 0.
_NULL_FLAG = "N"
#: The lengths of an interval that are accepted [min]. The format itself has 5, 15 and 30.
_INTERVALS_MIN = ("1", "5", "10", "15", "30", "60")
#: The length of a day [min].
_DAY_MIN = 24 * 60
#: The places of the cells in a 200 record, from 0.
_NMI_CELL = 1
_SUFFIX_CELL = 4
_UNIT_CELL = 7
_INTERVAL_CELL = 8
#: The heading of the column that names each row's channel.
_SUFFIX_COLUMN = "Suffix"


@dataclass(frozen=True)
class _MeterChannel:
    """In NEM12, a 200 record opens one channel of one meter."""

    nmi: str
    suffix: str
    unit: str
    interval_min: int


@dataclass(frozen=True)
class _MeterDay:
    """In NEM12, a 300 record has one day's energies of a channel."""

    line: int
    channel: _MeterChannel
    date: str  #: as in 2024-03-14
    energies: list[str]  #: as written, and empty where the quality is null


def recognise(lines: list[str]) -> str | None:
    """Return the delimiter if the first lines are those of a NEM12 or NEM13 file, and otherwise None."""
    top = "\n".join(line.strip() for line in lines[:20] if line.strip(" ,;\t|"))
    match = _HEADER_RECORD.search(top) or _CHANNEL_AND_DAY.search(top)
    return match[1] if match else None


def read_rows(lines: list[str], delimiter: str, spec: FileProfile, messages: FileMessages) -> list[FileRow]:
    """Return a row of column names on line 1, and then each 300 record as a row on its own line.

    Where the intervals differ in length, as after a change of meter, the shorter ones are added up to the longest.

    Args:
        lines: The file's lines.
        delimiter: What `recognise` has found.
        spec: The profile's keys. If the file has several channels, `where` must choose among them.
        messages: Takes the notices, and words the errors.
    """
    days = _read_days(lines, delimiter, messages)
    if not days:
        raise messages.error("this NEM12 file has no 300 record, and so no values")
    suffixes = list(dict.fromkeys(day.channel.suffix for day in days))
    is_chosen = any(key.strip().casefold() == _SUFFIX_COLUMN.casefold() for key in spec.where or ())
    if len(suffixes) > 1 and not is_chosen:
        cause = f"this NEM12 file has the channels {listed(suffixes)} (E is energy taken from the grid, and B fed in)"
        first = min(suffixes, key=lambda suffix: not suffix.upper().startswith("E"))
        raise messages.error(cause, Hint.WHERE.format(as_yaml({**(spec.where or {}), _SUFFIX_COLUMN: first})))

    interval_min = max(day.channel.interval_min for day in days)
    starts = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, _DAY_MIN, interval_min)]
    rows = [FileRow(1, ["NMI", _SUFFIX_COLUMN, "Unit", "Date", *starts])]
    for day in days:
        channel = day.channel
        energies = _added_up(day, interval_min, messages)
        rows.append(FileRow(day.line, [channel.nmi, channel.suffix, channel.unit, day.date, *energies]))
    messages.note(f"read as NEM12: each value is the energy of {interval_min} minutes, and stands at their start")
    shorter = [day.line for day in days if day.channel.interval_min < interval_min]
    messages.note_repair(shorter, f"day(s) of shorter intervals added up to {interval_min} minutes")
    return rows


def _read_days(lines: list[str], delimiter: str, messages: FileMessages) -> list[_MeterDay]:
    """Go through the records, and return the days in the order of the file."""
    days: list[_MeterDay] = []
    titles = []
    channel = None
    for row in split_rows(lines, delimiter, messages):
        if not any(row.cells):
            continue
        record = row.cells[0]
        if record == "100" and "NEM13" in map(str.upper, row.cells):
            raise messages.error("this is a NEM13 file, which has readings for billing and no intervals as NEM12 has")
        if record == "200":
            channel = _read_channel(row, messages)
        elif record == "300" and channel:
            days.append(_read_day(row, channel, messages))
        elif record == "400" and days:
            _blank_null_intervals(row, days[-1], messages)
        elif channel is None and not record.isdecimal():
            titles.append(row.line)
        elif record not in ("100", "500", "900"):
            raise messages.error(f"NEM12 has no record {quote(record)} in this place", Hint.CORRECT, line=row.line)
    messages.note_repair(titles, "title row(s) skipped")
    return days


def _read_channel(row: FileRow, messages: FileMessages) -> _MeterChannel:
    cells = row.cells
    if len(cells) <= _INTERVAL_CELL or cells[_INTERVAL_CELL].lstrip("0") not in _INTERVALS_MIN:
        cause = "the ninth cell of this 200 record is not an interval in minutes, such as 5, 15 or 30"
        raise messages.error(cause, Hint.CORRECT, line=row.line)
    return _MeterChannel(cells[_NMI_CELL], cells[_SUFFIX_CELL], cells[_UNIT_CELL], int(cells[_INTERVAL_CELL]))


def _read_day(row: FileRow, channel: _MeterChannel, messages: FileMessages) -> _MeterDay:
    date = _DATE.fullmatch("".join(row.cells[1:2]))
    if date is None:
        raise messages.error("this 300 record has no date such as 20240314", Hint.CORRECT, line=row.line)
    cells = row.cells[2:]
    expected = _DAY_MIN // channel.interval_min
    count = next((place for place, cell in enumerate(cells) if _QUALITY_FLAG.fullmatch(cell)), None)
    if count is None:  # some retailers leave out the flag
        count = len(cells) if any(cells[expected:]) else min(len(cells), expected)
    if count != expected:
        cause = f"this 300 record has {count} values, and a day of {channel.interval_min} minutes each has {expected}"
        raise messages.error(cause, Hint.CORRECT, line=row.line)
    is_null = "".join(cells[count : count + 1]).upper() == _NULL_FLAG
    return _MeterDay(row.line, channel, "-".join(date.groups()), [""] * count if is_null else cells[:count])


def _blank_null_intervals(row: FileRow, day: _MeterDay, messages: FileMessages) -> None:
    """Apply a 400 record, which holds a first and a last interval, counted from 1, and their quality flag."""
    if "".join(row.cells[3:4]).upper() != _NULL_FLAG:
        return
    first = int(row.cells[1]) if _INTERVAL_NUMBER.fullmatch(row.cells[1]) else 0
    last = int(row.cells[2]) if _INTERVAL_NUMBER.fullmatch(row.cells[2]) else 0
    if not 1 <= first <= last <= len(day.energies):
        raise messages.error("this 400 record names intervals that its day does not have", Hint.CORRECT, line=row.line)
    day.energies[first - 1 : last] = [""] * (last - first + 1)


def _added_up(day: _MeterDay, interval_min: int, messages: FileMessages) -> list[str]:
    """Return the day's energies for intervals of `interval_min`. One that lacks a part is empty."""
    count, remainder = divmod(interval_min, day.channel.interval_min)
    if remainder:
        cause = f"intervals of {day.channel.interval_min} minutes do not add up to the {interval_min} of other days"
        raise messages.error(cause, Hint.CUT, line=day.line)
    if count == 1:
        return day.energies
    groups = [day.energies[start : start + count] for start in range(0, len(day.energies), count)]
    try:
        return [
            StoredNumber(sum(float(cell.replace(",", ".")) for cell in group)) if all(group) else "" for group in groups
        ]
    except ValueError:
        raise messages.error("a value of this 300 record is not a number", Hint.CORRECT, line=day.line) from None

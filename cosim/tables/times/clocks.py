"""Describe the run's period and the rows' times, and put those times in a time zone.

Two kinds of time are kept apart. *Clock time* is what the file's clock shows, which jumps when summer time begins or
ends. An *instant* is the clock time less its UTC offset, and never jumps. Both are in seconds.
"""

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from cosim.tables.cells import DAY_S, HOUR_S, ZONE_OFFSETS_H, ZONE_PATTERN
from cosim.tables.messages import FileMessages, Hint, quote
from grid_models.arrays import Flags, Floats, Ints

#: The day from which dated times are counted.
UNIX_EPOCH = dt.date(1970, 1, 1)
#: Clocks change only on the quarters of an hour, so a zone is asked once for each [s].
_QUARTER_HOUR_S = 900

#: The zone for a heading that names both a standard time and a summer time, such as "CET/CEST".
_SEASONAL_ZONES = {
    ("cet", "cest"): "Europe/Brussels",
    ("mez", "mesz"): "Europe/Berlin",
    ("eet", "eest"): "Europe/Athens",
    ("wet", "west"): "Europe/Lisbon",
    ("gmt", "bst"): "Europe/London",
    ("est", "edt"): "America/New_York",
    ("cst", "cdt"): "America/Chicago",
    ("mst", "mdt"): "America/Denver",
    ("pst", "pdt"): "America/Los_Angeles",
}
#: A fixed offset in a heading. CET, EET and WET do not count, as they often include summer time; nor does "west".
_FIXED_ZONE_IN_HEADING = re.compile(rf"(?<![a-z])(?=[a-z]{{3}})(?!we?st|cet|eet)({ZONE_PATTERN})(?![a-z])", re.I)


@dataclass(frozen=True)
class RunPeriod:
    """The run's period is the stretch of time that a profile must cover."""

    date: dt.date | None  #: the day on which the run starts; None for the first day of the file that covers it
    start_s: float  #: its clock time, after midnight
    utc_offset_s: float | None  #: the offset of that clock, east of UTC; None for the file's own clock
    duration_s: float


@dataclass(frozen=True, eq=False)
class RowTimes:
    """`RowTimes` gives each row's time on the file's own clock, with what the file says of its dates and zone."""

    seconds: Floats  #: the clock time, counted from `since`
    since: Literal["run", "midnight", "1970"]  #: for elapsed times, for clock times alone, and for dated times
    offsets: Floats | None = None  #: the clock's offset east of UTC [s], if it is known
    days: Ints | None = None  #: the dates as written, in days since 1970: 24:00 has the date of the day that it ends
    lacks_year: bool = False  #: whether the file has no year, so that the year of `days` is a stand-in
    remarks: str = ""  #: the zones that stood in brackets after the stamps
    stored_zone: str | None = None  #: the zone that a Parquet file states for the stamps

    @property
    def instants(self) -> Floats:
        """Return the times on a clock that never changes [s]. That is UTC if the offsets are known."""
        return self.seconds if self.offsets is None else self.seconds - self.offsets

    def of_rows(self, rows: Ints) -> "RowTimes":
        """Return the times of the `rows` at these places, which may be repeated."""
        offsets = None if self.offsets is None else self.offsets[rows]
        days = None if self.days is None else self.days[rows]
        return replace(self, seconds=self.seconds[rows], offsets=offsets, days=days)


def as_datetime(seconds: float) -> dt.datetime:
    """Return the date and time that many `seconds` after 1970 began."""
    return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=seconds)


@lru_cache(maxsize=64)
def parse_utc_offset(zone: str) -> float:
    """Return the offset east of UTC [s] for a text that matches `ZONE_PATTERN`, such as +01:00 or MST."""
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if match:
        sign = -1.0 if match[1] == "-" else 1.0
        return sign * (HOUR_S * int(match[2]) + 60 * int(match[3] or 0))
    return float(HOUR_S * ZONE_OFFSETS_H[zone.lower()])


def zone_stated_in_file(heading: str, times: RowTimes) -> str | None:
    """Return the zone that the time's `heading` or type states, unless the `times` have UTC offsets of their own."""
    if times.offsets is not None or times.since == "run":
        return None
    if times.stored_zone:
        return times.stored_zone
    text = f"{heading} {times.remarks}"
    words = set(re.findall("[a-z]+", text.lower()))
    for abbreviations, zone in _SEASONAL_ZONES.items():
        if words.issuperset(abbreviations):
            return zone if times.since == "1970" else None
    match = _FIXED_ZONE_IN_HEADING.search(text)
    return match[1] if match else None


def with_zone(times: RowTimes, name: str, lines: Ints, is_empty: Flags, messages: FileMessages) -> RowTimes:
    """Return the times on the clock of a zone.

    Args:
        times: Those with UTC offsets keep their instant, and those without keep their clock time.
        name: The zone, such as Europe/Berlin or +01:00.
        lines: The line of each row, for messages.
        is_empty: Which rows have no value. Only those may have a clock time that the zone skips.
        messages: Takes the notices, and words the errors.
    """
    zone = _find_zone(name.strip(), messages)
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        offsets = np.full(len(lines), fixed_offset.total_seconds())
    elif times.since != "1970":
        raise messages.error(f"time_zone: {name} needs dates, and the file has none", Hint.OFFSET)
    elif times.offsets is None:
        offsets = _offsets_of_clock_times(times.seconds, zone, lines, is_empty, messages)
    else:
        offsets = _zone_offsets(times.instants, zone, fold=None)
    shift_s = 0 if times.offsets is None else offsets - times.offsets
    return replace(times, seconds=times.seconds + shift_s, offsets=offsets)


def _find_zone(name: str, messages: FileMessages) -> dt.tzinfo:
    """Return the zone of this name. CET, EET and WET are those of the zone database, which have summer time."""
    is_offset = re.fullmatch(ZONE_PATTERN, name, re.I) and abs(parse_utc_offset(name)) < DAY_S
    if is_offset and name.upper() not in ("CET", "EET", "WET"):
        return dt.timezone(dt.timedelta(seconds=parse_utc_offset(name)))
    known = _zone_names().get(name.lower())
    if known:
        return zoneinfo.ZoneInfo(known)
    raise messages.error(f'time_zone: {quote(name)} is not a zone such as Europe/Berlin or an offset such as "+01:00"')


@cache
def _zone_names() -> dict[str, str]:
    """Return the names in the zone database, by their lower case."""
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def _zone_offsets(seconds: Floats, zone: dt.tzinfo, fold: int | None) -> Floats:
    """Return the zone's UTC offset [s] at each time.

    With a `fold` of None, the times are in UTC. With 0 or 1 they are clock times, and one at which the clock changes
    gets the offset from before or after the change, as in `datetime`.
    """
    days, day_of_row = np.unique(seconds // DAY_S, return_inverse=True)
    by_quarter = np.array([_offsets_of_day(day, zone, fold) for day in days.tolist()])
    return by_quarter[day_of_row, (seconds % DAY_S // _QUARTER_HOUR_S).astype(np.int64)]


@lru_cache(maxsize=4096)
def _offsets_of_day(day: float, zone: dt.tzinfo, fold: int | None) -> Floats:
    """Return the zone's UTC offset [s] in each quarter of an hour of a day since 1970."""

    def offset_at(clock_s: int) -> float:
        moment = as_datetime(DAY_S * day + clock_s)
        if fold is None:
            moment = moment.replace(tzinfo=dt.UTC).astimezone(zone)
        else:
            moment = moment.replace(tzinfo=zone, fold=fold)
        return (moment.utcoffset() or dt.timedelta()).total_seconds()

    quarters = range(0, DAY_S, _QUARTER_HOUR_S)
    first = offset_at(0)
    if first == offset_at(quarters[-1]):
        return np.full(len(quarters), first)
    return np.array([offset_at(clock_s) for clock_s in quarters])


def _offsets_of_clock_times(
    seconds: Floats, zone: dt.tzinfo, lines: Ints, is_empty: Flags, messages: FileMessages
) -> Floats:
    """Return the UTC offset [s] of each clock time. In the hour that occurs twice, the order of the rows decides."""
    offsets = _zone_offsets(seconds, zone, fold=0)
    after_change = _zone_offsets(seconds, zone, fold=1)
    skipped = np.flatnonzero((offsets < after_change) & ~is_empty)  # ENTSO-E lists that hour, with no values
    if skipped.size:
        cause = f"{as_datetime(seconds[skipped[0]])} does not exist in {zone}"
        raise messages.error(cause, Hint.OFFSET, line=lines[skipped[0]])

    ambiguous = np.flatnonzero(offsets > after_change)
    is_newest_first = np.sign(np.diff(seconds)).sum() < 0
    if is_newest_first:
        ambiguous = ambiguous[::-1]
    next_years = np.flatnonzero(np.abs(np.diff(seconds[ambiguous])) > 2 * HOUR_S) + 1
    for rows in np.split(ambiguous, next_years):
        steps = np.diff(seconds[rows])
        # The second pass begins where the clock goes back. In hourly data, that is the same time again.
        if steps.size and steps.min() <= 0 and (steps.min() < 0 or rows.size == 2):
            second_pass = rows[steps.argmin() + 1 :]
            offsets[second_pass] = after_change[second_pass]
            if np.ptp(rows) >= rows.size or np.count_nonzero(steps < 0) > 1:
                messages.note_repair(lines[rows], "unsorted stamp(s) in the hour that occurs twice may be an hour off")
        else:
            messages.note_repair(lines[rows], "stamp(s) in the hour that occurs twice read as summer time")
    return offsets

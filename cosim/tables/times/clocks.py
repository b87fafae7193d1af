"""The run's clock and the file's, with its UTC offsets."""

import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from cosim.tables.cells import DAY_S, ZONE, ZONES
from cosim.tables.messages import Hint, Messages, quote
from grid_models.arrays import Flags, Floats, Ints

EPOCH = dt.date(1970, 1, 1)
_QUARTER_S = 900  # clocks change on the quarters of an hour

#: A heading such as "CET/CEST" names a clock that changes.
_SEASONAL = {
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
#: CET, EET and WET alone often include summer time, and "west" is also a word.
_FIXED_IN_LABEL = re.compile(rf"(?<![a-z])(?=[a-z]{{3}})(?!we?st|cet|eet)({ZONE})(?![a-z])", re.I)


@dataclass(frozen=True)
class RunClock:
    """When the scenario runs: on the file's clock if it has no offset, and on the first day that serves if no date."""

    date: dt.date | None
    start_s: float
    utc_offset_s: float | None
    duration_s: float


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row, as the file's clock shows it."""

    seconds: Floats
    since: Literal["run", "midnight", "1970"]
    offsets: Floats | None = None  #: seconds east of UTC, if known
    days: Ints | None = None  #: the dates as written, since 1970: 24:00 has the date of the day that it ends
    any_year: bool = False  #: the file has no year, so that of `days` means nothing
    remarks: str = ""  #: zones that stood in brackets after the stamps
    stored_zone: str | None = None  #: the zone that a Parquet file states for the stamps

    @property
    def instants(self) -> Floats:
        """The seconds on a clock that never changes."""
        return self.seconds if self.offsets is None else self.seconds - self.offsets

    def of_rows(self, rows: Ints) -> "Times":
        """The times of some rows, which may be repeated."""
        offsets = None if self.offsets is None else self.offsets[rows]
        days = None if self.days is None else self.days[rows]
        return replace(self, seconds=self.seconds[rows], offsets=offsets, days=days)


@lru_cache(maxsize=64)
def offset_of(zone: str) -> float:
    """Seconds east of UTC for a text that matches `cells.ZONE`."""
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600.0 * ZONES[zone.lower()]


def zone_in(label: str, times: Times) -> str | None:
    """The zone that the time's heading names, if the stamps have none of their own."""
    if times.offsets is not None or times.since == "run":
        return None
    if times.stored_zone:
        return times.stored_zone
    label = f"{label} {times.remarks}"
    found = set(re.findall("[a-z]+", label.lower()))
    for names, zone in _SEASONAL.items():
        if found.issuperset(names):
            return zone if times.since == "1970" else None
    return match[1] if (match := _FIXED_IN_LABEL.search(label)) else None


def with_zone(times: Times, name: str, lines: Ints, empty: Flags, messages: Messages) -> Times:
    """Put the times on the clock of the zone `name`. Stamps that have an offset keep their instant."""
    zone = _zone(name.strip(), messages)
    if (fixed := zone.utcoffset(None)) is not None:
        offsets = np.full(len(lines), fixed.total_seconds())
    elif times.since != "1970":
        raise messages.error(f"time_zone: {name} needs dates, and the file has none", Hint.OFFSET)
    elif times.offsets is None:
        offsets = _local_offsets(times.seconds, zone, lines, empty, messages)
    else:
        offsets = _offsets(times.instants, zone, fold=None)
    shift = 0 if times.offsets is None else offsets - times.offsets
    return replace(times, seconds=times.seconds + shift, offsets=offsets)


def moment_at(seconds: float) -> dt.datetime:
    """The date and time that many seconds after 1970 began."""
    return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=seconds)


def _zone(name: str, messages: Messages) -> dt.tzinfo:
    if re.fullmatch(ZONE, name, re.I) and abs(offset_of(name)) < DAY_S and name.upper() not in ("CET", "EET", "WET"):
        return dt.timezone(dt.timedelta(seconds=offset_of(name)))
    if known := _zone_names().get(name.lower()):
        return zoneinfo.ZoneInfo(known)
    raise messages.error(f'time_zone: {quote(name)} is not a zone such as Europe/Berlin or an offset such as "+01:00"')


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def _offsets(seconds: Floats, zone: dt.tzinfo, fold: int | None) -> Floats:
    """The offsets at times of the wall clock, in its first or second `fold`, or with None at times in UTC."""
    days, index = np.unique(seconds // DAY_S, return_inverse=True)
    by_quarter = np.array([_offsets_of_day(day, zone, fold) for day in days.tolist()])
    return by_quarter[index, (seconds % DAY_S // _QUARTER_S).astype(np.int64)]


@lru_cache(maxsize=4096)
def _offsets_of_day(day: float, zone: dt.tzinfo, fold: int | None) -> Floats:
    """In each quarter of an hour."""

    def offset_at(clock_s: int) -> float:
        moment = moment_at(DAY_S * day + clock_s)
        if fold is None:
            moment = moment.replace(tzinfo=dt.UTC).astimezone(zone)
        else:
            moment = moment.replace(tzinfo=zone, fold=fold)
        return (moment.utcoffset() or dt.timedelta()).total_seconds()

    quarters = range(0, DAY_S, _QUARTER_S)
    if (first := offset_at(0)) == offset_at(quarters[-1]):
        return np.full(len(quarters), first)
    return np.array([offset_at(clock_s) for clock_s in quarters])


def _local_offsets(seconds: Floats, zone: dt.tzinfo, lines: Ints, empty: Flags, messages: Messages) -> Floats:
    """Offsets of wall-clock times. In the hour that occurs twice, the order of the rows decides."""
    before, after = (_offsets(seconds, zone, fold) for fold in (0, 1))
    if (skipped := np.flatnonzero((before < after) & ~empty)).size:  # ENTSO-E lists that hour, with no values
        cause = f"{moment_at(seconds[skipped[0]])} does not exist in {zone}"
        raise messages.error(cause, Hint.OFFSET, line=lines[skipped[0]])
    twice = np.flatnonzero(before > after)
    if np.sign(np.diff(seconds)).sum() < 0:  # newest first
        twice = twice[::-1]
    for rows in np.split(twice, np.flatnonzero(np.abs(np.diff(seconds[twice])) > 7200) + 1):
        steps = np.diff(seconds[rows])
        if steps.size and steps.min() <= 0 and (steps.min() < 0 or rows.size == 2):
            second_pass = rows[steps.argmin() + 1 :]
            before[second_pass] = after[second_pass]
            if np.ptp(rows) >= rows.size or np.count_nonzero(steps < 0) > 1:
                messages.repaired(lines[rows], "unsorted stamp(s) in the hour that occurs twice may be an hour off")
        else:
            messages.repaired(lines[rows], "stamp(s) in the hour that occurs twice read as summer time")
    return before

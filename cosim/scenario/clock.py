"""Convert between a run's seconds, its ticks, and dates and times of day.

A run counts seconds from its start. `Calendar` maps them to local dates for messages and results.
"""

import contextlib
import datetime as dt
import math
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

#: The form of `time.start`: an optional date, a time of day, and an optional UTC offset.
_START = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ]+)?(\d\d?):(\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[-+]\d\d(?::?\d\d)?)?", re.I)

#: The lengths of an hour and a day [s].
_HOUR_S = 3600
_DAY_S = 86_400


@dataclass(frozen=True)
class Start:
    """A start is the parsed value of `time.start`: a time of day, with an optional date and UTC offset."""

    date: dt.date | None
    seconds: float  #: after midnight
    utc_offset_s: float | None

    @classmethod
    def parse(cls, text: str) -> "Start":
        """Read `12:30`, `12:30:15` or `2013-09-08 09:15:00+02:00`."""
        match = _START.fullmatch(text.strip())
        try:
            if match is None:
                raise ValueError
            date = dt.date.fromisoformat(match[1]) if match[1] else None
            time = dt.time.fromisoformat(f"{match[2]:0>2}:{match[3]}{(match[4] or '').upper()}")
        except ValueError:
            raise ValueError(f'"{text}" is not a time such as "12:00:00" or "2013-09-08 09:15:00"') from None
        offset = time.utcoffset()
        seconds = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
        return cls(date, seconds, None if offset is None else offset.total_seconds())


@lru_cache
def named_zone(name: str) -> zoneinfo.ZoneInfo:
    """Return the time zone with a name such as Europe/Berlin, in any letter case."""
    for known in zoneinfo.available_timezones():
        if known.lower() == name.strip().lower():
            return zoneinfo.ZoneInfo(known)
    raise ValueError(f'"{name}" is not a time zone such as Europe/Berlin')


@dataclass(frozen=True)
class Calendar:
    """A calendar gives the date and time of each second of a run, through any daylight saving change."""

    start: dt.datetime | None = None  #: None for a run with no date

    @classmethod
    def of(cls, start: str, time_zone: str | None = None) -> "Calendar":
        """Return the calendar for `time.start` and `time.time_zone`.

        An hour that occurs twice is taken as the first of the two, unless the start has a UTC offset.
        """
        parsed = Start.parse(start)
        if parsed.date is None:
            return cls()
        wall = dt.datetime.combine(parsed.date, dt.time()) + dt.timedelta(seconds=parsed.seconds)
        zone = named_zone(time_zone) if time_zone else None
        if parsed.utc_offset_s is not None:
            fixed = wall.replace(tzinfo=dt.timezone(dt.timedelta(seconds=parsed.utc_offset_s)))
            return cls(fixed.astimezone(zone) if zone else fixed)
        calendar = cls(wall.replace(tzinfo=zone))
        if calendar.at(0).replace(tzinfo=None) != wall:
            raise ValueError(f"{wall} does not exist in {zone}, where the clocks go forward in that hour")
        return calendar

    def at(self, time_s: float) -> dt.datetime:
        """Return the date and time at `time_s` seconds into a run that has a date."""
        assert self.start is not None
        elapsed = dt.timedelta(seconds=float(time_s))
        zone = self.start.tzinfo
        return (self.start.astimezone(dt.UTC) + elapsed).astimezone(zone) if zone else self.start + elapsed

    def stamp(self, time_s: float | None) -> str | None:
        """Return a time in the run [s] in ISO 8601, with the UTC offset if known, or None if the run has no date."""
        return None if self.start is None or time_s is None else self.at(time_s).isoformat()

    def moment(self, time_s: float) -> str:
        """Return a time in the run [s] as text for people to read."""
        return moment(time_s, self.stamp(time_s))


def calendar_of(scenario: Mapping[str, Any]) -> Calendar:
    """Return the calendar of a run from its scenario's keys, allowing for `replay`."""
    calendar = _calendar_from_start(scenario)
    replay = scenario.get("replay")
    if calendar.start is None or not replay:
        return calendar
    return Calendar(calendar.at(replay.get("from_s", 0) - replay.get("lead_in_s", 0)))


def _calendar_from_start(scenario: Mapping[str, Any]) -> Calendar:
    """Return the calendar from `time.start`. With no zone or offset, it takes the profiles' zone if they agree."""
    start = str(scenario["time"]["start"])
    zone = scenario["time"].get("time_zone")
    of_files = {profile.get("time_zone") for profile in scenario.get("profiles", {}).values()} - {None}
    if zone is None and len(of_files) == 1 and Start.parse(start).utc_offset_s is None:
        with contextlib.suppress(ValueError):  # a fixed offset, which moves no date
            return Calendar.of(start, of_files.pop())
    return Calendar.of(start, zone)


def moment(time_s: float, stamp: str | None) -> str:
    """Return a time as `2016-05-04 19:45`, given its `Calendar.stamp`, or as `12.5 s` in a run with no date."""
    if stamp is None:
        return f"{time_s:.10g} s"
    at = dt.datetime.fromisoformat(stamp)
    wall = at.replace(tzinfo=None)
    if at.microsecond:
        return wall.isoformat(" ").rstrip("0")
    return wall.isoformat(" ", "seconds" if at.second else "minutes")


def duration(length_s: float) -> str:
    """Return a length of time [s] as text: in seconds below an hour, in hours below two days, and then in days."""
    if length_s < _HOUR_S:
        return f"{length_s:.10g} s"
    if length_s < 2 * _DAY_S:
        return f"{length_s / _HOUR_S:.4g} h"
    return f"{length_s / _DAY_S:.5g} days" if length_s >= 100 * _DAY_S else f"{length_s / _DAY_S:.4g} days"


def first_tick_at(time_s: float, step_s: float) -> int:
    """Return the first tick at or after `time_s`, with steps of `step_s` [s]. Round-off does not move it."""
    return math.ceil(min(time_s / step_s, 1e18) * (1 - 1e-12))

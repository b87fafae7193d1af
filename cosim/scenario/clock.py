"""Times of day, and seconds as ticks."""

import datetime as dt
import math
import re
from dataclasses import dataclass

_START = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ]+)?(\d\d?):(\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[-+]\d\d(?::?\d\d)?)?", re.I)


@dataclass(frozen=True)
class Start:
    """When a run begins."""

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


def first_tick_at(time_s: float, step_s: float) -> int:
    """The first tick that is not before a time. Round-off in the division does not move it."""
    return math.ceil(min(time_s / step_s, 1e18) * (1 - 1e-12))

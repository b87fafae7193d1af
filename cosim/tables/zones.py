"""The UTC offsets of a file's clock."""

import datetime as dt
import re
import zoneinfo

import numpy as np

from cosim.tables.cells import ZONE
from cosim.tables.report import Floats, Ints, Report, quote
from cosim.tables.stamps import Times, offset_of

_EPOCH = dt.datetime(1970, 1, 1)


def with_zone(times: Times, name: str, lines: Ints, report: Report) -> Times:
    """Put the times on the clock of the zone `name`. Stamps that have an offset keep their instant."""
    zone = _zone(name.strip(), report)
    fixed = zone.utcoffset(None)
    if fixed is not None:
        offsets = np.full(len(lines), fixed.total_seconds())
    elif times.since != "1970":
        raise report.error(f'time_zone: {name} needs dates, and the file has none; give an offset such as "+01:00"')
    elif times.offsets is None:
        offsets = _local_offsets(times.seconds, zone, lines, report)
    else:
        quarters, index = np.unique((times.seconds - times.offsets) // 900, return_inverse=True)
        instants = [_moment(900 * quarter).replace(tzinfo=dt.UTC).astimezone(zone) for quarter in quarters]
        offsets = np.array([_offset(instant) for instant in instants])[index]
    shift = 0 if times.offsets is None else offsets - times.offsets
    return Times(times.seconds + shift, times.since, offsets)


def _zone(name: str, report: Report) -> dt.tzinfo:
    if re.fullmatch(ZONE, name, re.I) and abs(offset_of(name)) < 86_400 and name.upper() not in ("CET", "EET", "WET"):
        return dt.timezone(dt.timedelta(seconds=offset_of(name)))
    for known in zoneinfo.available_timezones():
        if known.lower() == name.lower():
            return zoneinfo.ZoneInfo(known)
    raise report.error(f'time_zone: {quote(name)} is not a zone such as Europe/Berlin or an offset such as "+01:00"')


def _moment(seconds: float) -> dt.datetime:
    return _EPOCH + dt.timedelta(seconds=seconds)


def _offset(moment: dt.datetime) -> float:
    return (moment.utcoffset() or dt.timedelta()).total_seconds()


def _local_offsets(seconds: Floats, zone: dt.tzinfo, lines: Ints, report: Report) -> Floats:
    """Offsets of wall-clock times. In the hour that occurs twice, the order of the rows decides."""
    quarters, index = np.unique(seconds // 900, return_inverse=True)  # clocks change on a quarter of an hour
    before, after = (
        np.array([_offset(_moment(900 * quarter).replace(tzinfo=zone, fold=fold)) for quarter in quarters])[index]
        for fold in (0, 1)
    )
    if (skipped := np.flatnonzero(before < after)).size:
        cause = f"{_moment(seconds[skipped[0]])} does not exist in {zone}"
        raise report.error(f"{cause}; if the file ignores summer time, set time_zone to its offset", lines[skipped[0]])
    twice = np.flatnonzero(before > after)
    if np.sign(np.diff(seconds)).sum() < 0:  # newest first
        twice = twice[::-1]
    for rows in np.split(twice, np.flatnonzero(np.abs(np.diff(seconds[twice])) > 7200) + 1):
        steps = np.diff(seconds[rows])
        if steps.size and steps.min() <= 0 and (steps.min() < 0 or rows.size == 2):
            second_pass = rows[steps.argmin() + 1 :]
            before[second_pass] = after[second_pass]
        else:
            report.repaired(lines[rows], "stamp(s) in the hour that occurs twice read as summer time")
    return before

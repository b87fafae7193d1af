"""The time of each row, from whichever columns and keys give it."""

import re

import numpy as np

from cosim.tables.cells import ZONE, match_stamp
from cosim.tables.counts import read_counts
from cosim.tables.layout import Column, Table
from cosim.tables.numbers import read_numbers
from cosim.tables.report import Ints, Report, quote
from cosim.tables.spec import FileProfile
from cosim.tables.stamps import Times, offset_of, read_stamps
from cosim.tables.zones import with_zone

_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?")
_LIMIT_S = 3e10  # about a thousand years either side of 1970


def read_times(
    columns: list[Column], cells: list[list[str]], lines: Ints, table: Table, spec: FileProfile, report: Report
) -> Times:
    """The rows' times, with `start` and `time_zone` applied."""
    label = " ".join(label for column in columns for label in column.labels)
    if spec.step_s:
        times = Times(np.arange(len(lines), dtype=np.float64) * spec.step_s, "run")
    elif (stamps := _as_stamps(columns, cells, spec)) is not None:
        if spec.time_unit:
            raise report.error(f"time_unit: column {columns[0]} holds time stamps, which need no unit")
        times = read_stamps(stamps, lines, spec.date_order, label, report)
    else:
        numbers = read_numbers(cells[0], lines, columns[0], table, spec, report)
        if np.isnan(numbers).any():
            raise report.error(f"this row has no time in column {columns[0]}", lines[np.isnan(numbers).argmax()])
        times = read_counts(numbers, columns[0], int(lines[0]), spec, report)
    if spec.start is not None:
        times = _from_start(times, spec.start, spec, report)
    if (absurd := np.flatnonzero(~(np.abs(times.seconds) < _LIMIT_S))).size:
        raise report.error("this row's time is centuries away; check it, time_unit and step_s", lines[absurd[0]])
    named_zone = re.search(rf"(?<![a-z])(?=[a-z]{{3}})(?!we?st|cet|eet)({ZONE})(?![a-z])", label, re.I)
    if named_zone and times.offsets is None and times.since != "run" and not spec.time_zone:
        times = Times(times.seconds, times.since, np.full(len(lines), offset_of(named_zone[1])))
    if spec.time_zone and times.since == "run":
        raise report.error("time_zone: the file has no clock time; set start as well, or remove time_zone")
    return with_zone(times, spec.time_zone, lines, report) if spec.time_zone else times


def _as_stamps(columns: list[Column], cells: list[list[str]], spec: FileProfile) -> list[str] | None:
    """One text for each row, or None if the time is a plain number."""
    if len(columns) >= 3 and all(column.kind == "number" for column in columns):
        parts = ([cell.removesuffix(".0") for cell in row] for row in zip(*cells, strict=True))
        return ["{}-{}-{} {}:{}:{}".format(*row, "0", "0", "0") for row in parts]
    if len(columns) > 1:
        first = match_stamp(cells[0][0])
        if first and not first[1] and (second := match_stamp(cells[1][0])) and second[1]:
            cells = [cells[1], cells[0], *cells[2:]]
        return [" ".join(row).strip() for row in zip(*cells, strict=True)]
    if columns[0].kind != "number":
        return cells[0]
    if spec.time_unit or not all(map(_COMPACT.fullmatch, cells[0])):
        return None
    return ["{}-{}-{} {}:{}:{}".format(*match.groups("00")) for match in map(_COMPACT.fullmatch, cells[0]) if match]


def _from_start(times: Times, start: str, spec: FileProfile, report: Report) -> Times:
    if times.since != "run":
        raise report.error("start: the file has its own clock time; choose the part to use with time.start instead")
    try:
        origin = read_stamps([start.strip()], np.ones(1, np.int64), spec.date_order, "", Report(""))
    except ValueError:
        raise report.error(f'start: {quote(start)} is not a time such as "00:00" or "2013-09-08 09:15:00"') from None
    offsets = None if origin.offsets is None else np.full(len(times.seconds), origin.offsets[0])
    return Times(times.seconds + origin.seconds[0], origin.since, offsets)

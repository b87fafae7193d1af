"""Bring every layout to one form: a time and a line for each reading, and its value in each series.

A table with a row for each day is unfolded here, so that each of its intervals is a reading. This is also where the
times are put in their year and their zone, and where markers of missing values become NaN.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from cosim.tables.cells import DAY_S
from cosim.tables.layout.interval_columns import IntervalColumns
from cosim.tables.layout.roles import ColumnRoles
from cosim.tables.layout.table import TableLayout
from cosim.tables.messages import FileMessages, Hint
from cosim.tables.opening import formats
from cosim.tables.rows.chunks import read_chunks
from cosim.tables.rows.data_rows import DataRows, read_data_rows, refuse_mixed_series
from cosim.tables.rows.numbers import read_numbers, without_markers
from cosim.tables.times.clocks import RowTimes, RunPeriod, with_zone, zone_stated_in_file
from cosim.tables.times.row_times import joined_heading, read_times
from cosim.tables.times.typical_years import place_in_year
from grid_models.arrays import Ints, Matrix


class TimedReadings(NamedTuple):
    """The readings of one or more series are paired with their times, still in the order of the file."""

    times: RowTimes
    lines: Ints  #: the line of each reading
    values: Matrix  #: a row for each series and a column for each time, in the file's unit; NaN where one is missing


def read_readings(table: TableLayout, roles: ColumnRoles, run: RunPeriod) -> TimedReadings:
    """Read a `table` in which each column of values is a series, or in which each row is a day of one series.

    Args:
        table: The file's layout.
        roles: The columns to read.
        run: The run's period, which gives a typical year its year.
    """
    if table.bulk and table.bulk.parquet_reader:
        rows, values = _read_all_chunks(table, roles, table.bulk.parquet_reader.row_count)
        times = read_times(roles.time, rows, table, run)
    else:
        rows = read_data_rows(table, roles)
        times = read_times(roles.time, rows, table, run)
        values = np.array([read_numbers(rows.cells[each.index], rows.lines, each, table) for each in roles.values])
    value_of_row = np.nansum(values, axis=0) if roles.intervals else without_markers(values[0], table.spec)
    refuse_mixed_series(rows, times.instants, value_of_row, table)
    return place_in_time(TimedReadings(times, rows.lines, values), table, roles, run, table.messages)


def place_in_time(
    rows: TimedReadings, table: TableLayout, roles: ColumnRoles, run: RunPeriod, messages: FileMessages
) -> TimedReadings:
    """Unfold any days, put the readings in their year and their zone, and make NaN of markers.

    Args:
        rows: The rows as the file has them. Their values are changed in place, which saves a copy of a large table.
        table: The file's layout.
        roles: The columns that were read.
        run: The run's period, which gives a typical year its year.
        messages: Takes the notices, and words the errors.
    """
    spec = table.spec
    zone = table.time_zone or spec.time_zone or zone_stated_in_file(joined_heading(roles.time), rows.times)
    if roles.intervals:
        days = rows._replace(values=without_markers(rows.values, spec))
        rows = _unfold_days(days, roles.intervals, zone, messages)
    else:
        for series in rows.values:
            series[:] = without_markers(series, spec)
    times, kept = place_in_year(rows.times, run, rows.lines, messages)
    lines = rows.lines[kept]
    values = rows.values[:, kept]
    if zone:
        is_empty = np.asarray(np.isnan(values).all(axis=0))
        times = with_zone(times, zone, lines, is_empty, messages)
        if table.time_zone and spec.time_zone:  # from the format's own clock to that of the scenario
            times = with_zone(times, spec.time_zone, lines, is_empty, messages)
    return TimedReadings(times, lines, values)


def _read_all_chunks(table: TableLayout, roles: ColumnRoles, row_count: int) -> tuple[DataRows, Matrix]:
    """Return the text and the values of all the selected rows of a Parquet file, which has `row_count` in all."""
    too_many_rows = table.messages.error(f"the file has over {formats.MAX_LINES:,} rows", Hint.CUT)
    if row_count > formats.MAX_LINES and not roles.where:
        raise too_many_rows
    parts: list[DataRows] = []
    values = []
    selected_count = 0
    for chunk in read_chunks(table, roles):
        selected_count += len(chunk.lines)
        if selected_count > formats.MAX_LINES:
            raise too_many_rows
        parts.append(chunk.as_data_rows())
        values.append(chunk.values)
    lines = np.concatenate([part.lines for part in parts])
    cells = {index: list(chain.from_iterable(part.cells[index] for part in parts)) for index in parts[0].cells}
    return DataRows(lines, cells, parts[0].identifiers), np.hstack(values)


def _unfold_days(
    days: TimedReadings, intervals: IntervalColumns, zone: str | None, messages: FileMessages
) -> TimedReadings:
    """Return one series with a reading for each interval, from `days` whose values have a row for each interval."""
    dates = days.times
    lines = days.lines
    if dates.since != "1970" or (dates.seconds % DAY_S).any():
        cause = "the columns are times of the day, so each row needs a date with no clock time"
        raise messages.error(cause, Hint.TIME_COLUMN, line=lines[(dates.seconds % DAY_S).argmax()])
    # These three have a row for each day, and a column for each interval.
    values = days.values.T
    seconds = dates.seconds[:, None] + intervals.seconds
    width = len(intervals.columns)
    kept = np.broadcast_to(np.arange(width) < intervals.usual_count, values.shape).copy()

    if intervals.step_s and zone:
        counted_lines = []
        for day, offset_s, length_s in _clock_change_days(dates, lines, zone, messages):
            filled = np.flatnonzero(~np.isnan(values[day])).max(initial=0) + 1
            # With just the values of 23 or 25 hours, the numbers count on from midnight and ignore the clock's jump.
            if filled == length_s // intervals.step_s:
                elapsed = RowTimes(seconds[day], "1970", np.full(width, offset_s))
                seconds[day] = with_zone(elapsed, zone, lines[[day] * width], ~kept[day], messages).seconds
                kept[day] = np.arange(width) < filled
                counted_lines.append(lines[day])
        repair = "day(s) on which the clock changes read as intervals that count from midnight"
        messages.note_repair(counted_lines, repair)

    has_surplus = (~kept & ~np.isnan(values)).any(axis=1)
    if has_surplus.any():
        cause = f"this day has a value after its {intervals.usual_count} usual ones"
        raise messages.error(cause, Hint.CORRECT if zone else Hint.TIME_ZONE, line=lines[has_surplus.argmax()])
    day_of_reading = np.nonzero(kept)[0]
    times = replace(dates.of_rows(day_of_reading), seconds=seconds[kept])
    if zone:  # the zone gives each interval its own offset later
        times = replace(times, offsets=None)
    return TimedReadings(times, lines[day_of_reading], values[kept][None])


def _clock_change_days(
    dates: RowTimes, lines: Ints, zone: str, messages: FileMessages
) -> Iterator[tuple[int, float, float]]:
    """Yield each day on which the clock changes: its place, its UTC offset at midnight [s] and its length [s]."""

    def offsets_at(midnights_s: np.ndarray) -> np.ndarray:
        may_be_skipped = np.ones(len(lines), dtype=bool)  # some zones change their clock at midnight
        unheard = FileMessages(messages.name)
        return np.asarray(with_zone(RowTimes(midnights_s, "1970"), zone, lines, may_be_skipped, unheard).offsets)

    at_start = offsets_at(dates.seconds)
    at_end = offsets_at(dates.seconds + DAY_S)
    for day in np.flatnonzero(at_start != at_end).tolist():
        yield day, at_start[day], DAY_S + at_start[day] - at_end[day]

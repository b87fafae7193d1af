"""The one form into which every layout is brought: a time and a line for each row, and its numbers."""

from itertools import chain

import numpy as np

from cosim.tables.layout.choice import Choice
from cosim.tables.layout.table import Table
from cosim.tables.messages import Hint, Messages
from cosim.tables.opening import formats
from cosim.tables.rows.body import Body, read_body, refuse_mixed_series
from cosim.tables.rows.chunks import read_chunks
from cosim.tables.rows.numbers import read_numbers, without_markers
from cosim.tables.times.clocks import RunClock, Times, with_zone, zone_in
from cosim.tables.times.days import unfold
from cosim.tables.times.row_times import heading, read_times
from cosim.tables.times.years import place_in_year
from grid_models.arrays import Ints


def read_values(table: Table, choice: Choice, run: RunClock) -> tuple[Times, Ints, np.ndarray]:
    """The time and the line of each row, and a row of numbers for each series, NaN where one is missing."""
    if table.bulk and table.bulk.parquet_reader:
        body, values = _all_chunks(table, choice, table.bulk.parquet_reader.row_count)
        times = read_times(choice.time, body, table, run)
    else:
        body = read_body(table, choice)
        times = read_times(choice.time, body, table, run)
        values = np.array([read_numbers(body.cells[c.index], body.lines, c, table) for c in choice.values])
    telling = np.nansum(values, axis=0) if choice.slots else without_markers(values[0], table.spec)
    refuse_mixed_series(body, times.instants, telling, table)
    return on_clock(times, body.lines, values, choice, run, table, table.messages)


def on_clock(
    times: Times, lines: Ints, values: np.ndarray, choice: Choice, run: RunClock, table: Table, messages: Messages
) -> tuple[Times, Ints, np.ndarray]:
    """Give each value of a day its own row, and put the rows in their year and zone. `values` is changed."""
    spec = table.spec
    zone = table.time_zone or spec.time_zone or zone_in(heading(choice.time), times)
    if choice.slots:
        times, lines, values = unfold(choice.slots, times, lines, without_markers(values, spec), zone, messages)
    else:
        for series in values:
            series[:] = without_markers(series, spec)
    times, rows = place_in_year(times, run, lines, messages)
    lines, values = lines[rows], values[:, rows]
    if zone:
        times = with_zone(times, zone, lines, np.isnan(values).all(axis=0), messages)
    if table.time_zone and spec.time_zone:
        times = with_zone(times, spec.time_zone, lines, np.isnan(values).all(axis=0), messages)
    return times, lines, values


def _all_chunks(table: Table, choice: Choice, row_count: int) -> tuple[Body, np.ndarray]:
    """All the chunks as one."""
    too_many = table.messages.error(f"the file has over {formats.MAX_LINES:,} rows", Hint.CUT)
    if row_count > formats.MAX_LINES and not choice.where:
        raise too_many
    bodies, values, count = list[Body](), [], 0
    for chunk in read_chunks(table, choice):
        if (count := count + len(chunk.lines)) > formats.MAX_LINES:
            raise too_many
        bodies.append(chunk.body())
        values.append(chunk.values)
    cells = {index: list(chain.from_iterable(body.cells[index] for body in bodies)) for index in bodies[0].cells}
    return Body(np.concatenate([body.lines for body in bodies]), cells, bodies[0].tags), np.hstack(values)

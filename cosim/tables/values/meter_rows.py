"""Part a table with a row for each meter and time, or for each meter and day, by its meters.

Such a table may have tens of millions of rows. So each distinct time stamp is read only once, for all the meters, and
nothing but numbers is kept of a row.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.tables.layout.meter_columns import UNIT_HEADING, has_heading
from cosim.tables.layout.roles import ColumnRoles
from cosim.tables.layout.table import TableColumn, TableLayout
from cosim.tables.rows.chunks import RowChunk, clean_cell, read_chunks
from cosim.tables.rows.data_rows import DataRows, refuse_mixed_series
from cosim.tables.times.clocks import RunPeriod
from cosim.tables.times.row_times import read_times
from cosim.tables.values.readings import TimedReadings
from grid_models.arrays import Ints


@dataclass(frozen=True, eq=False)
class MeterRows:
    """In a long table, these are the rows that belong to one meter."""

    names: tuple[str, ...]  #: its cell in each of the columns that name the meter
    rows: TimedReadings  #: as the file has them, before `place_in_time`
    units: list[str]  #: what a column of units says, in any of the table's rows


def read_meter_rows(table: TableLayout, roles: ColumnRoles, run: RunPeriod) -> Iterator[MeterRows]:
    """Yield the rows of each meter, in the order in which the meters first come.

    Args:
        table: The file's layout.
        roles: The columns to read, with those that name the meter.
        run: The run's period, whose date may settle the order of day and month.
    """
    stamps = _RowNumbering(roles.time)
    meters = _RowNumbering(roles.meters)
    record_type = np.dtype([("stamp", np.int32), ("line", np.int32), ("values", float, (len(roles.values),))])
    records_of_meter: dict[int, list[np.ndarray]] = defaultdict(list)
    unit_indices = [column.index for column in table.columns if has_heading(column, UNIT_HEADING)]
    units: dict[str, None] = {}
    first_chunk = None
    for chunk in read_chunks(table, roles):
        meter_of_row = meters.number_rows(chunk)
        records = np.empty(len(chunk.lines), record_type)
        records["stamp"] = stamps.number_rows(chunk)
        records["line"] = chunk.lines
        records["values"] = chunk.values.T
        for meter, rows in pd.Series(meter_of_row).groupby(meter_of_row).indices.items():
            records_of_meter[meter].append(records[rows])
        for index in chunk.cells.columns.intersection(unit_indices):
            units |= dict.fromkeys(map(clean_cell, chunk.cells[index].unique()))
        first_chunk = first_chunk or (chunk, meter_of_row, records["stamp"])

    assert first_chunk is not None  # a table with no rows has been refused
    if roles.time:
        times = read_times(roles.time, stamps.distinct_rows(), table, run)
        _refuse_mixed_channels(*first_chunk, table)
    else:  # step_s counts each meter's own rows
        most_rows = max(sum(map(len, pieces)) for pieces in records_of_meter.values())
        times = read_times([], DataRows(np.full(most_rows, table.first_line), {}, []), table, run)
    for names, meter in meters.numbers.items():
        records = np.concatenate(records_of_meter.pop(meter))
        own_times = times.of_rows(records["stamp"] if roles.time else np.arange(len(records)))
        yield MeterRows(names, TimedReadings(own_times, records["line"].copy(), records["values"].T), list(units))


class _RowNumbering:
    """Each distinct row of some columns gets a number from 0, in the order in which they first come in any chunk."""

    def __init__(self, columns: list[TableColumn]) -> None:
        self._indices = [column.index for column in columns]
        #: The number of each distinct row, by its cleaned cells.
        self.numbers: dict[tuple[str, ...], int] = {}
        self._numbers_as_written: dict[tuple[str, ...], int] = {}
        self._first_lines: list[int] = []

    def number_rows(self, chunk: RowChunk) -> Ints:
        """Return the number of each row of a chunk."""
        groups = np.zeros(len(chunk.lines), dtype=np.int64)
        if not self._indices:
            return groups
        for index in self._indices:
            column = chunk.cells[index].cat
            groups = pd.factorize(groups * len(column.categories) + column.codes.to_numpy())[0]
        first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
        written = zip(*(chunk.cells[index].iloc[first_rows].tolist() for index in self._indices), strict=True)
        return np.array(list(map(self._number, written, chunk.lines[first_rows].tolist())))[groups]

    def distinct_rows(self) -> DataRows:
        """Return the distinct rows in the order of their numbers, each with the line on which it first came."""
        columns = map(list, zip(*self.numbers, strict=True))
        return DataRows(np.array(self._first_lines), dict(zip(self._indices, columns, strict=True)), [])

    def _number(self, written: tuple[str, ...], line: int) -> int:
        if written not in self._numbers_as_written:
            cells = tuple(map(clean_cell, written))
            if cells not in self.numbers:
                self.numbers[cells] = len(self.numbers)
                self._first_lines.append(line)
            self._numbers_as_written[written] = self.numbers[cells]
        return self._numbers_as_written[written]


def _refuse_mixed_channels(chunk: RowChunk, meters: Ints, stamps: Ints, table: TableLayout) -> None:
    """Refuse the table if the meter with the most repeated times has several channels, such as import and export.

    `meters` and `stamps` have the number of each row's meter and time stamp.
    """
    is_repeated = pd.Series(meters * (int(stamps.max()) + 1) + stamps).duplicated().to_numpy()
    if is_repeated.any():
        rows = np.flatnonzero(meters == np.bincount(meters[is_repeated]).argmax())
        totals = np.nansum(chunk.values[:, rows], axis=0)
        refuse_mixed_series(chunk.as_data_rows(rows), stamps[rows].astype(float), totals, table)

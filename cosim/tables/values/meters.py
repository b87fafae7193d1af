"""Find the meters in a table, and the bus, load or unit that each belongs to.

A table is either *wide*, with a column for each meter, or *long*, with rows for each meter and a column that names it.
`powers.read_powers` takes the readings from here, and need not know which form they had.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cosim.tables.cells import matching_cells
from cosim.tables.layout.interval_columns import IntervalColumns, find_interval_columns
from cosim.tables.layout.meter_columns import find_meter_columns, find_value_column
from cosim.tables.layout.roles import (
    ColumnRoles,
    assign_roles,
    columns_named,
    find_column,
    find_row_filters,
    is_pandas_index,
    numbers_the_rows,
    unique_name,
)
from cosim.tables.layout.table import TableColumn, TableLayout
from cosim.tables.layout.units import unit_in, without_unit
from cosim.tables.messages import FileMessages, Hint, as_yaml, listed, quote
from cosim.tables.spec import TableProfile
from cosim.tables.times.clocks import RowTimes, RunPeriod
from cosim.tables.values.meter_rows import MeterRows, read_meter_rows
from cosim.tables.values.readings import place_in_time, read_readings
from grid_models.arrays import Floats, Ints


class MeterOwner(NamedTuple):
    """A meter's owner is the bus, load or unit whose power it measures."""

    kind: Literal["bus", "load", "unit"]
    name: int | str

    def __str__(self) -> str:
        return f"bus {self.name}" if self.kind == "bus" else f'{self.kind} "{self.name}"'


class MeterReadings(NamedTuple):
    """One meter's readings are given in the file's order and unit, whether the table was wide or long."""

    owner: MeterOwner
    column: str  #: its column or its name, as messages write it
    labels: list[str]  #: its headings, and any other cells that may state its unit
    times: RowTimes
    lines: Ints
    values: Floats  #: in the file's unit, with NaN where one is missing
    messages: FileMessages  #: the notices about this meter alone


@dataclass(frozen=True)
class MeterFinder:
    """The finder picks out each meter's readings, from its column in a wide table or its rows in a long one."""

    table: TableLayout
    spec: TableProfile
    run: RunPeriod
    owner_of: Callable[[str], MeterOwner | None]  #: gives the owner that a heading or a cell names, if any
    stated: dict[str, MeterOwner]  #: the key `columns`; if it is not empty, only these meters are read
    reactive: bool  #: whether Q is wanted, and not P

    def read(self) -> Iterator[MeterReadings]:
        """Return the readings of each meter.

        The table is wide if its headings name meters, unless they could also number the intervals of a day.
        """
        table = self.table
        spec = self.spec
        messages = table.messages
        intervals = find_interval_columns(table)
        if self.stated:
            headings_name_meters = any(columns_named(table, name) for name in self.stated)
        else:
            headings_name_meters = any(self._owner_in_heading(each) for each in table.columns if each.kind != "word")
        if spec.meter_column or intervals or not headings_name_meters:
            free = self._free_columns(intervals)
            meters = find_meter_columns(table, free, self._is_known, spec)
            if meters and (spec.meter_column or intervals or not self._stated_are_positions(meters[0])):
                return self._read_long(meters, [column for column in free if column not in meters], intervals)

        if spec.column is not None and not self.reactive:
            cause = 'a table with a column for each meter takes "columns", not "column"'
            raise messages.error(cause, Hint.REMOVE.format("column"), Hint.METER_COLUMN)
        if intervals and not self.stated and any(column.kind == "stamp" for column in table.columns):
            if not spec.ignore and not all(map(self._owner_in_heading, intervals.columns)):
                cause = "each row is a day and no column names its meter, as in a profile of type: file"
                raise messages.error(cause, Hint.METER_COLUMN)
            messages.note("the numbered columns were read as buses, not as times of the day", Hint.METER_COLUMN)
        return self._read_wide()

    def _free_columns(self, intervals: IntervalColumns | None) -> list[TableColumn]:
        """Return the columns to which neither the scenario nor their heading gives a use."""
        taken = [find_column(self.table, name, "time_column") for name in self.spec.time_column]
        taken += [column for name in self.spec.ignore for column in columns_named(self.table, str(name))]
        taken += intervals.columns if intervals else []
        indices = {column.index for column in taken}
        return [column for column in self.table.columns if column.index not in indices]

    def _stated_are_positions(self, meter_column: TableColumn) -> bool:
        """Return whether the numbers under `columns` count columns from the left, and are not those of meters."""
        positions = {str(column.index + 1) for column in self.table.columns}
        fixed_by_where = [column for column, cells in find_row_filters(self.table) if len(cells) == 1]
        are_meters = meter_column not in fixed_by_where and any(map(self._is_known, meter_column.sample))
        return bool(self.stated) and positions.issuperset(self.stated) and not are_meters

    def _is_known(self, cell: str) -> bool:
        """Return whether a cell names a meter that is to be read."""
        return bool(matching_cells(self.stated, cell) if self.stated else self.owner_of(cell))

    def _owner_in_heading(self, column: TableColumn) -> MeterOwner | None:
        names = [name for label in column.labels for name in (label, without_unit(label))]
        return next(filter(None, map(self.owner_of, names)), None)

    def _read_wide(self) -> Iterator[MeterReadings]:
        table = self.table
        ignored = [self._ignored_column(name) for name in self.spec.ignore]
        if self.stated:
            owned = [(find_column(table, name, "columns"), owner) for name, owner in self.stated.items()]
        else:
            owned = self._owners_by_heading(ignored)
        roles = assign_roles(table, [column for column, _ in owned])

        used = {column.index for column in (*roles.used, *ignored)}
        unowned = [column for column in table.columns if column.kind == "number" and column.index not in used]
        if not self.stated and unowned and (numbers_the_rows(unowned[0], table) or is_pandas_index(unowned[0], table)):
            table.messages.note(f"column {unowned.pop(0)} was left out, since it numbers the rows")
        self._report_unowned([unique_name(column, table) for column in unowned], "column")

        readings = read_readings(table, roles, self.run)
        for (column, owner), values in zip(owned, readings.values, strict=True):
            labels = [label for label in column.labels if not self._is_only_a_name(label, column)]
            messages = FileMessages(table.messages.name)
            yield MeterReadings(owner, str(column), labels, readings.times, readings.lines, values, messages)

    def _is_only_a_name(self, label: str, column: TableColumn) -> bool:
        """Return whether what looks like a unit in the label is part of a name, as for a meter W or a load shop_wh."""
        if self.stated:
            return label == column.labels[0] and len(label) == 1
        return without_unit(label) != label and self.owner_of(label) is not None

    def _ignored_column(self, name: int | str) -> TableColumn:
        """Return the column that `ignore` names. A number is first a name, unless the column in its place has none."""
        table = self.table
        spec = self.spec
        if isinstance(name, int) and 1 <= name <= len(table.columns):
            column = table.columns[name - 1]
            is_time = name in spec.time_column or (name == 1 and spec.time_unit and not spec.step_s)
            if column.kind == "number" and not column.labels and not is_time:
                return find_column(table, name, "ignore")
        return find_column(table, str(name), "ignore")

    def _owners_by_heading(self, ignored: list[TableColumn]) -> list[tuple[TableColumn, MeterOwner]]:
        """Return each column whose heading names an owner, with that owner. No two may name the same."""
        table = self.table
        column_of: dict[MeterOwner, TableColumn] = {}
        for column in table.columns:
            owner = None if column in ignored else self._owner_in_heading(column)
            if owner is None:
                continue
            if owner in column_of:
                cause = f"columns {column_of[owner]} and {column} both stand for {as_yaml(owner.name)}"
                raise table.messages.error(cause, Hint.COLUMNS)
            column_of[owner] = column
        if not column_of:
            found = f"the columns are {listed(table.columns)}" if table.header else "no header was found"
            cause = f'no column is headed by a bus, as in "17" or "bus 17", or by the name of a load or unit ({found})'
            raise table.messages.error(cause, Hint.COLUMNS, Hint.HEADER, Hint.METER_COLUMN)
        return [(column, owner) for owner, column in column_of.items()]

    def _read_long(
        self, meter_columns: list[TableColumn], free: list[TableColumn], intervals: IntervalColumns | None
    ) -> Iterator[MeterReadings]:
        table = self.table
        spec = self.spec
        messages = table.messages
        values = [] if intervals else find_value_column(table, free, self.reactive, spec)
        roles = assign_roles(table, values, meter_columns, intervals)
        if not spec.meter_column:
            messages.note(f"the rows of each meter in column {listed(meter_columns)} were read as a column of its own")
        others = [column for column in free if column.kind == "number" and column not in roles.used]
        if others and not (intervals or spec.column or self.reactive):
            messages.note(f"the values are from column {roles.values[0]}, and column {listed(others)} was left out")

        ignored = [str(name) for name in spec.ignore]
        unowned: list[int | str] = []
        not_yet_found = dict(self.stated)
        name_of: dict[MeterOwner, str] = {}
        for meter in read_meter_rows(table, roles, self.run):
            name = meter.names[0]
            if matching_cells(ignored, name):
                continue
            if self.stated:
                key = min(matching_cells(self.stated, name), default=None)
                if key is None:
                    unowned.append(name)
                    continue
                owner = self.stated[key]
                not_yet_found.pop(key, None)
            else:
                named = self.owner_of(name)
                if not named:
                    unowned.append(name)
                    continue
                owner = named
                if name_of.setdefault(owner, name) != name:
                    cause = f"meters {quote(name_of[owner])} and {quote(name)} both stand for {as_yaml(owner.name)}"
                    raise messages.error(cause, Hint.COLUMNS, line=meter.rows.lines[0])
            yield self._long_readings(meter, owner, roles)

        if not_yet_found:
            names = listed([as_yaml(name) for name in not_yet_found])
            raise messages.error(f"columns: no row has {names} in column {meter_columns[0]}", Hint.METER_COLUMN)
        self._report_unowned(list(dict.fromkeys(unowned)), "meter")

    def _long_readings(self, meter: MeterRows, owner: MeterOwner, roles: ColumnRoles) -> MeterReadings:
        """Return the readings of one meter of a long table."""
        messages = FileMessages(self.table.messages.name)
        readings = place_in_time(meter.rows, self.table, roles, self.run, messages)
        # What `where` selects may state the unit too, as a channel "kWh in" does. A single letter does not.
        selected = [cell for column, cells in roles.where if column not in roles.meters for cell in cells]
        labels = [*roles.values[0].labels, *meter.units, *(cell for cell in selected if len(cell) > 1)]
        names_kvar = any(unit and unit.is_reactive for unit in map(unit_in, labels))
        if self.reactive and roles.intervals and self.spec.kvar_path == self.spec.path and not names_kvar:
            raise messages.error("kvar_path: the rows that are read from this file hold P, and not Q")
        name = quote(" ".join(meter.names))
        return MeterReadings(owner, name, labels, readings.times, readings.lines, readings.values[0], messages)

    def _report_unowned(self, unowned: list[int | str], kind: Literal["column", "meter"]) -> None:
        """Refuse columns or meters that have no owner. If `columns` lists those to read, a notice is enough."""
        if not unowned:
            return
        names = listed([as_yaml(name) for name in unowned])
        if not self.stated:
            ignore = Hint.IGNORE.format(as_yaml([*self.spec.ignore, *unowned]))
            raise self.table.messages.error(f"no bus or unit has the name of {kind} {names}", Hint.COLUMNS, ignore)
        self.table.messages.note(f'{kind} {names} was left out, since "columns" does not name it')

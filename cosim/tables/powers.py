"""From a table of meters, with a column or with rows for each, to the powers that a run needs."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.tables.cells import same_cells
from cosim.tables.layout.choice import choose_columns, find_column, find_where, is_counter, is_index, key_of, named
from cosim.tables.layout.meter_columns import find_meter_columns, find_values
from cosim.tables.layout.slots import Slots, find_slots
from cosim.tables.layout.table import Column, Table, find_layout
from cosim.tables.layout.units import (
    PowerUnit,
    check_unit,
    energy_to_power,
    first_unit,
    names_power,
    unit_in,
    without_unit,
)
from cosim.tables.messages import Hint, Messages, as_yaml, listed, quote
from cosim.tables.opening.formats import open_file
from cosim.tables.spec import TableProfile
from cosim.tables.times.clocks import RunClock, Times
from cosim.tables.values.meter_rows import read_meters
from cosim.tables.values.readings import on_clock, read_values
from cosim.tables.values.registers import (
    RegisterEvidence,
    classify_readings,
    note_register,
    note_suspected_register,
    to_interval_energies,
)
from cosim.tables.values.samples import Samples, order_samples
from cosim.tables.values.window import complete_days, find_window
from grid_models.arrays import Floats, Ints

_MOST_NOTICES = 10  # about single columns, of which there may be thousands
#: A step in the run below this share of the file's usual step shows that a quicker meter was installed.
_QUICKER_STEP_SHARE = 0.7


class Owner(NamedTuple):
    """Whose power a column holds."""

    kind: Literal["bus", "load", "unit"]
    name: int | str

    def __str__(self) -> str:
        return f"bus {self.name}" if self.kind == "bus" else f'{self.kind} "{self.name}"'


@dataclass(frozen=True, eq=False)
class Metered:
    """One column's samples, which cover the run."""

    owner: Owner
    column: str  #: as a message names it
    time_s: Floats  #: from the run's start
    power: Floats  #: [kW or kvar]
    lines: NDArray[np.int32]


class _Readings(NamedTuple):
    """A column, or one meter's rows."""

    owner: Owner
    column: str
    labels: list[str]  #: all that may state its unit
    times: Times
    lines: Ints
    values: Floats
    messages: Messages  #: for it alone


@np.errstate(over="ignore", invalid="ignore")  # absurd numbers are refused by size
def read_powers(
    spec: TableProfile,
    path: Path,
    run: RunClock,
    owner_of: Callable[[str], Owner | None],
    stated: dict[str, Owner],
    reactive: bool = False,
) -> tuple[list[Metered], list[str]]:
    """The meters, and the notices. `owner_of` says whom a name stands for, unless the scenario has `stated` it."""
    messages = Messages(path.name)
    table = find_layout(open_file(path, spec, messages), spec, messages)
    collector = _PowerCollector(spec, run, messages)
    # A series that leaves it open, such as an empty house's constant reading, is read as most others in its unit are.
    undecided: list[tuple[int, _Readings, RegisterEvidence]] = []
    register_majority = Counter[PowerUnit | None]()
    for place, meter in enumerate(_MeterFinder(table, spec, run, owner_of, stated, reactive).read()):
        with _naming_column(meter):
            samples = order_samples(meter.times, meter.values, meter.lines, meter.messages)
        evidence = classify_readings(samples, meter.labels, table.spec.cumulative)
        if evidence in (RegisterEvidence.POSSIBLE, RegisterEvidence.SUSPECTED) and not names_power(meter.labels):
            undecided.append((place, meter, evidence))
        else:
            register_majority[first_unit(meter.labels)] += 1 if evidence is RegisterEvidence.REGISTER else -1
            collector.add(place, meter, samples, evidence)
    for place, meter, evidence in undecided:
        samples = order_samples(meter.times, meter.values, meter.lines, meter.messages)
        follows_registers = register_majority[first_unit(meter.labels)] > 0
        collector.add(place, meter, samples, RegisterEvidence.REGISTER if follows_registers else evidence)
    return collector.finish()


@contextmanager
def _naming_column(meter: _Readings) -> Iterator[None]:
    """Add the meter's column to any error that is raised."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (in column {meter.column})") from None


class _PowerCollector:
    """Turns each meter's samples into its power during the run, and gathers the notices of all meters."""

    def __init__(self, spec: TableProfile, run: RunClock, messages: Messages) -> None:
        self._spec = spec
        self._run = run
        self._messages = messages
        self._powers: dict[int, Metered] = {}
        self._last_time_s = np.empty(0)
        self._columns_of_notice: dict[str, list[str]] = {}
        self._columns_of_evidence: dict[RegisterEvidence, list[str]] = {evidence: [] for evidence in RegisterEvidence}

    def add(self, place: int, meter: _Readings, samples: Samples, evidence: RegisterEvidence) -> None:
        """Cut the run out of a meter's samples, and scale it to kW or kvar. `place` is its position in the result."""
        is_register = evidence is RegisterEvidence.REGISTER
        with _naming_column(meter):
            if is_register:
                samples = to_interval_energies(samples, meter.messages)
            samples = complete_days(samples, meter.times, self._run, meter.messages)
            time_s, kept = find_window(samples, meter.times, self._run, self._spec, meter.messages)

        scale = self._spec.scale
        if is_register and abs(scale) == 1:
            scale *= energy_to_power(meter.labels, samples.step_s)
        else:
            step_in_run_s = float(np.median(np.diff(time_s)))
            is_quicker = not is_register and step_in_run_s < _QUICKER_STEP_SHARE * samples.step_s
            check_unit(
                meter.column, meter.labels, step_in_run_s if is_quicker else samples.step_s, scale, self._messages
            )

        if not np.array_equal(time_s, self._last_time_s):  # meters with the same times share one array
            self._last_time_s = time_s.copy()
        power = samples.values[kept] * scale
        lines = samples.lines[kept].astype(np.int32)
        self._powers[place] = Metered(meter.owner, meter.column, self._last_time_s, power, lines)
        self._columns_of_evidence[evidence].append(meter.column)
        for notice in meter.messages.notices:
            self._columns_of_notice.setdefault(notice, []).append(meter.column)

    def finish(self) -> tuple[list[Metered], list[str]]:
        """Return the powers in the order of the file, and each notice once."""
        messages = self._messages
        if registers := self._columns_of_evidence[RegisterEvidence.REGISTER]:
            scaled = "scale multiplies its rise in one usual step"
            if abs(self._spec.scale) == 1:
                scaled = "the power is its rise per hour, taken as kWh or kvarh unless it names a unit"
            note_register(listed(registers), scaled, messages)
        if suspected := self._columns_of_evidence[RegisterEvidence.SUSPECTED]:
            note_suspected_register(listed(suspected), messages)
        powers = [self._powers[place] for place in sorted(self._powers)]
        return powers, messages.notices + _each_once(self._columns_of_notice, len(powers), messages)


@dataclass(frozen=True)
class _MeterFinder:
    """Finds the meters in a table of either form, and whose each is."""

    table: Table
    spec: TableProfile
    run: RunClock
    owner_of: Callable[[str], Owner | None]
    stated: dict[str, Owner]
    reactive: bool

    def read(self) -> Iterator[_Readings]:
        """Headings that name the meters settle it, unless they also count a day's intervals."""
        table, spec, messages = self.table, self.spec, self.table.messages
        slots = find_slots(table)
        if self.stated:
            in_headings = any(named(table, key) for key in self.stated)
        else:
            in_headings = any(self._heads(column) for column in table.columns if column.kind != "word")
        if spec.meter_column or slots or not in_headings:
            free = self._free_columns(slots)
            meters = find_meter_columns(table, free, self._is_known, spec)
            if meters and (spec.meter_column or slots or not self._are_places(meters[0])):
                return self._in_rows(meters, [column for column in free if column not in meters], slots)
        if spec.column is not None and not self.reactive:
            cause = 'a table with a column for each meter takes "columns", not "column"'
            raise messages.error(cause, Hint.REMOVE.format("column"), Hint.METER_COLUMN)
        if slots and not self.stated and any(column.kind == "stamp" for column in table.columns):
            if not spec.ignore and not all(map(self._heads, slots.columns)):
                cause = "each row is a day and no column names its meter, as in a profile of type: file"
                raise messages.error(cause, Hint.METER_COLUMN)
            messages.note("the numbered columns were read as buses, not as times of the day", Hint.METER_COLUMN)
        return self._in_columns()

    def _free_columns(self, slots: Slots | None) -> list[Column]:
        """Those to which neither the scenario nor their heading gives a use."""
        table, spec = self.table, self.spec
        taken = [find_column(table, key, "time_column") for key in spec.time_column]
        taken += [column for key in spec.ignore for column in named(table, str(key))]
        taken += slots.columns if slots else []
        indices = {column.index for column in taken}
        return [column for column in table.columns if column.index not in indices]

    def _are_places(self, meters: Column) -> bool:
        """Whether the keys of `columns` count columns from the left, and are not the numbers of these meters."""
        places = {str(column.index + 1) for column in self.table.columns}
        selected = [column for column, cells in find_where(self.table) if len(cells) == 1]
        are_meters = meters not in selected and any(map(self._is_known, meters.sample))
        return bool(self.stated) and places.issuperset(self.stated) and not are_meters

    def _is_known(self, cell: str) -> bool:
        return bool(same_cells(self.stated, cell) if self.stated else self.owner_of(cell))

    def _heads(self, column: Column) -> Owner | None:
        names = [name for label in column.labels for name in (label, without_unit(label))]
        return next(filter(None, map(self.owner_of, names)), None)

    def _in_columns(self) -> Iterator[_Readings]:
        table, spec, messages = self.table, self.spec, self.table.messages
        ignored = [self._ignored(key) for key in spec.ignore]
        if self.stated:
            owned = [(find_column(table, key, "columns"), owner) for key, owner in self.stated.items()]
        else:
            owned = self._by_heading(ignored)
        choice = choose_columns(table, [column for column, _ in owned])
        used = {column.index for column in (*choice.used, *ignored)}
        strays = [column for column in table.columns if column.kind == "number" and column.index not in used]
        if not self.stated and strays and (is_counter(strays[0], table) or is_index(strays[0], table)):
            messages.note(f"column {strays.pop(0)} was left out, since it numbers the rows")
        self._leave_out([key_of(column, table) for column in strays], "column")

        times, lines, values = read_values(table, choice, self.run)
        for (column, owner), own_values in zip(owned, values, strict=True):
            labels = [label for label in column.labels if not self._is_name(label, column)]
            yield _Readings(owner, str(column), labels, times, lines, own_values, Messages(messages.name))

    def _is_name(self, label: str, column: Column) -> bool:
        """Whether all of it is a name and no part a unit, as for a meter W or a load shop_wh."""
        if self.stated:
            return label == column.labels[0] and len(label) == 1
        return without_unit(label) != label and self.owner_of(label) is not None

    def _ignored(self, key: int | str) -> Column:
        """A number is a name first, unless the column in that place has no other way to be named."""
        table, spec = self.table, self.spec
        if isinstance(key, int) and 1 <= key <= len(table.columns):
            column = table.columns[key - 1]
            is_time = key in spec.time_column or (key == 1 and spec.time_unit and not spec.step_s)
            if column.kind == "number" and not column.labels and not is_time:
                return find_column(table, key, "ignore")
        return find_column(table, str(key), "ignore")

    def _by_heading(self, ignored: list[Column]) -> list[tuple[Column, Owner]]:
        table, columns = self.table, dict[Owner, Column]()
        for column in table.columns:
            if column in ignored or (owner := self._heads(column)) is None:
                continue
            if owner in columns:
                cause = f"columns {columns[owner]} and {column} both stand for {as_yaml(owner.name)}"
                raise self.table.messages.error(cause, Hint.COLUMNS)
            columns[owner] = column
        if not columns:
            found = f"the columns are {listed(table.columns)}" if table.header else "no header was found"
            cause = f'no column is headed by a bus, as in "17" or "bus 17", or by the name of a load or unit ({found})'
            raise self.table.messages.error(cause, Hint.COLUMNS, Hint.HEADER, Hint.METER_COLUMN)
        return [(column, owner) for owner, column in columns.items()]

    def _in_rows(self, meters: list[Column], free: list[Column], slots: Slots | None) -> Iterator[_Readings]:
        table, spec, messages = self.table, self.spec, self.table.messages
        values = [] if slots else find_values(table, free, self.reactive, spec)
        choice = choose_columns(table, values, meters, slots)
        if not spec.meter_column:
            messages.note(f"the rows of each meter in column {listed(meters)} were read as a column of its own")
        others = [column for column in free if column.kind == "number" and column not in choice.used]
        if others and not (slots or spec.column or self.reactive):
            messages.note(f"the values are from column {choice.values[0]}, and column {listed(others)} was left out")
        selected = [cell for column, cells in choice.where if column not in meters for cell in cells if len(cell) > 1]
        ignored = [str(key) for key in spec.ignore]
        strays, absent, names_of = list[int | str](), dict(self.stated), dict[Owner, str]()
        for meter in read_meters(table, choice, self.run):
            name = meter.names[0]
            if same_cells(ignored, name):
                continue
            keys = sorted(same_cells(self.stated, name))
            owner = self.stated[keys[0]] if keys else None if self.stated else self.owner_of(name)
            if owner is None:
                strays.append(name)
                continue
            if keys:
                absent.pop(keys[0], None)
            elif names_of.setdefault(owner, name) != name:
                cause = f"meters {quote(names_of[owner])} and {quote(name)} both stand for {as_yaml(owner.name)}"
                raise messages.error(cause, Hint.COLUMNS, line=meter.lines[0])
            own = Messages(messages.name)
            times, lines, own_values = on_clock(meter.times, meter.lines, meter.values, choice, self.run, table, own)
            labels = [*choice.values[0].labels, *meter.units, *selected]
            names_kvar = any(unit and unit.is_reactive for unit in map(unit_in, labels))
            if self.reactive and slots and spec.kvar_path == spec.path and not names_kvar:
                raise messages.error("kvar_path: the rows that are read from this file hold P, and not Q")
            yield _Readings(owner, quote(" ".join(meter.names)), labels, times, lines, own_values[0], own)
        if absent:
            names = listed([as_yaml(name) for name in absent])
            raise messages.error(f"columns: no row has {names} in column {meters[0]}", Hint.METER_COLUMN)
        self._leave_out(list(dict.fromkeys(strays)), "meter")

    def _leave_out(self, strays: list[int | str], kind: str) -> None:
        """Columns or meters that are nobody's."""
        names = listed([as_yaml(key) for key in strays])
        if strays and not self.stated:
            ignore = Hint.IGNORE.format(as_yaml([*self.spec.ignore, *strays]))
            raise self.table.messages.error(f"no bus or unit goes by the name of {kind} {names}", Hint.COLUMNS, ignore)
        if strays:
            self.table.messages.note(f'{kind} {names} was left out, since "columns" does not name it')


def _each_once(repairs: dict[str, list[str]], count: int, messages: Messages) -> list[str]:
    """Each notice once, with its columns unless it holds for all."""
    notices = [
        text if len(names) == count else f"{text} (in column {listed(names)})" for text, names in repairs.items()
    ]
    if (more := len(notices) - _MOST_NOTICES) > 0:
        notices[_MOST_NOTICES:] = [f"{messages.name}: {more} more notices like these, about single columns"]
    return notices

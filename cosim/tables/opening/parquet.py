"""Read Parquet files, which need the extra `parquet`.

Parquet states the type of each column, so nothing about its values is guessed. Columns of values come as floats. The
cells of other columns keep their number or their time beside their text, which serves for the layout and for messages.
In messages, the column names count as line 1, and the first row as line 2.
"""

import base64
import datetime as dt
import math
import re
import zoneinfo
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.tables.cells import DAY_S, FileRow, StoredNumber, StoredTime
from cosim.tables.messages import FileMessages, Hint, quote
from grid_models.arrays import Floats

#: The bytes with which every Parquet file begins.
SIGNATURE = b"PAR1"

#: The instant from which Parquet's time stamps count.
_UNIX_EPOCH = dt.datetime(1970, 1, 1)
#: The counts in a second, for each unit of a time stamp.
_TICKS_PER_S = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
#: The rows that are read at a time to see whether a column holds only dates. The first batch usually settles it.
_SCAN_ROWS = 50_000
#: No number, time or name takes more room than this [bytes].
_MAX_CELL_BYTES = 1000


class ParquetReader:
    """The reader gives a Parquet file's first rows, or all of them in chunks. Opening reads only the metadata.

    Args:
        path: The file.
        max_rows: A file with more rows is refused.
        max_bytes: A file is refused if a column of outsized cells unpacks to more than this.
        messages: Takes the notices, and words the errors.
    """

    def __init__(self, path: Path, max_rows: int, max_bytes: int, messages: FileMessages) -> None:
        self._path = path
        self._messages = messages
        with self._open() as file:
            self._names: list[str] = file.schema_arrow.names
            self.row_count: int = file.metadata.num_rows
            if len(set(self._names)) < len(self._names):
                raise messages.error("several columns have the same name", Hint.SAVE_AS)
            if self.row_count > max_rows:
                raise messages.error(f"the file has {self.row_count:,} rows, and the limit is {max_rows:,}", Hint.CUT)
            if _outsized_bytes(file.metadata) > max_bytes:
                raise messages.error(f"the file's longest cells unpack to over {max_bytes / 1e6:g} MB", Hint.CUT)
            self._zones = _find_time_zones(file, messages)
        self._holds_dates: dict[str, bool] = {}
        self._known_times: dict[str, dict[int, str]] = {}

    def first_rows(self, count: int) -> list[FileRow]:
        """Return the column names and up to `count` rows, from which the layout is found."""
        for batch in self._batches(count, self._names):
            columns = [self._as_cells(name, batch[name]).tolist() for name in self._names]
            rows = [[name.strip() for name in self._names], *map(list, zip(*columns, strict=True))]
            return [FileRow(line, cells) for line, cells in enumerate(rows, 1)]
        raise self._messages.error("the table has no rows of data")

    def frames(self, texts: Collection[int], numbers: Collection[int], count: int) -> Iterator[pd.DataFrame]:
        """Yield some columns, `count` rows at a time, under their indices.

        Args:
            texts: The indices of the columns that are wanted as cells.
            numbers: The indices of those that are wanted as floats. One that the file holds as text comes as cells.
            count: The number of rows in each frame.
        """
        names = {index: self._names[index] for index in sorted({*texts, *numbers})}
        for batch in self._batches(count, list(names.values())):
            columns: dict[int, Any] = {}
            for index, name in names.items():
                column = batch[name]
                as_floats = index in numbers and _is_number(column)
                columns[index] = _as_floats(column) if as_floats else self._as_cells(name, column)
            yield pd.DataFrame(columns)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            import pyarrow.parquet
        except ImportError:
            raise self._messages.error('a Parquet file needs the extra "parquet"', Hint.INSTALL) from None
        try:
            # In nanoseconds, INT96 stamps after the year 2262 would overflow.
            with pyarrow.parquet.ParquetFile(self._path, pre_buffer=False, coerce_int96_timestamp_unit="us") as file:
                yield file
        except (pyarrow.ArrowException, OSError) as error:
            raise self._messages.error("this is a damaged or encrypted Parquet file", Hint.SAVE_AS) from error

    def _batches(self, count: int, names: list[str]) -> Iterator[Any]:
        with self._open() as file:
            yield from file.iter_batches(count, columns=names, use_threads=False)

    def _as_cells(self, name: str, column: Any) -> pd.Categorical:
        """Make a cell of each distinct value. A null is an empty cell, and so is a list or another nested value."""
        import pyarrow

        if pyarrow.types.is_duration(column.type) or pyarrow.types.is_float16(column.type):
            column = pyarrow.array(_as_floats(column))
        try:
            encoded = column.dictionary_encode()
        except pyarrow.ArrowNotImplementedError:
            return pd.Categorical([""] * len(column))
        values = encoded.dictionary
        if pyarrow.types.is_timestamp(values.type):
            cells = self._time_cells(name, values)
        elif pyarrow.types.is_floating(values.type):
            cells = list(map(_cell, values.to_numpy(zero_copy_only=False)))  # NumPy keeps a float32's own digits
        elif pyarrow.types.is_date(values.type):
            cells = np.datetime_as_string(values.to_numpy(zero_copy_only=False), "D").tolist()
        elif pyarrow.types.is_time(values.type):
            cells = list(map(_cell, values.cast(pyarrow.time64("us"), safe=False).to_pylist()))
        else:
            cells = list(map(_cell, values.to_pylist()))
        distinct = list(dict.fromkeys([*cells, ""]))
        code_of = {cell: code for code, cell in enumerate(distinct)}
        codes = np.array([code_of[cell] for cell in (*cells, "")])
        rows = encoded.indices.cast("int32").fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes[rows], pd.Index(distinct, dtype=object))

    def _time_cells(self, name: str, stamps: Any) -> list[str]:
        """Make a cell of each of a column's distinct time stamps."""
        if name not in self._holds_dates:
            self._holds_dates[name] = self._is_always_midnight(name)
        known = self._known_times.setdefault(name, {})  # each meter repeats the same times
        ticks = stamps.cast("int64").to_pylist()
        for tick in ticks:
            if tick not in known:
                moment = self._moment(name, tick, stamps.type.unit)
                known[tick] = StoredTime.of(moment, self._holds_dates[name]) if moment else ""
        return [known[tick] for tick in ticks]

    def _is_always_midnight(self, name: str) -> bool:
        """Return whether a column of time stamps holds only dates, for which pandas has no other type."""
        for batch in self._batches(_SCAN_ROWS, [name]):
            stamps = batch[name].dictionary_encode().dictionary
            moments = (self._moment(name, tick, stamps.type.unit) for tick in stamps.cast("int64").to_pylist())
            if any(moment and moment.time() != dt.time() for moment in moments):
                return False
        return True

    def _moment(self, name: str, tick: int | None, unit: str) -> dt.datetime | None:
        """Return a stamp of the column `name` on that column's clock, or None if the calendar has no such date.

        Python's zoneinfo gives the UTC offset, since Arrow's own rules know no summer time after 2037.
        """
        if tick is None:
            return None
        zone = self._zones.get(name)
        try:
            moment = _UNIX_EPOCH + dt.timedelta(microseconds=tick * 10**6 // _TICKS_PER_S[unit])
            return moment.replace(tzinfo=dt.UTC).astimezone(zone) if zone else moment
        except OverflowError:
            return None


def _outsized_bytes(metadata: Any) -> int:
    """Return the unpacked size of those parts of the file whose cells are too long to be a table's [bytes]."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = ((group.column(index), group.num_rows) for group in groups for index in range(group.num_columns))
    sizes = ((part.total_uncompressed_size, rows) for part, rows in parts)
    return sum(size for size, rows in sizes if size > _MAX_CELL_BYTES * rows)


def _find_time_zones(file: Any, messages: FileMessages) -> dict[str, dt.tzinfo]:
    """Return the zone of each column of time stamps that has one. Such a column stores instants in UTC.

    The old type INT96 cannot state a zone, so the schemas that pandas and Arrow leave in the metadata are asked too.
    """
    import pyarrow

    stored = (file.metadata.metadata or {}).get(b"ARROW:schema")
    written = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored))) if stored else file.schema_arrow
    in_arrow = {field.name: getattr(field.type, "tz", None) for field in written}
    in_pandas = _zones_in_pandas_metadata(file.schema_arrow)
    int96 = {column.path for column in file.schema if column.physical_type == "INT96"}
    zones = {}
    for field in file.schema_arrow:
        if not pyarrow.types.is_timestamp(field.type):
            continue
        zone = (stored and in_arrow.get(field.name)) or in_pandas.get(field.name) or field.type.tz
        if not zone and field.name in int96 and not stored and field.name not in in_pandas:
            messages.note(f"the INT96 stamps in column {quote(field.name)} were read as UTC, as Spark writes them")
            zone = "UTC"
        if zone:
            zones[field.name] = _time_zone(zone, field.name, messages)
    return zones


def _zones_in_pandas_metadata(schema: Any) -> dict[str, str | None]:
    """Return the zone, or None, of each column that pandas has described. Damaged metadata describes none."""
    try:
        columns = schema.pandas_metadata["columns"]
        return {each.get("field_name", each["name"]): (each["metadata"] or {}).get("timezone") for each in columns}
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}


def _time_zone(name: str, column: str, messages: FileMessages) -> dt.tzinfo:
    """Return the zone for a name such as Europe/Berlin, or for an offset such as +01:00."""
    match = re.fullmatch(r"(?:UTC)?([-+])(\d\d):?(\d\d)", name)
    if match:
        offset_s = int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3]))
        if abs(offset_s) < DAY_S:
            return dt.timezone(dt.timedelta(seconds=offset_s))
    try:
        return dt.UTC if name.upper() in ("UTC", "Z") else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise messages.error(f"column {quote(column)} is in the unknown zone {quote(name)}", Hint.SAVE_AS) from None


def _is_number(column: Any) -> bool:
    from pyarrow import types

    return any(test(column.type) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_duration))


def _as_floats(column: Any) -> Floats:
    """Return a numeric column with NaN for its nulls. A duration becomes seconds."""
    import pyarrow

    if pyarrow.types.is_duration(column.type):
        return column.to_pandas().dt.total_seconds().to_numpy()
    return column.cast(pyarrow.float64(), safe=False).to_numpy(zero_copy_only=False)


def _cell(value: Any) -> str:
    """Make a cell of one value. A whole number keeps all its digits, since it may be a meter's number."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float | np.floating | Decimal):
        if not math.isfinite(value):
            return ""
        return StoredNumber(int(value) if value == int(value) else value)
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return str(value).strip()

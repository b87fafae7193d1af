"""Recognise a file's format from its contents, hold it against the limits on size, and open it.

Most files are read whole, row by row. Of a Parquet file, or a large text file of meter data, only the first rows are
read here, to show the layout. `rows.chunks` then reads the rest in bulk.
"""

import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.files.decoding import OLD_OFFICE_SIGNATURE, ZIP_SIGNATURE, decode
from cosim.tables.cells import FileRow
from cosim.tables.messages import FileMessages, Hint
from cosim.tables.opening import epw, nem12, parquet, workbook
from cosim.tables.opening.delimited import find_delimiter, split_rows
from cosim.tables.spec import FileProfile, TableProfile

#: The limits of a file that is read whole, whose cells take many times its size in memory.
MAX_BYTES = 200_000_000
MAX_LINES = 3_000_000
#: The limit of a file that is read in bulk: over three years of 1,000 meters at 15 minutes.
MAX_VALUES = 120_000_000
#: From this size on, a text file with a row for each meter and time is read in bulk, which is quicker.
BULK_BYTES = 10_000_000
#: With `where`, only the selected values count. The rows that are searched for them may be this many times more.
_SEARCHED_ROWS_FACTOR = 10
#: So much of a text file, and of a Parquet file, is enough to show the layout.
_HEAD_BYTES = 2_000_000
_HEAD_ROWS = 1000


@dataclass(frozen=True)
class BulkSource:
    """A `BulkSource` reopens a file to read many rows at a time, once the first have shown the layout."""

    path: Path
    encoding: str = "utf-8"  #: of a text file
    parquet_reader: parquet.ParquetReader | None = None  #: None for a text file


@dataclass(frozen=True)
class OpenedFile:
    """An opened file gives its rows in one form for all formats, with what its own format says about them."""

    rows: Iterator[FileRow]
    delimiter: str | None = None  #: None for a workbook or a Parquet file
    dates_1904: bool = False  #: whether it is a workbook that counts its days from 1904
    is_epw: bool = False
    bulk: BulkSource | None = None  #: set if the file can be read in bulk
    keys: dict[str, Any] = field(default_factory=dict)  #: the profile's keys that the format fixes
    time_zone: str | None = None  #: the file's clock, if the format fixes it


def open_file(path: Path, spec: FileProfile, messages: FileMessages) -> OpenedFile:
    """Open a text file, a workbook or a Parquet file. Its contents decide, and not its suffix.

    Args:
        path: The file.
        spec: The profile's keys, of which `sheet`, `encoding` and `delimiter` apply here.
        messages: Takes the notices, and words the errors.
    """
    data, size = _read_bytes(path, messages)
    if data.startswith(OLD_OFFICE_SIGNATURE):
        raise messages.error("this is an old (.xls) or encrypted workbook", Hint.SAVE_AS)
    if data.startswith(ZIP_SIGNATURE):
        if size > MAX_BYTES:
            raise _too_many_bytes(messages)
        sheet = workbook.read_sheet(data, spec.sheet, MAX_BYTES, messages)
        return OpenedFile(iter(sheet.rows), dates_1904=sheet.dates_1904)
    is_parquet = _is_parquet(data)
    if spec.sheet is not None:
        cause = f"sheet: this is a {'Parquet' if is_parquet else 'text'} file, which has no sheets"
        raise messages.error(cause, Hint.REMOVE.format("sheet"))
    if is_parquet:
        max_rows = MAX_VALUES * (_SEARCHED_ROWS_FACTOR if spec.where else 1)
        reader = parquet.ParquetReader(path, max_rows, MAX_BYTES, messages)
        bulk = BulkSource(path, parquet_reader=reader)
        return OpenedFile(iter(reader.first_rows(_HEAD_ROWS)), bulk=bulk, keys={"header": 1})
    return _open_text(path, data, size, spec, messages)


def _open_text(path: Path, data: bytes, size: int, spec: FileProfile, messages: FileMessages) -> OpenedFile:
    """Open a text file of `size` bytes. One that is too large to read whole may still be read in bulk."""
    size_error = None
    if size > MAX_BYTES:
        size_error = _too_many_bytes(messages)
    elif data.count(b"\n") > MAX_LINES:
        size_error = _too_many_lines(messages)
    is_utf16_or_32 = b"\0" in data[:4096]
    in_bulk = isinstance(spec, TableProfile) and size > BULK_BYTES and not is_utf16_or_32
    if size_error and not in_bulk and size > MAX_BYTES:
        raise size_error
    if size_error and in_bulk:
        data = data[: data.rfind(b"\n", 0, _HEAD_BYTES) + 1]

    try:
        text, notice = decode(data, messages.name, spec.encoding)
    except InputError as error:
        raise InputError(f"{error}; {Hint.ENCODING if spec.encoding else Hint.SAVE_AS}") from None
    if notice:
        messages.notices.append(f"{notice}; {Hint.ENCODING}")
    if text.count("\n") > MAX_LINES:
        raise _too_many_lines(messages)
    lines = text.split("\n")

    if epw.is_epw(lines):
        rows = split_rows(epw.as_table(lines, messages), ",", messages)
        return OpenedFile(rows, ",", is_epw=True, keys={"header": epw.NAMES_LINE})
    delimiter = nem12.recognise(lines)
    if delimiter:
        if size_error:
            raise size_error
        rows = iter(nem12.read_rows(lines, delimiter, spec, messages))
        return OpenedFile(rows, delimiter, keys={"header": 1, "cumulative": False}, time_zone=nem12.MARKET_TIME_ZONE)
    delimiter = find_delimiter(lines, spec, messages)
    encoding = spec.encoding or ("cp1252" if notice else "utf-8")
    bulk = BulkSource(path, encoding) if in_bulk else None
    return OpenedFile(_then_raise(split_rows(lines, delimiter, messages), size_error), delimiter, bulk=bulk)


def _too_many_bytes(messages: FileMessages) -> InputError:
    return messages.error(f"the file is over {MAX_BYTES / 1e6:g} MB", Hint.CUT)


def _too_many_lines(messages: FileMessages) -> InputError:
    return messages.error(f"the file has over {MAX_LINES:,} lines", Hint.CUT)


def _then_raise(rows: Iterator[FileRow], error: InputError | None) -> Iterator[FileRow]:
    """Yield the rows and then raise any error, so that the first rows of a large file cannot pass for all of it."""
    yield from rows
    if error:
        raise error


def _is_parquet(data: bytes) -> bool:
    return data.startswith(parquet.SIGNATURE) and b"\0" in data[:_HEAD_BYTES]  # text may begin with those letters too


def _read_bytes(path: Path, messages: FileMessages) -> tuple[bytes, int]:
    """Return a file's bytes and its size. Of a Parquet file, or one that is too large, only the first are read."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise messages.error("path: this is a folder or a device, not a file")
        with path.open("rb") as file:
            data = file.read(_HEAD_BYTES)
            if status.st_size <= MAX_BYTES and not _is_parquet(data):
                data += file.read()
            return data, status.st_size
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise messages.error(f"path: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None

"""Open a user's file, whatever its format."""

import datetime as dt
import io
import stat
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.files.decoding import decode
from cosim.tables.cells import Row, Stored, kind_of
from cosim.tables.messages import Hint, Messages, as_yaml, listed, quote
from cosim.tables.opening import epw, nem12, parquet
from cosim.tables.opening.delimited import find_delimiter, split
from cosim.tables.spec import FileProfile, TableProfile

MAX_BYTES = 200_000_000
MAX_LINES = 3_000_000
MAX_VALUES = 120_000_000
#: With `where`, only the selected values count. The rows that are searched for them may be this many times more.
_SEARCHED_ROWS_FACTOR = 10
BULK_BYTES = 10_000_000  #: rows for each meter are read in bulk from this size on, and then beyond those limits
_HEAD_BYTES, _HEAD_ROWS = 2_000_000, 1000  # enough to show the layout
_MAX_SHEET_ROWS = 1_048_576  # Excel's own limit


@dataclass(frozen=True)
class Bulk:
    """A file whose body pandas can read, once its first rows have shown the layout."""

    path: Path
    encoding: str = "utf-8"
    parquet_reader: parquet.ParquetReader | None = None


@dataclass(frozen=True)
class Contents:
    """A file's rows, and what its format says about them."""

    rows: Iterator[Row]
    delimiter: str | None = None  #: None for a workbook
    dates_1904: bool = False  #: a workbook that counts its days from 1904
    is_epw: bool = False
    bulk: Bulk | None = None
    keys: dict[str, Any] = field(default_factory=dict)  #: the profile's keys that the format fixes
    time_zone: str | None = None  #: the file's clock, if the format fixes it


def open_file(path: Path, spec: FileProfile, messages: Messages) -> Contents:
    """Read text, a workbook or Parquet. The content decides, not the suffix."""
    data, size = _read_bytes(path, messages)
    too_large = messages.error(f"the file is over {MAX_BYTES / 1e6:g} MB", Hint.CUT) if size > MAX_BYTES else None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise messages.error("this is an old (.xls) or encrypted workbook", Hint.SAVE_AS)
    if data.startswith(b"PK\x03\x04"):
        if too_large:
            raise too_large
        return _read_sheet(data, spec.sheet, messages)
    is_parquet = _is_parquet(data)
    if spec.sheet is not None:
        cause = f"sheet: this is a {'Parquet' if is_parquet else 'text'} file, which has no sheets"
        raise messages.error(cause, Hint.REMOVE.format("sheet"))
    if is_parquet:
        max_rows = MAX_VALUES * (_SEARCHED_ROWS_FACTOR if spec.where else 1)
        reader = parquet.ParquetReader(path, max_rows, MAX_BYTES, messages)
        return Contents(iter(reader.first_rows(_HEAD_ROWS)), bulk=Bulk(path, parquet_reader=reader), keys={"header": 1})

    if not too_large and data.count(b"\n") > MAX_LINES:
        too_large = _too_many_lines(messages)
    in_bulk = isinstance(spec, TableProfile) and size > BULK_BYTES and b"\0" not in data[:4096]  # so no UTF-16
    if too_large and not in_bulk and size > MAX_BYTES:
        raise too_large
    if too_large and in_bulk:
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
        rows = split(epw.as_table(lines, messages), ",", messages)
        return Contents(rows, ",", is_epw=True, keys={"header": epw.NAMES_LINE})
    if delimiter := nem12.find_delimiter(lines):
        if too_large:
            raise too_large
        rows = iter(nem12.read_rows(lines, delimiter, spec, messages))
        return Contents(rows, delimiter, keys={"header": 1, "cumulative": False}, time_zone=nem12.MARKET_TIME_ZONE)
    delimiter = find_delimiter(lines, spec, messages)
    bulk = Bulk(path, spec.encoding or ("cp1252" if notice else "utf-8")) if in_bulk else None
    return Contents(_ending_in(too_large, split(lines, delimiter, messages)), delimiter, bulk=bulk)


def _too_many_lines(messages: Messages) -> InputError:
    return messages.error(f"the file has over {MAX_LINES:,} lines", Hint.CUT)


def _ending_in(error: InputError | None, rows: Iterator[Row]) -> Iterator[Row]:
    """The first rows of a file that is too large must not pass for all of it."""
    yield from rows
    if error:
        raise error


def _is_parquet(data: bytes) -> bool:
    return data.startswith(parquet.MARK) and b"\0" in data[:_HEAD_BYTES]  # text may begin with those letters too


def _read_bytes(path: Path, messages: Messages) -> tuple[bytes, int]:
    """The bytes, or only the first of a Parquet file or one that is too large, and the file's size."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise messages.error("path: this is a folder or a device, not a file")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            return head if status.st_size > MAX_BYTES or _is_parquet(head) else head + file.read(), status.st_size
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise messages.error(f"path: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _read_sheet(data: bytes, sheet: int | str | None, messages: Messages) -> Contents:
    """The rows of a sheet as text, with the last computed value of each formula."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise messages.error(f"the workbook unpacks to over {MAX_BYTES / 1e6:g} MB", Hint.CUT)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                rows = _rows(_choose(book.worksheets, sheet, messages), _MAX_SHEET_ROWS)
                return Contents(iter(rows), dates_1904=book.epoch.year == 1904)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise messages.error("this is a damaged workbook or another kind of ZIP file", Hint.SAVE_AS) from error


def _choose(sheets: list[Any], wanted: int | str | None, messages: Messages) -> Any:
    if wanted is not None:
        for number, sheet in enumerate(sheets, 1):
            if wanted == number or str(wanted).strip().casefold() == sheet.title.strip().casefold():
                return sheet
        raise messages.error(f"sheet: there is no sheet {quote(str(wanted))}", _sheet_hint(sheets))
    filled = [sheet for sheet in sheets if _holds_numbers(sheet)] or sheets[:1]
    if len(filled) > 1:
        raise messages.error("several sheets hold numbers", _sheet_hint(filled))
    if len(sheets) > 1:
        messages.note(f"sheet {quote(filled[0].title)} was read, since no other holds numbers")
    return filled[0]


def _sheet_hint(sheets: list[Any]) -> str:
    return Hint.ONE_OF.format("sheet", listed([as_yaml(sheet.title) for sheet in sheets]))


def _holds_numbers(sheet: Any) -> bool:
    return sum("number" in map(kind_of, row.cells) for row in _rows(sheet, 500)) >= 2


def _rows(sheet: Any, limit: int) -> list[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    numbered = zip(range(1, limit + 1), sheet.iter_rows(values_only=True), strict=False)
    return [Row(line, [_text(value, sheet.parent.epoch) for value in values]) for line, values in numbered]


def _text(value: Any, epoch: dt.datetime) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    if isinstance(value, dt.datetime) and value.year <= max(epoch.year, 1900):  # a time of 24:00 or more
        # The 1900 system counts a 29 February that never was, so its earlier days have another day 0.
        value -= dt.datetime(1899, 12, 31) if value < dt.datetime(1900, 3, 1) else epoch
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()
    return "" if value is None else str(value).strip()

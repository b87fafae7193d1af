"""Read one sheet of an Excel workbook (.xlsx) as rows of cells, with openpyxl.

A formula gives the value that the spreadsheet last saved. Numbers are marked as such, and dates and times are written
in ISO 8601, so that neither depends on the locale in which the workbook was made.
"""

import datetime as dt
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any, NamedTuple

from cosim.errors import InputError
from cosim.tables.cells import FileRow, StoredNumber, cell_kind
from cosim.tables.messages import FileMessages, Hint, as_yaml, listed, quote

#: The most rows that an Excel sheet can have.
_MAX_SHEET_ROWS = 1_048_576
#: A sheet with no numbers in this many rows holds notes, and not the data.
_SAMPLE_ROWS = 500


class SheetRows(NamedTuple):
    """A sheet's rows come with the workbook's date system, without which its dates cannot be read."""

    rows: list[FileRow]
    dates_1904: bool  #: whether the workbook counts its days from 1904, as Excel for the Mac once did


def read_sheet(data: bytes, sheet: int | str | None, max_bytes: int, messages: FileMessages) -> SheetRows:
    """Read a sheet.

    Args:
        data: The workbook's bytes.
        sheet: The sheet's name, or its number from 1. None stands for the only sheet that holds numbers.
        max_bytes: A workbook that unpacks to more is refused.
        messages: Takes the notices, and words the errors.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise messages.error(f"the workbook unpacks to over {max_bytes / 1e6:g} MB", Hint.CUT)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions, which hold no data
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                chosen = _choose_sheet(book.worksheets, sheet, messages)
                return SheetRows(_read_rows(chosen, _MAX_SHEET_ROWS), book.epoch.year == 1904)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise messages.error("this is a damaged workbook or another kind of ZIP file", Hint.SAVE_AS) from error


def _choose_sheet(sheets: list[Any], wanted: int | str | None, messages: FileMessages) -> Any:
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
    """Return whether at least two rows have a number, which is the least that a profile needs."""
    return sum("number" in map(cell_kind, row.cells) for row in _read_rows(sheet, _SAMPLE_ROWS)) >= 2


def _read_rows(sheet: Any, count: int) -> list[FileRow]:
    sheet.reset_dimensions()  # some programs state the wrong size
    numbered = zip(range(1, count + 1), sheet.iter_rows(values_only=True), strict=False)
    return [FileRow(line, [_as_cell(value, sheet.parent.epoch) for value in values]) for line, values in numbered]


def _as_cell(value: Any, epoch: dt.datetime) -> str:
    """Return the cell for a value. `epoch` is the day from which the workbook counts."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, dt.datetime) and value.year <= max(epoch.year, 1900):  # a clock time of 24:00 or more
        # The 1900 system counts a 29 February that never was, so its earlier days have another day 0.
        value -= dt.datetime(1899, 12, 31) if value < dt.datetime(1900, 3, 1) else epoch
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()
    return "" if value is None else str(value).strip()

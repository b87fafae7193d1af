"""An Excel sheet into rows of cells."""

import datetime as dt
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from cosim.errors import InputError
from cosim.tables.cells import Row, Stored, kind_of
from cosim.tables.report import Report, quote

MAX_UNPACKED_BYTES = 200_000_000
_MAX_ROWS = 1_048_576  # Excel's own limit


def read_sheet(data: bytes, sheet: int | str | None, report: Report) -> list[Row]:
    """The rows of a sheet as text, with the last computed value of each formula."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise report.error(f"the workbook unpacks to over {MAX_UNPACKED_BYTES / 1e6:g} MB; save a part as CSV")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
                return _rows(_choose(book.worksheets, sheet, report), _MAX_ROWS)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise report.error("this is a damaged workbook or another kind of ZIP file; save it as .xlsx or CSV") from error


def _choose(sheets: list[Any], wanted: int | str | None, report: Report) -> Any:
    names = ", ".join(quote(sheet.title) for sheet in sheets)
    if wanted is not None:
        for number, sheet in enumerate(sheets, 1):
            if wanted == number or str(wanted).strip().casefold() == sheet.title.strip().casefold():
                return sheet
        raise report.error(f"sheet: there is no sheet {quote(str(wanted))}; the sheets are {names}")
    filled = [sheet for sheet in sheets if _holds_numbers(sheet)] or sheets[:1]
    if len(filled) > 1:
        raise report.error(f"several sheets hold numbers; set sheet to one of {names}")
    if len(sheets) > 1:
        report.note(f"sheet {quote(filled[0].title)} was read, since no other holds numbers")
    return filled[0]


def _holds_numbers(sheet: Any) -> bool:
    return sum("number" in map(kind_of, row.cells) for row in _rows(sheet, 500)) >= 2


def _rows(sheet: Any, limit: int) -> list[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    numbered = zip(range(1, limit + 1), sheet.iter_rows(values_only=True), strict=False)
    return [Row(line, [_text(value) for value in values]) for line, values in numbered]


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    if isinstance(value, dt.datetime) and value.year <= 1900:  # a time of 24:00 or more
        value -= dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        value = value.date()
    return "" if value is None else str(value).strip()

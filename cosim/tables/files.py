"""Open a user's file, whatever its format."""

import stat
from collections.abc import Iterator
from pathlib import Path

from cosim.errors import InputError
from cosim.files.decoding import decode
from cosim.tables.cells import Row
from cosim.tables.delimited import find_delimiter, split
from cosim.tables.report import Report
from cosim.tables.spec import FileProfile
from cosim.tables.workbook import read_sheet

MAX_BYTES = 200_000_000
MAX_LINES = 3_000_000


def read_rows(path: Path, spec: FileProfile, report: Report) -> tuple[Iterator[Row], str | None]:
    """The file's rows and its delimiter, which is None for a workbook. The content decides, not the suffix."""
    data = _read_bytes(path, report)
    if data.startswith(b"PK\x03\x04"):
        return iter(read_sheet(data, spec.sheet, report)), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise report.error("this is an old (.xls) or encrypted workbook; save it as .xlsx or CSV")
    if spec.sheet is not None:
        raise report.error("sheet: this is a text file, which has no sheets")
    try:
        text, notice = decode(data, report.name, spec.encoding)
    except InputError as error:
        raise InputError(f"{error}; save it as CSV or .xlsx, or set encoding") from None
    if notice:
        report.notices.append(f"{notice}; set encoding if that is wrong")
    if text.count("\n") > MAX_LINES:
        raise report.error(f"the file has over {MAX_LINES:,} lines; cut out the days that you need")
    lines = text.split("\n")
    delimiter = find_delimiter(lines, spec, report)
    return split(lines, delimiter, report), delimiter


def _read_bytes(path: Path, report: Report) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise report.error("path: this is a folder or a device, not a file")
        if status.st_size > MAX_BYTES:
            raise report.error(f"the file is over {MAX_BYTES / 1e6:g} MB; cut out the days and columns that you need")
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise report.error(f"path: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None

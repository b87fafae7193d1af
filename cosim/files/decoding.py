"""The one place where users' bytes become text."""

import codecs
import re

from cosim.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a ZIP archive or an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text of the file `name` with line ends as \\n, and a notice if its encoding had to be assumed.

    A byte-order mark decides first, then `encoding`, then the bytes themselves.
    """
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{name}: this is {kind}, not a text file")
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data)
    notice = None
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(known or "utf-8", "replace")).count("\n") + 1
        if known:
            raise InputError(f"{name}:{line}: the file is not valid {known} text") from None
        text = data.decode("cp1252", "replace")
        notice = f"{name}: not UTF-8 (first at line {line}), so it was read as Windows-1252"
    except (LookupError, ValueError):
        raise InputError(f'{name}: "{known}" is not a text encoding such as utf-8 or cp1250') from None
    # Joined files keep marks inside; DOS tools and loggers pad the end.
    text = _unix_lines(text.replace("\ufeff", "").rstrip("\x1a\x00"))
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{name}:{line}: binary data (control character {ord(control[0]):#04x}), not a text file")
    return text, notice


def _unix_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """Recognise unmarked UTF-16 and UTF-32 by the places of their zero bytes."""
    head = data[:4096]
    for width, high, low, codec in (
        (4, 2, 0, "utf-32-le"),
        (4, 1, 3, "utf-32-be"),
        (2, 1, 0, "utf-16-le"),
        (2, 0, 1, "utf-16-be"),
    ):
        units = len(head) / width
        if head[high::width].count(0) > (0.9 if width == 4 else 0.4) * units and head[low::width].count(0) < units / 10:
            return codec
    return None

"""Turn the bytes of a scenario or a profile into text, in whatever encoding it was saved.

Files come from Windows, spreadsheets and loggers, so they may have a byte-order mark, UTF-16, a legacy code page or any
line ending. A file that is not text at all is refused by the name of its format.
"""

import codecs
import re

from cosim.errors import InputError

#: The bytes with which files of some binary formats begin.
ZIP_SIGNATURE = b"PK\x03\x04"
OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
HDF5_SIGNATURE = b"\x89HDF"
#: How a message names each binary format, by its signature.
_BINARY_FORMATS = {
    ZIP_SIGNATURE: "a ZIP archive or an Office document",
    b"\x1f\x8b": "a gzip archive",
    HDF5_SIGNATURE: "an HDF5 file",
    b"%PDF-": "a PDF document",
    OLD_OFFICE_SIGNATURE: "an old or encrypted Office document",
}
#: UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
#: For each wide encoding: the bytes in a code unit, the place of a high byte and of the lowest, and the share of those
#: high bytes that must be zero. In UTF-16 it is zero only for Latin letters, digits and signs.
_WIDE_ENCODINGS = (
    ("utf-32-le", 4, 2, 0, 0.9),
    ("utf-32-be", 4, 1, 3, 0.9),
    ("utf-16-le", 2, 1, 0, 0.4),
    ("utf-16-be", 2, 0, 1, 0.4),
)
#: So many bytes are enough to recognise them.
_SAMPLE_BYTES = 4096
#: The control characters that no text has. Tabs, line ends, form feeds and escapes may occur.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """Decode a text file. A byte-order mark decides first, then `encoding`, and then the bytes themselves.

    Args:
        data: The file's bytes.
        name: Its name, for messages.
        encoding: The encoding that the user has stated, if any.

    Returns:
        The text with Unix line ends, and a notice if Windows-1252 had to be assumed.

    Raises:
        InputError: If the file is not text, or not in the encoding that it or the user states.
    """
    for signature, binary_format in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{name}: this is {binary_format}, not a text file")
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data)
    notice = None
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = _with_unix_line_ends(data[: error.start].decode(known or "utf-8", "replace")).count("\n") + 1
        if known:
            raise InputError(f"{name}:{line}: the file is not valid {known} text") from None
        text = data.decode("cp1252", "replace")
        notice = f"{name}: not UTF-8 (first at line {line}), so it was read as Windows-1252"
    except (LookupError, ValueError):
        raise InputError(f'{name}: "{known}" is not a text encoding such as utf-8 or cp1250') from None
    # Files that were joined keep their byte-order marks inside. DOS tools and loggers pad the end.
    text = _with_unix_line_ends(text.replace("\ufeff", "").rstrip("\x1a\x00"))
    control = _CONTROL_CHARACTER.search(text)
    if control:
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{name}:{line}: binary data (control character {ord(control[0]):#04x}), not a text file")
    return text, notice


def _with_unix_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 with no byte-order mark, by the places of the zero bytes."""
    head = data[:_SAMPLE_BYTES]
    for codec, width, high, low, min_zero_share in _WIDE_ENCODINGS:
        code_units = len(head) / width
        high_bytes_are_zero = head[high::width].count(0) > min_zero_share * code_units
        low_bytes_are_filled = head[low::width].count(0) < code_units / 10
        if high_bytes_are_zero and low_bytes_are_filled:
            return codec
    return None

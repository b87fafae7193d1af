"""Decode a text file as editors save it."""

import json

from grid_models.readers.findings import Findings


def decode(data: bytes, findings: Findings) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, else Windows-1252, and end every line with a line feed."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        findings.notice("the text is not UTF-8 and was read as Windows-1252, which can affect names but no number")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")

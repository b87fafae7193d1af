"""Load a feeder file's bytes and decode its text. The reader of every format starts from a `FeederFile`."""

import difflib
import json
import re
from dataclasses import dataclass
from pathlib import Path

from grid_models.readers.diagnostics import Diagnostics

#: The largest file that is read [MB]. The whole file is held in memory.
MAX_FILE_MB = 200
#: The error for a pickle, whether its suffix or its content gives it away.
NO_PICKLES = "pickles are refused because loading one can run code; save the network with pandapower.to_json"

#: The first two bytes of a pickle of protocol 2 to 5.
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
#: A line that starts with OpenDSS's New, Redirect or Compile, possibly after a byte-order mark.
_SCRIPT_LINE = re.compile(rb"(?im)(?:^|[\r\xbf\xfe\xff])[ \t]*(?:new[ \t]+\S{0,40}\.|redirect[ \t]|compile[ \t])")
#: How much of a file is searched for such a line [bytes], so that a large file is not read twice.
_SNIFFED_BYTES = 1_000_000


@dataclass(frozen=True)
class FeederFile:
    """A `FeederFile` hands a reader the content of a file that exists, is not empty and is not a pickle."""

    path: Path
    data: bytes
    base_kv: float | None
    """The base voltage [kV] that the scenario gives to buses for which the file states none."""

    def text(self, diagnostics: Diagnostics) -> str:
        """Decode UTF-8, UTF-16 or UTF-32, else Windows-1252, and end every line with a line feed."""
        try:
            text = self.data.decode(json.detect_encoding(self.data))
        except UnicodeDecodeError:
            text = self.data.decode("cp1252", errors="replace")
            diagnostics.notice(
                "the text is not UTF-8 and was read as Windows-1252, which can affect names but no number"
            )
        return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def reads_as_script(path: Path) -> bool:
    """Tell whether a line near the file's start defines an OpenDSS object or includes another script.

    NUL bytes are dropped before the search, so that UTF-16 and UTF-32 text is recognised too.
    """
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return bool(_SCRIPT_LINE.search(file.read(_SNIFFED_BYTES).replace(b"\0", b"")))
    except (OSError, ValueError):
        return False


def load_file(path: Path, base_kv: float | None, diagnostics: Diagnostics) -> FeederFile:
    """Read a file's bytes, or raise a ``FeederError`` that says why they cannot be a feeder.

    Parameters
    ----------
    path
        The file.
    base_kv
        The scenario's ``grid.base_kv`` [kV], which is passed on to the format's reader.
    diagnostics
        Puts the file's name in front of each error.
    """
    try:
        if not path.is_file():
            siblings = [entry.name for entry in path.parent.glob("*") if entry.is_file()]
            near = difflib.get_close_matches(path.name, siblings, n=1)
            raise diagnostics.fatal("no such file; " + (f'did you mean "{near[0]}"?' if near else "check the path"))
        if path.stat().st_size > MAX_FILE_MB * 1e6:
            raise diagnostics.fatal(
                f"the file is over the limit of {MAX_FILE_MB} MB; save it without results or profiles"
            )
        data = path.read_bytes()
    except OSError as error:
        raise diagnostics.fatal(f"the file cannot be read ({error.strerror}); check its path and permissions") from None
    if not data.strip():
        raise diagnostics.fatal("the file is empty; save the network again")
    if data.startswith(_PICKLE_STARTS):
        raise diagnostics.fatal(NO_PICKLES)
    return FeederFile(path, data, base_kv)

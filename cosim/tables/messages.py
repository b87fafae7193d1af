"""Word the errors and notices about a profile's file.

Each names the file, the line if there is one, and the cause, and ends with what the user can do. All that advice is in
`Hint`, so that the tests can follow each piece of it and check that it leads to the right values.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError

#: A message lists up to this many items, and quotes up to this many characters of a cell, so that it stays readable.
_MAX_LISTED = 20
_MAX_QUOTED = 60


class Hint(StrEnum):
    """A hint tells the user what to do about an error or a notice. `format` fills in the braces."""

    # The file
    SAVE_AS = "save it as .xlsx or CSV"
    INSTALL = "install it with pip install 'pc-cosim[parquet]'"
    CUT = "cut out the days and columns that you need"
    ENCODING = "set encoding to the one that the file was saved in"
    REMOVE = "remove {}"
    CORRECT = "correct or delete this row"

    # Its rows and columns
    DELIMITER = "set delimiter to the character between the cells"
    TWO_COLUMNS = 'set delimiter: "," for two columns'
    SEMICOLONS = "save it with semicolons if its numbers have decimal commas"
    HEADER = "set header to the line of the column names"
    HEADER_HERE = "set header: {} if the table begins here"
    NO_HEADER = "set header: 0 if this line is a title"
    ONE_OF = "set {} to one of {}"
    QUOTE_NAME = 'set {}: "{}" for the column of that name'
    WHERE = "set where: {} to read one of them"
    COLUMNS = "set columns to the bus or unit of each column (several columns for one are added up)"
    METER_COLUMN = "set meter_column to the column that names the meters if each row is for one"
    IGNORE = "set ignore: {} to leave such columns out"

    # Time
    STEP = "set step_s to the seconds between rows"
    STEP_AND_START = "set step_s and start (the first row's time) if the rows are evenly spaced"
    START = "set start to the first row's time if it has one"
    TIME_COLUMN = "set time_column to the column or columns of the time"
    NAME_PARTS = "name these columns in the file, such as Day, Hour and Minute"
    TIME_UNIT = "set time_unit to what the column counts"
    UNIT = "set time_unit: {} for {}"
    FROM_MIDNIGHT = 'set start: "00:00" for {} after midnight'
    DATE_ORDER = "set date_order: {} for {}"
    AM_PM = "add AM and PM to the times"
    TIME_ZONE = "set time_zone to the file's zone (such as Europe/Berlin) if its clock changes here"
    OFFSET = 'set time_zone to the file\'s UTC offset (such as "+01:00") if it never changes'
    MOVE_RUN = "change time.start or time.duration_s"
    SHORTEN_RUN = "shorten time.duration_s"
    RUN_DATE = "put a date in time.start for another day"
    MAX_GAP = "set max_gap_s: {:.0f} to bridge it with a straight line"
    EMPTY_STEPS = 'set missing: [""] if they count'

    # Values
    DECIMAL = 'set decimal: "{}" for {}'
    MISSING = "set missing: {} to leave such cells out"
    SCALE = "set scale: {:.4g} {}"
    CUMULATIVE = "set cumulative: true if it is a register"
    NOT_CUMULATIVE = "set cumulative: false if each value is for its own interval"
    MAX_SHARE = "set max_share: {:.0f} if such values are meant"


@dataclass
class FileMessages:
    """`FileMessages` words the errors about one file, and collects its notices."""

    name: str  #: the file's name, with which each message begins
    notices: list[str] = field(default_factory=list)

    def error(self, cause: str, *hints: str, line: int | np.integer | None = None) -> InputError:
        """Return the error for a `cause`, to be raised by the caller. The `hints` are alternatives from `Hint`."""
        place = self.name if line is None else f"{self.name}:{line}"
        return InputError(f"{place}: {_with_hints(cause, hints)}")

    def note(self, text: str, *hints: str) -> None:
        """Record an assumption about the whole file, unless it is already recorded."""
        notice = f"{self.name}: {_with_hints(text, hints)}"
        if notice not in self.notices:
            self.notices.append(notice)

    def note_repair(self, lines: Sequence[int] | NDArray[np.integer], text: str, *hints: str) -> None:
        """Record a repair, as in "3 empty rows skipped (first at line 7)".

        Args:
            lines: The lines that were repaired. With none, nothing is recorded.
            text: What follows their count. "(s)" marks a plural.
            hints: What the user can do instead.
        """
        count = np.unique(lines).size
        if count == 1:
            self.note(f"1 {text.replace('(s)', '')} (line {np.min(lines)})", *hints)
        elif count > 1:
            self.note(f"{count} {text.replace('(s)', 's')} (first at line {np.min(lines)})", *hints)


def _with_hints(text: str, hints: Sequence[str]) -> str:
    return f"{text}; {', or '.join(hints)}" if hints else text


def as_yaml(value: object) -> str:
    """Write a value in full, so that it can be pasted into a scenario."""
    return json.dumps(value, ensure_ascii=False)


def listed(items: Sequence[object]) -> str:
    """Write the first items with commas between them, and count the rest."""
    shown = ", ".join(map(str, items[:_MAX_LISTED]))
    return f"{shown} and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else shown


def quote(cell: str) -> str:
    """Write a cell in quotation marks and on one line, cut short if it is long."""
    cell = " ".join(cell.split())
    return f'"{cell}"' if len(cell) <= _MAX_QUOTED else f'"{cell[: _MAX_QUOTED - 3]}..."'


def zone_name(offset_s: float) -> str:
    """Write an offset east of UTC [s] as in UTC+01:00."""
    hours, minutes = divmod(round(abs(offset_s) / 60), 60)
    return f"UTC{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}"

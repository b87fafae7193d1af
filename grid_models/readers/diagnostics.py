"""Collect the errors and notices that arise while a feeder is read.

An error makes the feeder unusable. A notice tells the user of a repair or an assumption. These are all that the user
hears from a reader, because `quiet` silences the libraries' own warnings.
"""

import logging
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from grid_models.errors import FeederError

#: The most errors that one exception spells out, so that it fits on a screen. The rest are counted.
_MAX_ERRORS = 10
#: The most items that one message names, so that it stays a sentence. The rest are counted.
_MAX_LISTED = 5


@dataclass
class Diagnostics:
    """`Diagnostics` collects the errors and notices about one file, and begins each with the file's name."""

    file: str
    notices: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    positions: dict[str, list[int]] = field(default_factory=dict)
    """For each table, the text line or worksheet row that holds each of its rows."""

    def notice(self, text: str) -> None:
        """Record a repair or an assumption."""
        self.notices.append(f"{self.file}: {text}.")

    def error(self, text: str, line: int | None = None) -> None:
        """Record an error, with its line in the file if known, and go on so that several can be reported at once."""
        self.errors.append(str(self.fatal(text, line)))

    def fatal(self, text: str, line: int | None = None) -> FeederError:
        """Return the exception for an error after which nothing more can be read. The caller raises it."""
        return FeederError(f"{self.file}:{line}: {text}" if line else f"{self.file}: {text}")

    def raise_errors(self) -> None:
        """Raise the errors recorded so far, if any."""
        if self.errors:
            hidden = len(self.errors) - _MAX_ERRORS
            more = [f"{self.file}: and {hidden} more"] if hidden > 0 else []
            raise FeederError("\n".join(self.errors[:_MAX_ERRORS] + more))


def listing(items: Iterable[Hashable]) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + rest


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the libraries' warnings and logs inside a ``with`` block. What matters becomes a notice instead."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)  # many pandapower modules set their own logger's level
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)

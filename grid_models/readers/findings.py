"""Collect what is wrong with a file and what was repaired in it."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from grid_models.errors import FeederError

_MAX_ERRORS = 10
_MAX_LISTED = 5


@dataclass
class Findings:
    """The errors and notices of one file, each prefixed with its name."""

    file: str
    notices: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    positions: dict[str, list[int]] = field(default_factory=dict)
    """For each table, the text line or worksheet row that holds each of its rows."""

    def notice(self, text: str) -> None:
        """Record a repair or an assumption."""
        self.notices.append(f"{self.file}: {text}.")

    def error(self, text: str, line: int | None = None) -> None:
        """Record an error and go on, so that several can be reported at once."""
        self.errors.append(str(self.fatal(text, line)))

    def fatal(self, text: str, line: int | None = None) -> FeederError:
        """Make the exception for an error past which nothing can be read."""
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

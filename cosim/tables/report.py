"""Errors and notices about one file."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass
class Report:
    """Words errors and collects notices, so that each names the file."""

    name: str
    notices: list[str] = field(default_factory=list)

    def error(self, cause: str, line: int | np.integer | None = None) -> InputError:
        """The error to raise for `cause`."""
        return InputError(f"{self.name}: {cause}" if line is None else f"{self.name}:{line}: {cause}")

    def note(self, text: str) -> None:
        """Record an assumption about the whole file."""
        self.notices.append(f"{self.name}: {text}")

    def repaired(self, lines: Sequence[int] | Ints, text: str) -> None:
        """Record a repair of `lines`, if there are any. `text` follows the count, and "(s)" marks a plural."""
        if len(lines):
            text = text.replace("(s)", "" if len(lines) == 1 else "s")
            self.note(f"{len(lines)} {text} ({'' if len(lines) == 1 else 'first at '}line {min(lines)})")


def quote(cell: str) -> str:
    """A cell as it appears in a message."""
    cell = " ".join(cell.split())
    return f'"{cell}"' if len(cell) <= 60 else f'"{cell[:57]}..."'

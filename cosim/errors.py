"""Errors, split by whose fault they are."""

from contextvars import ContextVar
from pathlib import Path

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def spelled(in_python: str, on_command_line: str) -> str:
    """A part of a message in the caller's own terms: an argument in Python, and a flag on the command line."""
    return on_command_line if ON_COMMAND_LINE.get() else in_python


class InputError(ValueError):
    """The user's input is wrong. Each of `problems` names a file, a place and a cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """A valid scenario failed while it ran. `archive` holds the rows up to then."""

    archive: Path | None = None


class Diverged(RunError):
    """The power flow had no solution, `time_s` into the run."""

    time_s: float = 0.0


class Interrupted(KeyboardInterrupt):
    """A run was stopped by a signal. `archive` holds the rows up to then."""

    archive: Path | None = None

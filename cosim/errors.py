"""Errors, split by whose fault they are."""

from pathlib import Path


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

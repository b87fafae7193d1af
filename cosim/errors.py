"""This module defines the errors that tell bad input apart from a run that failed."""

import sys
from contextvars import ContextVar
from importlib.util import find_spec
from pathlib import Path

#: This is true while a command runs, so that a message can name a flag and not a Python argument.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def spelled(in_python: str, on_command_line: str) -> str:
    """Return a part of a message in the caller's own terms: an argument in Python, and a flag on the command line."""
    return on_command_line if ON_COMMAND_LINE.get() else in_python


class InputError(ValueError):
    """The user's input is wrong. Each of `problems` names a file, a place and a cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class HiddenPackage(InputError, ImportError):
    """A user's own file or folder has the name of one of our packages, and Python finds it first."""


def check_packages() -> None:
    """Raise `HiddenPackage` before an import fails, with a cause that nobody could guess."""
    root = Path(__file__).resolve().parents[1]
    for name in ("controllers", "grid_models"):
        spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
        if spec is None or (spec.origin and Path(spec.origin).resolve().parent == root / name):
            continue
        found = next(iter(spec.submodule_search_locations or ()), spec.origin)
        if found:
            raise HiddenPackage(
                f'{found} hides the package "{name}", which is a part of pc-cosim. Rename yours, as to '
                f"my_{Path(found).name}, and start Python or the notebook's kernel again"
            )


class RunError(RuntimeError):
    """A valid scenario failed while it ran. `archive` holds the rows up to then."""

    archive: Path | None = None


class Diverged(RunError):
    """The power flow had no solution, `time_s` into the run."""

    time_s: float = 0.0
    by_controller: bool = False  #: with no control it would have had one
    at_load_jump: bool = False  #: the likely cause is a jump in a load's model, at ordinary voltages


class Interrupted(KeyboardInterrupt):
    """A run was stopped by a signal. `archive` holds the rows up to then."""

    archive: Path | None = None

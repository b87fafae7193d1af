"""Finding the files that a script names, when it was written on Windows."""

import ntpath
import os
from pathlib import Path, PureWindowsPath


def find(name: str, folder: Path) -> Path | None:
    """The file or folder, whatever the case of its name and the direction of its slashes.

    An absolute path that leads nowhere is one from another computer. The longest end of it is then taken that exists
    in `folder`; or all of it, below a folder above, which is where a sweep's worker has it.
    """
    written = PureWindowsPath(ntpath.normpath(name.strip()))
    if not written.anchor:
        return _walk(folder, written.parts)
    if not is_foreign(name):
        return Path(written.as_posix())
    tries = [(above, written.parts[1:]) for above in reversed(folder.parents)]
    tries += [(folder, written.parts[first:]) for first in range(1, len(written.parts))]
    return next((found for start, parts in tries if (found := _walk(start, parts))), None)


def is_foreign(name: str) -> bool:
    """Whether a path is absolute, and not of this computer."""
    written = PureWindowsPath(ntpath.normpath(name.strip()))
    return bool(written.anchor) and not os.path.exists(written.as_posix())  # noqa: PTH110 (it raises nothing)


def _walk(folder: Path, parts: tuple[str, ...]) -> Path | None:
    try:
        for part in parts:
            if not (folder / part).exists():
                part = min((each.name for each in folder.iterdir() if each.name.lower() == part.lower()), default="")
            if not part:
                return None
            folder = folder.parent if part == ".." else folder / part
    except (OSError, ValueError):
        return None
    return folder

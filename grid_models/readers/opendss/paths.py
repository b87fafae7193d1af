"""Find the files that an OpenDSS script names. Many scripts were written on Windows, and on another computer."""

import ntpath
import os
from pathlib import Path, PureWindowsPath


def find(name: str, folder: Path) -> Path | None:
    """Return the file or folder that a script names, or None. Letter case and the kind of slash do not matter.

    An absolute path that does not exist is taken to be from another computer. The whole path is then looked for under
    each folder above `folder`, which is where a sweep's worker puts its copy. After that, ever shorter ends of the path
    are looked for in `folder` itself.

    Parameters
    ----------
    name
        The path as the script writes it.
    folder
        The script's current folder.
    """
    written = PureWindowsPath(ntpath.normpath(name.strip()))
    if not written.anchor:
        return _walk(folder, written.parts)
    if not is_foreign(name):
        return Path(written.as_posix())
    tries = [(above, written.parts[1:]) for above in reversed(folder.parents)]
    tries += [(folder, written.parts[first:]) for first in range(1, len(written.parts))]
    for start, parts in tries:
        found = _walk(start, parts)
        if found:
            return found
    return None


def is_foreign(name: str) -> bool:
    """Tell whether a path is absolute and does not exist on this computer."""
    written = PureWindowsPath(ntpath.normpath(name.strip()))
    return bool(written.anchor) and not os.path.exists(written.as_posix())  # noqa: PTH110 (it raises nothing)


def _walk(folder: Path, parts: tuple[str, ...]) -> Path | None:
    """Follow the parts of a path down from `folder`, in any letter case. Return None if a part is missing."""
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

"""Find the scenarios, studies and parts that ship with the package.

They are in `cosim/bundled` once it is installed, and in `scenarios/` in a checkout.
"""

from pathlib import Path

#: The folder of the package `cosim`.
_PACKAGE = Path(__file__).resolve().parents[2]
#: The folder of the bundled files: inside the package if it was installed from a wheel, and else in the checkout.
_FOLDER = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent / "scenarios"
#: The name of each bundled sweep begins with this.
_STUDY_PREFIX = "study_"


def bundled() -> dict[str, Path]:
    """Return each bundled file by its name, scenarios before studies."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.yaml"), key=lambda path: (is_study(path.stem), path))}


def parts() -> dict[str, Path]:
    """Return each bundled part by its name. A part is a few keys for a scenario to extend, with no feeder."""
    return {path.stem: path for path in sorted((_FOLDER / "parts").glob("*.yaml"))}


def is_study(name: str) -> bool:
    """Return whether a bundled name is that of a study for `cosim sweep`."""
    return name.startswith(_STUDY_PREFIX)


def description(path: Path) -> str:
    """Return the comment on a bundled file's first line."""
    return path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ")


def files_beside(path: Path) -> list[Path]:
    """Return the OpenDSS scripts and the profile files that a bundled file names, which a copy needs beside it."""
    text = path.read_text(encoding="utf-8")
    return [file for file in (*_FOLDER.glob("*.dss"), *_FOLDER.glob("*.csv")) if file.name in text]

"""A study keeps its runs in a folder, so that the same command can resume it after a stop."""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from cosim.errors import InputError, RunError
from cosim.files.output import Reservation, replacing
from cosim.result import Result
from cosim.studies.runs import Run
from cosim.studies.worker import FIGURES_AS_DATA, Outcome, named
from cosim.topics.figures import RunMetrics

#: The default place for a study's folder, relative to the working folder.
_RESULTS = Path("results")


class Folder:
    """A folder holds a study's runs, and one study at a time may use it. The archives say what is finished."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __enter__(self) -> Self:
        self._reservation = Reservation(self._path / "summary.csv", force=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._reservation.release()

    def is_finished(self, run: Run) -> bool:
        """Tell whether the folder has a complete archive of this run, with the same inputs and code."""
        attributes = self._attributes(run)
        if attributes and "sweep_key" not in attributes:
            raise InputError(f"{self._archive(run)}: an archive that no sweep wrote is in the way; move it")
        return attributes.get("sweep_key") == run.key and attributes["status"] == "complete"

    def store(self, run: Run, outcome: Outcome) -> str | None:
        """Write the archive in a `run`'s `outcome`, and return why the run or the writing failed, if either did.

        A finished run is stored as `NAME.h5`, and one that failed as `NAME.failed.h5`.
        """
        failed = self._failed(run)
        if outcome.archive is not None:
            try:
                with replacing(failed if outcome.failure else self._archive(run), archive=True) as draft:
                    draft.write_bytes(outcome.archive)
            except RunError as error:
                return f"{outcome.failure}; {error}" if outcome.failure else str(error)
        if not outcome.failure:
            with contextlib.suppress(OSError):  # there is none, or it is open on Windows
                failed.unlink()
        return outcome.failure

    def figures(self, run: Run) -> RunMetrics:
        """Return a finished run's figures as its worker stored them, or worked out again if another release did."""
        with Result(self._archive(run)) as result:
            try:
                return FIGURES_AS_DATA.validate_python(json.loads(result.attrs["sweep_figures"]))
            except (KeyError, ValueError):
                return named(result.figures(run.optimum_rows), run)

    def rows_of(self, run: Run) -> Path | None:
        """Return the archive of a run that has been made, whole or as far as it came."""
        return next((path for path in (self._archive(run), self._failed(run)) if path.exists()), None)

    def _failed(self, run: Run) -> Path:
        return self._path / f"{run.name}.failed.h5"

    def _archive(self, run: Run) -> Path:
        return self._path / f"{run.name}.h5"

    def _attributes(self, run: Run) -> dict[str, Any]:
        """Return the attributes of a run's archive, or none if it is missing or cannot be read."""
        try:
            with Result(self._archive(run)) as result:
                return result.attrs
        except InputError:
            return {}


@contextlib.contextmanager
def folder_until_done(study: str, runs: Iterable[Run]) -> Iterator[Folder]:
    """Provide a folder under `results/` that is removed when the `with` block ends, but stays if that raises.

    Args:
        study: the start of the folder's name.
        runs: those from which the study makes all others. Their keys give the rest of the name.
    """
    keys = "".join(run.key for run in runs)
    can_write = os.access(_RESULTS if _RESULTS.exists() else Path(), os.W_OK) and not _RESULTS.is_file()
    parent = _RESULTS if can_write else Path(tempfile.mkdtemp(prefix="cosim-"))
    path = parent / f"{study}_{hashlib.sha256(keys.encode()).hexdigest()[:12]}"
    is_new = not can_write or not parent.exists()
    with Folder(path) as folder:
        yield folder
    shutil.rmtree(path, ignore_errors=True)
    if is_new:
        with contextlib.suppress(OSError):  # another command has written there since
            parent.rmdir()

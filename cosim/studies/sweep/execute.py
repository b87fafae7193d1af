"""Making a sweep's runs, and keeping them in its folder."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from cosim.errors import InputError, RunError
from cosim.files.output import Reservation, replacing
from cosim.result import Result
from cosim.studies.sweep.cluster import connect
from cosim.studies.sweep.plan import Run
from cosim.studies.sweep.pool import Pool
from cosim.studies.sweep.worker import FIGURES_AS_DATA, Outcome, named
from cosim.topics.figures import Figures


class Folder:
    """A sweep's output folder, which one sweep at a time may use. The archives themselves say what is finished."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __enter__(self) -> Self:
        self._reservation = Reservation(self._path / "summary.csv", force=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._reservation.release()

    def is_finished(self, run: Run) -> bool:
        attributes = self._attributes(run)
        if attributes and "sweep_key" not in attributes:
            raise InputError(f"{self._archive(run)}: an archive that no sweep wrote is in the way; move it")
        return attributes.get("sweep_key") == run.key and attributes["status"] == "complete"

    def store(self, run: Run, outcome: Outcome) -> str | None:
        """Return why the run failed, if it did. Only a finished run takes the archive's name; others go beside it."""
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

    def figures(self, run: Run) -> Figures:
        """Of a finished run: as its worker stored them, or worked out again if another release did."""
        with Result(self._archive(run)) as result:
            try:
                return FIGURES_AS_DATA.validate_python(json.loads(result.attrs["sweep_figures"]))
            except (KeyError, ValueError):
                return named(result.figures(run.optimum_rows), run)

    def rows_of(self, run: Run) -> Path | None:
        """The archive of a run that has been made, whole or as far as it came."""
        return next((path for path in (self._archive(run), self._failed(run)) if path.exists()), None)

    def _failed(self, run: Run) -> Path:
        return self._path / f"{run.name}.failed.h5"

    def _archive(self, run: Run) -> Path:
        return self._path / f"{run.name}.h5"

    def _attributes(self, run: Run) -> dict[str, Any]:
        try:
            with Result(self._archive(run)) as result:
                return result.attrs
        except InputError:
            return {}


def execute(
    runs: list[Run], folder: Folder, jobs: int | None, scheduler: str | None, progress: Callable[[int], None]
) -> dict[str, str]:
    """Make the runs, and return why each one failed that did."""
    failures: dict[str, str] = {}
    if not runs:
        return failures
    with connect(jobs, scheduler, len(runs)) as client:
        pool = Pool(client)
        for run in runs:
            pool.submit(run)
        for done, (run, outcome) in enumerate(pool.finished(), start=1):
            if failure := folder.store(run, outcome):
                failures[run.name] = failure
            progress(done)
    return failures

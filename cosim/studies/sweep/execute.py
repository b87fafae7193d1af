"""This module gives a sweep's runs to the `StudyDriver`, and stores their archives in the sweep's folder."""

from collections.abc import Callable

from cosim.studies.driver import StageStatus, StudyDriver, one_job
from cosim.studies.folder import Folder
from cosim.studies.runs import Run


def execute(
    runs: list[Run],
    folder: Folder,
    jobs: int | None,
    scheduler: str | None,
    report: Callable[[StageStatus], None] | None = None,
) -> dict[str, str]:
    """Make the runs, and return the cause of each failure, by the run's name.

    They are stored here and not by the driver, since a run that cannot be stored is no reason to stop a sweep.

    Args:
        runs: those that `folder` does not have yet.
        folder: where their archives go.
        jobs, scheduler, report: as `StudyDriver` takes them.
    """
    failures: dict[str, str] = {}
    with StudyDriver(jobs, scheduler, len(runs), report=report, isolated=True) as driver:
        for index, outcome in driver.answers("runs", [one_job(run) for run in runs]):
            failure = folder.store(runs[index], outcome)
            if failure:
                failures[runs[index].name] = failure
    return failures

"""The driver hands the runs of a study's tasks to a pool of workers, and gives each task's answer as it comes.

A *task* is a generator for one answer, such as one row of a table. It yields a job, is sent how that came out, and so
on until it returns its answer. It knows nothing of workers, of stored runs or of progress:

    def highest_voltage(run: Run) -> Task[float]:
        outcome = yield run
        return outcome.figures.voltage.highest.pu

Tasks go on side by side, as far as there are workers. One that has begun goes first, so that answers come one after
the other, and not all at the end. Jobs of the same name are taken to be the same, and are made once.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

from cosim.errors import RunError
from cosim.studies.folder import Folder
from cosim.studies.pool import InProcess, Job, Pool, pool_of
from cosim.studies.runs import Run
from cosim.studies.worker import Outcome

T = TypeVar("T")

#: A generator that yields jobs, is sent what each gave, and returns its answer.
Task = Generator[Job, Any, T]

#: The time that is left is estimated from the pace of so many latest jobs, since controllers differ much in cost.
_JOBS_FOR_THE_PACE = 8


class StageStatus(NamedTuple):
    """A status says how far one stage of a study has come."""

    title: str
    done: int  #: the tasks that have their answer
    total: int
    left_s: float | None  #: an estimate of the stage's remaining wall time; None while there is nothing to go by


class StudyDriver:
    """A driver makes the runs of one study. Use it in a `with` block, at whose end its workers are stopped.

    The workers are started when the first job is due, so a study that needs none pays for none.

    Args:
        jobs: the number of local workers, or None for one a core.
        scheduler: the address of a Dask scheduler to use in their place.
        most_at_once: the most jobs that the study can have under way at a time. No more workers are started.
        folder: where runs are kept. With one, no run is made twice, even by a later command, and an `Outcome` comes
            without its archive.
        report: called with each stage's status as it begins, and after each job.
        isolated: whether even a single worker is a process of its own, so that a crash costs one run and not the study.
    """

    def __init__(
        self,
        jobs: int | None = 1,
        scheduler: str | None = None,
        most_at_once: int = 1,
        *,
        folder: Folder | None = None,
        report: Callable[[StageStatus], None] | None = None,
        isolated: bool = False,
    ) -> None:
        self.folder = folder
        self.reused = 0  #: the number of runs that an earlier command had left in the folder
        self.interrupted = False  #: whether Ctrl-C ended an `until_interrupted` block
        self._new_pool = lambda: pool_of(jobs, scheduler, most_at_once, isolated=isolated)
        self._sends_files = scheduler is not None  # on this machine the files can be read in place
        self._report = report or (lambda status: None)
        self._pool: Pool | InProcess | None = None
        self._exits = contextlib.ExitStack()
        self._known: dict[str, Outcome] = {}  # by the run's key

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    @contextlib.contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """Let Ctrl-C end the `with` block quietly, so that the study can give the answers so far."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
            self._exits.close()  # the jobs that are under way are given up
            self._pool = None

    def make(self, title: str, runs: Sequence[Run]) -> list[Outcome]:
        """Make some runs as a stage called `title`, and return their outcomes in the same order."""
        outcomes = dict(self.answers(title, [one_job(run) for run in runs]))
        return [outcomes[index] for index in range(len(runs))]

    def answers(self, title: str, tasks: Sequence[Task[T]], jobs_each: int = 1) -> Iterator[tuple[int, T]]:
        """Drive some tasks to their ends, and yield each one's position and answer as soon as it has one.

        Args:
            title: the stage's name in the reports of progress.
            tasks: generators that have not been started.
            jobs_each: about how many jobs a task takes, for the estimate of the time that is left.

        Raises:
            RunError: if the cluster is lost, or a run cannot be stored. A run that fails is only an `Outcome`.
        """
        progress = _StageProgress(title, len(tasks), jobs_each)
        waiting: dict[str, list[int]] = {}  # the tasks that wait for each job, by its name

        def go_on(index: int, outcome: Any) -> Iterator[tuple[int, T]]:
            """Send a task its outcome, and queue its next job; or yield its answer, if it has no other."""
            try:
                job = tasks[index].send(outcome)
                known = self._recalled(job)
                while known:
                    job = tasks[index].send(known)
                    known = self._recalled(job)
            except StopIteration as end:
                progress.end_task(index)
                self._report(progress.status())
                yield index, end.value
                return
            if job.name not in waiting:
                self._submit(job, ahead=outcome is not None)
            waiting.setdefault(job.name, []).append(index)

        if tasks:
            self._report(progress.status())
        for index in range(len(tasks)):
            yield from go_on(index, None)
        for job, outcome in self._pool.finished() if self._pool else ():
            kept = self._kept(job, outcome)
            progress.end_job(waiting[job.name])
            self._report(progress.status())
            for index in waiting.pop(job.name):
                yield from go_on(index, kept)

    def _submit(self, job: Job, *, ahead: bool) -> None:
        if self._pool is None:
            self._pool = self._exits.enter_context(self._new_pool())
        if isinstance(job, Run) and not self._sends_files:
            job = replace(job, files={})
        self._pool.submit(job, ahead=ahead)

    def _kept(self, job: Job, outcome: Any) -> Any:
        """Store a run in the folder, if there is one, and return what its tasks are sent."""
        if self.folder is None or not isinstance(job, Run):
            return outcome
        failure = self.folder.store(job, outcome)
        if failure != outcome.failure:  # the archive could not be written, which is no finding of the study
            raise RunError(str(failure))
        self._known[job.key] = replace(outcome, archive=None)
        return self._known[job.key]

    def _recalled(self, job: Job) -> Outcome | None:
        """Return the outcome of a run that this command or an earlier one has made already."""
        if self.folder is None or not isinstance(job, Run):
            return None
        if job.key not in self._known and self.folder.is_finished(job):
            self._known[job.key] = Outcome(None, None, self.folder.figures(job))
            self.reused += 1
        return self._known.get(job.key)


def one_job(job: Job) -> Task[Any]:
    """Return a task whose answer is what a single job gives."""
    return (yield job)


class _StageProgress:
    """A stage's progress counts its jobs. The time that is left is the jobs to come times the latest pace."""

    def __init__(self, title: str, tasks: int, jobs_each: int) -> None:
        self._title = title
        self._total = tasks
        self._jobs_to_come = dict.fromkeys(range(tasks), jobs_each)  # for each task that has not ended
        self._ends_s = deque([time.monotonic()], maxlen=_JOBS_FOR_THE_PACE + 1)
        self._has_had_a_job = False

    def end_job(self, tasks: Sequence[int]) -> None:
        """Count a job for which these tasks were waiting. Until a task has ended, it has one more to come."""
        self._ends_s.append(time.monotonic())
        self._has_had_a_job = True
        for index in tasks:
            self._jobs_to_come[index] = max(self._jobs_to_come[index] - 1, 1)

    def end_task(self, index: int) -> None:
        """Count a task that has its answer. Tasks that do their work without jobs set the pace themselves."""
        del self._jobs_to_come[index]
        if not self._has_had_a_job:
            self._ends_s.append(time.monotonic())

    def status(self) -> StageStatus:
        left_s = None
        if len(self._ends_s) > 1:
            pace_s = (self._ends_s[-1] - self._ends_s[0]) / (len(self._ends_s) - 1)
            left_s = pace_s * sum(self._jobs_to_come.values())
        return StageStatus(self._title, self._total - len(self._jobs_to_come), self._total, left_s)

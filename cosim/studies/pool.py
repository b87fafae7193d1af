"""A pool makes the jobs that the `StudyDriver` gives it, either on Dask's workers or in this process.

Dask blames a worker's death on every task that was queued there, and passes the culprit on to further workers. So the
queue is kept here, and a worker is given one job, which no other may take, until that job's result has arrived.
"""

import asyncio
import concurrent.futures
import contextlib
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from cosim import __version__
from cosim.errors import RunError
from cosim.studies.cluster import connect, workers_for
from cosim.studies.runs import Run
from cosim.studies.worker import Outcome, work

#: How soon a worker that came or went is noticed [s].
_POLL_S = 0.5
#: How long a cluster may be without a worker [s], which is time enough for one to restart.
_NO_WORKER_S = 60
#: One death of a worker may be the machine's doing. A second under the same job points to the job.
_MOST_DEATHS = 2
#: What a message advises when the workers are lost.
_ADVICE = "run the command again, which resumes a sweep or a trial"
#: The outcome of a job whose workers died.
_DIED = Outcome(
    None, "its worker died while making it, as after a crash in a controller's code or when memory runs out"
)


@dataclass(frozen=True, eq=False)
class FunctionCall:
    """A call is a job that is not a whole run. If its worker dies or raises, it gives an `Outcome` that says so."""

    name: str
    function: Callable[..., Any]  #: at the top level of a module, so that it can be pickled
    arguments: tuple[Any, ...]


#: What a pool makes. A run gives an `Outcome`, and a call gives what its function returns.
Job = Run | FunctionCall


def _as_call(job: Job) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return the function that makes a job, and its arguments."""
    return (job.function, job.arguments) if isinstance(job, FunctionCall) else (work, (job, __version__))


@dataclass
class _QueuedJob:
    """A queued job has a count of the workers that died under it, and Dask's future once it is handed out."""

    job: Job
    deaths: int = 0  #: of the workers that had it
    future: Any = None


class Pool:
    """A pool makes jobs on a Dask client's workers. More may be submitted while `finished` is iterated over."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._waiting: deque[_QueuedJob] = deque()
        self._busy: dict[str, _QueuedJob] = {}  # by the worker's address

    def submit(self, job: Job, *, ahead: bool = False) -> None:
        """Queue a job, behind all that wait or `ahead` of them."""
        self._waiting.insert(0 if ahead else len(self._waiting), _QueuedJob(job))

    def finished(self) -> Iterator[tuple[Job, Any]]:
        """Yield each job as it ends, with its result, until none is left. Raises `RunError` if the cluster is lost."""
        staffed_at = time.monotonic()
        while self._waiting or self._busy:
            workers = self._workers()
            if workers:
                self._hand_out(workers)
                yield from self._collect(workers)
                staffed_at = time.monotonic()
            elif self._busy:
                yield from self._collect(workers)
            elif time.monotonic() - staffed_at < _NO_WORKER_S:
                time.sleep(_POLL_S)
            elif all(task.deaths for task in self._waiting):  # no worker is left for their second chance
                yield self._waiting.popleft().job, _DIED
            else:
                raise RunError(f"the Dask scheduler has had no worker for {_NO_WORKER_S} s; {_ADVICE}")

    def _workers(self) -> list[str]:
        """Return the addresses of the workers, or raise `RunError` if the scheduler cannot be reached."""
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                return list(self._client.nthreads())
        raise RunError(f"the connection to the Dask scheduler was lost; {_ADVICE}")

    def _hand_out(self, workers: list[str]) -> None:
        """Give each idle worker the next job that waits."""
        for worker in workers:
            if self._waiting and worker not in self._busy:
                task = self._busy[worker] = self._waiting.popleft()
                sealed = pickle.dumps(_WorkWhenUnpickled(task.job))
                key = f"run-{uuid.uuid4().hex}"
                task.future = self._client.submit(pickle.loads, sealed, key=key, workers=[worker])

    def _collect(self, workers: list[str]) -> Iterator[tuple[Job, Any]]:
        """Wait a moment for jobs to end, and free their workers. A job whose worker died goes to the queue's end."""
        from distributed import wait

        with contextlib.suppress(TimeoutError, concurrent.futures.CancelledError):
            wait([task.future for task in self._busy.values()], timeout=_POLL_S, return_when="FIRST_COMPLETED")
        for worker, task in list(self._busy.items()):
            if worker in workers and not task.future.done():
                continue
            outcome = self._download(task.future, worker) if worker in workers else None
            del self._busy[worker]
            task.future.release()
            task.deaths += outcome is None
            if outcome is None and task.deaths < _MOST_DEATHS:
                self._waiting.append(task)
            else:
                yield task.job, _DIED if outcome is None else outcome

    def _download(self, future: Any, worker: str) -> Any:
        """Return what a job gave, however long it takes to arrive; or None if it is lost with its worker."""
        from distributed import KilledWorker

        async def fetch() -> Any:
            return await self._client.gather(future, asynchronous=True)

        download = asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)
        while not concurrent.futures.wait([download], timeout=_POLL_S).done:
            if worker not in self._workers():
                future.cancel()
                return None
        try:
            return download.result()
        except KilledWorker:
            return None
        except ImportError as error:
            return Outcome(None, f"the worker at {worker} needs pc-cosim {__version__}: {error}")
        except Exception as error:
            self._workers()  # a lost scheduler is no fault of this job
            return Outcome(None, f"{type(error).__name__}: {error}")


@dataclass
class _WorkWhenUnpickled:
    """Unpickling this wrapper makes its job, so that only the workers need pc-cosim.

    Dask's scheduler unpickles every task that it is given. It is given only `pickle.loads` and the bytes of this
    wrapper, and so imports nothing of ours.
    """

    job: Job

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_call(self.job)


class InProcess:
    """This pool has no workers. It makes each job in this process, when asked for the next that has finished."""

    def __init__(self) -> None:
        self._waiting: deque[Job] = deque()

    def submit(self, job: Job, *, ahead: bool = False) -> None:
        """Queue a job, behind all that wait or `ahead` of them."""
        self._waiting.insert(0 if ahead else len(self._waiting), job)

    def finished(self) -> Iterator[tuple[Job, Any]]:
        """Make each job in turn and yield it with its result, until none is left."""
        while self._waiting:
            job = self._waiting.popleft()
            function, arguments = _as_call(job)
            yield job, function(*arguments)


@contextlib.contextmanager
def pool_of(
    jobs: int | None, scheduler: str | None, most_at_once: int, *, isolated: bool = False
) -> Iterator[Pool | InProcess]:
    """Provide the pool for `StudyDriver`'s arguments of these names.

    A single worker would only add its start-up, so this process takes its place unless it must be `isolated`. Asking
    for workers without Dask is an error that names it.
    """
    workers = workers_for(jobs, most_at_once)
    if scheduler is None and workers == 1 and not isolated:
        yield InProcess()
    else:
        with connect(workers, scheduler, most_at_once) as client:
            yield Pool(client)

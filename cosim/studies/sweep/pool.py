"""Handing runs to Dask's workers, and fetching what they give back.

Dask blames a worker's death on every task that was queued there, and passes the culprit on to further workers. So the
queue is kept here, and a worker is given one run, which no other may take, until that run's archive has arrived.
"""

import asyncio
import concurrent.futures
import contextlib
import pickle
import time
import uuid
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cosim import __version__
from cosim.errors import RunError
from cosim.studies.sweep.cluster import connect, workers_for
from cosim.studies.sweep.plan import Run
from cosim.studies.sweep.worker import Outcome, work

_POLL_S = 0.5  # how soon a worker that came or went is noticed
_NO_WORKER_S = 60  # time enough for a worker to restart
_MOST_DEATHS = 2  # one death may be the machine's doing; a second under the same run points to the run
_DIED = Outcome(
    None, "its worker died while making it, as after a crash in a controller's code or when memory runs out"
)


@dataclass
class _Task:
    run: Run
    deaths: int = 0
    future: Any = None


class Pool:
    """Makes runs on a Dask client's workers. A search may `submit` more while it iterates over `finished`."""

    def __init__(self, client: Any, advice: str = "the same command resumes the sweep") -> None:
        self._client, self._advice = client, advice  # for the user, if the cluster is lost
        self._waiting: deque[_Task] = deque()
        self._busy: dict[str, _Task] = {}  # by the worker's address

    def submit(self, run: Run) -> None:
        self._waiting.append(_Task(run))

    def finished(self) -> Iterator[tuple[Run, Outcome]]:
        """Each run as it ends, well or badly, until none is left. Raises `RunError` if the cluster is lost."""
        staffed_at = time.monotonic()
        while self._waiting or self._busy:
            if workers := self._workers():
                self._hand_out(workers)
                yield from self._collect(workers)
                staffed_at = time.monotonic()
            elif self._busy:
                yield from self._collect(workers)
            elif time.monotonic() - staffed_at < _NO_WORKER_S:
                time.sleep(_POLL_S)
            elif all(task.deaths for task in self._waiting):  # no worker is left for their second chance
                yield self._waiting.popleft().run, _DIED
            else:
                raise RunError(f"the Dask scheduler has had no worker for {_NO_WORKER_S} s; {self._advice}")

    def _workers(self) -> list[str]:
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                return list(self._client.nthreads())
        raise RunError(f"the connection to the Dask scheduler was lost; {self._advice}")

    def _hand_out(self, workers: list[str]) -> None:
        for worker in workers:
            if self._waiting and worker not in self._busy:
                task = self._busy[worker] = self._waiting.popleft()
                sealed, key = pickle.dumps(_WorkWhenUnpickled(task.run)), f"run-{uuid.uuid4().hex}"
                task.future = self._client.submit(pickle.loads, sealed, key=key, workers=[worker])

    def _collect(self, workers: list[str]) -> Iterator[tuple[Run, Outcome]]:
        """Wait a moment for runs to end, and free their workers. A run whose worker died goes to the queue's end."""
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
                yield task.run, outcome or _DIED

    def _download(self, future: Any, worker: str) -> Outcome | None:
        """The outcome, however long it takes to arrive; or None if it is lost with its worker."""
        from distributed import KilledWorker

        async def fetch() -> Outcome:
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
            self._workers()  # a lost scheduler is no fault of this run
            return Outcome(None, f"{type(error).__name__}: {error}")


@dataclass
class _WorkWhenUnpickled:
    """The scheduler unpickles every task. Ours is `pickle.loads` and some bytes, so only workers need pc-cosim."""

    run: Run

    def __reduce__(self) -> tuple[Any, ...]:
        return work, (self.run, __version__)


class InProcess:
    """A `Pool` with no workers."""

    def __init__(self) -> None:
        self._waiting: deque[Run] = deque()

    def submit(self, run: Run) -> None:
        self._waiting.append(run)

    def finished(self) -> Iterator[tuple[Run, Outcome]]:
        while self._waiting:
            run = self._waiting.popleft()
            yield run, work(run, __version__)


@contextlib.contextmanager
def pool_of(jobs: int | None, scheduler: str | None, most_at_once: int) -> Iterator[Pool | InProcess]:
    """A single worker would only add its start-up. Asking for several without Dask is an error that names it."""
    workers = workers_for(jobs, most_at_once)
    if scheduler is None and workers == 1:
        yield InProcess()
    else:
        with connect(workers, scheduler, most_at_once) as client:
            yield Pool(client, advice="run the command again")

"""Handing runs to Dask, and keeping what comes back."""

import contextlib
import json
import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from cosim import __version__
from cosim.errors import InputError, RunError
from cosim.files.output import replacing
from cosim.files.reservation import Claim
from cosim.result import Result
from cosim.studies.sweep.plan import Run
from cosim.studies.sweep.worker import Outcome, work

_CONNECT_S, _NO_WORKER_S, _POLL_S, _MOST_QUEUED = 10, 60, 1.0, 500

# Dask's monitors feed a dashboard that is off, and each time that one wakes it takes the interpreter from the run.
_UNMONITORED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}


class Folder:
    """A sweep's output folder, which one sweep at a time may use. The archives themselves say what is finished."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __enter__(self) -> Self:
        self._claim = Claim(self._path / "summary.csv", force=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._claim.release()

    def is_finished(self, run: Run) -> bool:
        attributes = self._attributes(run)
        if attributes and "sweep_key" not in attributes:
            raise InputError(f"{self._archive(run)}: an archive that no sweep wrote is in the way; move it")
        return attributes.get("sweep_key") == run.key and attributes["status"] == "complete"

    def store(self, run: Run, outcome: Outcome) -> None:
        """Only a finished run takes the archive's name. A failed one's rows are kept beside it."""
        failed = self._path / f"{run.name}.failed.h5"
        if outcome.archive is not None:
            with replacing(failed if outcome.failure else self._archive(run), archive=True) as draft:
                draft.write_bytes(outcome.archive)
        if not outcome.failure:
            failed.unlink(missing_ok=True)

    def summary(self, run: Run, failure: str | None) -> dict[str, Any]:
        return (
            {"status": "failed", "failure": failure} if failure else json.loads(self._attributes(run)["sweep_summary"])
        )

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
    """Make the runs, and return why each one failed that did. Dask repeats elsewhere what a dead worker held."""
    failures: dict[str, str] = {}
    if not runs:
        return failures
    with _client(min(jobs or os.cpu_count() or 1, len(runs)), scheduler) as client:
        waiting, running = runs[::-1], dict[Any, Run]()
        while waiting or running:
            while waiting and len(running) < _MOST_QUEUED:
                running[client.submit(work, waiting[-1], __version__, pure=False)] = waiting[-1]
                waiting.pop()
            for future in _some_finished(client, list(running)):
                outcome = _outcome(future)
                if outcome is None:
                    continue
                run = running.pop(future)
                future.release()
                folder.store(run, outcome)
                if outcome.failure:
                    failures[run.name] = outcome.failure
                progress(len(runs) - len(waiting) - len(running))
    return failures


def _outcome(future: Any) -> Outcome | None:
    """None if the result was lost with its worker, and is being made again."""
    try:
        return future.result(timeout=_POLL_S)
    except TimeoutError:
        return None
    except Exception as error:
        return Outcome(None, f"{type(error).__name__}: {error}")


def _some_finished(client: Any, futures: list[Any]) -> set[Any]:
    from distributed import wait

    staffed_at = time.monotonic()
    while time.monotonic() - staffed_at < _NO_WORKER_S:
        if client.status != "running":
            raise RunError("the connection to the Dask scheduler was lost; the same command resumes the sweep")
        with contextlib.suppress(TimeoutError):
            return wait(futures, timeout=_POLL_S, return_when="FIRST_COMPLETED").done
        if client.scheduler_info().get("workers"):
            staffed_at = time.monotonic()
    raise RunError(f"the Dask scheduler has had no worker for {_NO_WORKER_S} s; the same command resumes the sweep")


@contextlib.contextmanager
def local_cluster(jobs: int) -> Iterator[Any]:
    """Single-threaded workers on this machine, which listen on loopback only."""
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set(_UNMONITORED),
        LocalCluster(
            n_workers=jobs,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def _client(jobs: int, scheduler: str | None) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("sweeps need Dask; install it with: pip install 'pc-cosim[sweep]'") from None
    with contextlib.ExitStack() as stack:
        with _deaf_to_ctrl_c():
            cluster = scheduler or stack.enter_context(local_cluster(jobs))
        try:
            client = stack.enter_context(Client(cluster, timeout=_CONNECT_S, set_as_default=True))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there ({error})") from None
        yield client


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers that start meanwhile inherit this, so that it is we who stop them, and not each with a traceback."""
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)

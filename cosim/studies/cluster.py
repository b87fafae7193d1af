"""This module connects to a Dask cluster, or starts one on this machine, for the pool in `pool.py`."""

import contextlib
import importlib.util
import logging
import signal
import threading
from collections.abc import Iterator
from typing import Any

from cosim.errors import InputError

#: How long a scheduler has to answer [s].
_CONNECT_S = 10

#: Dask's settings for the workers that a study starts itself.
_LOCAL_SETTINGS = {
    # Dask's monitors feed a dashboard that is off, and each time that one wakes it takes the interpreter from the run.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
    # A worker holds one run, so it has nothing to free while paused for memory, and would never go on.
    "distributed.worker.memory.pause": False,
}


def require_dask() -> None:
    """Raise `InputError`, with the command that installs it, if Dask is missing."""
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("sweeps need Dask; install it with: pip install 'pc-cosim[sweep]'") from None


def usable_cores() -> int:
    """Return the number of cores that this process may use, within its CPU affinity and its cgroup's quota."""
    from dask.system import cpu_count

    return cpu_count()


def workers_for(jobs: int | None, most_at_once: int) -> int:
    """Return the number of workers: the `jobs` that were asked for, or else one a core, or 1 without Dask."""
    has_dask = importlib.util.find_spec("distributed") is not None
    return min(jobs or (usable_cores() if has_dask else 1), most_at_once)


@contextlib.contextmanager
def connect(jobs: int | None, scheduler: str | None, most_runs: int) -> Iterator[Any]:
    """Provide a client of `scheduler`, or else of `jobs` local workers: one a core, and never over `most_runs`."""
    require_dask()
    from distributed import Client

    with contextlib.ExitStack() as stack:
        with _ignoring_ctrl_c():
            cluster = scheduler or stack.enter_context(local_cluster(min(jobs or usable_cores(), most_runs)))
        try:
            client = stack.enter_context(Client(cluster, timeout=_CONNECT_S, set_as_default=True))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there ({error})") from None
        yield client


@contextlib.contextmanager
def local_cluster(jobs: int) -> Iterator[Any]:
    """Provide single-threaded workers on this machine, which listen on loopback only."""
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set(_LOCAL_SETTINGS),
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
def _ignoring_ctrl_c() -> Iterator[None]:
    """Ignore Ctrl-C. Workers that start meanwhile inherit that, so that we stop them and they print no traceback."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        yield

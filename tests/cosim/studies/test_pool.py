"""The pool on real Dask workers, which run in threads and are given something quicker to do than a run."""

import asyncio
import contextlib
import logging
import os

import pytest
from distributed import Client, LocalCluster

import cosim
from cosim.studies import cluster, pool
from cosim.studies.pool import Pool
from cosim.studies.worker import Outcome

BYTES_PER_S = 500_000


def echo(run, version):
    return Outcome(run, None)


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(pool, "work", echo)
    monkeypatch.setattr(pool, "_POLL_S", 0.05)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, silence_logs=logging.CRITICAL, **options) as local:
        yield local


@contextlib.contextmanager
def slow_relay(local):
    """The address of a relay on loopback, through which the scheduler's answers trickle."""

    async def pipe(reader, writer, s_per_byte):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(16_384):
                writer.write(data)
                await asyncio.sleep(len(data) * s_per_byte)

    async def relay(from_client, to_client):
        from_scheduler, to_scheduler = await asyncio.open_connection("127.0.0.1", local.scheduler.port)
        await asyncio.gather(pipe(from_client, to_scheduler, 0), pipe(from_scheduler, to_client, 1 / BYTES_PER_S))

    server = local.sync(asyncio.start_server, relay, "127.0.0.1", 0)
    yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    local.loop.add_callback(server.close)


def test_an_archive_may_take_long_to_arrive(workers):
    archive = os.urandom(int(1.3 * BYTES_PER_S))
    with slow_relay(workers) as address, Client(address) as client:
        runs = Pool(client)
        runs.submit(archive)
        assert list(runs.finished()) == [(archive, Outcome(archive, None))]


def test_a_run_that_is_lost_on_its_way_back_is_made_again(workers, monkeypatch):
    download, lost = Pool._download, []

    def lose_the_first(self, future, worker):
        if not lost:
            lost.append(worker)
            workers.sync(workers.scheduler.remove_worker, worker, stimulus_id="test")
        return download(self, future, worker)

    monkeypatch.setattr(Pool, "_download", lose_the_first)
    with Client(workers) as client:
        runs = Pool(client)
        runs.submit(1)
        assert list(runs.finished()) == [(1, Outcome(1, None))]
    assert lost


def test_a_search_can_submit_runs_as_others_finish(workers):
    with Client(workers) as client:
        runs, seen = Pool(client), []
        runs.submit(1)
        for number, outcome in runs.finished():
            seen.append(outcome.archive)
            for further in (2 * number, 2 * number + 1) if number < 4 else ():
                runs.submit(further)
    assert sorted(seen) == [1, 2, 3, 4, 5, 6, 7]


def test_a_cluster_with_no_worker_is_not_waited_for_for_ever(workers, monkeypatch):
    monkeypatch.setattr(pool, "_NO_WORKER_S", 0.2)
    workers.sync(workers.scheduler.retire_workers, list(workers.scheduler.workers), close_workers=True)
    with Client(workers) as client, pytest.raises(cosim.RunError, match="no worker"):
        runs = Pool(client)
        runs.submit(1)
        list(runs.finished())


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_only_usable_cores_count(monkeypatch):
    allowed = os.sched_getaffinity(0)
    with monkeypatch.context() as patched:
        patched.setattr("dask.system._try_extract_cgroup_cpu_quota", lambda: (50_000, 100_000))
        assert cluster.usable_cores() == 1
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert cluster.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)

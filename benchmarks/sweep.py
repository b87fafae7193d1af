"""A sweep's throughput on two workers against one, each on a warm cluster that has the machine to itself."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.harness import Finding, interleave
from cosim.studies.cluster import local_cluster
from cosim.studies.folder import Folder
from cosim.studies.runs import Run
from cosim.studies.sweep.execute import execute
from cosim.studies.sweep.plan import plan_sweep


def _sweep(runs: list[Run], scheduler: str) -> float:
    with tempfile.TemporaryDirectory() as scratch, Folder(Path(scratch)) as folder:
        began = perf_counter()
        if failures := execute(runs, folder, None, scheduler):
            raise RuntimeError(failures)
        return perf_counter() - began


def _runs_per_minute(runs: list[Run], workers: int) -> float:
    with local_cluster(workers) as cluster:
        _sweep(runs[:workers], cluster.scheduler_address)
        return 60 * len(runs) / _sweep(runs, cluster.scheduler_address)


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "seeds.yaml").write_text("scenario: pv_outage\nvary: {seed: {from: 1, to: 8}}\n")
        runs = plan_sweep(Path(scratch, "seeds.yaml"), []).runs
    rates = interleave({"one": partial(_runs_per_minute, runs, 1), "two": partial(_runs_per_minute, runs, 2)}, 5)
    detail = f"{np.median(rates['two']):.1f} against {np.median(rates['one']):.1f} runs a minute"
    yield Finding("throughput of two workers over that of one", rates["two"] / rates["one"], detail, at_least=1.7)

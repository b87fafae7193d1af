"""A sweep's throughput on two workers against one, on clusters that are already up and warm."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from distributed import LocalCluster

from benchmarks.harness import Finding, interleave
from cosim.sweep.execute import LOCAL_CLUSTER, Folder, execute
from cosim.sweep.plan import Run, plan_sweep


def _runs_per_minute(runs: list[Run], cluster: LocalCluster) -> float:
    with tempfile.TemporaryDirectory() as scratch, Folder(Path(scratch)) as folder:
        began = perf_counter()
        if failures := execute(runs, folder, None, cluster.scheduler_address, lambda done: None):
            raise RuntimeError(failures)
        return 60 * len(runs) / (perf_counter() - began)


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "seeds.yaml").write_text("scenario: pv_outage\nvary: {seed: {from: 1, to: 8}}\n")
        runs = plan_sweep(Path(scratch, "seeds.yaml"), []).runs
    with LocalCluster(n_workers=1, **LOCAL_CLUSTER) as one, LocalCluster(n_workers=2, **LOCAL_CLUSTER) as two:
        for cluster in (one, two):
            _runs_per_minute(runs[:2], cluster)
        rates = interleave(
            {"one": partial(_runs_per_minute, runs, one), "two": partial(_runs_per_minute, runs, two)}, 3
        )
    detail = f"{np.median(rates['two']):.1f} against {np.median(rates['one']):.1f} runs a minute"
    yield Finding("throughput of two workers over that of one", rates["two"] / rates["one"], detail, at_least=1.7)

"""How long the commands keep a user waiting, against what importing pandapower costs."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from time import perf_counter

import numpy as np

import cosim
from benchmarks.harness import COSIM, Finding, interleave, wall_time

_ROUNDS = 7


def _outside_loop(archive: str, **variables: str) -> float:
    """All of `cosim run pv_outage` that is not its loop [s], with these environment variables added."""
    command, began = [*COSIM, "run", "pv_outage", "--force", "-o", archive], perf_counter()
    subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
    whole = perf_counter() - began
    with cosim.open_result(archive) as result:
        return whole - result.attrs["loop_time_s"]


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        archive = f"{scratch}/run.h5"
        _outside_loop(archive)  # fills the kernels' cache
        contenders = {
            "import": lambda: wall_time([sys.executable, "-c", "import pandapower"]),
            "cosim --help": lambda: wall_time([*COSIM, "--help"]),
            "cosim compare": lambda: wall_time([*COSIM, "compare", archive]),
            "cosim run, less its loop,": lambda: _outside_loop(archive),
        }
        times = interleave(contenders, _ROUNDS)
        first_run = _outside_loop(archive, NUMBA_CACHE_DIR=f"{scratch}/empty")
    importing = times.pop("import")
    for (name, rounds), target in zip(times.items(), (0.5, 0.5, 1.3), strict=True):
        detail = f"{np.median(rounds):.2f} s against {np.median(importing):.2f} s"
        yield Finding(f"{name} over importing pandapower", rounds / importing, detail, at_most=target)
    yield Finding("compiling the kernels in the first run [s]", first_run - times["cosim run, less its loop,"])

"""Commands that must not pay for pandapower."""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import COSIM, Finding, interleave, wall_time


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        wall_time([*COSIM, "run", "pv_outage", "-qo", f"{scratch}/run.h5"])
        contenders = {
            "import": lambda: wall_time([sys.executable, "-c", "import pandapower"]),
            "cosim --help": lambda: wall_time([*COSIM, "--help"]),
            "cosim compare": lambda: wall_time([*COSIM, "compare", f"{scratch}/run.h5"]),
        }
        times = interleave(contenders, 7)
    importing = times.pop("import")
    for name, rounds in times.items():
        detail = f"{np.median(rounds):.2f} s against {np.median(importing):.2f} s"
        yield Finding(f"{name} over importing pandapower", rounds / importing, detail, at_most=0.5)

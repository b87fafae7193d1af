"""Commands that must not pay for pandapower."""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import COSIM, Finding, interleave, process


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        process([*COSIM, "run", "pv_outage", "-qo", f"{scratch}/run.h5"])
        contenders = {
            "import": lambda: process([sys.executable, "-c", "import pandapower"])[0],
            "cosim --help": lambda: process([*COSIM, "--help"])[0],
            "cosim compare": lambda: process([*COSIM, "compare", f"{scratch}/run.h5"])[0],
        }
        times = interleave(contenders, 7)
    importing = times.pop("import")
    for name, rounds in times.items():
        detail = f"{np.median(rounds):.2f} s against {np.median(importing):.2f} s"
        yield Finding(f"{name} over importing pandapower", rounds / importing, detail, at_most=0.5)

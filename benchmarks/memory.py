"""Peak memory of a run ten times longer, and of `compare` on it."""

import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.harness import COSIM, Finding, interleave, peak_memory


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:

        def run(duration_s: int) -> Callable[[], float]:
            arguments = [
                "pv_outage",
                "--set",
                f"time.duration_s={duration_s}",
                "-qo",
                f"{scratch}/{duration_s}.h5",
                "--force",
            ]
            return lambda: peak_memory([*COSIM, "run", *arguments])

        def compare(duration_s: int) -> Callable[[], float]:
            return lambda: peak_memory([*COSIM, "compare", f"{scratch}/{duration_s}.h5"])

        for name, command in (("run", run), ("compare", compare)):
            peaks = interleave({"short": command(60), "long": command(600)}, 2)
            detail = f"{np.median(peaks['long']):.0f} MB against {np.median(peaks['short']):.0f} MB"
            yield Finding(
                f"peak memory of {name}, 600 s over 60 s", peaks["long"] / peaks["short"], detail, at_most=1.2
            )

"""What the benchmarks share."""

import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter

import numpy as np

COSIM = [sys.executable, "-m", "cosim"]


@dataclass(frozen=True)
class Finding:
    """A figure from each round, and the bound that their median must meet, if any."""

    what: str
    rounds: np.ndarray
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        return bool((self.at_least or -np.inf) <= np.median(self.rounds) <= (self.at_most or np.inf))

    def __str__(self) -> str:
        figure = f"{np.median(self.rounds):.3g} [{self.rounds.min():.3g}, {self.rounds.max():.3g}]"
        target = f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:g}" if self.at_most else ""
        verdict = f"{target} {'met' if self.met else 'MISSED'}" if target else ""
        return f"{self.what:<58}{figure:<25}{verdict:<14}{self.detail}"


def interleave(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, np.ndarray]:
    """Each contender's figure in each round. They take turns, so that a slow spell of the machine hits them all."""
    figures = np.array([[contender() for contender in contenders.values()] for _ in range(rounds)])
    return dict(zip(contenders, figures.T, strict=True))


def process(command: list[str]) -> tuple[float, float]:
    """A command's wall time [s] and peak memory [MB]."""
    began = perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

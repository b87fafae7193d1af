"""The studies on the starters of EPRI's utility feeders, against `cosim run` of the same starter.

Each is a whole command in one process, from its start. The times are CPU times, from one round.

All of it takes hours. `python -m benchmarks.studies --feeder ckt7 --part capacity` measures a chosen piece.
"""

import argparse
import math
import os
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.feeders import script
from benchmarks.harness import COSIM, SEEDS, Finding, time_ratio
from cosim.studies.capacity.by_bus.plan import Request, plan_by_bus

_FEEDERS = {"J1": "EPRI J1", "M1": "EPRI M1", "ckt7": "EPRI ckt7"}
_PARTS = ("capacity", "trial", "by-bus")
_BUSES = 20
_CONTROLLERS = ["--controller=none", "--controller=droop", "--controller=pc"]
#: The keys of a short run that compiles the kernel of the settled droop.
_SETTLED_DROOP = ["--set=controller.type=droop", "--set=time.settle=true", "--set=time.step_s=10", "--set=events=[]"]
#: A study is stopped when it has taken this many times its target, so that a miss does not take hours to show.
_GIVE_UP_AT = 10
#: The most that a study's peak memory may be, over that of one run.
_MOST_MEMORY = 1.5


class _CommandCost(NamedTuple):
    cpu_s: float
    peak_memory: float  #: in the system's own unit, so only for ratios
    last_progress: str | None  #: of a command that was stopped at its limit; None if it ended


def _cost(folder: Path, arguments: list[str], most_cpu_s: float | None = None) -> _CommandCost:
    """Run a command in a folder. A trial is ended when its first table begins, which is its first line on stdout."""

    def limit_cpu() -> None:
        if most_cpu_s:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(most_cpu_s), resource.RLIM_INFINITY))

    log = folder / "progress.txt"
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            [*COSIM, *arguments], cwd=folder, stdout=subprocess.PIPE, stderr=errors, preexec_fn=limit_cpu
        ) as command,
    ):
        assert command.stdout is not None
        if arguments[0] == "trial" and command.stdout.readline():
            os.kill(command.pid, signal.SIGKILL)
        command.stdout.read()
        _, status, usage = os.wait4(command.pid, 0)
    ended = os.waitstatus_to_exitcode(status)
    last_line = "".join(log.read_text(encoding="utf-8").splitlines()[-1:])
    if ended not in (0, -signal.SIGXCPU) and (arguments[0], ended) != ("trial", -signal.SIGKILL):
        raise RuntimeError(f"cosim {arguments[0]} ended with the status {ended}: {last_line}")
    return _CommandCost(
        usage.ru_utime + usage.ru_stime, usage.ru_maxrss, last_line if ended == -signal.SIGXCPU else None
    )


class _Starter:
    """A feeder's starter in a folder, with the cost of one run of it."""

    def __init__(self, feeder: str, folder: Path) -> None:
        self._feeder = feeder
        self._folder = folder
        self._file = folder / f"{feeder}.yaml"
        _cost(folder, ["init", "--feeder", str(script(feeder)), "-o", str(self._file)])
        _cost(folder, ["run", "unbalanced", "--set", "time.duration_s=1"])  # compiles the kernels, if need be
        _cost(folder, ["run", "unbalanced", *_SETTLED_DROOP])
        self._run = _cost(folder, ["run", str(self._file)])

    def capacity(self) -> Iterator[Finding]:
        """Yield the cost of the usual three rows, and then that of `best fixed`, which may at most double it."""
        usual = yield from self._study("capacity", "capacity", _CONTROLLERS, target=4)
        fixed = _cost(self._folder, ["capacity", str(self._file), "--jobs=1", "--controller=best fixed"])
        times = np.array([fixed.cpu_s]), np.array([usual.cpu_s])
        yield time_ratio(f"{self._feeder}: capacity for best fixed alone, over that for those three", *times, at_most=1)

    def trial(self) -> Iterator[Finding]:
        yield from self._study("trial up to its first table", "trial", [], target=20)

    def by_bus(self) -> Iterator[Finding]:
        sites = plan_by_bus(Request(self._file, (), ("none",), 0.05)).sites
        chosen = np.random.default_rng(SEEDS[0]).choice(len(sites), _BUSES, replace=False)
        buses = [f"--bus={sites[index].bus}" for index in chosen]
        options = ["--by-bus", *buses, *_CONTROLLERS]
        yield from self._study(f"capacity at {_BUSES} buses", "capacity", options, target=20)

    def _study(
        self, what: str, command: str, options: list[str], target: float
    ) -> Generator[Finding, None, _CommandCost]:
        """Yield a study's time and its peak memory, each over that of one run, and return its cost."""
        run = self._run
        study = _cost(self._folder, [command, str(self._file), "--jobs=1", *options], _GIVE_UP_AT * target * run.cpu_s)
        note = "" if study.last_progress is None else f"; stopped after: {study.last_progress}"
        times = np.array([study.cpu_s]), np.array([run.cpu_s])
        yield time_ratio(f"{self._feeder}: {what}, over one run", *times, note, at_most=target)
        memory = np.array([study.peak_memory / run.peak_memory])
        yield Finding(f"{self._feeder}: its peak memory, over one run's", memory, at_most=_MOST_MEMORY)
        return study


def measure(feeders: Sequence[str] = tuple(_FEEDERS), parts: Sequence[str] = _PARTS) -> Iterator[Finding]:
    """Yield the findings of some `parts` on some `feeders`. The study by bus has a target on J1 only."""
    with tempfile.TemporaryDirectory() as scratch:
        for feeder in feeders:
            starter = _Starter(_FEEDERS[feeder], Path(scratch))
            if "capacity" in parts:
                yield from starter.capacity()
            if "trial" in parts:
                yield from starter.trial()
            if "by-bus" in parts and feeder == "J1":
                yield from starter.by_bus()


def main() -> int:
    """Measure the feeders and parts that the command line names, and return 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder", action="append", choices=_FEEDERS, help="may be repeated; by default all")
    parser.add_argument("--part", action="append", choices=_PARTS, help="may be repeated; by default all")
    chosen = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as in all benchmarks
    missed = False
    for finding in measure(chosen.feeder or tuple(_FEEDERS), chosen.part or _PARTS):
        print(finding, flush=True)
        missed |= not finding.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

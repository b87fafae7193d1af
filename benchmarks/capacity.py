"""A year's hosting capacity against one run of that year, in CPU time, on SimBench's rural low-voltage grid."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time

import numpy as np

import cosim
from benchmarks.harness import Finding, time_ratio
from cosim.studies.capacity.by_bus.plan import Request, plan_by_bus
from cosim.studies.capacity.by_bus.study import run_by_bus
from cosim.studies.capacity.plan import plan_capacity
from cosim.studies.capacity.study import run_study
from cosim.studies.driver import StudyDriver

_BUSES = 100
_SCENARIO = f"""
extends: utility
time: {{start: "2016-01-01 00:00", duration_s: {366 * 86_400}, step_s: 3600, settle: true}}
grid: {{source: "simbench:1-LV-rural3--0-sw", adopt_generators: true, adopt_profiles: true, base_mva: 0.1}}
record: {{reference: false}}
"""


def _cpu_s(work: Callable[[], object]) -> np.ndarray:
    began = process_time()
    work()
    return np.array([process_time() - began])


def _run_s(file: Path, overrides: dict[str, object]) -> np.ndarray:
    return _cpu_s(lambda: cosim.run(cosim.load_scenario(file, overrides), file.with_suffix(".h5"), force=True).close())


def _of_all_units(file: Path, controller: str) -> Finding:
    """The run that it is held against is of the size that it finds."""
    began = process_time()
    study = run_study(plan_capacity(file, [controller], 0.05, []), StudyDriver())
    study_s, search = np.array([process_time() - began]), study.searches[controller]
    if search.largest_held is None or search.limiting is None:
        raise RuntimeError(f"the search for {controller} found no edge")
    run_s = _run_s(file, {"controller.type": controller, "grid.der_scale": search.largest_held.scale})
    note = f"; {len(search.probes)} whole runs, limited by {search.limiting.violations[0].limit}"
    return time_ratio(f"capacity for {controller}, over one run", study_s, run_s, note, at_most=4)


def _by_bus(file: Path) -> Finding:
    buses = [str(site.bus) for site in plan_by_bus(Request(file, (), ("none",), 0.05)).sites[:_BUSES]]
    began = process_time()
    _, [answers] = run_by_bus(plan_by_bus(Request(file, tuple(buses), ("none",), 0.05)), StudyDriver())
    study_s = np.array([process_time() - began])
    if sum(bool(answer.held and answer.limiting) for answer in answers.by_site) < _BUSES:
        raise RuntimeError(f"fewer than {_BUSES} buses have an answer")
    what = f"capacity --by-bus at {_BUSES} buses for none, over one run"
    return time_ratio(what, study_s, _run_s(file, {"controller.type": "none"}), at_most=5)


def measure() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "rural.yaml"
        file.write_text(_SCENARIO, encoding="utf-8")
        _run_s(file, {"time.duration_s": 7200})  # reads the feeder, and loads the kernels
        yield _by_bus(file)
        yield _of_all_units(file, "pc")

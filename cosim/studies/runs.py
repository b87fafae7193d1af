"""A study's run is one checked scenario, packed with its files so that any worker can make it."""

import copy
import hashlib
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import controllers
import cosim
import grid_models
from cosim import __version__
from cosim.scenario import plugins
from cosim.scenario.clock import first_tick_at
from cosim.scenario.load import Scenario
from cosim.scenario.terms.start_up import Span, shared_start_ups_s
from grid_models.readers import is_file_source


@cache
def source_digest() -> str:
    """Return the SHA-256 of pc-cosim's own source, as it was when this process first asked.

    The version number stays the same while a contributor edits the code, so it cannot say whether a stored result is
    still the one that the code would give.
    """
    files = {}
    for package in (cosim, controllers, grid_models):
        root = Path(package.__path__[0])
        for path in root.rglob("*.py"):
            module = path.relative_to(root.parent).with_suffix("").parts
            # An editor's scratch files are no modules, and only an installed copy has the scenarios under `bundled`.
            if all(part.isidentifier() for part in module) and "bundled" not in module:
                files[".".join(module)] = _hash(path.read_text(encoding="utf-8"))  # as text, for any line endings
    return _hash(json.dumps(files, sort_keys=True))


@dataclass(frozen=True)
class Run:
    """A run holds all that a worker needs, so that the worker needs no disk in common with us."""

    name: str
    values: dict[str, Any]  #: of the keys that vary
    scenario_name: str
    data: dict[str, Any]  #: the resolved scenario
    files: dict[str, bytes]  #: the feeder, profiles and code that it names, by their paths here
    inputs: dict[str, str]  #: the SHA-256 of each input file, by its path
    notices: tuple[str, ...]
    key: str  #: changes when any input does, or pc-cosim's own source
    start_up_s: float = 0.0
    optimum_rows: int | None = None  #: as `Result.summary` takes it
    source: str = field(default_factory=source_digest)  #: the digest of the code with which it must be run

    @property
    def last_tick_s(self) -> float:
        """Return the time of the run's last tick [s]."""
        time = self.data["time"]
        return (first_tick_at(time["duration_s"], time["step_s"]) - 1) * time["step_s"]

    def varied(self, sections: dict[str, Any]) -> "Run":
        """Return the run with some top-level keys of its scenario replaced, unchecked, and named after its new key."""
        key = _hash(self.key + json.dumps(sections, sort_keys=True))
        return replace(self, name=key[:24], data=self.data | sections, key=key)


def with_shared_start_up(runs: Sequence[Run]) -> list[Run]:
    """Give each run the longest start-up among them, unless it states its own, is settled, or is too short."""
    spans = [
        Span(run.start_up_s, run.last_tick_s, not run.data["time"]["settle"] and "start_up_s" not in run.data["time"])
        for run in runs
    ]
    return list(map(_with_start_up, runs, shared_start_ups_s(spans)))


def _with_start_up(run: Run, start_up_s: float) -> Run:
    if start_up_s == run.start_up_s:
        return run
    data = run.data | {"time": run.data["time"] | {"start_up_s": start_up_s}}
    return replace(run, data=data, start_up_s=start_up_s, key=_hash(f"{run.key} {start_up_s}"))


def label(value: Any) -> str:
    """Return a short text for a key's `value`. A map becomes `key=value` pairs, with its type alone."""
    if isinstance(value, dict):
        return " ".join(label(item) if key == "type" else f"{key}={label(item)}" for key, item in value.items())
    return value if isinstance(value, str) else json.dumps(value)


def relocated(data: dict[str, Any], move: Callable[[str], str]) -> dict[str, Any]:
    """Return a resolved scenario in which each path is replaced by what `move` gives for it."""
    data = copy.deepcopy(data)
    grid = data["grid"]
    controller = data["controller"]
    if is_file_source(grid["source"]):
        grid["source"] = move(grid["source"])
    for profile in data["profiles"].values():
        if "path" in profile:
            profile["path"] = move(profile["path"])
    file = plugins.file_of(controller["type"])
    if file and "connect" not in controller:
        controller["type"] = move(file) + controller["type"].removeprefix(file)
    return data


def pack(scenario: Scenario, values: dict[str, Any], contents: dict[str, bytes]) -> Run:
    """Return a scenario as a run that any worker can make.

    Args:
        scenario: the validated scenario.
        values: the values of the keys that vary, which give the run its name.
        contents: the files that have been read so far, by path. More are added, so runs that share it read each once.
    """
    data = scenario.to_data()
    paths = [path for path in scenario.inputs if path.endswith(".py")]
    paths += map(str, scenario.grid.other_files)
    code = [scenario.inputs[path] for path in paths]

    def by_content(path: str) -> str:
        paths.append(path)
        return scenario.inputs[path]

    fingerprint = json.dumps([__version__, source_digest(), relocated(data, by_content), code], sort_keys=True)
    for path in set(paths) - set(contents):
        contents[path] = Path(path).read_bytes()
    files = {path: contents[path] for path in paths}
    return Run(
        _file_name(values),
        values,
        scenario.name,
        data,
        files,
        scenario.inputs,
        scenario.notices,
        _hash(fingerprint),
        scenario.start_up_s,
    )


def _file_name(values: dict[str, Any]) -> str:
    """Return a name that is readable, safe on any file system, and the same when other values join the sweep."""
    exact = ",".join(f"{key}={label(value)}" for key, value in values.items())
    safe = re.sub(r"[^a-z0-9_.,=-]+", "_", exact.lower())[:120]
    return safe if safe == exact else f"{safe}_{_hash(exact)[:8]}"


def _hash(text: str) -> str:
    """Return the SHA-256 of a text, in hexadecimal."""
    return hashlib.sha256(text.encode()).hexdigest()

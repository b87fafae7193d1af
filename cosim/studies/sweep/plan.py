"""From a sweep file to its runs, each checked and packed for a worker."""

import copy
import hashlib
import itertools
import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError

import controllers
import cosim
import grid_models
from cosim import __version__
from cosim.errors import InputError
from cosim.files.fields import Number, Positive, Section
from cosim.scenario import plugins
from cosim.scenario.checks.validation import report
from cosim.scenario.clock import first_tick_at
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.terms.start_up import Span, shared_start_ups_s
from cosim.scenario.text.document import Document, locate, read_file, read_scenario
from cosim.scenario.text.yaml_text import KeyPath, with_numbers
from grid_models.readers import is_file_source

MOST_RUNS = 100_000
SCENARIO = "scenario"  #: as a key of `vary`, it picks the scenario itself
_MOST_PROBLEMS = 20


class _SweepFile(Section):
    scenario: str | None = None
    vary: Annotated[dict[str, Any], Field(min_length=1)]
    set: dict[str, Any] = Field(default_factory=dict)


class _Range(Section):
    start: Number = Field(alias="from")
    to: Number
    step: Positive = 1.0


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
    """All that a worker needs, so that it needs no disk in common with us."""

    name: str
    values: dict[str, Any]  #: of the keys that vary
    scenario_name: str
    data: dict[str, Any]  #: the resolved scenario
    files: dict[str, bytes]  #: the feeder, profiles and code that it names, by their paths here
    inputs: dict[str, str]
    notices: tuple[str, ...]
    key: str  #: changes when any input does, or pc-cosim's own source
    start_up_s: float = 0.0
    optimum_rows: int | None = None  #: as `Result.summary` takes it
    source: str = field(default_factory=source_digest)  #: the digest of the code with which it must be run

    @property
    def last_tick_s(self) -> float:
        time = self.data["time"]
        return (first_tick_at(time["duration_s"], time["step_s"]) - 1) * time["step_s"]

    def varied(self, sections: dict[str, Any]) -> "Run":
        """With some keys at the top of its scenario replaced, unchecked. It is named after its new key."""
        key = _hash(self.key + json.dumps(sections, sort_keys=True))
        return replace(self, name=key[:24], data=self.data | sections, key=key)


@dataclass(frozen=True)
class SweepPlan:
    name: str
    axes: dict[str, list[Any]]
    runs: list[Run]
    notices: list[str]


def plan_sweep(file: str | Path, overrides: list[str]) -> SweepPlan:
    """Read a sweep file, or a bundled study, and validate every one of its runs."""
    path = locate(file, Path())
    sweep = read_file(path)
    try:
        spec = _SweepFile.model_validate(sweep.data)
    except ValidationError as error:
        report(sweep, _SweepFile, error)
        sweep.raise_problems()
    axes = {key: _axis(sweep, key, values) for key, values in spec.vary.items()}
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        sweep.refuse(("vary",), f"{count:,} runs are over the limit of {MOST_RUNS:,}")
    paths = _scenarios(sweep, spec.scenario, axes.get(SCENARIO), path.parent)
    sweep.raise_problems()

    bases = {name: read_scenario(base_path) for name, base_path in paths.items()}
    for base in bases.values():
        for key, value in spec.set.items():
            base.override({key: value}, sweep.origin(("set", key)))
        base.override(overrides)
    runs, problems, contents = [], dict[str, None](), dict[str, bytes]()
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        name = values[SCENARIO] if spec.scenario is None else spec.scenario
        document = copy.deepcopy(bases[name])
        for key in sorted((key for key in values if key != SCENARIO), key=lambda key: not key.endswith(".type")):
            document.override({key: values[key]}, sweep.origin(("vary", key)))
        try:
            runs.append(pack(build_scenario(document, paths[name].stem), with_numbers(values), contents))
        except InputError as error:
            problems |= dict.fromkeys(error.problems)
        if len(problems) >= _MOST_PROBLEMS:
            break
    if problems:
        raise InputError(*problems)
    notices = [*sweep.notices, *dict.fromkeys(notice for run in runs for notice in run.notices)]
    return SweepPlan(path.stem, with_numbers(axes), with_shared_start_up(runs), notices)


def _scenarios(sweep: Document, one: str | None, varied: list[Any] | None, folder: Path) -> dict[str, Path]:
    """The file of each scenario, by its name in the sweep."""
    if (one is None) == (varied is None):
        sweep.refuse(
            (SCENARIO,), "name one scenario here, or several under vary, as in vary: {scenario: [a.yaml, b.yaml]}"
        )
        return {}
    named: dict[KeyPath, Any] = {("vary", SCENARIO, index): name for index, name in enumerate(varied or ())}
    paths = {}
    for place, name in (named if one is None else {(SCENARIO,): one}).items():
        try:
            if not isinstance(name, str):
                raise InputError("expected a path or a bundled name")
            paths[name] = locate(name, folder)
        except InputError as error:
            sweep.refuse(place, str(error))
    return paths


def with_shared_start_up(runs: Sequence[Run]) -> list[Run]:
    """Each with the longest start-up among them, but for one that states its own, is settled, or is too short."""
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


def _axis(sweep: Document, key: str, values: Any) -> list[Any]:
    if isinstance(values, dict):
        try:
            span = _Range.model_validate(values)
        except ValidationError:
            sweep.refuse(("vary", key), "a range is written {from: 1, to: 100}, with an optional positive step")
            return []
        count = math.floor(min((span.to - span.start) / span.step, MOST_RUNS) + 1e-9) + 1
        steps = [float(f"{span.start + index * span.step:.15g}") for index in range(count)]
        values = [int(value) for value in steps] if span.start.is_integer() and span.step.is_integer() else steps
    if not isinstance(values, list) or not values:
        sweep.refuse(
            ("vary", key), "expected a list of at least one value, or a rising range such as {from: 1, to: 100}"
        )
        return []
    if len({label(value) for value in with_numbers(values)}) < len(values):
        sweep.refuse(("vary", key), "a value is repeated")
    return values


def label(value: Any) -> str:
    """A value in a few characters."""
    if isinstance(value, dict):
        return " ".join(label(item) if key == "type" else f"{key}={label(item)}" for key, item in value.items())
    return value if isinstance(value, str) else json.dumps(value)


def relocated(data: dict[str, Any], move: Callable[[str], str]) -> dict[str, Any]:
    """A resolved scenario with each path that it names replaced."""
    data = copy.deepcopy(data)
    grid, controller = data["grid"], data["controller"]
    if is_file_source(grid["source"]):
        grid["source"] = move(grid["source"])
    for profile in data["profiles"].values():
        if "path" in profile:
            profile["path"] = move(profile["path"])
    if (file := plugins.file_of(controller["type"])) and "connect" not in controller:
        controller["type"] = move(file) + controller["type"].removeprefix(file)
    return data


def pack(scenario: Scenario, values: dict[str, Any], contents: dict[str, bytes]) -> Run:
    """A scenario as a run, named after `values`. Runs that share `contents` read each file once."""
    data, paths = scenario.to_data(), [path for path in scenario.inputs if path.endswith(".py")]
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
    """Readable, safe on any file system, and the same when other values join the sweep."""
    exact = ",".join(f"{key}={label(value)}" for key, value in values.items())
    safe = re.sub(r"[^a-z0-9_.,=-]+", "_", exact.lower())[:120]
    return safe if safe == exact else f"{safe}_{_hash(exact)[:8]}"


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()

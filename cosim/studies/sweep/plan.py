"""This module turns a sweep file into its runs. Each is validated and packed for a worker before any is made."""

import copy
import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError

from cosim.errors import InputError
from cosim.files.fields import Number, Positive, Section
from cosim.scenario.checks.validation import report
from cosim.scenario.load import build_scenario
from cosim.scenario.text.document import Document, locate, read_file, read_scenario
from cosim.scenario.text.yaml_text import KeyPath, with_numbers
from cosim.studies.runs import Run, label, pack, with_shared_start_up
from grid_models.reuse import reusing

#: A sweep of more runs is refused, since all of them are planned and held in memory at the start.
MOST_RUNS = 100_000
#: This key of `vary` picks the scenario itself, and not a value within it.
SCENARIO = "scenario"
#: Planning stops after this many distinct problems, so that the error stays readable.
_MOST_PROBLEMS = 20


class _SweepFile(Section):
    """A sweep file names a scenario, the keys to `vary`, and the keys to `set` in every run."""

    scenario: str | None = None
    vary: Annotated[dict[str, Any], Field(min_length=1)]
    set: dict[str, Any] = Field(default_factory=dict)


class _Range(Section):
    """A range gives a key's values in equal steps. It includes `to` if a step falls on it."""

    start: Number = Field(alias="from")
    to: Number
    step: Positive = 1.0


@dataclass(frozen=True)
class SweepPlan:
    """A plan holds the validated runs of a sweep. Its `axes` are the values of each key that varies."""

    name: str
    axes: dict[str, list[Any]]
    runs: list[Run]
    notices: list[str]


@reusing()
def plan_sweep(file: str | Path, overrides: list[str]) -> SweepPlan:
    """Read a sweep, validate every one of its runs, and return the plan.

    Args:
        file: the path of a sweep file, or the name of a bundled study.
        overrides: the `KEY=VALUE` texts of `--set`. They overrule the file's `set`, and `vary` overrules both.
    """
    path = locate(file, Path())
    sweep = read_file(path)
    try:
        spec = _SweepFile.model_validate(sweep.data)
    except ValidationError as error:
        report(sweep, _SweepFile, error)
        sweep.raise_problems()
    axes = {key: _values_of_key(sweep, key, values) for key, values in spec.vary.items()}
    count = math.prod(map(len, axes.values()))
    if count > MOST_RUNS:
        sweep.refuse(("vary",), f"{count:,} runs are over the limit of {MOST_RUNS:,}")
    paths = _scenario_paths(sweep, spec.scenario, axes.get(SCENARIO), path.parent)
    sweep.raise_problems()

    bases = {name: read_scenario(base_path) for name, base_path in paths.items()}
    for base in bases.values():
        for key, value in spec.set.items():
            base.override({key: value}, sweep.origin(("set", key)))
        base.override(overrides)
    runs = []
    problems = dict[str, None]()
    contents = dict[str, bytes]()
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


def _scenario_paths(sweep: Document, one: str | None, varied: list[Any] | None, folder: Path) -> dict[str, Path]:
    """Return the file of each scenario, by its name in the sweep. Problems are recorded in `sweep`."""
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


def _values_of_key(sweep: Document, key: str, values: Any) -> list[Any]:
    """Return the values of one key of `vary`, with a range written out. Problems are recorded in `sweep`."""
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

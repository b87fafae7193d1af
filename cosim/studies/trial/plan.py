"""This module plans a trial: it builds and checks a scenario for each controller under each of the field conditions.

`study.py` makes its long runs and its replays from that plan.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.profiles.variability import coarse_loads, coarse_units
from cosim.scenario import plugins
from cosim.scenario.advice import LONG_STEP_S
from cosim.scenario.checks.validation import validate
from cosim.scenario.clock import first_tick_at
from cosim.scenario.controller_schema import built_in_any_case, kind_of
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.schema import Settings
from cosim.scenario.text.document import Document, Origin
from cosim.studies.runs import Run, pack
from cosim.studies.trial.conditions import USUAL_CONDITIONS, FieldConditions, is_stated, without, without_conditions
from cosim.studies.trial.replays import Pairing
from cosim.studies.variants import USUAL_CONTROLLERS, Variant, granted_keys, option_variants, read_written
from grid_models.reuse import reusing

#: The length of a window around a hard moment [s].
_WINDOW_S = 300.0
#: A scenario up to this long [s], in short steps, is replayed whole.
_LONGEST_SHORT_S = 900.0
#: The step of a replay [s], unless the scenario or the conditions call for another.
_USUAL_STEP_S = 1.0
#: A default step that would put more ticks than this in a window gives way to `_USUAL_STEP_S`, to save time.
_MOST_DEFAULT_TICKS = 3000
#: The most rows that a long run records. A year of quarter hours, 35,040 rows, is kept whole.
_MOST_ROWS = 40_000
#: The paths of the keys that set a run's timing.
_STEP = ("time", "step_s")
_SETTLE = ("time", "settle")
_PERIOD = ("controller", "period_s")


@dataclass(frozen=True)
class Plan:
    """A plan is a trial that has been checked in full. Here a "controller" is the name of a row's `Variant`."""

    scenario: Scenario  #: as it was written
    pairings: list[Pairing]  #: by controller, and then by conditions
    long_runs: dict[str, Run]  #: by controller; none for a short scenario
    seeds: range
    window_s: float
    end_s: float  #: of the scenario's time that windows are taken from
    granted: dict[str, dict[str, Any]]  #: the keys that each controller gets under all conditions
    meanings: dict[str, str]  #: of the conditions
    kept: dict[str, list[str]]  #: for each of the conditions, its keys that the scenario states otherwise
    notices: list[str]
    variants: dict[str, Variant]  #: by the row's name


@reusing()
def plan_trial(
    name: str | Path,
    controllers: Sequence[str],
    conditions: Sequence[str],
    seeds: int,
    overrides: Sequence[str],
    options: Sequence[str] = (),
) -> Plan:
    """Check the scenario for each row under each of the conditions, before anything runs.

    The arguments are those of `cosim trial`. The rows of the `options` follow those of the controllers.
    """
    document, written = read_written(name, overrides)
    if written.settings.replay:
        raise InputError(f"{document.name}: replay: this is one run of a trial; repeat it with cosim run")
    if len(written.fleet) == 0:
        raise InputError(f"{document.name}: there is no unit to control; add one under ders")
    own = written.settings.controller.type
    variants = _distinct_variants(["none", *(controllers or (*USUAL_CONTROLLERS, own))], own)
    variants += option_variants(options, written, [variant.name for variant in variants])
    contents: dict[str, bytes] = {}
    planners = {variant.name: _Planner(document, written, variant, contents) for variant in variants}
    for row, planner in planners.items():
        if planner.span != planners["none"].span:
            raise InputError(
                f"--option {row}: all rows of a trial share their hours, so leave time as the scenario has it"
            )
    layers = [FieldConditions.named(each) for each in dict.fromkeys(conditions or USUAL_CONDITIONS)]
    pairings = [planner.pairing(layer) for planner in planners.values() for layer in layers]
    long_runs = {name: planner.long_run() for name, planner in planners.items() if planner.needs_long_run}
    runs = [*long_runs.values(), *(pairing.template for pairing in pairings)]
    uncontrolled = planners["none"]
    return Plan(
        scenario=written,
        pairings=pairings,
        long_runs=long_runs,
        variants={variant.name: variant for variant in variants},
        seeds=range(written.settings.seed, written.settings.seed + seeds),
        window_s=uncontrolled.window_s,
        end_s=uncontrolled.end_s,
        granted={name: planner.granted for name, planner in planners.items()},
        meanings={layer.name: layer.meaning for layer in layers},
        kept={layer.name: uncontrolled.kept(layer) for layer in layers},
        notices=list(dict.fromkeys(notice for run in runs for notice in run.notices)),
    )


def _distinct_variants(controllers: list[str], own: str) -> list[Variant]:
    """Return a row for each controller. One that is named twice counts once.

    If the scenario's `own` is a class in a file, its row is named without the path, unless another has that name too.
    """
    by_type: dict[str, str] = {}
    for controller in controllers:
        by_type.setdefault(_resolved_type(controller), controller)
    short_names = [plugins.short_name(kind) for kind in by_type]
    return [
        Variant(short if short_names.count(short) == 1 and kind == own else controller, controller)
        for (kind, controller), short in zip(by_type.items(), short_names, strict=True)
    ]


class _Planner:
    """A planner makes the long run and the pairings of one row.

    Args:
        document, written: as `read_written` returns them.
        variant: the row.
        contents: the files that have been read for any row, by path.
    """

    def __init__(self, document: Document, written: Scenario, variant: Variant, contents: dict[str, bytes]) -> None:
        document, written = variant.as_written(without_conditions(document), written)
        self._document = document
        self._written = written
        self._variant = variant
        self._type = _resolved_type(variant.controller)
        self._contents = contents
        time = written.settings.time
        self._has_long_steps = time.settle or time.step_s >= LONG_STEP_S
        self._is_long = self._has_long_steps or time.duration_s > _LONGEST_SHORT_S
        has_data = written.schedules or any(source.series for source in written.sources)
        self._last_data_s = (time.ticks - 1) * time.step_s if has_data else math.inf
        self._replayable = without(document, [_STEP, _SETTLE]) if self._has_long_steps else document
        self.window_s = max(_WINDOW_S, written.settings.objective.mean_s) if self._is_long else time.duration_s
        self.end_s = min(max(time.duration_s, self.window_s), self._last_data_s)
        self.span = (time.start, time.duration_s, self._is_long)
        self.granted = granted_keys(document, written, self._type)

    def kept(self, conditions: FieldConditions) -> list[str]:
        """Return the keys of the conditions that the scenario states otherwise."""
        return [".".join(key) for key in conditions.kept(self._replayable) if key[0] != "time"]

    @property
    def needs_long_run(self) -> bool:
        """Return whether this row needs a run through the whole of a long scenario.

        The hard moments come from the runs of `none`, of the scenario's own controller and of the options. Any other
        row needs one only for the tap positions and the stored energy that its replays start from.
        """
        has_state = self._written.grid.regulators or self._written.fleet.storage.any()
        gives_moments = self._variant.option or self._type in ("none", self._written.settings.controller.type)
        return self._is_long and bool(has_state or gives_moments)

    def long_run(self) -> Run:
        """Return the run of the whole scenario, in which the hard moments are found."""
        time = self._written.settings.time
        keys = {"time.step_s": time.step_s, "record": {"every": math.ceil(time.ticks / _MOST_ROWS), "reference": False}}
        if self._has_long_steps and not is_stated(self._document, _SETTLE):
            keys["time.settle"] = True
        return self._packed(self._built(self._document, self.granted | keys)).varied({})

    def pairing(self, conditions: FieldConditions) -> Pairing:
        """Return what this row's replays under some conditions are made from."""
        document, keys = conditions.over(self._replayable, linked=kind_of(self._type).is_central)
        settings = self._written.settings
        own = self._timing(document) | self.granted
        own = {key: value for key, value in own.items() if key not in keys or not key.startswith("objective.")}
        if settings.grid.seed is None:
            own["grid.seed"] = settings.seed  # the seeds draw weather and noise, on one feeder
        window = {
            "time": {"settle": False, "start_up_s": None},
            "time.duration_s": max(min(self.window_s, self._last_data_s), own["time.step_s"]),
            "record": {"every": 1, "reference": False},
            "replay": {},
        }
        scenario = self._built(document, own | window)
        return Pairing(
            controller=self._variant.name,
            conditions=conditions.name,
            template=self._packed(scenario),
            changes=keys | own,
            needed_s=max(scenario.start_up_s, settings.time.start_up_s or 0.0),
            clouds=bool(coarse_units(scenario) or coarse_loads(scenario)),
            last_data_s=self._last_data_s,
            uses_link=scenario.settings.controller.kind.is_central and bool(scenario.fleet.commanded.any()),
        )

    def _timing(self, document: Document) -> dict[str, Any]:
        """Return a step that is short enough for the link, and that divides the period. A stated one stays."""
        settings = _settings(document)
        step_s = settings.time.step_s
        period_s = settings.controller.period_s
        if is_stated(document, _STEP):
            if period_s is None or is_stated(document, _PERIOD):
                return {"time.step_s": step_s}
            return {"time.step_s": step_s, "controller.period_s": round(first_tick_at(period_s, step_s) * step_s, 9)}
        if "step_s" not in (document.data.get("time") or {}):
            written_s = self._written.settings.time.step_s
            suits = not self._has_long_steps and self.window_s / written_s <= _MOST_DEFAULT_TICKS
            delays_s = [delay_s for delay_s in (settings.measurement.delay_s, settings.link.delay_s) if delay_s]
            step_s = min([written_s if suits else _USUAL_STEP_S, *delays_s])
        return {"time.step_s": period_s / first_tick_at(period_s, step_s) if period_s else step_s}

    def _built(self, document: Document, keys: dict[str, Any]) -> Scenario:
        """Return a document's scenario under this row's controller, with the trial's `keys`."""
        changed = replace(self._variant, layer=None).over(document)  # the document has the layer already
        changed.override(keys, Origin("cosim trial", Path.cwd()))
        return build_scenario(changed, self._written.name)

    def _packed(self, scenario: Scenario) -> Run:
        """Return a scenario as a run for a worker, with no search for the AC optimum."""
        return replace(pack(scenario, {}, self._contents), optimum_rows=0)


def _settings(document: Document) -> Settings:
    """Return a document's validated settings, and leave the document as it is."""
    checked = copy.deepcopy(document)
    settings, _, _ = validate(checked)
    checked.raise_problems()
    assert settings is not None
    return settings


def _resolved_type(controller: str) -> str:
    """Return a controller's type as a scenario has it."""
    file = plugins.file_of(controller)
    if file:
        return str(Path(file).expanduser().resolve()) + controller.removeprefix(file)
    return built_in_any_case(controller)

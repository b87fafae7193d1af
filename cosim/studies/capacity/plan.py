"""From a scenario to what each controller's runs are made from."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.scenario.advice import LONG_STEP_S
from cosim.scenario.clock import duration
from cosim.scenario.controller_schema import kind_of
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.schema import Settings
from cosim.scenario.text.document import Document, Origin
from cosim.studies.capacity.load_assumed import load_assumed
from cosim.studies.capacity.search import Search
from cosim.studies.contenders import USUAL_CONTROLLERS, granted_keys, is_given, read_written
from cosim.studies.sweep.plan import Run, pack, with_shared_start_up
from grid_models import Fleet

_REACH = 1000  # the search ends this many times above, or below, both the scenario's units and the feeder's load


@dataclass(frozen=True)
class Contender:
    controller: str  #: as the user wrote it
    changes: dict[str, Any]  #: the keys that the study sets for it, other than the size and the recording
    template: Run
    settings: Settings
    fleet: Fleet

    def applied_to(self, scenario: Scenario) -> Scenario:
        """The scenario as written, under this controller. All share its feeder and its profiles, which can be large."""
        return replace(scenario, settings=self.settings, fleet=self.fleet)

    @property
    def type(self) -> str:
        """As the scenario resolved it."""
        return self.template.data["controller"]["type"]

    def run_at(self, scale: float) -> Run:
        data = self.template.data | {"grid": self.template.data["grid"] | {"der_scale": scale}}
        return replace(self.template, data=data)


@dataclass(frozen=True)
class CapacityPlan:
    scenario: Scenario  #: as it was written
    max_curtailment: float
    contenders: list[Contender]
    uncontrolled: Contender  #: for the run with no unit
    notices: list[str]

    @property
    def kw_per_scale(self) -> float:
        fleet, settings = self.scenario.fleet, self.scenario.settings
        return float(fleet.rating[~fleet.storage].sum() * self.scenario.grid.rated.base_kw / settings.grid.der_scale)

    @cached_property
    def load(self) -> str:
        """Return sentences on the load that the study assumes."""
        return load_assumed(self.scenario)

    def new_search(self) -> Search:
        grid, feeder = self.scenario.settings.grid, self.scenario.grid.rated
        matching_load = float(abs(feeder.load_p).sum() * feeder.base_kw / self.kw_per_scale)
        sizes = (grid.der_scale, matching_load or grid.der_scale)
        return Search(grid.der_scale, min(sizes) / _REACH, max(sizes) * _REACH)


def plan_capacity(
    name: str | Path, controllers: Sequence[str], max_curtailment: float, overrides: Sequence[str]
) -> CapacityPlan:
    document, written = read_written(name, overrides)
    if written.fleet.storage.all():
        raise InputError(
            f"{document.name}: there is no PV or wind unit to scale; add one under ders, or set grid.adopt_generators"
        )
    return plan_of(document, written, controllers, max_curtailment)


def plan_of(document: Document, written: Scenario, controllers: Sequence[str], max_curtailment: float) -> CapacityPlan:
    """Check the scenario with each controller: by default the usual three, and the scenario's own."""
    if not 0 <= max_curtailment < 1:
        raise InputError(f"--max-curtailment {max_curtailment:g}: expected a share from 0 to under 1; 0.05 is 5%")
    contenders, notices, contents = dict[str, Contender](), dict[str, None](), dict[str, bytes]()
    for controller in controllers or (*USUAL_CONTROLLERS, written.settings.controller.type):
        contender = _contender(document, written, controller, contents)
        contenders.setdefault(contender.type, contender)
        notices |= dict.fromkeys(contender.template.notices)
    uncontrolled = contenders.get("none") or _contender(document, written, "none", contents)
    templates = with_shared_start_up([contender.template for contender in contenders.values()])
    alike = [replace(one, template=run) for one, run in zip(contenders.values(), templates, strict=True)]
    return CapacityPlan(written, max_curtailment, alike, uncontrolled, list(notices))


def _contender(document: Document, written: Scenario, controller: str, contents: dict[str, bytes]) -> Contender:
    changes = _changes(document, written, controller.strip().lower())
    one_row = {"record.every": written.settings.time.ticks, "record.reference": False}  # totals count every tick

    def packed() -> tuple[Scenario, Run]:
        changed = copy.deepcopy(document)
        changed.override({"controller.type": controller}, Origin("--controller", Path.cwd()))
        changed.override(changes | one_row, Origin("cosim capacity", Path.cwd()))
        scenario = build_scenario(changed, written.name)
        return scenario, pack(scenario, {"controller.type": controller}, contents)

    scenario, run = packed()
    if run.last_tick_s < run.start_up_s and not is_given(document, "time", "settle"):
        changes["time.settle"] = True
        scenario, run = packed()
    if run.last_tick_s < run.start_up_s:
        raise InputError(
            f"{document.name}: with {controller} the run ends within its start-up of {duration(run.start_up_s)}, so "
            "no size could be judged; raise time.duration_s, or lower time.start_up_s"
        )
    return Contender(controller, changes, replace(run, optimum_rows=0), scenario.settings, scenario.fleet)


def _changes(document: Document, written: Scenario, controller: str) -> dict[str, Any]:
    time, changes = written.settings.time, dict[str, Any]()
    long_steps = time.step_s >= LONG_STEP_S and not is_given(document, "time", "settle")
    # With no control, settling only takes away the first row's start from zero, which would count as curtailment.
    if not time.settle and (long_steps or not kind_of(controller).acts):
        changes["time.settle"] = True
    return changes | granted_keys(document, written, controller)

"""This module plans a capacity study: it builds and checks the scenario of each row, for `study.py` to run."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.scenario.advice import LONG_STEP_S
from cosim.scenario.clock import duration
from cosim.scenario.controller_schema import built_in_any_case, kind_of
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.schema import Settings
from cosim.scenario.text.document import Document, Origin
from cosim.studies.capacity.growth import GENERATION, LOAD, Growth
from cosim.studies.capacity.load_assumed import load_assumed
from cosim.studies.capacity.probe import CURTAILMENT, Probe
from cosim.studies.runs import Run, pack, with_shared_start_up
from cosim.studies.search import Search
from cosim.studies.variants import USUAL_CONTROLLERS, Variant, granted_keys, is_given, option_variants, read_written
from grid_models import Fleet
from grid_models.reuse import reusing

#: The search's range reaches this factor above the larger, and below the smaller, of the units' total rating and the
#: feeder's load.
_REACH = 1000
#: The multiples of the answer that are tried last. They also give the page's charts their shape.
_SIDE_PROBES = (1.25, 1.6, 0.75, 0.5)
#: From so many buses or nodes on, a central controller's runs far above its capacity take most of a study's time. So
#: those that would plainly curtail too much are left out, and its charts end at the limit.
_LARGE_FEEDER_BUSES = 1000

#: These controllers read no voltage. Settling only takes away their start from zero, which would count as curtailment.
OPEN_LOOP = ("none", "fixed")
#: The row whose power factor and export limit the study chooses.
BEST_FIXED = "best fixed"


@dataclass(frozen=True, eq=False)
class CapacityCase:
    """A case is a controller with any option: one row of the study's table, checked and ready to run at any size."""

    variant: Variant
    #: The scenario with the variant's layer, under its own controller. Rows with no layer share one, since a feeder
    #: and its profiles can be large.
    base: Scenario
    changes: dict[str, Any]  #: the keys that the study sets for it, other than the size and the recording
    template: Run  #: its run at the scenario's own size
    settings: Settings
    fleet: Fleet
    growth: Growth
    chosen: dict[str, Any] | None = None  #: for `BEST_FIXED`, its keys once the study has chosen them

    @property
    def name(self) -> str:
        """Return the row's name in the table."""
        return self.variant.name

    @property
    def controller(self) -> str:
        """Return the controller's type as the user wrote it, or `BEST_FIXED`."""
        return BEST_FIXED if self.is_best_fixed else self.variant.controller

    @property
    def is_best_fixed(self) -> bool:
        """Return whether this is the row whose fixed settings the study chooses."""
        return self.name == BEST_FIXED

    @property
    def needs_link(self) -> bool:
        """Return whether the controller is a central one that commands a unit. A user's own is taken to be central."""
        return kind_of(self.type).is_central and bool(self.fleet.commanded.any())

    @property
    def own_scale(self) -> float:
        """Return the scale that the scenario gives the units that grow."""
        return self.growth.scale(self.settings)

    @property
    def type(self) -> str:
        """Return the controller's type, as the scenario resolved it."""
        return self.template.data["controller"]["type"]

    @property
    def kw_per_scale(self) -> float:
        """Return the total rating of the units that grow, at a scale of 1 [kW]."""
        rating = self.fleet.rating[self.growth.units(self.fleet)].sum()
        return float(rating * self.base.grid.rated.base_kw / self.own_scale)

    def applied_to(self, scenario: Scenario) -> Scenario:
        """Return a `scenario` with this case's settings and units. It must be the case's `base`, or made from that."""
        return replace(scenario, settings=self.settings, fleet=self.fleet)

    def run_at(self, scale: float) -> Run:
        """Return the run in which the units that grow have this scale."""
        return _with_keys(self.template, {f"grid.{self.growth.scale_key}": scale})

    def with_chosen(self, keys: dict[str, Any]) -> "CapacityCase":
        """Return the row with the settings that the study has chosen for its whole runs."""
        return replace(self, template=_with_keys(self.template, keys), chosen=keys)

    def new_search(self) -> Search[Probe]:
        """Return a search over the scale that starts at the scenario's own."""
        own = self.own_scale
        feeder = self.base.grid.rated
        matching_load = float(abs(feeder.load_p).sum() * feeder.base_kw / self.kw_per_scale)
        sizes = (own, matching_load or own)
        is_costly = self.needs_link and feeder.n_buses >= _LARGE_FEEDER_BUSES
        return Search(
            own,
            min(sizes) / _REACH,
            max(sizes) * _REACH,
            smaller_sizes_hold=False,
            side_probes=_SIDE_PROBES,
            rising_gap=CURTAILMENT if is_costly else None,
        )


def _with_keys(run: Run, keys: dict[str, Any]) -> Run:
    """Return a run with some keys such as `grid.der_scale` replaced, unchecked."""
    sections: dict[str, Any] = {}
    for path, value in keys.items():
        section, key = path.split(".")
        sections[section] = sections.get(section, run.data[section]) | {key: value}
    return run.varied(sections)


@dataclass(frozen=True)
class CapacityPlan:
    """A plan is a capacity study that has been checked in full, before anything runs."""

    scenario: Scenario  #: as it was written
    max_curtailment: float  #: the share of the available energy that may be lost
    cases: list[CapacityCase]
    uncontrolled: CapacityCase  #: for the run with no unit
    notices: list[str]
    document: Document  #: from which the scenario was built
    growth: Growth
    placements: int = 0  #: the number of draws of each `spread`, of which the scenario's own is the first

    @cached_property
    def load(self) -> str:
        """Return sentences on the load that the study assumes."""
        return load_assumed(self.scenario, self.growth)

    def redrawn(self, case: CapacityCase, draw: int) -> CapacityCase:
        """Return a case with its `spread` units on other buses, in the `draw`th placement after the scenario's own.

        Only the `template` is changed, which is all that whole runs need. For `BEST_FIXED` the scenario is built again
        too, since its settings are chosen anew on that.
        """
        keys = {"grid.placement": case.settings.grid.placement + draw}
        if not case.is_best_fixed:
            return replace(case, template=_with_keys(case.template, keys))
        document = copy.deepcopy(self.document)
        document.override(keys, Origin("--placements", Path.cwd()))
        scenario = build_scenario(copy.deepcopy(document), self.scenario.name)
        return case_of(document, scenario, case.variant, dict(case.template.files), self.growth)


@reusing()
def plan_capacity(
    name: str | Path,
    controllers: Sequence[str],
    max_curtailment: float,
    overrides: Sequence[str],
    *,
    options: Sequence[str] = (),
    placements: int = 0,
    load: bool = False,
) -> CapacityPlan:
    """Read a scenario, and plan its capacity study. The arguments are those of `cosim capacity`."""
    document, written = read_written(name, overrides)
    growth = LOAD if load else GENERATION
    _check_units(document.name, written, growth)
    if not controllers and not load:  # a fixed setting does nothing to a load
        controllers = (*USUAL_CONTROLLERS, written.settings.controller.type, BEST_FIXED)
    plan = plan_of(document, written, controllers, max_curtailment, options, growth)
    if placements and not any(der.spread for row in plan.cases for der in row.settings.ders):
        raise InputError(f"--placements draws each spread anew, and no unit of {document.name} has one in place of bus")
    return replace(plan, placements=placements)


def _check_units(name: str, scenario: Scenario, growth: Growth) -> None:
    """Refuse a scenario that has nothing to grow."""
    if growth.units(scenario.fleet).any():
        return
    if growth.of_load:
        raise InputError(f"{name}: there is no unit of type: load for --load to scale; add one under ders")
    hint = "; --load scales the loads instead" if scenario.fleet.is_load.any() else ""
    raise InputError(
        f"{name}: there is no PV or wind unit to scale; add one under ders, or set grid.adopt_generators{hint}"
    )


def plan_of(
    document: Document,
    written: Scenario,
    controllers: Sequence[str],
    max_curtailment: float,
    options: Sequence[str] = (),
    growth: Growth = GENERATION,
) -> CapacityPlan:
    """Check the scenario for each row, and return the plan.

    Args:
        document, written: as `read_written` returns them.
        controllers: each gets a row; with none, the usual three and the scenario's own do. `BEST_FIXED` may be one.
        max_curtailment: the share of the available energy that may be lost.
        options: parts or files of keys, whose rows follow those of the controllers.
        growth: the kind of unit that grows.
    """
    if not 0 <= max_curtailment < 1:
        raise InputError(f"--max-curtailment {max_curtailment:g}: expected a share from 0 to under 1; 0.05 is 5%")
    contents: dict[str, bytes] = {}

    def row(variant: Variant) -> CapacityCase:
        return case_of(document, written, variant, contents, growth)

    by_type: dict[str, CapacityCase] = {}
    for controller in dict.fromkeys(controllers or (*USUAL_CONTROLLERS, written.settings.controller.type)):
        is_best_fixed = controller.strip().lower() == BEST_FIXED
        if is_best_fixed and growth.of_load:
            raise InputError(f"--controller {controller}: a fixed setting does nothing to a load, so leave it out")
        case = row(Variant(BEST_FIXED, "fixed") if is_best_fixed else Variant(controller, controller))
        by_type.setdefault(BEST_FIXED if is_best_fixed else case.type, case)
    uncontrolled = by_type.get("none") or row(Variant("none", "none"))
    taken = [BEST_FIXED, *(case.name for case in by_type.values())]
    cases = [*by_type.values(), *map(row, option_variants(options, written, taken))]
    templates = with_shared_start_up([case.template for case in cases])
    alike = [replace(case, template=run) for case, run in zip(cases, templates, strict=True)]
    notices = dict.fromkeys(notice for run in templates for notice in run.notices)
    return CapacityPlan(written, max_curtailment, alike, uncontrolled, list(notices), document, growth)


def case_of(
    document: Document, written: Scenario, variant: Variant, contents: dict[str, bytes], growth: Growth
) -> CapacityCase:
    """Check one row's scenario, and pack it for the workers. Rows that share `contents` read each file once."""
    layered, base = variant.as_written(document, written)
    _check_units(f"--option {variant.name}", base, growth)
    changes = _changes(layered, base, built_in_any_case(variant.controller))
    one_row = {"record.every": base.settings.time.ticks, "record.reference": False}  # totals count every tick

    def packed() -> tuple[Scenario, Run]:
        changed = variant.over(document)
        changed.override(changes | one_row, Origin("cosim capacity", Path.cwd()))
        scenario = build_scenario(changed, written.name)
        return scenario, pack(scenario, {"controller.type": variant.controller}, contents)

    scenario, run = packed()
    if run.last_tick_s < run.start_up_s and not is_given(layered, "time", "settle"):
        changes["time.settle"] = True
        scenario, run = packed()
    if run.last_tick_s < run.start_up_s:
        raise InputError(
            f"{document.name}: with {variant.name} the run ends within its start-up of {duration(run.start_up_s)}, so "
            "no size could be judged; raise time.duration_s, or lower time.start_up_s"
        )
    return CapacityCase(variant, base, changes, replace(run, optimum_rows=0), scenario.settings, scenario.fleet, growth)


def _changes(document: Document, written: Scenario, controller: str) -> dict[str, Any]:
    """Return the keys that the study sets for a controller."""
    time = written.settings.time
    changes: dict[str, Any] = {}
    long_steps = time.step_s >= LONG_STEP_S and not is_given(document, "time", "settle")
    if not time.settle and (long_steps or controller in OPEN_LOOP):
        changes["time.settle"] = True
    return changes | granted_keys(document, written, controller)

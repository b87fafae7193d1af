"""From a scenario to what the runs of each row of a capacity study are made from."""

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
from cosim.studies.capacity.load_assumed import load_assumed
from cosim.studies.capacity.probe import Probe
from cosim.studies.contenders import USUAL_CONTROLLERS, Variant, granted_keys, is_given, read_written
from cosim.studies.runs import Run, pack, with_shared_start_up
from cosim.studies.search import Search
from grid_models import Fleet
from grid_models.reuse import reusing

#: The search ends this many times above, or below, both the scenario's units and the feeder's load.
_REACH = 1000
#: The multiples of the answer that are tried last. They also give the page's charts their shape.
_SIDE_LOOKS = (1.25, 1.6, 0.75, 0.5)


@dataclass(frozen=True, eq=False)
class Contender:
    """One row of a capacity study, checked and ready to run at any size."""

    variant: Variant
    #: The scenario with the variant's layer, under its own controller. Rows with no layer share one, since a feeder
    #: and its profiles can be large.
    base: Scenario
    changes: dict[str, Any]  #: the keys that the study sets for it, other than the size and the recording
    template: Run
    settings: Settings
    fleet: Fleet

    @property
    def name(self) -> str:
        """The row's name in the table."""
        return self.variant.name

    @property
    def controller(self) -> str:
        """The controller's type, as the user wrote it."""
        return self.variant.controller

    @property
    def type(self) -> str:
        """The controller's type, as the scenario resolved it."""
        return self.template.data["controller"]["type"]

    @property
    def kw_per_scale(self) -> float:
        """The generators' total rating at a `grid.der_scale` of 1 [kW]."""
        rating = self.fleet.rating[self.fleet.is_generator].sum()
        return float(rating * self.base.grid.rated.base_kw / self.settings.grid.der_scale)

    def applied_to(self, scenario: Scenario) -> Scenario:
        """Return its `base`, or a scenario made from that, under this row's controller."""
        return replace(scenario, settings=self.settings, fleet=self.fleet)

    def run_at(self, scale: float) -> Run:
        """Return the run with this `grid.der_scale`."""
        return self.template.varied({"grid": self.template.data["grid"] | {"der_scale": scale}})

    def new_search(self) -> Search[Probe]:
        """Return a search over `grid.der_scale` that starts at the scenario's own."""
        own = self.settings.grid.der_scale
        feeder = self.base.grid.rated
        matching_load = float(abs(feeder.load_p).sum() * feeder.base_kw / self.kw_per_scale)
        sizes = (own, matching_load or own)
        return Search(own, min(sizes) / _REACH, max(sizes) * _REACH, smaller_sizes_hold=False, side_looks=_SIDE_LOOKS)


@dataclass(frozen=True)
class CapacityPlan:
    """A capacity study, checked in full before anything runs."""

    scenario: Scenario  #: as it was written
    max_curtailment: float  #: the share of the available energy that may be lost
    contenders: list[Contender]
    uncontrolled: Contender  #: for the run with no unit
    notices: list[str]

    @cached_property
    def load(self) -> str:
        """Return sentences on the load that the study assumes."""
        return load_assumed(self.scenario)


@reusing()
def plan_capacity(
    name: str | Path, controllers: Sequence[str], max_curtailment: float, overrides: Sequence[str]
) -> CapacityPlan:
    """Read a scenario, and plan its capacity study. The arguments are those of `cosim capacity`."""
    document, written = read_written(name, overrides)
    if not written.fleet.is_generator.any():
        raise InputError(
            f"{document.name}: there is no PV or wind unit to scale; add one under ders, or set grid.adopt_generators"
        )
    return plan_of(document, written, controllers, max_curtailment)


def plan_of(
    document: Document,
    written: Scenario,
    controllers: Sequence[str],
    max_curtailment: float,
    more_rows: Sequence[Variant] = (),
) -> CapacityPlan:
    """Check the scenario for each row, and return the plan.

    Args:
        document, written: as `read_written` returns them.
        controllers: each gets a row; with none, the usual three and the scenario's own do.
        max_curtailment: the share of the available energy that may be lost.
        more_rows: further rows, which follow those of the controllers.
    """
    if not 0 <= max_curtailment < 1:
        raise InputError(f"--max-curtailment {max_curtailment:g}: expected a share from 0 to under 1; 0.05 is 5%")
    contents: dict[str, bytes] = {}
    by_type: dict[str, Contender] = {}
    for controller in dict.fromkeys(controllers or (*USUAL_CONTROLLERS, written.settings.controller.type)):
        contender = contender_of(document, written, Variant(controller, controller), contents)
        by_type.setdefault(contender.type, contender)
    uncontrolled = by_type.get("none") or contender_of(document, written, Variant("none", "none"), contents)
    contenders = [*by_type.values(), *(contender_of(document, written, variant, contents) for variant in more_rows)]
    templates = with_shared_start_up([contender.template for contender in contenders])
    alike = [replace(contender, template=run) for contender, run in zip(contenders, templates, strict=True)]
    notices = dict.fromkeys(notice for run in templates for notice in run.notices)
    return CapacityPlan(written, max_curtailment, alike, uncontrolled, list(notices))


def contender_of(document: Document, written: Scenario, variant: Variant, contents: dict[str, bytes]) -> Contender:
    """Check one row's scenario, and pack it for the workers. Rows that share `contents` read each file once."""
    layered, base = variant.as_written(document, written)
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
    return Contender(variant, base, changes, replace(run, optimum_rows=0), scenario.settings, scenario.fleet)


def _changes(document: Document, written: Scenario, controller: str) -> dict[str, Any]:
    """Return the keys that the study sets for a controller."""
    time = written.settings.time
    changes: dict[str, Any] = {}
    long_steps = time.step_s >= LONG_STEP_S and not is_given(document, "time", "settle")
    # With no control, settling only takes away the first row's start from zero, which would count as curtailment.
    if not time.settle and (long_steps or not kind_of(controller).acts):
        changes["time.settle"] = True
    return changes | granted_keys(document, written, controller)

"""This module plans the study by bus: it adds one unit to the scenario, and lists the sites at which it is tried."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.scenario.checks.checker import Checker
from cosim.scenario.grid.buses import unit_at
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.schema import FlexibleLoad, Generator, StochasticProfile
from cosim.scenario.text.document import Document, Origin
from cosim.studies.capacity.growth import GENERATION, LOAD
from cosim.studies.capacity.plan import BEST_FIXED, CapacityCase, CapacityPlan, plan_of
from cosim.studies.capacity.rows import resized
from cosim.studies.runs import Run
from cosim.studies.variants import read_written
from cosim.tables.spec import TableProfile
from grid_models import Feeder, Unit
from grid_models.ac.profiles import ProfiledNetwork, TimeGrid
from grid_models.network.places import sites_for
from grid_models.network.terminals import connect, customers, legs_of
from grid_models.network.topology import Topology
from grid_models.reuse import reusing

#: The name of the added unit, and of a profile that a scenario may have for it.
ADDED = "added"
#: The added unit's negligible size in the plan's scenario [kW]. Other sizes are multiples of it, so it cannot be zero.
NOTHING_KW = 1e-3

#: The error for a scenario whose profile cannot serve the added unit.
_NEEDS_A_PROFILE = f"the added unit needs a profile that is not a table; give one as profiles.{ADDED}"
#: A negligible unit, with which the sites and their wiring are found.
_ANY_UNIT = Unit(ADDED, "pv", 0, NOTHING_KW)


@dataclass(frozen=True)
class Site:
    """A site is a bus at which the added unit is tried, with the phases and the connection that it has there."""

    bus: int | str  #: its name or number in the feeder's file
    phases: tuple[int, ...]  #: empty on a balanced feeder
    connection: str | None
    position: int  #: of the bus, or of one of its nodes

    @property
    def phase_words(self) -> str:
        """Return the phases as the table shows them, such as "1, 2 (delta)"."""
        return ", ".join(map(str, self.phases)) + (" (delta)" if self.connection == "delta" else "")

    def keys(self) -> dict[str, Any]:
        """Return the scenario keys that place a unit at this site."""
        return {"bus": self.bus} | ({"phases": list(self.phases), "connection": self.connection} if self.phases else {})


@dataclass(frozen=True)
class Request:
    """A request is what the user asked for. With no `buses` or `controllers`, the study takes its defaults."""

    scenario: str | Path
    buses: tuple[str, ...]
    controllers: tuple[str, ...]
    max_curtailment: float
    overrides: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    load: bool = False  #: whether loads grow, or are added, in place of PV


@dataclass(frozen=True)
class BusPlan:
    """A plan by bus is a capacity plan for the scenario with the added unit, and the sites to try it at."""

    request: Request
    plan: CapacityPlan  #: of the scenario with the added unit, at `NOTHING_KW`
    sites: list[Site]
    #: That scenario on a widened feeder. On an unbalanced feeder, a unit on several nodes feeds in through a terminal,
    #: which is a further bus of the model. This feeder has one for each site that needs it.
    wide: Scenario
    entries: dict[Site, int]  #: for each site, the bus of `wide` at which the added unit's power enters
    stopped: str = ""  #: after Ctrl-C, a sentence on what has no answer

    @property
    def added(self) -> int:
        """Return the added unit's index in the fleet."""
        return self.wide.fleet.name.index(self.der.name)

    @property
    def der(self) -> Generator | FlexibleLoad:
        """Return the added unit's settings."""
        der = self.wide.settings.ders[-1]
        assert isinstance(der, Generator | FlexibleLoad)
        return der

    def scenario_at(self, case: CapacityCase, site: Site | None, kw: float) -> Scenario:
        """Return the scenario with the added unit at a site, for a run with no archive.

        Args:
            case: gives the controller.
            site: where the unit goes. With None it stays at a customer's bus, so that the limits apply to the same
                nodes as without it.
            kw: its rating [kW].
        """
        scenario = case.applied_to(self.wide)
        buses = scenario.fleet.bus.copy()
        factors = np.ones(len(scenario.fleet))
        factors[self.added] = kw / NOTHING_KW
        if site:
            buses[self.added] = self.entries[site]
        return resized(replace(scenario, fleet=replace(scenario.fleet, bus=buses)), factors)

    def run_at(self, case: CapacityCase, site: Site | None, kw: float) -> Run:
        """Return a run that keeps an archive.

        The arguments are as for `scenario_at`, except that with no `site` the unit has `NOTHING_KW`, whatever `kw` is.
        """
        data = case.template.data
        ders = [*data["ders"][:-1], self.unit_keys(site, kw)] if site else data["ders"]
        return replace(case.template, data=data | {"ders": ders}, files={})

    def unit_keys(self, site: Site, kw: float) -> dict[str, Any]:
        """Return the item of a scenario's `ders` for the added unit at a `site`, with a rating of `kw` [kW]."""
        return _sized(self.der, kw / self.plan.growth.scale(self.wide.settings)) | site.keys()


@reusing()
def plan_by_bus(request: Request) -> BusPlan:
    """Read the scenario of a `request`, add the unit, and return the checked plan."""
    document, written = read_written(request.scenario, request.overrides)
    of_customers = _customers_sites(written.grid.true)
    sites = list(dict.fromkeys(_named_site(written, bus) for bus in request.buses)) or of_customers
    if not sites:
        raise InputError(f"{document.name}: no bus has a load, so name the buses to try with --bus")

    if BEST_FIXED in (controller.strip().lower() for controller in request.controllers):
        raise InputError(f"--by-bus has no row {BEST_FIXED}; give --controller fixed, and set controller.power_factor")

    growth = LOAD if request.load else GENERATION
    model = _load_like_the_scenarios(written) if request.load else _unit_like_the_scenarios(written)
    unit = _sized(model, NOTHING_KW / growth.scale(written.settings))
    if model.profile == ADDED and ADDED not in written.settings.profiles:
        document.override({f"profiles.{ADDED}": {"type": "constant", "value": 1}}, Origin("--by-bus", Path.cwd()))
    document.data["ders"] = [*(document.data.get("ders") or []), unit | (of_customers or sites)[0].keys()]
    scenario = build_scenario(copy.deepcopy(document), written.name)
    units = [replace(_ANY_UNIT, bus=_number(scenario.grid.true, site), **_wiring(site)) for site in sites]
    true, numbers = connect(scenario.grid.true, units)
    rated, _ = connect(scenario.grid.rated, units)
    wide = replace(scenario, grid=replace(scenario.grid, true=true, rated=rated))
    positions = true.positions()
    entries = {site: positions[number] for site, number in zip(sites, numbers, strict=True)}
    plan = plan_of(document, scenario, request.controllers, request.max_curtailment, growth=growth)
    return BusPlan(request, plan, sites, wide, entries)


def _number(feeder: Feeder, site: Site) -> int:
    return int(feeder.bus_id[site.position])


def _wiring(site: Site) -> dict[str, Any]:
    return {"phases": site.phases, "connection": site.connection}


def _customers_sites(feeder: Feeder) -> list[Site]:
    """Return a site at each customer's bus."""
    served = customers(feeder, np.zeros(0, dtype=np.int64))
    positions = feeder.positions()
    return [_site(feeder, positions[bus], _ANY_UNIT, served) for bus in sites_for(_ANY_UNIT, feeder, "customers")]


def _named_site(written: Scenario, bus: str) -> Site:
    """Return the site that a `--bus` names. Raise `InputError` if there is none, or if no substation feeds it."""
    feeder = written.grid.true
    document = Document("--bus", {}, {(): Origin("--bus", Path.cwd())})
    name = int(bus) if not feeder.bus_name and bus.strip().isdecimal() else bus.strip()
    unit = unit_at(Checker(document, written.settings, {}, set()), feeder, (), _ANY_UNIT, name)
    if unit is None:
        raise InputError(*(f"--bus {bus}: {problem.split(': ', 2)[-1]}" for problem in document.problems))
    position = feeder.positions()[unit.bus]
    if not any(Topology(feeder, state.closed).live[position] for state in written.timeline.states.values()):
        raise InputError(f"--bus {bus}: no substation feeds this bus")
    return _site(feeder, position, unit, customers(feeder, np.zeros(0, dtype=np.int64)))


def _site(feeder: Feeder, position: int, unit: Unit, served: np.ndarray) -> Site:
    """Return the site at a bus. A unit that names no phases goes on those of the loads, or across a split phase."""
    phases = feeder.phases
    if phases is None:
        return Site(feeder.site_label(position), (), None, position)
    site = phases.bus_site[position]
    nodes = np.flatnonzero((phases.node_site == site) & (phases.node_bus >= 0))
    loaded = nodes[served[phases.node_bus[nodes]]]
    earthed = bool(phases.site_earthed[site])
    numbers = unit.phases or tuple(phases.node_number[loaded if len(loaded) and earthed else nodes].tolist())
    across = not earthed or (phases.site_split[site] and len(numbers) == 2)
    connection = unit.connection or ("delta" if across else "wye")
    legs_of(replace(unit, bus=position, phases=numbers, connection=connection), phases)
    return Site(feeder.site_label(position), numbers, connection, position)


def _free_name(written: Scenario) -> str:
    """Return a name for the added unit that no other has."""
    name = ADDED
    while name in {*written.fleet.name, *(der.name for der in written.settings.ders)}:
        name += "_"
    return name


def _load_like_the_scenarios(written: Scenario) -> FlexibleLoad:
    """Return a load with the profile, power factor and floor of the scenario's first.

    Where the scenario has none to go by, the load cannot be dimmed and draws its rating at all times, as a request for
    a firm connection has it.
    """
    name = _free_name(written)
    profiles = written.settings.profiles
    own = [der for der in written.settings.ders if isinstance(der, FlexibleLoad)]
    model = own[0] if own else FlexibleLoad(name=name, type="load", bus=0, rating_kw=1, profile=ADDED)
    profile = ADDED if ADDED in profiles else model.profile
    if isinstance(profiles.get(profile), TableProfile):
        raise InputError(_NEEDS_A_PROFILE)
    return model.model_copy(update={"name": name, "profile": profile})


def _unit_like_the_scenarios(written: Scenario) -> Generator:
    """Return a PV unit like the scenario's first, but with an inverter that is large enough to clip nothing."""
    settings = written.settings
    name = _free_name(written)
    own = [der for der in settings.ders if isinstance(der, Generator) and der.type == "pv"]
    plain = Generator(name=name, type="pv", bus=0, rating_kw=1, capability=settings.plant.capability)
    model = own[0] if own else plain
    inverter_kva = model.inverter_kva and max(model.inverter_kva, model.rating_kw)
    return model.model_copy(update={"name": name, "inverter_kva": inverter_kva, "profile": _profile(written, own)})


def _profile(written: Scenario, own: list[Generator]) -> str:
    """Return the name of the added PV unit's profile. It cannot be a table, which has no column for a new unit."""
    profiles = written.settings.profiles
    stated = [name for name in (ADDED, "pv") if profiles.get(name, StochasticProfile()) != StochasticProfile()]
    names = [*({ADDED} & set(profiles)), *(der.profile for der in own), *stated, *_feeders_suns(written), "pv"]
    for name in names:
        if not isinstance(profiles.get(name), TableProfile):
            return name
    raise InputError(_NEEDS_A_PROFILE)


def _feeders_suns(written: Scenario) -> list[str]:
    """Return the names of the feeder's own shapes for PV, with those of its adopted units first."""
    network = written.grid.network
    fleet = written.fleet
    if not (written.settings.grid.adopt_profiles and isinstance(network, ProfiledNetwork)):
        return []
    adopted = {unit.name for unit in written.grid.adopted}
    own = network.copy().own_profiles(adopted, TimeGrid(first_s=0, step_s=3600, steps=24))
    of_pv = [own.units.get(name) for name, kind in zip(fleet.name, fleet.type, strict=True) if kind == "pv"]
    names = {shape: name for name, shape in own.generation_shapes.items()}
    by_name = [name for name in own.generation_shapes if name.lower().startswith("pv")]
    return [*(names[shape] for shape in of_pv if shape in names), *by_name]


def _sized(der: Generator | FlexibleLoad, rating_kw: float) -> dict[str, Any]:
    """Return a unit's keys, without its place, at another rating [kW]. Its inverter and its floor grow with it."""
    keys = der.model_dump(exclude_none=True, exclude={"bus", "spread", "among", "phases", "connection"})
    inverter = {"inverter_kva": rating_kw * der.inverter_kva / der.rating_kw} if der.inverter_kva else {}
    if isinstance(der, FlexibleLoad) and der.min_kw is not None:
        keys["min_kw"] = rating_kw * der.min_kw / der.rating_kw
    return keys | {"rating_kw": rating_kw} | inverter

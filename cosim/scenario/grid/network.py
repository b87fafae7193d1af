"""Build a scenario's network, and connect its DERs.

There are two versions of the feeder. The rated one is what the controller is told. The true one, which the plant
solves, differs from it by the random line errors of `grid.reactance_sigma_ohm` and `grid.ratio_sigma`.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cosim.scenario import seeds
from cosim.scenario.checks.checker import Checker
from cosim.scenario.controller_schema import BUILT_IN
from cosim.scenario.grid.buses import unit_at
from cosim.scenario.grid.changes import changed_network, stated_ratings
from cosim.scenario.grid.controls import build_controls, relay_settings
from cosim.scenario.schema import (
    Der,
    FlexibleLoad,
    Generator,
    Grid,
    Inverter,
    Reconfigure,
    Settings,
    Storage,
    default_horizon_s,
)
from cosim.scenario.text import given
from cosim.scenario.text.yaml_text import KeyPath
from grid_models import FeederError, Unit
from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.ac.pandapower.simbench import SimbenchNetwork, has_profiles
from grid_models.ac.plant import PlantNetwork
from grid_models.network.feeder import Feeder
from grid_models.network.places import sites_for
from grid_models.network.regulators import Regulator, RelaySettings
from grid_models.network.terminals import connect
from grid_models.readers import Network, is_file_source, read_network
from grid_models.reuse import reused

#: A study remembers the buses that a `spread` may choose for so many kinds of unit.
_MOST_SPREADS_KEPT = 4

#: The built-in rules for a battery's `dispatch`. Any other value names a profile.
DISPATCH_WORDS = ("idle", "reserve", "self_consumption")

#: A line that an event adds: its two buses in alphabetical order, r and x.
NewLine = tuple[str, str, float, float]


@dataclass(frozen=True, eq=False)
class Networks:
    """A scenario has a true feeder, which the plant solves, and a rated one, which the controller is told of.

    Each is kept both as its engine's network and as a `Feeder`.
    """

    source: str  #: with a file's path made absolute
    network: PlantNetwork  #: the true one, less the generators that were adopted
    rated_network: PlantNetwork
    true: Feeder
    rated: Feeder
    new_lines: dict[NewLine, int]  #: the branch of each line that an event adds
    adopted: list[Unit]
    solver: str  #: the one that will run
    regulators: tuple[Regulator, ...] = ()  #: one for each of the feeders' `taps`
    other_files: tuple[Path, ...] = ()  #: those that the source names
    relay_settings: RelaySettings | None = None  #: what a controller is told of the `regulators`, if there are any


def new_line(buses: list[int | str], r_ohm: float, x_ohm: float) -> NewLine:
    """Return the key of a line that an event adds, which is the same whichever bus is named first."""
    one, other = sorted(str(bus).lower() for bus in buses)
    return one, other, r_ohm, x_ohm


def grid_seed(checker: Checker) -> int:
    """Return the seed of the feeder's random draws: `grid.seed`, or else the scenario's."""
    settings = checker.settings
    return settings.seed if settings.grid.seed is None else settings.grid.seed


def _version(path: Path) -> tuple[int, int] | None:
    """Return a file's modification time and size, by which a change is detected."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None


@lru_cache(maxsize=4)
def _read_once(source: str, version: object, seed: int, base_kv: float | None) -> tuple[Network, list[object]]:
    read = read_network(source, Path(), seed=seed, base_kv=base_kv)
    return read, [_version(path) for path in read.other_files]


def _read(source: str, version: object, seed: int, base_kv: float | None) -> Network:
    """Read a feeder through a cache, which the runs of a sweep share. A changed file is read again."""
    read, versions = _read_once(source, version, seed, base_kv)
    if versions != [_version(path) for path in read.other_files]:
        _read_once.cache_clear()
    return _read_once(source, version, seed, base_kv)[0]


def _read_given(checker: Checker) -> Network:
    from grid_models.readers.in_memory import read_text  # a built-in feeder needs none of the files' readers

    network = given.Given.among(checker.document.data).network
    if network is None:
        raise FeederError(given.missing_network())
    return read_text(network.json, checker.settings.grid.base_kv)


def _for_plant(read: Network) -> PlantNetwork:
    """Return a copy of what was read, behind the plant's interface. Only here does cosim name an engine."""
    if read.unbalanced is not None:
        return read.unbalanced.copy()
    return SimbenchNetwork(read.net) if has_profiles(read.net) else PandapowerNetwork(read.net)


def build_grid(checker: Checker) -> Networks | None:
    """Read the feeder, add the events' lines, and draw the true impedances. Return None if it cannot be read."""
    settings = checker.settings.grid
    seed = grid_seed(checker)
    source = settings.source
    version = None
    if is_file_source(source) and not source.startswith(given.PREFIX):
        path = checker.file(("grid", "source"), source)
        source = str(path)
        version = _version(path)
    try:
        if source.startswith(given.PREFIX):
            read = _read_given(checker)
        else:
            read = _read(source, version, seed if source.lower().startswith("synthetic") else 0, settings.base_kv)
    except FeederError as error:
        for line in str(error).splitlines():
            checker.refuse(("grid", "source"), line)
        return None
    checker.document.notices += read.notices
    checker.document.files += [read.path, *read.other_files] if read.path else []

    rated_network = changed_network(checker, _for_plant(read))
    network = rated_network
    adopted = _adopt(checker, network) if settings.adopt_generators else []
    new_lines = _add_lines(checker, network)
    rated = network.to_feeder(settings.base_mva)
    true = rated
    if settings.reactance_sigma_ohm or settings.ratio_sigma:
        network = network.copy()
        network.perturb_lines(settings.reactance_sigma_ohm, settings.ratio_sigma, seeds.stream(seed, "lines"))
        true = network.to_feeder(settings.base_mva)
    rating = stated_ratings(checker, rated)
    taps, regulators = build_controls(checker, network, true)
    if settings.ratings or regulators:
        same = true is rated
        rated = replace(rated, rating=rating, taps=taps)
        true = rated if same else replace(true, rating=rating, taps=taps)
    solver = network.choose_solver(checker.settings.plant.solver)
    checker.document.notices += network.notices() + solver.notices
    return Networks(
        source,
        network,
        rated_network,
        true,
        rated,
        new_lines,
        adopted,
        solver.name,
        tuple(regulators),
        read.other_files,
        relay_settings(network, regulators),
    )


def _adopt(checker: Checker, network: PlantNetwork) -> list[Unit]:
    """Take the feeder's own generators out of the network, and return them as units."""
    units, notices = network.adopt_generators()
    if not units:
        notices.append("the feeder has no running generator to adopt")
    for notice in notices:
        checker.notice(f"grid.adopt_generators: {notice}")
    return units


def _add_lines(checker: Checker, network: PlantNetwork) -> dict[NewLine, int]:
    """Add each new line of the events as an open branch, and return their positions."""
    lines: dict[NewLine, int] = {}
    kv = network.bus_kv()
    numbers = network.bus_numbers()
    for path, event in checker.items("events"):
        for index, closing in enumerate(event.close if isinstance(event, Reconfigure) else []):
            one, other = (numbers.get(str(bus).lower()) for bus in closing.buses)
            if closing.r_ohm is None or closing.x_ohm is None or one is None or other is None:
                continue
            line = new_line(closing.buses, closing.r_ohm, closing.x_ohm)
            if not np.isclose(kv[one], kv[other]):
                levels = f"{kv[one]:g} kV and {kv[other]:g} kV"
                checker.refuse((*path, "close", index), f"a line cannot join buses of {levels}")
            try:
                if line not in lines:
                    lines[line] = network.add_open_line(one, other, closing.r_ohm, closing.x_ohm)
            except FeederError as error:
                checker.refuse((*path, "close", index), str(error))
    return lines


@dataclass(frozen=True)
class Placed:
    """A placed unit is a DER on its bus, with the name of the profile that it follows."""

    unit: Unit
    group: str  #: the name in the scenario, which the units of a `spread` share
    profile: str | None


def place_units(checker: Checker, grid: Networks) -> list[Placed]:
    """Return the scenario's units on their buses in `grid`, followed by the adopted generators."""
    plant = checker.settings.plant
    scale = checker.settings.grid.der_scale
    feeder = grid.rated
    placed = []
    names = {unit.name for unit in grid.adopted}
    for path, der in checker.items("ders"):
        unit = _nameplate(der, plant.response_s if der.response_s is None else der.response_s, checker.settings.grid)
        units = _located(
            checker, feeder, path, der, replace(unit, phases=tuple(der.phases or ()), connection=der.connection)
        )
        own_names = {der.name, *(each.name for each in units)}
        taken = names & own_names
        if taken:
            checker.refuse((*path, "name"), f'another unit is also named "{min(taken)}"')
        names |= own_names
        for each in units:
            if isinstance(der, Storage):
                placed.append(_battery(each, der.name))
            else:
                placed.append(Placed(each, der.name, der.profile))
    for unit in grid.adopted:
        unit = replace(unit, response_s=plant.response_s, **_inverter(plant))
        if unit.type == "storage":
            horizon_s = default_horizon_s(plant.dispatch)
            placed.append(_battery(replace(unit, dispatch=plant.dispatch, horizon_s=horizon_s), unit.name))
        else:
            placed.append(Placed(unit.scaled(scale), unit.name, unit.type))
    return [replace(each, unit=_under_control(each.unit, checker.settings)) for each in placed]


def _under_control(unit: Unit, settings: Settings) -> Unit:
    """Return a unit adjusted to its control law: the controller's, or the fallback's if it has no link."""
    law = settings.controller.kind
    if not law.is_central:  # the controller sits in the inverters, and so reaches them all
        unit = replace(unit, commanded=True)
    if not unit.commanded and isinstance(settings.link.fallback, str):
        law = BUILT_IN[settings.link.fallback]
    return _with_q_first(unit) if law.in_inverter else unit


def _battery(unit: Unit, group: str) -> Placed:
    """Return a battery as a placed unit. A `dispatch` that is no built-in rule names its profile."""
    if unit.dispatch in DISPATCH_WORDS:
        return Placed(unit, group, None)
    return Placed(replace(unit, dispatch="schedule"), group, unit.dispatch)


def _with_q_first(unit: Unit) -> Unit:
    """Give a unit whose inverter rating is known reactive power priority, as in IEEE 1547. Storage is unchanged."""
    return replace(unit, capability="circle") if unit.type != "storage" and np.isfinite(unit.inverter_kva) else unit


def _located(checker: Checker, feeder: Feeder, path: KeyPath, der: Der, unit: Unit) -> list[Unit]:
    """Return the unit on its bus, or the copies of a `spread` on their randomly chosen buses."""
    if feeder.phases is None and (der.phases or der.connection):
        key = "phases" if der.phases else "connection"
        checker.refuse((*path, key), "a balanced feeder has no phases to choose from; this key is for OpenDSS feeders")
    if der.bus is not None:
        located = unit_at(checker, feeder, path, unit, der.bus)
        return [located] if located else []
    wiring = feeder.phases or feeder, unit.phases, unit.connection, der.among
    sites = reused("sites", wiring, lambda: sites_for(unit, feeder, der.among), most=_MOST_SPREADS_KEPT)
    if not sites and der.among == "customers":
        checker.refuse((*path, "among"), "no bus that can take this unit has a load")
    elif not sites:
        checker.refuse((*path, "spread"), "no bus has these phases, or can take this connection")
    placement = checker.settings.grid.placement
    stream = f"spread {placement}" if placement else "spread"
    chosen = seeds.generator(grid_seed(checker), stream, der.name).permutation(list(sites))
    count = max(1, round((der.spread or 0) * len(sites)))
    return [replace(unit, name=f"{der.name}_{sites[bus]}", bus=bus) for bus in sorted(chosen[:count].tolist())]


def connect_units(grid: Networks, units: list[Placed]) -> tuple[Networks, list[Placed]]:
    """Return the networks and the units, connected to each other.

    On an unbalanced feeder, a unit on several nodes gets a terminal, which then counts as its bus.
    """
    rated, buses = connect(grid.rated, [placed.unit for placed in units])
    true = rated if grid.true is grid.rated else connect(grid.true, [placed.unit for placed in units])[0]
    units = [replace(placed, unit=replace(placed.unit, bus=bus)) for placed, bus in zip(units, buses, strict=True)]
    return replace(grid, rated=rated, true=true), units


def _inverter(keys: Inverter) -> dict[str, Any]:
    """Return the keys as fields of a `Unit`, in which a limit that is not set is infinite."""
    fields = keys.model_dump(include=set(Inverter.model_fields))
    return {name: np.inf if value is None else value for name, value in fields.items()}


def _nameplate(der: Der, response_s: float, grid: Grid) -> Unit:
    """Return a unit's ratings, with no bus yet, multiplied by the scale factors under `grid`."""
    scale = grid.der_scale
    inverter_kva = der.inverter_kva or np.inf
    if isinstance(der, Generator):
        unit = Unit(der.name, der.type, 0, der.rating_kw * scale, der.power_factor, inverter_kva * scale, response_s)
        return replace(unit, q_at_night=der.q_at_night, **_inverter(der))
    if isinstance(der, FlexibleLoad):
        unit = Unit(der.name, der.type, 0, der.rating_kw, der.power_factor, response_s=response_s)
        unit = replace(unit, min_kw=np.inf if der.min_kw is None else der.min_kw, **_inverter(der))
        return unit.scaled(grid.load_unit_scale)
    battery = der.model_dump(
        exclude={"name", "type", "bus", "spread", "among", "phases", "discharge_kw", "inverter_kva", "response_s"}
    )
    return Unit(der.name, der.type, 0, der.discharge_kw, 1.0, inverter_kva, response_s, **battery | _inverter(der))

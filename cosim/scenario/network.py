"""A scenario's network: as rated, as it truly is, and with its units placed."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from cosim.scenario import given, seeds
from cosim.scenario.checker import Checker
from cosim.scenario.controls import build_controls
from cosim.scenario.ratings import stated_ratings
from cosim.scenario.schema import Generator, Reconfigure, Storage
from grid_models import FeederError, Unit
from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.ac.pandapower.simbench import SimbenchNetwork, has_profiles
from grid_models.ac.plant import PlantNetwork
from grid_models.network.feeder import Feeder
from grid_models.network.regulators import Regulator
from grid_models.readers import Network, is_file_source, read_network

#: A line that an event adds: its two buses in rising order, r and x.
NewLine = tuple[int, int, float, float]


@dataclass(frozen=True, eq=False)
class Grid:
    source: str  #: with a file's path made absolute
    network: PlantNetwork  #: the true one, less the generators that were adopted
    rated_network: PlantNetwork
    true: Feeder
    rated: Feeder
    new_lines: dict[NewLine, int]  #: the branch of each line that an event adds
    adopted: list[Unit]
    solver: str  #: the one that will run
    regulators: tuple[Regulator, ...] = ()  #: one for each of the feeders' `taps`


def new_line(buses: list[int], r_ohm: float, x_ohm: float) -> NewLine:
    return min(buses), max(buses), r_ohm, x_ohm


def grid_seed(checker: Checker) -> int:
    settings = checker.settings
    return settings.seed if settings.grid.seed is None else settings.grid.seed


@lru_cache(maxsize=4)
def _read(source: str, version: object, seed: int, base_kv: float | None) -> Network:
    """The runs of a sweep share their feeder. `version` tells a changed file from the one that was read."""
    return read_network(source, Path(), seed=seed, base_kv=base_kv)


def _read_given(checker: Checker) -> Network:
    from grid_models.readers.in_memory import read_text  # a built-in feeder needs none of the files' readers

    if (network := given.Given.among(checker.document.data).network) is None:
        raise FeederError(given.missing_network())
    return read_text(network.json, checker.settings.grid.base_kv)


def _for_plant(read: Network) -> PlantNetwork:
    """A copy of what was read, behind the plant's interface. This is the one place in cosim that names an engine."""
    return SimbenchNetwork(read.net) if has_profiles(read.net) else PandapowerNetwork(read.net)


def build_grid(checker: Checker) -> Grid | None:
    """Read the feeder, add the events' lines, and draw the true impedances."""
    settings, seed = checker.settings.grid, grid_seed(checker)
    source, version = settings.source, None
    if is_file_source(source) and not source.startswith(given.PREFIX):
        path = checker.file(("grid", "source"), source)
        source, version = str(path), (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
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
    checker.document.files += [read.path] if read.path else []

    network = rated_network = _for_plant(read)
    adopted = _adopt(checker, network) if settings.adopt_generators else []
    new_lines = _add_lines(checker, network)
    rated = true = network.to_feeder(settings.base_mva)
    if settings.reactance_sigma_ohm or settings.ratio_sigma:
        network = network.copy()
        network.perturb_lines(settings.reactance_sigma_ohm, settings.ratio_sigma, seeds.stream(seed, "lines"))
        true = network.to_feeder(settings.base_mva)
    rating, (taps, regulators) = stated_ratings(checker, rated), build_controls(checker, network, true)
    if settings.ratings or regulators:
        rated, true = (replace(feeder, rating=rating, taps=taps) for feeder in (rated, true))
    solver = network.choose_solver(checker.settings.plant.solver)
    checker.document.notices += network.notices() + solver.notices
    return Grid(source, network, rated_network, true, rated, new_lines, adopted, solver.name, tuple(regulators))


def _adopt(checker: Checker, network: PlantNetwork) -> list[Unit]:
    units, notices = network.adopt_generators()
    if not units:
        notices.append("the feeder has no running generator to adopt")
    for notice in notices:
        checker.notice(f"grid.adopt_generators: {notice}")
    return units


def _add_lines(checker: Checker, network: PlantNetwork) -> dict[NewLine, int]:
    lines: dict[NewLine, int] = {}
    kv = network.bus_kv()
    for path, event in checker.items("events"):
        for index, closing in enumerate(event.close if isinstance(event, Reconfigure) else []):
            if closing.r_ohm is None or closing.x_ohm is None or not set(closing.buses) <= kv.keys():
                continue
            line, (one, other) = new_line(closing.buses, closing.r_ohm, closing.x_ohm), closing.buses
            if not np.isclose(kv[one], kv[other]):
                levels = f"{kv[one]:g} kV and {kv[other]:g} kV"
                checker.refuse((*path, "close", index), f"a line cannot join buses of {levels}")
            if line not in lines:
                lines[line] = network.add_open_line(one, other, closing.r_ohm, closing.x_ohm)
    return lines


@dataclass(frozen=True)
class Placed:
    unit: Unit
    group: str  #: the name in the scenario, which the units of a `spread` share
    profile: str | None


def place_units(checker: Checker, grid: Grid) -> list[Placed]:
    """The scenario's units, then the adopted generators."""
    plant, scale, feeder = checker.settings.plant, checker.settings.grid.der_scale, grid.rated
    placed, names = [], {unit.name for unit in grid.adopted}
    for path, der in checker.items("ders"):
        if der.spread is None:
            sites = {der.name: der.bus} if checker.has_bus(feeder, (*path, "bus"), der.bus) else {}
        else:
            buses = feeder.bus_id[feeder.in_service & ~feeder.source]
            chosen = seeds.generator(grid_seed(checker), "spread", der.name).permutation(buses)
            sites = {
                f"{der.name}_{bus}": bus for bus in sorted(chosen[: max(1, round(der.spread * len(buses)))].tolist())
            }
        if taken := names & {der.name, *sites}:
            checker.refuse((*path, "name"), f'another unit is also named "{min(taken)}"')
        names |= {der.name, *sites}
        unit = _nameplate(der, plant.response_s if der.response_s is None else der.response_s, scale)
        if checker.settings.controller.type == "droop" and isinstance(der, Generator) and der.inverter_kva:
            unit = replace(unit, capability="circle")  # IEEE 1547 puts Q first
        profile = der.profile if isinstance(der, Generator) else None
        placed += [Placed(replace(unit, name=name, bus=bus), der.name, profile) for name, bus in sites.items()]
    for unit in grid.adopted:
        scaled = replace(unit, rating_kw=unit.rating_kw * scale, response_s=plant.response_s)
        placed.append(Placed(scaled, unit.name, unit.type))
    return placed


def _nameplate(der: Generator | Storage, response_s: float, scale: float) -> Unit:
    inverter_kva = der.inverter_kva or np.inf
    if isinstance(der, Generator):
        unit = Unit(der.name, der.type, 0, der.rating_kw * scale, der.power_factor, inverter_kva * scale, response_s)
        return replace(unit, capability=der.capability, q_at_night=der.q_at_night)
    battery = der.model_dump(exclude={"name", "type", "bus", "spread", "discharge_kw", "inverter_kva", "response_s"})
    return Unit(der.name, der.type, 0, der.discharge_kw, 1.0, inverter_kva, response_s, **battery)

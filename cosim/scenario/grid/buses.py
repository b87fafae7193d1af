"""Resolve the places that a scenario names: a DER's bus and phases, in OpenDSS notation too, and a pair of buses."""

from dataclasses import replace

from cosim.scenario.checks.checker import Checker
from cosim.scenario.text.yaml_text import KeyPath
from grid_models import FeederError, Unit
from grid_models.arrays import Ints
from grid_models.network.feeder import Feeder
from grid_models.network.terminals import legs_of


def unit_at(checker: Checker, feeder: Feeder, path: KeyPath, unit: Unit, bus: int | str) -> Unit | None:
    """Return the unit connected to its bus, or None after noting a mistake in `checker`.

    Args:
        checker: takes the mistakes.
        feeder: the feeder on which to look for the bus.
        path: the unit's place in the scenario, for messages.
        unit: the unit, with the phases and the connection that it states.
        bus: as written. As in an OpenDSS script, `675.1.3` is bus 675 with the phases 1 and 3.
    """
    site, dot, nodes = str(bus).partition(".")
    if feeder.bus_name and dot:
        numbers = nodes.replace("-", ".").split(".")
        if unit.phases or not all(number.isdecimal() for number in numbers) or len(set(numbers)) < len(numbers):
            checker.refuse((*path, "bus"), f'write the bus alone, and its phases once: bus: "{site}", phases: [1]')
            return None
        phases = tuple(int(number) for number in numbers if int(number))
        between = "delta" if "-" in nodes else None
        bus = site
        unit = replace(unit, phases=phases, connection=unit.connection or between)
    found = checker.buses(feeder, (*path, "bus"), bus)
    if not found:
        return None
    unit = replace(unit, bus=int(feeder.bus_id[found[0]]))
    try:
        if feeder.phases is not None:
            legs_of(unit, feeder.phases)
    except FeederError as error:
        checker.refuse((*path, "phases" if unit.phases else "connection"), str(error))
        return None
    return unit


def branches_named(checker: Checker, feeder: Feeder, path: KeyPath, buses: list[int | str]) -> Ints:
    """Return the branches between two `buses`. If there is none, note a mistake at the key `path`."""
    if not all(checker.has_bus(feeder, path, bus) for bus in buses):
        return feeder.from_bus[:0]
    branches = feeder.branches_between(*buses)
    if len(branches) == 0:
        checker.refuse(path, f"no branch joins buses {buses[0]} and {buses[1]}")
    return branches

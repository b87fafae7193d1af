"""Match the name of a meter to a bus, a load or a unit, and find the buses at which its power is drawn."""

import re
from collections import defaultdict
from collections.abc import Collection

from cosim.errors import InputError
from cosim.tables.messages import FileMessages, as_yaml
from cosim.tables.values.meters import MeterOwner
from grid_models.ac.plant import LoadPart
from grid_models.network.feeder import Feeder

_NUMBER = re.compile(r"(?:bus[ _-]*)?([0-9]{1,18})(?:\.0+)?", re.I)  # pandas may write bus 17 as 17.0
#: The words before a name that say whether it is that of a bus or of a load.
_BUS_WORD = re.compile(r"^bus[ _-]*", re.I)
_LOAD_WORD = re.compile(r"^load[. _-]", re.I)


class Customers:
    """`Customers` finds the bus, named load or unit that a name in a profile or a meter table refers to."""

    def __init__(self, feeder: Feeder, loads: list[LoadPart], units: Collection[str], messages: FileMessages) -> None:
        self._feeder = feeder
        self._units = units
        self._messages = messages
        self._of_load: dict[str, list[LoadPart]] = defaultdict(list)
        self._at_bus: dict[int, list[LoadPart]] = defaultdict(list)
        for part in loads:
            self._of_load[part.load].append(part)
            self._at_bus[part.place].append(part)

    def owner_of(self, name: str) -> MeterOwner | None:
        """Return the bus, load or unit that a column's heading or a meter's id names, or None."""
        bus = self._bus(name)
        if name not in self._units:
            return self._bus_or_load(name, bus)
        if bus and len(self._nodes(bus)) == 1:
            raise self._messages.error(f'"{name}" names both a bus and a unit', 'say which under "columns"')
        load = self._load(name)
        if load:
            self._messages.note(f'"{name}" was read as the unit', f'write "load.{load.name}" for the load')
        return MeterOwner("unit", name)

    def stated(self, key: str, name: int | str) -> MeterOwner:
        """Return the bus, load or unit `name`, which the scenario's `columns` assigns to the column `key`."""
        if self._feeder.bus_name:
            name = str(name)
            kind = "bus, load or unit named"
            owner = self._bus_or_load(name, self._bus(name)) if name not in self._units else None
        elif isinstance(name, int):
            owner = self._bus(str(name))
            kind = "bus"
        else:
            owner = None
            kind = "unit named"
        if name in self._units:
            return MeterOwner("unit", name)
        if owner is None:
            raise InputError(f"columns: {as_yaml(key)}: there is no {kind} {as_yaml(name)}")
        return owner

    def parts(self, owner: MeterOwner) -> list[LoadPart]:
        """Return the nominal loads that the meter of a bus or a load replaces."""
        if owner.kind == "load":
            return self._of_load[str(owner.name)]
        return [part for place in self._nodes(owner) for part in self.parts_at(place)]

    def parts_at(self, place: int) -> list[LoadPart]:
        """Return the named loads at the bus position `place`, or else its nominal load as one unnamed part."""
        kva = complex(self._feeder.load_p[place], self._feeder.load_q[place]) * self._feeder.base_kw
        return self._at_bus.get(place) or [LoadPart("", place, kva)]

    def _nodes(self, bus: MeterOwner) -> list[int]:
        """Return the nodes of a bus that have a load, or all its nodes if none has."""
        nodes = self._feeder.named(bus.name)
        return [node for node in nodes if self._feeder.load_p[node] or node in self._at_bus] or nodes

    def _bus(self, name: str) -> MeterOwner | None:
        feeder = self._feeder
        if not feeder.bus_name:
            match = _NUMBER.fullmatch(name)
            return MeterOwner("bus", int(match[1])) if match and feeder.named(int(match[1])) else None
        nodes = feeder.named(name) or feeder.named(_BUS_WORD.sub("", name))
        if not nodes:
            return None
        return MeterOwner("bus", feeder.labels[nodes[0]] if len(nodes) == 1 else feeder.site_label(nodes[0]))

    def _load(self, name: str) -> MeterOwner | None:
        spellings = name.strip().lower(), _LOAD_WORD.sub("", name.strip().lower())
        return next((MeterOwner("load", spelling) for spelling in spellings if spelling in self._of_load), None)

    def _bus_or_load(self, name: str, bus: MeterOwner | None) -> MeterOwner | None:
        """Return the bus or the load with this name. If it names both and they differ, say so."""
        load = self._load(name)
        if bus and load and set(self.parts(bus)) != set(self.parts(load)):
            for_load = f'write "load.{load.name}" for the load'
            if len(self._nodes(bus)) > 1:
                for_bus = f'"bus {bus.name}" for all at the bus'
                raise self._messages.error(f'"{name}" names both a bus and a load', for_load, for_bus)
            self._messages.note(f'"{name}" was read as the bus', for_load)
        return bus or load

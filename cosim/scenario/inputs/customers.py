"""Whom a meter's name stands for, and at which buses of the feeder its power is drawn."""

import re
from collections import defaultdict
from collections.abc import Collection

from cosim.errors import InputError
from cosim.tables.messages import FileMessages, as_yaml
from cosim.tables.values.meters import MeterOwner
from grid_models.ac.plant import LoadPart
from grid_models.network.feeder import Feeder

_NUMBER = re.compile(r"(?:bus[ _-]*)?([0-9]{1,18})(?:\.0+)?", re.I)  # pandas may write bus 17 as 17.0
_BUS_WORD = re.compile(r"^bus[ _-]*", re.I)
_LOAD_WORD = re.compile(r"^load[. _-]", re.I)


class Customers:
    """A feeder's buses, its named loads, and the scenario's units."""

    def __init__(self, feeder: Feeder, loads: list[LoadPart], units: Collection[str], messages: FileMessages) -> None:
        self._feeder, self._units, self._messages = feeder, units, messages
        self._of_load: dict[str, list[LoadPart]] = defaultdict(list)
        self._at_bus: dict[int, list[LoadPart]] = defaultdict(list)
        for part in loads:
            self._of_load[part.load].append(part)
            self._at_bus[part.place].append(part)

    def owner_of(self, name: str) -> MeterOwner | None:
        """Whom a heading, or a cell in a column of meters, names."""
        bus = self._bus(name)
        if name not in self._units:
            return self._bus_or_load(name, bus)
        if bus and len(self._nodes(bus)) == 1:
            raise self._messages.error(f'"{name}" names both a bus and a unit', 'say which under "columns"')
        if load := self._load(name):
            self._messages.note(f'"{name}" was read as the unit', f'write "load.{load.name}" for the load')
        return MeterOwner("unit", name)

    def stated(self, key: str, name: int | str) -> MeterOwner:
        """Whom the scenario's `columns` names for `key`."""
        if self._feeder.bus_name:
            name, kind = str(name), "bus, load or unit named"
            owner = self._bus_or_load(name, self._bus(name)) if name not in self._units else None
        elif isinstance(name, int):
            owner, kind = self._bus(str(name)), "bus"
        else:
            owner, kind = None, "unit named"
        if name in self._units:
            return MeterOwner("unit", name)
        if owner is None:
            raise InputError(f"columns: {as_yaml(key)}: there is no {kind} {as_yaml(name)}")
        return owner

    def parts(self, owner: MeterOwner) -> list[LoadPart]:
        """The nominal loads that the meter of a bus or a load replaces."""
        if owner.kind == "load":
            return self._of_load[str(owner.name)]
        return [part for place in self._nodes(owner) for part in self.parts_at(place)]

    def parts_at(self, place: int) -> list[LoadPart]:
        """A bus's nominal load: by name, or as one part with no name."""
        kva = complex(self._feeder.load_p[place], self._feeder.load_q[place]) * self._feeder.base_kw
        return self._at_bus.get(place) or [LoadPart("", place, kva)]

    def _nodes(self, bus: MeterOwner) -> list[int]:
        """Those that have a load, or else all."""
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
        """Scripts often name a load after its bus, which matters only if they are not the same consumption."""
        load = self._load(name)
        if bus and load and set(self.parts(bus)) != set(self.parts(load)):
            for_load = f'write "load.{load.name}" for the load'
            if len(self._nodes(bus)) > 1:
                for_bus = f'"bus {bus.name}" for all at the bus'
                raise self._messages.error(f'"{name}" names both a bus and a load', for_load, for_bus)
            self._messages.note(f'"{name}" was read as the bus', for_load)
        return bus or load

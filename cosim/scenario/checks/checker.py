"""Every check beyond the schema uses this module's `Checker`, to read the settings and to report what it finds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.scenario.schema import Settings
from cosim.scenario.text.document import Document, suggest
from cosim.scenario.text.yaml_text import KeyPath
from grid_models.network.feeder import Feeder


@dataclass
class Checker:
    """A checker holds the valid part of a scenario, and the document in which to note further mistakes."""

    document: Document
    settings: Settings
    #: For each list, the positions in the file of the items that are valid.
    kept: dict[str, list[int]]
    broken: set[str | int]  #: sections that had a mistake; checks that would only echo it are skipped
    compares: bool = True  #: whether to make the slow comparisons with the engine, which only give notices

    def items(self, section: str) -> list[tuple[KeyPath, Any]]:
        """Return the valid items of a list such as `ders`, each with its key path in the file."""
        places = self.kept.get(section, [])
        return [((section, index), item) for index, item in zip(places, getattr(self.settings, section), strict=False)]

    def refuse(self, path: KeyPath, cause: str) -> None:
        """Record a mistake at the key `path`. Checking goes on, but the scenario will not run."""
        self.document.refuse(path, cause)

    def notice(self, text: str) -> None:
        """Record something that the user should know, but that does not stop the run."""
        self.document.notices.append(text)

    def file(self, path: KeyPath, name: str) -> Path:
        """Return the absolute path of the file `name`, taken from the folder of the file that sets the key `path`."""
        return (self.document.origin(path).folder / Path(name).expanduser()).resolve()

    def has_bus(self, feeder: Feeder, path: KeyPath, bus: int | str) -> bool:
        """Return whether the feeder has this bus. If not, record a mistake at the key `path`."""
        return bool(self.buses(feeder, path, bus))

    def buses(self, feeder: Feeder, path: KeyPath, bus: int | str) -> list[int]:
        """Return the position of a bus, or those of its nodes. If there is none, record a mistake at `path`."""
        found = feeder.named(bus)
        if not found:
            hint = _names(feeder, bus) if feeder.bus_name else _numbers(feeder)
            self.refuse(path, f"the feeder has no bus {bus}{hint}")
        return found


def _numbers(feeder: Feeder) -> str:
    """Return a hint that says which bus numbers the feeder has."""
    ids = feeder.bus_id
    gaps = "" if np.ptp(ids) + 1 == len(ids) else ", with gaps"
    sources = ", ".join(map(str, ids[feeder.source][:5]))
    role = "is the substation" if feeder.source.sum() == 1 else "are substations"
    return f" (its buses are {ids.min()} to {ids.max()}{gaps}; {sources} {role})"


def _names(feeder: Feeder, bus: int | str) -> str:
    """Return a hint that says which nodes or bus names the feeder has."""
    site = str(bus).partition(".")[0]
    nodes = feeder.named(site)
    if nodes:
        return f"; the nodes of {site} are {', '.join(feeder.bus_name[node] for node in nodes)}"
    sites = list(dict.fromkeys(name.partition(".")[0] for name in feeder.bus_name))
    return suggest(site.lower(), sites) or f" (its buses have names such as {', '.join(sites[:5])})"

"""What the checks that go beyond the schema share."""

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
    """The valid part of a scenario, and the document in which to note what else is wrong."""

    document: Document
    settings: Settings
    kept: dict[str, list[int]]
    broken: set[str | int]  #: sections that had a mistake; checks that would only echo it are skipped
    compares: bool = True  #: whether to make the slow comparisons with the engine, which only give notices

    def items(self, section: str) -> list[tuple[KeyPath, Any]]:
        """The valid items of a list, each with its place in the file."""
        places = self.kept.get(section, [])
        return [((section, index), item) for index, item in zip(places, getattr(self.settings, section), strict=False)]

    def refuse(self, path: KeyPath, cause: str) -> None:
        self.document.refuse(path, cause)

    def notice(self, text: str) -> None:
        self.document.notices.append(text)

    def file(self, path: KeyPath, name: str) -> Path:
        """A file that the scenario names, from the folder of the file that names it."""
        return (self.document.origin(path).folder / Path(name).expanduser()).resolve()

    def has_bus(self, feeder: Feeder, path: KeyPath, bus: int | str) -> bool:
        """Whether the feeder has this bus. If not, that is noted."""
        return bool(self.buses(feeder, path, bus))

    def buses(self, feeder: Feeder, path: KeyPath, bus: int | str) -> list[int]:
        """The position of a bus, or on an unbalanced feeder those of its nodes. If there is none, that is noted."""
        if not (found := feeder.named(bus)):
            self.refuse(path, f"the feeder has no bus {bus}{(_names if feeder.bus_name else _numbers)(feeder, bus)}")
        return found


def _numbers(feeder: Feeder, _: int | str) -> str:
    ids = feeder.bus_id
    gaps = "" if np.ptp(ids) + 1 == len(ids) else ", with gaps"
    sources = ", ".join(map(str, ids[feeder.source][:5]))
    role = "is the substation" if feeder.source.sum() == 1 else "are substations"
    return f" (its buses are {ids.min()} to {ids.max()}{gaps}; {sources} {role})"


def _names(feeder: Feeder, bus: int | str) -> str:
    site = str(bus).partition(".")[0]
    if nodes := feeder.named(site):
        return f"; the nodes of {site} are {', '.join(feeder.bus_name[node] for node in nodes)}"
    sites = list(dict.fromkeys(name.partition(".")[0] for name in feeder.bus_name))
    return suggest(site.lower(), sites) or f" (its buses have names such as {', '.join(sites[:5])})"

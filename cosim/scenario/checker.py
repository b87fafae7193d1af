"""What the checks that go beyond the schema share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.scenario.document import Document
from cosim.scenario.schema import Settings
from cosim.scenario.yaml_text import KeyPath
from grid_models.network.feeder import Feeder


@dataclass
class Checker:
    """The valid part of a scenario, and the document in which to note what else is wrong."""

    document: Document
    settings: Settings
    kept: dict[str, list[int]]
    broken: set[str | int]  #: sections that had a mistake; checks that would only echo it are skipped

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

    def has_bus(self, feeder: Feeder, path: KeyPath, bus: int) -> bool:
        """Whether the feeder has this bus. If not, that is noted."""
        ids = feeder.bus_id
        if abs(bus) < 2**62 and bus in ids:
            return True
        gaps = "" if np.ptp(ids) + 1 == len(ids) else ", with gaps"
        sources = ", ".join(map(str, ids[feeder.source][:5]))
        role = "is the substation" if feeder.source.sum() == 1 else "are substations"
        self.refuse(
            path, f"the feeder has no bus {bus} (its buses are {ids.min()} to {ids.max()}{gaps}; {sources} {role})"
        )
        return False

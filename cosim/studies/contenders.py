"""What the studies that compare controllers share: their scenario, their rows, and what they take for granted."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.scenario import plugins
from cosim.scenario.controller_schema import Kind, base_of, kind_of
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.text.document import Document, Origin, locate, read_scenario
from cosim.scenario.weights import GammaEstimate, gamma_is_chosen

USUAL_CONTROLLERS = ("none", "droop", "pc")


@dataclass(frozen=True, eq=False)
class Variant:
    """One row of a comparison: the scenario under a controller, with some more keys laid over it, and a name."""

    name: str  #: in the table; no two rows have the same
    controller: str  #: its type, as the user wrote it
    layer: Document | None = None  #: the further keys, as `read_scenario` gives those of a part or a file

    def over(self, document: Document) -> Document:
        """Return a copy of a scenario's document with the layer's keys, and then the controller's type."""
        changed = self.layered(document)
        changed.override({"controller.type": self.controller}, Origin("--controller", Path.cwd()))
        return changed

    def layered(self, document: Document) -> Document:
        """Return a copy of a scenario's document with the layer's keys alone."""
        changed = copy.deepcopy(document)
        if self.layer is not None:
            changed.take(copy.deepcopy(self.layer))
            changed.name = document.name
            changed.origins[()] = document.origins[()]
        return changed

    def as_written(self, document: Document, written: Scenario) -> tuple[Document, Scenario]:
        """Return what `read_written` would if the scenario's own file had the layer's keys."""
        if self.layer is None:
            return document, written
        layered = self.layered(document)
        return layered, build_scenario(copy.deepcopy(layered), written.name)


def read_written(name: str | Path, overrides: Sequence[str]) -> tuple[Document, Scenario]:
    """Return a document to make other scenarios from, and the scenario as the user wrote it."""
    path = locate(name, Path())
    document = read_scenario(path)
    if "vary" in document.data:
        raise InputError(f"{document.name}: this is a sweep, not a scenario; run it with cosim sweep")
    document.override(overrides)
    return document, build_scenario(copy.deepcopy(document), path.stem)


def is_given(document: Document, section: str, key: str) -> bool:
    """Tell whether the scenario, or a part that it extends, has a key."""
    return key in (document.data.get(section) or {})


def granted_keys(document: Document, written: Scenario, controller: str) -> dict[str, Any]:
    """Return the keys that a planner takes for granted. One that the scenario gives is left as it is."""
    settings = written.settings
    kind = _kind_with_base(written, controller)
    changes: dict[str, Any] = {}
    can_keep_ratings = kind.sees_flows and not (kind.takes("form") and settings.controller.form == "barrier")
    if (
        can_keep_ratings
        and np.isfinite(written.grid.rated.rating).any()
        and not is_given(document, "objective", "max_loading")
    ):
        changes["objective.max_loading"] = 1.0
    if kind.optimises and not gamma_is_chosen(document) and _gamma_would_limit(written):
        changes["objective.gamma"] = 0.0
    if settings.controller.connect and controller.lower() != settings.controller.type.lower():
        changes["controller.connect"] = None
    return changes


def _kind_with_base(written: Scenario, controller: str) -> Kind:
    """Return a controller's kind, so that a subclass of `PCController` is granted what `pc` is."""
    own = written.settings.controller
    if controller.lower() == own.type.lower():
        return own.kind
    if not plugins.file_of(controller):
        return kind_of(controller.lower())
    try:
        return kind_of(controller, base_of(plugins.controller_class(controller)))
    except InputError:  # building the row's scenario says so, and names the place
        return kind_of(controller)


def granted_sentences(changes: dict[str, dict[str, Any]]) -> list[str]:
    """Return sentences on the keys of `granted_keys`, given the changes for each row by its name."""
    reasons = {
        "objective.max_loading": "1 was set, so that it keeps the ratings",
        "objective.gamma": "0 was set, as the paper's value would curtail on this feeder where no limit binds",
    }
    return [
        f"For {', '.join(told)}, {key}: {reason}."
        for key, reason in reasons.items()
        if (told := [controller for controller, keys in changes.items() if key in keys])
    ]


def _gamma_would_limit(written: Scenario) -> bool:
    """Tell whether gamma dominates at the scenario's size, or at about the size at which the units meet a limit."""
    flattening = GammaEstimate(written.setup, written.settings.grid.load_scale)
    return any(flattening.pull(size).dominates for size in (1.0, flattening.size_at_limit()))

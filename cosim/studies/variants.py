"""This module reads the scenario for `capacity` and `trial`, and gives the variants to compare and their keys."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.scenario import plugins
from cosim.scenario.controller_schema import Kind, base_of, kind_of
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.text.bundle import parts
from cosim.scenario.text.document import Document, Origin, locate, read_scenario, suggest
from cosim.scenario.weights import GammaEstimate, gamma_is_chosen

#: The controllers that are compared without `--controller`, beside the scenario's own.
USUAL_CONTROLLERS = ("none", "droop", "pc")


@dataclass(frozen=True, eq=False)
class Variant:
    """A variant is one row of a comparison: the scenario under a controller, with some more keys laid over it."""

    name: str  #: in the table; no two rows have the same
    controller: str  #: its type, as the user wrote it
    layer: Document | None = None  #: the further keys, as `read_scenario` gives those of a part or a file

    @property
    def option(self) -> str | None:
        """Return the name of the option that the row stands for, or None for a plain controller."""
        return None if self.layer is None else self.name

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
    """Return a document to make other scenarios from, and the scenario as the user wrote it.

    Args:
        name: the path of a scenario file, or a bundled name.
        overrides: the `KEY=VALUE` texts of `--set`.
    """
    path = locate(name, Path())
    document = read_scenario(path)
    if "vary" in document.data:
        raise InputError(f"{document.name}: this is a sweep, not a scenario; run it with cosim sweep")
    document.override(overrides)
    return document, build_scenario(copy.deepcopy(document), path.stem)


def option_variants(options: Sequence[str], written: Scenario, taken: Iterable[str]) -> list[Variant]:
    """Return a row for each `--option`, under the controller that it states, or else under the scenario's own.

    Args:
        options: bundled parts, or files with some keys of a scenario.
        written: the scenario as the user wrote it.
        taken: the names of the other rows. An option is named after its file, with its ending if the name is taken.
    """
    names = set(taken)
    variants = []
    for option in dict.fromkeys(options):
        try:
            path = locate(option, Path(), as_base=True)
        except InputError:
            raise InputError(f"--option {option}: no such file or bundled part{suggest(option, parts())}") from None
        layer = read_scenario(path)
        for key in {"vary", "replay"}.intersection(layer.data):
            layer.refuse((key,), "an option is one variant of the scenario, and cannot have this key")
        layer.raise_problems()
        name = next((each for each in (path.stem, path.name, option) if each not in names), f"option {option}")
        names.add(name)
        section = layer.data.get("controller")
        stated = section.get("type") if isinstance(section, dict) else None
        controller = stated if isinstance(stated, str) else written.settings.controller.type
        file = plugins.file_of(controller) if isinstance(stated, str) else None
        if file:
            folder = layer.origin(("controller", "type")).folder
            controller = str(folder / Path(file).expanduser()) + controller.removeprefix(file)
        variants.append(Variant(name, controller, layer))
    return variants


def option_sentences(variants: Iterable[Variant]) -> list[str]:
    """Return a sentence on each option that names no controller, since its row does not show which one it has."""
    return [
        f"{variant.name} states no controller.type, so it runs under the scenario's own, "
        f"{plugins.short_name(variant.controller)}."
        for variant in variants
        if variant.layer is not None and not is_given(variant.layer, "controller", "type")
    ]


def option_caution(name: str, broken: str) -> str:
    """Return the warning on an option that breaks limits by itself, given the clauses on those violations."""
    return (
        f"With {name}, a limit is broken even with no DER, and further than without that option: {broken}. "
        "Its row does not count that."
    )


def is_given(document: Document, section: str, key: str) -> bool:
    """Tell whether the scenario, or a part that it extends, has a key."""
    return key in (document.data.get(section) or {})


def granted_keys(document: Document, written: Scenario, controller: str) -> dict[str, Any]:
    """Return the dotted keys that a study sets for a controller, because a planner would take them for granted.

    A controller that can keep the ratings is told to. An optimising one gets a gamma of 0 where the default would
    curtail with no limit binding. Neither is set if the scenario gives it. Only the scenario's own controller keeps
    `controller.connect`.

    Args:
        document, written: as `read_written` returns them.
        controller: the controller's type.
    """
    settings = written.settings
    kind = _kind_with_base(written, controller)
    changes: dict[str, Any] = {}
    can_keep_ratings = kind.is_central and not (kind.takes("form") and settings.controller.form == "barrier")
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
    sentences = []
    for key, reason in reasons.items():
        told = [controller for controller, keys in changes.items() if key in keys]
        if told:
            sentences.append(f"For {', '.join(told)}, {key}: {reason}.")
    return sentences


def _gamma_would_limit(written: Scenario) -> bool:
    """Tell whether gamma dominates at the scenario's size, or at about the size at which the units meet a limit."""
    estimate = GammaEstimate(written.setup, written.settings.grid.load_scale)
    return any(estimate.pull(size).dominates for size in (1.0, estimate.size_at_limit()))

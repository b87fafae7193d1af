"""Decisions: plain objects that turn measurements into setpoints. They load neither pandapower nor mosaik.

The controllers are imported when first named, because their compiled kernels take a moment to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from controllers.protocol import Controller, Measurement, Objective, Observation, Setup

if TYPE_CHECKING:
    from controllers.local.droop import DroopController
    from controllers.local.uncontrolled import NoControl
    from controllers.optimising import PCController
    from grid_models.network.devices import Conditions

__all__ = [
    "Conditions",
    "Controller",
    "DroopController",
    "Measurement",
    "NoControl",
    "Objective",
    "Observation",
    "PCController",
    "Setup",
]

_HOMES = {
    "DroopController": "controllers.local.droop",
    "NoControl": "controllers.local.uncontrolled",
    "Conditions": "grid_models.network.devices",
    "PCController": "controllers.optimising",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)

"""This package co-simulates DER controllers against AC power flow.

The names below are imported on first use, so that the command line and the archive's reader start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError, Interrupted, RunError, check_packages

if TYPE_CHECKING:
    from cosim.result import Result, open_result
    from cosim.running.runner import run
    from cosim.scenario.load import Scenario, load_scenario
    from cosim.stepping.environment import make_env
    from cosim.stepping.simulation import Simulation

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Interrupted",
    "Result",
    "RunError",
    "Scenario",
    "Simulation",
    "load_scenario",
    "make_env",
    "open_result",
    "run",
]

#: The module of each public name, which is imported when the name is first used.
_HOMES = {
    "Result": "result",
    "open_result": "result",
    "run": "running.runner",
    "Simulation": "stepping.simulation",
    "make_env": "stepping.environment",
    "Scenario": "scenario.load",
    "load_scenario": "scenario.load",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    check_packages()
    return getattr(import_module(f"cosim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """List the public names for tab completion, which would miss those that are not yet imported."""
    return [*__all__, "__version__"]

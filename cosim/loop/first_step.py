"""This module makes a dry run of a scenario's first tick, to find the errors that show only when a run starts."""

from cosim.errors import InputError, RunError
from cosim.loop.control import ControllerHost
from cosim.loop.core import Core
from cosim.scenario.load import Scenario


def try_first_step(scenario: Scenario) -> None:
    """Solve a scenario's first tick, and ask its controller once, unless that is a peer on the network.

    Raises:
        InputError: if the power flow or the controller fails.
    """
    settings = scenario.settings
    core = Core(scenario)
    try:
        core.start()
        if settings.controller.connect is None and not settings.controller.kind.on_bus:
            given = scenario.given.controller_class
            host = ControllerHost(scenario.setup, settings.controller, settings.time.step_s, given)
            host.answer(core.tick, core.observation)
    except RunError as error:
        raise InputError(f"{scenario.name}: the run cannot start: {error}") from error

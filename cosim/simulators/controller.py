"""This module makes the controller a mosaik simulator, in the run's own process or behind `cosim serve`.

It is built from plain data that hold only what a real controller would know, and not from the scenario. So it gives the
same numbers in either place, and cannot see the true feeder.
"""

from typing import Any

from cosim.errors import InputError
from cosim.loop.control import ControllerHost
from cosim.loop.link import Observer
from cosim.loop.messages import from_json, to_json
from cosim.scenario import plugins
from cosim.scenario.controller_schema import BUILT_IN, ControllerSettings
from cosim.scenario.load import Scenario, as_scenario
from cosim.simulators.base import TickSimulator, model_description, received


def controller_description(scenario: Scenario) -> dict[str, Any]:
    """Return all that a controller is told before the run, as JSON. It is the simulator's parameter `briefing`."""
    settings = scenario.settings
    return {
        "setup": to_json(scenario.setup),
        "controller": settings.controller.in_effect(),
        "step_s": settings.time.step_s,
    }


class ControllerSimulator(TickSimulator):
    """Its one model, `Controller`, takes the plant's `telemetry` and the forecast `outlook`, and sends a `decision`.

    Args:
        offered: only in a server, the users' controllers that it was started with. The simulator then sends JSON, opens
            no file that a run names, and runs no users' code but these.
    """

    def __init__(self, offered: list[str] | None = None) -> None:
        super().__init__({"Controller": model_description([], ["telemetry", "outlook", "decision"])})
        self._offered = offered

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        """Take what the controller is built from, and return the simulator's metadata.

        Args:
            sid: mosaik's ID of this simulator.
            time_resolution: the world's time step [s].
            params: the `briefing` that `controller_description` gives, or outside a server the `scenario`.
        """
        self._time_resolution = time_resolution
        self._description = params.get("briefing")
        self._given_class: type | None = None
        if self._offered is None and self._description is None:
            scenario = as_scenario(params["scenario"])
            self._description = controller_description(scenario)
            self._given_class = scenario.given.controller_class
        if self._description is not None and self._description["setup"]["fields"].get("settle"):
            self.meta["type"] = "event-based"  # each `telemetry` triggers a step
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        """Build the controller, and return its one entity."""
        description = self._description
        if description is None:
            raise InputError("a served controller was not told its feeder; start it with cosim.simulators.add_loop")
        step_s = description["step_s"]
        self.set_clock(self._time_resolution, step_s)
        keys = description["controller"]
        settings = ControllerSettings(**keys | {"type": self._permitted_type(keys["type"])})
        setup = from_json(description["setup"])
        self._host = ControllerHost(setup, settings, step_s, self._given_class)
        self._observer = Observer(setup, self._host.settings, step_s)
        return [{"eid": "controller", "type": model}]

    def _permitted_type(self, wanted: str) -> str:
        """Return the `controller.type` to build. A server takes its own file of that name, and never the run's path."""
        if self._offered is None or wanted in BUILT_IN:
            return wanted
        for offered in self._offered:
            if plugins.short_name(offered) == plugins.short_name(wanted):
                return offered
        raise InputError(f"the server does not offer it; start it with --controller {plugins.short_name(wanted)}")

    def step(self, time: int, inputs: Any, max_advance: int) -> Any:
        """Carry out a tick, and return the world's time of the next, or None if `telemetry` triggers the steps."""
        next_time = super().step(time, inputs, max_advance)
        return None if self.meta["type"] == "event-based" else next_time

    def tick(self, tick: int, inputs: Any) -> None:
        """Call the controller if its step is due. Between its steps, the last setpoints stand."""
        telemetry = from_json(received(inputs, "controller", "telemetry"))
        outlook = from_json(received(inputs, "controller", "outlook"))
        observation = self._observer.observe(tick, telemetry, outlook)
        answer = self._host.answer(tick, observation) if observation else None
        self._decision = self._host.logger.decision(tick, telemetry, answer)
        if answer:
            self._decision.limits = self._host.logger.limit_report()

    def get_data(self, outputs: Any) -> Any:
        """Return the tick's decision, which a server sends as JSON."""
        return {"controller": {"decision": self._decision if self._offered is None else to_json(self._decision)}}

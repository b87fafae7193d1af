"""This module is the mosaik simulator of a run's exogenous inputs: PV, wind and load.

It steps first in each tick. Users' own simulators can replace a DER's available power or add to a bus's load.
"""

import copy
from typing import Any

from cosim.loop.messages import Weather
from cosim.loop.weather import WeatherSource
from cosim.scenario.load import as_scenario
from cosim.simulators.base import TickSimulator, add_entity, model_description, received_sum


class ProfileSimulator(TickSimulator):
    """The exogenous inputs offer mosaik three models: `Profiles`, `Unit` and `Bus`.

    `Profiles` sends the present inputs to the plant as `weather`, and their forecast to the controller as `outlook`.
    A `Unit` takes `available_kw` in place of a DER's profile, and a `Bus` takes `extra_load_kw` and `extra_load_kvar`.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "Profiles": model_description([], ["weather", "outlook"]),
                "Unit": model_description(["name"], ["available_kw"]),
                "Bus": model_description(["bus"], ["extra_load_kw", "extra_load_kvar"]),
            }
        )
        self._positions: dict[str, int] = {}  # of each `Unit` and `Bus` in the arrays, by entity ID

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        """Take the `scenario` from `params`, and return the simulator's metadata. `time_resolution` is in seconds."""
        scenario = as_scenario(params["scenario"])
        self._scenario = scenario
        self.set_clock(time_resolution, scenario.settings.time.step_s)
        self._source = WeatherSource(scenario)
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        """Return one entity of a model. `params` has the `name` of a `Unit`, or the `bus` of a `Bus`."""
        eid = "profiles" if model == "Profiles" else add_entity(self._scenario, model, params, self._positions)
        return [{"eid": eid, "type": model}]

    def tick(self, tick: int, inputs: Any) -> None:
        """Evaluate the profiles, and lay other components' inputs over them."""
        self._weather, self._outlook = self._source.at(tick)
        if inputs:
            # Other components give no forecast, so their values are taken to last. The controller knows of their loads
            # only if loads are metered.
            loads_are_metered = not self._scenario.settings.measurement.load_error
            self._weather = self._with_inputs(self._weather, inputs, loads=True)
            self._outlook = self._with_inputs(self._outlook, inputs, loads=loads_are_metered)

    def _with_inputs(self, weather: Weather, inputs: Any, *, loads: bool) -> Weather:
        """Return a copy with other components' available powers, and if `loads` is true with their loads too."""
        changed = copy.deepcopy(weather)
        base_kw = self._scenario.grid.true.base_kw
        for eid in inputs:
            position = self._positions[eid]
            available_kw = received_sum(inputs, eid, "available_kw")
            if available_kw is not None:
                changed.resource[position] = available_kw / base_kw
            for attribute, load in (("extra_load_kw", changed.load_p), ("extra_load_kvar", changed.load_q)):
                extra = received_sum(inputs, eid, attribute) if loads else None
                if extra:
                    load[position] += extra / base_kw
        return changed

    def get_data(self, outputs: Any) -> Any:
        """Return the tick's inputs and their forecast."""
        return {"profiles": {"weather": self._weather, "outlook": self._outlook}}

"""The plant as a mosaik simulator."""

from typing import Any

import numpy as np

from cosim.loop.field import Plant
from cosim.loop.messages import from_json
from cosim.scenario.load import as_scenario
from cosim.simulators.base import TickSimulator, locate, model, received, scalar
from grid_models.network.fleet import SECONDS_PER_HOUR


class GridSimulator(TickSimulator):
    """`Grid` takes `weather` and `decision`, and sends `telemetry` and `state`. `Unit` and `Bus` carry numbers."""

    def __init__(self) -> None:
        super().__init__(
            {
                "Grid": model([], ["weather", "decision", "telemetry", "state", "loss_kw"]),
                "Unit": model(
                    ["name"], ["setpoint_kw", "setpoint_kvar", "p_kw", "q_kvar", "available_kw", "energy_kwh", "v_pu"]
                ),
                "Bus": model(["bus"], ["v_pu", "load_kw", "load_kvar"]),
            }
        )
        self._places: dict[str, int] = {}

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        self._scenario = scenario = as_scenario(params["scenario"])
        self.set_clock(time_resolution, scenario.settings.time.step_s)
        self._plant, self._base_kw = Plant(scenario), scenario.grid.true.base_kw
        self._zeros = np.zeros(len(scenario.fleet))
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        return [
            {"eid": "grid" if model == "Grid" else locate(self._scenario, model, params, self._places), "type": model}
        ]

    def tick(self, tick: int, inputs: Any) -> None:
        decision = from_json(received(inputs, "grid", "decision"))
        p, q = (decision.p, decision.q) if decision else (self._zeros, self._zeros)
        if len(inputs) > 1:
            p, q = self._overridden(p, inputs, "setpoint_kw"), self._overridden(q, inputs, "setpoint_kvar")
        self._state, self._telemetry = self._plant.step(tick, received(inputs, "grid", "weather"), p, q)

    def _overridden(self, setpoints: np.ndarray, inputs: Any, attribute: str) -> np.ndarray:
        setpoints = setpoints.copy()
        for eid in inputs:
            if (value := scalar(inputs, eid, attribute)) is not None:
                setpoints[self._places[eid]] = value / self._base_kw
        return setpoints

    def get_data(self, outputs: Any) -> Any:
        data = {eid: self._scalars(eid) for eid in outputs if eid != "grid"}
        data["grid"] = {"telemetry": self._telemetry, "state": self._state, "loss_kw": self._state.loss * self._base_kw}
        return data

    def _scalars(self, eid: str) -> dict[str, Any]:
        state, at, fleet = self._state, self._places[eid], self._scenario.fleet
        if eid.startswith("Bus"):
            bus, powers = at, {"load_kw": state.load_p, "load_kvar": state.now.load_q}
        else:
            bus, powers = fleet.bus[at], {"p_kw": state.p, "q_kvar": state.q, "available_kw": state.now.available}
            powers["energy_kwh"] = state.energy / SECONDS_PER_HOUR
        return {"v_pu": float(state.v_ac[bus])} | {
            name: float(values[at]) * self._base_kw for name, values in powers.items()
        }

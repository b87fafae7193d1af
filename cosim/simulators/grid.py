"""This module makes the plant a mosaik simulator: the feeder with its DERs, its sensors and its end of the link.

At each tick it applies the commands that have arrived, solves the AC power flow, and sends the measurements towards the
controller. Users' own simulators can read any DER or bus, and overrule a DER's setpoints.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.loop.link import Link
from cosim.loop.messages import Decision, from_json
from cosim.loop.settling import plant_of
from cosim.scenario.load import as_scenario
from cosim.simulators.base import TickSimulator, add_entity, model_description, received, received_sum
from grid_models.network.fleet import SECONDS_PER_HOUR


class GridSimulator(TickSimulator):
    """The plant offers mosaik three models: `Grid`, `Unit` and `Bus`.

    `Grid` takes the exogenous inputs as `weather` and the controller's `decision`. It sends `telemetry` to the
    controller and the true `state` to the recorder. `Unit` and `Bus` exchange plain numbers with users' simulators, in
    the units that their attributes' names give.

    With `time.settle`, each `decision` triggers another step at the same time, until the control loop is at equilibrium
    and the grid sends no more `telemetry`. `last_decision` is then the one that ended the row.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "Grid": model_description(
                    [], ["weather", "decision", "telemetry", "state", "loss_kw", "last_decision"]
                ),
                "Unit": model_description(
                    ["name"], ["setpoint_kw", "setpoint_kvar", "p_kw", "q_kvar", "available_kw", "energy_kwh", "v_pu"]
                ),
                "Bus": model_description(["bus"], ["v_pu", "load_kw", "load_kvar"]),
            }
        )
        self._positions: dict[str, int] = {}  # of each `Unit` and `Bus` in the arrays, by entity ID

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        """Take the `scenario` from `params`, and return the simulator's metadata. `time_resolution` is in seconds."""
        scenario = as_scenario(params["scenario"])
        self._scenario = scenario
        self.set_clock(time_resolution, scenario.settings.time.step_s)
        self._plant = plant_of(scenario, has_own_controller=not scenario.settings.controller.connect)
        self._link = Link(scenario)
        self._base_kw = scenario.grid.true.base_kw
        self._decision: Decision | None = None
        if scenario.settings.time.settle:
            self.meta["type"] = "hybrid"
            self.meta["models"]["Grid"] |= {"trigger": ["decision"], "non-persistent": ["telemetry"]}
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        """Return one entity of a model. `params` has the `name` of a `Unit`, or the `bus` of a `Bus`."""
        eid = "grid" if model == "Grid" else add_entity(self._scenario, model, params, self._positions)
        return [{"eid": eid, "type": model}]

    def tick(self, tick: int, inputs: Any) -> None:
        """Solve the power flow under the commands that have reached the DERs."""
        decision = from_json(received(inputs, "grid", "decision"))
        if decision:
            self._decision = decision
            self._link.command(decision)
        command = self._link.orders(tick)
        if len(inputs) > 1:  # a `Unit` has inputs, beside the `Grid`
            p = self._overridden(command.p, inputs, "setpoint_kw")
            q = self._overridden(command.q, inputs, "setpoint_kvar")
            command = replace(command, p=p, q=q)
        self._state, sent = self._plant.step(tick, received(inputs, "grid", "weather"), command)
        self._telemetry = sent and self._link.report(tick, sent)

    def _overridden(self, setpoints: np.ndarray, inputs: Any, attribute: str) -> np.ndarray:
        """Return setpoints [p.u.] in which other components' inputs to an attribute replace the controller's."""
        setpoints = setpoints.copy()
        for eid in inputs:
            value = received_sum(inputs, eid, attribute)
            if value is not None:
                setpoints[self._positions[eid]] = value / self._base_kw
        return setpoints

    def get_data(self, outputs: Any) -> Any:
        """Return the tick's outputs, for the `Grid` and for each other entity that `outputs` names."""
        data: dict[str, Any] = {eid: self._readings(eid) for eid in outputs if eid != "grid"}
        data["grid"] = {
            "state": self._state,
            "loss_kw": self._state.loss * self._base_kw,
            "last_decision": self._decision,
        }
        if self._telemetry is not None:
            data["grid"]["telemetry"] = self._telemetry
        return data

    def _readings(self, eid: str) -> dict[str, float]:
        """Return the true values at a `Unit` or a `Bus`, by attribute."""
        state = self._state
        position = self._positions[eid]
        if eid.startswith("Bus"):
            bus = position
            per_unit = {"load_kw": state.load_p, "load_kvar": state.load_q}
        else:
            bus = self._scenario.fleet.bus[position]
            per_unit = {
                "p_kw": state.p,
                "q_kvar": state.q,
                "available_kw": state.now.available,
                "energy_kwh": state.energy / SECONDS_PER_HOUR,
            }
        readings = {name: float(values[position]) * self._base_kw for name, values in per_unit.items()}
        return {"v_pu": float(state.v_ac[bus]), **readings}

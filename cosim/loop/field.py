"""The field at each tick: events, devices, the power flow and the sensors."""

import contextlib

import numpy as np

from controllers import Measurement
from cosim.errors import RunError
from cosim.loop.messages import GridState, Telemetry, Weather
from cosim.scenario import seeds
from cosim.scenario.clock import first_tick_at
from cosim.scenario.load import Scenario
from cosim.scenario.timeline import State
from grid_models import PowerFlowError
from grid_models.ac.plant import AuditError
from grid_models.arrays import Flags, Floats
from grid_models.linear.choice import linear_model
from grid_models.network.devices import Capability, Conditions, Devices, net_injection
from grid_models.network.sensors import Link, Voltmeters
from grid_models.network.topology import Topology


class Plant:
    """Steps 1 to 3 of a tick."""

    def __init__(self, scenario: Scenario) -> None:
        settings, grid = scenario.settings, scenario.grid
        self._scenario, self._step_s, sensors = scenario, settings.time.step_s, settings.measurement
        self._bus, self._states = scenario.fleet.bus, scenario.timeline.states
        self._capability, self._devices = (
            Capability(scenario.fleet, self._step_s),
            Devices(scenario.fleet, self._step_s),
        )
        self._solver = grid.network.plant(grid.true, grid.solver, settings.plant.audit_every)
        self._voltmeters = Voltmeters(sensors.noise_pu, seeds.generator(settings.seed, "sensor noise"))
        delay_ticks = first_tick_at(sensors.delay_s, self._step_s)
        self._link = Link[Measurement](delay_ticks, sensors.loss_rate, seeds.generator(settings.seed, "lost samples"))
        self._closed: Flags = np.zeros(0, dtype=bool)
        self._enter(self._states[0])
        load_p, load_q = (settings.grid.load_scale * load for load in (grid.true.load_p, grid.true.load_q))
        with contextlib.suppress(PowerFlowError):  # sets the solver up ahead of the loop, which reports any trouble
            self._solver.solve(-load_p, -load_q, load_p, load_q)

    def step(self, tick: int, weather: Weather, set_p: Floats, set_q: Floats) -> tuple[GridState, Telemetry]:
        if tick in self._states:
            self._enter(self._states[tick])
        devices, solver, closed, time_s = self._devices, self._solver, self._closed, tick * self._step_s
        if self._served is not None:
            weather = weather.served(self._served)
        load_p, load_q, energy = weather.net_load_p, weather.load_q, devices.energy
        now = self._capability.conditions(load_p, load_q, weather.resource, energy, self._online)
        devices.deliver(set_p, set_q, now)

        p, q = net_injection(self._bus, devices.p, devices.q, load_p, load_q)
        try:
            flow = solver.solve(p, q, weather.load_p, load_q)  # only true load depends on voltage
        except AuditError as error:
            raise RunError(f"at {self._scenario.settings.moment(time_s)} {error}") from error
        except PowerFlowError as error:
            raise RunError(f"at {self._scenario.settings.moment(time_s)} {error}. {self._diagnose(now)}") from error
        voltage = self._voltmeters.read(flow.voltage if self._linear is None else self._linear.voltage(p, q))
        sample = self._link.send(Measurement(time_s, voltage, devices.p, devices.q, load_p, load_q, closed))
        solved = flow.voltage, flow.loss, flow.current, flow.source_p, flow.source_q
        audit = solver.audits, solver.audit_gap_pu
        state = GridState(closed, now, set_p, set_q, devices.p, devices.q, p, q, energy, *solved, *audit)
        if weather.surplus is not None:
            state.weather = weather
        return state, Telemetry(sample, closed, now, self._online, devices.energy)

    def _enter(self, state: State) -> None:
        if state.closed is not self._closed:
            self._closed = state.closed
            self._topology = topology = Topology(self._scenario.grid.true, state.closed)
            self._served = None if topology.live.all() else topology.live.astype(float)
            self._linear = linear_model(topology) if self._scenario.settings.plant.model == "linear" else None
            self._solver.switch(state.closed)
        self._online = state.online & self._topology.live[self._bus]

    def _diagnose(self, now: Conditions) -> str:
        feeder, devices = self._topology.feeder, self._devices
        voltage = linear_model(self._topology).voltage(
            *net_injection(self._bus, devices.p, devices.q, now.load_p, now.load_q)
        )
        worst = int(np.nanargmax(abs(voltage - 1)))
        if voltage[worst] < 0.85:
            cause = (
                "more load than the feeder can carry; check grid.load_scale, load steps and the load profile's scale"
            )
        elif voltage[worst] > 1.15:
            cause = "more generation than the feeder can carry; check the units' ratings"
        else:
            cause = "a branch with an extreme impedance, or a wrong rated voltage or tap"
        return (
            f"The total load was {now.load_p.sum() * feeder.base_kw:,.0f} kW and the units gave "
            f"{devices.p.sum() * feeder.base_kw:,.0f} kW; the linear model puts bus {feeder.bus_id[worst]} at "
            f"{voltage[worst]:.2f} p.u. Likely cause: {cause}."
        )

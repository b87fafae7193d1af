"""Steps 2 to 4 of a tick: events, devices, the power flow and the sensors."""

import contextlib
from dataclasses import replace

import numpy as np

from cosim.errors import RunError
from cosim.loop.collapse import Collapse
from cosim.loop.fallback import Fallback
from cosim.loop.instruments import Instruments
from cosim.loop.messages import GridState, Orders, Telemetry, Weather
from cosim.scenario.load import Scenario
from cosim.scenario.timeline import EventState
from grid_models import PowerFlowError
from grid_models.ac.plant import AuditError
from grid_models.arrays import Flags, Floats
from grid_models.network.batteries import Batteries
from grid_models.network.devices import Capability, Conditions, Devices, net_injection
from grid_models.network.export_limits import ExportLimits
from grid_models.network.protection import Protection
from grid_models.network.regulators import Timing
from grid_models.network.setpoints import Shaper
from grid_models.network.topology import Topology


class FeederPlant:
    """The feeder and all that stands on it, as they truly are."""

    def __init__(self, scenario: Scenario) -> None:
        settings, grid = scenario.settings, scenario.grid
        self._scenario, self._step_s, fleet = scenario, settings.time.step_s, scenario.fleet
        self._replay = settings.timing
        self._bus, self._states = fleet.bus, scenario.timeline.states
        self._capability = Capability(fleet, self._step_s)
        self._devices = Devices(fleet, self._step_s, lags=not settings.time.settle)
        self._plant = grid.network.plant(grid.true, grid.solver, settings.plant.audit_every)
        self._dispatch = None if settings.controller.kind.acts else grid.network.own_dispatch(fleet)
        self._instruments, self._available_known = Instruments(scenario), scenario.setup.available_known
        timed, shapes = not settings.time.settle, np.isfinite(fleet.ramp_per_s).any() or fleet.resolution.any()
        self._fallback = Fallback(scenario) if scenario.falls_back else None
        self._shaper = Shaper(fleet, self._step_s) if timed and shapes else None
        self._protection = Protection(fleet, grid.true, self._step_s) if timed and fleet.protected else None
        self._batteries = _batteries(scenario) if fleet.cycles else None
        self._export_limits = ExportLimits(fleet, grid.true) if fleet.limits_export else None
        self._self_acting = fleet.self_acting
        self._uncommanded = ~(fleet.commanded & settings.controller.kind.sees_flows)
        self._closed: Flags = np.zeros(0, dtype=bool)
        timing = Timing(settings.time.start_s + self._replay.shift_s, self._step_s, settings.time.settle)
        self._regulators = (
            grid.network.tap_control(grid.regulators, grid.true.taps, timing) if grid.regulators else None
        )
        self._taps = grid.true.taps.position if grid.regulators else None
        self._enter(self._states[0])
        if scenario.first_taps is not None:
            self._place_taps(scenario.first_taps)
        load_p, load_q = (settings.grid.load_scale * load for load in (grid.true.load_p, grid.true.load_q))
        with contextlib.suppress(PowerFlowError):  # sets the solver up ahead of the loop, which reports any trouble
            self._plant.solve(-load_p, -load_q, load_p, load_q)

    def step(self, tick: int, weather: Weather, command: Orders) -> tuple[GridState, Telemetry | None]:
        """The truth under a command, and what the field sends into the link."""
        self._begin(tick, weather)
        if command.alone is not None:
            self._uncommanded = command.alone | ~self._scenario.fleet.commanded
        setpoints = self._fallback.setpoints(command, self._now) if self._fallback else (command.p, command.q)
        followed = self._shaper.shaped(*setpoints) if self._shaper else setpoints
        try:
            state = self._solve(*followed)
            while self._regulate(state):
                state = self._solve(*followed)
        except Collapse as collapse:
            raise collapse.explained() from collapse.error
        (state.set_p, state.set_q), state.timed_out = setpoints, command.timed_out
        if self._fallback:
            self._fallback.note(state, self._instruments.true_voltage(state))
        if self._protection:
            state.tripped = self._protection.tripped
            if self._time_s >= self._replay.lead_in_s:
                self._protection.watch(self._instruments.true_voltage(state), self._running)
        return state, self._report(state, self._time_s)

    def unchanging(self) -> list[object]:
        """The parts that a copy can share. Some are told apart by their identity, and some cannot be copied."""
        networks = self._scenario.grid.true, self._topology, self._instruments.linear
        of_droop = getattr(self._fallback and self._fallback.droop, "model", None)
        return [self._scenario, self._states, self._closed, self._taps, *networks, of_droop]

    def _begin(self, tick: int, weather: Weather) -> None:
        """The events that are due, and what the units can do in this weather."""
        if tick in self._states:
            self._enter(self._states[tick])
        if self._regulators:
            self._regulators.begin_row(self._step_s)
        if self._served is not None:
            weather = weather.served(self._served)
        self._time_s, self._weather, self._energy = tick * self._step_s, weather, self._devices.energy
        self._plant.begin_step(self._replay.played_s(self._time_s))
        self._running = self._online & ~self._protection.tripped if self._protection else self._online
        self._now = self._told = self._within_export_limits(self._conditions(weather, weather.resource))
        if weather.stated or not self._available_known:
            resource = weather.resource if self._available_known else self._scenario.fleet.rating
            self._told = self._conditions(weather.stated or weather, resource)
            if self._available_known:  # otherwise an export limit looks to the controller like a lack of sun
                self._told = self._within_export_limits(self._told)

    def _within_export_limits(self, conditions: Conditions) -> Conditions:
        """Return the conditions under the sites' export limits, which go by the true load."""
        if self._export_limits is None:
            return conditions
        return self._export_limits.restricted(conditions, self._weather.load_p)

    def _conditions(self, loads: Weather, resource: Floats) -> Conditions:
        now = self._capability.conditions(loads.net_load_p, loads.net_load_q, resource, self._energy, self._online)
        if self._protection:
            now = self._protection.restricted(now)
        if self._batteries:
            now.dispatch = self._batteries.wanted(now, self._energy, self._weather.resource, now.p_max)
        return now

    def _solve(self, set_p: Floats, set_q: Floats) -> GridState:
        """However often it is called in a tick, the batteries move once."""
        devices, plant, weather, now = self._devices, self._plant, self._weather, self._now
        devices.energy = self._energy
        own_p = set_p if now.dispatch is None else np.where(self._self_acting & self._uncommanded, now.dispatch, set_p)
        devices.deliver(own_p, set_q, now)
        if self._dispatch:
            self._dispatch.overrule(devices, self._replay.played_s(self._time_s), self._running)
        if self._export_limits:
            devices.cut_back(self._export_limits.enforced(devices.p, weather.load_p))
        p, q = net_injection(self._bus, devices.p, devices.q, now.load_p, now.load_q)
        try:
            flow = plant.solve(p, q, weather.load_p, weather.load_q)  # only true load depends on voltage
        except AuditError as error:
            raise RunError(f"at {self._scenario.settings.moment(self._time_s)} {error}") from error
        except PowerFlowError as error:
            raise Collapse(
                error, self._scenario, self._time_s, self._topology, weather, now, set_p, set_q, devices.p, devices.q
            ) from error
        return GridState(
            closed=self._closed,
            now=now,
            set_p=set_p,
            set_q=set_q,
            p=devices.p,
            q=devices.q,
            net_p=p,
            net_q=q,
            energy=self._energy,
            v_ac=flow.voltage,
            loss=flow.loss,
            current=flow.current,
            source_p=flow.source_p,
            source_q=flow.source_q,
            audits=plant.audits,
            audit_gap_pu=plant.audit_gap_pu,
            weather=weather,
            taps=self._taps,
            unbalance=flow.unbalance,
            phasors=flow.phasors,
            wear=self._regulators.wear if self._regulators else (),
        )

    def _regulate(self, state: GridState) -> bool:
        """Let tap changers and capacitors answer a state. If one moved, the tick must be solved again."""
        if self._regulators is None or self._time_s < self._replay.lead_in_s:
            return False
        if moved := self._regulators.react(self._instruments.true_voltage(state), state.phasors):
            self._move_taps(self._regulators.positions)
        return moved

    def _place_taps(self, positions: Floats) -> None:
        """Start from these, with no wear."""
        assert self._regulators is not None
        self._regulators.place(positions)
        self._move_taps(positions)

    def _move_taps(self, positions: Floats) -> None:
        self._taps = positions
        self._plant.move_taps(positions)
        self._build_network()

    def _report(self, state: GridState, time_s: float) -> Telemetry:
        if self._batteries and not self._available_known:  # a home's surplus is then known from what its PV gives
            wanted = self._batteries.wanted(self._told, self._energy, self._weather.resource, state.p)
            self._told = replace(self._told, dispatch=wanted)
        sample = self._instruments.read(time_s, state, self._told)
        return Telemetry(sample, state.closed, self._told, self._running, self._devices.energy, taps=state.taps)

    def _enter(self, state: EventState) -> None:
        if state.closed is not self._closed:
            self._closed = state.closed
            self._build_network()
            topology = self._topology
            self._served = None if topology.live.all() else topology.live.astype(float)
            self._plant.switch(state.closed)
            if self._regulators:
                self._regulators.switch(topology.active)
        self._online = state.online & self._topology.live[self._bus]

    def _build_network(self) -> None:
        self._topology = Topology(self._scenario.grid.true.at_taps(self._taps), self._closed)
        self._instruments.switch(self._topology)


def _batteries(scenario: Scenario) -> Batteries:
    time, link = scenario.settings.time, scenario.link
    round_trip_s = 0.0 if time.settle else link.samples.longest_s + scenario.setup.period_s + link.commands.longest_s
    return Batteries(scenario.fleet, scenario.grid.true, time.step_s, round_trip_s)

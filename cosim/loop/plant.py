"""This module models the plant: the true feeder with its DERs, tap changers and sensors.

These are steps 2 to 4 of a tick.

The plant takes the exogenous inputs and the newest commands. It applies the events that are due, lets the devices
follow their setpoints, solves the AC power flow, and takes a sample. `Core` and the mosaik grid simulator step it.
`settling.py` derives the plant of a quasi-static time series (QSTS) from it.
"""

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
from grid_models.ac.plant import AcPlant, AuditError
from grid_models.arrays import Flags, Floats
from grid_models.network.batteries import BatteryDispatch
from grid_models.network.devices import Capability, Conditions, Devices, SetpointShaper, net_injection
from grid_models.network.export_limits import ExportLimits
from grid_models.network.protection import Protection
from grid_models.network.regulators import Timing
from grid_models.network.topology import Topology


class FeederPlant:
    """The plant simulates the true feeder and everything on it, one tick at a time. All powers are in p.u."""

    def __init__(self, scenario: Scenario) -> None:
        settings = scenario.settings
        grid = scenario.grid
        fleet = scenario.fleet
        self._scenario = scenario
        self._step_s = settings.time.step_s
        self._replay = settings.timing
        self._bus = fleet.bus
        self._states = scenario.timeline.states
        self._available_known = scenario.setup.available_known

        # Lags, ramps, trips and delays take time, so they have no part in the equilibria of a settled run.
        timed = not settings.time.settle
        self._capability = Capability(fleet, self._step_s)
        self._devices = Devices(fleet, self._step_s, lags=timed)
        self._plant = self._new_power_flow()
        self._dispatch = None if settings.controller.kind.acts else grid.network.own_dispatch(fleet)
        self._instruments = Instruments(scenario)
        self._fallback = Fallback(scenario) if scenario.falls_back else None
        shapes_setpoints = np.isfinite(fleet.ramp_per_s).any() or fleet.resolution.any()
        self._shaper = SetpointShaper(fleet, self._step_s) if timed and shapes_setpoints else None
        self._protection = Protection(fleet, grid.true, self._step_s) if timed and fleet.protected else None
        round_trip_s = _round_trip_s(scenario) if timed else 0.0
        self._batteries = BatteryDispatch(fleet, grid.true, self._step_s, round_trip_s) if fleet.cycles else None
        self._export_limits = ExportLimits(fleet, grid.true) if fleet.limits_export else None
        self._self_acting = fleet.self_acting
        self._uncommanded = ~(fleet.commanded & settings.controller.kind.is_central)

        self._closed: Flags = np.zeros(0, dtype=bool)
        timing = Timing(settings.time.start_s + self._replay.shift_s, self._step_s, settle=not timed)
        self._regulators = (
            grid.network.tap_control(grid.regulators, grid.true.taps, timing) if grid.regulators else None
        )
        self._taps = grid.true.taps.position if grid.regulators else None
        self._enter(self._states[0])
        if scenario.first_taps is not None:
            self._place_taps(scenario.first_taps)
        load_p = settings.grid.load_scale * grid.true.load_p
        load_q = settings.grid.load_scale * grid.true.load_q
        with contextlib.suppress(PowerFlowError):  # sets the solver up ahead of the loop, which reports any trouble
            self._plant.solve(-load_p, -load_q, load_p, load_q)

    def step(self, tick: int, weather: Weather, command: Orders) -> tuple[GridState, Telemetry | None]:
        """Solve one tick, and return the true state and the telemetry that the plant sends into the link.

        Args:
            tick: the number of the tick, from 0.
            weather: the load and the available power at this tick.
            command: the newest setpoints that have reached the units.

        Raises:
            RunError: if the power flow has no solution, or fails its audit.
        """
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
        state.set_p, state.set_q = setpoints
        state.timed_out = command.timed_out
        if self._fallback:
            self._fallback.note(state, self._instruments.true_voltage(state))
        if self._protection:
            state.tripped = self._protection.tripped
            if self._time_s >= self._replay.lead_in_s:
                self._protection.watch(self._instruments.true_voltage(state), self._running)
        return state, self._report(state, self._time_s)

    def unchanging(self) -> list[object]:
        """Return the parts that a deep copy must share: some are compared by identity, and some cannot be copied."""
        networks = self._scenario.grid.true, self._topology, self._instruments.linear
        droop_model = getattr(self._fallback and self._fallback.droop, "model", None)
        return [self._scenario, self._states, self._closed, self._taps, *networks, droop_model]

    def _new_power_flow(self) -> AcPlant:
        """Return the solver of the AC power flow."""
        grid = self._scenario.grid
        return grid.network.plant(grid.true, grid.solver, self._scenario.settings.plant.audit_every)

    def _begin(self, tick: int, weather: Weather) -> None:
        """Apply the events that are due, and work out the units' limits: the true ones, and those to be reported."""
        if tick in self._states:
            self._enter(self._states[tick])
        if self._regulators:
            self._regulators.begin_row(self._step_s)
        if self._served is not None:
            weather = weather.served(self._served)
        self._time_s = tick * self._step_s
        self._weather = weather
        self._energy = self._devices.energy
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
        """Return the units' limits and the batteries' dispatch, for some loads and each unit's resource [p.u.]."""
        now = self._capability.conditions(loads.net_load_p, loads.net_load_q, resource, self._energy, self._online)
        if self._protection:
            now = self._protection.restricted(now)
        if self._batteries:
            now.dispatch = self._batteries.wanted(now, self._energy, self._weather.resource, now.p_max)
        return now

    def _solve(self, set_p: Floats, set_q: Floats) -> GridState:
        """Let the units follow setpoints [p.u.], and solve the AC power flow.

        It may be called several times in a tick. Each call starts from the energy that the batteries had when the tick
        began.
        """
        devices = self._devices
        plant = self._plant
        weather = self._weather
        now = self._now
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
        """Let tap changers and capacitors answer a state. Return True if one moved, so that it must be solved again."""
        if self._regulators is None or self._time_s < self._replay.lead_in_s:
            return False
        moved = self._regulators.react(self._instruments.true_voltage(state), state.phasors)
        if moved:
            self._move_taps(self._regulators.positions)
        return moved

    def _place_taps(self, positions: Floats) -> None:
        """Put the taps at their starting positions, which counts as no move."""
        assert self._regulators is not None
        self._regulators.place(positions)
        self._move_taps(positions)

    def _move_taps(self, positions: Floats) -> None:
        self._taps = positions
        self._plant.move_taps(positions)
        self._build_network()

    def _report(self, state: GridState, time_s: float) -> Telemetry:
        """Take a sample of a state, and return it with all else that is sent to the controller."""
        if self._batteries and not self._available_known:  # a home's surplus is then known from what its PV gives
            wanted = self._batteries.wanted(self._told, self._energy, self._weather.resource, state.p)
            self._told = replace(self._told, dispatch=wanted)
        sample = self._instruments.read(time_s, state, self._told)
        return Telemetry(sample, state.closed, self._told, self._running, self._devices.energy, taps=state.taps)

    def _enter(self, state: EventState) -> None:
        """Take on the switch states and the units' availability that an event has set."""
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


def _round_trip_s(scenario: Scenario) -> float:
    """Return the longest time [s] from a sample to the arrival of the command that answers it."""
    return scenario.link.samples.longest_s + scenario.setup.period_s + scenario.link.commands.longest_s

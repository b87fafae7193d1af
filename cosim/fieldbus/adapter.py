"""This module implements the loop of a run whose controller is a Modbus client.

Once a control period, the devices take the newest sample, and the core is advanced with whatever commands the clients
have left in their registers. The loop never waits for a client. `cosim.running.runner` calls it, and paces it by the
wall clock.
"""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from controllers import Measurement
from cosim.fieldbus.inverter import SunSpecInverter
from cosim.fieldbus.meter import SunSpecMeter
from cosim.fieldbus.server import ModbusGateway
from cosim.loop.core import Core
from cosim.loop.instruments import Instruments
from cosim.loop.recording import Recording
from cosim.scenario.load import Scenario
from grid_models.arrays import Floats
from grid_models.network.devices import nameplate_limits
from grid_models.network.topology import Topology

#: How often the wait for the first client looks whether the user has stopped the run [s]. It is too short to notice.
_POLL_S = 0.05

_log = logging.getLogger(__name__)


class SunSpecDevices:
    """The devices are what a Modbus client sees of a run: its inverters and its meter, behind one gateway.

    Args:
        scenario: the run's.
        core: the run, started and at its first tick.
        clock: gives the time [s] for the inverters' revert timers and ramps.
    """

    def __init__(self, scenario: Scenario, core: Core, clock: Callable[[], float]) -> None:
        setup = scenario.setup
        rated = nameplate_limits(setup.fleet)
        frequency_hz = scenario.grid.network.frequency_hz()
        self._core = core
        self._first_sample = _first_sample(scenario, core)
        self.inverters = [SunSpecInverter(setup, unit, rated, frequency_hz, clock) for unit in range(len(setup.fleet))]
        self.meter = SunSpecMeter(scenario)
        self.gateway = ModbusGateway([*self.inverters, self.meter])
        self.exchange()

    def exchange(self) -> tuple[Floats, Floats]:
        """Give the devices the core's newest sample, and return each DER's P and Q setpoints [p.u.]."""
        observation = self._core.observation
        sample = observation.measurement or self._first_sample
        with self.gateway.lock:
            self.meter.take_sample(sample)
            setpoints = [inverter.exchange(sample, observation.now) for inverter in self.inverters]
        return np.array([p for p, _ in setpoints]), np.array([q for _, q in setpoints])


def serve_sunspec(
    scenario: Scenario, recording: Recording, attributes: dict[str, Any], stopped: Callable[[], bool]
) -> None:
    """Run a scenario to its end, with its DERs on Modbus.

    Args:
        scenario: its `controller.listen` is the address, and `controller.wait_s` the longest wait for a first client.
        recording: takes each tick, and returns when it is time for the next.
        attributes: for the archive. The counts of the clients' commands are put there, however the run ends.
        stopped: tells whether the user has asked to stop.
    """
    settings = scenario.settings.controller
    core = Core(scenario, recording)
    core.start()
    devices = SunSpecDevices(scenario, core, time.monotonic)
    gateway = devices.gateway
    names = [*scenario.fleet.name, "the meter"]
    host, _, port = settings.listen.rpartition(":")
    try:
        with gateway.listening(host, int(port)) as bound_port:
            ids = ", ".join(f"{unit_id} {name}" for unit_id, name in enumerate(names, start=1))
            _log.warning("listening for Modbus TCP on %s:%d\nunit ids: %s", host, bound_port, ids)
            if scenario.grid.true.phases is not None:
                _log.warning("the meter shares the total power equally among the phases, though the feeder does not")
            _wait_for_client(gateway, settings.wait_s, stopped)
            recording.start_clock()
            while not core.done:
                began = time.perf_counter()
                p, q = devices.exchange()
                core.advance(p, q, time.perf_counter() - began)
    finally:
        attributes.update(bus_commands=gateway.commands, bus_refused=gateway.refused)
        for name, points in zip(
            names, [*(each.points for each in devices.inverters), devices.meter.points], strict=True
        ):
            if points.saturated:
                _log.warning("%s: a reading was beyond the range of %s", name, ", ".join(sorted(points.saturated)))


def _wait_for_client(gateway: ModbusGateway, wait_s: float, stopped: Callable[[], bool]) -> None:
    give_up_at = time.monotonic() + wait_s
    while time.monotonic() < give_up_at and not stopped():
        if gateway.first_request.wait(_POLL_S):
            return


def _first_sample(scenario: Scenario, core: Core) -> Measurement:
    """Return what the sensors read at the first tick, which a slow link has yet to deliver.

    The devices show it until a sample arrives, because many clients drop a point for good if it reads "not implemented"
    when they first scan the device.
    """
    state = core.truth
    sensors = Instruments(scenario)
    sensors.switch(Topology(scenario.grid.true.at_taps(state.taps), state.closed))
    return sensors.read(0.0, state, core.observation.now)

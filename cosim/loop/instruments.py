"""This module models the sensors: voltmeters, ammeters and the substations' meters. This is step 4 of a tick.

They turn the plant's true state into the `Measurement` that goes to the controller.
"""

import numpy as np

from controllers import Measurement
from cosim.loop.messages import GridState
from cosim.scenario import seeds
from cosim.scenario.load import Scenario
from grid_models.arrays import Flags, Floats
from grid_models.linear.choice import linear_model
from grid_models.network.devices import Conditions
from grid_models.network.topology import Topology


class Voltmeters:
    """Each voltmeter has a constant error, and independent Gaussian noise on every reading.

    Args:
        noise_pu: the standard deviation of the noise.
        random: the generator that draws it.
        errors: each bus's constant error [p.u.], with NaN where it has no voltmeter; None if all are exact.
    """

    def __init__(self, noise_pu: float, random: np.random.Generator, errors: Floats | None = None) -> None:
        self._noise_pu = noise_pu
        self._random = random
        self._errors = errors

    def read(self, voltage: Floats) -> Floats:
        """Return the readings of the true bus voltages [p.u.]. A bus with no voltmeter reads NaN."""
        voltage = voltage if self._errors is None else voltage + self._errors
        return self._random.normal(voltage, self._noise_pu) if self._noise_pu else voltage


def ammeters(topology: Topology, measured: Flags) -> Flags:
    """Flag the branches whose current is measured: those at a substation, and those between two `measured` buses."""
    feeder = topology.feeder
    at_source = np.isin(topology.node, topology.node[feeder.source])
    return at_source[feeder.from_bus] | at_source[feeder.to_bus] | measured[feeder.from_bus] & measured[feeder.to_bus]


class Instruments:
    """The instruments read all of a scenario's sensors at once, to make the sample that the controller is sent.

    With `plant.model: linear` they read the linear model, and not the AC solution.
    """

    def __init__(self, scenario: Scenario) -> None:
        settings = scenario.settings
        n_buses = scenario.grid.true.n_buses
        sensors = settings.measurement
        self._measured = scenario.setup.measured
        self._on_linear_plant = settings.plant.model == "linear"
        errors = None
        if sensors.bias_pu or self._measured is not None:
            errors = seeds.generator(settings.seed, "sensor bias").normal(0, sensors.bias_pu, n_buses)
            errors = errors if self._measured is None else np.where(self._measured, errors, np.nan)
        noise_pu = 0.0 if settings.time.settle else sensors.noise_pu  # it has no part in an equilibrium
        self._voltmeters = Voltmeters(noise_pu, seeds.generator(settings.seed, "sensor noise"), errors)

    def switch(self, topology: Topology) -> None:
        """Take on the network as it is now switched and tapped. Call it before the first reading."""
        self.linear = linear_model(topology, flows=True).with_terminals() if self._on_linear_plant else None
        self._blind = None if self._measured is None else np.where(ammeters(topology, self._measured), 0.0, np.nan)

    def true_voltage(self, state: GridState) -> Floats:
        """Return the bus voltages [p.u.] of the plant's own model, with no error of measurement."""
        return state.v_ac if self.linear is None else self.linear.voltage(state.net_p, state.net_q)

    def read(self, time_s: float, state: GridState, told: Conditions) -> Measurement:
        """Return a sample of the true `state`, stamped `time_s`. Its loads are those that the controller is `told`."""
        voltage = state.v_ac
        current = state.current
        source_p = state.source_p
        source_q = state.source_q
        if self.linear is not None:
            outputs = self.linear.outputs
            values = self.linear.predict(state.net_p, state.net_q)
            voltage = values[outputs.voltages]
            current = outputs.magnitudes(values)
            source_p = float(values[outputs.source][0])
            source_q = np.nan
        return Measurement(
            time_s,
            self._voltmeters.read(voltage),
            state.p,
            state.q,
            told.load_p,
            told.load_q,
            state.closed,
            current=current if self._blind is None else current + self._blind,
            source_p=source_p,
            source_q=source_q,
            taps=state.taps,
            energy=state.energy,
        )

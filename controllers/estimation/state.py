"""The state of the whole feeder, from a few voltmeters that may be biased, and loads that may be misstated."""

import numpy as np

from controllers import parameters
from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats, Ints
from grid_models.compiled import kernel
from grid_models.linear.choice import tangent_model
from grid_models.linear.model import Scales
from grid_models.linear.terms import Term
from grid_models.network.topology import Topology


class StateEstimator:
    """Two least-squares problems on the AC tangent, each O(n) on a radial feeder.

    The first fits each load's error to the measured voltages, currents and exchange, by one Gauss-Newton step a sample.
    It has the shape of the controller's own Newton system, with the loads in the place of the units. The second
    spreads what the voltmeters still say against the model over the lines between them.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, feeder = setup, setup.feeder
        self._error_p, self._error_q = np.zeros(feeder.n_buses), np.zeros(feeder.n_buses)  # of the injections

    def switch(self, topology: Topology) -> None:
        self._model = model = tangent_model(topology, flows=True)
        self._no_load = model.voltage(-topology.feeder.fixed_p, -topology.feeder.fixed_q)
        self._error_p[~topology.live] = self._error_q[~topology.live] = 0.0

    def rescale(self, scales: Scales) -> None:
        self._model.rescale(scales)

    def estimate(self, sample: Measurement, p: Floats, q: Floats, noise: float) -> Floats:
        """The outputs of a model with flows, given the stated net injections."""
        model, topology = self._model, self._model.topology
        p, q = p + self._error_p, q + self._error_q
        model.follow(p, q, (sample.load_p, sample.load_q))
        values = model.predict(p, q)
        if self._setup.load_error > 0:
            values += self._fit_loads(sample, values, noise)
        voltage = values[model.outputs.voltages]
        voltage += _spread(topology.order, topology.parent, voltage, sample.voltage, self._setup.bias_pu)[0]
        return values

    def deviation(self, sample: Measurement, values: Floats) -> Floats:
        """The standard deviation of each voltage among some estimated outputs. What a tap adds is in no doubt."""
        topology, rise = self._model.topology, values[self._model.outputs.voltages] - self._no_load
        doubt = _spread(topology.order, topology.parent, rise, sample.voltage, self._setup.bias_pu)[1]
        return np.nan_to_num(doubt) * max(self._setup.load_error / parameters.LINE_ERROR, 1.0)

    def _fit_loads(self, sample: Measurement, values: Floats, noise: float) -> Floats:
        """Move the loads' errors, and return the change of the outputs."""
        model, outputs = self._model, self._model.outputs
        size = np.hypot(sample.load_p, sample.load_q)
        self._error_p[size == 0] = self._error_q[size == 0] = 0.0
        buses = np.flatnonzero(size)
        count = len(buses)
        terms = Term.table(2 * count + outputs.size)
        on_p, on_q, on_outputs = terms[:count], terms[count : 2 * count], terms[2 * count :]

        along_p, along_q = sample.load_p[buses] / size[buses], sample.load_q[buses] / size[buses]
        along = (self._setup.load_error * size[buses]) ** -2.0
        across = along / parameters.POWER_FACTOR_ERROR**2
        on_p["weight"] = along * along_p**2 + across * along_q**2
        on_q["weight"] = along * along_q**2 + across * along_p**2
        on_p["cross"] = (along - across) * along_p * along_q
        on_p["pull"] = on_p["weight"] * self._error_p[buses] + on_p["cross"] * self._error_q[buses]
        on_q["pull"] = on_q["weight"] * self._error_q[buses] + on_p["cross"] * self._error_p[buses]

        voltage, on_voltage = values[outputs.voltages], on_outputs[outputs.voltages]
        variance = (
            noise**2
            + self._setup.bias_pu**2
            + (parameters.PATH_ERROR * (voltage - self._no_load)) ** 2
            + parameters.SOLVED**2
        )
        on_voltage["weight"], on_voltage["pull"] = _squared_miss(voltage, sample.voltage, variance)

        typical = size.sum() / max(count, 1) ** 0.5
        source, on_source = values[outputs.source], on_outputs[outputs.source]
        variance = parameters.FLOW_ERROR**2 * (source**2 + typical**2) + 1e-300
        on_source["weight"], on_source["pull"] = _squared_miss(source, sample.source_p, variance)

        if sample.current is not None:  # an ammeter gives a length, which is linear along the present direction
            length, currents = outputs.magnitudes(values), on_outputs[outputs.currents]
            firsts, seconds = currents[: len(length)], currents[len(length) :]
            variance = parameters.FLOW_ERROR**2 * (length**2 + typical**2) + 1e-300
            weight, pull = _squared_miss(length, sample.current, variance)
            first, second = values[outputs.currents].reshape(2, -1) / np.where(length > 0, length, 1.0)
            firsts["weight"], firsts["cross"], firsts["pull"] = weight * first**2, weight * first * second, pull * first
            seconds["weight"], seconds["pull"] = weight * second**2, pull * second

        model.minimise(buses, terms)
        self._error_p[buses] += on_p["step"]
        self._error_q[buses] += on_q["step"]
        return on_outputs["step"]


def _squared_miss(modelled: Floats, measured: Floats | float, variance: Floats) -> tuple[Floats, Floats]:
    """The weight and pull of ½·(modelled + step − measured)² / variance; zero where nothing is measured."""
    miss = modelled - measured
    known = np.isfinite(miss)
    return np.where(known, 1 / variance, 0.0), np.where(known, miss / variance, 0.0)


@kernel
def _spread(order: Ints, parent: Ints, modelled: Floats, measured: Floats, bias: float) -> tuple[Floats, Floats]:
    """The model's likely error at each bus, if it gathers at random along each line: a Kalman smoother on the tree.

    Upward, each bus learns what the voltmeters below it say of its error, and with what precision. The second result
    is the standard deviation of the error that is left.
    """
    n = len(modelled)
    precision, weighted, error = np.zeros(n), np.zeros(n), np.zeros(n)
    for j in range(n):
        if np.isfinite(measured[j] - modelled[j]):
            precision[j] = 1 / (bias**2 + (parameters.SOLVED / 100) ** 2)
            weighted[j] = precision[j] * (measured[j] - modelled[j])
    variance = np.full(n, parameters.SOLVED**2)
    for j in order[::-1]:
        variance[j] += (parameters.LINE_ERROR * (modelled[j] - modelled[parent[j]])) ** 2
        passed = 1 / (1 + variance[j] * precision[j])
        precision[parent[j]] += passed * precision[j]
        weighted[parent[j]] += passed * weighted[j]
    for j in range(n):
        if parent[j] < 0:
            error[j] = variance[j] * weighted[j] / (1 + variance[j] * precision[j])
    left = np.zeros(n)
    for j in order:
        kept = 1 + variance[j] * precision[j]
        error[j] = (error[parent[j]] + variance[j] * weighted[j]) / kept
        left[j] = (left[parent[j]] / kept + variance[j]) / kept
    return error, np.sqrt(left)


def next_voltmeters(topology: Topology, measured: np.ndarray | None) -> tuple[Ints, Ints]:
    """The buses below the substations that have a voltmeter, and for each the next one upstream, or -1."""
    if measured is None:
        return topology.order, topology.parent[topology.order]
    metered = topology.order[measured[topology.order]]
    return metered, topology.next_above(measured)[metered]

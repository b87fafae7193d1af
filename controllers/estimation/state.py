"""This module estimates the state of the whole feeder, by weighted least squares (WLS) state estimation.

The measurements are a few voltmeters, which may be biased, and any measured currents and substation power. The stated
loads serve as pseudo-measurements. The estimated network model (network.py) uses it unless every voltage and load is
measured without lasting error.
"""

import numpy as np

from controllers import parameters
from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats, Ints
from grid_models.compiled import kernel
from grid_models.linear.choice import tangent_model
from grid_models.linear.model import Scales
from grid_models.linear.terms import Term
from grid_models.network.topology import Topology

#: Added to a flow's variance [p.u.²], so that its weight is finite on a feeder with no load and no flow.
_LEAST_VARIANCE = 1e-300


class StateEstimator:
    """This estimator solves two least-squares problems on the AC Jacobian, each O(n) on a radial feeder.

    The first is WLS for the errors of the stated loads. It minimises

        Σ (load error / its standard deviation)² + Σ ((modelled − measured) / its standard deviation)²,

    by one Gauss-Newton step for each sample. That step has the form of the controller's own Newton system, with the
    loads in the place of the units. The second attributes the voltage residuals that remain to errors of the lines, and
    so interpolates them between the voltmeters.

    `setup` gives the rated feeder, and the standard deviations of the voltmeters' bias and of the stated loads.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        feeder = setup.feeder
        # The estimated true injection at each bus, minus the stated one [p.u.].
        self._error_p = np.zeros(feeder.n_buses)
        self._error_q = np.zeros(feeder.n_buses)

    def switch(self, topology: Topology) -> None:
        """Take in new switch states or tap positions, as `topology`. Live loads keep their errors."""
        self._model = tangent_model(topology, flows=True)
        self._no_load = self._model.voltage(-topology.feeder.fixed_p, -topology.feeder.fixed_q)
        self._error_p[~topology.live] = self._error_q[~topology.live] = 0.0

    def rescale(self, scales: Scales) -> None:
        """Adopt `scales`, the estimated impedances over the rated ones."""
        self._model.rescale(scales)

    def estimate(self, sample: Measurement, p: Floats, q: Floats, noise: float) -> Floats:
        """Return the estimated voltages and flows [p.u.], ordered as a model's `Outputs` with flows.

        Args:
            sample: the measurement, with NaN for what is not measured.
            p, q: the stated net injection at each bus [p.u.].
            noise: the standard deviation of a voltage reading's noise [p.u.].
        """
        model = self._model
        topology = self._model.topology
        p = p + self._error_p
        q = q + self._error_q
        model.follow(p, q, (sample.load_p, sample.load_q))
        values = model.predict(p, q)
        if self._setup.load_error > 0:
            values += self._fit_loads(sample, values, noise)
        voltage = values[model.outputs.voltages]
        voltage += _smooth_errors(topology.order, topology.parent, voltage, sample.voltage, self._setup.bias_pu)[0]
        return values

    def deviation(self, sample: Measurement, values: Floats) -> Floats:
        """Return the standard deviation of each estimated voltage [p.u.].

        `values` is what `estimate` returned for `sample`. The voltage steps of transformers are known, and add nothing.
        """
        topology = self._model.topology
        rise = values[self._model.outputs.voltages] - self._no_load
        std = _smooth_errors(topology.order, topology.parent, rise, sample.voltage, self._setup.bias_pu)[1]
        return np.nan_to_num(std) * max(self._setup.load_error / parameters.LINE_ERROR, 1.0)

    def _fit_loads(self, sample: Measurement, values: Floats, noise: float) -> Floats:
        """Take one Gauss-Newton step on the loads' errors, and return the change of the outputs."""
        model = self._model
        outputs = self._model.outputs
        size = np.hypot(sample.load_p, sample.load_q)
        self._error_p[size == 0] = self._error_q[size == 0] = 0.0
        buses = np.flatnonzero(size)
        count = len(buses)
        terms = Term.table(2 * count + outputs.size)
        on_p = terms[:count]
        on_q = terms[count : 2 * count]
        on_outputs = terms[2 * count :]

        # The loads. An error along the stated power factor is likelier than one across it.
        along_p = sample.load_p[buses] / size[buses]
        along_q = sample.load_q[buses] / size[buses]
        along = (self._setup.load_error * size[buses]) ** -2.0
        across = along / parameters.POWER_FACTOR_ERROR**2
        on_p["weight"] = along * along_p**2 + across * along_q**2
        on_q["weight"] = along * along_q**2 + across * along_p**2
        on_p["cross"] = (along - across) * along_p * along_q
        on_p["pull"] = on_p["weight"] * self._error_p[buses] + on_p["cross"] * self._error_q[buses]
        on_q["pull"] = on_q["weight"] * self._error_q[buses] + on_p["cross"] * self._error_p[buses]

        # The voltmeters.
        voltage = values[outputs.voltages]
        on_voltage = on_outputs[outputs.voltages]
        variance = (
            noise**2
            + self._setup.bias_pu**2
            + (parameters.PATH_ERROR * (voltage - self._no_load)) ** 2
            + parameters.SOLVED**2
        )
        on_voltage["weight"], on_voltage["pull"] = _weighted_residual(voltage, sample.voltage, variance)

        # The substation's active power.
        typical = size.sum() / max(count, 1) ** 0.5
        source = values[outputs.source]
        on_source = on_outputs[outputs.source]
        variance = parameters.FLOW_ERROR**2 * (source**2 + typical**2) + _LEAST_VARIANCE
        on_source["weight"], on_source["pull"] = _weighted_residual(source, sample.source_p, variance)

        # The ammeters. Each gives a magnitude, which is linearised along the modelled current's direction.
        if sample.current is not None:
            magnitude = outputs.magnitudes(values)
            currents = on_outputs[outputs.currents]
            on_active = currents[: len(magnitude)]
            on_reactive = currents[len(magnitude) :]
            variance = parameters.FLOW_ERROR**2 * (magnitude**2 + typical**2) + _LEAST_VARIANCE
            weight, pull = _weighted_residual(magnitude, sample.current, variance)
            active, reactive = values[outputs.currents].reshape(2, -1) / np.where(magnitude > 0, magnitude, 1.0)
            on_active["weight"] = weight * active**2
            on_active["cross"] = weight * active * reactive
            on_active["pull"] = pull * active
            on_reactive["weight"] = weight * reactive**2
            on_reactive["pull"] = pull * reactive

        model.minimise(buses, terms)
        self._error_p[buses] += on_p["step"]
        self._error_q[buses] += on_q["step"]
        return on_outputs["step"]


def _weighted_residual(modelled: Floats, measured: Floats | float, variance: Floats) -> tuple[Floats, Floats]:
    """Return the Hessian and the gradient of ½·(modelled + step − measured)² / variance.

    Both are zero where nothing is measured.
    """
    residual = modelled - measured
    known = np.isfinite(residual)
    return np.where(known, 1 / variance, 0.0), np.where(known, residual / variance, 0.0)


@kernel
def _smooth_errors(order: Ints, parent: Ints, modelled: Floats, measured: Floats, bias: float) -> tuple[Floats, Floats]:
    """Return the estimated error of each modelled voltage, and the standard deviation that remains [p.u.].

    The error is taken to be a random walk from the substation, to which each line adds a standard deviation of
    `LINE_ERROR` times its voltage rise. This is a Kalman smoother on the tree. The backward sweep gathers what the
    voltmeters below each bus say, in information form, and the forward sweep gives the posterior.

    Args:
        order, parent: the tree, as in `Topology`.
        modelled, measured: the bus voltages [p.u.]; `measured` is NaN where there is no voltmeter.
        bias: the standard deviation of a voltmeter's error [p.u.].
    """
    n = len(modelled)
    precision = np.zeros(n)
    weighted = np.zeros(n)
    error = np.zeros(n)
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
    posterior_variance = np.zeros(n)
    for j in order:
        kept = 1 + variance[j] * precision[j]
        error[j] = (error[parent[j]] + variance[j] * weighted[j]) / kept
        posterior_variance[j] = (posterior_variance[parent[j]] / kept + variance[j]) / kept
    return error, np.sqrt(posterior_variance)


def next_voltmeters(topology: Topology, measured: np.ndarray | None) -> tuple[Ints, Ints]:
    """Return the buses below the substations that have a voltmeter, and the next one upstream of each.

    The next one is −1 where there is none. `measured` marks the buses with a voltmeter, and None means all of them.
    """
    if measured is None:
        return topology.order, topology.parent[topology.order]
    metered = topology.order[measured[topology.order]]
    return metered, topology.next_above(measured)[metered]

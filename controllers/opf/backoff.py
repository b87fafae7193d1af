"""How far inside its limits a controller aims, because its model may be wrong: `margin_pu` and `margin_share`.

A stated margin is the same everywhere. With `auto`, each limit has its own, from the errors that bear on it:

    margin = √( (z·σ_state)² + (z·σ_drift)² + rounding² )

σ_state is the state estimator's standard deviation. σ_drift is measured: it is how far the quantity moves within
a round trip for reasons other than the units' power, such as noise and load. The rounding is that of the setpoints.
A doubt is no violation, so no such margin is wider than the distance of the no-DER value from the limit.
"""

import math
from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.estimation.network import EstimatedNetwork
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem
from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats
from grid_models.linear.choice import linear_model
from grid_models.linear.model import LinearModel


class Backoff:
    """Keeps the margins up to date with the samples, and applies them to problems."""

    def __init__(self, setup: Setup, network: EstimatedNetwork) -> None:
        self._setup = setup
        self._network = network
        outputs = network.model.outputs
        self._margins = np.zeros(outputs.size)  # with `auto`, of each output; a current's is in its first part
        self._drift = np.zeros(outputs.size)  # over the last round trip
        self._drift_squared = np.zeros(outputs.size)  # its running mean
        self._drift_samples = 0
        self._before: tuple[LinearModel, Measurement, Floats] | None = None
        self._at_no_load: LinearModel | None = None  # of the present switch states; a tap hardly changes a current
        self._load_flow: Floats | None = None  # the currents that the stated loads draw, where they are not measured
        self._load_deviation = np.zeros(0)  # their standard deviation, as a share of them

    def learn(self, sample: Measurement) -> None:
        """Work out the `auto` margins for the sample that the network model has just learned from."""
        setup = self._setup
        if not setup.objective.learns_margins:
            return
        fleet = setup.fleet
        model = self._network.model
        outputs = model.outputs
        variance = np.zeros(outputs.size) if setup.settle else self._drift_variance(sample)
        variance[outputs.voltages] = np.maximum(variance[outputs.voltages], self._network.bias.noise**2)
        variance[outputs.voltages] += self._network.voltage_deviation() ** 2
        most = max(parameters.MOST_MARGIN_PU, parameters.CONFIDENCE * setup.bias_pu)
        margins = parameters.CONFIDENCE * np.sqrt(variance)
        margins[outputs.voltages] = np.minimum(margins[outputs.voltages], most)

        # A setpoint is off by up to half a step. Neighbours get like setpoints, so for a voltage their errors add up.
        half_step = fleet.resolution * fleet.size * (not setup.settle) / 2
        if half_step.any():
            nothing = 0 * half_step
            rounding = abs(model.rise(fleet.bus, np.append(half_step, nothing)))
            rounding += abs(model.rise(fleet.bus, np.append(nothing, half_step)))
            if outputs.flows:
                squares = np.bincount(fleet.bus, half_step**2, outputs.n_buses).astype(float)
                rounding[outputs.source] = np.linalg.norm(half_step)
                rounding[outputs.currents] = np.tile(self._current_of_errors(squares), 2)
            margins = np.hypot(margins, rounding)
        self._margins = margins
        if outputs.flows and setup.load_error and setup.objective.margin_share == "auto":
            self._learn_loads(sample)

    def _drift_variance(self, sample: Measurement) -> Floats:
        """Return the mean square of each output's change over a round trip, less what the units' power explains."""
        network = self._network
        model = network.model
        before = self._before
        self._before = (model, sample, network.outputs)
        if before is not None and before[0] is model and network.trip.in_command:
            _, earlier, earlier_outputs = before
            fleet = self._setup.fleet
            commanded = np.tile(fleet.dimmable | ~fleet.is_load, 2)  # any other load drifts as its bus's does
            by_units = model.rise(fleet.bus, np.append(sample.p - earlier.p, sample.q - earlier.q) * commanded)
            trips = (sample.time_s - earlier.time_s) / network.trip.usual_s
            self._drift = self._drift * math.exp(-trips) + np.nan_to_num(network.outputs - earlier_outputs - by_units)
            self._drift_samples += 1
            weight = max(min(trips, 1.0) / parameters.NOISE_MEMORY, 1 / self._drift_samples)
            self._drift_squared += weight * (self._drift**2 - self._drift_squared)
        variance = self._drift_squared.copy()
        currents = variance[model.outputs.currents].reshape(2, -1)
        currents[:] = currents.sum(axis=0)
        return variance

    def _learn_loads(self, sample: Measurement) -> None:
        """Work out how far the current that the loads draw through each branch with no ammeter may be off."""
        model = self._model_at_no_load()
        outputs = model.outputs
        self._load_flow = model.change(-sample.load_p, -sample.load_q)
        of_errors = self._current_of_errors(sample.load_p**2 + sample.load_q**2)
        drawn = outputs.magnitudes(self._load_flow)
        unread = drawn > 0 if sample.current is None else (drawn > 0) & np.isnan(sample.current)
        dilution = np.divide(of_errors, drawn, np.zeros(len(drawn)), where=unread)
        self._load_deviation = self._setup.load_error * np.minimum(dilution, 1.0)

    def _current_of_errors(self, squares: Floats) -> Floats:
        """Return each branch's current from independent errors in the buses' powers, given their squares [p.u.²]."""
        model = self._model_at_no_load()
        # On one conductor, a power of 1 p.u. is a current of 3 p.u. The model brings that factor in only once.
        per_power = 1.0 if model.topology.feeder.phases is None else 3.0
        return np.sqrt(per_power * model.outputs.magnitudes(model.change(squares, 0 * squares)))

    def _model_at_no_load(self) -> LinearModel:
        """Return a model in which a power flows only through the branches between its bus and the substation.

        In the Jacobian, it also moves every other current, through the voltage and its angle. That part is no error,
        since the voltmeters see it.
        """
        topology = self._network.model.topology
        if self._at_no_load is None or not np.array_equal(self._at_no_load.topology.closed, topology.closed):
            self._at_no_load = linear_model(topology, flows=True)
        return self._at_no_load

    def applied(self, problem: Problem) -> Problem:
        """Return the problem with its limits backed off."""
        objective = problem.objective
        constraints = problem.constraints
        no_setpoints = np.zeros(len(problem.cost))
        is_voltage = constraints.kind <= LimitKind.UNDERVOLTAGE
        by_errors = np.append(no_setpoints, self._margins)[constraints.first]
        if objective.margin_pu == "auto":
            of_voltage = np.minimum(by_errors, abs(constraints.excess(np.append(no_setpoints, problem.idle))))
        else:
            of_voltage = np.full(len(constraints), objective.margin_pu)
        rating = constraints.size / parameters.RATINGS_IN_A_PU
        if objective.margin_share == "auto":  # no margin helps a limit that the DERs can hardly move
            of_flow = np.minimum(by_errors, parameters.MOST_NARROWING * rating) * ~problem.tariff.immovable
        else:
            of_flow = min(objective.margin_share, parameters.MOST_NARROWING) * rating
        margin = np.where(is_voltage, of_voltage, of_flow) * (constraints.kind <= LimitKind.LOADING)
        return replace(problem, constraints=replace(constraints, bound=constraints.bound - margin))

    def for_loads(self, problem: Problem, expected: Floats, fall: Floats | float = 0.0) -> Problem:
        """Return the problem with each unmeasured current at the worse of a low and a high load.

        A load's error is log-normal, so no load is below zero. A low load is the risk under reverse flow. A high load
        is taken only as far as it breaks no rating by itself, since a doubt about the load is no overload.

        Args:
            expected: the quantities at the setpoints that are expected.
            fall: their change if the units' power falls to its lowest, which goes with the high load.
        """
        if self._load_flow is None:
            return problem
        constraints = problem.constraints
        rated = constraints.only(constraints.kind == LimitKind.LOADING)
        if not len(rated):
            return problem
        skip = len(problem.cost)
        flow = np.append(np.zeros(skip), self._load_flow)
        spread = parameters.CONFIDENCE * self._load_deviation * (rated.leverage >= parameters.LEAST_LEVERAGE)
        room = abs(rated.bound - rated.held(np.append(np.zeros(skip), problem.idle)))
        room = np.maximum(room - parameters.HARM_TOLERATED * rated.size, 0.0)
        more = np.minimum(np.expm1(spread), room / np.maximum(rated.held(flow), parameters.ROUND_OFF))
        currents = slice(rated.first[0], None)
        low = np.zeros(len(flow))
        high = np.zeros(len(flow))
        low[currents] = flow[currents] * np.tile(np.expm1(-spread), 2)
        high[currents] = flow[currents] * np.tile(more, 2)
        high_is_worse = rated.held(expected + fall + high) > rated.held(expected + low)
        low[currents] = np.where(np.tile(high_is_worse, 2), high[currents], low[currents])
        return replace(problem, idle=problem.idle + low[skip:])

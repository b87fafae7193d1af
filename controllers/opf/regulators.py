"""Coordination of the DERs with on-load tap changers (OLTC) and regulators, which the controller does not command.

A tap comes down only while its relay sees a high voltage. Units that hold the voltage down keep the taps up, or drive
them higher, and then absorb and curtail for that. These rules leave the regulators their work:

- The units pull no regulator's own voltage far below its value with no DER, and so do not drive its tap up.
- In a fast loop, the taps go first if the feeder starts too high with no unit running.
- In a slow loop, the taps are counted on to bring each relay's voltage into its band.
- The units do not raise a capacitor's voltage to where it switches off, unless it would with no control too.
"""

from dataclasses import replace

import numpy as np

from controllers import parameters
from controllers.estimation.network import EstimatedNetwork
from controllers.estimation.relays import RelayModel, capacitor_relays
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Problem, halves
from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats


class TapCoordination:
    """Applies those rules, for a controller that sends caps."""

    def __init__(self, setup: Setup, network: EstimatedNetwork) -> None:
        self._setup = setup
        self._network = network
        self._relays = RelayModel(setup)
        self._capacitors, self._capacitor_buses = capacitor_relays(setup)
        self._off_positions = np.array([setup.feeder.taps.settings(device)[0] for device in self._capacitors])
        self._limited = setup.objective.limited(setup.feeder.n_buses)
        self._taps_first_until_s = np.inf
        self._relaxed_pu = 0.0
        self._sampled = np.zeros(2 * len(setup.fleet))

    @property
    def _is_slow(self) -> bool:
        """Whether the taps answer a command before the controller sees what it did."""
        return self._network.trip.usual_s > parameters.TAP_RESPONSE_S

    def learn(self, sample: Measurement) -> None:
        """If the feeder starts above its limit with no unit running, let the taps go first."""
        model = self._network.model
        self._sampled = np.append(sample.p, sample.q)
        self._relays.learn(model, self._network.outputs, sample.time_s)
        self._taps_first_until_s = min(self._taps_first_until_s, sample.time_s + parameters.TAP_RESPONSE_S)
        if sample.taps is None or sample.time_s >= self._taps_first_until_s or self._is_slow:
            self._relaxed_pu = 0.0
            return
        no_der = self._network.outputs - model.rise(self._setup.fleet.bus, self._sampled)
        above = no_der[model.outputs.voltages] - self._setup.objective.v_max_pu
        if (above > 0)[self._limited & model.topology.free].any():
            self._relaxed_pu = parameters.LEFT_TO_TAPS_PU

    def applied(self, problem: Problem, expected: Floats) -> Problem:
        """Return the problem as the regulators will leave it, if the units go to the `expected` setpoints."""
        if self._relaxed_pu:
            constraints = problem.constraints
            bound = constraints.bound + self._relaxed_pu * (constraints.kind == LimitKind.OVERVOLTAGE)
            problem = replace(problem, constraints=replace(constraints, bound=bound))
        return self._with_tap_moves(problem, expected) if self._is_slow else problem

    def with_floors(self, problem: Problem, to_present: Floats, latest: Floats) -> Problem:
        """Return the problem with a floor on each regulator's voltage, at the power that the units now have.

        The floor is a dead band below the voltage with no DER. In a slow loop the taps move between any two commands,
        and that floor would cost much energy. There it is a few dead bands lower, but is approached by one dead band
        at each command. A larger step would send the taps up after the sample that the next command rests on.

        Args:
            to_present: the change of the outputs from the caps to the present power.
            latest: the last command, with each free cap at its new bound.
        """
        constraints = problem.constraints
        is_floor = (constraints.kind == LimitKind.REGULATOR) & (constraints.sign < 0)
        no_der = problem.idle
        if (is_load := problem.tariff.is_load) is not None:  # a tap is meant to answer them, so none is dimmed for it
            no_der = no_der + problem.rise(problem.lower * np.tile(is_load, 2))
        voltages = problem.model.outputs.voltages
        no_der = (no_der - to_present)[voltages]  # the problem's voltages are those at the caps
        floor = no_der - parameters.DEAD_BAND_PU
        if self._is_slow:
            at_last_command = (problem.idle + problem.rise(latest))[voltages]
            lowest = no_der - parameters.SLOW_DEAD_BANDS * parameters.DEAD_BAND_PU
            floor = np.maximum(lowest, at_last_command - parameters.DEAD_BAND_PU)
        bound = constraints.bound.copy()
        bound[is_floor] = -floor[constraints.element[is_floor]]
        return replace(problem, constraints=replace(constraints, bound=bound))

    def with_ceilings(self, problem: Problem, to_present: Floats, present: Floats) -> Problem:
        """Return the problem with a ceiling on the voltage at each capacitor that is on.

        Absorbing on one phase raises another. A capacitor that then switches off lowers the voltage by several percent.

        Args:
            to_present: the change of the outputs from the caps to the present power.
            present: the power that each unit has now [p.u.].
        """
        settings = self._setup.relays
        if settings is None or len(self._capacitors) == 0:
            return problem
        buses = self._capacitor_buses
        is_on = problem.model.topology.feeder.taps.position[self._capacitors] > self._off_positions
        uncontrolled = np.where(self._setup.fleet.is_generator, present, halves(self._sampled)[0])
        with_no_control = (problem.idle + problem.rise(np.append(uncontrolled, 0 * uncontrolled)))[buses]
        ceiling = np.maximum(settings.high_pu[self._capacitors] - parameters.DEAD_BAND_PU, with_no_control)
        constraints = problem.constraints
        bound = constraints.bound.copy()
        is_ceiling = (constraints.kind == LimitKind.REGULATOR) & (constraints.sign > 0)
        bound[is_ceiling] = np.where(is_on, ceiling - to_present[buses], np.inf)
        return replace(problem, constraints=replace(constraints, bound=bound))

    def _with_tap_moves(self, problem: Problem, expected: Floats) -> Problem:
        """Return the problem with the voltage steps that the regulators will make, if the units go to `expected`.

        A controller that ignored this would absorb for a rise that they prevent. They would answer by stepping up, and
        the two would oscillate. They are also counted on for a part of the Q that is absorbed, so that a standoff ebbs.
        """
        if self._network.last is None:  # no sample has come under the present switches and taps
            return problem
        p, q = halves(self._sampled)
        move = expected - np.append(p, q + parameters.HANDED_OVER * np.minimum(q, 0.0))
        halves(move)[1][self._setup.fleet.is_load] = 0.0  # a load's Q is no setpoint, and moves with its P
        idle = problem.idle.copy()
        idle[problem.model.outputs.voltages] += self._relays.answer(problem.rise(move))
        return replace(problem, idle=idle)

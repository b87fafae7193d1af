"""This module makes a run with no controller, cut down to what `qsts_check` compares with the engine's series."""

import contextlib
import copy
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from grid_models.ac.opendss.consumers import CONSTANT_POWER
from grid_models.ac.opendss.control_queue import ControlQueue
from grid_models.ac.opendss.controls import ScriptControl
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.injections import TimeVaryingInjections
from grid_models.ac.opendss.load_shapes import SampledShapes
from grid_models.ac.opendss.qsts_reference import timing_of
from grid_models.ac.opendss.sensing import tap_table
from grid_models.arrays import Complexes, Floats
from grid_models.errors import PowerFlowError
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.network.feeder import Feeder
from grid_models.network.topology import Topology


class UncontrolledRun:
    """An `UncontrolledRun` steps the power flow and the relays as a run with no controller does, and nothing else.

    Parameters
    ----------
    original
        The circuit before any generator was adopted.
    series
        Its sampled shapes.
    adopted
        The names of the generators that are DERs, and so keep their power at any voltage.
    controls
        The devices that move: all of the script's, or none.
    """

    def __init__(
        self, original: Conversion, series: SampledShapes, adopted: Collection[str], controls: list[ScriptControl]
    ) -> None:
        self._series = series
        self._base_positions = [control.start for control in original.snapshot.controls]
        feeder = _with_constant_powers(original, adopted)
        self.feeder = feeder
        self._injections = TimeVaryingInjections(original, feeder, series)
        self._network = PhaseEquations(Topology(feeder, feeder.closed))
        self._equations = self._network
        self.queue: ControlQueue | None = None
        self._relays_act = bool(controls)
        if controls:
            self.feeder = replace(feeder, taps=tap_table(controls))
            self.queue = ControlQueue(original, controls, timing_of(series), original.snapshot.script_qsts)
            self.queue.switch(self._network.topology.active)
        self.power_flows = 0
        self.voltage = np.zeros(0)  #: of each bus, in the last power flow [p.u.]
        self._row: int | None = None  # of the series, that the last power flow answers
        self._load = feeder.load_p, feeder.load_q
        self._factors: Floats | None = None
        self._point: Point | None = None
        with contextlib.suppress(PowerFlowError):  # a run starts from here, which decides the side of a load's jump
            self._point = self._equations.solve(-feeder.load_p, -feeder.load_q, load=self._load)

    def solve(self, time_s: float, engines_phasors: Complexes | None) -> bool:
        """Solve the next step, with the relays' moves in it, and return whether there is a solution.

        Parameters
        ----------
        time_s
            The time since the run's start [s].
        engines_phasors
            The engine's node voltages at that time [p.u.], to start from if the last solution does not lead to one.
        """
        row = self._series.row_at(time_s)
        if self.queue:
            self.queue.begin_row(self._series.span.step_s)
        try:
            if self._row is None or not np.array_equal(self._series.values[row], self._series.values[self._row]):
                self._solve_row(row, engines_phasors)
            while self.queue and self._relays_act and self.queue.react(self.voltage, self.phasors()):
                self._move_taps(self.queue.positions)
                self._solve_row(row, engines_phasors)
        except PowerFlowError:
            self._row = None
            return False
        return True

    def hold_taps(self, positions: list[int]) -> None:
        """Stop the relays, and take these positions if the run's taps move at all."""
        self._relays_act = False
        if self.queue and positions != self.positions():
            self._move_taps(np.array(positions, dtype=float))

    def positions(self) -> list[int]:
        """Return the position of each regulator and switched capacitor."""
        return self.feeder.taps.position.astype(int).tolist() if self.queue else self._base_positions

    def phasors(self) -> Complexes:
        """Return the voltage of each node, in the last power flow [p.u.]."""
        assert self._point is not None
        return self._equations.phasors(self._point)

    def magnitudes_of(self, phasors: Complexes) -> Floats:
        """Return the voltage of each bus, given those of the nodes."""
        return self._equations.magnitudes(self._point_at(phasors))

    def solution_from(self, phasors: Complexes | None) -> Floats:
        """Return the buses' voltages if the last power flow starts from these, or from no load. It may have several."""
        self.power_flows += 1
        try:
            point, _ = self._equations.converge(self._point_at(phasors), self._load, self._factors)
        except PowerFlowError:
            return self.voltage
        return self._equations.magnitudes(point)

    def _move_taps(self, positions: Floats) -> None:
        self.feeder = self.feeder.at_taps(positions)
        self._network = PhaseEquations(Topology(self.feeder, self.feeder.closed))
        self._factors = None
        self._row = None

    def _solve_row(self, row: int, engines_phasors: Complexes | None) -> None:
        """Start from the last solution. Where that fails the engine takes over, as it does in a run."""
        step_injections = self._injections.at(row)
        equations = self._network.under(step_injections.phases)
        self._equations = equations
        self._load = step_injections.load.real.copy(), step_injections.load.imag.copy()
        self.power_flows += 1
        try:
            start = self._point_at(self.phasors() if self._point else None)
            self._point, self._factors = equations.converge(start, self._load, self._factors)
        except PowerFlowError:
            self._point, self._factors = equations.converge(self._point_at(engines_phasors), self._load, None)
        self.voltage = equations.magnitudes(self._point)
        self._row = row

    def _point_at(self, phasors: Complexes | None) -> Point:
        """Return the present load at some voltages of the nodes, or else at those of no load."""
        equations = self._equations
        voltage = equations.no_load_point.voltage if phasors is None else np.append(phasors[equations.nodes], 0.0)
        return Point(voltage, -self._load[0], -self._load[1])


def _with_constant_powers(original: Conversion, adopted: Collection[str]) -> Feeder:
    """Return the feeder, with the adopted generators as a run has them."""
    changed = copy.copy(original)
    changed.consumer_legs = [
        leg._replace(consumer=replace(leg.consumer, model=CONSTANT_POWER)) if leg.consumer.name in adopted else leg
        for leg in original.consumer_legs
    ]
    return changed.to_feeder(1.0)

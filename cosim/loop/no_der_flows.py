"""This module solves a counterfactual power flow: a moment of a run, with every unit at zero.

It tells the violations that the feeder has by itself from those that the DERs cause. Only moments that break a limit
are solved, so a run that keeps its limits pays nothing.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.loop.messages import GridState
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import FeederLimits, Flows
from grid_models import PowerFlowError
from grid_models.ac.plant import AcPlant, PowerFlowResult
from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.regulators import Timing
from grid_models.network.topology import Topology

#: The time [s] that tap changers get to come to rest in a counterfactual. It is longer than any of them needs.
TO_REST_S = 3600.0

#: Units that give less than this [p.u.] change no power flow.
_NO_POWER_PU = 1e-10

#: A solution also stands for later ticks, if it is this far inside the limits that those violate. An excess of 0.2 is
#: 0.01 p.u., or 20% of a rating, which is more than a change of 10% in every load takes up.
_FAR_INSIDE = -0.2
#: The share by which any load may have changed at those later ticks.
_SAME_LOAD_SHARE = 0.1
#: The longest time [s] for which a solution stands.
_STANDS_FOR_S = 60.0


def flows_of(ticks: Ints, states: Sequence[GridState]) -> Flows:
    """Return the voltages, currents and substation power [p.u.] of the `states`, with a row for each of the `ticks`."""
    voltage = np.array([state.v_ac for state in states])
    current = np.array([state.current for state in states])
    return Flows(ticks, voltage, current, np.array([state.source_p for state in states]))


class _Solved(NamedTuple):
    """The last power flow with no DER is kept, since it may stand for the next ticks too."""

    time_s: float
    state: GridState  #: the run's
    flow: PowerFlowResult  #: with no DER
    near: Flags  #: for each limit and place, whether that flow is past it or close to it


class NoDerFlows:
    """`NoDerFlows` solves each tick that breaks a limit again, with every unit at zero. Give it the ticks in order.

    Args:
        scenario: the scenario that is run.
        feeder_limits: its limits, and the tolerances on them.
        exact: whether to solve also the ticks that pass only by the tolerance.
    """

    def __init__(self, scenario: Scenario, feeder_limits: FeederLimits, *, exact: bool) -> None:
        self._scenario = scenario
        self._feeder_limits = feeder_limits
        self._exact = exact
        # While time passes, taps may still stand where the units drove them, although those give nothing now.
        self._taps_lag = bool(scenario.grid.regulators) and not scenario.settings.time.settle
        self._units_have_acted = False
        self._last: _Solved | None = None
        self._closed: Flags | None = None
        self._taps = scenario.grid.true.taps.position
        self._run_taps: Floats | None = None

    def behind(self, flows: Flows, states: Sequence[GridState], judged: Flags | bool = True) -> Flows | None:
        """Return the flows with no DER, with NaN in the rows that were not solved; or None if none was.

        `flows` are those of `states`, and `judged` says which of them count.
        """
        broken = self._past(flows, None)
        wanted = broken.any(axis=1) & judged
        acting = np.array([max(abs(state.p).max(initial=0), abs(state.q).max(initial=0)) for state in states])
        acting = acting > _NO_POWER_PU
        have_acted = np.logical_or.accumulate(acting) | self._units_have_acted
        self._units_have_acted = bool(have_acted[-1])
        if not wanted.any():
            return None

        differs = have_acted if self._taps_lag else acting
        voltage, current, source_p = (values.copy() for values in flows[1:])
        for values in (voltage, current, source_p):
            values[differs | ~wanted] = np.nan
        for row in np.flatnonzero(wanted & differs).tolist():
            flow = self._flow(int(flows.ticks[row]), states[row], broken[row])
            if flow:
                voltage[row] = flow.voltage
                current[row] = flow.current
                source_p[row] = flow.source_p
        return Flows(flows.ticks, voltage, current, source_p)

    def _past(self, flows: Flows, excess: float | None) -> Flags:
        """Flag each row, and each limit and place, that is beyond an `excess`; by default, beyond what passes."""
        flags = []
        for quantity, values in self._feeder_limits.values(flows).items():
            limit = self._feeder_limits.limits[quantity]
            flags.append(limit.excess(values) > (excess or limit.allowed_excess(exact=self._exact)))
        return np.hstack(flags)

    def _flow(self, tick: int, state: GridState, broken: Flags) -> PowerFlowResult | None:
        """Return a tick's flow with no DER. If it has none, the whole violation counts against the DERs."""
        time_s = tick * self._scenario.settings.time.step_s
        last = self._last
        if (
            last
            and time_s - last.time_s < _STANDS_FOR_S
            and not (broken & last.near).any()
            and _alike(state, last.state)
        ):
            return last.flow
        try:
            flow = self._solve(time_s, state)
        except PowerFlowError:
            return None
        alone = Flows(np.array([tick]), flow.voltage[None], flow.current[None], np.array([flow.source_p]))
        self._last = _Solved(time_s, state, flow, self._past(alone, _FAR_INSIDE)[0])
        return flow

    @cached_property
    def _plant(self) -> AcPlant:
        grid = self._scenario.grid
        plant = grid.network.plant(grid.true, grid.solver, self._scenario.settings.plant.audit_every)
        plant.rely_on_earlier_audits()
        return plant

    def _solve(self, time_s: float, state: GridState) -> PowerFlowResult:
        """Solve with the taps at rest. They start where the run has them, so that a dead band makes no difference."""
        grid = self._scenario.grid
        settings = self._scenario.settings
        if state.closed is not self._closed:
            self._closed = state.closed
            self._active = Topology(grid.true, state.closed).active
            self._plant.switch(state.closed)
        self._plant.begin_step(settings.timing.played_s(time_s))
        powers = (-state.now.load_p, -state.now.load_q, state.load_p, state.load_q)
        if state.taps is None:
            return self._plant.solve(*powers)

        if not self._taps_lag or state.taps is not self._run_taps:
            self._run_taps = state.taps
            self._move_taps(state.taps)
        timing = Timing(settings.time.start_s + settings.timing.shift_s + time_s, TO_REST_S, settle=True)
        regulators = grid.network.tap_control(grid.regulators, grid.true.taps, timing)
        regulators.switch(self._active)
        regulators.place(self._taps)
        regulators.begin_row(TO_REST_S)
        flow = self._plant.solve(*powers)
        while regulators.react(flow.voltage, flow.phasors):
            self._move_taps(regulators.positions)
            flow = self._plant.solve(*powers)
        return flow

    def _move_taps(self, positions: Floats) -> None:
        if not np.array_equal(positions, self._taps):
            self._taps = positions
            self._plant.move_taps(positions)


def _alike(state: GridState, other: GridState) -> bool:
    """Tell whether two moments have the same switches, and nearly the same load at every bus."""
    change = np.hypot(state.now.load_p - other.now.load_p, state.now.load_q - other.now.load_q)
    size = np.hypot(other.now.load_p, other.now.load_q)
    return state.closed is other.closed and bool((change <= _SAME_LOAD_SHARE * size).all())

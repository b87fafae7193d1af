"""This module solves counterfactual power flows, which tell whether the controller caused a violation.

The recording hands every tick to `WorstMoments`. When the run ends, the worst moment of each violated limit is solved
again with *no control*: PV and wind give all their available power and no Q, unless they have rules of their own. It is
also solved again under the controller's setpoints, so that both sides are compared with the taps at rest and with no
lag in the inverters. `cosim.topics.cause` words the result.

No control is not the same as *no DER*, where every unit is at zero. `no_der_flows.py` has that counterfactual.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.errors import RunError
from cosim.loop.collapse import Collapse
from cosim.loop.messages import GridState
from cosim.loop.no_der_flows import TO_REST_S, flows_of
from cosim.loop.plant import FeederPlant
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import FeederLimits, Flows, Limit, Quantity
from cosim.topics.cause import Counterfactual
from grid_models.ac.plant import AcPlant
from grid_models.arrays import Floats, Matrix
from grid_models.network.devices import Devices
from grid_models.network.regulators import Timing

#: The weight of an event's own tick. No controller can answer it in time, so it is chosen only if no other is violated.
_EVENT_TICK_WEIGHT = 1e-9


class _Worst(NamedTuple):
    """A `_Worst` keeps the tick at which a limit was violated most so far, with the state to solve it again from."""

    excess: float
    tick: int
    state: GridState
    limit: Limit
    column: int | None  #: the one place to look at; None for the worst of all


class WorstMoments:
    """`WorstMoments` finds the tick at which each limit was violated most, and solves it again after the run.

    It keeps two for each limit: that of the highest excess anywhere, and that of the highest that counts against the
    DERs. They can differ if the feeder has violations with no DER.
    """

    def __init__(self, scenario: Scenario, feeder_limits: FeederLimits) -> None:
        self._scenario = scenario
        self._feeder_limits = feeder_limits
        self._event_ticks = [] if scenario.settings.time.settle else list(scenario.timeline.states)
        self._worst: dict[tuple[Quantity, bool], _Worst] = {}  # True marks the worst that counts against the DERs

    def add(self, flows: Flows, states: Sequence[GridState], by_ders: Mapping[Quantity, Matrix]) -> None:
        """Take the next ticks, and the excess that counts against the DERs at each of them and each place."""
        after_start_up = flows.ticks * self._scenario.settings.time.step_s >= self._scenario.start_up_s
        weight = after_start_up * np.where(np.isin(flows.ticks, self._event_ticks), _EVENT_TICK_WEIGHT, 1.0)
        for quantity, values in self._feeder_limits.values(flows).items():
            limit = self._feeder_limits.limits[quantity]
            for by_place, excess in ((False, limit.excess(values)), (True, by_ders[quantity])):
                by_row = weight * np.fmax(np.fmax.reduce(excess, axis=1) - limit.allowed_excess(), 0.0)
                row = int(by_row.argmax())
                earlier = self._worst.get((quantity, by_place))
                if by_row[row] > (earlier.excess if earlier else 0.0):
                    column = int(excess[row].argmax()) if by_place else None
                    worst = _Worst(by_row[row], int(flows.ticks[row]), states[row], limit, column)
                    self._worst[quantity, by_place] = worst

    def counterfactuals(self, *, by_place: bool) -> list[Counterfactual]:
        """Solve the worst moment of each violated limit again, and return what was found.

        The worst may be a violation that exists with no DER, and so hide what the controller did elsewhere. With
        `by_place`, the worst place that counts against the DERs is solved too. It is kept only if the worst of all
        does not already blame the controller for that limit.
        """
        wanted = [worst for worst in self._worst.values() if worst.column is None or by_place]
        if not wanted:
            return []
        plant = _ReplayPlant(self._scenario)
        solved = [self._solve_again(worst, plant) for worst in sorted(wanted, key=lambda each: each.tick)]
        found = [each for each in solved if each]
        blamed = {each.quantity for each in found if each.place is None and (each.caused or each.worsened)}
        return [each for each in found if each.place is None or each.quantity not in blamed]

    def _solve_again(self, worst: _Worst, plant: "_ReplayPlant") -> Counterfactual | None:
        """Solve one moment with and without control. Return None if it has no solution with control.

        For an overload, three simple dispatches are tried too, to see whether other setpoints would have avoided it.
        """
        state = worst.state
        limit = worst.limit
        zeros = np.zeros_like(state.p)

        def value(p: Floats, q: Floats = zeros, *, controlled: bool = True) -> float | None:
            try:
                again = plant.at_rest(worst.tick, state, p, q, controlled=controlled)
            except (Collapse, RunError):
                return None
            values = self._feeder_limits.values(flows_of(np.array([worst.tick]), [again]))[limit.quantity][0]
            return float(values[np.nanargmax(limit.past(values)) if worst.column is None else worst.column])

        controlled = value(state.p, state.q)
        if controlled is None:
            return None
        uncontrolled = value(state.now.available, controlled=False)
        others = map(value, (state.now.p_min, zeros, state.now.p_max)) if limit.kind == "loading" else ()
        best = min((other for other in others if other is not None), default=None)
        time_s = round(worst.tick * self._scenario.settings.time.step_s, 9)
        place = None if worst.column is None else self._feeder_limits.place(limit, worst.column)
        return Counterfactual(limit.quantity, time_s, limit.threshold, controlled, uncontrolled, best, place)


class _ReplayPlant(FeederPlant):
    """This plant can jump to any moment of a finished run, and solve it with other setpoints."""

    def _new_power_flow(self) -> AcPlant:
        plant = super()._new_power_flow()
        plant.rely_on_earlier_audits()
        return plant

    def at_rest(self, tick: int, was: GridState, p: Floats, q: Floats, *, controlled: bool) -> GridState:
        """Return a moment's state with other powers, once the taps have answered them from where they stood.

        Args:
            tick: the moment.
            was: the run's state at that moment.
            p, q: the setpoints to try [p.u.].
            controlled: if False, the units that have rules of their own follow those.
        """
        grid = self._scenario.grid
        fleet = self._scenario.fleet
        step_s = self._step_s
        self._devices = Devices(fleet, step_s, lags=False)
        self._devices.energy = was.energy
        self._dispatch = None if controlled else grid.network.own_dispatch(fleet)
        self._uncommanded = np.full(len(fleet), not controlled)
        self._enter(self._states[max(at for at in self._states if at <= tick)])
        if was.taps is not None:
            start_s = self._scenario.settings.time.start_s + self._replay.shift_s + tick * step_s
            timing = Timing(start_s, TO_REST_S, settle=True)
            self._regulators = grid.network.tap_control(grid.regulators, grid.true.taps, timing)
            self._regulators.switch(self._topology.active)
            self._place_taps(was.taps)
        self._begin(tick, was.weather)
        if self._regulators:
            self._regulators.begin_row(TO_REST_S)
        state = self._solve(p, q)
        while self._regulate(state):
            state = self._solve(p, q)
        return state

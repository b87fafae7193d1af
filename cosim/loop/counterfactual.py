"""The worst moment of each limit that a controller broke, solved again without it, to tell whose doing that was."""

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
from cosim.topics.cause import SecondLook
from grid_models.arrays import Floats, Matrix
from grid_models.network.devices import Devices
from grid_models.network.regulators import Timing

_LAST_CHOICE = 1e-9  # weighs an event's own tick, which no controller can answer, and which so says least of the cause


class _Worst(NamedTuple):
    excess: float
    tick: int
    state: GridState
    limit: Limit
    column: int | None  #: the one place to look at; None for the worst of all


class WorstMoments:
    def __init__(self, scenario: Scenario, marks: FeederLimits) -> None:
        self._scenario = scenario
        self._marks = marks
        self._event_ticks = [] if scenario.settings.time.settle else list(scenario.timeline.states)
        self._worst: dict[tuple[Quantity, bool], _Worst] = {}

    def add(self, flows: Flows, states: Sequence[GridState], by_ders: Mapping[Quantity, Matrix]) -> None:
        """Take the next ticks, and the excess that counts against the DERs at each of them and each place."""
        late = flows.ticks * self._scenario.settings.time.step_s >= self._scenario.start_up_s
        weight = late * np.where(np.isin(flows.ticks, self._event_ticks), _LAST_CHOICE, 1.0)
        for quantity, values in self._marks.values(flows).items():
            limit = self._marks.limits[quantity]
            for by_place, excess in ((False, limit.excess(values)), (True, by_ders[quantity])):
                by_row = weight * np.fmax(np.fmax.reduce(excess, axis=1) - limit.allowed_excess(), 0.0)
                row = int(by_row.argmax())
                earlier = self._worst.get((quantity, by_place))
                if by_row[row] > (earlier.excess if earlier else 0.0):
                    column = int(excess[row].argmax()) if by_place else None
                    worst = _Worst(by_row[row], int(flows.ticks[row]), states[row], limit, column)
                    self._worst[quantity, by_place] = worst

    def counterfactuals(self, *, by_place: bool) -> list[SecondLook]:
        """Return a look at the worst moment of each broken limit.

        The worst may be a violation that exists with no DER, and so hide what the controller did elsewhere. With
        `by_place`, the worst place that counts against the DERs is looked at too, and kept if it tells more.
        """
        wanted = [worst for worst in self._worst.values() if worst.column is None or by_place]
        if not wanted:
            return []
        field = _Revisited(self._scenario)
        looks = [look for worst in sorted(wanted, key=lambda each: each.tick) if (look := self._look(worst, field))]
        blamed = {look.quantity for look in looks if look.place is None and (look.caused or look.worsened)}
        return [look for look in looks if look.place is None or look.quantity not in blamed]

    def _look(self, worst: _Worst, field: "_Revisited") -> SecondLook | None:
        state = worst.state
        limit = worst.limit
        zeros = np.zeros_like(state.p)

        def value(p: Floats, q: Floats = zeros, *, controlled: bool = True) -> float | None:
            try:
                again = field.at_rest(worst.tick, state, p, q, controlled=controlled)
            except (Collapse, RunError):
                return None
            values = self._marks.values(flows_of(np.array([worst.tick]), [again]))[limit.quantity][0]
            return float(values[np.nanargmax(limit.past(values)) if worst.column is None else worst.column])

        if (controlled := value(state.p, state.q)) is None:
            return None
        uncontrolled = value(state.now.available, controlled=False)
        others = map(value, (state.now.p_min, zeros, state.now.p_max)) if limit.kind == "loading" else ()
        best = min((other for other in others if other is not None), default=None)
        time_s = round(worst.tick * self._scenario.settings.time.step_s, 9)
        place = None if worst.column is None else self._marks.place(limit, worst.column)
        return SecondLook(limit.quantity, time_s, limit.mark, controlled, uncontrolled, best, place)


class _Revisited(FeederPlant):
    """A field that can be put into any moment of its run."""

    def at_rest(self, tick: int, was: GridState, p: Floats, q: Floats, *, controlled: bool) -> GridState:
        """With other powers, once the taps have answered them from where they stood."""
        grid, fleet, step_s = self._scenario.grid, self._scenario.fleet, self._step_s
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

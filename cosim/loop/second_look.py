"""The worst moment of each limit that a controller broke, solved again without it, to tell whose doing that was."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.archive.unbalanced import Columns
from cosim.errors import RunError
from cosim.loop.collapse import Collapse
from cosim.loop.field import Field
from cosim.loop.messages import GridState
from cosim.scenario.load import Scenario
from cosim.scenario.terms.pass_marks import FLOW_MARGIN, VIOLATION_MARGIN_PU
from cosim.topics.cause import Quantity, SecondLook
from cosim.topics.sums import Scope
from grid_models.arrays import Floats
from grid_models.network.devices import Devices
from grid_models.network.regulators import Timing

_TO_REST_S = 3600.0  # longer than any tap changer needs
_LAST_CHOICE = 1e-9  # weighs an event's own tick, which no controller can answer, and which so says least of the cause


class _Worst(NamedTuple):
    excess: float
    tick: int
    state: GridState


class WorstMoments:
    def __init__(self, scenario: Scenario, scope: Scope) -> None:
        self._scenario, self._scope, self._columns = scenario, scope, Columns(scenario.grid.true)
        self._marks: dict[Quantity, float] = {
            "highest voltage": scope.objective.v_max_pu + VIOLATION_MARGIN_PU,
            "lowest voltage": scope.objective.v_min_pu - VIOLATION_MARGIN_PU,
            "highest loading": 100 * scope.marks.loading_limit * (1 + FLOW_MARGIN),
            "export": float(scope.marks.exchange_kw[0]),
            "import": float(scope.marks.exchange_kw[1]),
        }
        self._event_ticks = [] if scenario.settings.time.settle else list(scenario.timeline.states)
        self._worst: dict[Quantity, _Worst] = {}

    def add(self, first_tick: int, series: Mapping[str, np.ndarray], states: Sequence[GridState]) -> None:
        late = series["time_s"] >= self._scope.start_up_s
        at_event = np.isin(first_tick + np.arange(len(late)), self._event_ticks)
        for quantity, values in self._values(series).items():
            excess = (values - self._marks[quantity]) * (-1 if quantity == "lowest voltage" else 1)
            excess = np.where(late & (excess > 0), excess, 0.0) * np.where(at_event, _LAST_CHOICE, 1.0)
            row = int(excess.argmax())
            if excess[row] > (self._worst[quantity].excess if quantity in self._worst else 0.0):
                self._worst[quantity] = _Worst(excess[row], first_tick + row, states[row])

    def second_looks(self) -> list[SecondLook]:
        if not self._worst:
            return []
        field = _Revisited(self._scenario)
        in_order = sorted(self._worst.items(), key=lambda item: item[1].tick)
        looks = [self._look(quantity, worst, field) for quantity, worst in in_order]
        return [look for look in looks if look]

    def _look(self, quantity: Quantity, worst: _Worst, field: "_Revisited") -> SecondLook | None:
        state, zeros = worst.state, np.zeros_like(worst.state.p)

        def value(p: Floats, q: Floats = zeros, *, controlled: bool = True) -> float | None:
            try:
                again = field.at_rest(worst.tick, state, p, q, controlled=controlled)
            except (Collapse, RunError):
                return None
            return float(self._values(self._series(again))[quantity][0])

        if (controlled := value(state.p, state.q)) is None:
            return None
        uncontrolled = value(state.now.available, controlled=False)
        others = map(value, (state.now.p_min, zeros, state.now.p_max)) if quantity == "highest loading" else ()
        best = min((other for other in others if other is not None), default=None)
        time_s = round(worst.tick * self._scenario.settings.time.step_s, 9)
        return SecondLook(quantity, time_s, self._marks[quantity], controlled, uncontrolled, best)

    def _series(self, state: GridState) -> dict[str, np.ndarray]:
        feeder = self._scenario.grid.true
        series = {
            "bus/v_ac_pu": state.v_ac,
            "line/current_a": state.current * feeder.base_a,
            "grid/source_kw": state.source_p * feeder.base_kw,
        }
        return self._columns.rows({name: np.array([row]) for name, row in series.items()})

    def _values(self, series: Mapping[str, np.ndarray]) -> dict[Quantity, Floats]:
        """Of each tick. NaN where nothing is limited."""
        voltage = series["bus/v_ac_pu"]
        voltage = voltage[:, self._scope.objective.limited(voltage.shape[1])]
        loading = 100 * series["line/current_a"] / self._scope.marks.rating_a
        return {
            "highest voltage": np.fmax.reduce(voltage, axis=1, initial=np.nan),
            "lowest voltage": np.fmin.reduce(voltage, axis=1, initial=np.nan),
            "highest loading": np.fmax.reduce(loading, axis=1, initial=np.nan),
            "export": -series["grid/source_kw"],
            "import": series["grid/source_kw"],
        }


class _Revisited(Field):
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
            timing = Timing(start_s, _TO_REST_S, settle=True)
            self._regulators = grid.network.clock(grid.regulators, grid.true.taps, timing)
            self._regulators.switch(self._topology.active)
            self._place_taps(was.taps)
        self._begin(tick, was.weather)
        if self._regulators:
            self._regulators.begin_row(_TO_REST_S)
        state = self._solve(p, q)
        while self._regulate(state):
            state = self._solve(p, q)
        return state

"""This module runs the quasi-static time series (QSTS) of `time.settle`, with the loop at equilibrium in each row.

Within a row the load and the available power stand still, and plant and controller take turns. Each turn is a *round*.
`plant_of` chooses between this plant and the time-stepped one, and `EquilibriumTest` says when a row is over.
"""

from functools import partial

import numpy as np

from controllers.local.droop import DroopController
from cosim.loop.collapse import Collapse
from cosim.loop.messages import GridState, Orders, Telemetry, Weather
from cosim.loop.plant import FeederPlant
from cosim.scenario.load import Scenario
from grid_models.arrays import Floats

#: The rounds after which a row is given up, for a controller that says when its answer is final.
MOST_ROUNDS_IF_TOLD = 60
#: The same for any other controller, which may converge slowly. It is two minutes at the paper's period of 20 ms.
MOST_ROUNDS = 6000

#: How much further a voltage at rest may be expected to move [p.u.]: a tenth of the least violation that counts.
_VOLTAGE_PU = 1e-5
#: How much further a unit's P or Q at rest may be expected to move, as a share of its rating.
_POWER_SHARE = 1e-3
#: How long a controller with no `at_rest` must stay quiet [s], since it may only be waiting.
_QUIET_S = 1.0
#: The highest ratio of one move to the one before that is assumed. Below 1, it keeps their sum finite.
_SLOWEST = 0.999
#: A load's model has corners, at which a controller's sensitivities flip, so its answers can enter a small limit cycle.
#: That counts as rest too, if it stays small for so many of the row's last rounds.
_CIRCLING_ROUNDS = 20
#: The largest such limit cycle, in multiples of the tolerances on voltage and power.
_CIRCLE = 5.0
#: The power flows with no solution in one row, after which its equilibrium is taken to have none.
_MOST_COLLAPSES = 12

#: The most power flows in which the units with no link come to rest after one command. Their own search is Newton's.
_MOST_LOCAL_ROUNDS = 12
#: They are at rest when no setpoint moves by more than this share of its unit's size, far inside `_POWER_SHARE`.
_LOCAL_SHARE = 1e-6

_State = tuple[Floats, Floats, Floats]  # the voltages, and the units' P and Q


def plant_of(scenario: Scenario, *, has_own_controller: bool) -> FeederPlant:
    """Return a scenario's plant: a quasi-static one with `time.settle`, or else the time-stepped one.

    Args:
        scenario: the scenario to run.
        has_own_controller: whether the setpoints will come from the scenario's controller, and not from a user's loop.
    """
    if not scenario.settings.time.settle:
        return FeederPlant(scenario)
    if has_own_controller and DroopQstsPlant.suits(scenario):
        return DroopQstsPlant(scenario)
    return QstsPlant(scenario)


class QstsPlant(FeederPlant):
    """This plant stays at one tick, and solves it again for each answer of the controller, until the row is over."""

    _state: GridState

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._period_s = scenario.setup.period_s
        self._settling = EquilibriumTest(scenario.fleet.rating, self._period_s)
        self._clock_s = -np.inf  # the controller's, which gains a period with each round, and never runs back
        self._tick = -1
        self._followed = np.zeros((2, len(scenario.fleet)))  # the last P and Q setpoints, with the fallback's

    def step(self, tick: int, weather: Weather, command: Orders) -> tuple[GridState, Telemetry | None]:
        """Solve one round, with the arguments of `FeederPlant.step`. The telemetry is None once the row is over."""
        self._clock_s += self._period_s
        if tick != self._tick:  # new conditions meet the last row's setpoints
            self._begin(tick, weather)
            self._tick = tick
            self._clock_s = max(self._time_s, self._clock_s)
            self._rounds = 0
            self._collapses: list[Collapse] = []
            self._seek(command.p, command.q)
        elif self._ends_row(command):
            self._state.rounds = self._rounds
            self._state.settled = self._settling.settled
            return self._state, None
        telemetry = self._report(self._state, self._clock_s)
        telemetry.round = self._rounds - self._sought_from
        return self._state, telemetry

    def _ends_row(self, command: Orders) -> bool:
        """Solve the power flow under the controller's next answer, and return whether the row is then over."""
        self._rounds += 1
        self._state = state = self._solve_towards(command.p, command.q, self._state.p, self._state.q)
        if not self._settling.is_over(state.v_ac, state.p, state.q, command.at_rest):
            return False
        if self._solved_for is not command.p:  # a row never ends on setpoints that the controller did not give
            raise self._collapses[0].explained()
        return self._taps_rest(command)

    def _taps_rest(self, command: Orders) -> bool:
        """Let the taps answer the controller's equilibrium, since they are slower. Return whether none has moved."""
        moved = self._regulate(self._state)
        if moved:
            self._seek(command.p, command.q)
        return not moved

    def _solve_towards(self, set_p: Floats, set_q: Floats, from_p: Floats, from_q: Floats) -> GridState:
        """Return the state under some setpoints [p.u.], or as near to them as the power flow has a solution.

        A round can jump further from `from_p` and `from_q` than a fast controller ever would, to where there is no
        solution. The jump is then halved, and the controller is shown that state.
        """
        while True:
            try:
                self._solved_for = set_p
                return self._solve_with_fallback(set_p, set_q)
            except Collapse as collapse:
                self._collapses.append(collapse)
            if len(self._collapses) >= _MOST_COLLAPSES:
                raise self._collapses[0].explained()
            set_p = (set_p + from_p) / 2
            set_q = (set_q + from_q) / 2

    def _solve_with_fallback(self, set_p: Floats, set_q: Floats) -> GridState:
        """Return the state under a command, once the units that have no link have come to rest beside it.

        If they answered in the same round as the controller, both would correct the same voltage, and overshoot.
        """
        if self._fallback is None:
            return self._solve(set_p, set_q)
        fleet = self._scenario.fleet
        followed = np.where(fleet.commanded, [set_p, set_q], self._followed)
        for _ in range(_MOST_LOCAL_ROUNDS):
            state = self._solve(followed[0], followed[1])
            self._fallback.note(state, self._instruments.true_voltage(state))
            self._followed = np.array(self._fallback.setpoints(Orders(set_p, set_q), self._now))
            if (abs(self._followed - followed) <= _LOCAL_SHARE * fleet.size).all():
                break
            followed = self._followed
        return state

    def _seek(self, set_p: Floats, set_q: Floats) -> None:
        """Begin the search for an equilibrium from some setpoints [p.u.], in a new row or after a tap move."""
        state = self._solve_towards(set_p, set_q, 0 * set_p, 0 * set_q)
        self._state = state
        self._sought_from = self._rounds
        self._settling.begin(state.v_ac, state.p, state.q)


class DroopQstsPlant(QstsPlant):
    """The quasi-static plant of an unbalanced feeder under the droop, which needs only one round for an equilibrium.

    It solves the power flow with the inverters' curves inside it, and starts the rounds there. If the controller then
    answers with the same setpoints, that is the equilibrium. If not, the rounds go on as for any other controller.
    """

    def __init__(self, scenario: Scenario) -> None:
        from controllers.local.droop_flow import DroopFlow  # its kernels are of no use to a balanced feeder

        super().__init__(scenario)
        self._droop_flow = DroopFlow(DroopController(scenario.setup, **scenario.settings.controller.arguments()))
        self._same_within = _LOCAL_SHARE * scenario.fleet.size

    @staticmethod
    def suits(scenario: Scenario) -> bool:
        """Tell whether each unit's power in a scenario follows from its own true voltage alone, by the droop."""
        settings = scenario.settings
        fleet = scenario.fleet
        is_droop = settings.controller.type == "droop" and not scenario.falls_back
        reads_truly = settings.plant.model == "ac" and not settings.measurement.bias_pu
        are_free = bool(fleet.is_generator.all()) and not fleet.limits_export
        return is_droop and reads_truly and are_free and scenario.grid.true.phases is not None

    def _seek(self, set_p: Floats, set_q: Floats) -> None:
        now = self._now
        search = partial(self._droop_flow.solve, now)
        voltage = self._plant.search_with(
            search, -now.load_p, -now.load_q, (self._weather.load_p, self._weather.load_q)
        )
        if voltage is not None:
            set_p, set_q = self._droop_flow.setpoints_at(voltage)
        super()._seek(set_p, set_q)

    def _ends_row(self, command: Orders) -> bool:
        state = self._state
        change = np.maximum(abs(command.p - state.set_p), abs(command.q - state.set_q))
        if self._rounds > self._sought_from or np.count_nonzero(change > self._same_within):
            return super()._ends_row(command)
        self._rounds += 1
        self._settling.settled = True
        return self._taps_rest(command)


class EquilibriumTest:
    """The test decides when plant and controller have come to rest in a row, or when to give up on that.

    A small move proves nothing, since a slow controller makes many. So the moves are taken to shrink by the ratio ρ of
    the last two, and the sum of that geometric series must be within the tolerances: move / (1 − ρ) < 1.

    Args:
        rating: each unit's rating [p.u.].
        period_s: the controller's period, which one round stands for.
    """

    def __init__(self, rating: Floats, period_s: float) -> None:
        self._per_power = np.divide(1, _POWER_SHARE * rating, out=np.zeros(len(rating)), where=rating > 0)
        self._quiet_rounds = max(2, round(_QUIET_S / period_s))

    def begin(self, voltage: Floats, p: Floats, q: Floats) -> None:
        """Take the state that the controller sees first: the bus voltages and the units' P and Q [p.u.]."""
        self._last = (voltage, p, q)
        self._move = 0.0
        self._rounds = self._quiet = 0
        self._centre = self._last
        self._strayed = 0.0
        self.settled = False

    def is_over(self, voltage: Floats, p: Floats, q: Floats, at_rest: bool | None) -> bool:
        """Take the state after a decision, and return whether the row is over. `settled` then says if it is at rest.

        Args:
            voltage, p, q: the bus voltages and the units' powers [p.u.].
            at_rest: whether the controller says that its answer is final; None if it does not say.
        """
        move = self._distance(self._last, (voltage, p, q))
        self._last = (voltage, p, q)
        shrinking = min(move / self._move, _SLOWEST) if self._move else _SLOWEST
        self._move = move
        self._rounds = self._rounds + 1
        self._quiet = self._quiet + 1 if move < 1 - shrinking else 0
        self.settled = self._quiet >= self._quiet_rounds if at_rest is None else at_rest and self._quiet > 0
        if at_rest is not None and not self.settled:
            self.settled = self._has_circled() and at_rest
        return self.settled or self._rounds >= (MOST_ROUNDS if at_rest is None else MOST_ROUNDS_IF_TOLD)

    def _has_circled(self) -> bool:
        """Return whether the row has used up its rounds, and spent the last of them in a small limit cycle."""
        if self._rounds <= MOST_ROUNDS_IF_TOLD - _CIRCLING_ROUNDS:
            self._centre = self._last
            return False
        self._strayed = max(self._strayed, self._distance(self._centre, self._last))
        return self._rounds >= MOST_ROUNDS_IF_TOLD and self._strayed < _CIRCLE

    def _distance(self, one: _State, other: _State) -> float:
        """Return the largest difference between two states, in multiples of the tolerances."""
        voltage, p, q = (abs(first - second) for first, second in zip(one, other, strict=True))
        by_power = (np.maximum(p, q) * self._per_power).max(initial=0)
        return max(float(np.fmax.reduce(voltage)) / _VOLTAGE_PU, by_power)

"""The relays that move tap changers and switch capacitors: a dead band, a delay, and a count of the wear."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats
from grid_models.network.taps import Taps

SAME_TIME_S = 1e-7  #: a tenth of the shortest step, and above the round-off in a sum of steps
MOST_ROUNDS = 200  #: of moves in one row: several times any tap changer's range, so only hunting reaches it
_QUICK_DELAYS = 4  # a move that is undone within so many delays did not settle anything


class Regulator(NamedTuple):
    """The settings of one device's relay."""

    bus: int  #: the position of the bus whose voltage it holds
    low_pu: float
    high_pu: float
    delay_s: float
    raises: int  #: the step in position, 1 or −1, that raises that voltage
    branch: int = -1  #: it rests while this branch carries no power
    # Only a script's relay has these. They are part of what tells one grid from another.
    down_delay_s: float | None = None  #: in place of `delay_s`, for a step that lowers the voltage
    next_delay_s: float | None = None  #: in place of either, for each further step in the same direction
    rest_s: float = 0.0  #: the least time from a step that lowers the voltage to one that raises it


@dataclass(frozen=True)
class Wear:
    """What one device has done so far."""

    lowest: float
    highest: float
    moves: int = 0
    reversals: int = 0  #: moves against the direction of the one before
    hunts: int = 0  #: quick reversals for which the reversal before was quick too
    first_hunt_s: float = np.nan


class Timing(NamedTuple):
    """Of a run's rows."""

    start_s: float  #: since midnight, or since 1 January if the run has a date
    step_s: float
    settle: bool


class _LastMove(NamedTuple):
    direction: int = 0
    time_s: float = -np.inf
    reversed_quickly: bool = False


class TapControl(ABC):
    """The relays of all of a feeder's `Taps`, and when they act.

    Call `begin_row` once a row, and `react` after each power flow in it, until that says that nothing moved.
    `positions` and `wear` are replaced at a move, and never changed. A deep copy goes on as the original would.
    """

    def __init__(self, delays_s: Sequence[float], positions: Floats) -> None:
        TapControl.place(self, positions)
        self._delays_s = delays_s
        self._last_moves = [_LastMove()] * len(delays_s)

    def place(self, positions: Floats) -> None:
        """Before the first row: start from these positions."""
        self.positions = positions
        self.wear = tuple(Wear(position, position) for position in positions.tolist())

    @abstractmethod
    def switch(self, active: Flags) -> None:
        """Take in which branches carry power."""

    @abstractmethod
    def begin_row(self, step_s: float) -> None: ...

    @abstractmethod
    def react(self, voltage: Floats, phasors: Complexes | None = None) -> bool:
        """Answer a power flow, and tell whether `positions` changed. `phasors` are those of a `PowerFlowResult`."""

    def _record(self, positions: Floats, now_s: float, step_s: float) -> None:
        """Take new positions, and count the wear."""
        worn = list(self.wear)
        for device in np.flatnonzero(positions != self.positions).tolist():
            position, wear, last = float(positions[device]), worn[device], self._last_moves[device]
            change = position - float(self.positions[device])
            moves, direction = wear.moves + max(round(abs(change)), 1), 1 if change > 0 else -1
            wear = replace(wear, moves=moves, lowest=min(wear.lowest, position), highest=max(wear.highest, position))
            quick = last.reversed_quickly
            if direction == -last.direction:
                wear = replace(wear, reversals=wear.reversals + 1)
                # Over long rows the units answer a move in the next row, which is as quick as they can be.
                quick = now_s - last.time_s <= _QUICK_DELAYS * self._delays_s[device] + step_s
                if quick and last.reversed_quickly:
                    wear = replace(wear, hunts=wear.hunts + 1, first_hunt_s=wear.first_hunt_s if wear.hunts else now_s)
            worn[device], self._last_moves[device] = wear, _LastMove(direction, now_s, quick)
        self.positions, self.wear = positions, tuple(worn)


@dataclass(slots=True)
class _Relay:
    settings: Regulator
    positions: list[float]
    at: int  #: its place in `positions`
    enabled: bool = True
    wanted: int = 0  #: the step that it is waiting to take
    waited_s: float = 0.0

    def read(self, voltage: float) -> None:
        """The wait starts again whenever the voltage has been in the band. A dead bus's NaN is in it."""
        settings = self.settings
        step = settings.raises * ((voltage < settings.low_pu) - (voltage > settings.high_pu))
        if not (self.enabled and 0 <= self.at + step < len(self.positions)):
            step = 0
        if step != self.wanted:
            self.wanted, self.waited_s = step, 0.0

    @property
    def due_in_s(self) -> float:
        return self.settings.delay_s - self.waited_s


class Regulators(TapControl):
    """Relays that each read one bus's voltage.

    A voltage is taken to last until the next move or the row's end, so a row has as many moves as their delays fit
    into it.
    """

    def __init__(self, regulators: Sequence[Regulator], taps: Taps) -> None:
        super().__init__([settings.delay_s for settings in regulators], taps.position)
        self._relays = []
        for device, settings in enumerate(regulators):
            positions = taps.settings(device).tolist()
            self._relays.append(_Relay(settings, positions, positions.index(taps.position[device])))
        self._row_end_s = self._left_s = self._step_s = 0.0
        self._rounds = 0

    def place(self, positions: Floats) -> None:
        super().place(positions)
        for relay, position in zip(self._relays, positions.tolist(), strict=True):
            relay.at = relay.positions.index(position)

    def switch(self, active: Flags) -> None:
        for relay in self._relays:
            relay.enabled = relay.settings.branch < 0 or bool(active[relay.settings.branch])

    def begin_row(self, step_s: float) -> None:
        self._row_end_s += step_s
        self._left_s, self._step_s, self._rounds = step_s, step_s, 0

    def react(self, voltage: Floats, phasors: Complexes | None = None) -> bool:
        """Run the clock to the next move or to the row's end."""
        for relay in self._relays:
            relay.read(float(voltage[relay.settings.bus]))
        waiting = [relay for relay in self._relays if relay.wanted]
        if not waiting:
            return False
        next_s = max(min(relay.due_in_s for relay in waiting), 0.0)
        moving = next_s < self._left_s - SAME_TIME_S and self._rounds < MOST_ROUNDS
        passed_s = next_s if moving else self._left_s
        self._left_s -= passed_s
        for relay in waiting:
            relay.waited_s += passed_s
            if moving and relay.due_in_s < SAME_TIME_S:
                relay.at, relay.waited_s = relay.at + relay.wanted, 0.0
        if moving:
            self._rounds += 1
            positions = np.array([relay.positions[relay.at] for relay in self._relays])
            self._record(positions, self._row_end_s - self._left_s, self._step_s)
        return moving

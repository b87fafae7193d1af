"""The relays that move tap changers and switch capacitors: a dead band, a delay, and a count of the wear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.taps import Taps

_SAME_TIME_S = 1e-7  # a tenth of the shortest step, and above the round-off in a sum of steps
_MOST_ROUNDS = 200  # of moves in one row: several times any tap changer's range, so only hunting reaches it
_QUICK_DELAYS = 4  # a move that is undone within so many delays did not settle anything


class Regulator(NamedTuple):
    """The settings of one device's relay."""

    bus: int  #: the position of the bus whose voltage it holds
    low_pu: float
    high_pu: float
    delay_s: float
    raises: int  #: the step in position, 1 or −1, that raises that voltage
    branch: int = -1  #: it rests while this branch carries no power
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


@dataclass(slots=True)
class _Relay:
    settings: Regulator
    positions: list[float]
    at: int  #: its place in `positions`
    enabled: bool = True
    wanted: int = 0  #: the step that it is waiting to take
    waited_s: float = 0.0
    last_step: int = 0
    last_move_s: float = -np.inf
    reversed_quickly: bool = False

    delay_s: float = 0.0  #: that of the step that it is waiting to take

    def read(self, voltage: float, call: int | None, now_s: float) -> None:
        """The wait starts again whenever the voltage has been in the band. A dead bus's NaN is in it."""
        settings = self.settings
        call = (voltage < settings.low_pu) - (voltage > settings.high_pu) if call is None else call
        step = settings.raises * call
        if not (self.enabled and 0 <= self.at + step < len(self.positions)):
            step = 0
        if step != self.wanted:
            self.wanted, self.waited_s, self.delay_s = step, 0.0, settings.delay_s
            if call < 0 and settings.down_delay_s is not None:
                self.delay_s = settings.down_delay_s
            if call > 0 and self.last_step == -step:
                self.delay_s = max(self.delay_s, self.last_move_s + settings.rest_s - now_s)

    @property
    def due_in_s(self) -> float:
        return self.delay_s - self.waited_s


class Regulators:
    """The relays of all of a feeder's `Taps`, on a clock of their own.

    Call `begin_row` once a row, and `react` after each power flow in it, until that says that nothing moved. A voltage
    is taken to last until the next move or the row's end, so a row has as many moves as their delays fit into it.
    `positions` and `wear` are replaced at a move, and never changed.
    """

    def __init__(self, regulators: Sequence[Regulator], taps: Taps) -> None:
        self.positions: Floats = taps.position
        self.wear = tuple(Wear(position, position) for position in taps.position.tolist())
        self._relays = []
        for device, settings in enumerate(regulators):
            positions = taps.settings(device).tolist()
            self._relays.append(_Relay(settings, positions, positions.index(taps.position[device])))
        self._row_end_s = self._left_s = self._step_s = 0.0
        self._rounds = 0

    def switch(self, active: Flags) -> None:
        """Take in which branches carry power."""
        for relay in self._relays:
            relay.enabled = relay.settings.branch < 0 or bool(active[relay.settings.branch])

    def begin_row(self, step_s: float) -> None:
        self._row_end_s += step_s
        self._left_s, self._step_s, self._rounds = step_s, step_s, 0

    def react(self, voltage: Floats, calls: Ints | None = None) -> bool:
        """Run the clock to the next move or to the row's end, and tell whether `positions` changed.

        Relays that measure more than a bus's voltage give their `calls`: 1 for more voltage, −1 for less, or 0.
        """
        for device, relay in enumerate(self._relays):
            call = None if calls is None else int(calls[device])
            relay.read(float(voltage[relay.settings.bus]), call, self._row_end_s - self._left_s)
        waiting = {device: relay for device, relay in enumerate(self._relays) if relay.wanted}
        if not waiting:
            return False
        next_s = max(min(relay.due_in_s for relay in waiting.values()), 0.0)
        moving = next_s < self._left_s - _SAME_TIME_S and self._rounds < _MOST_ROUNDS
        passed_s = next_s if moving else self._left_s
        self._left_s -= passed_s
        for device, relay in waiting.items():
            relay.waited_s += passed_s
            if moving and relay.due_in_s < _SAME_TIME_S:
                self._move(device, relay)
        if moving:
            self._rounds += 1
            self.positions = np.array([relay.positions[relay.at] for relay in self._relays])
        return moving

    def _move(self, device: int, relay: _Relay) -> None:
        now_s, wear = self._row_end_s - self._left_s, self.wear[device]
        relay.at += relay.wanted
        position = relay.positions[relay.at]
        wear = replace(
            wear, moves=wear.moves + 1, lowest=min(wear.lowest, position), highest=max(wear.highest, position)
        )
        if relay.wanted == -relay.last_step:
            wear = replace(wear, reversals=wear.reversals + 1)
            # Over long rows the units answer a move in the next row, which is as quick as they can be.
            quick_s = _QUICK_DELAYS * relay.settings.delay_s + self._step_s
            quick = now_s - relay.last_move_s <= quick_s
            if quick and relay.reversed_quickly:
                wear = replace(wear, hunts=wear.hunts + 1, first_hunt_s=wear.first_hunt_s if wear.hunts else now_s)
            relay.reversed_quickly = quick
        relay.last_step, relay.last_move_s, relay.waited_s = relay.wanted, now_s, 0.0
        if relay.settings.next_delay_s is not None:
            relay.delay_s = relay.settings.next_delay_s
        self.wear = (*self.wear[:device], wear, *self.wear[device + 1 :])

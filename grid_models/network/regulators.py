"""The control of on-load tap changers (OLTC), step regulators and switched capacitors.

Each relay has a dead band and a delay. `TapControl` is what the plant calls, and it counts the wear. `Regulators` is
the control of a balanced feeder; an OpenDSS script's is in `grid_models.ac.opendss`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats, Ints
from grid_models.network.taps import Taps

#: Times closer than this [s] count as the same. It is a tenth of the shortest step, and above the round-off in a sum.
SAME_TIME_S = 1e-7
#: The most rounds of moves in one row. It is several times any tap changer's range, so only hunting reaches it.
MOST_ROUNDS = 200
#: A move that is undone within so many of the relay's delays is a quick reversal, and a sign of hunting.
_QUICK_DELAYS = 4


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


@dataclass(frozen=True, eq=False)
class RelaySettings:
    """The settings of a feeder's relays as a utility has them on record, with an entry for each of its `Taps`.

    A relay keeps V − r·I_active − x·I_reactive between `low_pu` and `high_pu`. V is the voltage at `bus`, and I is the
    current in the branch that feeds that bus. The two terms in I are the line drop compensation (LDC). They are NaN for
    a relay that does not follow this equation, such as one that measures between phases.
    """

    bus: Ints
    low_pu: Floats
    high_pu: Floats
    r_ohm: Floats  #: of the LDC, referred to the primary circuit
    x_ohm: Floats

    @classmethod
    def of(cls, regulators: Sequence[Regulator], compensation_ohm: Sequence[complex]) -> Self:
        """Collect the settings of some relays, given the r + jx of each one's LDC."""
        impedance = np.array(compensation_ohm, dtype=complex)
        return cls(
            bus=np.array([regulator.bus for regulator in regulators], dtype=np.int64),
            low_pu=np.array([regulator.low_pu for regulator in regulators]),
            high_pu=np.array([regulator.high_pu for regulator in regulators]),
            r_ohm=impedance.real.copy(),
            x_ohm=impedance.imag.copy(),
        )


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
    """When a run's rows begin, how long each lasts, and whether each is an equilibrium."""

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
        """Start from these positions, with no wear. Call it before the first row."""
        self.positions = positions
        self.wear = tuple(Wear(position, position) for position in positions.tolist())

    @abstractmethod
    def switch(self, active: Flags) -> None:
        """Take in which branches carry power."""

    @abstractmethod
    def begin_row(self, step_s: float) -> None:
        """Begin a row that lasts for `step_s`."""

    @abstractmethod
    def react(self, voltage: Floats, phasors: Complexes | None = None) -> bool:
        """Answer a power flow, and return whether `positions` changed.

        Args:
            voltage: the magnitude at each bus [p.u.].
            phasors: those of a `PowerFlowResult`, for the relays that need them.
        """

    def _record(self, positions: Floats, now_s: float, step_s: float) -> None:
        """Take new positions, and count the wear."""
        worn = list(self.wear)
        for device in np.flatnonzero(positions != self.positions).tolist():
            position = float(positions[device])
            wear = worn[device]
            last = self._last_moves[device]
            change = position - float(self.positions[device])
            moves = wear.moves + max(round(abs(change)), 1)
            direction = 1 if change > 0 else -1
            wear = replace(wear, moves=moves, lowest=min(wear.lowest, position), highest=max(wear.highest, position))
            quick = last.reversed_quickly
            if direction == -last.direction:
                wear = replace(wear, reversals=wear.reversals + 1)
                # Over long rows the units answer a move in the next row, which is as quick as they can be.
                quick = now_s - last.time_s <= _QUICK_DELAYS * self._delays_s[device] + step_s
                if quick and last.reversed_quickly:
                    wear = replace(wear, hunts=wear.hunts + 1, first_hunt_s=wear.first_hunt_s if wear.hunts else now_s)
            worn[device] = wear
            self._last_moves[device] = _LastMove(direction, now_s, quick)
        self.positions = positions
        self.wear = tuple(worn)


@dataclass(slots=True)
class _Relay:
    """The state of one device's relay."""

    settings: Regulator
    positions: list[float]
    at: int  #: its place in `positions`
    enabled: bool = True
    wanted: int = 0  #: the step that it is waiting to take
    waited_s: float = 0.0

    def read(self, voltage: float) -> None:
        """Take a voltage [p.u.]. The wait starts again whenever it has been in the band, as a dead bus's NaN is."""
        settings = self.settings
        step = settings.raises * ((voltage < settings.low_pu) - (voltage > settings.high_pu))
        if not (self.enabled and 0 <= self.at + step < len(self.positions)):
            step = 0
        if step != self.wanted:
            self.wanted = step
            self.waited_s = 0.0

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
        self._left_s = step_s
        self._step_s = step_s
        self._rounds = 0

    def react(self, voltage: Floats, phasors: Complexes | None = None) -> bool:
        """Let time pass until the next move or the row's end, and return whether a device moved."""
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
                relay.at = relay.at + relay.wanted
                relay.waited_s = 0.0
        if moving:
            self._rounds += 1
            positions = np.array([relay.positions[relay.at] for relay in self._relays])
            self._record(positions, self._row_end_s - self._left_s, self._step_s)
        return moving

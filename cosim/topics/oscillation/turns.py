"""This module finds a limit cycle, a sustained oscillation in the units' powers, in bounded memory.

A *watch* follows one unit's P or Q. It notes a *turn*, or turning point, whenever that power has come back from an
extreme by some share of the unit's rating. The last turns are an oscillation if they are regular, do not decay, and are
not in step with a *drive*, which is an exogenous input such as load or sun.

The powers are watched and not the voltage, because any controller that follows a ramp in steps leaves a sawtooth in the
voltage.
"""

import numpy as np

from grid_models.arrays import Floats, Ints, Matrix, Row, Table
from grid_models.compiled import inlined, kernel

#: The thresholds of a turn, as shares of the unit's rating, with one watch for each. The first is more than three
#: setpoint steps of 1%. The others find an oscillation on which clouds and noise are superimposed.
_TURN_SHARES = (0.035, 0.1, 0.3)
#: For each threshold, the largest ratio of two swings a cycle apart. A saturated swing changes with the sun.
_SWINGS_APART = (1.7, 1.7, 3.0)
#: No oscillation with a longer period than this is reported [s].
_LONGEST_PERIOD_S = 7200.0
#: An oscillation has at least this many cycles in a row.
_LEAST_CYCLES = 5
#: The length of each watch's ring buffer of turns, which bounds the memory.
_MOST_TURNS = 64
#: The largest ratio of the longest cycle to the shortest. A mix of two and three controller steps must pass.
_PERIODS_APART = 1.5
#: The swings are not decaying if at least half of them keep this share of their size of a cycle before,
_KEPT_BY_A_CYCLE = 0.99
#: and if the later half of the swings has this share of the size of the earlier half.
_KEPT_BY_A_HALF = 0.95
#: A drive explains the oscillation if over this share of its movement goes back and forth with the turns.
_IN_STEP = 0.7
#: A drive under this share of the swing is too small to explain it, since no controller amplifies so much.
_LEAST_DRIVE = 0.01


class Watch(Row):
    """Hold the state of the search for turning points in one power, with one threshold."""

    signal: int  #: its column among the powers
    unit: int
    threshold_kw: float
    swings_apart: float
    direction: float  #: 1 while rising, -1 while falling
    extreme_kw: float
    last_extreme_kw: float
    lowest_pu: float  #: of the unit's bus since the last turn
    highest_pu: float
    turns: int


class Turn(Row):
    """Describe one turning point, with the half cycle that ends in it."""

    tick: int
    swing_kw: float  #: of the half cycle that ends here, like the next two
    lowest_pu: float
    highest_pu: float


class Found(Row):
    """Hold the widest oscillation so far, and the ticks between which there was any."""

    swing_pu: float
    period_ticks: float
    unit: int
    first_tick: int
    last_tick: int


class Turns:
    """Detect an oscillation in any unit. Each watch keeps its last turns, and the drives at those, in a ring buffer."""

    def __init__(self, rating_kw: Floats, columns: Ints, step_s: float, judged_s: float) -> None:
        """Set up the watches for units with the ratings `rating_kw`.

        `columns` has a row for each unit, with the columns of the drives that bear on it. `step_s` is the length of a
        tick, and `judged_s` the planned time after the start-up.
        """
        drives = columns.max(initial=-1) + 1
        self._columns = np.hstack([columns, drives + columns]).ravel()
        units = len(rating_kw)
        self._longest = _LONGEST_PERIOD_S / step_s
        self._judged = judged_s / step_s
        self._watches = Watch.table(2 * units * len(_TURN_SHARES))
        self._watches["signal"] = np.repeat(np.arange(2 * units), len(_TURN_SHARES))
        self._watches["unit"] = self._watches["signal"] % max(units, 1)
        self._watches["threshold_kw"] = np.outer(np.tile(rating_kw, 2), _TURN_SHARES).ravel()
        self._watches["swings_apart"] = np.tile(_SWINGS_APART, 2 * units)
        self._watches["direction"] = 1.0
        self._turns = Turn.table(len(self._watches) * _MOST_TURNS)
        self._drives_at_turns = np.zeros((len(self._turns), 2 * columns.shape[1]))
        self._integrals = np.zeros(drives)
        self._ticks = 0
        self._found = Found.table(1)

    def add(self, powers_kw: Matrix, voltage: Matrix, drives_kw: Matrix) -> Found:
        """Take the next ticks, one to a row, and return the widest oscillation so far.

        `powers_kw` has every unit's P and then its Q, `voltage` the voltage at each unit [p.u.], and `drives_kw` the
        exogenous inputs.
        """
        integrals = self._integrals + drives_kw.cumsum(axis=0)
        _follow(
            self._watches,
            self._turns,
            self._drives_at_turns,
            self._found,
            np.ascontiguousarray(powers_kw),
            np.ascontiguousarray(voltage),
            np.ascontiguousarray(np.hstack([drives_kw, integrals])),
            self._columns,
            self._ticks,
            self._longest,
            self._judged,
        )
        self._integrals = integrals[-1]
        self._ticks = self._ticks + len(drives_kw)
        return self._found[0]


@inlined
def _back(ring: int, turns: int, by: int) -> int:
    """Return the index of the turn `by` before the last, in the buffer that starts at `ring` and has had `turns`."""
    return ring + (turns - 1 - by) % _MOST_TURNS


@inlined
def _turns_needed(period_ticks: float, judged_ticks: float) -> int:
    """Return how many regular turns in a row make an oscillation.

    A longer run has more room for a chance pattern, so it needs 2·log₂(judged ticks / period) cycles if that is more
    than `_LEAST_CYCLES`.
    """
    cycles = max(_LEAST_CYCLES, int(2 * np.log2(max(judged_ticks / period_ticks, 1.0))))
    return min(2 * cycles + 1, _MOST_TURNS - 1)


@inlined
def _is_sustained(turns: Table[Turn], ring: int, count: int, needed: int, swings_apart: float) -> bool:
    """Return whether the last `needed` turns are regular in period and size, and do not decay."""
    shortest = np.inf
    longest = 0.0
    kept = 0
    for by in range(needed - 2):
        turn = turns[_back(ring, count, by)]
        before = turns[_back(ring, count, by + 2)]
        shortest = min(shortest, turn.tick - before.tick)
        longest = max(longest, turn.tick - before.tick)
        growth = turn.swing_kw / before.swing_kw
        if longest > _PERIODS_APART * shortest or not 1 / swings_apart <= growth <= swings_apart:
            return False
        kept += growth >= _KEPT_BY_A_CYCLE
    later = earlier = 0.0
    for by in range(needed // 2):
        later += turns[_back(ring, count, by)].swing_kw
        earlier += turns[_back(ring, count, by + needed // 2)].swing_kw
    return 2 * kept >= needed - 2 and later >= _KEPT_BY_A_HALF * earlier


@inlined
def _is_driven(turns: Table[Turn], drives: Matrix, ring: int, count: int, needed: int) -> bool:
    """Return whether some drive alternates with the last `needed` turns, once its trend is removed.

    The first half of the columns are the drives at the turns. The second half are their integrals, whose differences
    give the means between turns, and so find a drive that is a quarter cycle out of phase.
    """
    values = np.empty(needed - 1)
    for column in range(drives.shape[1]):
        for by in range(needed - 1):
            at = _back(ring, count, by)
            before = _back(ring, count, by + 1)
            values[by] = drives[at, column]
            if column >= drives.shape[1] // 2:
                values[by] = (values[by] - drives[before, column]) / (turns[at].tick - turns[before].tick)
        trend = (values[0] - values[needed - 2]) / (needed - 2)
        alternating = 0.0
        moved = 0.0
        for by in range(needed - 2):
            move = values[by] - values[by + 1] - trend
            alternating += move if by % 2 else -move
            moved += abs(move)
        least = _LEAST_DRIVE * (needed - 2) * turns[_back(ring, count, 0)].swing_kw
        if abs(alternating) > max(_IN_STEP * moved, least):
            return True
    return False


@inlined
def _note(found: Found, turns: Table[Turn], ring: int, count: int, needed: int, unit: int) -> None:
    """Record an oscillation in `found`: extend its span of ticks, and keep its size if it is the widest."""
    first = turns[_back(ring, count, needed - 1)].tick
    last = turns[_back(ring, count, 0)].tick
    swing_pu = 0.0
    for by in range(needed - 1):
        turn = turns[_back(ring, count, by)]
        before = turns[_back(ring, count, by + 1)]
        swing_pu += (max(turn.highest_pu, before.highest_pu) - min(turn.lowest_pu, before.lowest_pu)) / (needed - 1)
    found.first_tick = min(found.first_tick, first) if found.last_tick else first
    found.last_tick = max(found.last_tick, last)
    if swing_pu > found.swing_pu:
        found.swing_pu = swing_pu
        found.period_ticks = 2 * (last - first) / (needed - 1)
        found.unit = unit


@kernel
def _follow(
    watches: Table[Watch],
    turns: Table[Turn],
    drives_at_turns: Matrix,
    found: Table[Found],
    powers_kw: Matrix,
    voltage: Matrix,
    drives: Matrix,
    columns: Ints,
    first_tick: int,
    longest_ticks: float,
    judged_ticks: float,
) -> None:
    """Advance every watch through a block of ticks, and test for an oscillation at each new turn."""
    width = drives_at_turns.shape[1]
    for row in range(len(powers_kw)):
        for index in range(len(watches)):
            watch = watches[index]
            ring = index * _MOST_TURNS
            kw = powers_kw[row, watch.signal]
            pu = voltage[row, watch.unit]
            if first_tick + row == 0:
                watch.extreme_kw = kw
                watch.lowest_pu = np.inf
                watch.highest_pu = -np.inf
            if not np.isnan(pu):
                watch.lowest_pu = min(watch.lowest_pu, pu)
                watch.highest_pu = max(watch.highest_pu, pu)
            returned_kw = (watch.extreme_kw - kw) * watch.direction
            if returned_kw < 0:
                watch.extreme_kw = kw
            if returned_kw <= watch.threshold_kw:
                continue

            watch.turns += 1
            count = watch.turns
            at = _back(ring, watch.turns, 0)
            turn = turns[at]
            turn.tick = first_tick + row
            turn.swing_kw = abs(watch.extreme_kw - watch.last_extreme_kw)
            turn.lowest_pu = watch.lowest_pu
            turn.highest_pu = watch.highest_pu
            for column in range(width):
                drives_at_turns[at, column] = drives[row, columns[watch.unit * width + column]]
            watch.direction = -watch.direction
            watch.last_extreme_kw = watch.extreme_kw
            watch.extreme_kw = kw
            watch.lowest_pu = np.inf
            watch.highest_pu = -np.inf

            period_ticks = max(turn.tick - turns[_back(ring, count, 2)].tick, 1)
            needed = _turns_needed(period_ticks, judged_ticks)
            if count <= needed or period_ticks > longest_ticks:  # the very first turn has no swing before it
                continue
            sustained = _is_sustained(turns, ring, count, needed, watch.swings_apart)
            if sustained and not _is_driven(turns, drives_at_turns, ring, count, needed):
                _note(found[0], turns, ring, count, needed, watch.unit)

"""This module models OpenDSS's control loop within one step of a time series: sample the circuit, act, and solve again.

`ControlQueue` does for a script's relays what the engine's control queue does. After each power flow the run calls
`react`, and solves again for as long as a tap or capacitor moves.
"""

import copy
import math
from collections import Counter

import numpy as np

from grid_models.ac.opendss.controls import ScriptControl
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.relays import ControlRelay, QueuedAction, RelayReading
from grid_models.ac.opendss.script_qsts import ScriptQsts
from grid_models.ac.opendss.sensing import Sensing
from grid_models.arrays import Complexes, Flags, Floats
from grid_models.network.regulators import MOST_ROUNDS, SAME_TIME_S, TapControl, Timing
from grid_models.reuse import reused

#: Steps of this length or more [s] are controlled as in the engine's daily and yearly modes, and shorter ones as in its
#: duty mode.
_STATIC_FROM_S = 60.0
#: The most visits to the same positions in one step. The controls are then hunting, and the engine would give up.
_MOST_VISITS = 4


def control_mode(stated: str, own: ScriptQsts | None, timing: Timing) -> str:
    """Return the control mode of a run: static, time or off.

    A run in the steps of the script's own series has that series' mode. In other steps `static` would let a tap answer
    within a fraction of a second, or the duty mode's `time` make it wait for an hour, so the rows' length decides.

    Parameters
    ----------
    stated
        The script's ControlMode in its base case.
    own
        The script's own series, if it has one and the run follows its profiles.
    timing
        That of the run's rows.
    """
    if own is not None:
        is_own_step = math.isclose(own.step_s, timing.step_s)
        if own.control_mode == "off" or (is_own_step and own.control_mode in ("static", "time")):
            return own.control_mode
    elif stated == "off":
        return stated
    is_static = stated != "time" and (timing.settle or timing.step_s >= _STATIC_FROM_S)
    return "static" if is_static else "time"


class ControlQueue(TapControl):
    """The queue lets a script's relays act in the order and at the times that the engine's control mode would.

    In *static* mode they come to rest within each step, and delays only say which of them acts first. In *time* mode an
    action waits for the first step at which it is due.

    Parameters
    ----------
    conversion
        The circuit that the relays measure.
    controls
        The devices, whose relays are copied.
    timing, own
        As for `control_mode`.
    """

    def __init__(
        self, conversion: Conversion, controls: list[ScriptControl], timing: Timing, own: ScriptQsts | None
    ) -> None:
        start = np.array([control.start for control in controls], dtype=float)
        super().__init__([control.relay.delays.first_s for control in controls], start)
        self._relays = copy.deepcopy([control.relay for control in controls])
        self._sensing = _sensing_of(conversion, self._relays)
        self._start_s = timing.start_s
        self.mode = control_mode(controls[0].mode, own, timing)
        self._static = self.mode == "static"
        self._row = -1
        self._step_s = timing.step_s
        self._visits = Counter[tuple[int, ...]]()
        self._rounds = 0

    def place(self, positions: Floats) -> None:
        super().place(positions)
        for relay, position in zip(self._relays, positions.tolist(), strict=True):
            relay.place(int(position))

    def switch(self, active: Flags) -> None:
        self._active = active

    def begin_row(self, step_s: float) -> None:
        self._row = self._row + 1
        self._rounds = 0
        self._visits.clear()

    def react(self, voltage: Floats, phasors: Complexes | None = None) -> bool:
        """Let the relays act on the node voltages `phasors` [p.u.], and return whether any position changed."""
        assert phasors is not None
        before = tuple(relay.position for relay in self._relays)
        if before != tuple(self.positions):  # a series may start from other positions than the base case's
            TapControl.place(self, np.array(before, dtype=float))
            return True
        if self.mode == "off":
            return False
        self._visits[before] += 1
        if self._visits[before] > _MOST_VISITS:
            return False
        readings = self._sensing.read(phasors, before, self._active)
        while self._rounds < MOST_ROUNDS and self._sample_and_act(readings):
            self._rounds += 1
            after = tuple(relay.position for relay in self._relays)
            if after != before:
                self._record(np.array(after, dtype=float), self._row * self._step_s, self._step_s)
                return True
        return False

    def _sample_and_act(self, readings: list[RelayReading]) -> bool:
        """Let every relay sample its reading and carry out what is due. Return whether any action was due."""
        now_s = self._start_s + self._row * self._step_s
        for relay, reading in zip(self._relays, readings, strict=True):
            relay.sample(reading, now_s)
        first_s = min((action.due_s for relay in self._relays for action in relay.queue), default=None)
        if first_s is None:
            return False
        until_s = (first_s if self._static else now_s) + SAME_TIME_S
        for relay in self._relays:
            action = _pop(relay.queue, until_s)
            while action:
                relay.act(action, now_s, self._static)
                action = _pop(relay.queue, until_s)
        return first_s <= until_s


def _sensing_of(conversion: Conversion, relays: list[ControlRelay]) -> Sensing:
    """Return the relays' instruments. A study builds them once, though each counterfactual has a queue of its own."""
    watched = tuple((relay.element, tuple(relay.nodes), tuple(relay.remote_nodes)) for relay in relays)
    return reused("sensing", (conversion, watched), lambda: Sensing(conversion, relays))


def _pop(queue: list[QueuedAction], until_s: float) -> QueuedAction | None:
    """Remove and return the earliest action, if it is due by `until_s` [s]."""
    first = min(queue, key=lambda action: action.due_s, default=None)
    if first is None or first.due_s > until_s:
        return None
    queue.remove(first)
    return first

"""Telling when the loop has reached its equilibrium, with `time.settle`."""

import numpy as np

from grid_models.arrays import Floats

#: The controller's period on the way to an equilibrium, unless the scenario gives one. It is the paper's.
PERIOD_S = 0.02

#: A row is given up after so many rounds: of a controller that says when its answer is final, and of any other.
MOST_ROUNDS_IF_TOLD, MOST_ROUNDS = 60, 6000

# How much further the loop may be expected to move: a tenth of the least violation that counts [p.u.], and this share
# of each unit's rating.
_VOLTAGE_PU, _POWER_SHARE = 1e-5, 1e-3
_QUIET_S = 1.0  # a controller that does not say must stay quiet for this long, since it may be waiting
_SLOWEST = 0.999  # moves are taken to shrink by at least this factor a round


class Settling:
    """Watches the rounds of one row after another.

    A small move proves nothing, since a slow controller makes many. So the moves are taken to shrink as the last two
    did, and it is their sum to infinity that must be small.
    """

    def __init__(self, rating: Floats, period_s: float) -> None:
        self._per_power = np.divide(1, _POWER_SHARE * rating, out=np.zeros(len(rating)), where=rating > 0)
        self._quiet_rounds = max(2, round(_QUIET_S / period_s))

    def begin(self, voltage: Floats, p: Floats, q: Floats) -> None:
        """Take the state that the controller sees first."""
        self._last, self._move = (voltage, p, q), 0.0
        self._rounds = self._quiet = 0
        self.settled = False

    def is_over(self, voltage: Floats, p: Floats, q: Floats, at_rest: bool | None) -> bool:
        """Take the state after a decision, and what the controller said of it. `settled` then says how the row ends."""
        (last_voltage, last_p, last_q), self._last = self._last, (voltage, p, q)
        by_power = (np.maximum(abs(p - last_p), abs(q - last_q)) * self._per_power).max(initial=0)
        move = max(float(np.fmax.reduce(abs(voltage - last_voltage))) / _VOLTAGE_PU, by_power)
        shrinking = min(move / self._move, _SLOWEST) if self._move else _SLOWEST
        self._move, self._rounds = move, self._rounds + 1
        self._quiet = self._quiet + 1 if move < 1 - shrinking else 0
        self.settled = self._quiet >= self._quiet_rounds if at_rest is None else at_rest and self._quiet > 0
        return self.settled or self._rounds >= (MOST_ROUNDS if at_rest is None else MOST_ROUNDS_IF_TOLD)

"""The time from a sample until the commands that answer it have done their work, and the commands on their way."""

from collections import deque
from typing import NamedTuple

from controllers.protocol import Setup, outward_s
from grid_models.arrays import Floats

_LAGS = 3  # time constants, after which an inverter has all but reached its setpoint
_MISSED_SAMPLES = 4  # in a row; beyond that it is no chance loss


class Command(NamedTuple):
    time_s: float
    u: Floats
    planned: Floats  #: for each `Side`, how far past the limits it was expected to lead


class RoundTrip:
    def __init__(self, setup: Setup) -> None:
        self._period_s, self._outward_s = setup.period_s, outward_s(setup)
        lag_s = float(setup.fleet.response_s.max(initial=0))
        self._acting_s = self._outward_s + setup.period_s + (_LAGS - 1) * lag_s
        self._commands: deque[Command] = deque()
        self._sampled_s = self._in_touch_s = self.now_s = -float("inf")
        self.sample_delay_s = 0.0  #: the greatest age at which a sample has come

    @property
    def usual_s(self) -> float:
        return self.sample_delay_s + self._outward_s

    @property
    def present_s(self) -> float:
        """Longer than usual while samples fail to come."""
        return max(self.usual_s, self.now_s - self._sampled_s - self._period_s + self._outward_s)

    @property
    def in_command(self) -> bool:
        """Whether the newest sample shows the work of its commands, and not that of the start or of a fallback."""
        return self._sampled_s - self._in_touch_s > self._acting_s

    def tick(self, time_s: float) -> None:
        self.now_s = time_s

    def arrived(self, sampled_s: float) -> bool:
        """Take a new sample's time, and tell whether it is the first after being out of touch."""
        returns = sampled_s - self._sampled_s > max(self.usual_s, (_MISSED_SAMPLES + 1) * self._period_s)
        if returns:
            self._in_touch_s = self.now_s
        self._sampled_s, self.sample_delay_s = sampled_s, max(self.sample_delay_s, self.now_s - sampled_s)
        while len(self._commands) > 1 and self._commands[0].time_s < sampled_s - self._acting_s:
            self._commands.popleft()
        return returns

    def send(self, u: Floats, planned: Floats) -> None:
        if self.now_s - self._sampled_s <= self.usual_s + self._acting_s:  # later ones all answer the same sample
            self._commands.append(Command(self.now_s, u, planned))

    def acting(self) -> list[Command]:
        """The commands that can have had a part in the newest sample."""
        return [command for command in self._commands if command.time_s < self._sampled_s]

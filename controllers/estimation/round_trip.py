"""The round trip: the time from a sample until the units have followed the commands that answer it."""

from collections import deque

from controllers.protocol import Setup, outward_s
from grid_models.arrays import Floats


class RoundTrip:
    """Measures how late the samples come, and remembers the commands that are on their way.

    At each step, set `now_s`; call `arrived` if there is a new sample; and `send` with the command.
    """

    def __init__(self, setup: Setup) -> None:
        self._period_s = setup.period_s
        self._outward_s = outward_s(setup)
        # A command acts until the next has come, and the inverters have lagged behind that for three time constants.
        self._acting_s = self._outward_s + setup.period_s + 2 * float(setup.fleet.response_s.max(initial=0))
        self._commands: deque[tuple[float, Floats]] = deque()
        self.now_s = -float("inf")
        self._sampled_s = -float("inf")
        self._in_touch_s = -float("inf")
        self.sample_delay_s = 0.0  #: the greatest age at which a sample has come

    @property
    def usual_s(self) -> float:
        """The round trip while all messages arrive."""
        return self.sample_delay_s + self._outward_s

    @property
    def present_s(self) -> float:
        """The round trip of a command that is sent now. It is longer than usual while samples fail to come."""
        return max(self.usual_s, self.now_s - self._sampled_s - self._period_s + self._outward_s)

    @property
    def in_command(self) -> bool:
        """Whether the newest sample shows the work of the commands, and not that of the start or of a fallback."""
        return self._sampled_s - self._in_touch_s > 2 * self._acting_s

    def arrived(self, sampled_s: float) -> bool:
        """Take a new sample's time, and return whether it is the first after a silence that no chance loss explains."""
        returns = sampled_s - self._sampled_s > max(self.usual_s, 5 * self._period_s)
        if returns:
            self._in_touch_s = self.now_s
        self._sampled_s = sampled_s
        self.sample_delay_s = max(self.sample_delay_s, self.now_s - sampled_s)
        while len(self._commands) > 1 and self._commands[0][0] < sampled_s - self._acting_s:
            self._commands.popleft()
        return returns

    def send(self, u: Floats) -> None:
        """Note a command."""
        if self.now_s - self._sampled_s <= self.usual_s + self._acting_s:  # later ones all answer the same sample
            self._commands.append((self.now_s, u))

    def acting(self) -> list[Floats]:
        """Return the commands that can have had a part in the newest sample."""
        return [u for sent_s, u in self._commands if sent_s < self._sampled_s]

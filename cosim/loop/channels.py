"""This module models the two directions of an imperfect link, in which messages are delayed, overtaken or lost.

`Link` uses them.
"""

from typing import Generic, TypeVar

import numpy as np

from cosim.scenario import seeds
from cosim.scenario.clock import first_tick_at
from cosim.scenario.terms.loop_terms import LinkDirection
from grid_models.arrays import Flags, Floats, Ints

Message = TypeVar("Message")

#: Stands in place of the tick of arrival, for a message that never arrives.
_LOST = -1


class _ArrivalDraws:
    """Seeded random draws decide when each message arrives, and whether it is lost.

    They are the same whether or not the link has outages.
    """

    def __init__(self, way: LinkDirection, step_s: float, seed: int, what: str) -> None:
        self._delay = first_tick_at(way.delay_s, step_s)
        self._jitter = way.jitter_s / step_s
        self._loss_rate = way.loss_rate
        self._losses = seeds.generator(seed, f"lost {what}")
        self._jitters = seeds.generator(seed, f"late {what}")

    def arrivals(self, tick: int, count: int) -> Ints:
        """Return the tick of arrival, or `_LOST`, for each of `count` messages that a perfect link brings at `tick`."""
        ticks = np.full(count, tick + self._delay)
        if self._jitter:
            ticks += np.rint(np.minimum(self._jitter * self._jitters.random(count), 1e15)).astype(int)
        if self._loss_rate:
            ticks[self._losses.random(count) < self._loss_rate] = _LOST
        return ticks


class SampleChannel(Generic[Message]):
    """The channel carries samples from plant to controller: one message at each tick, for the whole feeder.

    Args:
        way: its delay, jitter and loss rate.
        step_s: the length of a tick.
        seed: the scenario's seed.
    """

    def __init__(self, way: LinkDirection, step_s: float, seed: int) -> None:
        self._draws = _ArrivalDraws(way, step_s, seed, "samples")
        self._due: dict[int, tuple[int, Message]] = {}
        self._newest: Message | None = None
        self._newest_tick = -1

    def send(self, tick: int, sample: Message, *, up: bool) -> Message | None:
        """Send a tick's sample, and return the newest that has arrived, if any.

        The link must be `up` both when a sample leaves and when it arrives.
        """
        arrival = int(self._draws.arrivals(tick, 1)[0])
        if up and arrival != _LOST:
            self._due[arrival] = tick, sample
        due = self._due.pop(tick, None)
        if due and up and due[0] > self._newest_tick:
            self._newest_tick, self._newest = due
        return self._newest


class CommandChannel:
    """The channel carries setpoints to `count` units. Each unit's message is delayed or lost by itself.

    It takes the other arguments of `SampleChannel`. `p` and `q` are the newest setpoints that the units have had
    [p.u.].
    """

    def __init__(self, way: LinkDirection, step_s: float, seed: int, count: int) -> None:
        self._draws = _ArrivalDraws(way, step_s, seed, "commands")
        self._due: dict[int, list[tuple[int, Flags, Floats, Floats]]] = {}
        self.p = np.zeros(count)
        self.q = np.zeros(count)
        self.sent_tick = np.full(count, -1)  #: when each unit's newest command was sent; −1 before the first
        self.heard_tick = np.zeros(count, dtype=int)

    def send(self, tick: int, p: Floats, q: Floats, up: Flags) -> None:
        """Send setpoints [p.u.] to the units whose link is `up`."""
        arrivals = np.where(up, self._draws.arrivals(tick, len(p)), _LOST)
        for arrival in set(arrivals.tolist()) - {_LOST}:
            self._due.setdefault(arrival, []).append((tick, arrivals == arrival, p, q))

    def receive(self, tick: int, up: Flags) -> None:
        """Deliver the commands that are due at a tick to the units whose link is `up`, unless they have newer ones."""
        for sent_tick, addressed, p, q in self._due.pop(tick, ()):
            taken = addressed & up & (sent_tick > self.sent_tick)
            self.p = np.where(taken, p, self.p)
            self.q = np.where(taken, q, self.q)
            self.sent_tick[taken] = sent_tick
            self.heard_tick[taken] = tick

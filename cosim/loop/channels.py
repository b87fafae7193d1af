"""Messages on their way: late, overtaken or lost."""

from typing import Generic, TypeVar

import numpy as np

from cosim.scenario import seeds
from cosim.scenario.clock import first_tick_at
from cosim.scenario.terms.link_terms import LinkDirection
from grid_models.arrays import Flags, Floats, Ints

Sample = TypeVar("Sample")

_LOST = -1


class _Fate:
    """Draws when each message arrives. It draws the same whatever becomes of the link."""

    def __init__(self, way: LinkDirection, step_s: float, seed: int, what: str) -> None:
        self._delay, self._jitter = first_tick_at(way.delay_s, step_s), way.jitter_s / step_s
        self._loss_rate = way.loss_rate
        self._losses, self._jitters = seeds.generator(seed, f"lost {what}"), seeds.generator(seed, f"late {what}")

    def arrivals(self, tick: int, count: int) -> Ints:
        """The tick for each of some messages that would arrive at this one over a perfect link, or `_LOST`."""
        ticks = np.full(count, tick + self._delay)
        if self._jitter:
            ticks += np.rint(np.minimum(self._jitter * self._jitters.random(count), 1e15)).astype(int)
        if self._loss_rate:
            ticks[self._losses.random(count) < self._loss_rate] = _LOST
        return ticks


class SampleChannel(Generic[Sample]):
    """One message at each tick, for the whole feeder."""

    def __init__(self, way: LinkDirection, step_s: float, seed: int) -> None:
        self._fate = _Fate(way, step_s, seed, "samples")
        self._due: dict[int, tuple[int, Sample]] = {}
        self._newest: Sample | None = None
        self._newest_tick = -1

    def send(self, tick: int, sample: Sample, *, up: bool) -> Sample | None:
        """Return the newest to have arrived. The link must be `up` both when a sample leaves and when it arrives."""
        arrival = int(self._fate.arrivals(tick, 1)[0])
        if up and arrival != _LOST:
            self._due[arrival] = tick, sample
        if (due := self._due.pop(tick, None)) and up and due[0] > self._newest_tick:
            self._newest_tick, self._newest = due
        return self._newest


class CommandChannel:
    """A message for each unit, each with its own fate. `p` and `q` are the newest that the units have had."""

    def __init__(self, way: LinkDirection, step_s: float, seed: int, count: int) -> None:
        self._fate = _Fate(way, step_s, seed, "commands")
        self._due: dict[int, list[tuple[int, Flags, Floats, Floats]]] = {}
        self.p, self.q = np.zeros(count), np.zeros(count)
        self.sent_tick = np.full(count, -1)  #: of those; −1 before the first
        self.heard_tick = np.zeros(count, dtype=int)

    def send(self, tick: int, p: Floats, q: Floats, up: Flags) -> None:
        arrivals = np.where(up, self._fate.arrivals(tick, len(p)), _LOST)
        for arrival in set(arrivals.tolist()) - {_LOST}:
            self._due.setdefault(arrival, []).append((tick, arrivals == arrival, p, q))

    def receive(self, tick: int, up: Flags) -> None:
        for sent_tick, addressed, p, q in self._due.pop(tick, ()):
            taken = addressed & up & (sent_tick > self.sent_tick)
            self.p, self.q = np.where(taken, p, self.p), np.where(taken, q, self.q)
            self.sent_tick[taken], self.heard_tick[taken] = sent_tick, tick

"""This module works out a settled (QSTS) run's load, sun and wind once, for all the sizes that a search tries."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, Self

import numpy as np

from cosim.errors import RunError
from cosim.loop.messages import Weather
from cosim.loop.weather import WeatherSource
from cosim.scenario.inputs.schedules import generation_varies
from cosim.scenario.load import Scenario
from grid_models.arrays import Floats, Ints, Matrix


class Spool:
    """A spool keeps rows of numbers in a scratch file, since a year of a large feeder's would not fit in memory."""

    def __init__(self) -> None:
        self._count = 0

    @cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(prefix="cosim-")  # `rows` closes it

    def add(self, parts: Iterable[Floats]) -> None:
        """Append one row, which is the arrays in `parts` joined end to end."""
        try:
            self._file.write(np.concatenate(list(parts)).data)
        except OSError as error:
            raise RunError(f"{tempfile.gettempdir()}: the study's rows cannot be written: {error.strerror}") from error
        self._count += 1

    def rows(self) -> Matrix:
        """Return all rows as a matrix that is mapped from the file. No row can be added afterwards."""
        with self._file:
            return np.asarray(np.memmap(self._file, dtype=float, mode="c")).reshape(self._count, -1)


@dataclass(frozen=True, eq=False)
class WeatherTable:
    """A weather table holds the load and the available power of every row, and serves as the `Rows` of a core.

    The loads are the true ones, whatever the scenario lets the controller know of them.
    """

    shares: Matrix  #: each unit's available power in each row, as a share of its rating
    share_sums: Floats  #: each unit's `shares`, summed over all rows
    by_bus: list[Matrix]  #: the load's P and Q; and, if it varies, those of the generation that nobody controls
    events: Ints  #: the ticks that no choice of rows may leave out
    rating: Floats  #: each unit's size in the run at hand [p.u.], by which `at` multiplies its share
    ticks: Ints  #: those that are solved

    @classmethod
    def of(cls, scenario: Scenario, terminals: int = 0) -> Self:
        """Return the table of all rows of a scenario.

        Args:
            scenario: whose profiles are sampled.
            terminals: how many further buses, with no load, the runs will have.
        """
        source = WeatherSource(scenario)
        spool = Spool()
        rating = scenario.fleet.size
        per_rating = 1 / np.where(rating > 0, rating, 1.0)
        nothing = np.zeros(terminals)
        quantities = 4 if generation_varies(scenario.schedules) else 2
        for tick in range(scenario.settings.time.ticks):
            now = source.at(tick)[0]
            by_bus = [each for each in (now.load_p, now.load_q, now.surplus, now.surplus_q) if each is not None]
            spool.add([now.resource * per_rating, *(part for each in by_bus for part in (each, nothing))])
        shares, rest = np.hsplit(spool.rows(), [len(rating)])
        events = np.array(sorted(scenario.timeline.states))
        return cls(shares, shares.sum(axis=0), np.hsplit(rest, quantities), events, rating, np.arange(len(shares)))

    def only(self, ticks: Ints) -> Self:
        """Return the table in which only some `ticks`, and those of the events, are solved."""
        return replace(self, ticks=np.union1d(ticks, self.events))

    def at(self, tick: int) -> tuple[Weather, Weather]:
        """Return the weather at a `tick` twice: as it is, and as the controller is told it."""
        load_p, load_q, *surplus = (each[tick] for each in self.by_bus)
        weather = Weather(self.shares[tick] * self.rating, load_p, load_q)
        if surplus:
            weather.surplus, weather.surplus_q = surplus
        return weather, weather

    def after(self, tick: int) -> int:
        """Return the next tick to solve after `tick`, or the number of rows if none is left."""
        index = self.ticks.searchsorted(tick, side="right")
        return int(self.ticks[index]) if index < len(self.ticks) else len(self.shares)

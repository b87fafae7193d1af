"""Extremes, counts and sums over ticks, in constant memory.

They are fed an archive's rows. When not every tick is a row, the recorder feeds them instead, and stores them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from controllers import Objective
from cosim.scenario.terms.tolerances import FeederLimits, outside_limits
from cosim.topics.terms import Terms
from grid_models.arrays import Flags, Floats, Ints, Matrix


class Units(NamedTuple):
    position: Ints  #: the column of each one's bus
    rating_kw: Floats
    is_load: Flags


@dataclass(frozen=True)
class Scope:
    """What stays the same for all of a run's ticks."""

    objective: Objective
    marks: FeederLimits
    bus_id: Ints
    storage: Flags  #: of each unit
    start_up_s: float
    units: Units
    terms: Terms

    @property
    def is_generator(self) -> Flags:
        """Which units are PV or wind."""
        return ~self.storage & ~self.units.is_load


class Ticks:
    """A block of consecutive ticks. Indexing gives one of the archive's series."""

    def __init__(self, series: Mapping[str, np.ndarray], scope: Scope) -> None:
        self._series, self.scope, self.time_s = series, scope, series["time_s"]

    def __getitem__(self, name: str) -> np.ndarray:
        return self._series[name]

    def has(self, name: str) -> bool:
        return name in self._series

    @cached_property
    def after_start_up(self) -> "Ticks":
        """Those after the start-up."""
        return self._from(self.scope.start_up_s)

    @cached_property
    def played(self) -> "Ticks":
        """Those whose energy counts: all but a replay's lead-in."""
        return self._from(self.scope.terms.lead_in_s)

    def _from(self, time_s: float) -> "Ticks":
        first = np.searchsorted(self.time_s, time_s)
        return Ticks({name: values[first:] for name, values in self._series.items()}, self.scope)

    def outside(self, voltage: str = "bus/v_ac_pu") -> Flags:
        """Where and when a series of voltages is past its limits."""
        return outside_limits(self[voltage], self.scope.objective)


def count(flags: np.ndarray) -> float:
    """The ticks in which some flag is set."""
    return float(flags.any(axis=1).sum())


@dataclass
class Sums:
    """What one metric gathers. Its fields are numbers, arrays or dataclasses of them, and no two metrics share a name.

    One whose name starts with `_` is needed only on the way. It may be anything, and is not stored.
    """

    needs: ClassVar[tuple[str, ...]] = ()  #: the series without which there is nothing to gather
    reads: ClassVar[tuple[str, ...]] = ()  #: those that it also reads, where an archive has them
    table: ClassVar[str] = ""  #: its numbers are stored in `totals/{table}name` and `totals/{table}value`
    costly: ClassVar[bool] = False  #: stored even if every tick is a row, so that no reader need gather it again

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        return True

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        return cls()

    def add(self, ticks: Ticks) -> None:
        raise NotImplementedError


@dataclass
class Peak:
    """The highest value so far, and where and when it was met."""

    value: float = -np.inf
    bus: float = 0  #: its number
    time_s: float = 0

    @property
    def met(self) -> bool:
        return bool(np.isfinite(self.value))

    def meet(self, ticks: Ticks, values: Matrix) -> tuple[int, int] | None:
        """Take a value for each tick and bus. If one is the new peak, return its row and column."""
        if len(values) == 0:
            return None
        row, column = divmod(int(values.argmax()), values.shape[1])
        if not values[row, column] > self.value:
            return None
        self.value = float(values[row, column])
        self.bus, self.time_s = float(ticks.scope.bus_id[column]), float(ticks.time_s[row])
        return row, column


@dataclass(eq=False)
class Peaks:
    """What each of some flows did against its limit: in the whole run, and after the start-up."""

    peak: Floats
    peak_time_s: Floats
    late_peak: Floats
    late_peak_time_s: Floats
    ticks_over: Floats
    late_ticks_over: Floats
    ticks_any_over: Floats  #: one number
    late_ticks_any_over: Floats

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(
            peak=np.full(size, -np.inf),
            peak_time_s=np.zeros(size),
            late_peak=np.full(size, -np.inf),
            late_peak_time_s=np.zeros(size),
            ticks_over=np.zeros(size),
            late_ticks_over=np.zeros(size),
            ticks_any_over=np.zeros(()),
            late_ticks_any_over=np.zeros(()),
        )

    def add(self, ticks: Ticks, values: Matrix, mark: Floats) -> None:
        over, judged = values > mark, slice(len(values) - len(ticks.after_start_up.time_s), None)
        _raise_peaks(self.peak, self.peak_time_s, values, ticks.time_s)
        _raise_peaks(self.late_peak, self.late_peak_time_s, values[judged], ticks.after_start_up.time_s)
        self.ticks_over += over.sum(axis=0)
        self.late_ticks_over += over[judged].sum(axis=0)
        self.ticks_any_over += count(over)
        self.late_ticks_any_over += count(over[judged])

    def judged(self) -> tuple[Floats, Floats]:
        """The peaks after the start-up, and their times. A run that is all start-up counts whole."""
        if np.isfinite(self.late_peak).any():
            return self.late_peak, self.late_peak_time_s
        return self.peak, self.peak_time_s


def _raise_peaks(peak: Floats, peak_time_s: Floats, values: Matrix, time_s: Floats) -> None:
    if len(values):
        higher = np.flatnonzero(values.max(axis=0) > peak)
        rows = values[:, higher].argmax(axis=0)
        peak[higher], peak_time_s[higher] = values[rows, higher], time_s[rows]

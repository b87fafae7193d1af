"""These accumulators keep extremes, counts and sums over ticks, in constant memory.

They are normally fed with an archive's rows, a block at a time. When `record.every` keeps only some ticks as rows, the
recorder feeds them during the run and stores them (see `totals.py`). So their field names are part of the archive's
format. In those names, `late` means after the start-up. `Terms` and `Scope` hold what they need to know of the run.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from controllers import Objective
from cosim.scenario.controller_schema import kind_of
from cosim.scenario.terms.tolerances import FeederLimits, outside_limits
from grid_models.arrays import Flags, Floats, Ints, Matrix


@dataclass(frozen=True)
class Terms:
    """Hold the time step, the averaging of the limits, and how quickly the controller can respond."""

    step_s: float
    duration_s: float  #: as planned
    mean_s: float  #: the averaging time; 0 if each tick is judged by itself
    allowed_share: float  #: the share of a bus's means that may be outside the voltage limits
    outer_limits_pu: list[float] | None  #: the lower and upper voltage that even those may not pass
    has_dynamics: bool  #: a controller acts over time; in a settled run it has always come to rest
    answer_s: float  #: from a sample's arrival until the units have followed the answer to it
    lead_in_s: float = 0.0  #: the first part of a trial's replay, whose energy does not count

    @classmethod
    def of(cls, attributes: Mapping[str, Any], series: Collection[str]) -> Self:
        """Read the terms from an archive's `attributes` and the names of its `series`. Old archives get defaults."""
        return cls(
            step_s=attributes["step_s"],
            duration_s=attributes["duration_s"],
            mean_s=attributes.get("mean_s", 0.0),
            allowed_share=attributes.get("allowed_share", 0.0),
            outer_limits_pu=[float(pu) for pu in attributes.get("outer_limits_pu", ())] or None,
            has_dynamics=kind_of(attributes["controller"]).acts and "grid/settled" not in series,
            answer_s=attributes.get("answer_s", 0.0),
            lead_in_s=attributes.get("lead_in_s", 0.0),
        )

    @property
    def asks_for_means(self) -> bool:
        """Return whether the scenario asks for means, or allows a share of them outside the limits."""
        return bool(self.mean_s or self.allowed_share)

    @property
    def mean_ticks(self) -> int:
        """Return the number of ticks in one mean. It is rounded down, which is the stricter way.

        The count is capped, since a mean that is longer than the run needs no exact length.
        """
        return max(1, math.floor(min(self.mean_s / self.step_s, 1e15) + 1e-9))


class Units(NamedTuple):
    """Hold the rated data of the DERs, with an entry for each."""

    position: Ints  #: the column of each one's bus
    rating_kw: Floats
    is_load: Flags


@dataclass(frozen=True)
class Scope:
    """The scope holds what stays the same for all ticks of a run."""

    objective: Objective
    feeder_limits: FeederLimits
    bus_id: Ints
    storage: Flags  #: whether each unit is a battery
    start_up_s: float
    units: Units
    terms: Terms

    @property
    def is_generator(self) -> Flags:
        """Return, for each unit, whether it is PV or wind."""
        return ~self.storage & ~self.units.is_load


class Ticks:
    """Hold a block of consecutive ticks. Indexing it by name gives one of the archive's series."""

    def __init__(self, series: Mapping[str, np.ndarray], scope: Scope) -> None:
        self._series = series
        self.scope = scope
        self.time_s = series["time_s"]

    def __getitem__(self, name: str) -> np.ndarray:
        return self._series[name]

    def has(self, name: str) -> bool:
        """Return whether the block holds the series `name`."""
        return name in self._series

    @cached_property
    def after_start_up(self) -> "Ticks":
        """Return the ticks that follow the start-up, on which the limits are judged."""
        return self._from(self.scope.start_up_s)

    @cached_property
    def played(self) -> "Ticks":
        """Return the ticks whose energy counts, which are all but the lead-in of a trial's replay."""
        return self._from(self.scope.terms.lead_in_s)

    def _from(self, time_s: float) -> "Ticks":
        first = np.searchsorted(self.time_s, time_s)
        return Ticks({name: values[first:] for name, values in self._series.items()}, self.scope)

    def outside(self, voltage: str = "bus/v_ac_pu") -> Flags:
        """Return, for each tick and bus, whether the series named by `voltage` is past a voltage limit."""
        return outside_limits(self[voltage], self.scope.objective)


def count(flags: np.ndarray) -> float:
    """Return the number of ticks, which are the rows of `flags`, in which some flag is set."""
    return float(flags.any(axis=1).sum())


@dataclass
class Sums:
    """Each metric has a subclass of `Sums` for what it accumulates over ticks, such as extremes and counts.

    Its fields are numbers, arrays or dataclasses of them. They are stored under their names, so no two subclasses may
    share one. A field whose name starts with `_` is working state: it may be of any type, and is not stored.
    """

    needs: ClassVar[tuple[str, ...]] = ()  #: the series without which there is nothing to gather
    reads: ClassVar[tuple[str, ...]] = ()  #: those that it also reads, where an archive has them
    table: ClassVar[str] = ""  #: its numbers are stored in `totals/{table}name` and `totals/{table}value`
    costly: ClassVar[bool] = False  #: stored even if every tick is a row, so that no reader need gather it again

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        """Return whether these sums are needed in a run of this scope."""
        return True

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        """Return the sums as they are before the first tick."""
        return cls()

    def add(self, ticks: Ticks) -> None:
        """Accumulate the next block of ticks. Blocks come in the order of time."""
        raise NotImplementedError


@dataclass
class Peak:
    """Keep a running maximum, with the bus and the time at which it was reached."""

    value: float = -np.inf
    bus: float = 0  #: its number
    time_s: float = 0

    @property
    def met(self) -> bool:
        """Return whether any value has been seen."""
        return bool(np.isfinite(self.value))

    def meet(self, ticks: Ticks, values: Matrix) -> tuple[int, int] | None:
        """Update the maximum from `values`, which has a row for each of `ticks` and a column for each bus.

        Return the row and column of the new maximum, or None if the old one stands.
        """
        if len(values) == 0:
            return None
        row, column = divmod(int(values.argmax()), values.shape[1])
        if not values[row, column] > self.value:
            return None
        self.value = float(values[row, column])
        self.bus = float(ticks.scope.bus_id[column])
        self.time_s = float(ticks.time_s[row])
        return row, column


@dataclass(eq=False)
class Peaks:
    """Hold the maxima of some currents or powers, and their ticks over a limit, with an entry for each.

    The fields that begin with `late_` leave out the start-up, and the others cover the whole run.
    """

    peak: Floats
    peak_time_s: Floats
    late_peak: Floats
    late_peak_time_s: Floats
    ticks_over: Floats
    late_ticks_over: Floats
    ticks_any_over: Floats  #: a single number: the ticks in which any entry was over its limit
    late_ticks_any_over: Floats

    @classmethod
    def empty(cls, size: int) -> Self:
        """Return the state before the first tick, for `size` currents or powers."""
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
        """Accumulate `values`, with a row for each of `ticks`. `mark` is the highest value that passes."""
        over = values > mark
        judged_rows = slice(len(values) - len(ticks.after_start_up.time_s), None)
        _raise_peaks(self.peak, self.peak_time_s, values, ticks.time_s)
        _raise_peaks(self.late_peak, self.late_peak_time_s, values[judged_rows], ticks.after_start_up.time_s)
        self.ticks_over += over.sum(axis=0)
        self.late_ticks_over += over[judged_rows].sum(axis=0)
        self.ticks_any_over += count(over)
        self.late_ticks_any_over += count(over[judged_rows])

    def judged(self) -> tuple[Floats, Floats]:
        """Return the peaks after the start-up and their times [s], or the whole run's if it is all start-up."""
        if np.isfinite(self.late_peak).any():
            return self.late_peak, self.late_peak_time_s
        return self.peak, self.peak_time_s


def _raise_peaks(peak: Floats, peak_time_s: Floats, values: Matrix, time_s: Floats) -> None:
    """Update `peak` and `peak_time_s` in place, for each column of `values` that exceeds its peak."""
    if len(values):
        higher = np.flatnonzero(values.max(axis=0) > peak)
        rows = values[:, higher].argmax(axis=0)
        peak[higher] = values[rows, higher]
        peak_time_s[higher] = time_s[rows]

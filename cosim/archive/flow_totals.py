"""Peaks and counts of the branches' currents and of the substations' power, over ticks, in constant memory.

As with `Totals`, the analysis feeds it an archive's rows, or the recorder every tick when not all of them are rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields

import numpy as np

from controllers import Objective
from grid_models.arrays import Floats, Matrix

#: A current or a power is past its limit when it exceeds it by more than this share.
FLOW_MARGIN = 0.005

INPUTS = ("time_s", "line/current_a", "grid/source_kw")


@dataclass(eq=False)
class Peaks:
    """What some quantities did against their limits, over all ticks and over the `settled` ones after the start-up."""

    peak: Floats  #: of each quantity; −inf before the first tick
    peak_time_s: Floats
    settled_peak: Floats
    settled_peak_time_s: Floats
    ticks_over: Floats  #: at which each was past its limit
    settled_ticks_over: Floats
    ticks_any_over: Floats  #: one number: the ticks at which some quantity was
    settled_ticks_any_over: Floats

    @classmethod
    def empty(cls, count: int) -> "Peaks":
        return cls(
            peak=np.full(count, -np.inf),
            peak_time_s=np.zeros(count),
            settled_peak=np.full(count, -np.inf),
            settled_peak_time_s=np.zeros(count),
            ticks_over=np.zeros(count),
            settled_ticks_over=np.zeros(count),
            ticks_any_over=np.zeros(()),
            settled_ticks_any_over=np.zeros(()),
        )

    def add(self, time_s: Floats, values: Matrix, threshold: Floats, start_up_s: float) -> None:
        """Count a block of ticks. A threshold of NaN is never passed."""
        over, settled = values > threshold, slice(np.searchsorted(time_s, start_up_s), None)
        _raise_peaks(self.peak, self.peak_time_s, values, time_s)
        _raise_peaks(self.settled_peak, self.settled_peak_time_s, values[settled], time_s[settled])
        self.ticks_over += over.sum(axis=0)
        self.settled_ticks_over += over[settled].sum(axis=0)
        self.ticks_any_over += over.any(axis=1).sum()
        self.settled_ticks_any_over += over[settled].any(axis=1).sum()


def _raise_peaks(peak: Floats, peak_time_s: Floats, values: Matrix, time_s: Floats) -> None:
    if len(values):
        higher = np.flatnonzero(values.max(axis=0) > peak)
        rows = values[:, higher].argmax(axis=0)
        peak[higher], peak_time_s[higher] = values[rows, higher], time_s[rows]


def loading_limit(objective: Objective) -> float:
    """The share of its rating that a branch may carry."""
    return objective.max_loading or 1.0


class FlowTotals:
    """`current` has each branch's current [A], and `exchange` the export and then the import [kW]."""

    def __init__(self, objective: Objective, rating_a: Floats, installed_kw: float, start_up_s: float) -> None:
        self._start_up_s, self._limits_loading = start_up_s, objective.max_loading is not None
        self.current, self.exchange = Peaks.empty(len(rating_a)), Peaks.empty(2)
        self.overload_a = rating_a * loading_limit(objective) * (1 + FLOW_MARGIN)
        limit_kw = np.array([objective.max_export_kw, objective.max_import_kw], dtype=float)  # None becomes NaN
        self.excess_kw = limit_kw + FLOW_MARGIN * np.maximum(abs(limit_kw), installed_kw)  # a limit may be zero

    def add(self, block: Mapping[str, np.ndarray]) -> None:
        """Count a block of consecutive ticks, given as the datasets `INPUTS`."""
        time_s, source_kw = block["time_s"], block["grid/source_kw"]
        self.current.add(time_s, block["line/current_a"], self.overload_a, self._start_up_s)
        self.exchange.add(time_s, np.column_stack([-source_kw, source_kw]), self.excess_kw, self._start_up_s)

    def broken(self, block: Mapping[str, np.ndarray]) -> np.ndarray:
        """The ticks at which a limit that the objective sets on a flow is broken."""
        exchange_kw = np.column_stack([-block["grid/source_kw"], block["grid/source_kw"]])
        overloaded = (block["line/current_a"] > self.overload_a).any(axis=1) & self._limits_loading
        return overloaded | (exchange_kw > self.excess_kw).any(axis=1)

    def datasets(self) -> dict[str, Floats]:
        """Every total, by its path in an archive."""
        return {
            f"totals/{name}/{field.name}": getattr(peaks, field.name)
            for name, peaks in (("current_a", self.current), ("exchange_kw", self.exchange))
            for field in fields(Peaks)
        }

    def restore(self, read: Callable[[str], Floats]) -> None:
        """Take the totals that an archive stores."""
        for path, total in self.datasets().items():
            total[...] = read(path)

"""Average voltage, current and exchange over consecutive windows, and count the means that break a limit.

The windows do not overlap, and the first begins at the end of the start-up. `figures.py` makes the metric from them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.scenario.terms.tolerances import export_and_import
from cosim.topics.sums import Peak, Peaks, Scope, Sums, Ticks, count
from grid_models.arrays import Floats, Matrix


@dataclass
class WindowCounts:
    """Hold the extremes and the violations among the means so far. The time of a mean is that of its first tick."""

    number: float
    highest: Peak
    negated_lowest: Peak
    any_outside: float
    outside: Floats  #: at each bus
    live: Floats  #: the means that each bus has; one that is dead for a whole window has none there
    current_a: Peaks
    exchange_kw: Peaks

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        """Return the counts before the first window."""
        buses = len(scope.bus_id)
        branches = len(scope.feeder_limits.rating_a)
        return cls(0, Peak(), Peak(), 0, np.zeros(buses), np.zeros(buses), Peaks.empty(branches), Peaks.empty(2))

    def add(self, scope: Scope, time_s: Floats, total: Matrix, ticks: Matrix) -> None:
        """Count some finished windows, which began at `time_s`.

        `total` holds the sums over each window, and `ticks` the number of ticks in each sum. Both have a row for each
        window, and the columns of `Windows`.
        """
        values = total / np.where(ticks > 0, ticks, np.nan)
        voltage, current_a, source_kw = np.hsplit(values, [len(scope.bus_id), -1])
        means = Ticks({"time_s": time_s, "bus/v_ac_pu": voltage}, scope)
        judged = np.isfinite(voltage) & scope.objective.limited(voltage.shape[1])
        outside = means.outside()
        self.number += len(time_s)
        self.highest.meet(means, np.where(judged, voltage, -np.inf))
        self.negated_lowest.meet(means, np.where(judged, -voltage, -np.inf))
        self.any_outside += count(outside)
        self.outside += outside.sum(axis=0)
        self.live += judged.sum(axis=0)
        self.current_a.add(means, np.nan_to_num(current_a), scope.feeder_limits.current_a)
        self.exchange_kw.add(means, export_and_import(source_kw[:, 0]), scope.feeder_limits.exchange_kw)


@dataclass
class Windows(Sums):
    """Keep the finished windows, and the running sums of the one that is still open.

    Those sums have a column for each bus's voltage [p.u.], then for each branch's current [A], and one for the exchange
    [kW].
    """

    needs = ("bus/v_ac_pu", "line/current_a", "grid/source_kw")
    table = "means_"

    means: WindowCounts
    open_total: Floats
    open_live: Floats  #: the ticks that are in each total
    open_ticks: float = 0
    open_time_s: float = 0

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        return scope.terms.asks_for_means

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        columns = len(scope.bus_id) + len(scope.feeder_limits.rating_a) + 1
        return cls(WindowCounts.empty(scope), np.zeros(columns), np.zeros(columns))

    def add(self, ticks: Ticks) -> None:
        judged = ticks.after_start_up
        length = ticks.scope.terms.mean_ticks
        if len(judged.time_s) == 0:
            return
        values = np.column_stack([judged[name] for name in self.needs])
        place = (int(self.open_ticks) + np.arange(len(values))) % length
        starts = np.union1d([0], np.flatnonzero(place == 0))
        total = np.add.reduceat(np.nan_to_num(values), starts)
        live = np.add.reduceat(np.isfinite(values), starts, dtype=float)
        time_s = judged.time_s[starts]
        if self.open_ticks:
            total[0] += self.open_total
            live[0] += self.open_live
            time_s[0] = self.open_time_s
        self.open_ticks = float((place[-1] + 1) % length)
        self.open_total = total[-1]
        self.open_live = live[-1]
        self.open_time_s = float(time_s[-1])
        whole = slice(-1 if self.open_ticks else None)
        self.means.add(ticks.scope, time_s[whole], total[whole], live[whole])

    def close(self, scope: Scope) -> None:
        """Count the open window as a mean, although it is not full."""
        if self.open_ticks:
            self.means.add(scope, np.array([self.open_time_s]), self.open_total[None], self.open_live[None])
            self.open_ticks = 0

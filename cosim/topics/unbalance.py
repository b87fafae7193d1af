"""Compute the metric of voltage unbalance, for three-phase buses of an unbalanced feeder.

The voltage unbalance factor (VUF) is 100·|V₂|/|V₁| [%], the negative-sequence voltage over the positive-sequence one.
It is reported, but no limit on it is checked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cosim.archive.layout import UNBALANCE
from cosim.charts.chart import Chart
from cosim.charts.palette import COLOURS
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.sums import Peak, Sums, Ticks
from cosim.topics.topic import Metric, Panel, Source, TableSection


@dataclass
class _UnbalanceSums(Sums):
    """Keep the highest unbalance factor so far [%]."""

    needs = (UNBALANCE,)

    unbalance: Peak = field(default_factory=Peak)

    def add(self, ticks: Ticks) -> None:
        self.unbalance.meet(ticks, np.nan_to_num(ticks[UNBALANCE], nan=-np.inf))


@dataclass(frozen=True)
class Unbalance(Metric):
    """Report the highest unbalance factor of the whole run, with its bus and time."""

    sums = (_UnbalanceSums,)

    worst_percent: float
    worst_bus: int | str
    worst_time_s: float

    @classmethod
    def of(cls, source: Source) -> Self | None:
        peak = source.sums(_UnbalanceSums).unbalance if source.has(_UnbalanceSums) else Peak()
        return cls(*source.extreme(peak)) if peak.met else None

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        worst = f"{self.worst_percent:.2f}% (bus {self.worst_bus}, {run.when(self.worst_time_s)})"
        yield TableSection("Unbalance{whole}", {"unbalance factor, highest": worst})

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        text = "The negative-sequence voltage over the positive-sequence one, at the bus where that is highest."
        yield Panel(_chart, "Voltage unbalance", text)


def _chart(run: RunView) -> Chart:
    """Draw the highest unbalance factor of any bus over time."""
    highest = run.thin.derived([UNBALANCE], lambda block: np.fmax.reduce(block[UNBALANCE], axis=1))
    return run.over_time([("", [run.line("highest", highest, COLOURS[3])])], "unbalance factor [%]", reaching=[0])

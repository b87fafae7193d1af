"""Compute the metric of fairness: each unit's curtailment over the whole run, and how evenly it is shared.

Evenness is Jain's fairness index, (Σx)²/(n·Σx²), where x is the curtailed share of each of the n units that had energy
available.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from cosim.topics.energy.charts import loss_diagram
from cosim.topics.run import RunFacts
from cosim.topics.sums import Scope, Sums, Ticks
from cosim.topics.topic import COST, Aside, Measure, Metric, Panel, Remark, Score, Source, TableSection
from grid_models.arrays import Floats

LOSS_COLUMNS = ("available_kwh", "curtailed_kwh", "curtailed_percent")  #: of a `UnitLoss`, in a table

#: A smaller curtailment than this [%] is a solver's round-off, and would read as 0.00%.
_LEAST_LOSS_PERCENT = 0.005
#: The spread is mentioned if the worst and the best unit differ by this many percentage points.
_WORTH_SAYING_POINTS = 1.0


@dataclass
class UnitPowers(Sums):
    """Sum each unit's available and curtailed power [kW] over ticks. Multiplied by the step, they are energies."""

    needs = ("der/available_kw", "der/p_kw")

    unit_available_kw: Floats
    unit_curtailed_kw: Floats

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        return cls(np.zeros(len(scope.storage)), np.zeros(len(scope.storage)))

    def add(self, ticks: Ticks) -> None:
        ticks = ticks.played
        self.unit_available_kw += ticks["der/available_kw"].sum(axis=0)
        self.unit_curtailed_kw += (ticks["der/available_kw"] - ticks["der/p_kw"]).sum(axis=0) * ticks.scope.is_generator


@dataclass(frozen=True)
class UnitLoss:
    """Describe one unit's curtailment. It is zero for a battery, a load, and a unit that had no sun or wind."""

    name: str
    available_kwh: float
    curtailed_kwh: float
    curtailed_percent: float


@dataclass(frozen=True)
class Sharing(Metric):
    """Report the curtailment of each unit, and its fairness."""

    sums = (UnitPowers,)

    by_unit: list[UnitLoss]
    worst: UnitLoss | None  #: this and the next are None if no unit was curtailed
    jain_index: float | None  #: of the shares lost: 1 if they are equal, and 1/n if one of n units loses alone

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(UnitPowers):
            return None
        sums = source.sums(UnitPowers)
        step_h = source.run.step_s / 3600
        available_kwh = sums.unit_available_kw * step_h
        curtailed_kwh = np.maximum(sums.unit_curtailed_kw, 0) * step_h
        generated = available_kwh > 0
        percent = 100 * curtailed_kwh / np.where(generated, available_kwh, np.inf)
        names = source.result.labels("der")
        units = list(map(UnitLoss, names, available_kwh.tolist(), curtailed_kwh.tolist(), percent.tolist()))
        if percent.max(initial=0.0) < _LEAST_LOSS_PERCENT:
            return cls(units, None, None)
        return cls(units, units[percent.argmax()], float(percent.sum() ** 2 / (generated.sum() * (percent**2).sum())))

    @property
    def _percents(self) -> list[float]:
        """Return the curtailed shares [%] of the units that had energy available."""
        return [unit.curtailed_percent for unit in self.by_unit if unit.available_kwh]

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        worst = self.worst
        least = min(self._percents, default=0.0)
        if worst and worst.curtailed_percent - least >= _WORTH_SAYING_POINTS:
            most = f"{worst.curtailed_percent:.1f}% ({worst.name})"
            yield Aside(COST, f"The units lost from {least:.1f}% to {most} of their available energy.")

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        if self.worst:
            cells = {
                "worst unit": f"{self.worst.curtailed_percent:.2f}% ({self.worst.name})",
                "Jain's index, 1 if even": f"{self.jain_index:.2f}",
            }
            yield TableSection("Curtailment by unit{whole}", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        if self._percents:
            yield Measure("worst unit's curtailment", "%", is_cost=True), max(self._percents)

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        if self.worst:
            percents = [unit.curtailed_percent if unit.available_kwh else np.nan for unit in self.by_unit]
            yield Panel(
                partial(loss_diagram, np.array(percents)),
                "Who loses?",
                "The share of its available energy that each PV or wind unit lost over the whole run; of several at "
                "one bus, the worst. Point at one to read it. A square is a substation.",
            )

"""This metric gives the demand of the units of `type: load` that was not served, and how long each was dimmed.

It is kept apart from curtailed generation. What is shed is not made up later: each load goes on with its profile.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.charts.chart import Chart
from cosim.charts.view import RunView
from cosim.topics.energy.charts import dimmed_power, loss_diagram
from cosim.topics.run import RunFacts
from cosim.topics.sums import Scope, Sums, Ticks
from cosim.topics.topic import COST, Aside, Measure, Metric, Panel, Remark, Score, Source, TableSection
from cosim.topics.wording import amount
from grid_models.arrays import Floats
from grid_models.network.fleet import SECONDS_PER_HOUR

SHED_COLUMNS = ("demand_kwh", "shed_kwh", "shed_percent", "longest_dimmed_s")  #: of a `ShedLoad`, in a table

#: A load counts as dimmed while it lacks more than this share of its rating, which is the tolerance of a settled row.
_DIMMED_SHARE = 1e-3


@dataclass
class _ShedPowers(Sums):
    """Accumulate each unit's demand and shed power [kW] over ticks. They are zero for a unit that is no load."""

    needs = ("der/p_min_kw", "der/p_kw")

    unit_demand_kw: Floats
    unit_shed_kw: Floats
    ticks_dimmed_now: Floats  #: the length of the dimming that is under way
    most_ticks_dimmed: Floats  #: the length of the longest so far, after the start-up

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        return bool(scope.units.is_load.any())

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        return cls(*np.zeros((4, len(scope.storage))))

    def add(self, ticks: Ticks) -> None:
        units = ticks.scope.units
        self.unit_demand_kw -= ticks.played["der/p_min_kw"].sum(axis=0) * units.is_load
        self.unit_shed_kw += _shed_kw(ticks.played).sum(axis=0)
        dimmed = _shed_kw(ticks.after_start_up) > _DIMMED_SHARE * units.rating_kw
        if len(dimmed) == 0:
            return
        # A dimming's length is the count of dimmed ticks, less that count at the last tick that was not dimmed.
        counted = self.ticks_dimmed_now + np.cumsum(dimmed, axis=0)
        lengths = counted - np.maximum.accumulate(np.where(dimmed, 0.0, counted), axis=0)
        self.ticks_dimmed_now[:] = lengths[-1]
        self.most_ticks_dimmed[:] = np.maximum(self.most_ticks_dimmed, lengths.max(axis=0))


def _shed_kw(ticks: Ticks) -> Floats:
    """Return what each load lacks at each tick. Its least P is minus its demand."""
    return np.maximum(ticks["der/p_kw"] - ticks["der/p_min_kw"], 0.0) * ticks.scope.units.is_load


@dataclass(frozen=True)
class ShedLoad:
    """Describe what one load wanted and lost over the whole run."""

    name: str
    demand_kwh: float
    shed_kwh: float
    shed_percent: float
    longest_dimmed_s: float  #: at a stretch, after the start-up


@dataclass(frozen=True)
class Shedding(Metric):
    """Report the shed energy of each load unit. It applies if there are any, and `Energy` repeats its totals."""

    sums = (_ShedPowers,)

    by_load: list[ShedLoad]
    worst: ShedLoad | None  #: the one that lost the largest share; None if none was dimmed after the start-up
    longest: ShedLoad | None  #: the one that was dimmed for longest at a stretch; None likewise

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(_ShedPowers):
            return None
        sums = source.sums(_ShedPowers)
        step_s = source.run.step_s
        names = source.result.labels("der")
        loads = []
        for unit in np.flatnonzero(source.result.is_load):
            demand_kwh = float(sums.unit_demand_kw[unit]) * step_s / SECONDS_PER_HOUR
            shed_kwh = float(sums.unit_shed_kw[unit]) * step_s / SECONDS_PER_HOUR
            longest_s = round(float(sums.most_ticks_dimmed[unit]) * step_s, 9)
            loads.append(
                ShedLoad(names[unit], demand_kwh, shed_kwh, 100 * shed_kwh / (demand_kwh or np.inf), longest_s)
            )
        longest = max(loads, key=lambda load: load.longest_dimmed_s)
        if longest.longest_dimmed_s == 0:
            return cls(loads, None, None)
        return cls(loads, max(loads, key=lambda load: load.shed_percent), longest)

    @property
    def demand_kwh(self) -> float:
        """Return the energy that all load units wanted."""
        return sum(load.demand_kwh for load in self.by_load)

    @property
    def shed_kwh(self) -> float:
        """Return the part of their demand that they did not get."""
        return sum(load.shed_kwh for load in self.by_load)

    @property
    def shed_percent(self) -> float:
        """Return the shed energy as a percentage of the demand."""
        return 100 * self.shed_kwh / (self.demand_kwh or np.inf)

    def headlines(self, run: RunFacts) -> dict[str, str]:
        """Return the cells of the short table, by their labels."""
        shed = f"{self.shed_percent:.2f}% ({amount(self.shed_kwh)} kWh)"
        if self.longest:
            longest = f"{run.duration(self.longest.longest_dimmed_s)} ({self.longest.name})"
            return {"load shed": shed, "longest dimming": longest}
        return {"load shed": f"none{run.after_start_up}" if run.judged else shed, "longest dimming": "none"}

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if self.longest is None:
            yield Aside(COST, f"No load was dimmed{run.after_start_up}.")
            return
        yield (
            COST,
            f"Dimming shed {amount(self.shed_kwh)} kWh, or {self.shed_percent:.2f}% of what the load units wanted, "
            f"and none of it is made up later. {self.longest.name} was dimmed longest: for "
            f"{run.duration(self.longest.longest_dimmed_s)} at a stretch.",
        )

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        cells = {
            "wanted": f"{amount(self.demand_kwh)} kWh",
            "shed": f"{amount(self.shed_kwh)} kWh ({self.shed_percent:.2f}%)",
            "worst unit": f"{self.worst.shed_percent:.2f}% ({self.worst.name})" if self.worst else None,
            "longest dimming": self.headlines(run)["longest dimming"],
        }
        yield TableSection("Load units{whole}", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("load shed", "%", is_cost=True), self.shed_percent

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        yield Panel(
            dimmed_power,
            "Load units",
            "The gap between wanted and drawn is what is shed. No controller can take the loads below their floors.",
        )
        if self.worst:
            yield Panel(
                self._diagram,
                "Who is dimmed?",
                "The share of its demand that each load unit lost over the whole run; of several at one bus, the "
                "worst. Point at one to read it. A square is a substation.",
            )

    def _diagram(self, run: RunView) -> Chart:
        """Draw the feeder with the share that each load unit lost."""
        percent = np.full(len(run.result.is_load), np.nan)
        percent[run.result.is_load] = [load.shed_percent if load.demand_kwh else np.nan for load in self.by_load]
        return loss_diagram(percent, run, loss="shed")

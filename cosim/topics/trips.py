"""Compute the metric of inverter trips: the units that their own protection disconnected, and the energy lost by that.

A single trip counts as a broken limit, even during the start-up.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.charts.chart import Chart
from cosim.charts.palette import COLOURS
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.sums import Scope, Sums, Ticks, count
from cosim.topics.topic import Check, Measure, Metric, Panel, Place, Score, Source, TableSection
from cosim.topics.wording import amount, counted, first_few
from grid_models.arrays import Floats

#: The series that says whether each unit has tripped.
_TRIPPED = "der/tripped"
#: Only this many units, the first to trip, are listed by name, so that the summary stays short.
_MOST_LISTED = 5


@dataclass
class _TripSums(Sums):
    """Accumulate the trips of each unit. A trip is a tick in which the unit is off after one in which it was not."""

    needs = (_TRIPPED, "der/available_kw")

    trips: Floats  #: this and the next three have an entry for each unit
    first_trip_s: Floats
    lost_to_trips_kw: Floats
    last_tripped: Floats  #: 1 if the unit was off at the end of the last block
    tripped_ticks: float = 0

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        units = len(scope.storage)
        return cls(np.zeros(units), np.full(units, np.inf), np.zeros(units), np.zeros(units))

    def add(self, ticks: Ticks) -> None:
        tripped = ticks[_TRIPPED]
        if tripped.any():
            self.trips += (tripped & ~np.vstack([self.last_tripped > 0, tripped[:-1]])).sum(axis=0)
            first_s = np.where(tripped, ticks.time_s[:, None], np.inf).min(axis=0)
            self.first_trip_s = np.minimum(self.first_trip_s, first_s)
            self.lost_to_trips_kw += (ticks["der/available_kw"] * tripped).sum(axis=0)
            self.tripped_ticks += count(tripped)
        self.last_tripped = tripped[-1].astype(float)


@dataclass(frozen=True)
class TrippedUnit:
    """Describe one unit that tripped at least once."""

    name: str
    trips: int
    first_time_s: float
    lost_kwh: float  #: what was available while it was off


@dataclass(frozen=True)
class Trips(Metric):
    """Report the trips of the whole run. It applies if some unit has protection."""

    sums = (_TripSums,)

    count: int
    units: int  #: how many of them tripped
    lost_kwh: float
    tripped_s: float  #: with some unit off
    first_units: list[TrippedUnit]

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not (source.has(_TripSums) and source.result.attrs.get("protected")):
            return None
        sums = source.sums(_TripSums)
        names = source.result.labels("der")
        lost_kwh = sums.lost_to_trips_kw * source.run.step_s / 3600
        units = [
            TrippedUnit(names[at], int(sums.trips[at]), round(float(sums.first_trip_s[at]), 9), float(lost_kwh[at]))
            for at in np.argsort(sums.first_trip_s, kind="stable").tolist()
            if sums.trips[at]
        ]
        tripped_s = source.length_s(sums.tripped_ticks)
        return cls(int(sums.trips.sum()), len(units), float(lost_kwh.sum()), tripped_s, units[:_MOST_LISTED])

    def checks(self, run: RunFacts) -> Iterator[Check]:
        for first in self.first_units[:1]:
            yield Check(
                kind="trip",
                name="Trips",
                unit="count",
                value=self.count,
                limit=0,
                excess=self.units / run.units,
                broken=True,
                broken_s=self.tripped_s,
                text=f"{first.name} trips at {run.when(first.first_time_s)}",
                place=f"unit {first.name}",
                time_s=first.first_time_s,
            )

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        clauses = [
            f"{unit.name} at {run.when(unit.first_time_s)} ({amount(unit.lost_kwh)} kWh)" for unit in self.first_units
        ]
        if clauses:
            which = counted(self.units, "unit") + (f", {self.count:,} times in all" if self.count > self.units else "")
            named = first_few(clauses, self.units)
            yield f"Protection tripped {which}, and {amount(self.lost_kwh)} kWh were lost: {named}."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        lost = f"{amount(self.lost_kwh)} kWh in {run.duration(self.tripped_s)}" if self.count else None
        yield TableSection("Protection", {"trips": f"{self.count:,}", "lost while tripped": lost})

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("trips", "count"), self.count

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        if self.count:
            yield Panel(
                _chart, "Tripped units", "The units that their own protection has switched off.", place=Place.SHARED
            )


def _chart(run: RunView) -> Chart:
    """Draw the number of tripped units over time."""
    off = run.thin.derived([_TRIPPED], lambda block: block[_TRIPPED].sum(axis=1).astype(float))
    return run.over_time([("", [run.line("tripped", off, COLOURS[1], shape="hv")])], "units", reaching=[0])

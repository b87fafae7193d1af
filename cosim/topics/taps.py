"""What the tap changers and switched capacitors did. The counts cover every move, also those between rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.charts.chart import Chart
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.tap_excursions import TapExcursions
from cosim.topics.topic import Aside, Measure, Metric, Panel, Place, Remark, Score, Source, TableSection
from cosim.topics.wording import counted, first_few


@dataclass(frozen=True)
class Device:
    name: str
    moves: int
    reversals: int
    hunts: int
    first_hunt_time_s: float | None
    start: float  #: like the next two, a position
    lowest: float
    highest: float


@dataclass(frozen=True)
class TapMoves(Metric):
    sums = (TapExcursions,)

    moves: int
    reversals: int
    hunts: int
    hunting: bool
    devices: list[Device]
    excursions: int | None = None  #: of the voltage, by moves alone. None unless a controller acts over time
    excursion_s: float | None = None

    @classmethod
    def of(cls, source: Source) -> Self | None:
        result = source.result
        if "tap/position" not in result.series:
            return None
        starts = result.array("tap/position", 0) if source.scope.terms.lead_in_s else result.feeder.taps.position
        devices = [
            Device(
                name=tap.Index,
                moves=int(tap.moves),
                reversals=int(tap.reversals),
                hunts=int(tap.hunts),
                first_hunt_time_s=round(tap.first_hunt_s, 9) if tap.hunts else None,
                start=start,
                lowest=tap.lowest,
                highest=tap.highest,
            )
            for tap, start in zip(result.taps.itertuples(), starts.tolist(), strict=True)
        ]
        moves, reversals, hunts = (int(result.array(f"tap/{name}").sum()) for name in ("moves", "reversals", "hunts"))
        if not source.has(TapExcursions):
            return cls(moves, reversals, hunts, hunts > 0, devices)
        sums = source.sums(TapExcursions)
        excursion_s = source.length_s(sums.tap_excursion_ticks)
        return cls(moves, reversals, hunts, hunts > 0, devices, int(sums.tap_excursions), excursion_s)

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        """One run cannot tell what a device hunted against."""
        busiest = max(self.devices, key=lambda each: each.moves)
        most = f", {busiest.moves:,} of them by {busiest.name} (positions {busiest.lowest:g} to {busiest.highest:g})"
        made = counted(self.moves, "move") + (most if self.moves else "")
        yield Aside("Taps", f"Tap changers and capacitors made {made}.")
        if self.excursions and self.excursion_s:
            yield (
                "Taps",
                f"Moves alone account for {run.duration(self.excursion_s)} of the time outside the voltage limits "
                f"({counted(self.excursions, 'excursion')}, over as soon as the controller could answer).",
            )
        hunters = [
            f"{each.name} went back and forth {counted(each.hunts, 'time')}, from {run.when(each.first_hunt_time_s)}"
            for each in sorted(self.devices, key=lambda each: -each.hunts)
            if each.first_hunt_time_s is not None
        ]
        if hunters:
            yield "Taps", f"There was hunting: {first_few(hunters, len(hunters))}."
        if hunters and run.kind.acts:
            yield "Taps", "If a run with controller.type: none has less, the controller and the taps are at odds."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        cells = {
            "moves, reversals": f"{self.moves:,}, {self.reversals:,}",
            "hunting": counted(self.hunts, "time") if self.hunting else "none",
            "time outside limits by moves alone": run.duration(self.excursion_s) if self.excursion_s else None,
        }
        yield TableSection("Tap changers and capacitors", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("tap moves", "count"), self.moves

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        text = "Of the tap changers and capacitors that moved most, at each recorded row."
        yield Panel(self._chart, "Tap positions", text, plot_title="Tap positions", place=Place.SHARED)

    def _chart(self, run: RunView) -> Chart:
        busiest = np.argsort([-each.moves for each in self.devices], kind="stable")
        return run.curves_of("tap/position", busiest, "position", shape="hv")

"""Count the moves, reversals and hunting of on-load tap changers (OLTC), step regulators and switched capacitors.

The counts cover every move, including those between recorded rows. The metric also says how much of the time outside
the voltage limits was due to the moves alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.charts.chart import Chart
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.sums import Scope, Sums, Ticks
from cosim.topics.topic import Aside, Measure, Metric, Panel, Place, Remark, Score, Source, TableSection
from cosim.topics.wording import counted, first_few
from grid_models.arrays import Floats

#: Times that differ by less than this are equal [s]. It absorbs the round-off of multiples of the step.
_ROUND_OFF_S = 1e-9


@dataclass
class TapExcursions(Sums):
    """Count the voltage violations that a tap or capacitor move began, and no controller could have cut short.

    A violation counts here if it began in a tick with a move, and ended within the age of the controller's sample plus
    the time that the controller and the units need to respond.
    """

    needs = ("bus/v_ac_pu", "tap/position", "controller/sample_age_s")
    table = "taps_"

    tap_excursions: float = 0
    tap_excursion_ticks: float = 0
    _position: Floats | None = None  #: at the last tick
    _outside: bool = False
    _began_s: float = 0.0
    _allowed_s: float = 0.0  #: for the excursion under way; 0 if no move began it

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        return scope.terms.has_dynamics

    def add(self, ticks: Ticks) -> None:
        terms = ticks.scope.terms
        position = ticks["tap/position"]
        outside = np.asarray(ticks.outside().any(axis=1))
        before = np.vstack([position[0] if self._position is None else self._position, position[:-1]])
        moved = (position != before).any(axis=1) & (ticks.time_s >= ticks.scope.start_up_s)
        for row in np.flatnonzero(np.diff(outside, prepend=self._outside)):
            time_s = float(ticks.time_s[row])
            if outside[row]:
                age_s = float(np.nan_to_num(ticks["controller/sample_age_s"][row]))
                self._began_s = time_s
                self._allowed_s = age_s + terms.answer_s if moved[row] else 0.0
            elif time_s - self._began_s <= self._allowed_s + _ROUND_OFF_S:
                self.tap_excursions += 1
                self.tap_excursion_ticks += round((time_s - self._began_s) / terms.step_s)
        self._position = position[-1]
        self._outside = bool(outside[-1])


@dataclass(frozen=True)
class Device:
    """Describe what one tap changer or capacitor did."""

    name: str
    moves: int
    reversals: int
    hunts: int
    first_hunt_time_s: float | None
    start: float  #: this and the next two are tap positions
    lowest: float
    highest: float


@dataclass(frozen=True)
class TapMoves(Metric):
    """Report the totals over all tap changers and capacitors, and the figures of each."""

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
        """Yield sentences on moves and hunting. They lay no blame, since one run cannot show what caused hunting."""
        busiest = max(self.devices, key=lambda each: each.moves)
        most = f", {busiest.moves:,} of them by {busiest.name} (positions {busiest.lowest:g} to {busiest.highest:g})"
        made = counted(self.moves, "move") + (most if self.moves else "")
        yield Aside("Taps", f"Tap changers and capacitors made {made}.")
        if self.excursions and self.excursion_s:
            yield (
                "Taps",
                f"Tap moves alone account for {run.duration(self.excursion_s)} of the time outside the voltage limits "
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
            yield "Taps", "If a run with controller.type: none hunts less, the controller works against the taps."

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
        text = "The positions of the devices that moved most, at each recorded row."
        yield Panel(self._chart, "Tap positions", text, plot_title="Tap positions", place=Place.SHARED)

    def _chart(self, run: RunView) -> Chart:
        """Draw the positions of the devices that moved most."""
        busiest = np.argsort([-each.moves for each in self.devices], kind="stable")
        return run.curves_of("tap/position", busiest, "position", shape="hv")

"""Compute the metric of stability: the period and amplitude of a sustained oscillation, which `turns.py` detects.

An oscillation breaks no limit by itself, but it puts a pass in doubt.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from cosim.archive.layout import UNCONTROLLED
from cosim.topics.run import RunFacts
from cosim.topics.sums import Scope, Sums, Ticks
from cosim.topics.topic import CAVEATS, Metric, Remark, Source, TableSection
from grid_models.arrays import Matrix

if TYPE_CHECKING:
    from cosim.topics.oscillation.turns import Turns


@dataclass
class _OscillationSums(Sums):
    """Keep the widest oscillation so far, with the detector as working state."""

    needs = ("bus/v_ac_pu", "bus/load_kw", "bus/load_kvar", "der/available_kw", "der/p_kw", "der/q_kvar")
    reads = (UNCONTROLLED, "der/p_min_kw")
    table = "swing_"
    costly = True

    _turns: "Turns | None" = None
    swing_pu: float = 0
    swing_period_ticks: float = 0
    swing_unit: float = 0
    swing_first_tick: float = 0  #: this and the next count from the end of the start-up
    swing_last_tick: float = 0

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        return scope.terms.has_dynamics and len(scope.storage) > 0

    def add(self, ticks: Ticks) -> None:
        judged = ticks.after_start_up
        scope = ticks.scope
        if len(judged.time_s) == 0:
            return
        of_all, of_each = _drives_kw(judged)
        if self._turns is None:
            from cosim.topics.oscillation.turns import Turns  # it loads Numba

            units = len(scope.storage)
            shared = of_all.shape[1]
            own = shared + np.arange(of_each.shape[1]).reshape(-1, units).T
            columns = np.hstack([np.tile(np.arange(shared), (units, 1)), own])
            judged_s = scope.terms.duration_s - scope.start_up_s
            self._turns = Turns(scope.units.rating_kw, columns, scope.terms.step_s, judged_s)
        powers_kw = np.hstack([judged["der/p_kw"], judged["der/q_kvar"]])
        found = self._turns.add(powers_kw, judged["bus/v_ac_pu"][:, scope.units.position], np.hstack([of_all, of_each]))
        self.swing_pu = found.swing_pu
        self.swing_period_ticks = found.period_ticks
        self.swing_unit = found.unit
        self.swing_first_tick = found.first_tick
        self.swing_last_tick = found.last_tick


def _drives_kw(ticks: Ticks) -> tuple[Matrix, Matrix]:
    """Return the exogenous inputs: weighted sums over the feeder, and each unit's own available power and load.

    Both have a row for each tick. The weights within a sum differ, so that two loads that take turns do not cancel.
    """
    names = [name for name in ("bus/load_kw", "bus/load_kvar", "der/available_kw", UNCONTROLLED) if ticks.has(name)]
    sums = [ticks[name] @ np.linspace(0.5, 1.5, ticks[name].shape[1]) for name in names]
    of_units = ticks["der/available_kw"]
    is_load = ticks.scope.units.is_load
    if is_load.any():  # a load unit's least P is minus its demand
        of_units = np.where(is_load, ticks["der/p_min_kw"], of_units)
        sums.append(of_units[:, is_load] @ np.linspace(0.5, 1.5, is_load.sum()))
    own = of_units, ticks["bus/load_kw"][:, ticks.scope.units.position]
    return np.column_stack(sums), np.hstack(own)


@dataclass(frozen=True)
class Oscillation:
    """Hold the widest sustained oscillation, and the times between which there was any."""

    period_s: float
    swing_pu: float  #: peak to peak, at the unit's bus where that is most
    bus: int | str
    first_time_s: float
    last_time_s: float


@dataclass(frozen=True)
class Stability(Metric):
    """Report whether the loop oscillates. It applies if a controller acts over time on at least one unit."""

    sums = (_OscillationSums,)

    checked: bool
    oscillation: Oscillation | None = None

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not _OscillationSums.applies(source.scope):
            return None
        if not source.has(_OscillationSums):
            return cls(checked=False)
        sums = source.sums(_OscillationSums)
        if not sums.swing_pu:
            return cls(checked=True)
        started_s = source.run.simulated_s - source.run.judged_s
        oscillation = Oscillation(
            period_s=source.length_s(sums.swing_period_ticks),
            swing_pu=float(sums.swing_pu),
            bus=source.result.feeder.labels[source.scope.units.position[int(sums.swing_unit)]],
            first_time_s=round(started_s + source.length_s(sums.swing_first_tick), 9),
            last_time_s=round(started_s + source.length_s(sums.swing_last_tick), 9),
        )
        return cls(True, oscillation)

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        found = self.oscillation
        if found:
            yield (
                f"The loop oscillates with a period of {_period(run, found)}: between {run.when(found.first_time_s)} "
                f"and {run.when(found.last_time_s)}, bus {found.bus} swings "
                f"by {found.swing_pu:.2g} p.u., peak to peak."
            )

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if not self.checked:
            yield CAVEATS, "Oscillation was not checked: the archive lacks ticks, and is older than that check."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        found = self.oscillation
        if found:
            yield TableSection("Oscillation", {"period, swing": f"{_period(run, found)}, {found.swing_pu:.2g} p.u."})


def _period(run: RunFacts, found: Oscillation) -> str:
    """Return the period in words, to three significant figures."""
    return run.duration(float(f"{found.period_s:.3g}"))

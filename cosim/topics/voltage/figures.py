"""Compute the metric of voltage: the extremes on AC, and the time outside the limits.

If the limits are judged on means, `means/` does the checks, and this metric only reports what single ticks did.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cosim.scenario.terms.tolerances import past_voltage_limits, voltage_limits
from cosim.topics.run import Extreme, RunFacts
from cosim.topics.sums import Peak, Sums, Ticks, count
from cosim.topics.topic import CAVEATS, START_UP, Check, Measure, Metric, Panel, Remark, Score, Source, TableSection
from cosim.topics.voltage.charts import PANELS
from grid_models.arrays import Flags


@dataclass
class _VoltageSums(Sums):
    """Accumulate the extremes of voltage [p.u.], and the counts of ticks with a violation or a dead bus.

    A name with `late` leaves out the start-up, and one with `unlimited` is of the buses at which no limit applies.
    """

    needs = ("bus/v_ac_pu",)

    highest: Peak = field(default_factory=Peak)
    negated_lowest: Peak = field(default_factory=Peak)
    highest_late: Peak = field(default_factory=Peak)
    negated_lowest_late: Peak = field(default_factory=Peak)
    highest_unlimited: Peak = field(default_factory=Peak)
    negated_lowest_unlimited: Peak = field(default_factory=Peak)
    violating: float = 0
    violating_late: float = 0
    over: float = 0
    under: float = 0
    dead_ticks: float = 0
    most_dead: float = 0

    def add(self, ticks: Ticks) -> None:
        objective = ticks.scope.objective
        voltage = ticks["bus/v_ac_pu"]
        broken = ticks.outside()
        limited = objective.limited(voltage.shape[1])
        dead = np.isnan(voltage)
        _update_extremes(self.negated_lowest, self.highest, ticks, limited)
        _update_extremes(self.negated_lowest_late, self.highest_late, ticks.after_start_up, limited)
        if not limited.all():
            _update_extremes(self.negated_lowest_unlimited, self.highest_unlimited, ticks, ~limited)
        self.violating += count(broken)
        self.violating_late += count(ticks.after_start_up.outside())
        self.over += count(broken & (voltage > objective.v_nom_pu))
        self.under += count(broken & (voltage < objective.v_nom_pu))
        self.dead_ticks += count(dead)
        self.most_dead = max(self.most_dead, float(dead.sum(axis=1).max()))


def _update_extremes(negated_lowest: Peak, highest: Peak, ticks: Ticks, buses: Flags) -> None:
    """Update both extremes from the voltages of those `buses` that are energised."""
    voltage = ticks["bus/v_ac_pu"]
    left_out = np.isnan(voltage) | ~buses
    negated_lowest.meet(ticks, np.where(left_out, -np.inf, -voltage))
    highest.meet(ticks, np.where(left_out, -np.inf, voltage))


@dataclass(frozen=True)
class Unlimited:
    """Hold the number of buses at which no limit applies, and the extremes of their voltages."""

    buses: int
    lowest: Extreme
    highest: Extreme


@dataclass(frozen=True)
class Voltage(Metric):
    """Report the voltages of the buses at which the limits apply. `lowest` and `highest` leave out the start-up."""

    sums = (_VoltageSums,)

    v_min_pu: float
    v_max_pu: float
    lowest_ever: Extreme  #: with the start-up
    highest_ever: Extreme
    lowest: Extreme
    highest: Extreme
    violation_s: float
    violation_after_start_s: float
    over_s: float
    under_s: float
    dead_s: float
    violation_at_first_tick: bool
    dead_buses: int
    unlimited: Unlimited | None

    @classmethod
    def of(cls, source: Source) -> Self:
        sums = source.sums(_VoltageSums)
        objective = source.result.objective
        extreme = source.extreme
        unlimited = None
        if sums.highest_unlimited.met:
            buses = int((~objective.limited(source.run.buses)).sum())
            unlimited = Unlimited(buses, extreme(sums.negated_lowest_unlimited), extreme(sums.highest_unlimited))
        return cls(
            v_min_pu=objective.v_min_pu,
            v_max_pu=objective.v_max_pu,
            lowest_ever=extreme(sums.negated_lowest),
            highest_ever=extreme(sums.highest),
            lowest=extreme(sums.negated_lowest_late if sums.highest_late.met else sums.negated_lowest),
            highest=extreme(sums.highest_late if sums.highest_late.met else sums.highest),
            violation_s=source.length_s(sums.violating),
            violation_after_start_s=source.length_s(sums.violating_late),
            over_s=source.length_s(sums.over),
            under_s=source.length_s(sums.under),
            dead_s=source.length_s(sums.dead_ticks),
            violation_at_first_tick=bool(source.result.array("grid/violation", 0)),
            dead_buses=int(sums.most_dead),
            unlimited=unlimited,
        )

    def excess_pu(self, extreme: Extreme) -> float:
        """Return how far an extreme is past the nearer limit [p.u.]. It is negative inside the limits."""
        return past_voltage_limits(extreme.pu, self.v_min_pu, self.v_max_pu)

    @property
    def worst(self) -> Extreme:
        """Return the extreme that is furthest past a limit, or nearest to one."""
        return max(self.lowest, self.highest, key=self.excess_pu)

    def checks(self, run: RunFacts) -> Iterator[Check]:
        if run.on_means:
            return
        limits = voltage_limits(self.v_min_pu, self.v_max_pu)
        for limit, extreme in zip(limits, (self.highest, self.lowest), strict=True):
            yield Check.of(limit, extreme.pu, f"bus {extreme.bus}", extreme.time_s, run, self.violation_after_start_s)

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        peaks = self._peaks(run, self.lowest, self.highest)
        if peaks and not run.on_means:
            outside = run.part(self.violation_after_start_s)
            yield f"The voltage limits were broken on AC for {outside}: the voltage {' and '.join(peaks.values())}."

    def assurance(self, run: RunFacts, *, all_held: bool) -> str:
        """Return the sentence that says that the voltage limits held.

        Unless `all_held`, something else went wrong, and the sentence must not read as if the run had passed.
        """
        span = _span(self.lowest, self.highest)
        if not all_held:
            return f"The voltage kept within its limits, at {span}"
        which = "live bus" if self.dead_s else "bus"
        if self.unlimited:
            which = "limited bus"
        return f"The voltage limits held on AC{run.after_start_up}: every {which} stayed within {span}"

    def tick_by_tick(self, run: RunFacts) -> str:
        """Return a sentence on single ticks, which a verdict on means would otherwise leave out."""
        peaks = self._peaks(run, self.lowest, self.highest)
        if peaks:
            outside = run.duration(self.violation_after_start_s)
            return f"Tick by tick, the voltage was outside for {outside}, and {' and '.join(peaks.values())}."
        return f"Tick by tick, the voltage went from {_span(self.lowest, self.highest)}"

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if self.dead_s:
            yield "Supply", f"Up to {self.dead_buses:,} {run.buses_noun} were dead, for {run.duration(self.dead_s)}."
        unlimited = self.unlimited
        if unlimited:
            which = f"{unlimited.buses:,} of the {run.buses:,} {run.buses_noun} (objective.limited_buses)"
            yield CAVEATS, f"No limit applies at {which}; those went from {_span(unlimited.lowest, unlimited.highest)}"
        first_tick_s = run.step_s if self.violation_at_first_tick and run.start_up_s else 0.0  # no setpoint acts in it
        early_s = round(self.violation_s - self.violation_after_start_s - first_tick_s, 9)
        if early_s >= run.step_s / 2:
            peaks = self._peaks(run, self.lowest_ever, self.highest_ever).items()
            early_peaks = "".join(f", and {clause}" for peak, clause in peaks if 0 < peak.time_s < run.start_up_s)
            yield START_UP, f"the voltage was outside its limits for {run.duration(early_s)}{early_peaks}"

    def _peaks(self, run: RunFacts, lowest: Extreme, highest: Extreme) -> dict[Extreme, str]:
        """Return a clause for each of the two extremes that is past its limit."""
        upper, lower = voltage_limits(self.v_min_pu, self.v_max_pu)
        return {
            peak: f"{verb} to {peak.pu:.4f} p.u. ({run.where(peak)})"
            for peak, verb, limit in ((highest, "rose", upper), (lowest, "fell", lower))
            if limit.is_broken(peak.pu)
        }

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        if run.judged:
            cells = {
                "limits": f"{self.v_min_pu:g} to {self.v_max_pu:g}",
                "lowest": f"{self.lowest.pu:.5f} ({run.where(self.lowest)})",
                "highest": f"{self.highest.pu:.5f} ({run.where(self.highest)})",
                "time outside limits": run.duration(self.violation_after_start_s),
            }
            yield TableSection("AC voltage{after} [p.u.]", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("time outside voltage limits", "s"), self.violation_after_start_s
        yield Measure("worst voltage violation", "p.u."), max(self.excess_pu(self.worst), 0.0)

    def panels(self, run: RunFacts) -> list[Panel]:
        return PANELS


def _span(lowest: Extreme, highest: Extreme) -> str:
    return f"{lowest.pu:.4f} to {highest.pu:.4f} p.u."

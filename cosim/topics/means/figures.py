"""Compute the metric of the worst means of voltage, loading and exchange.

It applies if the scenario sets `objective.mean_s` or `objective.allowed_share`. Its checks then take the place of those
that the other metrics make on single ticks.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cosim.scenario.terms.tolerances import VOLTAGE_BAND_PU, Limit, past_voltage_limits, voltage_limits
from cosim.topics.means.windows import WindowCounts, Windows
from cosim.topics.run import Extreme, RunFacts
from cosim.topics.topic import CAVEATS, Check, Measure, Metric, Remark, Score, Source, TableSection


@dataclass(frozen=True)
class WorstBus:
    """Hold the bus with the largest share of its means outside the limits: `outside` out of `of`."""

    bus: int | str
    outside: int
    of: int

    @property
    def share(self) -> float:
        """Return the share of its means that are outside the limits, from 0 to 1."""
        return self.outside / self.of


@dataclass(frozen=True)
class Flow:
    """Hold the highest mean of a loading or an exchange that has a limit."""

    held: bool
    name: str
    unit: str
    place: str
    value: float
    limit: float
    excess: float  #: as in a `Check`
    time_s: float
    means_over: int

    @property
    def kind(self) -> str:
        """Return the kind of its check."""
        return "loading" if self.name == "loading" else "exchange"

    def words(self, run: RunFacts) -> str:
        """Return the highest mean with its place and its beginning, in words."""
        return f"{self.value:,.1f}{self._unit} ({self.place}, from {run.when(self.time_s)})"

    def sentence(self, run: RunFacts, means: "Means") -> str:
        """Return a sentence on whether this limit held on the `means`."""
        limit = f"The {self.name} limit of {self.limit:,.6g}{self._unit}"
        did = "held on all" if self.held else f"was broken by {self.means_over:,}"
        return f"{limit} {did} of the {means.words(run)}; the highest was {self.words(run)}."

    @property
    def _unit(self) -> str:
        return self.unit if self.unit == "%" else f" {self.unit}"


@dataclass(frozen=True)
class Means(Metric):
    """Report the number and length of the averaging windows, and the worst means among them."""

    sums = (Windows,)

    length_s: float
    number: int
    limits_pu: list[float]
    outer_limits_pu: list[float] | None  #: the limits that no mean may pass; None if there are none
    lowest: Extreme
    highest: Extreme
    outside: int  #: the number of windows in which some bus's mean was outside the limits
    worst_bus: WorstBus
    flows: list[Flow]
    last_s: float = 0.0  #: the length of a last window that was cut short
    last_judged: bool = True
    last_would_break: bool = False

    @classmethod
    def of(cls, source: Source) -> Self | None:
        """Compute the metric. A last window that was cut short counts if at least half of it was run."""
        if not (source.run.on_means and source.has(Windows)):
            return None
        windows = source.sums(Windows)
        closed = copy.deepcopy(windows)
        closed.close(source.scope)
        with_last = replace(cls._of(source, closed.means), last_s=source.length_s(windows.open_ticks))
        if not 0 < with_last.last_s < with_last.length_s / 2:
            return with_last
        without = replace(cls._of(source, windows.means), last_s=with_last.last_s, last_judged=False)
        return replace(without, last_would_break=with_last._broken(source.run) and not without._broken(source.run))

    @classmethod
    def _of(cls, source: Source, counts: WindowCounts) -> Self:
        terms = source.scope.terms
        objective = source.result.objective
        limits_pu = [objective.v_min_pu, objective.v_max_pu]
        worst = int(np.nanargmax(counts.outside / np.where(counts.live > 0, counts.live, np.nan)))
        return cls(
            length_s=source.length_s(terms.mean_ticks),
            number=int(counts.number),
            limits_pu=limits_pu,
            outer_limits_pu=terms.outer_limits_pu if terms.allowed_share else limits_pu,
            lowest=source.extreme(counts.negated_lowest),
            highest=source.extreme(counts.highest),
            outside=int(counts.any_outside),
            worst_bus=WorstBus(source.result.feeder.labels[worst], int(counts.outside[worst]), int(counts.live[worst])),
            flows=[*_loading(source, counts), *_exchange(source, counts)],
        )

    def words(self, run: RunFacts) -> str:
        """Return the number and the length of the means, in words."""
        return f"{self.number:,} mean{'s' * (self.number != 1)} over {run.duration(self.length_s)}"

    def breaks(self, run: RunFacts, quantity: str) -> bool:
        """Return whether the means break the limit on a `quantity`.

        That is "highest voltage", "lowest voltage", "highest loading", "export" or "import".
        """
        for limit, extreme in self._against(self.limits_pu):
            if limit.quantity == quantity:
                return limit.is_broken(extreme.pu) and self._voltage_broken(run)
        return any(not flow.held for flow in self.flows if quantity.endswith(flow.name))

    def _voltage_broken(self, run: RunFacts) -> bool:
        return any(check.broken for check in self._voltage_checks(run))

    @property
    def _excess_pu(self) -> float:
        return past_voltage_limits(self._worst.pu, *self.limits_pu)

    @property
    def _worst(self) -> Extreme:
        """Return the mean that is furthest past a voltage limit, or nearest to one."""
        return max(self.lowest, self.highest, key=lambda extreme: past_voltage_limits(extreme.pu, *self.limits_pu))

    def _against(self, limits_pu: list[float]) -> Iterator[tuple[Limit, Extreme]]:
        """Pair the upper and the lower limit with the mean that comes nearest to each."""
        return zip(voltage_limits(*limits_pu), (self.highest, self.lowest), strict=True)

    def _broken(self, run: RunFacts) -> bool:
        return any(check.broken for check in self.checks(run))

    def _time_s(self, run: RunFacts, means: int) -> float:
        """Return the time that a number of means cover [s], which is at most the judged time."""
        return min(means * self.length_s, run.judged_s)

    def checks(self, run: RunFacts) -> Iterator[Check]:
        yield from self._voltage_checks(run)
        for flow in self.flows:
            yield Check(
                kind=flow.kind,
                name=f"Highest mean {flow.name}",
                unit=flow.unit,
                value=flow.value,
                limit=flow.limit,
                excess=flow.excess,
                broken=not flow.held,
                broken_s=self._time_s(run, flow.means_over),
                text=f"the mean {flow.name} over {run.duration(self.length_s)} reaches {flow.words(run)}",
                place=flow.place,
                time_s=flow.time_s,
            )

    def _voltage_checks(self, run: RunFacts) -> Iterator[Check]:
        """Yield the checks of the outer limits, and of the share of means that may be outside the inner ones."""
        broken_s = self._time_s(run, self.outside)
        if self.outer_limits_pu:
            for limit, extreme in self._against(self.outer_limits_pu):
                side, verb = ("Highest", "rises") if limit.sign > 0 else ("Lowest", "falls")
                check = Check.of(limit, extreme.pu, f"bus {extreme.bus}", extreme.time_s, run, broken_s)
                yield check._replace(
                    name=f"{side} mean voltage",
                    text=f"the mean of bus {extreme.bus} over {run.duration(self.length_s)} {verb} to "
                    f"{extreme.pu:.5f} p.u. from {run.when(extreme.time_s)}",
                )
        if run.allowed_share:
            excess = self.worst_bus.share - run.allowed_share
            yield Check(
                kind="voltage",
                name="Means outside the voltage limits",
                unit="% at the worst bus",
                value=100 * self.worst_bus.share,
                limit=100 * run.allowed_share,
                # A share grows in steps and stops at 1. Adding the voltage's excess gives a search a slope to follow.
                excess=excess + self._excess_pu / VOLTAGE_BAND_PU if excess > 0 else excess,
                broken=excess > 0,
                broken_s=broken_s,
                text=self._at_worst_bus(run),
                place=f"bus {self.worst_bus.bus}",
                time_s=None,
            )

    def _at_worst_bus(self, run: RunFacts) -> str:
        worst = self.worst_bus
        allowed = f", where {100 * run.allowed_share:g}% may be" if run.allowed_share else ""
        if allowed and self.outer_limits_pu:
            allowed += " if they stay between {:g} and {:g}".format(*self.outer_limits_pu)
        return f"bus {worst.bus} has {worst.outside:,} of its {worst.of:,} means outside{allowed}"

    def assurance(self, run: RunFacts, *, all_held: bool) -> str:
        """Return the sentence that says that the voltage limits held.

        Unless `all_held`, something else went wrong, and the sentence must not read as if the run had passed.
        """
        opening = "The voltage limits held on AC" if all_held else "The voltage kept within its limits"
        span = f"from {self.lowest.pu:.4f} to {self.highest.pu:.4f} p.u."
        outside = f", and {self._at_worst_bus(run)}." if self.outside else ""
        return f"{opening}{run.after_start_up}, judged on {self.words(run)}, which went {span}{outside}"

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        if self._voltage_broken(run):
            worst = self._worst
            yield (
                f"The voltage limits were broken on AC{run.after_start_up}, judged on {self.words(run)}: "
                f"{self._at_worst_bus(run)}. The worst was {worst.pu:.4f} p.u. "
                f"(bus {worst.bus}, from {run.when(worst.time_s)})."
            )
        yield from self.flow_violations(run)
        if self.last_would_break:
            yield f"The last {run.duration(self.last_s)} are too short to count as a mean, and would break a limit."

    def flow_violations(self, run: RunFacts) -> list[str]:
        """Return a sentence for each limit on loading or exchange that the means break."""
        return [flow.sentence(run, self) for flow in self.flows if not flow.held]

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        yield from ((flow.kind.capitalize(), flow.sentence(run, self)) for flow in self.flows if flow.held)
        if run.step_s > run.mean_s > 0:
            yield CAVEATS, "A step is longer than a mean, so each tick stands for one."
        if self.last_s and self.last_judged:
            yield CAVEATS, f"The last mean is over {run.duration(self.last_s)} only."
        elif self.last_s and not self.last_would_break:
            yield CAVEATS, f"The last {run.duration(self.last_s)} are not part of any mean."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        worst = self.worst_bus
        cells = {
            "judged on": self.words(run),
            "lowest voltage [p.u.]": f"{self.lowest.pu:.5f} ({run.where(self.lowest)})",
            "highest voltage [p.u.]": f"{self.highest.pu:.5f} ({run.where(self.highest)})",
            "most outside limits": f"{worst.outside:,} of {worst.of:,} (bus {worst.bus})" if worst.outside else "none",
        }
        yield TableSection("Means{after}", cells | {f"highest {flow.name}": flow.words(run) for flow in self.flows})

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("means outside voltage limits", "%"), 100 * self.worst_bus.share


def _loading(source: Source, counts: WindowCounts) -> Iterator[Flow]:
    """Yield the highest mean loading, if any branch has a rating."""
    feeder_limits = source.feeder_limits
    peaks = counts.current_a
    result = source.result
    if np.isfinite(feeder_limits.rating_a).any():
        worst = int(np.nanargmax(peaks.peak / feeder_limits.rating_a))
        percent = float(100 * peaks.peak[worst] / feeder_limits.rating_a[worst])
        yield Flow(
            held=not peaks.ticks_any_over,
            name="loading",
            unit="%",
            place=f"{result.array('line/kind')[worst]} {result.labels('line')[worst]}",
            value=percent,
            limit=feeder_limits.loading.bound,
            excess=feeder_limits.loading.excess(percent),
            time_s=round(float(peaks.peak_time_s[worst]), 9),
            means_over=int(peaks.ticks_any_over),
        )


def _exchange(source: Source, counts: WindowCounts) -> Iterator[Flow]:
    """Yield the highest mean export and import, for each that has a limit."""
    peaks = counts.exchange_kw
    for index, limit in enumerate(
        [source.feeder_limits.limits.get("export"), source.feeder_limits.limits.get("import")]
    ):
        if limit:
            yield Flow(
                held=not peaks.ticks_over[index],
                name=limit.quantity,
                unit="kW",
                place="substations",
                value=float(peaks.peak[index]),
                limit=limit.bound,
                excess=limit.excess(float(peaks.peak[index])),
                time_s=round(float(peaks.peak_time_s[index]), 9),
                means_over=int(peaks.ticks_over[index]),
            )

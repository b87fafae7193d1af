"""Compute the metric of energy: load, losses, generation and curtailment over the whole run.

Powers are summed over ticks, and multiplied by the step to give energies. The peak curtailment and the unforced
curtailment, which took place while no limit was binding, leave out the start-up.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.archive.layout import UNCONTROLLED
from cosim.topics.energy.binding import BINDING_SERIES, binding
from cosim.topics.energy.charts import panels
from cosim.topics.energy.shedding import Shedding
from cosim.topics.run import RunFacts
from cosim.topics.sums import Sums, Ticks
from cosim.topics.topic import COST, Aside, Measure, Metric, Panel, Remark, Score, Source, TableSection
from cosim.topics.wording import amount

#: The verdict treats a smaller share than this [%] as negligible.
WORTH_SAYING_PERCENT = 0.1
#: A peak curtailment under one watt is round-off [kW].
_LEAST_CURTAILMENT_KW = 1e-3

#: The series of the power that each battery's dispatch asks for.
_DISPATCH = "der/dispatch_kw"


@dataclass
class _Powers(Sums):
    """Sum the feeder's total powers over ticks [kW]."""

    needs = ("bus/load_kw", "grid/loss_kw", "der/available_kw", "der/p_kw")
    reads = (UNCONTROLLED,)

    load_kw: float = 0
    uncontrolled_kw: float = 0
    loss_kw: float = 0
    available_kw: float = 0
    generated_kw: float = 0
    charging_kw: float = 0
    discharging_kw: float = 0

    def add(self, ticks: Ticks) -> None:
        ticks = ticks.played
        stored = ticks["der/p_kw"][:, ticks.scope.storage]
        self.load_kw += float(ticks["bus/load_kw"].sum())
        self.uncontrolled_kw += float(ticks[UNCONTROLLED].sum()) if ticks.has(UNCONTROLLED) else 0.0
        self.loss_kw += float(ticks["grid/loss_kw"].sum())
        self.available_kw += float(ticks["der/available_kw"].sum())
        self.generated_kw += float(ticks["der/p_kw"][:, ticks.scope.is_generator].sum())
        self.charging_kw -= float(stored[stored < 0].sum())
        self.discharging_kw += float(stored[stored > 0].sum())


@dataclass
class _CurtailmentSums(Sums):
    """Accumulate the unforced and the peak curtailment after the start-up."""

    needs = ("bus/v_ac_pu", "der/available_kw", "der/p_kw", "der/p_max_kw")
    reads = BINDING_SERIES
    table = "control_"

    unforced_kw: float = 0  #: while no limit bound
    peak_curtailed_kw: float = 0  #: by all units together
    peak_curtailed_time_s: float = 0
    peak_curtailed_unit: float = 0  #: the position of the one that lost most then

    def add(self, ticks: Ticks) -> None:
        judged = ticks.after_start_up
        generating = ticks.scope.is_generator
        if len(judged.time_s) == 0:
            return
        self.unforced_kw += float((judged["der/p_max_kw"] - judged["der/p_kw"])[:, generating][~binding(judged)].sum())
        curtailed_kw = (judged["der/available_kw"] - judged["der/p_kw"]) * generating
        total_kw = curtailed_kw.sum(axis=1)
        row = total_kw.argmax()
        if total_kw[row] > self.peak_curtailed_kw:
            self.peak_curtailed_kw = float(total_kw[row])
            self.peak_curtailed_time_s = float(judged.time_s[row])
            self.peak_curtailed_unit = float(curtailed_kw[row].argmax())


@dataclass
class _Dispatch(Sums):
    """Sum the batteries' scheduled power over ticks, and the part of it that they did not deliver [kW]."""

    needs = (_DISPATCH, "der/p_kw")
    table = "dispatch_"

    dispatch_kw: float = 0  #: what the batteries were to take or give
    withheld_kw: float = 0  #: the part of it that they did not

    def add(self, ticks: Ticks) -> None:
        dispatch_kw = ticks.played[_DISPATCH]
        followed_kw = np.clip(np.sign(dispatch_kw) * ticks.played["der/p_kw"], 0.0, abs(dispatch_kw))
        self.dispatch_kw += float(abs(dispatch_kw).sum())
        self.withheld_kw += float((abs(dispatch_kw) - followed_kw).sum())


@dataclass(frozen=True)
class PeakCurtailment:
    """Hold the highest curtailment of all units together, after the start-up."""

    kw: float
    time_s: float
    unit: str  #: the one that lost most then


@dataclass(frozen=True)
class Energy(Metric):
    """Report the energies of the whole run. A percentage of curtailment is of the available energy."""

    sums = (_Powers, _CurtailmentSums, _Dispatch)

    load_kwh: float
    loss_kwh: float
    available_kwh: float
    charged_kwh: float
    discharged_kwh: float
    curtailed_kwh: float
    curtailed_percent: float
    uncontrolled_kwh: float | None  #: from what nobody controls, if that varies
    unforced_curtailed_kwh: float | None  #: None if the archive's totals are older than these
    unforced_curtailed_percent: float | None
    peak_curtailment: PeakCurtailment | None  #: None if under a watt
    withheld_kwh: float | None  #: of the batteries' dispatch. None if the archive's totals are older than this
    withheld_percent: float | None
    shed_kwh: float  #: what the units of `type: load` wanted and did not get
    shed_percent: float  #: of all that they wanted
    demand_kwh: float  #: all that they wanted, which is not a part of `load_kwh`

    @classmethod
    def of(cls, source: Source) -> Self:
        sums = source.sums(_Powers)
        step_h = source.run.step_s / 3600
        curtailment = source.sums(_CurtailmentSums) if source.has(_CurtailmentSums) else None

        def percent(kw: float) -> float:
            return 100 * kw / sums.available_kw if sums.available_kw else 0.0

        curtailed_kw = max(sums.available_kw - sums.generated_kw, 0.0)
        peak = None
        unforced_kw = max(curtailment.unforced_kw, 0.0) if curtailment else 0.0
        if curtailment and curtailment.peak_curtailed_kw >= _LEAST_CURTAILMENT_KW:
            unit = source.result.labels("der")[int(curtailment.peak_curtailed_unit)]
            peak = PeakCurtailment(curtailment.peak_curtailed_kw, round(curtailment.peak_curtailed_time_s, 9), unit)
        dispatch = source.sums(_Dispatch) if source.has(_Dispatch) else _Dispatch()
        dispatch_known = source.has(_Dispatch) or _DISPATCH not in source.result.series
        shedding = source.metric(Shedding)
        return cls(
            load_kwh=sums.load_kw * step_h,
            loss_kwh=sums.loss_kw * step_h,
            available_kwh=sums.available_kw * step_h,
            charged_kwh=sums.charging_kw * step_h,
            discharged_kwh=sums.discharging_kw * step_h,
            curtailed_kwh=curtailed_kw * step_h,
            curtailed_percent=percent(curtailed_kw),
            uncontrolled_kwh=sums.uncontrolled_kw * step_h if UNCONTROLLED in source.result.series else None,
            unforced_curtailed_kwh=unforced_kw * source.run.step_s / 3600 if curtailment else None,
            unforced_curtailed_percent=percent(unforced_kw) if curtailment else None,
            peak_curtailment=peak,
            withheld_kwh=dispatch.withheld_kw * step_h if dispatch_known else None,
            withheld_percent=100 * dispatch.withheld_kw / (dispatch.dispatch_kw or np.inf) if dispatch_known else None,
            shed_kwh=shedding.shed_kwh if shedding else 0.0,
            shed_percent=shedding.shed_percent if shedding else 0.0,
            demand_kwh=shedding.demand_kwh if shedding else 0.0,
        )

    @property
    def withheld(self) -> str | None:
        """Return the share and the energy of the batteries' dispatch that was withheld, if it is worth saying."""
        if (self.withheld_percent or 0.0) < WORTH_SAYING_PERCENT:
            return None
        return f"{self.withheld_percent:.2f}% ({amount(self.withheld_kwh or 0.0)} kWh)"

    @property
    def nothing_curtailed(self) -> bool:
        """Return whether nothing was curtailed after the start-up. It is False if the archive is too old to tell."""
        return self.peak_curtailment is None and self.unforced_curtailed_kwh is not None

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if not self.available_kwh:
            if not self.demand_kwh:
                yield COST, "No PV or wind power was available."
        elif self.nothing_curtailed:
            yield Aside(COST, f"Nothing was curtailed{' after the start-up' if run.start_up_s else ''}.")
        else:
            yield Aside(COST, f"Of the available energy, {self.curtailed_percent:.2f}% was curtailed.")
        sentence = self.unforced(run)
        if sentence:
            yield COST, sentence
        if self.withheld:
            yield COST, f"Of the energy that the batteries were to charge or discharge, {self.withheld} was withheld."

    def unforced(self, run: RunFacts) -> str | None:
        """Return a sentence on what was curtailed while no limit was binding, or None if that is negligible."""
        if (self.unforced_curtailed_percent or 0.0) < WORTH_SAYING_PERCENT:
            return None
        flattens = run.kind.optimises and run.gamma > 0
        cause = ", to bring voltages nearer nominal; objective.gamma: 0 stops that" if flattens else ""
        return f"{self.unforced_curtailed_percent:.2f}% was curtailed while no limit bound{cause}."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        stored = self.charged_kwh, self.discharged_kwh
        cells = {
            "curtailed": f"{amount(self.curtailed_kwh)} ({self.curtailed_percent:.2f}%)",
            "uncontrolled generation": None if self.uncontrolled_kwh is None else amount(self.uncontrolled_kwh),
            "losses": amount(self.loss_kwh),
            "charged, discharged": ", ".join(map(amount, stored)) if any(stored) else None,
            "dispatch withheld": amount(self.withheld_kwh or 0.0) if self.withheld else None,
        }
        yield TableSection("Energy{whole} [kWh]", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("curtailment", "%", is_cost=True), self.curtailed_percent

    def panels(self, run: RunFacts) -> list[Panel]:
        return panels(run)

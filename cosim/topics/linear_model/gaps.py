"""Compute the metric of linearisation error: the voltage of the linear model (LinDistFlow) minus the AC voltage [p.u.].

The model is evaluated with the true, the rated and the estimated line impedances. It *hides* a violation if a bus is
past a limit on AC but not in the model, and *invents* one if it is the other way round.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cosim.archive.layout import LINEAR_VOLTAGES
from cosim.topics.linear_model.charts import MODEL_NAMES, panels
from cosim.topics.run import Extreme, RunFacts
from cosim.topics.sums import Peak, Sums, Ticks, count
from cosim.topics.topic import CAVEATS, LINEAR_MODEL, Measure, Metric, Panel, Place, Remark, Score, Source, TableSection

#: The title of the long table's section on the worst gap.
WORST_GAP = "Linear against AC: worst gap{after} [p.u.]"


@dataclass
class _ModelSums:
    """Accumulate the errors of one model, and the ticks in which it hid or invented a violation at some bus.

    It does so *wholly* if it is wrong on whether any bus has a violation. A name with `late` leaves out the start-up.
    """

    gap: Peak = field(default_factory=Peak)
    gap_late: Peak = field(default_factory=Peak)
    signed: float = 0
    absolute: float = 0
    square: float = 0
    hides: float = 0
    invents: float = 0
    hides_late: float = 0
    invents_late: float = 0
    wholly_hides_late: float = 0
    wholly_invents_late: float = 0

    def add(self, ticks: Ticks, series: str) -> None:
        """Accumulate a block of ticks, in which `series` names this model's voltages."""
        ac = ticks["bus/v_ac_pu"]
        judged = slice(len(ticks.time_s) - len(ticks.after_start_up.time_s), None)
        gap = np.where(np.isnan(ac), 0.0, ticks[series] - ac)
        self.gap.meet(ticks, abs(gap))
        self.gap_late.meet(ticks.after_start_up, abs(gap[judged]))
        self.signed += float(gap.sum())
        self.absolute += float(abs(gap).sum())
        self.square += float(np.square(gap).sum())
        real = ticks.outside()
        shown = ticks.outside(series)
        hidden = real & ~shown
        invented = shown & ~real
        self.hides += count(hidden)
        self.invents += count(invented)
        self.hides_late += count(hidden[judged])
        self.invents_late += count(invented[judged])
        self.wholly_hides_late += count((hidden & ~shown.any(axis=1, keepdims=True))[judged])
        self.wholly_invents_late += count((invented & ~real.any(axis=1, keepdims=True))[judged])


@dataclass
class _GapSums(Sums):
    """Accumulate the errors of all three models."""

    needs = ("bus/v_ac_pu", *LINEAR_VOLTAGES.values())

    live: float = 0  #: the number of voltages compared: the energised buses, summed over ticks
    linear: _ModelSums = field(default_factory=_ModelSums)
    rated: _ModelSums = field(default_factory=_ModelSums)
    estimated: _ModelSums = field(default_factory=_ModelSums)

    def add(self, ticks: Ticks) -> None:
        self.live += float(np.isfinite(ticks["bus/v_ac_pu"]).sum())
        for model, series in LINEAR_VOLTAGES.items():
            getattr(self, model).add(ticks, series)


@dataclass(frozen=True)
class GapAfterStartUp:
    """Hold one model's worst error after the start-up, and for how long it hid or invented violations."""

    worst: Extreme
    hidden_violation_s: float
    wholly_hidden_s: float
    invented_violation_s: float
    wholly_invented_s: float


@dataclass(frozen=True)
class Gap:
    """Hold the error of one model over the whole run: its worst, mean absolute, RMS and mean signed value."""

    worst: Extreme
    mean_pu: float
    rms_pu: float
    bias_pu: float
    hidden_violation_s: float
    invented_violation_s: float
    #: None if the run is all start-up, or if its stored totals are too old to have these figures.
    after_start: GapAfterStartUp | None

    @property
    def judged(self) -> "GapAfterStartUp | Gap":
        """Return the figures after the start-up if they are known, and else those of the whole run."""
        return self.after_start or self


def _gap(source: Source, sums: _ModelSums, live: float) -> Gap:
    """Return one model's figures from its sums, which cover `live` voltages."""
    judged = GapAfterStartUp(
        worst=source.extreme(sums.gap_late if sums.gap_late.met else sums.gap),
        hidden_violation_s=source.length_s(sums.hides_late),
        wholly_hidden_s=source.length_s(sums.wholly_hides_late),
        invented_violation_s=source.length_s(sums.invents_late),
        wholly_invented_s=source.length_s(sums.wholly_invents_late),
    )
    return Gap(
        worst=source.extreme(sums.gap),
        mean_pu=sums.absolute / live,
        rms_pu=(sums.square / live) ** 0.5,
        bias_pu=sums.signed / live,
        hidden_violation_s=source.length_s(sums.hides),
        invented_violation_s=source.length_s(sums.invents),
        after_start=judged if sums.gap_late.met else None,
    )


@dataclass(frozen=True)
class ModelGaps(Metric):
    """Report the error of the linear model with each set of line impedances."""

    sums = (_GapSums,)

    linear: Gap  #: with the true lines
    rated: Gap
    estimated: Gap

    @classmethod
    def of(cls, source: Source) -> Self:
        sums = source.sums(_GapSums)
        return cls(*(_gap(source, model, sums.live) for model in (sums.linear, sums.rated, sums.estimated)))

    @property
    def distinct(self) -> dict[str, Gap]:
        """Return the models, without the rated one if the data are exact, or the estimated one if it is the rated."""
        models = {"linear": self.linear}
        if not math.isclose(self.rated.rms_pu, self.linear.rms_pu):
            models["rated"] = self.rated
        if not math.isclose(self.estimated.rms_pu, self.rated.rms_pu):
            models["estimated"] = self.estimated
        return models

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        gap = self.linear.judged
        judged = self.linear.after_start
        side = "high" if self.linear.bias_pu > 0 else "low"
        size = f"{gap.worst.pu:.2g} p.u. off ({run.where(gap.worst)})"
        yield LINEAR_MODEL, f"With the true line impedances it was up to {size}, and read {side} on average."
        if not run.judged:
            return
        if gap.hidden_violation_s:
            how = "it showed none at any bus", "it showed one at other buses"
            yield _misreading(run, "hid", gap.hidden_violation_s, judged.wholly_hidden_s if judged else None, *how)
        if gap.invented_violation_s:
            how = "no bus had one on AC", "other buses had a real one"
            yield _misreading(
                run, "invented", gap.invented_violation_s, judged.wholly_invented_s if judged else None, *how
            )
        if not gap.hidden_violation_s and not gap.invented_violation_s:
            yield LINEAR_MODEL, "It hid no violation and invented none."
        if judged is None and run.start_up_s:
            yield LINEAR_MODEL, "These figures include the start-up."
        if run.plant_model == "linear":
            yield CAVEATS, "The controller measured the linear model's voltages, not AC's, because of plant.model."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        def worst(gap: Gap) -> str:
            scope = "" if gap.after_start else "; of the whole run"
            return f"{gap.judged.worst.pu:.2e} ({run.where(gap.judged.worst)}{scope})"

        gaps = {name: self.distinct.get(model) for model, name in MODEL_NAMES.items()}
        yield TableSection(WORST_GAP, {name: worst(gap) if gap and run.judged else None for name, gap in gaps.items()})
        rms = {name: f"{gap.rms_pu:.2e}" if gap else None for name, gap in gaps.items()}
        yield TableSection("Linear against AC: RMS gap{whole} [p.u.]", rms)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        yield Measure("linear-to-AC gap", "p.u."), self.linear.judged.worst.pu

    def panels(self, run: RunFacts) -> list[Panel]:
        return panels(list(self.distinct), Place.MODEL if run.kind.is_central else Place.DETAIL)


def _misreading(run: RunFacts, verb: str, length_s: float, wholly_s: float | None, wholly: str, partly: str) -> Remark:
    """Return the remark that the model hid or invented (`verb`) a violation for `length_s`.

    Violations are compared bus by bus, so the model can invent one while it shows a real one elsewhere. `wholly_s` is
    the time in which it was wrong about the whole feeder, if known. `wholly` and `partly` are the clauses for that time
    and for the rest.
    """
    if wholly_s is None:
        where = " at one bus or more"
    elif wholly_s == length_s:
        where = f", while {wholly}"
    elif wholly_s == 0:
        where = f" at some buses, while {partly}"
    else:
        where = f" at some buses; for {run.duration(round(length_s - wholly_s, 9))} of that, {partly}"
    return LINEAR_MODEL, f"It {verb} a violation for {run.duration(length_s)}{where}."

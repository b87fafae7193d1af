"""Report on the communication link: the age of the controller's measurements, and the units' time in fallback.

A unit falls back to its local behaviour when no command has reached it within its timeout.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.topics.run import RunFacts
from cosim.topics.sums import Sums, Ticks, count
from cosim.topics.topic import Metric, Remark, Source, TableSection
from cosim.topics.wording import counted

#: The series that this metric reads.
_AGE = "controller/sample_age_s"
_STEP_TIME = "controller/step_time_s"
_FALLBACK = "der/fallback"


@dataclass
class _SampleAgeSums(Sums):
    """Keep the age of the oldest sample acted on, and count the ticks with no sample or with a unit in fallback."""

    needs = (_AGE, _STEP_TIME)
    reads = (_FALLBACK,)

    blind_ticks: float = 0  #: those after the start-up in which no sample had arrived yet
    oldest_sample_s: float = -np.inf
    fallback_ticks: float = 0
    most_in_fallback: float = 0

    def add(self, ticks: Ticks) -> None:
        self.blind_ticks += float(np.isnan(ticks.after_start_up[_AGE]).sum())
        acted_on_s = ticks[_AGE][ticks[_STEP_TIME] > 0]
        self.oldest_sample_s = float(np.fmax.reduce(acted_on_s, initial=self.oldest_sample_s))
        if ticks.has(_FALLBACK):
            self.fallback_ticks += count(ticks[_FALLBACK])
            self.most_in_fallback = max(self.most_in_fallback, float(ticks[_FALLBACK].sum(axis=1).max()))


@dataclass(frozen=True)
class Samples(Metric):
    """Report how well the link served the controller. It applies if one acts, and the samples' ages were recorded."""

    sums = (_SampleAgeSums,)

    oldest_s: float | None  #: None if the controller never had one
    blind_s: float  #: after the start-up, and before the first arrived
    bypassed: bool  #: whether a central controller learned of anything in another way
    fallback_s: float  #: with some unit timed out
    fallback_units: int  #: the most at once

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not (source.has(_SampleAgeSums) and source.run.kind.acts):
            return None
        sums = source.sums(_SampleAgeSums)
        oldest_s = round(sums.oldest_sample_s, 9) if np.isfinite(sums.oldest_sample_s) else None
        return cls(
            oldest_s=oldest_s,
            blind_s=source.length_s(sums.blind_ticks),
            bypassed=source.run.kind.is_central and not source.result.attrs.get("samples_only"),
            fallback_s=source.length_s(sums.fallback_ticks),
            fallback_units=int(sums.most_in_fallback),
        )

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        if self.oldest_s is None:
            yield "No measurement reached the controller, so this run says nothing of its feedback."

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if self.oldest_s is not None and self.blind_s:
            yield "Sensors", f"No measurement had arrived for the first {run.part(self.blind_s)}."
        if self.oldest_s:
            yield "Sensors", f"The controller acted on samples up to {run.duration(self.oldest_s)} old."
        if self.oldest_s != 0 and self.bypassed:
            yield "Sensors", "Load, available power, switches and taps bypassed the link, and reached it at once."
            yield "Sensors", "With measurement.samples_only they do not."
        if self.fallback_s:
            units = counted(self.fallback_units, "unit")
            yield (
                "Link",
                f"For {run.duration(self.fallback_s)}, up to {units} had timed out and followed link.fallback.",
            )

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        oldest = "none arrived" if self.oldest_s is None else run.duration(self.oldest_s)
        yield TableSection("Measurements", {"oldest sample acted on": oldest})

"""Report whether the control loop converged in each row of a quasi-static time series (QSTS, `time.settle`).

A round is one exchange between the controller and the power flow. A row that does not converge counts as a broken
limit, since its values are not an equilibrium.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.topics.run import RunFacts
from cosim.topics.sums import Sums, Ticks
from cosim.topics.topic import Check, Metric, Source, TableSection


@dataclass
class _SettlingSums(Sums):
    """Accumulate the number of ticks after the start-up that did not converge, and the time of the first."""

    needs = ("grid/settled",)
    table = "control_"

    unsettled_ticks: float = 0
    first_unsettled_s: float = np.inf

    def add(self, ticks: Ticks) -> None:
        unsettled_s = ticks.after_start_up.time_s[~ticks.after_start_up["grid/settled"]]
        self.unsettled_ticks += len(unsettled_s)
        self.first_unsettled_s = float(unsettled_s.min(initial=self.first_unsettled_s))


@dataclass(frozen=True)
class Convergence(Metric):
    """Report the rows that did not converge, and the number of rounds that the recorded rows took."""

    sums = (_SettlingSums,)

    unsettled_rows: int
    first_unsettled_time_s: float | None
    mean_rounds: float
    most_rounds: int

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if not source.has(_SettlingSums):
            return None
        sums = source.sums(_SettlingSums)
        rounds = source.result.array("grid/rounds")
        first_s = round(sums.first_unsettled_s, 9) if sums.unsettled_ticks else None
        return cls(int(sums.unsettled_ticks), first_s, float(rounds.mean()), int(rounds.max()))

    def _which(self, run: RunFacts) -> str:
        """Return words on how many rows did not converge, and when the first was."""
        first = run.when(self.first_unsettled_time_s or 0.0)
        return f"{self.unsettled_rows:,} of {run.ticks:,} rows, the first at {first}"

    def checks(self, run: RunFacts) -> Iterator[Check]:
        if self.unsettled_rows:
            yield Check(
                kind="settling",
                name="Rows that did not settle",
                unit="rows",
                value=self.unsettled_rows,
                limit=0,
                excess=self.unsettled_rows / run.ticks,
                broken=True,
                broken_s=0.0,
                text=f"the loop does not settle in {self._which(run)}",
                place=None,
                time_s=self.first_unsettled_time_s,
            )

    def violation_sentences(self, run: RunFacts) -> Iterator[str]:
        if self.unsettled_rows:
            yield f"The loop did not settle in {self._which(run)}."
            yield "Those rows show its last iteration, which is not an equilibrium."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        cells = {
            "rows that did not settle": f"{self.unsettled_rows:,}",
            "rounds in a row: mean, most": f"{self.mean_rounds:.1f}, {self.most_rounds:,}",
        }
        yield TableSection("Equilibrium of each row", cells)

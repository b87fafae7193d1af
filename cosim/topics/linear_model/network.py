"""Check that the archived network, on which the linear models are built, gives the plant's AC voltages.

If it does not, a part of the linear model's error is due to the network's data, and not to linearisation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.archive.reader import Archive
from cosim.topics.linear_model.gaps import WORST_GAP, ModelGaps
from cosim.topics.run import Extreme, RunFacts
from cosim.topics.topic import LINEAR_MODEL, Metric, Remark, Source, TableSection
from grid_models import PowerFlowError
from grid_models.ac.plant import AGREEMENT_PU, voltage_gaps
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations

#: Times that differ by less than this are equal [s]. It absorbs the round-off of multiples of the step.
_SAME_TIME_S = 1e-9


@dataclass(frozen=True)
class NetworkGap(Metric):
    """Report the largest voltage difference between the archived network and the plant, in a few rows.

    Those are the first row of each switch state, the row of the linear model's worst gap and, if there are taps, the
    last row.
    """

    solved_rows: int
    unsolved_rows: int
    worst: Extreme | None

    @classmethod
    def of(cls, source: Source) -> Self:
        result = source.result
        time_s = source.result.array("time_s")
        models = source.metric(ModelGaps)
        assert models is not None

        def row_at(at_s: float) -> int:
            return min(int(np.searchsorted(time_s, at_s - _SAME_TIME_S)), result.rows - 1)

        first_rows: dict[bytes, int] = {}
        for row in map(row_at, [0.0, *result.array("event/time_s")]):
            first_rows.setdefault(result.array("line/closed", row).tobytes(), row)
        last_rows = [result.rows - 1] if result.feeder.taps else []
        rows = sorted({*first_rows.values(), row_at(models.linear.worst.time_s), *last_rows})
        worsts = []
        for row in rows:
            gaps = _gaps(result, row)
            if gaps is not None:
                bus = result.feeder.labels[gaps.argmax()]
                worsts.append(Extreme(float(gaps.max()), bus, round(float(time_s[row]), 9)))
        return cls(len(worsts), len(rows) - len(worsts), max(worsts, key=lambda gap: gap.pu, default=None))

    @property
    def _difference(self) -> Extreme | None:
        """Return the largest difference, or None if the two agree within the solvers' tolerance."""
        return self.worst if self.worst and self.worst.pu > AGREEMENT_PU else None

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        gap = self._difference
        if gap:
            sentences = (
                "Not all of that is linearisation error: the network behind the linear model and the AC optimum is not "
                f"the plant's. Solved on AC, it was {gap.pu:.2g} p.u. off ({run.where(gap)})."
            )
            yield LINEAR_MODEL, sentences
        if self.unsolved_rows:
            sentence = (
                f"The network behind the linear model may not be the plant's: at {self.unsolved_rows} of the "
                f"{self.solved_rows + self.unsolved_rows} rows checked, no AC solution of it was found."
            )
            yield LINEAR_MODEL, sentence

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        gap = self._difference
        if gap:
            yield TableSection(WORST_GAP, {"its network against the plant's": f"{gap.pu:.2e} ({run.where(gap)})"})


def _gaps(result: Archive, row: int) -> Floats | None:
    """Solve one row on the archived network, and return each bus's gap to the plant [p.u.]; None with no solution."""
    network = result.network
    equations = ac_equations(result.topology_at(row))
    load = result.bus_powers("bus/load_kw", row), result.bus_powers("bus/load_kvar", row)
    p, q = (
        np.bincount(result.unit_buses, result.array(name, row) / network.base_kw, network.n_buses) - taken
        for name, taken in zip(("der/p_kw", "der/q_kvar"), load, strict=True)
    )
    voltage = result.array("bus/v_ac_pu", row)
    try:
        with np.errstate(all="ignore"):
            point = equations.solve(p, q, equations.start_near(p, q, load, voltage), load)
    except PowerFlowError:
        return None
    return voltage_gaps(voltage, equations.magnitudes(point)[~network.terminal])

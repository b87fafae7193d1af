"""Compute the metric of tracking: how closely, and how soon, the delivered powers follow the reference.

The reference is the exact optimum of the controller's own linear model, which the recorder solves for each row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.archive.reader import Archive
from cosim.charts.chart import Chart, level
from cosim.charts.palette import COLOURS
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.topic import Measure, Metric, Panel, Score, Source, TableSection
from grid_models.arrays import Floats

#: The controller has locked on while the tracking error is under this [p.u.]. It is the paper's bound.
LOCKED_PU = 1e-3
#: The error must stay under the bound for this long [s], so that passing through it does not count.
_HOLD_S = 1.0
#: The table lists the recovery from at most this many events.
_MOST_RECOVERIES = 20
#: An error of zero is drawn at this value [p.u.], since the axis is logarithmic.
_LEAST_ERROR_PU = 1e-12


def tracking_error(result: Archive) -> Floats:
    """Return ‖u − u*‖₂ for each row [p.u.], where u is every unit's delivered P and Q, and u* the reference."""
    pairs = (("der/p_kw", "reference/p_kw"), ("der/q_kvar", "reference/q_kvar"))
    squares = [
        sum(np.square(block[got] - block[wanted]).sum(axis=1) for got, wanted in pairs)
        for block in result.blocks([name for pair in pairs for name in pair])
    ]
    return np.sqrt(np.concatenate([np.zeros(0), *squares])) / result.feeder.base_kw


def lock_on_time(time_s: Floats, error: Floats, start_s: float, stop_s: float) -> float | None:
    """Return the time from `start_s` until the controller locks on [s], or None if it does not before `stop_s`.

    `error` is the tracking error [p.u.] at the times `time_s`. It must fall under `LOCKED_PU`, and stay there for over
    a second or until `stop_s`.
    """
    first, stop = np.searchsorted(time_s, [start_s - 1e-9, stop_s - 1e-9])
    time_s = time_s[first:stop]
    above = ~(error[first:stop] < LOCKED_PU)
    locks = np.flatnonzero(~above & np.append(True, above[:-1]))
    lost_at = np.append(time_s[above], np.inf)
    held = lost_at[np.searchsorted(lost_at, time_s[locks])] - time_s[locks] > _HOLD_S
    return round(float(time_s[locks[held][0]] - start_s), 9) if held.any() else None


@dataclass(frozen=True)
class Recovery:
    """Hold the time that the controller took to lock on again after one event; None if it did not before the next."""

    time_s: float
    type: str
    label: str
    recovery_s: float | None


@dataclass(frozen=True)
class Tracking(Metric):
    """Report the statistics of the tracking error after the start-up. Rows whose reference is unknown are left out."""

    median_pu: float
    mean_pu: float
    p99_pu: float
    worst_pu: float
    of_equilibria: bool  #: whether the run is settled, and so has no lock-on and no recovery
    lock_on_s: float | None
    infeasible_s: float  #: the time in which the reference itself breaks a limit
    events: list[Recovery]

    @classmethod
    def of(cls, source: Source) -> Self | None:
        result = source.result
        if not (result.has_reference and source.has_row_after_start_up):
            return None
        time_s = result.array("time_s")
        error = tracking_error(result)
        time_s = time_s[np.isfinite(error)]
        error = error[np.isfinite(error)]
        if len(error) == 0:
            return None
        event_times = result.array("event/time_s")

        def locks_on(start_s: float) -> float | None:
            return lock_on_time(time_s, error, start_s, event_times[event_times > start_s].min(initial=np.inf))

        judged = error[time_s >= result.start_up_s] if time_s[-1] >= result.start_up_s else error
        events = zip(event_times.tolist(), result.array("event/type"), result.array("event/label"), strict=True)
        row_s = result.attrs["step_s"] * result.attrs["record_every"]
        return cls(
            median_pu=float(np.median(judged)),
            mean_pu=float(judged.mean()),
            p99_pu=float(np.quantile(judged, 0.99)),
            worst_pu=float(judged.max()),
            of_equilibria=result.is_settled,
            lock_on_s=None if result.is_settled else locks_on(0.0),
            infeasible_s=float(result.array("reference/infeasible").sum() * row_s),
            events=[
                Recovery(round(at, 9), kind, label, locks_on(at))
                for at, kind, label in events
                if at <= time_s[-1] and not result.is_settled
            ],
        )

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        """Yield the table's section, for a central controller only, since no other aims at the reference."""
        if run.judged and run.kind.is_central:
            cells = {
                "error: median, 99% [p.u.]": f"{self.median_pu:.1e}, {self.p99_pu:.1e}",
                "lock-on": None if self.of_equilibria else _reached(run, self.lock_on_s),
            }
            for event in self.events[:_MOST_RECOVERIES]:
                cells[f"recovery: {event.label}, {run.when(event.time_s)}"] = _reached(run, event.recovery_s)
            yield TableSection("Tracking of the reference", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        if run.kind.is_central:
            yield Measure("tracking error", "p.u.", "log"), self.median_pu

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        if run.kind.is_central and not self.of_equilibria:
            yield Panel(
                _chart,
                "Tracking error",
                "The distance (2-norm) of the delivered powers from the controller's reference. "
                "Below the dashed line it has locked on.",
            )


def _reached(run: RunFacts, time_s: float | None) -> str:
    return "not reached" if time_s is None else run.duration(time_s)


def _chart(run: RunView) -> Chart:
    """Draw the tracking error over time, on a logarithmic axis."""
    error = np.maximum(run.thin.of(tracking_error(run.result)), _LEAST_ERROR_PU)
    locking_on = [LOCKED_PU, np.nanmax(error)]  # the start-up is what this chart is for, and its axis has room
    choices = [("", [run.line("error", error, COLOURS[0])])]
    return run.over_time(
        choices, "tracking error [p.u.]", levels=[level(LOCKED_PU, "#666")], reaching=locking_on, type="log"
    )

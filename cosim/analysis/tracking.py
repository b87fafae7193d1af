"""How closely, and how soon, the delivered power follows the reference."""

from typing import Any

import numpy as np

from cosim.archive.reader import Archive
from grid_models.arrays import Floats

LOCKED_PU = 1e-3  #: the paper's bound on the error
_HOLD_S = 1.0


def tracking_error(result: Archive) -> Floats:
    """The 2-norm of delivered power less the reference [p.u.], for each row."""
    pairs = (("der/p_kw", "reference/p_kw"), ("der/q_kvar", "reference/q_kvar"))
    squares = [
        sum(np.square(block[got] - block[wanted]).sum(axis=1) for got, wanted in pairs)
        for block in result.blocks([name for pair in pairs for name in pair])
    ]
    return np.sqrt(np.concatenate([np.zeros(0), *squares])) / result.feeder.base_kw


def settling_time(time_s: Floats, error: Floats, start_s: float, stop_s: float) -> float | None:
    """The time from `start_s` until the error is under `LOCKED_PU` and stays so for a second, or until `stop_s`."""
    first, stop = np.searchsorted(time_s, [start_s - 1e-9, stop_s - 1e-9])
    time_s, above = time_s[first:stop], ~(error[first:stop] < LOCKED_PU)
    locks = np.flatnonzero(~above & np.append(True, above[:-1]))
    lost_at = np.append(time_s[above], np.inf)
    held = lost_at[np.searchsorted(lost_at, time_s[locks])] - time_s[locks] > _HOLD_S
    return round(float(time_s[locks[held][0]] - start_s), 9) if held.any() else None


def tracking(result: Archive) -> dict[str, Any] | None:
    """Statistics of the error after start-up, the lock-on time, and the recovery after each event.

    Rows whose reference is unknown are left out, and if all are, there is nothing to say.
    """
    time_s, error = result.array("time_s"), tracking_error(result)
    time_s, error = time_s[np.isfinite(error)], error[np.isfinite(error)]
    if len(error) == 0:
        return None
    event_times = result.array("event/time_s")

    def settles(start_s: float) -> float | None:
        return settling_time(time_s, error, start_s, event_times[event_times > start_s].min(initial=np.inf))

    settled = error[time_s >= result.start_up_s] if time_s[-1] >= result.start_up_s else error
    events = zip(event_times.tolist(), result.array("event/type"), result.array("event/label"), strict=True)
    equilibria = result.is_settled  # which have no lock-on, and no recovery
    row_s = result.attrs["step_s"] * result.attrs["record_every"]
    return {
        "median_pu": float(np.median(settled)),
        "mean_pu": float(settled.mean()),
        "p99_pu": float(np.quantile(settled, 0.99)),
        "worst_pu": float(settled.max()),
        "of_equilibria": equilibria,
        "lock_on_s": None if equilibria else settles(0.0),
        "infeasible_s": float(result.array("reference/infeasible").sum() * row_s),
        "events": [
            {"time_s": round(at, 9), "type": kind, "label": label, "recovery_s": settles(at)}
            for at, kind, label in events
            if at <= time_s[-1] and not equilibria
        ],
    }

"""How loaded the branches were, and how much power passed the substations."""

from typing import Any

import numpy as np

from cosim.archive.flow_totals import INPUTS, FlowTotals, Peaks, loading_limit
from cosim.archive.reader import Archive
from grid_models.arrays import Floats

_MOST_NAMED = 5  # overloaded branches in a summary


def flow_totals(result: Archive) -> FlowTotals | None:
    """The totals over every tick. None if the archive holds no currents."""
    if "line/current_a" not in result.series:
        return None
    totals = FlowTotals(
        result.objective, result.array("line/rating_a"), result.array("der/rating_kw").sum(), result.start_up_s
    )
    if not result.has_every_tick:
        totals.restore(result.array)
    else:
        for block in result.blocks(INPUTS):
            totals.add(block)
    return totals


def _judged(peaks: Peaks) -> bool:
    return bool(np.isfinite(peaks.settled_peak).any())


def settled(peaks: Peaks) -> tuple[Floats, Floats]:
    """The peaks after the start-up, and their times. A very short run is all start-up, and then counts whole."""
    if _judged(peaks):
        return peaks.settled_peak, peaks.settled_peak_time_s
    return peaks.peak, peaks.peak_time_s


def loading(result: Archive, totals: FlowTotals | None) -> dict[str, Any]:
    """`held` is None if no branch could be checked, or if the run ended within its start-up."""
    feeder, step_s = result.feeder, result.attrs["step_s"]
    rated = np.isfinite(feeder.rating)
    figures: dict[str, Any] = {
        "held": None,
        "recorded": totals is not None,
        "rated_branches": int(rated.sum()),
        "unrated_branches": int((~rated & ~feeder.ideal).sum()),
        "limit_percent": 100 * loading_limit(result.objective),
        **dict.fromkeys(("overload_s", "overload_after_start_s", "overloaded_branches", "worst", "settled_worst")),
        "overloads": [],
    }
    if totals is None or not rated.any():
        return figures
    peaks, rating_a = totals.current, result.array("line/rating_a")
    labels, kinds = result.labels("line"), result.array("line/kind")

    def branch(index: int, peak_a: Floats, time_s: Floats) -> dict[str, Any]:
        return {
            "branch": labels[index],
            "kind": kinds[index],
            "percent": float(100 * peak_a[index] / rating_a[index]),
            "current_a": float(peak_a[index]),
            "time_s": round(float(time_s[index]), 9),
            "overload_s": _duration(peaks.ticks_over[index], step_s),
            "overload_after_start_s": _duration(peaks.settled_ticks_over[index], step_s),
        }

    late_a, late_s = settled(peaks)
    ranked = np.argsort(-late_a / rating_a, kind="stable")  # the unrated ones come last
    overloaded = ranked[(late_a > totals.overload_a)[ranked]]
    return figures | {
        "held": len(overloaded) == 0 if _judged(peaks) else None,
        "overload_s": _duration(peaks.ticks_any_over, step_s),
        "overload_after_start_s": _duration(peaks.settled_ticks_any_over, step_s),
        "overloaded_branches": len(overloaded),
        "worst": branch(int(np.nanargmax(peaks.peak / rating_a)), peaks.peak, peaks.peak_time_s),
        "settled_worst": branch(ranked[0], late_a, late_s),
        "overloads": [branch(index, late_a, late_s) for index in overloaded[:_MOST_NAMED]],
    }


def exchange(result: Archive, totals: FlowTotals | None) -> dict[str, Any] | None:
    """`held` is None with no limit, or no tick to judge. A direction that power never took has a negative peak."""
    if totals is None:
        return None
    peaks, step_s = totals.exchange, result.attrs["step_s"]
    late_kw, late_s = settled(peaks)
    limits = {"export": result.objective.max_export_kw, "import": result.objective.max_import_kw}
    directions = {
        name: {
            "held": bool(late_kw[index] <= totals.excess_kw[index])
            if limit_kw is not None and _judged(peaks)
            else None,
            "limit_kw": limit_kw,
            "peak_kw": float(peaks.peak[index]),
            "peak_time_s": round(float(peaks.peak_time_s[index]), 9),
            "settled_peak_kw": float(late_kw[index]),
            "settled_peak_time_s": round(float(late_s[index]), 9),
            "over_s": _duration(peaks.ticks_over[index], step_s),
            "over_after_start_s": _duration(peaks.settled_ticks_over[index], step_s),
        }
        for index, (name, limit_kw) in enumerate(limits.items())
    }
    judged = [figures["held"] for figures in directions.values() if figures["held"] is not None]
    return {"held": all(judged) if judged else None, **directions}


def _duration(ticks: Any, step_s: float) -> float:
    return round(float(ticks) * step_s, 9)

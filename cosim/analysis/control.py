"""How the controller fared: what it could not see, what did not settle, and what it curtailed with no need."""

from typing import Any

import numpy as np

from cosim.archive.control_totals import INPUTS, ControlFigures, ControlTotals
from cosim.archive.reader import Archive


def control_figures(result: Archive) -> ControlFigures | None:
    """Over every tick. None for an archive that has neither every tick nor these totals."""
    if not result.has_every_tick:
        if "start_up_s" not in result.attrs:
            return None
        return ControlFigures.restored(
            result.array("totals/control_name").tolist(), result.array("totals/control_value")
        )
    feeder, storage = result.feeder, result.array("der/type") == "storage"
    totals = ControlTotals(result.objective, feeder.bus_id, storage, feeder.rating * feeder.base_a, result.start_up_s)
    for block in result.blocks([name for name in INPUTS if name in result.series]):
        totals.add(block)
    return totals.figures


def settling(result: Archive, figures: ControlFigures | None) -> dict[str, Any] | None:
    """None unless each row is meant to be an equilibrium."""
    if figures is None or not result.is_settled:
        return None
    rounds = result.array("grid/rounds")
    return {
        "unsettled_rows": int(figures.unsettled_ticks),
        "first_unsettled_time_s": round(figures.first_unsettled_s, 9) if figures.unsettled_ticks else None,
        "mean_rounds": float(rounds.mean()),
        "most_rounds": int(rounds.max()),
    }


def peak_curtailment(result: Archive, figures: ControlFigures | None) -> dict[str, Any] | None:
    """The most power curtailed at once after the start-up, and the unit that lost most of it. None if under a watt."""
    if figures is None or figures.peak_curtailed_kw < 1e-3:
        return None
    return {
        "kw": figures.peak_curtailed_kw,
        "time_s": round(figures.peak_curtailed_time_s, 9),
        "unit": str(result.array("der/name")[int(figures.peak_curtailed_unit)]),
    }


def belief(result: Archive, figures: ControlFigures | None) -> dict[str, Any] | None:
    """None if the controller read every voltage and load."""
    if figures is None or "bus/v_believed_pu" not in result.series:
        return None
    unseen = {
        "bus": int(figures.unseen_bus),
        "time_s": round(figures.unseen_time_s, 9),
        "true_pu": figures.unseen_true_pu,
        "believed_pu": None if np.isnan(figures.unseen_believed_pu) else figures.unseen_believed_pu,
    }
    return {
        "worst_pu": figures.belief_gap_pu,
        "worst_bus": int(figures.belief_gap_bus),
        "worst_time_s": round(figures.belief_gap_time_s, 9),
        "unseen_violation_s": round(figures.unseen_ticks * result.attrs["step_s"], 9),
        "worst_unseen": unseen if figures.unseen_ticks else None,
    }


def line_errors(result: Archive, parts: str) -> dict[str, float | None]:
    """The 2-norm of the error over the closed branches in the last row, as a share of that of the true values.

    `parts` is "x" for the reactances, or "rx" for the impedances.
    """
    closed, estimated = result.array("line/closed", -1), estimated_lines(result)
    true = np.array([result.array(f"line/{part}_ohm")[closed] for part in parts])
    beliefs = {
        "estimated_error": np.array([estimated[part][closed] for part in parts]),
        "rated_error": np.array([result.array(f"line/{part}_rated_ohm")[closed] for part in parts]),
    }
    return {
        name: float(np.linalg.norm(values - true) / np.linalg.norm(true)) if true.any() else None
        for name, values in beliefs.items()
    }


def estimated_lines(result: Archive) -> dict[str, np.ndarray]:
    """Each branch's r and x in the last row [Ω]. Unless r was estimated apart, it keeps its rated ratio to x."""
    x, rated_x = result.array("line/x_estimate_ohm", -1), result.array("line/x_rated_ohm")
    if "line/r_estimate_ohm" in result.series:
        return {"r": result.array("line/r_estimate_ohm", -1), "x": x}
    return {"r": result.array("line/r_rated_ohm") * np.divide(x, rated_x, np.ones(len(x)), where=rated_x != 0), "x": x}

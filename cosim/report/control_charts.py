"""How closely and how quickly the controller worked."""

import numpy as np

from cosim.analysis.tracking import LOCKED_PU, tracking_error
from cosim.report.charts import Chart, level
from cosim.report.control_words import follows_reference, is_controlled
from cosim.report.palette import COLOURS
from cosim.report.run_view import RunView

_LEAST_ERROR_PU = 1e-12  # where a zero is drawn on a logarithmic axis
_DOTS = {"mode": "markers", "marker": {"size": 3, "color": COLOURS[0]}}


def tracking(run: RunView) -> Chart | None:
    """None for a settled run too, which has a reference in few of its rows, and no lag to show."""
    if not follows_reference(run.summary) or run.result.is_settled:
        return None
    error = np.maximum(run.thin.of(tracking_error(run.result)), _LEAST_ERROR_PU)
    locking_on = [LOCKED_PU, np.nanmax(error)]  # the start-up is what this chart is for, and its axis has room
    choices = [("", [run.line("error", error, COLOURS[0])])]
    return run.over_time(
        choices, "tracking error [p.u.]", levels=[level(LOCKED_PU, "#666")], reaching=locking_on, type="log"
    )


def step_times(run: RunView) -> Chart | None:
    if not is_controlled(run.summary):
        return None
    time_ms = 1000 * run.result.array("controller/step_time_s")
    trace = run.line("step", run.thin.of(np.where(time_ms > 0, time_ms, np.nan)), COLOURS[0]) | _DOTS
    tick_ms = [] if run.result.is_settled else [1000 * run.result.attrs["step_s"]]
    levels = list(map(level, tick_ms))
    return run.over_time([("", [trace])], "controller step [ms]", levels=levels, reaching=tick_ms, type="log")

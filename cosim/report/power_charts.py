"""A run's powers, loadings and tap positions over time."""

import numpy as np

from cosim.archive.flow_totals import loading_limit
from cosim.archive.layout import UNCONTROLLED
from cosim.report.charts import Chart, level
from cosim.report.control_words import follows_reference
from cosim.report.palette import AVAILABLE_COLOUR, COLOURS, LIMIT_COLOUR
from cosim.report.run_view import RunView, spread

_MOST_UNITS, _MOST_OUT = 12, 3
#: What is drawn of each unit: a label, its series, its colour and its line.
_OF_A_UNIT = (
    ("available P", "der/available_kw", AVAILABLE_COLOUR, {"width": 3}),
    ("P reference", "reference/p_kw", COLOURS[5], {"width": 4}),
    ("P setpoint", "der/setpoint_kw", COLOURS[6], {"width": 1, "dash": "dot"}),
    ("P delivered", "der/p_kw", COLOURS[0], {"width": 1.2}),
    ("Q reference", "reference/q_kvar", COLOURS[4], {"width": 4}),
    ("Q delivered", "der/q_kvar", COLOURS[1], {"width": 1.2}),
)


def total_power(run: RunView) -> Chart:
    """Of the whole feeder. On a menu is the reactive power."""
    result, objective = run.result, run.result.objective
    storage = result.array("der/type") == "storage"

    def total(name: str, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        return run.thin.derived([name], lambda block: block[name][:, columns].sum(axis=1))

    active, reactive = [], []
    if not storage.all():
        active.append(run.line("available", total("der/available_kw", ~storage), AVAILABLE_COLOUR, width=3))
        active.append(run.line("delivered", total("der/p_kw", ~storage), COLOURS[0]))
    if storage.any():
        active.append(run.line("from storage", total("der/p_kw", storage), COLOURS[3]))
    if UNCONTROLLED in result.series:
        active.append(run.line("uncontrolled", total(UNCONTROLLED), COLOURS[4]))
    elif fixed_kw := result.feeder.fixed_p.sum() * result.feeder.base_kw:
        active.append(run.line("uncontrolled", np.full(len(run.times), fixed_kw), COLOURS[4]))
    if len(storage):
        reactive.append(run.line("delivered", total("der/q_kvar"), COLOURS[0]))
    for traces, unit in ((active, "kw"), (reactive, "kvar")):
        traces.append(run.line("load", total(f"bus/load_{unit}"), COLOURS[6]))
        if f"grid/source_{unit}" in result.series:
            traces.append(run.line("exchange", run.thin.of(result.array(f"grid/source_{unit}")), COLOURS[2]))

    for name, sign, limit_kw in (("export", -1, objective.max_export_kw), ("import", 1, objective.max_import_kw)):
        if limit_kw is not None:  # as a curve, so that it goes with its choice of the menu
            limit = np.full(len(run.times), sign * limit_kw)
            active.append(run.line(f"{name} limit", limit, LIMIT_COLOUR, width=1, dash="dash"))
    choices = [("active [kW]", active), ("reactive [kvar]", reactive)]
    return run.over_time(choices, "power [kW, kvar]", menu="Power", reaching=[0])


def loading(run: RunView) -> Chart | None:
    if run.summary["loading"]["worst"] is None:
        return None
    rating_a, limit = run.result.array("line/rating_a"), 100 * loading_limit(run.result.objective)
    highest = run.thin.derived(["line/current_a"], lambda block: np.nanmax(block["line/current_a"] / rating_a, axis=1))
    traces = [run.line("highest", 100 * highest, COLOURS[1])]
    return run.over_time([("", traces)], "loading [%]", levels=[level(limit)], reaching=[0, limit])


def taps(run: RunView) -> Chart | None:
    if "tap/position" not in run.result.series:
        return None
    busiest = np.argsort(-run.result.array("tap/moves"), kind="stable")[: len(COLOURS)]
    return _of_each(run, "tap/position", "tap", busiest, "position", shape="hv")


def batteries(run: RunView) -> Chart | None:
    units = np.flatnonzero(run.result.array("der/type") == "storage")[: len(COLOURS)]
    return _of_each(run, "der/energy_kwh", "der", units, "stored energy [kWh]") if len(units) else None


def _of_each(run: RunView, series: str, axis: str, columns: np.ndarray, title: str, **style: str) -> Chart:
    names = run.result.labels(axis)
    traces = [
        run.line(names[column], values, colour, **style)
        for column, values, colour in zip(columns, run.thin.columns(series, columns).T, COLOURS, strict=False)
    ]
    return run.over_time([("", traces)], title, legend=True)


def setpoints(run: RunView) -> Chart | None:
    """With a menu of units, first those that were out."""
    if not (names := run.result.labels("der")):
        return None
    events = {label for _, label in run.events}
    units = spread(
        len(names), _MOST_UNITS, [at for at, name in enumerate(names) if f"{name} out" in events][:_MOST_OUT]
    )
    curves = [
        (label, run.thin.columns(series, units), colour, style)
        for label, series, colour, style in _OF_A_UNIT
        if not series.startswith("reference") or (follows_reference(run.summary) and not run.result.is_settled)
    ]
    choices = [
        (names[unit], [run.line(label, values[:, at], colour, **style) for label, values, colour, style in curves])
        for at, unit in enumerate(units)
    ]
    return run.over_time(choices, "power [kW, kvar]", menu="Unit")

"""The figure of `cosim compare --plot`: a column for each run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cosim.analysis.summary import Summary, titles
from cosim.analysis.thinning import Block, Thinned
from cosim.analysis.tracking import LOCKED_PU, tracking_error
from cosim.archive.layout import LINEAR_VOLTAGES
from cosim.archive.reader import Archive
from cosim.report.figure_style import drawing, literal, mark_events
from cosim.report.model_words import MODEL_NAMES
from cosim.report.palette import COLOURS, MODEL_COLOURS
from cosim.report.time_axis import TimeAxis


def plot_comparison(results: Sequence[Archive], summaries: Sequence[Summary], path: Path | None = None) -> Figure:
    with drawing(*([path] if path else []), size=(3 + 5 * len(results), 10)) as figure:
        grid = figure.subplots(4, len(results), sharex="col", squeeze=False)
        for row in grid[1:]:
            for axes in row[1:]:
                axes.sharey(row[0])
        for column, result, summary, title in zip(grid.T, results, summaries, titles(summaries), strict=True):
            _draw_run(column, result, summary, literal(title))
    return figure


def _draw_run(column: Any, result: Archive, summary: Summary, title: str) -> None:
    at_bus, gaps, extremes, error = column
    thin, bus = Thinned(result, 3000), summary["gap"]["linear"]["worst_bus"]
    clock = TimeAxis(result.calendar, summary["simulated_s"])
    times = clock.places(thin.time_s)
    place = result.feeder.named(bus)
    at_bus.plot(times, thin.columns("bus/v_ac_pu", place), color="black", linewidth=2, label="AC")
    for model, name in LINEAR_VOLTAGES.items():

        def worst_gap(block: Block, name: str = name) -> np.ndarray:
            return np.nanmax(abs(block[name] - block["bus/v_ac_pu"]), axis=1)

        style = {"color": MODEL_COLOURS[model], "label": f"linear, {MODEL_NAMES[model]}"}
        at_bus.plot(times, thin.columns(name, place), **style)
        gaps.plot(times, thin.derived([name, "bus/v_ac_pu"], worst_gap), **style)
    at_bus.set(
        title=f"{title}\nVoltage at bus {literal(str(bus))}, where the linear model is worst", ylabel="voltage [p.u.]"
    )
    at_bus.legend(ncols=2)
    gaps.set(title="Largest gap to AC at any bus", ylabel="gap [p.u.]")

    extremes.plot(times, thin.voltage_range(), color=COLOURS[0])
    for limit in (result.objective.v_min_pu, result.objective.v_max_pu):
        extremes.axhline(limit, color=COLOURS[1], linestyle="--", linewidth=0.9)
    extremes.set(title="Highest and lowest AC voltage, and the limits", ylabel="voltage [p.u.]")

    if result.has_reference:
        error.plot(times, np.maximum(thin.of(tracking_error(result)), 1e-12))
    error.axhline(LOCKED_PU, color="0.4", linestyle="--", linewidth=0.9)
    missing = "" if result.has_reference else " (no reference was recorded)"
    error.set(title=f"Tracking error{missing}", ylabel="error [p.u.]", xlabel=clock.title, yscale="log")
    for axes in column:
        mark_events(axes, result, labelled=axes is extremes, clock=clock)

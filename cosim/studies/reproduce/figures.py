"""Draw the paper's Figures 2 to 10, and two more that show what the linear model costs on AC.

Each public function draws into `figure`, an empty Matplotlib figure that `publish` then saves. It takes one experiment
as `run`, or all of them as `runs`. Most figures have the linear plant on the left and AC on the right.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosim.charts.diagram import layout
from cosim.charts.palette import COLOURS
from cosim.report.figure_style import mark_event
from cosim.studies.reproduce.experiments import LOCK_ON_S, PLANTS, Experiment, Runs
from cosim.topics.tracking import LOCKED_PU

#: The DERs and the buses whose trajectories are drawn.
_UNITS = ("PV6", "PV16", "PV28", "WT13")
_BUSES = (6, 17, 24, 32)
#: The marker and the colour of each type of DER.
_MARKERS = {"pv": ("o", COLOURS[4]), "wind": ("^", COLOURS[5]), "storage": ("s", COLOURS[2])}
#: The style of the reference: a broad pale line, on which the delivered power stays visible.
_REFERENCE: Any = {"linewidth": 3.5, "alpha": 0.3}
#: Errors are drawn as at least this, which is round-off, since a logarithmic axis cannot show zero.
_FLOOR = 1e-14
#: The length of the close-up around the highest voltage [s].
_CLOSE_UP_S = 2.0
#: The smallest optimality gap that is drawn [%]. A smaller one can have either sign, since the voltage limit is held
#: only to a tolerance.
_LEAST_GAP_PERCENT = 0.001
#: The length of the window, in the middle of the run, in which the algorithms are compared [s].
_COMPARISON_S = 15.0


def _columns(
    figure: Figure, runs: Runs, rows: int, *, share_time: bool = True
) -> Iterator[tuple[Any, dict[str, Experiment]]]:
    """Yield a column of `rows` axes and the experiments for each plant, and then add the legends at the right.

    With `share_time`, all the axes share their time axis.
    """
    grid = figure.subplots(rows, 2, sharex=share_time, sharey="row", squeeze=False)
    for column, (plant, title) in zip(grid.T, PLANTS.items(), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel("time [s]")
        yield column, runs[plant]
    for axes in grid[:, 1]:
        axes.set_ylabel("")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _scale_past_start_up(figure: Figure) -> None:
    """Fit the scale of each row of `_columns` to the values after the start-up. Earlier ones may be cut off."""
    for row in zip(figure.axes[::2], figure.axes[1::2], strict=True):
        curves = [line for axes in row for line in axes.get_lines() if line.get_transform() is axes.transData]
        time_s, values = np.vstack([curve.get_xydata() for curve in curves]).T
        later = values[time_s >= LOCK_ON_S]
        low = np.nanmin(later)
        high = np.nanmax(later)
        margin = 0.08 * (high - low) or 1.0
        row[0].set_ylim(low - margin, high + margin)


def topology(figure: Figure, run: Experiment) -> None:
    """Draw the feeder and its DERs in the run's last row, and mark the switched lines (Figures 2 and 9)."""
    result = run.result
    feeder = run.result.feeder
    axes = figure.subplots()
    first = result.array("line/closed", 0)
    last = result.array("line/closed", -1)
    _, x, y = layout(feeder, first, feeder.n_buses, np.zeros(0, dtype=np.int64))
    styles: dict[str, tuple[Any, Any]] = {
        "": (first & last, {"color": "0.3"}),
        "opened": (first & ~last, {"color": COLOURS[1], "linestyle": ":", "linewidth": 2}),
        "closed": (~first & last, {"color": COLOURS[0], "linewidth": 2.5}),
    }
    for name, (chosen, style) in styles.items():
        for ends in zip(feeder.from_bus[chosen], feeder.to_bus[chosen], strict=True):
            axes.plot(x[list(ends)], y[list(ends)], label=name, zorder=1, **style)
    axes.scatter(x, y, s=14, color="black")
    for kind, (marker, colour) in _MARKERS.items():
        buses = result.unit_positions[result.array("der/type") == kind]
        axes.scatter(
            x[buses], y[buses], s=130, marker=marker, color=colour, edgecolor="black", label=kind.replace("pv", "PV")
        )
    for bus, place in zip(feeder.bus_id, zip(x, y, strict=True), strict=True):
        axes.annotate(str(bus), place, xytext=(6, 7), textcoords="offset points")
    axes.legend(loc="lower right", labelspacing=1, borderpad=1)
    axes.set_axis_off()


def profiles(figure: Figure, run: Experiment) -> None:
    """Draw each generator's available power and the total load (Figure 3)."""
    result = run.result
    (available, load) = figure.subplots(2, sharex=True)
    for name, kind, power in zip(
        result.labels("der"), result.array("der/type"), result.array("der/available_kw").T, strict=True
    ):
        if kind != "storage":
            available.plot(run.time_s, power, label=name, linestyle="--" if kind == "wind" else "-")
    available.set_ylabel("available power [kW]")
    available.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    load.plot(run.time_s, result.array("bus/load_kw").sum(axis=1))
    load.set(ylabel="total load [kW]", xlabel="time [s]")


def trajectories(figure: Figure, runs: Runs, name: str) -> None:
    """Draw P, Q and voltages over time in the experiment `name` (Figures 4, 8 and 10).

    Thin lines are what was delivered, and the broad pale lines beneath them are the reference.
    """
    for (real, battery, reactive, voltage), plant in _columns(figure, runs, 4):
        run = plant[name]
        result = plant[name].result
        for axes, dataset, units, unit in (
            (real, "p_kw", _UNITS, "P [kW]"),
            (battery, "p_kw", ("ESS31",), "battery P [kW]"),
            (reactive, "q_kvar", _UNITS, "Q [kvar]"),
        ):
            for colour, der in zip(COLOURS, units, strict=False):
                axes.plot(run.time_s, run.of_unit(f"reference/{dataset}", der), color=colour, **_REFERENCE)
                axes.plot(run.time_s, run.of_unit(f"der/{dataset}", der), color=colour, label=der, linewidth=0.9)
            axes.set_ylabel(unit)
        battery.axhline(0, color="0.3", linewidth=0.6)
        for colour, bus in zip(COLOURS, _BUSES, strict=False):
            voltage.plot(run.time_s, run.reference_voltage[:, bus], color=colour, **_REFERENCE)
            voltage.plot(run.time_s, run.voltage[:, bus], color=colour, label=f"bus {bus}", linewidth=0.9)
        voltage.set_ylabel("voltage [p.u.]")
        for axes, at in product((real, battery, reactive, voltage), result.array("event/time_s")):
            mark_event(axes, at)
        events = real.secondary_xaxis("top")
        events.set_ticks(result.array("event/time_s"), result.array("event/label"), fontsize=8, color="0.3")
        events.spines["top"].set_visible(False)
    _scale_past_start_up(figure)


def errors(figure: Figure, runs: Runs) -> None:
    """Draw the errors in the setpoints and in the objective, for both forms of the controller's step (Figure 5)."""
    forms = {"pc": "multiplier form", "barrier": "equation (8)"}
    for (controls, objective), plant in _columns(figure, runs, 2):
        for colour, (name, label) in zip(COLOURS, forms.items(), strict=False):
            run = plant[name]
            controls.semilogy(run.time_s, np.maximum(run.error, _FLOOR), color=colour, label=label)
            objective.semilogy(run.time_s, np.maximum(run.objective_error, _FLOOR), color=colour, label=label)
        if not plant["pc"].linear:
            time_s, *gaps = plant["pc"].from_optimum
            for axes, gap in zip((controls, objective), gaps, strict=True):
                axes.semilogy(time_s, gap, "k.", markersize=3, label="multiplier form,\nagainst the true\nAC optimum")
        controls.axhline(LOCKED_PU, color="0.4", linestyle="--", linewidth=0.8, label="the paper's bound")
        controls.set_ylabel("error in the setpoints [p.u.]")
        objective.set_ylabel("error in the objective")


def algorithms(figure: Figure, runs: Runs) -> None:
    """Compare the proposed controller with the two iterative baselines (Figure 6)."""
    baselines = {
        "primal_dual": ("primal-dual", COLOURS[4]),
        "discrete_pc": ("discrete-time PC", COLOURS[0]),
        "pc": ("proposed", COLOURS[2]),
    }
    for (power, error), plant in _columns(figure, runs, 2):
        pc = plant["pc"]
        window = abs(pc.time_s - pc.time_s.mean()) <= _COMPARISON_S / 2
        reference = pc.of_unit("reference/p_kw", "WT13")
        power.plot(pc.time_s[window], reference[window], color="0.3", label="reference", **_REFERENCE)
        for name, (label, colour) in baselines.items():
            power.plot(pc.time_s[window], plant[name].of_unit("der/p_kw", "WT13")[window], color=colour, label=label)
            error.semilogy(pc.time_s[window], np.maximum(plant[name].error[window], _FLOOR), color=colour, label=label)
        power.set_ylabel("P of WT13 [kW]")
        error.set_ylabel("error in the setpoints [p.u.]")


def sensitivities(figure: Figure, runs: Runs) -> None:
    """Compare estimated with fixed sensitivities, against each plant's true optimum (Figure 7).

    The errors lie many decades apart, so each panel has its own scale.
    """
    curves = {
        "pc": ("lines estimated on the linear model", COLOURS[0]),
        "fixed": ("lines fixed at rated", COLOURS[1]),
        "pc_ac": ("lines estimated on the AC equations", COLOURS[2]),
    }
    panels = (
        (PLANTS["linear"], runs["linear"], ("pc", "fixed"), "log"),
        (PLANTS["ac"], runs["ac"], ("pc", "fixed"), "linear"),
        (f"{PLANTS['ac']}, with sensitivities: ac", runs["ac"], ("pc_ac", "fixed"), "log"),
    )
    grid = figure.subplots(2, len(panels), sharex=True)
    drawn = {}
    for column, (title, plant, names, scale) in zip(grid.T, panels, strict=True):
        for name in names:
            (time_s, *gaps) = plant[name].from_optimum
            (label, colour) = curves[name]
            for axes, gap in zip(column, gaps, strict=True):
                (drawn[label],) = axes.plot(time_s, np.maximum(gap, _FLOOR), color=colour)
        for axes in column:
            axes.set_yscale(scale)
            if scale == "linear":
                axes.set_ylim(0, 1.1 * axes.dataLim.ymax)
                axes.yaxis.set_major_formatter("{x:.2g}")
        column[0].set_title(title)
        column[-1].set_xlabel("time [s]")
    grid[0, 0].set_ylabel("error in the setpoints [p.u.]")
    grid[1, 0].set_ylabel("error in the objective")
    figure.legend(drawn.values(), drawn.keys(), loc="outside lower center", ncols=len(drawn))


def lost_limit(figure: Figure, runs: Runs) -> None:
    """Draw the feeder's highest voltage under each form of the step, over the whole run and around its peak."""
    forms: dict[str, Any] = {
        "binding_barrier": {"label": "equation (8)", "color": COLOURS[1], "linewidth": 0.7},
        "binding": {"label": "multiplier form\n(the default)", "color": COLOURS[0], "linewidth": 2},
    }
    for (whole, close_up), plant in _columns(figure, runs, 2, share_time=False):
        highest = {name: np.nanmax(plant[name].voltage, axis=1) for name in forms}
        barrier = plant["binding_barrier"]
        peak = highest["binding_barrier"][barrier.after_start_up].argmax()
        worst_s = barrier.time_s[barrier.after_start_up][peak]
        near = abs(barrier.time_s - worst_s) <= _CLOSE_UP_S / 2
        for axes, rows in ((whole, slice(None)), (close_up, near)):
            for name, style in forms.items():
                axes.plot(barrier.time_s[rows], highest[name][rows], **style)
            limit = barrier.result.objective.v_max_pu
            axes.axhline(limit, color="black", linestyle=(0, (4, 4)), linewidth=0.8, label="limit")
            axes.set_ylabel("highest voltage [p.u.]")
        close_up.set_title("around the peak")
        close_up.locator_params(axis="x", nbins=5)
    _scale_past_start_up(figure)


def linear_model_cost(figure: Figure, runs: Runs) -> None:
    """Draw what the linear model costs on AC when the upper voltage limit binds."""
    voltage, cost = figure.subplots(1, 2, width_ratios=(3, 2))
    _highest_voltages(voltage, runs["ac"])
    _optimality_gaps(cost, runs["ac"])


def _highest_voltages(axes: Axes, ac: dict[str, Experiment]) -> None:
    """Draw the highest voltage with and without output feedback, and what the linear model predicts without it."""
    open_loop = ac["binding_open_loop"]
    time_s = open_loop.time_s
    predicted = open_loop.result.array("bus/v_rated_pu").max(axis=1)
    label = "no feedback: what the linear model believes"
    axes.plot(time_s, predicted, color=COLOURS[1], linestyle="--", label=label, zorder=3)
    axes.plot(time_s, open_loop.voltage.max(axis=1), color=COLOURS[1], label="no feedback: what AC physics does")
    axes.plot(time_s, ac["binding"].voltage.max(axis=1), color=COLOURS[0], linewidth=3, label="with feedback, on AC")
    axes.set(
        title="Highest voltage on the feeder, with a limit of 1.05 p.u.",
        xlabel="time [s]",
        ylabel="voltage [p.u.]",
        xlim=(LOCK_ON_S, time_s[-1]),
        ylim=(1.015, 1.054),
    )
    axes.legend(loc="lower right")


def _optimality_gaps(axes: Axes, ac: dict[str, Experiment]) -> None:
    """Draw a bar for each of three controllers, of how far its objective is above the AC optimum [%]."""
    names = {
        "binding_open_loop": "linear model alone",
        "binding": "with feedback",
        "binding_ac": "and lines estimated\non the AC equations",
    }
    optima = [ac[name].figures.ac_optimum for name in names]
    gaps = [optimum.objective_gap_percent or 0.0 for optimum in optima if optimum]
    bars = axes.barh(
        list(names.values()),
        [gap if abs(gap) >= _LEAST_GAP_PERCENT else 0 for gap in gaps],
        color=[COLOURS[1], COLOURS[0], COLOURS[2]],
        height=0.55,
    )
    sizes = [f"{gap:.2g}%" if abs(gap) >= _LEAST_GAP_PERCENT else f"under {_LEAST_GAP_PERCENT}%" for gap in gaps]
    axes.bar_label(bars, sizes, padding=4)
    axes.set(title="Objective above the true AC optimum", xlabel="gap [%]")
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.grid(axis="y", visible=False)


def table(figure: Figure, rows: list[list[str]], note: str) -> None:
    """Draw a table whose header is the first of `rows`, with `note` beneath it."""
    axes = figure.subplots()
    axes.set_axis_off()
    drawn = axes.table(rows[1:], colLabels=rows[0], cellLoc="left", colLoc="left", loc="center", edges="horizontal")
    drawn.auto_set_column_width(range(len(rows[0])))
    drawn.scale(1, 1.6)
    figure.supxlabel(note, fontsize=8, color="0.3", multialignment="left")

"""The paper's Figures 2 to 10, with the linear plant on the left and AC on the right."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cosim.analysis.diagram import layout
from cosim.analysis.tracking import LOCKED_PU
from cosim.archive.layout import START_UP_S
from cosim.report.figure_style import mark_events
from cosim.report.palette import COLOURS
from cosim.studies.reproduce.experiments import PLANTS, Experiment, Runs

_UNITS, _BUSES = ("PV6", "PV16", "PV28", "WT13"), (6, 17, 24, 32)
_MARKERS = {"pv": ("o", COLOURS[4]), "wind": ("^", COLOURS[5]), "storage": ("s", COLOURS[2])}
_REFERENCE: Any = {"linewidth": 3.5, "alpha": 0.3}
_FLOOR = 1e-14


def _columns(figure: Figure, runs: Runs, rows: int) -> Iterator[tuple[Any, dict[str, Experiment]]]:
    grid = figure.subplots(rows, 2, sharex=True, sharey="row", squeeze=False)
    for column, (plant, title) in zip(grid.T, PLANTS.items(), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel("time [s]")
        yield column, runs[plant]
    for axes in grid[:, 1]:
        axes.set_ylabel("")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def topology(figure: Figure, run: Experiment) -> None:
    """The feeder in the run's last row."""
    result, feeder, axes = run.result, run.result.feeder, figure.subplots()
    first, last = result.array("line/closed", 0), result.array("line/closed", -1)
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
    result, (available, load) = run.result, figure.subplots(2, sharex=True)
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
    """Thin lines are what was delivered; the broad pale ones beneath are the optimum."""
    for (real, battery, reactive, voltage), plant in _columns(figure, runs, 4):
        run = plant[name]
        result, names = run.result, run.result.labels("der")
        for axes, dataset, units, unit in (
            (real, "p_kw", _UNITS, "P [kW]"),
            (battery, "p_kw", ("ESS31",), "battery P [kW]"),
            (reactive, "q_kvar", _UNITS, "Q [kvar]"),
        ):
            for colour, der in zip(COLOURS, units, strict=False):
                axes.plot(
                    run.time_s, result.array(f"reference/{dataset}")[:, names.index(der)], color=colour, **_REFERENCE
                )
                axes.plot(
                    run.time_s,
                    result.array(f"der/{dataset}")[:, names.index(der)],
                    color=colour,
                    label=der,
                    linewidth=0.9,
                )
            axes.set_ylabel(unit)
        battery.axhline(0, color="0.3", linewidth=0.6)
        for colour, bus in zip(COLOURS, _BUSES, strict=False):
            voltage.plot(run.time_s, run.reference_voltage[:, bus], color=colour, **_REFERENCE)
            voltage.plot(run.time_s, run.voltage[:, bus], color=colour, label=f"bus {bus}", linewidth=0.9)
        voltage.set_ylabel("voltage [p.u.]")
        for axes in (real, battery, reactive, voltage):
            mark_events(axes, result, labelled=axes is voltage)


def errors(figure: Figure, runs: Runs) -> None:
    for (controls, objective), plant in _columns(figure, runs, 2):
        for colour, (name, label) in zip(
            COLOURS, {"pc": "multiplier form", "barrier": "equation (8)"}.items(), strict=False
        ):
            controls.semilogy(plant[name].time_s, np.maximum(plant[name].error, _FLOOR), color=colour, label=label)
            objective.semilogy(
                plant[name].time_s, np.maximum(plant[name].objective_error, _FLOOR), color=colour, label=label
            )
        if not plant["pc"].linear:
            time_s, *gaps = plant["pc"].from_optimum
            for axes, gap in zip((controls, objective), gaps, strict=True):
                axes.semilogy(time_s, gap, "k.", markersize=3, label="against the true\nAC optimum")
        controls.axhline(LOCKED_PU, color="0.4", linestyle="--", linewidth=0.8)
        controls.set_ylabel("error in u [p.u.]")
        objective.set_ylabel("error in the objective")


def algorithms(figure: Figure, runs: Runs) -> None:
    rivals = {
        "primal_dual": ("primal-dual", COLOURS[4]),
        "discrete_pc": ("discrete-time PC", COLOURS[0]),
        "pc": ("proposed", COLOURS[2]),
    }
    for (power, error), plant in _columns(figure, runs, 2):
        pc = plant["pc"]
        unit, window = pc.result.labels("der").index("WT13"), abs(pc.time_s - pc.time_s.mean()) <= 7.5
        power.plot(
            pc.time_s[window],
            pc.result.array("reference/p_kw")[window, unit],
            color="0.3",
            label="optimum",
            **_REFERENCE,
        )
        for name, (label, colour) in rivals.items():
            power.plot(pc.time_s[window], plant[name].result.array("der/p_kw")[window, unit], color=colour, label=label)
            error.semilogy(pc.time_s[window], np.maximum(plant[name].error[window], _FLOOR), color=colour, label=label)
        power.set_ylabel("P of WT13 [kW]")
        error.set_ylabel("error in u [p.u.]")


def sensitivities(figure: Figure, runs: Runs) -> None:
    for column, plant in _columns(figure, runs, 2):
        for name, label in (("pc", "estimated"), ("fixed", "fixed at rated")):
            time_s, *gaps = plant[name].from_optimum
            for axes, gap, unit in zip(column, gaps, ("error in u [p.u.]", "error in the objective"), strict=True):
                axes.semilogy(time_s, np.maximum(gap, _FLOOR), label=label)
                axes.set_ylabel(unit)


def story(figure: Figure, runs: Runs) -> None:
    """What the linear model costs on AC when the upper limit binds."""
    ac = runs["ac"]
    voltage, cost = figure.subplots(1, 2, width_ratios=(3, 2))
    blind = ac["binding_open_loop"]
    believed = blind.result.array("bus/v_rated_pu").max(axis=1)
    voltage.plot(
        blind.time_s,
        believed,
        color=COLOURS[1],
        linestyle="--",
        label="no feedback: what the linear model believes",
        zorder=3,
    )
    voltage.plot(blind.time_s, blind.voltage.max(axis=1), color=COLOURS[1], label="no feedback: what AC physics does")
    voltage.plot(
        blind.time_s, ac["binding"].voltage.max(axis=1), color=COLOURS[0], linewidth=3, label="with feedback, on AC"
    )
    voltage.set(
        title="Highest voltage on the feeder, with a limit of 1.05 p.u.",
        xlabel="time [s]",
        ylabel="voltage [p.u.]",
        xlim=(START_UP_S, blind.time_s[-1]),
        ylim=(1.015, 1.054),
    )
    voltage.legend(loc="lower right")

    names = {
        "binding_open_loop": "linear model alone",
        "binding": "with feedback",
        "binding_ac": "and sensitivities: ac",
    }
    gaps = [ac[name].summary["ac_optimum"] for name in names]
    bars = cost.barh(
        list(names.values()),
        [gap["objective_gap_percent"] for gap in gaps],
        color=[COLOURS[1], COLOURS[0], COLOURS[2]],
        height=0.55,
    )
    cost.bar_label(bars, [f"{gap['objective_gap_percent']:.2g}%" for gap in gaps], padding=4)
    cost.set(title="Objective above the true AC optimum", xlabel="gap [%]")
    cost.invert_yaxis()
    cost.margins(x=0.15)
    cost.grid(axis="y", visible=False)


def table(figure: Figure, rows: list[list[str]]) -> None:
    axes = figure.subplots()
    axes.set_axis_off()
    drawn = axes.table(rows[1:], colLabels=rows[0], cellLoc="left", colLoc="left", loc="center", edges="horizontal")
    drawn.auto_set_column_width(range(len(rows[0])))
    drawn.scale(1, 1.6)

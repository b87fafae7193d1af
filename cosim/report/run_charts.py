"""The charts of one run."""

from typing import Any

import numpy as np

from cosim.analysis.diagram import Drawing
from cosim.analysis.loading import flow_totals
from cosim.analysis.summary import Summary
from cosim.analysis.thinning import Block, Thinned
from cosim.analysis.tracking import LOCKED_PU, tracking_error
from cosim.archive.flow_totals import loading_limit
from cosim.archive.layout import LINEAR_VOLTAGES, UNBALANCE
from cosim.archive.reader import Archive
from cosim.report.belief_charts import BELIEVED, belief_errors, believed_profile, line_chart, true_voltages
from cosim.report.charts import Chart, Trace, axes, level, plain
from cosim.report.loading_diagram import loading_diagram
from cosim.report.model_words import MODEL_NAMES
from cosim.report.palette import COLOURS, MODEL_COLOURS
from cosim.report.phase_charts import voltage_profile
from cosim.report.time_axis import TimeAxis
from grid_models.arrays import Ints

_MOST_BUSES, _MOST_UNITS, _MOST_MAP_ROWS, _MOST_EVENTS, _MOST_TOPOLOGIES = 40, 12, 100, 30, 3
_MOST_MARKS = 60  # buses or lines along an axis
_DIVERGING = [[0, "#2166ac"], [0.5, "#f2f2f2"], [1, "#b2182b"]]


def _spread(count: int, most: int, first: list[int]) -> list[int]:
    """Some chosen positions, then others evenly spaced."""
    return list(dict.fromkeys([*first, *np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()]))


class RunCharts:
    """Each method makes one chart, or None if the run has nothing to show in it."""

    def __init__(self, result: Archive, summary: Summary, title: str, points: int) -> None:
        self._result, self._title, self._points = result, title, points
        self._thin, self._names = Thinned(result, points), result.labels("der")
        self._axis = TimeAxis(result.calendar, summary["simulated_s"])
        self._clock, self._time = self._axis.title, self._axis.places(self._thin.time_s)
        self._drawing, self._labels = Drawing(result), [plain(str(bus)) for bus in result.feeder.labels]
        voltage = summary["voltage"]
        self._notable = [
            result.feeder.named(bus)[0]
            for bus in (summary["gap"]["linear"]["worst_bus"], voltage["highest_bus"], voltage["lowest_bus"])
        ]
        sagging = (
            voltage["settled_lowest_pu"] - voltage["v_min_pu"] < voltage["v_max_pu"] - voltage["settled_highest_pu"]
        )
        self._worst_time_s = voltage["settled_lowest_time_s" if sagging else "settled_highest_time_s"]
        self._events = list(zip(result.array("event/time_s").tolist(), result.array("event/label"), strict=True))[
            :_MOST_EVENTS
        ]
        self._belief, self._marks = summary["belief"], min(points // 4, _MOST_MARKS)
        self._rated = summary["loading"]["held"] is not None
        self._limits = [level(result.objective.v_min_pu), level(result.objective.v_max_pu)]

    def extremes(self) -> Chart:
        low, high = self._thin.voltage_range().T
        traces = [self._line("highest", high, COLOURS[1]), self._line("lowest", low, COLOURS[0])]
        return self._over_time([("", traces)], axes(self._clock, "AC voltage [p.u.]"), shapes=self._limits)

    def profile(self) -> Chart | None:
        if not self._result.is_unbalanced:
            return None
        time_s = self._result.array("time_s")
        row = int(abs(time_s - self._worst_time_s).argmin())
        caption = f"{self._title}: at its worst, {self._result.calendar.moment(time_s[row])}"
        return voltage_profile(self._result, row, caption, self._points, np.array(self._notable))

    def unbalance(self) -> Chart | None:
        if UNBALANCE not in self._result.series:
            return None
        highest = self._thin.derived([UNBALANCE], lambda block: np.fmax.reduce(block[UNBALANCE], axis=1))
        frame = axes(self._clock, "unbalance factor [%]", rangemode="tozero")
        return self._over_time([("", [self._line("highest", highest, COLOURS[3])])], frame)

    def loading(self) -> Chart | None:
        if not self._rated:
            return None
        rating_a, limit = self._result.array("line/rating_a"), level(100 * loading_limit(self._result.objective))
        highest = self._thin.derived(["line/current_a"], lambda b: np.nanmax(b["line/current_a"] / rating_a, axis=1))
        frame = axes(self._clock, "loading [%]", rangemode="tozero")
        return self._over_time([("", [self._line("highest", 100 * highest, COLOURS[1])])], frame, shapes=[limit])

    def loaded_feeder(self) -> Chart | None:
        if not self._rated or (totals := flow_totals(self._result)) is None:
            return None
        frame = self._drawing.frame() | {"showlegend": True}
        return Chart([("", loading_diagram(self._result, totals, self._drawing, self._points))], frame, self._title)

    def exchange(self) -> Chart | None:
        result, objective = self._result, self._result.objective
        if "grid/source_kw" not in result.series:
            return None
        traces = [
            self._line(label, self._thin.of(result.array(name)), colour)
            for label, name, colour in (("P", "grid/source_kw", COLOURS[0]), ("Q", "grid/source_kvar", COLOURS[1]))
        ]
        limits = ((-1, objective.max_export_kw), (1, objective.max_import_kw))
        shapes = [level(sign * limit_kw) for sign, limit_kw in limits if limit_kw is not None]
        return self._over_time([("", traces)], axes(self._clock, "power [kW, kvar]"), shapes=shapes)

    def taps(self) -> Chart | None:
        if "tap/position" not in self._result.series:
            return None
        names = self._result.labels("tap")
        busiest = np.argsort(-self._result.array("tap/moves"), kind="stable")[: len(COLOURS)]
        traces = [
            self._line(names[tap], values, colour) | {"line": {"color": colour, "shape": "hv"}}
            for tap, values, colour in zip(
                busiest, self._thin.columns("tap/position", busiest).T, COLOURS, strict=False
            )
        ]
        return self._over_time([("", traces)], axes(self._clock, "position") | {"showlegend": True})

    def voltages(self) -> Chart:
        ids = self._labels
        buses = _spread(len(ids), _MOST_BUSES, self._notable)
        buses = [buses[0], *sorted(buses[1:])]
        curves = [("AC", self._thin.columns("bus/v_ac_pu", buses), "#000000")]
        curves += [
            (f"linear, {MODEL_NAMES[m]}", self._thin.columns(name, buses), MODEL_COLOURS[m])
            for m, name in LINEAR_VOLTAGES.items()
        ]
        choices = [
            (
                f"{self._result.feeder.labels[bus]}" + " (worst gap)" * (column == 0),
                [self._line(name, values[:, column], colour) for name, values, colour in curves],
            )
            for column, bus in enumerate(buses)
        ]
        return self._over_time(choices, axes(self._clock, "voltage [p.u.]"), menu="Bus")

    def gap_map(self) -> Chart:
        """Each cell holds the gap of the largest size among its buses and times."""
        ids = self._labels
        starts = np.arange(0, len(ids), -(-len(ids) // _MOST_MAP_ROWS))

        def largest(block: Block) -> np.ndarray:
            gap = block["bus/v_linear_pu"] - block["bus/v_ac_pu"]
            high, low = np.fmax.reduceat(gap, starts, axis=1), np.fmin.reduceat(gap, starts, axis=1)
            return np.where(high >= -low, high, low)

        thin = Thinned(self._result, max(self._points // 2, 4))
        times, first = np.unique(self._axis.places(thin.time_s), return_index=True)
        trace = {
            "type": "heatmap",
            "x": times,
            "y": [ids[bus] for bus in starts],
            "z": thin.derived(["bus/v_linear_pu", "bus/v_ac_pu"], largest)[first].T,
            "colorscale": _DIVERGING,
            "zmid": 0,
            "colorbar": {"title": {"text": "linear − AC [p.u.]", "side": "right"}, "thickness": 12},
            "hovertemplate": "bus %{y}, %{x}: %{z:.5f} p.u.<extra></extra>",
        }
        title = "bus" if len(starts) == len(ids) else f"buses, in groups of {starts[1]}"
        return self._over_time([("", [trace])], axes(self._clock, title, type="category", nticks=12))

    def diagrams(self) -> list[Chart]:
        """The feeder just before the first switching and after each, or else at its worst moment."""
        result, time_s = self._result, self._result.array("time_s")
        switching = result.array("event/time_s")[result.array("event/type") == "reconfigure"]
        starts = [row for row in np.unique(np.searchsorted(time_s, switching - 1e-9)).tolist() if 0 < row < result.rows]
        rows = [row - 1 for row in [*starts, result.rows]][:_MOST_TOPOLOGIES]
        moments = ["before switching", *["after switching"] * (len(rows) - 1)]
        if not starts:
            rows, moments = [int(abs(time_s - self._worst_time_s).argmin())], ["at its worst"]
        place = self._drawing.layout(result.array("line/closed", 0), self._points, self._drawing.point[self._notable])
        return [
            Chart(
                [("", self._diagram(row, *place))],
                self._drawing.frame() | {"showlegend": False},
                f"{self._title}: {moment}, {result.calendar.moment(time_s[row])}",
            )
            for row, moment in zip(rows, moments, strict=True)
        ]

    def _diagram(self, row: int, shown: Ints, x: np.ndarray, y: np.ndarray) -> list[Trace]:
        result, feeder, objective = self._result, self._drawing.feeder, self._result.objective
        ends = np.column_stack([feeder.from_bus, feeder.to_bus])
        drawn, closed, first = (
            np.isin(ends, shown).all(axis=1),
            result.array("line/closed", row),
            result.array("line/closed", 0),
        )
        traces: list[Trace] = []
        for chosen, line in (
            (closed & first, {"color": "#777", "width": 1.2}),
            (closed & ~first, {"color": COLOURS[2], "width": 3}),
            (~closed & first, {"color": COLOURS[1], "dash": "dot"}),
        ):
            pairs = ends[drawn & chosen]
            xs, ys = (np.column_stack([along[pairs], np.full(len(pairs), np.nan)]).ravel() for along in (x, y))
            traces.append({"x": xs, "y": ys, "mode": "lines", "line": line, "hoverinfo": "skip"})
        voltage, small = self._drawing.voltages(result.array("bus/v_ac_pu", row)), len(shown) <= 80
        with_units = self._drawing.point[result.unit_positions]
        for buses, live in ((shown[np.isfinite(voltage[shown])], True), (shown[np.isnan(voltage[shown])], False)):
            marker: Trace = {"size": 13 if small else 5, "color": "#000", "symbol": "x"}
            if live:
                symbols = np.select([feeder.source[buses], np.isin(buses, with_units)], [1, 2], 0)
                marker |= {"color": voltage[buses], "colorscale": _DIVERGING, "symbol": symbols.tolist()}
                marker |= {
                    "cmin": objective.v_min_pu,
                    "cmax": objective.v_max_pu,
                    "line": {"color": "#444", "width": 1 if small else 0.3},
                }
                marker["colorbar"] = {"title": {"text": "AC voltage [p.u.]", "side": "right"}, "thickness": 12}
            hover = "bus %{text}: " + ("%{marker.color:.4f} p.u." if live else "dead") + "<extra></extra>"
            labels = {
                "text": [plain(str(feeder.labels[bus])) for bus in buses],
                "textposition": "top center",
                "hovertemplate": hover,
            }
            traces.append(
                {
                    "x": x[buses],
                    "y": y[buses],
                    "mode": "markers+text" if small else "markers",
                    "marker": marker,
                    **labels,
                }
            )
        return traces

    def setpoints(self) -> Chart | None:
        if not self._names:
            return None
        touched = [
            index for index, name in enumerate(self._names) if any(label == f"{name} out" for _, label in self._events)
        ]
        units = _spread(len(self._names), _MOST_UNITS, touched[:3])
        kinds = [
            ("available P", "der/available_kw", {"color": "#b0b0b0", "width": 3}),
            ("P reference", "reference/p_kw", {"color": COLOURS[5], "width": 4}),
            ("P setpoint", "der/setpoint_kw", {"color": COLOURS[6], "width": 1, "dash": "dot"}),
            ("P delivered", "der/p_kw", {"color": COLOURS[0], "width": 1.2}),
            ("Q reference", "reference/q_kvar", {"color": COLOURS[4], "width": 4}),
            ("Q delivered", "der/q_kvar", {"color": COLOURS[1], "width": 1.2}),
        ]
        curves = [
            (label, self._thin.columns(name, units), style)
            for label, name, style in kinds
            if name in self._result.series
        ]
        choices = [
            (
                self._names[unit],
                [self._line(label, values[:, column], "") | {"line": style} for label, values, style in curves],
            )
            for column, unit in enumerate(units)
        ]
        return self._over_time(choices, axes(self._clock, "power [kW, kvar]"), menu="Unit")

    def batteries(self) -> Chart | None:
        units = np.flatnonzero(self._result.array("der/type") == "storage")[: len(COLOURS)]
        if len(units) == 0:
            return None
        energy = self._thin.columns("der/energy_kwh", units).T
        traces = [
            self._line(self._names[unit], values, colour)
            for unit, values, colour in zip(units, energy, COLOURS, strict=False)
        ]
        return self._over_time([("", traces)], axes(self._clock, "stored energy [kWh]") | {"showlegend": True})

    def tracking(self) -> Chart | None:
        if not self._result.has_reference:
            return None
        error = self._line("error", np.maximum(self._thin.of(tracking_error(self._result)), 1e-12), COLOURS[0])
        return self._over_time(
            [("", [error])], axes(self._clock, "tracking error [p.u.]", type="log"), shapes=[level(LOCKED_PU, "#666")]
        )

    def believed_voltages(self) -> list[Chart]:
        """Along the feeder when the belief was furthest off, and the error over time."""
        result = self._result
        if self._belief is None or result.attrs["controller"] == "none":
            return []
        errors = self._thin.derived([BELIEVED, true_voltages(result)], lambda block: belief_errors(result, block))
        traces = [
            self._line(label, error, colour)
            for label, error, colour in zip(("with a voltmeter", "with none"), errors.T, COLOURS, strict=False)
            if np.isfinite(error).any()
        ]
        frame = axes(self._clock, "largest error [p.u.]", rangemode="tozero") | {"showlegend": True}
        return [
            believed_profile(result, self._belief["worst_time_s"], self._marks, self._title),
            self._over_time([("", traces)], frame),
        ]

    def impedances(self) -> list[Chart]:
        if self._result.is_unbalanced:  # whose lines are not estimated
            return []
        return [line_chart(self._result, part, self._marks, self._title) for part in "rx"]

    def step_times(self) -> Chart:
        times = self._result.array("controller/step_time_s")
        trace = self._line("step", self._thin.of(np.where(times > 0, 1000 * times, np.nan)), COLOURS[0]) | {
            "mode": "markers",
            "marker": {"size": 3},
        }
        return self._over_time(
            [("", [trace])],
            axes(self._clock, "controller step [ms]", type="log"),
            shapes=[level(1000 * self._result.attrs["step_s"])],
        )

    def _line(self, name: str, values: np.ndarray, colour: str) -> Trace:
        return {
            "x": self._time,
            "y": values,
            "name": plain(name),
            "mode": "lines",
            "line": {"color": colour, "width": 1.5},
        }

    def _over_time(
        self,
        choices: list[tuple[str, list[Trace]]],
        frame: dict[str, Any],
        menu: str = "",
        shapes: list[Any] | None = None,
    ) -> Chart:
        events = [(self._axis.places([at])[0], label) for at, label in self._events if at <= self._thin.time_s[-1]]
        frame["xaxis"] |= {"type": "date"} if self._axis.dated else {"hoverformat": ".2f"}
        line = {"color": "#555", "width": 1, "dash": "dot"}
        frame["shapes"] = [
            *(shapes or []),
            *({"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": t, "x1": t, "line": line} for t, _ in events),
        ]
        style = {
            "yref": "paper",
            "y": 0,
            "textangle": -90,
            "xanchor": "left",
            "yanchor": "bottom",
            "showarrow": False,
            "bgcolor": "rgba(255,255,255,0.7)",
            "font": {"size": 10},
        }
        together = {t: [label for other, label in events if other == t] for t, _ in events}
        frame["annotations"] = [
            {"x": t, "text": plain(labels[0][:40]) + " …" * (len(labels) > 1), **style}
            for t, labels in together.items()
        ]
        return Chart(choices, frame, self._title, menu, clock=self._title)

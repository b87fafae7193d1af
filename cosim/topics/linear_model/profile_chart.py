"""Draw the chart of the voltage profile along the feeder, linear against AC, and by phase on an unbalanced feeder."""

import numpy as np

from cosim.charts.chart import Chart, Trace, axes, level, plain
from cosim.charts.diagram import layout, segments
from cosim.charts.palette import AC_COLOUR, COLOURS, MODEL_COLOURS
from cosim.charts.scales import limits_near, span_of
from cosim.charts.view import RunView
from grid_models.arrays import Floats
from grid_models.network.places import distances, phase_names

#: On an unbalanced feeder, this many nodes may be drawn for each point that the page allows a series.
_NODES_FOR_A_POINT = 4
#: With more limited buses than this, their dots are drawn smaller.
_MOST_MARKED = 400
#: The axis is longer by this share of the feeder at each end, so that a regulator's step at the substation shows.
_MARGIN = 0.03


def voltage_profile(run: RunView) -> Chart:
    """Draw voltage against distance at the worst moment, with the linear model's error on a menu."""
    result = run.result
    row = run.compared_row
    ac = result.array("bus/v_ac_pu", row)
    linear = result.array("bus/v_linear_pu", row)
    along = _ProfileLayout(run)
    both = [*along.curves("AC", ac, AC_COLOUR), *along.curves("linear", linear, MODEL_COLOURS["linear"], dashed=True)]
    choices = [("both", both), ("linear − AC", along.curves("linear − AC", linear - ac, MODEL_COLOURS["linear"]))]
    voltages = ac[along.shown], linear[along.shown]
    spans = [span_of(*voltages, limits_near(result.objective, *voltages)), span_of(0.0, voltages[1] - voltages[0])]
    frame = axes(f"distance from the substation [{along.unit}]", "voltage [p.u.]")
    frame |= {"showlegend": True, "hovermode": "closest"}
    frame["xaxis"] |= {"range": [-_MARGIN * along.length, (1 + _MARGIN) * along.length], "zeroline": False}
    frame["shapes"] = [level(result.objective.v_min_pu), level(result.objective.v_max_pu)]
    return Chart(choices, frame, f"{run.title}: {run.moment(row)}", menu="Show", spans=spans)


class _ProfileLayout:
    """Choose the energised buses to draw, and find their distances from the substation."""

    def __init__(self, run: RunView) -> None:
        self._topology = topology = run.result.topology_at(run.compared_row)
        self._distance, self.unit = distances(topology)
        self._phase = phase_names(topology)
        self._labels = run.result.feeder.labels
        self._limited = run.result.objective.limited(len(self._labels))
        most = run.points * (_NODES_FOR_A_POINT if run.result.is_unbalanced else 1)
        shown = layout(topology.feeder, topology.closed, most, np.array(run.notable))[0]
        self.shown = shown[topology.live[shown] & ~topology.feeder.terminal[shown]]
        self.length = float(self._distance[self.shown].max()) or 1.0

    def curves(self, name: str, values: Floats, colour: str, *, dashed: bool = False) -> list[Trace]:
        """Return the traces of `values`, one for each bus, in `colour` or else in each phase's own.

        Unless the curve is `dashed`, it has a dot at each bus where the limits apply.
        """
        parent = self._topology.parent
        found = []
        for phase in np.unique(self._phase[self.shown]):
            shade = COLOURS[(int(phase.partition("-")[0]) - 1) % len(COLOURS)] if phase else colour
            buses = self.shown[self._phase[self.shown] == phase]
            fed = buses[parent[buses] >= 0]
            marked = buses[self._limited[buses]]
            label = f"{name}, phase {phase}" if phase else name
            x, y = segments(np.column_stack([parent[fed], fed]), self._distance, values)
            line = {"color": shade, "width": 1.2, "dash": "dot" if dashed else "solid"}
            shared = {"name": label, "legendgroup": label}
            found.append({"x": x, "y": y, "mode": "lines", "line": line, "hoverinfo": "skip", **shared})
            if not dashed:
                dots = {
                    "x": self._distance[marked],
                    "y": values[marked],
                    "text": [plain(str(self._labels[bus])) for bus in marked],
                    "mode": "markers",
                    "marker": {"color": shade, "size": 5 if self._limited.sum() <= _MOST_MARKED else 2},
                    "hovertemplate": "bus %{text}: %{y:.4f} p.u.<extra></extra>",
                    "showlegend": False,
                }
                found.append(dots | shared)
        return found

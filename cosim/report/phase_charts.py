"""The voltage along an unbalanced feeder, phase by phase."""

import numpy as np

from cosim.analysis.diagram import layout
from cosim.archive.reader import Archive
from cosim.report.charts import Chart, Trace, axes, level, plain
from cosim.report.palette import COLOURS
from grid_models.arrays import Floats, Ints
from grid_models.network.feeder import BranchKind
from grid_models.network.topology import Topology

_NODES_FOR_A_POINT = 8  # of the page's budget for a series
_MOST_MARKED = 400


def voltage_profile(result: Archive, row: int, caption: str, points: int, keep: Ints) -> Chart:
    """Each node's AC voltage against its distance, and on a menu the linear model's error there."""
    topology = result.topology_at(row)
    distance, unit = _distances(topology)
    shown = layout(topology.feeder, topology.closed, _NODES_FOR_A_POINT * points, keep)[0]
    shown = shown[topology.live[shown] & ~topology.feeder.terminal[shown]]
    ac, objective = result.array("bus/v_ac_pu", row), result.objective
    phase, limited = _phase_names(topology), objective.limited(len(ac))

    def traces(values: Floats) -> list[Trace]:
        found: list[Trace] = []
        for name in np.unique(phase[shown]):
            colour = COLOURS[(int(name.partition("-")[0]) - 1) % len(COLOURS)]
            nodes = shown[phase[shown] == name]
            fed, marked = nodes[topology.parent[nodes] >= 0], nodes[limited[nodes]]
            ends = np.column_stack([topology.parent[fed], fed])
            x, y = (np.column_stack([each[ends], np.full(len(fed), np.nan)]).ravel() for each in (distance, values))
            style = {"name": f"phase {name}", "legendgroup": name}
            found.append(
                {
                    "x": x,
                    "y": y,
                    "mode": "lines",
                    "line": {"color": colour, "width": 1.2, "dash": "dot" if "-" in name else "solid"},
                    "hoverinfo": "skip",
                    **style,
                }
            )
            found.append(
                {
                    "x": distance[marked],
                    "y": values[marked],
                    "text": [plain(topology.feeder.bus_name[node]) for node in marked],
                    "mode": "markers",
                    "marker": {"color": colour, "size": 6 if limited.sum() <= _MOST_MARKED else 2.5},
                    "hovertemplate": "%{text}: %{y:.4f} p.u.<extra></extra>",
                    "showlegend": False,
                    **style,
                }
            )
        return found

    span = [0.0, float(distance[shown].max())]
    dashed = {"x": span, "mode": "lines", "line": level(0)["line"], "showlegend": False, "hoverinfo": "skip"}
    limits = [dashed | {"y": [limit, limit]} for limit in (objective.v_min_pu, objective.v_max_pu)]
    choices = [("AC", traces(ac) + limits), ("linear − AC", traces(result.array("bus/v_linear_pu", row) - ac))]
    frame = axes(f"distance from the source [{unit}]", "voltage [p.u.]") | {"showlegend": True, "hovermode": "closest"}
    return Chart(choices, frame, caption, menu="Show")


def _distances(topology: Topology) -> tuple[Floats, str]:
    """In km, if the script gives most of its lines a unit of length."""
    feeder, phases = topology.feeder, topology.feeder.phases
    assert phases is not None
    km, is_line = phases.element_km[phases.element], feeder.kind == BranchKind.LINE
    in_km = 2 * np.isfinite(km).sum() > is_line.sum()
    length, distance = np.nan_to_num(km) if in_km else is_line, np.zeros(feeder.n_buses)
    for bus in topology.order:
        distance[bus] = distance[topology.parent[bus]] + length[topology.branch[bus]]
    return distance, "km" if in_km else "lines"


def _phase_names(topology: Topology) -> np.ndarray:
    """The two halves of a split-phase service count as the phase that feeds them."""
    phases = topology.feeder.phases
    assert phases is not None
    names = np.array([name.partition(".")[2] for name in topology.feeder.bus_name], dtype=object)
    earthed = phases.site_earthed[phases.bus_site]
    names[earthed] = [name.partition("-")[0] for name in names[earthed]]
    for bus in topology.order[phases.site_split[phases.bus_site[topology.order]]]:
        names[bus] = names[topology.parent[bus]]
    return names

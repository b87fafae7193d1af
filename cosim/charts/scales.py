"""Choose the ranges of charts' axes and colour bars, and make them equal for runs that are shown side by side."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from controllers import Objective
from cosim.charts.chart import AxisRange, Chart
from grid_models.arrays import Floats

#: The margin at each end of an axis, as a share of its range.
_PADDING = 0.06
#: A voltage limit is shown only if a voltage comes this near [p.u.]. A more distant one would flatten the curves.
_NEAR_PU = 0.01
#: The margin around a constant series, which has no range, as a share of its value.
_FLAT_SHARE = 1e-3


def span_of(*values: ArrayLike) -> AxisRange | None:
    """Return the lowest and the highest finite value in some arrays, or None if there is none."""
    joined = np.concatenate([np.zeros(0), *(np.ravel(each) for each in values)])
    finite = joined[np.isfinite(joined)]
    return (float(finite.min()), float(finite.max())) if len(finite) else None


def limits_near(objective: Objective, *voltages: Floats) -> list[float]:
    """Return those voltage limits of `objective` [p.u.] that any of `voltages` [p.u.] comes near to."""
    joined = np.concatenate(voltages)
    return [limit for limit in (objective.v_min_pu, objective.v_max_pu) if (abs(joined - limit) < _NEAR_PU).any()]


def share_scales(charts: Sequence[Chart]) -> None:
    """Give `charts` common scales, in place.

    Charts with the same vertical title get one range for each entry of their menu. All heat maps get one colour scale,
    and so do all markers whose colour scale starts at zero.
    """
    alike: dict[tuple[str, str], list[tuple[Chart, int]]] = defaultdict(list)
    for chart in charts:
        for index, (choice, _) in enumerate(chart.choices[: len(chart.spans)]):
            alike[chart.layout["yaxis"]["title"]["text"], choice].append((chart, index))
    for members in alike.values():
        shared = _union(chart.spans[index] for chart, index in members)
        for chart, index in members:
            logarithmic = chart.layout["yaxis"].get("type") == "log"
            chart.spans[index] = _padded(shared, logarithmic=logarithmic) if shared else None

    maps = [trace for chart in charts for _, traces in chart.choices for trace in traces if "zmax" in trace]
    colours = _union((trace["zmin"], trace["zmax"]) for trace in maps)
    for trace in maps:
        trace["zmin"], trace["zmax"] = colours or (None, None)

    markers = [trace.get("marker", {}) for chart in charts for _, traces in chart.choices for trace in traces]
    from_zero = [marker for marker in markers if marker.get("cmin") == 0]
    highest = max((marker["cmax"] for marker in from_zero), default=None)
    for marker in from_zero:
        marker["cmax"] = highest


def _union(spans: Iterable[AxisRange | None]) -> AxisRange | None:
    """Return the smallest range that covers all the given ones."""
    return span_of(*filter(None, spans))


def _padded(span: AxisRange, *, logarithmic: bool) -> AxisRange:
    """Return a range with a margin at each end. On a logarithmic axis, the margin is a share of its decades."""
    low, high = np.log10(span) if logarithmic else span
    padding = _PADDING * (high - low) or _FLAT_SHARE * abs(high) or 1.0
    low = float(low - padding)
    high = float(high + padding)
    return (10**low, 10**high) if logarithmic else (low, high)

"""Whether the archived network, on which the linear models are built, gives the AC voltages that the plant gave."""

from typing import Any

import numpy as np

from cosim.archive.reader import Archive
from grid_models import PowerFlowError
from grid_models.ac.plant import voltage_gaps
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations

_SAME_TIME_S = 1e-9


def network_gap(result: Archive, worst_time_s: float) -> dict[str, Any]:
    """The largest gap at the first row of each switch state, and at the time of the linear model's worst gap.

    Where taps move, the last row is checked too.
    """
    time_s, feeder = result.array("time_s"), result.feeder

    def row_at(at_s: float) -> int:
        return min(int(np.searchsorted(time_s, at_s - _SAME_TIME_S)), result.rows - 1)

    first_rows: dict[bytes, int] = {}
    for row in map(row_at, [0.0, *result.array("event/time_s")]):
        first_rows.setdefault(result.array("line/closed", row).tobytes(), row)
    rows = sorted({*first_rows.values(), row_at(worst_time_s), *([result.rows - 1] if feeder.taps else [])})
    solved = {row: gaps for row in rows if (gaps := _gaps(result, row)) is not None}
    figures = {"rows": len(solved), "unsolved_rows": len(rows) - len(solved)}
    if not solved:
        return figures | dict.fromkeys(("worst_pu", "worst_bus", "worst_time_s"))
    worst = max(solved, key=lambda row: solved[row].max())
    return figures | {
        "worst_pu": float(solved[worst].max()),
        "worst_bus": int(feeder.bus_id[solved[worst].argmax()]),
        "worst_time_s": round(float(time_s[worst]), 9),
    }


def _gaps(result: Archive, row: int) -> Floats | None:
    network, equations = result.network, ac_equations(result.topology_at(row))
    load = result.bus_powers("bus/load_kw", row), result.bus_powers("bus/load_kvar", row)
    p, q = (
        np.bincount(result.unit_buses, result.array(name, row) / network.base_kw, network.n_buses) - taken
        for name, taken in zip(("der/p_kw", "der/q_kvar"), load, strict=True)
    )
    voltage = result.array("bus/v_ac_pu", row)
    try:
        with np.errstate(all="ignore"):
            point = equations.solve(p, q, equations.start_near(p, q, load, voltage), load)
    except PowerFlowError:
        return None
    return voltage_gaps(voltage, equations.magnitudes(point)[~network.terminal])

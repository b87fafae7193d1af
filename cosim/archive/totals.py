"""Extremes, counts and sums over ticks, in constant memory.

The analysis feeds it an archive's rows. When not every tick is a row, the recorder feeds it instead and stores it.
"""

from collections.abc import Mapping

import numpy as np

from controllers import Objective
from cosim.archive.layout import LINEAR_VOLTAGES, UNBALANCE, UNCONTROLLED, VIOLATION_MARGIN_PU
from grid_models.arrays import Flags, Floats, Ints, Matrix

INPUTS = (
    "time_s",
    "bus/v_ac_pu",
    *LINEAR_VOLTAGES.values(),
    "bus/load_kw",
    "der/available_kw",
    "der/p_kw",
    "grid/loss_kw",
)

_PEAKS = (
    "highest",
    "negated_lowest",
    "highest_late",
    "negated_lowest_late",
    "highest_unlimited",
    "negated_lowest_unlimited",
    "unbalance",
    *(f"{model}.{what}" for model in LINEAR_VOLTAGES for what in ("gap", "gap_late")),
)
# A model hides or invents a violation bus by bus. It does so `wholly` if it is wrong on whether any bus has one.
_MISREADINGS = ("hides", "invents", "hides_late", "invents_late", "wholly_hides_late", "wholly_invents_late")
_SUMS = (
    *("ticks", "live", "dead_ticks", "most_dead", "violating", "violating_late", "over", "under"),
    *("load_kw", "uncontrolled_kw", "loss_kw", "available_kw", "generated_kw", "charging_kw", "discharging_kw"),
    *(f"{model}.{what}" for model in LINEAR_VOLTAGES for what in ("signed", "absolute", "square", *_MISREADINGS)),
)


def outside_limits(voltage: Matrix, objective: Objective) -> Flags:
    outside = (voltage > objective.v_max_pu + VIOLATION_MARGIN_PU) | (
        voltage < objective.v_min_pu - VIOLATION_MARGIN_PU
    )
    return outside & objective.limited(voltage.shape[-1])


class Totals:
    """`sums` maps a name to its total. A peak has its value, `NAME.bus` and `NAME.time_s` there.

    A name that ends in `_late` leaves out the start-up.
    """

    def __init__(self, objective: Objective, bus_id: Ints, storage: Flags, start_up_s: float) -> None:
        self._start_up_s = start_up_s
        self._objective, self._bus_id, self._storage = objective, bus_id, storage
        self.sums = dict.fromkeys(_SUMS, 0.0)
        for peak in _PEAKS:
            self.sums |= {peak: -np.inf, f"{peak}.bus": 0.0, f"{peak}.time_s": 0.0}

    def names(self) -> list[str]:
        return list(self.sums)

    def values(self) -> Floats:
        return np.array(list(self.sums.values()))

    def add(self, block: Mapping[str, np.ndarray]) -> None:
        """Count a block of consecutive ticks, given as the datasets `INPUTS`."""
        time_s, ac, objective = block["time_s"], block["bus/v_ac_pu"], self._objective
        dead, broken = np.isnan(ac), outside_limits(ac, objective)
        late = time_s >= self._start_up_s
        generated, stored = block["der/p_kw"][:, ~self._storage], block["der/p_kw"][:, self._storage]
        more = {
            "ticks": len(time_s),
            "live": ac.size - dead.sum(),
            "dead_ticks": dead.any(axis=1).sum(),
            "violating": broken.any(axis=1).sum(),
            "violating_late": broken[late].any(axis=1).sum(),
            "over": (broken & (ac > objective.v_nom_pu)).any(axis=1).sum(),
            "under": (broken & (ac < objective.v_nom_pu)).any(axis=1).sum(),
            "load_kw": block["bus/load_kw"].sum(),
            "uncontrolled_kw": block[UNCONTROLLED].sum() if UNCONTROLLED in block else 0.0,
            "loss_kw": block["grid/loss_kw"].sum(),
            "available_kw": block["der/available_kw"].sum(),
            "generated_kw": generated.sum(),
            "charging_kw": -stored[stored < 0].sum(),
            "discharging_kw": stored[stored > 0].sum(),
        }
        self.sums["most_dead"] = max(self.sums["most_dead"], float(dead.sum(axis=1).max()))
        limited = objective.limited(ac.shape[1])
        unjudged = dead | ~limited
        if UNBALANCE in block:
            self._peak("unbalance", np.nan_to_num(block[UNBALANCE], nan=-np.inf), time_s)
        for name, signed in (("highest", ac), ("negated_lowest", -ac)):
            self._peak(name, np.where(unjudged, -np.inf, signed), time_s)
            if objective.limited_buses is not None:
                self._peak(f"{name}_unlimited", np.where(dead | limited, -np.inf, signed), time_s)
            self._peak(f"{name}_late", np.where(unjudged, -np.inf, signed)[late], time_s[late])
        for model, name in LINEAR_VOLTAGES.items():
            gap, alarmed = np.where(dead, 0.0, block[name] - ac), outside_limits(block[name], objective)
            self._peak(f"{model}.gap", abs(gap), time_s)
            self._peak(f"{model}.gap_late", abs(gap[late]), time_s[late])
            more[f"{model}.signed"], more[f"{model}.absolute"] = gap.sum(), abs(gap).sum()
            more[f"{model}.square"] = np.square(gap).sum()
            for verb, in_one, in_other in (("hides", broken, alarmed), ("invents", alarmed, broken)):
                misread = np.asarray((in_one & ~in_other).any(axis=1))
                more[f"{model}.{verb}"], more[f"{model}.{verb}_late"] = misread.sum(), misread[late].sum()
                more[f"{model}.wholly_{verb}_late"] = (misread & ~in_other.any(axis=1))[late].sum()
        for name, amount in more.items():
            self.sums[name] += float(amount)

    def _peak(self, name: str, values: Matrix, time_s: Floats) -> None:
        if len(values) == 0:
            return
        row, column = np.unravel_index(values.argmax(), values.shape)
        if values[row, column] > self.sums[name]:
            place = {f"{name}.bus": float(self._bus_id[column]), f"{name}.time_s": float(time_s[row])}
            self.sums |= {name: float(values[row, column]), **place}

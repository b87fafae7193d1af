"""Totals over ticks of how the controller fared: what it could not see, what did not settle, what it spent in vain."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Self

import numpy as np

from controllers import Objective
from cosim.archive.totals import outside_limits
from grid_models.arrays import Flags, Floats, Ints, Matrix

#: The series that are read, as far as an archive has them.
INPUTS = (
    *("time_s", "bus/v_ac_pu", "bus/v_believed_pu", "der/p_kw", "der/p_max_kw", "der/available_kw"),
    *("line/current_a", "grid/source_kw", "grid/settled"),
)

# A limit counts as binding within this much of it, which is more than a noisy controller hovers by.
_NEAR_PU, _NEAR_SHARE = 2e-3, 0.02


@dataclass
class ControlFigures:
    """All after the start-up. A worst value has the bus and the time at which it was met."""

    unsettled_ticks: float = 0
    first_unsettled_s: float = np.inf
    unseen_ticks: float = 0  #: with a bus outside its limits that was believed to be inside, or not known at all
    unseen_excess_pu: float = 0
    unseen_bus: float = 0
    unseen_time_s: float = 0
    unseen_true_pu: float = np.nan
    unseen_believed_pu: float = np.nan
    belief_gap_pu: float = 0
    belief_gap_bus: float = 0
    belief_gap_time_s: float = 0
    unforced_kw: float = 0  #: the sum of the power that was held back while no limit bound
    peak_curtailed_kw: float = 0  #: by all units together
    peak_curtailed_time_s: float = 0
    peak_curtailed_unit: float = 0  #: the position of the one that lost most then

    @staticmethod
    def names() -> list[str]:
        return [field.name for field in fields(ControlFigures)]

    def values(self) -> Floats:
        return np.array(list(asdict(self).values()), dtype=float)

    @classmethod
    def restored(cls, names: list[str], values: Floats) -> Self:
        return cls(**{name: value for name, value in zip(names, values.tolist(), strict=True) if name in cls.names()})


class ControlTotals:
    def __init__(self, objective: Objective, bus_id: Ints, storage: Flags, rating_a: Floats, start_up_s: float) -> None:
        self._objective, self._bus_id, self._storage, self._rating_a = objective, bus_id, storage, rating_a
        self._start_up_s = start_up_s
        self.figures = ControlFigures()

    def add(self, block: Mapping[str, np.ndarray]) -> None:
        """Count a block of consecutive ticks."""
        first = np.searchsorted(block["time_s"], self._start_up_s)
        late, figures = {name: block[name][first:] for name in INPUTS if name in block}, self.figures
        if len(late["time_s"]) == 0:
            return
        if "grid/settled" in late:
            unsettled_s = late["time_s"][~late["grid/settled"]]
            figures.unsettled_ticks += len(unsettled_s)
            figures.first_unsettled_s = float(unsettled_s.min(initial=figures.first_unsettled_s))
        if "bus/v_believed_pu" in late:
            self._add_belief(late["time_s"], late["bus/v_ac_pu"], late["bus/v_believed_pu"])
        self._add_curtailment(late["time_s"], (late["der/available_kw"] - late["der/p_kw"]) * ~self._storage)
        held_back = (late["der/p_max_kw"] - late["der/p_kw"])[:, ~self._storage]
        figures.unforced_kw += float(held_back[~self._binding(late)].sum())

    def _add_curtailment(self, time_s: Floats, curtailed_kw: Matrix) -> None:
        figures, total_kw = self.figures, curtailed_kw.sum(axis=1)
        if total_kw[row := total_kw.argmax()] > figures.peak_curtailed_kw:
            figures.peak_curtailed_kw, figures.peak_curtailed_time_s = float(total_kw[row]), float(time_s[row])
            figures.peak_curtailed_unit = float(curtailed_kw[row].argmax())

    def _add_belief(self, time_s: Floats, true: Matrix, believed: Matrix) -> None:
        objective, figures = self._objective, self.figures
        unseen = outside_limits(true, objective) & ~outside_limits(believed, objective)
        figures.unseen_ticks += int(unseen.any(axis=1).sum())
        excess = np.where(unseen, np.maximum(true - objective.v_max_pu, objective.v_min_pu - true), 0.0)
        if excess[place := np.unravel_index(excess.argmax(), excess.shape)] > figures.unseen_excess_pu:
            figures.unseen_excess_pu = float(excess[place])
            figures.unseen_time_s, figures.unseen_bus = float(time_s[place[0]]), float(self._bus_id[place[1]])
            figures.unseen_true_pu, figures.unseen_believed_pu = float(true[place]), float(believed[place])
        gap = np.nan_to_num(abs(believed - true))
        if gap[place := np.unravel_index(gap.argmax(), gap.shape)] > figures.belief_gap_pu:
            figures.belief_gap_pu = float(gap[place])
            figures.belief_gap_time_s, figures.belief_gap_bus = float(time_s[place[0]]), float(self._bus_id[place[1]])

    def _binding(self, block: Mapping[str, np.ndarray]) -> np.ndarray:
        """The ticks at which some limit binds, in truth or as the controller believes."""
        objective, binding = self._objective, np.zeros(len(block["time_s"]), dtype=bool)
        for voltage in (block[name] for name in ("bus/v_ac_pu", "bus/v_believed_pu") if name in block):
            near = (voltage > objective.v_max_pu - _NEAR_PU) | (voltage < objective.v_min_pu + _NEAR_PU)
            binding |= near[:, objective.limited(voltage.shape[1])].any(axis=1)
        if objective.max_loading is not None:
            binding |= (block["line/current_a"] > (1 - _NEAR_SHARE) * objective.max_loading * self._rating_a).any(
                axis=1
            )
        if objective.max_export_kw is not None:
            near_kw = _NEAR_SHARE * block["der/p_max_kw"].sum(axis=1)
            binding |= -block["grid/source_kw"] > objective.max_export_kw - near_kw
        return binding

"""Compute the metric of storage: the energy that the batteries hold when the run ends.

A battery that ends full or empty while a limit binds could not have helped for longer. The verdict warns of that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.topics.energy.binding import BINDING_SERIES, binding
from cosim.topics.run import RunFacts
from cosim.topics.sums import Scope, Sums, Ticks
from cosim.topics.topic import CAVEATS, Metric, Remark, Source
from grid_models.arrays import Floats
from grid_models.network.fleet import kept_energy

#: A battery counts as full or empty when it can take or give less than this share of its rated power.
_SPENT_SHARE = 0.05


@dataclass
class _Charge(Sums):
    """Keep each unit's last state, and count the ticks with a binding limit since it last became full or empty."""

    needs = ("bus/v_ac_pu", "der/energy_kwh", "der/p_kw", "der/p_min_kw", "der/p_max_kw")
    reads = BINDING_SERIES

    last_energy_kwh: Floats
    last_power_kw: Floats
    ticks_bound_while_full: Floats
    ticks_bound_while_empty: Floats

    @classmethod
    def applies(cls, scope: Scope) -> bool:
        return bool(scope.storage.any())

    @classmethod
    def empty(cls, scope: Scope) -> Self:
        return cls(*np.zeros((4, len(scope.storage))))

    def add(self, ticks: Ticks) -> None:
        self.last_energy_kwh[:] = np.nan_to_num(ticks["der/energy_kwh"][-1])
        self.last_power_kw[:] = ticks["der/p_kw"][-1]
        least_kw = _SPENT_SHARE * ticks.scope.units.rating_kw
        bound = binding(ticks)
        can_take = -ticks["der/p_min_kw"] > least_kw
        can_give = ticks["der/p_max_kw"] > least_kw
        for total, spent in (
            (self.ticks_bound_while_full, can_give & ~can_take),
            (self.ticks_bound_while_empty, can_take & ~can_give),
        ):
            to_the_end = np.logical_and.accumulate(spent[::-1])[::-1]
            total[:] = total * to_the_end[0] + bound.astype(float) @ to_the_end


@dataclass(frozen=True)
class BatteryEnergy(Metric):
    """Report the energy that the batteries kept, and those of them that ran out while they were needed."""

    sums = (_Charge,)

    kept_kwh: float  #: what the batteries took in and still hold, beyond their initial energy
    spent: dict[str, str]  #: each idle one that ended "full" or "empty", with a limit that bound after it had become so

    @classmethod
    def of(cls, source: Source) -> Self | None:
        result = source.result
        if not (source.has(_Charge) and result.has("der/dispatch")):
            return None
        sums = source.sums(_Charge)
        step_h = source.run.step_s / 3600
        efficiencies = result.array("der/charge_efficiency"), result.array("der/discharge_efficiency")
        gained_kwh = sums.last_energy_kwh - result.array("der/energy_kwh", 0)
        kept_kwh = kept_energy(gained_kwh, sums.last_power_kw * step_h, *efficiencies)
        names = result.labels("der")
        idle = result.storage & (result.array("der/dispatch") == "idle")
        ends = {"full": sums.ticks_bound_while_full, "empty": sums.ticks_bound_while_empty}
        spent = {names[unit]: end for end, ticks in ends.items() for unit in np.flatnonzero(idle & (ticks > 0))}
        return cls(float(kept_kwh[result.storage].sum()), spent)

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if self.spent and run.kind.optimises:
            (name, end) = next(iter(self.spent.items()))
            others = len(self.spent) - 1
            who = f"{name}, like {others} more," if others else name
            yield (
                CAVEATS,
                f"{who} ended {end} with a limit still binding, so it could not help again; "
                "with dispatch: reserve it returns to its initial energy.",
            )

"""What the batteries are left with when the run ends, and whether their help was a one-off."""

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

_SPENT_SHARE = 0.05  # of its rating: a battery that can take or give less than this counts as full or empty


@dataclass
class _Charge(Sums):
    needs = ("bus/v_ac_pu", "der/energy_kwh", "der/p_kw", "der/p_min_kw", "der/p_max_kw")
    reads = BINDING_SERIES

    # Of each unit. The ticks are those since it last was neither full nor empty.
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
        self.last_energy_kwh[:], self.last_power_kw[:] = (
            np.nan_to_num(ticks["der/energy_kwh"][-1]),
            ticks["der/p_kw"][-1],
        )
        least_kw, bound = _SPENT_SHARE * ticks.scope.units.rating_kw, binding(ticks)
        can_take, can_give = -ticks["der/p_min_kw"] > least_kw, ticks["der/p_max_kw"] > least_kw
        for total, spent in (
            (self.ticks_bound_while_full, can_give & ~can_take),
            (self.ticks_bound_while_empty, can_take & ~can_give),
        ):
            to_the_end = np.logical_and.accumulate(spent[::-1])[::-1]
            total[:] = total * to_the_end[0] + bound.astype(float) @ to_the_end


@dataclass(frozen=True)
class BatteryEnergy(Metric):
    sums = (_Charge,)

    kept_kwh: float  #: what the batteries took in and still hold, beyond their initial energy
    spent: dict[str, str]  #: each idle one that ended "full" or "empty", with a limit that bound after it had become so

    @classmethod
    def of(cls, source: Source) -> Self | None:
        result = source.result
        if not (source.has(_Charge) and result.has("der/dispatch")):
            return None
        sums, step_h = source.sums(_Charge), source.run.step_s / 3600
        efficiencies = result.array("der/charge_efficiency"), result.array("der/discharge_efficiency")
        gained_kwh = sums.last_energy_kwh - result.array("der/energy_kwh", 0)
        kept_kwh = kept_energy(gained_kwh, sums.last_power_kw * step_h, *efficiencies)
        names, idle = result.labels("der"), result.storage & (result.array("der/dispatch") == "idle")
        ends = {"full": sums.ticks_bound_while_full, "empty": sums.ticks_bound_while_empty}
        spent = {names[unit]: end for end, ticks in ends.items() for unit in np.flatnonzero(idle & (ticks > 0))}
        return cls(float(kept_kwh[result.storage].sum()), spent)

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        if self.spent and run.kind.optimises:
            (name, end), others = next(iter(self.spent.items())), len(self.spent) - 1
            who = f"{name}, like {others} more," if others else name
            yield (
                CAVEATS,
                f"{who} ended {end} with a limit still binding, so its help was a one-off; "
                "with dispatch: reserve it returns to its initial energy.",
            )

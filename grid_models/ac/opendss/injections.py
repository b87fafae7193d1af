"""The part of a script's time series that one power for each bus cannot carry, for the plant.

That is how a bus's power is shared among elements of different connections or models, and the sources' voltages.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.conversion import Conversion, shares
from grid_models.ac.opendss.load_shapes import SampledShapes
from grid_models.arrays import Complexes
from grid_models.network.feeder import Feeder
from grid_models.network.phases import Phases


class StepInjections(NamedTuple):
    row: int  #: of the series
    phases: Phases  #: with that row's legs and sources
    load: Complexes  #: at each bus [p.u.]
    surplus: Complexes  #: generation beyond the base case's, which `phases` has in its legs
    source_share: dict[str, float]  #: of its voltage in the base case, for each source that has a shape


class TimeVaryingInjections:
    def __init__(self, conversion: Conversion, feeder: Feeder, series: SampledShapes) -> None:
        assert feeder.phases is not None
        self._conversion, self._feeder, self._phases, self._series = conversion, feeder, feeder.phases, series
        legs = conversion.consumer_legs
        powers = [series.powers[leg.consumer.name] for leg in legs]
        self._p, self._q = (np.array([getattr(each, part) for each in powers], dtype=int) for part in "pq")
        counts = np.array([len(leg.consumer.legs) for leg in legs])
        self._scale = np.array([each.kva for each in powers], dtype=complex) / (counts * feeder.base_kw)
        self._is_load = np.array([leg.consumer.is_load for leg in legs], dtype=bool)
        self._bus = feeder.phases.legs.bus[: len(legs)]

    @property
    def is_needed(self) -> bool:
        """Not where there are only loads, and those of each bus are all of one kind."""
        legs = self._conversion.consumer_legs
        kinds = {(leg.bus, frozenset((leg.one, leg.other)), leg.consumer.model, leg.consumer.leg_kv) for leg in legs}
        return bool(self._series.source_share) or not self._is_load.all() or len(kinds) > len(set(self._bus))

    def at(self, row: int) -> StepInjections:
        values, legs, is_load = self._series.values[row].astype(float), self._phases.legs, self._is_load
        p, q = self._scale.real * values[self._p], self._scale.imag * values[self._q]
        fixed, count = -(p + 1j * q) * ~is_load, len(p)
        now = replace(
            legs,
            share_p=np.append(shares(self._bus, p, is_load), legs.share_p[count:]),
            share_q=np.append(shares(self._bus, q, is_load), legs.share_q[count:]),
            fixed=np.append(fixed, legs.fixed[count:]),
        )
        source_share = {name: values[column] for name, column in self._series.source_share.items()}
        current = self._phases.source_current
        if source_share:
            current = self._conversion.source_current(1e6 * self._feeder.base_mva, source_share)
        load, surplus = self._at_buses((p + 1j * q) * is_load), self._at_buses(fixed - legs.fixed[:count])
        return StepInjections(row, replace(self._phases, legs=now, source_current=current), load, surplus, source_share)

    def row_at(self, time_s: float) -> int:
        return self._series.row_at(time_s)

    def _at_buses(self, powers: Complexes) -> Complexes:
        total = np.zeros(self._feeder.n_buses, dtype=complex)
        np.add.at(total, self._bus, powers)
        return total

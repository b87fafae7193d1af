"""This module models the time-varying injections of a script's elements, leg by leg.

A run gives the plant one power for each bus. That leaves out how the power is shared among elements with different
connections or voltage models, and the sources' voltages. This module supplies both from the sampled shapes.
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
    """The script's loads, generators and sources have these values at one step of a time series."""

    row: int  #: the row of the sampled shapes
    phases: Phases  #: with that row's legs and sources
    load: Complexes  #: at each bus [p.u.]
    surplus: Complexes  #: the generation at each bus beyond the base case's [p.u.], which `phases` has in its legs
    source_share: dict[str, float]  #: the voltage over that of the base case, for each source that has a shape


class TimeVaryingInjections:
    """The injections give each leg's power and each source's voltage, at any row of the sampled shapes.

    Parameters
    ----------
    conversion, feeder
        The circuit's numbering, and the feeder that was made from it.
    series
        The sampled shapes.
    """

    def __init__(self, conversion: Conversion, feeder: Feeder, series: SampledShapes) -> None:
        assert feeder.phases is not None
        self._conversion = conversion
        self._feeder = feeder
        self._phases = feeder.phases
        self._series = series
        legs = conversion.consumer_legs
        powers = [series.powers[leg.consumer.name] for leg in legs]
        self._p = np.array([columns.p for columns in powers], dtype=int)
        self._q = np.array([columns.q for columns in powers], dtype=int)
        counts = np.array([len(leg.consumer.legs) for leg in legs])
        self._scale = np.array([each.kva for each in powers], dtype=complex) / (counts * feeder.base_kw)
        self._is_load = np.array([leg.consumer.is_load for leg in legs], dtype=bool)
        self._bus = feeder.phases.legs.bus[: len(legs)]

    @property
    def is_needed(self) -> bool:
        """Return whether one power for each bus is too few: a source varies, or there are generators or mixed loads."""
        legs = self._conversion.consumer_legs
        kinds = {(leg.bus, frozenset((leg.one, leg.other)), leg.consumer.model, leg.consumer.leg_kv) for leg in legs}
        return bool(self._series.source_share) or not self._is_load.all() or len(kinds) > len(set(self._bus))

    def at(self, row: int) -> StepInjections:
        """Return the injections at one row of the sampled shapes."""
        values = self._series.values[row].astype(float)
        legs = self._phases.legs
        is_load = self._is_load
        p = self._scale.real * values[self._p]
        q = self._scale.imag * values[self._q]
        fixed = -(p + 1j * q) * ~is_load
        count = len(p)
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
        load = self._at_buses((p + 1j * q) * is_load)
        surplus = self._at_buses(fixed - legs.fixed[:count])
        return StepInjections(row, replace(self._phases, legs=now, source_current=current), load, surplus, source_share)

    def row_at(self, time_s: float) -> int:
        """Return the row that applies at a time since the run's start [s]."""
        return self._series.row_at(time_s)

    def _at_buses(self, powers: Complexes) -> Complexes:
        """Sum the legs' powers by bus."""
        total = np.zeros(self._feeder.n_buses, dtype=complex)
        np.add.at(total, self._bus, powers)
        return total

"""This module works out what the units taken from a feeder's own file do by its rules, when no controller acts on them.

Their powers are worked out as a table before the run. The plant writes them over what the devices deliver.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from grid_models.arrays import Flags, Floats, Ints, Matrix

if TYPE_CHECKING:  # it loads Numba, which reading an archive does without
    from grid_models.network.devices import Devices

#: Times closer than this [s] count as the same, so that round-off never picks the row before.
_ROUND_OFF_S = 1e-6


def row_at(times_s: Floats, time_s: float) -> int:
    """Return the last row of the rising `times_s` that is not after `time_s`."""
    return int(np.searchsorted(times_s, time_s + _ROUND_OFF_S)) - 1


class Multiples(NamedTuple):
    """Each of some units has a P, a Q or an energy [p.u.] that is a factor times one column of a `Dispatch` table."""

    units: Ints
    columns: Ints
    factors: Floats

    def written_over(self, others: Floats, row: Floats, online: Flags) -> Floats:
        """Return a copy of `others`, in which those of these units that are `online` follow a table's `row`."""
        values = others.copy()
        values[self.units] = self.factors * row[self.columns]
        return np.where(online, values, others)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A `Dispatch` tabulates the P, Q and stored energy over time of the units that follow their feeder's own rules."""

    time_s: Floats
    values: Matrix  #: a row for each time, and one after the run
    p: Multiples
    q: Multiples
    energy: Multiples  #: as a step begins

    def overrule(self, devices: "Devices", time_s: float, online: Flags) -> None:
        """Replace what the `online` units made of their setpoints, in the step at `time_s`, by the table's values."""
        row = row_at(self.time_s, time_s)
        devices.p = self.p.written_over(devices.p, self.values[row], online)
        devices.q = self.q.written_over(devices.q, self.values[row], online)
        devices.energy = self.energy.written_over(devices.energy, self.values[row + 1], online)

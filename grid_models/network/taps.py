"""This module applies the positions of on-load tap changers (OLTC) and switched capacitors to a feeder's arrays.

`Feeder.at_taps` applies this table. `regulators.py` decides when the positions change.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from grid_models.arrays import Floats, Ints

#: The arrays of a `Feeder` that a position can change. Archives refer to them by their place here, so only append.
TAPPED = ("ratio", "shift_rad", "r", "x", "g", "b", "g_asym", "b_asym", "shunt_g", "shunt_b")


def _no_floats() -> Floats:
    return np.zeros(0)


def _no_ints() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Taps:
    """`Taps` lists R tap changers and capacitors, and the K effects that their positions have on a feeder's arrays.

    Effect k says that with `device[k]` at `setting[k]`, entry `place[k]` of the array `TAPPED[quantity[k]]` is
    `change[k]` above its value at the start. Every position that a device has is in the table.
    """

    name: tuple[str, ...] = ()
    position: Floats = field(default_factory=_no_floats)  #: those at which the feeder's arrays stand
    device: Ints = field(default_factory=_no_ints)
    setting: Floats = field(default_factory=_no_floats)
    quantity: Ints = field(default_factory=_no_ints)
    place: Ints = field(default_factory=_no_ints)
    change: Floats = field(default_factory=_no_floats)

    def __len__(self) -> int:
        return len(self.name)

    def settings(self, device: int) -> Floats:
        """Return the positions that a device can take, in rising order."""
        return np.unique(self.setting[self.device == device])

    def changes(self, positions: Floats, name: str, size: int) -> Floats:
        """Return what to add to one of the feeder's arrays, to take it from `position` to other positions.

        Args:
            positions: each device's new position.
            name: the array, which is one of `TAPPED`.
            size: its length.
        """
        new = self.setting == positions[self.device]
        old = self.setting == self.position[self.device]
        of_array = self.quantity == TAPPED.index(name)
        signed = self.change * (new.astype(float) - old)
        return np.bincount(self.place[of_array], signed[of_array], size).astype(float)

    def check(self, positions: Floats) -> None:
        """Raise ValueError unless there is one position for each device, and the device can take it."""
        if positions.shape != (len(self),):
            raise ValueError(f"the feeder has {len(self)} tap position(s), not {positions.size}")
        for device, position in enumerate(positions.tolist()):
            if (device, position) not in self._listed:
                raise ValueError(f"{self.name[device]} has no position {position:g}")

    @cached_property
    def _listed(self) -> set[tuple[int, float]]:
        return set(zip(self.device.tolist(), self.setting.tolist(), strict=True))

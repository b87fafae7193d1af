"""This module models loads that depend on voltage, by the ZIP model.

A load is stated by its power at 1 p.u. At a voltage V it takes that power times 1 + z·(V² − 1) + i·(V − 1), where z
and i are its shares of constant impedance and of constant current. Generation on the same bus is not affected.
"""

import numpy as np

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.network.feeder import Feeder

#: Each bus's P and Q at 1 p.u.
Load = tuple[Floats, Floats]


def dependent_buses(feeder: Feeder) -> Ints:
    """Return the positions of the buses whose load depends on voltage."""
    shares = (feeder.load_z_p, feeder.load_i_p, feeder.load_z_q, feeder.load_i_q)
    return np.flatnonzero(np.any(shares, axis=0))


def extra_load(feeder: Feeder, load: Load, voltage: Floats) -> Complexes:
    """Return what each bus takes at its `voltage` beyond its `load` at 1 p.u., as P + jQ [p.u.]."""
    impedance, current = _parts(feeder, load)
    return impedance * (voltage**2 - 1) + current * (voltage - 1)


def load_slope(feeder: Feeder, load: Load, voltage: Floats) -> Complexes:
    """Return the derivative of each bus's load by its `voltage`, load·(2·z·V + i), as P + jQ [p.u.]."""
    impedance, current = _parts(feeder, load)
    return 2 * impedance * voltage + current


def _parts(feeder: Feeder, load: Load) -> tuple[Complexes, Complexes]:
    """Return the constant-impedance and the constant-current part of each bus's load, as P + jQ."""
    p, q = load
    return p * feeder.load_z_p + 1j * q * feeder.load_z_q, p * feeder.load_i_p + 1j * q * feeder.load_i_q

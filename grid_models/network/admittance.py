"""This module builds a balanced feeder's bus admittance matrix from its branches, as two-ports, and its shunts.

A branch is an ideal transformer at its from end, followed by a π section. All admittances are in p.u.
"""

from typing import NamedTuple

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.topology import Topology


class TwoPorts(NamedTuple):
    """Each branch draws the currents I_from = ff·V_from + ft·V_to and I_to = tf·V_from + tt·V_to [p.u.]."""

    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes


def two_ports(topology: Topology, *, shunts: bool = True) -> TwoPorts:
    """Return every branch's two-port admittances in a `topology`, with or without its shunt halves.

    With the series admittance y and the complex ratio t, the series part is ff = y/|t|², ft = −y/t*, tf = −y/t and tt =
    y.

    They are zero where a branch is not active. An ideal switch has zeros too: its current does not follow from
    voltages. With `shunts`, a branch that hangs on one bus has its charging admittance as `ff` or `tt`.
    """
    series = _series(topology.feeder, topology.active)
    if not shunts:
        return series
    at_from, at_to = _end_shunts(topology)
    return series._replace(ff=series.ff + at_from, tt=series.tt + at_to)


def shunt_admittance(topology: Topology) -> Complexes:
    """Return the admittance to earth at each bus [p.u.], with that of the ends of its branches."""
    feeder = topology.feeder
    at_from, at_to = _end_shunts(topology)
    total = feeder.shunt_g + 1j * feeder.shunt_b
    np.add.at(total, feeder.from_bus, at_from)
    np.add.at(total, feeder.to_bus, at_to)
    return total


def shunt_injection(topology: Topology, voltage: Floats) -> tuple[Floats, Floats]:
    """Return the P = −G·V² and Q = B·V² that each bus's shunts inject at its `voltage`, all in p.u."""
    admittance = shunt_admittance(topology)
    return -admittance.real * voltage**2, admittance.imag * voltage**2


def _impedances(feeder: Feeder) -> tuple[Complexes, Complexes]:
    """Return each branch's series impedance, as its from end and its to end see it."""
    forward = feeder.r + 1j * feeder.x
    return forward, forward + feeder.r_asym + 1j * feeder.x_asym


def _series(feeder: Feeder, used: Flags) -> TwoPorts:
    """Return the two-ports of the `used` branches, with no shunts."""
    y_from, y_to = (np.divide(1, z, out=np.zeros_like(z), where=used & (z != 0)) for z in _impedances(feeder))
    turns = feeder.ratio * np.exp(1j * feeder.shift_rad)
    return TwoPorts(ff=y_from / (turns * turns.conj()), ft=-y_from / turns.conj(), tf=-y_to / turns, tt=y_to)


def _end_shunts(topology: Topology) -> tuple[Complexes, Complexes]:
    """Return the admittance to earth that each branch adds at its from bus, and at its to bus."""
    feeder = topology.feeder
    half_from = (feeder.g + 1j * feeder.b) / 2
    half_to = half_from + (feeder.g_asym + 1j * feeder.b_asym) / 2
    at_from = np.where(topology.active, half_from, 0j)
    at_to = np.where(topology.active, half_to, 0j)

    # The far half of a hanging branch is charged through the series impedance.
    z_from, z_to = _impedances(feeder)
    on_from, on_to = _hanging(topology)
    for near, far, z_near, z_far, on, total in (
        (half_from, half_to, z_from, z_to, on_from, at_from),
        (half_to, half_from, z_to, z_from, on_to, at_to),
    ):
        on = on & (z_near != 0)
        total[on] = near[on] + far[on] * (z_far[on] / z_near[on]) / (1 + far[on] * z_far[on])
    return np.divide(at_from, feeder.ratio**2, dtype=complex), at_to


def _hanging(topology: Topology) -> tuple[Flags, Flags]:
    """Flag the branches that only their from bus charges, and those that only their to bus does.

    The other end is at an open switch or, as pandapower has it for lines alone, at a bus that is out of service.
    """
    feeder = topology.feeder
    closed = topology.closed
    closed_line = closed & (feeder.kind == BranchKind.LINE)

    def hangs_on(near: np.ndarray, far: np.ndarray) -> Flags:
        switched_off = ~closed & (feeder.hangs_on == near)
        return topology.live[near] & (switched_off | closed_line & ~feeder.in_service[far])

    return hangs_on(feeder.from_bus, feeder.to_bus), hangs_on(feeder.to_bus, feeder.from_bus)

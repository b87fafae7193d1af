"""This module models loads whose power jumps at the edge of their voltage band, as OpenDSS's models 3, 4, 6 and 7 do.

Near such an edge the power flow has two solutions, one on each side, and the feeder stays on the side that it is on.
"""

from typing import NamedTuple

import numpy as np

from grid_models.arrays import Floats, Ints
from grid_models.network.phases import NONE, Phases

#: A jump of less than this share of a load's rated power is only round-off.
_LEAST_JUMP = 1e-9


class Jumps(NamedTuple):
    """`Jumps` lists the legs of jumping loads that lie across their bus's own voltage, with the edges of each band."""

    leg: Ints
    bus: Ints
    per_volt: Floats  #: the bus's voltage over the leg's
    low_pu: Floats  #: the bus's voltage at the two edges
    high_pu: Floats


def jumps(phases: Phases) -> Jumps:
    """Return the loads of an unbalanced network whose P or Q is not continuous at an edge of their band."""
    legs = phases.legs
    curves = np.asarray(phases.curves).view(np.recarray)
    gauges = phases.gauges

    def inside(v: Floats) -> Floats:
        return curves.impedance * v**2 + curves.current * v + curves.rest * v**curves.exponent

    size = abs(inside(curves.v_min) - curves.at_min) + abs(inside(curves.v_max) - curves.above * curves.v_max**2)
    jumping = np.append(size > _LEAST_JUMP, False)
    leg = np.flatnonzero((legs.curve_p != NONE) & (jumping[legs.curve_p] | jumping[legs.curve_q]))
    leg_nodes = np.sort([legs.one[leg], legs.other[leg]], axis=0)
    bus_nodes = np.sort([gauges.one, gauges.other], axis=0)[:, legs.bus[leg]]
    leg = leg[(leg_nodes == bus_nodes).all(axis=0)]
    bus = legs.bus[leg]
    curve = legs.curve_p[leg]
    rated_pu = legs.rated_pu[leg] * gauges.weight[bus]
    return Jumps(leg, bus, gauges.weight[bus], rated_pu * curves.v_min[curve], rated_pu * curves.v_max[curve])

"""This module defines the true state of the feeder at one tick, in the form that users get.

A controller sees only late and noisy measurements. `Simulation.truth`, and the reward and `info` of the Gymnasium
environment, give what the AC power flow really was. `Truth` is the public part of the loop's own `GridState`.
"""

from typing import NamedTuple

import numpy as np

from cosim.loop.messages import GridState
from grid_models import Feeder
from grid_models.arrays import Flags, Floats


class Truth(NamedTuple):
    """The truth is the solved AC power flow of one tick. Its arrays are indexed like those of an `Observation`."""

    time_s: float  #: since the run began
    voltage: Floats  #: at each bus [p.u.]; NaN where the bus is dead
    loading: Floats  #: each branch's current over its rating; NaN where the rating is not known
    p: Floats  #: the active power that each DER delivers [p.u.]
    q: Floats  #: its reactive power [p.u.]
    available: Floats  #: the power that sun or wind offer it [p.u.]
    target: Floats  #: its P with no limit in the way: `available`, a battery's `dispatch`, or minus a demand [p.u.]
    source_p: float  #: the active power from all substations into the feeder [p.u.]
    loss: float  #: the network's active losses [p.u.]
    tripped: Flags  #: the DERs that their voltage protection has disconnected


def truth_of(state: GridState, time_s: float, feeder: Feeder) -> Truth:
    """Return a tick's truth. It shares no array with the run, so a user may change it.

    Args:
        state: the tick's solved state.
        time_s: its time since the run began [s].
        feeder: gives the branches' ratings.
    """
    return Truth(
        time_s=time_s,
        voltage=state.v_ac.copy(),
        loading=state.current / feeder.rating,
        p=state.p.copy(),
        q=state.q.copy(),
        available=state.now.available.copy(),
        target=state.now.target.copy(),
        source_p=state.source_p,
        loss=state.loss,
        tripped=np.zeros(len(state.p), dtype=bool) if state.tripped is None else state.tripped.copy(),
    )

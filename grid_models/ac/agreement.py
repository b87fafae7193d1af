"""This module checks that a `Feeder` is the same network as the one that its plant solves.

A scenario runs it as it loads. Where the two differ, the gap between the linear model's voltages and the AC voltages is
more than the error of linearising, and the user has to be told.
"""

import numpy as np

from grid_models.ac.plant import AcPlant, voltage_gaps
from grid_models.arrays import Floats
from grid_models.errors import PowerFlowError
from grid_models.linear.choice import ac_equations
from grid_models.network.topology import Topology

#: The shares of the load to try in turn. A feeder may have no solution at a load that its profile never reaches.
_LOAD_SHARES = (1.0, 0.3, 0.03, 0.0)


def gaps_under_load(plant: AcPlant, topology: Topology, load_scale: float) -> Floats | None:
    """Return the difference at each bus between the plant's voltage and the feeder's own AC solution [p.u.].

    Both are solved with no DERs, at the highest share of the load at which both converge. The result is None if there
    is no such share.

    Parameters
    ----------
    plant
        The engine's solver. It is left in the switching state of `topology`.
    topology
        The feeder, with the states of its branches.
    load_scale
        The factor on the feeder's nominal load.
    """
    feeder = topology.feeder
    equations = ac_equations(topology)
    plant.switch(topology.closed)
    for share in _LOAD_SHARES:
        p = share * load_scale * feeder.load_p
        q = share * load_scale * feeder.load_q
        try:
            with np.errstate(all="ignore"):  # the feeder's equations go first, as they fail sooner
                own = equations.magnitudes(equations.solve(-p, -q, load=(p, q)))
            voltage = plant.solve(-p, -q, p, q).voltage
            start = equations.start_near(-p, -q, (p, q), voltage)
            if start is not None:
                own = equations.magnitudes(equations.solve(-p, -q, start, (p, q)))
            return voltage_gaps(voltage, own)
        except PowerFlowError:
            continue
    return None

"""Whether a `Feeder` is the network that its plant solves.

Where it is not, the gap between linear and AC voltages holds more than the error of linearising.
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
    """How far the plant's voltage is, at each bus, from the feeder's own AC solution with no units.

    It is taken at the highest share of the load at which both have a solution. None if there is no such share.
    """
    feeder, equations = topology.feeder, ac_equations(topology)
    plant.switch(topology.closed)
    for share in _LOAD_SHARES:
        p, q = share * load_scale * feeder.load_p, share * load_scale * feeder.load_q
        try:
            with np.errstate(all="ignore"):  # the feeder's equations go first, as they fail sooner
                own = equations.magnitudes(equations.solve(-p, -q, load=(p, q)))
            voltage = plant.solve(-p, -q, p, q).voltage
            if (start := equations.start_near(-p, -q, (p, q), voltage)) is not None:
                own = equations.magnitudes(equations.solve(-p, -q, start, (p, q)))
            return voltage_gaps(voltage, own)
        except PowerFlowError:
            continue
    return None

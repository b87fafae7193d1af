"""Which linear model suits a topology."""

from grid_models.linear.equations import PowerEquations
from grid_models.linear.model import LinearModel
from grid_models.linear.tree import TreeModel
from grid_models.network.topology import Topology


def linear_model(topology: Topology) -> LinearModel:
    """The AC equations linearised at no load, which on a radial feeder is equation (14)."""
    return TreeModel(topology) if topology.radial else PowerEquations(topology).at_no_load()

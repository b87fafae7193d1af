"""Which linear model suits a topology. With `flows`, its outputs hold the source's power and the currents too."""

from grid_models.linear.equations import PowerEquations
from grid_models.linear.model import LinearModel
from grid_models.linear.tangent import SparseTangent, TreeTangent
from grid_models.linear.tree import TreeModel
from grid_models.network.topology import Topology


def linear_model(topology: Topology, flows: bool = False) -> LinearModel:
    """The AC equations linearised at no load, which on a radial feeder is equation (14)."""
    return TreeModel(topology, flows) if topology.radial else PowerEquations(topology).at_no_load(flows)


def tangent_model(topology: Topology, flows: bool = False) -> LinearModel:
    """The AC equations linearised wherever `follow` takes them."""
    return TreeTangent(topology, flows) if topology.radial else SparseTangent(topology, flows)

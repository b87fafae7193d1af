"""Which linear model suits a topology. With `flows`, its outputs hold the source's power and the currents too.

Modules with kernels are imported on first use, so that only what needs them waits for Numba.
"""

from typing import Any, Protocol

from grid_models.arrays import Floats
from grid_models.linear.equations import PowerEquations
from grid_models.linear.model import LinearModel
from grid_models.network.loads import Load
from grid_models.network.topology import Topology


class AcEquations(Protocol):
    """A feeder's nonlinear equations. A point is one of their solutions, in a form of their own."""

    topology: Topology

    def solve(self, p: Floats, q: Floats, start: Any = None, load: Load | None = None) -> Any: ...
    def start_near(self, p: Floats, q: Floats, load: Load, voltage: Floats) -> Any: ...
    def magnitudes(self, point: Any) -> Floats: ...
    def at(self, point: Any, load: Load | None = None, flows: bool = False) -> LinearModel: ...
    def at_no_load(self, flows: bool = False) -> LinearModel: ...


def ac_equations(topology: Topology) -> AcEquations:
    if topology.feeder.phases is None:
        return PowerEquations(topology)
    from grid_models.linear.unbalanced.model import LinearisedEquations

    return LinearisedEquations(topology)


def linear_model(topology: Topology, flows: bool = False) -> LinearModel:
    """The AC equations linearised at no load, which on a radial feeder is equation (14)."""
    from grid_models.linear.tree import TreeModel

    return TreeModel(topology, flows) if topology.radial else ac_equations(topology).at_no_load(flows)


def tangent_model(topology: Topology, flows: bool = False) -> LinearModel:
    """The AC equations linearised wherever `follow` takes them."""
    if topology.feeder.phases is None:
        from grid_models.linear.tangent import SparseTangent, TreeTangent

        return TreeTangent(topology, flows) if topology.radial else SparseTangent(topology, flows)
    from grid_models.linear.unbalanced.model import PhaseEquations, PhaseTangent

    return PhaseTangent(PhaseEquations(topology), flows)

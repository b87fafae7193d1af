"""This module chooses the linear model, or the AC equations, that suit a network.

A balanced radial feeder gets the O(n) sweeps, any other balanced network a sparse factorisation, and an unbalanced
feeder the per-phase model. Modules with kernels are imported on first use, so that only callers that need Numba wait
for it.
"""

from typing import Any, Protocol

from grid_models.arrays import Floats
from grid_models.linear.equations import PowerEquations
from grid_models.linear.model import LinearModel
from grid_models.network.loads import Load
from grid_models.network.topology import Topology


class AcEquations(Protocol):
    """A feeder's nonlinear power-flow equations, balanced or unbalanced, are solved and linearised through this.

    A *point* is an operating point, in a form that only the equations themselves read. `p` and `q` are the net
    injections at each bus [p.u.], with the loads at rated voltage. `load` is the loads' own P and Q; if it is given,
    they depend on voltage as the feeder's data say.
    """

    topology: Topology

    def solve(self, p: Floats, q: Floats, start: Any = None, load: Load | None = None) -> Any:
        """Return the power-flow solution, searching from the point `start`. Raise `PowerFlowError` if none is found."""

    def start_near(self, p: Floats, q: Floats, load: Load, voltage: Floats) -> Any:
        """Return a `start` that leads to the solution near the bus voltages `voltage`, or None if none is needed."""

    def magnitudes(self, point: Any) -> Floats:
        """Return each bus's voltage magnitude at a point [p.u.], or NaN where the bus is de-energised."""

    def at(self, point: Any, load: Load | None = None, flows: bool = False) -> LinearModel:
        """Return the Jacobian model at a point. With `flows`, it predicts the source's power and the currents too."""

    def at_no_load(self, flows: bool = False) -> LinearModel:
        """Return the equations linearised at no load. `flows` is as in `at`."""


def ac_equations(topology: Topology) -> AcEquations:
    """Return the AC power-flow equations of a feeder in the switch states of `topology`."""
    if topology.feeder.phases is None:
        return PowerEquations(topology)
    from grid_models.linear.unbalanced.model import LinearisedEquations

    return LinearisedEquations(topology)


def linear_model(topology: Topology, flows: bool = False) -> LinearModel:
    """Return the AC equations linearised at no load. On a balanced radial feeder, that is LinDistFlow.

    Args:
        topology: the feeder with its switch states.
        flows: whether the outputs include the source's power and the branch currents, beside the voltages.
    """
    from grid_models.linear.lindistflow import LinDistFlow

    return LinDistFlow(topology, flows) if topology.radial else ac_equations(topology).at_no_load(flows)


def tangent_model(topology: Topology, flows: bool = False) -> LinearModel:
    """Return the Jacobian model, which is the tangent to the AC equations at an operating point.

    It starts at no load, and `LinearModel.follow` moves it. The arguments are those of `linear_model`.
    """
    if topology.feeder.phases is None:
        from grid_models.linear.jacobian import RadialJacobian, SparseJacobian

        return RadialJacobian(topology, flows) if topology.radial else SparseJacobian(topology, flows)
    from grid_models.linear.unbalanced.model import PhaseEquations, PhaseJacobian

    return PhaseJacobian(PhaseEquations(topology), flows)

"""The linear model of a radial feeder, equation (14), in O(n) time and memory."""

import numpy as np
from scipy import sparse

from grid_models.arrays import Floats, Ints, Matrix
from grid_models.linear import tree_kernels
from grid_models.linear.equations import shunt_injection
from grid_models.linear.model import LinearModel, SparseForm
from grid_models.network.topology import Topology


class TreeModel(LinearModel):
    """Equation (14) as two sweeps: flows sum toward the substation, and voltage rises accumulate from it.

    Taps, and a source that is not at 1 p.u., give each bus a no-load voltage `level`. The sweeps work on V / level,
    with impedances divided by level². Shunts count as constant injections at that level.

    `r` and `x` belong to the branch above each bus. `rescale` multiplies them by an estimate.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        feeder, order, parent = topology.feeder, topology.order, topology.parent
        branch = topology.branch[order]
        forward = feeder.to_bus[branch] == order
        factors = np.where(feeder.source, feeder.held_pu, 0.0)
        factors[order] = np.where(forward, 1 / feeder.ratio[branch], feeder.ratio[branch])
        self.level = tree_kernels.product_from_root(order, parent, factors)

        impedance = np.zeros(feeder.n_buses, dtype=complex)
        impedance[order] = _parallel_impedance(topology)[branch] / self.level[feeder.to_bus[branch]] ** 2
        self.rated_r, self.rated_x = impedance.real.copy(), impedance.imag.copy()
        self.r, self.x = self.rated_r.copy(), self.rated_x.copy()
        shunt_p, shunt_q = shunt_injection(topology, self.level)
        self.fixed_p, self.fixed_q = feeder.fixed_p + shunt_p, feeder.fixed_q + shunt_q
        self._no_load = np.where(topology.live, self.level, np.nan)
        self._tree = (order, parent, self.r, self.x, self.level)

    def rescale(self, scale: Floats) -> None:
        """Take each branch's impedance as `scale` times its rated one."""
        tree_kernels.rescale(self.topology.branch, scale, self.rated_r, self.rated_x, self.r, self.x)

    def rated_rises(self, p: Floats, q: Floats) -> Floats:
        """The rise of V / level over the branch above each bus, were its impedance the rated one."""
        order, parent = self._tree[:2]
        return tree_kernels.rises(order, parent, self.rated_r, self.rated_x, p + self.fixed_p, q + self.fixed_q)

    def voltage(self, p: Floats, q: Floats) -> Floats:
        return self._no_load + tree_kernels.change(*self._tree, p + self.fixed_p, q + self.fixed_q)

    def change(self, p: Floats, q: Floats) -> Floats:
        return tree_kernels.change(*self._tree, p, q)

    def rise(self, buses: Ints, u: Floats) -> Floats:
        return tree_kernels.rise(*self._tree, buses, u)

    def moved(self, voltage: Floats, p: Floats, q: Floats, to_p: Floats, to_q: Floats, sign: float = 1.0) -> Floats:
        return tree_kernels.moved(*self._tree, voltage, p, q, to_p, to_q, sign)

    def voltages(self, p: Matrix, q: Matrix, scales: Matrix | None = None) -> Matrix:
        """`voltage` for each row, optionally with each branch's impedance scaled anew in each."""
        scales = np.zeros((0, 0)) if scales is None else scales
        return self._no_load + tree_kernels.changes(
            *self._tree, self.topology.branch, scales, p + self.fixed_p, q + self.fixed_q
        )

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        return tree_kernels.adjoint(*self._tree, weights)

    def respond(self, system: Matrix) -> Matrix:
        return tree_kernels.respond(*self._tree, system)

    def columns(self, buses: Ints) -> Matrix:
        return tree_kernels.columns(*self._tree, buses)

    def sparse_form(self) -> SparseForm:
        """The state is the P flow, the Q flow and the change of V / level at each bus below a root."""
        order, parent = self._tree[:2]
        m = len(order)
        row = np.full(len(parent), 3 * m)
        row[order] = np.arange(m)
        inner = np.flatnonzero(row[parent[order]] < m)
        children = sparse.coo_array((np.ones(len(inner)), (row[parent[order[inner]]], inner)), shape=(m, m))
        incidence = sparse.eye_array(m) - children
        resistance, reactance = sparse.diags_array(self.r[order]), sparse.diags_array(self.x[order])
        blocks = [[incidence, None, None], [None, incidence, None], [-resistance, -reactance, incidence.T]]
        q_row, v_column = np.minimum(row + m, 3 * m), np.minimum(row + 2 * m, 3 * m)
        return SparseForm(sparse.block_array(blocks, format="csc"), row, q_row, v_column, self.level)


def _parallel_impedance(topology: Topology) -> np.ndarray:
    """The impedance of each leading branch together with those parallel to it."""
    impedance = topology.feeder.r + 1j * topology.feeder.x
    admittance = np.zeros_like(impedance)
    np.add.at(admittance, topology.leader[impedance != 0], 1 / impedance[impedance != 0])
    return np.divide(1, admittance, out=np.zeros_like(impedance), where=admittance != 0)

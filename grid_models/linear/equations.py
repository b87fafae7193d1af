"""This module holds the AC power-flow equations of a balanced network in polar form, and their Jacobian.

They give the linear models of networks that are not radial, and serve wherever a power flow is needed without
pandapower, as for the AC optimum. They are built from the `Feeder`, while the plant keeps pandapower's own network.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.errors import PowerFlowError
from grid_models.linear.model import Outputs, SparseForm
from grid_models.linear.sparse import SparseModel
from grid_models.network.admittance import TwoPorts, shunt_admittance, shunt_injection, two_ports
from grid_models.network.loads import Load, dependent_buses, extra_load, load_slope
from grid_models.network.topology import Topology

#: The most Newton-Raphson steps in a power flow. One that converges at all needs far fewer.
_MOST_STEPS = 25
#: The step [p.u.] at which a power flow ends. Convergence is quadratic, so the error that is left is near 1e-14.
_TOLERANCE_PU = 1e-7


class PowerEquations:
    """`PowerEquations` solves and linearises S = V·conj(Y·V) on the nodes of one topology.

    A *node* is a group of buses that closed switches join. A *point* is the complex voltage of each node [p.u.]. The
    *state* is the angle of each live node but the slack nodes, followed by the magnitude at each PQ node.

    The injections `p` and `q` are given for each bus [p.u.], and count each load at a voltage of 1 p.u. A method that
    is also given `load`, the loads' own P and Q, lets them depend on voltage (the ZIP model).

    Attributes:
        size: the length of the state.
        p_row, q_row: the row of each bus's P and Q balance in the Jacobian, or `size` where it has none.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        feeder = topology.feeder
        node = topology.node
        n = int(node.max()) + 1
        self._n = n
        self._held = np.full(n, np.nan)
        self._held[node[np.isfinite(feeder.held_pu)]] = feeder.held_pu[np.isfinite(feeder.held_pu)]
        self._angle_nodes = np.setdiff1d(node[topology.live], node[feeder.source])
        self._pq_nodes = np.unique(node[topology.free])
        self.size = len(self._angle_nodes) + len(self._pq_nodes)
        self._p_row = np.full(n, self.size)
        self._q_row = np.full(n, self.size)
        self._p_row[self._angle_nodes] = np.arange(len(self._angle_nodes))
        self._q_row[self._pq_nodes] = np.arange(len(self._angle_nodes), self.size)
        self.p_row = self._p_row[node]
        self.q_row = self._q_row[node]

        used = topology.active & (node[feeder.from_bus] != node[feeder.to_bus])
        start = node[feeder.from_bus[used]]
        end = node[feeder.to_bus[used]]
        series = two_ports(topology, shunts=False)
        entries = np.concatenate([series.ff[used], series.ft[used], series.tf[used], series.tt[used]])
        places = np.concatenate([start, start, end, end]), np.concatenate([start, end, start, end])
        self._series = sparse.coo_array((entries, places), shape=(n, n)).tocsr()
        shunts = sparse.coo_array((shunt_admittance(topology), (node, node)), shape=(n, n))
        self._admittance = (self._series + shunts).tocoo()
        self._loads_depend = len(dependent_buses(feeder)) > 0

    def no_load_point(self) -> Complexes:
        """Return the voltages with no injection and no shunt. De-energised nodes are set to 1."""
        feeder = self.topology.feeder
        others = self._angle_nodes
        point = np.ones(self._n, dtype=complex)
        point[self.topology.node[feeder.source]] = (feeder.held_pu * np.exp(1j * feeder.source_rad))[feeder.source]
        point[others] = 0
        rows = self._series[others]
        try:
            point[others] = splu(rows[:, others].tocsc()).solve(-(rows @ point))
        except RuntimeError as error:
            raise PowerFlowError("the network's admittance matrix is singular") from error
        return point

    def at_no_load(self, flows: bool = False) -> SparseModel:
        """Return the model linearised at no load, which extends LinDistFlow to any network.

        Shunts count as constant injections, as in the radial model. With `flows`, the outputs include the flows.
        """
        point = self.no_load_point()
        node = self.topology.node
        series = self._series.tocoo()
        lift = np.zeros(self._n)  # at each PV node, the held voltage minus the no-load voltage
        regulated = node[self.topology.regulated]
        lift[regulated] = self._held[regulated] - abs(point[regulated])
        _, by_magnitude, _ = _derivatives(series, point)
        drawn = sparse.coo_array((by_magnitude, _with_diagonal(series)), shape=series.shape) @ lift
        shunt_p, shunt_q = shunt_injection(self.topology, np.abs(point)[node])
        np.subtract.at(drawn, node, shunt_p + 1j * shunt_q)
        ports = two_ports(self.topology, shunts=False) if flows else None
        return self._model(series, point, lift, drawn, None, ports)

    def at(self, point: Complexes, load: Load | None = None, flows: bool = False) -> SparseModel:
        """Return the Jacobian model at `point`. With `flows`, the outputs include the flows."""
        feeder = self.topology.feeder
        node = self.topology.node
        extra = np.zeros(self._n, dtype=complex)
        slope = None
        if load is not None and self._loads_depend:
            voltage = np.abs(point)[node]
            slope = np.zeros(self._n, dtype=complex)
            np.add.at(extra, node, extra_load(feeder, load, voltage))
            np.add.at(slope, node, load_slope(feeder, load, voltage))
        ports = two_ports(self.topology) if flows else None
        return self._model(self._admittance, point, np.zeros(self._n), extra, slope, ports)

    def improve(self, point: Complexes, tangent: SparseModel, p: Floats, q: Floats) -> Complexes:
        """Return the point after one Newton-Raphson step toward the power flow for `p` and `q`.

        `tangent` is the Jacobian model at `point`.
        """
        step = np.append(tangent.state(p, q)[: self.size], 0.0)
        return (abs(point) + step[self._q_row]) * np.exp(1j * (np.angle(point) + step[self._p_row]))

    def solve(self, p: Floats, q: Floats, start: Complexes | None = None, load: Load | None = None) -> Complexes:
        """Return the power-flow solution, by Newton-Raphson from `start` or else from no load.

        Raises:
            PowerFlowError: if the iteration does not converge.
        """
        if start is None:
            start = self.no_load_point()
            start = np.where(np.isfinite(self._held), self._held * start / abs(start), start)
        point = start
        for _ in range(_MOST_STEPS):
            previous = point
            point = self.improve(point, self.at(point, load), p, q)
            if abs(point - previous).max() < _TOLERANCE_PU:
                return point
        raise PowerFlowError("the AC equations have no solution at these injections")

    def start_near(self, p: Floats, q: Floats, load: Load, voltage: Floats) -> None:
        """Return None. A balanced feeder's loads are continuous in voltage, so no start is needed."""

    def magnitudes(self, point: Complexes) -> Floats:
        """Return each bus's voltage magnitude at `point` [p.u.], or NaN where it is de-energised."""
        return np.where(self.topology.live, abs(point)[self.topology.node], np.nan)

    def _model(
        self,
        admittance: sparse.coo_array,
        point: Complexes,
        lift: Floats,
        drawn: Complexes,
        load_slopes: Complexes | None,
        ports: TwoPorts | None,
    ) -> SparseModel:
        """Return the linear model of a network with the matrix `admittance`, around `point`.

        Args:
            lift: what generators add to each node's voltage magnitude, beyond `point` [p.u.].
            drawn: the power that each node draws beside what the admittance matrix accounts for [p.u.].
            load_slopes: as in `jacobian`.
            ports: the branches' two-port admittances, if the outputs are to include flows.
        """
        topology = self.topology
        size = self.size
        feeder = topology.feeder
        slopes, power = jacobian(admittance, point, self._p_row, self._q_row, size, load_slopes)
        power = power + drawn
        injections = np.concatenate([power.real[self._angle_nodes], power.imag[self._pq_nodes]])
        origin = self.magnitudes(point) + lift[topology.node]
        outputs = Outputs(feeder.n_buses, feeder.n_branches, flows=ports is not None)
        if ports is None:
            form = SparseForm(slopes.tocsc(), self.p_row, self.q_row, self._voltage_rows)
            return SparseModel(topology, outputs, form, origin, injections)

        # The source's power is one more entry of the state, and the substations' balance of P one more equation.
        at_source = np.isin(topology.node, topology.node[feeder.source])
        sources = np.unique(topology.node[at_source])
        by_angle, by_magnitude, _ = _derivatives(admittance, point)
        i, j = _with_diagonal(admittance)
        own = np.isin(i, sources)
        balance = self._by_state(0 * j[own], j[own], by_angle.real[own], by_magnitude.real[own], 1)
        one = sparse.eye_array(1)
        matrix = sparse.block_array([[slopes, None], [balance, -one]], format="csc")
        p_row = np.where(at_source, size, self.p_row + (self.p_row == size))
        currents, current_rows = self._currents(ports, point, lift)
        rows = sparse.block_array([[self._voltage_rows, None], [None, one], [current_rows, None]], format="csr")
        form = SparseForm(matrix, p_row, self.q_row + (self.q_row == size), rows)
        origin = np.concatenate([origin, [0.0], currents])
        return SparseModel(topology, outputs, form, origin, np.append(injections, power.real[sources].sum()))

    def _currents(self, ports: TwoPorts, point: Complexes, lift: Floats) -> tuple[Floats, sparse.csr_array]:
        """Return each branch's S/|V| at its to end, and its derivatives with respect to the state."""
        feeder = self.topology.feeder
        node = self.topology.node
        start = node[feeder.from_bus]
        end = node[feeder.to_bus]
        magnitude = abs(point)
        far = (ports.tf * point[start]).conj() * point[end] / magnitude[end]
        by_angle = np.append(-1j * far, 1j * far)
        by_magnitude = np.append(far / magnitude[start], ports.tt.conj())
        current = far * (1 + lift[start] / magnitude[start]) + ports.tt.conj() * (magnitude + lift)[end]
        branch = np.tile(np.arange(feeder.n_branches), 2)
        nodes = np.append(start, end)
        parts = [
            self._by_state(branch, nodes, part(by_angle), part(by_magnitude), feeder.n_branches)
            for part in (np.real, np.imag)
        ]
        return np.append(current.real, current.imag), sparse.vstack(parts, format="csr")

    @cached_property
    def _voltage_rows(self) -> sparse.csr_array:
        """Return the matrix that picks each bus's voltage magnitude from the state."""
        node = self.topology.node
        return self._by_state(np.arange(len(node)), node, np.zeros(len(node)), np.ones(len(node)), len(node))

    def _by_state(
        self, rows: Ints, nodes: Ints, by_angle: Floats, by_magnitude: Floats, count: int
    ) -> sparse.csr_array:
        """Return `count` rows of derivatives with respect to the state.

        Entry k gives the derivatives of row `rows[k]` with respect to the angle and the magnitude at `nodes[k]`.
        """
        columns = np.append(self._p_row[nodes], self._q_row[nodes])
        entries = np.append(by_angle, by_magnitude)
        kept = (columns < self.size) & (entries != 0)
        return sparse.csr_array((entries[kept], (np.tile(rows, 2)[kept], columns[kept])), shape=(count, self.size))


def jacobian(
    admittance: sparse.coo_array,
    point: Complexes,
    p_row: Ints,
    q_row: Ints,
    size: int,
    load_slopes: Complexes | None = None,
) -> tuple[sparse.coo_array, Complexes]:
    """Return the power-flow Jacobian ∂(P, Q)/∂(θ, |V|), and each node's injection S = V·conj(Y·V) [p.u.].

    Args:
        admittance: the nodal admittance matrix Y [p.u.].
        point: the complex voltage V of each node [p.u.].
        p_row: each node's row for P, which is also its column for θ; `size` if it has none.
        q_row: the same for Q and |V|.
        size: the number of rows and of columns.
        load_slopes: the derivative of each node's complex load with respect to its |V|.
    """
    by_angle, by_magnitude, power = _derivatives(admittance, point)
    if load_slopes is not None:
        by_magnitude[-len(point) :] += load_slopes
    i, j = _with_diagonal(admittance)
    rows = np.concatenate([p_row[i], p_row[i], q_row[i], q_row[i]])
    columns = np.concatenate([p_row[j], q_row[j]] * 2)
    entries = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    kept = (rows < size) & (columns < size)
    return sparse.coo_array((entries[kept], (rows[kept], columns[kept])), shape=(size, size)), power


def _with_diagonal(admittance: sparse.coo_array) -> tuple[Ints, Ints]:
    """Return the rows and the columns of Y's entries, followed by those of the whole diagonal."""
    diagonal = np.arange(admittance.shape[0])
    return np.concatenate([admittance.row, diagonal]), np.concatenate([admittance.col, diagonal])


def _derivatives(admittance: sparse.coo_array, point: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """Return ∂S/∂θ and ∂S/∂|V| at the positions of `_with_diagonal`, and S itself.

    With T_ij = V_i·conj(Y_ij·V_j), S_i is the sum of T_ij over j. Each entry of Y contributes −j·T_ij and T_ij/|V_j|,
    and the diagonal gains j·S_i and S_i/|V_i|.
    """
    terms = point[admittance.row] * (admittance.data * point[admittance.col]).conj()
    power = np.zeros(len(point), dtype=complex)
    np.add.at(power, admittance.row, terms)
    by_angle = np.concatenate([-1j * terms, 1j * power])
    by_magnitude = np.concatenate([terms / abs(point[admittance.col]), power / abs(point)])
    return by_angle, by_magnitude, power

"""A feeder's AC equations and their Jacobian, with no pandapower.

They serve meshed networks and the true AC optimum. The plant's network is pandapower's, not this one.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid_models.arrays import Complexes, Floats, Ints
from grid_models.errors import PowerFlowError
from grid_models.linear.model import SparseForm
from grid_models.linear.outputs import Outputs
from grid_models.linear.sparse import SparseModel
from grid_models.network.admittance import TwoPorts, shunt_admittance, shunt_injection, two_ports
from grid_models.network.loads import Load, dependent_buses, extra_load, load_slope
from grid_models.network.topology import Topology


class PowerEquations:
    """S = V·conj(Y·V) on the topology's nodes. A *point* is the complex voltage of each node.

    Injections count each load at 1 p.u. Where a method is also given that `load`, it lets it depend on voltage.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        feeder, node = topology.feeder, topology.node
        self._n = n = int(node.max()) + 1
        self._held = np.full(n, np.nan)
        self._held[node[np.isfinite(feeder.held_pu)]] = feeder.held_pu[np.isfinite(feeder.held_pu)]
        self._angle_nodes = np.setdiff1d(node[topology.live], node[feeder.source])
        self._level_nodes = np.unique(node[topology.free])
        self.size = len(self._angle_nodes) + len(self._level_nodes)
        self._p_row, self._q_row = np.full(n, self.size), np.full(n, self.size)
        self._p_row[self._angle_nodes] = np.arange(len(self._angle_nodes))
        self._q_row[self._level_nodes] = np.arange(len(self._angle_nodes), self.size)
        self.p_row, self.q_row = self._p_row[node], self._q_row[node]

        used = topology.active & (node[feeder.from_bus] != node[feeder.to_bus])
        start, end = node[feeder.from_bus[used]], node[feeder.to_bus[used]]
        series = two_ports(topology, shunts=False)
        entries = np.concatenate([series.ff[used], series.ft[used], series.tf[used], series.tt[used]])
        places = np.concatenate([start, start, end, end]), np.concatenate([start, end, start, end])
        self._series = sparse.coo_array((entries, places), shape=(n, n)).tocsr()
        shunts = sparse.coo_array((shunt_admittance(topology), (node, node)), shape=(n, n))
        self._admittance = (self._series + shunts).tocoo()
        self._loads_depend = len(dependent_buses(feeder)) > 0

    def no_load_point(self) -> Complexes:
        """The voltages with no injection and no shunt. Dead nodes are at 1, which no equation reads."""
        feeder, others = self.topology.feeder, self._angle_nodes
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
        """Equation (2) for any network, with shunts as constant injections as in the radial model."""
        point, node = self.no_load_point(), self.topology.node
        series = self._series.tocoo()
        lift = np.zeros(self._n)  # by how much the generators that hold a voltage raise it
        regulated = node[self.topology.regulated]
        lift[regulated] = self._held[regulated] - abs(point[regulated])
        _, by_level, _ = _derivatives(series, point)
        drawn = sparse.coo_array((by_level, _with_diagonal(series)), shape=series.shape) @ lift
        shunt_p, shunt_q = shunt_injection(self.topology, np.abs(point)[node])
        np.subtract.at(drawn, node, shunt_p + 1j * shunt_q)
        ports = two_ports(self.topology, shunts=False) if flows else None
        return self._model(series, point, lift, drawn, None, ports)

    def at(self, point: Complexes, load: Load | None = None, flows: bool = False) -> SparseModel:
        """The tangent model at a point."""
        feeder, node = self.topology.feeder, self.topology.node
        extra, slope = np.zeros(self._n, dtype=complex), None
        if load is not None and self._loads_depend:
            voltage, slope = np.abs(point)[node], np.zeros(self._n, dtype=complex)
            np.add.at(extra, node, extra_load(feeder, load, voltage))
            np.add.at(slope, node, load_slope(feeder, load, voltage))
        ports = two_ports(self.topology) if flows else None
        return self._model(self._admittance, point, np.zeros(self._n), extra, slope, ports)

    def improve(self, point: Complexes, tangent: SparseModel, p: Floats, q: Floats) -> Complexes:
        """One Newton step from a point, whose tangent is given, toward the power flow at these injections."""
        step = np.append(tangent.state(p, q)[: self.size], 0.0)
        return (abs(point) + step[self._q_row]) * np.exp(1j * (np.angle(point) + step[self._p_row]))

    def solve(self, p: Floats, q: Floats, start: Complexes | None = None, load: Load | None = None) -> Complexes:
        """The power flow at net injections of units and loads."""
        if start is None:
            start = self.no_load_point()
            start = np.where(np.isfinite(self._held), self._held * start / abs(start), start)
        point = start
        for _ in range(25):
            previous, point = point, self.improve(point, self.at(point, load), p, q)
            if abs(point - previous).max() < 1e-7:  # convergence is quadratic, so the error left is near 1e-14
                return point
        raise PowerFlowError("the AC equations have no solution at these injections")

    def start_near(self, p: Floats, q: Floats, load: Load, voltage: Floats) -> None:
        """No start is needed to find the solution near some voltages, as no load jumps."""

    def magnitudes(self, point: Complexes) -> Floats:
        """Each bus's voltage at a point, NaN where dead."""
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
        """The tangent at a point whose nodes draw `drawn` beside what Y takes. With `ports`, it has flows."""
        topology, size = self.topology, self.size
        feeder = topology.feeder
        slopes, power = jacobian(admittance, point, self._p_row, self._q_row, size, load_slopes)
        power = power + drawn
        flowing = np.concatenate([power.real[self._angle_nodes], power.imag[self._level_nodes]])
        origin = self.magnitudes(point) + lift[topology.node]
        outputs = Outputs(feeder.n_buses, feeder.n_branches, flows=ports is not None)
        if ports is None:
            form = SparseForm(slopes.tocsc(), self.p_row, self.q_row, self._voltage_rows)
            return SparseModel(topology, outputs, form, origin, flowing)

        # The source's power is one more entry of the state, and the substations' balance of P one more equation.
        at_source = np.isin(topology.node, topology.node[feeder.source])
        sources = np.unique(topology.node[at_source])
        by_angle, by_level, _ = _derivatives(admittance, point)
        i, j = _with_diagonal(admittance)
        own = np.isin(i, sources)
        balance = self._by_state(0 * j[own], j[own], by_angle.real[own], by_level.real[own], 1)
        one = sparse.eye_array(1)
        matrix = sparse.block_array([[slopes, None], [balance, -one]], format="csc")
        p_row = np.where(at_source, size, self.p_row + (self.p_row == size))
        currents, current_rows = self._currents(ports, point, lift)
        rows = sparse.block_array([[self._voltage_rows, None], [None, one], [current_rows, None]], format="csr")
        form = SparseForm(matrix, p_row, self.q_row + (self.q_row == size), rows)
        origin = np.concatenate([origin, [0.0], currents])
        return SparseModel(topology, outputs, form, origin, np.append(flowing, power.real[sources].sum()))

    def _currents(self, ports: TwoPorts, point: Complexes, lift: Floats) -> tuple[Floats, sparse.csr_array]:
        """Each branch's S/|V| at its to end, and their derivatives by the state."""
        feeder, node = self.topology.feeder, self.topology.node
        start, end, level = node[feeder.from_bus], node[feeder.to_bus], abs(point)
        far = (ports.tf * point[start]).conj() * point[end] / level[end]
        by_angle, by_level = np.append(-1j * far, 1j * far), np.append(far / level[start], ports.tt.conj())
        current = far * (1 + lift[start] / level[start]) + ports.tt.conj() * (level + lift)[end]
        branch, nodes = np.tile(np.arange(feeder.n_branches), 2), np.append(start, end)
        parts = [
            self._by_state(branch, nodes, part(by_angle), part(by_level), feeder.n_branches)
            for part in (np.real, np.imag)
        ]
        return np.append(current.real, current.imag), sparse.vstack(parts, format="csr")

    @cached_property
    def _voltage_rows(self) -> sparse.csr_array:
        node = self.topology.node
        return self._by_state(np.arange(len(node)), node, np.zeros(len(node)), np.ones(len(node)), len(node))

    def _by_state(self, rows: Ints, nodes: Ints, by_angle: Floats, by_level: Floats, count: int) -> sparse.csr_array:
        """A matrix of derivatives by the state, from those by some nodes' angles and magnitudes."""
        columns, entries = np.append(self._p_row[nodes], self._q_row[nodes]), np.append(by_angle, by_level)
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
    """∂(P, Q)/∂(θ, |V|), and S. A node's P and θ are at `p_row`, its Q and |V| at `q_row`; `size` means nowhere.

    `load_slopes` is the derivative of each node's load by its |V|.
    """
    by_angle, by_level, power = _derivatives(admittance, point)
    if load_slopes is not None:
        by_level[-len(point) :] += load_slopes
    i, j = _with_diagonal(admittance)
    rows = np.concatenate([p_row[i], p_row[i], q_row[i], q_row[i]])
    columns = np.concatenate([p_row[j], q_row[j]] * 2)
    entries = np.concatenate([by_angle.real, by_level.real, by_angle.imag, by_level.imag])
    kept = (rows < size) & (columns < size)
    return sparse.coo_array((entries[kept], (rows[kept], columns[kept])), shape=(size, size)), power


def _with_diagonal(admittance: sparse.coo_array) -> tuple[Ints, Ints]:
    diagonal = np.arange(admittance.shape[0])
    return np.concatenate([admittance.row, diagonal]), np.concatenate([admittance.col, diagonal])


def _derivatives(admittance: sparse.coo_array, point: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """∂S/∂θ and ∂S/∂|V| at the places of `_with_diagonal`, and S."""
    terms = point[admittance.row] * (admittance.data * point[admittance.col]).conj()
    power = np.zeros(len(point), dtype=complex)
    np.add.at(power, admittance.row, terms)
    by_angle = np.concatenate([-1j * terms, 1j * power])
    by_level = np.concatenate([terms / abs(point[admittance.col]), power / abs(point)])
    return by_angle, by_level, power

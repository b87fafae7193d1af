"""A feeder's AC equations and their Jacobian, with NumPy and SciPy alone.

They serve meshed networks, the controller's `jacobian` sensitivities and the true AC optimum. The plant's network is
pandapower's, not this one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid_models.arrays import Complexes, Floats, Ints, Matrix
from grid_models.errors import PowerFlowError
from grid_models.linear.model import LinearModel, SparseForm
from grid_models.network.admittance import shunt_admittance, shunt_injection, two_ports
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

    def at_no_load(self) -> "JacobianModel":
        """Equation (2) for any network, with shunts as constant injections as in the radial model."""
        point = self.no_load_point()
        series = self._series.tocoo()
        lift = np.zeros(self._n)
        regulated = self.topology.node[self.topology.regulated]
        lift[regulated] = self._held[regulated] - abs(point[regulated])
        _, by_level, power = _derivatives(series, point)
        forced = sparse.coo_array((by_level, _with_diagonal(series)), shape=series.shape) @ lift
        shunt_p, shunt_q = shunt_injection(self.topology, np.abs(point)[self.topology.node])
        flowing = self._rows(power + forced) - self.gather(shunt_p, shunt_q)
        slopes, _ = jacobian(series, point, self._p_row, self._q_row, self.size)
        return JacobianModel(self, slopes, abs(point) + lift, flowing)

    def at(self, point: Complexes, load: Load | None = None) -> "JacobianModel":
        """The tangent model at a point."""
        feeder, node = self.topology.feeder, self.topology.node
        extra, slope = np.zeros(self._n, dtype=complex), None
        if load is not None and self._loads_depend:
            voltage, slope = np.abs(point)[node], np.zeros(self._n, dtype=complex)
            np.add.at(extra, node, extra_load(feeder, load, voltage))
            np.add.at(slope, node, load_slope(feeder, load, voltage))
        slopes, power = jacobian(self._admittance, point, self._p_row, self._q_row, self.size, slope)
        return JacobianModel(self, slopes, np.abs(point), self._rows(power + extra))

    def improve(self, point: Complexes, tangent: "JacobianModel", p: Floats, q: Floats) -> Complexes:
        """One Newton step from a point, whose tangent is given, toward the power flow at these injections."""
        step = tangent.state(p, q)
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

    def magnitudes(self, point: Complexes) -> Floats:
        """Each bus's voltage at a point, NaN where dead."""
        return np.where(self.topology.live, abs(point)[self.topology.node], np.nan)

    def gather(self, p: Floats, q: Floats) -> Floats:
        """Bus injections summed into the equations' rows."""
        rows = self.size + 1
        return (np.bincount(self.p_row, p, rows) + np.bincount(self.q_row, q, rows))[:-1].astype(float)

    def _rows(self, power: np.ndarray) -> Floats:
        return np.concatenate([power.real[self._angle_nodes], power.imag[self._level_nodes]])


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


class JacobianModel(LinearModel):
    """A linear model held as a factorised Jacobian, around a point with voltages `level` and injections `flowing`."""

    def __init__(self, equations: PowerEquations, jacobian: sparse.coo_array, level: Floats, flowing: Floats) -> None:
        self.topology, self._equations, self._jacobian = equations.topology, equations, jacobian
        self._level = np.where(self.topology.live, level[self.topology.node], np.nan)
        self._flowing = flowing
        try:
            self._factors = splu(jacobian.tocsc())
        except RuntimeError as error:
            raise PowerFlowError("the network's Jacobian is singular") from error

    def state(self, p: Floats, q: Floats) -> Floats:
        """The change of angles and magnitudes from the point, then a zero for those that cannot change."""
        feeder = self.topology.feeder
        wanted = self._equations.gather(p + feeder.fixed_p, q + feeder.fixed_q)
        return np.append(self._factors.solve(wanted - self._flowing), 0.0)

    def voltage(self, p: Floats, q: Floats) -> Floats:
        return self._level + self.state(p, q)[self._equations.q_row]

    def change(self, p: Floats, q: Floats) -> Floats:
        return np.append(self._factors.solve(self._equations.gather(p, q)), 0.0)[self._equations.q_row]

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        equations = self._equations
        dual = np.append(self._factors.solve(equations.gather(0 * weights, weights), trans="T"), 0.0)
        return dual[equations.p_row], dual[equations.q_row]

    def respond(self, system: Matrix) -> Matrix:
        """One sparse solve of [[−weight, Jᵀ], [J, soft]]·[state, dual] = [pull, push]."""
        equations, jacobian, m = self._equations, self._jacobian, self._equations.size
        soft_p, soft_q, weight, push_p, push_q, pull = system.T
        nothing, diagonal = np.zeros_like(weight), np.arange(2 * m)
        entries = [-equations.gather(nothing, weight), equations.gather(soft_p, soft_q), jacobian.data, jacobian.data]
        rows = np.concatenate([diagonal, m + jacobian.row, jacobian.col])
        columns = np.concatenate([diagonal, jacobian.col, m + jacobian.row])
        matrix = sparse.csc_array((np.concatenate(entries), (rows, columns)), shape=(2 * m, 2 * m))
        wanted = np.concatenate([equations.gather(nothing, pull), equations.gather(push_p, push_q)])
        solution = splu(matrix).solve(wanted)
        state, dual = np.append(solution[:m], 0.0), np.append(solution[m:], 0.0)
        return np.column_stack([dual[equations.p_row], dual[equations.q_row], state[equations.q_row]])

    def columns(self, buses: Ints) -> Matrix:
        equations = self._equations
        block = np.zeros((equations.size + 1, 2 * len(buses)))
        block[np.concatenate([equations.p_row[buses], equations.q_row[buses]]), np.arange(2 * len(buses))] = 1.0
        block[:-1], block[-1] = self._factors.solve(block[:-1]), 0.0
        return block[equations.q_row]

    def sparse_form(self) -> SparseForm:
        equations = self._equations
        ones = np.ones(len(equations.p_row))
        return SparseForm(self._jacobian.tocsc(), equations.p_row, equations.q_row, equations.q_row, ones)

"""This module implements LinDistFlow, the linear model of a balanced radial feeder, in O(n) time and memory.

For a branch r + jx from bus i down to bus j, with P + jQ the net injection of j and of all buses below it,

    V_j = V_i + r·P + x·Q.

This is the DistFlow model of Baran and Wu (1989) with the losses neglected and V near 1 p.u. It is equation (14) of the
paper. The class here prepares the tables, and sweeps.py and elimination.py compute with them.
"""

import numpy as np
from scipy import sparse

from grid_models.arrays import Floats, Ints, Matrix, Row, Table
from grid_models.compiled import kernel
from grid_models.linear import elimination, sweeps
from grid_models.linear.model import LinearModel, Outputs, Scales, SparseForm
from grid_models.linear.sweeps import CurrentSensitivity, TreeEdge
from grid_models.linear.terms import Term
from grid_models.network.admittance import shunt_injection
from grid_models.network.topology import Topology


class EdgeData(Row):
    """A row has the impedance and the fixed injection [p.u.] of one `TreeEdge`: a bus, with the branch above it.

    Transformer ratios, and a source that is not at 1 p.u., give each bus its own no-load voltage, its `level`. Voltages
    are divided by the level and impedances by its square, which removes the ratios from the equations.
    """

    level: float  #: the bus's voltage at no load
    turns: float  #: the bus's level divided by its parent's
    rated_r: float  #: the impedance of the branch above the bus, with any parallel branches, divided by level²
    rated_x: float
    r: float  #: the same, times the scales that `rescale` was last given
    x: float
    fixed_p: float  #: the bus's uncontrolled generation, and what its shunts inject at its level
    fixed_q: float


class LinDistFlow(LinearModel):
    """In LinDistFlow, flows add up toward the substation, and voltage rises accumulate away from it.

    `LinearModel` describes the methods, and sweeps.py the coefficients `follow`, `by_p`, `by_q` and `pass`. *Rated*
    impedances are those of the feeder that the model was built from. `rescale` multiplies them by a line estimator's
    factors. Of parallel branches, only the first has a current among the outputs.

    Attributes:
        edges: the tree, with its coefficients at no load.
        lines: the `EdgeData` of each edge, be its branch a line, a transformer or a switch.
        current_sensitivities: the sensitivities of each branch's current at no load. The table is empty
            unless `flows` asks for the currents and the substations' power beside the voltages.
        level: each bus's voltage at no load [p.u.].
    """

    def __init__(self, topology: Topology, flows: bool = False) -> None:
        feeder = topology.feeder
        self.topology = topology
        self.outputs = Outputs(feeder.n_buses, feeder.n_branches, flows)
        self.edges = _edges(topology)
        self.lines = EdgeData.table(feeder.n_buses)
        edges = self.edges
        lines = self.lines
        bus = edges["bus"]
        fed = edges["fed"]
        branch = edges["branch"][fed]

        ratio = feeder.ratio[branch]
        edges["follow"][fed] = np.where(feeder.to_bus[branch] == bus[fed], 1 / ratio, ratio)
        self.level = _levels(edges, np.where(feeder.source, feeder.held_pu, 0.0))
        to_level = self.level[feeder.to_bus[branch]]
        impedance = _parallel_impedance(topology)[branch]
        lines["level"] = self.level[bus]
        lines["turns"] = edges["follow"]
        lines["rated_r"][fed] = impedance.real / to_level**2
        lines["rated_x"][fed] = impedance.imag / to_level**2
        shunt_p, shunt_q = shunt_injection(topology, self.level)
        fixed_p = feeder.fixed_p + shunt_p
        fixed_q = feeder.fixed_q + shunt_q
        lines["fixed_p"] = fixed_p[bus]
        lines["fixed_q"] = fixed_q[bus]

        self.current_sensitivities = CurrentSensitivity.table(feeder.n_branches * flows)
        if flows:
            own = np.hypot(feeder.r[branch], feeder.x[branch])
            share = np.divide(abs(impedance), own, out=np.ones(len(own)), where=own > 0)
            self.current_sensitivities["p_by_p"][branch] = share / to_level
            self.current_sensitivities["q_by_q"][branch] = share / to_level

        # These are the coefficients in use. The Jacobian model replaces them with those of an operating point.
        self._edges = edges
        self._current_sensitivities = self.current_sensitivities
        self._origin = np.zeros(self.outputs.size)  # the outputs where injection + offset is zero at every bus
        self._offset_p = fixed_p
        self._offset_q = fixed_q
        self._origin[self.outputs.voltages] = np.where(topology.live, self.level, np.nan)
        self._subtrees = elimination.Subtree.table(feeder.n_buses)
        self.rescale(Scales(np.ones(feeder.n_branches), np.ones(feeder.n_branches)))

    def rescale(self, scales: Scales) -> None:
        _rescale(self.edges, self.lines, scales.r, scales.x)

    def rated_rises(self, p: Floats, q: Floats) -> Floats:
        """Return the rise of V / level over the branch above each bus, with the rated impedances.

        `p` and `q` are the net injections at the buses [p.u.]. The line estimators compare this with the measured rise.
        """
        return rated_rises(self.edges, self.lines, p, q)

    def predict(self, p: Floats, q: Floats) -> Floats:
        return self._origin + self.change(p + self._offset_p, q + self._offset_q)

    def change(self, p: Floats, q: Floats) -> Floats:
        return sweeps.change(self._edges, self._current_sensitivities, p, q)

    def rise(self, buses: Ints, u: Floats) -> Floats:
        return sweeps.rise(self._edges, self._current_sensitivities, buses, u)

    def moved(self, values: Floats, p: Floats, q: Floats, to_p: Floats, to_q: Floats, sign: float = 1.0) -> Floats:
        return sweeps.moved(self._edges, self._current_sensitivities, values, p, q, to_p, to_q, sign)

    def voltages(self, p: Matrix, q: Matrix, scales: Scales | None = None) -> Matrix:
        rows = (p + self._offset_p, q + self._offset_q)
        none = np.zeros((0, 0))
        scale_r, scale_x = scales or (none, none)
        changes = _changes(self._edges, self.lines, CurrentSensitivity.table(0), *rows, scale_r, scale_x)
        return self._origin[self.outputs.voltages] + changes

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        return sweeps.adjoint(self._edges, self._current_sensitivities, weights)

    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        elimination.minimise(self._edges, self._current_sensitivities, buses, terms, self._subtrees)

    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        return sweeps.balance(self._edges, buses, u, slopes)

    def columns(self, buses: Ints) -> Matrix:
        return sweeps.columns(self._edges, self._current_sensitivities, buses)

    def sparse_form(self) -> SparseForm:
        """Return the equations of sweeps.py as sparse matrices.

        The state is the P, the Q and the v of each edge that has a branch. With flows, the source's power follows.
        """
        topology = self.topology
        outputs = self.outputs
        edges = np.asarray(self._edges)[self._edges["fed"]]
        m = len(edges)
        size = 3 * m + outputs.flows
        p_row, q_row, v_row = np.full((3, outputs.n_buses), size)  # `size` means no row: `_matrix` drops such entries
        p, q, v = np.arange(3 * m).reshape(3, m)
        p_row[edges["bus"]] = p
        q_row[edges["bus"]] = q
        v_row[edges["bus"]] = v
        p_row[topology.feeder.source] = 3 * m
        above_p = p_row[edges["parent"]]
        above_q = q_row[edges["parent"]]
        above_v = v_row[edges["parent"]]
        source = np.arange(3 * m, size)
        equations: list[_Entries] = [
            (np.arange(3 * m), np.arange(3 * m), 1.0),
            (source, source, -1.0),
            (above_p, p, -edges["pass_pp"]),
            (above_p, q, -edges["pass_pq"]),
            (above_q, p, -edges["pass_qp"]),
            (above_q, q, -edges["pass_qq"]),
            (v, p, -edges["by_p"]),
            (v, q, -edges["by_q"]),
            (v, above_v, -edges["follow"]),
        ]
        results: list[_Entries] = [(edges["bus"], v, 1.0)]
        if outputs.flows:
            current_sensitivities = np.asarray(self._current_sensitivities)[edges["branch"]]
            results.append((np.array([outputs.source.start]), source, 1.0))
            for part, rows in zip("pq", np.arange(outputs.size)[outputs.currents].reshape(2, -1), strict=True):
                row = rows[edges["branch"]]
                results += [
                    (row, p, current_sensitivities[f"{part}_by_p"]),
                    (row, q, current_sensitivities[f"{part}_by_q"]),
                ]
                results.append((row, above_v, current_sensitivities[f"{part}_by_v"] * edges["follow"]))
        return SparseForm(_matrix(equations, size, size).tocsc(), p_row, q_row, _matrix(results, outputs.size, size))


#: A group of a sparse matrix's entries: their rows, their columns, and their values.
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray | float]


def _matrix(groups: list[_Entries], height: int, width: int) -> sparse.csr_array:
    """Return a sparse matrix of the given entries, without those that are zero or lie outside its shape."""
    broadcast = [np.broadcast_arrays(*group) for group in groups]
    rows, columns, values = map(np.concatenate, zip(*broadcast, strict=True))
    kept = (rows < height) & (columns < width) & (values != 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(height, width))


def _edges(topology: Topology) -> Table[TreeEdge]:
    """Return the table of edges with the tree's structure filled in, for lossless branches."""
    bus = np.concatenate([np.flatnonzero(topology.parent < 0), topology.order])
    fed = topology.parent[bus] >= 0
    edges = TreeEdge.table(len(bus))
    edges["bus"] = bus
    edges["fed"] = fed
    edges["source"] = topology.feeder.source[bus]
    edges["parent"] = np.where(fed, topology.parent[bus], bus)
    edges["branch"] = np.where(fed, topology.branch[bus], 0)
    edges["pass_pp"] = edges["pass_qq"] = fed
    return edges


@kernel
def _levels(edges: Table[TreeEdge], at_sources: Floats) -> Floats:
    """Return each bus's no-load voltage [p.u.]: that of its substation, times the turns ratios on the way."""
    level = at_sources.copy()
    for edge in edges:
        level[edge.bus] += edge.follow * level[edge.parent]
    return level


@kernel
def rated_rises(edges: Table[TreeEdge], lines: Table[EdgeData], p: Floats, q: Floats) -> Floats:
    """Return `LinDistFlow.rated_rises`. This is its kernel, which the estimators' kernels call too."""
    sent_p = p.copy()
    sent_q = q.copy()
    rises = np.zeros(len(p))
    for k in range(len(edges) - 1, -1, -1):
        edge = edges[np.uint64(k)]
        line = lines[np.uint64(k)]
        if edge.fed:
            flow_p = sent_p[edge.bus] + line.fixed_p
            flow_q = sent_q[edge.bus] + line.fixed_q
            sent_p[edge.parent] += flow_p
            sent_q[edge.parent] += flow_q
            rises[edge.bus] = line.rated_r * flow_p + line.rated_x * flow_q
    return rises


@kernel
def _rescale(edges: Table[TreeEdge], lines: Table[EdgeData], scale_r: Floats, scale_x: Floats) -> None:
    """Set each edge's impedance and voltage coefficients to the rated ones times its branch's scales."""
    for k in range(len(edges)):
        edge = edges[k]
        line = lines[k]
        line.r = line.rated_r * scale_r[edge.branch]
        line.x = line.rated_x * scale_x[edge.branch]
        edge.by_p = line.level * line.r
        edge.by_q = line.level * line.x


@kernel
def _changes(
    edges: Table[TreeEdge],
    lines: Table[EdgeData],
    current_sensitivities: Table[CurrentSensitivity],
    p: Matrix,
    q: Matrix,
    scale_r: Matrix,
    scale_x: Matrix,
) -> Matrix:
    """Return the voltage changes for each row of `p` and `q`, with that row's scales if there are any."""
    result = np.empty(p.shape)
    own_edges = edges.copy()
    own_lines = lines.copy()
    for row in range(len(p)):
        if len(scale_r):
            _rescale(own_edges, own_lines, scale_r[row], scale_x[row])
        change = sweeps.change(own_edges, current_sensitivities, p[row], q[row])
        for j in range(len(change)):
            result[row, j] = change[j]
    return result


def _parallel_impedance(topology: Topology) -> np.ndarray:
    """Return the combined impedance of each group of parallel branches, at the first of them [p.u.]."""
    impedance = topology.feeder.r + 1j * topology.feeder.x
    admittance = np.zeros_like(impedance)
    np.add.at(admittance, topology.leader[impedance != 0], 1 / impedance[impedance != 0])
    return np.divide(1, admittance, out=np.zeros_like(impedance), where=admittance != 0)

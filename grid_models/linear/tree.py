"""The linear model of a radial feeder, equation (14), in O(n) time and memory."""

import numpy as np
from scipy import sparse

from grid_models.arrays import Floats, Ints, Matrix, Row, Table
from grid_models.compiled import kernel
from grid_models.linear import elimination, tree_kernels
from grid_models.linear.model import LinearModel, Scales, SparseForm
from grid_models.linear.outputs import Outputs
from grid_models.linear.terms import Term
from grid_models.linear.tree_kernels import Edge, Meter
from grid_models.network.admittance import shunt_injection
from grid_models.network.topology import Topology


class Line(Row):
    """The data of an `Edge`, in the same row.

    Taps, and a source that is not at 1 p.u., give each bus a no-load voltage `level`. With voltages divided by it, and
    impedances by its square, the transformers' ratios vanish.
    """

    level: float
    turns: float  #: the level over the parent's
    rated_r: float
    rated_x: float
    r: float  #: as estimated
    x: float
    fixed_p: float  #: the bus's uncontrolled generation, and what its shunts inject at its level
    fixed_q: float


class TreeModel(LinearModel):
    """Equation (14): flows sum toward the substation, and voltage rises accumulate from it.

    Of parallel branches, only the first has a current among the outputs.
    """

    def __init__(self, topology: Topology, flows: bool = False) -> None:
        feeder = topology.feeder
        self.topology, self.outputs = topology, Outputs(feeder.n_buses, feeder.n_branches, flows)
        self.edges, self.lines = _edges(topology), Line.table(feeder.n_buses)
        edges, lines = self.edges, self.lines
        bus, fed = edges["bus"], edges["fed"]
        branch = edges["branch"][fed]

        ratio = feeder.ratio[branch]
        edges["follow"][fed] = np.where(feeder.to_bus[branch] == bus[fed], 1 / ratio, ratio)
        self.level = _levels(edges, np.where(feeder.source, feeder.held_pu, 0.0))
        to_level, impedance = self.level[feeder.to_bus[branch]], _parallel_impedance(topology)[branch]
        lines["level"], lines["turns"] = self.level[bus], edges["follow"]
        lines["rated_r"][fed], lines["rated_x"][fed] = impedance.real / to_level**2, impedance.imag / to_level**2
        shunt_p, shunt_q = shunt_injection(topology, self.level)
        fixed_p, fixed_q = feeder.fixed_p + shunt_p, feeder.fixed_q + shunt_q
        lines["fixed_p"], lines["fixed_q"] = fixed_p[bus], fixed_q[bus]

        self.meters = Meter.table(feeder.n_branches * flows)
        if flows:
            own = np.hypot(feeder.r[branch], feeder.x[branch])
            share = np.divide(abs(impedance), own, out=np.ones(len(own)), where=own > 0)
            self.meters["p_by_p"][branch] = self.meters["q_by_q"][branch] = share / to_level

        # The model in use. A subclass may move it away from no load.
        self._edges, self._meters = edges, self.meters
        self._origin, self._offset_p, self._offset_q = np.zeros(self.outputs.size), fixed_p, fixed_q
        self._origin[self.outputs.voltages] = np.where(topology.live, self.level, np.nan)
        self._subtrees = elimination.Subtree.table(feeder.n_buses)
        self.rescale(Scales(np.ones(feeder.n_branches), np.ones(feeder.n_branches)))

    def rescale(self, scales: Scales) -> None:
        _rescale(self.edges, self.lines, scales.r, scales.x)

    def rated_rises(self, p: Floats, q: Floats) -> Floats:
        """The rise of V / level over the branch above each bus, were its impedance the rated one."""
        return rated_rises(self.edges, self.lines, p, q)

    def predict(self, p: Floats, q: Floats) -> Floats:
        return self._origin + self.change(p + self._offset_p, q + self._offset_q)

    def change(self, p: Floats, q: Floats) -> Floats:
        return tree_kernels.change(self._edges, self._meters, p, q)

    def rise(self, buses: Ints, u: Floats) -> Floats:
        return tree_kernels.rise(self._edges, self._meters, buses, u)

    def moved(self, values: Floats, p: Floats, q: Floats, to_p: Floats, to_q: Floats, sign: float = 1.0) -> Floats:
        return tree_kernels.moved(self._edges, self._meters, values, p, q, to_p, to_q, sign)

    def voltages(self, p: Matrix, q: Matrix, scales: Scales | None = None) -> Matrix:
        rows = (p + self._offset_p, q + self._offset_q)
        scale_r, scale_x = scales or (np.zeros((0, 0)),) * 2
        changes = _changes(self._edges, self.lines, Meter.table(0), *rows, scale_r, scale_x)
        return self._origin[self.outputs.voltages] + changes

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        return tree_kernels.adjoint(self._edges, self._meters, weights)

    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        elimination.minimise(self._edges, self._meters, buses, terms, self._subtrees)

    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        return tree_kernels.balance(self._edges, buses, u, slopes)

    def columns(self, buses: Ints) -> Matrix:
        return tree_kernels.columns(self._edges, self._meters, buses)

    def sparse_form(self) -> SparseForm:
        """The state is the P, the Q and the v of each edge that has a branch; with flows, the source's power too."""
        topology, outputs, edges = self.topology, self.outputs, np.asarray(self._edges)[self._edges["fed"]]
        m = len(edges)
        size = 3 * m + outputs.flows
        p_row, q_row, v_row = np.full((3, outputs.n_buses), size)
        p, q, v = np.arange(3 * m).reshape(3, m)
        p_row[edges["bus"]], q_row[edges["bus"]], v_row[edges["bus"]] = p, q, v
        p_row[topology.feeder.source] = 3 * m
        above_p, above_q, above_v = p_row[edges["parent"]], q_row[edges["parent"]], v_row[edges["parent"]]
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
            meters = np.asarray(self._meters)[edges["branch"]]
            results.append((np.array([outputs.source.start]), source, 1.0))
            for part, rows in zip("pq", np.arange(outputs.size)[outputs.currents].reshape(2, -1), strict=True):
                row = rows[edges["branch"]]
                results += [(row, p, meters[f"{part}_by_p"]), (row, q, meters[f"{part}_by_q"])]
                results.append((row, above_v, meters[f"{part}_by_v"] * edges["follow"]))
        return SparseForm(_matrix(equations, size, size).tocsc(), p_row, q_row, _matrix(results, outputs.size, size))


#: Rows, columns, and their values.
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray | float]


def _matrix(groups: list[_Entries], height: int, width: int) -> sparse.csr_array:
    """Entries that are zero, or lie outside, are left out."""
    rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*group) for group in groups), strict=True))
    kept = (rows < height) & (columns < width) & (values != 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(height, width))


def _edges(topology: Topology) -> Table[Edge]:
    """The tree's shape, with branches that lose nothing."""
    bus = np.concatenate([np.flatnonzero(topology.parent < 0), topology.order])
    fed, edges = topology.parent[bus] >= 0, Edge.table(len(bus))
    edges["bus"], edges["fed"], edges["source"] = bus, fed, topology.feeder.source[bus]
    edges["parent"] = np.where(fed, topology.parent[bus], bus)
    edges["branch"] = np.where(fed, topology.branch[bus], 0)
    edges["pass_pp"] = edges["pass_qq"] = fed
    return edges


@kernel
def _levels(edges: Table[Edge], at_sources: Floats) -> Floats:
    level = at_sources.copy()
    for edge in edges:
        level[edge.bus] += edge.follow * level[edge.parent]
    return level


@kernel
def rated_rises(edges: Table[Edge], lines: Table[Line], p: Floats, q: Floats) -> Floats:
    """`TreeModel.rated_rises`."""
    sent_p, sent_q, rises = p.copy(), q.copy(), np.zeros(len(p))
    for k in range(len(edges) - 1, -1, -1):
        edge, line = edges[np.uint64(k)], lines[np.uint64(k)]
        if edge.fed:
            flow_p, flow_q = sent_p[edge.bus] + line.fixed_p, sent_q[edge.bus] + line.fixed_q
            sent_p[edge.parent] += flow_p
            sent_q[edge.parent] += flow_q
            rises[edge.bus] = line.rated_r * flow_p + line.rated_x * flow_q
    return rises


@kernel
def _rescale(edges: Table[Edge], lines: Table[Line], scale_r: Floats, scale_x: Floats) -> None:
    for k in range(len(edges)):
        edge, line = edges[k], lines[k]
        line.r = line.rated_r * scale_r[edge.branch]
        line.x = line.rated_x * scale_x[edge.branch]
        edge.by_p = line.level * line.r
        edge.by_q = line.level * line.x


@kernel
def _changes(
    edges: Table[Edge],
    lines: Table[Line],
    meters: Table[Meter],
    p: Matrix,
    q: Matrix,
    scale_r: Matrix,
    scale_x: Matrix,
) -> Matrix:
    """`change` for each row, with that row's scales if there are any."""
    result, own_edges, own_lines = np.empty(p.shape), edges.copy(), lines.copy()
    for row in range(len(p)):
        if len(scale_r):
            _rescale(own_edges, own_lines, scale_r[row], scale_x[row])
        change = tree_kernels.change(own_edges, meters, p[row], q[row])
        for j in range(len(change)):
            result[row, j] = change[j]
    return result


def _parallel_impedance(topology: Topology) -> np.ndarray:
    """The impedance of each leading branch together with those parallel to it."""
    impedance = topology.feeder.r + 1j * topology.feeder.x
    admittance = np.zeros_like(impedance)
    np.add.at(admittance, topology.leader[impedance != 0], 1 / impedance[impedance != 0])
    return np.divide(1, admittance, out=np.zeros_like(impedance), where=admittance != 0)

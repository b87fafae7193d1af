"""Linear models that follow the operating point: the Jacobian of the AC equations.

On a radial feeder these are the branch-flow equations. For a line z = r + jx from i down to j, with S = P + jQ the
power that j's subtree sends into it,

    V_i² = V_j² − 2·(r·P + x·Q) + |z|²·|S|² / V_j²,        and i receives S − z·|S|² / V_j².

They are exact, need no angle, and are linearised and solved by the same two sweeps as equation (14).
"""

import numpy as np

from grid_models.arrays import Complexes, Floats, Row, Table
from grid_models.compiled import kernel
from grid_models.errors import PowerFlowError
from grid_models.linear.equations import PowerEquations
from grid_models.linear.sparse import SparseModel
from grid_models.linear.tree import Line, TreeModel
from grid_models.linear.tree_kernels import Edge, Meter
from grid_models.network.admittance import shunt_admittance
from grid_models.network.loads import Load, dependent_buses
from grid_models.network.topology import Topology

_CLOSE_PU = 1e-7  # a Newton step this short leaves nothing that matters
_MOST_STEPS = 5  # enough from a flat start; from the last tick's point it takes two
_FAR_PU = 0.02  # a Newton step this long has not landed on the power flow's solution


class Draw(Row):
    """What a bus takes at a voltage V [p.u.], beside its net injection: fixed + by_v·V + by_square·V²."""

    fixed_p: float
    fixed_q: float
    p_by_v: float
    q_by_v: float
    p_by_square: float
    q_by_square: float


class BusDraws:
    """The shunts, the uncontrolled generation and the voltage-dependent part of the loads, as a table of `Draw`."""

    def __init__(self, topology: Topology) -> None:
        self._feeder, shunts = topology.feeder, shunt_admittance(topology)
        self._loads_depend = len(dependent_buses(self._feeder)) > 0
        self._table = table = Draw.table(self._feeder.n_buses)
        table["fixed_p"], table["fixed_q"] = -self._feeder.fixed_p, -self._feeder.fixed_q
        table["p_by_square"], table["q_by_square"] = shunts.real, -shunts.imag

    def at(self, load: Load | None) -> Table[Draw]:
        if load is None or not self._loads_depend:
            return self._table
        feeder, table = self._feeder, self._table.copy()
        shares = {"p": (feeder.load_z_p, feeder.load_i_p), "q": (feeder.load_z_q, feeder.load_i_q)}
        for (part, (impedance, current)), power in zip(shares.items(), load, strict=True):
            table[f"{part}_by_square"] += impedance * power
            table[f"{part}_by_v"] += current * power
            table[f"fixed_{part}"] -= (impedance + current) * power
        return table


class TreeTangent(TreeModel):
    """The Jacobian of a radial feeder, in O(n). Until it first follows an operating point, it is equation (14)."""

    follows = True

    def __init__(self, topology: Topology, flows: bool = False) -> None:
        super().__init__(topology, flows)
        self._draws, self._flows = BusDraws(topology), _Flow.table(topology.feeder.n_buses)
        self._spare = self.edges.copy(), self.meters.copy()

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:
        """If these lines cannot carry what the true ones do, the last Jacobian is the best there is, and stays."""
        edges, meters = self._spare
        point, draws = self._origin.copy(), self._draws.at(load)
        for _ in range(_MOST_STEPS):
            _linearise(edges, meters, self.lines, self.meters, draws, p, q, point, self._flows)
            if (step_pu := _correct(edges, self._flows, point)) < _CLOSE_PU:
                break
        if step_pu < _FAR_PU:
            at_no_load = self._edges is self.edges
            self._spare = (edges.copy(), meters.copy()) if at_no_load else (self._edges, self._meters)
            self._edges, self._meters = edges, meters
            self._origin, self._offset_p, self._offset_q = point, -p, -q


class SparseTangent(SparseModel):
    """The Jacobian of any network, by a sparse factorisation at each point. It too starts at no load."""

    follows = True

    def __init__(self, topology: Topology, flows: bool = False) -> None:
        self._equations = PowerEquations(topology)
        self._point: Complexes | None = None
        self.become(self._equations.at_no_load(flows))

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:
        """One Newton step, or a new power flow after a jump. If there is none, the last Jacobian stays."""
        equations, before = self._equations, self._point
        try:
            point = None if before is None else equations.improve(before, self, p, q)
            if point is None or before is None or not abs(point - before).max() < _FAR_PU:
                point = equations.solve(p, q, load=load)
            self.become(equations.at(point, load, self.outputs.flows))
            self._point = point
        except PowerFlowError:
            return


class _Flow(Row):
    """What a bus's subtree sends up, how that depends on the bus's voltage, and Newton's step toward a solution."""

    p: float
    q: float
    p_by_v: float
    q_by_v: float
    step_p: float
    step_q: float
    step_v: float


@kernel
def _linearise(
    edges: Table[Edge],
    meters: Table[Meter],
    lines: Table[Line],
    no_load_meters: Table[Meter],
    draws: Table[Draw],
    p: Floats,
    q: Floats,
    point: Floats,
    flows: Table[_Flow],
) -> None:
    """From the leaves: the flows at the point's voltages, and the edges and meters of the tangent there."""
    n = len(edges)
    for j in range(n):
        draw, flow, v = draws[j], flows[j], point[j]
        flow.p = p[j] - draw.fixed_p - v * (draw.p_by_v + v * draw.p_by_square)
        flow.q = q[j] - draw.fixed_q - v * (draw.q_by_v + v * draw.q_by_square)
        flow.p_by_v = -draw.p_by_v - 2 * v * draw.p_by_square
        flow.q_by_v = -draw.q_by_v - 2 * v * draw.q_by_square
        flow.step_p = flow.step_q = flow.step_v = 0.0
    point[n:] = 0.0

    for k in range(n - 1, -1, -1):
        edge, line = edges[k], lines[k]
        flow, parent = flows[edge.bus], flows[edge.parent]
        if edge.source and len(meters):
            point[n] -= flow.p + flow.step_p
        if not edge.fed:
            continue
        # The line as seen from this bus, behind an ideal transformer of the ratio `turns` at the parent.
        r, x, v = line.r * line.level**2, line.x * line.level**2, point[edge.bus]
        above = line.turns * point[edge.parent]

        # The squared current, and the line's equation, with their derivatives.
        square_by_p, square_by_q = 2 * flow.p / v**2, 2 * flow.q / v**2
        square = (flow.p * square_by_p + flow.q * square_by_q) / 2
        square_by_v = square_by_p * flow.p_by_v + square_by_q * flow.q_by_v - 2 * square / v
        z_squared = r * r + x * x
        mismatch = above**2 - (v * v - 2 * (r * flow.p + x * flow.q) + z_squared * square)
        inverse = 1 / (2 * v - 2 * (r * flow.p_by_v + x * flow.q_by_v) + z_squared * square_by_v)
        edge.follow = 2 * above * line.turns * inverse
        edge.by_p = (2 * r - z_squared * square_by_p) * inverse
        edge.by_q = (2 * x - z_squared * square_by_q) * inverse
        flow.step_v = mismatch * inverse if inverse > 0 else np.nan  # else past the nose of the voltage curve

        # What reaches the parent.
        p_by_v, q_by_v = flow.p_by_v - r * square_by_v, flow.q_by_v - x * square_by_v
        edge.lossy = True
        edge.pass_pp = 1 - r * square_by_p + p_by_v * edge.by_p
        edge.pass_pq = -r * square_by_q + p_by_v * edge.by_q
        edge.pass_qp = -x * square_by_p + q_by_v * edge.by_p
        edge.pass_qq = 1 - x * square_by_q + q_by_v * edge.by_q
        parent.p += flow.p - r * square
        parent.q += flow.q - x * square
        parent.p_by_v += p_by_v * edge.follow
        parent.q_by_v += q_by_v * edge.follow
        parent.step_p += edge.pass_pp * flow.step_p + edge.pass_pq * flow.step_q + p_by_v * flow.step_v
        parent.step_q += edge.pass_qp * flow.step_p + edge.pass_qq * flow.step_q + q_by_v * flow.step_v

        if len(meters):
            meter, gain = meters[edge.branch], no_load_meters[edge.branch].p_by_p * line.level / v
            point[n + 1 + edge.branch], point[n + 1 + len(meters) + edge.branch] = gain * flow.p, gain * flow.q
            meter.p_by_v, meter.q_by_v = gain * (flow.p_by_v - flow.p / v), gain * (flow.q_by_v - flow.q / v)
            meter.p_by_p, meter.p_by_q = gain + meter.p_by_v * edge.by_p, meter.p_by_v * edge.by_q
            meter.q_by_p, meter.q_by_q = meter.q_by_v * edge.by_p, gain + meter.q_by_v * edge.by_q


@kernel
def _correct(edges: Table[Edge], flows: Table[_Flow], point: Floats) -> float:
    """From the substations: take Newton's step on the point's voltages, and return its length."""
    longest = 0.0
    for edge in edges:
        if edge.fed:
            flow = flows[edge.bus]
            flow.step_v += edge.follow * flows[edge.parent].step_v + edge.by_p * flow.step_p + edge.by_q * flow.step_q
            point[edge.bus] += flow.step_v
            longest = max(longest, abs(flow.step_v) if point[edge.bus] > 0 else np.inf)
    return longest

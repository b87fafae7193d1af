"""This module holds the Jacobian models of a balanced network, which follow its operating point.

A radial feeder uses the branch-flow (DistFlow) equations of Baran and Wu (1989). For a line z = r + jx from bus i down
to bus j, with S = P + jQ the power that j's subtree sends into it, all in p.u.,

    V_i² = V_j² − 2·(r·P + x·Q) + |z|²·|S|² / V_j²,        and i receives S − z·|S|² / V_j².

These equations are exact and need no angles. Their linearisation has the form of sweeps.py, so it costs O(n) as
LinDistFlow does. Any other balanced network uses the polar equations of equations.py.
"""

import numpy as np

from grid_models.arrays import Complexes, Floats, Row, Table
from grid_models.compiled import kernel
from grid_models.errors import PowerFlowError
from grid_models.linear.equations import PowerEquations
from grid_models.linear.lindistflow import EdgeData, LinDistFlow
from grid_models.linear.sparse import SparseModel
from grid_models.linear.sweeps import CurrentSensitivity, TreeEdge
from grid_models.network.admittance import shunt_admittance
from grid_models.network.loads import Load, dependent_buses
from grid_models.network.topology import Topology

#: The Newton step [p.u.] at which the iteration ends. The error that is left is far smaller still.
_TOLERANCE_PU = 1e-7
#: The most Newton steps. They are enough from a flat start, and from the last tick's point it takes two.
_MOST_STEPS = 5
#: A last Newton step this long [p.u.] means that the power flow's solution has not been reached.
_UNCONVERGED_PU = 0.02


class ZipDemand(Row):
    """Beside its net injection, a bus at the voltage V draws the power fixed + by_v·V + by_square·V²."""

    fixed_p: float
    fixed_q: float
    p_by_v: float
    q_by_v: float
    p_by_square: float
    q_by_square: float


class BusDemands:
    """`BusDemands` sums each bus's shunts, uncontrolled generation and voltage-dependent load into a `ZipDemand`."""

    def __init__(self, topology: Topology) -> None:
        self._feeder = topology.feeder
        shunts = shunt_admittance(topology)
        self._loads_depend = len(dependent_buses(self._feeder)) > 0
        table = ZipDemand.table(self._feeder.n_buses)
        self._table = table
        table["fixed_p"] = -self._feeder.fixed_p
        table["fixed_q"] = -self._feeder.fixed_q
        table["p_by_square"] = shunts.real
        table["q_by_square"] = -shunts.imag

    def at(self, load: Load | None) -> Table[ZipDemand]:
        """Return a row for each bus. `load` is the loads' P and Q at 1 p.u., or None for constant-power loads."""
        if load is None or not self._loads_depend:
            return self._table
        feeder = self._feeder
        table = self._table.copy()
        shares = {"p": (feeder.load_z_p, feeder.load_i_p), "q": (feeder.load_z_q, feeder.load_i_q)}
        for (part, (impedance, current)), power in zip(shares.items(), load, strict=True):
            table[f"{part}_by_square"] += impedance * power
            table[f"{part}_by_v"] += current * power
            table[f"fixed_{part}"] -= (impedance + current) * power
        return table


class RadialJacobian(LinDistFlow):
    """The model linearises a radial feeder at the point last given to `follow`. Until then it is LinDistFlow."""

    follows = True

    def __init__(self, topology: Topology, flows: bool = False) -> None:
        super().__init__(topology, flows)
        self._demands = BusDemands(topology)
        self._flows = _NewtonFlow.table(topology.feeder.n_buses)
        self._spare = self.edges.copy(), self.current_sensitivities.copy()

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:
        """Solve the power flow by Newton's method, and linearise there.

        The modelled lines may be unable to carry what the true ones do. The last Jacobian is then kept, so the work is
        done in spare tables that are swapped in on success.
        """
        edges, current_sensitivities = self._spare
        point = self._origin.copy()
        demands = self._demands.at(load)
        for _ in range(_MOST_STEPS):
            _linearise(
                edges, current_sensitivities, self.lines, self.current_sensitivities, demands, p, q, point, self._flows
            )
            step_pu = _correct(edges, self._flows, point)
            if step_pu < _TOLERANCE_PU:
                break
        if step_pu < _UNCONVERGED_PU:
            at_no_load = self._edges is self.edges
            self._spare = (
                (edges.copy(), current_sensitivities.copy())
                if at_no_load
                else (self._edges, self._current_sensitivities)
            )
            self._edges = edges
            self._current_sensitivities = current_sensitivities
            self._origin = point
            self._offset_p = -p
            self._offset_q = -q


class SparseJacobian(SparseModel):
    """The model linearises any balanced network: first at no load, and then at each point given to `follow`."""

    follows = True

    def __init__(self, topology: Topology, flows: bool = False) -> None:
        self._equations = PowerEquations(topology)
        self._point: Complexes | None = None
        self.become(self._equations.at_no_load(flows))

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:
        """Take one Newton step, or solve the power flow anew if that step is long, and linearise there.

        If the power flow has no solution, the last Jacobian is kept.
        """
        equations = self._equations
        before = self._point
        try:
            point = None if before is None else equations.improve(before, self, p, q)
            if point is None or before is None or not abs(point - before).max() < _UNCONVERGED_PU:
                point = equations.solve(p, q, load=load)
            self.become(equations.at(point, load, self.outputs.flows))
            self._point = point
        except PowerFlowError:
            return


class _NewtonFlow(Row):
    """A Newton iteration keeps the power that each subtree sends up, its derivative by the voltage, and its step."""

    p: float
    q: float
    p_by_v: float
    q_by_v: float
    step_p: float
    step_q: float
    step_v: float


@kernel
def _linearise(
    edges: Table[TreeEdge],
    current_sensitivities: Table[CurrentSensitivity],
    lines: Table[EdgeData],
    no_load_current_sensitivities: Table[CurrentSensitivity],
    demands: Table[ZipDemand],
    p: Floats,
    q: Floats,
    point: Floats,
    flows: Table[_NewtonFlow],
) -> None:
    """Do the backward sweep of a Newton step, and write the Jacobian into `edges` and `current_sensitivities`.

    `point` is a vector of outputs. Its voltages are read, and its flows are written. `flows` receives each subtree's
    power and the part of the step that is known from below. `current2` is the squared current |S|² / V².
    """
    n = len(edges)
    for j in range(n):
        demand = demands[j]
        flow = flows[j]
        v = point[j]
        flow.p = p[j] - demand.fixed_p - v * (demand.p_by_v + v * demand.p_by_square)
        flow.q = q[j] - demand.fixed_q - v * (demand.q_by_v + v * demand.q_by_square)
        flow.p_by_v = -demand.p_by_v - 2 * v * demand.p_by_square
        flow.q_by_v = -demand.q_by_v - 2 * v * demand.q_by_square
        flow.step_p = flow.step_q = flow.step_v = 0.0
    point[n:] = 0.0

    for k in range(n - 1, -1, -1):
        edge = edges[k]
        line = lines[k]
        flow = flows[edge.bus]
        parent = flows[edge.parent]
        if edge.source and len(current_sensitivities):
            point[n] -= flow.p + flow.step_p
        if not edge.fed:
            continue
        # The line as seen from this bus, behind an ideal transformer of the ratio `turns` at the parent.
        r = line.r * line.level**2
        x = line.x * line.level**2
        v = point[edge.bus]
        above = line.turns * point[edge.parent]

        # The squared current, and the line's equation, with their derivatives.
        current2_by_p = 2 * flow.p / v**2
        current2_by_q = 2 * flow.q / v**2
        current2 = (flow.p * current2_by_p + flow.q * current2_by_q) / 2
        current2_by_v = current2_by_p * flow.p_by_v + current2_by_q * flow.q_by_v - 2 * current2 / v
        z_squared = r * r + x * x
        mismatch = above**2 - (v * v - 2 * (r * flow.p + x * flow.q) + z_squared * current2)
        inverse = 1 / (2 * v - 2 * (r * flow.p_by_v + x * flow.q_by_v) + z_squared * current2_by_v)
        edge.follow = 2 * above * line.turns * inverse
        edge.by_p = (2 * r - z_squared * current2_by_p) * inverse
        edge.by_q = (2 * x - z_squared * current2_by_q) * inverse
        flow.step_v = mismatch * inverse if inverse > 0 else np.nan  # NaN past the nose of the PV curve

        # What reaches the parent.
        p_by_v = flow.p_by_v - r * current2_by_v
        q_by_v = flow.q_by_v - x * current2_by_v
        edge.lossy = True
        edge.pass_pp = 1 - r * current2_by_p + p_by_v * edge.by_p
        edge.pass_pq = -r * current2_by_q + p_by_v * edge.by_q
        edge.pass_qp = -x * current2_by_p + q_by_v * edge.by_p
        edge.pass_qq = 1 - x * current2_by_q + q_by_v * edge.by_q
        parent.p += flow.p - r * current2
        parent.q += flow.q - x * current2
        parent.p_by_v += p_by_v * edge.follow
        parent.q_by_v += q_by_v * edge.follow
        parent.step_p += edge.pass_pp * flow.step_p + edge.pass_pq * flow.step_q + p_by_v * flow.step_v
        parent.step_q += edge.pass_qp * flow.step_p + edge.pass_qq * flow.step_q + q_by_v * flow.step_v

        if len(current_sensitivities):
            current = current_sensitivities[edge.branch]
            gain = no_load_current_sensitivities[edge.branch].p_by_p * line.level / v
            point[n + 1 + edge.branch] = gain * flow.p
            point[n + 1 + len(current_sensitivities) + edge.branch] = gain * flow.q
            current.p_by_v = gain * (flow.p_by_v - flow.p / v)
            current.q_by_v = gain * (flow.q_by_v - flow.q / v)
            current.p_by_p = gain + current.p_by_v * edge.by_p
            current.p_by_q = current.p_by_v * edge.by_q
            current.q_by_p = current.q_by_v * edge.by_p
            current.q_by_q = gain + current.q_by_v * edge.by_q


@kernel
def _correct(edges: Table[TreeEdge], flows: Table[_NewtonFlow], point: Floats) -> float:
    """Do the forward sweep of a Newton step: update the voltages in `point`, and return the largest change.

    The result is infinite if a voltage becomes NaN or is no longer positive.
    """
    longest = 0.0
    for edge in edges:
        if edge.fed:
            flow = flows[edge.bus]
            flow.step_v += edge.follow * flows[edge.parent].step_v + edge.by_p * flow.step_p + edge.by_q * flow.step_q
            point[edge.bus] += flow.step_v
            longest = max(longest, abs(flow.step_v) if point[edge.bus] > 0 else np.inf)
    return longest

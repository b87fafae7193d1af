"""A Newton power flow that keeps its voltages and its factorised Jacobian from one step to the next.

Between two ticks the Jacobian hardly changes, so a step is a few substitutions in one compiled call. General solvers
factorise at every call, which takes several times as long.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from grid_models.ac.plant import PowerFlowResult
from grid_models.arrays import Complexes, Floats, Index, Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.equations import jacobian
from grid_models.network.feeder import Feeder
from grid_models.network.loads import Load, dependent_buses, load_slope

_STEPS_ON_ONE_JACOBIAN = 8  # by then a new factorisation is cheaper than more steps
_LEAST_PROGRESS = 4.0  # a step that cuts the mismatch by less than this shows that the Jacobian is stale
_JACOBIANS = 20  # twice what runpp allows
_TOLERANCE = 1e-11  # of the power mismatch [p.u.]
_ROUND_OFF = 20 * np.finfo(float).eps  # times the largest admittance, the least mismatch that can be reached


class Ammeter(Row):
    """The current at one end of a branch, in the feeder's per unit: |own·V[near] + mutual·V[far]|."""

    branch: Index
    near: Index
    far: Index
    own_g: float
    own_b: float
    mutual_g: float
    mutual_b: float
    by_power: bool  #: whether it is taken times |V[near]|, for a rating that is one of power


@dataclass(frozen=True, eq=False)
class NodalNetwork:
    """V·conj(Y·V) = S on an engine's own nodes, and in its own per-unit system."""

    admittance: sparse.coo_array
    pv: Ints  #: the nodes with a given voltage
    pq: Ints  #: those with a given Q; the others are slack nodes
    point: Complexes  #: voltages to start from
    power: Complexes  #: the injections that are neither units nor load
    shunt_g: Floats  #: each node's conductance to earth whose power is not a loss
    node: Ints  #: the node of each of the feeder's buses, or -1 if it is dead
    base: float  #: the feeder's base power over the engine's
    ammeters: Table[Ammeter]
    unmetered: Floats  #: each branch's current where no ammeter gives it: 0, or NaN if it cannot be known


# The work vector ends with three places beyond the equations': for what has none, and for the slack nodes' P and Q.
_SLACK_P, _SLACK_Q, _SPARE_PLACES = 1, 2, 3


class AdmittanceEntry(Row):
    """One entry g + jb of the admittance matrix."""

    row: Index
    column: Index
    g: float
    b: float


class NewtonNode(Row):
    """A node, and its places in the work vector, which holds mismatches before a solve and changes after it."""

    fixed_p: float
    fixed_q: float
    shunt_g: float
    p_at: Index
    q_at: Index
    angle_at: Index
    level_at: Index


class Substitution(Row):
    """One step of solving with L and U: `x[target] -= factor·x[source]`, or `x[target] *= factor` if they are equal."""

    target: Index
    source: Index
    factor: float


class DependentLoad(Row):
    """The ZIP shares of a live bus whose load depends on voltage."""

    bus: Index
    z_p: float
    i_p: float
    z_q: float
    i_q: float


class WarmNewton:
    """Solves a nodal network for injections that are given by the feeder's buses."""

    def __init__(self, network: NodalNetwork, feeder: Feeder) -> None:
        self._network, self._feeder, self._point = network, feeder, network.point.copy()
        admittance, count = network.admittance, len(network.point)
        self.tolerance = max(_TOLERANCE, _ROUND_OFF * abs(admittance.data).max(initial=0))

        with_angle = np.concatenate([network.pv, network.pq])
        self._size = len(with_angle) + len(network.pq)
        self._p_row, self._q_row = np.full(count, self._size), np.full(count, self._size)
        self._p_row[with_angle] = np.arange(len(with_angle))
        self._q_row[network.pq] = np.arange(len(with_angle), self._size)

        self._entries = entries = AdmittanceEntry.table(admittance.nnz)
        entries["row"], entries["column"] = admittance.row, admittance.col
        entries["g"], entries["b"] = admittance.data.real, admittance.data.imag
        self._nodes = nodes = NewtonNode.table(count)
        nodes["fixed_p"], nodes["fixed_q"], nodes["shunt_g"] = network.power.real, network.power.imag, network.shunt_g
        self._loads = _dependent_loads(feeder, network.node)
        self._steps: Table[Substitution] | None = None

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult | None:
        """The power flow, as `AcPlant.solve` gives it. None if it fails, after which this solver is spent."""
        network = self._network
        for _ in range(_JACOBIANS):
            if self._steps is None:
                self._steps = self._factorise((load_p, load_q))
            if self._steps is None:
                return None
            converged, voltage, current, loss, source_p, source_q = _iterate(
                self._entries,
                self._nodes,
                self._steps,
                self._loads,
                network.ammeters,
                network.unmetered,
                self._point,
                network.node,
                p,
                q,
                load_p,
                load_q,
                network.base,
                self._size,
                self.tolerance,
            )
            if converged:
                return PowerFlowResult(voltage, loss, current, source_p, source_q)
            self._steps = None
        return None

    def _factorise(self, load: Load) -> Table[Substitution] | None:
        """Factorise the Jacobian at the present point, and give the nodes their places in its permutations."""
        network, point, size = self._network, self._point, self._size
        if not np.isfinite(point).all():
            return None
        live, slopes = network.node >= 0, np.zeros(len(point), dtype=complex)
        by_bus = network.base * load_slope(self._feeder, load, np.abs(point)[network.node])
        np.add.at(slopes, network.node[live], by_bus[live])
        try:
            lu = splu(jacobian(network.admittance, point, self._p_row, self._q_row, size, slopes)[0].tocsc())
        except RuntimeError:
            return None
        before, after = np.append(lu.perm_r, size), np.append(lu.perm_c, size)
        slack = self._p_row == size
        self._nodes["p_at"] = np.where(slack, size + _SLACK_P, before[self._p_row])
        self._nodes["q_at"] = np.where(slack, size + _SLACK_Q, before[self._q_row])
        self._nodes["angle_at"], self._nodes["level_at"] = after[self._p_row], after[self._q_row]
        return _substitutions(lu)


def _dependent_loads(feeder: Feeder, node: Ints) -> Table[DependentLoad]:
    buses = dependent_buses(feeder)
    buses = buses[node[buses] >= 0]
    loads = DependentLoad.table(len(buses))
    loads["bus"] = buses
    loads["z_p"], loads["i_p"] = feeder.load_z_p[buses], feeder.load_i_p[buses]
    loads["z_q"], loads["i_q"] = feeder.load_z_q[buses], feeder.load_i_q[buses]
    return loads


def _substitutions(lu: SuperLU) -> Table[Substitution]:
    """Forward through L, a division by U's diagonal, then backward through the rest of U."""
    lower, upper = sparse.tril(lu.L, -1, "csr").tocoo(), sparse.triu(lu.U, 1, "csr").tocoo()
    pivots = lu.U.diagonal()
    diagonal = np.arange(len(pivots))
    steps = Substitution.table(lower.nnz + len(pivots) + upper.nnz)
    steps["target"] = np.concatenate([lower.row, diagonal, upper.row[::-1]])
    steps["source"] = np.concatenate([lower.col, diagonal, upper.col[::-1]])
    steps["factor"] = np.concatenate([lower.data, 1 / pivots, (upper.data / pivots[upper.row])[::-1]])
    return steps


@inlined
def _squared(phasor: complex) -> float:
    return phasor.real**2 + phasor.imag**2


@inlined
def _network_mismatch(x: Floats, entries: Table[AdmittanceEntry], nodes: Table[NewtonNode], point: Complexes) -> float:
    """Set x to the fixed injections less what flows into the network, and return the losses."""
    x[:], loss = 0.0, 0.0
    for k in range(len(entries)):
        entry = entries[k]
        power = point[entry.row] * np.conj(complex(entry.g, entry.b) * point[entry.column])
        x[nodes[entry.row].p_at] -= power.real
        x[nodes[entry.row].q_at] -= power.imag
        loss += power.real
    for i in range(len(nodes)):
        node = nodes[i]
        x[node.p_at] += node.fixed_p
        x[node.q_at] += node.fixed_q
        loss -= node.shunt_g * _squared(point[i])
    return loss


@inlined
def _newton_step(x: Floats, steps: Table[Substitution], nodes: Table[NewtonNode], point: Complexes) -> None:
    """Turn the mismatches in x into changes of angle and magnitude, and apply them."""
    for k in range(len(steps)):
        step = steps[k]
        if step.target == step.source:
            x[step.target] *= step.factor
        else:
            x[step.target] -= step.factor * x[step.source]
    for i in range(len(nodes)):
        # (1 + j·a/2) / (1 − j·a/2) turns by a, to third order, and keeps the magnitude exactly.
        half_angle = x[nodes[i].angle_at] / 2
        stretch = 1 + x[nodes[i].level_at] / np.sqrt(_squared(point[i]))
        point[i] *= complex(1 - half_angle**2, 2 * half_angle) * (stretch / (1 + half_angle**2))


@inlined
def _currents(ammeters: Table[Ammeter], unmetered: Floats, point: Complexes) -> Floats:
    current = unmetered.copy()
    for k in range(len(ammeters)):
        meter = ammeters[k]
        own, mutual = complex(meter.own_g, meter.own_b), complex(meter.mutual_g, meter.mutual_b)
        square = _squared(own * point[meter.near] + mutual * point[meter.far])
        if meter.by_power:
            square *= _squared(point[meter.near])
        current[meter.branch] = max(current[meter.branch], square)
    for branch in range(len(current)):
        current[branch] = np.sqrt(current[branch])
    return current


@kernel
def _iterate(
    entries: Table[AdmittanceEntry],
    nodes: Table[NewtonNode],
    steps: Table[Substitution],
    loads: Table[DependentLoad],
    ammeters: Table[Ammeter],
    unmetered: Floats,
    point: Complexes,
    node_of: Ints,
    p: Floats,
    q: Floats,
    load_p: Floats,
    load_q: Floats,
    base: float,
    size: int,
    tolerance: float,
) -> tuple[bool, Floats, Floats, float, float, float]:
    """Move `point` for as long as this Jacobian makes good progress.

    Returns whether it converged, then the voltages, the currents, the losses, and the slack nodes' P and Q.
    """
    x = np.empty(size + _SPARE_PLACES)
    voltage, last_mismatch = np.full(len(node_of), np.nan), np.inf
    for _ in range(_STEPS_ON_ONE_JACOBIAN):
        loss = _network_mismatch(x, entries, nodes, point)
        for bus in range(len(node_of)):
            if node_of[bus] >= 0:
                node = nodes[node_of[bus]]
                x[node.p_at] += base * p[bus]
                x[node.q_at] += base * q[bus]
        for k in range(len(loads)):
            load = loads[k]
            node, square = nodes[node_of[load.bus]], _squared(point[node_of[load.bus]])
            level = np.sqrt(square)
            x[node.p_at] -= base * load_p[load.bus] * (load.z_p * (square - 1) + load.i_p * (level - 1))
            x[node.q_at] -= base * load_q[load.bus] * (load.z_q * (square - 1) + load.i_q * (level - 1))
        source_p, source_q = -x[size + _SLACK_P] / base, -x[size + _SLACK_Q] / base
        x[size:] = 0.0

        mismatch = np.abs(x).max()
        if mismatch < tolerance:
            for bus in range(len(node_of)):
                if node_of[bus] >= 0:
                    voltage[bus] = np.sqrt(_squared(point[node_of[bus]]))
            return True, voltage, _currents(ammeters, unmetered, point), loss / base, source_p, source_q
        if not mismatch < last_mismatch / _LEAST_PROGRESS:
            break
        last_mismatch = mismatch
        _newton_step(x, steps, nodes, point)
    return False, voltage, unmetered, 0.0, 0.0, 0.0

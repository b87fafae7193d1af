"""This module implements a warm-started Newton–Raphson power flow in polar form, which reuses its factorised Jacobian.

It is the fast solver for balanced networks, which `FastPandapowerPlant` audits. With the admittance matrix Y, the node
voltages V and the specified injections S, each iteration solves

    J·[Δθ, Δ|V|] = [ΔP, ΔQ],   ΔP + jΔQ = S − V·conj(Y·V)

Between two ticks the Jacobian J hardly changes, so its LU factors are kept for as long as they converge well. This is
known as the chord, or dishonest Newton, method. A tick then takes a few substitutions in one compiled call, whereas
general solvers factorise at every call, which takes several times as long.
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

#: The most iterations on one Jacobian. By then a new factorisation is cheaper than more of them.
_STEPS_ON_ONE_JACOBIAN = 8
#: An iteration that divides the mismatch by less than this shows that the Jacobian is out of date.
_LEAST_PROGRESS = 4.0
#: The most factorisations in one power flow, which is twice the iterations that pandapower's runpp allows.
_JACOBIANS = 20
#: The largest power mismatch at convergence [p.u.], far below what an audit allows.
_TOLERANCE = 1e-11
#: Round-off keeps the mismatch above about this times the largest admittance, so the tolerance is no lower.
_ROUND_OFF = 20 * np.finfo(float).eps


class Ammeter(Row):
    """An ammeter gives the current at one end of a branch as |own·V[near] + mutual·V[far]|.

    `near` and `far` are nodes. The admittances g + jb are scaled to give the current in the feeder's per unit.
    """

    branch: Index
    near: Index
    far: Index
    own_g: float
    own_b: float
    mutual_g: float
    mutual_b: float
    by_power: bool  #: whether the current is multiplied by |V[near]|, for a branch that is rated by its power


@dataclass(frozen=True, eq=False)
class NodalNetwork:
    """A `NodalNetwork` states the power flow V·conj(Y·V) = S on an engine's own nodes, in its own per-unit system."""

    admittance: sparse.coo_array
    pv: Ints  #: the PV nodes, whose voltage magnitude is given
    pq: Ints  #: the PQ nodes; those in neither list are slack nodes
    point: Complexes  #: voltages to start from
    power: Complexes  #: the fixed injections, which are neither DERs nor load
    shunt_g: Floats  #: each node's conductance to earth whose power is not a loss
    node: Ints  #: the node of each of the feeder's buses, or -1 if it is dead
    base: float  #: the feeder's base power over the engine's
    ammeters: Table[Ammeter]
    unmetered: Floats  #: each branch's current where no ammeter gives it: 0, or NaN if it cannot be known


# The work vector has a place for each equation, and then three spare ones. The first of those takes the terms that
# belong to no equation, such as a PV node's Q. The other two sum the slack nodes' P and Q.
_SLACK_P = 1
_SLACK_Q = 2
_SPARE_PLACES = 3


class AdmittanceEntry(Row):
    """A row is one entry g + jb of the sparse admittance matrix."""

    row: Index
    column: Index
    g: float
    b: float


class NewtonNode(Row):
    """A row has a node's fixed injection and shunt conductance [p.u.], and its places in the work vector.

    Before the substitutions that vector holds the mismatches, at `p_at` and `q_at`. After them it holds the corrections
    of the voltage's angle and magnitude, at `angle_at` and `magnitude_at`.
    """

    fixed_p: float
    fixed_q: float
    shunt_g: float
    p_at: Index
    q_at: Index
    angle_at: Index
    magnitude_at: Index


class Substitution(Row):
    """A step of solving with L and U does `x[target] -= factor·x[source]`, or `*= factor` if target is source."""

    target: Index
    source: Index
    factor: float


class DependentLoad(Row):
    """A row has the shares of constant impedance (z) and current (i) in the P and Q of a live bus's ZIP load."""

    bus: Index
    z_p: float
    i_p: float
    z_q: float
    i_q: float


class WarmNewton:
    """`WarmNewton` solves one power flow after another, and starts each from the voltages of the last.

    Parameters
    ----------
    network
        The equations, and the voltages to start from.
    feeder
        The same network by buses, in whose order and per unit `solve` takes and returns its values.
    """

    def __init__(self, network: NodalNetwork, feeder: Feeder) -> None:
        self._network = network
        self._feeder = feeder
        self._point = network.point.copy()
        admittance = network.admittance
        count = len(network.point)
        self.tolerance = max(_TOLERANCE, _ROUND_OFF * abs(admittance.data).max(initial=0))

        # The equations are those for P at the PV and PQ nodes, and then those for Q at the PQ nodes.
        with_angle = np.concatenate([network.pv, network.pq])
        self._size = len(with_angle) + len(network.pq)
        self._p_row = np.full(count, self._size)
        self._q_row = np.full(count, self._size)
        self._p_row[with_angle] = np.arange(len(with_angle))
        self._q_row[network.pq] = np.arange(len(with_angle), self._size)

        entries = AdmittanceEntry.table(admittance.nnz)
        entries["row"] = admittance.row
        entries["column"] = admittance.col
        entries["g"] = admittance.data.real
        entries["b"] = admittance.data.imag
        self._entries = entries

        nodes = NewtonNode.table(count)
        nodes["fixed_p"] = network.power.real
        nodes["fixed_q"] = network.power.imag
        nodes["shunt_g"] = network.shunt_g
        self._nodes = nodes

        self._loads = _dependent_loads(feeder, network.node)
        self._steps: Table[Substitution] | None = None

    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult | None:
        """Solve the power flow, with the arguments of `AcPlant.solve`.

        Returns None if it does not converge. The solver has then lost its starting point, and must not be used again.
        """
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
        """Factorise the Jacobian at the present voltages, or return None if it is singular or they have diverged.

        The nodes' places in the work vector are set to include the factorisation's row and column permutations.
        """
        network = self._network
        point = self._point
        size = self._size
        if not np.isfinite(point).all():
            return None
        live = network.node >= 0
        slopes = np.zeros(len(point), dtype=complex)
        by_bus = network.base * load_slope(self._feeder, load, np.abs(point)[network.node])
        np.add.at(slopes, network.node[live], by_bus[live])
        try:
            lu = splu(jacobian(network.admittance, point, self._p_row, self._q_row, size, slopes)[0].tocsc())
        except RuntimeError:
            return None
        before = np.append(lu.perm_r, size)
        after = np.append(lu.perm_c, size)
        slack = self._p_row == size
        self._nodes["p_at"] = np.where(slack, size + _SLACK_P, before[self._p_row])
        self._nodes["q_at"] = np.where(slack, size + _SLACK_Q, before[self._q_row])
        self._nodes["angle_at"] = after[self._p_row]
        self._nodes["magnitude_at"] = after[self._q_row]
        return _substitutions(lu)


def _dependent_loads(feeder: Feeder, node: Ints) -> Table[DependentLoad]:
    """Return the live buses whose load depends on voltage. `node` is −1 for a de-energised bus."""
    buses = dependent_buses(feeder)
    buses = buses[node[buses] >= 0]
    loads = DependentLoad.table(len(buses))
    loads["bus"] = buses
    loads["z_p"] = feeder.load_z_p[buses]
    loads["i_p"] = feeder.load_i_p[buses]
    loads["z_q"] = feeder.load_z_q[buses]
    loads["i_q"] = feeder.load_i_q[buses]
    return loads


def _substitutions(lu: SuperLU) -> Table[Substitution]:
    """Return the steps that solve L·U·x = b in place.

    They are forward substitution through L, a division by U's diagonal, and back substitution through the rest of U.
    """
    lower = sparse.tril(lu.L, -1, "csr").tocoo()
    upper = sparse.triu(lu.U, 1, "csr").tocoo()
    pivots = lu.U.diagonal()
    diagonal = np.arange(len(pivots))
    steps = Substitution.table(lower.nnz + len(pivots) + upper.nnz)
    steps["target"] = np.concatenate([lower.row, diagonal, upper.row[::-1]])
    steps["source"] = np.concatenate([lower.col, diagonal, upper.col[::-1]])
    steps["factor"] = np.concatenate([lower.data, 1 / pivots, (upper.data / pivots[upper.row])[::-1]])
    return steps


@inlined
def _squared(phasor: complex) -> float:
    """Return the square of a phasor's magnitude."""
    return phasor.real**2 + phasor.imag**2


@inlined
def _network_mismatch(x: Floats, entries: Table[AdmittanceEntry], nodes: Table[NewtonNode], point: Complexes) -> float:
    """Set `x` to the fixed injections less V·conj(Y·V), and return the active losses [p.u.]."""
    x[:] = 0.0
    loss = 0.0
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
        # (1 + j·a/2) / (1 − j·a/2) rotates by the angle a, with an error of order a³, and keeps the magnitude.
        half_angle = x[nodes[i].angle_at] / 2
        stretch = 1 + x[nodes[i].magnitude_at] / np.sqrt(_squared(point[i]))
        point[i] *= complex(1 - half_angle**2, 2 * half_angle) * (stretch / (1 + half_angle**2))


@inlined
def _currents(ammeters: Table[Ammeter], unmetered: Floats, point: Complexes) -> Floats:
    """Return each branch's current [p.u.], which is the largest that its ammeters read."""
    current = unmetered.copy()
    for k in range(len(ammeters)):
        meter = ammeters[k]
        own = complex(meter.own_g, meter.own_b)
        mutual = complex(meter.mutual_g, meter.mutual_b)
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
    """Iterate the node voltages `point` in place, for as long as the factorised Jacobian makes good progress.

    Returns whether they converged, then the buses' voltage magnitudes, the branch currents, the losses, and the slack
    nodes' P and Q, all in the feeder's per unit. `size` is the number of equations. The other arguments are as in
    `NodalNetwork` and `AcPlant.solve`.
    """
    x = np.empty(size + _SPARE_PLACES)
    voltage = np.full(len(node_of), np.nan)
    last_mismatch = np.inf
    for _ in range(_STEPS_ON_ONE_JACOBIAN):
        loss = _network_mismatch(x, entries, nodes, point)
        for bus in range(len(node_of)):
            if node_of[bus] >= 0:
                node = nodes[node_of[bus]]
                x[node.p_at] += base * p[bus]
                x[node.q_at] += base * q[bus]
        for k in range(len(loads)):
            load = loads[k]
            node = nodes[node_of[load.bus]]
            square = _squared(point[node_of[load.bus]])
            magnitude = np.sqrt(square)
            x[node.p_at] -= base * load_p[load.bus] * (load.z_p * (square - 1) + load.i_p * (magnitude - 1))
            x[node.q_at] -= base * load_q[load.bus] * (load.z_q * (square - 1) + load.i_q * (magnitude - 1))
        source_p = -x[size + _SLACK_P] / base
        source_q = -x[size + _SLACK_Q] / base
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

"""A Newton power flow that keeps its voltages and its factorised Jacobian from one step to the next.

Between two ticks the Jacobian hardly changes, so a step is a few substitutions in one compiled call. General solvers
factorise at every call, which takes several times as long.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid_models.arrays import Complexes, Floats, Ints, Matrix
from grid_models.compiled import kernel
from grid_models.linear.equations import jacobian

_STEPS_ON_ONE_JACOBIAN, _JACOBIANS = 8, 20


class WarmNewton:
    """Solves V·conj(Y·V) = S on the nodes of an admittance matrix, for injections that are given by bus.

    Args:
        admittance, pv, pq: Y, and its nodes with a given voltage and with a given Q. The others are slack nodes.
        point, power: complex voltages to start from, and the injections that do not come through `solve`.
        shunt_g: each node's conductance to earth, whose power is not a loss.
        node: each bus's node, or -1 if it is dead.
        base: the per-unit base of `solve`'s powers over that of the rest.
    """

    def __init__(
        self,
        admittance: sparse.coo_array,
        pv: Ints,
        pq: Ints,
        point: Complexes,
        power: Complexes,
        shunt_g: Floats,
        node: Ints,
        base: float,
    ) -> None:
        self._admittance, self._point, self._node, self._base = admittance, point, node, base
        self._size = size = len(pv) + 2 * len(pq)
        self._p_row, self._q_row = np.full(len(point), size), np.full(len(point), size)
        self._p_row[np.concatenate([pv, pq])], self._q_row[pq] = (
            np.arange(size - len(pq)),
            np.arange(size - len(pq), size),
        )
        self._fixed = np.column_stack([power.real, power.imag, shunt_g])
        self._entries = np.column_stack([admittance.row, admittance.col, admittance.data.real, admittance.data.imag])
        self.tolerance = max(
            1e-11, 20 * np.finfo(float).eps * abs(admittance.data).max(initial=0)
        )  #: round-off sets a floor
        self._factors: tuple[Matrix, Ints] | None = None

    def solve(self, p: Floats, q: Floats) -> tuple[Floats, float] | None:
        """Each bus's voltage magnitude and the losses. None if it fails, after which this solver is spent."""
        for _ in range(_JACOBIANS):
            if (factors := self._factors or self._factorise()) is None:
                return None
            converged, voltage, loss = _iterate(
                self._entries, self._fixed, *factors, self._point, self._node, p, q, self._base, self.tolerance
            )
            self._factors = factors if converged else None
            if converged:
                return voltage, loss
        return None

    def _factorise(self) -> tuple[Matrix, Ints] | None:
        """L and U as one list of steps `x[i] -= value·x[j]`, and each node's places in x before and after them."""
        if not np.isfinite(self._point).all():
            return None
        try:
            lu = splu(jacobian(self._admittance, self._point, self._p_row, self._q_row, self._size)[0].tocsc())
        except RuntimeError:
            return None
        lower, upper, pivots = (
            sparse.tril(lu.L, -1, "csr").tocoo(),
            sparse.triu(lu.U, 1, "csr").tocoo(),
            lu.U.diagonal(),
        )
        diagonal = np.arange(self._size)
        forward = np.column_stack([lower.row, lower.col, lower.data])
        scaling = np.column_stack([diagonal, diagonal, 1 / pivots])
        backward = np.column_stack([upper.row, upper.col, upper.data / pivots[upper.row]])[::-1]
        before, after = np.append(lu.perm_r, self._size), np.append(lu.perm_c, self._size)
        places = np.column_stack([before[self._p_row], before[self._q_row], after[self._p_row], after[self._q_row]])
        return np.vstack([forward, scaling, backward]), places.astype(np.int64).ravel()


@kernel
def _iterate(
    entries: Matrix,
    fixed: Matrix,
    steps: Matrix,
    places: Ints,
    point: Complexes,
    node: Ints,
    p: Floats,
    q: Floats,
    base: float,
    tolerance: float,
) -> tuple[bool, Floats, float]:
    """Move `point` for as long as this Jacobian makes good progress. The last entry of x takes what has no equation."""
    n, voltage, last = len(point), np.full(len(node), np.nan), np.inf
    x, size = np.empty(2 * n + 1), places.max()
    for _ in range(_STEPS_ON_ONE_JACOBIAN):
        x[:], loss = 0.0, 0.0
        for k in range(len(entries)):
            i = int(entries[k, 0])
            power = point[i] * np.conj(complex(entries[k, 2], entries[k, 3]) * point[int(entries[k, 1])])
            x[places[4 * i]] -= power.real
            x[places[4 * i + 1]] -= power.imag
            loss += power.real
        for i in range(n):
            x[places[4 * i]] += fixed[i, 0]
            x[places[4 * i + 1]] += fixed[i, 1]
            loss -= fixed[i, 2] * (point[i].real ** 2 + point[i].imag ** 2)
        for bus in range(len(node)):
            if node[bus] >= 0:
                x[places[4 * node[bus]]] += base * p[bus]
                x[places[4 * node[bus] + 1]] += base * q[bus]
        x[size] = 0.0
        mismatch = np.abs(x).max()
        if mismatch < tolerance:
            for bus in range(len(node)):
                if node[bus] >= 0:
                    voltage[bus] = abs(point[node[bus]])
            return True, voltage, loss / base
        if not mismatch < last / 4:
            break
        last = mismatch
        for k in range(len(steps)):
            i, j = int(steps[k, 0]), int(steps[k, 1])
            x[i] = x[i] * steps[k, 2] if i == j else x[i] - steps[k, 2] * x[j]
        for i in range(n):  # (1 + j·a/2) / (1 − j·a/2) turns by a, to third order, and keeps the magnitude exactly
            half, level = x[places[4 * i + 2]] / 2, np.sqrt(point[i].real ** 2 + point[i].imag ** 2)
            point[i] *= complex(1 - half * half, 2 * half) * ((1 + x[places[4 * i + 3]] / level) / (1 + half * half))
    return False, voltage, 0.0

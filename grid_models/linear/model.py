"""Linear voltage models: V = A·P + B·Q + c, equation (2)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from grid_models.arrays import Floats, Ints, Matrix
from grid_models.network.topology import Topology


@dataclass(frozen=True, eq=False)
class SparseForm:
    """A linear model as sparse equations `matrix @ state = injections`.

    A bus's P and Q enter at rows `p_row` and `q_row`, and its voltage changes by `v_scale * state[v_column]`.
    Where a bus has no such row or column, the entry is the number of rows.
    """

    matrix: csc_array
    p_row: Ints
    q_row: Ints
    v_column: Ints
    v_scale: Floats


class LinearModel(ABC):
    """The products with D = [A B] that controllers need, none of which forms D."""

    topology: Topology

    @abstractmethod
    def voltage(self, p: Floats, q: Floats) -> Floats:
        """Bus voltages at net injections of units and loads, NaN where dead."""

    @abstractmethod
    def change(self, p: Floats, q: Floats) -> Floats:
        """A·p + B·q, zero where dead."""

    def rise(self, buses: Ints, u: Floats) -> Floats:
        """D·u, where u is a P for each of the buses, then a Q."""
        n, count = self.topology.feeder.n_buses, len(buses)
        return self.change(*(np.bincount(buses, part, n).astype(float) for part in (u[:count], u[count:])))

    def moved(self, voltage: Floats, p: Floats, q: Floats, to_p: Floats, to_q: Floats, sign: float = 1.0) -> Floats:
        """What voltages become when the injections go from (p, q) to `sign` times (to_p, to_q)."""
        return voltage + self.change(sign * to_p - p, sign * to_q - q)

    def voltages(self, p: Matrix, q: Matrix) -> Matrix:
        """`voltage` for each row."""
        return np.array([self.voltage(*row) for row in zip(p, q, strict=True)])

    @abstractmethod
    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        """Aᵀ·weights and Bᵀ·weights."""

    @abstractmethod
    def respond(self, system: Matrix) -> Matrix:
        """Solve a Newton system of the form diagonal + Dᵀ·diagonal·D.

        Each bus has a row `(soft_p, soft_q, weight, push_p, push_q, pull)`. The result has a row `(a, b, dv)` with

            dv = change(push_p − soft_p·a, push_q − soft_q·b),   (a, b) = adjoint(weight·dv + pull).
        """

    @abstractmethod
    def columns(self, buses: Ints) -> Matrix:
        """The dense columns of A at some buses, then those of B."""

    @abstractmethod
    def sparse_form(self) -> SparseForm:
        """The model for a sparse QP solver."""

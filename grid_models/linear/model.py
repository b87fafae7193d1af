"""The interface of a linear model: V = A·P + B·Q + c, equation (2), and the same for currents."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from grid_models.arrays import Floats, Ints, Matrix, Table
from grid_models.linear.outputs import Outputs
from grid_models.linear.terms import Term
from grid_models.network.loads import Load
from grid_models.network.topology import Topology


class Scales(NamedTuple):
    """Each branch's resistance and reactance over the rated ones. With two dimensions, a row for each moment."""

    r: Floats
    x: Floats


@dataclass(frozen=True, eq=False)
class SparseForm:
    """A linear model as sparse equations: `matrix @ state` = the injections, and `outputs @ state` = the outputs.

    A bus's P and Q enter at rows `p_row` and `q_row`. Where a bus has no such row, the entry is the number of rows.
    """

    matrix: csc_array
    p_row: Ints
    q_row: Ints
    outputs: csr_array


class LinearModel(ABC):
    """The products with D = [A B] that controllers need, none of which forms D.

    Its inputs are the net injections of units and loads at each bus. `outputs` says what its results hold.
    """

    topology: Topology
    outputs: Outputs
    follows = False  #: whether `follow` moves it, so that it knows how the losses answer each power

    @abstractmethod
    def predict(self, p: Floats, q: Floats) -> Floats:
        """The outputs at some injections. A dead bus's voltage is NaN."""

    @abstractmethod
    def change(self, p: Floats, q: Floats) -> Floats:
        """A·p + B·q, zero where dead."""

    @abstractmethod
    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        """Aᵀ·weights and Bᵀ·weights."""

    @abstractmethod
    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        """Solve one Newton system: set every term's `step` so that their whole cost is least.

        There is a term for the P at each of the buses, then for each Q, and then for each output. The outputs' steps
        are D times the others. The pulls may be changed to others that have the same minimum.
        """

    @abstractmethod
    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        """The change v of the voltages, when each power is its `u` plus its slope times the v of its own bus."""

    @abstractmethod
    def columns(self, buses: Ints) -> Matrix:
        """The dense columns of A at some buses, then those of B."""

    @abstractmethod
    def sparse_form(self) -> SparseForm:
        """The model for a sparse QP solver."""

    def rescale(self, scales: Scales) -> None:  # noqa: B027
        """Take estimated impedances. A model of a network that is not radial keeps the rated ones."""

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:  # noqa: B027
        """Move to the operating point at some injections. A model that is taken at no load stays there."""

    def with_terminals(self) -> "LinearModel":
        """The model in which the voltage moves at every unit's bus, also where that is only a unit's terminal."""
        return self

    def voltage(self, p: Floats, q: Floats) -> Floats:
        """The bus voltages of `predict`."""
        return self.predict(p, q)[self.outputs.voltages]

    def voltages(self, p: Matrix, q: Matrix, scales: Scales | None = None) -> Matrix:
        """`voltage` for each row; with `scales`, as `rescale` would make it in that row."""
        return np.array([self.voltage(*row) for row in zip(p, q, strict=True)])

    def rise(self, buses: Ints, u: Floats) -> Floats:
        """D·u, where u is a P for each of the buses, then a Q."""
        n, count = self.outputs.n_buses, len(buses)
        return self.change(*(np.bincount(buses, part, n).astype(float) for part in (u[:count], u[count:])))

    def sizes(self, buses: Ints) -> Matrix | None:
        """|D| at some buses, if sums over D's entries can cancel, as mutual coupling lets them. Otherwise None."""
        return None

    def moved(self, values: Floats, p: Floats, q: Floats, to_p: Floats, to_q: Floats, sign: float = 1.0) -> Floats:
        """What `values` become when the injections go from (p, q) to `sign` times (to_p, to_q).

        They are all the outputs, or the voltages alone.
        """
        return values + self.change(sign * to_p - p, sign * to_q - q)[: len(values)]

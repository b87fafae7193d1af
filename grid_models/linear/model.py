"""This module defines the interface of a feeder's linear model, and the vector of outputs that it predicts.

The model is equation (2) of the paper, extended to flows:

    outputs = A·P + B·Q + c.

P and Q are the net injections at the buses [p.u.], and D = [A B] is the sensitivity matrix. Controllers use a model
through this interface alone, and get one from choice.py.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from grid_models.arrays import Floats, Ints, Matrix, Table
from grid_models.linear.terms import Term
from grid_models.network.loads import Load
from grid_models.network.topology import Topology


@dataclass(frozen=True)
class Outputs:
    """`Outputs` says where each quantity stands in the vector that a model predicts. All are in p.u.

    The vector holds, in this order:

    1. each bus's voltage magnitude;
    2. with `flows`, the *source*: the active power from all substations into the feeder;
    3. with `flows`, each branch's active current P/V, and then each branch's reactive current Q/V, on the base of the
    branch's to side.
    """

    n_buses: int
    n_branches: int
    flows: bool  #: whether the source's power and the currents are included

    @cached_property
    def size(self) -> int:
        """Return the length of the vector."""
        return self.n_buses + self.flows * (1 + 2 * self.n_branches)

    @cached_property
    def voltages(self) -> slice:
        """Return the slice that holds the bus voltages."""
        return slice(0, self.n_buses)

    @cached_property
    def source(self) -> slice:
        """Return the slice that holds the source's active power. It is empty without `flows`."""
        return slice(self.n_buses, self.n_buses + self.flows)

    @cached_property
    def currents(self) -> slice:
        """Return the slice that holds both components of the currents. It is empty without `flows`."""
        return slice(self.source.stop, self.size)

    def magnitudes(self, values: Floats) -> Floats:
        """Return the magnitude of each branch's current [p.u.], from a vector of outputs."""
        active, reactive = values[self.currents].reshape(2, -1)
        return np.sqrt(active * active + reactive * reactive)  # five times as quick as hypot

    def corrected(self, values: Floats, voltage: Floats | None, source_p: float, current: Floats | None) -> Floats:
        """Return a copy of a model's outputs, with measurements in the place of the modelled values.

        Args:
            values: the model's outputs [p.u.].
            voltage: the measured bus voltages [p.u.], or None to keep the model's.
            source_p: the measured active power from the substations [p.u.], or NaN to keep the model's.
            current: the measured current magnitudes [p.u.], NaN where there is no ammeter, or None. An ammeter gives no
                angle, so each current keeps the model's.
        """
        result = values.copy()
        if voltage is not None:
            result[self.voltages] = voltage
        if self.flows and math.isfinite(source_p):
            result[self.source] = source_p
        if self.flows and current is not None:
            modelled = self.magnitudes(values)
            known = (modelled > 0) & (current >= 0)
            components = result[self.currents].reshape(2, -1)
            components *= np.divide(current, modelled, np.ones(len(current)), where=known)
        return result


class Scales(NamedTuple):
    """A scale is the ratio of a branch's estimated resistance, or reactance, to the rated one.

    For `LinearModel.voltages` the arrays have two dimensions, with a row for each moment.
    """

    r: Floats
    x: Floats


@dataclass(frozen=True, eq=False)
class SparseForm:
    """The sparse form writes a model as equations: `matrix @ state` = injections, `outputs @ state` = outputs.

    Both are changes from the model's operating point. A bus's P and Q enter the equations at the rows `p_row` and
    `q_row`. Where a bus has no such row, the entry is the number of rows.
    """

    matrix: csc_array
    p_row: Ints
    q_row: Ints
    outputs: csr_array


class LinearModel(ABC):
    """A linear model gives the products with the sensitivity matrix D = [A B] that controllers need.

    D is dense, so the products are computed without forming it. All values are in p.u. The methods share these
    arguments:

    - `p` and `q` are the net injection of units and loads at every bus.
    - `buses` lists the bus of each unit, and may name a bus more than once.
    - `u` holds a P for each entry of `buses`, followed by a Q for each.

    The attribute `outputs` describes the vector that the model predicts.
    """

    topology: Topology
    outputs: Outputs
    follows = False  #: whether it is a Jacobian that `follow` moves, and so includes the sensitivity of the losses

    @abstractmethod
    def predict(self, p: Floats, q: Floats) -> Floats:
        """Return the outputs A·p + B·q + c. The voltage of a de-energised bus is NaN."""

    @abstractmethod
    def change(self, p: Floats, q: Floats) -> Floats:
        """Return A·p + B·q, the outputs' change for a change of the injections. It is 0 where de-energised."""

    @abstractmethod
    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return Aᵀ·weights and Bᵀ·weights, for one weight on each output.

        These are the gradients of the weighted sum of the outputs, with respect to each bus's P and Q.
        """

    @abstractmethod
    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        """Solve one Newton (KKT) system: set every term's `step` so that the total cost is least.

        `terms` has a row for the P at each of `buses`, then for each Q, and then for each output. The constraint is
        that the outputs' steps equal D times the powers' steps. The gradients (`pull`) may be replaced by others that
        give the same minimum.
        """

    @abstractmethod
    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        """Return the change v of the bus voltages at the equilibrium of a linear droop control.

        It solves v = D·(u + slopes·v), where each power responds to the v of its own bus. `slopes` is ordered like `u`,
        in p.u. of power per p.u. of voltage.
        """

    @abstractmethod
    def columns(self, buses: Ints) -> Matrix:
        """Return the dense sensitivity matrix for `buses`: their columns of A, and then those of B."""

    @abstractmethod
    def sparse_form(self) -> SparseForm:
        """Return the model as sparse equations, for a sparse QP solver."""

    def rescale(self, scales: Scales) -> None:  # noqa: B027
        """Adopt estimated impedances. Only a balanced radial model does; any other keeps the rated ones."""

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:  # noqa: B027
        """Linearise again, at the power flow for `p` and `q`. A model that is fixed at no load ignores this.

        `load` is the loads' P and Q at rated voltage. If it is given, the loads depend on voltage as the feeder says.
        """

    def with_terminals(self) -> "LinearModel":
        """Return a model that also predicts how the voltage changes at the units' terminals.

        A terminal is the extra bus of a unit on several phases. A balanced feeder has none, so its model is unchanged.
        """
        return self

    def voltage(self, p: Floats, q: Floats) -> Floats:
        """Return only the bus voltages of `predict`."""
        return self.predict(p, q)[self.outputs.voltages]

    def voltages(self, p: Matrix, q: Matrix, scales: Scales | None = None) -> Matrix:
        """Return `voltage` for each row of `p` and `q`, with that row of `scales` applied as by `rescale`."""
        return np.array([self.voltage(*row) for row in zip(p, q, strict=True)])

    def rise(self, buses: Ints, u: Floats) -> Floats:
        """Return the sensitivity product D·u: the outputs' change when the powers at `buses` change by `u`."""
        count = len(buses)
        p = np.bincount(buses, u[:count], self.outputs.n_buses).astype(float)
        q = np.bincount(buses, u[count:], self.outputs.n_buses).astype(float)
        return self.change(p, q)

    def sizes(self, buses: Ints) -> Matrix | None:
        """Return the absolute values of `columns`, or None for a balanced model.

        Mutual coupling between phases gives D entries of both signs, which can cancel in a sum. A caller that needs a
        bound then uses |D|.
        """
        return None

    def moved(self, values: Floats, p: Floats, q: Floats, to_p: Floats, to_q: Floats, sign: float = 1.0) -> Floats:
        """Return what `values` become when the injections go from (p, q) to `sign`·(to_p, to_q).

        `values` holds either all the outputs or the voltages alone. A `sign` of −1 lets loads be passed as they are.
        """
        return values + self.change(sign * to_p - p, sign * to_q - q)[: len(values)]

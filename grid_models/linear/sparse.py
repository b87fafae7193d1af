"""A linear model of any network, held as a factorised sparse matrix."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid_models.arrays import Floats, Ints, Matrix, Table
from grid_models.errors import PowerFlowError
from grid_models.linear.model import LinearModel, SparseForm
from grid_models.linear.outputs import Outputs
from grid_models.linear.terms import Term
from grid_models.network.topology import Topology


class SparseModel(LinearModel):
    """The model around a point at which the outputs are `origin`, and the equations' injections are `flowing`."""

    def __init__(self, topology: Topology, outputs: Outputs, form: SparseForm, origin: Floats, flowing: Floats) -> None:
        self.topology, self.outputs = topology, outputs
        self._form, self._origin, self._flowing = form, origin, flowing
        self._size = form.matrix.shape[0]
        try:
            self._factors = splu(form.matrix)
        except RuntimeError as error:
            raise PowerFlowError("the network's Jacobian is singular") from error

    def __getstate__(self) -> dict[str, Any]:
        """SciPy's LU factors cannot be copied or pickled, so a copy factorises the matrix again."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factors = splu(self._form.matrix)

    def become(self, other: "SparseModel") -> None:
        """Take another model's place, with its factors."""
        vars(self).update(vars(other))

    def state(self, p: Floats, q: Floats) -> Floats:
        """The change of the state from the point."""
        feeder = self.topology.feeder
        return self._factors.solve(self._gather(p + feeder.fixed_p, q + feeder.fixed_q) - self._flowing)

    def predict(self, p: Floats, q: Floats) -> Floats:
        return self._origin + self._form.outputs @ self.state(p, q)

    def change(self, p: Floats, q: Floats) -> Floats:
        return self._form.outputs @ self._factors.solve(self._gather(p, q))

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        prices = np.append(self._factors.solve(weights @ self._form.outputs, trans="T"), 0.0)
        return prices[self._form.p_row], prices[self._form.q_row]

    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        """One sparse solve of [[−CᵀWC, Jᵀ], [J, soft]]·[state, prices] = [Cᵀ·pull, push], with C = `form.outputs`."""
        from grid_models.linear.supply import SupplyRow, answer_prices, tabulate  # analysis goes without Numba

        form, size, costs = self._form, self._size, terms[2 * len(buses) :]
        units = SupplyRow.table(len(buses))
        tabulate(terms, units)
        p_row, q_row = form.p_row[buses], form.q_row[buses]
        soft = _symmetric(p_row, q_row, units["soft_pp"], units["soft_pq"], units["soft_qq"], size + 1)
        inside = (soft.row < size) & (soft.col < size)
        stiffness, jacobian = self._stiffness(costs), form.matrix.tocoo()
        entries = np.concatenate([-stiffness.data, jacobian.data, jacobian.data, soft.data[inside]])
        rows = np.concatenate([stiffness.row, size + jacobian.row, jacobian.col, size + soft.row[inside]])
        columns = np.concatenate([stiffness.col, jacobian.col, size + jacobian.row, size + soft.col[inside]])
        matrix = sparse.csc_array((entries, (rows, columns)), shape=(2 * size, 2 * size))

        push = np.bincount(p_row, units["push_p"], size + 1) + np.bincount(q_row, units["push_q"], size + 1)
        solution = splu(matrix).solve(np.concatenate([costs["pull"] @ form.outputs, push[:size]]))
        prices = np.append(solution[size:], 0.0)
        costs["step"] = form.outputs @ solution[:size]
        answer_prices(terms, prices[p_row], prices[q_row])

    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        form, voltages = self._form, self._form.outputs[self.outputs.voltages]
        rows = np.concatenate([form.p_row[buses], form.q_row[buses]])
        feedback = sparse.csr_array((slopes, (rows, np.tile(buses, 2))), shape=(self._size + 1, self.outputs.n_buses))
        factors = splu((form.matrix - feedback[:-1] @ voltages).tocsc())
        return voltages @ factors.solve(np.bincount(rows, u, self._size + 1)[:-1])

    def columns(self, buses: Ints) -> Matrix:
        rows = np.concatenate([self._form.p_row[buses], self._form.q_row[buses]])
        injections = np.zeros((self._size + 1, len(rows)))
        injections[rows, np.arange(len(rows))] = 1.0
        return self._form.outputs @ self._factors.solve(injections[:-1])

    def sparse_form(self) -> SparseForm:
        return self._form

    def _gather(self, p: Floats, q: Floats) -> Floats:
        form, rows = self._form, self._size + 1
        return (np.bincount(form.p_row, p, rows) + np.bincount(form.q_row, q, rows))[:-1].astype(float)

    def _stiffness(self, costs: Table[Term]) -> sparse.coo_array:
        """CᵀWC. If each output is one entry of the state, as a balanced feeder's voltages are, it is diagonal."""
        outputs, c = self.outputs, self._form.outputs
        if not outputs.flows and (c.data == 1).all():
            diagonal = np.arange(self._size)
            return sparse.coo_array((costs["weight"] @ c, (diagonal, diagonal)), shape=(self._size,) * 2)
        first, second = np.arange(outputs.size)[outputs.currents].reshape(2, -1)
        crosses = _symmetric(first, second, 0 * first, costs["cross"][first], 0 * first, outputs.size)
        return (c.T @ (sparse.diags_array(costs["weight"]) + crosses) @ c).tocoo()


def _symmetric(
    one: Ints, other: Ints, on_one: np.ndarray, cross: Floats, on_other: np.ndarray, size: int
) -> sparse.coo_array:
    """A sum of 2×2 blocks, each at a pair of rows."""
    places = np.concatenate([one, one, other, other]), np.concatenate([one, other, one, other])
    return sparse.coo_array((np.concatenate([on_one, cross, cross, on_other]), places), shape=(size, size))

"""This module holds the linear model of any balanced network, as a sparse LU factorisation of its Jacobian.

With J the Jacobian and C the matrix from the state to the outputs, the sensitivity matrix is D = C·J⁻¹. equations.py
builds these models. They serve networks that the radial sweeps cannot, such as meshed ones.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid_models.arrays import Floats, Ints, Matrix, Table
from grid_models.errors import PowerFlowError
from grid_models.linear.model import LinearModel, Outputs, SparseForm
from grid_models.linear.terms import Term
from grid_models.network.topology import Topology


class SparseModel(LinearModel):
    """A `SparseModel` gets its sensitivities from the LU factors of the Jacobian at one operating point.

    `LinearModel` describes the methods.

    Args:
        topology: the feeder with its switch states.
        outputs: the layout of the outputs.
        form: the matrices J and C.
        origin: the outputs at the operating point [p.u.].
        injections: the injections at the operating point, one for each row of J [p.u.].
    """

    def __init__(
        self, topology: Topology, outputs: Outputs, form: SparseForm, origin: Floats, injections: Floats
    ) -> None:
        self.topology = topology
        self.outputs = outputs
        self._form = form
        self._origin = origin
        self._injections = injections
        self._size = form.matrix.shape[0]
        try:
            self._factors = splu(form.matrix)
        except RuntimeError as error:
            raise PowerFlowError("the network's Jacobian is singular") from error

    def __getstate__(self) -> dict[str, Any]:
        """Return all but the LU factors, which SciPy cannot copy or pickle. A copy factorises J again."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factors = splu(self._form.matrix)

    def become(self, other: "SparseModel") -> None:
        """Take over the operating point, the matrices and the factors of the model `other`."""
        vars(self).update(vars(other))

    def state(self, p: Floats, q: Floats) -> Floats:
        """Return the state's change from the operating point, for the net injections `p` and `q` [p.u.]."""
        feeder = self.topology.feeder
        return self._factors.solve(self._gather(p + feeder.fixed_p, q + feeder.fixed_q) - self._injections)

    def predict(self, p: Floats, q: Floats) -> Floats:
        return self._origin + self._form.outputs @ self.state(p, q)

    def change(self, p: Floats, q: Floats) -> Floats:
        return self._form.outputs @ self._factors.solve(self._gather(p, q))

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        prices = np.append(self._factors.solve(weights @ self._form.outputs, trans="T"), 0.0)
        return prices[self._form.p_row], prices[self._form.q_row]

    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        """Solve the KKT system by one sparse factorisation.

        With W and g the Hessian and the gradient of the outputs' cost, and the units reduced to their price responses,

            [[−CᵀWC, Jᵀ], [J, inverse]]·[state, prices] = [Cᵀ·g, free].
        """
        # This is imported here so that callers which only analyse a network do not wait for Numba.
        from grid_models.linear.price_response import PriceResponseRow, set_all_unit_steps, tabulate_responses

        form = self._form
        size = self._size
        costs = terms[2 * len(buses) :]
        units = PriceResponseRow.table(len(buses))
        tabulate_responses(terms, units)
        p_row = form.p_row[buses]
        q_row = form.q_row[buses]
        inverse = _symmetric(p_row, q_row, units["inverse_pp"], units["inverse_pq"], units["inverse_qq"], size + 1)
        inside = (inverse.row < size) & (inverse.col < size)
        hessian = self._hessian(costs)
        jacobian = form.matrix.tocoo()
        entries = np.concatenate([-hessian.data, jacobian.data, jacobian.data, inverse.data[inside]])
        rows = np.concatenate([hessian.row, size + jacobian.row, jacobian.col, size + inverse.row[inside]])
        columns = np.concatenate([hessian.col, jacobian.col, size + jacobian.row, size + inverse.col[inside]])
        matrix = sparse.csc_array((entries, (rows, columns)), shape=(2 * size, 2 * size))

        free = np.bincount(p_row, units["free_p"], size + 1) + np.bincount(q_row, units["free_q"], size + 1)
        solution = splu(matrix).solve(np.concatenate([costs["pull"] @ form.outputs, free[:size]]))
        prices = np.append(solution[size:], 0.0)
        costs["step"] = form.outputs @ solution[:size]
        set_all_unit_steps(terms, prices[p_row], prices[q_row])

    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        form = self._form
        voltages = self._form.outputs[self.outputs.voltages]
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
        """Return the buses' injections, summed into the rows of J."""
        form = self._form
        rows = self._size + 1
        return (np.bincount(form.p_row, p, rows) + np.bincount(form.q_row, q, rows))[:-1].astype(float)

    def _hessian(self, costs: Table[Term]) -> sparse.coo_array:
        """Return CᵀWC, the Hessian of the outputs' cost with respect to the state.

        It is diagonal if each output is one entry of the state, as a balanced feeder's voltages are.
        """
        outputs = self.outputs
        c = self._form.outputs
        if not outputs.flows and (c.data == 1).all():
            diagonal = np.arange(self._size)
            return sparse.coo_array((costs["weight"] @ c, (diagonal, diagonal)), shape=(self._size,) * 2)
        first, second = np.arange(outputs.size)[outputs.currents].reshape(2, -1)
        crosses = _symmetric(first, second, 0 * first, costs["cross"][first], 0 * first, outputs.size)
        return (c.T @ (sparse.diags_array(costs["weight"]) + crosses) @ c).tocoo()


def _symmetric(
    one: Ints, other: Ints, on_one: np.ndarray, cross: Floats, on_other: np.ndarray, size: int
) -> sparse.coo_array:
    """Return a sum of symmetric 2×2 blocks, the k-th of which is at the rows `one[k]` and `other[k]`."""
    places = np.concatenate([one, one, other, other]), np.concatenate([one, other, one, other])
    return sparse.coo_array((np.concatenate([on_one, cross, cross, on_other]), places), shape=(size, size))

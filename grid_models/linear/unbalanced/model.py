"""This module holds the linear models of an unbalanced feeder, with the mutual coupling between its phases.

The state x is the real and the imaginary part of each node's voltage. Changes from an operating point obey

    J·Δx = B·Δ(P, Q),   Δoutputs = C·Δx,   and so D = C·J⁻¹·B.

J is the Jacobian of the current balance in equations.py. B turns each bus's power into currents at its nodes, and C
turns node voltages into outputs. This B is not the block of D = [A B] that has the same letter. All are in p.u.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints, Matrix, Table
from grid_models.errors import PowerFlowError
from grid_models.linear.model import LinearModel, Outputs, SparseForm
from grid_models.linear.price_response import PriceResponseRow, set_all_unit_steps, tabulate_responses
from grid_models.linear.terms import Term
from grid_models.linear.unbalanced import legs as kernels
from grid_models.linear.unbalanced.blocks import SaddleSystem
from grid_models.linear.unbalanced.csr import ComplexCsr, RealCsr, as_columns, times, times_columns, times_transposed
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.network.loads import Load

#: The Newton step [p.u.] at which `follow` stops. The Jacobian is then right to a hundredth of a percent.
_TOLERANCE_PU = 1e-4
#: How many columns of D are solved for at once. It bounds the size of the dense working arrays.
_COLUMNS_TOGETHER = 64


class PhaseModel(LinearModel):
    """A phase model linearises the per-phase equations at one point. `LinearModel` describes the methods.

    Args:
        equations: the feeder's AC equations.
        flows: whether the outputs include the source's power and the currents.
        point: the operating point, or None for no load.
        load: the loads' P and Q at rated voltage at that point [p.u.].
        terminals: whether the voltages of the units' terminals change. They are no part of the OPF problem, so by
            default the model holds them constant.
    """

    def __init__(
        self,
        equations: PhaseEquations,
        flows: bool = False,
        point: Point | None = None,
        load: Load | None = None,
        *,
        terminals: bool = False,
    ) -> None:
        self.topology = equations.topology
        self._equations = equations
        self._tree = equations.tree
        feeder = self.topology.feeder
        self.outputs = Outputs(feeder.n_buses, feeder.n_branches, flows)
        self._input_matrix = _InputMatrix(equations)
        self._output_matrix = _OutputMatrix(equations, self.outputs, terminals)
        self._no_injection = equations.layout.nothing
        self._columns: tuple[bytes, Matrix] | None = None  # the last result of `columns`, with its buses
        if point is None:
            self._adopt_point(
                equations.no_load_point, None, equations.at_no_load_jacobian, equations.at_no_load_factors
            )
        else:
            self._adopt_point(point, load, equations.jacobian(point, load))

    def with_terminals(self) -> Self:
        return type(self)(self._equations, self.outputs.flows, terminals=True)

    def predict(self, p: Floats, q: Floats) -> Floats:
        origin, mismatch = self._offsets()
        return origin + self._response(self._currents(np.concatenate([p, q])) + mismatch)

    def change(self, p: Floats, q: Floats) -> Floats:
        return self._response(self._currents(np.concatenate([p, q])))

    def rise(self, buses: Ints, u: Floats) -> Floats:
        return self._response(self._at_buses(buses, u))

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        gradient = times_transposed(self._c, np.ascontiguousarray(weights), self._tree.size)
        by_p, by_q = times(self._b, self._tree.solve_transposed(self._factors, gradient)).reshape(2, -1)
        return by_p, by_q

    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        """Solve the KKT system by one block elimination.

        With W and g the Hessian and the gradient of the outputs' cost, and the units reduced to their price responses,

            [[−CᵀWC, Jᵀ], [J, B·inverse·Bᵀ]]·[state, prices] = [Cᵀ·g, B·free].
        """
        tree = self._tree
        b = self._b
        c = self._c
        n = self.outputs.n_buses
        units = PriceResponseRow.table(len(buses))
        costs = terms[2 * len(buses) :]
        hessian, jacobian, unit_response = self._workspace
        if self.outputs.flows:
            self._move_gradients_to_units(buses, terms)
        tabulate_responses(terms, units)
        hessian[:] = 0.0
        jacobian[:] = self._jacobian
        unit_response[:] = 0.0

        every = self._output_matrix.every
        weight = -costs["weight"]
        scalars = every[: self.outputs.currents.start]
        tree.add_products(hessian, c, c, scalars, scalars, weight[scalars])
        if self.outputs.flows:
            active, reactive = every[self.outputs.currents].reshape(2, -1)
            forms = np.array([weight[active], -costs["cross"][active], weight[reactive]])
            tree.add_quadratic_forms(hessian, c, active, reactive, forms)
        on_p = buses
        on_q = n + buses
        forms = np.array([units["inverse_pp"], units["inverse_pq"], units["inverse_qq"]])
        tree.add_quadratic_forms(unit_response, b, on_p, on_q, forms)

        state = times_transposed(c, np.ascontiguousarray(costs["pull"]), tree.size)
        prices = self._at_buses(buses, np.concatenate([units["free_p"], units["free_q"]]))
        tree.solve_saddle(SaddleSystem(hessian, jacobian, unit_response, state, prices))
        costs["step"] = times(c, state)
        prices = times(b, prices)
        set_all_unit_steps(terms, prices[on_p], prices[on_q])

    def _move_gradients_to_units(self, buses: Ints, terms: Table[Term]) -> None:
        """Replace the outputs' gradients g by Dᵀ·g on the units, which has the same minimum.

        The gradients then vanish at the optimum, and so does their round-off. That round-off is large where a current
        has a cost and its site is not earthed.
        """
        on_units, on_outputs = np.split(terms["pull"], [2 * len(buses)])
        on_units += np.concatenate(self.adjoint(on_outputs))[self._input_matrix.of(buses)]
        on_outputs[:] = 0.0

    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        tree = self._tree
        matrix = self._jacobian.copy()
        tree.add_products(
            matrix, self._b, self._c, self._input_matrix.of(buses), np.concatenate([buses, buses]), -slopes
        )
        return times(self._c, tree.solve(tree.factorise(matrix), self._at_buses(buses, u)))[self.outputs.voltages]

    def columns(self, buses: Ints) -> Matrix:
        key = buses.tobytes()
        if self._columns is None or self._columns[0] != key:
            inputs = self._input_matrix.of(buses)
            found = np.empty((self.outputs.size, 2 * len(buses)))
            for first in range(0, len(inputs), _COLUMNS_TOGETHER):
                some = slice(first, first + _COLUMNS_TOGETHER)
                states = self._tree.solve_together(self._factors, as_columns(self._b, inputs[some], self._tree.size))
                found[:, some] = times_columns(self._c, states)
            self._columns = key, found
        return self._columns[1].copy()

    def sizes(self, buses: Ints) -> Matrix:
        return abs(self.columns(buses))

    def sparse_form(self) -> SparseForm:
        """Return the model as sparse equations in the currents, the state and the injections.

        The injections are unknowns too, since each can enter at several nodes. The equations use J's factors and not J
        itself: beside a switch of 1e-7 Ω, a QP solver's tolerance on voltage is worth more current than any load draws.
        """
        size = self._tree.size
        n = self.outputs.n_buses
        upward, impedance, downward = self._tree.sweeps(self._factors)
        b = self._b.to_sparse(size)
        c = self._c.to_sparse(size)
        parts = [[upward, None, -b.T], [-impedance, downward, None], [None, None, sparse.eye_array(2 * n)]]
        of_currents = sparse.csr_array((self.outputs.size, size))
        of_injections = sparse.csr_array((self.outputs.size, 2 * n))
        outputs = sparse.hstack([of_currents, c, of_injections], format="csr")
        p_row, q_row = 2 * size + np.arange(2 * n).reshape(2, -1)
        return SparseForm(sparse.block_array(parts, format="csc"), p_row, q_row, outputs)

    def _adopt_point(self, point: Point, load: Load | None, jacobian: Floats, factors: Floats | None = None) -> None:
        """Adopt an operating point with its Jacobian, which is factorised unless `factors` are given."""
        factors = self._tree.factorise(jacobian) if factors is None else factors
        if not np.isfinite(factors[: self._tree.root_length]).all():  # a singular block spoils the root's too
            raise PowerFlowError("the network's Jacobian is singular")
        self._point = point
        self._load = load
        self._jacobian = jacobian
        self._factors = factors
        self._b = self._input_matrix.at(point.voltage)
        self._c = self._output_matrix.at(point)
        self._known_offsets: tuple[Floats, Floats] | None = None
        self._columns = None

    def _offsets(self) -> tuple[Floats, Floats]:
        """Return the outputs at the operating point, and the current mismatch there with no injection."""
        if self._known_offsets is None:
            idle = Point(self._point.voltage, self._no_injection, self._no_injection)
            mismatch = self._equations.mismatch(idle, self._load).view(float)[:-2]
            self._known_offsets = self._output_matrix.values(self._point), mismatch
        return self._known_offsets

    def _currents(self, injections: Floats) -> Floats:
        """Return B·injections, the nodes' currents for every bus's P followed by every bus's Q."""
        return times_transposed(self._b, injections, self._tree.size)

    def _at_buses(self, buses: Ints, u: Floats) -> Floats:
        """Return the nodes' currents for the powers `u` at `buses`."""
        return self._currents(np.bincount(self._input_matrix.of(buses), u, 2 * self.outputs.n_buses).astype(float))

    def _response(self, currents: Floats) -> Floats:
        """Return C·J⁻¹·currents, the outputs' change for currents injected at the nodes."""
        return times(self._c, self._tree.solve(self._factors, currents))

    @cached_property
    def _workspace(self) -> Matrix:
        """Return working storage for the three matrices of the KKT system."""
        return np.empty((3, self._tree.length))


class PhaseJacobian(PhaseModel):
    """The per-phase Jacobian model starts at no load, and `follow` moves it to each new operating point."""

    follows = True

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:
        """Solve the power flow and linearise there. If there is no solution, the last Jacobian is kept."""
        equations = self._equations
        try:
            point, _ = equations.converge(Point(self._point.voltage, p, q), load, self._factors, _TOLERANCE_PU)
            self._adopt_point(point, load, equations.jacobian(point, load))
        except PowerFlowError:
            return


class LinearisedEquations(PhaseEquations):
    """The per-phase equations gain their linear models here, as `AcEquations` requires."""

    def at(self, point: Point, load: Load | None = None, flows: bool = False) -> PhaseModel:
        """Return the Jacobian model at `point`. The arguments are those of `PhaseModel`."""
        return PhaseModel(self, flows, point, load)

    def at_no_load(self, flows: bool = False) -> PhaseModel:
        """Return the model at no load. With `flows`, the outputs include the flows."""
        return PhaseModel(self, flows)


class _InputMatrix:
    """The rows of the input matrix Bᵀ are the currents that each bus's P injects, and then those of each bus's Q."""

    def __init__(self, equations: PhaseEquations) -> None:
        self._legs = equations.legs
        self._n = equations.topology.feeder.n_buses
        self._ends, self._pattern = equations.layout.inputs

    def of(self, buses: Ints) -> Ints:
        """Return the rows for the P at `buses`, and then for the Q."""
        return np.concatenate([buses, self._n + buses])

    def at(self, voltage: Complexes) -> RealCsr:
        """Return Bᵀ at the complex node voltages `voltage`."""
        return RealCsr(*self._pattern, kernels.currents_by_power(self._legs, self._ends, voltage).view(float))


class _OutputMatrix:
    """The output matrix C turns a change of the node voltages into a change of the model's outputs.

    A current is split into parts in phase and in quadrature with its conductor's no-load voltage.
    """

    def __init__(self, equations: PhaseEquations, outputs: Outputs, terminals: bool) -> None:
        self._equations = equations
        self._outputs = outputs
        self.every = np.arange(outputs.size)
        self._ends, self._pattern = equations.layout.outputs(flows=outputs.flows, terminals=terminals)
        if outputs.flows:
            self._ammeters = self._rotated_ammeters()
            self._of_currents = np.append(self._ammeters.value.conj(), -1j * self._ammeters.value.conj())

    def at(self, point: Point) -> RealCsr:
        """Return C at an operating point."""
        entries = kernels.gradients(self._equations.layout.gauges, self._ends, point.voltage)
        if self._outputs.flows:
            entries = np.concatenate([entries, self._equations.source_gradient(point), self._of_currents])
        return RealCsr(*self._pattern, entries.view(float))

    def values(self, point: Point) -> Floats:
        """Return the outputs themselves at an operating point [p.u.]."""
        voltage = self._equations.magnitudes(point)
        if not self._outputs.flows:
            return voltage
        current = self._ammeters @ point.voltage
        return np.concatenate([voltage, [self._equations.source_power(point).real], current.real, -current.imag])

    def _rotated_ammeters(self) -> ComplexCsr:
        """Return the matrix of the to-end currents, each rotated back by its no-load voltage's angle."""
        equations = self._equations
        feeder = self._equations.topology.feeder
        across = np.zeros(feeder.n_buses, dtype=complex)
        gauges = equations.layout.gauges
        across[gauges["bus"]] = equations.no_load_point.voltage[gauges["one"]]
        turn = np.exp(-1j * np.angle(across[feeder.to_bus]))
        at_to_end = equations.ammeters[0]
        return at_to_end._replace(value=np.repeat(turn, np.diff(at_to_end.start)) * at_to_end.value)

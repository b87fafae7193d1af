"""The per-phase linear model, with mutual coupling: J·(the state's change) = B·(the injections), outputs = C·state."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints, Matrix, Table
from grid_models.errors import PowerFlowError
from grid_models.linear.model import LinearModel, SparseForm
from grid_models.linear.outputs import Outputs
from grid_models.linear.supply import SupplyRow, answer_prices, tabulate
from grid_models.linear.terms import Term
from grid_models.linear.unbalanced import legs as kernels
from grid_models.linear.unbalanced.blocks import Saddle
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.linear.unbalanced.rows import ComplexRows, Rows, as_columns, times, times_columns, times_transposed
from grid_models.network.loads import Load

_CLOSE_PU = 1e-4  # after a Newton step this short, the Jacobian is right to a hundredth of a percent
_COLUMNS_TOGETHER = 64


class PhaseModel(LinearModel):
    """The tangent at a point; with none, the model at no load.

    A terminal's voltage is no part of the problem, so the model holds it still unless it is asked for `terminals`.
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
        self.topology, self._equations, self._tree = equations.topology, equations, equations.tree
        feeder = self.topology.feeder
        self.outputs = Outputs(feeder.n_buses, feeder.n_branches, flows)
        self._inputs, self._meters = _Inputs(equations), _Meters(equations, self.outputs, terminals)
        self._no_injection = equations.layout.nothing
        self._columns: tuple[bytes, Matrix] | None = None  # the last that were asked for
        if point is None:
            self._take(equations.no_load_point, None, equations.at_no_load_jacobian, equations.at_no_load_factors)
        else:
            self._take(point, load, equations.jacobian(point, load))

    def with_terminals(self) -> Self:
        return type(self)(self._equations, self.outputs.flows, terminals=True)

    def predict(self, p: Floats, q: Floats) -> Floats:
        origin, unbalanced = self._offsets()
        return origin + self._response(self._currents(np.concatenate([p, q])) + unbalanced)

    def change(self, p: Floats, q: Floats) -> Floats:
        return self._response(self._currents(np.concatenate([p, q])))

    def rise(self, buses: Ints, u: Floats) -> Floats:
        return self._response(self._at_buses(buses, u))

    def adjoint(self, weights: Floats) -> tuple[Floats, Floats]:
        pulls = times_transposed(self._c, np.ascontiguousarray(weights), self._tree.size)
        by_p, by_q = times(self._b, self._tree.solve_transposed(self._factors, pulls)).reshape(2, -1)
        return by_p, by_q

    def minimise(self, buses: Ints, terms: Table[Term]) -> None:
        """One solve of [[−CᵀWC, Jᵀ], [J, B·soft·Bᵀ]]·[state, prices] = [Cᵀ·pull, B·push]."""
        tree, b, c, n = self._tree, self._b, self._c, self.outputs.n_buses
        units, costs, (stiffness, jacobian, softness) = SupplyRow.table(len(buses)), terms[2 * len(buses) :], self._room
        if self.outputs.flows:
            self._move_pulls_to_units(buses, terms)
        tabulate(terms, units)
        stiffness[:], jacobian[:], softness[:] = 0.0, self._jacobian, 0.0

        tree.add_products(stiffness, c, c, self._meters.every, self._meters.every, -costs["weight"])
        if self.outputs.flows:
            first, second = self._meters.every[self.outputs.currents].reshape(2, -1)
            for one, other in ((first, second), (second, first)):
                tree.add_products(stiffness, c, c, one, other, -costs["cross"][first])
        on_p, on_q = buses, n + buses
        soft = np.concatenate([units["soft_pp"], units["soft_pq"], units["soft_pq"], units["soft_qq"]])
        rows, columns = np.concatenate([on_p, on_p, on_q, on_q]), np.concatenate([on_p, on_q, on_p, on_q])
        tree.add_products(softness, b, b, rows, columns, soft)

        state = times_transposed(c, np.ascontiguousarray(costs["pull"]), tree.size)
        prices = self._at_buses(buses, np.concatenate([units["push_p"], units["push_q"]]))
        tree.solve_saddle(Saddle(stiffness, jacobian, softness, state, prices))
        costs["step"] = times(c, state)
        prices = times(b, prices)
        answer_prices(terms, prices[on_p], prices[on_q])

    def _move_pulls_to_units(self, buses: Ints, terms: Table[Term]) -> None:
        """The same problem, with pulls that vanish at its minimum, and so does their round-off.

        That is large where a current has a weight and its site no earth.
        """
        on_units, on_outputs = np.split(terms["pull"], [2 * len(buses)])
        on_units += np.concatenate(self.adjoint(on_outputs))[self._inputs.of(buses)]
        on_outputs[:] = 0.0

    def balance(self, buses: Ints, u: Floats, slopes: Floats) -> Floats:
        tree, matrix = self._tree, self._jacobian.copy()
        tree.add_products(matrix, self._b, self._c, self._inputs.of(buses), np.concatenate([buses, buses]), -slopes)
        return times(self._c, tree.solve(tree.factorise(matrix), self._at_buses(buses, u)))[self.outputs.voltages]

    def columns(self, buses: Ints) -> Matrix:
        key = buses.tobytes()
        if self._columns is None or self._columns[0] != key:
            inputs, found = self._inputs.of(buses), np.empty((self.outputs.size, 2 * len(buses)))
            for first in range(0, len(inputs), _COLUMNS_TOGETHER):
                some = slice(first, first + _COLUMNS_TOGETHER)
                states = self._tree.solve_together(self._factors, as_columns(self._b, inputs[some], self._tree.size))
                found[:, some] = times_columns(self._c, states)
            self._columns = key, found
        return self._columns[1].copy()

    def sizes(self, buses: Ints) -> Matrix:
        return abs(self.columns(buses))

    def sparse_form(self) -> SparseForm:
        """The unknowns are the currents, the state, and the injections, each of which can enter at several nodes.

        J itself will not do: beside a switch of 1e-7 Ω, a solver's tolerance is worth more current than any load draws.
        """
        size, n = self._tree.size, self.outputs.n_buses
        upward, impedance, downward = self._tree.sweeps(self._factors)
        b, c = self._b.to_sparse(size), self._c.to_sparse(size)
        parts = [[upward, None, -b.T], [-impedance, downward, None], [None, None, sparse.eye_array(2 * n)]]
        of_currents, of_injections = (sparse.csr_array((self.outputs.size, count)) for count in (size, 2 * n))
        outputs = sparse.hstack([of_currents, c, of_injections], format="csr")
        p_row, q_row = 2 * size + np.arange(2 * n).reshape(2, -1)
        return SparseForm(sparse.block_array(parts, format="csc"), p_row, q_row, outputs)

    def _take(self, point: Point, load: Load | None, jacobian: Floats, factors: Floats | None = None) -> None:
        factors = self._tree.factorise(jacobian) if factors is None else factors
        if not np.isfinite(factors[: self._tree.root_length]).all():  # whatever fails, fails up to the root
            raise PowerFlowError("the network's Jacobian is singular")
        self._point, self._load, self._jacobian, self._factors = point, load, jacobian, factors
        self._b, self._c = self._inputs.at(point.voltage), self._meters.at(point)
        self._known_offsets: tuple[Floats, Floats] | None = None
        self._columns = None

    def _offsets(self) -> tuple[Floats, Floats]:
        """The outputs at the point, and the currents that its nodes would be left with if nothing were injected."""
        if self._known_offsets is None:
            idle = Point(self._point.voltage, self._no_injection, self._no_injection)
            unbalanced = self._equations.mismatch(idle, self._load).view(float)[:-2]
            self._known_offsets = self._meters.values(self._point), unbalanced
        return self._known_offsets

    def _currents(self, injections: Floats) -> Floats:
        return times_transposed(self._b, injections, self._tree.size)

    def _at_buses(self, buses: Ints, u: Floats) -> Floats:
        return self._currents(np.bincount(self._inputs.of(buses), u, 2 * self.outputs.n_buses).astype(float))

    def _response(self, currents: Floats) -> Floats:
        return times(self._c, self._tree.solve(self._factors, currents))

    @cached_property
    def _room(self) -> Matrix:
        return np.empty((3, self._tree.length))


class PhaseTangent(PhaseModel):
    """The Jacobian wherever `follow` takes it. It starts at no load."""

    follows = True

    def follow(self, p: Floats, q: Floats, load: Load | None = None) -> None:
        """If these lines cannot carry what the true ones do, the last Jacobian is the best there is, and stays."""
        equations = self._equations
        try:
            point, _ = equations.converge(Point(self._point.voltage, p, q), load, self._factors, _CLOSE_PU)
            self._take(point, load, equations.jacobian(point, load))
        except PowerFlowError:
            return


class LinearisedEquations(PhaseEquations):
    """The equations, with their linear models."""

    def at(self, point: Point, load: Load | None = None, flows: bool = False) -> PhaseModel:
        return PhaseModel(self, flows, point, load)

    def at_no_load(self, flows: bool = False) -> PhaseModel:
        return PhaseModel(self, flows)


class _Inputs:
    """Bᵀ: the currents that each bus's P injects, and then each bus's Q."""

    def __init__(self, equations: PhaseEquations) -> None:
        self._legs, self._n = equations.legs, equations.topology.feeder.n_buses
        self._ends, self._pattern = equations.layout.inputs

    def of(self, buses: Ints) -> Ints:
        return np.concatenate([buses, self._n + buses])

    def at(self, voltage: Complexes) -> Rows:
        return Rows(*self._pattern, kernels.currents_by_power(self._legs, self._ends, voltage).view(float))


class _Meters:
    """C. A current's two parts are taken along and across the voltage that its conductor has at no load."""

    def __init__(self, equations: PhaseEquations, outputs: Outputs, terminals: bool) -> None:
        self._equations, self._outputs, self.every = equations, outputs, np.arange(outputs.size)
        self._ends, self._pattern = equations.layout.outputs(flows=outputs.flows, terminals=terminals)
        if outputs.flows:
            self._ammeters = self._turned_ammeters()
            self._of_currents = np.append(self._ammeters.value.conj(), -1j * self._ammeters.value.conj())

    def at(self, point: Point) -> Rows:
        entries = kernels.gradients(self._equations.layout.gauges, self._ends, point.voltage)
        if self._outputs.flows:
            entries = np.concatenate([entries, self._equations.source_gradient(point), self._of_currents])
        return Rows(*self._pattern, entries.view(float))

    def values(self, point: Point) -> Floats:
        voltage = self._equations.magnitudes(point)
        if not self._outputs.flows:
            return voltage
        current = self._ammeters @ point.voltage
        return np.concatenate([voltage, [self._equations.source_power(point).real], current.real, -current.imag])

    def _turned_ammeters(self) -> ComplexRows:
        equations, feeder = self._equations, self._equations.topology.feeder
        across, gauges = np.zeros(feeder.n_buses, dtype=complex), equations.layout.gauges
        across[gauges["bus"]] = equations.no_load_point.voltage[gauges["one"]]
        turn, at_to_end = np.exp(-1j * np.angle(across[feeder.to_bus])), equations.ammeters[0]
        return at_to_end._replace(value=np.repeat(turn, np.diff(at_to_end.start)) * at_to_end.value)

"""The constraints of the OPF problem, other than the bounds on each unit's P and Q.

A constraint holds one or two *quantities*. The quantities are one vector: the setpoints u, and then the outputs of the
linear model. Every constraint has one of two shapes, and a solver knows only those:

    linear:   sign · quantity            ≤ bound      a voltage, or the power through the substations
    disc:     √(first² + second²)        ≤ bound      a branch's current, or an inverter's apparent power

Violations are all measured in *p.u. of margin*. For a voltage that is p.u. For a flow, 0.001 is 1% of its rating.
"""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np

from controllers import parameters
from controllers.protocol import Objective
from grid_models.arrays import Flags, Floats, Ints
from grid_models.linear.model import LinearModel
from grid_models.network.fleet import Fleet
from grid_models.network.jumps import Jumps, jumps
from grid_models.network.topology import Topology


class LimitKind(IntEnum):
    """What a constraint limits. Archives store these numbers, so only append."""

    OVERVOLTAGE = 0
    UNDERVOLTAGE = 1
    EXPORT = 2
    IMPORT = 3
    LOADING = 4
    INVERTER = 5
    REGULATOR = 6  #: a bound on the voltage at a tap changer or a switched capacitor, see regulators.py


@dataclass(slots=True, eq=False)
class Constraints:
    """The constraints, with an entry for each in every array. No array is changed in place.

    Which constraints there are, and their order, depends on no switch or tap. So a solver can keep its multipliers.
    """

    kind: Ints  #: a `LimitKind`
    element: Ints  #: the position of its bus, branch or unit
    first: Ints  #: its quantity
    second: Ints  #: a disc's second quantity; otherwise the first again
    sign: Floats  #: 1 for an upper bound, −1 for a lower one, and 0 for a disc
    bound: Floats  #: infinite where there is nothing to hold, as on an open branch
    size: Floats  #: how much of the quantity is one p.u. of margin
    compliance: Floats  #: roughly how far a multiplier of 1 moves the margin, d·K⁻¹·dᵀ; it scales the solvers' damping
    neighbour: Ints  #: the constraint of the same kind next toward the substation, often nearly the same one; or −1
    leverage: Floats  #: how far all the DERs at their ratings move it, at no load [p.u. of margin]
    price: Floats  #: the cost of each p.u. of margin by which it is passed, and so the bound on its multiplier

    def __len__(self) -> int:
        return len(self.kind)

    def only(self, chosen: Flags | Ints) -> Self:
        """Return some of the constraints. They have no neighbours."""
        columns = {field.name: getattr(self, field.name)[chosen] for field in fields(self)}
        return type(self)(**columns | {"neighbour": np.full(len(columns["kind"]), -1)})

    def held(self, quantities: Floats) -> Floats:
        """Return the left side of each constraint."""
        first = quantities[self.first]
        second = quantities[self.second]
        return np.where(self.sign == 0, np.sqrt(first * first + second * second), self.sign * first)

    def excess(self, quantities: Floats) -> Floats:
        """Return how far past each constraint the quantities are [p.u. of margin]; negative inside."""
        return (self.held(quantities) - self.bound) / self.size

    def normals(self, quantities: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of each left side by its first and by its second quantity."""
        is_disc = self.sign == 0
        length = self.held(quantities)
        per_length = np.divide(1.0, length, out=np.zeros(len(self)), where=is_disc & (length > 0))
        return self.sign + quantities[self.first] * per_length, quantities[self.second] * per_length

    def slope(self, quantities: Floats, change: Floats) -> Floats:
        """Return how much a change of the quantities adds to each excess, to first order [p.u. of margin]."""
        by_first, by_second = self.normals(quantities)
        return (by_first * change[self.first] + by_second * change[self.second]) / self.size


def joined(parts: list[Constraints]) -> Constraints:
    """Return several sets of constraints as one, in the order given."""
    columns = {field.name: [getattr(part, field.name) for part in parts] for field in fields(Constraints)}
    starts = np.cumsum([0, *map(len, parts)])
    columns["neighbour"] = [
        np.where(part.neighbour < 0, -1, part.neighbour + start) for part, start in zip(parts, starts, strict=False)
    ]
    return Constraints(**{name: np.concatenate(column) for name, column in columns.items()})


def all_constraints(
    model: LinearModel, fleet: Fleet, objective: Objective, cost: Floats, capacitor_buses: Ints | None = None
) -> Constraints:
    """Return the constraints that the objective and the units ask for, each at an infinite price.

    Args:
        model: the network's model at no load.
        cost: the diagonal of the cost matrix K, for each unit's P and then each unit's Q.
        capacitor_buses: the buses at which a relay switches a capacitor by their voltage.
    """
    builder = _Builder(model, fleet, objective, cost)
    relays = builder.relays(np.zeros(0, dtype=np.int64) if capacitor_buses is None else capacitor_buses)
    return joined([*builder.voltages(), *builder.exchange(), *builder.loadings(), *relays, builder.inverters()])


class _Builder:
    """Makes the constraints of each kind."""

    def __init__(self, model: LinearModel, fleet: Fleet, objective: Objective, cost: Floats) -> None:
        self._model = model
        self._fleet = fleet
        self._objective = objective
        self._n_setpoints = len(cost)
        self._highest_cost = cost.max() if len(cost) else 1.0
        self._softness = softness_of(cost)
        self._cost = cost
        nothing = np.zeros(len(fleet))
        self._by_full_p = model.rise(fleet.bus, np.append(fleet.controllable_p, fleet.controllable_p * fleet.q_per_p))
        self._by_full_q = model.rise(fleet.bus, np.append(nothing, fleet.size * ~fleet.is_load))

    def voltages(self) -> list[Constraints]:
        """v_min ≤ V ≤ v_max at every limited bus."""
        limited = self._objective.limited(self._model.outputs.n_buses)
        buses = np.flatnonzero(limited)
        lower, upper = self._voltage_limits()
        shared = {
            "element": buses,
            "first": self._n_setpoints + buses,
            "size": 1.0,
            "compliance": compliance_of_weakest_bus(self._model, self._fleet.bus, self._cost),
            "neighbour": _places(self._model.topology.next_above(limited), buses),
            "leverage": (abs(self._by_full_p) + abs(self._by_full_q))[buses],
        }
        return [
            _of_kind(LimitKind.OVERVOLTAGE, sign=1.0, bound=upper[buses], **shared),
            _of_kind(LimitKind.UNDERVOLTAGE, sign=-1.0, bound=-lower[buses], **shared),
        ]

    def exchange(self) -> list[Constraints]:
        """−max_export ≤ the power from the substations ≤ max_import."""
        objective = self._objective
        fleet = self._fleet
        base_kw = self._model.topology.feeder.base_kw
        sides = ((LimitKind.EXPORT, -1.0, objective.max_export_kw), (LimitKind.IMPORT, 1.0, objective.max_import_kw))
        bounds = {(kind, sign): kw / base_kw for kind, sign, kw in sides if kw is not None}
        if not bounds:
            return []
        # The limit itself may be zero, so the units' ratings set the scale where it is small.
        size = max(parameters.RATINGS_IN_A_PU * min(bounds.values()), fleet.rating.sum()) or 1.0
        shared = {
            "element": np.zeros(1, dtype=np.int64),
            "first": self._n_setpoints + self._model.outputs.source.start,
            "size": size,
            "compliance": (self._softness[: len(fleet)].sum() or 1.0) / size**2,
            "leverage": fleet.controllable_p.sum() / size,
        }
        return [_of_kind(kind, sign=sign, bound=bound, **shared) for (kind, sign), bound in bounds.items()]

    def loadings(self) -> list[Constraints]:
        """|I| ≤ max_loading × rating in every rated branch."""
        if self._objective.max_loading is None:
            return []
        model = self._model
        topology = model.topology
        feeder = topology.feeder
        branches = np.arange(feeder.n_branches)
        bound = self._objective.max_loading * _ratings(topology)
        size = parameters.RATINGS_IN_A_PU * np.where(np.isfinite(bound), bound, 1.0)
        # A unit's power reaches a branch whole or not at all, so this sum of K⁻¹ is d·K⁻¹·dᵀ.
        softness = model.outputs.magnitudes(model.rise(self._fleet.bus, self._softness))
        above = np.full(feeder.n_branches, -1)
        above[topology.branch[topology.order]] = topology.branch[topology.parent[topology.order]]
        first = self._n_setpoints + model.outputs.currents.start + branches
        loading = _of_kind(
            LimitKind.LOADING,
            element=branches,
            first=first,
            second=first + feeder.n_branches,
            sign=0.0,
            bound=bound,
            size=size,
            compliance=np.maximum(softness, 1 / self._highest_cost) / size**2,
            neighbour=above,
            leverage=model.outputs.magnitudes(self._by_full_p) / size,
        )
        return [loading]

    def relays(self, capacitor_buses: Ints) -> list[Constraints]:
        """A floor on each tap changer's voltage, and a ceiling on each capacitor's. regulators.py gives the bounds."""
        feeder = self._model.topology.feeder
        if not feeder.taps:
            return []
        regulated = np.unique(feeder.to_bus[feeder.tap_changer >= 0])
        buses = np.append(regulated, capacitor_buses)
        size = self._fleet.size
        moved = np.hypot(self._by_full_p, self._by_full_q)[buses]
        bounds = _of_kind(
            LimitKind.REGULATOR,
            element=buses,
            first=self._n_setpoints + buses,
            sign=np.repeat([-1.0, 1.0], [len(regulated), len(capacitor_buses)]),
            bound=np.inf,
            size=1.0,
            compliance=np.maximum(moved**2, parameters.ROUND_OFF)
            * self._softness.max(initial=0)
            / (size @ size or 1.0),
            leverage=np.inf,
        )
        return [bounds]

    def inverters(self) -> Constraints:
        """P² + Q² ≤ S² for each inverter that has a circle. With no rating at all, its bounds leave it nothing."""
        radius = self._fleet.circle
        units = np.flatnonzero(np.isfinite(radius) & (radius > 0))
        size = parameters.RATINGS_IN_A_PU * radius[units]
        return _of_kind(
            LimitKind.INVERTER,
            element=units,
            first=units,
            second=units + len(radius),
            sign=0.0,
            bound=radius[units],
            size=size,
            compliance=1 / (self._highest_cost * size**2),
            leverage=np.inf,
        )

    def _voltage_limits(self) -> tuple[Floats, Floats]:
        """OpenDSS's loads change their model at 0.95 and 1.05 p.u. A voltage that is held just there would chatter."""
        feeder = self._model.topology.feeder
        lower = np.full(feeder.n_buses, float(self._objective.v_min_pu))
        upper = np.full(feeder.n_buses, float(self._objective.v_max_pu))
        if (phases := feeder.phases) is not None:
            found = feeder.memo.get(Jumps, lambda: jumps(phases))
            clearance = 1.25 * parameters.LEEWAY  # just more than a move may pass a limit by
            for limits, edge, inward in ((lower, found.low_pu, 1), (upper, found.high_pu, -1)):
                at_edge = abs(limits[found.bus] - edge) < clearance
                limits[found.bus[at_edge]] = edge[at_edge] + inward * clearance
        return lower, upper


def softness_of(cost: Floats) -> Floats:
    """Return how far a price moves each setpoint, K⁻¹, as far as a cheap one counts before it is at its bound."""
    return 1 / np.maximum(cost, cost.max(initial=0) / parameters.SOFTEST_SETPOINT)


def compliance_of_weakest_bus(model: LinearModel, bus: Ints, cost: Floats) -> float:
    """Return d·K⁻¹·dᵀ, for the row d of D whose voltage the units at `bus` move most; 1 if they move none."""
    weakest = np.zeros(model.outputs.size)
    weakest[abs(model.rise(bus, np.ones(len(cost))))[model.outputs.voltages].argmax()] = 1.0
    by_p, by_q = model.adjoint(weakest)
    return float(np.append(by_p[bus], by_q[bus]) ** 2 @ softness_of(cost)) or 1.0


def _of_kind(kind: LimitKind, **given: object) -> Constraints:
    """Return a constraint for each `element`. A column that is given as one number holds for all of them."""
    columns = {"kind": int(kind), "second": given["first"], "neighbour": -1, "price": np.inf} | given
    shape = np.shape(np.asarray(given["element"]))
    return Constraints(**{name: np.broadcast_to(np.asarray(column), shape) for name, column in columns.items()})


def _places(above: Ints, buses: Ints) -> Ints:
    """Return, for each of some buses in rising order, the place among them of the bus `above` it; or −1."""
    return np.where(above[buses] < 0, -1, np.searchsorted(buses, above[buses]))


def _ratings(topology: Topology) -> Floats:
    """Infinite where there is nothing to hold. The first of parallel branches stands for all, at its own current."""
    feeder = topology.feeder
    leader = topology.leader
    impedance = np.hypot(feeder.r, feeder.x)
    held = np.flatnonzero(topology.active & (impedance > 0) & np.isfinite(feeder.rating))
    ratings = np.full(feeder.n_branches, np.inf)
    np.minimum.at(ratings, leader[held], feeder.rating[held] * impedance[held] / impedance[leader[held]])
    return ratings

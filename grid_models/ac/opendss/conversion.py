"""This module converts a `CircuitSnapshot` to a `Feeder` with its `Phases`.

The feeder has a bus for each phase voltage and a branch for each conductor. Its equations are the engine's own
primitive admittances, in per unit:

    y[i, j] = Y[i, j]·V_base[i]·V_base[j] / S_base

Here V_base is a node's base voltage, line to neutral.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from grid_models.ac.opendss.branches import ConductorBranch, list_branches
from grid_models.ac.opendss.consumers import Consumer
from grid_models.ac.opendss.nodes import Nodes
from grid_models.ac.opendss.snapshot import CircuitElement, CircuitSnapshot
from grid_models.arrays import Complexes, Floats, Ints, Table
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.phases import EARTH, NONE, Admittances, Curve, Gauges, Legs, Phases, joined

#: The kind of branch for each class of element. Any other class is an impedance.
_KINDS = {"line": BranchKind.LINE, "transformer": BranchKind.TRANSFORMER, "autotrans": BranchKind.TRANSFORMER}


class ConsumerLeg(NamedTuple):
    """A `ConsumerLeg` places one leg of a load or generator among the feeder's nodes and buses."""

    consumer: Consumer
    one: int  #: the positions of the nodes at its ends
    other: int
    bus: int  #: the bus at which its power is counted

    @property
    def kva(self) -> complex:
        """Return the leg's equal share of its consumer's P + jQ [kW, kvar]."""
        return self.consumer.kva / len(self.consumer.legs)


class Conversion:
    """A `Conversion` numbers a circuit's buses, branches and legs, and makes a `Feeder` of them on any base power."""

    def __init__(self, snapshot: CircuitSnapshot) -> None:
        self.snapshot = snapshot
        self.nodes = Nodes(snapshot)
        self.branches = list_branches(snapshot, self.nodes)
        switchable = list(dict.fromkeys(branch.element for branch in self.branches))
        self.elements = [snapshot.elements[index] for index in switchable]  #: those that have branches
        self.by_name = {element.name: element for element in snapshot.elements + snapshot.sources}
        self.first_branch = {snapshot.elements[b.element].name: k for k, b in reversed(list(enumerate(self.branches)))}
        #: The legs of the loads and generators. The feeder's legs begin with these, in this order.
        self.consumer_legs = [leg for consumer in snapshot.consumers for leg in self._legs_of(consumer)]

    def to_feeder(self, base_mva: float) -> Feeder:
        """Return the circuit as a `Feeder`, per unit of `base_mva` [MVA]."""
        nodes = self.nodes
        branches = self.branches
        base_va = 1e6 * base_mva
        n = len(nodes.buses)
        count = len(branches)
        phases = self._phases(base_va)
        elements = [self.snapshot.elements[branch.element] for branch in branches]
        to_bus = _ints(branch.to_bus for branch in branches)
        bus_kv = math.sqrt(3) * np.array([self.snapshot.site_kv[bus.site] for bus in nodes.buses])
        bus_kv = bus_kv.round(12)
        impedance = np.array([_ohms(*each) for each in zip(elements, branches, strict=True)], dtype=complex)
        impedance *= base_mva / bus_kv[to_bus] ** 2
        rated_a = np.array([element.ends[b.to_end].rated_a for element, b in zip(elements, branches, strict=True)])
        load = self._at_buses(loads=True) / (1000 * base_mva)
        fixed = self._at_buses(loads=False) / (1000 * base_mva)
        source = np.isin(np.arange(n), phases.node_bus[phases.source_current != 0])
        unused: dict[str, Any] = {name: np.zeros(count) for name in ("g", "b", "shift_rad")}
        unused |= {name: np.zeros(n) for name in ("shunt_g", "shunt_b", "source_rad")}
        return Feeder(
            base_mva=float(base_mva),
            bus_id=np.arange(n),
            bus_kv=bus_kv,
            in_service=np.ones(n, dtype=bool),
            load_p=load.real.copy(),
            load_q=load.imag.copy(),
            fixed_p=0.0 - fixed.real,
            fixed_q=0.0 - fixed.imag,
            source=source,
            held_pu=np.full(n, np.nan),  # a source is behind an impedance, so it holds no bus
            from_bus=_ints(branch.from_bus for branch in branches),
            to_bus=to_bus,
            kind=_ints(_KINDS.get(element.kind, BranchKind.IMPEDANCE) for element in elements),
            r=impedance.real.copy(),
            x=impedance.imag.copy(),
            ratio=np.ones(count),
            closed=np.array([not element.open_ends for element in elements], dtype=bool),
            hangs_on=np.full(count, -1),
            rating=rated_a * math.sqrt(3) * bus_kv[to_bus] / (1000 * base_mva),
            bus_name=tuple(bus.name for bus in nodes.buses),
            phases=phases,
            **unused,
        )

    def _legs_of(self, consumer: Consumer) -> Iterator[ConsumerLeg]:
        """Yield those of a consumer's legs that are on a bus."""
        nodes = self.nodes
        site = consumer.site
        for one, other in consumer.legs:
            bus = nodes.bus_of_leg(site, one, other)
            if bus != NONE:
                yield ConsumerLeg(consumer, nodes.node(site, one), nodes.node(site, other), bus)

    def _at_buses(self, loads: bool) -> Complexes:
        """Return the P + jQ consumed at each bus [kW, kvar], by the loads or else by the generators."""
        total = np.zeros(len(self.nodes.buses), dtype=complex)
        for leg in self.consumer_legs:
            total[leg.bus] += leg.kva * (leg.consumer.is_load == loads)
        return total

    def _phases(self, base_va: float) -> Phases:
        """Return the circuit's equations, node by node, per unit of `base_va` [VA]."""
        snapshot = self.snapshot
        nodes = self.nodes
        branches = self.branches
        every = snapshot.elements + snapshot.sources
        first_conductor = np.cumsum([0] + [len(element.admittance) for element in every])
        x, y = np.array([snapshot.script.coordinates.get(site, (np.nan, np.nan)) for site in nodes.site]).T
        gauges = Gauges(
            one=_ints(nodes.node(bus.site, bus.one) for bus in nodes.buses),
            other=_ints(nodes.node(bus.site, bus.other) for bus in nodes.buses),
            bus=np.arange(len(nodes.buses)),
            weight=np.array([bus.weight for bus in nodes.buses]),
        )
        legs, curves = self._legs(gauges, base_va)
        return Phases(
            site_name=tuple(nodes.site),
            site_x=x.copy(),
            site_y=y.copy(),
            site_earthed=nodes.earthed,
            site_split=nodes.split,
            node_site=nodes.node_site,
            node_number=nodes.node_number,
            node_bus=nodes.node_bus,
            source_current=self.source_current(base_va, {}),
            bus_site=nodes.node_site[gauges.one],
            bus_anchor=np.arange(len(nodes.buses)),
            element_name=tuple(element.name for element in self.elements),
            element_km=np.array([element.km for element in self.elements], dtype=float),
            element=np.unique(_ints(branch.element for branch in branches), return_inverse=True)[1],
            from_conductor=_ints(first_conductor[branch.element] + branch.from_conductor for branch in branches),
            to_conductor=_ints(first_conductor[branch.element] + self._metered(branch) for branch in branches),
            referred=np.array([self._referred(branch) for branch in branches], dtype=float),
            position=_ints(control.start for control in snapshot.controls),
            admittances=self._admittances(every, first_conductor, base_va),
            curves=curves,
            legs=legs,
            gauges=gauges,
        )

    def source_current(self, base_va: float, share: Mapping[str, float]) -> Complexes:
        """Return the sources' Norton current at each node [p.u.].

        Parameters
        ----------
        base_va
            The base power [VA].
        share
            A source's voltage over that of the base case, by its name. It is 1 for a source that is not named.
        """
        current = np.zeros(len(self.nodes.base_v) + 1, dtype=complex)
        for source in self.snapshot.sources:
            own = share.get(source.name, 1.0) * self.snapshot.source_current[source.name]
            np.add.at(current, self.nodes_of(source)[: source.phases], own)
        return current[:-1] * self.nodes.base_v / base_va

    def nodes_of(self, element: CircuitElement) -> Ints:
        """Return the position of the node at each of an element's conductors."""
        return _ints(self.nodes.node(end.site, number) for end in element.ends for number in end.nodes)

    def _metered(self, branch: ConductorBranch) -> int:
        """Return the conductor whose current counts at a branch's to end.

        The engine takes a transformer's loading from its first winding.
        """
        return branch.from_conductor if self.snapshot.elements[branch.element].has_windings else branch.to_conductor

    def _referred(self, branch: ConductorBranch) -> float:
        """Return the factor that refers a branch's per-unit current at its from end to its to end."""
        element = self.snapshot.elements[branch.element]
        kv = self.snapshot.site_kv
        start = element.ends[0]
        stop = element.ends[branch.to_end]
        return kv[stop.site] / kv[start.site] * (stop.rated_a / start.rated_a if element.has_windings else 1.0)

    def _admittances(self, elements: list[CircuitElement], first_conductor: Ints, base_va: float) -> Admittances:
        """Return the elements' admittance entries [p.u.], each with the switch state and tap position it is for."""
        controls = {control.element: number for number, control in enumerate(self.snapshot.controls)}
        rows = []
        columns = []
        values = []
        conductors = []
        labels = []
        for element, first in zip(elements, first_conductor, strict=False):
            nodes = self.nodes_of(element)
            branch = self.first_branch.get(element.name, NONE)
            control = controls.get(element.name, NONE)
            wired = np.outer(nodes != EARTH, nodes != EARTH)
            states = [
                (matrix, True, control, at) for at, matrix in (element.by_position or {0: element.admittance}).items()
            ]
            if element.when_open is not None and len(element.open_ends) < len(element.ends):
                states.append((element.when_open, False, NONE, 0))
            for matrix, *state in states:
                row, column = np.nonzero(wired & (matrix != 0))
                rows.append(nodes[row])
                columns.append(nodes[column])
                values.append(matrix[row, column])
                conductors.append(first + row)
                labels.append((element.kind == "vsource", element.name in self.snapshot.shunts, branch, *state))
        row = np.concatenate(rows)
        column = np.concatenate(columns)
        base_v = self.nodes.base_v
        by_entry = np.repeat(labels, list(map(len, rows)), axis=0).T.copy()
        of_source, of_shunt, branches, closed, control_of, position = by_entry
        return Admittances(
            row=row,
            column=column,
            value=np.concatenate(values) * (base_v[row] * base_v[column] / base_va),
            conductor=np.concatenate(conductors),
            of_source=of_source.astype(bool),
            of_shunt=of_shunt.astype(bool),
            branch=branches,
            closed=closed.astype(bool),
            control=control_of,
            position=position,
        )

    def _legs(self, gauges: Gauges, base_va: float) -> tuple[Legs, Table[Curve]]:
        """Return all legs, and the curves of their dependence on voltage.

        The consumers' legs come first. A bus with no load then gets a constant-power leg across its own voltage, to
        take its injection.
        """
        found = self.consumer_legs
        curves = dict[Curve, int]()
        bus = _ints(leg.bus for leg in found)
        is_load = np.array([leg.consumer.is_load for leg in found], dtype=bool)
        kva = np.array([leg.kva for leg in found], dtype=complex)
        numbers = {
            model: [curves.setdefault(curve, len(curves)) for curve in model.curves()]
            for model in dict.fromkeys(leg.consumer.model for leg in found)
        }
        base_kv = np.array([self.snapshot.site_kv[leg.consumer.site] for leg in found])
        consumers = Legs(
            one=_ints(leg.one for leg in found),
            other=_ints(leg.other for leg in found),
            bus=bus,
            share_p=shares(bus, kva.real, is_load),
            share_q=shares(bus, kva.imag, is_load),
            fixed=-kva * ~is_load * (1000 / base_va),
            rated_pu=np.array([leg.consumer.leg_kv for leg in found]) / base_kv,
            curve_p=_ints(numbers[leg.consumer.model][0] for leg in found),
            curve_q=_ints(numbers[leg.consumer.model][1] for leg in found),
        )
        bare = np.setdiff1d(gauges.bus, bus[is_load])
        own = Legs.constant(gauges.one[bare], gauges.other[bare], bare, np.ones(len(bare)))
        return joined(consumers, own), Curve.table_of(map(astuple, curves))


def _ints(values: Any) -> Ints:
    return np.fromiter(values, dtype=np.int64)


def shares(bus: Ints, power: Floats, is_load: np.ndarray) -> Floats:
    """Return each leg's share of the load at its bus. Where that load is zero, the loads have equal shares.

    Parameters
    ----------
    bus, power
        The bus and the power of each leg, in any one unit.
    is_load
        Which legs belong to loads. The others get a share of 0.
    """
    total = np.bincount(bus, power * is_load)[bus]
    count = np.bincount(bus, is_load)[bus]
    return np.divide(power, total, out=1 / np.maximum(count, 1.0), where=total != 0) * is_load


def _ohms(element: CircuitElement, branch: ConductorBranch) -> complex:
    """Return a conductor's self-impedance, or a winding's short-circuit impedance [Ω]."""
    at = branch.to_conductor
    count = len(element.ends[0].nodes)
    if element.has_windings:
        return complex(1 / element.admittance[at, at])
    return complex(np.linalg.inv(-element.admittance[:count, count:])[at - count, at - count])

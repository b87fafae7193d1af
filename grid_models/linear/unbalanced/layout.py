"""This module works out the structure of an unbalanced feeder's equations: the nodes' order and the matrices' patterns.

That is slow, so it is done once for each state of the switches and then cached. A tap move changes only the values in
the matrices. equations.py and model.py compute with the result.
"""

from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from grid_models.arrays import Complexes, Floats, Ints, Table
from grid_models.linear.unbalanced.blocks import BlockTree, tree_of_groups
from grid_models.linear.unbalanced.csr import TappedRows
from grid_models.linear.unbalanced.legs import ElementEnd, Gauge, Leg, ThreePhases
from grid_models.network.phases import NONE, Admittances, Legs, Phases, selected
from grid_models.network.topology import Topology, state_key

#: A small admittance to earth [p.u.]. It defines the voltage of a de-energised conductor that runs beside live ones.
_DEAD_SHUNT = 1e-9

#: The base current of one conductor, in multiples of `Feeder.base_a`. Here one phase has the whole base power, while
#: `base_a` shares it among three.
PHASES = 3.0


class Scatter(NamedTuple):
    """A scatter says where values are added into a matrix of the `BlockTree`: matrix[slots] += signs·values[picks]."""

    slots: Ints
    picks: Ints
    signs: Floats


class CsrPattern(NamedTuple):
    """A pattern is a `RealCsr` without values. Each node has two columns, for its real and its imaginary part."""

    start: Ints
    column: Ints


def layout_of(topology: Topology) -> "Layout":
    """Return the cached layout for a topology. A series capacitor that is off counts as an open switch."""
    feeder = topology.feeder
    phases = topology.feeder.phases
    assert phases is not None
    conducts = feeder.memo.get("conducting positions", lambda: _conducting_positions(phases.admittances))
    cut = tuple(control for control, positions in conducts.items() if phases.position[control] not in positions)
    return feeder.memo.get((Layout, state_key(topology.closed, None), cut), lambda: Layout(topology, cut))


class Layout:
    """A layout is the structure of the equations in one state of the switches. It is shared, and never changed.

    Nodes are numbered in the order of the tree of blocks, and earth comes after them.

    Args:
        topology: the feeder with its switch states.
        cut: the controls whose branch does not conduct at their present position.

    Attributes:
        tree: the block structure of the Jacobian.
        nodes: the feeder's number of each node here.
        place: the inverse of `nodes`. A node that no source reaches has the place of earth.
        admittance: the nodal admittance matrix Y [p.u.], for any tap positions.
        lossy_shunts: the part of Y from shunts that draw active power, or None.
        source_nodes, source_admittance, source_current: the sources' Norton equivalent [p.u.].
        live_legs: which of the feeder's legs are energised; `legs` is the table of those.
        gauges: the table that gives the live buses' voltages from the nodes'.
        nothing: a zero for each bus.
        dead: NaN for each de-energised bus and zero for the others, to be added to voltages.
    """

    def __init__(self, topology: Topology, cut: tuple[int, ...]) -> None:
        feeder = topology.feeder
        phases = topology.feeder.phases
        assert phases is not None
        self._phases = phases
        self._live = topology.live
        self._terminal = feeder.terminal
        self.nothing = np.zeros(feeder.n_buses)
        self.dead = np.where(topology.live, 0.0, np.nan)
        entries = phases.admittances
        switched = np.append(topology.closed, True)[entries.branch] == entries.closed
        entries = selected(entries, switched & ~np.isin(entries.control, cut))
        self.tree, self.nodes = _arrange(phases, entries)
        n = len(self.nodes)
        place = np.full(phases.n_nodes + 1, n)
        place[self.nodes] = np.arange(n)
        entries = selected(entries, (place[entries.row] < n) & (place[entries.column] < n))
        self.n_nodes = n
        self.place = place
        self._entries = entries

        # An index of −1 means a neutral's bus, or earth. It picks the appended True, so that both count as live.
        bus_is_live = np.append(topology.live, True)[phases.node_bus]
        live = np.append(bus_is_live & (place[:-1] < n), True)
        self.admittance = self._matrix(entries, dead=np.flatnonzero(~live[self.nodes]))
        lossy = entries.of_shunt & (entries.value.real != 0)
        self.lossy_shunts = self._matrix(selected(entries, lossy)) if lossy.any() else None
        self.source_nodes = np.unique(place[entries.row[entries.of_source]])
        of_source = selected(entries, entries.of_source)
        self.source_admittance = np.zeros((len(self.source_nodes),) * 2, dtype=complex)
        row = np.searchsorted(self.source_nodes, place[of_source.row])
        column = np.searchsorted(self.source_nodes, place[of_source.column])
        np.add.at(self.source_admittance, (row, column), of_source.value)

        self.live_legs = live[phases.legs.one] & live[phases.legs.other] & topology.live[phases.legs.bus]
        legs = selected(phases.legs, self.live_legs)
        ends = {"one": place[legs.one], "other": place[legs.other]}
        self.legs: Table[Leg] = _table(Leg, legs, **ends, fixed_p=legs.fixed.real, fixed_q=legs.fixed.imag)
        self.source_current = np.append(phases.source_current[self.nodes], 0.0)
        gauges = selected(phases.gauges, topology.live[phases.gauges.bus])
        self.gauges: Table[Gauge] = _table(Gauge, gauges, one=place[gauges.one], other=place[gauges.other])
        self._outputs: dict[tuple[bool, bool], tuple[Table[ElementEnd], CsrPattern]] = {}

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def legs_with(self, powers: Legs) -> Table[Leg]:
        """Return a copy of `legs` with the shares and the uncontrolled generation of `powers`."""
        table = self.legs.copy()
        fixed = powers.fixed[self.live_legs]
        table["share_p"] = powers.share_p[self.live_legs]
        table["share_q"] = powers.share_q[self.live_legs]
        table["fixed_p"] = fixed.real
        table["fixed_q"] = fixed.imag
        return table

    @cached_property
    def admittance_slots(self) -> Scatter:
        """Return where Y's values go in the real Jacobian: each g + jb becomes [[g, −b], [b, g]]."""
        row = 2 * self.admittance.row
        column = 2 * self.admittance.column
        real = 2 * np.arange(len(row))
        imaginary = 2 * np.arange(len(row)) + 1
        slots = [self.tree.slots(row + down, column + across) for down, across in np.ndindex(2, 2)]
        return _scatter(slots, [real, imaginary, imaginary, real], np.repeat([1.0, -1.0, 1.0, 1.0], len(row)))

    @cached_property
    def leg_slots(self) -> Scatter:
        """Return where each leg's 2×2 derivative of current by voltage goes in the Jacobian."""
        slots = []
        picks = []
        signs = []
        for row_end, column_end in (("one", "one"), ("one", "other"), ("other", "one"), ("other", "other")):
            row = self.legs[row_end].astype(np.int64)
            column = self.legs[column_end].astype(np.int64)
            leg = np.flatnonzero((row < self.n_nodes) & (column < self.n_nodes))
            for number, (across, down) in enumerate(np.ndindex(2, 2)):
                slots.append(self.tree.slots(2 * row[leg] + down, 2 * column[leg] + across))
                picks.append(4 * leg + number)
                signs.append(np.full(len(leg), 1.0 if row_end == column_end else -1.0))
        return _scatter(slots, picks, np.concatenate(signs))

    @cached_property
    def three_phases(self) -> Table[ThreePhases]:
        """Return the sites that have three live phases, other than those on a split-phase winding."""
        phases = self._phases
        nodes = np.full((len(self._phases.site_name), 3), NONE)
        is_phase = (phases.node_number <= 3) & np.append(self._live, False)[phases.node_bus]
        nodes[phases.node_site[is_phase], phases.node_number[is_phase] - 1] = np.flatnonzero(is_phase)
        nodes = nodes[(nodes != NONE).all(axis=1) & ~phases.site_split]
        table = ThreePhases.table(len(nodes))
        table["a"], table["b"], table["c"] = self.place[nodes].T
        table["bus_a"], table["bus_b"], table["bus_c"] = phases.node_bus[nodes].T
        return table

    @cached_property
    def ammeters(self) -> tuple[TappedRows, TappedRows]:
        """Return two matrices that give the branches' currents [p.u.] from the node voltages.

        The first gives the current at each branch's to end. The second gives that at its from end, referred to the to
        side.
        """
        phases = self._phases
        at_to_end = np.where(phases.to_conductor == phases.from_conductor, -phases.referred, 1.0)
        return self._ammeters(phases.to_conductor, at_to_end), self._ammeters(phases.from_conductor, phases.referred)

    @cached_property
    def inputs(self) -> tuple[Table[ElementEnd], CsrPattern]:
        """Return the legs' ends, and the pattern of Bᵀ: a row for each bus's P, and then for each bus's Q."""
        ends = self._ends(self.legs)
        n_buses = len(self.nothing)
        bus = self.legs["bus"][ends["owner"]].astype(np.int64)
        return ends, _pattern(np.append(bus, n_buses + bus), np.tile(ends["node"], 2), 2 * n_buses)

    def outputs(self, *, flows: bool, terminals: bool) -> tuple[Table[ElementEnd], CsrPattern]:
        """Return the gauges' ends, and the pattern of C: a row for each of a model's `Outputs`.

        `flows` adds the rows of the source and the currents. Without `terminals`, the terminals' rows are empty.
        """
        if (flows, terminals) not in self._outputs:
            ends: Any = self._ends(self.gauges)
            ends = ends[terminals | ~self._terminal[self.gauges["bus"][ends["owner"]]]]
            rows = [self.gauges["bus"][ends["owner"]]]
            nodes = [ends["node"]]
            count = len(self.nothing)
            if flows:
                ammeters = self.ammeters[0]
                n_branches = len(self._phases.element)
                rows += [np.full(len(self.source_nodes), count)]
                rows += [count + 1 + part * n_branches + ammeters.row for part in range(2)]
                nodes += [self.source_nodes, ammeters.column, ammeters.column]
                count += 1 + 2 * n_branches
            self._outputs[flows, terminals] = ends, _pattern(np.concatenate(rows), np.concatenate(nodes), count)
        return self._outputs[flows, terminals]

    def _ends(self, pairs: Any) -> Table[ElementEnd]:
        """Return the ends of some legs or gauges that are not at earth, in the order of their buses."""
        node = np.column_stack([pairs["one"], pairs["other"]]).ravel()
        kept = np.flatnonzero(node < self.n_nodes)
        kept = kept[np.argsort(pairs["bus"][kept // 2], kind="stable")]
        ends = ElementEnd.table(len(kept))
        ends["owner"] = kept // 2
        ends["node"] = node[kept]
        ends["sign"] = np.where(kept % 2, -1.0, 1.0)
        return ends

    def _matrix(self, entries: Admittances, dead: Ints | None = None) -> TappedRows:
        """Return the nodal matrix of some admittance entries, with a small shunt at each node in `dead`."""
        dead = np.zeros(0, dtype=np.int64) if dead is None else dead
        return TappedRows(
            self.n_nodes + 1,
            row=np.append(self.place[entries.row], dead),
            column=np.append(self.place[entries.column], dead),
            value=np.append(entries.value, np.full(len(dead), _DEAD_SHUNT)),
            control=np.append(entries.control, np.full(len(dead), NONE)),
            position=np.append(entries.position, np.zeros_like(dead)),
        )

    def _ammeters(self, conductor: Ints, weight: Floats) -> TappedRows:
        """Return a matrix with a row for each branch: the admittances of its `conductor`, times its `weight`."""
        entries = selected(self._entries, np.argsort(self._entries.conductor, kind="stable"))
        first = np.searchsorted(entries.conductor, conductor, "left")
        stop = np.searchsorted(entries.conductor, conductor, "right")
        branch = np.repeat(np.arange(len(conductor)), stop - first)
        entries = selected(entries, first[branch] + np.arange(len(branch)) - np.searchsorted(branch, branch))
        value: Complexes = PHASES * weight[branch] * entries.value
        return TappedRows(len(conductor), branch, self.place[entries.column], value, entries.control, entries.position)


def _conducting_positions(entries: Admittances) -> dict[int, set[int]]:
    """Return, for each control that acts on a branch, the positions at which that branch conducts."""
    moved = (entries.control != NONE) & (entries.branch != NONE)
    control = entries.control[moved]
    position = entries.position[moved]
    return {each: set(position[control == each].tolist()) for each in np.unique(control).tolist()}


def _arrange(phases: Phases, entries: Admittances) -> tuple[BlockTree, Ints]:
    """Return the block tree of the sites that the sources reach, and their nodes in its order."""
    count = len(phases.site_name)
    site = phases.node_site
    one, other = np.divmod(np.unique(site[entries.row] * count + site[entries.column]), count)
    roots = np.unique(site[entries.row[entries.of_source]])
    group, parent = tree_of_groups(one[one != other], other[one != other], roots, count)
    nodes = np.flatnonzero(group[site] >= 0)
    nodes = nodes[np.argsort(group[site[nodes]], kind="stable")]
    return BlockTree(2 * np.bincount(group[site[nodes]]), parent), nodes


def _scatter(slots: list[Ints], picks: list[Ints], signs: Floats) -> Scatter:
    """Return the `Scatter` of some groups of entries, sorted by slot."""
    order = np.argsort(np.concatenate(slots), kind="stable")
    return Scatter(np.concatenate(slots)[order], np.concatenate(picks)[order], signs[order])


def _pattern(rows: Ints, nodes: Ints, count: int) -> CsrPattern:
    """Return the pattern of `count` rows with an entry at each (row, node). `rows` must be sorted."""
    start = np.append(0, np.cumsum(2 * np.bincount(rows, minlength=count)))
    return CsrPattern(start, (2 * nodes.astype(np.int64)[:, None] + np.arange(2)).ravel())


def _table(kind: Any, columns: Any, **instead: np.ndarray) -> Any:
    """Return a dataclass of arrays as a table of the `Row` class `kind`. Columns in `instead` replace its own."""
    table = kind.table(len(getattr(columns, fields(columns)[0].name)))
    for name in kind.dtype.names:
        table[name] = instead[name] if name in instead else getattr(columns, name)
    return table

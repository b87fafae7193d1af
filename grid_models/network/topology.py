"""This module finds the buses that a set of switch states energises, and the tree that feeds them.

The linear models are built on a `Topology`, and the plant makes a new one when a switch or a tap moves.
"""

import numpy as np
from scipy.sparse import coo_array, csgraph

from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.feeder import Feeder


class Topology:
    """A `Topology` says how each bus is fed: it is a spanning forest of the closed branches, rooted at the substations.

    Closed switches and parallel branches make no loop: a switch is an edge with no impedance, and parallel
    branches are one edge, named after the first of them.

    Attributes:
        active: branches that carry power.
        node: for each bus, a label shared by the buses that closed switches join.
        leader: for each branch, the first branch parallel to it.
        order: the live buses but the substations, each after its parent.
        parent, branch: for each bus, its parent and the branch to it; -1 where there is none.
        live: buses that a substation feeds.
        free: live buses whose voltage no substation or generator holds.
        chords: branches that close a loop.
    """

    def __init__(self, feeder: Feeder, closed: Flags) -> None:
        self.feeder = feeder
        self.closed = closed
        if feeder.phases is None:
            self._work_out()
        else:
            vars(self).update(feeder.memo.get((Topology, state_key(closed, None)), self._work_out))

    def _work_out(self) -> dict[str, Ints | Flags]:
        """Set the attributes, and return them."""
        feeder = self.feeder
        closed = self.closed
        start = feeder.from_bus
        end = feeder.to_bus
        n = feeder.n_buses
        usable = closed & feeder.in_service[start] & feeder.in_service[end]
        ideal = usable & feeder.ideal
        switches = coo_array((np.ones(ideal.sum()), (start[ideal], end[ideal])), shape=(n, n))
        self.node: Ints = csgraph.connected_components(switches, directed=False)[1].astype(np.int64)
        series = usable & (self.node[start] != self.node[end])
        self.leader = self._leaders(np.flatnonzero(series))
        edges = np.flatnonzero(series & (self.leader == np.arange(feeder.n_branches)))
        self.order, self.parent, self.branch = self._span(np.flatnonzero(ideal), edges)

        self.live: Flags = feeder.source.copy()
        self.live[self.order] = True
        self.active: Flags = usable & self.live[start]
        self.free: Flags = self.live & ~np.isin(self.node, self.node[np.isfinite(feeder.held_pu)])
        self.chords: Ints = np.setdiff1d(edges[self.active[edges]], self.branch)
        if feeder.phases is not None:
            self.live = feeder.phases.with_live_terminals(self.live)
        return {name: value for name, value in vars(self).items() if name not in ("feeder", "closed")}

    @property
    def regulated(self) -> Ints:
        """Return the live buses at which a generator holds the voltage: the PV buses of a power flow."""
        return np.flatnonzero(self.live & np.isfinite(self.feeder.held_pu) & ~self.feeder.source)

    @property
    def two_way(self) -> Ints:
        """Return the active branches whose impedance differs by direction, so that their ends' currents differ."""
        return np.flatnonzero(self.active & ((self.feeder.r_asym != 0) | (self.feeder.x_asym != 0)))

    @property
    def radial(self) -> bool:
        """Return whether every flow follows from the injections below it, as LinDistFlow assumes.

        Coupled phases do not.
        """
        return (
            self.feeder.phases is None and len(self.chords) == 0 and len(self.regulated) == 0 and len(self.two_way) == 0
        )

    def next_above(self, marked: Flags) -> Ints:
        """Return, for each bus, the next `marked` one toward the substation, or −1."""
        above = self.parent.copy()
        while True:
            passed = np.flatnonzero((above >= 0) & ~marked[above])
            if len(passed) == 0:
                return above
            above[passed] = above[above[passed]]

    def loop(self, chord: int) -> list[int | str]:
        """Return the buses around the loop that a chord closes, or along its path between two substations."""
        up = self._path_to_root(self.feeder.from_bus[chord])
        down = self._path_to_root(self.feeder.to_bus[chord])
        while len(up) > 1 and len(down) > 1 and up[-2] == down[-2]:
            del up[-1], down[-1]
        return [self.feeder.site_label(bus) for bus in up[::-1] + down]

    def _path_to_root(self, bus: int) -> list[int]:
        path = [bus]
        while self.parent[path[-1]] >= 0:
            path.append(self.parent[path[-1]])
        return path

    def _leaders(self, series: Ints) -> Ints:
        """Return the first branch parallel to each. Branches are parallel if they join the same nodes at one ratio."""
        feeder = self.feeder
        start = self.node[feeder.from_bus[series]]
        end = self.node[feeder.to_bus[series]]
        turns = (feeder.ratio * np.exp(1j * feeder.shift_rad))[series].round(12)
        swap = (turns == 1) & (start > end)
        ends = np.where(swap, end * feeder.n_buses + start, start * feeder.n_buses + end)
        key = ends * len(series) + np.unique(turns, return_inverse=True)[1]
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        leader = np.arange(feeder.n_branches)
        leader[series] = series[first[group]]
        return leader

    def _span(self, switches: Ints, edges: Ints) -> tuple[Ints, Ints, Ints]:
        """Span the graph from a root above all substations. Switches go first, so that only impedances are chords."""
        feeder = self.feeder
        root = self.feeder.n_buses
        sources = np.flatnonzero(feeder.source)
        branch = np.concatenate([np.full(len(sources), -1), switches, edges])
        start = np.where(branch < 0, root, feeder.from_bus[branch])
        end = np.concatenate([sources, feeder.to_bus[branch[len(sources) :]]])
        low = np.minimum(start, end)
        high = np.maximum(start, end)
        rank = np.unique(low * (root + 1) + high, return_index=True)[1]
        graph = coo_array((rank + 1.0, (low[rank].astype(np.int32), high[rank].astype(np.int32))), (root + 1,) * 2)
        tree = csgraph.minimum_spanning_tree(graph).tocoo()
        visited, above = csgraph.breadth_first_order(tree, root, directed=False)

        parent = np.where((above[:root] < 0) | feeder.source, -1, above[:root]).astype(np.int64)
        feeding = np.full(root + 1, -1)
        for child, other in ((tree.row, tree.col), (tree.col, tree.row)):
            downward = above[child] == other
            feeding[child[downward]] = branch[tree.data[downward].astype(np.int64) - 1]
        order = visited[1:].astype(np.int64)
        return order[parent[order] >= 0], parent, feeding[:root]


def state_key(closed: Flags, taps: Floats | None) -> bytes:
    """Return a key that is equal for equal switch states and tap positions, and so for the same network."""
    switches = np.asarray(closed, dtype=bool).tobytes()
    return switches if taps is None else switches + (np.asarray(taps, dtype=float) + 0.0).tobytes()  # −0 becomes 0

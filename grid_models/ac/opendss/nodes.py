"""This module numbers a circuit's sites and nodes, and chooses the voltages that become a `Feeder`'s buses.

At an earthed site, each phase's voltage is measured to the neutral if there is one, and otherwise to earth. At an
unearthed site of two or three phases, the voltages are line to line.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.ac.opendss.snapshot import CircuitElement, CircuitSnapshot, ElementTerminal
from grid_models.arrays import Ints
from grid_models.network.phases import EARTH, NONE

#: By OpenDSS's convention, the nodes 1 to 3 are phases.
_LAST_PHASE = 3
#: Two voltages a and b are in opposition if |a + b| / |a − b| is below this. That ratio is 0 for the halves of a split
#: phase, and 0.58 for two of three phases.
_OPPOSED = 0.25
#: A node with a higher number than the phases is a neutral if its voltage is below this [p.u.].
_NEUTRAL_PU = 0.3
#: A winding is earthed if its admittance to earth is over this share of its own. The engine gives every winding a far
#: smaller leak to earth.
_LEAK = 1e-4


class FeederBus(NamedTuple):
    """A bus of the `Feeder` stands for one voltage at a site: weight·|V[one] − V[other]|."""

    site: str
    one: int  #: node numbers; 0 is earth
    other: int
    weight: float  #: 1/√3 for a line-to-line voltage, and otherwise 1

    @property
    def name(self) -> str:
        """Return the bus's name, such as `632.1`, or `632.1-2` between two nodes."""
        return f"{self.site}.{self.one}" + (f"-{self.other}" if self.other else "")


class Nodes:
    """`Nodes` gives each site, node and bus of a circuit its position in the feeder's arrays."""

    def __init__(self, snapshot: CircuitSnapshot) -> None:
        self.site = {name: position for position, name in enumerate(snapshot.site_kv)}
        self.numbers: dict[str, list[int]] = defaultdict(list)
        for name in snapshot.nodes:
            site, _, number = name.rpartition(".")
            self.numbers[site].append(int(number))
        pairs = [(site, number) for site in self.site for number in sorted(self.numbers[site])]
        self._node = {pair: position for position, pair in enumerate(pairs)}
        self.names = [f"{site}.{number}" for site, number in pairs]
        self.node_site = np.array([self.site[site] for site, _ in pairs])
        self.node_number = np.array([number for _, number in pairs])
        #: Each node's base voltage, line to neutral [V].
        self.base_v = 1000 * np.array(list(snapshot.site_kv.values()))[self.node_site]

        #: Each site's voltage level, as a number that the sites between the same transformers share.
        self.level = self._zones([element for element in snapshot.elements if not element.has_windings])
        self.earthed = self._earthed(snapshot)
        for site, number in _inner_nodes(snapshot):
            self.numbers[site].remove(number)
        #: Which sites are split-phase services.
        self.split = np.array([self._is_split(snapshot, site) for site in self.site])

        self.buses: list[FeederBus] = []
        self._between: dict[tuple[str, frozenset[int]], int] = {}
        self.node_bus = np.full(len(pairs), NONE)
        for site in self.site:
            self._add_buses(snapshot, site)

    def node(self, site: str, number: int) -> int:
        """Return the position of a site's node, or EARTH for the number 0."""
        return self._node[site, number] if number else EARTH

    def bus(self, site: str, number: int) -> int:
        """Return the position of the bus that stands for a node, or NONE for earth, a neutral or an inner node."""
        return int(self.node_bus[self._node[site, number]]) if number else NONE

    def bus_of_leg(self, site: str, one: int, other: int) -> int:
        """Return the bus that is the voltage between two nodes, or else that of the first phase among them."""
        own = self.bus(site, one) if self.bus(site, one) != NONE else self.bus(site, other)
        return self._between.get((site, frozenset((one, other))), own)

    def is_one_pair(self, site: str) -> bool:
        """Return whether the site is two wires with one voltage between them."""
        return not self.earthed[self.site[site]] and len(self.numbers[site]) == 2

    def _add_buses(self, snapshot: CircuitSnapshot, site: str) -> None:
        """Add the buses of one site."""
        numbers = sorted(self.numbers[site])
        low_v = _NEUTRAL_PU * 1000 * snapshot.site_kv[site]
        neutrals = [n for n in numbers if n > _LAST_PHASE and abs(snapshot.voltages[f"{site}.{n}"]) < low_v]
        phases = [number for number in numbers if number not in neutrals]
        if self.earthed[self.site[site]] or len(phases) not in (2, 3):
            found = [FeederBus(site, phase, min(neutrals, default=0), 1.0) for phase in phases]
        else:
            phases = [3, 1] if phases == [1, 3] else phases
            pairs = zip(phases, phases[1:] + phases[: len(phases) - 2], strict=False)
            found = [FeederBus(site, one, other, 1 / math.sqrt(3)) for one, other in pairs]
        for phase, bus in zip(phases, [*range(len(found)), 0], strict=False):  # two wires share their one bus
            self.node_bus[self._node[site, phase]] = len(self.buses) + bus
        for each in found:
            self._between[site, frozenset((each.one, each.other))] = len(self.buses)
            self.buses.append(each)

    def _is_split(self, snapshot: CircuitSnapshot, site: str) -> bool:
        """Return whether its first two nodes are in opposition, as on the two halves of a centre-tapped winding."""
        one, other, *_ = [snapshot.voltages[f"{site}.{number}"] for number in sorted(self.numbers[site])] + [0j, 0j]
        return bool(self.earthed[self.site[site]] and abs(one + other) < _OPPOSED * abs(one - other))

    def _earthed(self, snapshot: CircuitSnapshot) -> np.ndarray:
        """Return which sites are earthed: wired to a source, or to a winding or reactor with an end at earth."""
        earthed = [self.site[source.ends[0].site] for source in snapshot.sources]
        for element in snapshot.elements:
            if element.kind != "capacitor":
                earthed += [self.site[end.site] for end in element.ends if _earths(element, end)]
        zone = self._zones([element for element in snapshot.elements if element.kind != "transformer"])
        return np.isin(zone, zone[earthed])

    def _zones(self, elements: list[CircuitElement]) -> Ints:
        """Return a number for each site, which is the same for the sites that the `elements` join.

        A shunt in delta has only one end, and joins nothing.
        """
        joined = [[self.site[end.site] for end in element.ends[:2]] for element in elements if len(element.ends) > 1]
        one, other = np.array(joined, dtype=np.int32).reshape(-1, 2).T
        graph = sparse.coo_array((np.ones(len(one)), (one, other)), shape=(len(self.site),) * 2)
        return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _inner_nodes(snapshot: CircuitSnapshot) -> set[tuple[str, int]]:
    """Return the nodes that are neither a phase nor a neutral, such as a bank's star point."""
    users: dict[tuple[str, int], list[CircuitElement]] = defaultdict(list)
    for element in snapshot.sources + snapshot.elements:
        for node in _nodes_of(element):
            users[node].append(element)
    served = {(consumer.site, number) for consumer in snapshot.consumers for leg in consumer.legs for number in leg}
    return {node for node, elements in users.items() if node not in served and _is_inner(snapshot, node, elements)}


def _is_inner(snapshot: CircuitSnapshot, node: tuple[str, int], users: list[CircuitElement]) -> bool:
    """Return whether a node lies inside a capacitor bank, filter or transformer. `users` are the elements on it."""

    def volts(site: str, number: int) -> float:
        return abs(snapshot.voltages.get(f"{site}.{number}", 0.0))

    site, number = node
    if all(element.kind in ("capacitor", "reactor") for element in users):
        around = {other for element in users for other in _nodes_of(element)}
        on_one_site = all(other == site for other, _ in around)
        is_low = volts(*node) < _NEUTRAL_PU * max(volts(*other) for other in around)
        return number > _LAST_PHASE if on_one_site else is_low
    # The star of a transformer that nothing else touches
    only, *others = users
    stars = [end.nodes[-1] for end in only.ends if end.site == site and only.has_windings and only.phases > 1]
    return not others and stars == [number] and number > _LAST_PHASE


def _nodes_of(element: CircuitElement) -> set[tuple[str, int]]:
    """Return the site and number of each node that an element touches, apart from earth."""
    return {(end.site, number) for end in element.ends for number in end.nodes if number}


def _earths(element: CircuitElement, end: ElementTerminal) -> bool:
    """Return whether an element earths the site at one of its terminals.

    A delta winding has a spare conductor at earth, which carries nothing. A star may be earthed by its `rneut`.
    """
    first = element.ends.index(end) * len(end.nodes)
    own = slice(first, first + len(end.nodes))
    carried = element.admittance[own]
    if element.kind == "transformer" and abs(carried[:, own].sum()) > _LEAK * abs(carried[:, own]).max():
        return True
    return any(node == 0 and np.count_nonzero(row) > 1 for node, row in zip(end.nodes, carried, strict=True))

"""An element's conductors as branches between buses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.ac.opendss.nodes import Nodes
from grid_models.ac.opendss.snapshot import CircuitElement, CircuitSnapshot
from grid_models.network.phases import NONE


class ConductorBranch(NamedTuple):
    element: int  #: among the survey's
    from_bus: int
    to_bus: int
    from_conductor: int  #: among the element's own
    to_conductor: int
    to_end: int


def list_branches(snapshot: CircuitSnapshot, nodes: Nodes) -> list[ConductorBranch]:
    """In the order of their elements. A shunt has none."""
    branches, spare = [], []
    for index, element in enumerate(snapshot.elements):
        for end in range(1, len(element.ends)):
            starts, stops = (
                _conductors_with_buses(element, 0, end, nodes),
                _conductors_with_buses(element, end, 0, nodes),
            )
            count = min(len(starts), len(stops))
            pairs = list(zip(starts, stops, strict=False))
            if element.has_windings and element.phases == 1 and count:
                others = [(starts[0], stop) for stop in stops[1:]] + [(start, stops[0]) for start in starts[1:]]
                spare += [ConductorBranch(index, a[1], b[1], a[0], b[0], end) for a, b in others]
                pairs = pairs[:1]
            branches += [
                ConductorBranch(index, a[1], b[1], a[0], b[0], end) for a, b in pairs if NONE != a[1] != b[1] != NONE
            ]
    sources = [nodes.bus(source.ends[0].site, node) for source in snapshot.sources for node in source.ends[0].nodes]
    return sorted(
        branches + _needed_spares(spare, branches, sources, len(nodes.buses)), key=lambda branch: branch.element
    )


def _conductors_with_buses(element: CircuitElement, end: int, far_end: int, nodes: Nodes) -> list[tuple[int, int]]:
    """The conductors of one end, each with its bus."""
    site, numbers, _ = element.ends[end]
    first, buses = end * len(numbers), [nodes.bus(site, number) for number in numbers]
    if len(numbers) == 2 and nodes.is_one_pair(element.ends[far_end].site):
        buses = [nodes.bus_of_leg(site, *numbers)] * 2
    carriers = list(enumerate(buses, start=first))
    if not element.has_windings:
        return carriers
    return [each for each in carriers if each[1] != NONE] if element.phases == 1 else carriers[: element.phases]


def _needed_spares(
    spare: list[ConductorBranch], branches: list[ConductorBranch], sources: list[int], count: int
) -> list[ConductorBranch]:
    """A single-phase winding between two phases feeds its second one only if nothing else does, as in an open delta."""
    ends = [(branch.from_bus, branch.to_bus) for branch in branches] + [(bus, count) for bus in sources if bus != NONE]
    one, other = np.array(ends, dtype=np.int32).T
    graph = sparse.coo_array((np.ones(len(one)), (one, other)), shape=(count + 1,) * 2)
    island, needed = csgraph.connected_components(graph, directed=False)[1], []
    for branch in spare:
        if island[branch.from_bus] != island[branch.to_bus]:
            island[island == island[branch.to_bus]] = island[branch.from_bus]
            needed.append(branch)
    return needed

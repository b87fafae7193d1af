"""An element's conductors as branches between buses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.ac.opendss.nodes import Nodes
from grid_models.ac.opendss.survey import Element, Survey
from grid_models.network.phases import NONE


class Branch(NamedTuple):
    element: int  #: among the survey's
    from_bus: int
    to_bus: int
    from_conductor: int  #: among the element's own
    to_conductor: int
    to_end: int


def list_branches(survey: Survey, nodes: Nodes) -> list[Branch]:
    """In the order of their elements. A shunt has none."""
    branches, spare = [], []
    for index, element in enumerate(survey.elements):
        for end in range(1, len(element.ends)):
            starts, stops = _carriers(element, 0, end, nodes), _carriers(element, end, 0, nodes)
            count = min(len(starts), len(stops))
            pairs = list(zip(starts, stops, strict=False))
            if element.has_windings and element.phases == 1 and count:
                others = [(starts[0], stop) for stop in stops[1:]] + [(start, stops[0]) for start in starts[1:]]
                spare += [Branch(index, a[1], b[1], a[0], b[0], end) for a, b in others]
                pairs = pairs[:1]
            branches += [Branch(index, a[1], b[1], a[0], b[0], end) for a, b in pairs if NONE != a[1] != b[1] != NONE]
    sources = [nodes.bus(source.ends[0].site, node) for source in survey.sources for node in source.ends[0].nodes]
    return sorted(branches + _needed(spare, branches, sources, len(nodes.buses)), key=lambda branch: branch.element)


def _carriers(element: Element, end: int, far_end: int, nodes: Nodes) -> list[tuple[int, int]]:
    """The conductors of one end, each with its bus."""
    site, numbers, _ = element.ends[end]
    first, buses = end * len(numbers), [nodes.bus(site, number) for number in numbers]
    if len(numbers) == 2 and nodes.is_one_pair(element.ends[far_end].site):
        buses = [nodes.bus_of_leg(site, *numbers)] * 2
    carriers = list(enumerate(buses, start=first))
    if not element.has_windings:
        return carriers
    return [each for each in carriers if each[1] != NONE] if element.phases == 1 else carriers[: element.phases]


def _needed(spare: list[Branch], branches: list[Branch], sources: list[int], count: int) -> list[Branch]:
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

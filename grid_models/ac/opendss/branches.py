"""This module gives an unbalanced `Feeder` a branch for each conductor of each series element, such as a line.

They give the feeder its topology, and are where currents are measured. The coupling between conductors is not in them,
but in the admittances that `Conversion` puts into the feeder's `phases`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.ac.opendss.nodes import Nodes
from grid_models.ac.opendss.snapshot import CircuitElement, CircuitSnapshot
from grid_models.network.phases import NONE


class ConductorBranch(NamedTuple):
    """A conductor's path through an element is one branch of the `Feeder`, between two buses."""

    element: int  #: its position among the snapshot's elements
    from_bus: int
    to_bus: int
    from_conductor: int  #: its row in the element's admittance matrix
    to_conductor: int
    to_end: int  #: the element's terminal at which it ends; it starts at the first


def list_branches(snapshot: CircuitSnapshot, nodes: Nodes) -> list[ConductorBranch]:
    """Return the circuit's branches, in the order of their elements. A shunt element has none."""
    branches = []
    spare = []
    for index, element in enumerate(snapshot.elements):
        for end in range(1, len(element.ends)):
            starts = _conductors_with_buses(element, 0, end, nodes)
            stops = _conductors_with_buses(element, end, 0, nodes)
            count = min(len(starts), len(stops))
            pairs = list(zip(starts, stops, strict=False))
            if element.has_windings and element.phases == 1 and count:
                others = [(starts[0], stop) for stop in stops[1:]] + [(start, stops[0]) for start in starts[1:]]
                spare += [_branch(index, start, stop, end) for start, stop in others]
                pairs = pairs[:1]
            for start, stop in pairs:
                branch = _branch(index, start, stop, end)
                if NONE not in (branch.from_bus, branch.to_bus) and branch.from_bus != branch.to_bus:
                    branches.append(branch)
    sources = [nodes.bus(source.ends[0].site, node) for source in snapshot.sources for node in source.ends[0].nodes]
    branches += _needed_spares(spare, branches, sources, len(nodes.buses))
    return sorted(branches, key=lambda branch: branch.element)


def _branch(element: int, start: tuple[int, int], stop: tuple[int, int], to_end: int) -> ConductorBranch:
    """Return the branch between two conductors, each of which is given with its bus."""
    from_conductor, from_bus = start
    to_conductor, to_bus = stop
    return ConductorBranch(element, from_bus, to_bus, from_conductor, to_conductor, to_end)


def _conductors_with_buses(element: CircuitElement, end: int, far_end: int, nodes: Nodes) -> list[tuple[int, int]]:
    """Return the conductors at one terminal of an element, each with its bus."""
    site, numbers, _ = element.ends[end]
    first = end * len(numbers)
    buses = [nodes.bus(site, number) for number in numbers]
    if len(numbers) == 2 and nodes.is_one_pair(element.ends[far_end].site):
        buses = [nodes.bus_of_leg(site, *numbers)] * 2
    carriers = list(enumerate(buses, start=first))
    if not element.has_windings:
        return carriers
    return [each for each in carriers if each[1] != NONE] if element.phases == 1 else carriers[: element.phases]


def _needed_spares(
    spare: list[ConductorBranch], branches: list[ConductorBranch], sources: list[int], count: int
) -> list[ConductorBranch]:
    """Return those of the `spare` branches that join buses which would otherwise be apart.

    A single-phase winding between two phases gets a branch to its second phase only if nothing else feeds that phase,
    as in an open delta. `count` is the number of buses.
    """
    ends = [(branch.from_bus, branch.to_bus) for branch in branches] + [(bus, count) for bus in sources if bus != NONE]
    one, other = np.array(ends, dtype=np.int32).T
    graph = sparse.coo_array((np.ones(len(one)), (one, other)), shape=(count + 1,) * 2)
    island = csgraph.connected_components(graph, directed=False)[1]
    needed = []
    for branch in spare:
        if island[branch.from_bus] != island[branch.to_bus]:
            island[island == island[branch.to_bus]] = island[branch.from_bus]
            needed.append(branch)
    return needed

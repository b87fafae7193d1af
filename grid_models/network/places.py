"""This module locates a feeder's buses: on a map, along the lines, by phase, and as sites for new units.

Plots and reports use the first three, and a scenario's `spread` uses the last.
"""

from dataclasses import replace

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats
from grid_models.errors import FeederError
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.fleet import Unit
from grid_models.network.terminals import customers, legs_of
from grid_models.network.topology import Topology


def coordinates(feeder: Feeder) -> Complexes:
    """Return each bus's map coordinates as x + jy, with NaN where the feeder's source gives none."""
    phases = feeder.phases
    if phases is None:
        return np.full(feeder.n_buses, np.nan, dtype=complex)
    return (phases.site_x + 1j * phases.site_y)[phases.bus_site]


def distances(topology: Topology) -> tuple[Floats, str]:
    """Return each bus's distance from its substation, and the unit of that.

    The unit is km if a script gives most of its lines a length. Otherwise the distance is a count of lines or branches.
    """
    feeder = topology.feeder
    phases = topology.feeder.phases
    length = (~feeder.ideal).astype(float)
    unit = "branches"
    if phases is not None:
        km = phases.element_km[phases.element]
        is_line = feeder.kind == BranchKind.LINE
        in_km = 2 * np.isfinite(km).sum() > is_line.sum()
        length, unit = (np.nan_to_num(km), "km") if in_km else (is_line.astype(float), "lines")
    distance = np.zeros(feeder.n_buses)
    for bus in topology.order:
        distance[bus] = distance[topology.parent[bus]] + length[topology.branch[bus]]
    return distance, unit


def phase_names(topology: Topology) -> np.ndarray:
    """Return the name of each bus's phase, which is empty on a balanced feeder.

    The two halves of a split-phase service count as the phase that feeds them.
    """
    phases = topology.feeder.phases
    if phases is None:
        return np.full(topology.feeder.n_buses, "", dtype=object)
    names = np.array([name.partition(".")[2] for name in topology.feeder.bus_name], dtype=object)
    earthed = phases.site_earthed[phases.bus_site]
    names[earthed] = [name.partition("-")[0] for name in names[earthed]]
    for bus in topology.order[phases.site_split[phases.bus_site[topology.order]]]:
        names[bus] = names[topology.parent[bus]]
    return names


def sites_for(unit: Unit, feeder: Feeder, among: str) -> dict[int, int | str]:
    """Return the numbers and names of the buses that a `spread` may choose. A substation is never among them.

    Args:
        unit: the unit to place. A bus must have the phases and the earthing that it needs.
        feeder: the feeder to place it on.
        among: with "customers", only buses that have a load count.
    """
    usable = np.flatnonzero(feeder.in_service & ~feeder.source)
    if among == "customers":
        usable = usable[_has_customer(unit, feeder)[usable]]
    phases = feeder.phases
    if phases is None:
        return {bus: bus for bus in feeder.bus_id[usable].tolist()}
    sites: dict[int, int | str] = {}
    for bus in usable[np.unique(phases.bus_site[usable], return_index=True)[1]].tolist():
        try:
            legs_of(replace(unit, bus=bus), phases)
        except FeederError:
            continue
        sites[bus] = feeder.site_label(bus)
    return sites


def _has_customer(unit: Unit, feeder: Feeder) -> Flags:
    """Flag the live buses with a load. On an unbalanced feeder, flag all nodes of a bus with a load on the unit's
    phases.
    """
    served = customers(feeder, np.zeros(0, dtype=np.int64)) & Topology(feeder, feeder.closed).live
    phases = feeder.phases
    if phases is None:
        return served
    if unit.phases:
        served &= np.isin(np.arange(feeder.n_buses), phases.node_bus[np.isin(phases.node_number, unit.phases)])
    return np.isin(phases.bus_site, phases.bus_site[served])

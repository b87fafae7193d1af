"""This module models the connection of units to an unbalanced feeder, on any of a bus's phases, in wye or in delta.

A unit whose power enters at several nodes gets a *terminal*, which is one more bus. `phases.py` explains the terms.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from grid_models.arrays import Flags, Ints
from grid_models.errors import FeederError
from grid_models.network.feeder import BY_BUS, Feeder
from grid_models.network.fleet import Unit
from grid_models.network.phases import EARTH, NONE, Gauges, Legs, Phases, joined
from grid_models.reuse import reused

Leg = tuple[int, int]  #: two nodes


def legs_of(unit: Unit, phases: Phases) -> list[Leg]:
    """Return the pairs of nodes at which a unit's power enters, in equal parts.

    Raises:
        FeederError: if its bus lacks the phases or the earthing for that connection.
    """
    site = phases.bus_site[unit.bus]
    at_site = np.flatnonzero(phases.node_site == site)
    name = phases.site_name[site]
    node = {int(phases.node_number[each]): int(each) for each in at_site if phases.node_bus[each] != NONE}
    missing = [phase for phase in unit.phases if phase not in node]
    if missing:
        raise FeederError(f"bus {name} has no phase {missing[0]}; it has {', '.join(map(str, node))}")
    nodes = [node[phase] for phase in unit.phases or node]
    earthed = phases.site_earthed[site]
    if not earthed and (unit.connection == "wye" or len(nodes) == 1):
        raise FeederError(
            f"nothing earths bus {name}, so a unit goes between phases there, as in phases: [1, 2], connection: delta"
        )
    if unit.connection != "delta" and earthed:
        neutral = int(phases.gauges.other[unit.bus])
        return [(each, neutral) for each in nodes]
    if len(nodes) == 1:
        raise FeederError("a unit in delta goes between phases; give two or three, as in phases: [1, 2]")
    return list(zip(nodes, nodes[1:] + nodes[: len(nodes) - 2], strict=False))


def connect(feeder: Feeder, units: Sequence[Unit]) -> tuple[Feeder, list[int]]:
    """Return the feeder with the terminals that the units need, and the bus that takes each unit's power."""
    phases = feeder.phases
    if phases is None:
        return feeder, [unit.bus for unit in units]
    return _connect(feeder, phases, [legs_of(unit, phases) for unit in units])


def connect_across(feeder: Feeder, buses: Ints) -> tuple[Feeder, list[int]]:
    """Return what `connect` does, for injections across some buses' own voltages, whatever their loads' legs."""
    phases = feeder.phases
    if phases is None:
        return feeder, buses.tolist()
    return _connect(feeder, phases, [[(int(phases.gauges.one[b]), int(phases.gauges.other[b]))] for b in buses])


def _connect(feeder: Feeder, phases: Phases, connections: list[list[Leg]]) -> tuple[Feeder, list[int]]:
    known = dict(reused("plain buses", phases, lambda: _plain_buses(phases)))
    new: list[list[Leg]] = []
    buses = []
    for legs in connections:
        key = frozenset(map(frozenset, legs))
        if key not in known:
            known[key] = feeder.n_buses + len(new)
            new.append(legs)
        buses.append(known[key])
    return (_with_terminals(feeder, phases, new) if new else feeder), buses


def _plain_buses(phases: Phases) -> dict[frozenset[frozenset[int]], int]:
    """Return the buses that take all their power across their own voltage, by that leg."""
    legs = phases.legs
    gauges = phases.gauges
    own_one = gauges.one[legs.bus]
    own_other = gauges.other[legs.bus]
    is_own = (legs.one == own_one) & (legs.other == own_other) | (legs.one == own_other) & (legs.other == own_one)
    may_share = (legs.share_p != 0) | (legs.share_q != 0) | (legs.fixed == 0)  # a load of no power may follow a shape
    mixed = legs.bus[~is_own & may_share]
    plain = np.setdiff1d(np.flatnonzero(~phases.terminal), mixed).tolist()
    return {frozenset([frozenset((int(gauges.one[bus]), int(gauges.other[bus])))]): bus for bus in plain}


def _with_terminals(feeder: Feeder, phases: Phases, terminals: list[list[Leg]]) -> Feeder:
    """Return the feeder with one more bus for each list of legs."""
    sizes = np.array([len(legs) for legs in terminals])
    one, other = np.concatenate(terminals).T.copy()
    bus = np.repeat(feeder.n_buses + np.arange(len(sizes)), sizes)
    share = np.repeat(1 / sizes, sizes)
    anchor = phases.node_bus[[legs[0][0] for legs in terminals]]
    extended = replace(
        phases,
        bus_site=np.append(phases.bus_site, phases.bus_site[anchor]),
        bus_anchor=np.append(phases.bus_anchor, anchor),
        legs=joined(phases.legs, Legs.constant(one, other, bus, share)),
        gauges=joined(phases.gauges, Gauges(one, other, bus, share / _rated_span(phases, one, other))),
    )
    added = {name: np.zeros(len(sizes), dtype=getattr(feeder, name).dtype) for name in BY_BUS}
    added |= {name: getattr(feeder, name)[anchor] for name in ("bus_kv", "in_service", "held_pu")}
    added["bus_id"] = np.unique(bus)
    by_bus: dict[str, Any] = {name: np.append(getattr(feeder, name), values) for name, values in added.items()}
    names = tuple(_name(phases, legs) for legs in terminals)
    return replace(feeder, phases=extended, bus_name=feeder.bus_name + names, **by_bus)


def _rated_span(phases: Phases, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the rated voltage across legs [p.u.]: 1 to neutral, √3 between phases, and 2 across a split phase."""
    between = (other != EARTH) & (phases.node_bus[other] != NONE)
    return np.where(between, np.where(phases.site_split[phases.node_site[one]], 2.0, np.sqrt(3)), 1.0)


def _name(phases: Phases, legs: list[Leg]) -> str:
    numbers = ["-".join(str(phases.node_number[node]) for node in leg if node != EARTH) for leg in legs]
    return ".".join([phases.site_name[phases.node_site[legs[0][0]]], *numbers])


def customers(feeder: Feeder, unit_buses: Ints) -> Flags:
    """Flag the buses that have a load or a unit. Where that is between two phases, both count."""
    served = (feeder.load_p != 0) | (feeder.load_q != 0)
    served[unit_buses] = True
    return nodes_behind(feeder, served)


def nodes_behind(feeder: Feeder, served: Flags) -> Flags:
    """Flag the buses, other than terminals, at which the power of the `served` buses enters."""
    phases = feeder.phases
    if phases is None:
        return served
    served = served.copy()
    legs = phases.legs
    gauges = phases.gauges
    used = served[legs.bus] & ((legs.share_p != 0) | (legs.share_q != 0))
    across = np.isin(_pair_numbers(gauges.one, gauges.other), _pair_numbers(legs.one[used], legs.other[used]))
    touched = np.isin(gauges.one, [legs.one[used], legs.other[used]])
    served[gauges.bus[np.where(phases.site_earthed[phases.bus_site[gauges.bus]], touched, across)]] = True
    return served & ~phases.terminal


def _pair_numbers(one: Ints, other: Ints) -> Ints:
    """Return a number for each pair of nodes, which is the same in either order."""
    return (np.maximum(one, other) << 32) + np.minimum(one, other)

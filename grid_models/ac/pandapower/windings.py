"""This module models three-winding transformers as their delta equivalents: a branch between each pair of windings.

pandapower models one as a star with an inner bus. Eliminating that bus leaves a `Feeder` with only the buses of the
user's network.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from grid_models.ac.pandapower.internals import SIDES, PerUnitCase
from grid_models.arrays import Complexes

#: The high-, medium- and low-voltage terminals, as rows of a transformer's admittance matrix.
_WINDINGS = range(len(SIDES))
#: The row of the star point in that matrix.
_STAR = 3


class WindingBranch(NamedTuple):
    """One branch of the delta equivalent joins two windings [p.u.]. Its ends are bus numbers."""

    from_bus: int
    to_bus: int
    impedance: complex
    turns: complex
    closed: bool


def delta_equivalents(net: Any, case: PerUnitCase) -> tuple[list[WindingBranch], Complexes]:
    """Return the branches, and each bus's admittance to earth [p.u.], that replace pandapower's stars.

    The star point, and each terminal k behind an open switch, are eliminated by Kron reduction:

        Y'[i, j] = Y[i, j] − Y[i, k]·Y[k, j] / Y[k, k]

    Each entry off the diagonal then gives a branch, and what is left of the diagonal goes to earth.

    Parameters
    ----------
    net
        The network.
    case
        Its per-unit parameters, from `build_case`.
    """
    open_ends_hang = not net.user_pf_options.get("neglect_open_switch_branches")
    windings = []
    to_earth = np.zeros(len(net.bus), dtype=complex)
    for position, (unit, joined, opened) in enumerate(_connections(net)):
        buses = (unit.hv_bus, unit.mv_bus, unit.lv_bus)
        hanging = opened if open_ends_hang else []
        if not joined:
            continue
        rows = position + len(net.trafo3w) * np.array(_WINDINGS)
        admittance = _star(case, rows, joined + hanging)
        admittance[_STAR, _STAR] += case.star_shunt[position]
        for inner in (*hanging, _STAR):  # Kron's reduction
            admittance -= np.outer(admittance[:, inner], admittance[inner]) / admittance[inner, inner]

        high, middle, low = case.branches["trafo3w"].turns[rows]
        to_star = (1 / high, middle, low)  # the star's voltage over each bus's, at no load
        left_over = admittance.diagonal().copy()
        for i, j in combinations(joined, 2):
            turns = to_star[j] / to_star[i]
            series = -admittance[i, j] * np.conj(turns)
            left_over[i] -= series / abs(turns) ** 2
            left_over[j] -= series
            windings.append(WindingBranch(buses[i], buses[j], 1 / series, turns, bool(unit.in_service)))
        for k in joined if unit.in_service else ():
            to_earth[net.bus.index.get_loc(buses[k])] += left_over[k]
    return windings, to_earth


def winding_pairs(net: Any) -> list[tuple[int, int, int]]:
    """Return the transformer's position, the from winding and the to winding of each equivalent branch."""
    return [
        (position, start, end)
        for position, (_, joined, _) in enumerate(_connections(net))
        for start, end in combinations(joined, 2)
    ]


def _connections(net: Any) -> Iterator[tuple[Any, list[int], list[int]]]:
    """Yield each transformer's row, its windings that are joined to a bus in service, and its open windings."""
    switches = net.switch[(net.switch.et == "t3") & ~net.switch.closed.astype(bool)]
    open_ends = set(zip(switches.element, switches.bus, strict=True))
    for unit in net.trafo3w.itertuples():
        buses = (unit.hv_bus, unit.mv_bus, unit.lv_bus)
        opened = [k for k in _WINDINGS if (unit.Index, buses[k]) in open_ends]
        yield unit, [k for k in _WINDINGS if k not in opened and net.bus.in_service[buses[k]]], opened


def _star(case: PerUnitCase, rows: np.ndarray, arms: list[int]) -> np.ndarray:
    """Return the admittance matrix of the three terminals and the star point, with only the given `arms`.

    The high-voltage arm runs from its terminal to the star point, and the other two run away from it.
    """
    ports = case.star_arms
    admittance = np.zeros((4, 4), dtype=complex)
    for arm in arms:
        ends = [arm, _STAR] if arm == 0 else [_STAR, arm]
        row = rows[arm]
        admittance[np.ix_(ends, ends)] += [[ports.ff[row], ports.ft[row]], [ports.tf[row], ports.tt[row]]]
    return admittance

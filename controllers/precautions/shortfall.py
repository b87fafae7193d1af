"""Keeping the limits when the units give less than their caps.

Problem (3) holds the limits at the caps. What the shortfall would do to each output narrows its limit, with one
exception. Absorbing for a sun that does not come pulls the voltage under, and no higher cap mends that, as a narrower
band would suggest. So there the absorbing itself is bounded.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controllers.limits.shapes import Band, Disc, Limits
from controllers.problem import Problem, halves
from grid_models.arrays import Flags, Floats, Matrix
from grid_models.linear.outputs import lengths
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet

_APART = 0.3  # one sky is over all phases, so only this share of the shortfall can be on one of them alone
_MOST_NARROWING = 0.7  # of a band's width, or a disc's radius
_GROWTH, _FIRST_SHARE = 3.0, 0.07  # where absorbing is bounded at all, it grows by this factor a step, from this share
_CLOSE = 0.2  # a unit that moves a bus by this share of the most that any does, gives way in full for that bus
_WORST_BUSES = 5
_NEGLIGIBLE_PU = 1e-4


class Shortfalls(NamedTuple):
    """How much less than its setpoints each unit may give."""

    p: Floats
    absorbed: Floats  #: of Q, while it is still at its cap


class Reserve:
    def __init__(self, feeder: Feeder, fleet: Fleet) -> None:
        self._groups, self._size = _by_phase(feeder, fleet), np.tile(fleet.size, 2)

    def allowed_for(self, problem: Problem, u: Floats, shortfall: Shortfalls) -> Problem:
        """`u` are the last setpoints, within the present box."""
        changes, no_q = self._changes(problem, -shortfall.p), np.zeros(len(shortfall.p))
        together = changes.sum(axis=0)
        apart = _APART * (abs(changes).sum(axis=0) - abs(together)) / 2
        down, up = np.maximum(-together, 0) + apart, np.maximum(together, 0) + apart

        voltage, *flows = problem.limits.bands
        at, pulls = voltage.at, problem.lower < 0
        unaided = problem.quantities(np.where(pulls, 0.0, u))[at] - down[at]
        aided = unaided + problem.rise(np.where(pulls, np.maximum(u, 0.0), 0.0))[: len(unaided)]
        room = np.where(problem.model.topology.free, aided - voltage.lower, np.inf)

        if shortfall.absorbed.any():
            up[at] += np.maximum(problem.rise(np.append(no_q, shortfall.absorbed))[: len(room)], 0.0)
        bands = [_narrowed(voltage, down[at] * (unaided < voltage.lower), up[at])]
        bands += [_narrowed(band, down[band.at], up[band.at]) for band in flows]
        values = problem.quantities(u) if problem.limits.discs else u
        discs = [_shrunk(disc, values[disc.at], changes[:, disc.at]) for disc in problem.limits.discs]
        lower = np.where(pulls, -self._most_absorbed(problem, u, np.maximum(room, 0.0)), problem.lower)
        return replace(problem, lower=lower, limits=Limits(bands, discs, problem.limits.circles))

    def share_that_fits(self, problem: Problem, values: Floats, more_p: Floats) -> float:
        """Of some more power, so that the quantities keep the network's limits on whichever phases it comes."""
        changes = self._changes(problem, more_p)
        up, down = np.maximum(changes, 0.0).sum(axis=0), np.maximum(-changes, 0.0).sum(axis=0)
        needs_and_rooms = []
        for band in problem.limits.bands:
            needs_and_rooms.append((up[band.at], band.upper - values[band.at]))
            needs_and_rooms.append((down[band.at], values[band.at] - band.lower))
        for disc in problem.limits.discs:
            needs_and_rooms.append((lengths((up + down)[disc.at]), disc.radius - lengths(values[disc.at])))
        need, room = np.hstack(needs_and_rooms)
        room = np.maximum(room, 0.0)
        lacking = need > room
        return float(np.min(room[lacking] / need[lacking], initial=1.0))

    def _changes(self, problem: Problem, p: Floats) -> Matrix:
        """What a change of P does to the network's quantities: a row for each group of units."""
        rises = np.array([problem.rise(np.append(p * group, 0 * p)) for group in self._groups])
        return np.hstack([np.zeros((len(rises), 2 * len(p))), rises])

    def _most_absorbed(self, problem: Problem, u: Floats, room: Floats) -> Floats:
        """Of Q, and of P by storage: shares of what lowers no voltage by more than its room, in today's proportions."""
        most, n_buses = np.maximum(-problem.lower, 0.0), len(room)
        if (problem.rise(most)[:n_buses] <= room).all():
            return most
        most = np.minimum(most, _GROWTH * (np.maximum(-u, 0.0) + _FIRST_SHARE * self._size))
        for _ in range(_WORST_BUSES):
            lack = problem.rise(most)[:n_buses] - room
            if lack[worst := lack.argmax()] < _NEGLIGIBLE_PU:
                break
            effect = np.maximum(problem.gradient(int(worst)), 0.0) * (most > 0)
            part = most * np.minimum(effect / (_CLOSE * effect.max()), 1.0)
            most = most - part * min(lack[worst] / (effect @ part), 1.0)
        return most


def _narrowed(band: Band, down: Floats, up: Floats) -> Band:
    fits = np.minimum(_MOST_NARROWING * (band.upper - band.lower) / np.maximum(down + up, 1e-9), 1.0)
    return replace(band, lower=band.lower + fits * down, upper=band.upper - fits * up)


def _shrunk(disc: Disc, values: Floats, changes: Floats) -> Disc:
    """Only where less power means more current in the same direction: elsewhere a smaller disc would curtail."""
    length, growth = lengths(values), np.zeros(len(disc.radius))
    for change in changes:
        growth += np.maximum(lengths(values + change) - length, 0.0) * (halves(values)[0] * halves(change)[0] > 0)
    return replace(disc, radius=disc.radius - np.minimum(growth, _MOST_NARROWING * disc.radius))


def _by_phase(feeder: Feeder, fleet: Fleet) -> list[Flags]:
    """Units that move the voltages alike. Power on one phase can lower another's voltage, so each may fall alone."""
    if (phases := feeder.phases) is None:
        return [np.ones(len(fleet), dtype=bool)]
    number = np.zeros(feeder.n_buses + 1, dtype=int)
    number[phases.node_bus] = phases.node_number
    legs = np.bincount(phases.legs.bus, minlength=feeder.n_buses)[fleet.bus]
    kind = np.where(feeder.terminal[fleet.bus] & (legs > 2), 0, number[phases.bus_anchor[fleet.bus]])
    return [kind == each for each in np.unique(kind)]

"""How the box, a band and a disc enter the Newton system of the multiplier form, and how their gaps follow its step."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from controllers.limits.shapes import GIVE, Band, Disc, Limit
from controllers.pc.pairs import Pair, Path, bind_the_worst, has_switched, linearise
from controllers.problem import Problem
from grid_models.arrays import Floats, Ints, Row, Table
from grid_models.compiled import kernel
from grid_models.linear.outputs import lengths
from grid_models.linear.terms import Term

_BOX_GIVE = 1e-12  # only keeps a binding bound's weight within what floating point resolves
_NO_RANGE = 1e-12
_NEGLIGIBLE_MULTIPLIER = 1e-9  # of a disc far from binding; left out, it spares the solver that branch
_FAR = 0.015  # p.u. of margin: more than two steps of a tap changer
_SLACK = 1.0  # a gap with which a constraint starts afresh, far from binding


class Quantity(Row):
    """An entry of u, or an output, at the present u: with today's data, and with the forecast."""

    now: float
    ahead: float


class System(NamedTuple):
    """The rows that a step works on, one for each quantity."""

    quantities: Table[Quantity]
    terms: Table[Term]

    def part(self, at: slice) -> "System":
        return System(self.quantities[at], self.terms[at])


class Constraints(Protocol):
    """The state of one limit."""

    def add(self, path: Table[Path]) -> None:
        """Add its terms to the system."""

    def advance(self) -> bool:
        """Follow the system's step, and tell whether any constraint began or ceased to bind."""

    def release(self) -> None:
        """Forget the multipliers."""

    def meet_data(self) -> None:
        """Bind at once those that new data have broken, and let go of those that they leave far inside."""


class _Bound(Row):
    """A band's or a disc's data. A disc's radius is `upper`."""

    lower: float
    upper: float
    per_size: float
    give: float  #: in p.u. of margin


def _bounds(limit: Limit, lower: Floats | float, upper: Floats) -> Table[_Bound]:
    table = _Bound.table(len(upper))
    table["lower"], table["upper"] = lower, upper
    table["per_size"], table["give"] = 1 / limit.size, limit.give / limit.size**2
    return table


def _pairs(count: int, gap: float) -> Table[Pair]:
    pairs = Pair.table(count)
    pairs["gap"] = gap
    return pairs


@kernel
def _meet_data(pairs: Table[Pair], margin: Floats, neighbour: Ints, far: float) -> None:
    for j in range(len(pairs)):
        pairs[j].bound = pairs[j].gap < 0
        if (pairs[j].gap > 0 > margin[j]) or (pairs[j].gap < 0 and margin[j] > far):
            pairs[j].gap = margin[j]
    bind_the_worst(pairs, neighbour)


class BoxConstraints:
    """The bounds on u, which move with the weather.

    A power whose bounds are equal leaves the problem. Its gaps are then NaN, and it returns with fresh ones.
    """

    def __init__(self, system: System, cost: Floats) -> None:
        self._softness = float(1 / cost.max()) if len(cost) else 0.0
        self._quantities, self._terms = system
        self._below, self._above = _pairs(len(self._terms), np.nan), _pairs(len(self._terms), np.nan)

    def returning_share(self, ahead: Problem) -> float:
        """The share of the whole range of u that belongs to powers which return in this step."""
        return _returning_share(self._below, ahead.lower, ahead.upper, ahead.unit)

    def add(self, now: Problem, ahead: Problem, path: Table[Path]) -> None:
        _add_box(
            self._quantities,
            self._terms,
            self._below,
            self._above,
            now.lower,
            now.upper,
            ahead.lower,
            ahead.upper,
            ahead.unit,
            self._softness,
            path,
        )

    def advance(self, u: Floats, unit: float) -> None:
        """Move u too."""
        _advance_box(self._terms, self._below, self._above, u, unit)

    def release(self) -> None:
        self._below["gap"] = self._above["gap"] = np.nan

    def meet_data(self, ahead: Problem) -> None:
        u, alone = self._quantities["ahead"], np.full(len(self._terms), -1)
        _meet_data(self._below, (u - ahead.lower) / ahead.unit, alone, np.inf)
        _meet_data(self._above, (ahead.upper - u) / ahead.unit, alone, np.inf)


@kernel
def _returning_share(pairs: Table[Pair], lower: Floats, upper: Floats, unit: float) -> float:
    returning, whole = 0.0, _NO_RANGE * unit
    for i in range(len(lower)):
        whole += upper[i] - lower[i]
        if np.isnan(pairs[i].gap) and upper[i] - lower[i] >= _NO_RANGE * unit:
            returning += upper[i] - lower[i]
    return returning / whole


@kernel
def _add_box(
    quantities: Table[Quantity],
    terms: Table[Term],
    below: Table[Pair],
    above: Table[Pair],
    lower: Floats,
    upper: Floats,
    lower_ahead: Floats,
    upper_ahead: Floats,
    unit: float,
    softness: float,
    path: Table[Path],
) -> None:
    per_unit = 1 / unit
    damping = _BOX_GIVE + path[0].damping * softness * per_unit**2
    for i in range(len(terms)):
        u, term = quantities[i].now, terms[i]
        width = (upper_ahead[i] - lower_ahead[i]) * per_unit
        if width < _NO_RANGE:
            term.weight, term.step = np.inf, lower_ahead[i] - u
            below[i].gap = above[i].gap = np.nan
            continue
        if np.isnan(below[i].gap):
            below[i].gap = above[i].gap = path[0].s + width
        floor = linearise(
            below[i], (u - lower[i]) * per_unit, (u - lower_ahead[i]) * per_unit, _BOX_GIVE, damping, path[0]
        )
        ceiling = linearise(
            above[i], (upper[i] - u) * per_unit, (upper_ahead[i] - u) * per_unit, _BOX_GIVE, damping, path[0]
        )
        term.weight += (floor.weight + ceiling.weight) * per_unit**2
        term.pull += (floor.pull - ceiling.pull) * per_unit


@kernel
def _advance_box(terms: Table[Term], below: Table[Pair], above: Table[Pair], u: Floats, unit: float) -> None:
    per_unit = 1 / unit
    for i in range(len(u)):
        u[i] += terms[i].step
        below[i].gap += below[i].slope * terms[i].step * per_unit
        above[i].gap -= above[i].slope * terms[i].step * per_unit


class BandConstraints:
    def __init__(self, system: System, band: Band, gap: float) -> None:
        self._system = system
        self._quantities, self._terms = system.part(band.at)
        self._below, self._above = _pairs(len(band.size), gap), _pairs(len(band.size), gap)
        self.take(band)

    def take(self, band: Band) -> None:
        """The same limit in a new topology."""
        self._bounds, self._neighbour = _bounds(band, band.lower, band.upper), band.neighbour
        self._bend = band.bend

    def add_bend(self, problem: Problem, centre: Floats) -> None:
        """Add the bend's curvature times λ, if the band binds. `centre` is the u at which the model was linearised."""
        if self._bend is not None and self._above[0].gap < 0:
            quantities, terms = self._system.part(self._bend.at)
            multiplier = -self._above[0].gap * self._bounds[0].per_size
            weight = multiplier * self._bend.curvature
            terms["weight"] += weight
            terms["pull"] += weight * (quantities["ahead"] - problem.quantities(centre)[self._bend.at])

    def add(self, path: Table[Path]) -> None:
        _add_band(self._quantities, self._terms, self._below, self._above, self._bounds, path)

    def advance(self) -> bool:
        return _advance_band(self._terms, self._below, self._above, self._bounds, self._neighbour)

    def release(self) -> None:
        self._below["gap"] = self._above["gap"] = _SLACK

    def meet_data(self) -> None:
        values, bounds = self._quantities["ahead"], self._bounds
        _meet_data(self._below, (values - bounds["lower"]) * bounds["per_size"], self._neighbour, _FAR)
        _meet_data(self._above, (bounds["upper"] - values) * bounds["per_size"], self._neighbour, _FAR)


@kernel
def _add_band(
    quantities: Table[Quantity],
    terms: Table[Term],
    below: Table[Pair],
    above: Table[Pair],
    bounds: Table[_Bound],
    path: Table[Path],
) -> None:
    damping = 1 + path[0].damping / GIVE
    for j in range(len(terms)):
        value, term, bound = quantities[j], terms[j], bounds[j]
        per_size = bound.per_size
        if bound.lower > -np.inf:
            margin, margin_ahead = (value.now - bound.lower) * per_size, (value.ahead - bound.lower) * per_size
            floor = linearise(below[j], margin, margin_ahead, bound.give, bound.give * damping, path[0])
            term.weight += floor.weight * per_size**2
            term.pull += floor.pull * per_size
        if bound.upper < np.inf:
            margin, margin_ahead = (bound.upper - value.now) * per_size, (bound.upper - value.ahead) * per_size
            ceiling = linearise(above[j], margin, margin_ahead, bound.give, bound.give * damping, path[0])
            term.weight += ceiling.weight * per_size**2
            term.pull -= ceiling.pull * per_size


@kernel
def _advance_band(
    terms: Table[Term], below: Table[Pair], above: Table[Pair], bounds: Table[_Bound], neighbour: Ints
) -> bool:
    switched = False
    for j in range(len(terms)):
        rise = terms[j].step * bounds[j].per_size
        below[j].gap += below[j].slope * rise
        above[j].gap -= above[j].slope * rise
        switched |= has_switched(below[j]) | has_switched(above[j])
    if switched:
        bind_the_worst(below, neighbour)
        bind_the_worst(above, neighbour)
    return switched


class _Normal(Row):
    """How much of a disc's margin a step of each of its two quantities takes."""

    first: float
    second: float


class DiscConstraints:
    """A disc is linearised where its quantities stand, and its curvature times λ joins the Hessian.

    Outside, the margin is radius − length. Inside it is (radius² − length²) / (2·radius), which meets that smoothly
    and has no corner at the centre.
    """

    def __init__(self, system: System, disc: Disc, gap: float) -> None:
        self._quantities, self._terms = system.part(disc.at)
        self._pairs, self._normals = _pairs(len(disc.size), gap), _Normal.table(len(disc.size))
        self.take(disc)

    def take(self, disc: Disc) -> None:
        """The same limit in a new topology."""
        self._bounds, self._neighbour = _bounds(disc, 0.0, disc.radius), disc.neighbour
        unlimited = np.isinf(disc.radius)
        self._pairs["gap"][unlimited], self._pairs["slope"][unlimited] = _SLACK, 0.0
        self._pairs["bound"][unlimited] = False

    @property
    def binds(self) -> bool:
        return bool((self._pairs["gap"] < 0).any())

    def add(self, path: Table[Path]) -> None:
        _add_disc(self._quantities, self._terms, self._pairs, self._normals, self._bounds, path)

    def advance(self) -> bool:
        return _advance_disc(self._terms, self._pairs, self._normals, self._neighbour)

    def release(self) -> None:
        self._pairs["gap"] = _SLACK

    def meet_data(self) -> None:
        margin = (self._bounds["upper"] - lengths(self._quantities["ahead"])) * self._bounds["per_size"]
        _meet_data(self._pairs, margin, self._neighbour, _FAR)


@kernel
def _disc_margin(square: float, radius: float) -> float:
    return radius - math.sqrt(square) if square > radius * radius else (radius - square / radius) / 2


@kernel
def _add_disc(
    quantities: Table[Quantity],
    terms: Table[Term],
    pairs: Table[Pair],
    normals: Table[_Normal],
    bounds: Table[_Bound],
    path: Table[Path],
) -> None:
    count, damping = len(pairs), 1 + path[0].damping / GIVE
    for k in range(count):
        bound, normal = bounds[k], normals[k]
        if bound.upper == np.inf:
            continue
        first, second, on_first, on_second = quantities[k], quantities[count + k], terms[k], terms[count + k]
        square = first.ahead**2 + second.ahead**2
        margin = _disc_margin(first.now**2 + second.now**2, bound.upper) * bound.per_size
        edge = linearise(
            pairs[k],
            margin,
            _disc_margin(square, bound.upper) * bound.per_size,
            bound.give,
            bound.give * damping,
            path[0],
        )

        curvature = bound.per_size / (math.sqrt(square) if square > bound.upper**2 else bound.upper)
        normal.first, normal.second = first.ahead * curvature, second.ahead * curvature
        if edge.multiplier < _NEGLIGIBLE_MULTIPLIER:
            continue
        on_first.weight += edge.weight * normal.first**2 + edge.multiplier * curvature
        on_second.weight += edge.weight * normal.second**2 + edge.multiplier * curvature
        on_first.cross += edge.weight * normal.first * normal.second
        on_first.pull -= edge.pull * normal.first
        on_second.pull -= edge.pull * normal.second


@kernel
def _advance_disc(terms: Table[Term], pairs: Table[Pair], normals: Table[_Normal], neighbour: Ints) -> bool:
    switched = False
    for k in range(len(pairs)):
        taken = normals[k].first * terms[k].step + normals[k].second * terms[len(pairs) + k].step
        pairs[k].gap -= pairs[k].slope * taken
        switched |= has_switched(pairs[k])
    if switched:
        bind_the_worst(pairs, neighbour)
    return switched

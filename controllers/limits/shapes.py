"""The two shapes that every limit has: a band on single quantities, or a disc on pairs of them.

The quantities are one vector: u, and then the linear model's outputs. Solvers know shapes, not kinds of limit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controllers.protocol import Objective
from grid_models.arrays import Floats, Ints
from grid_models.linear.model import LinearModel
from grid_models.linear.outputs import lengths
from grid_models.network.fleet import Fleet

#: A limit's `give` is this share of what its multiplier would move the quantity by. So it suits any feeder and base.
GIVE = 1e-5

#: Margins are measured as voltages are, in p.u., and the usual band of voltage is a tenth of that wide. For tolerances
#: to mean as much on a flow, one p.u. of its margin is this many times its rating.
RATINGS_IN_A_PU = 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Limit(ABC):
    """Constraints of one kind. Each array has an entry for each constraint."""

    at: slice  #: the quantities that it holds
    size: Floats  #: how much of the quantity is one p.u. of margin
    give: Floats  #: ε, how far the quantity may pass the limit for each unit of its multiplier, if no u can meet it
    neighbour: Ints  #: the constraint next toward the substation, which is often nearly the same one; or -1

    @abstractmethod
    def nearest(self, values: Floats) -> Floats:
        """The nearest values that keep the limit."""

    @abstractmethod
    def excess(self, values: Floats) -> Floats:
        """How far past each constraint the values are [p.u. of margin]; negative inside."""

    @abstractmethod
    def shared(self, values: np.ndarray) -> np.ndarray:
        """For each quantity, the largest of the values that belong to its constraint."""

    @abstractmethod
    def spread(self, values: Floats) -> Floats:
        """A value for each constraint, as one for each quantity."""


class Bend(NamedTuple):
    """What a linear model leaves out of a quantity: ½·Σ curvature·change², over some other quantities."""

    at: slice
    curvature: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Band(Limit):
    """lower ≤ quantity ≤ upper. Either may be infinite."""

    lower: Floats
    upper: Floats
    bend: Bend | None = None  #: of a band on one quantity, if a step toward its upper limit must allow for that

    def nearest(self, values: Floats) -> Floats:
        return np.clip(values, self.lower, self.upper)

    def excess(self, values: Floats) -> Floats:
        return np.maximum(self.lower - values, values - self.upper) / self.size

    def shared(self, values: np.ndarray) -> np.ndarray:
        return values

    def spread(self, values: Floats) -> Floats:
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class Disc(Limit):
    """first² + second² ≤ radius², which may be infinite. `at` has all the firsts, and then all the seconds."""

    radius: Floats

    def nearest(self, values: Floats) -> Floats:
        length = lengths(values)
        return values * self.spread(np.divide(self.radius, length, np.ones(len(length)), where=length > self.radius))

    def excess(self, values: Floats) -> Floats:
        return (lengths(values) - self.radius) / self.size

    def shared(self, values: np.ndarray) -> np.ndarray:
        return self.spread(values.reshape(2, -1).max(axis=0))

    def spread(self, values: Floats) -> Floats:
        return np.tile(values, 2)


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits by shape. `circles` are discs on u: the devices keep them whatever is asked, and they never give way."""

    bands: list[Band] = field(default_factory=list)
    discs: list[Disc] = field(default_factory=list)
    circles: list[Disc] = field(default_factory=list)

    def __add__(self, other: "Limits") -> "Limits":
        return Limits(self.bands + other.bands, self.discs + other.discs, self.circles + other.circles)

    @property
    def of_network(self) -> list[Limit]:
        return [*self.bands, *self.discs]


@dataclass(frozen=True, eq=False)
class Site:
    """What a kind of limit is made from."""

    model: LinearModel
    fleet: Fleet
    objective: Objective
    cost: Floats  #: the diagonal of K

    @property
    def softness(self) -> Floats:
        """How far a price moves each entry of u: 1/K.

        A cheap power is soon at its bound, and then holds no limit. So none counts as more than three times as soft
        as the dearest, which is the ratio of the paper's costs.
        """
        return 1 / np.maximum(self.cost, self.cost.max(initial=0) / 3)

    def place(self, outputs: slice) -> slice:
        """Where some of the model's outputs stand among the quantities."""
        return slice(len(self.cost) + outputs.start, len(self.cost) + outputs.stop)

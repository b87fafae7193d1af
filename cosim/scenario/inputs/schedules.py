"""This module defines time series of absolute powers, as meter tables and a feeder's own profiles give them.

An ordinary profile scales a bus's nominal load. A schedule gives the power itself, as a weighted sum of curves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from grid_models.arrays import Floats, Matrix

#: A bus's load and its `surplus` [p.u.], which is uncontrolled generation beyond `Feeder.fixed_p` and `fixed_q`; and
#: what sun or wind offer a unit, or what a unit of `type: load` demands, as a share of its rating.
Quantity = Literal["load_p", "load_q", "surplus", "surplus_q", "offered"]


class Summand(NamedTuple):
    """A summand adds `factor` times one curve to one quantity, at one bus or unit."""

    curve: int
    quantity: Quantity
    place: int  #: the position of the bus or unit
    factor: float


@dataclass(frozen=True, eq=False)
class PowerSchedule:
    """A schedule holds curves with the same sample times, and the weighted sums that are made of them."""

    time_s: Floats  #: from the run's start
    curves: Matrix  #: a row for each time
    terms: Sequence[Summand]

    @classmethod
    def constant(cls, terms: Sequence[Summand]) -> "PowerSchedule":
        """Return a schedule whose only curve, number 0, is always 1."""
        return cls(np.array([0.0, 1.0]), np.ones((2, 1)), terms)

    def in_kw(self, base_kw: float) -> tuple[list[tuple[int, Quantity, int]], Floats]:
        """Return where each term acts, and its factor in kW or kvar, given the power base `base_kw`.

        The factors of `offered` stay shares of the rating.
        """
        factors = [term.factor * (1.0 if term.quantity == "offered" else base_kw) for term in self.terms]
        return [(term.curve, term.quantity, term.place) for term in self.terms], np.array(factors)

    def weights(self, quantity: Quantity, width: int) -> csr_array:
        """Return the sparse matrix that maps the curves to a quantity at each of `width` buses or units."""
        terms = [term for term in self.terms if term.quantity == quantity]
        where = [term.place for term in terms], [term.curve for term in terms]
        return csr_array(([term.factor for term in terms], where), shape=(width, self.curves.shape[1]), dtype=float)


def generation_varies(schedules: Sequence[PowerSchedule], quantity: Quantity = "surplus") -> bool:
    """Return whether uncontrolled generation departs from `Feeder.fixed_p`, or for `surplus_q` from `fixed_q`."""
    return any(term.quantity == quantity for schedule in schedules for term in schedule.terms)

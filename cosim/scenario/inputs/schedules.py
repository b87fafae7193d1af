"""Powers that are given outright over time, and not as a share of a bus's nominal load."""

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
    """One curve's part in one quantity."""

    curve: int
    quantity: Quantity
    place: int  #: the position of the bus or unit
    factor: float


@dataclass(frozen=True, eq=False)
class PowerSchedule:
    """Curves with the same times, and the sums that are made of them."""

    time_s: Floats  #: from the run's start
    curves: Matrix  #: a row for each time
    terms: Sequence[Summand]

    @classmethod
    def constant(cls, terms: Sequence[Summand]) -> "PowerSchedule":
        """A schedule whose only curve, number 0, is always 1."""
        return cls(np.array([0.0, 1.0]), np.ones((2, 1)), terms)

    def in_kw(self, base_kw: float) -> tuple[list[tuple[int, Quantity, int]], Floats]:
        """The terms in a form that does not depend on the per-unit base: where each acts, and its factor."""
        factors = [term.factor * (1.0 if term.quantity == "offered" else base_kw) for term in self.terms]
        return [(term.curve, term.quantity, term.place) for term in self.terms], np.array(factors)

    def weights(self, quantity: Quantity, width: int) -> csr_array:
        """The matrix from the curves to a quantity at each of `width` places."""
        terms = [term for term in self.terms if term.quantity == quantity]
        where = [term.place for term in terms], [term.curve for term in terms]
        return csr_array(([term.factor for term in terms], where), shape=(width, self.curves.shape[1]), dtype=float)


def generation_varies(schedules: Sequence[PowerSchedule], quantity: Quantity = "surplus") -> bool:
    """Whether uncontrolled generation departs from `Feeder.fixed_p`, or from `fixed_q`."""
    return any(term.quantity == quantity for schedule in schedules for term in schedule.terms)

"""A quadratic cost on the steps of the units' powers and of a model's outputs: one Newton system."""

from typing import NamedTuple

import numpy as np

from grid_models.arrays import Row
from grid_models.compiled import inlined


class Term(Row):
    """The cost ½·weight·step² + pull·step on one quantity.

    A unit's P and Q are a pair, and so are the two parts of a current. The first of a pair also has the cost
    cross·step·(the second's step). A unit's power that is not free to choose has infinite weight, and its step given.
    """

    weight: float
    cross: float
    pull: float
    step: float


class Supply(NamedTuple):
    """How a unit answers a price on the P and Q at its bus: its step is push − soft·price."""

    soft_pp: float
    soft_pq: float
    soft_qq: float
    push_p: float
    push_q: float


@inlined
def supply(p: Term, q: Term) -> Supply:
    """Minimise a unit's own two terms."""
    if p.cross == 0 or np.isinf(p.weight) or np.isinf(q.weight):
        soft_p, soft_q = 1 / p.weight, 1 / q.weight
        push_p = p.step if soft_p == 0 else -soft_p * (p.pull + (p.cross * q.step if soft_q == 0 else 0.0))
        push_q = q.step if soft_q == 0 else -soft_q * (q.pull + (p.cross * p.step if soft_p == 0 else 0.0))
        return Supply(soft_p, 0.0, soft_q, push_p, push_q)
    inverse = 1 / (p.weight * q.weight - p.cross * p.cross)
    soft_pp, soft_pq, soft_qq = q.weight * inverse, -p.cross * inverse, p.weight * inverse
    return Supply(soft_pp, soft_pq, soft_qq, -soft_pp * p.pull - soft_pq * q.pull, -soft_pq * p.pull - soft_qq * q.pull)


@inlined
def answer_price(p: Term, q: Term, price_p: float, price_q: float) -> None:
    """Set a unit's two steps."""
    unit = supply(p, q)
    p.step = unit.push_p - unit.soft_pp * price_p - unit.soft_pq * price_q
    q.step = unit.push_q - unit.soft_pq * price_p - unit.soft_qq * price_q

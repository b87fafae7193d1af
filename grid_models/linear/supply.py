"""The units' part of a Newton system: each is solved on its own, for whatever price the network sets."""

from typing import NamedTuple

import numpy as np

from grid_models.arrays import Floats, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.terms import Term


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


class SupplyRow(Row):
    """`Supply`, for NumPy code."""

    soft_pp: float
    soft_pq: float
    soft_qq: float
    push_p: float
    push_q: float


@kernel
def tabulate(terms: Table[Term], units: Table[SupplyRow]) -> None:
    for i in range(len(units)):
        row = units[i]
        row.soft_pp, row.soft_pq, row.soft_qq, row.push_p, row.push_q = supply(terms[i], terms[len(units) + i])


@kernel
def answer_prices(terms: Table[Term], price_p: Floats, price_q: Floats) -> None:
    for i in range(len(price_p)):
        answer_price(terms[i], terms[len(price_p) + i], price_p[i], price_q[i])

"""This module eliminates the units from a Newton (KKT) system, so that only the network is left to solve.

The network acts on a unit through the Lagrange multipliers, or prices, of the P and Q balance at its bus. With H the
unit's 2×2 Hessian and g its gradient, its best step is −H⁻¹·g − H⁻¹·price. Each model's `minimise` uses this twice: to
set up the network's equations, and to recover the units' steps from the prices.
"""

from typing import NamedTuple

import numpy as np

from grid_models.arrays import Floats, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.terms import Term


class PriceResponse(NamedTuple):
    """A unit responds to the prices of P and Q at its bus with step = free − inverse·price.

    `inverse` is the inverse of the unit's Hessian, and `free` is its step at a price of zero [p.u.].
    """

    inverse_pp: float
    inverse_pq: float
    inverse_qq: float
    free_p: float
    free_q: float


@inlined
def price_response(p: Term, q: Term) -> PriceResponse:
    """Return the price response of a unit whose costs on P and Q are the terms `p` and `q`.

    A power with infinite weight is held at its given step, and does not respond.
    """
    if p.cross == 0 or np.isinf(p.weight) or np.isinf(q.weight):
        inverse_p = 1 / p.weight
        inverse_q = 1 / q.weight
        pull_p = p.pull + (p.cross * q.step if inverse_q == 0 else 0.0)
        pull_q = q.pull + (p.cross * p.step if inverse_p == 0 else 0.0)
        free_p = p.step if inverse_p == 0 else -inverse_p * pull_p
        free_q = q.step if inverse_q == 0 else -inverse_q * pull_q
        return PriceResponse(inverse_p, 0.0, inverse_q, free_p, free_q)
    per_determinant = 1 / (p.weight * q.weight - p.cross * p.cross)
    inverse_pp = q.weight * per_determinant
    inverse_pq = -p.cross * per_determinant
    inverse_qq = p.weight * per_determinant
    free_p = -inverse_pp * p.pull - inverse_pq * q.pull
    free_q = -inverse_pq * p.pull - inverse_qq * q.pull
    return PriceResponse(inverse_pp, inverse_pq, inverse_qq, free_p, free_q)


@inlined
def set_unit_steps(p: Term, q: Term, price_p: float, price_q: float) -> None:
    """Set the steps in a unit's terms `p` and `q` to its response to the prices at its bus."""
    unit = price_response(p, q)
    p.step = unit.free_p - unit.inverse_pp * price_p - unit.inverse_pq * price_q
    q.step = unit.free_q - unit.inverse_pq * price_p - unit.inverse_qq * price_q


class PriceResponseRow(Row):
    """The row has the fields of a `PriceResponse`, so that NumPy code can work on all units at once."""

    inverse_pp: float
    inverse_pq: float
    inverse_qq: float
    free_p: float
    free_q: float


@kernel
def tabulate_responses(terms: Table[Term], units: Table[PriceResponseRow]) -> None:
    """Fill `units` with each unit's price response. `terms` is ordered as for `LinearModel.minimise`."""
    for i in range(len(units)):
        row = units[i]
        response = price_response(terms[i], terms[len(units) + i])
        row.inverse_pp = response.inverse_pp
        row.inverse_pq = response.inverse_pq
        row.inverse_qq = response.inverse_qq
        row.free_p = response.free_p
        row.free_q = response.free_q


@kernel
def set_all_unit_steps(terms: Table[Term], price_p: Floats, price_q: Floats) -> None:
    """Set every unit's steps in `terms`, given the prices of P and Q at each unit."""
    for i in range(len(price_p)):
        set_unit_steps(terms[i], terms[len(price_p) + i], price_p[i], price_q[i])

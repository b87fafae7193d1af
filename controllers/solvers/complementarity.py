"""The compiled parts of the primal-dual step: how each inequality enters the Newton system, and follows its solution.

An inequality has a margin m(u), which is negative when it is broken. At the optimum of the barrier problem (4), with
μ = 1/c and the start-up relaxation s, the Karush-Kuhn-Tucker (KKT) conditions for it are

    m + s = h − e        its slack h, less its violation e
    λ·h = μ              complementarity of the slack and the multiplier λ
    (price − λ)·e = μ    the violation is zero unless λ has reached the price

Newton's method on these three gives Δλ = −shift − weight·Δm, which is a quadratic cost on Δm in the Newton system.
"""

import math

import numpy as np

from controllers import parameters
from grid_models.arrays import Floats, Index, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.terms import Term

#: The states of an inequality. A dormant one is so far from binding that it is left out of the Newton system.
ABSENT, DORMANT, SLACK, BINDING, GIVEN_UP = range(5)


class Inequality(Row):
    """A bound on one setpoint, a constraint, or a constraint's ceiling. See `Constraints` for the shapes."""

    first: Index
    second: Index
    state: Index
    sign: float
    per_size: float
    bound: float  #: in the problem ahead


class Duals(Row):
    """The rest of an inequality, which a dormant one does not need."""

    bound_now: float
    price: float
    compliance: float
    neighbour: int
    slack: float  #: h
    violation: float  #: e
    multiplier: float  #: λ
    headroom: float  #: price − λ, kept apart since it can be far smaller than λ's last digit
    shift: float
    weight: float
    residual: float  #: of the first equation
    damping: float  #: what is added to Δm for each unit of Δλ, which bounds the weight
    by_first: float  #: ∂m/∂quantity
    by_second: float
    gap: float  #: h − e − λ after a full step
    newly_broken: bool


class PathPoint(Row):
    """Where the schedules s(t) and μ(t) stand now and after this step, and how the step is softened."""

    s: float
    s_ahead: float
    mu_ahead: float
    keep: float  #: the share of the present residual that the step leaves, e^(−α·τ) of equation (7)
    damping: float  #: the weight of a proximal term on the multipliers, as a share of each one's compliance
    least_damping: float  #: the same for the constraints alone, and not for the bounds on u
    n_bounds: int  #: how many of the inequalities are bounds on u


@inlined
def _margin(row: Inequality, values: Floats, bound: float) -> float:
    """Inside a disc it is (radius² − length²) / (2·radius), which has no corner at the centre."""
    if row.sign != 0:
        return (bound - row.sign * values[row.first]) * row.per_size
    square = values[row.first] ** 2 + values[row.second] ** 2
    return (bound - math.sqrt(square) if square > bound * bound else (bound - square / bound) / 2) * row.per_size


@inlined
def _split(gap: float, mu: float) -> tuple[float, float]:
    """Return the two positive numbers whose difference is `gap`, and whose product is μ."""
    larger = (abs(gap) + math.sqrt(gap * gap + 4 * mu)) / 2
    return (larger, mu / larger) if gap > 0 else (mu / larger, larger)


@inlined
def _place(row: Inequality, duals: Duals, gap: float, mu: float) -> None:
    """Put an inequality on the central path, with h − e − λ = gap. The gap alone thus says in which state it is."""
    if gap > -duals.price / 2:
        duals.slack, multiplier = _split(gap, mu)
        duals.multiplier = min(multiplier, duals.price / 2)
        duals.headroom = duals.price - duals.multiplier
        duals.violation = mu / duals.headroom
        row.state = BINDING if gap < 0 else SLACK if multiplier > parameters.NEGLIGIBLE else DORMANT
    else:
        duals.violation, headroom = _split(-gap - duals.price, mu)
        duals.headroom = min(headroom, duals.price / 2)
        duals.multiplier = duals.price - duals.headroom
        duals.slack = mu / duals.multiplier
        row.state = GIVEN_UP if duals.violation > headroom else BINDING


@kernel
def restart(rows: Table[Inequality], duals: Table[Duals], gap: float, mu: float) -> None:
    """Forget the multipliers, and take every inequality to be slack by `gap`."""
    for k in range(len(rows)):
        if rows[k].state != ABSENT:
            _place(rows[k], duals[k], gap, mu)


@kernel
def take_bounds(
    rows: Table[Inequality], duals: Table[Duals], now: Floats, ahead: Floats, price: Floats, gap: float, mu: float
) -> None:
    """Take new bounds and prices. An inequality that appears starts slack by `gap`."""
    for k in range(len(rows)):
        row = rows[k]
        dual = duals[k]
        row.bound = ahead[k]
        dual.bound_now = now[k] if now[k] < np.inf else ahead[k]
        old_price = dual.price
        dual.price = price[k]
        if ahead[k] == np.inf or price[k] == 0:
            row.state = ABSENT
        elif row.state == ABSENT:
            _place(row, dual, gap, mu)
        elif price[k] != old_price and row.state != DORMANT:
            multiplier = price[k] - dual.headroom if row.state == GIVEN_UP else dual.multiplier
            _place(row, dual, dual.slack - dual.violation - multiplier, mu)


@kernel
def take_box(
    rows: Table[Inequality],
    duals: Table[Duals],
    lower: Floats,
    upper: Floats,
    lower_ahead: Floats,
    upper_ahead: Floats,
    s: float,
    mu: float,
) -> float:
    """Take the bounds on u, which are the first rows: each setpoint's lower one, then its upper one.

    A setpoint whose bounds are equal leaves the problem. Return the share of the whole range of u that has come back.
    """
    returning = whole = 0.0
    for i in range(len(lower)):
        below = rows[2 * i]
        above = rows[2 * i + 1]
        below.bound = -lower_ahead[i]
        above.bound = upper_ahead[i]
        duals[2 * i].bound_now = -lower[i]
        duals[2 * i + 1].bound_now = upper[i]
        width = (upper_ahead[i] - lower_ahead[i]) * below.per_size
        whole += width
        if width < parameters.ROUND_OFF:
            below.state = above.state = ABSENT
        elif below.state == ABSENT:
            returning += width
            _place(below, duals[2 * i], s + width, mu)
            _place(above, duals[2 * i + 1], s + width, mu)
    return returning / (whole + parameters.ROUND_OFF)


@kernel
def add_inequalities(
    rows: Table[Inequality], duals: Table[Duals], now: Floats, ahead: Floats, terms: Table[Term], at: Table[PathPoint]
) -> None:
    """Add each inequality's part of the Hessian (10), of the correction (9), and of the predictions (11) to (13).

    `now` and `ahead` are the quantities at the present u, with today's data and with the forecast.
    """
    path = at[0]
    for k in range(len(rows)):
        row = rows[k]
        if row.state < SLACK:
            continue
        dual = duals[k]
        implied = dual.slack - dual.violation
        dual.residual = _margin(row, ahead, row.bound) + path.s_ahead - implied
        if row.state != SLACK:  # a slack one's margin is set right at once, since a stale one would hide a violation
            dual.residual -= path.keep * (_margin(row, now, dual.bound_now) + path.s - implied)
        least_damping = parameters.ROUND_OFF if k < path.n_bounds else path.least_damping
        dual.damping = (least_damping + path.damping) * dual.compliance
        per_multiplier = 1 / dual.multiplier
        per_headroom = 1 / dual.headroom
        dual.weight = 1 / (dual.slack * per_multiplier + dual.violation * per_headroom + dual.damping)
        dual.shift = (dual.residual + implied + path.mu_ahead * (per_headroom - per_multiplier)) * dual.weight
        pull = dual.shift - (1 - path.keep) * dual.multiplier

        on_first = terms[row.first]
        if row.sign != 0:
            dual.by_first = -row.sign * row.per_size
            dual.by_second = 0.0
        else:  # a disc's curvature times λ joins the Hessian
            first = ahead[row.first]
            second = ahead[row.second]
            on_second = terms[row.second]
            curvature = row.per_size / max(math.sqrt(first * first + second * second), row.bound)
            dual.by_first = -first * curvature
            dual.by_second = -second * curvature
            on_first.weight += dual.multiplier * curvature
            on_first.cross += dual.weight * dual.by_first * dual.by_second
            on_second.weight += dual.multiplier * curvature + dual.weight * dual.by_second**2
            on_second.pull += pull * dual.by_second
        on_first.weight += dual.weight * dual.by_first**2
        on_first.pull += pull * dual.by_first


@inlined
def _steps(row: Inequality, dual: Duals, terms: Table[Term]) -> tuple[float, float]:
    """Return Newton's changes of the multiplier, and of h − e."""
    of_margin = dual.by_first * terms[row.first].step + dual.by_second * terms[row.second].step
    of_multiplier = -dual.shift - dual.weight * of_margin
    return of_multiplier, dual.residual + of_margin + dual.damping * of_multiplier


@inlined
def _bind_only_the_worst(rows: Table[Inequality], duals: Table[Duals], mu: float) -> None:
    """Of the newly broken constraints, let only those bind that are broken worse than their neighbours.

    Neighbours are nearly the same constraint, and binding them all at once would throw the multipliers about.
    """
    for k in range(len(rows)):
        own = duals[k]
        other = duals[k].neighbour
        if own.newly_broken and other >= 0 and duals[other].newly_broken:
            lesser = k if own.gap > duals[other].gap else other
            _place(rows[lesser], duals[lesser], -duals[lesser].gap, mu)
    for k in range(len(rows)):
        duals[k].newly_broken = False


@kernel
def take_full_step(
    rows: Table[Inequality], duals: Table[Duals], values: Floats, terms: Table[Term], at: Table[PathPoint]
) -> tuple[bool, float, float]:
    """Take the whole Newton step, and return each inequality to the central path with its gap kept.

    That lets limits begin and cease to bind with no line search. `values` are the quantities, and are moved.
    Return whether any constraint has changed its state, and the largest error that is left in the conditions of
    the constraints, and in those of the bounds on u [p.u. of margin].
    """
    path = at[0]
    switched = any_broken = False
    of_constraints = of_bounds = 0.0
    for j in range(len(values)):
        values[j] += terms[j].step
    for k in range(len(rows)):
        row = rows[k]
        if row.state == ABSENT:
            continue
        margin = _margin(row, values, row.bound) + path.s_ahead
        if row.state == DORMANT and margin * parameters.NEGLIGIBLE > path.mu_ahead:
            continue
        dual = duals[k]
        gap = margin
        multiplier = 0.0
        if row.state != DORMANT:
            of_multiplier, of_implied = _steps(row, dual, terms)
            multiplier = dual.multiplier + of_multiplier
            gap = dual.slack - dual.violation + of_implied - multiplier
        before = max(row.state, SLACK)
        if before == SLACK and -gap > dual.price * dual.compliance:  # its whole price could not mend it
            gap -= dual.price
        _place(row, dual, gap, path.mu_ahead)
        error = max(abs(margin - dual.slack + dual.violation), abs(dual.multiplier - multiplier) * dual.compliance)
        if k < path.n_bounds:
            of_bounds = max(of_bounds, error)
            continue
        of_constraints = max(of_constraints, error)
        if max(row.state, SLACK) != before:
            switched = True
            dual.gap = gap
            dual.newly_broken = before == SLACK and row.state == BINDING
            any_broken |= dual.newly_broken
    if any_broken:
        _bind_only_the_worst(rows, duals, path.mu_ahead)
    return switched, of_constraints, of_bounds


@kernel
def start_inside(rows: Table[Inequality], duals: Table[Duals], values: Floats, mu: float, least_slack: float) -> None:
    """Start an interior-point search at some quantities, with every complementarity product at μ."""
    for k in range(len(rows)):
        row = rows[k]
        dual = duals[k]
        if row.state == ABSENT:
            continue
        margin = _margin(row, values, row.bound)
        distance = max(abs(margin), least_slack)
        smaller = min(mu / distance, dual.price / 2)
        if margin < 0 and (row.state == GIVEN_UP or smaller == dual.price / 2):
            dual.headroom = smaller
            dual.multiplier = dual.price - smaller
        else:
            dual.headroom = dual.price - smaller
            dual.multiplier = smaller
        dual.slack = mu / dual.multiplier
        dual.violation = mu / dual.headroom
        row.state = SLACK


@inlined
def _interior_steps(row: Inequality, dual: Duals, terms: Table[Term], mu: float) -> tuple[float, float, float]:
    """Return Newton's changes of the multiplier, the slack and the violation."""
    of_multiplier, _ = _steps(row, dual, terms)
    of_slack = (mu - dual.slack * of_multiplier) / dual.multiplier - dual.slack
    of_violation = (mu + dual.violation * of_multiplier) / dual.headroom - dual.violation
    return of_multiplier, of_slack, of_violation


@kernel
def take_interior_step(
    rows: Table[Inequality], duals: Table[Duals], values: Floats, terms: Table[Term], mu: float
) -> tuple[float, float]:
    """Take as much of the Newton step as keeps each h and e positive.

    Each multiplier takes its own whole step, as far as λ and price − λ keep a part of their values. With one share for
    all, a few of the thousands of multipliers would hold every step back, and a search would take twice as many.

    Return that share, and the mean complementarity product that it leads to.
    """
    fastest = 0.0  # the largest share of itself that a slack or a violation loses in a whole step
    for k in range(len(rows)):
        if rows[k].state != ABSENT:
            dual = duals[k]
            _, of_slack, of_violation = _interior_steps(rows[k], dual, terms, mu)
            fastest = max(fastest, -of_slack / dual.slack)
            if dual.price < np.inf:
                fastest = max(fastest, -of_violation / dual.violation)
    share = parameters.TO_THE_BOUNDARY / max(fastest, parameters.TO_THE_BOUNDARY)
    kept = parameters.KEPT_IN_A_STEP
    products = 0.0
    count = 0
    for k in range(len(rows)):
        if rows[k].state != ABSENT:
            dual = duals[k]
            of_multiplier, of_slack, of_violation = _interior_steps(rows[k], dual, terms, mu)
            of_multiplier = min(max(of_multiplier, (kept - 1) * dual.multiplier), (1 - kept) * dual.headroom)
            dual.multiplier += of_multiplier
            dual.headroom -= of_multiplier
            dual.slack = max(dual.slack + share * of_slack, kept * dual.slack)
            dual.violation = max(dual.violation + share * of_violation, kept * dual.violation)
            products += dual.multiplier * dual.slack
            count += 1
    for j in range(len(values)):
        values[j] += share * terms[j].step
    return share, products / max(count, 1)


@kernel
def leave_interior(rows: Table[Inequality], duals: Table[Duals], mu: float) -> None:
    """Return each inequality to the central path, for the full steps that follow."""
    for k in range(len(rows)):
        if rows[k].state != ABSENT:
            _place(rows[k], duals[k], duals[k].slack - duals[k].violation - duals[k].multiplier, mu)

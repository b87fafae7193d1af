"""One constraint on the central path of (4): its margin h and its multiplier λ, with λ·h = 1/c.

One number holds both, the gap h − λ. It is positive while the constraint is slack, and negative while it binds.
"""

import math
from typing import NamedTuple

from grid_models.arrays import Ints, Row, Table
from grid_models.compiled import inlined

#: A limit gives way only by as much as ε·λ exceeds this [p.u.]. Below it, ε merely damps the multiplier's step.
FIRM_PU = 1e-4


class Path(Row):
    """Where the schedules stand now and one period ahead, and the share of the present residual that a step keeps."""

    s: float
    s_ahead: float
    mu: float  #: 1/c
    mu_ahead: float
    keep: float  #: e^(−α·τ), of equation (7)
    damping: float  #: what is added to each constraint's ε in this step, as a share of its softness


class Pair(Row):
    """A constraint's state."""

    gap: float  #: after `linearise`, what it would become if the margin stayed
    slope: float  #: the change of the gap for each p.u. that the step adds to the margin
    bound: bool  #: whether it bound before this step
    deferred: bool  #: whether it must wait, before it binds, for a neighbour that is broken worse


class Stiffness(NamedTuple):
    """What a constraint adds to the Newton system, as a cost ½·weight·d² + pull·d on the change d of its margin."""

    weight: float  #: the constraint's part of the Hessian (10)
    pull: float  #: its part of the correction (9), and of the predictions (11) to (13)
    multiplier: float


@inlined
def linearise(pair: Pair, margin: float, margin_ahead: float, give: float, damping: float, path: Path) -> Stiffness:
    """Newton's equations for margin + s + (what it gives way) − h = 0 and λ·h = 1/c, solved for the change of λ.

    `give` is ε. `damping` is at least as large, and takes its place in the step alone, so it moves no equilibrium.
    """
    larger = (abs(pair.gap) + math.sqrt(pair.gap * pair.gap + 4 * path.mu)) / 2
    h, multiplier = (larger, path.mu / larger) if pair.gap > 0 else (path.mu / larger, larger)
    given = max(give * multiplier - FIRM_PU, 0.0)
    pair.bound = pair.gap < 0
    residual = margin_ahead + path.s_ahead + given - h
    if pair.bound:  # a slack constraint's margin is set right at once, since a stale one would hide a violation
        residual -= path.keep * (margin + path.s + given - h)

    # λ changes by −shift − weight·d.
    inverse = 1 / (h + damping * multiplier)
    weight = multiplier * inverse
    shift = (path.mu - path.mu_ahead + multiplier * residual) * inverse
    pair.gap += residual + (1 - damping) * shift
    pair.slope = 1 + (1 - damping) * weight
    return Stiffness(weight, shift - (1 - path.keep) * multiplier, multiplier)


@inlined
def has_switched(pair: Pair) -> bool:
    """Whether the step made it begin or cease to bind."""
    return (pair.gap < 0) != pair.bound


@inlined
def bind_the_worst(pairs: Table[Pair], neighbour: Ints) -> None:
    """Of the newly broken constraints, let only those bind that are broken worse than their neighbours.

    Neighbours are nearly the same constraint, and binding them all at once would throw the multipliers about.
    """
    for j in range(len(pairs)):
        own, other = pairs[j], pairs[neighbour[j]]
        if neighbour[j] >= 0 and own.gap < 0 and other.gap < 0 and not (own.bound or other.bound):
            (own if own.gap > other.gap else other).deferred = True
    for pair in pairs:
        if pair.deferred:
            pair.gap, pair.deferred = -pair.gap, False

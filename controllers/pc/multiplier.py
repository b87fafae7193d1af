"""The PC step with multipliers as state: the central path of (4), followed by one linear solve a step.

Each limit has a margin h and a multiplier λ with λ·h = 1/c. So one number, the gap h − λ, holds both: it is
positive while the limit is slack and negative while it binds. The optimality conditions are

    K·(u − target) + γ·Dᵀ(V − v_nom) − Σ λ·∇margin = 0,    margin + s + give − h = 0,    λ·h = 1/c.
"""

import math

import numpy as np

from controllers.pc.caution import cautious_move
from controllers.pc.schedule import Schedule
from controllers.problem import Problem
from grid_models.arrays import Floats, Ints, Matrix
from grid_models.compiled import kernel
from grid_models.network.topology import Topology

_DEVICE_ELASTICITY = 1e-12  # only keeps a binding limit's weight within what floating point resolves
_FIRM_PU = 1e-4  # a limit gives way only by as much as ε·λ exceeds this; below it, ε merely damps the multiplier's step
_NO_RANGE = 1e-12
_LARGE_RETURN = 0.02  # of the whole range of u: when this much comes back at once, the multipliers are stale


class MultiplierForm:
    """One Newton step on the optimality conditions of the forecast problem.

    The step removes the whole change that the forecast brings, which is the prediction, and the share `gain` of the
    present residual, which is the correction. Each pair (h, λ) then returns to λ·h = 1/c with its gap kept.

    Just after a voltage limit has begun or ceased to bind, the residual is that return's own, and all of it goes.
    """

    def __init__(self, schedule: Schedule, gain: float, period_s: float, n_units: int, n_buses: int) -> None:
        self._schedule, self._gain, self._period_s = schedule, gain, period_s
        self._steps, self._limits_changed = 0, False
        self._topology: Topology | None = None
        self._u, self._sent = np.zeros(2 * n_units), np.zeros(2 * n_units)
        self._unit_gaps = np.full((2 * n_units, 2), np.nan)  # NaN: out of the problem, to return with fresh ones
        self._bus_gaps = np.full((n_buses, 2), schedule.s0, dtype=float)

    def step(self, now: Problem, ahead: Problem) -> Floats:
        schedule, o, time_s = self._schedule, ahead.objective, self._steps * self._period_s
        s, s_next = schedule.s(time_s), schedule.s(time_s + self._period_s)
        mu, mu_next = 1 / schedule.c(time_s), 1 / schedule.c(time_s + self._period_s)
        if self._steps and _returning_share(self._unit_gaps, ahead.lower, ahead.upper) > _LARGE_RETURN:
            self._unit_gaps[:], self._bus_gaps[:], self._limits_changed = np.nan, 1.0, True
        if ahead.model.topology is not self._topology:
            self._topology, self._elasticity = ahead.model.topology, ahead.elasticity()
        self._steps += 1
        path = (0.0 if self._limits_changed else 1 - self._gain, s, s_next, mu, mu_next)

        weights = (self._elasticity, o.gamma, o.v_nom_pu, o.v_min_pu, o.v_max_pu)
        system, bus_terms = _bus_rows(ahead.rise(self._u), now.idle, ahead.idle, self._bus_gaps, *weights, *path)
        boxes = (now.target, now.lower, now.upper, ahead.target, ahead.lower, ahead.upper)
        unit_terms = _add_units(system, ahead.bus, self._u, ahead.cost, *boxes, self._unit_gaps, *path)
        response = ahead.model.respond(system)
        _advance_units(response, ahead.bus, unit_terms, self._u, self._unit_gaps)
        self._limits_changed = _advance_buses(response, ahead.model.topology.parent, bus_terms, self._bus_gaps)
        self._sent = cautious_move(ahead, self._sent, self._u, patient=s_next > _FIRM_PU and s_next < s)
        return self._sent


@kernel
def _returning_share(gaps: Matrix, lower: Floats, upper: Floats) -> float:
    returning, whole = 0.0, _NO_RANGE
    for i in range(len(lower)):
        whole += upper[i] - lower[i]
        if np.isnan(gaps[i, 0]) and upper[i] - lower[i] >= _NO_RANGE:
            returning += upper[i] - lower[i]
    return returning / whole


@kernel
def _linearise(
    gap: float, margin: float, margin_next: float, elasticity: float, keep: float, mu: float, mu_next: float
) -> tuple[float, float, float, float]:
    """One limit's λ, and its linearised response to a change d of its margin.

    Returns (λ, weight, shift, gap at d = 0). λ changes by −shift − weight·d. The gap changes by d less (1 − ε) times
    the change of λ.
    """
    large = (abs(gap) + math.sqrt(gap * gap + 4 * mu)) / 2
    h, lam = (large, mu / large) if gap > 0 else (mu / large, large)
    borrowed = max(elasticity * lam - _FIRM_PU, 0.0)
    residual = margin_next + borrowed - h
    if gap < 0:  # a slack limit's margin is set right at once, since a stale one would hide a violation
        residual -= keep * (margin + borrowed - h)
    inverse = 1 / (h + elasticity * lam)
    shift = (mu - mu_next + lam * residual) * inverse
    return lam, lam * inverse, shift, gap + residual + (1 - elasticity) * shift


@kernel
def _bus_rows(
    rise: Floats,
    idle: Floats,
    idle_next: Floats,
    gaps: Matrix,
    elasticity: float,
    gamma: float,
    v_nom: float,
    v_min: float,
    v_max: float,
    keep: float,
    s: float,
    s_next: float,
    mu: float,
    mu_next: float,
) -> tuple[Matrix, Matrix]:
    """The voltage terms of the Newton system, and for each bus its two gaps' slopes, then their values at dv = 0."""
    system, terms = np.zeros((len(rise), 6)), np.empty((len(rise), 4))
    for j in range(len(rise)):
        v, v_next = idle[j] + rise[j], idle_next[j] + rise[j]
        weight, pull = gamma, gamma * (v_next - v_nom - keep * (v - v_nom))
        for side in range(2):
            sign, limit = (1.0, v_min) if side == 0 else (-1.0, v_max)
            margins = s + sign * (v - limit), s_next + sign * (v_next - limit)
            lam, w, shift, terms[j, 2 + side] = _linearise(gaps[j, side], *margins, elasticity, keep, mu, mu_next)
            weight += w
            pull += sign * (shift - (1 - keep) * lam)
            terms[j, side] = sign * (1 + (1 - elasticity) * w)
        system[j, 2], system[j, 5] = weight, pull
    return system, terms


@kernel
def _add_units(
    system: Matrix,
    bus: Ints,
    u: Floats,
    cost: Floats,
    target: Floats,
    lower: Floats,
    upper: Floats,
    target_next: Floats,
    lower_next: Floats,
    upper_next: Floats,
    gaps: Matrix,
    keep: float,
    s: float,
    s_next: float,
    mu: float,
    mu_next: float,
) -> Matrix:
    """Add the units to the Newton system. Returns, for each variable, (soft, push) and the slopes of its gaps."""
    count = len(bus)
    terms = np.zeros((2 * count, 4))
    for i in range(2 * count):
        if upper_next[i] - lower_next[i] < _NO_RANGE:
            soft, push = 0.0, lower_next[i] - u[i]
            gaps[i, 0] = gaps[i, 1] = np.nan
        else:
            curvature = cost[i]
            gradient = cost[i] * (u[i] - target_next[i] - keep * (u[i] - target[i]))
            for side in range(2):
                sign, limit, limit_next = (
                    (1.0, lower[i], lower_next[i]) if side == 0 else (-1.0, upper[i], upper_next[i])
                )
                gap = s + upper_next[i] - lower_next[i] if np.isnan(gaps[i, side]) else gaps[i, side]
                margins = s + sign * (u[i] - limit), s_next + sign * (u[i] - limit_next)
                lam, w, shift, gaps[i, side] = _linearise(gap, *margins, _DEVICE_ELASTICITY, keep, mu, mu_next)
                curvature += w
                gradient += sign * (shift - (1 - keep) * lam)
                terms[i, 2 + side] = sign * (1 + (1 - _DEVICE_ELASTICITY) * w)
            soft, push = 1 / curvature, -gradient / curvature
        terms[i, 0], terms[i, 1] = soft, push
        j, half = (bus[i], 0) if i < count else (bus[i - count], 1)
        system[j, half] += soft
        system[j, 3 + half] += push
    return terms


@kernel
def _advance_units(response: Matrix, bus: Ints, terms: Matrix, u: Floats, gaps: Matrix) -> None:
    count = len(bus)
    for i in range(2 * count):
        adjoint = response[bus[i], 0] if i < count else response[bus[i - count], 1]
        du = terms[i, 1] - terms[i, 0] * adjoint
        u[i] += du
        for side in range(2):
            gaps[i, side] += terms[i, 2 + side] * du


@kernel
def _advance_buses(response: Matrix, parent: Ints, terms: Matrix, gaps: Matrix) -> bool:
    """Move the voltage limits' gaps, and tell whether any limit began or ceased to bind.

    Neighbours' limits are nearly the same constraint, and binding them all at once would throw the multipliers about.
    So of the newly broken ones, only those that are broken worse than their neighbours begin to bind.
    """
    changed = False
    for side in range(2):
        broken, released = False, False
        for j in range(len(parent)):
            gap = terms[j, 2 + side] + terms[j, side] * response[j, 2]
            terms[j, 2 + side] = gap if gap < 0 <= gaps[j, side] else 0.0
            broken, released = broken or gap < 0 <= gaps[j, side], released or gaps[j, side] < 0 <= gap
            gaps[j, side] = gap
        changed = changed or broken or released
        for j in range(len(parent) if broken else 0):
            if parent[j] >= 0:
                lesser = j if terms[j, 2 + side] > terms[parent[j], 2 + side] else parent[j]
                if terms[lesser, 2 + side] < 0:
                    gaps[lesser, side] = -terms[lesser, 2 + side]
    return changed

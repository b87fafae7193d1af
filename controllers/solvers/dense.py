"""The OPF problem in dense form, with D written out, for the active-set solver DAQP."""

from typing import NamedTuple

import daqp
import numpy as np
from scipy.optimize import brentq

from controllers import parameters
from controllers.opf.constraints import Constraints
from controllers.opf.problem import Problem, SetpointBox
from grid_models.arrays import Flags, Floats, Matrix

_INFINITE = 1e30  # as DAQP has it


class _LinearRows(NamedTuple):
    """matrix·u ≤ bound, in p.u. of margin."""

    matrix: Matrix
    bound: Floats
    price: Floats
    compliance: Floats

    def only(self, chosen: Flags) -> "_LinearRows":
        return _LinearRows(*(column[chosen] for column in self))

    def multipliers(self, u: Floats) -> Floats:
        """Return the slope of each row's penalty, whose corner at the bound is rounded over a tiny distance."""
        return np.clip((self.matrix @ u - self.bound) / (parameters.NEGLIGIBLE * self.compliance), 0.0, self.price)


def _objective(like: Problem, d: Floats, target: Matrix, idle: Matrix) -> tuple[Floats, Matrix]:
    """Return the Hessians and the linear terms of some problems. The arrays have an axis in front for the problem."""
    objective = like.objective
    hessian = np.tile(np.diag(like.cost), (len(d), 1, 1))
    linear = -like.cost * target
    if objective.gamma:
        voltages = like.model.outputs.voltages
        d_of_voltage = d[:, voltages]
        hessian += objective.gamma * (d_of_voltage.transpose(0, 2, 1) @ d_of_voltage)
        linear += objective.gamma * ((idle[:, voltages] - objective.v_nom_pu)[:, None] @ d_of_voltage)[:, 0]
    return hessian, linear


def solve_together(like: Problem, d: Floats, box: SetpointBox, idle: Matrix) -> Matrix:
    """Return the optima of problems that share their formulation with `like`, as far as they are easy.

    `d`, `idle` and the box have an axis in front for the problem. A row of the result is NaN where a disc binds, or a
    limit cannot be met at its price of support; such a problem must be solved alone.
    """
    constraints = like.constraints
    unit = like.unit
    hessian, linear = _objective(like, d, box.target, idle)
    is_linear = constraints.sign != 0
    rows = constraints.only(is_linear)
    outputs = rows.first - len(like.cost)
    matrix = np.ascontiguousarray(d[:, outputs] * (unit * rows.sign / rows.size)[:, None])
    upper = np.hstack([box.upper / unit, (rows.bound - rows.sign * idle[:, outputs]) / rows.size])
    lower = np.hstack([box.lower / unit, np.full((len(d), len(rows)), -_INFINITE)])
    hessian *= unit**2
    linear *= unit

    best = np.full_like(linear, np.nan)
    multipliers = np.zeros(upper.shape)
    for k in range(len(best)):
        if (answer := _daqp(hessian[k], linear[k], matrix[k], lower[k], upper[k])) is not None:
            best[k], multipliers[k] = answer
    best *= unit
    best[(multipliers[:, len(like.cost) :] > like.tariff.support[is_linear]).any(axis=1)] = np.nan
    if len(discs := constraints.only(~is_linear)):
        quantities = np.hstack([best, idle + (d @ best[:, :, None])[:, :, 0]])
        best[(np.hypot(quantities[:, discs.first], quantities[:, discs.second]) > discs.bound).any(axis=1)] = np.nan
    return best


def solve(problem: Problem, rows: Constraints) -> tuple[Floats, Floats] | None:
    """Return the optimum and the multipliers of `rows`, or None if the search does not come to rest."""
    form = _DenseForm(problem, rows)
    answer = form.solve(penalised=False)
    if answer is None or (answer[1] > rows.price).any():
        answer = form.solve(penalised=True)
    return answer


class _DenseForm:
    """One problem. Its discs are met by sequential quadratic programming: a tangent to each, and its curvature."""

    def __init__(self, problem: Problem, rows: Constraints) -> None:
        self._problem = problem
        self._rows = rows
        d = problem.by_setpoints(problem.model.columns(problem.bus))
        (self._hessian,), (self._linear,) = _objective(problem, d[None], problem.target[None], problem.idle[None])
        self._slopes = np.vstack([np.eye(len(problem.cost)), d])  # of the quantities
        self._at_zero = np.append(0 * problem.cost, problem.idle)

    def solve(self, *, penalised: bool) -> tuple[Floats, Floats] | None:
        """Return the optimum and the multipliers. Unless the rows are `penalised`, they must all be met."""
        problem = self._problem
        is_disc = self._rows.sign == 0
        used = ~is_disc  # a disc is left out until u has passed it
        u = np.zeros(len(problem.cost))
        multipliers = np.zeros(len(used))
        for _ in range(parameters.MOST_SOLVES):
            before = u
            hessian, linear, tangents = self._linearised(self._rows.only(used), u, multipliers[used])
            if (answer := self._minimise(hessian, linear, tangents, penalised)) is None:
                return None
            u, multipliers[used] = answer
            passed = ~used & (self._rows.excess(self._at_zero + self._slopes @ u) > 0)
            resting = abs(u - before).max() <= parameters.SOLVED / 100 * (problem.upper - problem.lower).max()
            if not passed.any() and (resting or not is_disc[used].any()):
                return u, multipliers
            used |= passed
        return None

    def _linearised(self, rows: Constraints, u: Floats, multipliers: Floats) -> tuple[Matrix, Floats, _LinearRows]:
        """Return the objective with the discs' curvature at u, and the rows with each disc as its tangent there."""
        quantities = self._at_zero + self._slopes @ u
        by_first, by_second = rows.normals(quantities)
        first = self._slopes[rows.first]
        second = self._slopes[rows.second]
        outward = (by_first[:, None] * first + by_second[:, None] * second) / rows.size[:, None]
        at_zero = by_first * self._at_zero[rows.first] + by_second * self._at_zero[rows.second]
        tangents = _LinearRows(outward, (rows.bound - at_zero) / rows.size, rows.price, rows.compliance)

        bent = (rows.sign == 0) & (multipliers > 0)
        along = by_first[bent, None] * second[bent] - by_second[bent, None] * first[bent]
        curvature = (
            along.T * (multipliers[bent] / (rows.size * np.maximum(rows.held(quantities), rows.bound))[bent])
        ) @ along
        return self._hessian + curvature, self._linear - curvature @ u, tangents

    def _minimise(
        self, hessian: Matrix, linear: Floats, rows: _LinearRows, penalised: bool
    ) -> tuple[Floats, Floats] | None:
        """Return u, and the rows' multipliers.

        The penalty is piecewise quadratic, and is minimised by Newton's method with an exact line search. The rows
        that are passed join the objective, so the work grows only in proportion to their number.
        """
        yields = np.isfinite(rows.price) & penalised
        soft = rows.only(yields)
        hard = rows.only(~yields)
        if (answer := self._within(hessian, linear, hard)) is None or not penalised:
            return answer
        u = answer[0]
        multipliers = np.zeros(len(yields))
        for _ in range(3 * parameters.MOST_SOLVES):
            slopes = soft.multipliers(u)
            piece = np.sign(slopes) + (slopes == soft.price)
            rounded = soft.only(piece == 1)
            stiff = hessian + (rounded.matrix.T / (parameters.NEGLIGIBLE * rounded.compliance)) @ rounded.matrix
            if (answer := self._within(stiff, hessian @ u + linear + slopes @ soft.matrix, hard, u)) is None:
                return None
            move, multipliers[~yields] = answer
            slopes = multipliers[yields] = soft.multipliers(u + move)
            is_still = abs(move).max() <= parameters.ROUND_OFF * self._problem.unit
            if is_still or (np.sign(slopes) + (slopes == soft.price) == piece).all():
                return u + move, multipliers
            u = u + move * _best_share(hessian, linear, soft, u, move)
        return None

    def _within(
        self, hessian: Matrix, linear: Floats, rows: _LinearRows, start: Floats | None = None
    ) -> tuple[Floats, Floats] | None:
        """Return the best move from `start`, or from zero, that keeps the box and the rows; and their multipliers."""
        problem = self._problem
        unit = problem.unit
        start = np.zeros(len(linear)) if start is None else start
        weight = 1 / np.sqrt(hessian.diagonal().max() * unit**2)  # against a stiff objective, DAQP takes a row for zero
        answer = _daqp(
            hessian * unit**2 * weight,
            linear * unit * weight,
            rows.matrix * unit,
            np.append((problem.lower - start) / unit, np.full(len(rows.bound), -_INFINITE)),
            np.append((problem.upper - start) / unit, rows.bound - rows.matrix @ start),
        )
        return None if answer is None else (answer[0] * unit, answer[1][len(linear) :] / weight)


def _best_share(hessian: Matrix, linear: Floats, soft: _LinearRows, u: Floats, move: Floats) -> float:
    """Return how much of a move makes the penalised objective least."""

    def slope(share: float) -> float:
        at = u + share * move
        return float((hessian @ at + linear + soft.multipliers(at) @ soft.matrix) @ move)

    return float(brentq(slope, 0, 1, xtol=1e-15, disp=False)) if slope(0) < 0 < slope(1) else 1.0


def _daqp(
    hessian: Matrix, linear: Floats, matrix: Matrix, lower: Floats, upper: Floats
) -> tuple[Floats, Floats] | None:
    """Return the optimum and the multipliers. The first bounds are on the variables themselves."""
    x, _, status, info = daqp.solve(hessian, linear, matrix, upper, lower, primal_tol=1e-11, iter_limit=10_000)
    return (x, info["lam"]) if status > 0 else None

"""Equations (9) to (13) against finite differences of (4), written out here on its own."""

import dataclasses

import numpy as np
import pytest

from controllers.solvers.barrier import Barrier, newton_step
from tests.support import random_problem

S, C = 0.3, 7.0


@pytest.fixture(params=range(3))
def case(request):
    rng = np.random.default_rng(request.param)
    problem, d = random_problem(rng, 9)
    drift = {
        name: getattr(problem, name) + rng.normal(0, 0.1, len(getattr(problem, name)))
        for name in ("target", "lower", "upper", "idle")
    }
    return problem, dataclasses.replace(problem, **drift), d, rng.uniform(0.1, 0.4) * problem.target


def phi(case, u, s=S, c=C, t=0.0):
    now, later, d, _ = case
    target, lower, upper, idle = (
        (1 - t) * getattr(now, k) + t * getattr(later, k) for k in ("target", "lower", "upper", "idle")
    )
    v, o = idle + d @ u, now.objective
    f = now.cost @ (u - target) ** 2 / 2 + o.gamma / 2 * np.sum((v - o.v_nom_pu) ** 2)
    return f - np.log(s - np.concatenate([lower - u, u - upper, o.v_min_pu - v, v - o.v_max_pu])).sum() / c


def gradient(case, u, step=1e-4, **at):
    return np.array([phi(case, u + e, **at) - phi(case, u - e, **at) for e in step * np.eye(len(u))]) / (2 * step)


def test_gradient_and_its_derivatives_by_s_c_and_time(case):
    now, later, d, u = case
    barrier, h = Barrier(now, u, S, C), 1e-4
    expected = [
        (barrier.gradient(), gradient(case, u)),
        (barrier.by_s(), (gradient(case, u, s=S + h) - gradient(case, u, s=S - h)) / (2 * h)),
        (barrier.by_c(), (gradient(case, u, c=C + h) - gradient(case, u, c=C - h)) / (2 * h)),
        (barrier.by_time(later), (gradient(case, u, t=h) - gradient(case, u, t=-h)) / (2 * h)),
    ]
    for ours, differences in expected:
        np.testing.assert_allclose(ours.units + d.T @ ours.buses, differences, rtol=1e-4, atol=1e-5)


def test_hessian_and_the_solve_with_it(case):
    now, _, d, u = case
    barrier, h = Barrier(now, u, S, C), 1e-4
    differences = np.array([gradient(case, u + e) - gradient(case, u - e) for e in h * np.eye(len(u))]) / (2 * h)
    hessian = barrier.hessian()
    np.testing.assert_allclose(np.diag(hessian.units) + d.T @ (hessian.buses[:, None] * d), differences, atol=1e-4)
    np.testing.assert_allclose(
        newton_step(now, hessian, barrier.gradient()),
        -np.linalg.solve(differences, gradient(case, u)),
        rtol=1e-3,
        atol=1e-4,
    )

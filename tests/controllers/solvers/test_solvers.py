import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.estimation.forecast import Extrapolator
from controllers.safety import share_within_limits
from controllers.solvers import qp
from tests.controllers.support import FastLoop, by_clarabel, converged
from tests.support import random_problem, slsqp

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("seed", range(5))
def test_both_qp_solvers_agree_with_a_general_one(seed):
    p, d = random_problem(np.random.default_rng(seed), 15)
    expected = slsqp(p.cost, p.target, p.lower, p.upper, lambda u: p.idle + d @ u, p.objective).x
    u, feasible = qp.solve(p)
    assert feasible
    assert (p.idle + d @ u).max() == pytest.approx(p.objective.v_max_pu)
    np.testing.assert_allclose(u, expected, atol=2e-5)
    np.testing.assert_allclose(by_clarabel(p), u, atol=1e-6)


@given(SEEDS, st.integers(3, 80))
def test_the_pc_step_reaches_the_optimum_on_random_trees_with_limits_binding(seed, n):
    problem, _ = random_problem(np.random.default_rng(seed), n)
    np.testing.assert_allclose(FastLoop(problem).u, qp.solve(problem)[0], atol=1e-5)
    np.testing.assert_allclose(converged(problem), qp.solve(problem)[0], atol=1e-3 * problem.upper.max())


@given(SEEDS)
def test_it_is_back_within_half_a_second_of_a_jump(seed):
    rng = np.random.default_rng(seed)
    problem, _ = random_problem(rng, 40)
    running = np.tile(rng.random(len(problem.bus)) < 0.5, 2)
    reduced = dataclasses.replace(
        problem, **{name: getattr(problem, name) * running for name in ("target", "lower", "upper")}
    )
    form = FastLoop(problem)
    for after in (reduced, problem):
        for _ in range(25):
            u = form.step(after, after)
        np.testing.assert_allclose(u, qp.solve(after)[0], atol=1e-4)


def test_the_forecast_change_is_taken_whole_and_the_residual_by_the_gain():
    problem, _ = random_problem(np.random.default_rng(1), 12, v_min_pu=0, v_max_pu=2)
    problem = dataclasses.replace(problem, lower=problem.lower - 9, upper=problem.upper + 9)
    moved = dataclasses.replace(problem, target=problem.target + 0.01)
    before, after = qp.solve(problem)[0], qp.solve(moved)[0]
    np.testing.assert_allclose(FastLoop(problem, 0.3).step(problem, moved), after, atol=1e-9)
    np.testing.assert_allclose(FastLoop(problem, 0.3).step(moved, moved), before + 0.3 * (after - before), atol=1e-9)


def test_when_no_setpoint_meets_the_limits_every_solver_gives_all_it_can():
    problem, _ = random_problem(np.random.default_rng(2), 20)
    hopeless = dataclasses.replace(problem, idle=problem.idle - 0.4 * (np.arange(20) > 0)).with_bounded_prices()
    u, feasible = qp.solve(hopeless)
    assert not feasible
    for answer in (u, by_clarabel(hopeless), FastLoop(hopeless).u, converged(hopeless)):
        np.testing.assert_allclose(answer, problem.upper, atol=1e-5)


@given(SEEDS)
def test_a_cautious_move_stops_short_of_the_limit(seed):
    problem, d = random_problem(np.random.default_rng(seed), 20)
    u = problem.upper * share_within_limits(problem, 0 * problem.upper, problem.upper)
    assert 0 < u[0] < problem.upper[0]
    assert (problem.idle + d @ u).max() < problem.objective.v_max_pu + 3e-5


def test_extrapolation_follows_a_ramp_and_ignores_a_step():
    trend = Extrapolator()
    assert [trend.slope(np.array([value]))[0] for value in (0.0, 1, 2, 3, 50, 51, 50)] == [0, 0, 1, 1, 1, 1, 0]

"""The optimum where no setpoint meets the limits, which then have bounded prices."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize

import cosim
from controllers.solvers import dense, qp, sparse
from controllers.solvers.gradient import GradientIteration
from tests.controllers.support import FastLoop, by_clarabel, converged
from tests.support import random_problem


def beyond_reach(seed, n=15):
    """A problem in which some voltages break their limits with no DER, and its dense D."""
    rng = np.random.default_rng(seed)
    problem, d = random_problem(rng, n, gamma=0, v_min_pu=0.98, cost_q=rng.choice([1, 0.1]))
    idle = problem.idle + rng.normal(0, 0.05, n) * (np.arange(n) > 0)
    return dataclasses.replace(problem, idle=idle).with_bounded_prices(), d


def by_slsqp(problem, d):
    """With a variable for each violation, and the ceilings as hard constraints."""
    limits, count = problem.constraints, len(problem.cost)
    slopes, at_zero = limits.sign[:, None] * d[limits.element], limits.sign * problem.idle[limits.element]
    broken = np.isfinite(problem.ceiling)
    hard = np.where(broken, problem.ceiling, limits.bound)
    price = limits.price[broken]
    worth = np.maximum(price, 1.0)  # the variables are the violations times this
    matrix = np.block([[-slopes, np.zeros((len(hard), len(price)))], [-slopes[broken], np.diag(1 / worth)]])
    room = np.append(hard - at_zero, (limits.bound - at_zero)[broken])
    cost, linear = np.append(problem.cost, 0 * price), np.append(-problem.cost * problem.target, price / worth)
    found = scipy.optimize.minimize(
        lambda x: (cost @ x**2 / 2 + linear @ x, cost * x + linear),
        np.append(np.zeros(count), -room[len(hard) :] * worth),
        jac=True,
        method="SLSQP",
        bounds=[*zip(problem.lower, problem.upper, strict=True), *[(0, None)] * len(price)],
        constraints={"type": "ineq", "fun": lambda x: 100 * (room + matrix @ x), "jac": lambda _: 100 * matrix},
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    return found.x[:count]


@pytest.mark.parametrize("seed", range(20))
def test_every_solver_finds_the_optimum_of_the_exact_penalty(seed):
    problem, d = beyond_reach(seed)
    expected, (u, feasible) = by_slsqp(problem, d), qp.solve(problem)
    assert not feasible
    for answer in (u, by_clarabel(problem), converged(problem), FastLoop(problem, steps=250).u):
        np.testing.assert_allclose(answer, expected, atol=2e-3 * problem.upper.max())


@pytest.mark.parametrize("seed", range(20))
def test_no_voltage_is_left_worse_than_with_no_der(seed):
    problem, d = beyond_reach(seed, 40)

    def violation(voltage):
        return np.maximum(voltage - 1.02, 0), np.maximum(0.98 - voltage, 0)

    harm = np.subtract(violation(problem.idle + d @ converged(problem)), violation(problem.idle))
    assert harm.max() < 0.00101


def test_no_multiplier_of_the_gradient_method_passes_its_price():
    problem, _ = random_problem(np.random.default_rng(2), 20)
    problem = dataclasses.replace(problem, idle=problem.idle - 0.4 * (np.arange(20) > 0)).with_bounded_prices()
    iteration = GradientIteration(len(problem.bus), 1.0, 1.5)
    np.testing.assert_allclose(iteration.run(problem, None), qp.solve(problem)[0], atol=1e-4)
    assert (iteration.multipliers() / problem.constraints.price.clip(1e-9)).max() == pytest.approx(1)


@pytest.mark.parametrize("capability", ["box", "circle"])
def test_a_few_units_on_a_large_feeder_do_not_need_the_sparse_solver(capability, monkeypatch, tmp_path):
    """It takes 30 times as long as the rest of a tick."""
    problems, slow, solve = [], sparse.solve, qp.solve
    monkeypatch.setattr(sparse, "solve", lambda *_: pytest.fail("the sparse solver was called"))
    monkeypatch.setattr(qp, "solve", lambda problem: problems.append(problem) or solve(problem))
    keys = {
        "grid": {"source": "synthetic:1000", "load_scale": 1.6},
        "time": {"duration_s": 0.04},
        "ders": [{"name": "a", "type": "pv", "spread": 0.02, "rating_kw": 20, "capability": capability}],
        "profiles": {"load": {"type": "constant"}, "pv": {"type": "constant"}},
        "objective": {"gamma": 0},
    }
    with cosim.run(keys, tmp_path / "run.h5") as result:
        assert result.array("reference/infeasible").all()
    last, rows = problems[-1], problems[-1].rows()[0]
    np.testing.assert_allclose(dense.solve(last, rows)[0], slow(last, rows)[0], atol=0.01 * last.unit)


def test_a_target_that_keeps_the_limits_is_the_optimum_only_without_gamma():
    for gamma in (0, 0.1):
        problem, _ = random_problem(np.random.default_rng(0), 20, gamma=gamma, v_max_pu=2)
        np.testing.assert_allclose(qp.solve(problem)[0], by_clarabel(problem), atol=1e-5)

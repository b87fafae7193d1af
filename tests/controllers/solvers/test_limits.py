"""Every solver on every kind of limit, against SciPy's general one."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize

from controllers import Objective, PCController, Setup
from controllers.opf.constraints import LimitKind
from controllers.opf.problem import Formulation, SetpointBox
from controllers.solvers import qp
from controllers.solvers.gradient import GradientIteration
from grid_models import Fleet, Unit
from grid_models.linear.choice import linear_model
from grid_models.network.topology import Topology
from tests.controllers.support import FastLoop, by_clarabel, converged
from tests.support import equation_14, random_tree


def congested(seed, n, gamma=0.1):
    """A setup and its problem, in which ratings, the export, circles and the voltage each may bind."""
    rng = np.random.default_rng(seed)
    feeder = random_tree(rng, n)
    bus = rng.integers(1, n, max(2, n // 3))
    available = rng.uniform(0.2, 1, len(bus))
    available *= 0.1 / (equation_14(feeder)[0][:, bus] @ available).max()
    available = np.maximum(available, 6 / len(bus) * rng.uniform(0.5, 1, len(bus)))
    kinds = rng.choice(["box", "circle"], len(bus))
    units = [
        Unit(f"PV{k}", "pv", bus[k], 1000 * available[k] * rng.uniform(0.4, 1), capability=kinds[k])
        for k in range(len(bus))
    ]
    model = linear_model(Topology(feeder, feeder.closed), flows=True)
    idle = model.predict(-feeder.load_p, -feeder.load_q)
    full = idle + model.rise(bus, np.append(available, 0 * available))
    rating = np.maximum(
        1.1 * model.outputs.magnitudes(idle), rng.uniform(0.5, 1.5, n - 1) * model.outputs.magnitudes(full)
    )
    feeder = dataclasses.replace(feeder, rating=np.where(rng.random(n - 1) < 0.8, rating, np.nan))
    export_kw = max(0, -1000 * full[n] * rng.uniform(0.3, 1.2))
    objective = Objective(gamma=gamma, v_min_pu=0.5, v_max_pu=1.03, max_loading=1, max_export_kw=export_kw)
    setup = Setup(feeder, Fleet.of(units, feeder), objective, 0.02)
    q_max = available * np.where(kinds == "circle", 1, 0.3)
    box = np.append(available, 0 * q_max), np.append(0 * available, -q_max), np.append(available, q_max)
    model = linear_model(Topology(feeder, feeder.closed), flows=True)
    return setup, Formulation(model, setup.fleet, objective).problem(SetpointBox(*box), idle)


def by_slsqp(setup, problem):
    """With the flows from the incidence matrix."""
    feeder, fleet, objective = setup.feeder, setup.fleet, setup.objective
    incidence = np.zeros((feeder.n_buses, feeder.n_branches))
    incidence[feeder.from_bus, np.arange(feeder.n_branches)] = 1
    incidence[feeder.to_bus, np.arange(feeder.n_branches)] = -1
    (a, b), rated, round_ = equation_14(feeder), np.isfinite(feeder.rating), np.isfinite(fleet.circle)

    def injections(u):
        p, q = (np.bincount(fleet.bus, part, feeder.n_buses) for part in np.split(u, 2))
        return p - feeder.load_p, q - feeder.load_q

    def cost(u):
        p, q = injections(u)
        return (problem.cost @ (u - problem.target) ** 2 + objective.gamma * np.sum((a @ p + b @ q) ** 2)) / 2

    def margins(u):
        p, q = injections(u)
        flows = np.hypot(*(np.linalg.solve(incidence[1:], part[1:]) for part in (p, q)))
        circles = (fleet.circle - np.hypot(*np.split(u, 2)))[round_]
        export = [objective.max_export_kw / 1000 - p.sum()]
        return np.concatenate([(feeder.rating - flows)[rated], circles, export, 10 * (0.03 - a @ p - b @ q)])

    bounds, limits = list(zip(problem.lower, problem.upper, strict=True)), {"type": "ineq", "fun": margins}
    options = {"ftol": 1e-14, "maxiter": 500}
    start = 0.01 * problem.target
    return scipy.optimize.minimize(cost, start, method="SLSQP", bounds=bounds, constraints=limits, options=options).x


@pytest.mark.parametrize("seed", range(6))
def test_the_solvers_agree_with_a_general_one(seed):
    setup, problem = congested(seed, 12)
    expected, (u, feasible) = by_slsqp(setup, problem), qp.solve(problem)
    assert feasible
    np.testing.assert_allclose(u, expected, atol=1e-4)
    np.testing.assert_allclose(by_clarabel(problem), u, atol=1e-5)
    iteration = GradientIteration(len(setup.fleet), 1.0, 1.5)
    np.testing.assert_allclose(iteration.run(problem, None), u, atol=1e-3)


def test_every_kind_binds_in_those_cases():
    bound = set()
    for seed in range(6):
        _, problem = congested(seed, 12)
        excess = problem.constraints.excess(problem.quantities(qp.solve(problem)[0]))
        bound |= set(problem.constraints.kind[excess > -1e-8])
    assert bound == {LimitKind.OVERVOLTAGE, LimitKind.EXPORT, LimitKind.LOADING, LimitKind.INVERTER}


@pytest.mark.parametrize("seed", range(40))
def test_further_corrections_reach_the_optimum_from_cold(seed):
    _, problem = congested(seed, 3 + 2 * seed, 0.1 * (seed % 2))
    np.testing.assert_allclose(converged(problem), qp.solve(problem)[0], atol=1e-4)


def steps_to_return(seed, n, gamma):
    """The steps that pc needs after half of the units drop out at once, and after they come back."""
    _, problem = congested(seed, n, gamma)
    form = FastLoop(problem)
    np.testing.assert_allclose(form.u, qp.solve(problem)[0], atol=1e-4)
    running = np.tile(np.random.default_rng(seed).random(len(problem.bus)) < 0.5, 2)
    box = {name: getattr(problem, name) * running for name in ("target", "lower", "upper")}
    for after in (dataclasses.replace(problem, **box), problem):
        best = qp.solve(after)[0]
        away = [step for step in range(1, 101) if abs(form.step(after, after) - best).max() > 1e-3]
        yield max(away, default=0) + 1


def test_the_pc_step_reaches_the_optimum_and_as_a_rule_is_back_within_half_a_second_of_a_jump():
    steps = [count for seed in range(58) for count in steps_to_return(seed, 3 + seed, 0.1 * (seed % 2))]
    assert np.quantile(steps, 0.98) <= 25
    assert max(steps) <= 75


@pytest.mark.parametrize(("seed", "n"), [(131, 50), (205, 46)])
def test_limits_that_would_take_turns_for_ever_come_to_rest(seed, n):
    assert max(steps_to_return(seed, n, 0.1)) <= 75


def test_an_import_limit_that_cannot_be_met_gives_way():
    setup, problem = congested(0, 12)
    objective = Objective(v_min_pu=0.5, v_max_pu=1.5, max_import_kw=0)
    small = [0.01 * bound for bound in (problem.target, problem.lower, problem.upper)]
    box = SetpointBox(2 * small[0] / 3, *small[1:])
    problem = Formulation(problem.model, setup.fleet, objective).problem(box, problem.idle).with_bounded_prices()
    u, feasible = qp.solve(problem)
    assert not feasible
    for answer in (u, by_clarabel(problem), FastLoop(problem).u):
        np.testing.assert_allclose(np.split(answer, 2)[0], np.split(problem.upper, 2)[0], atol=1e-6)


def test_the_barrier_form_refuses_them_by_name():
    with pytest.raises(ValueError, match="max_loading, max_export_kw, capability: circle"):
        PCController(congested(1, 12)[0], form="barrier")

"""These tests check the branch-flow line estimator and the WLS state estimator, on AC power flows."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers import Measurement, Objective, Observation, Setup
from controllers.estimation.network import EstimatedNetwork
from controllers.estimation.regression import Prior, Regression, RegressionSample, add_sample, solve
from grid_models import Feeder, Fleet
from grid_models.linear.equations import PowerEquations
from grid_models.network.topology import Topology
from tests.support import random_tree


def estimated(rated, true, injections, repeats=1, stated=1.0, measured=None, **setup):
    """The network model after some samples, and the last true voltages."""
    network = EstimatedNetwork(
        Setup(rated, Fleet.of([], rated), Objective(), 0.02, measured, **setup), sensitivities="ac"
    )
    equations = PowerEquations(Topology(true, true.closed))
    none = np.zeros(0)
    voltages = [equations.magnitudes(equations.solve(p, q)) for p, q in injections]
    for tick, ((p, q), voltage) in enumerate(list(zip(injections, voltages, strict=True)) * repeats):
        read = voltage if measured is None else np.where(measured, voltage, np.nan)
        sample = Measurement(tick * 0.02, read, none, none, -p * stated, -q * stated, rated.closed)
        network.learn(Observation(sample.time_s, sample, rated.closed, None, None))
    return network, voltages[-1]


@given(st.integers(0, 10**6))
def test_the_regression_is_bayes_rule(seed):
    rng = np.random.default_rng(seed)
    fit = Regression.table(1)[0]
    rows = rng.normal(size=(6, 5))
    root = rng.normal(size=(2, rng.integers(1, 3)))
    covariance = np.diag([*rng.choice([0, 0.5], 2), 0, 0])
    covariance[2:, 2:] = root @ root.T
    for row in rows:
        add_sample(fit, RegressionSample(*row), 0.3, 1.0)
    solve(fit, Prior(*covariance[[0, 1, 2, 2, 3], [0, 1, 2, 3, 3]]))
    a = rows[:, :4]
    expected = covariance @ a.T @ np.linalg.solve(a @ covariance @ a.T + 0.3 * np.eye(6), rows[:, 4])
    np.testing.assert_allclose([fit.offset, fit.load, fit.r, fit.x], expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_r_and_x_are_found_apart_through_taps_and_shunts(seed):
    rng = np.random.default_rng(seed)
    rated = random_tree(rng, 15)
    extras = {"ratio": rng.choice([1, 1, 0.97], 14), "b": rng.uniform(0, 0.01, 14), "fixed_p": rng.uniform(0, 0.1, 15)}
    rated = dataclasses.replace(rated, **extras)
    true = dataclasses.replace(rated, r=rated.r * rng.uniform(0.6, 1.6, 14), x=rated.x * rng.uniform(0.6, 1.6, 14))
    network, _ = estimated(rated, true, rng.normal(0, 0.15, (20, 2, 15)), repeats=60)
    np.testing.assert_allclose(network.scales.r * rated.r, true.r, rtol=1e-3)
    np.testing.assert_allclose(network.scales.x * rated.x, true.x, rtol=1e-3)


def test_lines_between_two_voltmeters_share_their_error_and_those_beyond_stay_rated():
    rated = Feeder.from_lines([(bus, bus + 1, 1.0, 0.8) for bus in range(4)], kv=12.66, base_mva=1)
    longer = np.array([1.6, 1, 1, 1.5])
    true = dataclasses.replace(rated, r=rated.r * longer, x=rated.x * longer)
    injections = np.random.default_rng(0).normal(0, 0.5, (20, 2, 1)) * [0, 0, 0, 1, 0]
    network, _ = estimated(rated, true, injections, repeats=20, measured=np.array([1, 0, 0, 1, 0], dtype=bool))
    np.testing.assert_allclose(network.scales, [[1.2, 1.2, 1.2, 1]] * 2, atol=0.01)


def test_fitting_the_loads_to_a_few_voltmeters_finds_the_other_voltages():
    fitted = []
    unfitted = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        feeder = random_tree(rng, 40)
        measured = np.arange(40) % 5 == 0
        stated = np.exp(rng.normal(0, 0.3, 40))
        load = np.array([[-feeder.load_p, -feeder.load_q]])
        network, voltage = estimated(feeder, feeder, load, 5, stated, measured, load_error=0.3)
        np.testing.assert_allclose(network.voltage[measured], voltage[measured], atol=1e-6)
        fitted.append(abs(network.voltage - voltage).max())
        unfitted.append(abs(estimated(feeder, feeder, load * stated)[1] - voltage).max())
    assert max(fitted) < 1e-3
    assert np.mean(fitted) < np.mean(unfitted) / 4

"""These tests check the `guarded` and `window` line estimators, on voltages that LinDistFlow gives."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers import Measurement, Objective, Observation, Setup
from controllers.estimation.network import EstimatedNetwork
from grid_models import Fleet
from tests.support import equation_14, random_tree


def learn(seed, samples, noise=0.0, idle_leaf=False, **options):
    """The rated feeder, the true scales, the network model after some samples, and those samples."""
    rng = np.random.default_rng(seed)
    rated = random_tree(rng, 12)
    scale = rng.uniform(0.6, 1.6, rated.n_branches)
    a, b = equation_14(dataclasses.replace(rated, r=rated.r * scale, x=rated.x * scale))
    network = EstimatedNetwork(Setup(rated, Fleet.of([], rated), Objective(), 0.02), **options)
    history = []
    for tick in range(samples):
        p, q = rng.uniform(0.1, 0.3, (2, 12))
        if idle_leaf:
            p[leaf(rated)] = q[leaf(rated)] = 0
        voltage = 1 - a @ p - b @ q + rng.normal(0, noise, 12)
        sample = Measurement(tick * 0.02, voltage, np.zeros(0), np.zeros(0), p, q, rated.closed)
        network.learn(Observation(sample.time_s, sample, rated.closed, None, None))
        history.append((-p[1:], -q[1:], voltage[1:] - 1))
    return rated, scale, network, history


def leaf(feeder):
    return max(
        feeder.from_bus[-1],
        feeder.to_bus[-1],
        key=lambda bus: -np.sum((feeder.from_bus == bus) | (feeder.to_bus == bus)),
    )


@given(st.integers(0, 10**6))
def test_the_window_estimator_is_equation_19(seed):
    m = 3
    eta = 0.7
    rated, _, network, history = learn(seed, 7, noise=1e-3, estimator="window", window=m, forgetting=eta)
    upsilon = [equation_14(dataclasses.replace(rated, x=unit))[1][1:, 1:] for unit in np.eye(rated.n_branches)]
    z = []
    phi = []
    for age, (p, q, v) in zip(range(m, -1, -1), history[-m - 1 :], strict=True):
        chi = [eta ** (age / 2) * (ratio * p + q) for ratio in rated.r / rated.x]
        z.append(np.column_stack([matrix @ column for matrix, column in zip(upsilon, chi, strict=True)]))
        phi.append(eta ** (age / 2) * v)
    np.testing.assert_allclose(
        network.scales.x * rated.x, np.linalg.pinv(np.vstack(z)) @ np.concatenate(phi), atol=1e-10
    )


@pytest.mark.parametrize("estimator", ["guarded", "window"])
def test_exact_without_noise_and_a_line_with_no_flow_keeps_its_value(estimator):
    _, scale, network, _ = learn(3, 300, idle_leaf=True, estimator=estimator)
    np.testing.assert_allclose(network.scales.x, [*scale[:-1], 1], atol=1e-8)


@pytest.mark.parametrize("noise", [1e-4, 1e-3, 3e-2])
def test_under_noise_the_guarded_estimate_is_bounded_and_no_worse_than_rated(noise):
    _, scale, network, _ = learn(4, 400, noise)
    assert 0.5 <= network.scales.x.min() <= network.scales.x.max() <= 2
    assert np.linalg.norm(network.scales.x - scale) < np.linalg.norm(1 - scale) * (1 if noise > 1e-2 else 0.5)
    assert network.bias.noise == pytest.approx(noise, rel=0.4)

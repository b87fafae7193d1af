"""The fluctuations that are added to coarse data."""

import numpy as np
import pytest

from cosim.profiles.variability import ZeroMeanFluctuation


@pytest.mark.parametrize("seed", range(20))
def test_a_fluctuation_keeps_its_bounds_and_each_spans_mean(seed):
    rng = np.random.default_rng(seed)
    span_s = int(rng.integers(10, 300))
    level = np.array([0, 1, *rng.random(3)])
    fluctuation = ZeroMeanFluctuation(lambda count: rng.normal(size=(count, 5)), span_s)
    values = fluctuation.applied_to(np.tile(level, (3 * span_s, 1)), np.arange(3.0 * span_s), ceiling=1)
    assert values.min() >= -1e-12 and values.max() <= 1 + 1e-12 and values[:, 2:].std(axis=0).all()
    assert values.reshape(3, span_s, 5).mean(axis=1) == pytest.approx(np.tile(level, (3, 1)))

"""The category B defaults of IEEE 1547-2018."""

import numpy as np
import pytest

from controllers import Measurement, Objective, Observation, Setup
from controllers.rivals.local import DroopController
from grid_models import Feeder, Fleet, Unit


def after(voltage, seconds):
    """P and Q, as shares of the rating, some time after a step of the voltage."""
    feeder = Feeder.from_lines([(0, 1, 1, 1)], kv=10, base_mva=1)
    droop = DroopController(Setup(feeder, Fleet.of([Unit("PV", "pv", 1, 1000)], feeder), Objective(), 0.5))
    sample = Measurement(0, np.array([1, voltage]), *[None] * 5)
    return [np.ravel(droop.step(Observation(0, sample, None, None, None))) for _ in range(2 * seconds)][-1]


@pytest.mark.parametrize(
    ("voltage", "p", "q"),
    [
        (0.9, 1, 0.44),
        (0.95, 1, 0.22),
        (0.99, 1, 0),
        (1.05, 1, -0.22),
        (1.08, 0.5, -0.44),
        (1.12, 0, -0.44),
        (np.nan, 1, 0),
    ],
)
def test_curves(voltage, p, q):
    np.testing.assert_allclose(after(voltage, 200), [p, q], atol=1e-9)


def test_response_times():
    assert after(1.12, 5)[1] == pytest.approx(-0.9 * 0.44)
    assert after(1.12, 10)[0] == pytest.approx(0.1)

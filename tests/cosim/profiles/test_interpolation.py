"""The curves through samples, against SciPy's through the whole series."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from cosim.profiles import stochastic
from cosim.profiles.interpolation import SeriesCurve, SyntheticCurve
from cosim.scenario.schema import StochasticProfile


def test_a_streamed_window_is_the_whole_curve_and_its_derivative():
    def sampler():
        return stochastic.SolarModel(StochasticProfile(), 1, ["a", "b"])

    seconds = np.arange(-1, 40)
    whole, streamed = PchipInterpolator(seconds, sampler()(12 + seconds / 3600)), SyntheticCurve(sampler(), 43_200)
    for times in np.array_split(np.arange(0, 30, 0.07), 23):
        np.testing.assert_allclose(streamed(times), whole(times), atol=1e-14)
        np.testing.assert_allclose(streamed(times, 1), (whole(times + 1e-7) - whole(times - 1e-7)) / 2e-7, atol=1e-6)


def test_a_measured_column_reaches_the_units(run, tmp_path):
    (tmp_path / "sun.csv").write_text(
        "time,ghi\n11:59:59,100\n12:00:00,200\n12:00:01,900\n12:00:02,900\n12:00:03,300\n"
    )
    result = run("normal", 3, {"profiles.pv": {"type": "file", "path": tmp_path / "sun.csv", "scale": 0.001}})
    share = result["der/available_kw"]["PV2"] / 650
    np.testing.assert_allclose(share.iloc[::50], [0.2, 0.9, 0.9])
    assert share.max() == pytest.approx(0.9)  # the interpolation does not overshoot
    assert str(tmp_path / "sun.csv") in result.attrs["input_sha256"]


def test_long_steps_see_the_same_curve_as_short_ones():
    seconds = np.arange(-1, 5000)
    whole = PchipInterpolator(seconds, stochastic.DemandModel(StochasticProfile(), 1, "load", 3)(12 + seconds / 3600))
    streamed = SyntheticCurve(stochastic.DemandModel(StochasticProfile(), 1, "load", 3), 43_200)
    for times in ([0.0, 900.0], [450.5, 1350.5], [3000.0], [3000.25, 4990.0]):
        np.testing.assert_allclose(streamed(np.array(times)), whole(times), atol=1e-14)


@pytest.mark.parametrize("count", [2, 3, 4, 50])
def test_a_measured_curve_is_that_of_the_whole_series(count):
    rng = np.random.default_rng(count)
    time_s, values = np.cumsum(rng.uniform(0.1, 3, count)), rng.normal(size=(count, 2))
    whole = PchipInterpolator(time_s, values)
    for times in np.array_split(rng.permutation([*time_s, *rng.uniform(time_s[0], time_s[-1], 40)]), 20):
        for derivative in (0, 1):
            np.testing.assert_allclose(
                SeriesCurve(time_s, values)(times, derivative), whole(times, derivative), atol=1e-12
            )

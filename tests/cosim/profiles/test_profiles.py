import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import cosim
from cosim.loop.weather import WeatherSource
from cosim.profiles import stochastic
from cosim.profiles.trajectories import Interpolated, Streamed
from cosim.scenario.schema import StochasticProfile

#: The median, 90%, 99% and 99.9% size of a change in the HOPE-Melpitz irradiance, over 1, 10 and 60 s.
MEASURED_RAMPS = {1: [0.003, 0.019, 0.049, 0.081], 10: [0.017, 0.13, 0.29, 0.40], 60: [0.058, 0.27, 0.45, 0.51]}


def test_clouds_ramp_and_correlate_like_measured_ones():
    sun = stochastic.SolarModel(StochasticProfile(), 5, list("abcd"))(np.full(200_000, 12.0))
    assert sun.mean() == pytest.approx(0.59, abs=0.04)
    for lag, measured in MEASURED_RAMPS.items():
        np.testing.assert_allclose(
            np.quantile(abs(sun[lag:] - sun[:-lag]), [0.5, 0.9, 0.99, 0.999]), measured, rtol=0.3
        )
    assert np.corrcoef(sun.T)[0, 1] == pytest.approx(0.8, abs=0.08)
    assert np.corrcoef(np.diff(sun, axis=0).T)[0, 1] < 0.1


def test_the_wind_follows_its_power_curve():
    def power(speed):
        return stochastic.WindModel(StochasticProfile(mean_speed_ms=speed, turbulence=0), 0, ["a"])(np.zeros(1)).item()

    assert [power(speed) for speed in (2, 8, 12, 20, 26)] == [0, pytest.approx(485 / 1701), 1, 1, 0]


def test_a_streamed_window_is_the_whole_curve_and_its_derivative():
    def sampler():
        return stochastic.SolarModel(StochasticProfile(), 1, ["a", "b"])

    seconds = np.arange(-1, 40)
    whole, streamed = PchipInterpolator(seconds, sampler()(12 + seconds / 3600)), Streamed(sampler(), 43_200)
    for times in np.array_split(np.arange(0, 30, 0.07), 23):
        np.testing.assert_allclose(streamed(times), whole(times), atol=1e-14)
        np.testing.assert_allclose(streamed(times, 1), (whole(times + 1e-7) - whole(times - 1e-7)) / 2e-7, atol=1e-6)


def weather(overrides, tick):
    scenario = cosim.load_scenario("normal", overrides)
    now, _ = WeatherSource(scenario).at(tick)
    return dict(zip(scenario.fleet.name, now.resource, strict=True)), now, scenario.grid.true


def test_a_units_weather_depends_on_its_name_and_the_seed_alone():
    before, load, _ = weather({}, 500)
    ders = [
        {"name": "new", "type": "pv", "bus": 3, "rating_kw": 10},
        {"name": "PV28", "type": "pv", "bus": 9, "rating_kw": 650},
    ]
    after, same_load, _ = weather({"ders": ders, "time": {"step_s": 0.1, "duration_s": 11}}, 100)
    assert after["PV28"] == pytest.approx(before["PV28"], rel=1e-12)
    np.testing.assert_allclose(same_load.load_p, load.load_p, rtol=1e-12)
    assert weather({"seed": 1}, 500)[0]["PV28"] != before["PV28"]


def test_loads_keep_their_power_factor_and_follow_their_own_profiles():
    overrides = {"profiles.shop": {"type": "constant", "value": 2}, "loads": [{"buses": [3, 4], "profile": "shop"}]}
    _, now, feeder = weather(overrides, 7)
    share = now.load_p[1:] / feeder.load_p[1:]
    np.testing.assert_allclose(now.load_q[1:], share * feeder.load_q[1:])
    np.testing.assert_allclose(share[2:4], 1.5)
    np.testing.assert_allclose(np.delete(share, [2, 3]), 0.6, rtol=0.06)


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
    streamed = Streamed(stochastic.DemandModel(StochasticProfile(), 1, "load", 3), 43_200)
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
                Interpolated(time_s, values)(times, derivative), whole(times, derivative), atol=1e-12
            )

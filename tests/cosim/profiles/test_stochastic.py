"""The synthetic profiles, against measured irradiance and their own equations."""

import numpy as np
import pytest

import cosim
from cosim.loop.weather import WeatherSource
from cosim.profiles import stochastic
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

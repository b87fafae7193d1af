"""A cumulative register gives the powers that were added up into it, and nothing else is taken for one."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError

DAY = dt.date(2024, 3, 14)
TIMES = pd.date_range(DAY, periods=49, freq="30min")
WHOLE_DAY = {"date": DAY, "at": 0, "duration_s": 47 * 1800}


def house_kw(seed=0):
    return np.random.default_rng(seed).integers(2, 40, 48) / 10


def register(kw, first_kwh=16_500.0):
    return np.round(first_kwh + np.concatenate([[0], np.cumsum(kw) / 2]), 3)


def as_csv(values, heading="Import kWh"):
    return pd.DataFrame({"time": TIMES[: len(values)], heading: values}).to_csv(index=False)


def read_kw(meters, values, heading="Import kWh", **keys):
    return meters(as_csv(values, heading), columns={heading: 5}, **WHOLE_DAY | keys)[5].to_numpy()


def says(notices, text):
    return any(text in notice for notice in notices)


@pytest.mark.parametrize(
    ("heading", "first", "per_kwh", "keys"),
    [
        ("Import kWh", 200, 1, {}),
        ("Import kWh", 200, 1, {"scale": 2}),
        ("Import kWh", 0, 1, {}),
        ("Energy (Wh)", 16_500, 1000, {}),
        ("Energy (Wh)", 16_500, 1000, {"scale": 0.002}),
        ("Zählerstand", 0, 1, {}),
        ("house", 16_500, 1, {}),
        ("house", 0, 1, {"cumulative": True}),
    ],
)
def test_a_register_gives_its_rise_per_hour(meters, heading, first, per_kwh, keys):
    assert read_kw(meters, per_kwh * register(house_kw(), first), heading, **keys) == pytest.approx(house_kw())
    assert says(meters.notices, f'column "{heading}" was read as a cumulative register')


def test_a_scale_that_does_not_give_kw_is_refused(meters):
    with pytest.raises(InputError, match="set scale: 2 "):
        read_kw(meters, register(house_kw()), scale=4)


def test_a_single_profile_scales_the_rise_of_one_step(read):
    series = read(as_csv(register(house_kw())), role="load", scale=0.5, **WHOLE_DAY)
    assert series.values[:48] == pytest.approx(house_kw() / 4)
    assert says(series.notices, "scale multiplies its rise in 1800 s")


@pytest.mark.parametrize("full", [1000, 100_000, 2**16])
@pytest.mark.parametrize("left_kwh", [1.25, 20, 45])
def test_a_rollover_loses_no_energy(meters, full, left_kwh):
    assert read_kw(meters, register(house_kw(), full - left_kwh) % full) == pytest.approx(house_kw())
    assert says(meters.notices, "1 rollover of the register")


@pytest.mark.parametrize("new_kwh", [0, 3.5, 16_000, 52_000])
def test_the_interval_of_a_new_meter_is_interpolated(meters, new_kwh):
    expected = house_kw()
    readings = register(expected)
    readings[21:] += new_kwh - readings[21]
    expected[20] = (expected[19] + expected[21]) / 2
    assert read_kw(meters, readings) == pytest.approx(expected)
    assert says(meters.notices, "new meter or a reset, and interpolated (line 23)")


def test_a_reading_that_drops_out_gives_no_spike(meters):
    readings = register(house_kw())
    readings[[10, 30]] = 0
    found = read_kw(meters, readings)
    assert np.delete(found, [9, 10, 29, 30]) == pytest.approx(np.delete(house_kw(), [9, 10, 29, 30]))
    assert 0 < found.min() < found.max() < 4


def test_one_use_of_a_cooker_in_an_empty_house_is_no_new_meter(meters):
    kw = np.full(48, 0.04)
    kw[30] = 7
    assert read_kw(meters, register(kw)) == pytest.approx(kw)


def test_a_gap_gets_its_mean_power(meters):
    readings = register(house_kw())
    readings[11:13] = np.nan
    assert read_kw(meters, readings)[10] == pytest.approx(house_kw()[10:13].mean())


def test_a_net_register_falls_while_the_site_exports(meters):
    kw = house_kw()
    kw[20:32] -= 6
    read_kw(meters, register(kw), scale=2)
    assert says(meters.notices, "set cumulative: true")
    assert read_kw(meters, register(kw), cumulative=True) == pytest.approx(kw)


@pytest.mark.parametrize("heading", ["kWh", "value"])
def test_an_empty_house_among_registers_draws_nothing(meters, either_reader, heading):
    kw = {4: np.zeros(48), 5: house_kw(1), 6: house_kw(2), 7: np.eye(48)[9]}
    wide = pd.DataFrame({bus: register(power, 1000 * bus) for bus, power in kw.items()}, TIMES.rename("time"))
    long = wide.reset_index().melt("time", var_name="bus", value_name=heading).astype({"bus": int})
    for content in (wide.to_csv(), long.to_csv(index=False), long):
        powers = meters(content, **WHOLE_DAY)
        assert list(powers) == list(kw)
        for bus, power in kw.items():
            assert powers[bus].to_numpy() == pytest.approx(power)


MORNING = np.round(np.maximum(np.sin(np.pi * (np.arange(25) - 12) / 24), 0), 3)


@pytest.mark.parametrize("heading", ["PV kWh", "kW", "house"])
@pytest.mark.parametrize(
    "values",
    [
        MORNING,
        MORNING[15:],
        0.3 + np.arange(48) / 100,
        np.round(np.linspace(0, 1, 48), 2),
        np.repeat([1.0, 2.0, 3.0], 16),
        np.full(48, 700.0),
        500 + 20 * np.cumsum(house_kw()[:8]),
        house_kw(),
    ],
    ids=["morning", "late morning", "ramp", "rounded ramp", "steps", "constant", "rising feeder", "house"],
)
def test_what_merely_rises_is_read_as_it_stands(meters, heading, values):
    scale = 2 if "kWh" in heading else 1
    found = read_kw(meters, values, heading, scale=scale, duration_s=1800 * (len(values) - 1))
    assert found == pytest.approx(scale * values)


def test_a_column_headed_as_a_power_is_not_differenced_but_doubted(meters):
    readings = register(house_kw())
    assert read_kw(meters, readings, "kW") == pytest.approx(readings[:48])
    assert says(meters.notices, "set cumulative: true")

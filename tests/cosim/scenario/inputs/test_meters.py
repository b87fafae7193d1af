"""A table with a column for each bus or unit."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.errors import InputError
from tests.support import assert_same_numbers

TIMES = pd.date_range("2024-05-01 11:00", periods=8, freq="15min").strftime("%Y-%m-%d %H:%M")
KW = np.array([40.0, 55, 61, 48, 52, 70, 66, 45])
SCENARIO = """
time: {start: 2024-05-01 11:00, step_s: 900, duration_s: 7200}
grid: {source: ieee33}
controller: {type: none}
ders: [{name: roof, type: pv, bus: 17, rating_kw: 100, profile: load}]
profiles: {load: {type: table, path: kw.csv, without_column: zero}}
"""


@pytest.fixture
def load(tmp_path):
    def load_scenario(columns, overrides=None, /, **keys):
        pd.DataFrame({"time": TIMES, **columns}).to_csv(tmp_path / "kw.csv", index=False)
        (tmp_path / "s.yaml").write_text(SCENARIO)
        keys = {f"profiles.load.{key}": value for key, value in keys.items()}
        return cosim.load_scenario(tmp_path / "s.yaml", keys | (overrides or {}))

    return load_scenario


def test_columns_reach_their_buses_and_units_and_export_is_no_load(load, tmp_path):
    gappy = np.where(np.arange(8) == 3, np.nan, 10.0 * np.arange(8))
    columns = {"2.0": KW, "Bus 5 [kW]": KW - 55, "bus_0": 2 * KW, "9": gappy, "roof": KW}
    scenario = load(columns, {"grid.der_scale": 3})
    assert any("missing value" in notice and '"9"' in notice for notice in scenario.notices)
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        kw = result["bus/load_kw"]
        kvar = result["bus/load_kvar"]
        np.testing.assert_allclose(
            kw[[2, 5, 0, 9]].T, [KW, np.maximum(KW - 55, 0), 2 * KW, 10 * np.arange(8)], atol=1e-9
        )
        assert not kw.drop(columns=[0, 2, 5, 9]).to_numpy().any()
        np.testing.assert_allclose(result["bus/uncontrolled_kw"][5], np.maximum(55 - KW, 0), atol=1e-9)
        np.testing.assert_allclose(kvar[2], KW * 40 / 90)  # the bus's nominal load
        np.testing.assert_allclose(kvar[0], 2 * KW * 2300 / 3715)  # the feeder's
        np.testing.assert_allclose(result["der/available_kw"]["roof"], 3 * KW)
        (tmp_path / "again.yaml").write_text(result.scenario)
        with cosim.run(cosim.load_scenario(tmp_path / "again.yaml"), tmp_path / "again.h5") as again:
            assert_same_numbers(result, again)


def test_meters_add_up_on_a_bus_with_q_from_a_second_table(load, tmp_path):
    pd.DataFrame({"time": TIMES, "4711": -KW, "1": KW / 4, "inverter": 0}).to_csv(tmp_path / "q.csv", index=False)
    scenario = load(
        {"4711": KW, "1": KW[::-1], "inverter": KW, "temperature": KW},
        columns={4711: 3, 1: 3, "inverter": "roof"},
        kvar_path=str(tmp_path / "q.csv"),
        without_column="nominal",
    )
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        np.testing.assert_allclose(result["bus/load_kw"][3], KW + KW[::-1])
        np.testing.assert_allclose(result["bus/load_kvar"][3], -0.75 * KW)
        np.testing.assert_allclose(result["bus/load_kw"][1], 100)
        assert "bus/uncontrolled_kw" not in result.series
    assert any('"temperature" was left out' in notice for notice in scenario.notices)


def test_energy_in_each_interval_with_a_power_factor(load, tmp_path):
    scenario = load({"3 (kWh)": KW / 4, "total": KW}, scale=4, power_factor=0.8, ignore="total")
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        np.testing.assert_allclose(result["bus/load_kvar"][3], 0.75 * KW)


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"3": KW, "40": KW}, {}, 'no bus or unit has the name of column "40"'),
        ({"a": KW}, {}, "no column is headed by a bus"),
        ({"3": KW, "bus 3": KW}, {}, "both stand for 3"),
        ({"3": KW}, {"without_column": "refuse"}, "there is no column for bus 1, bus 2, bus 4"),
        ({"3 [kWh]": KW}, {}, "is in kWh, and scale is 1; set scale: 4"),
        ({"3_W": KW}, {}, "set scale: 0.001"),
        ({"3": 1000 * KW}, {}, r"kw.csv:7: .* 18.84 times the feeder's nominal load"),
        ({"roof": -KW}, {}, "kw.csv:2: -40 kW .* generation counts positive"),
        ({"a": KW}, {"columns": {"a": 77}}, "there is no bus 77"),
        ({"3": KW, "4": [1, 2] + [None] * 6}, {}, 'does not cover.*in column .*"4"'),
        ({"3": KW, "4": np.nan}, {}, 'the column has 0.*in column .*"4"'),
        ({"3": KW}, {"column": "3"}, 'takes "columns"'),
    ],
)
def test_refusals(load, columns, keys, message):
    with pytest.raises(InputError, match=message):
        load(columns, **keys)


def test_rows_for_each_meter_give_p_and_q_from_one_file(load, tmp_path):
    rows = {"time": np.repeat(TIMES, 2), "bus": [5, 6] * 8, "kW": np.repeat(KW, 2) * ([1, 2] * 8), "kvar": [3, 4] * 8}
    with cosim.run(load(rows, kvar_path=str(tmp_path / "kw.csv")), tmp_path / "run.h5") as result:
        np.testing.assert_allclose(result["bus/load_kw"][[5, 6]].T, [KW, 2 * KW])
        np.testing.assert_allclose(result["bus/load_kvar"][[5, 6]], [[3, 4]] * 8)

"""`grid.adopt_profiles`, against runpp on SimBench's own absolute values."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import cosim
from cosim.errors import InputError
from tests.support import assert_same_numbers, runpp

simbench = pytest.importorskip("simbench")

STEP_S = 900


def small_network(first_day):
    """Two days of SimBench's tables, on its clock: several loads on a bus, PV, wind, biomass, a plant and storage."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20.0, index=[2, 4, 7, 9, 11])
    pp.create_ext_grid(net, 4, vm_pu=1.02)
    pp.create_lines(net, [4, 2, 9, 2], [2, 9, 7, 11], 4.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [9, 9, 7, 11], [0.9, 0.5, 0.7, 0.4], [0.3, -0.1, 0.2, 0.1], scaling=[1, 0.8, 1, 1])
    pp.create_sgens(net, [7, 9, 9, 7], [1.5, 2.0, 0.8, 5.0], type=["PV", "Wind_MV", "Biomass_MV", "PV"])
    pp.create_gen(net, 11, 0.6, vm_pu=1.02, type="hydro")
    pp.create_storage(net, 7, -0.4, 1.0)
    net.sgen.loc[3, "in_service"] = False
    net.load["profile"] = ["H0", "G1", "H0", "G1"]
    net.sgen["profile"] = ["PV3", "WP4", "BM1", "PV3"]
    net.gen["profile"] = "pp_1"
    net.storage["profile"] = "S1"
    times = pd.date_range(first_day, periods=192, freq="15min", tz="Europe/Berlin").strftime("%d.%m.%Y %H:%M")
    rng = np.random.default_rng(3)

    def table(*names, low=0):
        return pd.DataFrame({"time": times, **{name: rng.uniform(low, 1, len(times)).round(6) for name in names}})

    net["profiles"] = {
        "load": table("H0_pload", "H0_qload", "G1_pload", "G1_qload"),
        "renewables": table("PV3", "WP4", "BM1"),
        "powerplants": table("pp_1"),
        "storage": table("S1", low=-1),
    }
    return net


@pytest.fixture
def load(tmp_path):
    def load_scenario(net, start, rows=12, overrides=None):
        pp.to_json(net, tmp_path / "net.json")
        (tmp_path / "s.yaml").write_text("grid: {source: net.json, adopt_profiles: true}\ncontroller: {type: none}\n")
        time = {"start": start, "step_s": STEP_S, "duration_s": rows * STEP_S}
        return cosim.load_scenario(tmp_path / "s.yaml", {"time": time, **(overrides or {})})

    return load_scenario


def simbench_voltages(net, rows):
    net = copy.deepcopy(net)
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    voltages = []
    for row in rows:
        for (element, column), table in values.items():
            net[element][column] = table.iloc[row]
        voltages.append(runpp(net))
    return np.array(voltages), {key: table.iloc[rows] for key, table in values.items()}


@pytest.mark.parametrize("adopt", [False, True])
@pytest.mark.parametrize("first_day", ["2016-03-26", "2016-10-29"])
def test_voltages_and_energies_are_simbenchs_through_a_clock_change(load, tmp_path, first_day, adopt):
    net = small_network(first_day)
    day = pd.Timestamp(first_day) + pd.Timedelta(days=1)
    scenario = load(net, f"{day.date()} 01:00", overrides={"grid.adopt_generators": adopt})
    voltages, values = simbench_voltages(net, list(range(100, 112)))
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        first = int(adopt)  # units start from a setpoint of zero
        if adopt:
            np.testing.assert_allclose(result["der/available_kw"], 1000 * values["sgen", "p_mw"][[0, 1]], atol=1e-6)
        np.testing.assert_allclose(result.array("bus/v_ac_pu")[first:], voltages[first:], atol=1e-7)
        assert abs(result.array("bus/v_linear_pu") - result.array("bus/v_ac_pu")).max() < 2e-3
        summary = result.summary(2)
    uncontrolled = values["sgen", "p_mw"][[2] if adopt else [0, 1, 2]].sum().sum()
    uncontrolled += values["gen", "p_mw"].sum().sum() - values["storage", "p_mw"].sum().sum()
    load_mw = (values["load", "p_mw"] * net.load.scaling).sum().sum()
    assert summary["energy"]["load_kwh"] == pytest.approx(250 * load_mw)
    assert summary["energy"]["uncontrolled_kwh"] == pytest.approx(250 * uncontrolled)
    assert summary["network_gap"]["worst_pu"] < 1e-6


@pytest.mark.slow
def test_simbenchs_own_network_in_october(tmp_path):
    (tmp_path / "s.yaml").write_text(
        'grid: {source: "simbench:1-LV-rural1--2-sw", adopt_profiles: true}\ncontroller: {type: none}\n'
        "time: {start: 2016-10-30 01:00, step_s: 3600, duration_s: 43200}\n"
    )
    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    net.trafo["tap_changer_type"] = "Ratio"  # SimBench leaves it out, and runpp would then ignore the tap's position
    first = net.profiles["load"].time.tolist().index("30.10.2016 01:00")
    with cosim.run(cosim.load_scenario(tmp_path / "s.yaml"), tmp_path / "run.h5") as result:
        expected, _ = simbench_voltages(net, list(range(first, first + 48, 4)))
        np.testing.assert_allclose(result.array("bus/v_ac_pu"), expected, atol=1e-6)


def test_the_optimum_and_the_controller_know_the_uncontrolled_generation(load, tmp_path):
    """On steady profiles, the run is that of a network whose nominal powers are those values."""
    net = small_network("2016-06-01")
    net.gen["in_service"] = False
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 60.0
    steady = copy.deepcopy(net)
    for name, table in net.profiles.items():
        table.iloc[:, 1:] = 1.0 if name == "load" else 0.25
    net.profiles["renewables"][["PV3", "WP4"]] = 1.0
    steady.sgen.loc[2, "p_mw"] *= 0.25
    steady.storage["p_mw"] *= 0.25
    common = {"grid.adopt_generators": True, "controller.type": "exact", "objective.v_max_pu": 1.025}
    constant = {"profiles": {name: {"type": "constant"} for name in ("pv", "wind", "load")}}
    found = []
    for network, keys in ((net, {}), (steady, {"grid.adopt_profiles": False, **constant})):
        with cosim.run(load(network, "2016-06-01 12:00", 8, common | keys), tmp_path / f"{len(found)}.h5") as result:
            last = [result.array(name, -1) for name in ("bus/v_ac_pu", "der/p_kw", "reference/p_kw", "bus/load_kw")]
            found.append((last, result.summary(1)["ac_optimum"]))
    (own, own_optimum), (plain, plain_optimum) = found
    assert plain[1].sum() < 3450  # the limit binds
    for one, other in zip(own, plain, strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-3)
    assert own_optimum["distance_pu"] == pytest.approx(plain_optimum["distance_pu"], abs=5e-4)


def test_load_scale_groups_and_units_of_ones_own(load, tmp_path):
    net = small_network("2016-06-01")
    keys = {
        "grid.load_scale": 2,
        "profiles.flat": {"type": "constant", "value": 0.5},
        "loads": [{"buses": [7], "profile": "flat"}],
        "ders": [{"name": "new", "type": "pv", "bus": 2, "rating_kw": 100, "profile": "PV3"}],
    }
    scenario = load(net, "03:00", 3, keys)
    assert any("first day of the profiles, 2016-06-01" in notice for notice in scenario.notices)
    shapes = pd.concat(net.profiles.values(), axis=1).iloc[12:15]
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        np.testing.assert_allclose(result["bus/load_kw"][7], 700)
        np.testing.assert_allclose(result["bus/load_kw"][11], 800 * shapes.G1_pload)
        np.testing.assert_allclose(result["bus/uncontrolled_kw"][11], 600 * shapes.pp_1)
        np.testing.assert_allclose(result["der/available_kw"]["new"], 100 * shapes.PV3)
        (tmp_path / "again.yaml").write_text(result.scenario)
        with cosim.run(cosim.load_scenario(tmp_path / "again.yaml"), tmp_path / "again.h5") as again:
            assert_same_numbers(result, again)


def test_unused_profiles_and_elements_without_one_get_a_notice(load):
    net = small_network("2016-06-01")
    net.load.loc[0, "profile"] = None
    assert any('1 element(s) of "load" name no profile' in notice for notice in load(net, "12:00").notices)
    unused = load(net, "12:00", overrides={"grid.adopt_profiles": False, "ders": []})
    assert any("set grid.adopt_profiles: true" in notice for notice in unused.notices)


@pytest.mark.parametrize(
    ("start", "spoil", "message"),
    [
        ("2023-03-26 12:00", None, "2016-03-26 00:00 to 2016-03-28 00:45, so start within them; they are not moved"),
        ("2016-03-28 00:00", None, r"duration_s.*at most 3600 \(1 h\)"),
        ("2016-03-27 02:30", None, "does not exist in Europe/Berlin"),
        ("12:00", lambda net: net.pop("profiles"), "has no profiles of its own"),
        ("12:00", lambda net: net.profiles["renewables"].pop("BM1"), 'sgen 2 follows "BM1"'),
        ("12:00", lambda net: net.profiles["storage"].drop(5, inplace=True), "have different times"),
        (
            "12:00",
            lambda net: [t.drop(5, inplace=True) for t in net.profiles.values()],
            "01:30 follows 26.03.2016 01:00",
        ),
    ],
)
def test_refusals(load, start, spoil, message):
    net = small_network("2016-03-26")
    if spoil:
        spoil(net)
    with pytest.raises(InputError, match=message):
        load(net, start)

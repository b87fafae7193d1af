"""Whatever ``runpp`` reads survives both of pandapower's file formats, or is named in a notice."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.io_utils import to_dict_of_dfs

from grid_models.errors import FeederError
from grid_models.readers import read_network

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def write_sheets(sheets, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name)


@pytest.fixture(params=["grid.json", "grid.xlsx"])
def save_and_read(request, tmp_path):
    def round_trip(net):
        path = tmp_path / request.param
        if path.suffix == ".json":
            pp.to_json(net, str(path))
        else:
            write_sheets(to_dict_of_dfs(net, include_empty_tables=False), path)
        return read_network(path.name, tmp_path)

    return round_trip


def voltages(net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False)
    return net.res_bus[["vm_pu", "va_degree"]].sort_index()


@pytest.fixture(scope="module")
def plain():
    net = pp.create_empty_network()
    pp.create_buses(net, 7, [110, 20, 20, 20, 20, 10, 20], index=[0, 1, 2, 3, 8, 5, 6])
    pp.create_ext_grid(net, 0, 1.02)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0, "tap_step_percent": 1.5}
    for _ in range(2):
        pp.create_transformer_from_parameters(net, 0, 1, 20, 110, 20, 0.4, 12, 30, 0.5, tap_changer_type="Ratio", **tap)
    pp.create_transformer3w(net, 0, 8, 5, "63/25/38 MVA 110/20/10 kV")
    pp.create_lines_from_parameters(net, [1, 2, 3], [2, 3, 6], 3, 0.3, 0.35, 10, 0.4)
    pp.create_loads(net, [2, 3, 8, 5, 6], 2, 0.6)
    pp.create_shunt(net, 2, -0.5, max_step=3)
    return net


@pytest.fixture
def net(plain):
    return copy.deepcopy(plain)


def capability_curves(net, rng):
    pp.create_gen(net, 3, rng.uniform(0.5, 1.5), 1.04, min_q_mvar=-9, max_q_mvar=9, id_q_capability_characteristic=7)
    pp.create_sgen(net, 2, rng.uniform(0.5, 1.5), 2, id_q_capability_characteristic=3)
    limit = rng.uniform(0.1, 0.5, 4)
    points = {"id_q_capability_curve": [3, 3, 7, 7], "p_mw": [0, 2.0] * 2, "q_min_mvar": -limit, "q_max_mvar": limit}
    net["q_capability_curve_table"] = pd.DataFrame(points)
    for name in ("gen", "sgen"):
        net[name]["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def tap_tables(net, rng):
    steps = pd.DataFrame({"step": [-1, 0, 1], "voltage_ratio": rng.uniform(0.97, 1.03, 3), "angle_deg": [-0.3, 0, 0.3]})
    windings = {f"{vk}_{side}_percent": value for side in ("hv", "mv", "lv") for vk, value in (("vk", 9), ("vkr", 0.3))}
    two = steps.assign(id_characteristic=0, vk_percent=rng.uniform(9, 14, 3), vkr_percent=0.5)
    net["trafo_characteristic_table"] = pd.concat([two, steps.assign(id_characteristic=1, **windings)])
    columns = ["tap_dependency_table", "id_characteristic_table", "tap_pos", "tap_changer_type"]
    net.trafo.loc[0, columns] = True, 0, 1, None
    net.trafo3w.loc[0, columns] = True, 1, -1, "Tabular"


def shunt_table(net, rng):
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": rng.uniform(-2, -1, 2), "p_mw": 0.01}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table", "step"]] = True, 0, 2


def second_tap(net, rng):
    tap = {"side": "lv", "neutral": 0, "pos": 2, "step_degree": rng.uniform(0.2, 1), "changer_type": "Ideal"}
    for field, value in tap.items():
        net.trafo.loc[1, f"tap2_{field}"] = value


def transformer_models(net, rng):
    net.trafo["leakage_reactance_ratio_hv"] = rng.uniform(0.1, 0.9, 2)
    net.trafo["leakage_resistance_ratio_hv"] = rng.uniform(0.1, 0.9, 2)
    net.trafo3w[["loss_side", "tap_at_star_point", "tap_pos", "tap_step_degree"]] = "lv", True, 3, 0.0


def line_temperature(net, rng):
    net.line["temperature_degree_celsius"] = rng.uniform(40, 80, 3)
    net.line["alpha"] = 0.0039
    pp.set_user_pf_options(net, consider_line_temperature=True)


def line_heating(net, rng):
    net.line.loc[0, "tdpf"] = True
    weather = {"conductor_outer_diameter_m": 0.015, "wind_speed_m_per_s": rng.uniform(0.2, 2), "emissivity": 0.7}
    for column, value in weather.items():
        net.line.loc[0, column] = value
    pp.set_user_pf_options(net, tdpf=True)


def shared_slack(net, rng):
    pp.create_gen(net, 6, 0.5, 1.0, slack_weight=rng.uniform(0.2, 1))
    pp.set_user_pf_options(net, distributed_slack=True)


def switches_and_limits(net, rng):
    pp.create_switch(net, 6, 8, "b", z_ohm=rng.uniform(1, 3))
    pp.create_sgen(net, 6, 3, max_p_mw=1, min_p_mw=0)
    pp.set_user_pf_options(net, switch_rx_ratio=0.5, enforce_p_lims=True, trafo_model="pi", trafo3w_losses="star")


def other_elements(net, rng):
    net.load[["const_z_p_percent", "const_i_q_percent"]] = rng.uniform(0, 100, (5, 2))
    pp.create_motor(net, 2, 0.3, 0.85, efficiency_percent=90)
    pp.create_storage(net, 3, -0.4, 1)
    pp.create_ward(net, 2, 0.1, 0.1, 0.2, 0.1)
    pp.create_xward(net, 5, 0.1, 0.1, 0.2, 0.1, 1, 9, 1.01)
    pp.create_asymmetric_load(net, 6, 0.1, 0.2, 0.05)
    pp.create_asymmetric_sgen(net, 3, 0.1)
    pp.create_impedance(net, 3, 8, 0.02, 0.05, 1, rtf_pu=0.03, bf_pu=0.01)
    pp.create_dcline(net, 2, 8, 0.5, 1, 0.01, 1.0, 1.01)


def compensators(net, rng):
    pp.create_svc(net, 3, 50, -100, rng.uniform(0.98, 1), 140)
    pp.create_ssc(net, 5, 0, 5, 1.0)


def dc_link(net, rng):
    ends = [pp.create_bus_dc(net, 30) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *ends, 5, 0.1, 1)
    pp.create_vsc(net, 8, ends[0], 0.1, 2, 0.1, control_mode_ac="q_mvar", control_mode_dc="vm_pu", control_value_dc=1)
    power = {"control_mode_dc": "p_mw", "control_value_dc": rng.uniform(0.5, 1)}
    pp.create_vsc(net, 3, ends[1], 0.1, 2, 0.1, control_mode_ac="q_mvar", **power)


FEATURES = [
    *(capability_curves, tap_tables, shunt_table, second_tap, transformer_models, line_temperature, line_heating),
    *(shared_slack, switches_and_limits, other_elements, compensators, dc_link),
]


@pytest.mark.parametrize("feature", FEATURES)
def test_a_saved_feature_gives_the_same_power_flow(net, save_and_read, feature):
    without = voltages(net)
    feature(net, np.random.default_rng(FEATURES.index(feature)))
    expected = voltages(net)
    assert (expected - without).abs().max().max() > 1e-5
    network = save_and_read(net)
    np.testing.assert_allclose(voltages(network.net), expected, atol=1e-8)
    assert all("options were kept" in notice for notice in network.notices)


def test_a_capability_curve_that_cannot_act_is_named(net, save_and_read):
    capability_curves(net, np.random.default_rng(0))
    curves = net.q_capability_characteristic
    curves.at[7, "q_max_characteristic"] = control.SplineCharacteristic(net, [0, 1, 2], [1, 2, 1])
    with pytest.raises(FeederError, match=r'"gen".*curve 7 is missing or not piecewise linear'):
        save_and_read(net)
    del net["q_capability_characteristic"]
    assert "capability curve of gen 0 has no effect" in " ".join(save_and_read(net).notices)


def test_taps_with_no_type_act(net, save_and_read):
    second_tap(net, np.random.default_rng(0))
    net.trafo.loc[0, "tap_pos"] = -2
    net.trafo3w["tap_pos"] = 4.0
    expected = voltages(net)
    net.trafo[["tap_changer_type", "tap2_changer_type"]] = None
    net.trafo3w["tap_changer_type"] = None
    network = save_and_read(net)
    np.testing.assert_allclose(voltages(network.net), expected, atol=1e-8)
    subjects = [notice.split(": ")[1].split(" off neutral")[0] for notice in network.notices]
    assert subjects == ["trafo 0 has a tap_pos", "trafo 1 has a tap2_pos", "trafo3w 0 has a tap_pos"]


def test_all_that_is_left_out_is_named(net, save_and_read):
    tap_tables(net, np.random.default_rng(0))
    net.trafo["tap_pos"] = 2.0
    net.trafo.loc[1, "tap_step_percent"] = np.nan
    net["heat_pump"] = pd.DataFrame({"bus": [2], "p_mw": [1.0]})
    pp.set_user_pf_options(net, tolerance_mva=0.1, ac=False, enforce_q_lims="FALSE")
    network = save_and_read(net)
    assert network.net.user_pf_options == {"enforce_q_lims": False}
    for text in ("no row for the tap_pos of trafo 0", "no effect on trafo 1", "heat_pump", "= 0.1, ac = False"):
        assert text in " ".join(network.notices)


def test_controllers_are_kept_as_data_and_never_run(net, save_and_read):
    control.DiscreteTapControl(net, [0, 1], np.array([0.99, 1.03]), np.array([1.01, 1.05]))
    control.ContinuousTapControl(net, 0, 1.02, tol=0.002, side="mv", element="trafo3w", in_service=False)
    control.DiscreteShuntController(net, 0, 1.0, bus_index=3, tol=0.01)
    control.ConstControl(net, "load", "p_mw", 0)
    network = save_and_read(net)
    expected = [
        ("DiscreteTapControl", "trafo", 0, "lv", 1, 1.0, 0.99, 1.01, True),
        ("DiscreteTapControl", "trafo", 1, "lv", 1, 1.04, 1.03, 1.05, True),
        ("ContinuousTapControl", "trafo3w", 0, "mv", 8, 1.02, 1.018, 1.022, False),
        ("DiscreteShuntController", "shunt", 0, None, 3, 1.0, 0.99, 1.01, True),
    ]
    assert list(network.net.saved_controls.round(9).itertuples(index=False, name=None)) == expected
    assert network.net.controller.empty
    (notice,) = network.notices
    assert "1 ConstControl) are never run" in notice


def test_controllers_of_pandapower_2_and_damaged_ones(net, save_and_read):
    old = {"tid": 0, "trafotable": "trafo3w", "side": "lv", "u_lower": 0.98, "u_upper": 1.02}
    for index, attributes in enumerate((old, old | {"tid": 9})):
        saved = {"_module": "any", "_class": "DiscreteTapControl", "_object": json.dumps(attributes)}
        net.controller.loc[index] = pd.Series({"object": saved, "in_service": True})
    network = save_and_read(net)
    assert network.net.saved_controls[["element", "bus", "vm_lower_pu"]].to_numpy().tolist() == [["trafo3w", 5, 0.98]]
    assert "controller 1 lacks" in network.notices[0]


def test_simbench_profiles_and_tap_settings_are_kept(net, save_and_read):
    times = ["01.01.2016 00:00", "01.01.2016 00:15"]
    net["profiles"] = {"load": pd.DataFrame({"time": times, "H0-A_pload": [0.25, 0.5]})}
    net.load["profile"] = "H0-A"
    net.trafo[["autoTap", "autoTapSide", "autoTapSetp"]] = 1, "LV", 1.025
    read = save_and_read(net).net
    pd.testing.assert_frame_equal(read.profiles["load"], net.profiles["load"])
    assert set(read.load.profile) == {"H0-A"}
    assert read.trafo.loc[0, ["autoTap", "autoTapSide", "autoTapSetp"]].tolist() == [1, "LV", 1.025]


def test_simbench_tap_position_acts():
    pytest.importorskip("simbench")
    network = read_network("simbench:1-LV-rural1--2-sw", Path())
    assert voltages(network.net).vm_pu.max() == pytest.approx(1.05879, abs=1e-5)
    assert "trafo 0 has a tap_pos off neutral" in network.notices[0]


def in_format_1(net):
    """The tables as pandapower 1 held them: in kW, with generation negative and the old transformer columns."""
    kept = {
        "bus": "vn_kv",
        "ext_grid": "bus vm_pu",
        "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km",
        "load": "bus p_mw q_mvar",
        "shunt": "bus p_mw q_mvar",
        "sgen": "bus p_mw q_mvar",
        "gen": "bus p_mw vm_pu min_q_mvar max_q_mvar",
        "storage": "bus p_mw q_mvar",
    }
    tables = {name: net[name][columns.split()].copy() for name, columns in kept.items()}
    for name in ("trafo", "trafo3w"):
        tables[name] = net[name].filter(regex=r"bus|^(sn|vn|vkr?|pfe|i0|shift)_|^tap_(side|neutral|pos|step_percent)")
    tables["sgen"][["p_mw", "q_mvar"]] *= -1
    tables["gen"][["p_mw", "min_q_mvar", "max_q_mvar"]] = -net.gen[["p_mw", "max_q_mvar", "min_q_mvar"]].to_numpy()
    spelling = {"_mw": "_kw", "_mva": "_kva", "vk": "vsc", "tap_": "tp_", "_step_": "_st_", "_neutral": "_mid"}
    for name, table in tables.items():
        table = table.apply(lambda column: column * 1000 if "_mw" in column.name or "_mva" in column.name else column)
        for new, old in spelling.items():
            table.columns = table.columns.str.replace(new, old)
        tables[name] = table
    return tables


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
@pytest.mark.parametrize(("version", "heading"), [(1.3, "parameters"), (1.6, "parameter")])
def test_files_of_pandapower_1(net, tmp_path, suffix, version, heading):
    net.f_hz = 60
    net.trafo["tap_pos"] = net.trafo3w["tap_pos"] = -1.0
    pp.create_sgen(net, 2, 1.5, -0.4)
    pp.create_gen(net, 3, 1, 1.06, min_q_mvar=-3, max_q_mvar=0.5)
    pp.create_storage(net, 6, 0.3, 1)
    tables, settings = in_format_1(net), {"name": None, "f_hz": 60, "version": version}
    if version > 1.3:
        pp.set_user_pf_options(net, enforce_q_lims=True, trafo_model="pi", distributed_slack=False)
        tables["user_pf_options"] = pd.DataFrame(net.user_pf_options, index=[0])
    if version > 1.3 or suffix == ".xlsx":
        tables["parameters"], settings = pd.DataFrame({heading: settings}), {}
    path = tmp_path / f"old{suffix}"
    if suffix == ".xlsx":
        write_sheets(tables, path)
    else:
        path.write_text(json.dumps(settings | {name: json.loads(table.to_json()) for name, table in tables.items()}))
    network = read_network(path.name, tmp_path)
    np.testing.assert_allclose(voltages(network.net), voltages(net), atol=1e-8)
    assert f"pandapower {version} was converted to the current one: kW became MW" in " ".join(network.notices)

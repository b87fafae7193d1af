"""pandapower's JSON and Excel files, as saved by old and new versions and as typed."""

import copy
import datetime
import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.io_utils import to_dict_of_dfs

from grid_models.errors import FeederError
from grid_models.readers import read_network

TYPED = {
    "bus": [["idx", "name", "vn_kv", "in_service"], [0, "MV", 20], [4, "LV", 0.4], [9, "Café", "0.4"], [10], [11]],
    "trafo": [
        [
            "idx",
            "hv_bus",
            "lv_bus",
            "sn_mva",
            "vn_hv_kv",
            "vn_lv_kv",
            "vk_percent",
            "vkr_percent",
            "tap_side",
            "tap_neutral",
            "tap_step_percent",
            "tap_pos",
        ],
        [0, 0, 4, 0.4, 20, 0.4, 4, 1, "hv", 0, 2.5, -2],
    ],
    "line": [["idx", "from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km"], [0, 4, 9, 0.2, 0.2, 0.08]],
    "load": [
        ["idx", "bus", "p_mw", "q_mvar", "const_z_percent", "const_i_percent", "in_service"],
        [0, 9, 0.1, 0.02, 50, 0, True],
        [1, 9, 5, 0, 0, 0, "FALSE"],
    ],
    "sgen": [["idx", "bus", "p_mw"], [0, 9, None]],
    "ext_grid": [["idx", "bus", "vm_pu"], [0, 0, None], [1], [2]],
    "switch": [["idx", "bus", "element", "et", "closed"], [0, 4, 0, "l", 1]],
}


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus[["vm_pu", "va_degree"]]


@pytest.fixture(scope="module")
def expected():
    """The voltages of the typed network, built through pandapower's own functions."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4], index=[0, 4, 9])
    pp.create_ext_grid(net, 0)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_pos": -2, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 4, 0.4, 20, 0.4, 1, 4, 0, 0, **tap)
    pp.create_line_from_parameters(net, 4, 9, 0.2, 0.2, 0.08, 0, 1)
    pp.create_load(net, 9, 0.1, 0.02, const_z_p_percent=50, const_z_q_percent=50)
    return voltages(net)


def read_workbook(folder, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "grid.xlsx")
    return read_network("grid.xlsx", folder)


def as_json(sheets, **settings):
    content = {"version": "2.5.0", "f_hz": 50} | settings
    for name, (header, *rows) in sheets.items():
        rows = [row + [None] * (len(header) - len(row)) for row in rows if len(row) > 1]
        body = {"columns": header[1:], "index": [row[0] for row in rows], "data": [row[1:] for row in rows]}
        content[name] = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(body)}
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content}


def read_json(folder, content, encoding="utf-8"):
    (folder / "grid.json").write_text(json.dumps(content), encoding=encoding)
    return read_network("grid.json", folder)


def changed(table, row, column, value):
    sheets = copy.deepcopy(TYPED)
    sheets[table][row][sheets[table][0].index(column)] = value
    return sheets


def to_excel(net, path):
    """Write the sheets of ``pandapower.to_excel``, which needs a writer that is not a dependency."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)


@pytest.mark.parametrize(("name", "save"), [("grid.JSON", pp.to_json), ("grid.xlsx", to_excel)])
def test_saved_networks_give_the_same_power_flow(tmp_path, name, save, capfd, caplog, recwarn):
    net = pp.networks.example_simple()
    net.f_hz = 60.0
    net.trafo["tap_pos"] = 1.0
    pp.set_user_pf_options(net, trafo_model="pi")
    ConstControl(net, "load", "p_mw", 0)
    save(net, str(tmp_path / name))
    capfd.readouterr(), caplog.clear(), recwarn.clear()
    network = read_network(name, tmp_path)
    assert (capfd.readouterr(), caplog.text, list(recwarn)) == (("", ""), "", [])
    np.testing.assert_allclose(voltages(network.net), voltages(net), atol=1e-8)
    assert any("controller" in notice for notice in network.notices)


def test_typed_workbook_with_padding_and_blanks(tmp_path, expected):
    network = read_workbook(tmp_path, TYPED)
    assert list(network.net.bus.index) == [0, 4, 9]
    np.testing.assert_allclose(voltages(network.net), expected, atol=1e-9)
    assert all("grid.xlsx" in notice for notice in network.notices)
    for repair in ('2 in "ext_grid"', "vm_pu = 1", "in_service = true", "p_mw = 0", "50 Hz"):
        assert repair in " ".join(network.notices)


def test_titles_letter_case_and_empty_rows(tmp_path, expected):
    sheets = {
        name.title(): [["Our grid"], [], [f" {heading.upper()} " for heading in header], [], *rows]
        for name, (header, *rows) in TYPED.items()
    }
    np.testing.assert_allclose(voltages(read_workbook(tmp_path, sheets).net), expected, atol=1e-9)


def test_full_width_digits_are_numbers(tmp_path):
    assert read_workbook(tmp_path, changed("load", 1, "p_mw", "\uff10.\uff11")).net.load.p_mw[0] == 0.1


def test_standard_type_stands_in_for_electrical_values(tmp_path):
    line = [["idx", "from_bus", "to_bus", "length_km", "std_type"], [0, 4, 9, 0.1, "NAYY 4x50 SE"]]
    assert read_workbook(tmp_path, TYPED | {"line": line}).net.line.r_ohm_per_km[0] == 0.642


def test_a_load_that_cannot_be_carried_is_a_notice(tmp_path):
    network = read_workbook(tmp_path, changed("load", 2, "in_service", "yes"))
    assert "does not converge at the file's own load of 5.1 MW" in network.notices[-1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_of_pandapower_2(tmp_path, expected, encoding):
    np.testing.assert_allclose(voltages(read_json(tmp_path, as_json(TYPED), encoding).net), expected, atol=1e-9)


def test_json_of_pandapower_1_in_kilowatts_with_generation_negative(tmp_path, expected):
    names = "idx hv_bus lv_bus sn_kva vn_hv_kv vn_lv_kv vsc_percent vscr_percent tp_side tp_mid tp_st_percent tp_pos"
    sheets = TYPED | {
        "bus": [["idx", "vn_kv"], [0, 20], [4, 0.4], [9, 0.4]],
        "ext_grid": [["idx", "bus"], [0, 0]],
        "trafo": [names.split(), [0, 0, 4, 400, 20, 0.4, 4, 1, "hv", 0, 2.5, -2]],
        "load": [["idx", "bus", "p_kw", "q_kvar", "const_z_percent"], [0, 9, 100, 20, 50], [1, 4, 30, 0, 0]],
        "sgen": [["idx", "bus", "p_kw", "q_kvar", "type"], [0, 4, -30, 0, "PV"]],
    }
    content = {
        name: {column: {row[0]: row[at] for row in rows} for at, column in enumerate(header) if at}
        for name, (header, *rows) in sheets.items()
    }
    net = read_json(tmp_path, content | {"version": 1.6, "f_hz": 50, "sn_kva": 1000}).net
    assert net.sgen.p_mw[0] == pytest.approx(0.03)
    np.testing.assert_allclose(voltages(net), expected, atol=1e-9)


def test_modules_named_in_a_file_are_not_imported(tmp_path, monkeypatch):
    (tmp_path / "lab_control.py").write_text("class Droop: ...")
    monkeypatch.syspath_prepend(tmp_path)
    custom = {"_module": "lab_control", "_class": "Droop", "_object": "{}"}
    sheets = changed("bus", 1, "name", custom) | {"controller": [["idx", "object"], [0, custom]]}
    sheets["q_capability_characteristic"] = [["idx", "q_min_characteristic"], [0, custom]]
    sheets["controller"].append([1, custom | {"_class": "DiscreteTapControl"}])
    read_json(tmp_path, as_json(sheets, name=custom, extra=custom))
    assert "lab_control" not in sys.modules


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("load", 1, "p_mw", "0,1"), 'sheet "load", row 2: p_mw is "0,1"'),
        (("load", 1, "p_mw", True), 'row 2: p_mw is "True"'),
        (("load", 1, "p_mw", datetime.date(2024, 5, 1)), 'row 2: p_mw is "2024-05-01'),
        (("load", 1, "p_mw", None), 'sheet "load", row 2: p_mw is blank'),
        (("load", 1, "p_mw", "inf"), "row 2: p_mw is infinite"),
        (("load", 1, "q_mvar", "=1/50"), "row 2: the formula in column D has no saved value"),
        (("load", 0, "q_mvar", "q_kvar"), "has a column q_kvar but no q_mvar"),
        (("load", 2, "bus", 3), "row 3: bus is 3, but there is no such bus"),
        (("load", 2, "bus", 4.5), "row 3: bus is 4.5; write a whole number"),
        (("load", 2, "in_service", "maybe"), "row 3: in_service is 'maybe'"),
        (("load", 1, "const_i_percent", 60), "row 2: .* add up to over 100"),
        (("bus", 3, "idx", 4), 'sheet "bus", row 4: the index is repeated'),
        (("bus", 2, "vn_kv", 0), "row 3: vn_kv is 0"),
        (("line", 1, "length_km", 0), "row 2: length_km is 0"),
        (("trafo", 1, "vkr_percent", 5), "at least vkr_percent"),
        (("trafo", 1, "tap_side", "high"), 'tap_side is "high"'),
        (("switch", 1, "element", 7), "there is no line 7"),
        (("switch", 1, "bus", 0), "bus 0 is not an end of line 0"),
        (("ext_grid", 1, "vm_pu", 20), "vm_pu is 20"),
    ],
)
def test_faults_are_refused_by_sheet_and_row(tmp_path, change, message):
    with pytest.raises(FeederError, match=f"grid.xlsx: .*{message}"):
        read_workbook(tmp_path, changed(*change))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_json(changed("load", 1, "bus", -1)), 'table "load", index 0: bus is -1'),
        (as_json(changed("load", 1, "bus", 2**32 + 9)), 'table "load", index 0: bus is 4294967305'),
        (as_json(changed("load", 1, "p_mw", [1, 2])), 'table "load", index 0: p_mw is'),
        (as_json(changed("load", 1, "bus", None)), 'table "load", index 0: bus is blank'),
        (as_json(TYPED | {"line": [TYPED["line"][0], [3, 4, 9, 1, 0, 0]]}), "index 3: the line has zero impedance"),
        (as_json(TYPED | {"ext_grid": [["idx", "bus", "in_service"], [0, 0, False]]}), "nothing supplies"),
        (as_json(TYPED, version="9.0.0", format_version="9.0.0"), "format newer"),
        ({"type": "FeatureCollection"}, "not a pandapower network"),
        ({"bus": 3}, 'table "bus" is damaged'),
    ],
)
def test_faults_in_json_are_refused(tmp_path, content, message):
    with pytest.raises(FeederError, match=message):
        read_json(tmp_path, content)


@pytest.mark.parametrize(("name", "message"), [("a.json", ":2: not valid JSON"), ("a.xlsx", "not a readable workbook")])
def test_damaged_files_are_refused(tmp_path, name, message):
    (tmp_path / name).write_text('{\n"bus": {"_mod')
    with pytest.raises(FeederError, match=message):
        read_network(name, tmp_path)

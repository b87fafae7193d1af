"""Built-in sources, and telling them from files."""

import logging
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from grid_models.errors import FeederError
from grid_models.readers import is_file_source, read_network

HERE = Path()


def test_ieee33_has_baran_and_wus_base_case():
    network = read_network("IEEE33", HERE)
    net = network.net
    pp.runpp(net, numba=False)
    assert (network.path, network.notices) == (None, ())
    assert (~net.line.in_service).sum() == 5
    assert net.res_line.pl_mw.sum() == pytest.approx(0.202677, abs=1e-6)
    assert net.res_bus.vm_pu[17] == pytest.approx(0.91309, abs=1e-5)


def test_ieee33_has_the_tables_that_pandapower_gives_after_converting_its_file():
    ours, converted = read_network("ieee33", HERE).net, pandapower.networks.case33bw()
    assert ours.keys() == converted.keys()
    for name, table in converted.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[name], table)


def test_telling_files_from_names_does_not_load_pandapower():
    code = "import sys, grid_models.readers as r; r.is_file_source('a.m'); assert 'pandapower' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[3])
    assert all(map(is_file_source, ["a.JSON", "ieee33.m", r"C:\grids\a.xlsx"]))
    assert not any(map(is_file_source, ["Ieee33", "SYNTHETIC:5", "pandapower:case9", "simbench:x"]))


@pytest.mark.parametrize(("buses", "seed"), [(2, 0), (3, 1), (9, -2), (33, 3), (400, 4), (10_000, 5)])
def test_synthetic_feeder_is_an_ordered_tree_near_the_lower_limit(buses, seed):
    net = read_network(f"synthetic:{buses}", HERE, seed=seed).net
    pp.runpp(net, numba=False)
    assert list(net.bus.index) == list(range(buses))
    assert list(net.line.to_bus) == list(range(1, buses))
    assert (net.line.from_bus < net.line.to_bus).all()
    assert net.load.p_mw.sum() == pytest.approx(10)
    assert net.res_bus.vm_pu.min() == pytest.approx(0.95, abs=1e-4)
    assert net.res_line.loading_percent.max() < 100
    assert net.line.length_km.min() > 0.02
    depth = np.zeros(buses)
    for parent, child in zip(net.line.from_bus, net.line.to_bus, strict=True):
        depth[child] = depth[parent] + 1
    assert 0.7 < depth.max() / np.sqrt(buses) < 4


def test_pandapower_builders_in_any_letter_case():
    assert len(read_network("Pandapower:SIMPLE_four_bus_system", HERE).net.bus) == 4


def test_the_seed_fixes_the_feeder():
    first, again, other = (read_network("synthetic:50", HERE, seed=seed).net.line for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.from_bus.equals(other.from_bus)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("synthetic:1", "from 2 to 100000"),
        ("synthetic:100001", "from 2 to 100000"),
        ("synthetic:many", "whole number"),
        ("pandapower:case33wb", 'did you mean "case33bw"'),
        ("pandapower:create_empty_network", "no such network"),
        ("pandapower:from_json", "no such network"),
        ("ieee34", 'did you mean "ieee33"'),
        ("", "is not a feeder"),
        ("grid.p", "pickles are refused"),
        ("grid.xls", r"save it as \.xlsx"),
        ("pickled.json", "pickles are refused"),
        ("emty.m", 'no such file; did you mean "empty.m"'),
        ("empty.m", "is empty"),
        ("nowhere/grid.m", "no such file"),
    ],
)
def test_bad_sources_are_refused(source, message, tmp_path):
    (tmp_path / "empty.m").touch()
    (tmp_path / "pickled.json").write_bytes(pickle.dumps({"bus": []}))
    with pytest.raises(FeederError, match=message):
        read_network(source, tmp_path)
    assert logging.root.manager.disable == logging.NOTSET


def test_missing_simbench_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(FeederError, match=r"pip install 'pc-cosim\[simbench\]'"):
        read_network("simbench:1-LV-rural1--0-sw", HERE)

"""The warning that an unstated `gamma` will dominate, and what `capacity` does about it."""

import json

import pytest

import cosim
from cosim.scenario.text.bundle import bundled, is_study
from cosim.scenario.weights import GammaEstimate
from cosim.studies.capacity.plan import plan_capacity
from tests.support import constant

LOW_VOLTAGE = "pandapower:create_synthetic_voltage_control_lv_network"
ROOFS = {"grid": {"source": LOW_VOLTAGE}, "ders": [{"name": "roof", "type": "pv", "spread": 0.5, "rating_kw": 10}]}
ONE_ROW = {"time": {"duration_s": 900, "step_s": 900, "settle": True}, **constant(1, 1, 0.5)}


def warns(scenario, overrides=None):
    return any("objective.gamma" in notice for notice in cosim.load_scenario(scenario, overrides).notices)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, True),
        ({"controller.type": "exact"}, True),
        ({"controller.type": "droop"}, False),
        ({"objective.gamma": 1}, False),
        ({"grid.base_mva": 0.01}, False),
        ({"objective.cost_p": 1e7, "objective.cost_q": 1e7}, False),
        ({"ders": [{"name": "b", "type": "storage", "bus": 5}]}, False),
    ],
)
def test_the_warning_goes_by_the_feeder_and_the_weights(overrides, expected):
    assert warns(ROOFS, overrides) == expected


def test_no_bundled_scenario_warns():
    assert not [name for name in bundled() if not is_study(name) and name != "unbalanced" and warns(name)]


def test_a_bundled_gamma_counts_as_stated_on_the_bundled_feeder_alone(tmp_path):
    assert not warns({"extends": "pv_outage", "grid": {"der_scale": 3}})
    assert warns({"extends": "normal", **ROOFS})
    assert warns("normal", {"grid.source": LOW_VOLTAGE, "ders": ROOFS["ders"]})
    (tmp_path / "mine.yaml").write_text("objective: {gamma: 1}", encoding="utf-8")
    assert not warns({"extends": str(tmp_path / "mine.yaml"), **ROOFS})


@pytest.mark.parametrize("base_mva", [1, 3, 10])
def test_the_estimate_is_what_the_controller_curtails_on_the_linear_plant(base_mva, tmp_path):
    farm = {"name": "farm", "type": "pv", "bus": 17, "rating_kw": 2000}
    keys = {"grid": {"base_mva": base_mva}, "ders": [farm], "objective": {"v_max_pu": 2}, **ONE_ROW}
    scenario = cosim.load_scenario(keys, {"plant.model": "linear"})
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        curtailed = result.summary()["energy"]["curtailed_percent"] / 100
    assert GammaEstimate(scenario.setup, 1).pull().curtailed == pytest.approx(curtailed, abs=0.006)


def test_capacity_sets_gamma_to_zero_and_says_so(cli, tmp_path):
    (file := tmp_path / "roofs.yaml").write_text(json.dumps(ROOFS | ONE_ROW), encoding="utf-8")
    status, out, err = cli("capacity", file, "--controller", "none", "--controller", "pc", "--jobs", 1)
    assert status == 0
    assert "objective.gamma: 0 was set" in " ".join((out + err).split())
    assert "will dominate" not in out + err
    hosted = {line.split()[0]: line.split()[1] for line in reversed(out.splitlines()) if len(line.split()) == 5}
    assert float(hosted["pc"]) >= float(hosted["none"]) > 0


@pytest.mark.parametrize(
    ("overrides", "is_set"), [([], True), (["objective.gamma=1"], False), (["grid.base_mva=0.01"], False)]
)
def test_capacity_looks_at_the_size_that_it_will_come_to(tmp_path, overrides, is_set):
    small = {"grid": {"source": "ieee33"}, "ders": [{"name": "roof", "type": "pv", "spread": 0.3, "rating_kw": 50}]}
    (file := tmp_path / "small.yaml").write_text(json.dumps(small | ONE_ROW), encoding="utf-8")
    assert not warns(file, overrides)
    (pc,) = plan_capacity(file, ["pc"], 0.05, overrides).cases
    assert ("objective.gamma" in pc.changes) == is_set

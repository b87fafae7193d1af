"""Units with `commanded: false`, which have no link and follow their fallback beside a central controller."""

import numpy as np
import pandapower.networks
import pytest

import cosim
from cosim.topics.optimum import compare_row
from tests.opendss_support import HILLSIDE
from tests.support import constant, replay

LINKED = {"name": "linked", "type": "pv", "bus": 17, "rating_kw": 2000}
ALONE = {"name": "alone", "type": "pv", "bus": 14, "rating_kw": 1000, "inverter_kva": 1200, "commanded": False}

pytestmark = pytest.mark.usefixtures("in_scratch")


def scenario(overrides, ders=(LINKED, ALONE)):
    written = {
        "grid": {"source": "ieee33", "load_scale": 0.3},
        "time": {"step_s": 0.5, "duration_s": 40},
        "ders": list(ders),
        "objective": {"gamma": 0},
        **constant(1, 1, 1),
    }
    settled = {"time.duration_s": 1} if overrides.get("time.settle") else {}
    return cosim.load_scenario(written, overrides | settled)


@pytest.mark.parametrize("settle", [False, True])
@pytest.mark.parametrize("fallback", ["droop", "fixed", "none", 0.7])
def test_it_follows_its_fallback_and_pc_holds_the_limit_with_the_rest(fallback, settle):
    result = cosim.run(scenario({"link.fallback": fallback, "controller.power_factor": 0.9, "time.settle": settle}))
    voltage = replay(pandapower.networks.case33bw(), result, -1)
    expected = {
        "droop": (1000, np.interp(voltage[14], [1.02, 1.08], [0, -0.44 * 1200])),
        "fixed": (1000, -1000 * np.tan(np.arccos(0.9))),
        "none": (1000, 0),
        0.7: (700, 0),
    }
    p_kw = result.array("der/p_kw", -1)
    assert (p_kw[1], result.array("der/q_kvar", -1)[1]) == pytest.approx(expected[fallback], abs=0.1)
    assert voltage.max() == pytest.approx(1.05, abs=1e-4)
    assert result.figures().limits_held
    if not settle:
        assert result.array("reference/p_kw", -1) == pytest.approx(p_kw, abs=2)


def test_the_ac_optimum_does_not_move_it():
    result = cosim.run(scenario({"link.fallback": "fixed", "controller.sensitivities": "ac", "time.settle": True}))
    optimum_kw = compare_row(result, result.rows - 1, {}).optimum * result.feeder.base_kw
    assert optimum_kw[1::2] == pytest.approx([1000, 0], abs=0.01)
    assert optimum_kw[0] == pytest.approx(result.array("der/p_kw", -1)[0], abs=2)


def test_pc_treats_it_as_it_does_a_generator_of_the_feeder():
    net = pandapower.networks.case33bw()
    pandapower.create_sgen(net, 14, 1.0)
    beside_a_generator = cosim.run(scenario({"grid.source": net, "time.settle": True}, [LINKED]))
    beside_a_unit = cosim.run(scenario({"link.fallback": "none", "time.settle": True}))
    for series in ("der/p_kw", "der/q_kvar"):
        assert beside_a_unit.array(series, -1)[0] == pytest.approx(beside_a_generator.array(series, -1)[0], abs=1)


@pytest.mark.parametrize("settle", [False, True])
def test_with_no_link_at_all_an_unbalanced_run_is_that_of_the_droop(settle):
    ders = [LINKED | {"bus": "ridge", "phases": [3], "rating_kw": 900}, LINKED | {"name": "other", "bus": "school"}]
    keys = {"grid.source": str(HILLSIDE), "time.settle": settle}
    unlinked = cosim.run(scenario(keys | {"plant.commanded": False}, ders))
    droop = cosim.run(scenario(keys | {"controller.type": "droop"}, ders))
    assert droop.array("der/q_kvar", -1).min() < -50
    assert unlinked.array("bus/v_ac_pu", -1) == pytest.approx(droop.array("bus/v_ac_pu", -1), abs=2e-5)


def test_a_load_with_no_link_is_not_dimmed_and_one_with_a_link_makes_up_for_it():
    charger = {"type": "load", "bus": 17, "rating_kw": 300, "min_kw": 0, "profile": "load"}
    ders = [charger | {"name": "linked"}, charger | {"name": "alone", "commanded": False}]
    result = cosim.run(scenario({"time.settle": True}, ders))
    linked_kw, alone_kw = result.array("der/p_kw", -1)
    assert alone_kw == pytest.approx(-300) and -200 < linked_kw < 0
    assert result.array("bus/v_ac_pu", -1).min() == pytest.approx(0.95, abs=1e-4)


def test_the_controller_is_told_and_the_unit_has_no_voltmeter():
    loaded = scenario({"measurement.buses": "units", "controller.volt_var_share": 0.3})
    assert loaded.setup.fleet.commanded.tolist() == [True, False]
    assert np.flatnonzero(loaded.setup.measured).tolist() == [0, 17]
    assert "volt_var_share: 0.3" in loaded.to_yaml()


def test_a_local_controller_needs_no_link():
    loaded = scenario({"controller.type": "none"})
    assert any("commanded: false does nothing" in notice for notice in loaded.notices)
    assert not cosim.run(loaded).array("der/q_kvar").any()

"""A fixed power factor and a cos φ(P) curve, against pandapower's Q models and plain power flows."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.control.controller.DERController import QModelCosphiPCurve

import cosim
from cosim.errors import InputError
from tests.opendss_support import HILLSIDE, PlainEngine
from tests.support import constant, runpp

CURVE = [[0.5, 1], [1, 0.9]]
FARM = {"name": "PV", "type": "pv", "bus": 17, "rating_kw": 2000}
TAN_PHI = np.tan(np.arccos(0.9))

pytestmark = pytest.mark.usefixtures("in_scratch")


def scenario(power_factor, unit=None, **sections):
    return {
        "grid": {"source": "ieee33", "load_scale": 0.3},
        "time": {"step_s": 1, "duration_s": 5},
        "ders": [FARM | (unit or {})],
        "controller": {"type": "fixed", "power_factor": power_factor},
        "record": {"reference": False},
        **constant(1, 1, 1),
    } | sections


def last(result):
    return result.array("der/p_kw", -1)[0], result.array("der/q_kvar", -1)[0]


@pytest.mark.parametrize("settle", [False, True])
def test_a_fixed_power_factor_gives_the_voltages_of_runpp(settle):
    result = cosim.run(cosim.load_scenario(scenario(0.9), {"time.settle": settle}))
    net = pandapower.networks.case33bw()
    net.load["scaling"] = 0.3
    pp.create_sgen(net, 17, 2, -2 * TAN_PHI)
    assert result.array("bus/v_ac_pu", -1) == pytest.approx(runpp(net), abs=1e-6)


@pytest.mark.parametrize("settle", [False, True])
def test_a_curve_is_pandapowers_through_a_day(settle):
    day = {"start": "04:00", "step_s": 1800, "duration_s": 16 * 3600, "settle": settle}
    result = cosim.run(cosim.load_scenario(scenario(CURVE, time=day, profiles={"pv": {"cloud_cover": 0}})))
    p = result.array("der/p_kw")[:, 0] / 2000
    assert p == pytest.approx(result.array("der/available_kw")[:, 0] / 2000) and p.max() > 0.95
    oracle = QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.9)})
    assert result.array("der/q_kvar")[:, 0] / 2000 == pytest.approx(oracle.step(p_pu=p), abs=1e-6)


@pytest.mark.parametrize("power_factor", [0.9, CURVE])
def test_a_small_inverter_keeps_the_power_factor_and_gives_up_p(power_factor):
    p, q = last(cosim.run(cosim.load_scenario(scenario(power_factor, {"inverter_kva": 1800}))))
    assert np.hypot(p, q) == pytest.approx(1800)
    assert p / 1800 == pytest.approx(0.9 if power_factor == 0.9 else np.interp(p, [1000, 2000], [1, 0.9]))


def test_on_an_unbalanced_feeder_it_gives_the_voltages_of_the_engine():
    unit = {"bus": "ridge", "phases": [3], "rating_kw": 400}
    result = cosim.run(cosim.load_scenario(scenario(0.9, unit, grid={"source": str(HILLSIDE)})))
    engine = PlainEngine(HILLSIDE)
    engine.run("new generator.pv bus1=ridge.3 phases=1 kv=7.2 kw=400 pf=-0.9 vminpu=0.5 vmaxpu=2")
    engine.solve()
    assert result.array("bus/v_ac_pu", -1) == pytest.approx(engine.voltages(result.array("bus/name")), abs=1e-6)


def test_a_unit_can_fall_back_on_it_and_the_stored_scenario_says_so():
    keys = {
        "controller.type": "pc",
        "link": {"timeout_s": 1, "fallback": "fixed"},
        "events": [{"at_s": 2, "type": "link_outage"}],
    }
    loaded = cosim.load_scenario(scenario(0.9), keys)
    assert last(cosim.run(loaded)) == pytest.approx((2000, -2000 * TAN_PHI))
    assert "power_factor: 0.9" in loaded.to_yaml()


@pytest.mark.parametrize("power_factor", [0, -0.9, 95, [], [0.5, 1], [[1, 0.9], [0.5, 1]], [[0.5, 0]], [[50, 1]]])
def test_what_is_no_power_factor_is_refused(power_factor):
    with pytest.raises(InputError, match=r"controller\.power_factor: .*share of the rating"):
        cosim.load_scenario(scenario(power_factor))


def test_a_power_factor_that_cannot_act_gets_a_notice():
    assert any("allows no less than 0.85" in notice for notice in cosim.load_scenario(scenario(0.8)).notices)
    no_type = cosim.load_scenario(scenario(1, controller={"power_factor": 0.9}))
    assert any("acts only with controller.type: fixed" in notice for notice in no_type.notices)

"""A droop with unequal heights and a floor, and the part for AS/NZS 4777.2, against `opender` and the stated volts."""

import numpy as np
import opender
import pandapower as pp
import pytest

import cosim
from tests.support import constant, runpp

pytestmark = pytest.mark.usefixtures("in_scratch")


def street(kv, source_pu):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, kv)
    pp.create_ext_grid(net, 0, vm_pu=source_pu)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.05, 0, 1)
    return net


def under_the_part(net, **time):
    return cosim.load_scenario(
        {
            "extends": "as4777",
            "grid": {"source": net},
            "time": time or {"settle": True, "step_s": 60},
            "ders": [{"name": "roof", "type": "pv", "bus": 1, "rating_kw": 10, "inverter_kva": 20}],
            "record": {"reference": False},
            **constant(1, 1, 1),
        }
    )


@pytest.mark.parametrize(
    ("kv", "source_v", "time"),
    [(0.4, 212, {}), (0.415, 250, {}), (0.415, 256, {}), (0.38, 265, {}), (0.4, 256, {"step_s": 1})],
)
def test_the_part_follows_its_volts_on_any_base(kv, source_v, time):
    base_v = 1000 * kv / np.sqrt(3)
    net = street(kv, source_v / base_v)
    result = cosim.run(under_the_part(net, **time))
    p_kw = result.array("der/p_kw", -1)[0]
    q_kvar = result.array("der/q_kvar", -1)[0]
    pp.create_sgen(net, 1, p_kw / 1000, q_kvar / 1000)
    volts = base_v * runpp(net, tolerance_mva=1e-11)[1]
    assert p_kw == pytest.approx(np.interp(volts, [253, 260], [10, 2]), abs=0.005)
    assert q_kvar == pytest.approx(20 * np.interp(volts, [207, 220, 240, 258], [0.44, 0, 0, -0.6]), abs=0.005)


def test_on_medium_voltage_the_part_is_in_per_unit_and_says_so():
    loaded = under_the_part(street(11, 1))
    assert loaded.settings.controller.volt_watt_pu == pytest.approx([253 / 230, 260 / 230])
    assert any("with 230 V as 1 p.u." in notice for notice in loaded.notices)


@pytest.mark.parametrize("voltage", [0.9, 0.95, 1.0, 1.05, 1.07, 1.095])
def test_unequal_heights_and_a_floor_are_openders(voltage, monkeypatch):
    monkeypatch.setattr(opender.DER, "t_s", 100_000)  # one step to its steady state
    model = opender.DER_PV()
    settings = {"NP_P_MAX": 50e3, "NP_VA_MAX": 100e3, "NP_Q_MAX_INJ": 60e3, "NP_Q_MAX_ABS": 60e3, "NP_P_MIN_PU": 0}
    settings |= {"QV_MODE_ENABLE": True, "QV_CURVE_Q1": 0.3, "QV_CURVE_Q4": -0.4}
    settings |= {"PV_MODE_ENABLE": True, "PV_CURVE_V2": 1.09, "PV_CURVE_P2": 0.2}
    for name, value in settings.items():
        setattr(model.der_file, name, value)
    model.update_der_input(v_pu=voltage, f=60, p_dc_kw=50)
    model.run()

    curves = {"volt_var_share": [0.3, 0.4], "volt_watt_pu": [1.06, 1.09], "volt_watt_floor": 0.2}
    written = {
        "grid": {"source": street(110, voltage)},  # so stiff that the unit does not move its voltage
        "time": {"settle": True, "step_s": 60},
        "ders": [{"name": "farm", "type": "pv", "bus": 1, "rating_kw": 50, "inverter_kva": 100}],
        "controller": {"type": "droop", **curves},
        "record": {"reference": False},
        **constant(1, 1, 1),
    }
    result = cosim.run(cosim.load_scenario(written))
    assert result.array("der/p_kw", -1)[0] == pytest.approx(model.p_out_kw, abs=0.01)
    assert result.array("der/q_kvar", -1)[0] == pytest.approx(model.q_out_kvar, abs=0.01)

"""A site's export limit, net of its load, under each kind of controller."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import cosim
from grid_models import Feeder, Fleet, Unit
from grid_models.network.export_limits import ExportLimits
from tests.opendss_support import HILLSIDE, PlainEngine
from tests.support import constant, runpp

ROOF = {"name": "roof", "type": "pv", "bus": 17, "rating_kw": 1000}
BATTERY = {"name": "battery", "type": "storage", "bus": 17}
LOAD_KW = 90  # at bus 17 of the 33-bus feeder

pytestmark = pytest.mark.usefixtures("in_scratch")


def run(ders, overrides):
    written = {
        "grid": {"source": "ieee33"},
        "time": {"step_s": 1, "duration_s": 30},
        "ders": ders,
        "controller": {"type": "none"},
        "objective": {"gamma": 0, "v_min_pu": 0.9},
        "record": {"reference": False},
        **constant(1, 1, 1),
    }
    return cosim.run(cosim.load_scenario(written, overrides))


@pytest.mark.parametrize("settle", [False, True])
@pytest.mark.parametrize("controller", ["none", "fixed", "droop", "pc"])
def test_it_holds_under_every_controller(controller, settle):
    result = run([ROOF], {"plant.export_limit_kw": 400, "controller.type": controller, "time.settle": settle})
    assert result.array("der/p_kw").max() <= 400 + LOAD_KW + 1e-9
    assert result.array("der/p_kw", -1) == pytest.approx([400 + LOAD_KW], abs=0.5)
    assert result.array("der/available_kw", -1) == pytest.approx([1000])  # so the rest counts as curtailed


@pytest.mark.parametrize("sensors", [{}, {"load_error": 0.5}, {"load_error": 0.5, "samples_only": True}])
def test_a_power_factor_goes_by_the_limited_power_and_the_true_load(sensors):
    controller = {"type": "fixed", "power_factor": 0.9}
    result = run([ROOF | {"export_limit_share": 0.6}], {"controller": controller, "measurement": sensors})
    net = pandapower.networks.case33bw()
    pp.create_sgen(net, 17, 0.69, -0.69 * np.tan(np.arccos(0.9)))
    assert result.array("bus/v_ac_pu", -1) == pytest.approx(runpp(net), abs=1e-6)


def test_it_follows_the_load_and_is_shared_by_the_units_of_one_site_only():
    ders = [
        ROOF | {"export_limit_share": 0.2},
        ROOF | {"name": "barn", "rating_kw": 500},
        ROOF | {"name": "far", "bus": 5},
    ]
    result = run(ders, {"events": [{"at_s": 10, "type": "load_step", "factor": 2, "buses": [17]}]})
    assert result.array("der/p_kw", 9) == pytest.approx([260, 130, 1000])
    assert result.array("der/p_kw", 11) == pytest.approx([320, 160, 1000])


def test_a_battery_that_charges_leaves_room_and_one_that_would_discharge_gives_way():
    limit = {"plant.export_limit_kw": 0}
    charging = run([ROOF, BATTERY | {"dispatch": "self_consumption"}], limit)
    assert charging.array("der/p_kw", -1) == pytest.approx([LOAD_KW + 200, -200])
    selling = run([ROOF, BATTERY | {"dispatch": "sell"}], limit | {"profiles.sell": {"type": "constant", "value": 1}})
    assert selling.array("der/p_kw", -1) == pytest.approx([LOAD_KW, 0])


def test_on_an_unbalanced_feeder_the_load_of_all_phases_counts():
    unit = {"name": "pv", "type": "pv", "bus": "mill", "rating_kw": 2000, "export_limit_kw": 100}
    result = run([unit], {"grid.source": str(HILLSIDE)})
    engine = PlainEngine(HILLSIDE)
    engine.run("new generator.pv bus1=mill kv=12.47 kw=750 pf=1 vminpu=0.5 vmaxpu=2")  # the mill draws 650 kW
    engine.solve()
    assert result.array("bus/v_ac_pu", -1) == pytest.approx(engine.voltages(result.array("bus/name")), abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_whatever_the_units_give_a_site_is_cut_back_to_its_limit_and_no_further(seed):
    rng = np.random.default_rng(seed)
    feeder = Feeder.from_lines([(0, bus, 1, 1) for bus in (1, 2, 3)], kv=10, base_mva=0.001)
    limit_kw = rng.uniform(0, 10, 4)
    buses = rng.integers(1, 4, 9)
    units = [
        Unit(f"unit{k}", rng.choice(["pv", "storage"]), bus, 10, export_limit_kw=limit_kw[bus])
        for k, bus in enumerate(buses)
    ]
    fleet = Fleet.of(units, feeder)
    asked = rng.uniform(-10.0 * fleet.storage, 10)
    load = rng.uniform(0, 5, 4)
    given = ExportLimits(fleet, feeder).enforced(asked, load)
    assert np.bincount(buses, given, 4) == pytest.approx(np.minimum(np.bincount(buses, asked, 4), limit_kw + load))
    assert (given <= asked).all() and (given >= np.minimum(asked, 0)).all()

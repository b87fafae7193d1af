import numpy as np
import pytest

import cosim
from benchmarks import curtailment
from cosim.report.verdict import verdict
from cosim.studies.capacity.growth import GENERATION
from cosim.studies.capacity.rows import solve_rows
from cosim.studies.capacity.weather import WeatherTable
from tests.support import constant

FARM = {"name": "farm", "type": "pv", "bus": 17, "rating_kw": 3500, "power_factor": 0.95}
SIZES = {"charge_kw": 1000, "discharge_kw": 800, "min_kwh": 0, "max_kwh": 3000, "initial_kwh": 0}
DAY_ROWS = 48

pytestmark = pytest.mark.usefixtures("in_scratch")


def scenario(dispatch, overrides=None, farm=None, **keys):
    battery = {"name": "battery", "type": "storage", "bus": 17, "dispatch": dispatch} | SIZES | keys
    written = {"extends": "summer_day", "grid": {"ratings": []}, "ders": [FARM | (farm or {}), battery]}
    return cosim.load_scenario(written, {"record.reference": False} | (overrides or {}))


def timed(duration_s, **more):
    return {"time": {"start": "12:00", "settle": False, "step_s": 1, "duration_s": duration_s}} | more


def battery(result, series="p_kw"):
    return result.array(f"der/{series}")[:, 1]


def curtailed_kw(result):
    return (result.array("der/available_kw") - result.array("der/p_kw"))[:, 0]


def test_a_reserve_takes_the_surplus_first_and_is_empty_each_morning():
    result = cosim.run(scenario("reserve", {"time.duration_s": 2 * 86400, "record.reference": True}))
    power, energy = battery(result), battery(result, "energy_kwh")
    has_room = power > battery(result, "p_min_kw") + 1
    assert curtailed_kw(result)[has_room].max() < 0.1
    assert energy[:DAY_ROWS].max() == pytest.approx(3000)
    assert energy[DAY_ROWS + 10] < 1e-4 * 3000  # the barrier keeps a cheap power a hair inside its bound
    stored = -0.5 * np.where(power < 0, 0.9 * power, power / 0.9)
    assert np.diff(energy) == pytest.approx(stored[:-1], abs=1e-9)
    assert result.figures().limits_held
    solved = np.isfinite(reference := result.array("reference/p_kw"))
    assert result.array("der/p_kw")[solved] == pytest.approx(reference[solved], abs=1)


def test_a_reserve_is_nearly_as_good_as_foresight():
    assert 0.95 < curtailment.share_of_foresight(curtailment.RESERVES["33 buses"], days=2, seed=5) < 1.01


def test_a_reserve_covers_an_import_limit_and_refills_under_it():
    limit = {"objective.max_import_kw": 1500}
    result = cosim.run(scenario("reserve", limit | {"time.start": "12:00"}, {"rating_kw": 1}, initial_kwh=3000, bus=5))
    energy = battery(result, "energy_kwh")
    assert result.array("grid/source_kw").max() == pytest.approx(1500, abs=1)
    assert energy.min() < 2800
    assert energy[-8] == pytest.approx(3000, abs=0.1)


@pytest.mark.parametrize("conditions", [{}, {"measurement": {"delay_s": 2, "samples_only": True}, "link.delay_s": 1}])
def test_a_reserve_returns_without_overshoot_in_a_timed_run(conditions):
    night = timed(400, **constant(0, 0, 1)) | conditions | {"replay.stored_kwh": {"battery": 105}}
    energy = battery(cosim.run(scenario("reserve", night, initial_kwh=100)), "energy_kwh")
    assert energy[0] == 105
    assert 100 - 1e-3 < energy.min() < 100.1


def test_an_idle_battery_that_ends_full_is_named_and_not_counted_as_hosting():
    loaded = scenario("idle", max_kwh=900)
    figures = cosim.run(loaded).figures()
    assert "battery ended full" in verdict(figures).details["Caveats"]
    assert "dispatch" in verdict(figures).details["Caveats"]
    assert GENERATION.lost_kwh(figures) == pytest.approx(figures.energy.curtailed_kwh + 1000, abs=0.1)
    assert solve_rows(loaded, WeatherTable.of(loaded)).curtailed_kwh == pytest.approx(
        GENERATION.lost_kwh(figures), rel=1e-6
    )
    assert not cosim.run(scenario("idle", farm={"rating_kw": 100})).figures().storage.spent


@pytest.mark.parametrize("controller", ["none", "droop", "pc"])
def test_a_home_battery_follows_its_bus(controller):
    result = cosim.run(scenario("self_consumption", {"controller.type": controller}, {"rating_kw": 200}, max_kwh=400))
    demand = result.array("bus/load_kw")[:, 17] - result.array("der/available_kw")[:, 0]
    expected = np.clip(demand, battery(result, "p_min_kw"), battery(result, "p_max_kw"))
    assert battery(result) == pytest.approx(expected, abs=0.05)
    assert battery(result, "energy_kwh").max() == pytest.approx(400, abs=0.05)
    assert battery(result).max() > 20


def test_the_droop_settles_on_its_curve_beside_a_moving_battery():
    overrides = {"controller.type": "droop", "profiles.plan": {"type": "constant", "value": -0.5}}
    result = cosim.run(scenario("plan", overrides, {"rating_kw": 2000, "capability": "circle"}, max_kwh=1e5))
    voltage, sunny = result.array("bus/v_ac_pu")[:, 17], result.array("der/available_kw")[:, 0] > 0
    on_curve = 0.44 * 2000 * np.interp(voltage, [0.92, 0.98, 1.02, 1.08], [1, 0, 0, -1])
    assert battery(result) == pytest.approx(-500)
    assert result.array("der/q_kvar")[sunny, 0] == pytest.approx(on_curve[sunny], abs=2)


def test_a_schedule_is_signed_and_left_only_for_a_limit(tmp_path):
    (tmp_path / "plan.csv").write_text("time_s,share\n0,-0.1\n36000,-0.1\n36001,0.5\n86400,0.5\n")
    profile = {"profiles.plan": {"type": "file", "path": str(tmp_path / "plan.csv"), "column": "share"}}
    result = cosim.run(scenario("plan", profile, max_kwh=1e5, initial_kwh=5e4))
    planned = np.where(result.array("time_s") <= 36000, -100, 400)
    free = result.array("bus/v_ac_pu").max(axis=1) < 1.049
    assert battery(result, "dispatch_kw") == pytest.approx(planned)
    assert battery(result)[free] == pytest.approx(planned[free], abs=0.05)
    assert (planned - battery(result))[~free].max() > 100


def test_a_home_battery_does_not_tell_the_controller_the_sun_behind_a_cap():
    def told(sun):
        conditions = timed(5, **constant(sun, 0, 1)) | {"measurement.available_power": "unknown"}
        with cosim.Simulation(scenario("self_consumption", conditions)) as simulation:
            simulation.reset()
            for _ in range(3):
                observation = simulation.step(np.array([0.3, 0.0]), np.zeros(2))
            return observation.now.dispatch[1]

    assert told(0.5) == told(0.9) < -0.2


def test_a_home_battery_goes_on_when_the_link_fails():
    outage = {"events": [{"at_s": 5, "type": "link_outage"}], "link.timeout_s": 3}
    result = cosim.run(scenario("self_consumption", timed(15, **constant(0.1, 0, 1)) | outage))
    assert result.array("der/fallback")[-1].all()
    assert battery(result)[-1] == pytest.approx(result.array("bus/load_kw")[-1, 17] - 350)


def test_an_adopted_battery_follows_the_plant_and_not_its_script(tmp_path):
    (tmp_path / "Master.dss").write_text("""
        New Circuit.c basekv=12.47 bus1=a
        New Line.l bus1=a bus2=b length=1
        New Load.one bus1=b.1 phases=1 kv=7.2 kw=100
        New Load.two bus1=b.2 phases=1 kv=7.2 kw=40
        New LoadShape.cycle npts=2 interval=12 mult=[-1 1]
        New Storage.s bus1=b kv=12.47 kwrated=300 kwhrated=1500 %stored=90 dispmode=follow daily=cycle
        Set voltagebases=[12.47]
        Calcvoltagebases
    """)
    grid = {"source": str(tmp_path / "Master.dss"), "adopt_generators": True, "adopt_profiles": True}
    written = {"grid": grid, "ders": [], "plant": {"dispatch": "self_consumption"}, "controller": {"type": "none"}}
    result = cosim.run(written | {"time": {"settle": True, "step_s": 1800, "duration_s": 3600}})
    assert result.array("der/p_kw")[:, 0] == pytest.approx(140)


@pytest.mark.parametrize(("dispatch", "message"), [("reserv", 'did you mean "reserve"'), ("pv", "constant or file")])
def test_a_dispatch_that_is_no_schedule_is_refused(dispatch, message):
    with pytest.raises(cosim.InputError, match=rf"(?i)ders\[1\].dispatch.*{message}"):
        scenario(dispatch)

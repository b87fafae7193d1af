"""Units of `type: load`, against plain power flows and SciPy's optimiser."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
import scipy.optimize

import cosim
from cosim.report.export import export
from cosim.report.verdict import verdict
from tests.opendss_support import HILLSIDE, PlainEngine
from tests.support import charts_of, constant, runpp

pytestmark = pytest.mark.usefixtures("in_scratch")

BUSES = [17, 13, 32, 21]
TAN_PHI = 0.75  # at a power factor of 0.8
RATING_KW = 400.0
FLOOR_KW = 50.0
ONE_ROW = {"duration_s": 900, "step_s": 900, "settle": True}
TIMED = {"duration_s": 3, "step_s": 0.02, "settle": False}


def load(bus, **keys):
    nameplate = {"rating_kw": RATING_KW, "min_kw": FLOOR_KW, "power_factor": 0.8, "profile": "full"}
    return {"name": f"L{bus}", "type": "load", "bus": bus} | nameplate | keys


def scenario(overrides=None, ders=None):
    """Four loads that pull the 33-bus feeder under 0.95 p.u., unless they are dimmed."""
    written = {
        "time": ONE_ROW,
        "grid": {"source": "ieee33", "base_mva": 1, "load_scale": 0.3},
        "ders": ders or [load(bus) for bus in BUSES],
        "profiles": constant(1, 1, 1)["profiles"] | {"full": {"type": "constant"}},
        "objective": {"gamma": 0},
        "controller": {"sensitivities": "jacobian"},
    }
    return cosim.load_scenario(written, overrides or {})


def drawn_kw(result, row=-1):
    return -result.array("der/p_kw")[row]


@pytest.fixture(scope="module")
def plain_voltages():
    """Return the function from what the four loads draw [kW] to the voltages, by a plain runpp."""
    net = pandapower.networks.case33bw()
    net.load["scaling"] = 0.3
    added = pp.create_loads(net, BUSES, 0.0)

    def voltages(kw):
        net.load.loc[added, "p_mw"] = kw / 1000
        net.load.loc[added, "q_mvar"] = TAN_PHI * kw / 1000
        return runpp(net, tolerance_mva=1e-11)

    return voltages


@pytest.fixture(scope="module")
def best_kw(plain_voltages):
    """The least sum of squares of shed power that keeps 0.95 p.u. on AC."""
    found = scipy.optimize.minimize(
        lambda share: np.sum((1 - share) ** 2),
        np.full(len(BUSES), 0.5),
        method="SLSQP",
        bounds=[(FLOOR_KW / RATING_KW, 1)] * len(BUSES),
        constraints={"type": "ineq", "fun": lambda share: 10 * (plain_voltages(RATING_KW * share) - 0.95)},
        options={"ftol": 1e-9, "eps": 1e-5},
    )
    assert found.success
    return RATING_KW * found.x


@pytest.mark.parametrize("controller", ["none", "fixed", "droop"])
@pytest.mark.parametrize("time", [ONE_ROW, TIMED | {"duration_s": 0.2}], ids=["settled", "timed"])
def test_with_no_commands_a_load_draws_all_that_it_wants(plain_voltages, controller, time):
    slow = {"plant": {"response_s": 5, "ramp_per_s": 0.1, "protection": "ieee1547", "capability": "circle"}}
    result = cosim.run(scenario({"controller.type": controller, "time": time} | slow))
    np.testing.assert_allclose(result.array("der/p_kw"), -RATING_KW)
    np.testing.assert_allclose(result.array("der/q_kvar"), -TAN_PHI * RATING_KW)
    assert result.array("bus/v_ac_pu", 0) == pytest.approx(plain_voltages(np.full(4, RATING_KW)), abs=1e-7)
    energy = result.summary()["energy"]
    assert energy["shed_kwh"] == energy["curtailed_kwh"] == 0


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"objective.gamma": 1},
        {"time": TIMED},
        {"controller.type": "exact"},
        {"controller.type": "primal_dual"},
        {"controller.type": "discrete_pc"},
        {"controller.form": "barrier"},
    ],
    ids=str,
)
def test_the_optimisers_dim_as_scipy_does_on_ac(plain_voltages, best_kw, keys):
    result = cosim.run(scenario(keys))
    assert best_kw[0] == pytest.approx(FLOOR_KW)
    assert FLOOR_KW + 50 < best_kw[1] < best_kw[2] < RATING_KW - 50
    assert drawn_kw(result) == pytest.approx(best_kw, abs=0.5)
    assert result.array("der/q_kvar")[-1] == pytest.approx(-TAN_PHI * drawn_kw(result))
    assert result.array("bus/v_ac_pu")[-1] == pytest.approx(plain_voltages(drawn_kw(result)), abs=1e-7)
    assert result.array("reference/p_kw")[-1] == pytest.approx(-best_kw, abs=0.5)
    assert result.array("reference/q_kvar")[-1] == pytest.approx(-TAN_PHI * best_kw, abs=0.5)


def test_the_sparse_solver_dims_likewise(best_kw, monkeypatch):
    monkeypatch.setattr("controllers.solvers.qp._MOST_DENSE_WORK", 0)
    assert drawn_kw(cosim.run(scenario({"controller.type": "exact"}))) == pytest.approx(best_kw, abs=0.5)


def test_no_load_is_dimmed_to_flatten_the_voltages():
    result = cosim.run(scenario({"objective": {"gamma": 1, "v_min_pu": 0.8}}))
    assert drawn_kw(result) == pytest.approx(RATING_KW, abs=0.05)
    assert result.summary()["shedding"]["longest"] is None


def test_a_load_without_a_floor_is_not_dimmed_and_one_below_its_floor_neither():
    ders = [load(17, min_kw=None, rating_kw=80), load(16, min_kw=100, rating_kw=40), load(13)]
    result = cosim.run(scenario(ders=ders))
    assert drawn_kw(result)[:2] == pytest.approx([80, 40])
    assert result.array("bus/v_ac_pu").min() == pytest.approx(0.95, abs=1e-5)


def test_reactive_power_is_spent_before_a_load_is_dimmed():
    battery = {"name": "B", "type": "storage", "bus": 17, "inverter_kva": 900, "capability": "circle"}
    result = cosim.run(scenario(ders=[load(17), battery]))
    assert drawn_kw(result) == pytest.approx([RATING_KW, 0], abs=0.05)
    assert result.array("bus/v_ac_pu").min() == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize("controller", ["pc", "exact"])
@pytest.mark.parametrize(
    ("keys", "at_floor"),
    [
        # The line to bus 17 is overloaded even at the floor of the load behind it. The others do not flow through it.
        ({"objective": {"v_min_pu": 0.8, "max_loading": 1}, "grid.ratings": [{"buses": [16, 17], "max_a": 3}]}, [0]),
        # The line to bus 24 is overloaded by the feeder's own load, and no unit is behind it.
        ({"objective": {"v_min_pu": 0.8, "max_loading": 1}, "grid.ratings": [{"buses": [23, 24], "max_a": 3}]}, []),
        # The voltage is too low even at the floors. The load at bus 21 is on another lateral, and hardly adds to that.
        ({"objective.v_min_pu": 0.97}, [0, 1, 2]),
    ],
    ids=["overload behind a load", "overload elsewhere", "undervoltage"],
)
def test_a_load_is_not_dimmed_for_what_it_cannot_mend(controller, keys, at_floor):
    result = cosim.run(scenario({"controller.type": controller} | keys | {"objective.gamma": 0}))
    dimmed = np.isin(range(len(BUSES)), at_floor)
    assert not result.figures().limits_held
    assert drawn_kw(result)[dimmed] == pytest.approx(FLOOR_KW, abs=0.5)
    assert drawn_kw(result)[~dimmed].min() > 0.9 * RATING_KW


def test_an_import_limit_is_shared_out():
    result = cosim.run(scenario({"objective.v_min_pu": 0.8, "objective.max_import_kw": 2200}))
    assert result.array("grid/source_kw", 0) == pytest.approx(2200, abs=0.5)
    assert np.ptp(drawn_kw(result)) < 0.1 * RATING_KW


def test_fairness_evens_out_the_dimming():
    def worst_percent(fairness):
        keys = {"time.duration_s": 12 * 900, "objective.fairness": fairness}
        figures = cosim.run(scenario(keys, [load(bus) for bus in (17, 12, 8)])).figures()
        assert figures.limits_held
        return figures.shedding.worst.shed_percent

    assert worst_percent(True) < 0.87 * worst_percent(False)


def test_a_home_battery_covers_the_load_unit_at_its_bus():
    battery = {"name": "B", "type": "storage", "bus": 17, "dispatch": "self_consumption"}
    result = cosim.run(scenario({"controller.type": "none"}, [load(17, rating_kw=100), battery]))
    assert result.array("der/p_kw", 0) == pytest.approx([-100, 100 + 0.3 * 90])
    assert result.summary()["energy"]["withheld_kwh"] == 0


def test_a_load_gives_its_site_more_room_under_an_export_limit():
    roof = {"name": "roof", "type": "pv", "bus": 17, "rating_kw": 500, "export_limit_kw": 0}
    result = cosim.run(scenario(ders=[load(17, rating_kw=100), roof]))
    assert result.array("der/p_kw", 0) == pytest.approx([-100, 100 + 0.3 * 90], abs=0.01)


def test_on_the_phases_of_an_opendss_feeder():
    ders = [load("ridge", phases=[3], rating_kw=900), load("school", rating_kw=300)]
    result = cosim.run(scenario({"grid.source": str(HILLSIDE), "objective.v_min_pu": 0.96}, ders))
    engine = PlainEngine(HILLSIDE)
    engine.run("set controlmode=off loadmult=0.3")
    for at, (where, kw) in enumerate(
        zip(("ridge.3 phases=1 kv=7.2", "school kv=12.47"), drawn_kw(result), strict=True)
    ):
        engine.run(f"new load.unit{at} bus1={where} kw={kw} pf=0.8 status=fixed vminpu=0.5 vmaxpu=2")
    engine.solve()
    assert FLOOR_KW < drawn_kw(result)[0] < 800
    assert result.figures().limits_held
    assert result.array("bus/v_ac_pu", 0) == pytest.approx(engine.voltages(result.labels("bus")), abs=1e-5)


def test_a_table_gives_a_house_and_its_heat_pump_a_column_each():
    Path("meters.csv").write_text("time,17,HP\n12:00,20,3\n12:15,30,6\n12:30,10,0\n")
    keys = {
        "time.duration_s": 2700,
        "controller.type": "none",
        "grid.der_scale": 2,
        "profiles.meters": {"type": "table", "path": "meters.csv"},
        "loads": [{"buses": [17], "profile": "meters"}],
    }
    ders = [load(17, name="HP", rating_kw=6, profile="meters")]
    result = cosim.run(scenario(keys, ders))
    assert result.array("der/p_kw")[:, 0] == pytest.approx([-3, -6, 0])
    assert result.array("bus/load_kw")[:, 17] == pytest.approx(0.3 * np.array([20, 30, 10]))

    Path("meters.csv").write_text("time,17,HP\n12:00,20,-3\n12:15,30,-6\n12:30,10,0\n")
    with pytest.raises(cosim.InputError, match="what a load draws counts positive"):
        scenario(keys, ders)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inverter_kva": 5}, "inverter_kva is for PV, wind and storage"),
        ({"protection": "ieee1547"}, "protection is for PV, wind and storage"),
        ({"profile": "ful"}, 'no profile is named "ful"'),
        ({"profile": "drawn"}, "too negative for demand"),
        ({"type": "charger"}, "load"),
    ],
)
def test_bad_input_is_refused(keys, message):
    Path("drawn.csv").write_text("time,share\n12:00,-0.5\n12:15,-1\n")
    with pytest.raises(cosim.InputError, match=message):
        scenario({"profiles.drawn": {"type": "file", "path": "drawn.csv"}}, [load(17, **keys)])


@pytest.mark.parametrize("every", [1, 4])
def test_shed_energy_and_the_longest_dimming(every):
    """The load is dimmed for one row, is out for one, and is dimmed for three. An outage sheds nothing."""
    keys = {
        "time.duration_s": 5 * 900,
        "record.every": every,
        "events": [{"at_s": 900, "type": "der_outage", "der": "L17", "duration_s": 900}],
    }
    roof = {"name": "roof", "type": "pv", "bus": 1, "rating_kw": 10}
    result = cosim.run(scenario(keys, [roof, load(17)]))
    shed_kwh = RATING_KW - drawn_kw(result, 0)[1]  # in four quarters of an hour
    summary = result.summary()
    expected = {
        "demand_kwh": RATING_KW,
        "shed_kwh": shed_kwh,
        "shed_percent": 100 * shed_kwh / RATING_KW,
        "longest_dimmed_s": 2700,
    }
    assert shed_kwh > 50
    (of_load,) = summary["shedding"]["by_load"]
    assert of_load.pop("name") == "L17"
    assert of_load == pytest.approx(expected, rel=1e-3)
    assert summary["energy"]["shed_kwh"] == pytest.approx(shed_kwh, rel=1e-3)
    assert summary["energy"]["shed_percent"] == pytest.approx(expected["shed_percent"], rel=1e-3)
    assert summary["energy"]["curtailed_kwh"] == pytest.approx(0, abs=0.01)
    assert summary["energy"]["available_kwh"] == pytest.approx(12.5)


def test_what_a_load_draws_is_no_curtailment_for_a_limit():
    farm = {"name": "farm", "type": "pv", "bus": 17, "rating_kw": 3500, "power_factor": 1}
    summary = cosim.run(scenario(ders=[farm, load(21)])).summary()
    by_limits_kwh = sum(limit["curtailed_kwh"] for limit in summary["limits"]["curtailing"])
    assert by_limits_kwh == pytest.approx(summary["energy"]["curtailed_kwh"], rel=1e-3)
    assert by_limits_kwh > 10


def test_a_load_on_the_invented_day_is_stored_whole():
    keys = {
        "profiles.load": {"type": "stochastic", "noon": 0.5},
        "plant.protection": "vde4105",
        "controller.type": "none",
    }
    result = cosim.run(scenario(keys, [{"name": "HP", "type": "load", "bus": 17, "rating_kw": 10}]))
    assert drawn_kw(result) == pytest.approx([5], rel=0.1)
    Path("stored.yaml").write_text(result.scenario, encoding="utf-8")
    assert drawn_kw(cosim.run(cosim.load_scenario("stored.yaml"))) == drawn_kw(result)


def test_too_much_load_is_named_as_the_cause_of_a_collapse():
    with pytest.raises(cosim.RunError, match="more load than the feeder can carry; check the units' ratings"):
        cosim.run(scenario({"controller.type": "none"}, [load(17, rating_kw=9000)]))


def test_an_agent_sets_a_load_between_its_rating_and_its_floor():
    env = cosim.make_env(scenario())
    env.reset(seed=0)
    *_, info = env.step(np.array([0, 1, 0.5, 0, 1, 1, 1, 1]))
    assert 1000 * info["p"] == pytest.approx([-RATING_KW, -FLOOR_KW, -225, -RATING_KW])
    assert info["q"] == pytest.approx(TAN_PHI * info["p"])
    assert 1000 * info["target"] == pytest.approx(-RATING_KW)


def in_the_field(start, overrides=None):
    keys = {"time.start": f"2025-01-15 {start}", "time.duration_s": 300, "record.reference": False}
    return cosim.run(cosim.load_scenario({"extends": ["winter_evening", "scada"]}, keys | (overrides or {})))


@pytest.mark.parametrize("demand", ["known", "unknown"])
def test_in_the_field_a_limit_sheds_nothing_while_there_is_room(demand):
    figures = in_the_field("16:30", {"measurement.available_power": demand}).figures()
    assert figures.limits_held
    assert figures.shedding.longest is None


@pytest.mark.parametrize("demand", ["known", "unknown"])
def test_in_the_field_dimming_holds_the_transformer(demand):
    result = in_the_field("19:00", {"measurement.available_power": demand})
    settled = cosim.run(
        cosim.load_scenario("winter_evening", {"time.start": "2025-01-15 19:00", "time.duration_s": 900})
    )
    assert result.figures().limits_held
    assert result.summary()["oscillation"] is None
    assert drawn_kw(result).sum() > 0.93 * drawn_kw(settled).sum()


@pytest.mark.parametrize("fallback", ["droop", "fixed", 0.5])
def test_a_load_draws_all_that_it_wants_once_its_link_times_out(fallback):
    keys = {"events": [{"at_s": 60, "type": "link_outage"}], "link.fallback": fallback, "time.duration_s": 130}
    result = in_the_field("19:00", keys)
    shed_kw = (result.array("der/p_kw") - result.array("der/p_min_kw")).sum(axis=1)
    assert shed_kw[110] > 10
    assert shed_kw[-1] == 0


def test_the_bundled_winter_evening():
    uncontrolled = cosim.run(cosim.load_scenario("winter_evening", {"controller.type": "none"}))
    assert uncontrolled.summary()["loading"]["worst"]["percent"] > 110

    result = cosim.run(cosim.load_scenario("winter_evening"))
    figures = result.figures()
    assert figures.limits_held
    assert "none of it is made up later" in verdict(figures).notes["Cost"]
    assert {"Load units", "Who is dimmed?"} <= set(charts_of([result], [figures], 100))
    Path("tables").mkdir()
    export(result, Path("tables"))
    units = pd.read_csv("tables/ders.csv")
    assert units["shed_kwh"].sum() == pytest.approx(figures.energy.shed_kwh)
    assert (units["shed_kwh"] > 0).tolist() == units["der"].str.startswith("EV").tolist()

"""Whole runs on OpenDSS feeders, against the plain engine."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import cosim
from controllers import Setup
from cosim.loop.messages import from_json, to_json
from cosim.studies.runs import pack
from cosim.studies.worker import work
from grid_models.linear.choice import linear_model
from grid_models.network.topology import Topology
from tests.opendss_support import FEATURES, HILLSIDE, PlainEngine, write
from tests.support import constant

STEADY = {"events": [], **constant(0.9, 0.9, 1)}
UNITS = {
    "farm": "farm.1 phases=1 kv=7.2",
    "ridge": "ridge.3 phases=1 kv=7.2",
    "orchard": "orchard.2.3 phases=1 kv=12.47 conn=delta",
    "school": "school phases=3 kv=12.47",
    "house": "house.1.2 phases=1 kv=0.24 conn=delta",
}


def replayed(result, row, load_scale, *commands):
    engine = PlainEngine(HILLSIDE)
    for name, where in UNITS.items():
        power = f"kw={result['der/p_kw'][name].iloc[row]} kvar={result['der/q_kvar'][name].iloc[row]}"
        engine.run(f"new generator.{name} bus1={where} {power} vminpu=0.5 vmaxpu=2")
    engine.run(f"set loadmult={load_scale}", *commands)
    engine.solve()
    return engine


@pytest.fixture(scope="module")
def eventful(run):
    events = [
        {"at_s": 2, "type": "der_outage", "der": "school", "duration_s": 0.4},
        {"at_s": 2.6, "type": "reconfigure", "open": [["mill", "fork"]], "close": [["School", "ridge"]]},
        {"at_s": 3.2, "type": "load_step", "factor": 2, "buses": ["mill", "town.2"]},
        {"at_s": 3.6, "type": "reconfigure", "open": [["mill", "orchard"]]},
    ]
    return run("unbalanced", 4.5, STEADY | {"events": events})


def test_archived_rows_are_a_fresh_engines_across_events(eventful):
    names, switching = eventful.array("bus/name"), ["disable line.mill_fork", "close line.tie 1", "close line.tie 2"]
    step = ["load.mill.kw=1300 kvar=760", "load.town_b.kw=1040 kvar=340"]
    assert list(eventful["bus/v_ac_pu"].columns) == list(names) and len(names) == 32
    for row, commands in ((1, []), (105, []), (135, switching), (170, switching + step)):
        engine = replayed(eventful, row, 0.6, *commands)
        assert eventful.array("bus/v_ac_pu", row) == pytest.approx(engine.voltages(names), abs=1e-6)
        assert eventful.array("grid/loss_kw", row) == pytest.approx(engine.circuit.Losses[0] / 1000, rel=1e-5)
        current_a = eventful["line/current_a"].iloc[row]
        assert current_a["town_mill"] == pytest.approx(engine.amps("line.town_mill").max(), rel=1e-5)
        engine.circuit.SetActiveBus("ridge")
        _, positive, negative = engine.circuit.ActiveBus.SeqVoltages
        assert eventful["bus/unbalance_percent"]["ridge.1"].iloc[row] == pytest.approx(100 * negative / positive, 1e-4)
    last = eventful["bus/v_ac_pu"].iloc[-1]
    assert list(last.index[last.isna()]) == ["orchard.2", "orchard.3"]
    assert eventful["der/p_kw"]["orchard"].iloc[-1] == 0
    assert eventful.summary(0)["network_gap"]["worst_pu"] < 1e-6


def test_pc_holds_the_customers_at_the_ac_optimum(run):
    result = run("unbalanced", 3, STEADY)
    summary = result.summary(2)
    assert summary["voltage"]["settled_highest_pu"] == pytest.approx(1.05, abs=2e-5)
    assert summary["voltage"]["settled_highest_bus"] in result.array("bus/name")
    assert abs(summary["ac_optimum"]["objective_gap_percent"]) < 0.01
    assert summary["tracking"]["median_pu"] < 1e-4
    assert run("unbalanced", 0.1, STEADY | {"controller": {"type": "none"}}).array("bus/v_ac_pu").max() > 1.07


@pytest.mark.parametrize(
    "changes",
    [
        {"controller": {"type": "exact"}},
        {"controller.sensitivities": "rated", "grid.reactance_sigma_ohm": 0.1},
        {"measurement": {"buses": "units", "load_error": 0.3}},
        {"time": {"settle": True, "step_s": 1, "duration_s": 2}},
    ],
)
def test_other_ways_to_hold_the_limit(run, changes):
    voltage = run("unbalanced", 2.5, STEADY | changes).summary(0)["voltage"]
    assert voltage["settled_highest_pu"] == pytest.approx(1.05, abs=5e-4)


@pytest.mark.parametrize("kind", ["primal_dual", "discrete_pc"])
def test_the_iterative_rivals_converge_where_the_phases_pull_against_each_other(run, kind):
    ders = [{"name": f"u{k}", "type": "pv", "bus": f"ridge.{k}", "rating_kw": 1500 + 300 * k} for k in (1, 2, 3)]
    changes = {"ders": ders, "controller.type": kind, "time.step_s": 1}
    result = run("unbalanced", 9, STEADY | changes)
    assert result["bus/v_ac_pu"].iloc[-3:].max(axis=1).to_numpy() == pytest.approx(1.05, abs=2e-4)
    assert result["der/p_kw"].iloc[-1].to_numpy() == pytest.approx(result.array("reference/p_kw", -1), abs=5)


def test_a_rating_holds_in_the_most_loaded_phase(run):
    limit = {"grid.ratings": [{"buses": ["mill", "fork"], "max_a": 40}], "objective.max_loading": 1}
    result = run("unbalanced", 2.5, STEADY | limit)
    assert replayed(result, -1, 0.6).amps("line.mill_fork").max() == pytest.approx(40, rel=2e-3)


def test_a_settled_droop_is_on_its_curve_at_the_mean_of_its_phases(run):
    settled = {"controller": {"type": "droop"}, "time": {"settle": True, "step_s": 900, "duration_s": 900}}
    result = run("unbalanced", 900, STEADY | settled | {"grid.load_scale": 0.3})
    voltage = result["bus/v_ac_pu"][["school.1", "school.2", "school.3"]].iloc[-1].mean()
    assert voltage > 1.02
    assert result["der/q_kvar"]["school"].iloc[-1] == pytest.approx(-0.44 * 900 * (voltage - 1.02) / 0.06, abs=1)


@pytest.mark.parametrize("factor", [0.1, 1.9])
@pytest.mark.parametrize("kind", ["voltage", "kvar onsetting=300 offsetting=-100"])
def test_relays_move_when_the_engines_do(run, tmp_path, factor, kind):
    script = tmp_path / "feeder.dss"
    script.write_text(HILLSIDE.read_text() + f"Edit CapControl.mill type={kind} delay=41 delayoff=33\n")
    grid = {"source": str(script), "controls": "active", "load_scale": factor}
    result = run(
        "unbalanced", 70, STEADY | {"grid": grid, "ders": [], "time.step_s": 1, "controller": {"type": "none"}}
    )
    engine, taps = PlainEngine(script), result["tap/position"]
    engine.run("set mode=duty stepsize=1s number=1 controlmode=time", f"set loadmult={factor}", "set sec=-1")
    found = []
    for _ in range(70):
        engine.solve()
        found.append(engine.voltages(result.array("bus/name")))
    assert taps.diff().abs().sum().sum() >= 3
    assert result.array("bus/v_ac_pu") == pytest.approx(np.array(found), abs=1e-6)


def test_load_shapes_are_followed_as_the_engine_follows_them(run, tmp_path):
    more = """
        New Loadshape.day npts=4 interval=6 mult=[0.2 1.0 0.7 0.4] qmult=[1 0.1 0.5 0.9]
        New Loadshape.kw npts=3 hour=[6 12 24] mult=[50 80 20] useactual=yes
        New Loadshape.sun npts=4 interval=6 mult=[0 1 0.5 0]
        Load.one.daily=day
        New Load.three bus1=a.2.3 phases=1 conn=delta kv=12.47 kw=1 pf=0.9 daily=kw
        New Generator.pv bus1=a.3 phases=1 kv=7.2 kw=100 pf=1 daily=sun"""
    path = write(tmp_path, more)
    time = {"start": "2031-05-02 06:00:00", "step_s": 21600, "duration_s": 3 * 21600, "settle": True}
    engine, expected = PlainEngine(path), []
    engine.run("set mode=daily stepsize=6h number=1")
    for _ in range(2):
        engine.solve()
        expected.append(engine.voltages(["a.1", "a.2", "a.3"]))
    for adopt in (False, True):
        grid = {"source": str(path), "adopt_profiles": True, "adopt_generators": adopt, "load_scale": 1}
        changes = {"grid": grid, "ders": [], "events": [], "profiles": {}, "controller": {"type": "none"}, "time": time}
        result = run("unbalanced", 1, changes)
        assert result["bus/v_ac_pu"][["a.1", "a.2", "a.3"]].to_numpy()[:2] == pytest.approx(
            np.array(expected), abs=1e-6
        )


def test_adopted_storage_and_a_table_of_nodes(run, tmp_path):
    (tmp_path / "meters.csv").write_text("time_s,a.1,bus s.2\n0,100,7\n10,100,7\n")
    grid = {"source": str(write(tmp_path, FEATURES["generators"])), "adopt_generators": True, "load_scale": 1}
    table = {"type": "table", "path": str(tmp_path / "meters.csv")}
    result = run("unbalanced", 0.1, {"grid": grid, "ders": [], "events": [], "profiles": {"load": table}})
    assert list(result.units.nodes) == ["a.2", "a.3", "a.1.2.3"]
    assert result["bus/load_kw"].iloc[0][["a.1", "s.2", "a.2"]].tolist() == pytest.approx([100, 7, 0])
    assert result["der/energy_kwh"]["storage.bank"].iloc[0] == pytest.approx(100)


def test_a_load_that_jumps_at_the_limit_does_not_make_the_controller_chatter(run, tmp_path):
    more = "New Load.cvr bus1=a.2 phases=1 kv=(12.47 3 sqrt /) kw=900 kvar=500 model=4"
    ders = [{"name": "pv", "type": "pv", "bus": "a.2", "rating_kw": 5000}]
    result = run("unbalanced", 3, STEADY | {"grid": {"source": str(write(tmp_path, more))}, "ders": ders})
    late = result["bus/v_ac_pu"]["a.2"].iloc[-40:]
    assert late.min() > 1.0499 and late.max() < 1.05
    assert result.summary(0)["network_gap"]["worst_pu"] < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ders[0].bus": "fram"}, 'no bus fram; did you mean "farm"'),
        ({"ders[0].phases": [2]}, "bus farm has no phase 2; it has 1"),
        ({"ders[1].bus": "ridge.1"}, "its phases once"),
        ({"objective.limited_buses": ["orchard.1"]}, "the nodes of orchard are orchard.2, orchard.3"),
        ({"events": [{"at_s": 1, "type": "reconfigure", "open": [["town", "fork"]]}]}, "has lines to head, mill"),
        ({"grid.capacitors": [{"bus": "mill"}]}, "add a CapControl"),
        ({"grid.adopt_profiles": True}, "no profiles of its own"),
        (
            {"grid.source": "ieee33", "ders": [{"name": "a", "type": "pv", "bus": 3, "rating_kw": 1, "phases": [1]}]},
            "balanced",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.load_scenario("unbalanced", changes)


@pytest.mark.parametrize("every", [1, 5])
def test_limits_at_some_buses_of_a_balanced_feeder(run, every):
    result = run("overvoltage", 3, {"objective.limited_buses": [5, 8], "record.every": every, **constant(0.9, 0.9, 1)})
    last, voltage = result["bus/v_ac_pu"].iloc[-1], result.summary(0)["voltage"]
    assert last[[5, 8]].max() == pytest.approx(1.05, abs=1e-4) and last.max() > 1.06
    assert voltage["violation_after_start_s"] == 0 and not result["grid/violation"].iloc[-1]
    assert voltage["settled_highest_bus"] in (5, 8)
    assert voltage["unlimited"]["highest_pu"] >= last.max()


def test_a_served_controller_is_told_the_same_feeder():
    setup = cosim.load_scenario("unbalanced", {"grid.controls": "active"}).setup
    told: Setup = from_json(json.loads(json.dumps(to_json(setup))))
    models = [linear_model(Topology(each.feeder, each.feeder.closed)) for each in (setup, told)]
    assert (models[0].columns(setup.fleet.bus) == models[1].columns(told.fleet.bus)).all()
    assert told.objective == setup.objective and told.feeder.bus_name == setup.feeder.bus_name


def test_a_sweep_sends_every_file_and_sees_a_change_in_any(tmp_path):
    (tmp_path / "all" / "feeder").mkdir(parents=True)
    (tmp_path / "all" / "Codes").mkdir()
    (loads := tmp_path / "all" / "Codes" / "loads.dss").write_text("New Load.two bus1=a kv=12.47 kw=10")
    (tmp_path / "all" / "more.dss").write_text("New Load.three bus1=a kv=12.47 kw=10")
    path = write(tmp_path / "all" / "feeder", f"Redirect ..\\codes\\LOADS.dss\nRedirect {tmp_path}/all/more.dss")
    changes = {"grid.source": str(path), "ders": [], "events": [], "time.duration_s": 0.1}
    before = pack(cosim.load_scenario("unbalanced", changes), {}, {})
    loads.write_text("New Load.two bus1=a kv=12.47 kw=200")
    scenario = cosim.load_scenario("unbalanced", changes)
    job = pack(scenario, {}, {})
    assert job.key != before.key and scenario.grid.true.load_p.sum() == pytest.approx(0.51)
    shutil.rmtree(tmp_path / "all")
    assert work(job, cosim.__version__).failure is None


def test_the_commands(cli, eventful, tmp_path):
    assert cli("init", "unbalanced")[0] == 0
    status, out, _ = cli("check", "unbalanced.yaml", "--set", "objective.v_min_pu=0.985")
    assert status == 0 and "32 nodes" in out and "breaks" in out
    assert cli("compare", eventful.path, "--plot", "plot.png", "--optimum-rows", "0")[0] == 0
    assert cli("report", eventful.path, "-o", "page.html", "--optimum-rows", "0")[0] == 0
    assert "Voltage along the feeder" in (tmp_path / "page.html").read_text()
    assert cli("export", eventful.path, "-o", "tables", "--bus", "mill")[0] == 0
    assert list(pd.read_csv("tables/ders.csv").nodes) == [
        "farm.1",
        "ridge.3",
        "orchard.2-3",
        "school.1.2.3",
        "house.1-2",
    ]
    by_p = pd.read_csv("tables/sensitivity_A_true.csv", index_col=0)
    assert list(by_p.columns) == ["mill.1", "mill.2", "mill.3"] and by_p.loc["mill.1", "mill.1"] > 0

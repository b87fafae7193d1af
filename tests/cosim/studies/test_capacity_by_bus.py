"""`cosim capacity --by-bus`, against searches on plain pandapower, on the engine, and by `cosim run`."""

import csv
import json

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq

import cosim
from cosim.studies.capacity.by_bus.search import ByFlows, Clipping

# The third row decides at the far end, though the second is sunnier; the fourth has the least load, and no sun.
SUN, LOAD = [0.3, 1.0, 0.95, 0.0, 0.6], [1.0, 1.5, 0.3, 0.1, 0.8]
PROFILES = """
time: {start: "2025-06-21 11:00", duration_s: 18000, step_s: 3600}
record: {reference: false}
profiles:
  sun: {type: file, path: rows.csv, column: sun}
  load: {type: file, path: rows.csv, column: load}
"""
BALANCED = """
grid: {source: feeder.json, base_mva: 1}
ders: [{name: farm, type: pv, bus: 2, rating_kw: 300, profile: sun}]
"""
UNBALANCED = """
grid: {source: feeder.dss, base_mva: 1}
ders: [{name: roof, type: pv, bus: a.1, rating_kw: 100, profile: sun}]
"""
SCRIPT = """
Clear
New Circuit.small bus1=s basekv=12.47 pu=1.02
New Line.one bus1=s bus2=a length=4 units=km r1=0.6 x1=0.4 r0=1 x0=1.2 normamps=150
New Line.two bus1=a bus2=<b> length=5 units=km r1=0.6 x1=0.4 r0=1 x0=1.2 normamps=150
New Load.one bus1=a.1 phases=1 kv=7.2 kw=200 kvar=50 vmaxpu=2
New Load.all bus1=<b> kv=12.47 kw=400 kvar=100 model=2
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def network():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 11, geodata=[(0, 0), (700, 0), (1400, 300), (700, -900)])
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1, 1], [1, 2, 3], [0.2, 2, 0.2], 2.0, 1.5, 0, [1, 1, 0.05])
    pp.create_loads(net, [2, 3], [0.4, 0.2], 0.05)
    return net


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("by_bus")
    pp.to_json(network(), folder / "feeder.json")
    rows = [f"{3600 * row},{sun},{load}" for row, (sun, load) in enumerate(zip(SUN, LOAD, strict=True))]
    files = {"rows.csv": "\n".join(["time_s,sun,load", *rows]), "feeder.dss": SCRIPT}
    for name, text in (
        files | {"balanced.yaml": PROFILES + BALANCED, "unbalanced.yaml": PROFILES + UNBALANCED}
    ).items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


@pytest.fixture
def by_bus(cli, folder):
    def study(controller, *options, scenario="balanced.yaml", status=0):
        ended, out, err = cli("capacity", folder / scenario, "--by-bus", "--json", "--controller", controller, *options)
        assert ended == status, err
        return {record["bus"]: record for record in json.loads(out)}

    return study


def runpp_edge_kw(bus, rows=(1, 2)):
    net = network()
    pp.create_sgens(net, [2, bus], 0.0)

    def excess(kw, row):
        net.load["scaling"], net.sgen["p_mw"] = LOAD[row], SUN[row] * np.array([0.3, kw / 1000])
        pp.runpp(net, numba=False)
        return max(net.res_bus.vm_pu.max() / 1.05, net.res_line.loading_percent.max() / 100) - 1

    return min(brentq(excess, 500, 3000, args=(row,), rtol=1e-3) for row in rows)


def test_each_customers_answer_equals_a_search_on_runpp(by_bus, tmp_path):
    found = by_bus("none", "-o", "map.html")
    assert list(found) == [2, 3]
    for bus, limit, place in ((2, "voltage", "bus 2"), (3, "loading", "line 1-3")):
        edge_kw = runpp_edge_kw(bus)
        assert edge_kw / 1.011 <= found[bus]["added_kw"] <= edge_kw * 1.001
        assert (found[bus]["limited_by"], found[bus]["place"]) == (limit, place)
    assert found[2]["time"] == "2025-06-21T13:00:00"
    with (tmp_path / "map.csv").open(encoding="utf-8") as file:
        assert [float(row["added_kw"]) for row in csv.DictReader(file)] == [each["added_kw"] for each in found.values()]
    assert '"scaleanchor":"x"' in (tmp_path / "map.html").read_text(encoding="utf-8")


def engine_edge_kw(bus, phases):
    import dss

    engine = dss.DSS.NewContext()
    for line in SCRIPT.splitlines():
        engine.Text.Command = line
    fixed = "model=1 kvar=0 vminpu=0.1 vmaxpu=9"
    engine.Text.Command = f"New Generator.roof bus1=a.1 phases=1 kv=7.2 {fixed}"
    engine.Text.Command = f"New Generator.new bus1={bus} phases={phases} kv={7.2 if phases == 1 else 12.47} {fixed}"
    engine.Text.Command = "Set tolerance=1e-9 maxiterations=200"
    circuit = engine.ActiveCircuit

    def excess(kw, row):
        for name, rating_kw in (("roof", 100), ("new", kw)):
            engine.Text.Command = f"Edit Generator.{name} kw={SUN[row] * rating_kw} kvar=0"
        engine.Text.Command = f"Solve loadmult={LOAD[row]}"
        voltage = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
        highest = max(pu for node, pu in voltage.items() if node == "a.1" or node.startswith("<b>"))
        return max(highest / 1.05, max(circuit.PDElements.AllPctNorm(True)) / 100) - 1

    return min(brentq(excess, 1, 3000, args=(row,), rtol=1e-4) for row in (0, 1, 2, 4) if excess(3000, row) > 0)


def test_each_answer_equals_a_search_on_the_engine_on_the_customers_phases(by_bus, tmp_path):
    pytest.importorskip("dss")
    found = by_bus("none", "-o", "map.html", scenario="unbalanced.yaml")
    assert {bus: record["phases"] for bus, record in found.items()} == {"a": [1], "<b>": [1, 2, 3]}
    for bus, edge_kw in (("a", engine_edge_kw("a.1", 1)), ("<b>", engine_edge_kw("<b>", 3))):
        assert edge_kw / 1.01 <= found[bus]["added_kw"] <= edge_kw * 1.0002
    assert "<b>" not in (tmp_path / "map.html").read_text(encoding="utf-8").split('<script id="data"')[0]
    assert by_bus("none", "--bus", "<B>.2", scenario="unbalanced.yaml")["<b>"]["phases"] == [2]


@pytest.mark.parametrize("keys", [{}, {"objective.mean_s": 3600}], ids=["by rows", "by archives"])
def test_a_controllers_answer_holds_in_a_run_and_one_per_cent_more_does_not(by_bus, folder, tmp_path, keys):
    found = by_bus("pc", "--bus", "3", *(f"--set={key}={value}" for key, value in keys.items()))[3]
    assert found["limited_by"] == "curtailment"
    farm = {"name": "farm", "type": "pv", "bus": 2, "rating_kw": 300, "profile": "sun"}
    for factor, holds in ((1, True), (1.01, False)):
        unit = found["unit"] | {"rating_kw": factor * found["added_kw"]}
        scenario = cosim.load_scenario(folder / "balanced.yaml", keys | found["set"] | {"ders": [farm, unit]})
        with cosim.run(scenario, tmp_path / f"{factor}.h5") as result:
            curtailed_kwh = (result.array("der/available_kw") - result.array("der/p_kw")).sum()
            assert result.array("line/current_a")[:, 2].max() < 50.3
        assert (curtailed_kwh <= 0.05 * unit["rating_kw"] * sum(SUN)) == holds


def test_a_feeder_that_is_broken_already_is_told_from_a_controller_that_breaks_it(by_bus, tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Sink:\n"
        "    at_rest = True\n"
        "    def __init__(self, setup): pass\n"
        "    def step(self, seen): return seen.now.available, seen.now.q_min\n"
    )
    broken = by_bus("none", "--set=grid.load_scale=4")[2]
    assert broken["added_kw"] > 0
    assert (broken["holds_with_nothing_added"], broken["caused_by_controller"]) == (False, False)
    harmed = by_bus("mine.py:Sink", "--bus=2", "--set=ders.farm.power_factor=0.1")[2]
    assert (harmed["added_kw"], harmed["holds_with_nothing_added"], harmed["caused_by_controller"]) == (0, False, True)
    later = by_bus("mine.py:Sink", "--bus=2", "--set=ders.farm.power_factor=0.4")[2]
    assert later["added_kw"] > 0
    assert (later["limited_by"], later["caused_by_controller"]) == ("voltage", True)


def test_a_controller_that_raises_has_no_answer(by_bus, tmp_path):
    (tmp_path / "mine.py").write_text("class Bad:\n    def __init__(self, _): pass\n    def step(self, seen): 1 / 0\n")
    found = by_bus("mine.py:Bad", status=1)[2]
    assert (found["added_kw"], found["limited_by"]) == (None, "failure")


def test_a_row_that_does_not_settle_ends_the_run_and_is_no_limit_of_the_feeders(by_bus, tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.loop.settling.MOST_ROUNDS", 4)  # fewer than a silent controller must be quiet for
    (tmp_path / "mine.py").write_text(
        "class Mute:\n    def __init__(self, _): pass\n"
        "    def step(self, seen): return seen.now.p_max, 0 * seen.now.p_max\n"
    )
    found = by_bus("mine.py:Mute")[2]
    assert (found["limited_by"], found["time"]) == ("settling", "2025-06-21T11:00:00")


def test_a_bus_that_is_switched_off_at_noon_is_judged_on_its_other_rows(by_bus):
    off = "{type: reconfigure, at_s: 3600, open: [[1, 3]]}, {type: reconfigure, at_s: 10800, close: [[1, 3]]}"
    found = by_bus("none", "--bus=3", f"--set=events=[{off}]")[3]
    assert found["added_kw"] == pytest.approx(runpp_edge_kw(3, rows=[4]) / 1.005, rel=0.006)


def test_a_feeder_with_no_unit_and_no_sun_has_no_answer(by_bus):
    found = by_bus("none", "--bus=2", "--set=ders=[]", "--set=profiles.added={type: constant, value: 0}")[2]
    assert (found["added_kw"], found["limited_by"]) == (None, None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--bus", "2"], "give that too"),
        (["--by-bus", "--bus", "9"], "--bus 9: the feeder has no bus 9"),
        (["--by-bus", "-o", "mine.html"], "mine.csv: the table would replace this"),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, folder, tmp_path, arguments, message):
    (tmp_path / "mine.csv").write_text("time,kw\n")
    status, _, err = cli("capacity", folder / "balanced.yaml", *arguments)
    assert status == 2
    assert message in err


def test_workers_give_the_answers_of_one_process(by_bus):
    pytest.importorskip("distributed")
    assert by_bus("droop", "--jobs", "2") == by_bus("droop", "--jobs", "1")


def test_ctrl_c_gives_the_buses_so_far(by_bus, tmp_path, monkeypatch):
    whole = by_bus("none")
    answer = ByFlows.answer

    def stopping(finder, site, first_kw):
        if site.bus == 3:
            raise KeyboardInterrupt
        return answer(finder, site, first_kw)

    monkeypatch.setattr(ByFlows, "answer", stopping)
    assert by_bus("none", "-o", "page.html", status=130) == {2: whole[2]}
    assert "stopped before every bus had an answer" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_bus(by_bus, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os\n"
        "class Crashes:\n"
        "    def __init__(self, setup):\n"
        "        if setup.fleet.bus[-1] == 3: os._exit(1)\n"
        "    def step(self, seen): return seen.now.available, 0 * seen.now.available\n"
    )
    found = by_bus("mine.py:Crashes", "--jobs=2", status=1)
    assert found[2]["added_kw"] == pytest.approx(runpp_edge_kw(2), rel=0.015)
    assert found[3]["limited_by"] == "failure" and "worker died" in found[3]["verdict"]


def test_reading_a_slow_feeder_shows_its_steps(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.cli.progress._SLOW_READING_S", -1)
    (tmp_path / "new.dss").write_text(SCRIPT, encoding="utf-8")
    status, out, err = cli("init", "--feeder", "new.dss")
    assert (status, out) == (0, "new.yaml\n")
    assert err.index("reading the feeder new.dss") < err.index("converting the circuit")


@pytest.mark.parametrize("allowed", [0.0, 0.02, 0.3])
def test_a_unit_that_is_capped_loses_the_allowed_share_at_the_expected_size(allowed):
    shares = np.random.default_rng(1).uniform(-0.5, 0.9, 200).clip(0)
    expected = Clipping.of(shares, allowed)

    def lost(size):
        return np.maximum(size * shares - shares.max(), 0).sum() / (size * shares.sum())

    assert lost(expected.gain) == pytest.approx(allowed, abs=1e-12)
    assert (lost(expected.gain * (1 + 1e-7)) - allowed) / 1e-7 == pytest.approx(expected.slope, rel=1e-3)

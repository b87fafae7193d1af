"""`cosim capacity` on a feeder of three buses, against plain pandapower and hand calculations."""

import importlib.util
import json

import pandapower as pp
import pytest
from scipy.optimize import brentq

from cosim import __version__
from cosim.studies.capacity.plan import plan_capacity
from cosim.studies.worker import work

SCENARIO = """
time: {start: "2025-06-21 11:00", duration_s: 7200, step_s: 3600}
grid: {source: feeder.json, base_mva: 1}
ders: [{name: "<b>farm", type: pv, bus: 2, rating_kw: 1000}]
profiles:
  pv: {type: constant, value: 1}
  load: {type: constant, value: 1}
objective: {gamma: 0}
"""


def network():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 11)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 1, 2.0, 1.5, 0, 99999)
    pp.create_load(net, 2, 0.2, 0.05)
    pp.create_sgen(net, 2, 0.0)
    return net


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("capacity")
    pp.to_json(network(), folder / "feeder.json")
    (folder / "s.yaml").write_text(SCENARIO, encoding="utf-8")
    return folder / "s.yaml"


@pytest.fixture
def capacity(cli, scenario):
    def study(controller, *overrides, options=(), status=0):
        sets = [f"--set={text}" for text in overrides]
        ended, out, err = cli("capacity", scenario, "--json", "--controller", controller, *sets, *options)
        assert ended == status, err
        return json.loads(out)[0]

    return study


def runpp_edge_kw(excess, load_scale=1, low_kw=300, high_kw=6000):
    net = network()
    net.load["scaling"] = load_scale

    def at(kw):
        net.sgen["p_mw"] = kw / 1000
        pp.runpp(net, numba=False)
        return excess(net)

    return brentq(at, low_kw, high_kw, rtol=1e-5)


def test_voltage_equals_runpp_where_the_verdicts_margin_would_add_over_one_per_cent(capacity):
    found = capacity("none", "objective.v_max_pu=1.001")
    edge_kw = runpp_edge_kw(lambda net: net.res_bus.vm_pu[2] - 1.001, low_kw=100)
    assert edge_kw / 1.01 <= found["installed_kw"] <= edge_kw
    assert (found["limited_by"], found["place"], found["time"]) == ("voltage", "bus 2", "2025-06-21T11:00:00")
    assert found["holds_with_no_unit"]
    assert any("Loading was not checked: no branch has a rating" in caution for caution in found["cautions"])


def test_loading_equals_runpp(capacity):
    found = capacity("none", "grid.ratings=[{buses: [0, 1], max_a: 40}]")
    edge_kw = runpp_edge_kw(lambda net: net.res_line.i_ka[0] - 0.04)
    assert edge_kw / 1.01 <= found["installed_kw"] <= edge_kw
    assert found["limited_by"] == "loading"
    assert found["place"].startswith("line 0")


def test_an_undervoltage_that_pv_only_lifts_counts_at_no_size(capacity):
    found = capacity("none", "grid.load_scale=15", "objective.max_export_kw=0")
    edge_kw = runpp_edge_kw(lambda net: net.res_ext_grid.p_mw[0], load_scale=15)
    assert edge_kw / 1.01 <= found["installed_kw"] <= edge_kw
    assert (found["limited_by"], found["holds_with_no_unit"]) == ("exchange", False)
    assert all(trial["broken"] == [] for trial in found["trials"] if trial["installed_kw"] < found["installed_kw"])


def test_pc_keeps_a_rating_until_it_curtails_its_share(capacity, tmp_path):
    found = capacity("pc", "grid.ratings=[{buses: [0, 1], max_a: 40}]", options=["-o", "page.html"])
    edge_kw = runpp_edge_kw(lambda net: net.res_line.i_ka[0] - 0.04)
    assert found["installed_kw"] == pytest.approx(edge_kw / 0.95, rel=0.015)
    assert (found["limited_by"], found["place"]) == ("curtailment", "unit <b>farm")
    assert found["set"] == {"time.settle": True, "objective.max_loading": 1}
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;farm" in page
    assert "<b>farm" not in page


def test_curtailment_that_gamma_causes_is_pointed_out(capacity):
    assert "objective.gamma: 0" in capacity("pc", "objective.gamma=1", "grid.base_mva=30")["verdict"]


def test_a_power_flow_with_no_solution_is_a_limit(capacity, monkeypatch):
    monkeypatch.setattr("cosim.loop.settling._MOST_COLLAPSES", 1)  # each takes several runpp
    found = capacity("none", "objective={v_min_pu: 0, v_max_pu: 10}", "grid.der_scale=50")
    assert found["limited_by"] == "voltage"
    assert "no solution at 2025-06-21 11:00" in found["verdict"]
    assert found["installed_kw"] == pytest.approx(11**2 / (2 * (5 - 4)) * 1000, rel=0.02)  # V² / 2(|Z| − R)


def test_a_collapse_that_the_controller_causes_is_not_the_feeders(capacity, tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.loop.settling._MOST_COLLAPSES", 1)
    monkeypatch.setattr("cosim.studies.search.PRECISION", 10)
    monkeypatch.setattr("cosim.studies.capacity.plan._SIDE_PROBES", ())
    (tmp_path / "sink.py").write_text(
        "class Sink:\n    def __init__(self, setup): self.large = setup.fleet.rating > 1.5\n"
        "    def step(self, seen): return seen.now.available, -100.0 * self.large\n"
    )
    found = capacity("sink.py:Sink", "ders.0={capability: circle, inverter_kva: 20000}", "ders.0.rating_kw=800")
    assert found["limited_by"] == "controller"
    assert "with no control it has one" in found["verdict"]
    assert "the capacity may be higher" in found["verdict"]


def test_no_sun_never_breaks_a_feeder_nor_mends_it(capacity):
    sound = capacity("none", "profiles.pv.value=0")
    assert (sound["der_scale"], sound["limited_by"]) == (None, None)
    assert "no sun or wind" in sound["verdict"]
    broken = capacity("none", "profiles.pv.value=0", "grid.load_scale=10")
    assert (broken["der_scale"], broken["limited_by"], broken["holds_with_no_unit"]) == (None, None, False)


def test_rows_that_do_not_settle_do_not_hold(capacity, tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.loop.settling.MOST_ROUNDS", 4)
    (tmp_path / "mine.py").write_text(
        "class Restless:\n"
        "    def __init__(self, setup): self.sign = 1\n"
        "    def step(self, seen):\n"
        "        self.sign *= -1\n"
        "        return seen.ahead.available, 0.1 * self.sign * seen.ahead.q_max\n"
    )
    found = capacity("mine.py:Restless", "grid.der_scale=0.1")
    assert (found["der_scale"], found["limited_by"]) == (0, "settling")


def test_a_controller_that_raises_has_no_capacity_without_dask_too(capacity, tmp_path, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "distributed" else find_spec(name, *rest)
    )
    monkeypatch.setattr("cosim.studies.pool.connect", None)
    (tmp_path / "mine.py").write_text(
        "class Bad:\n    def __init__(self, setup): pass\n    def step(self, seen): 1 / 0\n"
    )
    found = capacity(
        "mine.py:Bad", "grid.der_scale=0.1", options=["--controller", "mine.py:Bad", "--controller", "none"], status=1
    )
    assert (found["der_scale"], found["limited_by"]) == (None, "failure")
    assert "ZeroDivisionError" in found["verdict"]


def test_ctrl_c_gives_the_rows_so_far_and_their_page(cli, scenario, tmp_path, monkeypatch):
    def stopping(run, version):
        if run.data["controller"]["type"] == "droop" and run.data["grid"]["der_scale"] != 1:
            raise KeyboardInterrupt
        return work(run, version)

    monkeypatch.setattr("cosim.studies.pool.work", stopping)
    status, out, err = cli("capacity", scenario, "--jobs=1", "--json", "-o", "page.html")
    assert status == 130
    assert [row["controller"] for row in json.loads(out)] == ["none"]
    assert err.index("none: installed kW") < err.index("droop, run 1")
    assert "left at this pace" in err
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "stopped before droop had an answer. So far, 1,000 kW holds." in page


def test_stated_keys_are_left_alone(scenario):
    stated = ["time.settle=false", "objective.max_loading=null", "grid.ratings=[{buses: [0, 1], max_a: 40}]"]
    assert plan_capacity(scenario, ["pc"], 0.05, stated).cases[0].changes == {}


def test_a_file_that_changes_during_a_study_fails_its_runs(scenario):
    run = plan_capacity(scenario, ["none"], 0.05, []).uncontrolled.run_at(1)
    run.files.clear()
    run.inputs.update(dict.fromkeys(run.inputs, "as it was"))
    assert "feeder.json: the file changed" in work(run, __version__).failure


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--max-curtailment", "5"], "0.05 is 5%"),
        (["--max-curtailment", "nan"], "0.05 is 5%"),
        (["--controller", "drop"], "--controller: controller.type"),
        (["--set", "ders=[{name: b, type: storage, bus: 1}]"], "no PV or wind unit"),
        (["--option", "utilty"], 'no such file or bundled part; did you mean "utility"?'),
        (["--option", "utility", "--by-bus"], "--by-bus cannot use --option"),
        (["--placements", "5"], "has one in place of bus"),
        (["--load"], "no unit of type: load"),
        (["-o", "s.yaml"], "expected the name of a page"),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, scenario, arguments, message):
    status, _, err = cli("capacity", scenario, *arguments)
    assert status == 2
    assert message in err
    assert "run 1" not in err

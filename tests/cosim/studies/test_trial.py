"""`cosim trial` on a feeder of three buses."""

import contextlib
import json
import random

import pandapower as pp
import pytest

import cosim
from cosim.studies import pool
from cosim.studies.trial.delay import DelayStudy
from cosim.studies.trial.plan import plan_trial
from cosim.studies.trial.windows import LongRun
from tests.cosim.studies.test_capacity import network

SEARCHES = 200
SHORT = """
time: {duration_s: 150, step_s: 1}
grid: {source: feeder.json, base_mva: 1}
ders: [{name: "<b>farm", type: pv, bus: 2, rating_kw: 2500}]
profiles: {pv: {type: constant, value: 0.9}, load: {type: constant}}
objective: {gamma: 0}
"""
CONTROLLERS = """
import numpy as np

class Integral:
    def __init__(self, setup, gain=30.0):
        self.bus, self.rate, self.q = setup.fleet.bus, gain * setup.period_s * setup.fleet.rating, np.zeros(1)
    def step(self, seen):
        if seen.measurement is not None:
            self.q = np.clip(self.q - self.rate * (seen.measurement.voltage[self.bus] - 1.045), -seen.now.q_max, 0)
        return seen.now.available, self.q

class Raises(Integral):
    def step(self, seen):
        raise ValueError("<i>oops")
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(network(), "feeder.json")
    (tmp_path / "s.yaml").write_text(SHORT)
    (tmp_path / "mine.py").write_text(CONTROLLERS)


@pytest.fixture
def trial(cli):
    def cells(*options):
        status, out, err = cli("trial", "s.yaml", "--json", "--jobs=1", "--seeds=1", *options)
        assert status == 0, err
        return {(cell["controller"], cell["conditions"]): cell for cell in json.loads(out)}

    return cells


def test_a_high_gain_holds_only_under_perfect_conditions_and_each_cell_repeats(trial, tmp_path):
    options = "--controller=mine.py:Integral", "--conditions=perfect", "--conditions=scada"
    cells = trial(*options, "--set=controller.options.gain=10")
    perfect, scada = cells["mine.py:Integral", "perfect"], cells["mine.py:Integral", "scada"]
    assert (perfect["held"], scada["held"], scada["faults"][0]) == (True, False, "oscillation")
    assert [cells["none", "scada"][key] for key in ("held", "longest_delay_s", "link_down")] == [False, None, None]
    assert perfect["curtailed_percent"] == pytest.approx(0, abs=1e-9)  # the first tick, at zero, is lead-in
    assert not (tmp_path / "results").exists()

    with cosim.run(scada["scenario"], "again.h5") as result:
        again = result.figures(0)
    repeated = again.voltage.highest.pu, again.voltage.lowest.pu, again.energy.curtailed_percent, again.protection.count
    assert repeated == pytest.approx([scada[key] for key in ("highest_pu", "lowest_pu", "curtailed_percent", "trips")])

    def holds(round_trip_s):
        keys = {"measurement.delay_s": round_trip_s / 2, "link.delay_s": round_trip_s / 2}
        with cosim.run(cosim.load_scenario(perfect["scenario"], keys), f"{round_trip_s}.h5") as result:
            figures = result.figures(0)
        return figures.limits_held and not figures.stability.oscillation

    longest_s = round(perfect["longest_delay_s"])
    assert [holds(delay_s) for delay_s in range(0, longest_s + 3, 2)] == [True] * (longest_s // 2 + 1) + [False]


def test_a_long_runs_moments_are_replayed_after_a_stop(trial, cli, tmp_path, monkeypatch):
    sun = [0.2, 0.3, 0.9, 0.85, 0.1, 0.1, 0.1]
    (tmp_path / "sun.csv").write_text(
        "time_s,sun\n" + "".join(f"{3600 * at},{share}\n" for at, share in enumerate(sun))
    )
    keys = "time={duration_s: 21600, step_s: 3600}", "profiles.pv={type: file, path: sun.csv}"
    options = "--controller=none", "--conditions=perfect", *(f"--set={key}" for key in keys)
    made, work = [], pool.work

    def stopping(run, version):
        made.append(run.key)
        if len(made) == 3:
            raise KeyboardInterrupt
        return work(run, version)

    monkeypatch.setattr(pool, "work", stopping)
    with contextlib.suppress(KeyboardInterrupt):
        assert cli("trial", "s.yaml", "--jobs=1", "--seeds=1", *options)[0] == 130
    (cell,) = trial(*options).values()
    assert len(made) == len(set(made)) + 1
    assert "the highest voltage" in cell["window"] and "(14:00)" in cell["window"]
    assert cell["scenario"]["replay"] | {"lead_in_s": 0} == {
        "from_s": 7200 - 150,
        "lead_in_s": 0,
        "clouds": True,
        "taps": {},
        "stored_kwh": {},
    }
    net = network()
    net.sgen["p_mw"] = 0.9 * 2.5
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.max() < cell["highest_pu"] < net.res_bus.vm_pu.max() + 0.01


def test_a_replay_starts_from_the_long_runs_taps_batteries_and_events(run):
    keys = {
        "time": {"start": "06:00", "step_s": 3600, "settle": True},
        "events": [{"at_s": 3600, "type": "der_outage", "der": "ridge"}],
        "profiles": {"pv": {"cloud_cover": 0}, "load": {"noise": 0}},
        "objective.gamma": 1,
    }
    scenario = cosim.load_scenario("unbalanced").to_data()
    scenario["ders"][4] = {"name": "store", "type": "storage", "bus": "farm"}
    long, row = run(scenario, 7 * 3600, keys), 6
    state = LongRun.of(long).state_at(row * 3600 - 150)
    assert list(state.taps.values()) != long.feeder.taps.position.tolist() and state.stored_kwh != {"store": 200}

    replay = {"from_s": row * 3600, "lead_in_s": 20, **state._asdict()}
    again = run(scenario, 21, keys | {"time": {"start": "06:00", "step_s": 1}, "replay": replay})
    assert again.array("der/energy_kwh", 0)[4] == pytest.approx(long.array("der/energy_kwh", row)[4])
    assert again.array("bus/v_ac_pu", 20) == pytest.approx(long.array("bus/v_ac_pu", row), abs=2e-4)


def test_a_run_that_fails_is_a_finding_and_its_words_stay_text(cli, tmp_path):
    options = "--controller=mine.py:Raises", "--conditions=scada", "--set=time.duration_s=5", "--seeds=2"
    status, out, err = cli("trial", "s.yaml", "--jobs=1", *options, "--set=grid.der_scale=0.1", "-o", "t.html")
    assert status == 0 and "mine.py:Raises did not hold in a run that holds with no control" in err
    assert "no: failure" in out and "<i>oops" in out and max(map(len, out.splitlines())) <= 110
    page = (tmp_path / "t.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;oops" in page and "<i>oops" not in page and "<b>farm" not in page


def test_the_main_table_comes_before_the_delay_search_and_stays_after_ctrl_c(cli, tmp_path, monkeypatch):
    options = (
        "--jobs=1",
        "--seeds=1",
        "--controller=mine.py:Integral",
        "--conditions=perfect",
        "--set=time.duration_s=20",
    )
    work = pool.work

    def stopping(run, version):
        if run.data["link"]["delay_s"]:
            raise KeyboardInterrupt
        return work(run, version)

    monkeypatch.setattr(pool, "work", stopping)
    status, out, err = cli("trial", "s.yaml", *options, "-o", "t.html")
    assert status == 130
    assert "none under perfect: held no" in err
    assert out.count("mine.py:Integral   perfect") == 2 and "not searched" in out
    assert "The trial was stopped" in (tmp_path / "t.html").read_text(encoding="utf-8")

    status, again, err = cli("trial", "s.yaml", *options, "--no-delay-search")
    assert status == 0 and "taken from a trial that was stopped" in err
    assert out.startswith(again)


def test_a_row_may_lay_keys_over_the_scenario(tmp_path):
    (tmp_path / "half.yaml").write_text("grid: {der_scale: 0.5}\n")
    pairings = plan_trial("s.yaml", ["none"], ["perfect"], 1, [], ["half.yaml"]).pairings
    assert {each.controller: each.template.data["grid"]["der_scale"] for each in pairings} == {"none": 1, "half": 0.5}


def test_the_peak_of_the_load_is_replayed_and_loads_draw_all_once_the_link_times_out(cli, tmp_path):
    (tmp_path / "evening.csv").write_text("time,share\n17:00,0.4\n18:00,1\n19:00,1\n20:00,0.4\n")
    (tmp_path / "timeout.yaml").write_text("link: {timeout_s: 10}\n")
    keys = [
        "time={start: '17:00', duration_s: 14400, step_s: 3600}",
        "ders=[{name: EV, type: load, bus: 2, rating_kw: 1600, min_kw: 400, profile: charging}]",
        "profiles.charging={type: file, path: evening.csv, column: share}",
    ]
    options = ["--controller=pc", "--conditions=timeout.yaml", "--seeds=1", "--no-delay-search", "--jobs=1", "--json"]
    status, out, err = cli("trial", "s.yaml", *options, *(f"--set={key}" for key in keys))
    assert status == 0, err
    none, pc = json.loads(out)
    assert "the peak of the load" in none["window"] and "18:00" in none["window"]
    assert (none["shed_percent"], none["option"]) == (0, None)
    assert pc["over_seeds"]["shed_percent"]["worst"] > 5
    assert pc["link_down"]["lowest_pu"] == pytest.approx(none["lowest_pu"], abs=0.002)
    assert "the loads draw their full demand after 10 s" in pc["verdict"]


def test_what_is_stated_stays_and_what_a_part_set_does_not(tmp_path):
    (tmp_path / "stated.yaml").write_text("extends: [s.yaml, meters]\nmeasurement: {delay_s: 7}\n")
    (tmp_path / "own.yaml").write_text("extends: lab\nmeasurement: {delay_s: 3}\n")
    plan = plan_trial("stated.yaml", ["pc"], ["perfect", "scada", "own.yaml"], 1, [])
    perfect, scada, own = (pairing for pairing in plan.pairings if pairing.controller == "pc")
    assert [pairing.round_trip_s for pairing in (perfect, scada, own)] == [7, 9, 3.2]
    assert [pairing.period_s for pairing in (perfect, scada, own)] == [1, 2, 1]
    assert "measurement.delay_s" not in scada.changes and scada.changes["link.delay_s"] == 2
    assert plan.kept == {"perfect": ["measurement.delay_s"], "scada": ["measurement.delay_s"], "own.yaml": []}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--conditions=scda", "--conditions scda: no such file"),
        ("--conditions=s.yaml", "s.yaml:3: grid: conditions cannot change this"),
        ("--controller=drop", '--controller: controller.type: "drop"'),
        ("--set=replay.from_s=3", "repeat it with cosim run"),
    ],
)
def test_bad_input(cli, option, message):
    status, _, err = cli("trial", "s.yaml", option)
    assert status == 2 and message in err


def searched(holds, cases, first, most):
    def ask(case, ticks):
        return (yield case, ticks)

    steps = DelayStudy(cases, ask).longest(first, most)
    try:
        asked = next(steps)
        while True:
            asked = steps.send(holds(*asked))
    except StopIteration as end:
        return end.value


def test_the_search_finds_the_least_limit_of_any_case():
    rng = random.Random(0)
    for _ in range(SEARCHES):
        limits = [round(2 ** rng.uniform(0, 9)) - 2 for _ in range(rng.randint(1, 5))]
        found = searched(lambda limit, ticks: ticks <= limit, limits, rng.randint(0, 60), 150)
        assert found.shorter_breaks is found.longer_holds is None
        if min(limits) < 0 or min(limits) >= 150:
            assert found[:2] == ((None, 0) if min(limits) < 0 else (150, None))
        else:
            assert found.longest <= min(limits) < found.breaks_at <= max(1.1 * found.longest, found.longest + 1)


def test_the_search_tells_what_is_not_monotonic():
    assert searched(lambda _, ticks: not 10 < ticks < 20, [0], 4, 150) == (10, 11, None, 22)
    assert searched(lambda _, ticks: ticks != 5 and ticks <= 10, [0], 4, 150) == (10, 11, 5, None)

"""`extends` with a list, the bundled parts, and the keys that `utility` needs."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import cosim
from cosim.scenario.controller_schema import BUILT_IN
from cosim.scenario.text.bundle import bundled, parts
from cosim.studies.sweep.plan import plan_sweep
from tests.support import awkward_network

MINE = """\
grid: {source: ieee33, load_scale: 0.3}
ders:
  - {name: a, type: pv, bus: 17, rating_kw: 2000}
  - {name: b, type: pv, bus: 32, rating_kw: 500, capability: box}
objective: {gamma: 2, v_max_pu: 1.04}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return name

    written("mine.yaml", MINE)
    return written


def problems(scenario):
    with pytest.raises(cosim.InputError) as refused:
        cosim.load_scenario(scenario)
    return refused.value.problems


@pytest.mark.parametrize(
    ("text", "gamma"),
    [
        ("extends: [mine.yaml, utility]", 0),
        ("extends: [utility, mine.yaml]", 2),
        ("extends: [mine.yaml]", 2),
        ("extends: [mine.yaml, utility]\nobjective: {gamma: 5}", 5),
        ("extends: [pv_outage, overvoltage, mine.yaml]\nevents: []", 2),
        ("extends: []\n" + MINE, 2),
    ],
)
def test_the_later_one_wins_and_maps_merge(write, text, gamma):
    objective = cosim.load_scenario(write("s.yaml", text)).settings.objective
    assert (objective.gamma, objective.v_max_pu) == (gamma, 1.04)


def test_each_base_keeps_its_lines_and_its_folder(write):
    write("site/sun.csv", "0.5\n" * 70)
    write("site/sun.yaml", "profiles: {pv: {type: file, path: sun.csv, step_s: 1}}")
    write("site/bad.yaml", "extends: sun.yaml\n\nplant: {audit_every: 0}")
    scenario = cosim.load_scenario({"extends": [Path("mine.yaml"), "site/sun.yaml", "utility"]})
    assert scenario.settings.profiles["pv"].path == str(Path("site/sun.csv").resolve())
    assert {Path(path).name for path in scenario.inputs} == {"mine.yaml", "sun.yaml", "sun.csv", "utility.yaml"}
    found = problems(write("s.yaml", "extends: [mine.yaml, site/bad.yaml, utility]\nseed: -1"))
    assert [problem.split(": ")[:2] for problem in found] == [
        ["s.yaml:2", "seed"],
        [f"{Path('site/bad.yaml')}:3", "plant.audit_every"],
    ]


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("extends:\n  - mine.yaml\n  - utilty", "s.yaml:3: extends[1]", 'did you mean "utility"'),
        ("extends: [mine.yaml, [utility]]", "s.yaml:1: extends[1]", "expected a path"),
        ("extends: [mine.yaml, s.yaml]", "s.yaml:1: extends[1]", "in a loop"),
        ("extends: mine.yaml, utility", "s.yaml:1: extends", "extends: [mine.yaml, utility]"),
    ],
)
def test_a_wrong_base_is_named(write, text, place, words):
    (problem,) = problems(write("s.yaml", text))
    assert problem.startswith(f"{place}:") and words in problem


def test_bases_that_double_at_each_level_are_refused(write):
    write("0.yaml", "seed: 1")
    for level in range(1, 31):
        write(f"{level}.yaml", f"extends: [{level - 1}.yaml, {level - 1}.yaml]")
    assert "over 50 files" in problems("30.yaml")[0]


@pytest.mark.parametrize("part", parts())
def test_a_part_is_listed_and_copied_out_but_not_run(cli, write, part):
    assert part not in bundled()
    assert part in cli("scenarios")[1].partition("Parts")[2]
    assert "extends" in problems(part)[0]
    assert cli("init", part)[0] == 0
    by_name, by_copy = (cosim.load_scenario({"extends": ["mine.yaml", base]}) for base in (part, f"{part}.yaml"))
    assert by_name.settings == by_copy.settings


@pytest.mark.parametrize("controller", BUILT_IN)
def test_utility_suits_every_controller_on_an_unrated_feeder_and_its_archive_stands_alone(write, controller):
    changes = {"controller.type": controller, "time.duration_s": 0.1}
    scenario = cosim.load_scenario({"extends": ["mine.yaml", "utility"]}, changes)
    assert scenario.notices == ()
    with cosim.run(scenario, "run.h5") as result:
        assert result.status == "complete"
    assert cosim.load_scenario(write("again.yaml", scenario.to_yaml())).to_yaml() == scenario.to_yaml()


def test_utility_on_an_unbalanced_feeder(write):
    pytest.importorskip("dss")
    scenario = cosim.load_scenario({"extends": ["unbalanced", "utility"]})
    assert scenario.notices == ()
    assert np.isfinite(scenario.fleet.circle).all()


def test_a_sweep_takes_a_scenario_with_several_bases(write):
    write("s.yaml", "extends: [mine.yaml, utility]")
    runs = plan_sweep(write("sweep.yaml", "scenario: s.yaml\nvary: {plant.capability: [box, circle]}"), []).runs
    assert [run.data["ders"][0]["capability"] for run in runs] == ["box", "circle"]


@pytest.mark.parametrize(("capability", "circles"), [("box", [False] * 3), ("Circle", [True, False, True])])
def test_the_plants_capability_is_that_of_units_that_state_none(capability, circles):
    ders = [
        {"name": "a", "type": "storage", "bus": 20},
        {"name": "b", "type": "pv", "bus": 20, "rating_kw": 100, "capability": "box"},
    ]
    grid = {"source": awkward_network(), "adopt_generators": True}
    fleet = cosim.load_scenario({"grid": grid, "ders": ders, "plant": {"capability": capability}}).fleet
    assert np.isfinite(fleet.circle).tolist() == circles


def test_q_at_night_goes_by_the_plants_capability(write):
    assert cosim.load_scenario({"extends": ["mine.yaml", "utility"]}, {"ders.a.q_at_night": True}).fleet.q_at_night[0]


def test_a_spread_among_customers():
    net = awkward_network()
    pp.create_load(net, pp.create_bus(net, 20), 0.1)  # which nothing feeds
    roofs = {"name": "roof", "type": "pv", "spread": 1, "among": "customers", "rating_kw": 10}
    assert cosim.load_scenario({"grid": {"source": net}, "ders": [roofs]}).fleet.name == (
        "roof_20",
        "roof_36",
        "roof_51",
    )
    net.load["in_service"] = False
    assert "ders[0].among: no bus" in problems({"grid": {"source": net}, "ders": [roofs]})[0]


@pytest.mark.parametrize(("phases", "buses"), [(None, ["one", "two"]), ([1], ["one"]), ([2], ["two"])])
def test_a_spread_among_the_customers_on_its_phases(write, phases, buses):
    pytest.importorskip("dss")
    lines = "".join(f"new line.{bus} bus1=sourcebus bus2={bus} length=0.1\n" for bus in ("one", "two", "bare"))
    loads = "new load.a bus1=one.1 phases=1 kv=7.2 kw=9\nnew load.b bus1=two.2 phases=1 kv=7.2 kw=9\n"
    write("f.dss", f"new circuit.f basekv=12.47\n{lines}{loads}set voltagebases=[12.47]\ncalcv\n")
    roofs = {"name": "roof", "type": "pv", "spread": 1, "among": "customers", "rating_kw": 10, "phases": phases}
    fleet = cosim.load_scenario({"grid": {"source": "f.dss"}, "ders": [roofs]}).fleet
    assert sorted(fleet.name) == [f"roof_{bus}" for bus in buses]

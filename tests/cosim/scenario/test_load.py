import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.scenario.text.bundle import bundled, is_study
from cosim.scenario.text.yaml_text import dump, parse, with_numbers

BASE = "grid: {source: ieee33}\nders:\n  - {name: PV, type: pv, bus: 17, rating_kw: 100}\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load_text(text, overrides=None):
        (tmp_path / "s.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cosim.load_scenario("s.yaml", overrides)

    return load_text


def problems(load, *arguments):
    with pytest.raises(cosim.InputError) as caught:
        load(*arguments)
    return list(caught.value.problems)


@pytest.mark.parametrize("name", [name for name in bundled() if not is_study(name)])
def test_bundled_scenarios_load_and_survive_a_round_trip(load, name):
    scenario = cosim.load_scenario(name)
    assert not scenario.notices
    assert load(scenario.to_yaml()).to_data() == scenario.to_data()


@pytest.mark.parametrize("spell", ["0{}", "'{}'", "+{}", "'{}.0'", "{}.0"])
def test_a_bus_number_in_any_spelling_under_any_key(load, spell):
    text = """\
grid: {source: ieee33, ratings: [{buses: [<1>, <2>], max_a: 100}]}
ders: [{name: A, type: pv, bus: <17>, rating_kw: 1}]
loads: [{buses: [<17>], profile: load}]
measurement: {buses: [<17>]}
events: [{at_s: 1, type: reconfigure, open: [[<5>, <25>]], close: [{buses: [<8>, <29>], r_ohm: 1, x_ohm: 1}]}]
"""
    spelled, plain = (re.sub(r"<(\d+)>", each.format(r"\g<1>"), text) for each in (spell, "{}"))
    assert load(spelled).to_data() == load(plain).to_data()


def test_all_mistakes_come_at_once_with_file_line_key_and_hint(load):
    text = """\
grid: {source: ieee33}
ders:
  - {name: A, type: pv, bus: 3, rating_kw: -1}
  - {name: B, type: pv, bus: 33, rating_kw: 1, profile: rooof}
  - {name: C, type: storage, bus: 3, rating_kw: 1}
profiles:
  roof: {type: constant, vaule: 1}
controller:
  alhpa: 50
events:
  - {at_s: 1, type: der_outage, der: A}
  - {at_s: 1, type: der_outage, der: Z}
"""
    found = problems(load, text)
    assert found[:3] == [
        "s.yaml:3: ders[0].rating_kw: must be greater than 0, not -1",
        "s.yaml:4: ders[1].bus: the feeder has no bus 33 (its buses are 0 to 32; 0 is the substation)",
        's.yaml:4: ders[1].profile: no profile is named "rooof"; did you mean "roof"?',
    ]
    assert found[3].startswith("s.yaml:5: ders[2].rating_kw: unknown key")
    assert found[4:] == [
        's.yaml:7: profiles.roof.vaule: unknown key; did you mean "value"?',
        's.yaml:9: controller.alhpa: unknown key; did you mean "alpha"?',
        's.yaml:12: events[1].der: no unit is named "Z"',
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("grid: {}", "grid: repeated key, first at line 1"),
        ("time: {step_s: .nan}", "time.step_s: expected a finite number"),
        ("time: {step_s: NaN}", "time.step_s: expected a finite number"),
        ("time: {duration_s: 1e999}", "time.duration_s: expected a finite number"),
        ("time:\n  step_s: 0,02", "decimal point, not a comma"),
        ("time: {start: 25:00}", "is not a time"),
        ("time: {start: 1200}", "is not a time"),
        ("time: {duration_s: 1e12}", "over the limit"),
        ("seed: true", "expected a number, not true"),
        ("seed: 1.5", "expected a whole number"),
        ("plant: {model: linaer}", 'did you mean "linear"'),
        ("plant: fast", "expected keys and values"),
        ("controller: {type: drop}", 'did you mean "droop"'),
        ("controller: {type: missing.py:C}", "cannot be read"),
        ("controller: {period_s: 0.03}", "whole multiple of time.step_s"),
        ("controller: {connect: nowhere}", "not an address"),
        ("objective: {v_max_pu: 0.9}", "must lie between"),
        ("profiles: {wind: {cloud_cover: 0.1}, pv: {noise: 0.1}}", "does not apply to wind"),
        ("profiles: {pv: {type: constant, value: 80}}", "at most 1"),
        ("profiles: {pv: {type: file, path: no.csv}}", "no.csv"),
        ("profiles: {pv: {type: csv}}", "not one of stochastic, constant, file"),
        ("loads: [{buses: [3, 3], profile: load}]", "already follows"),
        (
            "events: [{at_s: 1, type: reconfigure, open: [[5, 26]]}]",
            "no line joins buses 5 and 26 (bus 5 has lines to 4, 6, 25)",
        ),
        ("events: [{at_s: 1, type: reconfigure, close: [[8, 29]]}]", "r_ohm"),
        ("events: [{at_s: 1, type: reconfigure, open: [[24, 28]]}]", "already open"),
        ("events: [{at_s: 1, type: reconfigure, open: [5, 25]}]", "expected a list"),
        ("events: [{at_s: 1, type: der_return, der: PV}]", "is not out"),
        ("events: [{at_s: 1}]", '"type" is required'),
        ("extends: s.yaml", "in a loop"),
        ("extends: pv_outgae", 'did you mean "pv_outage"'),
        ("seed: !!python/object/apply:os.getpid []", "is not understood"),
        ("time:\n\tstep_s: 1", "not tabs"),
        ("seed:\xa01\ntime: {}", "line 4 has a no-break space"),
        ("plant: {model: }", "an empty value is not one of ac, linear"),
        ("time: {step_s: 1", "not valid YAML"),
    ],
)
def test_a_mistake_names_its_place_and_cause(load, line, message):
    found = problems(load, BASE + line + "\n")
    assert any(message in problem and re.match(r"s\.yaml:[4-6]: ", problem) for problem in found), found


def test_hostile_sizes_are_refused(load):
    bomb = "a0: &a0 [x, x, x, x, x, x, x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 8}]\n" for k in range(1, 20))
    assert "aliases expanded" in problems(load, bomb)[0]
    assert "refers to itself" in problems(load, "a: &a [*a]\n")[0]
    assert "levels deep" in problems(load, "a: " + "[" * 3000 + "]" * 3000)[0]
    assert "limit of 5 MB" in problems(load, "#" * 6_000_000)[0]


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r"), ("utf-8", "\n")]
)
def test_files_as_people_write_them(load, encoding, newline):
    text = """\
time: {start: 12:30, step_s: 2e-2}
grid: {source: IEEE33, reactance_sigma_ohm: 1e-3}
plant: {model: Linear}
ders:
  - &unit {name: NO, type: PV, bus: 017, rating_kw: 100}
  - {<<: *unit, name: 007}
  - {<<: *unit, name: Dach Süd}
controller: {type: PC, feedback: No, forecast: None}
events:
"""
    scenario = load(text.replace("\n", newline).encode(encoding))
    settings = scenario.settings
    assert scenario.fleet.name == ("NO", "007", "Dach Süd")
    assert scenario.fleet.bus.tolist() == [17] * 3
    assert (settings.time.start, settings.time.step_s, settings.grid.reactance_sigma_ohm) == ("12:30", 0.02, 0.001)
    assert (settings.plant.model, settings.controller.feedback, settings.controller.forecast) == (
        "linear",
        False,
        "none",
    )
    assert bool(scenario.notices) == (encoding == "cp1252")


def test_extends_merges_maps_replaces_lists_and_keeps_each_files_folder(load, tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base/sun.csv").write_text("0.5\n" * 70)
    (tmp_path / "base/b.yaml").write_text(
        "extends: pv_outage\nprofiles: {pv: {type: file, path: sun.csv, step_s: 1}}\nseed: -1\n"
    )
    assert problems(load, "extends: base/b.yaml")[0].startswith("base/b.yaml:3: seed:")
    settings = load("extends: base/b.yaml\nseed: 4\ngrid: {base_mva: 2}\nevents: []\n").settings
    assert (settings.seed, settings.grid.base_mva, settings.grid.load_scale, settings.events) == (4, 2, 0.75, [])
    assert settings.profiles["pv"].path == str(tmp_path / "base/sun.csv")


def test_overrides(load):
    texts = [
        "profiles.pv.value=0.8",
        "profiles.pv.type=constant",
        "ders[0].bus=4",
        "ders.PV6.rating_kw=1e3",
        "controller.type=droop",
    ]
    settings = cosim.load_scenario("normal", texts).settings
    assert (settings.profiles["pv"].value, settings.ders[0].bus, settings.ders[1].rating_kw) == (0.8, 4, 1000)
    assert "alpha" not in settings.controller.arguments()
    found = "\n".join(problems(load, BASE, ["ders[3].bus=1", "seed", "time.stp_s=1"]))
    for message in (
        "ders has 1 items",
        "expected key.path=value",
        'overrides: time.stp_s: unknown key; did you mean "step_s"',
    ):
        assert message in found


def test_overlapping_outages_end_with_the_last(load):
    events = [{"at_s": at, "type": "der_outage", "der": "PV", "duration_s": 2} for at in (1, 2)]
    states = load(BASE, {"events": events}).timeline.states
    assert {tick: bool(state.online[0]) for tick, state in states.items()} == {
        0: True,
        50: False,
        100: False,
        150: False,
        200: True,
    }


SCALARS = st.none() | st.booleans() | st.integers(-(10**9), 10**9) | st.floats(allow_nan=False) | st.text(max_size=8)
DATA = st.recursive(
    SCALARS | st.sampled_from(["NO", "1e3", "12:30", "null", "007"]),
    lambda inner: st.lists(inner) | st.dictionaries(st.text("abc", min_size=1), inner),
    max_leaves=10,
)


@given(DATA)
def test_what_is_dumped_is_parsed_back(data):
    assert with_numbers(parse(dump({"key": data}), "text")[0]) == {"key": data}


@given(
    st.sampled_from(
        [
            "time",
            "ders",
            "ders.0",
            "ders.0.bus",
            "profiles",
            "profiles.pv",
            "events",
            "events.0",
            "events.0.close",
            "grid",
            "loads",
            "controller",
        ]
    ),
    DATA,
)
def test_any_value_anywhere_is_accepted_or_explained(key, value):
    try:
        assert cosim.load_scenario("reconfiguration", {key: value}).settings.time.ticks > 0
    except cosim.InputError as error:
        assert all(
            problem.startswith(("overrides: ", "normal.yaml:", "reconfiguration.yaml:")) for problem in error.problems
        )

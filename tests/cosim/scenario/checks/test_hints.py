"""The hint that a person needs for a wrong number, key or keyword."""

import pytest

import cosim
from cosim.scenario.text.yaml_text import parse

UNIT = "ders: [{name: a, type: pv, bus: 5, rating_kw: %s}]"


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ("objective: {v_max_pu: 105}", "so 105% is 1.05"),
        ("objective: {v_min_pu: 95}", "so 95% is 0.95"),
        ("objective: {v_max_pu: 253}", "divide by the nominal voltage"),
        ("objective: {v_max_pu: 1.05e2}", "so 105% is 1.05"),
        ("objective: {max_loading: 80}", "it is a share, so 80% is 0.8"),
        ("objective: {max_loading: 80 %}", "write 80 % as 0.8"),
        ("measurement: {noise_pu: 0.5}", "so 0.5% is 0.005"),
        ("profiles: {pv: {cloud_cover: 30}}", "so 30% is 0.3"),
        ("profiles: {pv: {sunset_h: 30}}", "not 30"),
        (UNIT % "9, power_factor: 95", "so 95% is 0.95"),
        (UNIT % "1,500", 'rating_kw: expected a number, not "1,500"; write 1500, or 1.5 if the comma is a decimal one'),
        (UNIT % "1,500,000, inverter_kva: 9", "write 1500000"),
        (UNIT % "1.500,5", "write 1500.5"),
        (UNIT % "1,500.5", "write 1500.5"),
        (UNIT % "1 500", "write 1500"),
        (UNIT % "1.5 MW", "in the unit that the key ends in (kw)"),
        ("objective:\n  max_export_kw: 1,500", "write 1500, or 1.5 if the comma is a decimal one"),
        ("objective: {v_max_pu: 1,05}", "not a comma: 1.05"),
        ("time: {step_s: 0,020}", "not a comma: 0.020"),
        ("time: {step_s: 15min}", "ends in (s)"),
        ("controller: {cost_q: 0.1}", "it belongs under objective"),
        ("objective: {alpha: 50}", "it belongs under controller"),
        ("load_scale: 2", "it belongs under grid"),
        ("time: {seed: 2}", "it belongs at the top level or under grid"),
        (UNIT % "9, max_kwh: 5", "it belongs under ders, with type storage"),
        (UNIT % "9, profiles: pv", 'did you mean "profile"?'),
        (UNIT % "9, pf: 1", 'did you mean "power_factor"?'),
        ("time: {duration_h: 2}", 'did you mean "duration_s"? Mind the unit'),
        ("time: {duration: 2}", 'did you mean "duration_s"?'),
        ("limits: {v_max_pu: 1.1}", 'did you mean "objective"?'),
        ("controller: {type: voltvar}", 'did you mean "droop"?'),
        ("controller: {type: Volt-VAr}", 'did you mean "droop"?'),
        ("controller: {type: off}", 'did you mean "none"?'),
        ("ders: [{name: a, type: battery, bus: 5}]", 'did you mean "storage"?'),
        ("grid: {controls: true}", 'did you mean "active"?'),
        ("controller: {export_limit_kw: 5}", "it belongs under plant or under ders"),
        ("objective: {export_limit_share: 0.7}", "it belongs under plant or under ders"),
        ("link: {commanded: false}", "it belongs under plant or under ders"),
        ("plant: {power_factor: 0.9}", "or under controller"),
        ("plant: {volt_watt_floor: 0.2}", "it belongs under controller"),
        ("source_pu: 1.02", "it belongs under grid"),
        ("plant: {taps: {a: 1}}", "it belongs under grid or under replay"),
        ("grid: {export_limit: 5}", "export_limit_share, under plant or ders"),
        ("grid: {vm_pu: 1.02}", "is grid.source_pu"),
        ("grid: {tap_pos: -1}", "under grid.taps"),
        ("grid: {vreg: 120}", "under grid.regulators"),
        ("plant: {cos_phi: 0.9}", "{type: fixed, power_factor: 0.95}"),
        (UNIT % "9, controllable: false", "commanded: false, under plant or ders"),
        ("controller: {type: cosphi}", 'did you mean "fixed"?'),
        ("controller: droop", 'write controller: {type: "droop"}'),
    ],
)
def test_one_mistake_gets_one_message_with_its_hint(tmp_path, text, ending):
    (tmp_path / "s.yaml").write_text(f"extends: normal\n{text}\n", encoding="utf-8")
    with pytest.raises(cosim.InputError) as refused:
        cosim.load_scenario(tmp_path / "s.yaml")
    (problem,) = refused.value.problems
    assert problem.endswith(ending)


def test_commas_that_separate_are_left_alone():
    data, _, problems = parse("{a: 1,2: 3, b: [1,500], c: 4,d: , e: x,5}", "s.yaml")
    assert (data, problems) == ({"a": 1, "2": 3, "b": [1, 500], "c": 4, "d": None, "e": "x", "5": None}, [])


def test_a_droop_in_percent_gets_a_notice():
    changes = {"controller.type": "droop", "controller.volt_var_pu": [92, 98, 102, 108]}
    (notice,) = cosim.load_scenario("normal", changes).notices
    assert notice.endswith("so 92% is 0.92")

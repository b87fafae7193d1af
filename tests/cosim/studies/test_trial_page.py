"""A trial's page and tables do not mislead, and its window of the steepest ramp has that ramp."""

import json
import re

import numpy as np
import pandapower as pp
import pytest

import cosim
from cosim.studies.trial.plan import plan_trial
from cosim.studies.trial.replays import Case
from cosim.studies.trial.windows import STEEPEST_RAMP, LongRun, State, extremes, windows_around

SCENARIO = """
extends: utility
time: {duration_s: 200, step_s: 1}
grid: {source: feeder.json, base_mva: 1}
ders: [{name: farm, type: pv, bus: 1, rating_kw: 1000}]
profiles: {pv: {type: constant, value: 1}, load: {type: constant}}
"""
RATING_KW = np.sqrt(3) * 10 * 35


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """One short line, which the farm overloads while the voltage stays near 1 p.u."""
    monkeypatch.chdir(tmp_path)
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 10))
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 10), 1, 0.05, 0.05, 0, 0.035)
    pp.create_load(net, 1, 0.001)
    pp.to_json(net, "feeder.json")
    (tmp_path / "s.yaml").write_text(SCENARIO)
    (tmp_path / "link.yaml").write_text("link: {timeout_s: 5, fallback: none}")


def test_an_overload_with_the_link_down_is_in_the_headline(cli, tmp_path):
    options = "--controller=pc", "--conditions=link.yaml", "--seeds=1", "--jobs=1", "--no-delay-search"
    status, out, err = cli("trial", "s.yaml", *options, "-o", "page.html")
    assert status == 0, err
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    style, headline = re.search(r'class="answer ([^"]*)"><strong>pc</strong>(.*?)</article>', page).groups()
    percent = float(re.search(r"with the link down .* carries ([\d.]+)%", headline)[1])
    assert style == "open" and percent == pytest.approx(100 * 999 / RATING_KW, abs=0.2)
    assert len(re.findall(rf"no: loading +0\.0000 +{percent:.1f}", out)) == 2  # under none, and in the outage
    assert "The worst replay of pc with the link down" in page and "The highest loading" in page


def test_a_limit_that_an_option_breaks_by_itself_is_not_laid_to_the_feeder(cli, tmp_path):
    (tmp_path / "low.yaml").write_text("grid: {source_pu: 0.93}\ncontroller: {type: none}")
    options = "--controller=none", "--option=low.yaml", "--conditions=perfect", "--set=time.duration_s=5"
    status, out, err = cli("trial", "s.yaml", *options, "--seeds=1", "--jobs=1", "--json")
    assert status == 0, err
    assert [(row["option"], row["holds_with_no_unit"]) for row in json.loads(out)] == [(None, True), ("low", False)]
    assert re.search(r"With low, a limit is broken even with no DER.* 0\.93000 p\.u\.", err)
    assert "The feeder breaks" not in err


@pytest.mark.parametrize(("share", "held"), [(1.015, "no: loading (narrowly)"), (1.03, "no: loading")])
def test_a_near_miss_is_marked(cli, share, held):
    options = "--controller=none", "--conditions=perfect", "--seeds=1", "--jobs=1"
    _, out, _ = cli("trial", "s.yaml", *options, f"--set=ders.0.rating_kw={share * RATING_KW + 1}")
    assert re.search(rf"{re.escape(held)} +0\.0000 +{100 * share:.1f}", out)


def test_the_link_is_not_tested_for_a_row_whose_units_have_none(tmp_path):
    (tmp_path / "alone.yaml").write_text("plant: {commanded: false}")
    pairings = plan_trial("s.yaml", ["pc"], ["scada"], 1, [], ["alone.yaml"]).pairings
    assert {each.controller: each.uses_link for each in pairings} == {"none": False, "pc": True, "alone": False}


def test_a_subclass_of_pc_is_granted_what_pc_is(tmp_path):
    (tmp_path / "Mine.py").write_text("from controllers import PCController\nclass Mine(PCController): pass\n")
    (tmp_path / "s.yaml").write_text(
        "grid: {source: 'synthetic:300'}\nders: [{name: PV, type: pv, spread: 0.5, rating_kw: 60}]"
    )
    granted = plan_trial("s.yaml", ["pc", "Mine.py:Mine"], ["perfect"], 1, []).granted
    assert granted["Mine.py:Mine"] == granted["pc"] and granted["pc"]["objective.gamma"] == 0


@pytest.mark.parametrize("step_s", [1, 900])
def test_the_window_of_the_steepest_ramp_has_the_long_runs_clouds(step_s):
    keys = {"time": {"duration_s": 2700, "step_s": step_s}, "profiles.pv": {"type": "stochastic", "cloud_cover": 0.5}}
    keys |= {"controller.type": "none", "record.reference": False}
    overrides = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
    plan = plan_trial("s.yaml", ["none"], ["perfect"], 2, overrides)
    with cosim.run(plan.scenario, "long.h5") as result:
        (moment,) = [each for each in extremes([LongRun.of(result)], plan.scenario) if each.reason == STEEPEST_RAMP]
        row = abs(np.diff(result.array("der/available_kw")[:, 0])).argmax()
    with cosim.run(cosim.load_scenario("s.yaml", keys | {"time.step_s": 1}), "fine.h5") as result:
        true_kw = result.array("der/available_kw")[:, 0]
    between_rows = true_kw[row * step_s : (row + 1) * step_s + 1 : min(step_s, 10)]
    steepest_s = row * step_s + min(step_s, 10) * abs(np.diff(between_rows)).argmax()
    (window,) = windows_around([moment], 300, 2700, plan.scenario.settings)
    assert window.from_s <= steepest_s < window.from_s + 290

    def replayed_kw(seed):
        with cosim.run(plan.pairings[0].scenario(Case(window, State({}, {}), seed)), f"{seed}.h5") as result:
            return result.array("der/available_kw")[-300:, 0]

    expected_kw = true_kw[round(window.from_s) :][:300]
    np.testing.assert_allclose(replayed_kw(plan.seeds[0]), expected_kw)
    assert abs(replayed_kw(plan.seeds[1]) - expected_kw).max() > 50

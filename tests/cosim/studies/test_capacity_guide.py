"""The search on a few rows, which may only ever say where to look."""

import json

import numpy as np
import pytest

import cosim
from cosim.studies.capacity import guide
from cosim.studies.capacity.plan import plan_capacity
from cosim.studies.capacity.rows import Sample, sample_of, solve_rows
from cosim.studies.capacity.weather import WeatherTable

TWO_DAYS = ["time.duration_s=172800", "time.step_s=900", "profiles.pv.cloud_cover=0.5", "record.reference=false"]


def test_rows_with_no_archive_give_a_runs_curtailment_and_a_sample_comes_near(run):
    plan = plan_capacity("summer_day", ["pc"], 0.05, [*TWO_DAYS, "grid.der_scale=3"])
    scenario = plan.cases[0].applied_to(plan.scenario)
    weather = WeatherTable.of(scenario)
    keys = dict(text.split("=") for text in TWO_DAYS[1:]) | plan.cases[0].changes | {"grid.der_scale": 3}
    result = run("summer_day", 172800, {key: json.loads(str(value)) for key, value in keys.items()})
    curtailed_kwh = (result.array("der/available_kw") - result.array("der/p_kw")).sum() / 4
    assert curtailed_kwh > 1000
    assert solve_rows(scenario, weather).curtailed_kwh == pytest.approx(curtailed_kwh, rel=1e-6)
    sample = sample_of(scenario, weather)
    assert solve_rows(scenario, weather, sample).curtailed_kwh == pytest.approx(curtailed_kwh, rel=0.05)


@pytest.mark.parametrize("misled", [False, True])
def test_the_answer_holds_on_every_row_even_if_the_guide_looks_at_the_wrong_ones(cli, tmp_path, monkeypatch, misled):
    monkeypatch.setattr("cosim.studies.capacity.rows._FEWEST_TO_CHOOSE_FROM", 100)
    if misled:
        monkeypatch.setattr(guide, "sample_of", lambda *_, **__: Sample(np.array([36]), np.zeros(192)))
    sets = [f"--set={text}" for text in TWO_DAYS]
    [found] = json.loads(cli("capacity", "summer_day", "--controller=none", "--json", *sets)[1])
    assert "rows only" in found["verdict"]
    assert (len(found["trials"]) == 2) != misled
    for factor, holds in ((1, True), (1.01, False)) if misled else ():
        keys = [*TWO_DAYS, "controller.type=none", f"grid.der_scale={factor * found['der_scale']}"]
        with cosim.run(cosim.load_scenario("summer_day", keys), tmp_path / f"{factor}.h5") as result:
            assert (result.array("bus/v_ac_pu").max() <= 1.05) == holds

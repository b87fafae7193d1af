"""Each run is judged after the start-up that it needs, and runs side by side after the same one."""

import json
import shutil

import h5py
import pytest

import cosim
from cosim.archive.start_up import with_common_start_up
from cosim.report.verdict import verdict
from cosim.studies.capacity.plan import plan_capacity
from cosim.studies.sweep.plan import plan_sweep
from cosim.topics.figures import figures_of
from tests.support import constant

#: A droop brings this feeder from above its limit to just inside it.
MILD = {"time.step_s": 0.1, "grid.der_scale": 0.83, "record.reference": False, **constant(0.9, 0.8, 1)}
DROOP = MILD | {"controller.type": "droop"}


@pytest.fixture(scope="module")
def droop(run):
    return run("overvoltage", 14, DROOP)


def highest(result):
    return result["bus/v_ac_pu"].max(axis=1)


def compared(cli, *results):
    status, out, err = cli("compare", *(result.path for result in results), "--json", "--optimum-rows", 0)
    assert status == 0
    return json.loads(out), err


def test_a_droop_is_judged_once_it_has_settled(droop):
    peak, words = highest(droop), verdict(droop.figures(0))
    assert peak.loc[1.5:].max() > 1.051 > 1.05 > peak.iloc[-1]
    assert words.held and words.limits.endswith(f"to {peak.loc[10:].max():.4f} p.u.")
    outside_s = 0.1 * (peak > 1.0501).sum()
    assert f"outside its limits for {outside_s:.3g} s, and rose to {peak.max():.4f} p.u." in words.details["Start-up"]


def test_the_key_sets_it_and_a_verdict_hints_that_it_is_too_short(run, droop):
    words = verdict(run("overvoltage", 6, DROOP | {"time.start_up_s": 1}).figures(0))
    assert words.held is False and f"rose to {highest(droop).loc[1:].max():.4f} p.u." in words.limits
    assert "If the controller needs longer, set time.start_up_s" in words.details["Start-up"]


@pytest.mark.parametrize(
    "setting",
    [
        {"controller.type": "droop", "controller.volt_var_response_s": 8, "time.step_s": 0.2},
        {"controller.type": "primal_dual", "time.step_s": 0.1},
        {"controller.type": "primal_dual", "controller.iterations": 2},
        {"controller.type": "exact", "time.step_s": 1},
        {"controller.s_rate": 4, "time.step_s": 0.05},
        {"plant.response_s": 0.5, "time.step_s": 0.05},
    ],
)
def test_in_steady_weather_the_voltage_has_come_to_rest_by_its_end(run, setting):
    setting = {"record.reference": False, **constant(0.9, 0.8, 1), **setting}
    start_up_s = cosim.load_scenario("overvoltage", setting).start_up_s
    voltage = run("overvoltage", 1.5 * start_up_s, setting)["bus/v_ac_pu"]
    unrest = (voltage - voltage.iloc[-1]).abs().max(axis=1)
    assert unrest.loc[start_up_s:].max() < 5e-4 < unrest.loc[1.5:].max()


def test_a_users_class_states_its_need():
    class Slow:
        start_up_s = 7

        def __init__(self, setup): ...

        def step(self, observation): ...

    assert cosim.load_scenario("normal", {"controller.type": Slow, "measurement.delay_s": 0.5}).start_up_s == 7.5
    assert cosim.load_scenario("normal", {"controller.type": Slow, "time.start_up_s": 2}).start_up_s == 2
    Slow.start_up_s = "7 s"
    with pytest.raises(cosim.InputError, match=r"controller\.type: the class's start_up_s must be a number"):
        cosim.load_scenario("normal", {"controller.type": Slow})


def test_runs_side_by_side_share_the_longest(cli, run, droop):
    pc = run("overvoltage", 14, MILD)
    summaries, warnings = compared(cli, pc, droop)
    assert [(each["start_up_s"], each["own_start_up_s"]) for each in summaries] == [(10, 1.5), (10, 10)]
    assert summaries[0]["voltage"]["settled_lowest_time_s"] >= 10 and warnings == ""
    assert pc.summary(0)["start_up_s"] == 1.5


def test_a_neighbours_start_up_hides_no_violation(cli, run, droop):
    sag = {"events": [{"at_s": 4, "type": "load_step", "factor": 5, "duration_s": 1}]}
    result = run("overvoltage", 12, MILD | sag)
    (summary, _), _ = compared(cli, result, droop)
    assert (summary["limits_held"], summary["limits_held_after_own_start_up"]) == (True, False)
    words = verdict(figures_of(with_common_start_up([result, droop])[0], 0))
    assert words.held is None and "After its own start-up of 1.5 s, this run broke a limit" in words.limits


@pytest.mark.parametrize(
    ("duration_s", "setting", "cause"), [(14, {"record.every": 4}, "does not hold every tick"), (3, {}, "is too short")]
)
def test_a_run_that_cannot_share_it_keeps_its_own_and_says_so(cli, run, droop, duration_s, setting, cause):
    summaries, warnings = compared(cli, run("overvoltage", duration_s, MILD | setting), droop)
    assert [each["start_up_s"] for each in summaries] == [1.5, 10]
    assert f"after a start-up of 1.5 s, not 10 s like the run beside it, since it {cause}" in warnings


@pytest.mark.parametrize(("every", "judged_after_s"), [(1, 10), (4, 1.5)])
def test_an_archive_that_states_none_gets_its_controllers_if_it_can(run, tmp_path, every, judged_after_s):
    path = shutil.copy(run("overvoltage", 11, DROOP | {"record.every": every, "time.start_up_s": 1.5}).path, tmp_path)
    with h5py.File(path, "r+") as file:
        del file.attrs["start_up_s"]
    with cosim.open_result(path) as result:
        figures = result.figures(0)
    assert (figures.run.start_up_s, figures.limits_held) == (judged_after_s, every == 1)
    assert ("This controller needs 10 s" in verdict(figures).details["Start-up"]) == (every > 1)


def test_a_run_that_is_all_start_up_is_not_judged(cli):
    status, out, _ = cli("run", "congestion", "--set", "time.duration_s=1", "-o", "short.h5")
    assert status == 0 and out.startswith("Nothing was judged: the run of 1 s ends within its start-up of 1.5 s.")
    assert not any(words in out for words in ("after the start-up", "held", "broken", "lock-on", "optimum"))
    (summary,) = json.loads(cli("compare", "short.h5", "--json")[1])
    assert (summary["judged"], summary["limits_held"], summary["loading"]["held"]) == (False, None, None)


def test_a_study_gives_its_runs_one_start_up(tmp_path):
    file = tmp_path / "study.yaml"
    file.write_text("{scenario: normal, vary: {controller.type: [pc, droop], time.duration_s: [5, 20]}}")
    written = [run.data["time"].get("start_up_s") for run in plan_sweep(file, []).runs]
    assert written == [None, 10, None, None]  # the short pc run keeps its own, and the droop's is its own

    cases = plan_capacity("normal", ["pc", "droop"], 0.05, []).cases
    assert [one.template.start_up_s for one in cases] == [10, 10]
    (short,) = plan_capacity("normal", ["droop"], 0.05, ["time.duration_s=5"]).cases
    assert short.changes == {"time.settle": True}
    with pytest.raises(cosim.InputError, match="ends within its start-up of 10 s"):
        plan_capacity("normal", ["droop"], 0.05, ["time.duration_s=5", "time.settle=false"])


def test_a_row_of_the_start_up_never_stands_for_the_run(run):
    summary = run("overvoltage", 2, MILD | {"record.every": 100, "record.reference": True}).summary()
    assert summary["judged"] and summary["ac_optimum"] is None and summary["tracking"] is None

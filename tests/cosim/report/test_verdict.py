"""What the terminal says of a run, and in which order."""

from dataclasses import replace

import pytest

from cosim.report.table import sections, short_table
from cosim.report.verdict import verdict


def labels(*results):
    return {label for _, rows in sections([result.figures(0) for result in results]) for label, _ in rows}


def test_the_verdict_leads_and_the_first_tick_is_no_part_of_it(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "110")
    status, out, _ = cli("run", "normal", "--set", "time.duration_s=2", "-o", "run.h5")
    assert status == 0 and out.startswith("The voltage limits held on AC after a start-up of 1.5 s")
    assert 'violation_at_first_tick": true' in cli("compare", "run.h5", "--json", "--optimum-rows", 0)[1]
    assert "Start-up:" not in out and "It hid no violation" in " ".join(out.split())
    assert "Loading was not checked: no branch has a rating" in out
    assert "held, where checked" in out and len(out.splitlines()) < 20


@pytest.mark.parametrize("controller", ["droop", "none"])
def test_a_controller_with_no_model_has_no_rows_on_one(run, eventful, controller):
    of_a_model = {"estimated lines", "error of the estimated reactances", "lock-on", "error: median, 99% [p.u.]"}
    local = run("normal", 0.2, {"controller.type": controller, "time.start_up_s": 0.1})
    assert of_a_model <= labels(eventful, local)
    assert not of_a_model & labels(local)


def test_an_invented_violation_beside_a_real_one_is_at_other_buses(run):
    result = run("overvoltage", 30, {"controller.type": "droop", "time.step_s": 0.5, "record.reference": False})
    real, shown = (result[f"bus/v_{model}_pu"].loc[10:] > 1.0501 for model in ("ac", "linear"))
    invented_s = 0.5 * (shown & ~real).any(axis=1).sum()
    assert real.any(axis=1).all() and invented_s > 0
    words = verdict(result.figures(0))
    assert "broken on AC for 20 s of the 20 s after a start-up of 10 s" in words.limits
    expected = f"invented a violation for {invented_s:g} s at some buses, while other buses had a real one"
    assert expected in words.details["Linear model"]


def test_an_invented_violation_with_no_real_one(run):
    words = verdict(run("overvoltage", 2, {"record.reference": False}).figures(0))
    assert "invented a violation for 0.5 s, while no bus had one on AC" in words.details["Linear model"]


def test_the_short_table_and_notes_of_a_run_with_no_control(run):
    result = run("overvoltage", 2, {"controller.type": "none", "record.reference": False})
    figures, voltage = result.figures(1), result["bus/v_ac_pu"].loc[result.start_up_s :].max()
    cells = {label: cell for label, (cell,) in short_table([figures])}
    assert cells["limits"] == "broken: voltage"
    assert cells["worst voltage"] == f"{voltage.max():.4f} p.u. (bus {voltage.idxmax()})"
    assert not {"trips", "tap moves", "highest loading"} & set(cells)
    words = verdict(figures)
    assert list(words.notes) == ["Caveats"] and {"Linear model", "Cost"} <= set(words.details)


@pytest.mark.parametrize(
    ("step_s", "expected"), [(1, "1,800 s of 172,800 s"), (60, "30 min of 2,880 min"), (900, "0.5 h of 48 h")]
)
def test_a_run_has_one_unit_of_time(eventful, step_s, expected):
    facts = replace(eventful.figures(0).run, step_s=step_s, planned_s=172_800, simulated_s=172_800, start_up_s=0)
    assert facts.part(1800) == expected
    assert expected.startswith(facts.when(1800))

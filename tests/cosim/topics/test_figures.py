import csv
import json
import re

import numpy as np
import pandapower.networks
import pandas as pd
import pytest

from cosim.report.summary import flatten
from cosim.report.verdict import verdict
from cosim.topics.optimum import compare_row
from cosim.topics.tracking import lock_on_time
from tests.support import constant, slsqp

HOSTILE = "=1+1</script><img src=x onerror=alert(1)>$\\bad${{7*7}}[/b]"


def test_the_summary_agrees_with_pandas(eventful):
    summary, ac = eventful.summary(0), eventful["bus/v_ac_pu"]
    for model, figures in summary["gap"].items():
        gap = (eventful[f"bus/v_{model}_pu"] - ac).stack()
        expected = (gap.abs().max(), gap.abs().mean(), np.sqrt((gap**2).mean()), *gap.abs().idxmax())
        assert [
            figures[key] for key in ("worst_pu", "mean_pu", "rms_pu", "worst_time_s", "worst_bus")
        ] == pytest.approx(expected)
    generators = eventful.units.index[eventful.units.type != "storage"]
    curtailed = (eventful["der/available_kw"] - eventful["der/p_kw"])[generators].sum().sum()
    assert summary["energy"]["curtailed_kwh"] == pytest.approx(curtailed * 0.02 / 3600)
    assert summary["energy"]["loss_kwh"] == pytest.approx(eventful["grid/loss_kw"].sum() * 0.02 / 3600)
    assert [event["label"] for event in summary["tracking"]["events"]] == [
        "PV28 out",
        "PV28 back",
        "open 5–25, close 8–29",
        "load ×1.2",
    ]


def test_the_linear_model_hides_an_undervoltage_and_invents_an_overvoltage(run):
    exact = {"controller.type": "none", "grid.reactance_sigma_ohm": 0}
    low = run("normal", 2, exact | constant(0, 0, 1) | {"grid.load_scale": 0.61}).figures(0)
    assert (low.gap.linear.hidden_violation_s, low.gap.linear.invented_violation_s) == (2, 0)
    assert "were broken on AC for 1.98 s" in verdict(low).limits
    high = run("overvoltage", 4).figures(0)
    assert high.gap.linear.invented_violation_s > 2.5
    assert verdict(high).held


def test_thinned_recording_still_counts_every_tick(run):
    setting = {
        "controller.type": "droop",
        "events": [{"at_s": 1.02, "type": "load_step", "factor": 9, "duration_s": 0.04}],
    }
    whole, thinned = (run("overvoltage", 3, setting | {"record.every": every}) for every in (1, 7))
    assert thinned.array("bus/v_ac_pu").min() > whole.array("bus/v_ac_pu").min()
    np.testing.assert_array_equal(thinned.array("der/p_kw"), whole.array("der/p_kw")[::7])
    for part in ("voltage", "gap", "energy"):
        assert flatten(thinned.summary(0)[part]) == pytest.approx(flatten(whole.summary(0)[part]))


def test_settling_means_staying_locked():
    time_s, error = np.arange(0, 4, 0.5), np.array([1, 0, 1, 0, 0, 0, 0, 1.0])
    assert lock_on_time(time_s, error, 0, np.inf) == 1.5
    assert lock_on_time(time_s, error, 3.5, np.inf) is None


@pytest.mark.parametrize("scenario", ["normal", "overvoltage"])
def test_the_ac_optimum_agrees_with_a_general_solver_on_another_power_flow(run, scenario):
    result = run(scenario, 2, {"grid.reactance_sigma_ohm": 0})
    base_kw, lines = result.feeder.base_kw, pandapower.networks.case33bw().line[:32]
    paths = np.linalg.inv((np.eye(33)[lines.to_bus] - np.eye(33)[lines.from_bus])[:, 1:])
    impedance = paths @ np.diag(lines.r_ohm_per_km + 1j * lines.x_ohm_per_km) @ paths.T * base_kw / 1000 / 12.66**2
    row = {name: result.array(name, -1) / base_kw for name in result.series}

    def voltage(u):  # a fixed-point power flow on the impedance matrix
        power = (
            np.eye(33)[:, result.array("der/bus")] @ (u[:10] + 1j * u[10:])
            - row["bus/load_kw"]
            - 1j * row["bus/load_kvar"]
        )
        v = np.ones(32, dtype=complex)
        for _ in range(30):
            v = 1 + impedance @ np.conj(power[1:] / v)
        return abs(v)

    q_max = row["der/q_max_kvar"]
    box = (
        np.append(row["der/available_kw"], 0 * q_max),
        np.append(row["der/p_min_kw"], -q_max),
        np.append(row["der/p_max_kw"], q_max),
    )
    expected, ours = (
        slsqp(np.repeat([6.0, 2.0], 10), *box, voltage, result.objective),
        compare_row(result, result.rows - 1, {}),
    )
    assert ours.best_objective == pytest.approx(expected.fun, rel=1e-5)
    np.testing.assert_allclose(ours.optimum, expected.x, atol=1e-4)


@pytest.fixture(scope="module")
def hostile(run):
    return run("pv_outage", 2, {"ders.PV28.name": HOSTILE, "events.0.der": HOSTILE, "events.0.at_s": 1})


def test_compare_as_table_json_csv_and_plot(cli, eventful, hostile, tmp_path):
    status, out, err = cli("compare", eventful.path, hostile.path, "--csv", "t.csv", "--plot", "p.png", "--details")
    assert status == 0
    assert HOSTILE in out
    assert "weather or load" in err
    assert "grid, units or events" in err
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    (summary,) = json.loads(cli("compare", eventful.path, "--json")[1])
    table = pd.read_csv(tmp_path / "t.csv")
    assert table["gap.linear.worst_pu"][0] == pytest.approx(summary["gap"]["linear"]["worst_pu"])
    assert table["tracking.events.0.label"][1] == f"'{HOSTILE} out"


def test_runs_that_differ_in_controller_alone_are_like_for_like(cli, run):
    assert cli("compare", run("normal", 0.1).path, run("normal", 0.1, {"controller.type": "droop"}).path)[2] == ""


def test_an_output_never_replaces_an_archive(cli, eventful):
    assert cli("compare", eventful.path, "--csv", eventful.path)[0] == 2
    assert cli("report", eventful.path, "-o", eventful.path)[0] == 2


def test_the_report_is_self_contained_and_names_stay_text(cli, eventful, hostile, tmp_path):
    assert cli("report", eventful.path, hostile.path, "-o", "r.html")[0] == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    body, _, scripts = page.partition('<script id="data" type="application/json">')
    assert "<img src=x" not in page
    assert not re.search(r"""(src|href)=["']?http""", body)
    assert body.index("limits held on AC") < body.index("<figure>")
    charts = json.loads(scripts.partition("</script>")[0])["charts"]
    assert len(charts) == body.count("<figure>") == 27
    labels = [note["text"] for chart in charts for note in chart["layout"].get("annotations", [])]
    assert any("&lt;/script&gt;" in label for label in labels)
    assert not any("<" in label for label in labels)
    assert len(page.encode()) < 10e6


def test_export(cli, hostile, tmp_path):
    assert cli("export", hostile.path, "-o", "out")[0] == 0
    voltages = pd.read_csv(tmp_path / "out/bus_series.csv").pivot(index="time_s", columns="bus", values="v_ac_pu")
    np.testing.assert_allclose(voltages, hostile["bus/v_ac_pu"], rtol=1e-15)
    for file in (tmp_path / "out").glob("*.csv"):
        assert not any(
            cell.startswith("=") for row in csv.reader(file.read_text(encoding="utf-8").splitlines()) for cell in row
        )
    assert f"'{HOSTILE}" in pd.read_csv(tmp_path / "out/der_series.csv").der.tolist()
    b = pd.read_csv(tmp_path / "out/sensitivity_B_rated.csv", index_col="bus")
    assert b.loc[17, "18"] == pytest.approx(0.047 * 10 / 12.66**2)  # they share line 0–1 alone

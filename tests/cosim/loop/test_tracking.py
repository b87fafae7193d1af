"""What the controller must achieve in closed loop."""

import numpy as np
import pytest

from cosim.topics.tracking import tracking_error
from tests.support import BINDING, GENERATORS, constant

LINEAR = {"plant.model": "linear"}


def early(scenario):
    """Its event at 4 s."""
    return {"events.0.at_s": 4} | ({"events.0.duration_s": 2} if scenario == "pv_outage" else {})


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("scenario", ["pv_outage", "reconfiguration"])
def test_on_the_linear_plant_it_locks_on_and_recovers(run, scenario, seed):
    result = run(scenario, 10, LINEAR | early(scenario) | {"seed": seed})
    time_s, error = result.array("time_s"), tracking_error(result)
    calm = time_s >= 1.5
    for at in result.array("event/time_s"):
        assert error[np.isclose(time_s, at)] > 1e-3
        calm &= (time_s < at - 1e-9) | (time_s >= at + 0.2)
    assert error[calm].max() < 1e-3
    assert np.median(error) < 1e-6
    assert result.summary(0)["reactance"]["estimated_error"] < 1e-9


def test_the_barrier_form_outlasts_the_overflow_of_c(run):
    assert run("normal", 90, LINEAR | {"controller.form": "barrier"}).summary(0)["tracking"]["p99_pu"] < 1e-3


@pytest.mark.parametrize("scenario", ["pv_outage", "reconfiguration"])
def test_the_barrier_form_gets_through_the_papers_events_on_ac(run, scenario):
    tracking = run(scenario, 9, early(scenario) | {"controller.form": "barrier"}).summary(0)["tracking"]
    assert all(event["recovery_s"] < 1.6 for event in tracking["events"])


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_battery_charges_then_discharges_in_the_outage_then_charges(run, seed):
    power = run("pv_outage", 60, {"seed": seed, "time.step_s": 0.1})["der/p_kw"]["ESS31"]
    assert power.loc[3:24.9].max() < 0 < power.loc[25.5:34.9].min()
    assert power.loc[35.5:].max() < 0


def test_better_forecasts_track_better(run):
    modes = ("lookahead", "extrapolate", "none")
    errors = [
        run("normal", 8, LINEAR | {"controller.forecast": mode}).summary(0)["tracking"]["median_pu"] for mode in modes
    ]
    assert 10 * errors[0] < errors[1] < errors[2] / 10


def test_it_tracks_under_broken_cloud(run):
    cloud = {"profiles.pv": {"peak": 1, "cloud_depth": 0.57, "cloud_cover": 0.72, "correlation": 0.83}}
    assert run("normal", 30, LINEAR | cloud).summary(0)["tracking"]["p99_pu"] < 1e-4


def peak(result):
    return result["bus/v_ac_pu"].max(axis=1)


def test_on_ac_it_rides_a_binding_limit(run):
    highest = peak(run("normal", 6, BINDING)).loc[3:]
    assert 1.049 < highest.min() <= highest.max() < 1.0505


@pytest.mark.parametrize("seed", [1, 2])
def test_and_does_so_through_noise_delay_and_loss(run, seed):
    result = run(
        "normal", 15, BINDING | {"seed": seed, "measurement": {"noise_pu": 1e-3, "delay_s": 0.1, "loss_rate": 0.05}}
    )
    assert peak(result).loc[3:].max() < 1.053
    assert peak(result).loc[3:].mean() > 1.045
    assert result.array("line/x_estimate_ohm").min() > 0


def test_feedback_and_the_jacobian_close_the_gap_to_the_ac_optimum(run):
    designs = ({"feedback": False, "sensitivities": "rated"}, {}, {"sensitivities": "jacobian"})
    gaps = [
        run("overvoltage", 5, {"controller": design, "grid.reactance_sigma_ohm": 0}).summary()["ac_optimum"][
            "objective_gap_percent"
        ]
        for design in designs
    ]
    assert gaps[0] > 20 > 3 > gaps[1] > 0.5
    assert abs(gaps[2]) < 0.05


def test_the_rivals_rank_as_the_paper_says_and_share_the_weather(run):
    results = {
        kind: run("normal", 12, LINEAR | {"controller.type": kind})
        for kind in ("exact", "pc", "discrete_pc", "primal_dual", "droop", "none")
    }
    errors = {kind: tracking_error(result)[150:].mean() for kind, result in results.items()}
    assert max(errors["exact"], errors["pc"]) * 100 < errors["discrete_pc"] < errors["primal_dual"] < errors["droop"]
    assert tracking_error(results["discrete_pc"])[150::50].max() < 1e-6  # right at its samples
    for result in results.values():
        np.testing.assert_array_equal(result.array("der/available_kw"), results["pc"].array("der/available_kw"))
    np.testing.assert_allclose(results["none"].array("der/p_kw")[1:], results["none"].array("der/available_kw")[1:])
    assert not results["none"].array("der/q_kvar").any()


def test_online_primal_dual_finds_a_binding_limit(run):
    result = run("normal", 4, BINDING | {"controller": {"type": "primal_dual", "iterations": 10}})
    assert peak(result).loc[3:].to_numpy() == pytest.approx(1.05, abs=1e-4)


@pytest.mark.parametrize("size", [{}, BINDING])
def test_limits_out_of_reach_and_then_every_unit_back_at_once(run, size):
    outages = [{"at_s": 3, "type": "der_outage", "der": name, "duration_s": 1} for name in GENERATORS]
    result = run("normal", 5, size | constant(0.8, 0.8, 1) | {"grid.load_scale": 1, "events": outages})
    battery = result["der/p_kw"]["ESS31"].loc[3.3:3.98]
    np.testing.assert_allclose(battery, result["der/p_max_kw"]["ESS31"].loc[3.3:3.98], rtol=1e-4)
    for flag in ("reference/infeasible", "grid/violation"):
        assert result[flag].loc[3:3.98].all()
        assert not result[flag].loc[4.1:].any()
    voltage = result["bus/v_ac_pu"]
    assert voltage.loc[4:].max().max() < 1.0505
    np.testing.assert_allclose(voltage.loc[4.5], voltage.loc[2.5], atol=1e-3)


@pytest.mark.parametrize("form", ["multiplier", "barrier"])
@pytest.mark.parametrize("initial_kwh", [80, 320])
def test_night_and_sunrise_with_an_empty_or_full_battery(run, form, initial_kwh):
    dawn = {"time": {"start": "05:59:00", "step_s": 0.5}, "profiles.wind": {"type": "constant", "value": 0}}
    result = run("normal", 180, dawn | {"ders.ESS31.initial_kwh": initial_kwh, "controller.form": form})
    assert np.isfinite(result.array("der/setpoint_kw")).all()
    assert np.isfinite(result.array("der/setpoint_kvar")).all()
    assert result["der/p_kw"]["PV16"].loc[:59].max() == 0 < result["der/p_kw"]["PV16"].iloc[-1]
    assert result["der/energy_kwh"]["ESS31"].between(80, 320).all()
    assert np.median(tracking_error(result)) < 1e-3


@pytest.mark.parametrize(
    ("controller", "plant", "recovers_at_once"),
    [
        ({}, "ac", True),
        ({"sensitivities": "jacobian"}, "ac", True),
        ({"estimator": "window"}, "linear", True),
        ({"estimator": "window"}, "ac", False),  # its estimate chatters on AC, and the reference with it
        ({"type": "droop"}, "ac", False),
        ({"type": "primal_dual"}, "ac", False),
    ],
)
def test_a_lateral_cut_off_and_reconnected(run, controller, plant, recovers_at_once):
    events = [
        {"at_s": 2, "type": "reconfigure", "open": [[5, 25]]},
        {"at_s": 3, "type": "reconfigure", "close": [[25, 5]]},
    ]
    result = run("normal", 4.5, {"events": events, "controller": controller, "plant.model": plant})
    dead = result["bus/v_ac_pu"].isna()
    assert dead.loc[2:2.98, 25:].all().all()
    assert dead.sum().sum() == 8 * 50
    assert not result["der/p_kw"].loc[2:2.98, ["WT26", "PV28", "ESS31"]].any().any()
    summary = result.summary()
    assert (summary["voltage"]["dead_buses"], summary["voltage"]["dead_s"]) == (8, 1)
    assert np.isfinite(
        [summary["gap"]["estimated"]["rms_pu"], summary["tracking"]["mean_pu"], summary["energy"]["loss_kwh"]]
    ).all()
    if recovers_at_once:
        assert all(event["recovery_s"] <= 0.2 for event in summary["tracking"]["events"])


def test_a_tie_closed_before_a_line_opens(run):
    events = [
        {"at_s": 2, "type": "reconfigure", "close": [[24, 28]]},
        {"at_s": 3, "type": "reconfigure", "open": [[5, 25]]},
    ]
    result = run("normal", 4.5, {"events": events})
    assert "meshed (loop 2–" in result.notices[0]
    assert "rated sensitivities" in result.notices[0]
    np.testing.assert_allclose(result.array("line/x_estimate_ohm", 125), result.array("line/x_rated_ohm"))
    assert all(event["recovery_s"] <= 0.2 for event in result.summary(0)["tracking"]["events"])


def test_a_large_feeder_tracks_its_sparse_reference(run):
    district = {"grid.source": "synthetic:800", "ders.PV.rating_kw": 190, "grid.base_mva": 0.1, "record.every": 25}
    result = run("large_feeder", 4, district | LINEAR)
    assert result.array("bus/v_linear_pu", -1).max() == pytest.approx(1.05, abs=1e-6)
    assert tracking_error(result)[-2:].max() < 1e-4

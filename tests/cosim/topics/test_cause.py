"""A verdict blames the controller for what it did, the feeder for what no setpoint could mend, and no one else."""

import numpy as np
import pandapower.networks
import pytest

from cosim.report.verdict import verdict
from tests.support import constant, runpp

STEADY = {"time.step_s": 0.5, "time.start_up_s": 2, "grid.reactance_sigma_ohm": 0}
FAR_UNIT = [{"name": "PV", "type": "pv", "bus": 17, "rating_kw": 800, "inverter_kva": 1500, "capability": "circle"}]


class Absorbs:
    def __init__(self, setup):
        self.rating = setup.fleet.rating

    def step(self, observation):
        return self.rating, -1.5 * self.rating


@pytest.mark.parametrize("every", [1, 3])
def test_a_violation_that_no_control_avoids_is_the_controllers(run, every):
    keys = STEADY | constant(0.5, 0, 1) | {"ders": FAR_UNIT, "grid.load_scale": 0.4, "controller.type": Absorbs}
    figures = run("normal", 4, keys | {"record.every": every}).figures(0)
    net = pandapower.networks.case33bw()
    net.load["scaling"] = 0.4
    pandapower.create_sgen(net, 17, 0.4)
    details = verdict(figures).details
    assert figures.voltage.lowest.pu < 0.95 and "Reach" not in details
    assert details["Cause"].startswith("The controller's setpoints broke a limit: with no control, the lowest voltage")
    assert details["Cause"].endswith(f"would have been {runpp(net).min():.4f} p.u.")


def test_a_violation_that_no_setpoint_avoids_is_the_feeders(run):
    details = verdict(run("normal", 4, STEADY | constant(0, 0, 1) | {"grid.load_scale": 1}).figures(0)).details
    assert "Cause" not in details and "even the exact optimum breaks a limit" in details["Reach"]


def test_an_outage_is_not_blamed_on_the_tick_at_which_the_unit_returns(run, tmp_path):
    """Its setpoint is then still zero, and a rising load makes that tick the worst."""
    (tmp_path / "load.csv").write_text("time_s,load\n0,0.95\n9,1\n")
    keys = STEADY | constant(1, 0, 1) | {"ders": FAR_UNIT, "grid.load_scale": 0.65, "objective.gamma": 0}
    keys["profiles.load"] = {"type": "file", "path": str(tmp_path / "load.csv")}
    keys["events"] = [{"at_s": 3, "type": "der_outage", "der": "PV", "duration_s": 2}]
    figures = run("normal", 7, keys).figures(0)
    assert figures.voltage.lowest.time_s == 5
    assert "Cause" not in verdict(figures).details and "Reach" in verdict(figures).details


def test_taps_that_the_controller_drove_up_are_not_blamed(run, tmp_path):
    """Its Q draws the regulator's line drop compensation up, and then no setpoint brings the head back."""
    (tmp_path / "feeder.dss").write_text(
        "new circuit.t bus1=src basekv=12.47 pu=1 mvasc3=2000 mvasc1=2000\n"
        "new transformer.r buses=[src head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1\n"
        "new regcontrol.r transformer=r winding=2 vreg=122 band=1 ptratio=60 ctprim=100 x=8\n"
        "new line.a bus1=head bus2=far r1=0.2 x1=0.4 r0=0.6 x0=1.2 length=2 units=km\n"
        "new load.near bus1=head kv=12.47 kw=100 pf=1\n"
        "new load.far bus1=far kv=12.47 kw=300 pf=1\n"
        "set voltagebases=[12.47]\ncalcv\n"
    )
    keys = {
        "time": {"step_s": 900, "settle": True},
        "grid": {"source": str(tmp_path / "feeder.dss"), "base_mva": 1, "controls": "active", "load_scale": 1},
        "ders": [FAR_UNIT[0] | {"bus": "far", "rating_kw": 1500, "inverter_kva": 3000}],
        "grid.reactance_sigma_ohm": 0,
        **constant(0.2, 0, 1),
    }
    driven, alone = (run("normal", 1800, keys | {"controller.type": kind}).figures(0) for kind in (Absorbs, "none"))
    assert alone.limits_held and driven.voltage.highest.pu > 1.06
    assert driven.no_der is None
    (counterfactual,) = driven.cause.counterfactuals
    assert counterfactual.uncontrolled == pytest.approx(alone.voltage.highest.pu, abs=0.0126)  # two taps of dead band
    assert "with no control and the taps at rest" in verdict(driven).details["Cause"]


def test_the_weights_are_named_when_they_overload_a_branch(run):
    keys = STEADY | constant(0.5, 0, 1) | {"ders": FAR_UNIT, "grid.load_scale": 0.1, "objective.v_nom_pu": 0.96}
    keys |= {"grid.ratings": [{"buses": [16, 17], "max_a": 25}]}
    cause = verdict(run("normal", 4, keys).figures(0)).details["Cause"]
    assert "the highest loading" in cause and "objective.gamma: 1" in cause and "objective.max_loading: 1" in cause
    assert run("normal", 4, keys | {"objective.max_loading": 1}).figures(0).limits_held


@pytest.mark.parametrize(("sun", "load", "named"), [(1, 0.1, True), (0, 0.5, False)])
def test_max_loading_is_named_only_where_it_would_help(run, sun, load, named):
    keys = STEADY | constant(sun, 0, 1) | {"ders": FAR_UNIT, "grid.load_scale": load, "objective.gamma": 0}
    figures = run("normal", 4, keys | {"grid.ratings": [{"buses": [16, 17], "max_a": 20 if sun else 1}]}).figures(0)
    assert figures.loading.held is False
    assert ("objective.max_loading" in verdict(figures).details.get("Cause", "")) is named


def test_a_run_with_no_sample_says_so_first(run):
    result = run("overvoltage", 4, STEADY | {"measurement.loss_rate": 1})
    words = verdict(result.figures(0))
    assert words.limits.startswith("No measurement reached the controller") and words.held is not True
    assert np.isnan(result.array("controller/sample_age_s")).all()


@pytest.mark.parametrize("every", [1, 5])
def test_the_age_of_samples_and_what_bypassed_them(run, every):
    result = run("overvoltage", 8, STEADY | {"measurement.delay_s": 3, "controller.period_s": 1, "record.every": every})
    sensors = verdict(result.figures(0)).details["Sensors"]
    assert "No measurement had arrived for the first 1 s of the 6 s" in sensors
    assert "samples up to 3 s old" in sensors and "Load, available power, switches and taps bypassed" in sensors
    assert result.summary(0)["samples"] == {
        "oldest_s": 3,
        "blind_s": 1,
        "bypassed": True,
        "fallback_s": 0,
        "fallback_units": 0,
    }


def test_fresh_samples_get_no_sentence(eventful):
    figures = eventful.figures(0)
    assert figures.samples.oldest_s == 0 and "Sensors" not in verdict(figures).details

"""The optimisers where they cannot know the sun, their own errors, or the present."""

import numpy as np
import pandapower as pp
import pytest

import cosim
from cosim.errors import InputError
from cosim.scenario.terms.tolerances import VIOLATION_MARGIN_PU
from tests.harm import Run
from tests.support import BINDING, constant


class Trace(Run):
    """A run that kept its power flow, with its most used series at hand."""

    def __init__(self, scenario, keys=None):
        super().__init__(scenario, keys)
        assert not self.lost
        self.voltage, self.p, self.set_p, self.set_q = map(self.series, ("v_ac", "p", "set_p", "set_q"))
        self.highest, self.lowest = self.voltage.max(axis=1), self.voltage.min(axis=1)


def sun(value):
    return {"profiles.pv": {"type": "constant", "value": value}}


def sun_from_file(folder, *points):
    path = folder / f"sun{len(list(folder.iterdir()))}.csv"
    seconds = np.arange(200)
    rows = zip(seconds, np.interp(seconds, *np.transpose(points)), strict=True)
    path.write_text("time_s,pv\n" + "".join(f"{second},{share}\n" for second, share in rows))
    return {"profiles.pv": {"type": "file", "path": str(path)}}


@pytest.mark.parametrize("controller", ["pc", "exact", "primal_dual"])
@pytest.mark.parametrize("settle", [False, True])
def test_a_stated_margin_is_where_the_voltage_rests(controller, settle):
    time = {"step_s": 60, "settle": True, "duration_s": 60} if settle else {"step_s": 0.5, "duration_s": 12}
    keys = BINDING | {"time": time, "objective.margin_pu": 0.01, "controller.type": controller}
    assert Trace("overvoltage", keys).highest[-1] == pytest.approx(1.04, abs=2e-4)


def test_a_stated_share_is_kept_off_the_export_limit():
    limit = {"objective.max_export_kw": 3000, "objective.margin_share": 0.1, "time.duration_s": 3}
    last = Trace("overvoltage", BINDING | limit).states[-1]
    assert -1000 * last.source_p == pytest.approx(2700, abs=3)


def test_auto_changes_nothing_under_perfect_conditions():
    keys = BINDING | {"time.duration_s": 2}
    with_auto = Trace("overvoltage", keys | {"objective.margin_pu": "auto", "objective.margin_share": "auto"})
    assert np.array_equal(with_auto.set_p, Trace("overvoltage", keys).set_p)


def test_auto_covers_biased_voltmeters_in_a_settled_run():
    keys = BINDING | {"time": {"step_s": 60, "settle": True, "duration_s": 60}, "controller.sensitivities": "ac"}
    keys |= {"measurement": {"buses": [0, 17], "bias_pu": 0.003}}  # one voltmeter, so its bias is not averaged out

    def highest(margin):
        runs = (Trace("overvoltage", keys | {"seed": seed, "objective.margin_pu": margin}) for seed in range(4))
        return [run.highest[-1] for run in runs]

    assert max(highest(0)) > 1.05 + VIOLATION_MARGIN_PU
    assert all(1.035 < each < 1.05 for each in highest("auto"))


@pytest.mark.parametrize("margin", ["much", -0.01, True, 0.06])
def test_a_margin_that_means_nothing_is_refused(margin):
    with pytest.raises(InputError, match="margin_pu"):
        cosim.load_scenario("normal", {"objective.margin_pu": margin})


def test_curtailing_for_a_margin_is_not_without_need(run):
    figures = run("overvoltage", 3, BINDING | {"objective": {"gamma": 0, "margin_pu": 0.01}}).figures(0)
    assert figures.limits_held
    assert figures.energy.curtailed_percent > 1
    assert figures.energy.unforced_curtailed_percent < 0.01


def test_the_sun_above_every_cap_changes_no_setpoint():
    keys = {"time.duration_s": 40, "objective.max_export_kw": 1000, "link.fallback": 0.1}
    dimmer, brighter = (Trace("field", keys | sun(value)) for value in (0.96, 1))
    assert dimmer.set_p.max() < 0.96 * 1.56
    assert np.array_equal(dimmer.set_p, brighter.set_p)
    assert np.array_equal(dimmer.set_q, brighter.set_q)


@pytest.mark.parametrize("controller", ["pc", "exact"])
@pytest.mark.parametrize("capability", ["circle", "box"])
def test_both_limits_hold_as_the_sun_comes_and_goes(tmp_path, controller, capability):
    keys = {"time.duration_s": 170, "controller.type": controller, "plant.capability": capability}
    trace = Trace("field", keys | sun_from_file(tmp_path, (50, 0.4), (80, 1), (120, 1), (150, 0.4)))
    assert trace.lowest[37:].min() > 0.95
    assert 1.035 < trace.highest[37:].max() < 1.05
    assert trace.p[110].mean() > 0.7 * 1.56
    assert trace.p[-1].mean() > 0.39 * 1.56


def test_it_returns_from_a_link_outage_gently():
    outage = {"at_s": 40, "type": "link_outage", "duration_s": 120}
    trace = Trace("field", {"time.duration_s": 200, "events": [outage]} | sun(1))
    assert trace.highest[159] > 1.07
    assert trace.highest[160:].max() < trace.highest[:160].max() + 1e-3
    assert trace.highest[160 + 3 * 8 :].max() < 1.05 and trace.lowest[160:].min() > 0.95


def test_batteries_wind_and_an_outage_under_scada():
    outage = {"at_s": 60, "type": "der_outage", "der": "PV16", "duration_s": 30}
    scenario = {"extends": ["overvoltage", "utility", "scada"], "time": {"duration_s": 130}, "events": [outage]}
    trace = Trace(scenario)
    assert trace.lowest[37:].min() > 0.95
    assert np.mean(trace.highest[37:] > 1.05) < 0.1 and trace.highest[-20:].max() < 1.05


def two_large_units(buses, ratings_kw, **sections):
    units = zip(buses, ratings_kw, strict=True)
    ders = [{"name": f"PV{bus}", "type": "pv", "bus": bus, "rating_kw": kw} for bus, kw in units]
    return {"ders": ders, **constant(0.9, 0, 1), **sections}


def test_late_feedback_comes_to_rest():
    scenario = two_large_units(
        (30, 15),
        (2533, 7115),
        seed=302,
        time={"duration_s": 400, "step_s": 0.5},
        grid={"source": "ieee33", "load_scale": 0.46, "reactance_sigma_ohm": 0.1},
        objective={"gamma": 0, "cost_q": 0.1},
        plant={"response_s": 1},
        controller={"period_s": 2, "forecast": "none"},
        measurement={"delay_s": 5},
    )
    assert Trace(scenario).highest[600:] == pytest.approx(1.05, abs=1e-4)


@pytest.mark.parametrize("controller", ["pc", "exact"])
def test_a_first_long_move_does_not_collapse_the_voltage(controller):
    scenario = two_large_units(
        (17, 14),
        (6355, 3034),
        time={"duration_s": 3},
        grid={"source": "ieee33", "load_scale": 0.27},
        objective={"gamma": 0},
        controller={"type": controller, "sensitivities": "ac", "forecast": "none"},
    )
    trace = Trace(scenario)
    assert (trace.lowest[-1], trace.highest[-1]) == pytest.approx((0.9522, 1.05), abs=2e-4)


@pytest.mark.parametrize("controller", ["pc", "exact"])
def test_caps_rise_into_room_that_no_limit_needs(tmp_path, controller):
    """The sun leaps further than any headroom, on a feeder that can take it all."""
    keys = {"time.duration_s": 75, "controller.type": controller, "grid.der_scale": 0.2}
    trace = Trace("field", keys | sun_from_file(tmp_path, (60, 0.3), (61, 0.95)))
    assert trace.set_p[55:].min() > 0.95 * 0.2 * 1.56
    assert trace.highest.max() < 1.05


def test_raised_caps_keep_the_limit_when_the_sun_leaps(tmp_path):
    trace = Trace("field", {"time.duration_s": 90} | sun_from_file(tmp_path, (60, 0.1), (61, 1)))
    assert trace.set_p[59].min() > (0.1 + 0.12) * 1.56  # more than the headroom
    assert 1.03 < trace.highest[60:].max() < 1.05


def test_q_does_not_wander_behind_a_rating():
    pytest.importorskip("simbench")
    grid = {"source": "simbench:1-LV-rural1--2-sw", "adopt_generators": True}
    keys = {"grid": grid, "time": {"start": "12:00:00", "duration_s": 1000}}
    trace = Trace({"extends": ["utility", "meters"], **keys})
    steps = abs(np.diff(trace.set_q[500:], axis=0)) / trace.scenario.fleet.rating
    assert trace.p[500:].sum(axis=1).max() < 0.5 * trace.scenario.fleet.rating.sum()
    assert steps.max() < 0.2


def regulated_line():
    """A regulator halfway along a weak line, with a unit behind it."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 2], [1, 3], [12, 4], "94-AL1/15-ST1A 20.0")
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -16, "tap_max": 16, "tap_step_percent": 0.625}
    pp.create_transformer_from_parameters(net, 1, 2, 10, 20, 20, 0.1, 0.5, 0, 0, tap_changer_type="Ratio", **taps)
    pp.create_load(net, 3, 2, 0.5)
    regulator = {"buses": [1, 2], "v_pu": 1.03, "band_pu": 0.0125, "delay_s": 5}
    return {"source": net, "controls": "active", "regulators": [regulator]}


@pytest.mark.parametrize("controller", ["pc", "exact"])
def test_a_slow_loop_leaves_the_regulator_its_work(controller):
    unit = {"name": "a", "type": "pv", "bus": 3, "rating_kw": 6000}
    keys = {"grid": regulated_line(), "ders": [unit], "time": {"duration_s": 1200}, **constant(0.4, 0, 1)}
    trace = Trace({"extends": ["utility", "meters"], "controller": {"type": controller}, **keys})
    rating = trace.scenario.fleet.rating
    assert trace.set_q[600:].min() > -0.1 * rating
    assert trace.p[600:].min() > 0.39 * rating
    assert trace.highest[600:].max() < 1.05


def test_nothing_is_absorbed_at_dusk_for_the_sun_of_noon():
    trace = Trace({"extends": ["field", "meters"], "time": {"duration_s": 700}}, sun(0.02))
    assert abs(trace.set_q[600:]).max() < 0.01 * 1.56
    assert trace.p[-1].min() > 0.019 * 1.56


@pytest.mark.parametrize(("available_power", "seed"), [("known", 4), ("unknown", 2)])
def test_caps_do_not_echo_themselves_every_round_trip(run, available_power, seed):
    sensors = {"delay_s": 0.5, "samples_only": True, "available_power": available_power}
    weather = {"pv": {"peak": 1, "cloud_cover": 0.5, "cloud_depth": 0.57, "correlation": 0.83}}
    weather["wind"] = {"mean_speed_ms": 10.5, "turbulence": 0.1, "correlation": 0.83}
    scenario = {"extends": "overvoltage", "seed": seed, "measurement": sensors, "profiles": weather}
    result = run(scenario, 24, {"controller.sensitivities": "ac", "record.reference": False})
    assert result.figures(0).stability.oscillation is None


def test_little_is_absorbed_at_dusk_for_a_sun_that_cannot_come():
    keys = {"extends": ["field", "meters"], "time": {"duration_s": 600, "step_s": 5}, "grid": {"der_scale": 2}}
    run = Trace(keys | constant(0.04, 0, 0.3))
    assert run.set_q[run.first_judged :].sum(axis=1).min() > -0.05 * run.scenario.fleet.rating.sum()


def test_a_rating_holds_while_other_units_are_below_their_caps_and_leave_the_voltage_lower():
    ders = [
        {"name": "held", "type": "pv", "bus": 17, "rating_kw": 2000},
        {"name": "free", "type": "pv", "bus": 15, "rating_kw": 4000},
    ]
    keys = {
        "extends": ["utility", "scada"],
        "time": {"duration_s": 90},
        "grid": {"source": "ieee33", "ratings": [{"buses": [16, 17], "max_a": 15}]},
        "objective": {"v_min_pu": 0.85, "v_max_pu": 1.1},
        "plant": {"resolution": 0, "protection": "none"},
        "measurement": {"load_error": 0},
        "ders": ders,
    }
    run = Trace(keys | constant(0.4, 0, 0.5))
    assert 0.9 < np.nanmax((run.series("current") / run.scenario.setup.feeder.rating)[run.first_judged :]) < 1.005

"""`pc` on feeders that break limits with no DER, and in loops that are slow, late or weak."""

import numpy as np
import pytest

from controllers import parameters
from tests.harm import MOST_HARM_PU, MOST_HARM_SHARE, NO_DER, Run, starter_keys, under
from tests.suburb import suburb
from tests.support import constant


@pytest.fixture(scope="module")
def suburb_keys(tmp_path_factory):
    pytest.importorskip("dss")
    folder = tmp_path_factory.mktemp("suburb")
    (folder / "suburb.dss").write_text(suburb(0, 36))
    return starter_keys(folder / "suburb.dss", folder)


@pytest.mark.parametrize("conditions", ["settled", "scada", "meters"])
def test_it_does_no_harm_in_a_suburb_with_overloads(suburb_keys, conditions):
    keys = under(conditions, suburb_keys)
    pc, none, no_der = (
        Run(keys, {"controller.type": controller, "grid.der_scale": scale})
        for controller, scale in (("pc", 2), ("none", 2), ("none", NO_DER))
    )
    first, means = pc.first_judged, conditions == "meters"
    assert no_der.worst(first).overload.max() > 0.3
    assert not (pc.lost or pc.unsettled_rows or pc.tripped.any())
    harm_pu, harm_share = pc.worst(first, means).beyond(none.worst(first, means), no_der.worst(first, means))
    assert harm_pu < MOST_HARM_PU and harm_share < MOST_HARM_SHARE
    assert pc.curtailed_percent(first) < 10


def test_it_curtails_as_little_as_the_exact_solver_there(suburb_keys):
    keys = under("settled", suburb_keys)
    pc, exact = (Run(keys, {"controller.type": each, "grid.der_scale": 4}) for each in ("pc", "exact"))
    assert 1 < pc.curtailed_percent(0) == pytest.approx(exact.curtailed_percent(0), abs=0.1)


def street_with_a_shop(folder):
    """Fifteen roofs, and at the end a shop whose transformer has no unit behind it."""
    pytest.importorskip("dss")
    lines = [
        "New Circuit.small bus1=hv basekv=69 pu=1.0 r1=0.8 x1=7.8 r0=0.9 x0=14.5",
        "New Transformer.sub buses=(hv, mv0) conns=(delta,wye) kvs=(69,13.5) kvas=(12000,12000) xhl=7.9 %rs=(.25,.25)",
    ]
    service = "phases=1 kvs=(7.62,0.24) kvas=(25,25) xhl=2 %rs=(0.7,0.7)"
    for k in range(1, 11):
        lines.append(f"New Line.l{k} bus1=mv{k - 1} bus2=mv{k} r1=.3 x1=.4 r0=.7 x0=1.2 c1=0 c0=0 length=.4 units=km")
        for phase in (1, 2, 3):
            lines.append(f"New Transformer.t{k}_{phase} buses=(mv{k}.{phase}, lv{k}_{phase}.{phase}) {service}")
            lines.append(f"New Load.h{k}_{phase} bus1=lv{k}_{phase}.{phase} phases=1 kv=0.24 kw=6 pf=0.97")
    lines.append(f"New Transformer.shop buses=(mv10.1, shop.1) {service}")
    lines.append("New Load.shop bus1=shop.1 phases=1 kv=0.24 kw=30 pf=0.97")
    (script := folder / "street.dss").write_text("\n".join([*lines, "Set voltagebases=[69,13.2,0.4157]", "Calcv"]))
    roofs = [f"lv{k}_{phase}" for k in range(2, 11, 2) for phase in (1, 2, 3)]
    ders = [{"name": bus, "type": "pv", "bus": bus, "rating_kw": 12, "inverter_kva": 13.2} for bus in roofs]
    return {"grid": {"source": str(script)}, "ders": ders}


def test_a_doubt_about_a_load_that_no_unit_feeds_costs_nothing(tmp_path):
    keys = {"extends": ["utility", "scada"], "time": {"duration_s": 120}, **constant(0.9, 0, 0.8)}
    run = Run(street_with_a_shop(tmp_path) | keys)
    assert run.curtailed_percent(run.first_judged) < 0.5


@pytest.mark.parametrize("controller", ["pc", "exact", "primal_dual"])
def test_an_overload_that_the_units_can_hardly_move_is_not_bought(tmp_path, controller):
    keys = {"extends": "utility", "time": {"settle": True, "step_s": 3600, "duration_s": 3600}}
    run = Run(street_with_a_shop(tmp_path) | keys | constant(0.9, 0, 0.95), {"controller.type": controller})
    assert run.worst(0).overload.max() > 0.06
    assert run.curtailed_percent(0) < 0.01


def test_an_undervoltage_out_of_reach_costs_little_energy_and_no_rating():
    """With no bound on its price, the units would give up much of their P for Q."""
    ders = [{"name": f"PV{bus}", "type": "pv", "bus": bus, "rating_kw": 150} for bus in (6, 17, 32)]
    grid = {"source": "ieee33", "load_scale": 1.2, "ratings": [{"buses": [16, 17], "max_a": 4}]}
    keys = {"extends": "utility", "time": {"settle": True, "step_s": 60, "duration_s": 60}, **constant(1, 0, 1)}
    pc, none = (Run(keys | {"grid": grid, "ders": ders}, {"controller.type": each}) for each in ("pc", "none"))
    assert 0.02 < pc.worst(0).under_pu.max() < none.worst(0).under_pu.max() - 0.0005
    assert none.worst(0).overload.max() == 0 and pc.worst(0).overload.max() < 0.001
    assert pc.curtailed_percent(0) < 5


def test_it_does_not_swing_where_many_limits_change_between_samples():
    pytest.importorskip("simbench")
    keys = {
        "extends": ["utility", "scada"],
        "time": {"start": "2016-06-21 13:00", "duration_s": 240},
        "grid": {"source": "simbench:1-LV-semiurb4--2-sw", "adopt_profiles": True},
        "ders": [
            {"name": "PV", "type": "pv", "spread": 0.5, "among": "customers", "rating_kw": 24, "inverter_kva": 26.4}
        ],
        "profiles": {"pv": {"sunrise_h": 5, "sunset_h": 21, "cloud_cover": 0.1}},
    }
    run = Run(keys)
    assert run.series("v_ac")[run.first_judged :].max() < 1.05
    assert run.curtailed_percent(run.first_judged) < 42


@pytest.mark.parametrize("controller", ["pc", "exact"])
@pytest.mark.parametrize("scale", [3, 3.5, 5])
def test_rows_settle_where_a_transformer_binds(controller, scale):
    roofs = {"name": "PV", "type": "pv", "spread": 0.5, "among": "customers", "rating_kw": 12, "inverter_kva": 13.2}
    keys = {
        "extends": "utility",
        "time": {"start": "2025-06-21 11:00", "duration_s": 4 * 3600, "step_s": 3600, "settle": True},
        "grid": {"source": "pandapower:create_kerber_dorfnetz", "der_scale": scale},
        "ders": [roofs],
        "profiles": {"pv": {"sunrise_h": 5, "sunset_h": 21, "cloud_cover": 0.1}},
    }
    run = Run(keys, {"controller.type": controller})
    assert run.unsettled_rows == 0
    assert np.nanmax(run.series("current") / run.scenario.setup.feeder.rating) == pytest.approx(1, abs=1e-3)


def test_moves_before_the_first_late_sample_do_not_collapse_the_voltage():
    keys = {
        "extends": "utility",
        "time": {"duration_s": 300, "step_s": 0.5},
        "grid": {"source": "ieee33", "load_scale": 0.378},
        "ders": [{"name": "farm", "type": "pv", "bus": 15, "rating_kw": 9625}],
        "measurement": {"delay_s": 5},
        "controller": {"period_s": 1, "forecast": "none"},
    }
    run = Run(keys | constant(0.9, 0, 1))
    assert not run.lost
    voltage = run.series("v_ac")
    assert voltage.min() > 0.92
    assert voltage[60:].min() > 0.9499 and voltage[60:].max() < 1.0501  # from five round trips on


def test_the_gain_recovers_after_a_load_that_cycled():
    def seconds_outside(pulses):
        events = [{"at_s": at_s, "type": "load_step", "factor": 0.6, "duration_s": 1} for at_s in pulses]
        keys = {
            "extends": "overvoltage",
            "time": {"step_s": 0.5, "duration_s": 200},
            "grid": {"der_scale": 2.1538, "load_scale": 0.35, "base_mva": 1},
            "objective": {"gamma": 0},
            "measurement": {"delay_s": 1, "load_error": 0.1},
            "events": [*events, {"at_s": 150, "type": "load_step", "factor": 0.6}],
        }
        return 0.5 * (Run(keys | constant(0.8, 0.8, 1)).series("v_ac")[300:].max(axis=1) > 1.0501).sum()

    assert 0 < seconds_outside([20, 24, 28, 32, 36]) == seconds_outside([]) <= 3.5


def test_the_units_do_not_drive_a_tap_changer_up():
    pytest.importorskip("simbench")
    keys = {
        "extends": ["utility", "scada"],
        "time": {"start": "2016-06-21 13:00", "duration_s": 150},
        "grid": {"source": "simbench:1-MV-rural--2-sw", "adopt_profiles": True, "controls": "active"},
        "ders": [{"name": "PV", "type": "pv", "spread": 0.5, "among": "customers", "rating_kw": 1200}],
        "profiles": {"pv": {"type": "constant", "value": 0.8}},
    }
    run = Run(keys)
    assert not run.series("taps").any()
    assert run.series("v_ac")[run.first_judged :].max() < 1.052


def test_a_slow_loop_trips_no_unit_when_it_takes_over_from_a_droop_that_has_driven_the_taps_up(tmp_path):
    pytest.importorskip("simbench")
    run = Run(under("meters", starter_keys("simbench:1-MV-rural--2-sw", tmp_path)), {"grid.der_scale": 4})
    assert run.series("taps").min() <= -3
    assert not run.tripped.any()
    assert run.worst(run.first_judged, means=True).over_pu.max() < MOST_HARM_PU


def test_no_command_rests_on_the_first_sample_which_shows_units_that_have_not_started():
    keys = {"extends": ["field_day", "meters"], "time": {"start": "2025-06-21 12:00", "duration_s": 200, "step_s": 5}}
    unknown, known = (Run(keys, {"measurement.available_power": each}) for each in ("unknown", "known"))
    assert [decision.sample_time_s for decision in unknown.decisions if decision.sent] == [60, 120]
    assert [decision.sample_time_s for decision in known.decisions if decision.sent] == [0, 60, 120]


@pytest.mark.parametrize("houses", [1, 4])
def test_a_transformer_keeps_its_rating_if_the_unmetered_houses_behind_it_draw_little(tmp_path, houses):
    """The margin is for these houses alone, whatever the other loads do to the voltage and its angle."""
    keys = street_with_a_shop(tmp_path)
    script = tmp_path / "street.dss"
    many = "".join(f"New Load.more{k} bus1=yard{k}.2 phases=1 kv=0.24 kw={6 / houses} pf=1\n" for k in range(houses))
    drops = "".join(
        f"New Line.drop{k} phases=1 bus1=yard.2 bus2=yard{k}.2 r1=0.001 x1=0 r0=0.001 x0=0 c1=0 c0=0\n"
        for k in range(houses)
    )
    yard = "New Transformer.yard buses=(mv9.2, yard.2) phases=1 kvs=(7.62,0.24) kvas=(25,25) xhl=0.5 normhkva=25\n"
    town = "New Load.town bus1=mv10 kv=13.2 kw=3000 pf=0.99\n"
    script.write_text(script.read_text().replace("Set voltagebases", yard + drops + many + town + "Set voltagebases"))
    keys["ders"] = [{"name": "barn", "type": "pv", "bus": "yard.2", "rating_kw": 50}]
    keys |= {"extends": "utility", "time": {"settle": True, "step_s": 60, "duration_s": 60}, **constant(1, 0, 1)}
    keys |= {"measurement": {"load_error": 0.3, "buses": ["hv"]}, "objective": {"v_min_pu": 0.9, "v_max_pu": 1.1}}
    run = Run(keys)
    feeder = run.scenario.setup.feeder
    stated_kw = feeder.base_kw * feeder.load_p[[name.startswith("yard") for name in feeder.bus_name]]
    deviation = 0.3 * np.linalg.norm(stated_kw) / stated_kw.sum()
    least_load_kw = stated_kw.sum() * np.exp(-parameters.CONFIDENCE * deviation)
    rated_kw = 25 * run.states[0].v_ac[feeder.bus_name.index("yard.2")]
    assert feeder.base_kw * run.states[0].p[0] == pytest.approx(rated_kw + least_load_kw, abs=0.3)


def test_at_the_papers_period_a_step_is_one_solve_and_with_seconds_between_samples_it_converges():
    fast, slow = Run("overvoltage", {"time.duration_s": 2}), Run("field", {"time.duration_s": 40})
    assert {decision.solves for decision in fast.decisions} == {1}
    assert 1 < max(decision.solves for decision in slow.decisions) <= parameters.MOST_SOLVES


def test_a_short_trial_of_field_day_holds_under_scada_where_no_control_does_not():
    keys = {"extends": ["field_day", "scada"], "time": {"start": "2025-06-21 12:00", "duration_s": 150}}
    pc, none = (Run(keys, {"controller.type": each}) for each in ("pc", "none"))
    assert none.worst(pc.first_judged).over_pu.max() > 0.02
    assert max(each.max() for each in pc.worst(pc.first_judged)) == 0
    assert not pc.tripped.any()
    assert pc.curtailed_percent(pc.first_judged) < 5


def test_with_seconds_between_samples_it_gives_the_exact_solvers_setpoints():
    pc, exact = (Run("field", {"time.duration_s": 40, "controller.type": each}) for each in ("pc", "exact"))
    for name in ("set_p", "set_q"):
        np.testing.assert_allclose(pc.series(name), exact.series(name), atol=0.01 * pc.scenario.fleet.rating.max())


def test_the_relaxed_limits_of_the_start_let_no_violation_through():
    assert Run("overvoltage", {"time.duration_s": 2}).series("v_ac").max() < 1.0505


def test_absorbing_on_one_phase_does_not_switch_a_capacitor_off_by_raising_another(tmp_path):
    pytest.importorskip("dss")

    def run(controller, phase, off_pu):
        (script := tmp_path / f"{phase}_{off_pu}.dss").write_text(f"""
            New Circuit.c basekv=12.47 bus1=a pu=1.02 mvasc3=1e4 mvasc1=1e4
            New Line.l bus1=a bus2=b r1=1.5 x1=3 r0=5 x0=11 c1=0 c0=0 length=1
            New Load.l bus1=b kv=12.47 kw=2400 pf=0.9
            New Capacitor.bank bus1=b kv=12.47 kvar=300
            New CapControl.bank capacitor=bank element=Line.l terminal=2 type=voltage ptphase={phase} ptratio=60
            ~ on=110 off={120 * off_pu} delay=30 delayoff=30
            Set voltagebases=[12.47]
            Calcvoltagebases
        """)
        ders = [
            {"name": f"roof{number}", "type": "pv", "bus": f"b.{number}", "rating_kw": kw, "inverter_kva": 1.3 * kw}
            for number, kw in ((1, 1400), (2, 800), (3, 300))
        ]
        keys = {"extends": ["utility", "scada"], "time": {"duration_s": 90}, "ders": ders, **constant(0.9, 0, 1)}
        keys["grid"] = {"source": str(script), "controls": "active", "load_scale": 0.25}
        return Run(keys, {"controller.type": controller, "measurement.bias_pu": 0})

    free, none = (run(controller, 1, 1.2) for controller in ("pc", "none"))
    at_bank = [free.scenario.setup.feeder.bus_name.index(f"b.{phase}") for phase in (1, 2, 3)]
    raised = (free.states[-1].v_ac - none.states[-1].v_ac)[at_bank]
    assert raised.max() > 0.005
    halfway = none.states[-1].v_ac[at_bank][raised.argmax()] + raised.max() / 2
    assert run("pc", raised.argmax() + 1, round(halfway, 4)).series("taps").min() == 1

"""What reaches a controller and its units, and when. Each barrier is tested with two worlds that differ behind it."""

import numpy as np
import pytest

import cosim
from cosim.loop.channels import CommandChannel, SampleChannel
from cosim.report.verdict import verdict
from cosim.scenario.terms.loop_terms import LinkDirection
from tests.support import assert_same_numbers, constant

LATE = {
    "time.step_s": 1,
    "record.reference": False,
    "measurement": {"delay_s": 4, "samples_only": True},
    "link.delay_s": 3,
    **constant(0.9, 0.9, 1),
}
CLOUD = {"at_s": 20, "type": "load_step", "factor": 0.3}


class Echo:
    """Its setpoints change with anything that it is told."""

    def __init__(self, setup):
        self.rating = setup.fleet.rating

    def step(self, seen):
        parts = [seen.closed, 0 if seen.taps is None else seen.taps]
        parts += [getattr(told, name) for told in (seen.now, seen.ahead) for name in told.__slots__]
        if sample := seen.measurement:
            parts += [sample.voltage, sample.p, sample.q, sample.load_p, sample.current, sample.source_p]
        parts = [part for part in parts if part is not None]
        mixed = sum(np.nansum(np.ravel(part) * np.arange(1, np.size(part) + 1)) for part in parts)
        return self.rating * (0.2 + 0.01 * np.sin(mixed)), 0 * self.rating


class Clock:
    """It sends the time, as a thousandth of the rating for each second."""

    def __init__(self, setup):
        self.rating = setup.fleet.rating

    def step(self, seen):
        return self.rating * (seen.time_s + 1) / 1000, 0 * self.rating


def first_difference_s(one, other):
    differs = (one["der/setpoint_kw"] != other["der/setpoint_kw"]).any(axis=1)
    return differs.idxmax() if differs.any() else None


def sent_at_s(result):
    """When the command was sent that each unit follows; −1 before any."""
    return np.rint(1000 * result.array("der/setpoint_kw") / result.array("der/rating_kw")) - 1


@pytest.mark.parametrize("controller", [Echo, "pc"])
@pytest.mark.parametrize(
    "change",
    [
        CLOUD,
        {"at_s": 20, "type": "der_outage", "der": "PV16"},
        {"at_s": 20, "type": "reconfigure", "open": [[5, 25]], "close": [[24, 28]]},
    ],
    ids=lambda event: event["type"],
)
def test_no_setpoint_answers_before_a_round_trip(run, controller, change):
    keys = LATE | {"controller.type": controller}
    assert first_difference_s(run("overvoltage", 30, keys), run("overvoltage", 30, keys | {"events": [change]})) == 28


def test_without_samples_only_the_load_gets_through_at_once(run):
    keys = LATE | {"controller.type": Echo, "measurement": {"delay_s": 4}}
    assert first_difference_s(run("overvoltage", 30, keys), run("overvoltage", 30, keys | {"events": [CLOUD]})) == 24


@pytest.mark.parametrize("forecast", ["lookahead", "extrapolate"])
def test_a_sun_that_changes_is_not_foreseen(run, tmp_path, forecast):
    worlds = []
    for later in (0.9, 0.1):
        (path := tmp_path / f"{later}.csv").write_text("sun\n" + "0.9\n" * 20 + f"{later}\n" * 20)
        sun = {"profiles.pv": {"type": "file", "path": str(path), "step_s": 1}}
        worlds.append(run("overvoltage", 30, LATE | sun | {"controller": {"type": Echo, "forecast": forecast}}))
    assert first_difference_s(*worlds) == 28


@pytest.mark.parametrize("samples_only", [False, True])
@pytest.mark.parametrize("available_power", ["known", "unknown"])
def test_the_sun_above_a_cap_is_not_seen(run, samples_only, available_power):
    sensors = {"samples_only": samples_only, "available_power": available_power}
    keys = LATE | {"controller.type": Echo, "measurement": sensors}
    bright, hazy = (run("overvoltage", 12, keys | constant(sun, sun, 1)) for sun in (0.9, 0.4))
    assert (first_difference_s(bright, hazy) is None) == (available_power == "unknown")


def test_a_unit_keeps_its_last_command_then_falls_back_then_obeys_again(run):
    outage = {"at_s": 10, "type": "link_outage", "duration_s": 15, "ders": ["PV16"]}
    keys = LATE | {
        "controller.type": Clock,
        "link": {"delay_s": 3, "timeout_s": 6, "fallback": 0.5},
        "events": [outage],
    }
    result = run("overvoltage", 35, keys)
    unit, other = (result.labels("der").index(name) for name in ("PV16", "PV2"))
    assert sent_at_s(result)[4:, other].tolist() == list(range(31))
    # The last command arrives at 9 s. The first after the outage leaves at 25 s, and acts 4 s later.
    assert sent_at_s(result)[9:31, unit].tolist() == [5] * 6 + [499] * 14 + [25, 26]
    assert np.flatnonzero(result.array("der/fallback")[:, unit]).tolist() == list(range(15, 29))
    assert np.nanmax(result.array("controller/sample_age_s")) == 4
    assert "For 14 s, up to 1 unit had timed out" in verdict(result.figures(0)).details["Link"]


def test_with_the_whole_link_down_the_units_come_to_the_droops_own_state(run):
    steady = constant(0.9, 0.9, 1) | {"record.reference": False}
    cut = run("field", 200, steady | {"events": [{"at_s": 30, "type": "link_outage"}], "plant.resolution": 0})
    droop = run("field", 1, steady | {"controller.type": "droop", "time.settle": True, "measurement.bias_pu": 0})
    assert cut.array("controller/sample_age_s", -1) > 170 and cut.array("der/fallback", -1).all()
    np.testing.assert_allclose(cut.array("bus/v_ac_pu", -1), droop.array("bus/v_ac_pu", -1), atol=1e-5)


@pytest.mark.parametrize("controller", ["droop", "none"])
def test_what_sits_in_the_inverter_needs_no_link(run, controller):
    slow = {"controller.period_s": 60, "measurement.delay_s": 60, "link.delay_s": 60, "link.loss_rate": 1}
    keys = {"controller.type": controller, "record.reference": False}
    assert_same_numbers(run("field", 20, keys), run("field", 20, keys | slow))


def test_a_trip_breaks_the_verdict_and_names_unit_time_and_loss(run):
    keys = {
        "ders": [{"name": "farm", "type": "pv", "bus": 17, "rating_kw": 3000, "protection": "ieee1547"}],
        "time.step_s": 1,
        "objective.v_max_pu": 1.2,
        "controller.type": "none",
        **constant(1, 0, 1),
    }
    whole, thinned = (run("normal", 50, keys | {"grid.load_scale": 0.3, "record.every": every}) for every in (1, 7))
    assert 1.1 < whole.array("bus/v_ac_pu", 1).max() < 1.2
    assert whole.array("der/p_kw")[:, 0].tolist() == [0] + [3000] * 13 + [0] * 36
    for result in (whole, thinned):
        words = verdict(result.figures(0))
        assert words.held is False
        assert words.limits.startswith("Protection tripped 1 unit, and 30 kWh were lost: farm at 14 s (30 kWh).")


def test_protection_takes_the_worst_phase(run):
    units = [
        {"name": "one", "type": "pv", "bus": "school", "phases": [1], "rating_kw": 3200},
        {"name": "three", "type": "pv", "bus": "school", "rating_kw": 10, "protection": "ieee1547"},
    ]
    keys = {"ders": units, "events": [], "time.step_s": 1, "controller.type": "none", "grid.controls": "fixed"}
    result = run("unbalanced", 16, keys | constant(1, 0, 1))
    phases = result["bus/v_ac_pu"].filter(like="school").iloc[1]
    assert phases.mean() < 1.1 < phases.max()
    assert result.array("der/tripped", -1).tolist() == [False, True]


def test_the_resolved_scenario_repeats_the_run(run, tmp_path):
    keys = {"ders.PV2.protection": "none", "plant.ramp_per_s": 0.1, "controller.volt_var_share": 0.3}
    first = run("field", 12, keys)
    (tmp_path / "again.yaml").write_text(first.scenario)
    assert_same_numbers(first, run(tmp_path / "again.yaml", 12))


def test_jitter_is_bounded_and_an_overtaken_message_is_dropped():
    way, up = LinkDirection(delay_s=2, jitter_s=5, loss_rate=0.2), np.ones(50, dtype=bool)
    samples, commands, ages = SampleChannel(way, 1, seed=1), CommandChannel(way, 1, seed=1, count=50), []
    newest = [samples.send(tick, tick, up=True) for tick in range(2000)]
    assert (np.diff(newest[20:]) >= 0).all() and (np.arange(2000)[20:] - newest[20:]).min() == 2
    for tick in range(2000):
        if tick % 10 == 0:  # far enough apart that none overtakes
            commands.send(tick, np.full(50, tick), np.zeros(50), up)
        before = commands.sent_tick.copy()
        commands.receive(tick, up)
        ages += (tick - commands.p[commands.sent_tick != before]).tolist()
    assert set(ages) == {2, 3, 4, 5, 6, 7} and len(ages) / (200 * 50) == pytest.approx(0.8, abs=0.015)


def test_a_settled_run_names_what_drops_out():
    outage = [{"at_s": 10, "type": "link_outage"}]
    notices = " ".join(cosim.load_scenario("field", {"time.settle": True, "events": outage}).notices)
    for key in ("measurement.delay_s", "available_power", "link.jitter_s", "protection", "resolution", "link_outage"):
        assert key in notices

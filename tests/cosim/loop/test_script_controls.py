"""A script's regulators and capacitors move as they do in the engine's own time series, in every row."""

import numpy as np
import pytest

import cosim
from grid_models.ac.opendss import qsts_check
from grid_models.ac.opendss.engine import language
from tests.opendss_control_support import (
    ROWS,
    capacitor_settings,
    generated,
    regulator_settings,
    run_without_control,
)
from tests.opendss_support import gap_from_monitors, with_own_series

GENERATED_SCRIPTS = 3

#: The properties that the generated scripts do not vary.
STATED_ALWAYS = {"transformer", "capacitor"}
WITHOUT_EFFECT = {"debugtrace", "eventlog", "basefreq"}
APPLIED_AS_THE_SCRIPT_IS_READ = {"like", "enabled", "reset"}
WITH_A_NOTICE = {"controlsignal": "is not followed", "usermodel": "left out", "userdata": "left out"}

ONE_REGULATOR = """\
New Circuit.t bus1=src basekv=12.47 pu=1.0 MVAsc3=2000 MVAsc1=2000
New Line.up bus1=src bus2=m r1=0.6 x1=0.9 r0=1.2 x0=2.4 c1=0 c0=0 length=3 units=km
New Transformer.r phases=3 buses=[m h] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New Line.a bus1=h bus2=b r1=0.6 x1=0.9 r0=1.2 x0=2.4 c1=0 c0=0 length=3 units=km
New LoadShape.d npts={count} sinterval={step_s} mult={shape}
New Load.l bus1=b kv=12.47 kw=3000 kvar=1200 daily=d vminpu=0.7 vmaxpu=1.3
New RegControl.r transformer=r winding=2 vreg=122 band=2 ptratio=60 ctprim=300 delay=15 tapdelay=2
{more}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
DAY = (0.6 + 0.4 * np.cos(2 * np.pi * np.arange(1, 289) / 288)).round(4).tolist()
BANK = "New Capacitor.k bus1=b kv=12.47 kvar=900\nNew CapControl.k capacitor=k element=line.a "


def written(folder, more, shape=DAY, step_s=300):
    path = folder / "feeder.dss"
    path.write_text(ONE_REGULATOR.format(count=len(shape), step_s=step_s, shape=shape, more=more))
    return path


def against_own_series(path, rows, step_s, mode, *, settle=False, options="", **grid):
    """End a script with a series, and run it. Returns the positions, the gap from its monitors [p.u.], and notices."""
    path.write_text(with_own_series(path.read_text(), mode, step_s, rows, options=options))
    result, notices = run_without_control(path, rows, step_s, settle, **grid)
    with result:
        positions = result["tap/position"].to_numpy() if grid.get("controls") != "fixed" else None
        return positions, gap_from_monitors(result, path), notices


@pytest.mark.parametrize("seed", range(GENERATED_SCRIPTS))
@pytest.mark.parametrize(("step_s", "mode"), [(5, "duty"), (900, "daily")])
@pytest.mark.parametrize("snapshot", ["", "Set tolerance=1e-10 maxiterations=300 maxcontroliter=100\nSolve"])
def test_generated_scripts(tmp_path, seed, step_s, mode, snapshot):
    (path := tmp_path / "feeder.dss").write_text(generated(seed, step_s, snapshot))
    settle, adopt = mode == "daily" and seed % 2 == 0, seed % 3 == 0
    positions, gap, notices = against_own_series(path, ROWS, step_s, mode, settle=settle, adopt_generators=adopt)
    assert np.diff(positions, axis=0).any()
    assert gap < 1e-6 and "differs" not in notices


def test_every_property_is_varied_or_accounted_for():
    rng = np.random.default_rng(0)
    varied = {
        "regcontrol": {name for _ in range(99) for name in regulator_settings(rng)},
        "capcontrol": {name for _ in range(99) for name in capacitor_settings(rng, 5)},
    }
    listed = STATED_ALWAYS | WITHOUT_EFFECT | APPLIED_AS_THE_SCRIPT_IS_READ | WITH_A_NOTICE.keys()
    for kind, names in varied.items():
        assert set(language().properties[kind]) - names - listed == set()


@pytest.mark.parametrize(("setting", "moves", "lowest_pu"), [("maxtapchange=0", 0, 0.8664), ("band=0.5", 18, 0.95)])
def test_a_day_of_one_regulator(tmp_path, setting, moves, lowest_pu):
    result, notices = run_without_control(written(tmp_path, f"Edit RegControl.r {setting}"), 288, 300)
    assert "differs" not in notices
    with result:
        assert result.summary(0)["taps"]["moves"] == moves
        assert result["bus/v_ac_pu"]["b.1"].min() == pytest.approx(lowest_pu, abs=1e-2 if moves else 1e-4)


def test_the_on_delay_follows_the_dead_time(tmp_path):
    bank = BANK + "type=kvar onsetting=400 offsetting=-300 delay=30 delayoff=10 deadtime=300"
    path = written(tmp_path, f"Disable RegControl.r\n{bank}", [1.0] * 20 + [0.1] * 100 + [1.0] * 250, 1)
    positions, gap, _ = against_own_series(path, 370, 1, "duty")
    assert gap < 1e-6
    assert (2 + np.flatnonzero(np.diff(positions[:, 0]))).tolist() == [31, 361]


STEPS = [0.3] * 4 + [1.0] * 8 + [0.2] * 8


@pytest.mark.parametrize(
    ("before", "mode", "step_s", "options"),
    [
        ("", "daily", 900, ""),
        ("", "daily", 900, "controlmode=time"),
        ("", "daily", 900, "controlmode=off"),
        ("Solve", "duty", 900, ""),
        ("Solve", "daily", 5, ""),
        ("Solve", "duty", 5, "controlmode=static"),
        ("Solve\nSet ControlMode=time", "daily", 300, ""),
        ("Solve\nSet ControlMode=off", "daily", 300, ""),
        ("Set ControlMode=off", "duty", 5, ""),
        ("Set LoadMult=0.1\nSolve\nSet LoadMult=1", "duty", 5, ""),
    ],
)
def test_the_series_starts_and_acts_as_the_script_has_it(tmp_path, before, mode, step_s, options):
    path = written(tmp_path, "Edit RegControl.r band=3", STEPS, step_s)
    path.write_text(path.read_text() + before)
    _, gap, notices = against_own_series(path, len(STEPS), step_s, mode, options=options)
    assert gap < 1e-6 and notices == ""


def test_the_wear_counts_from_where_the_series_starts(tmp_path):
    path = written(tmp_path, "", [0.0] * 4)
    path.write_text(with_own_series(path.read_text() + "Edit RegControl.r vreg=120", "daily", 300, 4))
    result, _ = run_without_control(path, 4, 300)
    with result:
        assert result["tap/position"].to_numpy() == pytest.approx(0)
        assert result.summary(0)["taps"]["moves"] == 0


def test_controls_that_would_hunt_only_in_a_snapshot_that_the_script_never_solves(tmp_path):
    path = written(tmp_path, f"Disable RegControl.r\n{BANK} type=kvar onsetting=1000 offsetting=900", [0.2, 0.3])
    _, gap, notices = against_own_series(path, 2, 300, "daily")
    assert gap < 1e-6 and notices == ""


@pytest.mark.parametrize(
    ("options", "controls", "cause"),
    [("", "fixed", "unless grid.controls is active"), ("controlmode=multirate", "active", "the script's in multirate")],
)
def test_taps_that_do_not_move_as_the_engines_get_a_notice_with_the_size(tmp_path, options, controls, cause):
    path = written(tmp_path, "", STEPS, 5)
    _, gap, notices = against_own_series(path, len(STEPS), 5, "daily", options=options, controls=controls)
    assert cause in notices
    assert f"by {gap:.2g} p.u." in notices


def test_in_other_steps_than_the_scripts_the_rows_length_decides_and_a_notice_says_so(tmp_path):
    path = written(tmp_path, "", STEPS, 5)
    path.write_text(with_own_series(path.read_text(), "daily", 3600, 24))
    result, notices = run_without_control(path, len(STEPS), 5)
    with result:
        assert result["tap/position"].to_numpy()[:3] == pytest.approx(0)  # the first delay is three rows
    assert "move in the control mode time, and the script's in static" in notices


def test_steps_that_the_comparison_skips_cause_no_notice(tmp_path, monkeypatch):
    monkeypatch.setattr(qsts_check, "_MOST_WORK", 20_000)
    path = written(tmp_path, f"{BANK} type=kvar onsetting=700 offsetting=-500")
    _, gap, notices = against_own_series(path, len(DAY), 300, "duty")
    assert gap < 1e-6 and notices == ""


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (BANK + "type=follow controlsignal=d", WITH_A_NOTICE["controlsignal"]),
        (BANK + "usermodel=mine.dll userdata=[1]", WITH_A_NOTICE["usermodel"]),
        (BANK + "type=kvar element=load.l", "the current of load.l is not followed"),
        (f"New PVSystem.u bus1=b kv=12.47\n{BANK} type=voltage element=pvsystem.u", "at pvsystem.u is not followed"),
        ("Edit Transformer.r wdg=2 tap=1.002", "start between two taps"),
        ("Set ControlMode=event", "ControlMode=event is not followed"),
        ("Set ControlMode=off", "no tap or capacitor moves"),
    ],
)
def test_what_is_not_followed_gets_a_notice(tmp_path, more, words):
    grid = {"source": str(written(tmp_path, more)), "controls": "active", "adopt_profiles": True}
    assert any(words in notice for notice in cosim.load_scenario({"grid": grid}).notices)

"""With no controller, a run is the OpenDSS engine's own time series."""

import re

import numpy as np
import pytest

import cosim
from grid_models.ac.opendss import load_shapes, qsts_check
from tests.opendss_series_support import MODES, NETWORK, VARIED, Draw, property_names
from tests.opendss_support import gap_from_monitors, with_own_series

SCRIPTS = 12
STEP_S = 7200

_ALL = "like spectrum basefreq"  # `like` copies the others; a source at another frequency is refused
_DYNAMICS = "kvdc kp pitol safevoltage safemode dynamiceq dynout controlmode amplimit amplimitgain"
_USERS = "usermodel userdata debugtrace"
_PLACE = "phases bus1 kv conn"

#: What `Draw` states by itself, or takes from the engine with the network's admittances.
BUILT = {
    "load": f"{_PLACE} zipv",
    "generator": _PLACE,
    "pvsystem": _PLACE,
    "storage": _PLACE,
    "vsource": "bus1 basekv phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 z1 z0 z2 puz1 puz0 puz2 basemva "
    "sequence enabled",
    "loadshape": "npts interval sinterval minterval hour mult pmult qmult mean stddev action useactual pmax qmax "
    "pbase qbase interpolation",
    "tshape": "npts interval sinterval minterval hour temp",
    "xycurve": "npts xarray yarray xshift yshift xscale yscale",
}
#: For harmonics, dynamics, faults, reliability and reports; and other ways to give the engine the same points.
NO_EFFECT = {
    "load": f"{_ALL} class vminnorm vminemerg %mean %stddev numcust %seriesrl relweight puxharm xrharm",
    "generator": f"{_ALL} class xd xdp xdpp h d xrdp dynamiceq dynout",
    "pvsystem": f"{_ALL} class {_DYNAMICS}",
    "storage": f"{_ALL} class {_DYNAMICS} %idlingkvar",
    "vsource": f"{_ALL} scantype model puzideal",
    "loadshape": "like csvfile sngfile dblfile pqcsvfile",
    "tshape": "like mean stddev action csvfile sngfile dblfile",
    "xycurve": "like points x y csvfile sngfile dblfile",
}
#: Or left out, with a notice.
REFUSED = {
    "load": "growth rneut xneut",
    "generator": f"{_USERS} shaftmodel shaftdata",
    "pvsystem": _USERS,
    "storage": f"{_USERS} dynadll dynadata",
    "vsource": "bus2 frequency",
    "loadshape": "memorymapping",
}
#: Not followed. Each is in `NOT_FOLLOWED`.
NOTICED = {
    "load": "cvrcurve",
    "generator": "vpu maxkvar minkvar pvfactor balanced",
    "pvsystem": "balanced limitcurrent",
    "storage": "balanced limitcurrent",
}


@pytest.fixture
def series(tmp_path):
    """Run a script with no controller. Gives the result, and its largest gap from the script's own series in a mode.

    With `bare`, the run gets the script without that series, and so has to find the mode itself.
    """
    results = []

    def run(text, mode="daily", adopt=False, steps=12, step_s=STEP_S, first_s=0, bare=False, changes=None):
        text = text if text.startswith("Clear") else NETWORK.format(elements=text)
        whole = tmp_path / f"feeder{len(results)}.dss"
        whole.write_text(with_own_series(text, mode, step_s, steps, first_s))
        path = whole
        if bare:
            path = whole.with_stem(f"bare{len(results)}")
            path.write_text(text)
        keys = {
            "grid": {"source": str(path), "base_mva": 1, "adopt_profiles": True, "adopt_generators": adopt},
            "time": {"start": f"{first_s // 3600:02}:00", "step_s": step_s, "duration_s": steps * step_s},
            "controller": {"type": "none"},
            "record": {"reference": False},
        }
        scenario = cosim.load_scenario(keys, {"time.settle": True} | (changes or {}))
        results.append(result := cosim.run(scenario, path.with_suffix(".h5")))
        notices = " ".join(each for each in scenario.notices if each.startswith("grid.adopt_profiles"))
        return result, gap_from_monitors(result, whole), notices

    yield run
    for result in results:
        result.close()


@pytest.mark.parametrize("seed", range(SCRIPTS))
def test_generated_scripts_run_as_in_the_engine(series, seed):
    mode, adopt = MODES[seed % 3], bool(seed % 2)
    changes = {"time.settle": seed % 4 < 2, "plant.solver": "opendss" if seed % 5 == 0 else "fast"}
    _, gap, notices = series(Draw(seed, mode, adopt).text, mode, adopt, 16, first_s=3600 * (seed % 7), changes=changes)
    assert gap < 1e-6
    assert "differs" not in notices and "could not" not in notices


@pytest.mark.parametrize("kind", BUILT)
def test_every_property_of_the_engine_is_accounted_for(kind):
    listed = [name for table in (BUILT, NO_EFFECT, REFUSED, NOTICED) for name in table.get(kind, "").split()]
    assert sorted([*listed, *VARIED.get(kind, ())]) == sorted(property_names(kind))


def test_the_generated_scripts_vary_every_property_that_they_claim_to():
    used = set().union(*(Draw(seed, MODES[seed % 3], bool(seed % 2)).used for seed in range(SCRIPTS)))
    claimed = {(kind, name) for kind in VARIED for name in VARIED[kind]}
    claimed |= {(kind, name) for kind in BUILT if kind != "vsource" for name in BUILT[kind].split()}
    assert claimed - used == set()


LINE = """\
Clear
New Circuit.t bus1=src basekv=12.47 pu=1.0 MVAsc3=2000 MVAsc1=2000
New Line.a bus1=src bus2=b r1=0.6 x1=0.9 r0=1.2 x0=2.4 c1=0 c0=0 length=5 units=km
New LoadShape.sun npts=6 interval=4 mult=[0 0.5 1 0.6 0.1 0]
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
AT_B = "bus1=b kv=12.47 vminpu=0.8 vmaxpu=1.2"
LOAD = f"New Load.l {AT_B} kw=300 kvar=100"
CURVES = f"""{LOAD}
New XYCurve.e npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]
New XYCurve.pt npts=3 xarray=[0 25 75] yarray=[1.1 1 .8]
New PVSystem.g {AT_B} pmpp=2000 kva=2200 effcurve=e P-TCurve=pt temperature=60 daily=sun"""


def test_an_adopted_pv_system_keeps_its_curves_and_its_cut_out(series):
    expected = pytest.approx([0, 0, 798.6, 1643.4, 964.5, 0], abs=0.06)
    result, gap, _ = series(LINE.format(CURVES), adopt=True, steps=6, step_s=14400)
    assert result.array("der/p_kw")[:, 0] == expected and gap < 1e-6
    result, _, _ = series(LINE.format(CURVES), adopt=True, steps=6, step_s=14400, changes={"controller.type": "droop"})
    assert result.array("der/available_kw")[:, 0] == expected


def test_an_adopted_pv_system_with_no_shape_keeps_its_irradiance(series):
    text = f"""New LoadShape.d npts=6 interval=4 mult=[0.3 0.5 1 0.6 0.8 0.4]
        {LOAD} daily=d
        New PVSystem.g {AT_B} pmpp=2000 kva=2200 irradiance=0.4"""
    result, _, _ = series(LINE.format(text), adopt=True, steps=6, step_s=14400)
    assert result.array("der/p_kw") == pytest.approx(800)
    assert result["bus/v_ac_pu"]["b.1"].max() == pytest.approx(1.0125, abs=5e-5)


def test_a_generators_q_follows_its_shape_and_is_no_load(series):
    text = LINE.format(f"{LOAD}\nNew Generator.g {AT_B} kw=1500 pf=-0.9 daily=sun")
    result, gap, _ = series(text, steps=6, step_s=14400)
    assert result["bus/v_ac_pu"]["b.1"].iloc[0] == pytest.approx(0.9911, abs=5e-5) and gap < 1e-6
    assert result.array("bus/load_kvar").sum(axis=1) == pytest.approx(100)
    assert result.array("bus/uncontrolled_kvar")[[0, 3]].sum(axis=1) == pytest.approx([0, -726.5], abs=0.1)
    assert result.summary(0)["network_gap"]["worst_pu"] < 1e-6


def test_a_shape_in_kw_gives_no_q_to_a_load_that_states_no_power_factor(series):
    text = f"""New LoadShape.d npts=6 interval=4 mult=[300 500 1000 600 800 400] useactual=yes
        New Load.l {AT_B} daily=d kw=1000"""
    result, _, _ = series(LINE.format(text), steps=6, step_s=14400)
    assert result.array("bus/load_kvar") == pytest.approx(0, abs=1e-6)
    assert result["bus/v_ac_pu"]["b.1"].iloc[3] == pytest.approx(0.9797, abs=5e-5)


def test_a_shape_scales_the_panels_and_not_what_the_inverter_let_through(series):
    text = """Clear
        new circuit.demo basekv=12.47 bus1=head pu=1.02
        new line.trunk bus1=head bus2=mid r1=0.3 x1=0.6 r0=0.7 x0=1.9 length=2 units=km
        new line.spur bus1=mid bus2=far r1=0.5 x1=0.5 r0=0.9 x0=1.7 length=1.5 units=km
        new load.shop bus1=far kv=12.47 kw=900 pf=0.95
        new loadshape.sun npts=4 interval=6 mult=(0.1 0.5 0.9 0)
        new pvsystem.park bus1=mid kv=12.47 kva=2000 pmpp=2800 daily=sun
        set voltagebases=[12.47]
        calcvoltagebases"""
    result, _, _ = series(text, steps=1, step_s=900, first_s=12 * 3600)
    assert result.array("grid/source_kw").item() == pytest.approx(-494.55, abs=0.01)


def test_uneven_points_start_at_hour_zero_and_are_joined_by_straight_lines(series):
    text = f"""New LoadShape.d npts=4 interval=0 hour=[0 8 16 24] mult=[0.2 1 0.4 0.7]
        New Load.l {AT_B} kw=1000 kvar=300 daily=d"""
    result, _, _ = series(LINE.format(text), steps=6)
    assert result.array("bus/load_kw").sum(axis=1) == pytest.approx([200, 400, 600, 800, 1000, 850])


DAY = """New LoadShape.d npts=6 interval=4 mult=[0.2 0.5 1 0.6 0.9 0.3] qmult=[2 3 1 2 3 1]
    New Load.l bus1=b.1 phases=1 kv=7.2 kw=900 kvar=100 daily=d vminpu=0.8
"""
PV = "New PVSystem.p bus1=b kv=12.47 pmpp=2000 kva=2200 daily=d"
NOT_FOLLOWED = {
    "invcontrol": f"""{PV}
        New XYCurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.5 0.5 -0.5 -0.5]
        New InvControl.c mode=voltvar vvc_curve1=vv deltaq_factor=0.2""",
    "storagecontroller": """New Storage.s bus1=b kv=12.47 kwrated=500 kva=500 kwhrated=9000 %stored=90
        New StorageController.c element=line.a modedischarge=peakshave kwtarget=500 monphase=avg""",
    "holds a voltage": "New Generator.g bus1=b kv=12.47 kw=500 model=3 vpu=1.005 maxkvar=900 minkvar=-900 pvfactor=0.1",
    "makes it an impedance": f"{PV} vmaxpu=1",
    "cvrcurve": "New Load.c bus1=b kv=12.47 kw=900 model=4 cvrcurve=d yearly=d",
    "balance of its currents": "New Generator.g bus1=b kv=12.47 kw=2000 daily=d model=7 balanced=yes",
    "limit or balance": "New PVSystem.p bus1=b kv=15 pmpp=2000 kva=2000 daily=d limitcurrent=yes",
    "a third": "New Storage.s bus1=b.2.3 phases=1 conn=delta kv=12.47 kwrated=900 kva=900 kvar=300 vminpu=1.05",
}


def noticed_size(notices):
    return float(re.search(r"mode by (\S+) p\.u\.", notices)[1])


@pytest.mark.parametrize("cause", NOT_FOLLOWED)
def test_what_is_not_followed_gets_a_notice_with_its_size(series, cause):
    mode, adopt = "yearly" if cause == "cvrcurve" else "daily", "impedance" in cause
    _, gap, notices = series(DAY + NOT_FOLLOWED[cause], mode, adopt, 6, 14400)
    assert cause in notices
    assert noticed_size(notices) == pytest.approx(gap, rel=0.1)


def test_a_load_that_jumps_gets_a_notice_of_its_two_solutions(series):
    text = """New LoadShape.fall npts=2 interval=0 hour=[0 24] mult=[1.2 0.8]
        New Load.l bus1=b kv=12.47 kw=1750 kvar=800 model=4 cvrwatts=2 cvrvars=3 daily=fall"""
    _, gap, notices = series(LINE.format(text))
    assert gap <= float(re.search(r"two solutions, seen (\S+) p", notices)[1]) * 1.1


BATTERY = """New LoadShape.cycle npts=4 interval=6 mult=[-1 0.6 1 0]
    New Storage.s bus1=b kv=12.47 kwrated=300 kva=400 kwhrated=1500 %stored=40 pf=0.95 dispmode=follow daily=cycle"""


def test_a_long_run_is_read_in_blocks_and_checked_at_some_moments(series, monkeypatch):
    monkeypatch.setattr(load_shapes, "_BLOCK_VALUES", 100)
    monkeypatch.setattr(qsts_check, "_MOST_WORK", 20_000)
    result, gap, notices = series(f"{DAY}{PV}\n{BATTERY}", adopt=True, steps=120, step_s=1800)
    assert gap < 1e-6 and notices == ""
    energy = result["der/energy_kwh"]["storage.s"]
    assert [energy.iloc[0], energy.min(), energy.max()] == pytest.approx([600, 300, 1500])


SOURCE_SWELLS = f"""{PV} vmaxpu=1.05
    New LoadShape.swell npts=24 interval=1 mult={[1] * 9 + [1.06] + [1] * 14}
    Edit Vsource.source daily=swell"""
TIMED_BATTERY = """New Storage.s bus1=b kv=12.47 kwrated=800 kva=800 kwhrated=1600 %stored=80 timechargetrig=-1
    New StorageController.c element=line.a modedischarge=time timedischargetrigger=16 %ratekw=100
    ~ timechargetrigger=-1"""
DIESEL = "New Generator.diesel bus1=b kv=12.47 kw=900 pf=1 daily=d usefuel=yes fuelkwh=4000 %reserve=10"
BRIEF_DIFFERENCES = {
    "counted at rated voltage": f"""New LoadShape.evening npts=24 interval=1 mult={[0] * 14 + [1] * 3 + [0] * 7}
        New Storage.s bus1=b kv=12 kwrated=800 kva=800 kwhrated=1600 %stored=80 model=2 dispmode=follow daily=evening
        """,
    "storagecontroller": TIMED_BATTERY,
    "makes it an impedance": SOURCE_SWELLS,
    "cut-off": "New Load.x bus1=b kv=12.47 kw=300 model=8 zipv=[.2 .3 .5 .6 .3 .1 1.1]",
    "fuse.f has opened line.b": "New Fuse.f monitoredobj=line.b ratedcurrent=45",
}


@pytest.mark.parametrize("cause", BRIEF_DIFFERENCES)
def test_a_difference_in_any_step_of_a_day_gets_a_notice_with_its_size(series, cause):
    _, gap, notices = series(DAY + BRIEF_DIFFERENCES[cause], adopt="impedance" in cause, steps=288, step_s=300)
    assert cause in notices
    assert noticed_size(notices) == pytest.approx(gap, rel=0.05)


@pytest.mark.parametrize("most_work", [0, 20_000, qsts_check._MOST_WORK])
def test_fuel_that_runs_out_is_no_difference(series, monkeypatch, most_work):
    monkeypatch.setattr(qsts_check, "_MOST_WORK", most_work)
    result, gap, notices = series(DAY + DIESEL, steps=144, step_s=600)
    assert result.array("bus/uncontrolled_kw")[-1].sum() == pytest.approx(0, abs=0.01)
    assert gap < 1e-6 and notices == ""


def test_a_run_that_is_too_long_to_compare_is_compared_where_its_source_is_highest(series, monkeypatch):
    monkeypatch.setattr(qsts_check, "_MOST_WORK", 0)
    _, gap, notices = series(DAY + SOURCE_SWELLS, adopt=True, steps=144, step_s=600)
    assert noticed_size(notices) == pytest.approx(gap, rel=0.05)
    assert "of 144 steps that were compared" in notices


@pytest.mark.parametrize(("most_work", "words"), [(20_000, "differs from"), (1000, "may differ at others")])
def test_a_difference_that_is_likely_is_looked_for_longer_or_else_told_of(series, monkeypatch, most_work, words):
    monkeypatch.setattr(qsts_check, "_MOST_WORK", most_work)
    notices = series(DAY + TIMED_BATTERY, steps=144, step_s=600)[2]
    assert words in notices and "storagecontroller" in notices


def test_the_mode_that_a_script_solves_counts_though_no_shape_is_for_it(series):
    _, gap, notices = series("New LoadShape.d 2 12 [0 1]\nNew Generator.g bus1=b kv=12.47 kw=500 daily=d", "yearly")
    assert gap < 1e-6 and "generator.g, keep one power" in notices


@pytest.mark.parametrize(("between", "is_noticed"), [("", False), ("Load.l.kw=500", True), ("Set mode=daily", True)])
def test_a_change_in_the_middle_of_a_scripts_series_gets_a_notice(tmp_path, between, is_noticed):
    path = tmp_path / "feeder.dss"
    path.write_text(f"{NETWORK.format(elements=DAY)}Solve mode=daily number=12\n{between}\nSolve")
    notices = cosim.load_scenario({"grid": {"source": str(path), "adopt_profiles": True}}).notices
    assert any("after a time series has begun" in each and "feeder.dss:11" in each for each in notices) == is_noticed


def test_a_run_with_too_many_ticks_says_how_often_the_shapes_are_read(series, monkeypatch):
    monkeypatch.setattr(load_shapes, "_MOST_STEPS", 6)
    assert "only every 14400 s" in series(DAY)[2]


def test_a_script_with_no_shapes_still_has_its_generators_own_q(series):
    result, gap, _ = series("New PVSystem.p bus1=b kv=12.47 pmpp=900 kva=1200 pf=-0.9", adopt=True, steps=2)
    assert result.array("der/q_kvar") == pytest.approx(-900 * np.tan(np.arccos(0.9))) and gap < 1e-6


def test_the_scripts_own_mode_counts_and_shapes_for_another_get_a_notice(series):
    text = f"""{DAY}New LoadShape.y npts=2 interval=12 mult=[0.1 0.7]
        Edit Load.l yearly=y
        New Generator.g bus1=b kv=12.47 kw=500 daily=d"""
    _, gap, notices = series(text, "yearly", bare=True)
    assert gap < 1e-6 and "such as generator.g, keep one power" in notices
    _, gap, notices = series(f"{text}\nSet mode=daily", "daily", bare=True)
    assert gap < 1e-6 and notices == ""


def test_a_daily_shape_that_replaces_another_is_followed(series):
    assert series(f"{DAY}New LoadShape.e npts=2 interval=12 mult=[0.1 0.7]\nBatchEdit Load..* daily=e")[1] < 1e-6


def test_a_unit_keeps_its_connection_beside_a_load_that_has_power_only_by_its_shape(series):
    text = f"""{DAY}New LoadShape.kw npts=2 interval=12 mult=[400 100] useactual=yes
        New Load.between bus1=b.1.2 phases=1 conn=delta kv=12.47 daily=kw kw=0 kvar=0
        New PVSystem.p bus1=b.1 phases=1 kv=7.2 pmpp=500 kva=500"""
    assert series(text, adopt=True, steps=2)[1] < 1e-6


def test_scales_and_outages_apply_to_what_the_script_does(series):
    outage = {"at_s": 4 * STEP_S, "type": "der_outage", "der": "pvsystem.p", "duration_s": STEP_S}
    changes = {"grid.der_scale": 0.5, "grid.load_scale": 0.5, "events": [outage]}
    whole, half = (series(f"{DAY}{PV} pf=0.95", adopt=True, steps=6, changes=each)[0] for each in ({}, changes))
    running = np.arange(6)[:, None] != 4
    assert half.array("der/q_kvar") == pytest.approx(0.5 * running * whole.array("der/q_kvar"))
    assert half.array("bus/load_kw") == pytest.approx(0.5 * whole.array("bus/load_kw"))


def test_a_controller_has_the_adopted_battery_to_itself(series):
    result, _, _ = series(DAY + BATTERY, adopt=True, steps=4, changes={"controller.type": "droop"})
    assert result.array("der/p_kw") == pytest.approx(0)


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        ("New LoadShape.x npts=3\nEdit Load.l daily=x", "loadshape.x needs a value"),
        ("New LoadShape.x npts=1\nEdit Load.l daily=x", "loadshape.x needs a value"),
        ("New LoadShape.x npts=3\nSet defaultdaily=x", "loadshape.x needs a value"),
        ("New LoadShape.x npts=2 interval=0 mult=[1 2]\nEdit Vsource.source daily=x", "an hour for each"),
        ("New LoadShape.x npts=2 interval=0 hour=[5 3] mult=[1 2]\nEdit Load.l daily=x", "hours that rise"),
        ("New LoadShape.x npts=2 interval=1e-12 mult=[1 2]\nEdit Load.l daily=x", "too short an interval"),
        (f"New TShape.x npts=3\n{PV} tdaily=x", "tshape.x needs a value"),
    ],
)
def test_a_shape_that_would_crash_the_engine_is_refused_with_its_line(series, faulty, message):
    with pytest.raises(cosim.InputError, match=rf"feeder0.dss:7: .*{message}"):
        series(DAY + faulty)

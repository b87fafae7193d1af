"""Scripts that trip the engine up, or that state what it has a default for, run to the right values."""

import numpy as np
import pytest

import cosim
from tests.opendss_support import PlainEngine, network, write

SHOP = """\
Clear
New Circuit.c basekv=11 pu=1.02 bus1=src
New Line.a bus1=src bus2=far r1=0.3 x1=0.3 r0=0.9 x0=0.9 c1=0 c0=0 length=4 units=km
New Load.shop bus1=far kv=11 kw=600 pf=0.95
{}
Set VoltageBases=[11]
CalcVoltageBases
Solve
"""
WITH_ROOF = {
    "ders": [{"name": "roof", "type": "pv", "bus": "far", "rating_kw": 300}],
    "profiles": {"load": {"type": "constant"}, "pv": {"type": "constant"}},
}


def last_row(folder, more, keys):
    """Run the shop's feeder with no controller. Returns its far end's voltage, the power drawn, and the notices."""
    (path := folder / "feeder.dss").write_text(SHOP.format(more))
    time = {"start": "12:00", "duration_s": 1800, "step_s": 900, "settle": True}
    scenario = cosim.load_scenario({"grid": {"source": str(path)}, "time": time, "controller": {"type": "none"}}, keys)
    with cosim.run(scenario, folder / "run.h5", force=True) as result:
        return result["bus/v_ac_pu"]["far.1"].iloc[-1], result.array("grid/source_kw")[-1], " ".join(scenario.notices)


def test_a_shapes_name_may_hold_a_dot(tmp_path):
    more = """New Loadshape.site_51.5 npts=4 interval=6 mult=[0.3 0.5 1.0 0.4]
        Edit Load.shop daily=site_51.5
        New TShape.air.1 npts=2 interval=0 hour=[6 18] temp=[20 30]
        New PVSystem.dark bus1=far kv=11 irradiance=0 tdaily=air.1
        New PriceShape.tariff.a npts=2 interval=12 price=[1 2]
        Set pricecurve=tariff.a defaultdaily=site_51.5"""
    voltage_pu, drawn_kw, _ = last_row(tmp_path, more, {"grid.adopt_profiles": True})
    assert voltage_pu == pytest.approx(1.01602, abs=1e-5)
    assert drawn_kw == pytest.approx(300.958, abs=2e-3)


@pytest.mark.parametrize(
    ("stranded", "solver"),
    [
        ("New Load.pump bus1=spur.2.3 phases=1 conn=delta model=2 kv=11 kw=90 kvar=50", "fast"),
        ("New Load.pump bus1=spur.2.3 phases=1 conn=delta kv=11 kw=80 kvar=10", "opendss"),
        ("New Load.pump bus1=spur conn=delta kv=11 kw=80 kvar=10", "fast"),
        ("New Capacitor.bank bus1=spur conn=delta kv=11 kvar=100", "fast"),
        ("New Line.cut bus1=p bus2=q c1=0 c0=0\nNew Load.pump bus1=q conn=delta kv=11 kw=80", "fast"),
        ("New Line.cut bus1=far bus2=q enabled=no\nNew Load.pump bus1=q conn=delta kv=11 kw=80 kvar=10", "fast"),
    ],
)
def test_what_no_line_reaches_is_dead_and_the_rest_is_solved(tmp_path, stranded, solver):
    voltage_pu, drawn_kw, notices = last_row(tmp_path, stranded, WITH_ROOF | {"plant.solver": solver})
    assert voltage_pu == pytest.approx(1.01501, abs=1e-5)
    assert drawn_kw == pytest.approx(301.24, abs=0.01)
    assert "converge" not in notices and "could not" not in notices


@pytest.mark.parametrize(
    "curve",
    [
        "npts=3 points=[0.1,0.88 0.5,0.95 1.0,0.96]",
        "points=(0.1, 0.88, 0.5, 0.95, 1.0, 0.96)",
        "3 [(0.1,0.88) (0.5,0.95) (1.0,0.96)]",
        'npts=3\n~ poi="0.1 0.88 0.5 0.95 1.0 0.96 1.1 0.2"',
    ],
)
def test_a_curve_may_be_given_as_points(tmp_path, curve):
    more = f"New XYCurve.eff {curve}\nNew PVSystem.farm bus1=far kv=11 pmpp=1000 kva=1100 effcurve=eff"
    voltage_pu, drawn_kw, _ = last_row(tmp_path, more, WITH_ROOF)
    assert voltage_pu == pytest.approx(1.02441, abs=1e-5)
    assert drawn_kw == pytest.approx(-653.72, abs=0.01)


@pytest.mark.parametrize(("points", "cause"), [("[0 1 2]", "pairs of x and y"), ("(file=c.csv)", "write xarray")])
def test_points_that_are_no_pairs_of_numbers_are_refused(tmp_path, points, cause):
    with pytest.raises(cosim.InputError, match=f"feeder.dss:5: .*{cause}"):
        last_row(tmp_path, f"New XYCurve.eff npts=2 points={points}", WITH_ROOF)


@pytest.mark.parametrize("cutoff_pu", [0.6, 1.005, 1.1])
def test_a_loads_cut_off_is_named_and_the_load_stays_on(tmp_path, cutoff_pu):
    """The engine finds no solution with the middle one, which lies between the voltages with and without the load."""
    load = "New Load.x bus1=far kv=11 kw=900 pf=0.9 model=8 zipv=[.2 .3 .5 .6 .3 .1 {}]"
    voltage_pu, _, notices = last_row(tmp_path, load.format(cutoff_pu), WITH_ROOF | {"profiles.pv.value": 0})
    (uncut := tmp_path / "uncut.dss").write_text(SHOP.format(load.format(0)))
    assert voltage_pu == pytest.approx(PlainEngine(uncut).voltages(["far.1"])[0], abs=1e-6)
    assert f"load.x stays on below {cutoff_pu} p.u." in notices
    assert "converge" not in notices


WIRE = "rac=0.2 runits=km gmrac=0.8 gmrunits=cm diam=1.8 radunits=cm"
INSULATED = f"{WIRE} epsr=2.3 inslayer=0.5 diains=3 diacable=3.5"
CONDUCTORS = f"""
    New WireData.rated {WIRE} normamps=400
    New WireData.emergency {WIRE} emergamps=600
    New WireData.bare {WIRE}
    New CNData.rated {INSULATED} k=13 diastrand=0.16 gmrstrand=0.06 rstrand=9 normamps=400
    New TSData.rated {INSULATED} diashield=3.2 tapelayer=0.012 tapelap=20 normamps=400
    New LineSpacing.s nconds=1 nphases=1 units=m x=[0] h=[9]
    New LineCode.rated nphases=1 normamps=400
    New LineCode.bare nphases=1
"""
GEOMETRY = "New LineGeometry.g nconds=1 nphases=1 units=m cond=1 x=0 h=9"
LINE = "New Line.x bus1=a.1 bus2=b.1 phases=1 length=0.1 units=km"


@pytest.mark.parametrize(
    ("lines", "rating_a"),
    [
        (f"{GEOMETRY} wire=rated\n{LINE} geometry=g", 400),
        (f"{GEOMETRY} wire=emergency\n{LINE} geometry=g", 400),
        (f"{GEOMETRY} cncable=rated\n{LINE} geometry=g", 400),
        (f"{GEOMETRY} tscable=rated\n{LINE} geometry=g", 400),
        (f"{GEOMETRY} wire=bare normamps=400\n{LINE} geometry=g", 400),
        (f"{LINE} spacing=s wires=[rated]", 400),
        (f"New LineCode.copy like=rated\n{LINE} linecode=copy", 400),
        (f"{LINE} linecode=rated r1=0.5", 400),
        (f"{LINE.replace('.x', '.y')} normamps=400\nNew Line.x like=y bus1=a.1 bus2=c.1", 400),
        (f"{LINE}\nBatchEdit Line..* normamps=400", 400),
        (f"{LINE} normamps=400\n{LINE}", 400),
        (f"{LINE} normamps=55 linecode=bare", 55),
        (f"{LINE} seasons=2 ratings=[150 120]", 120),
        ("New Reactor.x bus1=a bus2=b x=1 normamps=400", 400),
        (f"{GEOMETRY} wire=bare\n{LINE} geometry=g", np.nan),
        (f"{LINE} linecode=bare", np.nan),
        (LINE, np.nan),
    ],
)
def test_a_stated_rating_counts_even_where_it_equals_the_default(tmp_path, lines, rating_a):
    feeder = network(write(tmp_path, CONDUCTORS + lines)).to_feeder(1.0)
    ratings_a = (feeder.rating * feeder.base_a)[feeder.phases.first_branches]
    assert ratings_a[-1] == pytest.approx(rating_a, nan_ok=True)


def test_a_line_that_an_event_adds_has_no_rating(tmp_path):
    read = network(write(tmp_path))
    buses = read.bus_numbers()
    branch = read.add_open_line(buses["s"], buses["a"], 1.0, 1.0)
    assert np.isnan(read.to_feeder(1.0).rating[branch])


def test_a_transformers_rating_that_the_engine_ignores_gets_a_notice(tmp_path):
    *_, notices = last_row(tmp_path, "New Transformer.t buses=[far b] kvs=[11 11] normamps=400", WITH_ROOF)
    assert "its normamps has no effect (feeder.dss:5)" in notices


def test_wires_of_400_amperes_are_found_overloaded(tmp_path):
    more = f"""New WireData.w {WIRE} normamps=400
        New LineGeometry.g nconds=3 nphases=3 units=m cond=1 wire=w x=-1 h=9 cond=2 wire=w x=0 h=9 cond=3 wire=w x=1 h=9
        New Line.wire bus1=src bus2=c geometry=g length=0.2 units=km
        New Load.large bus1=c kv=11 kw=9000 kvar=0"""
    last_row(tmp_path, more, WITH_ROOF | {"profiles.pv.value": 0})
    engines_percent = PlainEngine(tmp_path / "feeder.dss").circuit.PDElements.AllPctNorm()[-1]
    with cosim.open_result(tmp_path / "run.h5") as result:
        assert result.summary(0)["loading"]["worst"]["percent"] == pytest.approx(engines_percent, abs=1e-3)
    assert engines_percent > 115

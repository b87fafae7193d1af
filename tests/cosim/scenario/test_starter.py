"""`cosim init --feeder`."""

from pathlib import Path

import pandapower as pp
import pandapower.networks
import pytest

import cosim
from cosim.loop.weather import WeatherSource
from cosim.scenario.starter import starter_name
from cosim.scenario.text.bundle import bundled
from tests.support import awkward_network


def verdict_of(file):
    with cosim.run(cosim.load_scenario(file, {"time.step_s": 10_800}), "run.h5") as result:
        return result.summary(0)


@pytest.mark.parametrize("source", ["ieee33", "pandapower:create_cigre_network_lv", "hillside.dss"])
def test_a_starter_runs_as_it_is_with_the_feeders_own_load(cli, source):
    if source.endswith(".dss"):
        pytest.importorskip("dss")
        source = bundled()["unbalanced"].with_name(source)
    status, out, _ = cli("init", "--feeder", source)
    assert status == 0
    assert len(Path(out.strip()).read_text(encoding="utf-8").splitlines()) <= 15
    summary = verdict_of(out.strip())
    assert cosim.load_scenario(out.strip()).settings.grid.load_scale == 1
    assert summary["voltage"]["highest_pu"] < 1.0505
    assert summary["notices"] == []
    assert summary["energy"]["curtailed_percent"] < 5


def test_the_units_are_at_customers_and_about_as_large_as_the_load(cli):
    net = pandapower.networks.create_kerber_landnetz_kabel_1()
    Path("data").mkdir()
    pp.to_json(net, "data/#1, it's ü.json")
    assert cli("init", "--feeder", "data/#1, it's ü.json", "-o", "study/s.yaml")[0] == 0
    assert '"../data/' in Path("study/s.yaml").read_text(encoding="utf-8")
    scenario = cosim.load_scenario("study/s.yaml")
    feeder = scenario.grid.rated
    fleet = scenario.fleet
    assert set(feeder.bus_id[fleet.bus]) < set(net.load.bus)
    assert fleet.rating.sum() * feeder.base_mva == pytest.approx(net.load.p_mw.sum(), rel=0.1)


@pytest.mark.parametrize("scaling", [0, 30])
def test_a_feeder_with_no_load_or_far_too_much(cli, scaling):
    net = awkward_network()
    net.load["scaling"] = scaling
    pp.to_json(net, "feeder.json")
    assert cli("init", "--feeder", "feeder.json")[0] == 0
    assert ("has no solution" in Path("feeder.yaml").read_text(encoding="utf-8")) == (scaling > 0)
    assert verdict_of("feeder.yaml")["energy"]["available_kwh"] > 0


def test_nothing_is_written_over_or_for_a_feeder_that_cannot_be_read(cli):
    pp.to_json(awkward_network(), "feeder.json")
    Path("ieee33.yaml").write_text("edited", encoding="utf-8")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for arguments, words in [
        ((), "either"),
        (("normal", "--feeder", "ieee33"), "either"),
        (("feeder.json",), "--feeder"),
        (("--feeder", "ieee33"), "exists"),
        (("--feeder", "absent.json"), "absent.json"),
        (("--feeder", "feeder.json", "-o", "feeder.json", "--force"), "is the feeder"),
    ]:
        status, _, err = cli("init", *arguments)
        assert status == 2 and words in " ".join(err.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("source", "name"),
    [("simbench:1-LV-rural1--0-sw", "1-LV-rural1--0-sw"), ("synthetic:50", "synthetic_50"), ("a/My net.m", "My_net")],
)
def test_the_starter_is_named_after_its_feeder(source, name):
    assert starter_name(source) == Path(f"{name}.yaml")


SHAPED_FEEDER = """Clear
New Circuit.c bus1=a basekv=12.47 pu=1.03 r1=0.01 x1=0.01 r0=0.01 x0=0.01
New Loadshape.day npts=4 interval=6 mult=(0.05 0.05 {peak} 0.05)
New Line.l bus1=a bus2=b r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=1 normamps=100
New Load.x bus1=b kv=12.47 kw={kw} pf=0.98 daily=day vminpu=0.01 vlowpu=0.001
Set voltagebases=[12.47]
Calcv
"""


@pytest.mark.parametrize(("kw", "peak"), [(3000, 0.5), (3000, 1), (60_000, 0.1)])
def test_a_load_that_has_a_solution_on_its_own_profile_is_kept(cli, kw, peak):
    """The line carries 2,160 kVA, and has no solution beyond about 37 MW."""
    pytest.importorskip("dss")
    Path("feeder.dss").write_text(SHAPED_FEEDER.format(kw=kw, peak=peak), encoding="utf-8")
    assert cli("init", "--feeder", "feeder.dss")[0] == 0
    assert cosim.load_scenario("feeder.yaml").settings.grid.load_scale == 1


def test_an_invented_day_has_the_nominal_load_in_the_evening_and_little_at_noon(cli):
    assert cli("init", "--feeder", "ieee33")[0] == 0
    weather = WeatherSource(cosim.load_scenario("ieee33.yaml", {"profiles.load.noise": 0}))
    nominal_mw = pandapower.networks.case33bw().load.p_mw.sum()
    load_mw = [10 * weather.at(hour)[0].load_p.sum() for hour in (12, 19)]
    assert load_mw == pytest.approx([0.3 * nominal_mw, nominal_mw])


@pytest.mark.parametrize(("start", "notices"), [("2025-12-21 00:00", 1), ("2025-06-21 00:00", 0), ("00:00", 0)])
def test_a_date_that_invented_weather_ignores_gets_a_notice(cli, start, notices):
    assert cli("init", "--feeder", "ieee33")[0] == 0
    scenario = cosim.load_scenario("ieee33.yaml", {"time.start": start})
    assert sum("the date has no effect" in notice for notice in scenario.notices) == notices

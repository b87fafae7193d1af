"""Limits are applied as they are stated: an exchange in kW, a standard in volts, and a battery's schedule."""

import pytest

from cosim.report.table import short_table
from cosim.report.verdict import verdict
from tests.support import constant

SETTLED = {"time.step_s": 60, "time.settle": True, "grid.reactance_sigma_ohm": 0, "controller.type": "none"}
FARM = SETTLED | {"grid.load_scale": 0.2, "ders": [{"name": "farm", "type": "pv", "bus": 1, "rating_kw": 10_000}]}
HOUSE = """Clear
New Circuit.t bus1=s basekv={kv} pu={pu} mvasc3=2000 mvasc1=2000
New Line.a bus1=s bus2=house length=0.001 units=km r1=0.3 x1=0.08 r0=0.9 x0=0.3
New Load.l bus1=house.1 phases=1 kv=0.24 kw=1 vmaxpu=1.3
Set VoltageBases=[{kv}]
CalcVoltageBases
"""


@pytest.mark.parametrize(
    ("sun", "limit_kw", "held"), [(0.089, 100, False), (0.089, 139.7, True), (0.0752, 0, True), (0.076, 0, False)]
)
def test_an_export_limit_has_no_tolerance_that_grows_with_the_units(run, sun, limit_kw, held):
    """The load and the losses take 750 kW, so the export is 140, 2 or 10 kW. A limit of 0 is held to 3.7 kW."""
    figures = run("normal", 60, FARM | constant(sun, 0, 1) | {"objective.max_export_kw": limit_kw}).figures(0)
    assert figures.limits_held is held
    assert ("within 3.7" in verdict(figures).notes.get("Exchange", "")) == (held and limit_kw == 0)


@pytest.fixture
def house(run, tmp_path):
    pytest.importorskip("dss")

    def at(volts, base_kv, protection="none", extends=()):
        script = HOUSE.format(kv=base_kv, pu=volts * 3**0.5 / (1000 * base_kv))
        (tmp_path / "feeder.dss").write_text(script, encoding="utf-8")
        roof = {"name": "roof", "type": "pv", "bus": "house", "phases": [1], "rating_kw": 1, "protection": protection}
        scenario = {
            "extends": list(extends),
            "time": {"step_s": 10},
            "grid": {"source": str(tmp_path / "feeder.dss"), "base_mva": 0.1},
            "ders": [roof],
            "controller": {"type": "none"},
            "record": {"reference": False},
        }
        return run(scenario, 700, constant(1, 0, 1)).figures(0)

    return at


@pytest.mark.parametrize("base_kv", [0.38, 0.415])
@pytest.mark.parametrize(("protection", "limit_v"), [("as4777", 258), ("vde4105", 253)])
def test_protection_trips_at_the_same_volts_on_any_base(house, base_kv, protection, limit_v):
    """From 230 V, the mean over ten minutes moves in a straight line to 262 V."""
    (tripped,) = house(262, base_kv, protection).protection.first_units
    assert tripped.first_time_s == pytest.approx(600 * (limit_v - 230) / (262 - 230), abs=10)


def test_protection_on_another_low_voltage_is_in_pu_and_says_so(house):
    figures = house(277, 0.48, "as4777")
    assert figures.protection.count == 0
    assert any("taken in p.u." in notice for notice in figures.run.notices)


@pytest.mark.parametrize(("volts", "base_kv", "held"), [(255, 0.415, False), (252, 0.415, True), (252, 0.38, True)])
def test_en50160_ends_at_253_volts_on_any_base(house, volts, base_kv, held):
    assert house(volts, base_kv, extends=["en50160"]).limits_held is held


class HalfOfIt:
    at_rest = True

    def __init__(self, setup):
        pass

    def step(self, observation):
        return observation.now.target / 2, 0 * observation.now.target


@pytest.mark.parametrize(
    ("controller", "share", "every", "withheld_kwh"), [("none", -1, 1, 0), (HalfOfIt, -1, 1, 3), (HalfOfIt, 1, 2, 3)]
)
def test_a_schedule_that_is_withheld_is_reported(run, controller, share, every, withheld_kwh):
    """Three minutes at 120 kW are 6 kWh."""
    battery = {"name": "EV", "type": "storage", "bus": 1, "charge_kw": 120, "discharge_kw": 120, "dispatch": "ev"}
    keys = SETTLED | {"ders": [battery], "profiles.ev": {"type": "constant", "value": share}, "record.every": every}
    result = run("normal", 180, keys | {"controller.type": controller})
    assert result.summary(0)["energy"]["withheld_kwh"] == pytest.approx(withheld_kwh)
    assert dict(short_table([result.figures(0)])).get("dispatch withheld") == (
        ["50.00% (3 kWh)"] if withheld_kwh else None
    )

"""`replay`, against the long run that it takes up."""

import numpy as np
import pytest

import cosim
from cosim.loop.core import Core
from cosim.loop.weather import WeatherSource
from tests.opendss_support import HILLSIDE

UNITS = [
    {"name": "pv", "type": "pv", "bus": 17, "rating_kw": 1000},
    {"name": "store", "type": "storage", "bus": 5},
]


def weather(scenario, ticks):
    source = WeatherSource(cosim.load_scenario(scenario))
    rows = [source.at(tick)[0] for tick in ticks]
    return np.array([row.resource[0] for row in rows]), np.array([row.load_p.sum() for row in rows])


@pytest.fixture(params=["file", "table", "script"])
def day(request, tmp_path):
    """Ten hours of hourly data, with no dates to place a window by."""
    sun, load = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.8, 0.6, 0.3, 0], [0.5, 0.6, 0.9, 0.7, 0.6, 0.5, 0.4, 0.6, 0.8, 1]
    scenario = {"time": {"start": "00:00", "duration_s": 32400, "step_s": 3600}, "controller": {"type": "none"}}
    if request.param == "script":
        (tmp_path / "f.dss").write_text(
            "New Circuit.t bus1=s basekv=12.47\nNew Line.a bus1=s bus2=a\n"
            f"New Loadshape.sun npts=10 interval=1 mult={sun}\n"
            f"New Loadshape.l npts=10 interval=1 mult={load}\nNew Load.a bus1=a kv=12.47 kw=100 daily=l\n"
            "New PVSystem.p bus1=a kv=12.47 pmpp=100 kva=100 daily=sun\nSet VoltageBases=[12.47]\nCalcVoltageBases\n"
        )
        return scenario | {
            "grid": {"source": str(tmp_path / "f.dss"), "adopt_profiles": True, "adopt_generators": True}
        }
    rows = [
        f"{3600 * hour},{1000 * share},{100 * factor}"
        for hour, (share, factor) in enumerate(zip(sun, load, strict=True))
    ]
    (tmp_path / "d.csv").write_text("\n".join(["time_s,pv,7", *rows]))
    table = {"type": "table", "path": str(tmp_path / "d.csv")}
    profiles = {"pv": table | {"ignore": ["7"]}, "load": table | {"ignore": ["pv"], "without_column": "zero"}}
    if request.param == "file":
        profiles = {name: table | {"type": "file", "column": at, "scale": scale} for name, at, scale in
                    [("pv", "pv", 0.001), ("load", "7", 0.01)]}  # fmt: skip
    return scenario | {"grid": {"source": "ieee33"}, "ders": UNITS, "profiles": profiles}


def test_a_replay_has_the_long_runs_data_and_clouds_keep_their_means(day):
    def replayed(seed, clouds):
        replay = {"from_s": 4 * 3600 - 150, "lead_in_s": 20, "clouds": clouds}
        time = day["time"] | {"duration_s": 320, "step_s": 1}
        return weather(day | {"seed": seed, "time": time, "replay": replay}, range(320))

    smooth, cloudy, other = replayed(0, clouds=False), replayed(0, clouds=True), replayed(1, clouds=True)
    for long, plain, one, two in zip(weather(day, [4]), smooth, cloudy, other, strict=True):
        assert plain[20 + 150] == pytest.approx(long[0], rel=1e-6)
        assert np.ptp(one[:21]) == 0
        assert one[20:].mean() == pytest.approx(plain[20:].mean(), rel=2e-3)
        assert min(abs(one - plain).max(), abs(one - two).max()) > 0.005 * long[0]


def test_events_batteries_dates_and_the_lead_in(tmp_path):
    scenario = {
        "time": {"start": "2025-06-21 06:00", "duration_s": 20, "step_s": 1},
        "grid": {"source": "ieee33"},
        "ders": UNITS,
        "profiles": {"pv": {"type": "constant", "value": 0.36}, "load": {"type": "constant"}},
        "controller": {"type": "none"},
        "events": [
            {"at_s": 100, "type": "der_outage", "der": "pv", "duration_s": 50},
            {"at_s": 200, "type": "load_step", "factor": 0.5, "duration_s": 3405},
            {"at_s": 9000, "type": "load_step", "factor": 3},
        ],
        "replay": {"from_s": 3600, "lead_in_s": 10, "stored_kwh": {"store": 99}},
    }
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        assert result.array("bus/load_kw").sum(axis=1) == pytest.approx([3715 / 2] * 15 + [3715] * 5)
        assert result.array("der/energy_kwh")[0, 1] == pytest.approx(99)
        assert result.calendar.moment(10) == "2025-06-21 07:00"
        energy = result.figures(0).energy
        assert (energy.available_kwh, energy.curtailed_kwh) == pytest.approx((1, 0))


def test_protection_waits_for_the_lead_in(run):
    keys = {"grid.der_scale": 2, "controller.type": "none", "profiles.pv": {"type": "constant"}, "replay.lead_in_s": 30}
    figures = run("field", 50, keys).figures(0)
    assert figures.voltage.highest.pu > 1.1
    assert 30 < figures.protection.first_units[0].first_time_s <= 30 + 14


def test_taps_start_where_they_are_put_and_wait_for_the_lead_in():
    def taps(replay):
        keys = {"time": {"duration_s": 200, "step_s": 1}, "events": [], "controller.type": "none", "replay": replay}
        scenario = cosim.load_scenario("unbalanced", keys)
        core, positions = Core(scenario), []
        core.start()
        while not core.done:
            positions.append(core.truth.taps[0])
            core.advance(*np.zeros((2, len(scenario.fleet))))
        return scenario.grid.true.taps.name[0], positions

    name, own = taps({})
    _, positions = taps({"lead_in_s": 60, "taps": {name: -12}})
    assert set(positions[:60]) == {-12}
    assert -12 < positions[-1] <= own[-1]
    assert 0 < next(position for position in positions if position != -12) + 12 <= 16


def test_names_and_values_that_do_not_exist():
    replay = {"taps": {"nowhere": 1}, "stored_kwh": {"stor": 100, "store": 1000}}
    units = [{"name": "store", "type": "storage", "bus": "farm"}]
    with pytest.raises(cosim.InputError) as refused:
        cosim.load_scenario({"grid": {"source": str(HILLSIDE), "controls": "active"}, "ders": units, "replay": replay})
    for cause in ('no tap changer or capacitor named "nowhere"', 'did you mean "store"', "to max_kwh (320)"):
        assert cause in str(refused.value)

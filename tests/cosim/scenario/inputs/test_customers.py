"""Meters that go by the name of an OpenDSS load or bus."""

import pytest

import cosim
from cosim.errors import InputError

pytest.importorskip("dss")

SCRIPT = """
new circuit.demo basekv=12.47 bus1=head
new line.trunk bus1=head bus2=mid length=1 units=km
new line.spur bus1=mid bus2=far length=1 units=km
new load.Shop bus1=far kv=12.47 kw=900 kvar=300
new load.house bus1=far.2 phases=1 kv=7.2 kw=100 kvar=10
new load.mid bus1=mid.1 phases=1 kv=7.2 kw=50 kvar=5
new load.barn bus1=mid.3 phases=1 kv=7.2 kw=150 kvar=60
set voltagebases=[12.47]
calcvoltagebases
"""
SCENARIO = """
grid: {source: feeder.dss}
time: {duration_s: 2, step_s: 1}
controller: {type: none}
ders: [{name: roof, type: pv, bus: far, rating_kw: 100}]
profiles: {load: {type: table, path: kw.csv, without_column: zero}}
"""
NODES = ["far.1", "far.2", "far.3", "mid.1", "mid.3"]


@pytest.fixture
def load(tmp_path):
    def load_scenario(meters, overrides=None, **keys):
        values = ",".join(map(str, meters.values()))
        (tmp_path / "kw.csv").write_text(f"time_s,{','.join(meters)}\n0,{values}\n10,{values}\n")
        (tmp_path / "feeder.dss").write_text(SCRIPT)
        (tmp_path / "s.yaml").write_text(SCENARIO)
        keys = {f"profiles.load.{key}": value for key, value in keys.items()}
        return cosim.load_scenario(tmp_path / "s.yaml", keys | (overrides or {}))

    return load_scenario


@pytest.mark.parametrize(
    ("meters", "keys", "kw", "kvar"),
    [
        ({"SHOP": 600, "house": 30}, {}, [200, 230, 200, 0, 0], [200 / 3, 200 / 3 + 3, 200 / 3, 0, 0]),
        ({"far": 500, "bus mid": 100}, {}, [150, 200, 150, 25, 75], [50, 55, 50, 2.5, 30]),
        ({"Load.mid": 20}, {"without_column": "nominal"}, [300, 400, 300, 20, 150], [100, 110, 100, 2, 60]),
        ({"house": 30}, {"without_column": "nominal"}, [300, 330, 300, 50, 150], [100, 103, 100, 5, 60]),
        ({"a": 30, "b": 60}, {"columns": {"a": "shop", "b": "shop"}}, [30, 30, 30, 0, 0], [10, 10, 10, 0, 0]),
    ],
)
def test_a_meter_is_shared_as_the_nominal_power_is(load, tmp_path, meters, keys, kw, kvar):
    with cosim.run(load(meters, **keys), tmp_path / "run.h5") as result:
        assert result["bus/load_kw"].iloc[0][NODES].tolist() == pytest.approx(kw)
        assert result["bus/load_kvar"].iloc[0][NODES].tolist() == pytest.approx(kvar)


@pytest.mark.parametrize(
    ("meters", "keys", "message"),
    [
        ({"mid": 20}, {}, 'names both a bus and a load; write "load.mid"'),
        ({"far": 500, "house": 30}, {}, 'columns "far" and "house" both stand for load "house"'),
        ({"shop": 500}, {"without_column": "refuse"}, 'no column for load "mid", load "barn", load "house"'),
        ({"a": 1}, {"columns": {"a": "shed"}}, 'no bus, load or unit named "shed"'),
        ({"shop": 1}, {"overrides": {"loads": [{"buses": ["far.1"], "profile": "pv"}]}}, "only some of its nodes"),
    ],
)
def test_refusals(load, meters, keys, message):
    with pytest.raises(InputError, match=message):
        load(meters, **keys)

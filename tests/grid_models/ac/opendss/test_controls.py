"""What is kept when a tap moves: the equations' structure, and the audits."""

import dataclasses

import numpy as np
import pytest

import cosim
from grid_models.ac.plant import AuditError
from grid_models.linear.choice import tangent_model
from grid_models.network.topology import Topology
from grid_models.reuse import reusing
from tests.opendss_support import PlainEngine

SCRIPT = """\
New Circuit.t bus1=src basekv=12.47 MVAsc3=2000 MVAsc1=2000
New Transformer.r phases=3 buses=[src h] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New Line.a bus1=h bus2=b r1=0.6 x1=0.9 r0=1.2 x0=2.4 length=2 units=km
New Load.l bus1=b kv=12.47 kw=2000 kvar=800 vminpu=0.7 vmaxpu=1.3
New Capacitor.k bus1=b kv=12.47 kvar=900 r=2
New RegControl.r transformer=r winding=2 vreg=122 band=2 ptratio=60
New CapControl.k capacitor=k element=line.a type=kvar onsetting=400 offsetting=-300
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    (path := tmp_path_factory.mktemp("taps") / "feeder.dss").write_text(SCRIPT)
    return path


@pytest.fixture(scope="module")
def grid(script):
    keys = {"time": {"duration_s": 1}, "grid": {"source": str(script), "base_mva": 1, "controls": "active"}}
    return cosim.load_scenario(keys | {"ders": [], "controller": {"type": "none"}}).grid


def at_nominal_load(plant, feeder):
    return plant.solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)


def test_each_position_is_the_engines_and_is_audited_once(script, grid):
    feeder, engine = grid.true, PlainEngine(script)
    plant = grid.network.plant(feeder, "fast", 1000)
    for _ in range(2):
        at_nominal_load(plant, feeder)
    for tap, bank, is_new in ((-7, 0, 1), (9, 1, 1), (-7, 1, 0), (9, 0, 0), (10, 0, 1)):
        audits = plant.audits
        plant.move_taps(np.array([tap, bank], dtype=float))
        flow = at_nominal_load(plant, feeder)
        engine.run(f"edit transformer.r wdg=2 tap={1 + 0.00625 * tap}", f"edit capacitor.k states=[{bank}]")
        engine.solve()
        assert flow.voltage == pytest.approx(engine.voltages(feeder.bus_name), abs=1e-7)
        assert (flow.current * feeder.base_a)[feeder.branches_between("h", "b")] == pytest.approx(
            engine.amps("line.a").max(axis=0)
        )
        assert plant.audits - audits == is_new


@reusing()
def test_a_studys_plants_take_turns_on_one_engine_and_audit_a_position_once(script, grid):
    feeder, engine, random = grid.true, PlainEngine(script), np.random.default_rng(0)
    plants = [grid.network.checking_plant(feeder) for _ in range(3)]
    assert plants[0].engine is plants[2].engine
    states = [(0, 0)] * 3
    for turn in range(12):
        if turn < 3 or random.random() < 0.3:
            states[turn % 3] = (int(random.integers(-9, 9)), int(random.integers(2)))
            plants[turn % 3].move_taps(np.array(states[turn % 3], dtype=float))
        tap, bank = states[turn % 3]
        engine.run(f"edit transformer.r wdg=2 tap={1 + 0.00625 * tap}", f"edit capacitor.k states=[{bank}]")
        engine.solve()
        flow = at_nominal_load(plants[turn % 3], feeder)
        assert flow.voltage == pytest.approx(engine.voltages(feeder.bus_name), abs=1e-7)

    for audits in (3, 2):  # two at the start of each
        plant = grid.network.plant(feeder, "fast", 1000)
        for _ in range(2):
            at_nominal_load(plant, feeder)
        plant.move_taps(np.array([11.0, 0.0]))
        at_nominal_load(plant, feeder)
        assert plant.audits == audits


def test_a_wrong_admittance_is_caught_when_its_position_is_first_met(grid):
    entries = grid.true.phases.admittances
    value = entries.value * np.where((entries.control == 0) & (entries.position == -5), 2, 1)
    phases = dataclasses.replace(grid.true.phases, admittances=dataclasses.replace(entries, value=value))
    feeder = dataclasses.replace(grid.true, phases=phases)
    plant = grid.network.plant(feeder, "fast", 1000)
    for _ in range(2):
        at_nominal_load(plant, feeder)
    plant.move_taps(np.array([-5, feeder.taps.position[1]]))
    with pytest.raises(AuditError):
        at_nominal_load(plant, feeder)


def test_a_model_does_not_depend_on_the_positions_met_before(grid):
    def columns(feeder):
        model = tangent_model(Topology(feeder, feeder.closed), flows=True)
        model.follow(-feeder.load_p, -feeder.load_q, (feeder.load_p, feeder.load_q))
        return model.columns(np.array(feeder.named("b")))

    for positions in ([3, 1], [-16, 0], [16, 1]):
        moved = grid.true.at_taps(positions)
        np.testing.assert_array_equal(columns(moved), columns(dataclasses.replace(moved)))

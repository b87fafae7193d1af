"""The plant of an unbalanced feeder, against the plain engine on the same script."""

import numpy as np
import pytest

from grid_models import FeederError, PowerFlowError, Unit
from grid_models.ac.plant import AuditError
from grid_models.network.terminals import connect, customers
from grid_models.network.topology import Topology
from tests.opendss_support import FEATURES, HILLSIDE, PlainEngine, network, write


def at_nominal_load(plant, feeder):
    return plant.solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)


@pytest.mark.parametrize("solver", ["fast", "opendss"])
@pytest.mark.parametrize("feature", ["hillside", *FEATURES])
def test_the_base_case_is_the_engines(tmp_path, feature, solver):
    path = HILLSIDE if feature == "hillside" else write(tmp_path, FEATURES[feature])
    read, engine = network(path), PlainEngine(path)
    feeder = read.to_feeder(2.0)
    flow = at_nominal_load(read.plant(feeder, solver, 10), feeder)
    assert read.notices() == []
    assert np.nan_to_num(flow.voltage) == pytest.approx(engine.voltages(feeder.bus_name), abs=2e-7)
    assert flow.loss * 2e6 == pytest.approx(engine.circuit.Losses[0], rel=1e-5)
    assert [-2000 * flow.source_p, -2000 * flow.source_q] == pytest.approx(engine.circuit.TotalPower, rel=1e-5)
    amps = flow.current * feeder.base_a
    for number, name in enumerate(feeder.phases.element_name):
        if name.startswith("line.") and name != "line.four":
            assert amps[feeder.phases.element == number].max() == pytest.approx(engine.amps(name).max(), abs=1e-3)


def test_a_generator_that_holds_its_voltage_keeps_its_q_of_the_base_case(tmp_path):
    path = write(tmp_path, "New Generator.g bus1=a kv=12.47 kw=500 model=3 vpu=1.02 maxkvar=900 minkvar=-900")
    read = network(path)
    feeder = read.to_feeder(1.0)
    voltage = at_nominal_load(read.plant(feeder, "fast", 10), feeder).voltage
    assert voltage == pytest.approx(PlainEngine(path).voltages(feeder.bus_name), abs=1e-6)
    assert feeder.fixed_q.sum() < -0.01
    assert ["keep their Q" in notice for notice in read.notices()] == [True]


@pytest.mark.parametrize("solver", ["fast", "opendss"])
def test_round_off_in_an_unearthed_part_does_not_stop_the_controls_from_settling(tmp_path, solver):
    unearthed = """
        New Transformer.t buses=[mill b] conns=[wye delta] kvs=[12.47 0.208] kvas=[300 300] xhl=5
        New Line.switch bus1=b bus2=c r1=1e-6 r0=1e-6 x1=1e-6 x0=1e-6 c1=0 c0=0
        New Load.c bus1=c conn=delta kv=0.208 kw=100
        CalcVoltageBases"""
    path = tmp_path / "floating.dss"
    path.write_text(HILLSIDE.read_text() + unearthed)
    engine, read = PlainEngine(path), network(path)
    assert not engine.circuit.Solution.Converged
    engine.run("set tolerance=1e-3 miniterations=50 controlmode=static", "solve")
    feeder = read.to_feeder(1.0)
    voltage = at_nominal_load(read.plant(feeder, solver, 10), feeder).voltage
    assert voltage == pytest.approx(engine.voltages(feeder.bus_name), abs=1e-6)
    assert read.notices() == []


def test_voltages_are_named_by_what_they_are_between(tmp_path):
    def names(feature):
        feeder = network(write(tmp_path, FEATURES[feature])).to_feeder(1.0)
        topology = Topology(feeder, feeder.closed)
        assert topology.live.all() and len(topology.chords) == 0
        return feeder.bus_name[6:]

    assert names("unearthed") == ("b.1-2", "b.2-3", "b.3-1", "c.3-1")
    assert names("open delta") == ("b.1-2", "b.2-3", "b.3-1")
    assert names("neutral") == ("b.1-4", "b.2-4", "b.3-4", "c.1-4", "c.2-4", "c.3-4")


def test_only_stated_ratings_count(tmp_path):
    more = """
        New Linecode.stated nphases=3 normamps=400
        New Linecode.silent nphases=3
        New Line.coded bus1=a bus2=b linecode=stated
        New Line.uncoded bus1=a bus2=c linecode=silent
        New Line.own bus1=a bus2=d norma=400
        New Transformer.t buses=[a e] kvs=[12.47 0.48] kvas=[500 500]"""
    feeder = network(write(tmp_path, more)).to_feeder(1.0)
    rating_a = (feeder.rating * feeder.base_a)[feeder.phases.first_branches]
    assert rating_a == pytest.approx([np.nan, 400, np.nan, 400, 550 / 0.48 / 3**0.5], nan_ok=True)


def test_units_in_wye_delta_and_split_phase_and_a_switching():
    read, engine = network(HILLSIDE), PlainEngine(HILLSIDE)
    feeder = read.to_feeder(1.0)
    units = {
        "mill.1 phases=1 kv=7.2": Unit("a", "pv", feeder.named("mill")[0], 300, phases=(1,)),
        "ridge phases=3 kv=12.47": Unit("b", "pv", feeder.named("ridge")[0], 600),
        "town phases=3 kv=12.47 conn=delta": Unit("c", "pv", feeder.named("town")[0], 450, connection="delta"),
        "house.1.2 phases=1 kv=0.24 conn=delta": Unit("d", "pv", feeder.named("house")[0], 25, connection="delta"),
    }
    nodes, (feeder, buses) = feeder.bus_name, connect(feeder, list(units.values()))
    for where, unit in units.items():
        power = f"kw={unit.rating_kw} kvar={-0.3 * unit.rating_kw}"
        engine.run(f"new generator.{unit.name} bus1={where} {power} vminpu=0.5 vmaxpu=2")
    p = np.bincount(buses, [unit.rating_kw / 1000 for unit in units.values()], feeder.n_buses)
    closed = feeder.closed.copy()
    closed[feeder.branches_between("mill", "fork")], closed[feeder.branches_between("school", "ridge")] = False, True
    plant = read.plant(feeder, "fast", 1)
    switching = ["close line.tie 1", "close line.tie 2", "disable line.mill_fork"]
    for state, commands in ((feeder.closed, []), (closed, switching)):
        engine.run(*commands)
        engine.solve()
        plant.switch(state)
        flow = plant.solve(p - feeder.load_p, -0.3 * p - feeder.load_q, feeder.load_p, feeder.load_q)
        assert flow.voltage[: len(nodes)] == pytest.approx(engine.voltages(nodes), abs=1e-7)
        assert flow.voltage[buses[1]] == pytest.approx(engine.voltages(["ridge.1", "ridge.2", "ridge.3"]).mean())
        assert flow.voltage[buses[3]] == pytest.approx(engine.voltages(["house.1", "house.2"]).mean(), abs=1e-4)
    assert plant.audits == 2
    served = {nodes[bus] for bus in np.flatnonzero(customers(feeder, np.array(buses)))}
    assert {"ridge.1", "orchard.2", "orchard.3"} <= served and not served & {"head.1", "fork.1", "lane.1"}


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"bus": "c", "phases": (2,)}, "bus c has no phase 2; it has 1, 3"),
        ({"bus": "b", "phases": (1,)}, "nothing earths bus b"),
        ({"bus": "b", "connection": "wye"}, "nothing earths bus b"),
        ({"bus": "a", "phases": (1,), "connection": "delta"}, "between phases"),
    ],
)
def test_a_connection_that_the_bus_cannot_take(tmp_path, where, cause):
    feeder = network(write(tmp_path, FEATURES["unearthed"])).to_feeder(1.0)
    with pytest.raises(FeederError, match=cause):
        connect(feeder, [Unit("u", "pv", rating_kw=1, **where | {"bus": feeder.named(where["bus"])[0]})])


def test_a_bus_behind_an_open_switch_is_dead_until_a_disabled_line_closes(tmp_path):
    path = write(tmp_path, FEATURES["open switch"])
    read, engine = network(path), PlainEngine(path)
    feeder = read.to_feeder(1.0)
    plant, closed = read.plant(feeder, "fast", 1), feeder.closed.copy()
    assert np.isnan(at_nominal_load(plant, feeder).voltage[feeder.named("b")]).all()
    closed[feeder.branches_between("s", "b")] = True
    plant.switch(closed)
    engine.run("enable line.spare", "calcvoltagebases")
    engine.solve()
    assert at_nominal_load(plant, feeder).voltage == pytest.approx(engine.voltages(feeder.bus_name), abs=1e-7)


@pytest.mark.parametrize("feature", ["neutral", "mesh"])
def test_perturbed_lines_are_scaled_whole(tmp_path, feature):
    rated = network(write(tmp_path, FEATURES[feature]))
    same, other = rated.copy(), rated.copy()
    same.perturb_lines(1e-13, 0.0, np.random.SeedSequence(1))
    other.perturb_lines(0.02, 0.0, np.random.SeedSequence(1))
    feeders = [each.to_feeder(1.0) for each in (rated, same, other)]
    flows = [
        at_nominal_load(each.plant(f, "fast", 1), f) for each, f in zip((rated, same, other), feeders, strict=True)
    ]
    assert flows[1].voltage == pytest.approx(flows[0].voltage, abs=1e-9)
    assert feeders[1].rating == pytest.approx(feeders[0].rating, nan_ok=True)
    assert abs(flows[2].voltage - flows[0].voltage).max() > 1e-5
    assert feeders[2].r / feeders[0].r == pytest.approx(feeders[2].x / feeders[0].x, rel=1e-6)


def test_adopted_elements_become_units(tmp_path):
    read = network(write(tmp_path, FEATURES["generators"]))
    units, notices = read.adopt_generators()
    assert [(u.name, u.type, u.rating_kw, u.phases) for u in units] == [
        ("generator.roof", "pv", 100, (2,)),
        ("pvsystem.field", "pv", 150, (3,)),
        ("storage.bank", "storage", 60, (1, 2, 3)),
    ]
    assert (units[2].min_kwh, units[2].initial_kwh, units[2].max_kwh) == pytest.approx((40, 100, 200))
    assert "generator.diesel" in notices[0]
    assert read.to_feeder(1.0).fixed_p.sum() == pytest.approx(0.2)


def test_the_audit_catches_a_solver_that_is_wrong():
    read = network(HILLSIDE)
    feeder = read.to_feeder(1.0)
    feeder.phases.curves["rest"] *= 1.001
    with pytest.raises(AuditError, match="from the engine"):
        at_nominal_load(read.plant(feeder, "fast", 1), feeder)


def test_an_audit_finds_the_nodes_that_the_engine_has_numbered_anew(tmp_path):
    more = """
        New Load.before_its_line bus1=far.2 phases=1 kv=7.2 kw=400
        New Line.near bus1=a bus2=near length=1 units=km
        New Line.far bus1=near bus2=far length=3 units=km"""
    path = write(tmp_path, more)
    read = network(path)
    feeder = read.to_feeder(1.0)
    plant = read.plant(feeder, "fast", 1)
    assert at_nominal_load(plant, feeder).voltage == pytest.approx(
        PlainEngine(path).voltages(feeder.bus_name), abs=1e-6
    )
    assert plant.audits == 1


@pytest.mark.parametrize("solver", ["fast", "opendss"])
def test_a_power_flow_that_has_no_solution_raises(solver):
    read = network(HILLSIDE)
    feeder = read.to_feeder(1.0)
    p = np.bincount(feeder.named("farm"), [-50.0], feeder.n_buses)
    plant = read.plant(feeder, solver, 1)
    with pytest.raises(PowerFlowError):
        plant.solve(p - feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)
    assert at_nominal_load(plant, feeder).voltage == pytest.approx(
        PlainEngine(HILLSIDE).voltages(feeder.bus_name), abs=1e-6
    )

"""These tests check the per-phase model against OpenDSS, and its block solver against sparse LU."""

import numpy as np
import pytest

from controllers import Objective
from controllers.opf.problem import Formulation, SetpointBox
from controllers.solvers import dense, sparse
from grid_models import Fleet, Unit
from grid_models.linear.choice import linear_model, tangent_model
from grid_models.linear.sparse import SparseModel
from grid_models.linear.terms import Term
from grid_models.linear.unbalanced.blocks import BlockTree, tree_of_groups
from grid_models.network.terminals import connect
from grid_models.network.topology import Topology
from tests.opendss_support import FEATURES, HILLSIDE, network, write


@pytest.fixture(params=["hillside", "unearthed", "neutral", "mesh", "two sources", "load models", "generators"])
def case(request, tmp_path):
    """A feeder with a unit on every site's phases together, and one at every node."""
    read = network(HILLSIDE if request.param == "hillside" else write(tmp_path, FEATURES[request.param]))
    feeder = read.to_feeder(1.0)
    firsts = np.unique(feeder.phases.bus_site, return_index=True)[1]
    feeder, buses = connect(feeder, [Unit("u", "pv", int(bus), 1.0) for bus in firsts[1:]])
    return read, feeder, np.union1d(buses, np.flatnonzero(feeder.load_p))


def test_sensitivities_are_the_engines_central_differences(case):
    read, feeder, buses = case
    load = (feeder.load_p, feeder.load_q)
    plant = read.checking_plant(feeder)
    plant.engine.tolerance = 1e-11
    at = np.array([np.bincount(buses, minlength=feeder.n_buses) * 0.004 - load[0], -load[1]])
    model = tangent_model(Topology(feeder, feeder.closed), flows=True).with_terminals()
    model.follow(*at, load)
    flow = plant.solve(*at, *load)
    outputs = model.outputs
    values = model.predict(*at)
    assert values[outputs.voltages] == pytest.approx(flow.voltage, abs=1e-7)
    assert values[outputs.source] == pytest.approx(flow.source_p, abs=1e-6)
    for column, (part, bus) in zip(model.columns(buses).T, [(k, b) for k in (0, 1) for b in buses], strict=True):
        step = np.zeros_like(at)
        step[part, bus] = 1e-4
        high = plant.solve(*(at + step), *load)
        low = plant.solve(*(at - step), *load)
        slope = (high.voltage - low.voltage) / 2e-4
        assert abs(column[outputs.voltages] - slope).max() < 1e-4 * abs(slope).max()
        assert column[outputs.source] == pytest.approx((high.source_p - low.source_p) / 2e-4, abs=1e-4)


def test_the_model_at_no_load_is_the_tangent_there(case):
    _, feeder, buses = case
    topology = Topology(feeder, feeder.closed)
    nothing = np.zeros(feeder.n_buses)
    model = linear_model(topology)
    tangent = tangent_model(topology)
    tangent.follow(nothing, nothing)
    share = 0.02 if feeder.fixed_p.any() else 1e-6  # the script's own generation stays
    assert model.columns(buses) == pytest.approx(tangent.columns(buses), abs=share * model.columns(buses).max())
    assert not model.columns(buses)[feeder.terminal].any()


@pytest.mark.parametrize("flows", [False, True])
def test_block_elimination_agrees_with_sparse_lu(case, flows):
    _, feeder, buses = case
    random = np.random.default_rng(3)
    topology = Topology(feeder, feeder.closed)
    model = tangent_model(topology, flows)
    model.follow(-feeder.load_p, -feeder.load_q, (feeder.load_p, feeder.load_q))
    form = model.sparse_form()
    count = len(buses)
    general = SparseModel(topology, model.outputs, form, np.zeros(model.outputs.size), np.zeros(form.matrix.shape[0]))
    terms = Term.table(2 * count + model.outputs.size)
    terms["weight"] = random.uniform(1, 50, len(terms))
    terms["pull"] = random.normal(size=len(terms))
    terms["cross"][:count] = 0.5
    terms["cross"][2 * count :][model.outputs.currents][: feeder.n_branches] = 0.7
    terms["weight"][0] = np.inf
    terms["step"][0] = 0.01
    expected = terms.copy()
    model.minimise(buses, terms)
    general.minimise(buses, expected)
    assert terms["step"] == pytest.approx(expected["step"], abs=1e-5 * abs(expected["step"]).max())

    weights = random.normal(size=model.outputs.size)
    u = random.normal(size=2 * count)
    assert np.array(model.adjoint(weights)) == pytest.approx(np.array(general.adjoint(weights)), abs=1e-6)
    assert model.balance(buses, u, -abs(u)) == pytest.approx(general.balance(buses, u, -abs(u)), abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_any_graph_becomes_a_tree_of_blocks_that_solves_its_matrix(seed):
    random = np.random.default_rng(seed)
    count = 25
    loops = random.integers(count, size=(2, seed % 5))
    one = np.append(np.arange(1, count), loops[0])
    other = np.append([random.integers(max(0, k - 3), k) for k in range(1, count)], loops[1])
    group, parent = tree_of_groups(one, other, np.array([0, 7][: 1 + seed % 2]), count)
    assert len(parent) == count or seed % 10
    place = np.argsort(np.argsort(group, kind="stable"))
    tree = BlockTree(np.bincount(group), parent)
    dense = np.diag(random.normal(size=count))
    dense[place[one], place[other]], dense[place[other], place[one]] = random.normal(size=(2, len(one)))
    matrix = np.zeros(tree.length)
    right = random.normal(size=count)
    rows, columns = np.array(np.nonzero(dense))
    matrix[tree.slots(rows, columns)] = dense[rows, columns]
    assert (tree.to_sparse(matrix).toarray() == dense).all()
    assert dense @ tree.solve(tree.factorise(matrix), right) == pytest.approx(right, abs=1e-7)
    assert tree.solve_transposed(tree.factorise(matrix), right) @ dense == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize("v_max_pu", [1.05, 1.01])  # the lower one is out of reach
def test_the_sparse_qp_is_right_beside_a_switch_of_no_impedance(tmp_path, v_max_pu):
    switch = "New Line.switch bus1=a bus2=b switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0\nNew Line.two bus1=b bus2=c length=9"
    feeder = network(write(tmp_path, switch)).to_feeder(1.0)
    units = [Unit(name, "pv", feeder.named(name)[0], 3000.0) for name in ("b.1", "c.2", "c.3")]
    fleet = Fleet.of(units, feeder)
    model = linear_model(Topology(feeder, feeder.closed))
    target = np.append(fleet.rating, np.zeros(3))
    q_max = 0.1 * fleet.rating
    box = np.append(np.zeros(3), -q_max), np.append(fleet.rating, q_max)
    formulation = Formulation(model, fleet, Objective(gamma=0, v_max_pu=v_max_pu))
    problem = formulation.problem(SetpointBox(target, *box), model.predict(-feeder.load_p, -feeder.load_q))
    problem = problem.with_bounded_prices()
    rows, _ = problem.rows()
    expected, _ = dense.solve(problem, rows)
    assert abs(expected - target).max() > 0.1
    assert sparse.solve(problem, rows)[0] == pytest.approx(expected, abs=1e-5)

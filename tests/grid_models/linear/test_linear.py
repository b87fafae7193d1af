"""These tests check the balanced linear models against dense matrices, and against pandapower's power flow."""

import copy
import dataclasses

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.linear.choice import linear_model, tangent_model
from grid_models.linear.equations import PowerEquations
from grid_models.linear.jacobian import RadialJacobian, SparseJacobian
from grid_models.linear.lindistflow import LinDistFlow
from grid_models.linear.terms import Term
from grid_models.network.topology import Topology
from tests.support import awkward_network, equation_14, random_tree, runpp

SEEDS = st.integers(0, 10**6)
SIZES = st.integers(2, 60)


def model_of(feeder):
    return linear_model(Topology(feeder, feeder.closed))


@given(SEEDS, SIZES)
def test_the_sweeps_are_lindistflow(seed, n):
    rng = np.random.default_rng(seed)
    feeder = random_tree(rng, n)
    (p, q) = rng.normal(size=(2, n))
    model = model_of(feeder)
    (a, b) = equation_14(feeder)
    np.testing.assert_allclose(model.columns(np.arange(n)), np.hstack([a, b]), atol=1e-14)
    np.testing.assert_allclose(model.voltage(p, q), 1 + a @ p + b @ q, atol=1e-13)
    np.testing.assert_allclose(model.voltages(p[None], q[None])[0], 1 + a @ p + b @ q, atol=1e-13)
    np.testing.assert_allclose(model.adjoint(p), (a.T @ p, b.T @ p), atol=1e-13)


def any_model(rng, n, kind, flows):
    feeder = random_tree(rng, n)
    topology = Topology(feeder, feeder.closed)
    model = PowerEquations(topology).at_no_load(flows) if kind is None else kind(topology, flows)
    model.follow(*rng.normal(0, 1 / n, (2, n)))
    return model


KINDS = st.sampled_from([LinDistFlow, RadialJacobian, SparseJacobian, None])


@given(SEEDS, SIZES, KINDS, st.booleans())
def test_every_product_of_a_model_is_that_of_one_matrix(seed, n, kind, flows):
    rng = np.random.default_rng(seed)
    model = any_model(rng, n, kind, flows)
    (p, q) = rng.normal(size=(2, n))
    d = model.columns(np.arange(n))
    weights = rng.normal(size=model.outputs.size)
    form = model.sparse_form()
    np.testing.assert_allclose(model.change(p, q), d @ np.append(p, q), atol=1e-11)
    np.testing.assert_allclose(model.predict(p, q) - model.predict(0 * p, 0 * q), d @ np.append(p, q), atol=1e-11)
    np.testing.assert_allclose(np.concatenate(model.adjoint(weights)), weights @ d, atol=1e-11)
    slopes = -rng.uniform(0, 20, 2 * n)
    v = model.balance(np.arange(n), np.append(p, q), slopes)
    np.testing.assert_allclose(v, d[:n] @ (np.append(p, q) + slopes * np.tile(v, 2)), atol=1e-11)
    size = form.matrix.shape[0]
    injections = np.bincount(np.append(form.p_row, form.q_row), np.append(p, q), size + 1)[:size]
    state = np.linalg.solve(form.matrix.toarray(), injections)
    np.testing.assert_allclose(form.outputs @ state, d @ np.append(p, q), atol=1e-11)


@settings(max_examples=100)
@given(SEEDS, SIZES, KINDS, st.booleans())
def test_the_newton_solve_equals_a_dense_one_with_limits_binding(seed, n, kind, flows):
    rng = np.random.default_rng(seed)
    model = any_model(rng, n, kind, flows)
    buses = rng.integers(0, n, max(1, n // 2))
    count = len(buses)
    size = 2 * len(buses) + model.outputs.size
    hessian = np.diag(rng.choice([1.0, 1, 1, 1e5], size))
    currents = 2 * count + np.arange(model.outputs.size)[model.outputs.currents].reshape(2, -1)
    terms = Term.table(size)
    for pair in [*np.arange(2 * count).reshape(2, -1).T, *currents.T]:
        normal = rng.normal(size=2) * rng.choice([0, 1, 100])
        hessian[np.ix_(pair, pair)] += np.outer(normal, normal)
        terms["cross"][pair[0]] = normal[0] * normal[1]
    terms["weight"] = np.diag(hessian)
    terms["pull"] = rng.normal(size=size)
    held = rng.random(2 * count) < 0.2
    expected = rng.normal(size=2 * count)
    terms["weight"][: 2 * count][held] = np.inf
    terms["step"][: 2 * count] = expected

    j = np.vstack([np.eye(2 * count), model.columns(buses)])
    gradient = j.T @ (terms["pull"] + hessian @ j @ (expected * held))
    expected[~held] = -np.linalg.solve((j.T @ hessian @ j)[np.ix_(~held, ~held)], gradient[~held])
    model.minimise(buses, terms)
    np.testing.assert_allclose(terms["step"], j @ expected, atol=1e-5)  # the condition number is near 1e10


def meshed():
    net = awkward_network()
    net.switch["closed"] = True
    return net


def regulated():
    net = awkward_network()
    pp.create_gen(net, 21, 0.0, vm_pu=1.035)
    return net


def three_winding():
    net = awkward_network()
    middle = pp.create_bus(net, 20)
    low = pp.create_bus(net, 10)
    pp.create_transformer3w(net, 10, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_loads(net, [middle, low], [6, 9], [2, 1])
    return net


NETWORKS = [awkward_network, meshed, regulated, three_winding, pandapower.networks.case33bw]


def finite_differences(net, step_mw=1e-3):
    """A and B per MW, from pairs of plain power flows."""
    net = copy.deepcopy(net)
    probe = pp.create_sgen(net, net.bus.index[0], 0)
    columns = []
    buses = np.flatnonzero(net.bus.in_service)[1 :: max(1, len(net.bus) // 5)]
    for column in ("p_mw", "q_mvar"):
        for bus in net.bus.index[buses]:
            net.sgen.loc[probe, "bus"] = bus
            flows = []
            for value in (step_mw, -step_mw):
                net.sgen.loc[probe, column] = value
                flows.append(runpp(net, tolerance_mva=1e-10))
            net.sgen.loc[probe, column] = 0.0
            columns.append(np.nan_to_num(flows[0] - flows[1]) / (2 * step_mw))
    return buses, np.column_stack(columns)


@pytest.mark.parametrize("build", NETWORKS)
def test_the_linear_model_is_the_power_flow_differentiated_at_no_load(build):
    net = build()
    net.load["scaling"] = net.sgen["scaling"] = net.line["c_nf_per_km"] = 0.0
    net.shunt["in_service"] = False
    for table in (net.trafo, net.trafo3w):
        table["pfe_kw"] = table["i0_percent"] = 0.0
    if len(net.gen):  # at no load, the generator has nothing to regulate
        net.gen["in_service"] = False
        net.gen["vm_pu"] = runpp(net)[net.bus.index.get_loc(21)]
        net.gen["in_service"] = True
    if build is meshed:  # nor does power circulate
        net.ext_grid.loc[1, "in_service"] = False
        net.ext_grid.loc[1, "vm_pu"] = runpp(net)[net.bus.index.get_loc(50)]
        net.ext_grid["in_service"] = True
    model = model_of(to_feeder(net, 1.0))
    zeros = np.zeros(len(net.bus))
    buses, expected = finite_differences(net)
    np.testing.assert_allclose(model.columns(buses), expected, rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(model.voltage(zeros, zeros), runpp(net), atol=1e-8)


@pytest.mark.parametrize("build", NETWORKS)
def test_our_ac_equations_and_jacobian_agree_with_pandapower(build):
    net = build()
    feeder = to_feeder(net, 1.0)
    topology = Topology(feeder, feeder.closed)
    equations = PowerEquations(topology)
    expected = runpp(net)
    point = equations.solve(-feeder.load_p, -feeder.load_q)
    np.testing.assert_allclose(np.where(topology.live, abs(point)[topology.node], np.nan), expected, atol=1e-7)
    buses, differences = finite_differences(net)
    np.testing.assert_allclose(equations.at(point).columns(buses), differences, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("build", NETWORKS)
def test_under_load_the_linear_model_errs_only_in_second_order(build):
    net = build()
    feeder = to_feeder(net, 1.0)
    assert np.nanmax(abs(model_of(feeder).voltage(-feeder.load_p, -feeder.load_q) - runpp(net))) < 7e-3


def test_switches_and_parallel_lines_make_no_loop_but_a_tie_does():
    feeder = to_feeder(awkward_network(), 1.0)
    assert Topology(feeder, feeder.closed).radial
    topology = Topology(feeder, np.ones_like(feeder.closed))
    assert len(topology.chords) == 1
    assert {10, 20, 21, 51, 50} <= set(topology.loop(topology.chords[0]))


def test_a_bus_switch_that_closes_a_ring_is_a_loop():
    net = pandapower.networks.case33bw()
    pp.create_switch(net, 24, 28, "b")
    feeder = to_feeder(net, 10)
    topology = Topology(feeder, feeder.closed)
    assert set(topology.loop(topology.chords[0])) == {2, 22, 23, 24, 28, 27, 26, 25, 5, 4, 3}


def test_the_tree_and_the_sparse_tangent_agree_on_loads_that_depend_on_voltage():
    rng = np.random.default_rng(0)
    shares = {name: rng.uniform(0, 0.5, 30) for name in ("load_z_p", "load_i_p", "load_z_q", "load_i_q")}
    feeder = dataclasses.replace(random_tree(rng, 30), **shares)
    tree, sparse = (kind(Topology(feeder, feeder.closed)) for kind in (RadialJacobian, SparseJacobian))
    for model in (tree, sparse):
        model.follow(-feeder.load_p, -feeder.load_q, (feeder.load_p, feeder.load_q))
    np.testing.assert_allclose(tree.columns(np.arange(30)), sparse.columns(np.arange(30)), atol=1e-8)
    np.testing.assert_allclose(*(model.voltage(-feeder.load_p, -feeder.load_q) for model in (tree, sparse)), atol=1e-9)


@pytest.mark.parametrize("build", NETWORKS)
def test_the_tangent_is_the_power_flow_and_its_derivative(build):
    net = build()
    feeder = to_feeder(net, 1.0)
    topology = Topology(feeder, feeder.closed)
    load = (feeder.load_p, feeder.load_q)

    def solved(p, q):
        model = tangent_model(topology, flows=True)
        model.follow(p, q, load)
        return model, np.nan_to_num(model.predict(p, q))

    model, values = solved(-feeder.load_p, -feeder.load_q)
    np.testing.assert_allclose(values[model.outputs.voltages], np.nan_to_num(runpp(net)), atol=1e-7)
    assert values[model.outputs.source] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
    nudge = np.random.default_rng(0).normal(0, 1e-4, (2, feeder.n_buses))
    up, down = (solved(*(sign * nudge - load))[1] for sign in (1, -1))
    np.testing.assert_allclose(model.change(*nudge), (up - down) / 2, atol=1e-8)


def test_currents_are_runpps():
    net = pandapower.networks.case33bw()
    feeder = to_feeder(net, 1.0)
    runpp(net)
    for kind in (RadialJacobian, SparseJacobian):
        model = kind(Topology(feeder, feeder.closed), True)
        model.follow(-feeder.load_p, -feeder.load_q)
        current = model.outputs.magnitudes(model.predict(-feeder.load_p, -feeder.load_q))
        np.testing.assert_allclose(current / (3**0.5 * 12.66), net.res_line.i_ka, atol=1e-8)


@pytest.mark.parametrize("kind", [RadialJacobian, SparseJacobian])
def test_a_load_that_the_lines_cannot_carry_leaves_the_last_tangent(kind):
    feeder = to_feeder(pandapower.networks.case33bw(), 1.0)
    model = kind(Topology(feeder, feeder.closed))
    model.follow(-feeder.load_p, -feeder.load_q)
    before = model.columns(np.arange(33))
    for factor in (4, 9, 100):
        model.follow(-factor * feeder.load_p, -factor * feeder.load_q)
        np.testing.assert_array_equal(model.columns(np.arange(33)), before)

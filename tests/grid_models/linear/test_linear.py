import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.linear.choice import linear_model
from grid_models.linear.equations import PowerEquations
from grid_models.network.topology import Topology
from tests.support import awkward_network, equation_14, random_tree, runpp

SEEDS, SIZES = st.integers(0, 10**6), st.integers(2, 60)


def model_of(feeder):
    return linear_model(Topology(feeder, feeder.closed))


@given(SEEDS, SIZES)
def test_the_sweeps_are_equation_14(seed, n):
    rng = np.random.default_rng(seed)
    feeder, (p, q) = random_tree(rng, n), rng.normal(size=(2, n))
    model, (a, b) = model_of(feeder), equation_14(feeder)
    np.testing.assert_allclose(model.columns(np.arange(n)), np.hstack([a, b]), atol=1e-14)
    np.testing.assert_allclose(model.voltage(p, q), 1 + a @ p + b @ q, atol=1e-13)
    np.testing.assert_allclose(model.voltages(p[None], q[None])[0], 1 + a @ p + b @ q, atol=1e-13)
    np.testing.assert_allclose(model.adjoint(p), (a.T @ p, b.T @ p), atol=1e-13)


@given(SEEDS, SIZES, st.booleans())
def test_the_newton_solve_equals_a_dense_one_with_limits_binding(seed, n, as_tree):
    rng = np.random.default_rng(seed)
    feeder = random_tree(rng, n)
    soft = rng.uniform(0, 0.5, 2 * n) * rng.choice([0, 1e-12, 1], 2 * n)  # no unit, one at its limit, a free one
    weight, push, pull = rng.choice([1, 1, 1, 1e7], n), rng.normal(size=2 * n), rng.normal(size=n)
    d = np.hstack(equation_14(feeder))
    injection = np.linalg.solve(
        np.eye(2 * n) + soft[:, None] * (d.T @ (weight[:, None] * d)), push - soft * (d.T @ pull)
    )

    model = model_of(feeder) if as_tree else PowerEquations(Topology(feeder, feeder.closed)).at_no_load()
    response = model.respond(np.column_stack([soft[:n], soft[n:], weight, push[:n], push[n:], pull]))
    np.testing.assert_allclose(response[:, 2], d @ injection, atol=1e-9)
    np.testing.assert_allclose(push - soft * response[:, :2].T.ravel(), injection, atol=1e-7)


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
    middle, low = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 10, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_loads(net, [middle, low], [6, 9], [2, 1])
    return net


NETWORKS = [awkward_network, meshed, regulated, three_winding, pandapower.networks.case33bw]


def finite_differences(net, step_mw=1e-3):
    """A and B per MW, from pairs of plain power flows."""
    net = copy.deepcopy(net)
    probe, columns = pp.create_sgen(net, net.bus.index[0], 0), []
    buses = np.flatnonzero(net.bus.in_service)[1 :: max(1, len(net.bus) // 5)]
    for column in ("p_mw", "q_mvar"):
        for bus in net.bus.index[buses]:
            net.sgen.loc[probe, "bus"], flows = bus, []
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
    model, zeros = model_of(to_feeder(net, 1.0)), np.zeros(len(net.bus))
    buses, expected = finite_differences(net)
    np.testing.assert_allclose(model.columns(buses), expected, rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(model.voltage(zeros, zeros), runpp(net), atol=1e-8)


@pytest.mark.parametrize("build", NETWORKS)
def test_our_ac_equations_and_jacobian_agree_with_pandapower(build):
    net = build()
    feeder = to_feeder(net, 1.0)
    topology = Topology(feeder, feeder.closed)
    equations, expected = PowerEquations(topology), runpp(net)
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

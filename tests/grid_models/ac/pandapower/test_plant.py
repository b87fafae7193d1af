import contextlib
import copy
import dataclasses
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from ruamel.yaml import YAML

from grid_models import PowerFlowError
from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.ac.pandapower.plant import FastPandapowerPlant, PandapowerPlant
from grid_models.ac.plant import AuditError
from tests.support import awkward_network, runpp

PLANTS = {
    "fast": lambda net, feeder: FastPandapowerPlant(net, feeder, 1000),
    "plain": lambda net, feeder: PandapowerPlant(net, feeder, numba=False),
}
BASE_CASES = YAML(typ="safe").load(Path(__file__).parents[3] / "data/base_cases.yaml")


def at_load(plant, feeder, factor):
    p, q = factor * feeder.load_p, factor * feeder.load_q
    return plant.solve(-p, -q, p, q)


@pytest.mark.parametrize("kind", PLANTS)
@pytest.mark.parametrize("case", BASE_CASES, ids=lambda case: case["network"])
def test_published_base_cases(case, kind):
    net = getattr(pandapower.networks, case["network"])()
    feeder = to_feeder(net, 10)
    flow = at_load(PLANTS[kind](net, feeder), feeder, 1)
    assert flow.loss * feeder.base_kw == pytest.approx(case["loss_kw"]["value"], abs=case["loss_kw"]["tolerance"])
    assert flow.voltage.min() == pytest.approx(case["lowest_pu"]["value"], abs=case["lowest_pu"]["tolerance"])
    assert flow.voltage.argmin() == case["lowest_pu"]["bus"]


@pytest.mark.parametrize("kind", PLANTS)
@pytest.mark.parametrize(
    "build", [awkward_network, pandapower.networks.case14, pandapower.networks.create_cigre_network_lv]
)
def test_warm_steps_equal_a_plain_runpp(build, kind):
    net = build()
    feeder = to_feeder(net, 3)
    plant = PLANTS[kind](net, feeder)
    for factor in (1, 0.9, 0.901, 0.2, 1.3):
        scaled = copy.deepcopy(net)
        scaled.load["scaling"] *= factor
        flow = at_load(plant, feeder, factor)
        np.testing.assert_allclose(flow.voltage, runpp(scaled), atol=1e-7)
        assert 3 * flow.loss == pytest.approx(scaled.res_line.pl_mw.sum() + scaled.res_trafo.pl_mw.sum(), abs=1e-6)


@pytest.mark.parametrize("kind", PLANTS)
def test_switching_lines_and_bus_switches_and_back(kind):
    net = awkward_network()
    feeder = to_feeder(net, 1)
    plant, closed, switched = PLANTS[kind](net, feeder), feeder.closed.copy(), copy.deepcopy(net)
    closed[feeder.branches_between(21, 51)], switched.switch.loc[1, "closed"] = True, True
    closed[feeder.branches_between(20, 21)], switched.line.loc[2, "in_service"] = False, False
    closed[feeder.branches_between(3, 7)], switched.switch.loc[0, "closed"] = False, False
    closed[feeder.branches_between(35, 36)], switched.line.loc[5, "in_service"] = False, False
    for state, expected in ((feeder.closed, net), (closed, switched), (feeder.closed, net)):
        plant.switch(state)
        for _ in range(3):
            np.testing.assert_allclose(at_load(plant, feeder, 1).voltage, runpp(expected), atol=1e-7)


def two_buses(r_ohm=6.0, x_ohm=4.0):
    """A 20 kV line, and a second bus fused to its end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, r_ohm, x_ohm, 0, 1)
    pp.create_switch(net, 1, 2, "b")
    return net


def by_hand(taken, z=(6 + 4j) / 400):
    """The voltage and loss at the end of that line, where `taken(V)` is the power taken there [MVA]."""
    voltage = 1 + 0j
    for _ in range(200):
        current = np.conj(taken(abs(voltage)) / voltage)
        voltage = 1 - z * current
    return abs(voltage), z.real * abs(current) ** 2


@pytest.mark.parametrize("kind", PLANTS)
def test_generation_stays_at_constant_power_beside_loads_with_unlike_zip_shares(kind):
    net = two_buses()
    pp.create_load(net, 1, 2.0, 0.5, const_z_p_percent=100, const_i_q_percent=40)
    pp.create_load(net, 1, 0.1, 0.2, const_i_p_percent=30, scaling=2)
    pp.create_load(net, 2, 1.0, 0.3, const_z_p_percent=20, const_i_p_percent=50, const_z_q_percent=100)
    pp.create_sgen(net, 1, 0.7, 0.1)
    feeder = to_feeder(net, 5)
    plant = PLANTS[kind](net, feeder)
    for factor, unit_mw in ((1, 0), (1, 6), (0.5, 3.4), (2, 1)):

        def taken(v, factor=factor, unit_mw=unit_mw):
            p = 2 * v**2 + 0.2 * (0.7 + 0.3 * v) + (0.3 + 0.5 * v + 0.2 * v**2)
            q = 0.5 * (0.6 + 0.4 * v) + 0.4 + 0.3 * v**2
            return factor * (p + 1j * q) - (0.7 + 0.1j) - unit_mw

        p, q = factor * feeder.load_p, factor * feeder.load_q
        flow, (voltage, loss_mw) = plant.solve(np.array([0, unit_mw / 5, 0]) - p, -q, p, q), by_hand(taken)
        np.testing.assert_allclose(flow.voltage, [1, voltage, voltage], atol=2e-8, rtol=0)
        assert 5 * flow.loss == pytest.approx(loss_mw, abs=1e-7)
    assert plant.audits == (2 if kind == "fast" else 0)  # the fast solver did not hand the later steps back


@pytest.mark.parametrize("kind", PLANTS)
def test_loads_that_cancel_at_1_pu_still_depend_on_voltage(kind):
    net = two_buses()
    pp.create_load(net, 1, 3.0, 2.0)
    pp.create_load(net, 1, 0.0, -2.0, const_z_q_percent=100)
    feeder = to_feeder(net, 1)
    expected, _ = by_hand(lambda v: 3 + 2j - 2j * v**2)
    assert at_load(PLANTS[kind](net, feeder), feeder, 1).voltage[1] == pytest.approx(expected, abs=2e-8)


def test_the_plain_plant_does_not_lean_on_the_feeders_own_solution():
    net = two_buses()
    pp.create_load(net, 1, 4.0, 1.0, const_z_p_percent=100)
    feeder = to_feeder(net, 1)
    wrong = dataclasses.replace(feeder, r=3 * feeder.r)
    expected, _ = by_hand(lambda v: 4 * v**2 + 1j)
    assert at_load(PLANTS["plain"](net, wrong), wrong, 1).voltage[1] == pytest.approx(expected, abs=2e-8)


def test_the_audit_catches_a_fast_solver_that_is_wrong():
    net = two_buses()
    pp.create_load(net, 1, 1.0)
    pp.create_gen(net, 1, 0.0, vm_pu=0.99, min_q_mvar=-1, max_q_mvar=1)
    pp.set_user_pf_options(net, enforce_q_lims=True)  # which the fast solver knows nothing of
    feeder = to_feeder(net, 1)
    plant = FastPandapowerPlant(net, feeder, 1000)
    at_load(plant, feeder, 1)
    with pytest.raises(AuditError, match="from a plain runpp"):
        at_load(plant, feeder, 4)


def test_audits_come_at_their_interval():
    net = pandapower.networks.case33bw()
    feeder = to_feeder(net, 10)
    plant = FastPandapowerPlant(net, feeder, 10)
    for step in range(25):
        at_load(plant, feeder, 1 - step / 100)
    assert plant.audits == 4  # steps 0, 1, 11 and 21
    assert 0 < plant.audit_gap_pu < 1e-7


def test_a_diverged_step_does_not_spoil_the_next():
    net = pandapower.networks.case33bw()
    feeder = to_feeder(net, 10)
    plant = FastPandapowerPlant(net, feeder, 1000)
    before = at_load(plant, feeder, 1).voltage
    with pytest.raises(PowerFlowError, match="flat start"):
        at_load(plant, feeder, 20)
    np.testing.assert_allclose(at_load(plant, feeder, 1).voltage, before, atol=1e-9)


def test_a_network_with_nothing_live_but_its_substation():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=False)
    feeder = to_feeder(net, 1)
    np.testing.assert_array_equal(at_load(FastPandapowerPlant(net, feeder, 10), feeder, 1).voltage, [1, np.nan])


def test_wild_steps_never_end_on_the_lower_solution():
    network = PandapowerNetwork(pandapower.networks.case33bw())
    feeder, random = network.to_feeder(1.0), np.random.default_rng(0)
    fast, plain, low = network.plant(feeder, "fast", 10**9), network.checking_plant(feeder), 0
    for _ in range(250):
        load = np.array([feeder.load_p, feeder.load_q]) * random.uniform(0, 3.5)
        p, q = -load
        if random.random() < 0.7:
            bus = random.integers(1, 33)
            p[bus] += random.uniform(0, 25)
            q[bus] += random.uniform(-6, 6)
        with contextlib.suppress(PowerFlowError):
            voltage = fast.solve(p, q, *load).voltage
            if voltage.min() < 0.7:
                low += 1
                np.testing.assert_allclose(voltage, plain.solve(p, q, *load).voltage, atol=1e-6)
    assert low > 5

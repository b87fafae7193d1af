"""`Feeder` and both plants against a plain runpp, on random networks that hold everything at once."""

import copy

import numpy as np
import pandapower as pp
import pytest

from grid_models.ac.agreement import gaps_under_load
from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.linear.equations import PowerEquations
from grid_models.network.admittance import two_ports
from grid_models.network.feeder import BranchKind
from grid_models.network.topology import Topology
from tests.support import awkward_network, runpp

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
OPTIONS = {
    "switch_rx_ratio": [0.5, 7],
    "enforce_p_lims": [True],
    "trafo3w_losses": ["mv", "lv", "star"],
    "trafo_model": ["pi"],
    "consider_line_temperature": [True],
    "neglect_open_switch_branches": [True],
    "calculate_voltage_angles": [False],
    "voltage_depend_loads": [False],
}
SHARES = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]


def random_network(rng):
    net = pp.create_empty_network(sn_mva=rng.choice([1, 10, 100]))
    numbers = iter(rng.permutation(60))

    def bus(kv=20, **more):
        return pp.create_bus(net, kv, index=next(numbers), **more)

    def anywhere():
        return rng.choice(buses)

    def either_way(new):
        return rng.permutation([anywhere(), new])

    high, buses = bus(110), [bus()]
    pp.create_ext_grid(net, high, vm_pu=rng.uniform(1, 1.04), va_degree=rng.uniform(-20, 20))
    pp.create_transformer(net, high, buses[0], "25 MVA 110/20 kV", tap_pos=rng.integers(-2, 3))
    for kind in rng.permutation(["line"] * 4 + ["impedance", "switch", "resistive switch"]):
        ends = either_way(new := bus())
        if kind == "line":
            pp.create_line(net, *ends, rng.uniform(0.5, 4), CABLE, parallel=rng.integers(1, 3))
        elif kind == "impedance":
            series = dict(zip(["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"], rng.uniform(0.03, 0.06, 4), strict=True))
            shunts = dict(zip(["gf_pu", "bf_pu", "gt_pu", "bt_pu"], rng.uniform(0, 0.005, 4), strict=True))
            pp.create_impedance(net, *ends, sn_mva=10, **series, **shunts)
        else:
            pp.create_switch(net, *ends, "b", z_ohm=0 if kind == "switch" else rng.uniform(0.2, 1))
        buses.append(new)

    pp.create_line(net, *either_way(bus(in_service=False)), 15, CABLE)
    tie = rng.choice(buses, 2, replace=False)
    pp.create_switch(net, rng.choice(tie), pp.create_line(net, *tie, 15, CABLE), "l", closed=rng.random() < 0.3)
    low = bus(0.4)
    ends = anywhere(), low
    for spare in (False, True):
        trafo = pp.create_transformer(net, *ends, "0.63 MVA 20/0.4 kV", tap_pos=1)
        pp.create_switch(net, rng.choice(ends), trafo, "t", closed=not spare)
    net.trafo["pfe_kw"], net.trafo["i0_percent"] = 8.0, 2.0
    for name in ("resistance", "reactance"):
        net.trafo[f"leakage_{name}_ratio_hv"] = rng.uniform(0.2, 0.8, len(net.trafo))
    middle, third = bus(), bus(10, in_service=rng.random() < 0.8)
    star = pp.create_transformer3w(net, high, middle, third, "63/25/38 MVA 110/20/10 kV", tap_pos=rng.integers(-3, 4))
    net.trafo3w["pfe_kw"], net.trafo3w["i0_percent"], net.trafo3w["shift_lv_degree"] = 200.0, 2.0, 150.0
    pp.create_switch(net, rng.choice([middle, third]), star, "t3", closed=rng.random() < 0.5)
    net.line["temperature_degree_celsius"], net.line["alpha"] = rng.uniform(0, 90, len(net.line)), 0.004

    for at in (low, middle, third, *rng.choice(buses, 6)):
        shares = dict(zip(SHARES, rng.uniform(0, 50, 4) * (rng.random(4) < 0.6), strict=True))
        pp.create_load(net, at, *rng.uniform(0, 0.3, 2), scaling=rng.uniform(0.5, 1), **shares)
    for in_service in (True, False):
        common = {"in_service": in_service, "scaling": rng.uniform(0.5, 1.5)}
        pp.create_asymmetric_load(net, anywhere(), *rng.uniform(0, 0.1, 6), **common)
        pp.create_asymmetric_sgen(net, anywhere(), *rng.uniform(0, 0.1, 6), **common)
        pp.create_motor(net, anywhere(), 0.2, 0.85, efficiency_percent=92, loading_percent=70, **common)
        pp.create_sgen(net, anywhere(), 1.0, 0.1, max_p_mw=0.6, **common)
        pp.create_storage(net, anywhere(), rng.uniform(-0.3, 0.3), 1, **common)
        pp.create_ward(net, anywhere(), *rng.uniform(0, 0.2, 4), in_service=in_service)
    pp.create_ward(net, anywhere(), -0.3, 0.1, 0.05, 0.05)
    pp.create_shunt(net, anywhere(), -0.2, 0.01)
    pp.create_gen(net, middle, 3.0, vm_pu=1.02, max_p_mw=2.0, scaling=0.9, in_service=rng.random() < 0.5)
    net.user_pf_options = {name: rng.choice(values).item() for name, values in OPTIONS.items() if rng.random() < 0.4}
    return net


def expected(net, factor):
    """runpp with all that consumes scaled. It is given each load at constant power, again until the voltages settle."""
    net = copy.deepcopy(net)
    for name in ("load", "asymmetric_load", "motor"):
        net[name]["scaling"] *= factor
    net.ward.loc[net.ward.ps_mw > 0, ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"]] *= factor
    given = net.load.copy()
    z_p, i_p, z_q, i_q = given[SHARES].to_numpy().T / 100 * net.user_pf_options.get("voltage_depend_loads", True)
    net.load[SHARES], v = 0.0, np.ones(len(given))
    for _ in range(20):
        net.load["p_mw"] = given.p_mw * (1 - z_p - i_p + i_p * v + z_p * v**2)
        net.load["q_mvar"] = given.q_mvar * (1 - z_q - i_q + i_q * v + z_q * v**2)
        voltage = runpp(net, tolerance_mva=1e-10)
        before, v = v, net.res_bus.vm_pu[given.bus].fillna(1).to_numpy()
        if abs(v - before).max() < 1e-8:
            return voltage
    raise AssertionError("the loads did not settle")


@pytest.mark.parametrize("seed", range(12))
def test_the_feeder_and_both_plants_equal_runpp(seed):
    rng = np.random.default_rng(seed)
    net, factor = random_network(rng), rng.uniform(0.3, 1.8)
    network, voltage = PandapowerNetwork(net), expected(net, factor)
    feeder = network.to_feeder(rng.uniform(0.5, 20))
    p, q = factor * feeder.load_p, factor * feeder.load_q
    equations = PowerEquations(Topology(feeder, feeder.closed))
    np.testing.assert_allclose(equations.magnitudes(equations.solve(-p, -q, load=(p, q))), voltage, atol=1e-8, rtol=0)

    plain, fast = network.checking_plant(feeder), network.plant(feeder, "fast", 1000)
    flows = [plant.solve(-p, -q, p, q) for plant in (plain, fast)]
    for flow in flows:
        np.testing.assert_allclose(flow.voltage, voltage, atol=1e-8, rtol=0)
    assert fast.audits == 1
    assert flows[0].loss == pytest.approx(flows[1].loss, abs=1e-7)

    closed = feeder.closed ^ ((rng.random(feeder.n_branches) < 0.15) & (feeder.kind != BranchKind.WINDING))
    assert gaps_under_load(plain, Topology(feeder, closed), factor).max() < 1e-8


def test_two_ports_give_runpps_branch_powers():
    net = awkward_network()
    pp.create_impedance(net, 20, 21, 0.05, 0.04, 10, rtf_pu=0.07, xtf_pu=0.03, bf_pu=0.01, bt_pu=0.03)
    runpp(net)
    feeder = to_feeder(net, 2)
    ports = two_ports(Topology(feeder, feeder.closed))
    voltage = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)))[net.bus.index].to_numpy()
    start, end = voltage[feeder.from_bus], voltage[feeder.to_bus]
    ours = start * np.conj(ports.ff * start + ports.ft * end), end * np.conj(ports.tf * start + ports.tt * end)
    for power, line_side, trafo_side in zip(ours, ("from", "to"), ("hv", "lv"), strict=True):
        tables = ((net.res_line, line_side), (net.res_trafo, trafo_side), (net.res_impedance, line_side))
        theirs = np.concatenate([table[f"p_{side}_mw"] + 1j * table[f"q_{side}_mvar"] for table, side in tables])
        np.testing.assert_allclose(2 * power[feeder.kind != BranchKind.SWITCH], theirs, atol=1e-6)


def test_the_tangent_follows_voltage_dependent_loads():
    net = awkward_network()
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 80.0, 100.0
    feeder = to_feeder(net, 1)
    equations, load = PowerEquations(Topology(feeder, feeder.closed)), (feeder.load_p, feeder.load_q)
    step = 1e-4 * (feeder.bus_id == 21)
    above, at, below = (equations.solve(k * step - load[0], -load[1], load=load) for k in (1, 0, -1))
    difference = np.nan_to_num(equations.magnitudes(above) - equations.magnitudes(below)) / 2
    np.testing.assert_allclose(equations.at(at, load).change(step, 0 * step), difference, rtol=1e-6, atol=1e-14)


def test_a_line_out_of_service_need_have_no_impedance():
    net = awkward_network()
    pp.create_line_from_parameters(net, 20, 21, 1, 0, 0, 0, 1, in_service=False)
    network = PandapowerNetwork(net)
    feeder = network.to_feeder(1)
    assert gaps_under_load(network.checking_plant(feeder), Topology(feeder, feeder.closed), 1).max() < 1e-8

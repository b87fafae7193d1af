"""Currents, ratings and the substations' power, against a plain runpp."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.ac.plant import AuditError
from grid_models.network.feeder import BranchKind
from grid_models.readers import read_network
from tests.grid_models.ac.pandapower.test_conversion import SHARES, random_network
from tests.support import runpp


def solved(net, solver, base_mva=3.0):
    network = PandapowerNetwork(net)
    feeder = network.to_feeder(base_mva)
    plant = network.plant(feeder, "fast", 1) if solver == "fast" else network.checking_plant(feeder)
    return feeder, plant, plant.solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
@pytest.mark.parametrize(("seed", "trafo_loading"), [*product(range(6), ["current"]), *product(range(4), ["power"])])
def test_loadings_and_source_power_equal_runpp(seed, trafo_loading, solver):
    rng = np.random.default_rng(seed)
    net = random_network(rng)
    net.load[SHARES], net.switch["in_ka"] = 0.0, 0.4
    net.line["df"], net.trafo["df"] = rng.uniform(0.5, 1, len(net.line)), 0.9
    net.trafo["vn_lv_kv"] *= 1.03
    pp.create_load(net, net.ext_grid.bus[0], 0.7, 0.2)
    pp.set_user_pf_options(net, trafo_loading=trafo_loading)
    feeder, _, flow = solved(net, solver)
    runpp(net, tolerance_mva=1e-10)

    percent = 100 * flow.current / feeder.rating
    for kind, table in ((BranchKind.LINE, net.res_line), (BranchKind.TRANSFORMER, net.res_trafo)):
        np.testing.assert_allclose(percent[feeder.kind == kind], table.loading_percent.fillna(0), atol=1e-4)
    switches = net.res_switch.loading_percent[net.switch.et == "b"]
    np.testing.assert_allclose(percent[feeder.kind == BranchKind.SWITCH], switches, atol=1e-4)
    if (windings := feeder.kind == BranchKind.WINDING).any():
        result = net.res_trafo3w.iloc[0]  # which has no loading if one of the buses is out of service
        by_hand = 100 * 3**0.5 * max(result.i_hv_ka * 110 / 63, result.i_mv_ka * 20 / 25)
        if trafo_loading == "power":
            hv_mva, mv_mva = np.hypot(result.p_hv_mw, result.q_hv_mvar), np.hypot(result.p_mv_mw, result.q_mv_mvar)
            by_hand = 100 * max(hv_mva / 63, mv_mva / 25)
        assert percent[windings].max() == pytest.approx(np.nan_to_num(result.loading_percent, nan=by_hand), abs=1e-4)
    assert np.isnan(feeder.rating[feeder.kind == BranchKind.IMPEDANCE]).all()
    assert (np.isnan(flow.current) == feeder.ideal).all()
    assert [3 * flow.source_p, 3 * flow.source_q] == pytest.approx(net.res_ext_grid.iloc[0].tolist(), abs=1e-5)


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_all_substations_count_and_a_generator_beside_one_does_not(solver):
    net = pandapower.networks.case33bw()
    pp.create_gen(net, 17, 0.4, vm_pu=0.99, slack=True)
    pp.create_gen(net, 0, 0.5, vm_pu=1.0)
    _, _, flow = solved(net, solver, 1.0)
    runpp(net)
    assert flow.source_p == pytest.approx(net.load.p_mw.sum() + net.res_line.pl_mw.sum() - 0.5, abs=1e-6)
    assert flow.source_q == pytest.approx(net.load.q_mvar.sum() + net.res_line.ql_mvar.sum(), abs=1e-6)


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_open_and_dead_branches_carry_nothing(solver):
    feeder, plant, _ = solved(pandapower.networks.case33bw(), solver)
    closed = feeder.closed.copy()
    closed[feeder.branches_between(5, 25)] = False
    plant.switch(closed)
    current = plant.solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q).current
    assert (current[:24] > 0).all() and (current[24:] == 0).all()


def test_the_audit_finds_a_wrong_current():
    feeder, plant, _ = solved(pandapower.networks.case33bw(), "fast")
    plant._newton._network.ammeters["own_g"][3] *= 1.001
    with pytest.raises(AuditError, match="currents"):
        plant.solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)


@pytest.mark.parametrize("name", ["case33bw", "case14"])
def test_placeholders_are_unknown(name):
    assert np.isnan(PandapowerNetwork(getattr(pandapower.networks, name)()).to_feeder(10).rating).all()


def test_matpower_ratings_and_an_added_line(tmp_path):
    buses = "".join(f"{k} {3 if k == 1 else 1} 1 0 0 0 1 1 0 {110 if k == 1 else 20} 1 1.1 0.9;\n" for k in (1, 2, 3))
    rows = [(1, 2, 0), (1, 2, 25), (2, 3, 0), (2, 3, 5)]
    branches = "".join(f"{a} {b} 0.01 0.05 0 {mva} 0 0 0 0 1 -360 360;\n" for a, b, mva in rows)
    (tmp_path / "c.m").write_text(
        f"mpc.version = '2';\nmpc.baseMVA = 10;\nmpc.bus = [{buses}];\nmpc.branch = [{branches}];\n"
        "mpc.gen = [1 0 0 10 -10 1 10 1 10 0];\n"
    )
    network = PandapowerNetwork(copy.deepcopy(read_network("c.m", tmp_path).net))
    network.add_open_line(2, 3, 1.0, 1.0)
    np.testing.assert_allclose(network.to_feeder(10).rating, [np.nan, 0.5, np.nan, np.nan, 2.5])

"""pandapower's private parts, against hand calculations. If these fail after an upgrade, mend internals.py."""

import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from grid_models.ac.pandapower import internals
from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.ac.plant import PowerFlowResult

SIDES = ("hv", "mv", "lv")


@pytest.fixture
def net():
    """20 kV, so 40 Ω on a base of 10 MVA. Bus numbers are not positions."""
    net = pp.create_empty_network(sn_mva=2)
    pp.create_buses(net, 4, [20, 20, 20, 0.4], index=[7, 3, 9, 5])
    pp.create_ext_grid(net, 7, va_degree=30)
    pp.create_line_from_parameters(net, 7, 3, 1, 4, 8, 0, 1, g_us_per_km=100)
    pp.create_impedance(net, 3, 9, 0.01, 0.02, 10, rtf_pu=0.03, xtf_pu=0.05, bf_pu=0.01, bt_pu=0.04)
    pp.create_transformer_from_parameters(net, 9, 5, 1, 21, 0.4, 3, 5, 0, 0, shift_degree=150)
    pp.create_sgen(net, 3, 0.5, 0.2)
    pp.create_gen(net, 9, 0.3)
    pp.create_shunt(net, 3, -0.4, 0.1)
    return net


def test_the_case_before_a_power_flow(net):
    case = internals.build_case(net, 10)
    np.testing.assert_allclose(case.injection, [0, 0.05 + 0.02j, 0.03, 0])
    np.testing.assert_allclose(case.shunt, [0, 0.01 + 0.04j, 0, 0])
    assert case.angle_rad[0] == pytest.approx(np.pi / 6)
    line, impedance, trafo = (case.branches[name] for name in ("line", "impedance", "trafo"))
    np.testing.assert_allclose([line.impedance, line.shunt], [[0.1 + 0.2j], [0.004]])
    np.testing.assert_allclose([impedance.impedance_asym, impedance.shunt_asym], [[0.02 + 0.03j], [0.06j]])
    np.testing.assert_allclose([trafo.turns, trafo.impedance], [[1.05 * np.exp(1j * np.radians(150))], [0.3 + 0.4j]])


def test_the_star_of_a_three_winding_transformer(net):
    ratings, kv = {f"sn_{side}_mva": 10 for side in SIDES}, {"vn_hv_kv": 21, "vn_mv_kv": 20, "vn_lv_kv": 0.4}
    short_circuit = {f"{name}_{side}_percent": value for side in SIDES for name, value in (("vk", 10), ("vkr", 6))}
    pp.create_transformer3w_from_parameters(net, 7, 3, 5, **ratings, **kv, **short_circuit, pfe_kw=441, i0_percent=0)
    pp.set_user_pf_options(net, trafo3w_losses="star")
    case, y = internals.build_case(net, 10), 1 / (0.03 + 0.04j)
    np.testing.assert_allclose(case.star_shunt, [0.04])
    np.testing.assert_allclose(np.array(case.star_arms)[:, 1], [y / 1.05**2, -y / 1.05, -y / 1.05, y])


def test_the_equations_after_a_power_flow(net):
    pp.runpp(net, numba=False)
    injected = np.array([0, 0.05 + 0.02j, 0, 0])
    flow = PowerFlowResult(np.ones(4), 0.0, np.zeros(0), 0.0, 0.0)
    solved = internals.last_solved(net, injected, flow, to_feeder(net, 10), [])
    node = solved.node
    np.testing.assert_allclose(abs(solved.point[node]), net.res_bus.vm_pu[net.bus.index])
    assert (set(solved.pv), set(solved.pq), solved.base) == ({node[2]}, {node[1], node[3]}, 5)
    np.testing.assert_allclose(solved.shunt_g[node], [0, 0.05, 0, 0])
    np.testing.assert_allclose(solved.power[node[1:]].real, [0, 0.15, 0], atol=1e-12)
    flowing = solved.point * np.conj(solved.admittance @ solved.point)
    np.testing.assert_allclose(flowing[node[[1, 3]]], [0.25 + 0.1j, 0], atol=1e-7)


def test_no_other_module_touches_them():
    root, private = Path(internals.__file__).parents[3], re.compile(r"_ppc\b|_pd2ppc|_init_runpp|pandapower\.pypower")
    files = [file for package in ("cosim", "controllers", "grid_models") for file in (root / package).rglob("*.py")]
    assert [file.name for file in files if private.search(file.read_text(encoding="utf-8"))] == ["internals.py"]

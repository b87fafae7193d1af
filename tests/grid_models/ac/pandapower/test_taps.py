"""A feeder and its plants at other tap positions, against pandapower."""

import copy
import dataclasses

import numpy as np
import pytest

from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.ac.plant import TapDevice
from grid_models.linear.equations import PowerEquations
from grid_models.network.topology import Topology
from tests.grid_models.ac.pandapower.test_conversion import SHARES, random_network
from tests.support import runpp

DEVICES = [TapDevice("trafo", 0), TapDevice("trafo", 1), TapDevice("trafo3w", 0), TapDevice("shunt", 0)]


@pytest.mark.parametrize("seed", [0, 2])
def test_any_positions_give_runpp_s_voltages(seed):
    rng = np.random.default_rng(seed)
    net = random_network(rng)
    net.load[SHARES], net.shunt["max_step"] = 0.0, 3
    net.trafo["tap_side"], net.trafo["tap_step_degree"] = ["lv", "hv", "hv"], [0.0, 20.0, 0.0]
    for table in (net.trafo, net.trafo3w):
        table["tap_min"], table["tap_max"] = -3, 3
    network = PandapowerNetwork(net)
    feeder = network.to_feeder(2)
    feeder = dataclasses.replace(feeder, taps=network.tap_table(feeder, DEVICES))
    network.let_move(DEVICES)
    plant, moved, p, q = network.plant(feeder, "fast", 1000), feeder, feeder.load_p, feeder.load_q
    for positions in np.array([[3, -3, 2, 0], [-2, 1, -3, 3], [3, -3, 2, 0]], dtype=float):
        theirs, audits = copy.deepcopy(net), plant.audits
        theirs.trafo.loc[[0, 1], "tap_pos"], theirs.trafo3w["tap_pos"], theirs.shunt["step"] = (
            positions[:2],
            *positions[2:],
        )
        expected, moved = runpp(theirs, tolerance_mva=1e-10), moved.at_taps(positions)
        equations = PowerEquations(Topology(moved, feeder.closed))
        np.testing.assert_allclose(equations.magnitudes(equations.solve(-p, -q, load=(p, q))), expected, atol=1e-8)
        plant.move_taps(positions)
        for _ in range(10):
            np.testing.assert_allclose(plant.solve(-p, -q, p, q).voltage, expected, atol=1e-7)
        assert plant.audits - audits <= 2
    assert plant.audits == audits  # it had been at these positions before
    with pytest.raises(ValueError, match=r"shunt .* has no position 4"):
        feeder.at_taps([0, 0, 0, 4])

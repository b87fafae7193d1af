"""The category B defaults of IEEE 1547-2018."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from controllers import Measurement, Objective, Observation, Setup
from controllers.local.droop import DroopController
from grid_models import Feeder, Fleet, Unit
from tests.support import constant, runpp


def after(voltage, seconds):
    """P and Q, as shares of the rating, some time after a step of the voltage."""
    feeder = Feeder.from_lines([(0, 1, 1, 1)], kv=10, base_mva=1)
    droop = DroopController(Setup(feeder, Fleet.of([Unit("PV", "pv", 1, 1000)], feeder), Objective(), 0.5))
    sample = Measurement(0, np.array([1, voltage]), *[None] * 5)
    return [np.ravel(droop.step(Observation(0, sample, feeder.closed, None, None))) for _ in range(2 * seconds)][-1]


@pytest.mark.parametrize(
    ("voltage", "p", "q"),
    [
        (0.9, 1, 0.44),
        (0.95, 1, 0.22),
        (0.99, 1, 0),
        (1.05, 1, -0.22),
        (1.08, 0.5, -0.44),
        (1.12, 0, -0.44),
        (np.nan, 1, 0),
    ],
)
def test_curves(voltage, p, q):
    np.testing.assert_allclose(after(voltage, 200), [p, q], atol=1e-9)


def test_response_times():
    assert after(1.12, 5)[1] == pytest.approx(-0.9 * 0.44)
    assert after(1.12, 10)[0] == pytest.approx(0.1)


ONE_LARGE_UNIT = {
    "grid": {"load_scale": 0.3, "reactance_sigma_ohm": 0},
    "ders": [{"name": "PV", "type": "pv", "bus": 17, "rating_kw": 3000}],
    "controller.type": "droop",
    "record.reference": False,
    **constant(1, 1, 1),
}


@pytest.mark.parametrize("step_s", [0.5, 2, 60, 900])
def test_the_steady_state_is_that_of_the_curves_on_runpp_at_any_step(run, step_s):
    result = run("normal", max(40, 12 * step_s), ONE_LARGE_UNIT | {"time.step_s": step_s})
    p_kw, q_kvar = result.array("der/p_kw", -1)[0], result.array("der/q_kvar", -1)[0]
    net = pandapower.networks.case33bw()
    net.load["scaling"] = 0.3
    pp.create_sgen(net, 17, p_kw / 1000, q_kvar / 1000)
    voltage = runpp(net)[17]
    assert voltage == pytest.approx(1.0661, abs=1e-4)
    assert p_kw == pytest.approx(np.interp(voltage, [1.06, 1.1], [3000, 0]), abs=0.1)
    assert q_kvar == pytest.approx(np.interp(voltage, [1.02, 1.08], [0, -1320]), abs=0.1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_so_it_is_with_many_units_wrong_lines_steep_curves_and_a_loop(run, seed):
    rng = np.random.default_rng(seed)
    corners = {"volt_var_pu": [0.92, 0.98, 1.02, 1.02 + rng.uniform(0.005, 0.06)], "volt_watt_pu": [1.05, 1.07]}
    overrides = {
        "seed": seed,
        "grid": {"der_scale": rng.uniform(2, 5), "reactance_sigma_ohm": 0.1},
        "controller": {"type": "droop", **corners},
        "events": [{"at_s": 0, "type": "reconfigure", "close": [[17, 32]]}] * (seed % 2),
        "record.reference": False,
        **constant(0.9, 0.9, 1),
    }
    fine, coarse = (
        run("overvoltage", ticks * step_s, overrides | {"time.step_s": step_s})
        for ticks, step_s in ((400, 0.1), (15, 300))
    )
    np.testing.assert_allclose(coarse.array("bus/v_ac_pu", -1), fine.array("bus/v_ac_pu", -1), atol=2e-5)

import numpy as np
import opender
import pytest

from grid_models import Feeder, Fleet, Unit
from grid_models.network.devices import Conditions, SetpointShaper
from grid_models.network.protection import Protection

FEEDER = Feeder.from_lines([(0, 1, 1, 1)], kv=12.47, base_mva=1)
ONE = np.ones(1)


def history(standard, voltages, step_s):
    """After each voltage: whether the unit is off, and the share of its rating that it may give."""
    protection = Protection(Fleet.of([Unit("PV", "pv", 1, 1000, protection=standard)], FEEDER), FEEDER, step_s)
    rows = []
    for voltage in voltages:
        protection.watch(np.array([1, voltage]), ~protection.tripped)
        rows.append((protection.tripped[0], protection.restricted(Conditions(0, 0, ONE, 0 * ONE, ONE, ONE)).p_max[0]))
    return np.array(rows, dtype=float).T


def by_opender(voltages, step_s):
    der = opender.DER_PV()
    der.der_file.NP_ABNORMAL_OP_CAT = "CAT_III"
    rows, before_s, opender.DER.t_s = [], opender.DER.t_s, step_s
    try:
        for voltage in voltages:
            der.update_der_input(v_pu=voltage, f=60, p_dc_pu=1)
            der.run()
            rows.append((der.der_status == "Trip", der.p_out_pu))
    finally:
        opender.DER.t_s = before_s
    return np.array(rows, dtype=float).T


@pytest.mark.parametrize("seed", range(4))
def test_ieee1547_trips_and_returns_when_opender_does(seed):
    rng, step_s = np.random.default_rng(seed), 1.0
    spells = [(1.0, 3)]
    for _ in range(8):
        spells += [(rng.choice([0.45, 0.85, 0.9, 1.07, 1.12, 1.22]), rng.choice([1, 2, 12, 13, 20, 21]))]
        spells += [(rng.choice([0.93, 1.04]), rng.choice([1, 200, 320]))]
    voltages = np.repeat(*np.array(spells, dtype=object).T.tolist())
    ours, theirs = history("ieee1547", voltages, step_s)[0], by_opender(voltages, step_s)[0]
    assert np.abs(np.diff(theirs)).sum() >= 2
    np.testing.assert_array_equal(ours, theirs)


def test_ieee1547_ramps_back_as_opender_does():
    voltages = np.repeat([1.0, 1.22, 1.0], [3, 1, 640])
    np.testing.assert_allclose(history("ieee1547", voltages, 1)[1], by_opender(voltages, 1)[1], atol=0.01)


@pytest.mark.parametrize(
    ("standard", "voltage", "step_s", "trips_after_s"),
    [
        ("ieee1547", 1.21, 0.02, 0.16),
        ("vde4105", 1.26, 0.02, 0.1),
        ("vde4105", 0.79, 0.5, 3),
        ("vde4105", 1.1201, 1, 500),  # from 1 p.u., the mean needs five sixths of its ten minutes
        ("vde4105", 1.099, 5, None),
        ("as4777", 266 / 230, 0.1, 1),
        ("as4777", 262 / 230, 1, 600 * 28 / 32),
        ("none", 1.5, 5, None),
    ],
)
def test_the_time_to_a_trip(standard, voltage, step_s, trips_after_s):
    off = history(standard, np.full(round(1.2 * (trips_after_s or 900) / step_s) + 1, voltage), step_s)[0]
    assert ((off.argmax() + 1) * step_s if off.any() else 0) == pytest.approx(trips_after_s or 0, rel=0.006)


def test_setpoints_are_rounded_and_ramped_and_never_wind_up():
    shaper = SetpointShaper(Fleet.of([Unit("PV", "pv", 1, 1000, ramp_per_s=0.2, resolution=0.03)], FEEDER), step_s=2)
    p, q = np.array([shaper.shaped(asked * ONE, -0.1 * ONE) for asked in (9, 9, 9, 9, 0.5, 0.5)])[:, :, 0].T
    assert p == pytest.approx([0.4, 0.8, 1, 1, 0.6, 0.51]) and q == pytest.approx(-0.09)

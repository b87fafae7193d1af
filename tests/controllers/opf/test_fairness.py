import numpy as np
import pytest

import cosim
from benchmarks import curtailment
from tests.support import constant

EQUAL = curtailment.EQUAL_UNITS["33 buses"]

pytestmark = pytest.mark.usefixtures("in_scratch")


def shares(result):
    return np.array([unit.curtailed_percent for unit in result.figures().sharing.by_unit])


@pytest.mark.parametrize("seed", [1, 2])
def test_the_worst_unit_loses_little_more_than_it_must(seed):
    found = curtailment.fairness(EQUAL, days=1, seed=seed)
    assert 0.999 < found["ratio"] < 1.2
    assert found["worst after"] < 0.8 * found["worst before"]


def test_a_unit_that_relieves_no_limit_loses_nothing():
    at_substation = {"name": "near", "type": "pv", "bus": 0, "rating_kw": 1000}
    result = cosim.run(
        cosim.load_scenario(EQUAL, {"objective.fairness": True, "ders": [*EQUAL["ders"], at_substation]})
    )
    assert shares(result)[-1] < 1e-3 < 10 < shares(result).max()
    solved = np.isfinite(reference := result.array("reference/p_kw"))
    assert result.array("der/p_kw")[solved] == pytest.approx(reference[solved], abs=1)


@pytest.mark.parametrize("conditions", [{}, {"extends": ["summer_day", "lab"]}])
def test_a_timed_run_shares_too(conditions):
    time = {"start": "12:00", "settle": False, "step_s": 1, "duration_s": 300}
    overrides = {"time": time, "record.reference": False, **constant(0.9, 0, 1)}
    before, after = (
        cosim.run(cosim.load_scenario(EQUAL | conditions, overrides | {"objective.fairness": fair}))
        for fair in (False, True)
    )
    assert shares(after).max() < 0.8 * shares(before).max()
    assert after.figures().limits_held

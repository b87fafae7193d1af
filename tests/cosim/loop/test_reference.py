import numpy as np
import pytest

from controllers.solvers import qp
from controllers.solvers.solution import SolverError
from cosim.report.verdict import verdict
from tests.support import constant


@pytest.mark.parametrize(
    ("buses", "base_mva", "controller"), [(300, 10, "pc"), (500, 0.01, "exact"), (1000, 100, "exact"), (700, 1, "pc")]
)
def test_an_overloaded_feeder_is_flagged_and_its_unit_gives_all_it_can(run, buses, base_mva, controller):
    overrides = {
        "grid": {"source": f"synthetic:{buses}", "load_scale": 1.5, "base_mva": base_mva},
        "ders": [{"name": "PV", "type": "pv", "spread": 1, "rating_kw": 0.5}],
        "controller.type": controller,
        "record.every": 1,
        "time.start_up_s": 0,
        **constant(1, 1, 1),
    }
    result = run("large_feeder", 0.06, overrides)
    assert result.array("reference/infeasible").all()
    assert np.median(result.array("reference/q_kvar") / result.array("der/q_max_kvar")) > 0.999
    assert "even the exact optimum breaks a limit" in verdict(result.figures(0)).details["Reach"]


def test_a_row_that_no_solver_answers_is_nan_with_a_notice(run, monkeypatch):
    calls, solve = [], qp.solve

    def fails_twice(problem):
        calls.append(problem)
        if len(calls) in (2, 3):
            raise SolverError("no answer")
        return solve(problem)

    monkeypatch.setattr(qp, "solve", fails_twice)
    result = run("normal", 0.1, {"grid.load_scale": 2.5, "grid.der_scale": 0.1})
    assert np.isnan(result.array("reference/p_kw")).all(axis=1).tolist() == [False, True, True, False, False]
    summary = result.summary(0)
    assert summary["status"] == "complete"
    assert "reference for 2 of the rows, the first at 0.02 s" in summary["notices"][-1]
    assert np.isfinite(summary["tracking"]["worst_pu"])

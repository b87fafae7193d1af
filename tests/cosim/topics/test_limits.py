"""The verdict names the limit that cost most energy and those that were given up, and the solves are counted."""

import numpy as np
import pandapower as pp
import pytest

from controllers import PCController
from cosim.report.verdict import verdict
from tests.support import constant

STEADY = {"time.step_s": 0.5, "time.start_up_s": 10, "grid.reactance_sigma_ohm": 0, **constant(1, 0, 1)}
FOR_THE_LIMITS = {"objective.gamma": 0, "objective.max_loading": 1}


def star(*laterals):
    """Laterals of (ohm, rating in A, load in kW) from a stiff substation, so that none acts on another."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 10))
    for ohm, rating_a, load_kw in laterals:
        bus = pp.create_bus(net, 10)
        pp.create_line_from_parameters(net, 0, bus, 1, ohm, ohm / 4, 0, rating_a / 1000)
        pp.create_load(net, bus, load_kw / 1000)
    return {"grid.source": net, "grid.load_scale": 1}


def pv(bus, rating_kw, **keys):
    return {"name": f"PV{bus}", "type": "pv", "bus": bus, "rating_kw": rating_kw, **keys}


@pytest.mark.parametrize("controller", ["pc", "exact", "primal_dual"])
@pytest.mark.parametrize("inverter", [{}, {"capability": "circle", "inverter_kva": 1100}])
def test_each_limit_is_charged_with_what_its_own_lateral_lost(run, controller, inverter):
    """Bus 3 gets all the Q that there is, at a far higher price than the others, and that curtails nothing."""
    keys = STEADY | FOR_THE_LIMITS | star((8, 400, 1), (0.5, 40, 1), (8, 400, 1100)) | {"controller.type": controller}
    keys["ders"] = [pv(1, 1100, **inverter), pv(2, 1500), pv(3, 200)]
    result = run("normal", 15, keys)
    figures = result.figures(0)
    late = result.array("time_s") >= 10
    lost_kwh = (result.array("der/available_kw") - result.array("der/p_kw"))[late].sum(axis=0) * 0.5 / 3600
    rating, voltage = figures.limits.curtailing[:2]
    assert (rating.quantity, voltage.quantity, voltage.place) == ("highest loading", "highest voltage", "bus 1")
    np.testing.assert_allclose([voltage.curtailed_kwh, rating.curtailed_kwh], lost_kwh[:2], rtol=0.03)
    notes = verdict(figures).notes
    assert f"the rating of line 0-2, with {rating.share_percent:.0f}% of the curtailed energy" in notes["Cost"]
    assert "gave up the lower voltage limit of bus 3 as beyond the DERs' reach or too costly." in notes["Reach"]


def test_limits_that_no_der_can_move_are_named_and_counted(run):
    keys = STEADY | FOR_THE_LIMITS | star((0.5, 400, 1), (0.5, 40, 800), (0.5, 40, 900)) | {"ders": [pv(1, 500)]}
    notes = verdict(run("normal", 12, keys).figures(0)).notes
    assert "gave up the rating of line 0-3 and 1 more, which the DERs can hardly move." in notes["Reach"]
    assert "cost most" not in notes.get("Cost", "")


def test_what_is_curtailed_for_flat_voltages_is_charged_to_no_limit(run):
    keys = STEADY | star((2, 400, 1)) | {"ders": [pv(1, 1000)], "objective.gamma": 1000}
    figures = run("normal", 12, keys).figures(0)
    assert figures.energy.peak_curtailment.kw > 50 and figures.limits is None


@pytest.mark.parametrize("keys", [{"controller.period_s": 0.04}, {"time.settle": True, "time.step_s": 0.1}])
def test_the_archive_counts_every_solve(run, keys):
    counted = []

    class Counting(PCController):
        def step(self, observation):
            setpoints = super().step(observation)
            counted.append(self.pipeline.solution.solves)
            return setpoints

    result = run("overvoltage", 0.4, keys | {"controller.type": Counting})
    solves = result.array("controller/solves")
    steps = result.rows if result.is_settled else len(counted)
    assert solves.sum() == sum(counted) >= steps
    assert result.summary(0)["solves"] == {"mean": pytest.approx(sum(counted) / steps), "most": solves.max()}
    assert run("overvoltage", 0.4, keys | {"record.every": 3}).summary(0)["solves"] == result.summary(0)["solves"]

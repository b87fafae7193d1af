import numpy as np
import pytest

import cosim
from cosim.report.summary import flatten
from cosim.report.verdict import verdict
from cosim.studies.capacity.growth import GENERATION
from cosim.studies.capacity.probe import violations_of

STEADY = {
    "time": {"step_s": 1, "start_up_s": 0},
    "grid": {"source": "ieee33", "load_scale": 0.4, "ratings": [{"buses": [0, 1], "max_a": 100}]},
    "ders": [{"name": "a", "type": "pv", "bus": 17, "rating_kw": 100}],
    "profiles": {"pv": {"type": "constant"}, "load": {"type": "constant"}},
    "objective": {"max_import_kw": 1800},
    "controller": {"type": "none"},
    "record": {"reference": False},
}


def surge(at_s, duration_s):
    """It breaks the limits of voltage, loading and import."""
    return {"events": [{"at_s": at_s, "type": "load_step", "factor": 2, "duration_s": duration_s}]}


def test_means_are_those_of_pandas_with_dead_buses_and_any_thinning(run, monkeypatch):
    monkeypatch.setattr("cosim.archive.reader._BLOCK_VALUES", 33 * 7)
    cut_off = {"at_s": 28, "type": "reconfigure", "open": [[15, 16]]}
    keys = {
        "profiles.load": {"type": "stochastic", "noise": 0.3},
        "grid.load_scale": 0.75,
        "time.start_up_s": 3,
        "objective.mean_s": 10.5,
        "objective.allowed_share": 0.1,
        "events": [*surge(15, 9)["events"], cut_off],
    }
    whole, thinned = (run(STEADY, 99, keys | {"record.every": every}) for every in (1, 7))
    voltage, current, source = (
        whole[name].iloc[3:].groupby(np.arange(96) // 10).mean()
        for name in ("bus/v_ac_pu", "line/current_a", "grid/source_kw")
    )
    means, outside = whole.figures(0).means, voltage < 0.95 - 1e-4
    assert (means.length_s, means.number, means.last_s) == (10, 10, 6)
    assert means.lowest == pytest.approx(
        (voltage.min().min(), voltage.min().idxmin(), 3 + 10 * voltage.min(axis=1).idxmin())
    )
    assert means.outside == outside.any(axis=1).sum() > 0
    assert means.worst_bus.share == (outside.sum() / voltage.count()).max()
    assert [flow.value for flow in means.flows] == pytest.approx([current["0-1"].max(), source.max()])
    assert flatten(thinned.summary(0)["means"]) == pytest.approx(flatten(whole.summary(0)["means"]))


def test_a_short_surge_passes_on_means_and_is_still_told(run):
    assert sum(check.broken for check in run(STEADY, 40, surge(5, 2)).figures(0).checks) == 3
    result = run(STEADY, 40, surge(5, 2) | {"objective.mean_s": 20})
    summary, figures = result.summary(0), result.figures(0)
    assert summary["limits_held"] is summary["loading"]["held"] is summary["exchange"]["held"] is True
    assert verdict(figures).held
    assert violations_of(figures, 1, GENERATION) == []
    assert "judged on 2 means over 20 s" in verdict(figures).limits
    assert f"fell to {result.array('bus/v_ac_pu').min():.4f} p.u." in verdict(figures).limits


@pytest.mark.parametrize(
    ("keys", "held"),
    [
        ({"allowed_share": 0.1}, True),
        ({"allowed_share": 0.09}, False),
        ({"allowed_share": 0.1, "outer_limits_pu": [0.94, 1.05]}, False),
    ],
)
@pytest.mark.parametrize("settle", [False, True])
def test_the_allowed_share_is_for_voltage_alone(run, keys, held, settle):
    objective = {f"objective.{key}": value for key, value in (keys | {"mean_s": 2}).items()}
    figures = run(STEADY, 20, surge(4, 2) | objective | {"time.settle": settle}).figures(0)
    broken = {check.kind for check in figures.checks if check.broken}
    assert broken == ({"loading", "exchange"} if held else {"loading", "exchange", "voltage"})
    assert ("The voltage kept within its limits" in verdict(figures).limits) == held


def test_a_short_last_window_is_never_passed_in_silence(run):
    calm, surging = (run(STEADY, 24, surge(at_s, 4) | {"objective.mean_s": 10}).figures(0) for at_s in (23.5, 20))
    assert verdict(calm).held
    assert "The last 4 s are not part of any mean" in verdict(calm).details["Caveats"]
    assert verdict(surging).held is None
    assert "would break a limit" in verdict(surging).limits


@pytest.mark.parametrize("part", ["en50160", "ansi_c84"])
def test_a_run_too_short_for_a_mean_is_no_pass(run, part):
    figures = run(STEADY | {"extends": part}, 20).figures(0)
    assert figures.limits_held is verdict(figures).held is None
    assert verdict(figures).limits.startswith("The 20 s are too short for one mean over 600 s")


def test_en50160_allows_its_share_below_and_none_above(run):
    def held(factor, rating_kw):
        keys = {"time.step_s": 600, "grid.ratings": [], "objective.max_import_kw": None, "ders.a.rating_kw": rating_kw}
        keys["events"] = [
            {"at_s": 0, "type": "load_step", "factor": factor, "duration_s": 600},
            {"at_s": 1200, "type": "der_outage", "der": "a"},
        ]
        figures = run(STEADY | {"extends": "en50160"}, 600 * 40, keys).figures(0)
        assert figures.means.worst_bus.share == 1 / 40
        return figures.limits_held

    assert held(3.3, 1)
    assert not held(1, 2800)


class Blip:
    """Lifts the far end over its upper limit for one tick."""

    def __init__(self, setup):
        self.rating = setup.fleet.rating

    def step(self, observation):
        power = self.rating * (observation.time_s == 2)
        return power, power


def test_the_controller_is_not_blamed_for_a_tick_whose_mean_passed(run):
    keys = surge(10, 10) | {"controller.type": Blip, "ders.a.rating_kw": 1000, "grid.ratings": []}
    by_tick, on_means = (run(STEADY, 20, keys | {"objective.mean_s": mean_s}).figures(0) for mean_s in (0, 10))
    assert "highest voltage" in verdict(by_tick).details["Cause"]
    assert on_means.limits_held is False
    assert "highest voltage" not in verdict(on_means).details["Cause"]
    assert verdict(on_means).details["Cause"].startswith("At the worst tick")  # it withholds the sun in the surge


def test_outer_limits_must_be_outer():
    with pytest.raises(cosim.InputError, match="outer_limits_pu"):
        cosim.load_scenario(STEADY, {"objective.outer_limits_pu": [0.96, 1.1]})

import numpy as np
import pandapower as pp
import pytest

from cosim.report.verdict import verdict

TOP_PU = 1.05


class Holding:
    """Absorbs reactive power for good once it has seen a violation, after sleeping on it for some steps."""

    start_up_s = 0.0

    def __init__(self, setup, sleeps):
        self.sleeps, self.seen, self.most = sleeps, 0, setup.fleet.rating

    def step(self, observation):
        self.seen += bool(self.seen or (observation.measurement and observation.measurement.voltage.max() > TOP_PU))
        return observation.now.available, -0.3 * self.most * (self.seen > self.sleeps)


@pytest.fixture(scope="module")
def scenario():
    """The regulator's one move, after 5 s, lifts the far end over its limit."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 10, "48-AL1/8-ST1A 20.0")
    pp.create_load(net, 1, 1)
    regulator = {"buses": [0, 1], "v_pu": 1.015, "band_pu": 0.02, "delay_s": 5}
    return {
        "time": {"step_s": 1},
        "grid": {"source": net, "controls": "active", "regulators": [regulator]},
        "ders": [{"name": "a", "type": "pv", "bus": 2, "rating_kw": 3000}],
        "profiles": {name: {"type": "constant"} for name in ("pv", "load")},
        "measurement": {"delay_s": 3},
        "record": {"reference": False},
    }


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize(("sleeps", "by_taps_s"), [(0, 4), (1, 0)])
def test_only_what_no_controller_could_cut_short_is_the_taps(run, scenario, sleeps, by_taps_s, every):
    controller = {"type": Holding, "options": {"sleeps": sleeps}}
    figures = run(scenario | {"controller": controller}, 20, {"record.every": every}).figures(0)
    assert (figures.taps.moves, figures.voltage.violation_after_start_s) == (1, 4 + sleeps)
    assert figures.taps.excursion_s == by_taps_s
    assert ("Tap moves alone account for 4 s" in verdict(figures).details["Taps"]) == bool(by_taps_s)
    assert figures.limits_held is False


def test_an_excursion_that_no_move_began_is_not(run, scenario):
    keys = {"controller": {"type": Holding, "options": {"sleeps": 0}}, "ders.a.rating_kw": 4000, "time.start_up_s": 0}
    result = run(scenario, 20, keys | {"grid.regulators.0.delay_s": 2})
    assert (
        np.flatnonzero(result.array("grid/violation"))[0]
        < np.flatnonzero(np.diff(result["tap/position"].squeeze()))[0] + 1
    )
    assert result.figures(0).taps.excursions == 0

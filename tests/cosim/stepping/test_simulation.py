import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import cosim
from controllers import PCController
from cosim.report.verdict import verdict
from tests.support import assert_same_numbers, constant, runpp

SHORT = {"time.duration_s": 0.2, "time.start_up_s": 0.1}
NOON = {"time.start": "2025-06-21 11:00", "time.duration_s": 5400, "grid.der_scale": 2}


def stepped(simulation, controller, seed=None):
    observation = simulation.reset(seed)
    while not simulation.done:
        observation = simulation.step(*controller.step(observation))
    return simulation.result


class Half:
    def __init__(self, setup):
        self.rating = setup.fleet.rating

    def step(self, observation):
        observation.now.available[:] = -1  # which must reach no record
        return self.rating / 2, 0 * self.rating


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("overvoltage", {"time.duration_s": 2}),
        ("overvoltage", {"time.duration_s": 0.4, "controller.alpha": 30, "controller.sensitivities": "ac"}),
        ("field", {"time.duration_s": 30}),
        ("summer_day", NOON),
        ("summer_day", NOON | {"controller.type": "droop"}),
        ("summer_day", NOON | {"controller.type": "primal_dual"}),
    ],
)
def test_a_built_in_controller_gives_the_numbers_of_a_run(run, tmp_path, monkeypatch, name, keys):
    monkeypatch.chdir(tmp_path)
    scenario = cosim.load_scenario(name, keys)
    settings, expected = scenario.settings.controller, run(name, keys["time.duration_s"], keys | {"seed": 3})
    with cosim.Simulation(scenario) as simulation:
        simulation.reset(seed=3)
        result = stepped(simulation, simulation.controller(), seed=3)
        assert_same_numbers(result, expected)
        assert simulation.verdict.startswith(verdict(expected.figures(0)).limits)
        np.testing.assert_array_equal(simulation.truth.voltage, expected.array("bus/v_ac_pu", -1))
    assert result.attrs["controller"] == settings.type and list(tmp_path.iterdir()) == []


def test_a_new_seed_reads_no_file_and_keeps_the_units_in_place(tmp_path):
    pp.to_json(pandapower.networks.case33bw(), tmp_path / "feeder.json")
    keys = {"grid": {"source": str(tmp_path / "feeder.json"), "load_scale": 0.5}, "time": {"duration_s": 0.1}}
    simulation = cosim.Simulation(keys | {"ders": [{"name": "PV", "type": "pv", "spread": 0.2, "rating_kw": 100}]})
    (tmp_path / "feeder.json").unlink()
    one, other = (stepped(simulation, Half(simulation.setup), seed) for seed in (1, 2))
    assert one.labels("der") == other.labels("der") and one.attrs["controller"] == "own loop"
    assert 0 < one.array("der/available_kw").min() != other.array("der/available_kw").min()


def test_an_archive_is_kept_only_of_the_last_run_and_replaces_no_other(tmp_path):
    scenario, path = cosim.load_scenario("normal", SHORT), tmp_path / "run.h5"
    with cosim.Simulation(scenario, output=path) as simulation:
        for seed in (1, 2):
            simulation.reset()  # and is dropped
            stepped(simulation, PCController(simulation.setup), seed).close()
    with cosim.open_result(path) as result:
        assert (result.status, result.attrs["seed"], list(tmp_path.iterdir())) == ("complete", 2, [path])
    with pytest.raises(cosim.InputError, match="exists"):
        cosim.Simulation(scenario, output=path).reset()


def test_misuse_is_named_and_a_collapse_ends_the_run():
    ders = [{"name": "PV", "type": "pv", "bus": 17, "rating_kw": 9000, "capability": "circle"}]
    simulation = cosim.Simulation(cosim.load_scenario("normal", SHORT | {"ders": ders}))
    with pytest.raises(cosim.InputError, match="call reset first"):
        simulation.step([0], [0])
    simulation.reset()
    for p, fault in (([np.nan], "NaN"), ([0, 0], "unequal length")):
        with pytest.raises(cosim.InputError, match=fault):
            simulation.step(p, [0])
    with pytest.raises(cosim.RunError, match="They are the cause"):
        simulation.step([0], [-0.9])
    assert simulation.done and simulation.result.status == "failed"


def test_the_sensitivities_are_runpps_at_no_load():
    setup = cosim.Simulation(cosim.load_scenario("normal", constant(1, 1, 1))).setup
    net = pandapower.networks.case33bw()
    net.load["scaling"] = 0.0
    unit = pp.create_sgen(net, setup.feeder.bus_id[setup.fleet.bus[3]], 0)
    for matrix, powers in zip(setup.sensitivities(), ([1e-3, 0], [0, 1e-3]), strict=True):
        net.sgen.loc[unit, ["p_mw", "q_mvar"]] = powers
        assert matrix.shape == (33, 10)
        np.testing.assert_allclose(matrix[:, 3], (runpp(net, tolerance_mva=1e-10) - 1) / 1e-4, rtol=1e-3, atol=1e-9)

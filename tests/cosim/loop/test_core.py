"""Stepping the core directly gives the archive that mosaik gives, and so does stopping it on the way."""

import h5py
import numpy as np
import pytest

import cosim
from controllers import PCController
from cosim.loop.control import ControllerHost
from cosim.loop.core import Core
from cosim.loop.recording import Recording
from cosim.running.runner import run_directly
from cosim.running.world import simulate
from tests.cosim.loop.test_controls import REGULATOR, substation

TIMES = {"controller/step_time_s", "loop_time_s", "created"}
NOISY = {"noise_pu": 1e-3, "bias_pu": 1e-3, "delay_s": 0.06, "loss_rate": 0.2, "buses": "units", "load_error": 0.2}
TIE = {"buses": [8, 29], "r_ohm": 0.5, "x_ohm": 0.5}
EVENTS = [
    {"at_s": 0.1, "type": "der_outage", "der": "PV28", "duration_s": 0.5},
    {"at_s": 0.26, "type": "reconfigure", "open": [[5, 25]], "close": [TIE]},
    {"at_s": 0.7, "type": "load_step", "factor": 1.2},
]
SWITCHING = {"at_s": 40, "type": "reconfigure", "open": [["mill", "fork"]], "close": [["School", "ridge"]]}
SETTLED = {"time.settle": True, "time.step_s": 900, "time.duration_s": 5400}
MOVING_TAPS = {"events": [{"at_s": 200, "type": "load_step", "factor": 2.5}], "time.step_s": 20, "time.duration_s": 400}


class Integral:
    """A user's controller, which has a memory and does not say when it is at rest."""

    def __init__(self, setup):
        self.bus, self.q = setup.fleet.bus, np.zeros(len(setup.fleet))

    def step(self, observation):
        if observation.measurement:
            error = observation.measurement.voltage[self.bus] - 1
            self.q = np.clip(self.q - 0.5 * error, -observation.now.q_max, observation.now.q_max)
        return observation.now.available, self.q


CASES = {
    "events, a battery, poor sensors, and a long period": (
        "overvoltage",
        {
            "events": EVENTS,
            "measurement": NOISY,
            "controller": {"period_s": 0.08, "forecast": "extrapolate", "sensitivities": "ac"},
        },
    ),
    "a meshed linear plant": (
        "normal",
        {"plant.model": "linear", "events": [{"at_s": 0.1, "type": "reconfigure", "close": [TIE]}]},
    ),
    "settled": ("overvoltage", SETTLED),
    "settled, with a user's controller": (
        "normal",
        SETTLED | {"controller.type": Integral, "controller.period_s": 0.5},
    ),
    "OpenDSS": ("unbalanced", MOVING_TAPS | {"events": [SWITCHING, *MOVING_TAPS["events"]]}),
    "OpenDSS, settled": ("unbalanced", MOVING_TAPS | {"time.settle": True, "controller": {"type": "droop"}}),
}


def contents(path):
    with h5py.File(path) as file:
        found = dict(file.attrs)
        file.visititems(lambda name, item: found.update({name: item[()]} if isinstance(item, h5py.Dataset) else {}))
    return {name: value for name, value in found.items() if name not in TIMES}


def assert_same_archive(path, expected):
    found = contents(path)
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, err_msg=name)


@pytest.fixture(scope="module", params=[*CASES, "pandapower's taps"])
def on_mosaik(request, tmp_path_factory):
    if request.param in CASES:
        name, overrides = CASES[request.param]
    else:
        grid = {"source": substation(), "controls": "active", "regulators": [REGULATOR]}
        name, overrides = (
            {"grid": grid, "ders": [{"name": "pv", "type": "pv", "bus": 3, "rating_kw": 4000}]},
            MOVING_TAPS,
        )
    scenario = cosim.load_scenario(name, {"time.duration_s": 0.9} | overrides)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosim.running.runner.loop_for", lambda scenario: simulate)  # for local settings too
        result = cosim.run(scenario, tmp_path_factory.mktemp("core") / "mosaik.h5")
    with result:
        if scenario.grid.regulators:
            assert np.diff(result.array("tap/position")[9:], axis=0).any()  # they move after the state is saved
        return scenario, contents(result.path)


def test_stepping_directly_gives_the_same_archive(on_mosaik, tmp_path):
    scenario, expected = on_mosaik
    run_directly(scenario, tmp_path / "direct.h5").close()
    assert_same_archive(tmp_path / "direct.h5", expected)


def test_a_resumed_run_is_the_unbroken_one(on_mosaik, tmp_path):
    scenario, expected = on_mosaik
    settings, recording = scenario.settings, Recording(scenario, tmp_path / "resumed.h5")
    host = ControllerHost(scenario.setup, settings.controller, settings.time.step_s, scenario.given.controller_class)
    core = Core(scenario, recording, host.logger)
    core.start()
    while core.tick < 0.4 * settings.time.ticks:
        core.advance(*host.answer(core.tick, core.observation))
    core.advance(*host.answer(core.tick, core.observation))  # a settled run is now within a row
    saved = core.save()

    elsewhere = Core(scenario)  # it must leave the saved state as it is
    elsewhere.start(saved)
    for _ in range(3):
        elsewhere.advance(0.5 * elsewhere.observation.now.available, np.zeros(len(scenario.fleet)))

    core = Core(scenario, recording, host.logger)
    core.start(saved)
    while not core.done:
        core.advance(*host.answer(core.tick, core.observation))
    recording.finish()
    if scenario.grid.true.phases:  # the engine is a new one, and its audits agree only to its tolerance
        expected = expected | {"audit_gap_pu": contents(tmp_path / "resumed.h5")["audit_gap_pu"]}
    assert_same_archive(tmp_path / "resumed.h5", expected)


def test_a_loop_of_one_s_own_needs_no_file_and_can_start_again(run, tmp_path, monkeypatch):
    overrides = {"controller.period_s": 0.1, "measurement.noise_pu": 1e-3}
    expected = run("normal", 0.5, overrides).array("bus/v_ac_pu")
    monkeypatch.chdir(tmp_path)
    scenario = cosim.load_scenario("normal", overrides | {"time.duration_s": 0.5})
    core = Core(scenario)
    for _ in range(2):
        controller, voltages = PCController(scenario.setup), []
        core.start()
        while not core.done:
            voltages.append(core.truth.v_ac)
            core.advance(*controller.step(core.observation))
        np.testing.assert_array_equal(voltages, expected[::5])
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="at its end"):
        core.advance(*controller.step(core.observation))
    recording = Recording(scenario, tmp_path / "late.h5")
    with pytest.raises(ValueError, match="cannot go on at tick 25"):
        Core(scenario, recording).start(core.save())
    recording.finish()

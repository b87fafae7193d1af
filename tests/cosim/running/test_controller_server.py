"""A controller in another process, on loopback."""

import contextlib
import signal
import socket
import subprocess
from pathlib import Path

import pytest

import cosim
from tests.support import COSIM, assert_same_numbers

INTEGRAL = f"{Path(__file__).parents[3]}/examples/tutorial/integral.py:Integral"


@contextlib.contextmanager
def serving(offered=INTEGRAL):
    command = [*COSIM, "serve", "--port", "0", "--controller", offered]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.kill()


@pytest.fixture(scope="module")
def address():
    with serving() as (_, where):
        yield where


@pytest.mark.parametrize(
    "controller", [{}, {"sensitivities": "jacobian"}, {"type": INTEGRAL, "options": {"threshold_pu": 1.0}}]
)
def test_the_same_numbers_as_in_process(run, address, controller):
    assert address.startswith("127.0.0.1:")
    setting = {
        "measurement": {"noise_pu": 1e-4, "delay_s": 0.04},
        "events": [{"at_s": 0.5, "type": "reconfigure", "open": [[5, 25]]}],
    }
    here, there = (run("normal", 1, setting | {"controller": controller | link}) for link in ({}, {"connect": address}))
    assert_same_numbers(here, there)


def test_a_served_subclass_of_pc_gets_its_keys_and_tells_of_its_limits(run, tmp_path):
    (tmp_path / "mine.py").write_text("from controllers import PCController\nclass Mine(PCController): pass\n")
    keys = {"controller.sensitivities": "ac", "controller.type": f"{tmp_path / 'mine.py'}:Mine"}
    with serving(keys["controller.type"]) as (_, where):
        there = run("overvoltage", 2, keys | {"controller.connect": where})
    here = run("overvoltage", 2, {"controller.sensitivities": "ac"})
    assert (there.array("der/q_kvar") == here.array("der/q_kvar")).all()
    assert there.attrs["limits"] == here.attrs["limits"]


def test_the_server_runs_no_file_that_a_peer_names(run, address, tmp_path):
    (tmp_path / "other.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(cosim.RunError, match="does not offer it"):
        run("normal", 1, {"controller": {"type": f"{tmp_path}/other.py:C", "connect": address}})
    assert not (tmp_path / "ran").exists()


def test_a_served_controller_that_raises_is_reported(run, address):
    with pytest.raises(cosim.RunError, match=r"integral.py:Integral raised at tick 0"):
        run("normal", 1, {"controller": {"type": INTEGRAL, "options": {"threshold_pu": "high"}, "connect": address}})


@pytest.mark.parametrize(("listening", "message"), [(False, "cannot be reached"), (True, "gave no answer for 1 s")])
def test_a_peer_that_is_absent_or_mute(run, listening, message):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        with pytest.raises(cosim.RunError, match=message):
            run("normal", 1, {"controller": {"connect": f"127.0.0.1:{ours.getsockname()[1]}", "timeout_s": 1}})


@pytest.mark.parametrize(
    ("blow", "message"), [(signal.SIGKILL, "closed the connection|gave no answer"), (signal.SIGSTOP, "gave no answer")]
)
def test_a_peer_that_dies_or_freezes(tmp_path, blow, message):
    with serving() as (process, where):
        scenario = cosim.load_scenario("normal", {"controller": {"connect": where, "timeout_s": 2}})
        with pytest.raises(cosim.RunError, match=message) as caught:
            cosim.run(scenario, tmp_path / "r.h5", progress=lambda ticks: ticks == 20 and process.send_signal(blow))
    with cosim.open_result(caught.value.archive) as result:
        assert result.status == "failed"
        assert 20 <= result.rows < 100


@pytest.mark.parametrize("controller", [{"sensitivities": "ac"}, {"type": INTEGRAL, "options": {"gain": 100}}])
def test_a_served_controller_settles_with_few_sensors_and_limits_on_flows(run, address, controller):
    setting = {"time.settle": True, "time.step_s": 900, "objective.max_export_kw": 7000, "controller": controller}
    here = run("few_sensors", 1800, setting)
    assert here.array("grid/settled").all()
    assert_same_numbers(here, run("few_sensors", 1800, setting | {"controller.connect": address}))

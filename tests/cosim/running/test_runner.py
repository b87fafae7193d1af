"""Nothing is lost, whatever ends a run."""

import resource
import shutil
import signal
import subprocess
import time

import h5py
import pytest

import cosim
from cosim.files.output import Reservation
from tests.support import COSIM

SHORT = ["--set", "time.duration_s=0.1"]
LONG = ["run", "normal", "--set", "time.duration_s=3600", "--quiet"]


def wait_for_rows(path, process):
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline and process.poll() is None:
        try:
            with cosim.open_result(path) as result:
                if result.rows:
                    return result.rows
        except cosim.InputError:
            pass
        time.sleep(0.1)
    process.kill()
    raise AssertionError(f"no rows came: {process.communicate()}")


def test_a_diverging_power_flow_ends_the_run_and_keeps_its_rows(cli):
    status, out, err = cli("run", "normal", "-o", "r.h5", "--set", "events=[{at_s: 1, type: load_step, factor: 30}]")
    assert (status, out) == (1, "")
    for words in ("at 1 s", "flat start", "total load was 6", "Likely cause: more load", "r.h5"):
        assert words in err
    assert "Traceback" not in err
    with cosim.open_result("r.h5") as result:
        assert (result.status, result.rows) == ("failed", 50)
    assert "partial (failed)" in cli("compare", "r.h5")[2]


def test_an_existing_file_is_replaced_only_by_force_and_a_finished_run(cli, tmp_path):
    (tmp_path / "r.h5").write_text("earlier")
    assert cli("run", "normal", "-o", "r.h5", *SHORT)[0] == 2
    assert cli("run", "normal", "-o", "r.h5", "--force", "--set", "grid.load_scale=30")[0] == 1
    assert (tmp_path / "r.h5").read_text() == "earlier"
    assert cli("run", "normal", "-o", "r.h5", "--force", "--quiet", *SHORT) == (0, "r.h5\n", "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.h5", "r.partial.h5"]
    assert cosim.open_result("r.h5").status == "complete"


def test_two_runs_never_share_a_file(cli, tmp_path):
    held = Reservation(tmp_path / "r.h5")
    status, _, err = cli("run", "normal", "-o", "r.h5", "--force", *SHORT)
    assert status == 2
    assert "another run is writing" in err
    held.release()
    claims = [Reservation.fresh(tmp_path, "x") for _ in range(3)]
    assert len({claim.path for claim in claims}) == 3


def test_ctrl_c(tmp_path):
    with subprocess.Popen([*COSIM, *LONG, "-o", tmp_path / "r.h5"], stderr=subprocess.PIPE, text=True) as process:
        rows = wait_for_rows(tmp_path / "r.h5", process)
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "Traceback" not in err
    with h5py.File(tmp_path / "r.h5") as file:
        assert file.attrs["status"] == "interrupted"
        assert len(file["bus/v_ac_pu"]) == len(file["reference/p_kw"]) >= rows
        assert f"interrupted at {len(file['time_s']) * 0.02:g} s" in err


def test_kill_9(cli, eventful, tmp_path):
    shutil.copy(eventful.path, tmp_path / "r.h5")
    with subprocess.Popen([*COSIM, *LONG, "-o", tmp_path / "r.h5", "--force"]) as process:
        rows = wait_for_rows(tmp_path / "r.partial.h5", process)
        process.kill()
    assert (tmp_path / "r.h5").read_bytes() == eventful.path.read_bytes()
    status, out, err = cli("compare", "r.partial.h5")
    assert status == 0
    assert "is partial" in err
    assert "(partial)" in out
    assert cosim.open_result("r.partial.h5").rows >= rows
    assert cli("run", "normal", "-o", "r.h5", "--force", *SHORT)[0] == 0  # its lock died with it


def test_a_full_disk(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_000, 3_000_000))

    ended = subprocess.run(
        [*COSIM, *LONG, "-o", tmp_path / "r.h5"], preexec_fn=small_disk, capture_output=True, text=True, timeout=200
    )
    assert ended.returncode == 1
    assert "cannot be written further" in ended.stderr
    assert "Traceback" not in ended.stderr
    with cosim.open_result(tmp_path / "r.h5") as result:
        assert result.status == "failed"
        assert result.rows > 300
        assert result.array("bus/v_ac_pu").min() > 0.9


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1 / 0", "raised at tick 5 (0.1 s): ZeroDivisionError: division by zero"),
        ("exit(3)", "raised at tick 5"),
        ("return p * float('nan'), p", "returned NaN or infinity at tick 5"),
        ("return p[:3], p[:3]", "returned the shape (2, 3) at tick 5"),
        ("return p, p[:3]", "returned arrays of unequal length at tick 5"),
        ("return None", "returned something other than real numbers at tick 5"),
    ],
)
def test_a_faulty_controller_is_named_with_the_tick(cli, tmp_path, fault, message):
    (tmp_path / "mine.py").write_text(
        f"""
class Mine:
    def __init__(self, setup, at_s):
        self.at_s = at_s
    def step(self, observation):
        p = observation.now.available
        if observation.time_s > self.at_s:
            {fault}
        return p, 0 * p
"""
    )
    status, _, err = cli(
        "run", "normal", "-o", "r.h5", "--set", "controller={type: mine.py:Mine, options: {at_s: 9e-2}}"
    )
    assert status == 1
    assert f"controller mine.py:Mine {message}" in err
    assert cosim.open_result("r.h5").rows == 5
    assert "missing a required argument: 'at_s'" in cli("check", "normal", "--set", "controller.type=mine.py:Mine")[2]

import subprocess
import sys

import pytest

import cosim
from cosim.scenario.text.bundle import bundled


def test_run_prints_the_comparison_and_leaves_an_archive_in_results(cli, tmp_path):
    status, out, err = cli("run", "pv_outage", "--set", "time.duration_s=2", "--details")
    (archive,) = (tmp_path / "results").iterdir()
    assert status == 0
    assert archive.name in out
    assert "Linear against AC" in out
    assert "Fast solver against the full one" in out
    assert "100/100" in err
    assert "does not happen" in err


def test_check_says_what_it_understood(cli):
    status, out, _ = cli("check", "reconfiguration")
    assert status == 0
    for words in ("33 at 12.66 kV", "3715 kW", "202.677 kW", "0.91309 p.u. (bus 17)", "open 5–25, close 8–29"):
        assert words in out


def test_scenarios_and_init(cli, tmp_path):
    assert all(name in cli("scenarios")[1] for name in bundled())
    assert cli("init", "pv_outage")[0] == cli("check", "pv_outage.yaml")[0] == 0
    (tmp_path / "pv_outage.yaml").write_text("edited")
    assert cli("init", "pv_outage")[0] == cli("init", "nothing")[0] == 2
    assert (tmp_path / "pv_outage.yaml").read_text() == "edited"


def test_tracebacks_come_only_with_debug(cli):
    assert "Traceback" not in cli("run", "absent.yaml")[2]
    status, _, err = cli("run", "absent.yaml", "--debug")
    assert status == 2
    assert "Traceback" in err


def test_real_time_waits_for_the_clock_and_reports_misses_once(cli):
    status, out, _ = cli("run", "normal", "--real-time", "-o", "slow.h5", "--set", "time={duration_s: 1, step_s: 0.1}")
    assert status == 0
    assert out.count("missed deadlines") == 1
    assert cosim.open_result("slow.h5").attrs["loop_time_s"] > 0.79
    cli("run", "normal", "--real-time", "-o", "late.h5", "--set", "time={duration_s: 1e-4, step_s: 1e-6}")
    assert cosim.open_result("late.h5").attrs["missed_deadlines"] == 99


def test_a_controller_from_an_entry_point(run, tmp_path, monkeypatch):
    (tmp_path / "lab-1.dist-info").mkdir()
    (tmp_path / "lab-1.dist-info/METADATA").write_text("Name: lab\nVersion: 1\n")
    (tmp_path / "lab-1.dist-info/entry_points.txt").write_text(
        "[pc_cosim.controllers]\nidle = controllers.local.uncontrolled:NoControl\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    result = run("normal", 0.1, {"controller.type": "idle"})
    assert result["der/setpoint_kw"]["PV2"].iloc[-1] == pytest.approx(650)


def test_compare_loads_nothing_heavy(eventful):
    script = (
        "import atexit, sys; from cosim.cli import main\n"
        "atexit.register(lambda: print({'pandapower', 'mosaik', 'numba', 'pandas'} & set(sys.modules)))\n"
        "main(sys.argv[1:])"
    )
    ended = subprocess.run(
        [sys.executable, "-c", script, "compare", eventful.path], capture_output=True, text=True, check=True
    )
    assert ended.stdout.endswith("set()\n")

"""`cosim check` calls nothing valid that `cosim run` cannot start."""

from pathlib import Path

import pytest

from tests.opendss_support import write

BROKEN = """
class Unborn:
    def __init__(self, setup):
        raise ValueError("no licence")
    def step(self, observation): ...

class Mute:
    def __init__(self, setup): ...
    def step(self, observation): ...
"""


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("grid.load_scale=60", "more load than the feeder can carry"),
        ("controller.type=broken.py:Unborn", "no licence"),
        ("controller.type=broken.py:Mute", "broken.py:Mute"),
    ],
)
def test_what_fails_at_once_is_not_valid(cli, override, cause):
    Path("broken.py").write_text(BROKEN)
    status, out, err = cli("check", "normal", "--set", override)
    assert status == 2
    assert "valid" not in out
    assert "the run cannot start" in err
    assert cause in " ".join(err.split())
    assert cli("run", "normal", "--set", override, "--set", "time.duration_s=0.1")[0] == 1


def test_an_unbalanced_feeder_is_judged_at_the_runs_own_load(cli):
    write(Path(), "New Load.huge bus1=a kv=12.47 kw=900000 vminpu=0.001 vlowpu=0")
    Path("heavy.yaml").write_text("grid: {source: Master.dss}\nders: [{name: roof, type: pv, bus: a, rating_kw: 9}]")
    assert cli("check", "heavy.yaml")[0] == 2
    status, out, _ = cli("check", "heavy.yaml", "--set", "grid.load_scale=0.001")
    assert status == 0
    assert "valid" not in out
    assert "the script's own base case has no solution" in " ".join(out.split())


def test_a_script_whose_base_case_has_no_solution_is_not_valid_though_its_first_step_has_one(cli):
    shape = "New LoadShape.low npts=1 interval=24 mult=[0.001]"
    write(Path(), f"{shape}\nNew Load.huge bus1=a kv=12.47 kw=900000 vminpu=0.001 vlowpu=0 daily=low")
    Path("heavy.yaml").write_text("grid: {source: Master.dss, adopt_profiles: true}\ncontroller: {type: none}")
    status, out, err = cli("check", "heavy.yaml")
    assert status == 2
    assert "valid" not in out
    assert "base case has no solution" in " ".join(err.split())


def test_a_peer_is_not_called(cli):
    assert cli("check", "normal", "--set", "controller.connect=127.0.0.1:1")[0] == 0

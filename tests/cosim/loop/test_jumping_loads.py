import pytest

import cosim
from cosim.studies.capacity.probe import OF_THE_RUN, probe_of
from cosim.studies.runs import pack
from cosim.studies.trial.findings import of_run
from cosim.studies.trial.replays import Replayed
from cosim.studies.worker import Outcome, work
from tests.support import constant

SCRIPT = """
    New Circuit.c basekv=12.47 bus1=a pu=1.04 mvasc3=1e6 mvasc1=1e6
    New Line.l bus1=a bus2=b r1=5 x1=0.1 r0=5 x0=0.1 c1=0 c0=0 length=1
    New Load.l bus1=b kv=12.47 kw=1000 kvar=0 model=4 cvrwatts=-2 {band}
    Set voltagebases=[12.47]
    Calcvoltagebases
"""
LARGE_JUMP = SCRIPT.replace("cvrwatts=-2", "cvrwatts=-6")  # of 250 kW, which moves the voltage by 0.008 p.u.


def test_a_power_flow_lost_at_a_load_s_jump_is_not_blamed_on_the_units(tmp_path):
    def run(band):
        (script := tmp_path / f"{len(band)}.dss").write_text(LARGE_JUMP.format(band=band))
        written = {
            "grid": {"source": str(script)},
            "ders": [{"name": "pv", "type": "pv", "bus": "b", "rating_kw": 1200}],
            "controller": {"type": "none"},
        }
        scenario = cosim.load_scenario(written, {"time.duration_s": 0.1, **constant(1, 0, 1)})
        return cosim.run(scenario, script.with_suffix(".h5"))

    with pytest.raises(cosim.RunError, match=r"load at bus b.* makes its power jump"):
        run("")
    assert run("vmaxpu=1.15").array("bus/v_ac_pu").max() == pytest.approx(1.05, abs=6e-3)


def test_a_capacity_that_ends_at_a_load_s_jump_is_not_put_down_to_the_voltage(tmp_path):
    script = tmp_path / "jump.dss"
    script.write_text(LARGE_JUMP.format(band=""))
    unit = {"name": "pv", "type": "pv", "bus": "b", "rating_kw": 1200}
    written = {"grid": {"source": str(script)}, "ders": [unit], "controller": {"type": "none"}}
    scenario = cosim.load_scenario(written, {"time.duration_s": 0.1, **constant(1, 0, 1)})
    probe = probe_of(work(pack(scenario, {}, {}), cosim.__version__), scenario.settings, 1.0, 1200.0, 0.05)
    (violation,) = probe.violations
    assert violation.limit in OF_THE_RUN
    assert "widen the loads' vminpu and vmaxpu" in violation.text


def test_a_trial_does_not_call_a_load_s_jump_a_collapse():
    outcome = Outcome(None, "widen the loads' vminpu and vmaxpu.", diverged_s=1.0, at_load_jump=True)
    replayed = Replayed(None, None, outcome)
    assert replayed.violations == ["failure"]
    assert of_run(replayed) == "the run failed: widen the loads' vminpu and vmaxpu."


def test_a_load_whose_small_jump_leaves_no_solution_stays_at_the_edge_of_its_band(tmp_path):
    # The unit's surplus lifts the bus to 1.05 p.u. where the load takes its power of halfway through the jump.
    (script := tmp_path / "small.dss").write_text(SCRIPT.format(band="").replace("kw=1000", "kw=100"))
    halfway_kw = 100 * (1 + 1.05**-2) / 2
    exported_kw = 1000 * 1.05 * (1.05 - 1.04) * 12.47**2 / 5
    unit = {"name": "pv", "type": "pv", "bus": "b", "rating_kw": halfway_kw + exported_kw}
    written = {"grid": {"source": str(script)}, "ders": [unit], "controller": {"type": "none"}}
    keys = {"time.duration_s": 0.1, **constant(1, 0, 1)}
    with pytest.raises(cosim.RunError, match="makes its power jump"):
        cosim.run(cosim.load_scenario(written, keys | {"plant.solver": "opendss"}), tmp_path / "engine.h5")
    result = cosim.run(cosim.load_scenario(written, keys), tmp_path / "fast.h5")
    assert result.array("bus/v_ac_pu")[-1].max() == pytest.approx(1.05, abs=4e-4)


class Cancelling:
    """Its P and Q cancel on the linear model, which then shows an ordinary voltage."""

    def __init__(self, setup):
        self.power = 0.7 * setup.fleet.rating

    def step(self, observation):
        return self.power, -self.power


def test_a_controller_s_collapse_is_not_blamed_on_a_jump_nearby(tmp_path):
    (script := tmp_path / "weak.dss").write_text(SCRIPT.format(band="").replace("=0.1", "=5").replace("=1000", "=100"))
    unit = {"name": "pv", "type": "pv", "bus": "b", "rating_kw": 20_000, "capability": "circle"}
    written = {"grid": {"source": str(script)}, "ders": [unit], "controller": {"type": Cancelling}}
    with pytest.raises(cosim.RunError, match="They are the cause"):
        cosim.run(cosim.load_scenario(written, {"time.duration_s": 0.1, **constant(1, 0, 1)}), tmp_path / "run.h5")


def test_an_engine_that_fails_at_its_first_solve_is_asked_again(cli, tmp_path):
    weak = SCRIPT.format(band="vminpu=0.7").replace("=0.1", "=5").replace("pu=1.04", "pu=1.02")
    (tmp_path / "weak.dss").write_text(weak.replace("kw=1000 kvar=0", "kw=9000 pf=0.95").replace("cvrwatts=-2", ""))
    (tmp_path / "weak.yaml").write_text("grid: {source: weak.dss, load_scale: 1.2}\nders: []\n")
    assert "unexpected" not in cli("check", tmp_path / "weak.yaml")[2]

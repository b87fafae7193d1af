"""The power flow with the droop inside it gives the equilibrium of the rounds, and that of the OpenDSS engine."""

import numpy as np
import pytest

import cosim
from cosim.loop.settling import DroopQstsPlant
from tests.opendss_support import SMALL, PlainEngine

DAY = {
    "time": {"start": "00:00", "duration_s": 86_400, "step_s": 3600, "settle": True},
    "controller": {"type": "droop"},
    "events": [{"at_s": 39_600, "type": "der_outage", "der": "farm", "duration_s": 7200}],
    "record.reference": False,
}
#: Curves that are nearly steps, on which Newton's method goes round in a circle, so that the rounds take over.
STEEP = {"controller.volt_var_pu": [0.97, 0.972, 1.02, 1.022], "controller.volt_watt_pu": [1.03, 1.035]}


@pytest.mark.parametrize("keys", [{}, {"grid.der_scale": 2.5}, STEEP], ids=["usual", "large units", "steep curves"])
def test_the_equilibrium_is_that_of_the_rounds(tmp_path, monkeypatch, keys):
    scenario = cosim.load_scenario("unbalanced", DAY | keys)
    with cosim.run(scenario, tmp_path / "inside.h5") as inside:
        monkeypatch.setattr(DroopQstsPlant, "suits", lambda scenario: False)
        with cosim.run(scenario, tmp_path / "rounds.h5") as rounds:
            assert abs(rounds.array("der/q_kvar")).max() > 10
            assert inside.array("grid/settled").all()
            if keys is not STEEP:
                assert inside.array("grid/rounds").sum() < 0.75 * rounds.array("grid/rounds").sum()
            np.testing.assert_array_equal(inside.array("tap/position"), rounds.array("tap/position"))
            np.testing.assert_allclose(inside.array("bus/v_ac_pu"), rounds.array("bus/v_ac_pu"), rtol=0, atol=1e-5)


def test_the_engine_finds_the_voltage_at_which_the_curve_gives_these_powers(tmp_path):
    script = tmp_path / "small.dss"
    script.write_text(SMALL.format(more=""))
    unit = {"name": "pv", "type": "pv", "bus": "a.2", "rating_kw": 2000, "inverter_kva": 2500}
    written = {"grid": {"source": str(script)}, "ders": [unit], "profiles": {"pv": {"type": "constant", "value": 1}}}
    noon = {"time.start": "12:00", "time.duration_s": 3600, "events": []}
    with cosim.run(cosim.load_scenario(written, DAY | noon), tmp_path / "run.h5") as result:
        assert result.array("grid/rounds").tolist() == [1]
        p_kw = result.array("der/p_kw").item()
        q_kvar = result.array("der/q_kvar").item()
        load_kw = result.array("bus/load_kw").sum()
    engine = PlainEngine(script)
    engine.run(f"edit load.one kw={load_kw} kvar={load_kw / 3}")
    engine.run(f"new generator.pv bus1=a.2 phases=1 kv=7.2 kw={p_kw} kvar={q_kvar} vmaxpu=1.5")
    engine.solve()
    (voltage,) = engine.voltages(["a.2"])
    assert 1.021 < voltage < 1.06
    assert q_kvar == pytest.approx(-0.44 * 2500 * (voltage - 1.02) / 0.06, abs=0.1)

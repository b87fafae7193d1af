"""`grid.source_pu`, `grid.taps` and a script's `grid.regulators`, against plain runpp and the plain engine."""

from pathlib import Path

import pandapower as pp
import pytest

import cosim
from tests.opendss_support import HILLSIDE, PlainEngine
from tests.support import constant, runpp

pytestmark = pytest.mark.usefixtures("in_scratch")


def substation():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", tap_pos=0)
    pp.create_line(net, 1, 2, 0.2, "NAYY 4x150 SE")
    pp.create_load(net, 2, 0.05)
    pp.create_shunt(net, 2, q_mvar=-0.01, step=0, max_step=3)
    return net


def scenario(source, **grid):
    """With a unit that has no sun, so that the feeder is as its engine has it."""
    return cosim.load_scenario(
        {
            "grid": {"source": source, **grid},
            "time": {"step_s": 1, "duration_s": 60},
            "ders": [{"name": "pv", "type": "pv", "spread": 0.01, "rating_kw": 1}],
            "controller": {"type": "none"},
            "record": {"reference": False},
            **constant(0, 0, 1),
        }
    )


def assert_is_the_engines(result, engine):
    assert result.array("bus/v_ac_pu", -1) == pytest.approx(engine.voltages(result.array("bus/name")), abs=1e-6)


def edited(*lines):
    """The plain engine on a copy of the script that ends in more lines."""
    path = Path("edited.dss").resolve()
    path.write_text("\n".join([HILLSIDE.read_text(), *lines]))
    return PlainEngine(path)


def test_a_source_voltage_a_tap_and_a_step_are_those_of_runpp():
    net = substation()
    result = cosim.run(scenario(net, source_pu=1.03, taps={"Transformer 0-1": 2, "shunt 2": 3}))
    net.ext_grid["vm_pu"] = 1.03
    net.trafo["tap_pos"] = 2
    net.shunt["step"] = 3
    assert result.array("bus/v_ac_pu", -1) == pytest.approx(runpp(net), abs=1e-6)


def test_a_tap_that_may_move_starts_where_it_was_put():
    keys = {"controls": "active", "regulators": [{"buses": [0, 1], "delay_s": 10}], "taps": {"transformer 0-1": 2}}
    positions = cosim.run(scenario(substation(), **keys))["tap/position"]["transformer 0-1"]
    assert (positions.iloc[0], positions.iloc[-1]) == (2, 0)


def test_a_scripts_regulators_answer_another_source_voltage_as_in_the_engine():
    assert_is_the_engines(cosim.run(scenario(str(HILLSIDE), source_pu=0.98)), edited("vsource.source.pu=0.98"))


def test_a_scripts_taps_and_capacitors_stay_where_they_were_put():
    taps = {"transformer.reg_a": -3, "transformer.substation": 2, "capacitor.mill": 0}
    commands = ["transformer.reg_a.wdg=2 tap=0.98125", "transformer.substation.wdg=2 tap=1.0125"]
    engine = PlainEngine(HILLSIDE)
    engine.run(*commands, "capacitor.mill.states=[0]")
    engine.solve()
    assert_is_the_engines(cosim.run(scenario(str(HILLSIDE), taps=taps)), engine)


def test_a_scripts_tap_that_may_move_starts_where_it_was_put():
    result = cosim.run(scenario(str(HILLSIDE), controls="active", taps={"transformer.reg_a": -5}))
    positions = result["tap/position"]["transformer.reg_a"].to_numpy()
    assert (positions[:15] == -5).all() and positions[15:].min() > -6 and positions[-1] > 0  # its delay is 15 s
    assert abs(positions[1:] - positions[:-1]).max() == 1


@pytest.mark.parametrize(("buses", "names"), [(["sub", "head"], "abc"), (["head.2", "sub.2"], "b")])
def test_a_set_point_is_that_of_an_edited_regcontrol(buses, names):
    relay_v = 12470 / 3**0.5 / 60
    engine = edited(*(f"regcontrol.reg_{name}.vreg={0.99 * relay_v} band={0.02 * relay_v}" for name in names))
    assert_is_the_engines(cosim.run(scenario(str(HILLSIDE), regulators=[{"buses": buses, "v_pu": 0.99}])), engine)


def test_a_transformer_with_no_regcontrol_gets_one():
    regulators = [{"buses": ["grid", "sub"], "v_pu": 0.96}]
    result = cosim.run(scenario(str(HILLSIDE), controls="active", regulators=regulators))
    assert result["bus/v_ac_pu"]["sub.1"].iloc[-1] == pytest.approx(0.96, abs=0.01)
    assert result["tap/position"]["transformer.substation"].iloc[-1] < 0


def test_changes_reach_a_script_that_solves_its_own_series(tmp_path):
    series = "New Loadshape.day npts=2 interval=1 mult=[0.3 1]\nBatchEdit Load..* daily=day\n"
    series += "{}\nSet mode=daily stepsize=1h number=2\nSolve\n"
    voltages = []
    for name, line, keys in (("edited", "Vsource.source.pu=0.97", {}), ("changed", "", {"source_pu": 0.97})):
        path = tmp_path / f"{name}.dss"
        path.write_text(f"{HILLSIDE.read_text()}\n{series.format(line)}")
        written = {
            "grid": {"source": str(path), "adopt_profiles": True, "controls": "active", **keys},
            "time": {"start": "01:00", "step_s": 3600, "duration_s": 7200},
            "controller": {"type": "none"},
        }
        loaded = cosim.load_scenario(written)
        assert not any("after" in notice for notice in loaded.notices)
        voltages.append(cosim.run(loaded).array("bus/v_ac_pu"))
    assert voltages[1] == pytest.approx(voltages[0], abs=1e-7)


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("ieee33", {"taps": {"transformer 0-1": 1}}, "the feeder has none"),
        ("ieee33", {"source_pu": 103}, "so 103% is 1.03"),
        (substation(), {"taps": {"transformer 1-0": 1}}, 'did you mean "transformer 0-1"'),
        (substation(), {"taps": {"transformer 0-1": 3}}, "no position 3; they are whole steps from -2 to 2"),
        (str(HILLSIDE), {"taps": {"transformer.reg_a": 1.025}}, "from -16 to 16"),
        (str(HILLSIDE), {"regulators": [{"buses": ["town", "mill"]}]}, "is not a transformer"),
        (str(HILLSIDE), {"regulators": [{"buses": ["sub", "head"]}] * 2}, "an earlier entry"),
    ],
)
def test_mistakes_are_named(source, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        scenario(source, **keys)

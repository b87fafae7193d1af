"""A subclass of `PCController` that is named as `controller.type` is treated as `pc` is."""

import pytest

import cosim
from controllers import PCController
from cosim.report.verdict import verdict
from tests.support import assert_same_numbers

KEYS = {"controller.sensitivities": "ac", "controller.s_rate": 8, "objective.gamma": 0}


class Same(PCController):
    pass


class Deaf(PCController):
    def __init__(self, setup, s_rate=3.0):
        super().__init__(setup, s_rate=s_rate)


@pytest.mark.parametrize(("name", "duration_s"), [("overvoltage", 2.5), ("field", 30)])
def test_it_gives_the_numbers_and_the_verdict_of_pc(run, tmp_path, name, duration_s):
    (tmp_path / "mine.py").write_text("from controllers import PCController\nclass Same(PCController): pass\n")
    expected = run(name, duration_s, KEYS)
    for named in (Same, f"{tmp_path / 'mine.py'}:Same"):
        result = run(name, duration_s, KEYS | {"controller.type": named})
        assert result.series == expected.series and result.start_up_s == expected.start_up_s
        assert_same_numbers(result, expected)
        assert verdict(result.figures(0)) == verdict(expected.figures(0))

    (tmp_path / "again.yaml").write_text(result.scenario)
    again = cosim.load_scenario(tmp_path / "again.yaml").settings.controller
    assert again.arguments().items() >= {"sensitivities": "ac", "s_rate": 8}.items()


def test_a_notice_names_the_keys_that_its_constructor_does_not_take():
    scenario = cosim.load_scenario("overvoltage", KEYS | {"controller.type": Deaf})
    (notice,) = [each for each in scenario.notices if "constructor" in each]
    assert notice.startswith("Deaf runs without controller.sensitivities, which")
    assert scenario.settings.controller.arguments() == {"s_rate": 8}
    assert isinstance(cosim.Simulation(scenario).controller(), Deaf)


def test_its_own_defaults_and_options_are_kept():
    plain = cosim.load_scenario("overvoltage", {"controller.type": Deaf})
    assert plain.settings.controller.arguments() == {}
    keys = KEYS | {"controller.type": Same, "controller.options": {"s_rate": 4}}
    assert cosim.load_scenario("overvoltage", keys).settings.controller.arguments()["s_rate"] == 4


def test_a_server_is_told_the_keys_though_the_class_is_out_of_sight(tmp_path):
    (tmp_path / "mine.py").write_text("")
    keys = KEYS | {"controller.type": f"{tmp_path / 'mine.py'}:Same", "controller.connect": "127.0.0.1:5678"}
    told = cosim.load_scenario("overvoltage", keys).settings.controller.in_effect()
    assert told["sensitivities"] == "ac" and "c_rate" not in told

"""The network of a run is what its file says, and where it cannot be, the run says so."""

import numpy as np
import pandapower as pp
import pytest

import cosim
from cosim.report.verdict import verdict
from grid_models.ac.pandapower.adoption import adopt_generators
from tests.support import constant, runpp

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def chain():
    """Buses 0 to 4 along a 20 kV cable, with a megawatt at each of the last three."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2, 3], [1, 2, 3, 4], 4, CABLE)
    pp.create_loads(net, [2, 3, 4], 1.0, 0.3)
    return net


@pytest.fixture
def on(tmp_path):
    """The overrides for an uncontrolled run on a network, at constant load."""

    def overrides(net, **more):
        pp.to_json(net, tmp_path / "net.json")
        grid = {"source": str(tmp_path / "net.json"), "load_scale": 1, "reactance_sigma_ohm": 0, **more.pop("grid", {})}
        return {"grid": grid, "ders": [], "controller": {"type": "none"}, **constant(0, 0, 1), **more}

    return overrides


def differing(notices):
    return [notice for notice in notices if "plant's" in notice]


def test_all_that_consumes_follows_the_load_scale_and_its_profile(run, on):
    net = chain()
    net.load["in_service"] = False
    pp.create_asymmetric_load(net, 4, 0.2, 0.3, 0.5, 0.1)
    pp.create_motor(net, 3, 0.45, 0.8, efficiency_percent=90)
    pp.create_ward(net, 2, 0.3, 0.1, 0.2, 0.1)
    pp.create_storage(net, 1, 0.25, 1)
    result = run("normal", 0.04, on(net, grid={"load_scale": 2}, **constant(0, 0, 1.5)))
    net.asymmetric_load["scaling"] = net.motor["scaling"] = 3.0
    net.ward[["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"]] *= 3
    np.testing.assert_allclose(result.array("bus/v_ac_pu", -1), runpp(net), atol=1e-7)
    np.testing.assert_allclose(result.array("bus/load_kw", -1), [0, 0, 1500, 1500, 3000])
    assert verdict(result.figures(0)).held is False
    for words in ("summed over their phases", "ward(s) count as load", '"storage" take 250 kW as a fixed setpoint'):
        assert any(words in notice for notice in result.notices)


def test_a_unit_beside_a_voltage_dependent_load_runs_on_the_fast_solver(run, on):
    net = chain()
    net.load.loc[2, ["p_mw", "q_mvar"]] = 1e-9
    pp.create_sgen(net, 4, 5.0)
    expected = runpp(net)
    net.sgen["in_service"] = False
    net.load.loc[2, "const_z_p_percent"] = 100.0
    unit = {"name": "pv", "type": "pv", "bus": 4, "rating_kw": 5000}
    result = run("normal", 0.1, on(net, ders=[unit], **constant(1, 0, 1)))
    assert result.attrs["solver"] == "fast"
    np.testing.assert_allclose(result.array("bus/v_ac_pu", -1), expected, atol=1e-7)


@pytest.mark.parametrize("ends", [(4, 5), (5, 4)])
def test_the_linear_model_knows_an_impedance_that_differs_by_direction(run, on, ends):
    net = chain()
    pp.create_load(net, pp.create_bus(net, 20), 0.5, 0.15)
    pp.create_impedance(net, *ends, 0.05, 0.05, 10, rtf_pu=0.1, xtf_pu=0.1)
    summary = run("normal", 0.04, on(net)).summary(0)
    assert summary["gap"]["linear"]["worst_pu"] < 3e-3
    assert summary["network_gap"]["worst_pu"] < 1e-9
    assert any("differs by direction" in notice for notice in summary["notices"])


def test_an_added_line_has_its_given_impedance_among_warm_lines(run, on):
    net = chain()
    net.line["temperature_degree_celsius"] = 80.0
    net.line["alpha"] = 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)
    event = {"at_s": 0.02, "type": "reconfigure", "close": [{"buses": [1, 4], "r_ohm": 0.5, "x_ohm": 0.5}]}
    result = run("normal", 0.06, on(net, events=[event]))
    np.testing.assert_allclose(result.array("line/r_ohm"), [4 * 0.313 * 1.24] * 4 + [0.5])
    pp.create_line_from_parameters(net, 1, 4, 1, 0.5, 0.5, 0, 1, temperature_degree_celsius=20)
    np.testing.assert_allclose(result.array("bus/v_ac_pu", -1), runpp(net), atol=1e-7)


def test_a_line_with_no_temperature_keeps_its_resistance(on):
    net = chain()
    net.line["temperature_degree_celsius"] = 80.0
    net.line["alpha"] = 0.004
    pp.create_line(net, 1, 4, 1, CABLE, in_service=False)
    pp.set_user_pf_options(net, consider_line_temperature=True)
    scenario = cosim.load_scenario("normal", on(net))
    assert (scenario.grid.true.r * scenario.grid.true.base_ohm)[-1] == pytest.approx(0.313)
    assert "1 line(s) state no temperature, and were taken at 20 °C" in scenario.notices


def limited_generator():
    """Holds its voltage at nominal load, and is at its reactive limit at twice that."""
    net = chain()
    pp.create_gen(net, 4, 0.0, vm_pu=0.975, min_q_mvar=-3, max_q_mvar=3)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


def test_a_network_that_the_feeder_cannot_describe_gets_a_notice(on):
    scenario = cosim.load_scenario("normal", on(limited_generator(), grid={"load_scale": 2}))
    (notice,) = differing(scenario.notices)
    assert "is not the plant's, since it lacks enforce_q_lims" in notice and "at bus 4" in notice


def test_the_verdict_tells_of_a_difference_that_only_arises_in_the_run(run, on):
    net = limited_generator()
    step = {"at_s": 0.02, "type": "load_step", "factor": 2}
    assert "plant's" not in verdict(run("normal", 0.04, on(net)).figures(0)).details["Linear model"]
    figures = run("normal", 0.04, on(net, events=[step])).figures(0)
    net.load["scaling"] = 2.0
    assert figures.network_gap.worst.pu == pytest.approx(0.975 - runpp(net)[4], abs=1e-7)
    assert differing(figures.run.notices) == []
    assert "Not all of that is linearisation error" in verdict(figures).details["Linear model"]


def test_each_switch_state_is_checked_once(on):
    net = chain()
    net.line.loc[3, "in_service"] = False
    pp.create_xward(net, 4, 0, 0, 0, 0, r_ohm=1, x_ohm=20, vm_pu=1.0)
    moves = enumerate(["close", "open", "close"], start=1)
    events = [{"at_s": at_s, "type": "reconfigure", verb: [[3, 4]]} for at_s, verb in moves]
    (notice,) = differing(cosim.load_scenario("normal", on(net, events=events)).notices)
    assert notice.startswith("from 1 s ")


def test_a_load_with_no_solution_is_checked_at_a_part_of_it(on):
    assert differing(cosim.load_scenario("normal", on(chain(), grid={"load_scale": 100})).notices) == []
    net = chain()
    pp.create_xward(net, 4, 0, 0, 0, 0, r_ohm=1, x_ohm=20, vm_pu=1.0)
    (notice,) = differing(cosim.load_scenario("normal", on(net, grid={"load_scale": 100})).notices)
    assert "lacks xward" in notice


def test_a_run_in_which_only_the_substation_is_live(run, on):
    net = chain()
    net.line.loc[0, "in_service"] = False
    summary = run("normal", 0.04, on(net)).summary(0)
    assert (summary["network_gap"]["worst_pu"], differing(summary["notices"])) == (0, [])


def test_only_pv_and_wind_are_adopted():
    labelled = {
        "pv": ["PV", "PV_MV", "Solar park", "lv_RES", "wye", None],
        "wind": ["WP", "Wind_MV", "wind offshore"],
        None: ["CHP diesel", "Biomass_MV", "Hydro_MV", "run of river", "Residential fuel cell", "mixed", "sync"],
    }
    net = chain()
    expected = {}
    for kind, labels in labelled.items():
        for label in labels:
            expected[pp.create_sgen(net, 2, 0.1, type=label)] = kind
    expected[pp.create_sgen(net, 2, 0.1, name="Diesel 1")] = None
    units, notices = adopt_generators(net)
    assert {unit.name: unit.type for unit in units} == {f"sgen{i}": kind for i, kind in expected.items() if kind}
    assert net.sgen.in_service.tolist() == [kind is None for kind in expected.values()]
    assert notices[0].startswith("8 generator(s) are neither PV nor wind") and "Hydro_MV" in notices[0]
    assert notices[1].startswith("2 generator(s) state no type")

"""Violations that exist with no DER, in the verdict, `capacity` and `trial`, against plain pandapower.

The feeder has two laterals. The load at bus 2 overloads its line to about 150%, and the unit is at bus 3.
"""

import json
import re

import pandapower as pp
import pytest
from scipy.optimize import brentq

import cosim
from cosim.report.verdict import verdict

SCENARIO = """
time: {duration_s: 7200, step_s: 3600, settle: true}
grid: {source: feeder.json, base_mva: 1}
ders: [{name: farm, type: pv, bus: 3, rating_kw: 300, inverter_kva: 600, capability: circle}]
profiles: {pv: {type: constant, value: 1}, load: {type: constant}}
objective: {gamma: 0}
controller: {type: none}
record: {reference: false}
"""
IN_TIME = {"time.settle": False, "time.step_s": 1, "time.duration_s": 12, "time.start_up_s": 2}


def network(pv_kw=0.0, bus=3):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 11)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1, 1], [1, 2, 3], [0.02, 0.2, 0.2], 2.0, 1.5, 0, [1, 0.014, 0.02])
    pp.create_loads(net, [2, 3], [0.4, 0.05], 0.0)
    pp.create_sgen(net, bus, pv_kw / 1000)
    return net


def loading(line, pv_kw=0.0, bus=3):
    net = network(pv_kw, bus)
    pp.runpp(net, numba=False)
    return net.res_line.loading_percent[line]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(network(), "feeder.json")
    (tmp_path / "s.yaml").write_text(SCENARIO, encoding="utf-8")


def figures_with(keys):
    with cosim.run(cosim.load_scenario("s.yaml", keys), "run.h5") as result:
        return result.figures(0)


def study(cli, *arguments):
    status, out, err = cli(*arguments, "s.yaml", "--json", "--controller=none", "--jobs=1")
    assert status == 0, err
    return json.loads(out)[0]


@pytest.mark.parametrize(
    "keys",
    [{}, IN_TIME, IN_TIME | {"record.every": 5}, IN_TIME | {"objective.mean_s": 4}],
    ids=["settled", "in time", "thinned", "on means"],
)
@pytest.mark.parametrize(("pv_kw", "ders_held"), [(300, True), (500, False)])
def test_an_overload_is_listed_apart_and_hides_no_smaller_one(keys, pv_kw, ders_held):
    figures = figures_with(keys | {"ders.farm.rating_kw": pv_kw})
    (existing,) = figures.no_der.violations
    assert (existing.place, existing.value) == ("line 1-2", pytest.approx(loading(1)))
    assert (figures.limits_held, verdict(figures).held, figures.ders_held) == (False, False, ders_held)
    (check,) = [check for check in figures.der_checks if check.kind == "loading"]
    assert (check.place, check.value) == ("line 1-3", pytest.approx(loading(2, pv_kw)))
    assert ("due to the DERs that line 1-3" in verdict(figures).notes["With no DER"]) is not ders_held


def test_a_violation_that_exists_only_at_another_moment_excuses_nothing(tmp_path):
    """The evening load overloads the line to 150%, and the noon sun to 120%."""
    (tmp_path / "day.csv").write_text("time_s,pv,load\n0,1,0.1\n3600,0,1\n")
    profiles = {name: {"type": "file", "path": "day.csv", "column": name} for name in ("pv", "load")}
    figures = figures_with({"profiles": profiles, "ders.farm.bus": 2, "ders.farm.rating_kw": 360})
    (caused,) = [check for check in figures.der_checks if check.broken]
    assert (caused.place, caused.time_s, figures.no_der.violations[0].time_s) == ("line 1-2", 0, 3600)


@pytest.mark.parametrize(("sun", "ders_held"), [(0, True), (1, False)])
def test_an_overvoltage_counts_only_if_the_ders_raise_it(sun, ders_held):
    keys = {"objective": {"v_nom_pu": 0.98, "v_max_pu": 0.99}, "grid.load_scale": 0.5, "profiles.pv.value": sun}
    figures = figures_with(keys)
    assert (figures.no_der.count, figures.ders_held) == (4, ders_held)


@pytest.mark.parametrize("keys", [{}, {"objective.mean_s": 7200}], ids=["ticks", "means"])
def test_what_a_load_draws_more_at_a_higher_voltage_is_not_due_to_the_ders(keys):
    net = network()
    net.line.loc[0, "length_km"] = 2
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    pp.to_json(net, "feeder.json")
    figures = figures_with(keys)
    assert figures.loading.worst.percent > figures.no_der.violations[0].value + 1
    assert figures.ders_held


class Absorbs:
    at_rest = True

    def __init__(self, setup):
        self.rating = setup.fleet.rating

    def step(self, observation):
        return self.rating, -1.2 * self.rating


def test_the_controller_is_blamed_for_an_overload_that_is_not_the_worst():
    notes = verdict(figures_with({"controller.type": Absorbs})).notes
    assert "broke a limit: with no control, the loading of line 1-3" in notes["Cause"]
    stated = re.search(r"would have been ([\d.]+)%", notes["Cause"])
    assert float(stated[1]) == pytest.approx(loading(2, 300), abs=0.01)


def test_an_allowed_share_that_the_feeder_uses_up_leaves_none_for_the_ders(tmp_path):
    """The load takes one mean in ten under the limit, and the unit takes another over it. One is allowed."""
    rows = [f"{3600 * row},{int(row == 2)},{2 if row == 7 else 0.1}" for row in range(10)]
    (tmp_path / "day.csv").write_text("\n".join(["time_s,pv,load", *rows]))
    keys = {
        "profiles": {name: {"type": "file", "path": "day.csv", "column": name} for name in ("pv", "load")},
        "time.duration_s": 36_000,
        "ders.farm.bus": 2,
        "objective": {"v_min_pu": 0.998, "v_max_pu": 1.0005, "mean_s": 3600, "allowed_share": 0.15},
    }
    (caused,) = [check for check in figures_with(keys).der_checks if check.broken]
    assert (caused.kind, caused.place, caused.time_s) == ("voltage", "bus 2", 7200)


def test_capacity_ends_at_the_first_new_violation_and_states_its_load(cli):
    found = study(cli, "capacity")
    edge_kw = brentq(lambda kw: loading(2, kw) - 100, 100, 1000, rtol=1e-4)
    assert edge_kw / 1.01 <= found["installed_kw"] <= edge_kw
    assert (found["place"], found["holds_with_no_unit"]) == ("line 1-3", False)
    assert "holds, but for what exists with no DER" in found["verdict"]
    assert "line 1-2" in found["cautions"][0]
    assert any("stays at 450 kW, or 100% of the nominal load, all the time" in caution for caution in found["cautions"])


@pytest.mark.parametrize("options", [[], ["--set=objective.mean_s=3600"]], ids=["by flows", "by archives"])
def test_a_bus_behind_the_overload_hosts_what_does_not_make_it_worse(cli, options):
    found = study(cli, "capacity", "--by-bus", "--bus=2", *options)
    allowed = loading(1) + 0.5
    edge_kw = brentq(lambda kw: loading(1, kw, bus=2) - allowed, 500, 1500, rtol=1e-4)
    assert edge_kw / 1.011 <= found["added_kw"] <= edge_kw * 1.001
    assert not found["holds_with_nothing_added"]
    assert "with no DER)" in found["verdict"]


@pytest.mark.parametrize(("pv_kw", "faults"), [(300, []), (500, ["loading"])])
def test_a_trial_counts_only_what_the_ders_cause(cli, pv_kw, faults):
    sets = ["--set=time={duration_s: 20, step_s: 1, settle: false}", f"--set=ders.farm.rating_kw={pv_kw}"]
    found = study(cli, "trial", "--conditions=perfect", "--seeds=1", *sets)
    assert (found["held"], found["faults"], found["holds_with_no_unit"]) == (not faults, faults, False)
    assert ("line 1-3" if faults else "but for the violations that exist with no DER") in found["verdict"]

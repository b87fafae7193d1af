"""`cosim capacity` with options, the best fixed setting, placements and loads, against plain pandapower."""

import json
import math

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq

import cosim

SUN = [0.3, 0.7, 1.0, 0.6]
SCENARIO = """
time: {start: "2025-06-21 10:00", duration_s: 14400, step_s: 3600}
grid: {source: feeder.json, base_mva: 1}
ders: [{name: farm, type: pv, bus: 2, rating_kw: 1000, power_factor: 0.8}]
profiles:
  pv: {type: file, path: sun.csv, column: sun}
  load: {type: constant, value: 1}
objective: {gamma: 0}
"""
CHARGERS = "ders=[{name: EV, type: load, bus: 2, rating_kw: 500, min_kw: 100, power_factor: 0.9, profile: pv}]"
TAN_PHI = math.tan(math.acos(0.9))


def network(max_i_ka=99999.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 11)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 1, 2.0, 1.5, 0, max_i_ka)
    pp.create_load(net, 2, 0.2, 0.05)
    pp.create_sgen(net, 2, 0.0)
    return net


def edge_kw(net, excess, sign=1, q_per_p=0.0, bus=2):
    """Return the power at which `excess` of the solved network is zero. With a `sign` of −1 it is drawn."""
    net.sgen["bus"] = bus

    def at(kw):
        net.sgen["p_mw"] = sign * kw / 1000
        net.sgen["q_mvar"] = q_per_p * sign * kw / 1000
        pp.runpp(net, numba=False)
        return excess(net)

    return brentq(at, 300, 4500, rtol=1e-4)


def overvoltage(net):
    return net.res_bus.vm_pu.max() - 1.05


def undervoltage(net):
    return 0.95 - net.res_bus.vm_pu.min()


def assert_found(kw, expected_kw):
    assert expected_kw / 1.01 <= kw <= expected_kw * 1.0002


@pytest.fixture
def capacity(cli, tmp_path):
    pp.to_json(network(), tmp_path / "feeder.json")
    rows = [f"{10 + hour}:00,{share}\n" for hour, share in enumerate(SUN)]
    (tmp_path / "sun.csv").write_text("time,sun\n" + "".join(rows))
    (tmp_path / "s.yaml").write_text(SCENARIO)

    def study(*arguments):
        status, out, err = cli("capacity", "s.yaml", "--json", "--jobs=1", *arguments)
        assert status == 0, err
        return json.loads(out)

    return study


def test_an_option_with_a_feeder_of_its_own_equals_runpp_and_pc_is_compared_with_it(capacity, tmp_path):
    stronger = network()
    stronger.line["r_ohm_per_km"] = 1.0
    (tmp_path / "plans").mkdir()
    pp.to_json(stronger, tmp_path / "plans/feeder.json")
    (tmp_path / "plans/cable.yaml").write_text("grid: {source: feeder.json}\ncontroller: {type: none}\n")
    pc, cable = capacity("--controller=pc", "--option=plans/cable.yaml", "--set=ders.0.power_factor=1")
    assert [(row["controller"], row["option"]) for row in (pc, cable)] == [("pc", None), ("none", "cable")]
    assert_found(cable["installed_kw"], edge_kw(stronger, overvoltage))
    assert pc["installed_kw"] < cable["installed_kw"]
    assert pc["comparison"].startswith("pc hosts no more than")


def test_best_fixed_caps_the_peak_where_reactive_power_only_loads_the_line(capacity, tmp_path):
    rated = network(max_i_ka=0.04)
    pp.to_json(rated, tmp_path / "feeder.json")
    (best,) = capacity("--controller=best fixed")
    peak_kw = edge_kw(rated, lambda net: net.res_line.loading_percent.max() - 100)
    # Only the sunniest row is cut, and it loses 5% of all rows' energy.
    assert best["installed_kw"] == pytest.approx(peak_kw / (1 - 0.05 * sum(SUN)), rel=0.015)
    assert best["settings"]["controller.power_factor"] == 1

    (repeated,) = capacity("--controller=fixed", *(f"--set={key}={value}" for key, value in best["settings"].items()))
    assert repeated["installed_kw"] == pytest.approx(best["installed_kw"], rel=0.01)


def test_best_fixed_is_a_default_row_and_no_power_factor_on_runpp_hosts_more(capacity, tmp_path):
    pp.to_json(network(max_i_ka=0.12), tmp_path / "feeder.json")
    rows = {row["controller"]: row for row in capacity("-o", "page.html")}
    assert list(rows) == ["none", "droop", "pc", "best fixed"]

    def either(net):
        return max(overvoltage(net), net.res_line.loading_percent.max() / 100 - 1)

    peaks_kw = [edge_kw(network(0.12), either, q_per_p=-math.tan(math.acos(pf))) for pf in (1, 0.97, 0.95, 0.93, 0.9)]
    best_kw = rows["best fixed"]["installed_kw"]
    assert best_kw == pytest.approx(max(peaks_kw) / (1 - 0.05 * sum(SUN)), rel=0.02)
    assert f"against {best_kw:,.0f} kW with best fixed" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_each_placement_equals_runpp_on_the_bus_that_its_key_draws(capacity, tmp_path):
    spread = ["ders=[{name: PV, type: pv, spread: 0.5, rating_kw: 1000}]"]
    (row,) = capacity("--controller=none", "--placements=6", f"--set={spread[0]}", "-o", "page.html")
    buses = [int(cosim.load_scenario("s.yaml", [*spread, f"grid.placement={k}"]).fleet.bus[0]) for k in range(6)]
    expected_kw = {bus: edge_kw(network(), overvoltage, bus=bus) for bus in set(buses)}
    assert len(expected_kw) == 2
    for kw, bus in zip(row["placements"], buses, strict=True):
        assert_found(kw, expected_kw[bus])
    assert row["placements"][0] == row["installed_kw"]
    assert f">{np.median(row['placements']):,.0f}<" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("flags", "key", "there_kw"), [([], "installed_kw", 0), (["--by-bus"], "added_kw", 500)])
def test_load_equals_runpp_and_dimming_buys_the_shed_share(capacity, flags, key, there_kw):
    none, pc = capacity("--load", f"--set={CHARGERS}", "--controller=none", "--controller=pc", *flags)
    peak_kw = edge_kw(network(), undervoltage, sign=-1, q_per_p=TAN_PHI)
    assert_found(none[key], peak_kw - there_kw)
    assert (none["limited_by"], pc["limited_by"]) == ("voltage", "curtailment")
    assert pc[key] == pytest.approx((peak_kw - there_kw) / (1 - 0.05 * sum(SUN)), rel=0.015)
    assert "is shed" in pc["verdict"]


def test_a_load_that_follows_a_table_grows_with_its_scale(capacity, tmp_path):
    rows = [f"{10 + hour}:00,{500 * share}\n" for hour, share in enumerate(SUN)]
    (tmp_path / "meters.csv").write_text("time,EV\n" + "".join(rows))
    table = "--set=profiles.pv={type: table, path: meters.csv}"
    (row,) = capacity("--load", f"--set={CHARGERS}", table, "--controller=none")
    assert_found(row["installed_kw"], edge_kw(network(), undervoltage, sign=-1, q_per_p=TAN_PHI))


#: Paulo Radatz's simple circuit, from the figures of his HostingCapacity_OpenDSS (MIT).
SIMPLE_CIRCUIT = """
new circuit.simple bus1=A basekv=12.47 pu=1.04 model=ideal
new line.AB bus1=A bus2=B units=km length=10 normamps={amps[0]}
new line.BC bus1=B bus2=C units=km length=10 normamps={amps[1]}
new load.B bus1=B kv=12.47 kw=5000 pf=1 vminpu=0.8 vmaxpu=1.2
new load.C bus1=C kv=12.47 kw=5000 pf=1 vminpu=0.8 vmaxpu=1.2
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.mark.parametrize(
    ("load_scale", "amps", "v_min_pu", "published_kw"),
    [
        (0.3, (9999, 9999), 0.95, 7700),
        (1, (9999, 9999), 0.95, 2600),
        (0.3, (800, 400), 0.5, 6700),
        (1, (800, 400), 0.5, 3100),
    ],
)
def test_added_load_equals_the_published_figures(capacity, tmp_path, load_scale, amps, v_min_pu, published_kw):
    pytest.importorskip("dss")
    (tmp_path / "simple.dss").write_text(SIMPLE_CIRCUIT.format(amps=amps))
    keys = [f"grid={{source: simple.dss, load_scale: {load_scale}}}", f"objective.v_min_pu={v_min_pu}"]
    keys.append("ders=[{name: none, type: pv, bus: B, rating_kw: 0.001}]")
    (row,) = capacity("--load", "--by-bus", "--bus=C", "--controller=none", *(f"--set={key}" for key in keys))
    # The published figure is the last step of 100 kW that holds.
    assert published_kw <= row["added_kw"] < published_kw + 100


def test_an_option_that_breaks_a_limit_by_itself_is_not_the_best(capacity, tmp_path):
    (tmp_path / "sun.csv").write_text("time,sun\n10:00,0\n11:00,1\n")
    (tmp_path / "low.yaml").write_text("grid: {source_pu: 0.95}\ncontroller: {type: none}\n")
    _, pc, low = capacity("--controller=none", "--controller=pc", "--option=low.yaml", "--set=time.duration_s=7200")
    net = network()
    net.ext_grid["vm_pu"] = 0.95
    pp.runpp(net, numba=False)
    (warning,) = [caution for caution in low["cautions"] if caution.startswith("With low,")]
    assert f"{net.res_bus.vm_pu.min():.5f} p.u." in warning
    assert (pc["holds_with_no_unit"], low["holds_with_no_unit"]) == (True, False)
    assert "kW with no control. low hosts" in pc["comparison"]


def test_a_row_whose_units_have_no_link_is_an_option_that_needs_none(capacity, tmp_path):
    (tmp_path / "alone.yaml").write_text("plant: {commanded: false}\n")
    pc, alone = capacity("--controller=pc", "--option=alone.yaml")
    assert f"against {alone['installed_kw']:,.0f} kW with alone" in pc["comparison"]

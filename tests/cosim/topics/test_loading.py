"""Overloads and exchange, from the archive to the verdict."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import cosim
from cosim.report.verdict import verdict
from cosim.scenario.describe import describe

RELEASED = Path(__file__).parents[2] / "release/fcd83ee/format1.h5"


def village():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 1], [2, 3], 0.03, "NAYY 4x150 SE")
    pp.create_load(net, 3, 0.1, 0.02)
    return net


@pytest.fixture(scope="module")
def on_village(tmp_path_factory, run):
    path = tmp_path_factory.mktemp("village") / "village.json"
    pp.to_json(village(), path)

    def run_village(pv_kw, more=None):
        keys = {
            "grid": {"source": str(path), "base_mva": 0.1},
            "ders": [{"name": "PV", "type": "pv", "bus": 2, "rating_kw": pv_kw}],
            "profiles": {name: {"type": "constant"} for name in ("pv", "load")},
            "objective": {"v_min_pu": 0.9, "v_max_pu": 1.1},
            "controller": {"type": "none"},
        }
        path.with_suffix(".yaml").write_text(json.dumps(keys))
        return run(path.with_suffix(".yaml"), 3, more)

    return run_village


def test_an_overload_is_named_as_runpp_has_it(on_village, cli):
    result, net = on_village(500), village()
    pp.create_sgen(net, 2, 0.5)
    pp.runpp(net, numba=False)
    expected = [*net.res_line.loading_percent, *net.res_trafo.loading_percent]
    np.testing.assert_allclose(100 * result["line/current_a"].iloc[-1] / result.lines.rating_a, expected, atol=1e-3)
    assert result["grid/source_kvar"].iloc[-1] == pytest.approx(1000 * net.res_ext_grid.q_mvar[0], abs=1e-3)

    summary = result.summary(0)
    assert summary["exchange"]["export"]["peak_kw"] == pytest.approx(-1000 * net.res_ext_grid.p_mw[0], abs=1e-3)
    assert (summary["loading"]["held"], summary["exchange"]["held"]) == (False, None)
    words = verdict(result.figures(0))
    assert not words.held and "held" not in words.limits
    assert f"line 1-2 reached {expected[0]:.0f}% at " in words.limits
    assert f"transformer 0-1 reached {expected[2]:.0f}% at " in words.limits
    assert "(overloaded for 2.98 s)" in words.limits  # the first row has no setpoints yet
    assert cli("report", result.path, "--optimum-rows", 0)[0] == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert 'class="broken"' in page and "limits held on" not in page and '"name":"overloaded"' in page


def test_an_overload_between_two_rows_counts(on_village):
    step = {"events": [{"type": "load_step", "at_s": 2.1, "duration_s": 0.1, "factor": 2.2}]}
    whole, thinned = (on_village(50, step | {"record.every": every}) for every in (1, 50))
    assert (thinned["line/current_a"] / thinned.lines.rating_a).max().max() < 1
    figures = thinned.summary(0)
    assert {part: figures[part] for part in ("loading", "exchange")}.items() <= whole.summary(0).items()
    (line,) = figures["loading"]["overloads"]
    assert (line["branch"], line["overload_s"]) == ("1-3", 0.1) and 2.1 <= line["time_s"] < 2.2


def test_an_overload_at_start_up_is_told_apart(on_village):
    step = {"type": "load_step", "at_s": 1, "duration_s": 0.1, "factor": 2.2}
    words = verdict(on_village(50, {"events": [step], "time.start_up_s": 1.5}).figures(0))
    assert words.held and "above its rating for 0.1 s" in words.details["Start-up"]


@pytest.mark.parametrize(("excess", "held"), [(1.004, True), (1.006, False)])
def test_limits_and_their_margins(on_village, tmp_path, excess, held):
    result = on_village(150)

    def judged(**limits):
        with h5py.File(shutil.copyfile(result.path, tmp_path / "limited.h5"), "r+") as file:
            file.attrs.update(limits)
        with cosim.open_result(tmp_path / "limited.h5") as limited:
            return limited.figures(0)

    free = result.summary(0)
    loading = free["loading"]["settled_worst"]["percent"] / 100
    export_kw = free["exchange"]["export"]["peak_kw"] / excess
    figures = judged(max_loading=loading / excess)
    assert figures.loading.held is verdict(figures).held is held
    figures = judged(max_export_kw=export_kw)
    assert figures.exchange.held is verdict(figures).held is held
    assert ("export limit" in verdict(figures).limits) is not held


def test_the_verdict_says_where_loading_was_not_checked(run):
    figures = run("normal", 0.1).figures(0)
    assert figures.loading.held is None and "no branch has a rating" in verdict(figures).details["Caveats"]
    rated = {"grid.ratings": [{"buses": [1, 0], "max_a": 400}]}
    result = run("normal", 0.1, rated)
    assert result.lines.rating_a["0-1"] == pytest.approx(400)
    assert "on 36 of the 37 branches" in verdict(result.figures(0)).details["Caveats"]
    # Baran and Wu's feeder draws 3,918 kW and 2,435 kvar at 12.66 kV, which is 210.4 A.
    assert "52.6% (line 0-1)" in dict(describe(cosim.load_scenario("normal", rated)))["loading"]


@pytest.mark.parametrize(("buses", "cause"), [([0, 5], "no branch joins"), ([0, 99], "no bus 99"), ([1, 0], "earlier")])
def test_a_rating_needs_a_branch_of_its_own(buses, cause):
    ratings = [{"buses": [0, 1], "max_a": 100}, {"buses": buses, "max_a": 100}]
    with pytest.raises(cosim.InputError, match=rf"grid.ratings\[1\].buses: .*{cause}"):
        cosim.load_scenario("normal", {"grid.ratings": ratings})


def test_an_archive_without_currents_opens_whole(cli):
    for command in (["compare"], ["export", "-o", "out"]):
        status, out, err = cli(*command, RELEASED)
        assert status == 0 and "Loading was not checked" in " ".join((out + err).split())
    assert pd.read_csv("out/lines.csv").rating_a.isna().all()
    assert json.loads(cli("compare", RELEASED, "--json")[1])[0]["loading"]["held"] is None
    assert cli("report", RELEASED)[0] == 0
    assert "Loading was not checked" in Path("report.html").read_text(encoding="utf-8")

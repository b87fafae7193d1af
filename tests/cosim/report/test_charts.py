"""What the charts of a run draw, and to which scale."""

import numpy as np
import pytest

from cosim.archive.start_up import with_common_start_up
from cosim.charts.scales import share_scales
from cosim.report.page import write_report
from cosim.report.plot import plot_comparison
from cosim.topics.figures import figures_of
from tests.support import charts_of

BUS_VOLTAGES, GAP_MAP = "Linear against AC voltage", "Where and when the linear model is wrong"


@pytest.fixture(scope="module")
def pair(run):
    """The archives of pc and the droop, and their figures."""
    settings = [{"controller.type": kind, "time.step_s": 0.1} for kind in ("pc", "droop")]
    results = with_common_start_up([run("overvoltage", 13, setting) for setting in settings])
    return results, [figures_of(result, 0) for result in results]


def shared(title, pair, points=1500):
    charts = [chart for (chart,) in charts_of(*pair, points)[title]]
    share_scales(charts)
    return charts


def curves(chart):
    return {trace["name"]: trace for trace in chart.choices[0][1] if trace["mode"] == "lines"}


@pytest.mark.parametrize("points", [1500, 12])
def test_runs_share_an_axis_that_fits_what_follows_the_start_up(pair, points):
    pc, droop = shared(BUS_VOLTAGES, pair, points)
    bus = int(pc.choices[0][0])
    assert (droop.choices[0][0], droop.spans[0]) == (str(bus), pc.spans[0])
    series = [f"bus/v_{model}_pu" for model in ("ac", "linear", "rated", "estimated")]
    late = np.array([result[name][bus].loc[10:] for result in pair[0] for name in series])
    low, high = pc.spans[0]
    assert low < late.min() and late.max() < high and high - low < 1.2 * np.ptp(late)
    assert pair[0][1]["bus/v_ac_pu"][bus].max() > high  # the droop's first ticks


def test_maps_share_a_colour_scale_and_begin_with_the_run(pair):
    worst = max((result["bus/v_linear_pu"] - result["bus/v_ac_pu"]).loc[10:].abs().max().max() for result in pair[0])
    for chart in shared(GAP_MAP, pair):
        (trace,) = chart.choices[0][1]
        assert (trace["zmin"], trace["zmax"]) == pytest.approx((-worst, worst))
        assert chart.layout["xaxis"]["range"] == pytest.approx([0, 12.9])


def test_the_total_powers_balance(pair):
    power = {name: trace["y"] for name, trace in curves(shared("Total power", pair)[0]).items()}
    fed = power["delivered"] + power["from storage"] + power["exchange"]
    np.testing.assert_allclose(fed - power["load"], pair[0][0].array("grid/loss_kw"), atol=1e-2)
    assert (power["available"] - power["delivered"])[-1] > 500


def test_the_profile_follows_the_feeder_at_its_worst(pair):
    result, figures = pair[0][1], pair[1][1]
    drawn, row = curves(shared("Voltage along the feeder", pair)[1]), round(figures.voltage.highest.time_s / 0.1)
    for name, series in (("AC", "bus/v_ac_pu"), ("linear", "bus/v_linear_pu")):
        at_the_end = drawn[name]["y"][drawn[name]["x"] == 17]  # only bus 17 lies 17 branches from the substation
        assert at_the_end.tolist() == [result.array(series, row)[17]]


def test_a_droop_is_shown_no_reference_and_no_estimate(pair):
    charts = charts_of(*pair, 100)
    assert list(map(len, charts["Tracking error"])) == [1, 0]
    for title, name in (("Setpoints", "P reference"), (BUS_VOLTAGES, "linear, estimated lines")):
        (pc,), (droop,) = charts[title]
        assert name in curves(pc) and name not in curves(droop)


def test_the_figure_has_all_runs_on_the_same_axes_and_no_legend_covers_a_curve(pair):
    figure = plot_comparison(*pair)
    figure.draw_without_rendering()
    assert len(figure.axes) == 3
    limited = pair[0][0].objective.limited(33)
    for axes, extreme in zip(figure.axes, (np.max, np.min), strict=False):
        for line, result in zip(axes.lines, pair[0], strict=False):
            assert line.get_label() == result.path.stem
            np.testing.assert_array_equal(line.get_ydata(), extreme(result.array("bus/v_ac_pu")[:, limited], axis=1))
    for axes in figure.axes:
        legend = axes.get_legend().get_window_extent()
        assert axes.get_window_extent().y1 <= legend.y0 + 1 and legend.y1 <= axes._left_title.get_window_extent().y0


def test_the_page_leads_with_the_answers_and_folds_the_droops_linear_model_away(pair, tmp_path):
    write_report(*pair, tmp_path / "page.html")
    body = (tmp_path / "page.html").read_text(encoding="utf-8").partition('<script id="data"')[0]
    in_view, _, folded = body.partition("<details>")
    order = ["</article>", "worst voltage", "Highest voltage", "Lowest voltage", BUS_VOLTAGES]
    assert sorted(order, key=in_view.index) == order
    pc, droop = (f"<figcaption>{result.path.stem}</figcaption>" for result in pair[0])
    assert pc in in_view and droop not in in_view
    assert droop in folded.partition(BUS_VOLTAGES)[2].partition("</details>")[0]
